"""Refuses unknown numbers that no law can identify, because other unknowns can undo their effect on every equation."""

import itertools
import math

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from ..calculus.expectations import Algebra
from ..errors import NotIdentified
from ..language.nodes import Operator
from ..language.variables import Continuous, Variable, in_order, is_finite, listed, variables_of
from ..models.constraints import Unknown, direction_of, slope_in, unknowns_in, with_functions
from ..models.model import Model
from ..models.restrictions.equations import Equation

_MOST_POINTS = 300
Row = dict[tuple[Unknown, tuple[sp.Expr, ...]], float]  # the slope in each unknown, at each value of its arguments


def refuse_confounded(parameters: sp.Tuple, model: Model) -> None:
    """The slopes are compared on a grid, at arbitrary values of the unknowns. If that is unsafe, nothing is refused."""
    numbers = [u for u in model.unknowns if isinstance(u, sp.Symbol)]
    holding = [s for s in model.statements if not unknowns_in(s.expressions).isdisjoint(model.unknowns)]
    if model.observation or parameters.free_symbols.isdisjoint(numbers):
        return
    equations = [s.equation.lhs - s.equation.rhs for s in holding if isinstance(s, Equation)]
    plain = len(equations) == len(holding) and unknowns_in(parameters) <= {*numbers, *model.constants}
    groups = [_rows(expr, model, len(model.unknowns) + 2) for expr in (*equations, *parameters)] if plain else [None]
    if None in groups:
        return
    rows = [row for group in groups for row in group or ()]
    keys = list(dict.fromkeys(key for row in rows for key in row))
    matrix = np.array([[row.get(key, 0.0) for key in keys] for row in rows])
    stated, own = matrix[: -len(parameters)], matrix[-len(parameters) :]
    lengths = np.linalg.norm(stated, axis=0) + 1e-300
    _, sizes, directions = np.linalg.svd(stated / lengths)
    unseen = directions[np.count_nonzero(sizes > 1e-14 * sizes.max(initial=0)) :]
    if (np.linalg.norm(unseen @ (own / lengths).T, axis=0) > 1e-3 * np.linalg.norm(own / lengths, axis=1)).any():
        moving = [key for key, size in zip(keys, np.abs(unseen).max(axis=0)) if size > 1e-6]
        names = dict.fromkeys(unknown for unknown, _ in moving)
        raise NotIdentified(
            f"The restrictions do not identify the parameter at any law: {listed(names)} can change it and leave them "
            "all as they are. Add a restriction, or remove an unknown."
        )


def _rows(expr: sp.Expr, model: Model, count: int) -> list[Row] | None:
    """An expression's slopes at each point of a grid, with `count` values of each continuous variable."""
    slopes = {u: _arbitrary(Algebra().reduce(slope_in(expr, u)), model) for u in model.unknowns}
    whole = sp.Tuple(*slopes.values())
    if any(not isinstance(x, Variable) and variables_of(x) for call in whole.atoms(AppliedUndef) for x in call.args):
        return None  # no two points of the grid would share an index
    axes = {v: _values(v, count) for v in in_order(variables_of(whole))}
    bends = whole.atoms(Relational, sp.Max, sp.Min, sp.Abs, sp.sign, sp.floor, sp.Heaviside)
    if whole.has(Operator, sp.Integral, sp.Sum) or not all(is_finite(v) for x in bends for v in variables_of(x)):
        return None
    if not 0 < math.prod(map(len, axes.values())) <= _MOST_POINTS:
        return None
    rows = [_row(slopes, dict(zip(axes, point))) for point in itertools.product(*axes.values())]
    return None if None in rows else [row for row in rows if row is not None]


def _arbitrary(slope: sp.Expr, model: Model) -> sp.Expr:
    def function(*at: sp.Expr) -> sp.Expr:
        return 2 + sp.sin(sp.Add(*((k + 1) * x for k, x in enumerate(at)), 1))

    slope = with_functions(slope, {f: function for f in model.unknowns if not isinstance(f, sp.Symbol)})
    plain = in_order({*model.numbers, *model.constants})
    return slope.xreplace({s: sp.Rational(k + 7, 2 * k + 11) for k, s in enumerate(plain)})


def _values(variable: Variable, count: int) -> list[sp.Expr]:
    if not isinstance(variable, Continuous):
        return list(variable.values or ())
    low, high = variable.space.inf, variable.space.sup
    low = low if low.is_finite else min(high, 1) - 2
    return [low + (min(high, low + 2) - low) * sp.Rational(7 * k + 3, 7 * count + 1) for k in range(count)]


def _row(slopes: dict[Unknown, sp.Expr], point: dict[Variable, sp.Expr]) -> Row | None:
    row: Row = {}
    for unknown, slope in slopes.items():
        calls = (there := slope.xreplace(point)).atoms(AppliedUndef)
        for call in calls or [None]:
            value = there.xreplace({other: sp.Integer(int(other == call)) for other in calls})
            if not (value.is_number and value.is_real) or (call and call.func != direction_of(unknown)):
                return None
            row[unknown, call.args if call else ()] = float(value)
    return row
