"""Expressions on a table of cells, in floats, for many sets of masses at once.

A value is a matrix with a row for each set of masses and a column for each point. The sets differ only by tiny
imaginary parts, so each value's imaginary part is an exact derivative: the complex step.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational
from sympy.logic.boolalg import BooleanAtom

from ...integration.arithmetic.arrays import Floats
from ...language.comparisons import ORDERS
from ...language.functions import slope_of
from ...language.hazards import Hazard
from ...language.levels import level_sets
from ...language.nodes import Density, Indicator, Mean, Solution
from ...language.variables import Discrete, Variable
from ...language.walker import Walker
from ...models.restrictions.independence import Independent

Matrix = NDArray[np.inexact]
Points = Mapping[sp.Symbol, Matrix]
Lookup = Callable[[object, tuple[float, ...]], Matrix]  # an unknown function's column at some arguments
_MOST_ENTRIES = 2_000_000
_ROUNDING = 1e-12
_ANALYTIC = {sp.exp: np.exp, sp.log: np.log, sp.tanh: np.tanh, sp.atan: np.arctan, sp.sin: np.sin, sp.cos: np.cos}


class NoMiniature(Exception):
    """The problem has no small finite version."""


def classes(columns: Sequence[Matrix], size: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Of points that agree in these values: the first of each class, and each point's class."""
    keys = np.column_stack([np.zeros(size), *(np.broadcast_to(x[0].real, size).round(10) + 0.0 for x in columns)])
    _, firsts, numbers = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return firsts, numbers.reshape(-1)


def _width(columns: Sequence[Matrix]) -> int:
    return max((x.shape[1] for x in columns), default=1)


def _product(factors: Sequence[Matrix]) -> Matrix:
    """Zero wherever one factor is, even if another is undefined, as a weight of zero is for what it weighs."""
    found = reduce(np.multiply, factors)
    zero = reduce(np.logical_or, (np.abs(x.real) < _ROUNDING for x in factors))
    return np.where(zero & ~np.isfinite(found), 0, found)


