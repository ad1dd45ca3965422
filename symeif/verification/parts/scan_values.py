"""Explicit expressions in floats over every order of magnitude: where they change sign, and where they turn."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.core.function import AppliedUndef

from ...errors import SymEIFError
from ...integration import graph as g
from ...integration.arithmetic.arrays import Floats, NeedsPrecision
from ...integration.engine import Engine
from ...integration.quadrature.plan import Plan
from ...language.nodes import Operator
from ...language.variables import constants_of, variables_of
from ...laws.lowering import Lowering

Table = NDArray[np.float64]  # a row for each expression, and a column for each point
_SIZES = 10 ** (np.arange(-1200, 1200) / 50 + 1e-3)
_ZOOMS, _MOST_PLACES = 5, 4
_lowered = lru_cache(maxsize=256)(lambda expr: Lowering()(expr))


def values_at(exprs: Sequence[sp.Expr], columns: Mapping[sp.Symbol, Table]) -> Table:
    """The values at each point, which are NaN where they cannot be had."""
    size = len(next(iter(columns.values())))
    try:
        inputs = {g.symbol(s): column for s, column in columns.items()}
        arrays = Engine(Plan(5), fixed=53, numbers=Floats()).arrays(list(map(_lowered, exprs)), inputs)
    except (SymEIFError, NeedsPrecision):
        return np.full((len(exprs), size), np.nan)
    return np.array([np.broadcast_to(array.reshape(-1), size) for array in arrays], dtype=float)


def _sign_changes(values: Table) -> NDArray[np.intp]:
    return np.flatnonzero((values[:-1] > 0) & (values[1:] <= 0) | (values[:-1] <= 0) & (values[1:] > 0))


def _turns(values: Table) -> NDArray[np.intp]:
    """Where the size of the values is least or greatest nearby, by more than rounding."""
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(sizes := np.abs(values))
        signs = np.sign(steps) * (np.abs(steps) > 1e-12 * sizes[1:])
    return np.flatnonzero(signs[:-1] * signs[1:] < 0) + 1


@lru_cache(maxsize=256)
def _scan(expr: sp.Expr) -> tuple[Table, Table]:
    """Places and values as all the variables move together, with ever more of them around each root and each turn."""
    variables = variables_of(expr)
    if not variables or constants_of(expr) or expr.has(Operator, AppliedUndef):
        return np.empty(0), np.empty(0)

    def at(x: Table) -> Table:
        return values_at([expr], {v: np.clip(x, float(v.space.inf), float(v.space.sup)) for v in variables})[0]

    values = at(x := np.concatenate([-_SIZES[::-1], _SIZES]))
    for _ in range(_ZOOMS):
        marks = sorted({*_sign_changes(values), *_turns(values)}, key=lambda k: abs(x[k]))[: 3 * _MOST_PLACES]
        if not (cells := [np.linspace(x[max(k - 1, 0)], x[k + 1], 48)[1:-1] for k in marks]):
            break
        x, order = np.unique(np.concatenate([x, *cells]), return_index=True)
        values = np.concatenate([values, at(np.concatenate(cells))])[order]
    return x, values


def _nearest(places: Table) -> list[float]:
    return sorted({float(f"{x:.7g}") if abs(x) > 1e-23 else 0.0 for x in places}, key=abs)[:_MOST_PLACES]


def crossings(switch: sp.Expr) -> list[float]:
    """Where an explicit expression changes sign as all its variables move together, from zero outward."""
    x, values = _scan(switch)
    x, values = x[values != 0], values[values != 0]
    return _nearest(x[_sign_changes(values)])


def centres(expr: sp.Expr) -> list[float]:
    """Where it crosses zero, turns or has a pole."""
    x, values = _scan(expr)
    return _nearest(np.array([*crossings(expr), *x[_turns(values)]]))
