"""Observations at which to compare two functions, and the functions' values there."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import gmpy2
import numpy as np
import sympy as sp

from ..integration import graph as g
from ..integration.arithmetic.arrays import Scalar, bits_for, to_mpmath
from ..integration.engine import Engine
from ..integration.evaluator import Inputs
from ..integration.graph import ONE, Node
from ..integration.refine import Ladder
from ..language.cells import count_cells, each_cell
from ..language.variables import Discrete, Variable, is_finite
from ..laws.evaluation import ladder
from ..laws.law import Law
from ..laws.lowering import Lowering, symbols
from ..laws.observed import ObservedLaw

Point = dict[Any, sp.Expr]
_DRAWS = 200


def floats(values: Any) -> np.ndarray:
    return np.array(values, dtype=object).astype(float)


def draw_points(law: Law, count: int, seed: int) -> list[Point]:
    """Up to `count` distinct draws from the law, the first ones as unlike in their discrete values as they can be."""
    rows = list(dict.fromkeys(_draws(law, max(2 * count, _DRAWS), seed)))
    discrete = [k for k, v in enumerate(law.variables) if isinstance(v, Discrete)]
    cells: dict[Any, int] = {}
    turns = []
    for row in rows:
        cell = tuple(row[k] for k in discrete)
        cells[cell] = cells.get(cell, -1) + 1
        turns.append(cells[cell])
    return [dict(zip(law.variables, rows[k])) for k in np.argsort(turns, kind="stable")[:count]]


def _draws(law: Law, count: int, seed: int) -> list[tuple[sp.Expr, ...]]:
    """Exact rows inside the support. What is observed is computed from the full data, so that its atoms stay exact."""
    if isinstance(law, ObservedLaw):
        seen = sp.Tuple(*law.definitions.values())
        return [tuple(seen.xreplace(dict(zip(law.law.variables, row)))) for row in _draws(law.law, count, seed)]
    draws, columns = (law.origin if law.origin.factors else law).sample(count, seed), []
    for v in law.variables:
        column = np.asarray(draws[v], dtype=float)
        spread = float(np.subtract(*np.quantile(column, [0.75, 0.25]))) or 1.0
        columns.append([sp.Rational(repr(float(x))) for x in column] if v in law.atoms else rounded(v, column, spread))
    points = [dict(zip(law.variables, row)) for row in dict.fromkeys(zip(*columns))]
    return [tuple(point.values()) for point in (inside(law, points) if law.factors else points)]


def other_cells(law: Law, points: Sequence[Point]) -> list[Point]:
    """A point for each combination of the finite variables' values that `points` lack, if there are few enough."""
    finite = [v for v in law.variables if is_finite(v)]
    if law.atoms or count_cells(finite) > 256:
        return []
    seen = {tuple(point[v] for v in finite) for point in points}
    return inside(law, [points[0] | cell for cell in each_cell(finite) if tuple(cell.values()) not in seen])


def rounded(variable: Variable, draws: np.ndarray, spread: float) -> list[sp.Expr]:
    """Draws as exact numbers. A continuous one becomes an odd multiple of a power of two, which a float holds exactly
    and a user's threshold never is."""
    if isinstance(variable, Discrete) and variable.values:
        places = np.array(variable.values, dtype=float)
        return [variable.values[k] for k in np.abs(draws[:, None] - places).argmin(axis=1)]
    if isinstance(variable, Discrete):
        return [sp.Integer(round(x)) for x in draws]
    step = sp.Integer(2) ** (math.floor(math.log2(spread)) - 9)
    return [(2 * math.floor(x / float(2 * step)) + 1) * step for x in draws]


def inside(law: Law, points: Sequence[Point]) -> list[Point]:
    """Those points at which the law that this one came from has a positive, finite density."""
    ends = {v: (float(v.space.inf), float(v.space.sup)) for v in law.variables}
    points = [p for p in points if all(low <= float(p[v]) <= high for v, (low, high) in ends.items())]
    law = law.origin
    density = law.measure.joint(ONE, symbols(v for v in law.variables if v not in law.atoms))
    values = Ladder(20).rough(lambda engine: at_points(engine, [density], law.inputs, points)[0])
    return [point for point, value in zip(points, values) if 0 < value < math.inf]


def at_points(
    engine: Engine, nodes: Sequence[Node], inputs: Inputs, points: Sequence[Mapping[sp.Symbol, sp.Expr]]
) -> list[list[Scalar]]:
    """For each node, its values at the points. Rational points go through the engine together, as arrays."""
    if len(points) > 1 and all(x.is_Rational for point in points for x in point.values()):
        columns = {g.symbol(v): [gmpy2.mpq(p[v].p, p[v].q) for p in points] for v in points[0]}
        arrays = engine.arrays(nodes, {**inputs, **columns})
        return [list(np.broadcast_to(array.reshape(-1), len(points))) for array in arrays]
    lower = Lowering()
    rows = [engine.arrays(nodes, {**inputs, **{g.symbol(v): lower(x) for v, x in p.items()}}) for p in points]
    return [[row[k].flat[0] for row in rows] for k in range(len(nodes))]


class PointEvaluator:
    """Values of graphs under a law, each to `digits` digits of the larger of itself and a given size."""

    def __init__(self, law: Law, digits: int) -> None:
        self.law, self.digits, self.ladder = law, digits, ladder(law, digits + 1)

    def __call__(
        self, nodes: Sequence[Node], points: Sequence[Mapping[sp.Symbol, sp.Expr]], sizes: Collection[Any]
    ) -> list[Any]:
        """For each node, its values at the points, as SymPy floats."""
        bits = bits_for(self.digits + 20)
        # Shifted away from zero, a value settles at once even where it vanishes.
        shifts = [10 * gmpy2.mpfr(str(size)) for size in sizes for _ in points]

        def run(engine: Engine) -> list[Scalar]:
            found = at_points(engine, nodes, self.law.inputs, points)
            with gmpy2.context(precision=bits):
                return [value + shift for value, shift in zip(itertools.chain(*found), shifts)]

        with gmpy2.context(precision=bits):
            flat = [value - shift for value, shift in zip(self.ladder.settle(run).values, shifts)]
        numbers = [sp.Float._new(to_mpmath(value), bits, zero=False) for value in flat]
        return [numbers[k : k + len(points)] for k in range(0, len(numbers), len(points))]