class CellTable:
    """The `columns` of the variables over some cells, with their `masses`, and the values of what is not random."""

    def __init__(self, columns: Points, masses: Matrix, numbers: Points, functions: Lookup) -> None:
        self.columns, self.masses, self.numbers, self.functions = columns, masses, numbers, functions
        self.size = masses.shape[1]

    def at(self, expr: sp.Basic, points: Points) -> Matrix:
        """NaN where it is undefined."""
        walk: Walker[Matrix] = Walker(lambda part: self._value(part, walk, points), {**self.numbers, **points})
        with np.errstate(all="ignore"):
            return walk(expr)

    def gaps(self, restriction: Independent | sp.Expr) -> Matrix:
        """What must be zero in the model. A restriction says nothing where its condition is impossible."""
        if isinstance(restriction, Independent):
            return self._dependence(restriction)
        own = {v: self.columns[v] for v in restriction.free_symbols if v in self.columns}
        firsts = classes(list(own.values()), self.size)[0]
        found = self.at(restriction, {v: column[:, firsts] for v, column in own.items()})
        return found[:, np.isfinite(found[0])]

    def _dependence(self, statement: Independent) -> Matrix:
        """Pr(left, right | given) − Pr(left | given)·Pr(right | given), for values that share their `given`."""
        if any(x.free_symbols - self.columns.keys() for x in statement.expressions):
            raise NoMiniature
        left, right, given = (
            [self.at(x, self.columns) for x in part] for part in (statement.left, statement.right, statement.given)
        )
        inside = np.broadcast_to(self.at(statement.context.indicator, self.columns)[0] != 0, self.size)
        stratum = classes(given, self.size)[1]
        firsts, seconds = (classes([*side, *given], self.size)[0] for side in (left, right))
        i, j = np.nonzero((stratum[firsts, None] == stratum[seconds]) & inside[firsts, None])
        cells = [*((x, firsts[i]) for x in (*given, *left)), *((x, seconds[j]) for x in right)]

        def mass(part: Sequence[tuple[Matrix, NDArray[np.intp]]]) -> Matrix:
            return self._totals(self.masses[:, None], [x for x, _ in part], [x[:, k] for x, k in part])

        conditions, first = cells[: len(given)], cells[: len(given) + len(left)]
        total = mass(conditions)
        return mass(cells) / total - mass(first) * mass([*conditions, *cells[len(first) :]]) / total**2

    def _totals(
        self, weights: Matrix, keys: Sequence[Matrix], at: Sequence[Matrix], layers: NDArray[np.intp] | int = 0
    ) -> Matrix:
        """For each point, the sum of its layer of the weights over the cells whose `keys` are as `at` has them."""
        width = _width(at)
        both = [np.hstack([key[:1].real, np.broadcast_to(x[:1].real, (1, width))]) for key, x in zip(keys, at)]
        firsts, numbers = classes(both, self.size + width)
        members = numbers[: self.size, None] == np.arange(len(firsts))
        undefined = ~np.isfinite(weights)
        sums = np.where(undefined, 0, weights) @ members.astype(weights.dtype)
        sums = np.where(undefined[:1] @ members, np.nan, sums)
        return sums[:, layers, numbers[self.size :]]

    def _value(self, part: sp.Basic, walk: Walker[Matrix], points: Points) -> Matrix:
        if isinstance(part, BooleanAtom) or (part.is_number and part.is_extended_real):
            return np.array([[float(bool(part)) if isinstance(part, BooleanAtom) else float(part)]])
        if isinstance(part, Mean | Density) and not part.wrt:
            at = {slot: walk(x) for slot, x in part.arguments.items()}
            return self._mean(part, at) if isinstance(part, Mean) else self._mass(part, at)
        if isinstance(part, Hazard) and isinstance(part.time, Discrete):
            return walk(part.definition)
        if isinstance(part, Solution) and part.kind == "root" and len(part.unknowns) == 1:
            return self._root(part, walk(part.start[0]), points)
        if isinstance(part, sp.Piecewise):
            cases = reversed([(walk(x), walk(event)) for x, event in part.args])
            return reduce(lambda rest, case: np.where(case[1] != 0, case[0], rest), cases, np.array([[np.nan]]))
        if not isinstance(part, sp.Add | sp.Mul | sp.Pow | sp.Function | sp.Max | sp.Min | Indicator | Relational):
            return self._logical(part, walk)
        args = list(map(walk, part.args))
        if isinstance(part, AppliedUndef):
            return self._unknown(part, args)
        return _arithmetic(part, args)

    def _logical(self, part: sp.Basic, walk: Walker[Matrix]) -> Matrix:
        if isinstance(part, sp.And):
            return _product(list(map(walk, part.args)))
        if isinstance(part, sp.Or | sp.Not):
            neither = _product([1 - walk(event) for event in part.args])
            return neither if isinstance(part, sp.Not) else 1 - neither
        raise NoMiniature

    def _mean(self, node: Mean, at: Points) -> Matrix:
        """The integrand has a layer for each value that its plain symbols are given."""
        constants = {slot: x for slot, x in at.items() if not isinstance(slot, Variable)}
        width = _width(list(constants.values()))
        firsts, layers = classes(list(constants.values()), width)
        if level_sets(node) or len(self.masses) * len(firsts) * self.size > _MOST_ENTRIES:
            raise NoMiniature
        points = {v: np.tile(column, len(firsts)) for v, column in self.columns.items()}
        for slot, x in constants.items():
            points[slot] = np.broadcast_to(x, (len(x), width))[:, firsts].repeat(self.size, axis=1)
        masses = np.tile(self.masses, len(firsts)) * self.at(node.event, points)
        keys, values = [self.columns[v] for v in node.given], [at[v] for v in node.given]
        top, bottom = (
            self._totals(weights.reshape(len(weights), len(firsts), self.size), keys, values, layers)
            for weights in (np.where(masses == 0, 0, masses * self.at(node.integrand, points)), masses)
        )
        return top / bottom

    def _mass(self, node: Density, at: Points) -> Matrix:
        top, bottom = (
            self._totals(self.masses[:, None], [self.columns[v] for v in part], [at[v] for v in part])
            for part in ((*node.of, *node.given), node.given)
        )
        return top / bottom

    def _root(self, node: Solution, x: Matrix, points: Points) -> Matrix:
        (equation,), (unknown,) = node.equations, node.unknowns
        for _ in range(12):
            value, beside = (self.at(equation, {**points, unknown: at}) for at in (x, x + 1e-7))
            step = value / ((beside - value).real / 1e-7)
            if not np.isfinite(step).all():
                break
            x = x - step
            if np.abs(step.real).max() < 1e-13 and np.abs(step.imag).max() <= 1e-12 * np.abs(x.imag).max():
                return x
        return x * np.nan

    def _unknown(self, call: AppliedUndef, args: Sequence[Matrix]) -> Matrix:
        if slope_of(call.func) or any(map(np.iscomplexobj, args)):
            raise NoMiniature
        places = np.column_stack([np.broadcast_to(x[0], _width(args)) for x in args]).round(10).tolist()
        return np.hstack([self.functions(call.func, tuple(place)) for place in places])


def _arithmetic(part: sp.Basic, args: Sequence[Matrix]) -> Matrix:
    first = args[0]
    if isinstance(part, sp.Add | Indicator):
        return reduce(np.add, args)
    if isinstance(part, sp.Mul):
        return _product(args)
    if isinstance(part, sp.Pow):
        base = np.where(np.abs(first.real) < _ROUNDING, np.nan, first) if part.exp.is_negative else first
        return base ** int(part.exp) if part.exp.is_Integer else base ** args[1]
    if isinstance(part, Relational):
        gap = (first - args[1])[:1].real.round(10)
        return np.where(np.isnan(gap), np.nan, ORDERS[part.rel_op](gap, 0))
    if isinstance(part, sp.Max | sp.Min):
        sign = 1 if isinstance(part, sp.Max) else -1
        return reduce(lambda a, b: np.where(sign * (a - b).real > 0, a, b + 0 * a), args)
    if isinstance(part, sp.Abs):
        return first * np.sign(first.real)
    if part.func in _ANALYTIC:
        return _ANALYTIC[part.func](first)
    if any(map(np.iscomplexobj, args)) or isinstance(part, sp.DiracDelta):
        raise NoMiniature
    return Floats().function(part.func, *args)
