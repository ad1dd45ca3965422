"""Raises the degree of the bases until the answers agree, in whichever coordinate gets there first."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import gmpy2

from ...errors import DivergentIntegral, LimitExceeded, NoConvergence, NotIdentified, SymEIFError, Undefined
from ...integration.arithmetic.arrays import bits_for
from ...numbers import brief
from .axes import COORDINATES, LINEAR
from .bases import Sieve

T = TypeVar("T")
DEGREES = (2, 3, 4, 6, 8, 10, 12, 15, 18, 22, 26, 31, 36, 42, 49)
_QUICK_DIGITS = 6  # whose matrices need no more than float64, with some to spare
_ROUNDING = 1e-6  # a miss that an ill-conditioned system may leave although it has a solution


@dataclass
class Trial(Generic[T]):
    """What one sieve gave. Each of `values` must settle, relative to its own size or to its floor if that is larger.

    `miss` is how far the sieve is from solving its equations, and `refusal` says what it means if that does not
    shrink. `bound` must stay finite. A trial that is `final` needs no confirming. The value number `asked`, if
    any, is the one that the user wants.
    """

    result: T
    values: Sequence[gmpy2.mpfr] = ()
    floors: Sequence[gmpy2.mpfr] = ()
    miss: float = 0.0
    refusal: Callable[[], SymEIFError | None] = lambda: None
    bound: float = 0.0
    final: bool = False
    asked: int | None = None
    errors: Sequence[gmpy2.mpfr] = ()


@dataclass(frozen=True)
class SieveChoices:
    """The sieves that a problem has: none but the one if it is `exact`, and several coordinates if `unbounded`.

    Polynomials below the `least` degree might be orthogonal to what matters. Under `normal` tails the plain ones are
    most likely the best, so the others are tried late.
    """

    exact: Sieve | None
    unbounded: bool = False
    least: int = 0
    normal: bool = True


class _Lane(Generic[T]):
    def __init__(self, coordinate: str, degrees: Sequence[int], digits: int) -> None:
        self.coordinate, self.degrees, self.digits = coordinate, degrees, digits
        self.trials: list[Trial[T]] = []
        self.gaps: list[float] = []  # in log10, the change that each trial brought, or its miss if that is more
        self.stop: SymEIFError | None = None

    @property
    def degree(self) -> int:
        return self.degrees[len(self.trials) - 1] if self.trials else 0

    def add(self, trial: Trial[T]) -> None:
        change = gmpy2.mpfr(1)
        with gmpy2.context(precision=bits_for(self.digits + 20)):
            recent = [old for old in self.trials[-2:] if len(old.values) == len(trial.values)]  # one may have had none
            if recent and recent[-1] is self.trials[-1]:
                pairs = zip(trial.values, self.trials[-1].values, trial.floors)
                change = max((abs(a - b) / max(abs(a), floor) for a, b, floor in pairs if a != b), default=change * 0)
            trial.errors = [
                2 * max(abs(v - old.values[k]) for old in (trial, *recent)) for k, v in enumerate(trial.values)
            ]
        self.trials.append(trial)
        self.gaps.append(
            min(0.0, float(gmpy2.log10(max(change, trial.miss, gmpy2.mpfr(10) ** (-2 * self.digits - 9)))))
        )

    def settled(self, least: int) -> bool:
        """Two changes in a row are small. Past the low degrees, where parity can hide a term, the first may be more."""
        if self.trials[-1].final or len(self.gaps) < 3 or self.degree < least:
            return self.trials[-1].final
        return self.gaps[-1] <= -self.digits - 0.3 and self.gaps[-2] <= -self.digits * (0.8 if self.degree >= 8 else 1)

    def stuck(self) -> bool:
        misses = [trial.miss for trial in self.trials[-3:]]
        return self.degree >= 8 and misses[-1] > 10.0**-self.digits and misses[-1] > 0.85 * max(misses)

    def growing(self) -> bool:
        """Whether the bound's increments have stopped shrinking. A coordinate that does not suit can cause that too."""
        bounds = [trial.bound for trial in self.trials[-5:]]
        if self.degree < 10 or not all(b >= a > 0 for a, b in zip(bounds, bounds[1:])):
            return False
        earlier, later = bounds[2] - bounds[0], bounds[4] - bounds[2]
        return later > (max(0.9 * earlier, 0.02 * bounds[4]) if self.degree > 10 else max(earlier, bounds[2] / 2))

    def levelling(self) -> bool:
        """Whether the bound's last increment, per degree, was much less than the one before."""
        points = list(zip(self.degrees, (trial.bound for trial in self.trials)))[-3:]
        rates = [abs(b - a) / (n - m) for (m, a), (n, b) in zip(points, points[1:])]
        return len(rates) == 2 and rates[1] < 0.6 * rates[0]

    def hopeless(self) -> bool:
        """Whether at its best rate so far it would fall far short by the last degree."""
        if len(self.trials) == len(self.degrees) or self.degree < 15:
            return len(self.trials) == len(self.degrees)
        rate = (self.gaps[-4] - self.gaps[-1]) / (self.degree - self.degrees[len(self.trials) - 4])
        return min(self.gaps[-2:]) - 1.3 * max(rate, 0) * (self.degrees[-1] - self.degree) > -self.digits

    def promise(self, untried: float, least: int) -> float:
        """Lower is better: digits gained, against the degrees spent."""
        if self.degree < 4:  # one that has begun is given three trials, since parity can hide a term
            return -math.inf if self.trials else untried
        if self.gaps[-1] <= -self.digits or (self.coordinate == LINEAR and self.degree <= least):
            return -math.inf  # the next trial may well confirm this one
        return max(self.gaps[-2:]) + 0.3 * self.degree - 2 * self.levelling()


