"""Numbers in, read exactly as typed; numbers out, printed with the digits asked for."""

import math
import re
import reprlib
import sys
import threading
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Rational, Real
from types import FunctionType
from typing import Any

import mpmath
import sympy as sp
from sympy.logic.boolalg import BooleanAtom

from .budget import require
from .errors import SymEIFError
from .parts import atoms_of, with_parts

NumberLike = float | str | Decimal | Fraction | sp.Expr | mpmath.mpf  # what `exact` reads


# mpmath has one precision for all threads, and SymPy moves it whenever it gives a function a decimal value.
PRECISION = threading.RLock()


def approximate(number: sp.Expr, digits: int) -> sp.Expr:
    """`number.evalf(digits)`, safe beside other threads."""
    with PRECISION:
        return number.evalf(digits)


class Shorthand(sp.Function):
    """A function that is only a name for a formula, which `exact` puts in its place."""

    @classmethod
    def _should_evalf(cls, arg: sp.Expr) -> int:
        return -1  # a float means what was typed

    @staticmethod
    def formula(x: sp.Expr) -> sp.Expr:
        raise NotImplementedError


class Deferred:
    """The result of a Python operator that stands for an expression, which `_sympy_` gives."""

    __slots__ = ()

    def _sympy_(self) -> sp.Basic:
        raise NotImplementedError


def _typed(x: float) -> Fraction:
    """The decimal of up to 15 digits or the small fraction that a float stands for.

    Any other float was computed and not typed, and means its binary value.
    """
    short = f"{x:.11e}"
    if abs(float(short) - x) <= 2 * math.ulp(x):
        return Fraction(short)
    simple = Fraction(x).limit_denominator(100_000)
    if abs(x) < 1e3 and abs(float(simple) - x) <= math.ulp(x):
        return simple
    return Fraction(repr(x)) if float(f"{x:.14e}") == x else Fraction(x)


def as_printed(number: sp.Rational) -> sp.Rational:
    """The shortest decimal of a number that was read from a computed float. Any other number is left as it is.

    >>> as_printed(exact(math.log(2))), as_printed(exact(1 / 3))
    (6931471805599453/10000000000000000, 1/3)
    """
    value = Fraction(int(number.p), int(number.q))
    if abs(value) > sys.float_info.max or not value == Fraction(x := float(value)) == _typed(x):
        return number
    return sp.Rational(*Fraction(repr(x)).as_integer_ratio())


def _from_binary(raw: tuple[int, int, int, int]) -> sp.Expr:
    number = mpmath.mp.make_mpf(raw)
    if not mpmath.isfinite(number):
        return exact(float(number))
    if raw[3] <= 53:
        if not number or 1e-300 < abs(number) < 1e300:
            return exact(float(number))
        return exact(mpmath.nstr(number, 15))
    return sp.Integer(-int(raw[1]) if raw[0] else int(raw[1])) * sp.Integer(2) ** raw[2]


def _from_text(text: str) -> Fraction:
    if exponent := re.search(r"[eE][-+]?(\d{1,18})", text):
        require("working_digits", int(exponent[1]), "digits of working precision", "Use a less extreme number")
    try:
        return Fraction(text.strip().replace("−", "-"))
    except (ValueError, ZeroDivisionError):
        raise SymEIFError(
            f"{text!r} is not a number. Text is never parsed as a formula: write a SymPy expression."
        ) from None


def _plain(part: sp.Basic) -> sp.Basic:
    if isinstance(part, Shorthand):
        return part.formula(*part.args)
    if isinstance(part, sp.Eq | sp.Ne) and any(isinstance(side, BooleanAtom) for side in part.args):
        one, other = sorted(part.args, key=lambda side: isinstance(side, BooleanAtom))
        if isinstance(one, sp.Expr):
            return part.func(one, int(bool(other)))
        return one if bool(other) == isinstance(part, sp.Eq) else sp.Not(one)
    return part


def described(value: Any) -> str:
    """The end of a sentence about an argument of the wrong kind, and advice if there is any."""
    kind = type(value)
    if hasattr(value, "__array__") and not isinstance(value, sp.Basic | sp.MatrixBase):
        return (
            f"data (a {kind.__name__}). Write formulas in variables such as Continuous('Y'), and give the data to "
            "one_step or Law.empirical."
        )
    if isinstance(value, FunctionType):
        return f"the Python function {value.__name__}. Call it on the variables, and pass the result."
    if kind.__module__.startswith("symeif") and not isinstance(value, sp.Basic):
        return f"a {kind.__name__}. Check the order of the arguments."
    return f"{value}." if isinstance(value, sp.Basic) else f"the {kind.__name__} {reprlib.repr(value)}."


def as_written(value: Any) -> Any:
    """The equation that Python's `a == b` or `a != b` reads as. Anything else is left as it is."""
    return value._sympy_() if isinstance(value, Deferred) else value


