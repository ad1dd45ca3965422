"""The platform's long double, for matrices of few digits. It is some thirty times as fast as gmpy2.

It has 19 digits on x86, and no more than float64 on some others. Whatever it cannot do is left to gmpy2.
"""

from typing import Any

import gmpy2
import numpy as np

from ..quadrature.contraction import Contracting
from ..quadrature.plan import Plan
from ..solvers.newton import DECISIVE_BITS
from .arrays import Array, Floats, Multiprecision, NeedsPrecision, Scalar

_KIND = np.finfo(np.longdouble)
MOST_DIGITS = _KIND.precision - 2  # that are worth asking of it
_BITS = _KIND.nmant + 1
_EXACT = Multiprecision()
_SPLIT = np.frompyfunc(lambda x: gmpy2.frexp(x) if gmpy2.is_finite(x) else (0, x), 1, 2)
_JOIN = np.frompyfunc(lambda x, n: gmpy2.mul_2exp(x, n) if n >= 0 else gmpy2.div_2exp(x, -n), 2, 1)


def to_exact(array: Array) -> Array:
    with gmpy2.context(precision=_BITS), np.errstate(all="ignore"):
        fractions, exponents = np.frexp(array)
        if not (far := np.abs(exponents).max(initial=0) > 900):
            fractions = array
        high = fractions.astype(float)
        found = (high.astype(object) + _EXACT.zero) + np.nan_to_num(fractions - high).astype(float)
        return _JOIN(found, exponents.astype(object)) if far else found


class LongFloats(Floats):
    """With a `nudge`, every function's value is also a little off, which shows a result that hangs on its last bits."""

    zero, one, nan = np.array([0, 1, np.nan], dtype=np.longdouble)
    chunk, speed = 400_000, 20

    def array(self, values: Any) -> Array:
        if (array := np.array(values, ndmin=1)).dtype != object:
            return array.astype(np.longdouble)
        with gmpy2.context(precision=2 * _BITS), np.errstate(all="ignore"):
            exponents, fractions = _SPLIT(_EXACT.array(array))
            high = fractions.astype(float)
            low = np.nan_to_num((fractions - high).astype(float))
            return np.ldexp(high.astype(np.longdouble) + low, np.clip(exponents, -20_000, 20_000).astype(int))

    def constant(self, value: Scalar) -> Array:
        rounded = self.array([value])
        return rounded if to_exact(rounded)[0] == value else self._nudged(rounded)

    def function(self, name: Any, *args: Array) -> Array:
        if name == "exp":  # zero before its reciprocal overflows, so that a weight cancels what it multiplies
            found = np.exp(np.where(args[0] < 0.6 * _KIND.minexp, -np.inf, args[0]))
        elif isinstance(name, str) and hasattr(np, name):
            found = getattr(np, name)(*args)
        else:
            found = self.array(_EXACT.function(name, *map(to_exact, args)))
        return found if name in ("floor", "ceil") else self._nudged(found)

    def _nudged(self, array: Array) -> Array:
        return array * (1 + self.nudge * _KIND.eps) if self.nudge else array

    def floats(self, values: Array) -> Array:
        return values.astype(float)


class LongEngine(Contracting):
    """Raises `NeedsPrecision` where another engine would raise its own."""

    @classmethod
    def of(cls, plan: Plan) -> "LongEngine":
        if plan.digits > _KIND.precision + 12:  # the plans have stopped closing in on each other
            raise NeedsPrecision
        engine = cls(plan, fixed=_BITS, numbers=LongFloats(plan.round % 2))
        engine.fixed = 0  # so it takes none of the liberties of an engine that cannot have more precision
        return engine

    def demand(self, bits: float) -> None:
        """Less is asked only to keep nodes off an end. There they do no harm, or else give an undefined value."""
        if bits >= DECISIVE_BITS and not self.fixed:
            raise NeedsPrecision
