"""The values at rows of an unknown function or a multiplier: a sum over a basis, or the user's own."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from ...errors import SymEIFError
from ...integration.arithmetic.arrays import Array
from ...language.nodes import Operator
from ...language.operators import expression
from ...language.variables import Variable, listed
from ...laws.data.frames import Data
from ..fitting.arrays import Arithmetic, HeldOutRows
from ..fitting.training import FAILURES
from ..restating.expectations import cannot
from .bases import Points, SampleBasis

Plain = Callable[[Points], Array]


def points_of(exprs: Sequence[sp.Expr], on: Arithmetic, place: HeldOutRows) -> tuple[list[Array], tuple[int, ...]]:
    """The values of some arguments at a place, and the shape in which they lie. A list of covariates is a matrix."""
    several = [isinstance(x, Variable) and x not in on.data.numbers for x in exprs]
    values = [place.rows if wide else on.value(x, place) for x, wide in zip(exprs, several)]
    shape = np.broadcast_shapes(*map(np.shape, values))
    flat = [np.broadcast_to(value, shape).ravel() for value in values]
    found = [on.data.features[x][own] if wide else 1.0 * own[:, None] for x, wide, own in zip(exprs, several, flat)]
    return [np.ones((int(np.prod(shape)), 1)), *found], shape


def nudged(points: Points, k: int) -> tuple[list[Array], list[Array], float]:
    """The points with entry k a little lower and a little higher, and the distance between those."""
    x = points[k]
    step = 1e-4 * (x.std() if np.ptp(x) > 0 else max(np.abs(x).max(), 1e-2))
    below, above = ([*points[:k], x + sign * step, *points[k + 1 :]] for sign in (-1, 1))
    return below, above, 2 * step


def _positions(function: UndefinedFunction) -> tuple[int, ...]:
    """The arguments in which a function is a derivative."""
    return (function.position, *_positions(function.primitive)) if hasattr(function, "position") else ()


def _differenced(f: Plain, positions: Sequence[int], points: Points) -> Array:
    if not positions:
        return f(points)
    below, above, distance = nudged(points, positions[0] + 1)
    return (_differenced(f, positions[1:], above) - _differenced(f, positions[1:], below)) / distance


def called(f: Plain, call: AppliedUndef, on: Arithmetic, place: HeldOutRows) -> Array:
    """f, or the derivative of it that the call names, at the call's arguments. A basis adds a last axis."""
    positions, arguments = _positions(call.func), sp.Tuple(*call.args)

    def compute() -> Array:
        points, shape = points_of(call.args, on, place)
        found = _differenced(f, positions, points)
        return found.reshape(shape + found.shape[1:])

    if arguments.has(AppliedUndef, Operator):
        return compute()
    return on.remembered(arguments, place, compute, owner=(f, positions))


@dataclass(frozen=True)
class Expanded:
    """`fixed` plus a sum over a basis. `coefficients` has a row for each fold, or one row for them all."""

    fixed: Plain | None = None
    basis: SampleBasis | None = None
    coefficients: Array | None = None

    def __call__(self, call: AppliedUndef, on: Arithmetic, place: HeldOutRows) -> Array | float:
        found = 0.0 if self.fixed is None else called(self.fixed, call, on, place)
        if self.basis is not None and self.coefficients is not None:
            found = found + called(self.basis, call, on, place) @ self.coefficients[place.fold % len(self.coefficients)]
        return np.asarray(found)[()]

    def at(self, points: Points) -> Array:
        found = np.zeros(len(points[0])) if self.fixed is None else self.fixed(points)
        return (
            found
            if self.basis is None or self.coefficients is None
            else found + self.basis(points) @ self.coefficients[0]
        )


def constant(value: float) -> Expanded:
    return Expanded(lambda points: value * points[0][:, 0])


def supplied(value: Any, call: AppliedUndef, data: Data) -> Plain:
    """What the user gave for a function, whose arguments are those of `call`: an expression or a Python function."""
    if isinstance(value, sp.Lambda):
        if len(value.variables) != len(call.args):
            raise cannot(call, f"the Lambda given for it must take {len(call.args)} arguments.")
        return _of_expression(value.expr, value.variables, call, data)
    if isinstance(value, sp.Basic) or not callable(value):
        return _of_expression(expression(value, f"The value of {call}"), call.args, call, data)
    order = _order(value, call)

    def function(points: Points) -> Array:
        arrays = [x.copy() if x.shape[1] > 1 else x[:, 0].copy() for x in points[1:]]
        try:
            found = np.asarray(value(*(arrays[k] for k in order)), dtype=float)
            return found.reshape(len(points[0])) if found.ndim else found * points[0][:, 0]
        except FAILURES as error:
            raise cannot(call, f"its function raised {type(error).__name__}: {error}") from error

    return function


def _order(function: Callable[..., Any], call: AppliedUndef) -> Sequence[int]:
    """Which argument goes to each of a function's parameters: by name if all the names agree, and else in order."""
    names = [str(x).lower() for x in call.args]
    with suppress(TypeError, ValueError):
        own = [name.lower() for name in inspect.signature(function).parameters]
        if sorted(own) == sorted(set(names)) and len(own) == len(names):
            return list(map(names.index, own))
    return range(len(names))


def _of_expression(expr: sp.Expr, slots: Sequence[sp.Expr], call: AppliedUndef, data: Data) -> Plain:
    if (extra := expr.free_symbols - set(slots)) or expr.has(Operator, AppliedUndef):
        raise SymEIFError(
            f"The expression given for {call} uses {listed(extra) or 'something unknown'}. Write it in the function's "
            "own arguments, as sympy.Lambda(t, t**2) is."
        )
    used = {slot: k for k, slot in enumerate(slots, 1) if slot in expr.free_symbols}

    def function(points: Points) -> Array:
        if wide := [slot for slot, k in used.items() if points[k].shape[1] > 1]:
            raise cannot(call, f"{listed(wide)} is several columns, so give it as a Python function.")
        place = HeldOutRows(0, np.zeros(0, dtype=int), {slot: points[k][:, 0] for slot, k in used.items()})
        return Arithmetic(data, {}).value(expr, place) * points[0][:, 0]

    return function
