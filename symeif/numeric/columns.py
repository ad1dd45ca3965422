"""The secants of a study, for less than each would cost by itself."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr, mpq

from ..errors import SymEIFError
from ..integration.arithmetic import bits_for
from ..integration.engine import Engine
from ..integration.newton import Iterate
from ..integration.plan import Plan
from ..integration.refine import Ladder, Settled
from ..laws.kernels import Path, digits_below
from ..numbers import approximate

_MOST_CELLS = 120  # in one batch


def rational(number: sp.Expr) -> Any:
    number = number if number.is_Rational else sp.Rational(approximate(number, 1100))
    return mpq(number.p, number.q)


class Slopes(Protocol):
    path: Path
    digits: int

    def engine(self, plan: Plan, point: Any, lam: sp.Expr, epsilon: sp.Expr) -> Engine: ...


class Batches:
    """For a small problem, whose time goes to the interpreter: many cells at one point, as one array.

    One ladder serves every λ down to a round power of ten, so that the batches share their plans.
    """

    def __init__(self, problem: Slopes, compiled: Any, point: Any, epsilons: Sequence[sp.Expr]) -> None:
        self.problem, self.compiled, self.point, self.epsilons = problem, compiled, point, list(epsilons)
        self._ladders: dict[int, Ladder] = {}
        self._columns: dict[sp.Expr, dict[sp.Expr, Settled]] = {}
        self._width = max(1, _MOST_CELLS // len(epsilons))

    def column(self, lam: sp.Expr, next_lams: Sequence[sp.Expr]) -> dict[sp.Expr, Settled]:
        """The cells that it could compute. Those of the next λ come with them, if their kernels need like rules."""
        while lam not in self._columns and self._width:
            lams = [lam, *(other for other in next_lams if _kind(other) == _kind(lam))][: self._width]
            try:
                self._columns.update(self._settled(lams))
            except SymEIFError:  # one cell can fail them all
                self._ladders.clear()
                self._width = int(len(lams) > 1)
        return self._columns.pop(lam, {})

    def _settled(self, lams: list[sp.Expr]) -> dict[sp.Expr, dict[sp.Expr, Settled]]:
        problem, (depth, _) = self.problem, _kind(lams[0])
        if depth not in self._ladders:
            narrowest, smallest = sp.Rational(1, 10**depth), self.epsilons[0]
            self._ladders[depth] = Ladder(problem.digits, lambda p: problem.engine(p, self.point, narrowest, smallest))
        steps = [mpq(0), *map(rational, self.epsilons)]
        inputs: dict[Any, Any] = problem.path.inputs(self.point, lams[0])
        inputs |= {problem.path.epsilon: steps, problem.path.lam: [[rational(lam)] for lam in lams]}

        def run(engine: Engine) -> Any:
            _start_from_last_row(engine, (len(lams), len(steps)))
            engine.leeway = problem.path.epsilon, steps[1]
            with engine.needing(
                engine.fine_bits, engine.fine_bits - bits_for(min(depth, digits_below(self.epsilons[0]))) - 10
            ):
                arrays = engine.arrays(self.compiled, inputs, fine=True)
            with gmpy2.context(precision=engine.fine_bits):
                values = np.stack([np.broadcast_to(array, (len(lams), len(steps))) for array in arrays], axis=-1)
                return ((values[:, 1:] - values[:, :1]) / engine.numbers.array(steps[1:])[:, None]).flat

        found = self._ladders[depth].settle(run, what="The slope")
        cells = iter(np.arange(len(found.values)).reshape(-1, len(self.compiled)).tolist())
        return {lam: {epsilon: found.only(next(cells)) for epsilon in self.epsilons} for lam in lams}


def _start_from_last_row(engine: Engine, shape: tuple[int, int]) -> None:
    """Solves in a batch of this shape start from those of the last λ before, since they hardly depend on λ."""
    for (node, old, *sites), last in list(engine.solutions.items()):
        if old[-1] == shape[1] and len(old) <= 2 and last.inverse is not None:
            parts = (np.tile(part[..., -shape[1] :], shape[0]) for part in (last.x, last.inverse))
            engine.solutions.setdefault((node, shape, *sites), Iterate(*parts))


def _kind(lam: sp.Expr) -> tuple[int, bool]:
    """The round power of ten that resolves λ, and whether the kernel is a sliver that needs few nodes."""
    return 12 * math.ceil(digits_below(lam) / 12), digits_below(lam) > 2.5


class Interpolated:
    """Where ε is tiny the secant is a line in ε. So some cells are computed ahead, and those between are read off.

    A parabola through the first cell and the two next above ε must differ from the line by less than the last digit
    asked for, with three digits to spare. Any cell for which that fails is computed.
    """

    def __init__(
        self, secant: Callable[[sp.Expr], Settled], epsilons: Sequence[sp.Expr], linear: sp.Expr, digits: int
    ) -> None:
        self.secant, self.epsilons, self.linear, self.digits = secant, list(epsilons), linear, digits
        self._known: dict[sp.Expr, Settled] = {}
        self._looking = True

    def __call__(self, epsilon: sp.Expr) -> Settled:
        if epsilon not in self._known and self._known and self._looking:
            try:
                self._look_ahead(epsilon)
            except SymEIFError:  # which belongs to a later cell
                self._looking = False
        if epsilon not in self._known and (found := self._between(epsilon)):
            return found
        if epsilon not in self._known:
            self._known[epsilon] = self.secant(epsilon)
        return self._known[epsilon]

    def _look_ahead(self, epsilon: sp.Expr) -> None:
        """To the last cell that should still be on the line, and to the one after it."""
        first, top, flat = self.epsilons[0], max(self._known), sp.Rational(1, 10 ** (self.digits // 2 + 1))
        reach = self.linear * flat * 500
        if top > first:
            pairs = zip(self._known[top].values, self._known[first].values)
            moved = max(float(abs(a - b) / abs(a)) if a else math.inf for a, b in pairs)
            reach = top * flat / sp.Float(max(moved, 10.0**-self.digits))
        ahead = [e for e in self.epsilons[:-1] if epsilon < e <= reach]
        if ahead and top < epsilon:
            for e in self.epsilons[(k := self.epsilons.index(ahead[-1])) : k + 2]:
                self._known[e] = self.secant(e)

    def _between(self, epsilon: sp.Expr) -> Settled | None:
        if len(above := sorted(e for e in self._known if e > epsilon)) < 2 or self.epsilons[0] not in self._known:
            return None
        nodes = self.epsilons[0], *above[:2]
        (first, near, far), values, errors = (self._known[e] for e in nodes), [], []
        with gmpy2.context(precision=first.plan.bits + 30):
            x, a, b = (mpfr(rational(e - nodes[0])) for e in (epsilon, *nodes[1:]))
            for k, (start, middle, end) in enumerate(zip(first.values, near.values, far.values)):
                small, rise, later = (
                    abs(start) * mpfr(10) ** -(self.digits + 3),
                    (middle - start) / a,
                    (end - start) / b,
                )
                # A bend is measured only on what is nearly straight, as a root of ε is not.
                straight = abs(later - rise) <= abs(rise) / 100
                bend = (later - rise) / (b - a) * x * (x - a)
                if not (abs(bend) if straight else abs(middle - start)) <= small:
                    return None
                values.append(start + rise * x + bend)
                errors.append(max(first.errors[k], near.errors[k]) + small)
        return replace(first, values=values, errors=errors)
