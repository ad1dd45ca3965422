"""The secants of one λ at many ε, for less than each would cost by itself."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr, mpq

from ..errors import SymEIFError
from ..integration.engine import Engine
from ..integration.plan import Plan
from ..integration.refine import Ladder, Settled
from ..laws.kernels import Path, digits_below
from ..numbers import approximate


def rational(number: sp.Expr) -> Any:
    number = number if number.is_Rational else sp.Rational(approximate(number, 1100))
    return mpq(number.p, number.q)


class Slopes(Protocol):
    path: Path
    digits: int

    def engine(self, plan: Plan, point: Any, lam: sp.Expr, epsilon: sp.Expr) -> Engine: ...

    def slope(self, compiled: Any, engine: Engine, inputs: Any, epsilon: sp.Expr) -> list[Any]: ...


class Batched:
    """For a small problem: all the `epsilons` that are left, as one array.

    One ladder, kept in `shared`, serves every λ down to a round power of ten, so that columns share their plans.
    """

    def __init__(
        self,
        problem: Slopes,
        compiled: Any,
        point: Any,
        lam: sp.Expr,
        epsilons: list[sp.Expr],
        shared: dict[Any, Ladder],
    ) -> None:
        self.problem, self.compiled, self.epsilons, self.shared = problem, compiled, epsilons, shared
        self.inputs, narrowest = (
            problem.path.inputs(point, lam),
            sp.Rational(1, 10 ** (12 * math.ceil(digits_below(lam) / 12))),
        )
        if (key := (narrowest, epsilons[0], *point.values())) not in shared:
            shared.clear()
            shared[key] = Ladder(problem.digits, lambda plan: problem.engine(plan, point, narrowest, epsilons[0]))
        self.ladder, self._found = shared[key], dict[Engine, dict[sp.Expr, list[Any]]]()
        self._together = True

    def __call__(self, epsilon: sp.Expr) -> Settled:
        try:
            return self.ladder.settle(lambda engine: self._slope(engine, epsilon), what="The slope")
        except SymEIFError:
            self.shared.clear()  # its plans have grown in vain
            raise

    def _slope(self, engine: Engine, epsilon: sp.Expr) -> list[Any]:
        if engine not in self._found and self._together:
            self._found[engine] = self._all(engine, self.epsilons[self.epsilons.index(epsilon) :])
        found = self._found.get(engine, {}).get(epsilon)
        return found or self.problem.slope(self.compiled, engine, self.inputs, epsilon)

    def _all(self, engine: Engine, epsilons: list[sp.Expr]) -> dict[sp.Expr, list[Any]]:
        steps = [mpq(0), *map(rational, epsilons)]
        try:
            arrays = engine.arrays(self.compiled, {**self.inputs, self.problem.path.epsilon: steps}, fine=True)
        except SymEIFError:
            self._together = False  # one ε can fail them all, so go one by one
            return {}
        with gmpy2.context(precision=engine.fine_bits):
            values = np.array([np.broadcast_to(array, len(steps)) for array in arrays]).T
            slopes = (values[1:] - values[0]) / engine.numbers.array(steps[1:])[:, None]
        return {e: list(row) for e, row in zip(epsilons, slopes) if all(map(gmpy2.is_finite, row))}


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
