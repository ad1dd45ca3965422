"""What Python's operators mean on symeif's own variables and operators: `A & ~B`, `Y | A`, `mu(W, 1)`."""

import sys
from collections.abc import Callable
from typing import Any, NoReturn

import sympy as sp
from sympy.logic.boolalg import Boolean

from ..errors import Misspelt, warn
from ..numbers import as_written
from ..parts import parts_of
from .comparisons import CHOOSE, JOIN, ORDERS, Comparison, asked_from_outside, is_event
from .nodes import Indicator, Printed
from .variables import Variable, is_binary

_OURS = Variable, Printed, Comparison
_SIGNS = {"equal": "==", "not_equal": "!=", "less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">="}


def has_variable(*items: object) -> bool:
    return any(isinstance(part, _OURS) for x in items if isinstance(x, sp.Basic) for part in parts_of(x))


def joined(join: type[Boolean], *operands: object) -> Boolean:
    """&, | and ~ take events. A binary variable or an indicator is one too, but not beside a bar."""

    def event(item: object) -> Boolean:
        if is_event(item) or isinstance(item, bool):
            return as_written(item)
        if join is sp.Or:
            raise Misspelt(
                f"The bar means 'or' between two events, and {item} is not an event. To condition, write "
                "E(Y, given=[A]) or Pr(Y > 0, given=[W, Eq(A, 1)]). For 'or', write (A == 1) | (Y > 0), with the "
                "parentheses."
            )
        if is_binary(item) or isinstance(item, Indicator):
            return item.event if isinstance(item, Indicator) else sp.Eq(item, 1)
        raise Misspelt(f"{'&' if join is sp.And else '~'} takes events, and {item} is not one. {JOIN}")

    return join(*map(event, operands))


def _caret(left: object, right: object) -> NoReturn:
    raise Misspelt("Python's ^ is 'exclusive or' between events. For a power, write Y**2.")


def _truth(item: sp.Expr) -> bool:
    if (is_binary(item) or isinstance(item, Indicator)) and asked_from_outside():
        warn(f"Python takes {item} for True, whatever the observation is. {JOIN} {CHOOSE}")
    return True


def _called(expr: sp.Expr, *arguments: object, **options: object) -> sp.Expr:
    if arguments and hasattr(arguments[0], "iloc"):
        return expr  # pandas calls a label that can be called, as in frame[X]
    if isinstance(expr, Variable):
        raise Misspelt(
            f"{expr} is an observed variable, and takes no arguments. Write a potential outcome's mean as the formula "
            f"that identifies it, such as E(E({expr}, given=[W, A]).subs(A, 1)); or declare {expr}0 and {expr}1, and "
            f"say what is seen with Model(..., observed=[...]). For a product, write {expr}*(...)."
        )
    raise Misspelt(f"{expr} is an expression, not a Python function. Give a variable its value with .subs(A, 1).")


def _as_float(expr: sp.Expr) -> NoReturn:
    raise Misspelt(
        f"{expr} is a formula, and float() and the functions of math take only numbers. Use SymPy's functions, such "
        "as sympy.log and sympy.exp. For its value under a law, use symeif.evaluate."
    )


def in_numpy(self: sp.Expr, ufunc: Any, method: str, *inputs: Any, **options: object) -> Any:
    """A NumPy number compares with an expression as Python's does. All else is what NumPy does with any object."""
    sign = _SIGNS.get(ufunc.__name__)
    if sign and not any(getattr(x, "ndim", 0) for x in inputs) and has_variable(*inputs):
        left, right = (x.item() if hasattr(x, "dtype") else x for x in inputs)
        answer = ORDERS[sign](left, right)
        if answer is (sign == "!=") and sign in ("==", "!=") and asked_from_outside():
            return Comparison(self, sign, right if left is self else left, answer)
        return answer
    arrays = [sys.modules["numpy"].array(x, dtype=object) if isinstance(x, sp.Expr) else x for x in inputs]
    try:
        return getattr(ufunc, method)(*arrays, **options)
    except (TypeError, AttributeError):
        if not has_variable(*inputs):
            raise
    name = ufunc.__name__
    twin = {"maximum": "Max", "minimum": "Min"}.get(name, name.replace("arc", "a"))
    twin = f"symeif.{name}" if name in ("expit", "logit") else f"sympy.{twin if hasattr(sp, twin) else 'exp'}"
    raise Misspelt(
        f"The {name} of NumPy or SciPy takes numbers, and {self} is a formula. Use a function such as {twin}."
    )


METHODS: dict[str, Callable[..., Any]] = {
    "__and__": lambda self, other: joined(sp.And, self, other),
    "__rand__": lambda self, other: joined(sp.And, other, self),
    "__or__": lambda self, other: joined(sp.Or, self, other),
    "__ror__": lambda self, other: joined(sp.Or, other, self),
    "__invert__": lambda self: joined(sp.Not, self),
    "__xor__": _caret,
    "__rxor__": _caret,
    "__bool__": _truth,
    "__call__": _called,
    "__float__": _as_float,
    "__array_ufunc__": in_numpy,
}
