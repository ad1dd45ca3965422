"""What the integrator returns: values with their errors, and how they were found."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gmpy2

from ..numbers import Number, brief
from .arithmetic.arrays import Scalar, to_mpmath
from .quadrature.plan import Plan

QUADRATURE = "quadrature"


class Computed(Number):
    """A number with a bound on its `error`, and the `method` that gave it.

    Its `repr` shows both, unless the method is plain quadrature. `print` shows the digits alone.
    """

    __slots__ = ("error", "method")
    error: Number
    method: str

    def __new__(cls, value: Any, digits: int = 15, error: Any = 0, method: str = QUADRATURE) -> "Computed":
        self: Any = super().__new__(cls, value, digits)
        self.error, self.method = Number(error, 2), method
        return self

    def __repr__(self) -> str:
        return str(self) if self.method == QUADRATURE else f"{self} ± {brief(self.error, 2)} ({self.method})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Computed, (self._mpf_, self.digits, self.error, self.method)


@dataclass(frozen=True)
class Settled:
    """Values, bounds on their errors, and the plan and the method that gave them."""

    values: list[Any]
    errors: list[Any]
    plan: Plan
    method: str = QUADRATURE

    def only(self, places: Sequence[int]) -> "Settled":
        return Settled([self.values[k] for k in places], [self.errors[k] for k in places], self.plan, self.method)

    def numbers(self, digits: int) -> list[Number]:
        """The values, with errors that also cover their rounding to `digits` in print."""
        return [
            Computed(to_mpmath(value), digits, to_mpmath(error + _half_unit(value, digits)), self.method)
            for value, error in zip(self.values, self.errors, strict=True)
        ]


def _half_unit(value: Scalar, digits: int) -> Scalar:
    return gmpy2.exp10(gmpy2.floor(gmpy2.log10(abs(value))) + 1 - digits) / 2 if value else 0
