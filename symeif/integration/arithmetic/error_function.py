"""erf and erfc of whole arrays, from a table of Taylor series. That is about ten times as fast as MPFR's own."""

import math
from functools import lru_cache

import gmpy2
import numpy as np
from gmpy2 import mpfr
from numpy.typing import NDArray

MOST_BITS = 368
_STEPS, _REACH = 128, 12  # the series' centres are 1/_STEPS apart, as far out as MPFR is slow


class _Table:
    """Row k has the coefficient of hᵏ at each centre that has been needed. `sizes` has log₂ of each term's share."""

    def __init__(self, name: str, bits: int) -> None:
        self.name, self.bits, shape = name, bits, (bits // 6 + 2, 2 * _STEPS * _REACH + 1)
        self.exact, self.floats, self.sizes = np.empty(shape, dtype=object), np.zeros(shape), np.zeros(shape)
        self.known = np.zeros(shape[1], dtype=bool)

    def fill(self, places: NDArray[np.int64]) -> None:
        if not len(new := places[~self.known[places]]):
            return
        with gmpy2.context(precision=self.bits):
            x = np.frompyfunc(mpfr, 1, 1)(new / _STEPS - _REACH)
            scale = (2 if self.name == "erf" else -2) / gmpy2.sqrt(gmpy2.const_pi())
            rows = [np.frompyfunc(getattr(gmpy2, self.name), 1, 1)(x), np.frompyfunc(gmpy2.exp, 1, 1)(-x * x) * scale]
            for k in range(1, len(self.exact) - 1):  # from f″ = −2x f′
                rows.append((x * rows[k] * k + rows[k - 1] * (k - 1)) * (mpfr(-2) / (k * (k + 1))))
        self.exact[:, new] = rows
        self.floats[:, new] = floats = self.exact[:, new].astype(float)
        terms = np.log2(np.abs(floats) + 1e-300) - math.log2(2 * _STEPS) * np.arange(len(rows))[:, None]
        self.sizes[:, new] = terms - terms.max(axis=0)
        self.known[new] = True


@lru_cache(maxsize=4)
def _table(name: str, bits: int) -> _Table:
    return _Table(name, bits)


def error_function(name: str, values: NDArray[np.object_]) -> NDArray[np.object_]:
    """`name` is "erf" or "erfc". The terms too small to need more than float64 are summed in that."""
    bits, floats = gmpy2.get_context().precision, values.astype(float)
    near, found = np.abs(floats) < _REACH, np.empty_like(values)
    found[~near] = np.frompyfunc(getattr(gmpy2, name), 1, 1)(values[~near])
    if not near.any():
        return found
    table = _table(name, 192 * math.ceil((bits + 16) / 192))
    places = np.rint((floats[near] + _REACH) * _STEPS).astype(int)
    table.fill(used := np.unique(places))
    sizes = table.sizes[:, used].max(axis=1)
    exact, all_terms = (1 + np.flatnonzero(sizes >= min(0, spare - bits))[-1] for spare in (48, -4))
    centres = np.frompyfunc(mpfr, 1, 1)(used / _STEPS - _REACH)
    h = values[near] - centres[np.searchsorted(used, places)]
    tail, rough = np.zeros(len(h)), h.astype(float)
    for row in table.floats[exact:all_terms][::-1]:
        tail = tail * rough + row[places]
    total = tail.astype(object)
    for row in table.exact[:exact][::-1]:
        total = total * h + row[places]
    found[near] = total
    return found
