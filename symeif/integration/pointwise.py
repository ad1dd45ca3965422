"""How the engine evaluates the nodes that act on each element by itself: one rule a kind of node."""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import graph as g
from .arithmetic.arrays import Array, Scalar, from_sympy
from .evaluator import Evaluator


def _function(engine: Evaluator, name: Any, *arrays: Array) -> Array:
    if name == "abs":
        return np.abs(arrays[0])
    if name in ("max", "min"):
        a, b = arrays
        return np.where((a > b if name == "max" else a < b) | (a != a), a, b)
    return engine.numbers.function(name, *arrays)


def _compare(engine: Evaluator, data: tuple[str, bool], left: Array, right: Array) -> Array:
    (kind, discrete), numbers = data, engine.numbers
    gap = numbers.real(left - right) if discrete else left - right
    if discrete:
        slack = (np.abs(numbers.real(right)) + 2.0**-30) * (2 * numbers.one) ** (
            min(14, engine.bits // 8) - engine.bits
        )
        holds = np.abs(gap) <= slack if kind == "==" else gap > slack if kind == ">" else gap >= -slack
    else:
        holds = gap > 0 if kind == ">" else gap >= 0
    return np.where(holds, numbers.one, np.where(gap == gap, numbers.zero, numbers.nan))


def _where(engine: Evaluator, _: Any, condition: Array, then: Array, otherwise: Array) -> Array:
    return np.where(condition == 1, then, np.where(condition == 0, otherwise, engine.numbers.nan))


def _positive(engine: Evaluator, margin: float, array: Array) -> Array:
    inside = array > np.array(engine.numbers.one * margin)
    return array if np.count_nonzero(inside) == inside.size else np.where(inside, array, engine.numbers.nan)


def _lookup(engine: Evaluator, table: g.Table, key: Array) -> Array:
    kept = engine.scopes[0]
    if table not in kept:
        engine.context.precision = engine.bits
        kept[table] = engine.numbers.array(table.entries)
    key = engine.numbers.floats(key)
    slack = 1e-13 * np.abs(key)
    index = np.minimum(np.searchsorted(table.keys, key - slack), len(table.keys) - 1)
    return np.where(np.abs(table.keys[index] - key) <= slack, kept[table][index], engine.numbers.zero)


def _indicator(engine: Evaluator, holds: Array, otherwise: Scalar | None = None) -> Array:
    return np.where(holds, engine.numbers.one, engine.numbers.zero if otherwise is None else otherwise)


# Each takes the engine, the node's data, and its arguments' arrays.
POINTWISE: dict[str, Callable[..., Array]] = {
    "const": lambda engine, value: engine.numbers.constant(value),
    "number": lambda engine, number: engine.numbers.array([from_sympy(number)]),
    "function": _function,
    "compare": _compare,
    "spike": lambda engine, _, x, first, last: _indicator(engine, (x >= first) & (x <= last)),
    "where": _where,
    "support": lambda engine, _, density: _indicator(engine, density > 0),
    "guard": lambda engine, _, density: _indicator(engine, density > 0, engine.numbers.nan),
    "positive": _positive,
    "ratio": lambda engine, _, top, bottom: top / bottom,
    "lookup": _lookup,
    "apply": lambda engine, f, *arrays: f(engine, *arrays),
}
