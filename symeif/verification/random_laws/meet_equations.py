"""Turns a random law's knobs, as little as possible, until it meets a model's equations."""

import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from ...errors import NoConvergence
from ...integration import graph as g
from ...integration.arithmetic.arrays import Floats, NeedsPrecision
from ...integration.engine import Engine
from ...integration.quadrature.plan import Plan
from ...laws.law import Law
from ...laws.lowering import Lowering
from ...numbers import approximate
from ..points import PointEvaluator, floats
from .random_factors import Knob, short

_DIGITS = 26
_FAILED = "No random law could be brought to meet the model's equations."


def _room(knob: Knob, x: float) -> float:
    """How far a unit step moves a knob. It shrinks toward a bound, so that no step crosses one."""
    below, above = x - knob.lower, knob.upper - x
    if below < math.inf and above < math.inf:
        return below * above / (below + above)
    return min(below, above) if min(below, above) < math.inf else 1.0


def _moved(knob: Knob, x: float, step: float) -> float:
    below, above = x - knob.lower, knob.upper - x
    if below < math.inf and above < math.inf:
        return knob.lower + (below + above) / (1 + above / below * math.exp(-step))
    if below < math.inf or above < math.inf:
        return knob.lower + below * math.exp(step) if below < above else knob.upper - above * math.exp(-step)
    return x + step


def tune(law: Law, equations: Sequence[sp.Expr], knobs: Mapping[sp.Symbol, Knob]) -> dict[sp.Symbol, sp.Expr]:
    """Values of the knobs at which the equations are zero. Only one for each equation is a long number."""
    nodes = list(map(Lowering(law.measure, guarded=False), equations))
    active = [s for s in knobs if any(g.symbol(s) in node.free for node in nodes)]
    values = {s: knob.value for s, knob in knobs.items()}
    if not active:
        return values
    own = [knobs[s] for s in active]
    engine = Engine(Plan(12, round=2), fixed=53, numbers=Floats())

    def rough(columns: np.ndarray) -> np.ndarray:
        arrays = engine.arrays(nodes, dict(zip(map(g.symbol, active), columns)))
        return np.array([np.broadcast_to(array.reshape(-1), columns.shape[1]) for array in arrays])

    try:
        x, slopes = _descend(rough, own)
    except NeedsPrecision:
        raise NoConvergence(_FAILED) from None
    rooms = np.array([_room(knob, at) for knob, at in zip(own, x)])
    pivots = _pivots(slopes * rooms * [knob.ease for knob in own])
    for k, s in enumerate(active):
        values[s] = sp.Rational(x[k]) if k in pivots else short(x[k], rooms[k] / 10)
    evaluator, sizes = PointEvaluator(law, _DIGITS), np.abs(slopes * rooms).max(axis=1) + 1e-30

    def residual() -> np.ndarray:
        return floats(evaluator(nodes, [values], sizes))[:, 0]

    _polish(residual, values, [active[k] for k in pivots], np.linalg.pinv(slopes[:, pivots]))
    return values


def _descend(residuals: Callable[[Any], np.ndarray], knobs: Sequence[Knob]) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss–Newton method with shortest steps, in floats: a root, and the Jacobian there."""
    x, ease = np.array([float(knob.value) for knob in knobs]), np.array([knob.ease for knob in knobs])
    least = np.array([_room(knob, at) for knob, at in zip(knobs, x)]) * np.where(ease > 1, 1e-9, 1e-3)
    for _ in range(40):
        rooms = np.array([_room(knob, at) for knob, at in zip(knobs, x)])
        if not np.all(rooms > least):  # a knob is at the end of what it can do
            break
        found = residuals(np.column_stack([x, x[:, None] + np.diag(rooms * 1e-6)]))
        if not np.all(np.isfinite(found)):
            break
        slopes = (found[:, 1:] - found[:, :1]) / (rooms * 1e-6)
        scaled = slopes * rooms * ease
        norms = _lengths(scaled)
        step = -np.linalg.pinv(scaled / norms[:, None], rcond=1e-5) @ (found[:, 0] / norms)
        if np.abs(step).max() < 1e-4:
            return x, slopes
        step *= ease / max(1, 2 * np.abs(step).max())
        x = np.array([_moved(knob, at, by) for knob, at, by in zip(knobs, x, step)])
    raise NoConvergence(_FAILED)


def _lengths(slopes: np.ndarray) -> np.ndarray:
    """The length of each row, with a floor, so that an equation which no knob moves is not blown up."""
    return np.linalg.norm(slopes, axis=1) + 1e-7 * np.abs(slopes).max() + 1e-300


def _pivots(slopes: np.ndarray) -> list[int]:
    """Columns that span the others, the longest first."""
    chosen, slopes = list[int](), slopes / _lengths(slopes)[:, None]
    while len(chosen) < len(slopes) and (lengths := np.linalg.norm(slopes, axis=0)).max() > 1e-4:
        chosen.append(k := int(lengths.argmax()))
        slopes = slopes - np.outer(slopes[:, k], slopes[:, k] @ slopes) / lengths[k] ** 2
    return chosen


def _polish(
    residuals: Callable[[], np.ndarray],
    values: dict[sp.Symbol, sp.Expr],
    pivots: Sequence[sp.Symbol],
    inverse: np.ndarray,
) -> None:
    """Broyden's method on the pivots, in full precision. It changes `values`, which `residuals` reads."""
    last = None
    for _ in range(30):
        residual = residuals()
        if last is not None and (change := residual - last[0]).any():
            inverse = inverse + np.outer(last[1] - inverse @ change, change) / (change @ change)
        last = residual, (step := -inverse @ residual)
        values.update({s: values[s] + sp.Rational(by) for s, by in zip(pivots, step)})
        if all(abs(by) <= 10.0 ** (2 - _DIGITS) * (1 + abs(float(values[s]))) for s, by in zip(pivots, step)):
            values.update({s: _tidy(values[s]) for s in pivots})
            return
    raise NoConvergence(_FAILED)


def _tidy(value: sp.Rational) -> sp.Rational:
    """The small fraction that a root is, or else its decimals."""
    simple = sp.Rational(Fraction(value.p, value.q).limit_denominator(10**10))
    return simple if abs(simple - value) < 10.0 ** (2 - _DIGITS) else sp.Rational(str(approximate(value, _DIGITS + 4)))
