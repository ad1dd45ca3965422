"""The candidate and the EIF side by side under one law."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from ...calculus.martingales import written_out
from ...errors import NoConvergence, SymEIFError
from ...integration import graph as g
from ...integration.graph import Node
from ...language.nodes import Indicator, mean
from ...language.operators import is_function
from ...language.variables import Discrete, is_finite
from ...laws.evaluation import compute, ladder
from ...laws.lowering import symbols
from ...numbers import Number, shaped
from ...numeric.automatic import check_differentiable
from ...numeric.problem import Problem
from ..claim import Claim
from ..lower_formulas import Formulas
from ..points import Evaluator, Point, at_points, draw_points, floats, other_cells
from ..random_laws.draw_law import Setting
from ..read_candidate import PointFunction, check_count
from ..restate import expressions_of, written
from .cover_arms import arms_of, cover, thresholds_of
from .take_slopes import as_floats, settled_slope, slope_near

ARM_DIGITS = 5  # to which the numeric route confirms the formula in each arm
_SPREAD_DIGITS = 8  # to which the mean squared gap is taken, since an error that the points miss is not small


class Comparison:
    """Tables have a row for each component of the parameter and a column for each of the `points`.

    The first points, `covering` in number, lie in every arm and on each side of every threshold.

    Making one raises a `SymEIFError` if the parameter has no EIF, or none with a finite variance, at the law.
    """

    def __init__(self, claim: Claim, setting: Setting, digits: int) -> None:
        self.claim, self.setting, self.digits = claim, setting, digits
        derivation, by_function, sieve = claim.derivation, is_function(claim.candidate), claim.in_sieve
        # A term may happen to be small at a random law, so the formula is compared there to a few more digits.
        self.fine = digits + 3 * (setting.drawn and not (sieve or claim.proved))
        self._problems: dict[int, Problem] = {}
        self._slopes: dict[tuple[sp.Expr, ...], list[sp.Float]] = {}
        self._tables: dict[tuple[Any, ...], np.ndarray] = {}
        self._confirmed: dict[tuple[sp.Expr, ...], int] = {}
        self.problem = self._problem(min(digits, ARM_DIGITS) if derivation else digits)
        self.law = self.problem.law
        self.evaluator = Evaluator(self.law, self.fine + 1)
        if not (drawn := draw_points(self.law, 200, claim.seed)):
            raise NoConvergence("No point inside the law's support was found.")
        if not (derivation and setting.drawn):  # a derivation checks its own assumptions
            check_differentiable(self.problem, drawn[0])
        own = [] if by_function else claim.candidate
        formulas = Formulas(
            self.problem, setting.law, claim.model, derivation, setting.constants, own, self.fine + sieve
        )
        self.graph, self.eifs = formulas.graph, formulas.eifs
        self.formula = list(map(self.graph, self.eifs))
        self.points = self._covering(drawn)
        self.covering = len(self.points)
        count = 2 if claim.proved else (200 if by_function else 16) if derivation else 4 if sieve else 12
        self.points += [p for p in drawn if p not in self.points][: max(0, count - self.covering)]
        if (by_function or not derivation) and not sieve:
            self.points += other_cells(self.law, self.points)  # no integral will look there
        self.sizes = self._sizes(drawn)
        self.function = (
            PointFunction(claim.candidate, claim.model.observed_variables, drawn[0]) if by_function else None
        )
        check_count(self.function.count if self.function else len(claim.candidate), len(self.sizes))

    def _sizes(self, drawn: Sequence[Point]) -> np.ndarray:
        """About the EIF's standard deviation. At a user's law it comes from the bound, which has to be finite."""
        if not self.formula:
            sizes = np.abs(floats([self.slope(p) for p in self.points])).max(axis=0)
        elif not self.setting.drawn or not np.all((sizes := self._spread(drawn[:8])) > 1e-4):
            sizes = np.sqrt(np.abs(floats(self.bounds(2 if self.claim.in_sieve else 3))))
        # An EIF that vanishes shows only the error of the law's own numbers, and a random law's are near 1 in size.
        return np.where(sizes > (1e-22 if self.setting.drawn else 1e-300), sizes, 1.0)

    def _spread(self, points: Sequence[Point]) -> np.ndarray:
        values = ladder(self.law, 5).rough(lambda engine: at_points(engine, self.formula, self.law.inputs, points))
        return np.sqrt(np.mean(floats(values) ** 2, axis=1))

    def bounds(self, digits: int) -> list[sp.Float]:
        """The efficiency bound of each component."""
        assert self.claim.derivation
        matrix = self.claim.derivation.bound(self.setting.law, digits, self.setting.constants)
        return as_floats(matrix)[:: len(self.eifs) + 1]

    def _covering(self, drawn: Sequence[Point]) -> list[Point]:
        claim, variables = self.claim, self.law.variables
        stated = map(expressions_of, written(claim.observed_model))
        whole = written_out(sp.Tuple(*claim.expressions, *self.eifs, *stated))
        thresholds = thresholds_of(whole, variables, {*self.setting.constants, *claim.model.numbers})
        return cover(
            self.law, drawn, arms_of(whole, variables), thresholds, self.graph, self.problem.projector.by_cells
        )

    def _problem(self, digits: int) -> Problem:
        if digits not in self._problems:
            setting = self.setting
            self._problems[digits] = Problem(
                self.claim.psi, setting.model, setting.law, setting.constants, digits=digits
            )
        return self._problems[digits]

    @property
    def tolerance(self) -> float:
        """The relative gap below which two values count as equal."""
        return max(10.0**-self.fine if self.formula else 2 * 10.0**-self.digits, 1e-13 * self.claim.rounded)

    @cached_property
    def candidate(self) -> list[Node]:
        return self.function.graphs() if self.function else list(map(self.graph, self.claim.candidate))

    @property
    def slopes_taken(self) -> int:
        return len({*self._slopes, *self._confirmed})

    def slope(self, point: Point) -> list[sp.Float]:
        """The EIF at a point by the numeric route alone."""
        if (key := tuple(point.values())) not in self._slopes:
            self._slopes[key] = settled_slope(self.problem, point)
        return self._slopes[key]

    def dissent(self, point: Point, eif: np.ndarray, digits: int, settled: bool = False) -> list[sp.Float] | None:
        """The numeric route's values at a point, if they are not the column `eif` to about `digits` digits.

        If `settled`, it is not enough that they meet on the way.
        """

        def meets(slopes: Sequence[sp.Float]) -> bool:
            return bool(self.gaps(np.array([slopes]).T, eif).max() <= 3 / 10**digits)

        if self._confirmed.get(key := tuple(point.values()), 0) < digits:
            problem = self._problem(max(digits, self.problem.digits))
            if not meets(found := settled_slope(problem, point) if settled else slope_near(problem, point, meets)):
                return found
            self._confirmed[key] = digits
        return None

    def _table(self, nodes: Sequence[Node], points: Sequence[Point]) -> np.ndarray:
        if (key := (*nodes, *(tuple(point.items()) for point in points))) not in self._tables:
            self._tables[key] = np.array(self.evaluator(nodes, points, self.sizes))
        return self._tables[key]

    def eif_at(self, points: Sequence[Point]) -> np.ndarray:
        if self.formula:
            return self._table(self.formula, points)
        return np.array([self.slope(point) for point in points]).T

    def candidate_at(self, points: Sequence[Point]) -> np.ndarray:
        if self.function:
            return np.array([[sp.Float(x, 40) for x in self.function(point)] for point in points]).T
        return self._table(self.candidate, points)

    def gaps(self, values: np.ndarray, eif: np.ndarray) -> np.ndarray:
        """How far a table is from the EIF's, relative to the EIF's size."""
        return np.abs(floats(values - eif)) / np.maximum(np.abs(floats(eif)), self.sizes[:, None])

    def average(self, node: Node, fixed: Sequence[Any] = ()) -> Node:
        return self.law.measure.joint(node, symbols(fixed))

    def size_of(self, node: Node, floor: float, digits: int, at: Point | None = None) -> float:
        """About two digits of a graph's value, or 0 if that is below `floor`."""
        value = float(compute([node], self.law, at or {}, digits, floor).values[0])
        return value if abs(value) > floor else 0.0

    def hidden_gap(self) -> tuple[float, Point | None]:
        """The root mean square of the relative gap, which sees what the points miss, and a point where it is large."""
        assert self.formula
        errors = ((a - b) / g.const(repr(float(s))) for a, b, s in zip(self.candidate, self.formula, self.sizes))
        square, floor = g.add(*(error * error for error in errors)), max(self.tolerance, 10.0**-_SPREAD_DIGITS) ** 2
        if not (total := self.size_of(self.average(square), floor, min(self.fine, _SPREAD_DIGITS))):
            return 0.0, None
        point: Point = {}
        for v in self.law.variables:
            options = v.values if is_finite(v) else self._near_centre(square, v, point)  # type: ignore[attr-defined]
            margin = self.average(square, [*point, v])
            point[v] = max(options, key=lambda x: self._weight(margin, {**point, v: x}, total))  # noqa: B023
        return total**0.5, point

    def _weight(self, margin: Node, point: Point, total: float) -> float:
        try:
            return self.size_of(margin, total * 1e-6, self.claim.digits, point)
        except SymEIFError:
            return 0.0

    def _near_centre(self, square: Node, v: Any, point: Point) -> list[sp.Expr]:
        """Values of v around the centre of the squared error, with the earlier variables at `point`."""
        x = g.symbol(v)
        moments = [self.average(square * power, list(point)) for power in (g.ONE, x, x * x)]
        mass, first, second = compute(moments, self.law, point, self.claim.digits, 1e-300).values
        centre, spread = float(first / mass), abs(float(second / mass - (first / mass) ** 2)) ** 0.5
        places = [centre + k * spread / 4 for k in sorted(range(-8, 9), key=abs)]
        options = [sp.Integer(round(x)) if isinstance(v, Discrete) else sp.Rational(f"{x:.12g}") for x in places]
        return [x for x in dict.fromkeys(options) if v.space.contains(x) == sp.true]

    def sides(self, switches: Sequence[sp.Expr]) -> frozenset[tuple[int, int]]:
        """The signs that each switch takes with some probability."""
        found = set()
        for k, switch in enumerate(switches):
            for sign in (1, -1):
                if self.size_of(self.graph(mean(Indicator(sign * switch > 0))), 1e-9, 4):
                    found.add((k, sign))
        return frozenset(found)

    def numbers(self, values: Any, digits: int) -> Any:
        """Values as a number, or as a matrix shaped like the parameter."""
        like = (
            self.claim.psi if not is_function(self.claim.psi) else sp.zeros(len(values), 1) if len(values) > 1 else None
        )
        return shaped([Number(sp.Float(value, digits + 10)._mpf_, digits) for value in values], like)
