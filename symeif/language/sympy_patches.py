"""All that symeif changes in SymPy's classes, for spellings in which neither operand is of a class of its own.

Each patch leaves an expression with no symeif variable to SymPy. docs/language.md lists them, and a test keeps it true.
"""

from collections.abc import Callable
from functools import wraps
from numbers import Number
from typing import Any

import sympy as sp
from sympy.core.relational import Relational
from sympy.logic.boolalg import Boolean, BooleanFunction

from .comparisons import Comparison, Tally, arithmetic, asked_from_outside, calculated, counted
from .spelling import has_variable, in_numpy
from .variables import named


def _comparing(before: Callable[[Any, Any], Any], sign: str) -> Callable[[Any, Any], Any]:
    """`A + B == 1` would be False before symeif saw it, and a False leaves no trace in an event or a Piecewise."""
    if_same = sign == "=="

    @wraps(before)
    def method(self: sp.Basic, other: object) -> Any:
        answer = before(self, other)
        if answer is not if_same and asked_from_outside() and _are_values(self, other) and has_variable(self, other):
            left, right = (other, self) if self.is_Number else (self, other)
            return Comparison(left, sign, right, not if_same)
        return answer

    return method


def _are_values(own: sp.Basic, other: object) -> bool:
    scalar = isinstance(other, sp.Expr | Boolean | Number | Tally | str) or getattr(other, "shape", None) == ()
    return scalar and isinstance(own, sp.Expr | Relational | BooleanFunction) and not own.is_Matrix


def _with_events(operation: str, *parts: object) -> Any:
    """`(Y - 1)*(Y > 0)` and `1 - (Y > 0)`."""
    return calculated(operation, *parts) if has_variable(*parts) else NotImplemented


def _negative(event: Boolean) -> sp.Expr:
    if not has_variable(event):
        raise TypeError(f"bad operand type for unary -: {type(event).__name__!r}")
    return -counted(event)


def _by_name(before: Callable[..., sp.Expr]) -> Callable[..., sp.Expr]:
    """`(A*mu).diff("W")` would be 0."""

    @wraps(before)
    def diff(self: sp.Expr, *symbols: object, **options: object) -> sp.Expr:
        if asked_from_outside() and has_variable(self):
            symbols = tuple(named(symbol, self.free_symbols) for symbol in symbols)
        return before(self, *symbols, **options)

    return diff


def install() -> None:
    for kind in (sp.Basic, sp.Rational, sp.Integer):
        kind.__eq__, kind.__ne__ = _comparing(kind.__eq__, "=="), _comparing(kind.__ne__, "!=")
    for name, method in {**arithmetic(_with_events), "__neg__": _negative}.items():
        setattr(Boolean, name, method)
    sp.Expr.diff = _by_name(sp.Expr.diff)
    for kind in (sp.Add, sp.Mul, sp.Pow, sp.Function):
        kind.__array_ufunc__ = in_numpy
