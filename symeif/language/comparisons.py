"""`a == b` of two different expressions, which is an event to symeif and False to Python.

Only the place where the result is used tells which was meant, so the result keeps both readings until then.
"""

import operator
import os
import sys
from collections.abc import Callable
from numbers import Real
from types import NotImplementedType
from typing import Any

import sympy as sp
from sympy.core.relational import Relational
from sympy.logic.boolalg import Boolean

from .. import errors
from ..errors import Misspelt, warn
from ..numbers import Deferred, as_written, exact
from .nodes import Indicator, Printed
from .variables import Discrete

JOIN = "Join events with &, | and ~, each in parentheses, as in (A == 1) & (Y > 0)."
CHOOSE = "To choose by one, write sympy.Piecewise((a, event), (b, True)); to count one, Indicator(event)."
ORDERS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
ARITHMETIC = "add", "sub", "mul", "truediv", "pow"
_OWN_FOLDERS = tuple(os.path.dirname(str(module.__file__)) + os.sep for module in (sp, errors))


def asked_from_outside() -> bool:
    """Whether the method that calls this was called from code other than SymPy's and symeif's.

    Those two compare expressions all the time, and count on a plain bool: they test it with `is`, and multiply by it.
    """
    caller = sys._getframe(1).f_back
    return caller is not None and not str(caller.f_globals.get("__file__")).startswith(_OWN_FOLDERS)


def is_event(item: object) -> bool:
    return isinstance(item, Boolean) and not isinstance(item, sp.Expr)


def counted(item: object) -> Any:
    """A value made exact, where an event counts as its indicator."""
    return Indicator(as_written(item)) if is_event(item) else exact(item)


class TwoReadings(Deferred):
    """Python's `answer`, as SymPy alone would give it, and what `_sympy_` says that it reads as."""

    __slots__ = ()
    answer: Any

    @property
    def text(self) -> str:
        raise NotImplementedError

    @property
    def about_the_data(self) -> bool:
        """Whether it can hardly be a question about formulas, as `expr == 0` and `v == A` are."""
        raise NotImplementedError

    def _answered(self) -> Any:
        if self.about_the_data:
            warn(f"Python takes {self.text} for {self.answer}, whatever the observation is. {JOIN} {CHOOSE}")
        return self.answer

    def __bool__(self) -> bool:
        return bool(self._answered())

    def __int__(self) -> int:
        return int(self._answered())

    def __index__(self) -> int:
        return operator.index(self._answered() + 0)

    def __float__(self) -> float:
        return float(self._answered())

    def __str__(self) -> str:
        return self.text if self.about_the_data else str(self.answer)

    __repr__ = __str__


class Comparison(TwoReadings, Boolean):
    """A user's `a == b` or `a != b`, or any comparison of a `Tally`. Two are equal if their parts are."""

    __slots__ = ("left", "sign", "right", "answer", "asked")
    __sympy__ = None  # so that sympify calls _sympy_
    _repr_latex_ = None

    def __new__(cls, left: object, sign: str, right: object, answer: bool) -> "Comparison":
        self = sp.Basic.__new__(cls)
        self.left, self.sign, self.right, self.answer, self.asked = left, sign, right, answer, False
        return self

    @property
    def text(self) -> str:
        left, right = (f"({x.text})" if isinstance(x, TwoReadings) else repr(x) for x in (self.left, self.right))
        return f"{left} {self.sign} {right}"

    @property
    def about_the_data(self) -> bool:
        left, right = self.left, self.right
        if isinstance(left, Tally):
            return left.about_the_data
        if isinstance(right, sp.Basic | str | Tally) or isinstance(left, Comparison) or left.has(Printed, Relational):
            return False
        if isinstance(left, Discrete) and left.values and right not in map(float, left.values):
            return False  # SymPy's answer holds at every observation
        return all(isinstance(s, Discrete) for s in left.free_symbols) and (left.is_Symbol or right != 0)

    def _sympy_(self) -> Boolean:
        if self.asked:
            raise Misspelt(f"Python's and, or and if have taken {self.text} for {self.answer}. {JOIN}")
        if isinstance(self.right, str):
            raise Misspelt(f"{self.text} compares with text, but a variable takes numbers. Code the labels as numbers.")
        return sp.Rel(counted(self.left), counted(self.right), self.sign)

    def __bool__(self) -> bool:
        if not asked_from_outside():
            return bool(self.answer)
        self.asked = True  # for if `and` or `or` hands it on as an event
        return bool(self._answered())

    def _compared(self, sign: str, other: object, outside: bool) -> Any:
        parts = self.left, self.sign, self.right
        same = isinstance(other, Comparison) and parts == (other.left, other.sign, other.right)
        if outside and isinstance(other, bool | int):
            return ORDERS[sign](self.answer, other)
        if outside and isinstance(other, sp.Expr | Boolean) and not same:
            return Comparison(self, sign, other, sign == "!=")
        return ORDERS[sign](same, True)

    def __eq__(self, other: object) -> Any:
        return self._compared("==", other, asked_from_outside())

    def __ne__(self, other: object) -> Any:
        return self._compared("!=", other, asked_from_outside())

    def __hash__(self) -> int:
        return hash((self.left, self.sign, self.right if getattr(self.right, "__hash__", None) else None))

    def __add__(self, other: object) -> Any:
        return Tally.of("add", self, other)

    def __radd__(self, other: object) -> Any:
        return Tally.of("add", other, self)

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return Comparison, (self.left, self.sign, self.right, self.answer)

    def _sympystr(self, printer: object) -> str:
        return str(self)

    def subs(self, *args: Any, **options: Any) -> Boolean:
        return self._sympy_().subs(*args, **options)


