"""The candidate and the EIF side by side under one law."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import gmpy2
import numpy as np
import sympy as sp

from ...calculus.martingales import written_out
from ...errors import NoConvergence, SymEIFError
from ...integration import graph as g
from ...integration.graph import Node
from ...language.nodes import Mean, mean
from ...language.operators import is_function
from ...language.variables import Discrete, is_finite
from ...laws.evaluation import compute, ladder
from ...laws.lowering import symbols
from ...numbers import Number, shaped
from ...numeric.automatic import check_differentiable
from ...numeric.problem import Problem
from ..claim import Claim
from ..lower_formulas import LoweredFormulas
from ..points import Point, PointEvaluator, at_points, draw_points, floats, other_cells
from ..random_laws.draw_law import Setting
from ..read_candidate import PointFunction, check_count
from ..restate import expressions_of, written
from .cover_arms import arms_of, cover, thresholds_of
from .take_slopes import as_floats, settled_slope, slope_near

ARM_DIGITS = 5  # to which the numeric route confirms the formula in each arm
_SPREAD_DIGITS = 8  # to which the mean squared gap is taken, since an error that the points miss is not small
_DRAWN_NOISE = 1e-22  # the relative error that a random law's own numbers may leave


def _sum_of_squares(expr: sp.Expr) -> sp.Expr:
    """The square of an expression without the products between terms, by which they cancel."""
    if expr.is_Add or expr.is_Mul:
        return expr.func(*map(_sum_of_squares, expr.args))
    if isinstance(expr, Mean) and not expr.wrt and expr.core.depth == 1:
        return mean(_sum_of_squares(expr.integrand), expr.given, expr.moved, expr.event)
    return expr**2


class PointComparison:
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
        if not (drawn := draw_points(self.law, 200, claim.seed)):
            raise NoConvergence("No point inside the law's support was found.")
        self.draws = drawn
        if not (derivation and setting.drawn):  # a derivation checks its own assumptions
            check_differentiable(self.problem, drawn[0])
        own = [] if by_function else claim.candidate
        formulas = LoweredFormulas(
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
        self.sizes, self.vanishes = self._sizes()
        self.evaluator = PointEvaluator(self.law, self.fine + 1 + self._lost_digits())
        self.function = (
            PointFunction(claim.candidate, claim.model.observed_variables, drawn[0]) if by_function else None
        )
        check_count(self.function.count if self.function else len(claim.candidate), len(self.sizes))

    def _sizes(self) -> tuple[np.ndarray, list[int]]:
        """About the EIF's standard deviation, however small, and the entries in which it vanishes.

        At a user's law it comes from the bound, which has to be finite. An entry that vanishes shows only the error of
        the law's own numbers, so there the size is that of the terms that cancel.
        """
        if not self.formula:
            sizes = list(np.abs(np.array([self.slope(p) for p in self.points])).max(axis=0))
        elif not self.setting.drawn or not np.all(np.array(sizes := self._spread(self.formula)) > 1e-4):
            sizes = [sp.sqrt(abs(bound)) for bound in self.bounds(2 if self.claim.in_sieve else 3)]
        noise, vanishing = _DRAWN_NOISE * self.setting.drawn, []
        for k in (k for k, size in enumerate(sizes) if not size > noise):
            if not sizes[k] > noise * (terms := max(self._size_of_terms(self.eifs, k), self._own_size(k)) or 1):
                sizes[k] = terms
                vanishing.append(k)
        return np.array([sp.Float(size, 15) for size in sizes]), vanishing

    def _lost_digits(self) -> int:
        """Those that a tiny EIF loses as the difference of larger terms."""
        ratios = (self._size_of_terms(self.eifs, k) / size for k, size in enumerate(self.sizes) if size < 1e-8)
        return int(sp.log(max([1, *ratios]), 10)) if not self.claim.in_sieve else 0

    def _size_of_terms(self, exprs: Sequence[sp.Expr], k: int) -> sp.Expr:
        """About how large entry k of a formula would be if nothing in it cancelled; 0 if there is none."""
        with suppress(SymEIFError):
            for expr in exprs[k : k + 1]:
                return sp.sqrt(self._spread([self.graph(_sum_of_squares(written_out(expr)))])[0])
        return sp.S.Zero

    def _own_size(self, k: int) -> sp.Expr:
        return self._size_of_terms([] if is_function(self.claim.candidate) else self.claim.candidate, k)

    def cancels(self, k: int, values: np.ndarray) -> bool:
        """Whether these values of entry k of the candidate are zero, beside the size of its own terms."""
        return bool(max(map(abs, values)) <= self.tolerance * self._own_size(k))

    def _spread(self, nodes: Sequence[Node]) -> list[sp.Float]:
        """Roughly, each graph's root mean square over a few draws, or 0 if it is undefined at one."""
        values = ladder(self.law, 5).rough(lambda engine: at_points(engine, nodes, self.law.inputs, self.draws[:8]))
        roots = (gmpy2.sqrt(gmpy2.fsum([x * x for x in row]) / len(row)) for row in values)
        return [sp.Float(str(root) if gmpy2.is_finite(root) else 0, 15) for root in roots]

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
        return np.abs(self.relative(values - eif)) / np.maximum(np.abs(self.relative(eif)), 1)

    def relative(self, table: np.ndarray) -> np.ndarray:
        """A table in units of the EIF's size, in which floats can hold it."""
        return floats(table / self.sizes[:, None])

    def in_units(self, nodes: Sequence[Node]) -> list[Node]:
        """A graph for each entry, in units of the EIF's size."""
        return [node / g.const(str(size)) for node, size in zip(nodes, self.sizes)]

    def average(self, node: Node, fixed: Sequence[Any] = ()) -> Node:
        return self.law.measure.joint(node, symbols(fixed))

    def size_of(self, node: Node, floor: float, digits: int, at: Point | None = None) -> float:
        """About two digits of a graph's value, or 0 if that is below `floor`."""
        value = float(compute([node], self.law, at or {}, digits, floor).values[0])
        return value if abs(value) > floor else 0.0

    def hidden_gap(self) -> tuple[float, Point | None]:
        """The root mean square of the relative gap, which sees what the points miss, and a point where it is large."""
        assert self.formula
        errors = self.in_units([a - b for a, b in zip(self.candidate, self.formula)])
        square, floor = g.add(*(error * error for error in errors)), max(self.tolerance, 10.0**-_SPREAD_DIGITS) ** 2
        if not (total := self.size_of(self.average(square), floor, min(self.fine, _SPREAD_DIGITS))):
            return 0.0, None
        return total**0.5, self._peak(square, total)

    def missed_entries(self) -> list[int]:
        """Those in which the EIF is tiny at all the points so far, since its variance lies in a rare region."""
        heights = np.abs(self.relative(self.eif_at(self.points))).max(axis=1)
        return [k for k, height in enumerate(heights) if height < 0.01 and k not in self.vanishes]

    def peak_of_eif(self, k: int) -> Point:
        node = self.in_units(self.formula)[k]
        return self._peak(node * node, 1, far=True)

    def _peak(self, square: Node, total: float, far: bool = False) -> Point:
        """A point where a square, whose mean is `total`, has much of its mass. That may be `far` in a tail."""
        point: Point = {}
        for v in self.law.variables:
            options = v.values if is_finite(v) else self._near_centre(square, v, point, far)  # type: ignore[attr-defined]
            margin = self.average(square, [*point, v])
            point[v] = max(options, key=lambda x: self._weight(margin, {**point, v: x}, total))  # noqa: B023
        return point

    def _weight(self, margin: Node, point: Point, total: float) -> float:
        try:
            return self.size_of(margin, total * 1e-6, self.claim.digits, point)
        except SymEIFError:
            return 0.0

    def _near_centre(self, square: Node, v: Any, point: Point, far: bool) -> list[sp.Expr]:
        """Values of v around the centre of the squared error, with the earlier variables at `point`."""
        x = g.symbol(v)
        moments = [self.average(square * power, list(point)) for power in (g.ONE, x, x * x)]
        mass, first, second = compute(moments, self.law, point, self.claim.digits, 0 if far else 1e-300).values
        centre, spread = float(first / mass), abs(float(second / mass - (first / mass) ** 2)) ** 0.5
        places = [centre + k * spread / 4 for k in sorted(range(-8, 9), key=abs)]
        options = [sp.Integer(round(x)) if isinstance(v, Discrete) else sp.Rational(f"{x:.12g}") for x in places]
        return [x for x in dict.fromkeys(options) if v.space.contains(x) == sp.true]

    def numbers(self, values: Any, digits: int) -> Any:
        """Values as a number, or as a matrix shaped like the parameter."""
        like = (
            self.claim.psi if not is_function(self.claim.psi) else sp.zeros(len(values), 1) if len(values) > 1 else None
        )
        return shaped([Number(sp.Float(value, digits + 10)._mpf_, digits) for value in values], like)
