"""Runs finer and finer plans until two in a row agree: the one place where digits are declared correct."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import gmpy2
from gmpy2 import mpfr

from ..errors import DivergentIntegral, LimitExceeded, NoConvergence, SymEIFError, Undefined, UndefinedInTail
from ..numbers import brief
from .arithmetic.arrays import NeedsPrecision, Scalar
from .engine import Engine
from .evaluator import MoreBits
from .graph import Base
from .quadrature.forecast import growth_ahead
from .quadrature.plan import Growth, Plan
from .results import Settled
from .solvers.solving import Unsolved, is_final

_MOST_ROUNDS = 12
_MANY_DIGITS = 10
_RARE = 1e-9
_CHEAP = 3e5  # operations in a round
Run = Callable[[Engine], Iterable[Any]]


def undefined(what: str) -> Undefined:
    return Undefined(
        f"{what} is undefined at this law. It conditions on something of probability zero (such as an arm that some "
        "units never get, or a point outside the support), divides by zero, or leaves a function's domain. Use a law "
        "under which every condition is possible."
    )


def _in_tail(what: str) -> UndefinedInTail:
    return UndefinedInTail(
        f"{what} could not be computed: an integrand has no value far out in a tail, with a probability below "
        f"{_RARE:g}. Either rounding pushed something to the edge of a function's domain there, as it can push a "
        "probability to 0 or 1, or the law really leaves that domain. Keep the argument inside it with Min and Max."
    )


class _Comparison:
    """Two plans' values. `worst` is the largest relative change, leaving out those that are `lost` in their change.

    `peaks` are the largest sizes that the values have had.
    """

    def __init__(self, values: list[Scalar], previous: list[Scalar], peaks: list[Scalar], floor: Scalar) -> None:
        self.changes = [abs(new - old) for new, old in zip(values, previous)]
        below = [bool(floor) and max(change, abs(new)) <= floor for new, change in zip(values, self.changes)]
        self.lost = [
            not small and abs(new) <= min(100 * change, peak / 1e4)
            for new, change, peak, small in zip(values, self.changes, peaks, below)
        ]
        rest = zip(values, self.changes, below, self.lost)
        self.worst = max(
            (change / (abs(new) or change) for new, change, *skipped in rest if not any(skipped)), default=mpfr(0)
        )


class Ladder:
    """A sequence of plans with their engines, which later questions about the same integrals climb again.

    `build(plan)` makes a plan's engine.
    """

    def __init__(self, digits: int, build: Callable[[Plan], Engine] = Engine) -> None:
        self.digits, self.build = digits, build
        self.engines = [build(Plan(digits + 3))]
        self.start = 0

    @property
    def proven(self) -> Plan:
        """The coarser of the two plans that last agreed."""
        return self.engines[self.start].plan

    def _run(self, rung: int, run: Run) -> list[Any]:
        while True:
            engine = self.engines[rung]
            if rung > self.start:
                engine.solutions.update(self.engines[rung - 1].solutions)
            engine.work = 0
            try:
                return list(run(engine))
            except MoreBits:
                self.engines[rung] = self.build(engine.plan)

    def rough(self, run: Run) -> list[Any]:
        """The values under the first plan, unchecked."""
        return self._run(0, run)

    def _extend(self, rung: int, run: Run, growth: Callable[[], Growth], digits: int = 0) -> None:
        """Add the next plan. Refuse now if resolving the integrands to `digits` would pass a limit later."""
        if rung + 1 == len(self.engines):
            engine = self.engines[rung]
            nodes, times = growth_ahead(engine.plan, following := engine.plan.finer(growth()), digits)
            engine.afford(nodes, ahead=engine.work * (times - 1) / 3 if rung else 0)  # a first plan's solves are cold
            self.engines.append(self.build(following))
        if base := self.engines[rung + 1].plan.diverging():
            if self._is_rounding(rung, base, run):
                raise NoConvergence(
                    f"The integral over {base.symbol} could not be computed: far out, its integrand is a difference of "
                    "nearly equal numbers, and their rounding does not die away. Write it so that nothing cancels "
                    "there, as F*(1 - F) for F - F**2, or give it finite limits."
                )
            raise DivergentIntegral(
                f"The integral over {base.symbol} diverges: its integrand does not die away toward an end or at a "
                "singularity. The quantity is infinite or undefined at this law; use a law with lighter tails."
            )

    def _is_rounding(self, rung: int, base: Base, run: Run) -> bool:
        """Whether what is left at the ends of an integral falls away when everything else is made more precise."""
        engine = self.engines[rung]
        if engine.work > 10 * _CHEAP:
            return False
        with suppress(SymEIFError, MoreBits, NeedsPrecision):
            run(sharper := self.build(engine.plan.sharper(base)))
            return bool(sharper.plan.left_at_ends(base) < engine.plan.left_at_ends(base) / 1000)
        return False

    def _first_values(self, run: Run, what: str) -> tuple[int, list[Scalar]]:
        """The first rung at which `run` works, and its values. At first, the rules may just be too coarse."""
        for rung in range(self.start, self.start + 3):
            try:
                return rung, self._finite(rung, run, what)
            except (Unsolved, Undefined) as error:
                if rung == self.start + 2 or self.engines[rung].work > 10 * _CHEAP or is_final(error):
                    raise
                self._extend(rung, run, lambda: Growth(self.engines[-1].plan.digits / 2, least=2))
        raise AssertionError

    def _finite(self, rung: int, run: Run, what: str) -> list[Scalar]:
        values = self._run(rung, run)
        if not all(map(gmpy2.is_finite, values)):
            raise _in_tail(what) if self.engines[rung].plan.undefined_share() < _RARE else undefined(what)
        return values

    def settle(
        self, run: Run, floor: Scalar = 0, what: str = "The value", scale: Callable[[], Any] | None = None
    ) -> Settled:
        """The values of `run` to `digits` significant digits.

        With a `floor`, it is enough to know whether each is below that, and two digits of it if not. A value is zero
        if it stays lost in its own error while the precision rises well beyond `digits`. A difference quotient can
        magnify errors until they hide anything, so its zero must also be right to `digits` digits of some `scale`.
        """
        first, values = self._first_values(run, what)
        peaks, tolerance = list(map(abs, values)), mpfr(10) ** -(1 if floor else self.digits + 1)
        # A rule is often right before it looks resolved, and many digits do not agree by chance. So if the first plan
        # was dear, the second only confirms it.
        hopeful = not floor and self.digits >= _MANY_DIGITS and self.engines[first].work > _CHEAP / 15
        self._extend(first, run, partial(Growth, most=Growth.least) if hopeful else Growth, 0 if floor else self.digits)
        for rung in range(first + 1, first + _MOST_ROUNDS):
            previous, values = values, self._finite(rung, run, what)
            engine, peaks = self.engines[rung], [max(peak, abs(value)) for peak, value in zip(peaks, values)]
            with gmpy2.context(precision=engine.fine_bits):
                found = _Comparison(values, previous, peaks, floor)
                zeros = not any(found.lost) or self._zeros_are_sure(rung, rung - first)
                hidden = max(itertools.compress(found.changes, found.lost), default=0)
                zeros = zeros and not (scale and hidden and hidden > 10 * tolerance * scale())
                agree = found.worst <= tolerance and not engine.plan.shares_a_rule(self.engines[rung - 1].plan)
                if agree and zeros and (floor or self._tails_are_gone(engine.plan)):
                    self.start = rung - 1
                    return _result(values, found, engine.plan)
            far = not floor and found.worst > tolerance**0.7
            self._extend(rung, run, partial(self._growth, rung, rung - first, found, tolerance), far * self.digits)
        agreed = min(math.floor(-gmpy2.log10(found.worst)), self.digits - 1) if 0 < found.worst < 1 else 0
        about = f" (about {brief(float(values[0]))})" if len(values) == 1 and agreed else ""
        raise NoConvergence(
            f"{what} did not settle to {self.digits} digits: the last two refinements agree to "
            f"{agreed}{about}. The integrand "
            "may oscillate, or be singular inside its range. Ask for fewer digits, or mark the spot with Piecewise."
        )

    def _tails_are_gone(self, plan: Plan) -> bool:
        return all(digits >= self.digits + 1 for digits in plan.tails().values())

    def _digits_for_zero(self, rung: int) -> float:
        """Many spare digits where they are cheap, and fewer where they are dear."""
        work = self.engines[rung].work
        return self.digits + (self.digits + 45 if work < _CHEAP / 10 else 20 if work < _CHEAP else 5)

    def _zeros_are_sure(self, rung: int, tries: int) -> bool:
        coarser = self.engines[rung - 1].plan
        return coarser.digits >= self._digits_for_zero(rung) and (tries > 6 or coarser.resolves())

    def _growth(self, rung: int, tries: int, found: _Comparison, tolerance: Scalar) -> Growth:
        engine, worst = self.engines[rung], found.worst
        digits, dear = engine.plan.digits, engine.work > _CHEAP
        if worst <= tolerance and any(found.lost):
            return Growth(max(1, min(self._digits_for_zero(rung) - digits, digits + 10)))
        if self.engines[rung - 1].plan.resolves() and worst > tolerance:
            # So digits were lost to cancellation, or to something that the integrands do not show.
            lost = min(self.digits + 2 + float(gmpy2.log10(worst)), digits) if worst < 0.01 else digits / 2
            return Growth(max(lost, 3 if dear else 8), 1.4 if dear else 1.5, trusting=tries < 3)
        close = dear and worst < tolerance**0.6 and tries < 5  # then the next plan only has to confirm
        return Growth(most=1.3 if close else 3, trusting=tries < 3)


def _result(values: list[Scalar], found: _Comparison, plan: Plan) -> Settled:
    rounding = mpfr(10) ** -plan.digits
    errors = [
        2 * change + abs(value) * (1 if lost else rounding)
        for value, change, lost in zip(values, found.changes, found.lost)
    ]
    return Settled([mpfr(0) if lost else value for value, lost in zip(values, found.lost)], errors, plan)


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