class Tally(TwoReadings):
    """A sum of comparisons and plain numbers, such as `sum(v == A for v in variables)` or `1 + (A == 1)`."""

    def __init__(self, operation: str, left: object, right: object) -> None:
        self.operation, self.parts = operation, (left, right)
        self.answer = getattr(operator, operation)(*(x.answer if isinstance(x, TwoReadings) else x for x in self.parts))
        self._about_the_data = any(isinstance(x, TwoReadings) and x.about_the_data for x in self.parts)

    @classmethod
    def of(cls, operation: str, *parts: object) -> "Tally | sp.Expr | NotImplementedType":
        """With an expression among the parts there is only one reading, and so there is if Python has none."""
        if all(isinstance(x, TwoReadings | Real) and not isinstance(x, sp.Expr) for x in parts):
            try:
                return cls(operation, *parts)
            except ZeroDivisionError:
                pass
        return calculated(operation, *parts)

    @property
    def text(self) -> str:
        return "a sum of comparisons of variables"

    @property
    def about_the_data(self) -> bool:
        return self._about_the_data

    def _sympy_(self) -> sp.Expr:
        return calculated(self.operation, *self.parts)

    def __str__(self) -> str:
        return str(self._sympy_() if self.about_the_data else self.answer)

    __repr__ = __str__

    def __hash__(self) -> int:
        return hash(self.answer)

    def __neg__(self) -> "Tally | sp.Expr":
        return Tally.of("mul", -1, self)

    def __getattr__(self, name: str) -> Any:
        """The methods of an expression."""
        if name.startswith("_") or not hasattr(sp.Expr, name):
            raise AttributeError(name)
        return getattr(self._sympy_(), name)

    def _compared(self, sign: str, other: object) -> Any:
        if isinstance(other, TwoReadings | Real) and not isinstance(other, sp.Expr):
            return Comparison(self, sign, other, ORDERS[sign](self.answer, getattr(other, "answer", other)))
        return ORDERS[sign](self._sympy_(), other)


def calculated(operation: str, *parts: object) -> sp.Expr | NotImplementedType:
    """Arithmetic in which an event counts as its indicator."""
    values = [counted(x) if is_event(x) or isinstance(x, Tally) else x for x in parts]
    if any(isinstance(x, list | tuple | str) for x in values):
        return NotImplemented  # which Python repeats, by the answer
    return getattr(operator, operation)(*values)


def arithmetic(rule: Callable[..., Any]) -> dict[str, Callable[..., Any]]:
    """The methods of +, −, ×, ÷ and powers, from `rule(operation, left, right)`."""

    def method(operation: str, reflected: bool) -> Callable[..., Any]:
        return lambda self, other: rule(operation, *((other, self) if reflected else (self, other)))

    return {
        f"__{'r' * reflected}{name}__": method(name, bool(reflected)) for name in ARITHMETIC for reflected in (0, 1)
    }


for _name, _method in arithmetic(Tally.of).items():
    setattr(Tally, _name, _method)
for _sign, _order in ORDERS.items():
    setattr(Tally, f"__{_order.__name__}__", lambda self, other, sign=_sign: self._compared(sign, other))
