"""Charts: coordinates in which a variable's law is centred, scaled and free of singular ends.

A chart maps x to a coordinate v and back, gives the measure of dv, and says how far an open end must reach.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import gmpy2
import numpy as np

from ...errors import NoConvergence
from .. import graph as g
from ..arithmetic.arrays import Array, Multiprecision
from ..graph import Node
from .breaks import remembered

LogDensity = Callable[[Array], Array]  # on floats, with the nodes along the first axis
_SPREAD = 2.0  # in standard deviations, the part of a chart that is nearly linear


@remembered
def log_shape(node: Node, x: Node) -> Node:
    """log(node) up to a term free of x, in a form that does not overflow in float64."""
    if x not in node.free:
        return g.ZERO
    if node.op in ("mul", "weight"):
        return g.add(*(log_shape(arg, x) for arg in node.args))
    if node.op == "power":
        base, exponent = node.args
        if x in exponent.free:
            return exponent * g.function("log", g.function("abs", base))
        return exponent * log_shape(base, x)
    if node.op == "function" and node.data in ("exp", "gamma"):
        return node.args[0] if node.data == "exp" else g.function("loggamma", node.args[0])
    return g.function("log", g.function("abs", node))


@dataclass
class Bulk:
    """Where a density has its mass, in a coordinate u: the mode, the width, and distances to fall by some digits."""

    height: LogDensity
    centre: Array
    width: Array
    top: Array
    reaches: dict[tuple[int, float], Array] = field(default_factory=dict)

    @cached_property
    def heavy(self) -> bool:
        """Whether a tail falls slower than exponentially."""
        return any((self.reach(sign, 50) > 3 * self.reach(sign, 25)).any() for sign in (-1, 1))

    def reach(self, sign: int, fall: float) -> Array:
        """How far from the centre the log density has fallen by `fall` for good."""
        if (sign, fall) not in self.reaches:
            self.reaches[sign, fall] = _distance(self.height, self.centre, self.top - fall, sign, self.width)
        return self.reaches[sign, fall]


def _along(values: Array, like: Array) -> Array:
    return np.reshape(values, (-1,) + (1,) * (like.ndim - 1))


def _distance(height: LogDensity, centre: Array, floor: Array, sign: int, unit: Array) -> Array:
    def last_above(distances: Array) -> Array:
        above = height(centre + sign * distances) > floor
        return np.where(above, distances, distances[:1]).max(axis=0, keepdims=True)

    distance = last_above(
        unit * _along(2 ** np.concatenate([np.arange(0.0, 80, 4), np.arange(80.0, 1000, 64)]), centre)
    )
    for doublings in (np.arange(4.0), np.linspace(0, 1, 9)):
        distance = last_above(distance * _along(2**doublings, centre))
    return distance * 2**0.125


def find_bulk(height: LogDensity, ndim: int, name: Any, finest: float = 0) -> Bulk:
    """Search for the mode on a very wide grid, then zoom in on it, down to a resolution of `finest`."""
    wide = np.sinh(np.concatenate([np.linspace(-60, -8, 14), np.linspace(-7, 7, 57), np.linspace(8, 60, 14)]))
    u = wide.reshape((-1,) + (1,) * ndim)
    for _ in range(14):
        heights = height(u)
        u = np.broadcast_to(u, heights.shape)
        best = heights.argmax(axis=0)[None]
        sides = np.maximum(best - 1, 0), best, np.minimum(best + 1, len(u) - 1)
        (left, centre, right), (low, top, high) = ([np.take_along_axis(a, k, 0) for k in sides] for a in (u, heights))
        peaked = (top - np.maximum(low, high) > 0.01) | (top - np.minimum(low, high) > 1)
        if not (peaked & (right - left > 2 * finest)).any():
            break
        steps = _along(np.linspace(0, 1, 13), centre)
        u = np.concatenate([left + (centre - left) * steps, centre + (right - centre) * steps[1:]])
    if not np.isfinite(top).any():
        raise NoConvergence(
            f"symeif cannot find where the density of {name} has its mass. Check that it is positive somewhere, "
            "or give the variable tighter bounds."
        )
    unit = np.maximum(np.abs(centre) * 1e-15, finest or 1e-18)
    spans = [_distance(height, centre, top - 0.5, sign, unit) for sign in (-1, 1)]
    width = np.maximum(np.minimum(*spans), np.maximum(*spans) / 4)
    # Rounded, so that the nodes do not move when the density changes by a little.
    width = 2 ** (np.round(2 * np.log2(width)) / 2)
    return Bulk(height, np.round(centre / width * 4 + 0.1234) * width / 4, width, top)


def bits_to_tell(numbers: Multiprecision, left: Array, right: Array) -> float:
    """The precision that tells a panel's ends apart. That leaves out ends that differ only by rounding."""
    left, right = numbers.real(left), numbers.real(right)
    ratios = 2 * (np.abs(left) + np.abs(right)) / np.where(right > left, right - left, numbers.one)
    bits = numbers.floats(numbers.function("log", ratios + 1)) / math.log(2)
    return float(bits[bits < gmpy2.get_context().precision - 6].max(initial=0))


