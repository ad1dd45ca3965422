"""Finds where a function with no closed-form roots changes sign, for a whole batch of functions at once."""

from collections.abc import Callable

import gmpy2
import numpy as np

from ..arithmetic.arrays import Array, Multiprecision

Function = Callable[[Array], Array]  # of points along the first axis


def crossings(numbers: Multiprecision, f: Function, x: Array, axis: int, values: Array) -> list[Array]:
    """The roots of f from its `values` at x, which increases along `axis`.

    There is one array for each root, with NaN where there are fewer.
    """

    def at(points: Array) -> Array:
        points = np.moveaxis(points, 0, axis)
        return np.moveaxis(np.broadcast_to(f(points), points.shape), axis, 0)

    x, values = (np.moveaxis(numbers.real(a), axis, 0) for a in np.broadcast_arrays(x, values))
    x, values = _with_closest_approach(lambda points: numbers.real(at(points)), x, values)
    changes = ((values[:-1] > 0) != (values[1:] > 0)) & (values[:-1] == values[:-1]) & (values[1:] == values[1:])
    roots = []
    while changes.any():
        first, exists = changes.argmax(axis=0)[None], changes.any(axis=0)[None]
        np.put_along_axis(changes, first, False, 0)
        a, b, fa, fb = (np.take_along_axis(array, first + k, 0) for array in (x, values) for k in (0, 1))
        roots.append(np.moveaxis(np.where(exists, _root(numbers, at, a, b, fa, fb, exists), numbers.nan), 0, axis))
    return roots


def _with_closest_approach(f: Function, x: Array, values: Array) -> tuple[Array, Array]:
    """The scan with one more point, where f dips nearest to zero: two close roots would hide there."""
    sizes = np.abs(values)
    dips = (sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:]) & (values[:-2] * values[2:] > 0)
    dips &= 2 * sizes[1:-1] < sizes[:-2] + sizes[2:] - sizes[1:-1] / 8
    if not dips.any():
        return x, values
    k = np.where(dips, sizes[1:-1], np.inf).argmin(axis=0)[None]
    (a, b, c), (fa, fb, fc) = ([np.take_along_axis(array, k + j, 0) for j in range(3)] for array in (x, values))
    sign = np.where(fa > 0, 1, -1)
    for _ in range(12):  # successive parabolas
        left, right = (b - a) * (fb - fc), (b - c) * (fb - fa)
        vertex = b - ((b - a) * left - (b - c) * right) / (2 * (left - right))
        vertex = np.where((vertex > a) & (vertex < c) & (vertex != b) & (sign * fb > 0), vertex, (b + c) / 2)
        found = f(vertex)
        better, before = sign * found < sign * fb, vertex < b
        a, fa, c, fc = (
            np.where(better & ~before, b, np.where(~better & before, vertex, a)),
            np.where(better & ~before, fb, np.where(~better & before, found, fa)),
            np.where(better & before, b, np.where(~better & ~before, vertex, c)),
            np.where(better & before, fb, np.where(~better & ~before, found, fc)),
        )
        b, fb = np.where(better, vertex, b), np.where(better, found, fb)
    order = np.argsort(x := np.concatenate([x, b]), axis=0)
    return np.take_along_axis(x, order, 0), np.take_along_axis(np.concatenate([values, fb]), order, 0)


def _root(numbers: Multiprecision, f: Function, a: Array, b: Array, fa: Array, fb: Array, wanted: Array) -> Array:
    """The Illinois method, with bisection now and then in case the change of sign is a jump."""
    bits = gmpy2.get_context().precision
    tolerance = (np.abs(a) + np.abs(b)) * (numbers.one * 2) ** (4 - bits)
    for k in range(4 * bits):
        settled = ~wanted | (fb == 0) | (np.abs(b - a) <= tolerance)
        if settled.all():
            break
        c = np.where(settled, b, (a + b) / 2 if k % 8 == 7 else b - fb * (b - a) / (fb - fa))
        # A tiny step may only mean that the far end is huge, so one must be seen to cross the root.
        c = np.where(settled | (np.abs(c - b) > tolerance / 2), c, b + np.where(a > b, tolerance, -tolerance) / 2)
        fc = numbers.real(f(c))
        same = (fc > 0) == (fb > 0)
        a, fa, b, fb = np.where(same, a, b), np.where(same, fa / 2, fb), c, fc
    for _ in range(numbers.duals):  # Newton steps, which give the root its slopes
        h = tolerance * (numbers.one * 2) ** (2 * bits // 3)
        b = b - f(b) * (2 * h) / numbers.real(f(b + h) - f(b - h))
    return b
