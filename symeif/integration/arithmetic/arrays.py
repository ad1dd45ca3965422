"""The two kinds of array that the engine runs on: gmpy2 numbers of any precision, and float64."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import gmpy2
import mpmath
import numpy as np
import sympy as sp
from gmpy2 import mpfr

from ...numbers import PRECISION, approximate
from . import dual
from .error_function import MOST_BITS, error_function

Array = np.ndarray  # of gmpy2 numbers, of dual numbers or of floats
Scalar = mpfr | gmpy2.mpq | float
NAN = mpfr("nan")
_BY_NAME = "exp log sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh erf erfc gamma floor ceil digamma"
NAMED = frozenset(_BY_NAME.split())


class NeedsPrecision(Exception):
    """float64 cannot run this graph."""


def bits_for(digits: float) -> int:
    return math.ceil(digits * math.log2(10))


def trimmed(array: Array) -> Array:
    """Without leading axes of length one."""
    while array.ndim > 1 and len(array) == 1:
        array = array[0]
    return array


def to_mpmath(x: Any) -> tuple[int, Any, int, int]:
    """The raw mpmath value of a finite gmpy2 number."""
    mantissa, exponent = (x if isinstance(x, mpfr) else mpfr(x, 0 if isinstance(x, float) else 1)).as_mantissa_exp()
    return tuple(mpmath.libmp.from_man_exp(mantissa, int(exponent)))


def from_mpmath(raw: tuple[int, Any, int, int]) -> Any:
    sign, mantissa, exponent, bits = raw
    if not mantissa:
        return mpfr(0) if not exponent else NAN
    with gmpy2.context(precision=max(int(bits), 2)):
        return (
            gmpy2.mul_2exp(mpfr(-mantissa if sign else mantissa), exponent)
            if exponent >= 0
            else gmpy2.div_2exp(mpfr(-mantissa if sign else mantissa), -exponent)
        )


def from_sympy(number: sp.Expr) -> Any:
    """A SymPy number at the working precision, or NaN if it is not real."""
    value = approximate(number, gmpy2.get_context().precision // 3 + 3)
    if value.is_infinite and value.is_extended_real:
        return mpfr(float(value))
    return +from_mpmath(sp.Float(value)._mpf_) if value.is_Number and value.is_finite else NAN


def rational(number: sp.Expr) -> Any:
    """A real SymPy number as a gmpy2 rational: exactly, or to more digits than anything asks for."""
    number = number if number.is_Rational else sp.Rational(approximate(number, 1100))
    return gmpy2.mpq(number.p, number.q)


def _through_sympy(kind: Callable[..., sp.Expr]) -> Callable[..., Any]:
    def scalar(*args: Any) -> Any:
        if not all(map(gmpy2.is_finite, args)):
            return NAN
        bits = gmpy2.get_context().precision
        numbers = (sp.Integer(int(a)) if gmpy2.is_integer(a) else sp.Float._new(to_mpmath(a), bits) for a in args)
        with PRECISION:  # SymPy gives a function of floats its value at once
            try:
                return from_sympy(kind(*numbers))
            except (ValueError, ZeroDivisionError):  # outside its domain, or at a pole
                return NAN

    return scalar


def _difference(f: Callable[..., Any], k: int, args: list[Any]) -> Any:
    """A derivative to the working precision, by a central difference at three times that."""
    bits = gmpy2.get_context().precision
    with gmpy2.context(precision=3 * bits):
        h = (abs(dual.real(args[k])) or mpfr(1)) * mpfr(2) ** -bits
        return (f(*args[:k], args[k] + h, *args[k + 1 :]) - f(*args[:k], args[k] - h, *args[k + 1 :])) / (2 * h)


def _bell(x: Any) -> Any:
    return _elementwise("exp", 1, True)(-x * x)


_DERIVATIVES: dict[Any, Callable[..., Any]] = {
    "exp": lambda f, k, args: f(*args),
    "log": lambda f, k, args: 1 / args[0],
    "sqrt": lambda f, k, args: 1 / (2 * f(*args)) if dual.real(args[0]) else 0,
    "erf": lambda f, k, args: _bell(args[0]) * (2 / gmpy2.sqrt(gmpy2.const_pi())),
    "erfc": lambda f, k, args: _bell(args[0]) * (-2 / gmpy2.sqrt(gmpy2.const_pi())),
    "floor": lambda f, k, args: 0,
    "ceil": lambda f, k, args: 0,
}
_SCALARS: dict[Any, Callable[..., Any]] = {"pow": pow, "loggamma": lambda x: gmpy2.lgamma(x)[0]}


@cache
def _elementwise(name: Any, count: int, duals: bool) -> Any:
    scalar = getattr(gmpy2, name) if name in NAMED else _SCALARS.get(name) or _through_sympy(name)
    return np.frompyfunc(dual.lift(scalar, _DERIVATIVES.get(name, _difference)) if duals else scalar, count, 1)


_REAL = np.frompyfunc(dual.real, 1, 1)
_MPFR = np.frompyfunc(mpfr, 1, 1)


class Multiprecision:
    """Object arrays of gmpy2 numbers, at the precision of the current gmpy2 context."""

    zero, one, nan = mpfr(0), mpfr(1), NAN
    chunk, speed = 60_000, 1

    def __init__(self) -> None:
        self.duals = 0  # how many derivatives are being taken
        self.unit = np.array(self.one)  # NumPy and gmpy2 each take long to find out what the other's number is

    def array(self, values: Any) -> Array:
        """From an array of floats, or a list of floats, integers or gmpy2 numbers."""
        return _MPFR(np.array(values, dtype=object, ndmin=1))

    def constant(self, value: Any) -> Array:
        return self.array([value])

    def function(self, name: Any, *args: Array) -> Array:
        tabled = name in ("erf", "erfc") and args[0].size > 20 and gmpy2.get_context().precision <= MOST_BITS
        if tabled and not self.duals:
            return error_function(name, args[0])
        return _elementwise(name, len(args), self.duals > 0)(*args)

    def real(self, values: Array) -> Array:
        return _REAL(values) if self.duals else values

    def floats(self, values: Array) -> Array:
        return values.astype(float)

    def total(self, terms: Array, axis: int) -> Array:
        """The sum along an axis counted from the last, which keeps its place unless it leads."""
        count = terms.shape[-1 - axis]
        if terms.dtype != object or self.duals or count < 8:
            return trimmed(np.add.reduce(terms, axis=-1 - axis, keepdims=True))
        rows = terms.swapaxes(-1 - axis, -1)  # `fsum` makes no number for each partial sum, and so takes half the time
        sums = np.fromiter(map(gmpy2.fsum, rows.reshape(-1, count).tolist()), object)
        return trimmed(sums.reshape(*rows.shape[:-1], 1).swapaxes(-1 - axis, -1))


def _float_function(scalar: Callable[..., float]) -> Callable[..., Array]:
    def safe(*args: float) -> float:
        try:
            return float(scalar(*args))
        except (ValueError, OverflowError):
            return math.inf

    return np.vectorize(safe, otypes=[float])


_SPECIAL = {"erf": "erf", "erfc": "erfc", "gamma": "gamma", "loggamma": "gammaln", "digamma": "psi"}


@cache
def _on_floats(name: Any) -> Callable[..., Array]:
    if isinstance(name, str) and hasattr(np, name):
        return getattr(np, name)
    if isinstance(name, str):
        return _float_function(math.lgamma if name == "loggamma" else getattr(math, name, None) or getattr(gmpy2, name))
    return _float_function(lambda *args: _through_sympy(name)(*map(mpfr, args)))


class Floats(Multiprecision):
    """float64 arrays, for speed where about twelve digits are enough."""

    zero, one, nan = 0.0, 1.0, math.nan
    chunk, speed = 1_000_000, 200

    def __init__(self, nudge: int = 0) -> None:
        """A constant that has to be rounded is moved by `nudge` steps, to show a result that hangs on its last bit."""
        super().__init__()
        self.nudge = nudge

    def array(self, values: Any) -> Array:
        return np.array(values, dtype=float, ndmin=1)

    def constant(self, value: Any) -> Array:
        rounded = self.array([value])
        return rounded if rounded[0] == value else rounded + self.nudge * np.spacing(rounded)

    def function(self, name: Any, *args: Array) -> Array:
        if name in _SPECIAL and args[0].size > 2000:  # enough to repay the import
            from scipy import special

            return getattr(special, _SPECIAL[name])(*args)
        return _on_floats(name)(*args)

    def floats(self, values: Array) -> Array:
        return values