class Linear:
    """The variable itself, between finite ends."""

    open = False
    nodes_a_digit: float
    closed: frozenset[int] = frozenset()  # the sides on which an open chart has a true end

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, upper

    def scale(self) -> Array:
        return self.upper - self.lower

    def span(self, lower: Array, upper: Array) -> Array:
        """The range, given the coordinates of its ends, beside which a panel may be a sliver."""
        return upper - lower

    def first_size(self, digits: float) -> float:
        """The size of a panel's first rule, which should already get a few digits."""
        digits = min(digits, 40)
        return 8 + self.nodes_a_digit * digits if self.open else max(8, digits / 2 + 1)

    def coordinate(self, x: Array) -> Array:
        return x

    def point(self, v: Array) -> tuple[Array, Array | None]:
        """x, and dx/dv unless that is 1."""
        return v, None

    def end(self, sign: int, digits: float, stretch: float, outermost: Array | None) -> Array:
        """The coordinate of an end, given that of the outermost cut on its side."""
        return self.upper if sign > 0 else self.lower


class Window(Linear):
    """The variable itself, in a small part of a law of this `size`."""

    def __init__(self, lower: Array, upper: Array, size: Array) -> None:
        self.lower, self.upper, self.size = lower, upper, size

    def span(self, lower: Array, upper: Array) -> Array:
        return self.size


class Normal(Linear):
    """The standard score of a normal law. Its `point` gives the law's measure of dv, so no density is evaluated."""

    open = True
    nodes_a_digit = 0.6

    def __init__(self, numbers: Multiprecision, mean: Array, deviation: Array, root_two_pi: Array) -> None:
        self.numbers, self.mean, self.deviation, self.root_two_pi = numbers, mean, deviation, root_two_pi

    def scale(self) -> Array:
        return 4 * self.deviation

    def coordinate(self, x: Array) -> Array:
        return (x - self.mean) / self.deviation

    def point(self, v: Array) -> tuple[Array, Array]:
        return self.mean + self.deviation * v, self.numbers.function("exp", v * v / -2) / self.root_two_pi

    def end(self, sign: int, digits: float, stretch: float, outermost: Array | None) -> Array:
        square = self.numbers.array(2 * math.log(10) * (digits + 3) * stretch)
        if outermost is not None:
            square = square + np.maximum(sign * outermost, self.numbers.zero) ** 2
        return sign * self.numbers.function("sqrt", square)