def raise_degree(
    attempt: Callable[[Sieve], Trial[T]],
    choices: SieveChoices,
    digits: int,
    what: str,
    degrees: Sequence[int] = DEGREES,
) -> Trial[T]:
    """The first trial whose values are right to `digits` digits, with bounds on their `errors`."""
    if choices.exact is not None:
        trial = attempt(choices.exact)
        if trial.miss > 10.0 ** (2 - max(digits, 10)) and (refusal := trial.refusal()):
            raise refusal
        trial.errors = [value * 0 for value in trial.values]
        return trial
    lanes = [_Lane[T](name, degrees, digits) for name in (COORDINATES if choices.unbounded else [LINEAR])]
    while running := [
        lane for lane in lanes if not lane.stop and not (lane.trials and (lane.growing() or lane.hopeless()))
    ]:
        lane = min(running, key=lambda lane: lane.promise(0.5 if choices.normal else -2, choices.least))
        try:
            lane.add(attempt(Sieve(lane.coordinate, degrees[len(lane.trials)])))
        except (LimitExceeded, NoConvergence) as error:
            if isinstance(error, Undefined) and not any(lane.trials for lane in lanes):
                raise  # no coordinate changes that
            lane.stop = error
            continue
        if lane.settled(choices.least):
            return lane.trials[-1]
        if lane.stuck():
            if not (refusal := lane.trials[-1].refusal()):
                return lane.trials[-1]
            if not isinstance(refusal, NotIdentified) or lane.trials[-1].miss > _ROUNDING:
                raise refusal
    raise _refusal(lanes, digits, what)


def _refusal(lanes: Sequence[_Lane[T]], digits: int, what: str) -> SymEIFError:
    tried = [lane for lane in lanes if len(lane.trials) > 1]
    if not tried:
        return next(lane.stop for lane in lanes if lane.stop)
    best = min(tried, key=lambda lane: max(lane.gaps[-2:]))
    reached = math.floor(-max(best.gaps[-2:]))
    last = best.trials[-1]
    judges = [lane for lane in tried if lane.degree >= 10 or lane.levelling()]
    if reached < 2 and judges and all(lane.growing() for lane in judges):
        return _infinite(judges[0])
    if last.miss > max(0.01, 0.85 * best.trials[-2].miss) and isinstance(refusal := last.refusal(), NotIdentified):
        return refusal
    if digits > _QUICK_DIGITS > reached and any(isinstance(lane.stop, LimitExceeded) for lane in lanes):
        advice = f"Try digits={_QUICK_DIGITS}, which takes far less work at each degree, and so gets further."
    else:
        advice = (
            f"Ask for digits={reached}." if reached else "The solution may have kinks or heavy tails, or may not exist."
        )
    return NoConvergence(
        f"{what} solves an integral equation, and bases up to degree {best.degree} confirmed {reached} digits of the "
        f"{digits} asked for{_so_far(last)}. {advice}" + (f" The next size failed: {best.stop}" if best.stop else "")
    )


def _so_far(trial: Trial[T]) -> str:
    if trial.asked is None or not (error := trial.errors[trial.asked]) < abs(value := trial.values[trial.asked]):
        return ""
    shown = 2 + math.floor(gmpy2.log10(abs(value) / error)) if error else 6
    return f" (about {brief(float(value), min(shown, 15))} ± {brief(float(error), 1)})"


def _infinite(lane: _Lane[T]) -> DivergentIntegral:
    bounds = ", ".join(brief(trial.bound) for trial in lane.trials[-4:])
    return DivergentIntegral(
        f"The efficiency bound is infinite at this law, as far as bases up to degree {lane.degree} can tell: it keeps "
        f"growing with them ({bounds}). So the parameter cannot be estimated at the rate √n, as "
        "a function's value at a point cannot. Average it with a smooth weight, or restrict the model further."
    )
