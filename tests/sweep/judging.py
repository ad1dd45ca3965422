"""Runs symeif on a random problem's script, and says of each answer whether it was right, refused or wrong."""

import signal
import warnings
from contextlib import contextmanager
from dataclasses import dataclass

import sympy as sp
from sympy import stats

import symeif as se

FAULTS = ("wrong", "crashed")
CLAIMS = (se.NotIdentified, se.NotDifferentiable, se.DivergentIntegral)  # refusals that state a fact of the problem


class OutOfTime(BaseException):
    pass


@dataclass(frozen=True)
class Verdict:
    """`outcome` is right, refused, slow, wrong or crashed. `route` names what was asked."""

    route: str
    outcome: str
    detail: str = ""


@contextmanager
def _within(seconds):
    def stop(*_):
        raise OutOfTime

    if seconds:
        signal.signal(signal.SIGVTALRM, stop)
        signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    finally:
        if seconds:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def attempt(work, seconds):
    """What a function returns, or the exception that it raises, which is `OutOfTime` after so many CPU seconds."""
    try:
        with _within(seconds), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return work()
    except (Exception, OutOfTime) as error:
        return error


def run(script):
    """The names that a script defines, beside those of SymPy and symeif."""
    names = {name: getattr(package, name) for package in (sp, se) for name in package.__all__} | {"stats": stats}
    exec(script, names)
    return names


def numbers(script, question, seconds):
    """The numbers that an expression gives after a script, or the exception that it raises."""
    return attempt(lambda: [float(value) for value in eval(question, run(script))], seconds)


def unanswered(route, error):
    """The verdict on an exception, for a problem that has an answer. A refusal that denies it is wrong."""
    kinds = {OutOfTime: "slow", CLAIMS: "wrong", se.SymEIFError: "refused", Exception: "crashed"}
    outcome = next(outcome for kind, outcome in kinds.items() if isinstance(error, kind))
    return Verdict(route, outcome, f"{type(error).__name__}: {error}")


def compared(route, found, expected, tolerance):
    """The verdict on some numbers, or on the exception that came in their place."""
    if isinstance(found, BaseException):
        return unanswered(route, found)
    close = all(abs(a - b) <= tolerance * (1 + abs(b)) for a, b in zip(found, expected))
    return Verdict(route, "right") if close else Verdict(route, "wrong", f"{found} is not {expected}")
