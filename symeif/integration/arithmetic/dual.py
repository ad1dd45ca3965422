"""Dual numbers, which carry an exact derivative through integrals, moving cuts and solves."""

from collections.abc import Callable
from typing import Any


class Dual:
    """value + slope·d, with d² = 0. Of two nested derivatives, the one with the higher `tag` is outermost."""

    __slots__ = ("value", "slope", "tag")

    def __init__(self, value: Any, slope: Any, tag: int) -> None:
        self.value, self.slope, self.tag = value, slope, tag

    def __add__(self, other: Any) -> "Dual":
        if type(other) is not Dual or other.tag < self.tag:
            return Dual(self.value + other, self.slope, self.tag)
        if other.tag > self.tag:
            return other + self
        return Dual(self.value + other.value, self.slope + other.slope, self.tag)

    def __mul__(self, other: Any) -> "Dual":
        if type(other) is not Dual or other.tag < self.tag:
            return Dual(self.value * other, self.slope * other, self.tag)
        if other.tag > self.tag:
            return other * self
        return Dual(self.value * other.value, self.value * other.slope + self.slope * other.value, self.tag)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Dual":
        return Dual(-self.value, -self.slope, self.tag)

    def __sub__(self, other: Any) -> "Dual":
        return self + -other

    def __rsub__(self, other: Any) -> "Dual":
        return -self + other

    def __truediv__(self, other: Any) -> "Dual":
        if type(other) is not Dual:
            return Dual(self.value / other, self.slope / other, self.tag)
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> "Dual":
        quotient = other / self.value
        return Dual(quotient, -quotient * self.slope / self.value, self.tag)

    def __pow__(self, n: Any) -> "Dual":
        return Dual(self.value**n, n * self.value ** (n - 1) * self.slope, self.tag)

    def __abs__(self) -> "Dual":
        return -self if self < 0 else self

    def __float__(self) -> float:
        return float(self.value)

    def _sign(self, other: Any) -> Any:
        """A number with the sign of self − other, ties being broken by the slopes."""
        gap = self - other
        return gap.value if gap.value != 0 else gap.slope

    def __eq__(self, other: Any) -> bool:
        return bool(self._sign(other) == 0)

    def __lt__(self, other: Any) -> bool:
        return bool(self._sign(other) < 0)

    def __le__(self, other: Any) -> bool:
        return bool(self._sign(other) <= 0)

    def __gt__(self, other: Any) -> bool:
        return bool(self._sign(other) > 0)

    def __ge__(self, other: Any) -> bool:
        return bool(self._sign(other) >= 0)


def real(x: Any) -> Any:
    """The number without its slopes."""
    while type(x) is Dual:
        x = x.value
    return x


def tangent(x: Any, tag: int) -> Any:
    """The slope of x under `tag`, which is the highest tag in use."""
    return x.slope if type(x) is Dual and x.tag == tag else 0 * real(x)


def lift(plain: Callable[..., Any], derivative: Callable[..., Any]) -> Callable[..., Any]:
    """`plain` for duals too. `derivative(f, k, args)` is its derivative in argument k, where f is the lifted one."""

    def lifted(*args: Any) -> Any:
        tag = max(arg.tag if type(arg) is Dual else -1 for arg in args)
        if tag < 0:
            return plain(*args)
        moving = [type(arg) is Dual and arg.tag == tag for arg in args]
        values = [arg.value if moves else arg for arg, moves in zip(args, moving)]
        slope = sum(derivative(lifted, k, values) * arg.slope for k, arg in enumerate(args) if moving[k])
        return Dual(lifted(*values), slope, tag)

    return lifted
