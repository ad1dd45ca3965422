"""Symmetric linear systems that may be singular or inconsistent, solved to the working precision.

The entries should be scaled to at most about one. A float64 inverse with refinement serves most systems. Where that
leaves a residual, elimination at the working precision tells a small pivot from none.
"""

from collections.abc import Callable

import gmpy2
import numpy as np

from ..arithmetic.arrays import Array, Multiprecision

_FLOAT_PIVOT = 1e-11
_MOST_EXACT = 320  # rows, beyond which elimination takes too long
_EXACT = Multiprecision()

Inverse = Callable[[Array], Array]


def largest(array: Array) -> gmpy2.mpfr:
    return np.abs(array).max() if array.size else gmpy2.mpfr(0)


def product(left: Array, right: Array) -> Array:
    """A matrix product; a large one in fixed point, with each row and column at its own scale and bits to spare."""
    if min(len(left), *right.shape) < 10 or left.dtype != object:
        return left.dot(right)
    from flint import fmpz_mat

    bits = 2 * gmpy2.get_context().precision + 64

    def whole(rows: Array) -> tuple[fmpz_mat, Array]:
        units = np.abs(rows).max(axis=1)
        units = np.where(units > 0, units, _EXACT.one) / (2 * _EXACT.one) ** bits
        return fmpz_mat(len(rows), rows.shape[1], list(map(int, (rows / units[:, None]).flat))), units

    (a, row_units), (b, column_units) = whole(left), whole(right.T)
    found = _EXACT.array(list(map(int, (a * b.transpose()).entries()))).reshape(len(left), -1)
    return found * row_units[:, None] * column_units


def float_inverse(matrix: Array) -> Inverse:
    """The pseudo-inverse, good to a few digits at least."""
    values, vectors = np.linalg.eigh(matrix.astype(float))
    kept = np.abs(values) > _FLOAT_PIVOT * max(1, np.abs(values).max(initial=0) / 100)
    values, vectors = values[kept], vectors[:, kept]

    def inverse(right: Array) -> Array:
        size = largest(right) or _EXACT.one
        return _EXACT.array(vectors @ (vectors.T @ (right / size).astype(float) / values)) * size

    return inverse


def _exact_inverse(matrix: Array, tiny: gmpy2.mpfr) -> Inverse:
    """Elimination with full pivoting, which stops at pivots below `tiny` and leaves their unknowns at zero."""
    lu, size = matrix.copy(), len(matrix)
    rows, columns, rank = np.arange(size), np.arange(size), 0
    for k in range(size):
        i, j = (k + at for at in np.unravel_index(np.abs(lu[k:, k:].astype(float)).argmax(), (size - k, size - k)))
        if not abs(lu[i, j]) > tiny:
            break
        lu[[k, i]], rows[[k, i]] = lu[[i, k]], rows[[i, k]]
        lu[:, [k, j]], columns[[k, j]] = lu[:, [j, k]], columns[[j, k]]
        below, rank = k + 1 + np.flatnonzero(lu[k + 1 :, k]), k + 1
        lu[below, k] /= lu[k, k]
        lu[below, k + 1 :] -= lu[below, k : k + 1] * lu[k, k + 1 :]

    def inverse(right: Array) -> Array:
        y, x = right[rows[:rank]], _EXACT.array([0] * size)
        for k in range(rank):
            y[k + 1 :] -= lu[k + 1 : rank, k] * y[k]
        for k in reversed(range(rank)):
            y[k] /= lu[k, k]
            y[:k] -= lu[:k, k] * y[k]
        x[columns[:rank]] = y
        return x

    return inverse


class SingularSystem:
    """`matrix`, whose entries are right to `digits` digits, ready for any right side.

    A right side counts as met if what is left of it is below `tolerance` times its size.
    """

    def __init__(self, matrix: Array, digits: float, tolerance: float) -> None:
        self.matrix, self.digits, self.tolerance = matrix, digits, tolerance
        self._inverses = [float_inverse(matrix)]
        self._places = [np.flatnonzero(row) for row in matrix]
        self._entries = [row[places] for row, places in zip(matrix, self._places)]

    def times(self, x: Array) -> Array:
        return np.array([row.dot(x[places]) + _EXACT.zero for row, places in zip(self._entries, self._places)], object)

    def _refined(self, inverse: Inverse, right: Array) -> tuple[Array, Array]:
        x, left, enough = right * 0, right, largest(right) * (10 * _EXACT.one) ** -self.digits
        before = None
        for _ in range(int(self.digits) + 5):
            if largest(left) <= enough:
                break
            x = x + (step := inverse(left))
            left = right - self.times(x)
            if before is not None and 2 * largest(step) >= before or largest(step) <= enough:
                break
            before = largest(step)
        return x, left

    def solve(self, right: Array) -> tuple[Array, Array]:
        """A solution, and what is left of the right side: more than the tolerance only if the system has none."""
        x, left = self._refined(self._inverses[0], right)
        if largest(left) <= self.tolerance * largest(right) or len(right) > _MOST_EXACT:
            return x, left
        if len(self._inverses) == 1:
            self._inverses.append(_exact_inverse(self.matrix, (10 * _EXACT.one) ** -(0.8 * self.digits)))
        other, rest = self._refined(self._inverses[1], right)
        return (other, rest) if 10 * largest(rest) < largest(left) else (x, left)
