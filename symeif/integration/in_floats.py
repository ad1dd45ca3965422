"""Values from float64, for integrals that are nested deeply and wanted to a few digits."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gmpy2 import mpfr

from ..budget import current_limits, limits
from ..errors import LimitExceeded, SymEIFError
from .arithmetic.arrays import Floats, NeedsPrecision, Scalar
from .engine import Engine
from .quadrature.plan import Level, Plan
from .refine import Ladder, Run
from .results import Settled

_MOST_ROUNDS = 4  # after which rounding is the likelier reason why two plans disagree
_FEW_NODES = 2e5  # the limit under which the two kinds of arithmetic are compared
_SEEN_DIGITS = 15  # that float64 can tell a rule to resolve, if it keeps ten of the integrand's


class _Coarse(Plan):
    """Rules too small for an integral's digits, but not for its rounding to show."""

    def level(self, key: Any, kind: str, size: float) -> Level:
        return super().level(key, kind, max(3, size / 3))


def _engine(plan: Plan) -> Engine:
    if plan.round > _MOST_ROUNDS:
        raise NeedsPrecision
    return Engine(replace(plan, spare_bits=0), fixed=53, numbers=Floats(plan.round % 2))


def _coarsely(run: Run, digits: int, build: Callable[[Plan], Engine]) -> list[Scalar]:
    return Ladder(digits, lambda plan: build(_Coarse(plan.digits, spare_bits=plan.spare_bits + 64))).rough(run)


def floats_suffice(run: Run, digits: int, exact: Callable[[Plan], Engine]) -> bool:
    """Whether float64 gives so many digits of what the engine `exact(plan)` gives, on the same few nodes.

    Two plans in float64 cannot show that, since they may agree by making the same rounding error.
    """
    try:
        with limits(nodes=min(current_limits().nodes, _FEW_NODES)):
            right, rough = (_coarsely(run, digits, build) for build in (exact, _engine))
    except (NeedsPrecision, SymEIFError):
        return False
    return all(abs(a - b) < abs(b) / 10 ** (digits + 1) for a, b in zip(rough, right))


class FloatLadder:
    """A `Ladder` in float64. From its first refusal on it has no answer, so that exact arithmetic decides."""

    def __init__(self, digits: int) -> None:
        self._ladder: Ladder | None = Ladder(digits, _engine)

    def settle(self, run: Run) -> Settled | None:
        try:
            return self._ladder.settle(lambda engine: list(map(mpfr, run(engine)))) if self._ladder else None
        except (NeedsPrecision, SymEIFError):
            self._ladder = None
            return None


class _AsIfExact(Floats):
    """Work counts toward the limits as it would in arbitrary precision."""

    speed = 1


def foresee_limits(run: Run, digits: int, exact: Callable[[Plan], Engine]) -> None:
    """Raise the `LimitExceeded` that a ladder's first two plans would forecast, without the time that they take."""

    def build(plan: Plan) -> Engine:
        if plan.round > 1:
            raise NeedsPrecision
        return Engine(replace(plan, spare_bits=0), fixed=53, numbers=_AsIfExact())

    try:
        if digits <= _SEEN_DIGITS:
            Ladder(digits, build).settle(lambda engine: list(map(mpfr, run(engine))))
    except LimitExceeded:
        if floats_suffice(run, 10, exact):
            raise
    except (NeedsPrecision, SymEIFError):
        return
