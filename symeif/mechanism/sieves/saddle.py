"""The linear system that both routes solve: H·x + D·y = r and Dᵀ·x − C·y = s.

x holds the multipliers and y the directions of the unknowns. H is the covariance of the restrictions' gradients, D
their derivative in the unknowns, and C any information on those from the blocks. Redundant restrictions leave x open
and unidentified unknowns leave y open, which does no harm.
"""

from dataclasses import dataclass

import gmpy2
import numpy as np

from ...integration.arithmetic.arrays import Array, Multiprecision
from ...integration.solvers.singular_systems import SingularSystem, largest

_EXACT = Multiprecision()


def zeros(*shape: int) -> Array:
    return np.full(shape, _EXACT.zero, dtype=object)


def sqrt(array: Array) -> Array:
    return _EXACT.function("sqrt", np.abs(array)) if array.size else array


def mirrored(upper: Array) -> Array:
    """The symmetric matrix that has this upper triangle."""
    return np.where(np.tri(len(upper), dtype=bool), upper.T, upper)


def tolerance(digits: int) -> gmpy2.mpfr:
    """What may be left of an equation that holds, given that a law need be in its model to only so many digits."""
    return gmpy2.mpfr(10) ** (1 - max(digits, 10))


@dataclass
class Saddle:
    """`sizes` are the rows' natural sizes, beside which a gradient or a derivative may be mere rounding.

    The entries are right to `accuracy` digits, and `digits` are wanted of the answer.
    """

    spread: Array  # H
    slopes: Array  # D
    sizes: Array
    accuracy: int
    digits: int
    information: Array | None = None  # C

    def __post_init__(self) -> None:
        ten, count = 10 * _EXACT.one, self.slopes.shape[1]
        sizes = np.where(self.sizes > 0, self.sizes, _EXACT.one)
        real = np.abs(self.spread.diagonal()) > sizes**2 * ten ** -(max(self.digits, 10) + 4)
        spread = np.where(real[:, None] & real, self.spread, _EXACT.zero)
        # A test that is all but empty, as a nearly even one is under symmetry, has slopes as small as its deviation.
        faint = np.where(real, _EXACT.zero, sqrt(self.spread.diagonal()) * 10**6)
        least = np.maximum(sizes * ten ** (1 - self.accuracy), faint)
        slopes = np.where(np.abs(self.slopes) > least[:, None], self.slopes, _EXACT.zero)
        pinning = sqrt((slopes * slopes).sum(axis=1) + zeros(len(sizes)))  # a row with no variance pins an unknown
        rows = np.where(real, sqrt(spread.diagonal()), np.where(pinning > 0, pinning, sizes))
        information = zeros(count, count) if self.information is None else self.information
        columns = sqrt(((slopes / rows[:, None]) ** 2).sum(axis=0) + np.abs(information.diagonal()))
        self.scales = np.concatenate([rows, np.where(columns > ten ** (1 - self.accuracy), columns, _EXACT.one)])
        self.real = np.concatenate([real | (pinning > 0), np.ones(count, dtype=bool)])
        self.matrix = np.block([[spread, slopes], [slopes.T, -information]]) / self.scales / self.scales[:, None]
        self._system: SingularSystem | None = None

    def fingerprint(self, rights: list[Array], units: list[gmpy2.mpfr]) -> Array:
        """Every number that the answer rests on, at a scale on which its absolute error is what counts."""
        count = len(self.sizes)
        sizes = np.concatenate([self.scales[:count], np.maximum(self.scales[count:], _EXACT.one)])
        shrink = self.scales / sizes
        scaled = [np.where(self.real, right, _EXACT.zero) / sizes / unit for right, unit in zip(rights, units)]
        entries = (self.matrix * shrink * shrink[:, None])[np.triu_indices(len(sizes))]
        undefined = 0 * (self.spread.sum() + self.slopes.sum() + zeros(1))  # which the thresholds take for zero
        return np.concatenate([entries, *scaled, undefined])

    def step(self, scaled: Array) -> Array:
        """The solution in the scaled unknowns, for a scaled right side."""
        return self.solve(scaled * self.scales).vector * self.scales

    def solve(self, right: Array, unit: gmpy2.mpfr = _EXACT.zero) -> "SaddleSolution":
        """`unit` is the size of a right side that is not mere rounding."""
        if self._system is None:
            self._system = SingularSystem(self.matrix, self.accuracy, tolerance(self.digits))
        scaled = np.where(self.real, right, _EXACT.zero) / self.scales
        if largest(scaled) <= unit * (10 * _EXACT.one) ** (1 - self.accuracy):
            return SaddleSolution(right * 0, right * 0, 0.0, 1.0)
        found, left = self._system.solve(scaled)
        size = max(largest(scaled), unit)
        growth = float(largest(found[: len(self.sizes)]) / size)
        return SaddleSolution(found / self.scales, left / self.scales, float(largest(left) / size), max(growth, 1.0))


@dataclass(frozen=True)
class SaddleSolution:
    """x and y in one vector. If there is none, `miss` is the share of the right side that is left, and `null` is a
    vector that the matrix sends to zero and the right side is not orthogonal to. `growth` is how errors are magnified.
    """

    vector: Array
    null: Array
    miss: float
    growth: float