def exact(value: Any, role: str = "A value") -> Any:
    """`value` as a SymPy object with no floats or shorthands in it, and with 1 and 0 for True and False.

    >>> exact(0.6), exact(1 / 3), exact("1e-3")
    (3/5, 1/3, 1/1000)
    """
    if isinstance(value, sp.MatrixBase):
        return sp.ImmutableMatrix(value).applyfunc(exact)
    if isinstance(value := as_written(value), sp.Basic):
        if isinstance(value, BooleanAtom):
            return sp.Integer(bool(value))
        found = atoms_of(value, sp.Float, Shorthand, BooleanAtom)
        if floats := {f: _from_binary(f._mpf_) for f in found if f.is_Float}:
            value = with_parts(value, floats)
        if len(found) > len(floats):
            value = with_parts(value, {}, _plain)
        return value
    if getattr(value, "shape", None) == () and hasattr(value, "__len__"):  # a NumPy array of no dimensions
        value = value[()]
    if isinstance(value, Integral) or (getattr(value, "dtype", None) == "bool" and not value.shape):
        return sp.Integer(int(value))
    if isinstance(value, str | Decimal):
        value = _from_text(str(value))
    elif hasattr(value, "_mpf_"):
        return _from_binary(value._mpf_)
    elif isinstance(value, Real) and not isinstance(value, Rational):
        number = float(str(value))  # by way of text, so that a float32 also means what was typed
        if math.isnan(number):
            raise SymEIFError("NaN is not a number that symeif can use.")
        if math.isinf(number):
            return sp.oo if number > 0 else -sp.oo
        value = _typed(number)
    if not isinstance(value, Rational):
        raise SymEIFError(f"{role} must be a number or a SymPy expression, not {described(value)}")
    return sp.Rational(int(value.numerator), int(value.denominator))


def real_number(value: Any, name: str) -> sp.Expr:
    """An exact, finite, real number; `name` says what it is in the error."""
    number = exact(value, name)
    if not (isinstance(number, sp.Expr) and number.is_number and number.is_real):
        raise SymEIFError(f"{name} must be a finite real number, not {value}.")
    return number


class Number(mpmath.mpf):
    """An mpmath number that prints with its correct digits, whatever `mp.dps` is."""

    __slots__ = ("digits",)
    digits: int

    def __new__(cls, value: Any, digits: int = 15) -> "Number":
        self = object.__new__(cls)
        self._mpf_ = value if isinstance(value, tuple) else mpmath.mpmathify(value)._mpf_
        self.digits = digits
        return self

    def __str__(self) -> str:
        return str(mpmath.libmp.to_str(self._mpf_, self.digits))

    __repr__ = __str__

    def __format__(self, spec: str) -> str:
        if re.fullmatch(r"(.?[<>^])?\d*", spec):
            return format(str(self), spec)
        if not mpmath.isfinite(self):
            return format(float(self), spec)
        return format(Decimal(str(self)), spec)

    def __neg__(self) -> "Number":
        return Number(mpmath.libmp.mpf_neg(self._mpf_), self.digits)

    def __abs__(self) -> "Number":
        return Number(mpmath.libmp.mpf_abs(self._mpf_), self.digits)

    def __reduce__(self) -> tuple[Any, ...]:
        return Number, (self._mpf_, self.digits)


class NumberMatrix(mpmath.matrix):
    """An mpmath matrix of `Number`s that prints their digits."""

    def __init__(self, rows: list[list[Number]]) -> None:
        super().__init__(len(rows), len(rows[0]))
        # Past mpmath's own __setitem__, which would make them plain numbers.
        self._matrix__data.update({(i, j): x for i, row in enumerate(rows) for j, x in enumerate(row)})

    def __str__(self) -> str:
        cells = [[str(self[i, j]) for j in range(self.cols)] for i in range(self.rows)]
        width = max(len(cell) for row in cells for cell in row)
        return "\n".join("[" + "  ".join(cell.rjust(width) for cell in row) + "]" for row in cells)

    def __repr__(self) -> str:
        """With the largest error and its method, if an entry shows its own, as a sampled one does."""
        notes = [(x.error, x.method) for x in self if repr(x) != str(x)]
        return f"{self}\n± {brief(max(notes)[0], 2)} at most ({max(notes)[1]})" if notes else str(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return NumberMatrix, (self.tolist(),)


def shaped(numbers: list[Number], like: Any) -> Any:
    """The one number, or a matrix of them if `like` is a SymPy matrix."""
    if not isinstance(like, sp.MatrixBase):
        return numbers[0]
    return NumberMatrix([numbers[row * like.cols : (row + 1) * like.cols] for row in range(like.rows)])


def entries(value: Any) -> list[Any]:
    """The entries of a SymPy or mpmath matrix, or the one scalar."""
    return list(value) if isinstance(value, sp.MatrixBase | mpmath.matrix) else [value]


def brief(number: Any, digits: int = 3) -> str:
    """A few digits of any number, however large or small, for a message."""
    if isinstance(number, sp.Basic):
        number = approximate(number, digits + 3)
    return str(mpmath.nstr(mpmath.mpmathify(number), digits)).replace(".0e", "e")
