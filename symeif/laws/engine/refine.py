"""Runs finer and finer plans until two in a row agree: the one place where digits are declared correct."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import gmpy2
from gmpy2 import mpfr

from ...errors import DivergentIntegral, LimitExceeded, NoConvergence, Undefined
from ...language.numbers import Number, brief
from .arithmetic import to_mpmath
from .engine import Engine, MoreBits
from .plan import Plan
from .solving import Unsolved

_MOST_ROUNDS = 12
_CHEAP = 3e5  # operations in a round


@dataclass(frozen=True)
class Settled:
    """Values, bounds on their errors, and the plan that gave them."""

    values: list[Any]
    errors: list[Any]
    plan: Plan

    def numbers(self, digits: int) -> list[Number]:
        return [Number(to_mpmath(value), digits) for value in self.values]


class Ladder:
    """A sequence of plans with their engines, which later questions about the same integrals climb again.

    `build(plan)` makes a plan's engine. `first` is the first plan, if a similar problem suggests one.
    """

    def __init__(self, digits: int, build: Callable[[Plan], Engine] = Engine, first: Plan | None = None) -> None:
        self.digits, self.build = digits, build
        self.engines = [build(first or Plan(digits + 3))]
        self.start = 0

    def _run(self, rung: int, run: Callable[[Engine], Sequence[Any]]) -> list[Any]:
        while True:
            engine = self.engines[rung]
            if rung:
                engine.solutions.update(self.engines[rung - 1].solutions)
            engine.work = 0
            try:
                return list(run(engine))
            except MoreBits:
                self.engines[rung] = self.build(engine.plan)

    def rough(self, run: Callable[[Engine], Sequence[Any]]) -> list[Any]:
        """The values under the first plan, unchecked."""
        return self._run(0, run)

    def _extend(self, rung: int, more_digits: float, push: float, most: float = 3) -> None:
        if rung + 1 == len(self.engines):
            self.engines.append(self.build(self.engines[rung].plan.finer(more_digits, push, most)))
        if base := self.engines[rung + 1].plan.diverging():
            raise DivergentIntegral(
                f"The integral over {base.symbol} diverges: its integrand does not die away toward an end or at a "
                "singularity. The quantity is infinite or undefined at this law; use a law with lighter tails."
            )

    def settle(self, run: Callable[[Engine], Sequence[Any]], floor: Any = 0, what: str = "The value") -> Settled:
        """The values of `run` to `digits` significant digits. With a `floor`, it is enough to know whether each is
        below that, and two digits of it if not.

        A value is zero if it stays lost in its own error while the precision rises well beyond `digits`.
        """
        previous: list[Any] | None = None
        failures, worst, largest = 0, mpfr("inf"), None
        for rung in range(self.start, _MOST_ROUNDS):
            try:
                values = self._run(rung, run)
                if not all(map(gmpy2.is_finite, values)):
                    raise Undefined(
                        f"{what} is undefined at this law. It conditions on something of probability zero (such as an "
                        "arm that some units never get, or a point outside the support), divides by zero, or leaves "
                        "a function's domain. Use a law under which every condition is possible."
                    )
            except (Unsolved, Undefined):
                failures += 1
                # The first rules may simply be too coarse. Once one has worked, that is not the cause.
                if failures > 2 or previous is not None or self.engines[rung].work > 10 * _CHEAP:
                    raise
                self._extend(rung, self.engines[rung].plan.digits / 2, 2)
                continue
            largest = [max(abs(a), abs(b)) for a, b in zip(values, largest or values)]
            engine, more, push = self.engines[rung], 1.0, 1.15
            if previous is not None:
                with gmpy2.context(precision=engine.fine_bits):
                    verdict, worst = self._judge(values, previous, largest, rung, floor)
                if verdict is not None:
                    self.start = rung - 1
                    return verdict
                if self.engines[
                    rung - 1
                ].plan.resolves():  # so digits were lost to cancellation, or to something unseen
                    lost = self.digits + 2 + float(gmpy2.log10(worst))
                    more = max(3.0, min(lost, engine.plan.digits) if worst < 0.01 else engine.plan.digits / 2)
                    more, push = (more, 1.4) if engine.work > _CHEAP else (max(more, 8.0), 1.5)
            previous = values
            if rung + 1 < _MOST_ROUNDS:
                close = engine.work > _CHEAP and worst < mpfr(10) ** (-0.6 * self.digits) and rung < 5
                self._extend(rung, more, push, 1.3 if close else 3)  # if close, the next plan only has to confirm
        reached = f"agree only to {max(0, math.floor(-gmpy2.log10(worst)))} digits" if worst < 1 else "do not agree"
        raise NoConvergence(
            f"{what} did not settle to {self.digits} digits: the last two refinements {reached} (about "
            f"{brief(float(previous[0])) if previous else 'nothing'}). The integrand may oscillate, or be singular "
            "inside its range. Ask for fewer digits, or mark the trouble spot with Piecewise."
        )

    def _judge(
        self, values: list[Any], previous: list[Any], largest: list[Any], rung: int, floor: Any
    ) -> tuple[Settled | None, Any]:
        """The result if it has settled, and the worst relative change."""
        engine, coarser = self.engines[rung], self.engines[rung - 1].plan
        tolerance, worst = mpfr(10) ** -(1 if floor else self.digits + 1), mpfr(0)
        kept, errors = [], []
        # Zero takes many spare digits where they are cheap, and fewer where they are dear.
        spare = 2 * self.digits + 60 if engine.work < _CHEAP / 30 else self.digits + 15 if engine.work < _CHEAP else 5
        for new, old, peak in zip(values, previous, largest):
            change = abs(new - old)
            if abs(new) <= min(change * 100, peak / 1e5) and coarser.digits >= self.digits + spare:
                new, change = mpfr(0), change + abs(new)
            elif not floor or max(change, abs(new)) > floor:
                worst = max(worst, change / abs(new) if new else 1)
            kept.append(new)
            errors.append(2 * change + abs(new) * mpfr(10) ** -engine.plan.digits)
        if worst > tolerance:
            return None, worst
        if not floor and any(digits < self.digits + 1 for digits in engine.plan.tails().values()):
            return None, tolerance
        return Settled(kept, errors, engine.plan), worst


def converge(attempts: Iterator[Settled], digits: int, what: str) -> Settled:
    """The first of a sequence of approximations that agrees with the two before it, or the only one."""
    recent, gap, cause = [next(attempts)], mpfr("inf"), ""
    try:
        for latest in attempts:
            recent = [*recent[-2:], latest]
            with gmpy2.context(precision=latest.plan.bits):
                changes = [max(abs(v - other.values[k]) for other in recent) for k, v in enumerate(latest.values)]
                gap = max((c / (abs(v) or c) for c, v in zip(changes, latest.values) if c), default=mpfr(0))
                if len(recent) == 3 and gap <= mpfr(10) ** -digits / 2:
                    return Settled(latest.values, [e + c for e, c in zip(latest.errors, changes)], latest.plan)
        if len(recent) == 1:
            return recent[0]
    except (LimitExceeded, NoConvergence) as error:
        cause = f" The next size failed: {error}"
    reached = max(0, math.floor(-gmpy2.log10(gap))) if 0 < gap < 1 and len(recent) == 3 else 0
    raise NoConvergence(
        f"{what} has no closed form, and its sieve confirmed {reached} digits of the {digits} asked for (about "
        f"{brief(float(recent[-1].values[0]), max(reached, 2))}). Ask for fewer digits.{cause}"
    )