class Unfolded(Linear):
    """u = centre + width·sinh(v), where u is x on the line, log(x − a) on a half-line and a logit on an interval.

    On the line, `heavy` tails take sinh twice.
    """

    open = True
    nodes_a_digit = 1.7

    def __init__(self, numbers: Multiprecision, lower: Array | None, upper: Array | None) -> None:
        self.numbers, self.least, self.greatest = numbers, lower, upper

    def place(self, bulk: Bulk) -> None:
        self.bulk = bulk
        self.heavy = self.least is None and self.greatest is None and bulk.heavy
        self.centre, self.width = self.numbers.array(bulk.centre[0]), self.numbers.array(_SPREAD * bulk.width[0])

    def unfold(self, u: Array) -> tuple[Array, Array]:
        """x and dx/du."""
        lower, upper = self.least, self.greatest
        if lower is None and upper is None:
            return u, self.numbers.array(1)
        grown = self.numbers.function("exp", u if lower is not None else -u)
        if upper is None or lower is None:
            return (lower + grown if upper is None else upper - grown), grown
        share = 1 / (1 + grown)
        return lower + (upper - lower) * grown * share, (upper - lower) * grown * share * share

    def scale(self) -> Array:
        return 2 * self.width * self.unfold(self.centre)[1]

    def coordinate(self, x: Array) -> Array:
        u = x if self.least is None and self.greatest is None else 0 * x
        if self.least is not None:
            u = u + self.numbers.function("log", x - self.least)
        if self.greatest is not None:
            u = u - self.numbers.function("log", self.greatest - x)
        return self._shrunk((u - self.centre) / self.width)

    def _shrunk(self, z: Array) -> Array:
        v = self.numbers.function("asinh", z)
        return self.numbers.function("asinh", v) if self.heavy else v

    def _grown(self, v: Array) -> tuple[Array, Array]:
        """The inverse of `_shrunk`, and its slope."""
        z, slope = self._sinh_and_cosh(v)
        if self.heavy:
            z, further = self._sinh_and_cosh(z)
            slope = slope * further
        return z, slope

    def _sinh_and_cosh(self, v: Array) -> tuple[Array, Array]:
        half = self.numbers.function("exp", v) / 2
        other = 0.25 / half
        return half - other, half + other

    def point(self, v: Array) -> tuple[Array, Array]:
        z, stretching = self._grown(v)
        x, slope = self.unfold(self.centre + self.width * z)
        return x, slope * self.width * stretching

    def end(self, sign: int, digits: float, stretch: float, outermost: Array | None) -> Array:
        bulk = self.bulk
        reach = bulk.reach(sign, math.log(10) * (digits + 4))[0] / (_SPREAD * bulk.width[0])
        reach = 2 ** (np.ceil(8 * np.log2(reach) + 0.1234) / 8)
        far = self.numbers.array(reach)
        far = (far + 2) ** self.numbers.array(stretch) if self.heavy else far * stretch
        if outermost is not None:
            beyond = self._grown(np.maximum(sign * outermost, self.numbers.zero))[0]
            far = far * (1 + beyond) if self.heavy else far + beyond
        return sign * self._shrunk(far)

    def bits_at(self, sign: int, v: Array) -> float:
        """The precision that tells the point at v from the finite end of the support next to it."""
        end = self.greatest if sign > 0 else self.least
        if end is None or not (size := np.abs(self.numbers.floats(end)).max()) > 0:
            return 0.0
        u = self.numbers.floats(self.centre + self.width * self.numbers.function("sinh", v))
        span = (
            1.0
            if self.least is None or self.greatest is None
            else np.nanmin(self.numbers.floats(self.greatest - self.least))
        )
        return float(np.nanmax(sign * u)) / math.log(2) + math.log2(size / span if span > 0 else 1)


class Ray(Linear):
    """x = a + width·sinh(v), from a finite end a where nothing is singular toward a light tail on the side `sign`."""

    open = True
    nodes_a_digit = 1.0

    def __init__(self, numbers: Multiprecision, start: Array, sign: int, bulk: Bulk) -> None:
        self.numbers, self.start, self.sign, self.bulk = numbers, start, sign, bulk
        self.closed = frozenset([-sign])
        self.width = numbers.array(8 * np.exp(sign * bulk.centre[0]))

    @staticmethod
    def suits(bulk: Bulk, sign: int) -> bool:
        """Whether a density, framed in log(x − a), is wide and dies away fast."""
        return bool((bulk.width > 0.25).all() and (bulk.reach(sign, 25) < 4.5).all())

    def scale(self) -> Array:
        return self.width / 2

    def coordinate(self, x: Array) -> Array:
        z = (x - self.start) / self.width
        return np.where(self.sign * z > 0, self.numbers.function("asinh", z), self.numbers.nan)

    def point(self, v: Array) -> tuple[Array, Array]:
        z = self.numbers.function("sinh", v)
        return self.start + self.width * z, self.width * self.numbers.function("sqrt", 1 + z * z)

    def end(self, sign: int, digits: float, stretch: float, outermost: Array | None) -> Array:
        if sign != self.sign:
            return self.numbers.array(0)
        reach = np.exp(self.bulk.reach(sign, math.log(10) * (digits + 4))[0]) / 8
        far = self.numbers.array(2 ** (np.ceil(8 * np.log2(reach) + 0.1234) / 8) * stretch)
        if outermost is not None:
            far = far + self.numbers.function("sinh", np.abs(outermost))
        return sign * self.numbers.function("asinh", far)
