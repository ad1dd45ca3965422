"""The integral of a density up to a point, tabulated once in Chebyshev series so that it is cheap at every node."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import gmpy2
import numpy as np

from ..arithmetic.arrays import Array, Multiprecision, bits_for
from ..engine import Engine

_MOST_PIECES, _MOST_HALVINGS = 120, 6
_EXACT = Multiprecision()


@dataclass(frozen=True, eq=False)
class Antiderivative:
    """Between neighbouring `edges`, a column of `series`; and constant outside them."""

    edges: Array
    series: Array

    def __call__(self, engine: Engine, x: Array) -> Array:
        if self not in (kept := engine.scopes[0]):
            kept[self] = engine.numbers.array(self.edges), engine.numbers.array(self.series)
        (edges, series), floats = kept[self], self.edges.astype(float)
        place = np.nan_to_num(engine.numbers.floats(x))
        x = np.where(place < floats[0], edges[0], np.where(place > floats[-1], edges[-1], x))
        piece = np.clip(np.searchsorted(floats, place) - 1, 0, len(edges) - 2)
        twice, later, latest = 4 * (x - edges[piece]) / np.diff(edges)[piece] - 2, 0, 0
        for row in series[:0:-1]:
            later, latest = row[piece] + twice * later - latest, later
        engine.work += 3 * len(self.series) * x.size
        return series[0][piece] + twice * later / 2 - latest

    def slope(self, position: int) -> "Antiderivative":
        return self._slope

    @cached_property
    def _slope(self) -> "Antiderivative":
        with gmpy2.context(precision=self.series[0, 0].precision):
            return Antiderivative(self.edges, np.polynomial.chebyshev.chebder(self.series) * 2 / np.diff(self.edges))


def tabulate(
    density: Callable[[Array], Array], marks: Iterable[float], ends: tuple[float, float], digits: int
) -> Antiderivative | None:
    """For a density of about unit scale between `ends`, which is smooth away from `marks`. None if it is not."""
    with gmpy2.context(precision=bits_for(digits + 5)):
        small, size = gmpy2.mpfr(10) ** -digits, digits + 8
        for count in range(7, 50, 7):
            tried = np.array([x for k in range(count) for x in (-(2.0**k), 2.0**k) if ends[0] < x < ends[1]])
            far = tried[np.abs(density(_EXACT.array(tried)) * tried) > small]
            if np.abs(far).max(initial=0) < 2.0 ** (count - 1):
                break
        low, high = max(ends[0], 2 * far.min(initial=-1)), min(ends[1], 2 * far.max(initial=1))
        edges = sorted({low, high, *(x for x in (0, *far, *marks) if low < x < high)})
        angles = (np.arange(size) + _EXACT.one / 2) * gmpy2.const_pi() / size
        cosines = np.frompyfunc(gmpy2.cos, 1, 1)(np.arange(size)[:, None] * angles)
        waiting = [(gmpy2.mpfr(a), gmpy2.mpfr(b)) for a, b in zip(edges, edges[1:])]
        done: dict[tuple[gmpy2.mpfr, gmpy2.mpfr], Array] = {}
        for _ in range(_MOST_HALVINGS):
            starts, stops = np.array(waiting).T
            halves = (stops - starts) / 2
            values = density((starts + halves * (1 + cosines[1][:, None])).ravel()).reshape(size, -1)
            series = cosines.dot(values) * halves * 2 / size
            smooth = np.abs(series[-3:]).max(axis=0) <= small
            done |= {pair: series[:, k] for k, pair in enumerate(waiting) if smooth[k]}
            rough = [pair for pair in waiting if pair not in done]
            waiting = [half for a, b in rough for half in ((a, (a + b) / 2), ((a + b) / 2, b))]
            if not waiting:
                pieces = sorted(done)
                edges = [pieces[0][0], *(stop for _, stop in pieces)]
                series = _integrated(np.array([done[pair] for pair in pieces]).T)
                return Antiderivative(np.array(edges), series) if abs(series[:, -1].sum() - 1) < 1e-9 else None
            if len(waiting) + len(done) > _MOST_PIECES:
                break
    return None


def _integrated(series: Array) -> Array:
    """The series of the running integral, from the density's with its first row doubled."""
    padded = np.vstack([series, series[:2] * 0])
    found = (padded[:-2] - padded[2:]) / (2 * np.arange(1, len(series) + 1))[:, None]
    at_start = (found * (-1) ** np.arange(1, len(series) + 1)[:, None]).sum(axis=0)
    masses = found.sum(axis=0) - at_start
    return np.vstack([np.cumsum(masses) - masses - at_start, found])
