"""Newton's method to the full working precision, for a whole batch of systems at once.

Vectors are arrays of shape (unknowns, batch). A residual is NaN outside the feasible region, and a step that leaves
the region is shortened.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import gmpy2
import numpy as np

from ..arithmetic.arrays import Array, Scalar
from ..evaluator import Evaluator

Residual = Callable[[Array], Array]
DECISIVE_BITS = 400  # enough to tell a singular system from one that is only ill-conditioned
_BEST_RATE = 1e-5  # that a later solve may count on, since its equations are not quite the same


class Failed(Exception):
    """The iteration did not converge."""


class Singular(Failed):
    """The equations do not determine the unknowns."""


class Blocked(Failed):
    """Every step toward the root leaves the feasible region."""


class Doubtful(Exception):
    """A pivot is too small to tell from zero at this precision."""


@dataclass
class Iterate:
    """A point, and an inverse Jacobian near it of shape (unknowns, unknowns, batch), if one is known.

    `rate` is the share of its length that a step with that inverse was last seen to miss the root by.
    """

    x: Array
    inverse: Array | None = None
    rate: Any = 1


def _log(x: Scalar) -> float:
    return float(np.log(x) if isinstance(x, np.floating) else gmpy2.log(x))


def _has_settled(sizes: Array, after: Array, reach: Array, enough: Array) -> Array:
    """Whether the step of size `after`, which follows one of `sizes`, will leave less than `enough`.

    A step may land well by luck. So the next is taken to miss by no smaller a share than this one's length.
    """
    return (after * np.maximum(after, sizes * reach) <= enough * reach) | (after <= enough)


def _invert(matrix: list[list[Scalar]], tiny: Scalar, redundant: bool, certain: bool = True) -> list[list[Scalar]]:
    """The inverse, by Gauss–Jordan with scaling and full pivoting. If `redundant`, dependent rows are passed over."""
    n = len(matrix)
    zero = 0 * tiny
    row_scales = [1 / (max(map(abs, row)) or zero + 1) for row in matrix]
    scales = [1 / (max(abs(row[j]) * r for row, r in zip(matrix, row_scales)) or zero + 1) for j in range(n)]
    rows = [
        [a * r * s for a, s in zip(row, scales)] + [r if j == i else zero for j in range(n)]
        for i, (row, r) in enumerate(zip(matrix, row_scales))
    ]
    open_rows, open_columns, pivots = list(range(n)), list(range(n)), {}
    while open_rows:
        i, j = max(((i, j) for i in open_rows for j in open_columns), key=lambda at: abs(rows[at[0]][at[1]]))
        if not abs(pivot := rows[i][j]) > tiny:
            if pivot and not certain:
                raise Doubtful
            if redundant:
                break
            raise Singular
        rows[i] = lead = [a / pivot for a in rows[i]]
        for k, row in enumerate(rows):
            if k != i and (factor := row[j]):
                rows[k] = [a - factor * b for a, b in zip(row, lead)]
        open_rows.remove(i)
        open_columns.remove(j)
        pivots[j] = i
    return [[a * scales[j] for a in rows[pivots[j]][n:]] if j in pivots else [zero] * n for j in range(n)]


@lru_cache(maxsize=64, typed=True)
def _thresholds(one: Scalar, bits: int, coarse_bits: int, spare_bits: int, digits: float) -> tuple[Scalar, ...]:
    """A last step, the steps of forward and central differences, a step that is noise, and a pivot that is none."""
    last = 10 + spare_bits - bits
    noise = max(last, min(coarse_bits, bits) // 2 - bits)
    pivot = -int(min(coarse_bits / 2.4, bits / 2 - 4, 6.6 * digits + 20))
    return tuple((one * 2) ** power for power in (last, -(bits // 2), -int(bits / 2.7), noise, pivot))


class Newton:
    def __init__(self, engine: Evaluator, residual: Residual, redundant: bool = False) -> None:
        self.numbers, self.residual, self.redundant = engine.numbers, residual, redundant
        self.bits = gmpy2.get_context().precision
        spare, digits = engine.plan.spare_bits + engine.slack_bits * (self.bits > engine.bits), engine.plan.digits
        self.tolerance, self.nudge, self.wide_nudge, self.noise, self.tiny = _thresholds(
            self.numbers.one, self.bits, engine.bits, spare, digits
        )
        self.negligible, self.leeway = self.numbers.zero, self.numbers.unit  # a factor on each system's tolerance
        self.certain = engine.bits >= DECISIVE_BITS or (bool(engine.fixed) and self.numbers.speed == 1)

    def overlook(self, digits: float) -> None:
        """From now on, take for zero what is that many digits below the Jacobian's largest entry."""
        self.tiny = self.negligible = (self.numbers.one * 10) ** -digits
        self.certain = True

    def jacobian(self, x: Array, f: Array) -> Array:
        """Differences: forward ones keep half of the digits, and central ones enough more to tell a singular matrix."""
        real, columns = self.numbers.real, []
        central = len(x) > 1 and not self.redundant
        for j in range(len(x)):
            ahead, behind = x.copy(), x.copy()
            h = (self.wide_nudge if central else self.nudge) * (np.abs(real(x[j])) + 1)
            ahead[j], behind[j] = x[j] + h, x[j] - h
            change = (self.residual(ahead) - self.residual(behind)) / 2 if central else self.residual(ahead) - f
            columns.append(real(change) / h)
        found = np.stack(columns, axis=1)
        if self.negligible:
            found = np.where(np.abs(found) < self.negligible * np.abs(found).max(axis=(0, 1)), self.numbers.zero, found)
        return found

    def inverse(self, jacobian: Array, live: Array) -> Array:
        if not np.all((jacobian == jacobian) | ~live):
            raise Failed
        if len(jacobian) == 1:
            flat = jacobian == 0
            if not self.redundant and np.any(flat & live):
                raise Singular
            return np.where(flat, self.numbers.zero, 1 / jacobian)
        inverse = jacobian.copy()
        if len(jacobian) == 2 and len(live) > 1:  # all at once, but for those with a small pivot
            (a, b), (c, d) = jacobian
            clear = np.abs(determinant := a * d - b * c) > 4 * self.tiny * (np.abs(a * d) + np.abs(b * c))
            inverse, live = np.where(clear, np.array([[d, -b], [-c, a]]) / determinant, inverse), live & ~clear
        for b in np.flatnonzero(live):
            inverse[:, :, b] = _invert(jacobian[:, :, b].tolist(), self.tiny, self.redundant, self.certain)
        return inverse

    def _step(self, inverse: Array, f: Array) -> Array:
        return inverse[0] * f if len(f) == 1 else (inverse * f[None]).sum(axis=1)

    def _sizes(self, step: Array, x: Array) -> Array:
        """Each system's largest relative step; NaN if it is infeasible."""
        sizes = np.abs(self.numbers.real(step)) / (np.abs(self.numbers.real(x)) + self.numbers.unit)
        return sizes[0] if len(sizes) == 1 else sizes.sum(axis=0)

    def solve(self, start: Iterate) -> Iterate:
        """A system that is undefined at its start, as one conditional on an impossible cell is, stays undefined."""
        x, inverse, rate = start.x, start.inverse, start.rate
        f = self.residual(x)
        live = (f == f).all(axis=0)
        if not live.any():
            return Iterate(x * self.numbers.nan)
        enough = self.leeway * np.array([self.tolerance])
        halvings, chord = 40, None  # `chord` is the length of the secant that gave the inverse, if one did
        for _ in range(45):
            stale = inverse is not None
            if inverse is None:
                inverse = self.inverse(self.jacobian(x, f), live)
            step = self._step(inverse, f)
            sizes = self._sizes(step, x)
            if ((sizes * rate <= enough) | ~live).all():  # what this step will leave is already too small to matter
                return replace(self._finish(x - step, f, inverse, live), rate=rate)

            # A step is judged by the one that would follow it, which has no units.
            trial = x - step
            found = self.residual(trial)
            following = self._step(inverse, found)
            after = self._sizes(following, x)
            if (worse := ~((after < sizes) | (sizes <= self.noise)) & live).any():
                if not stale:
                    x, f = self._backtrack(x, step, sizes, inverse, worse, halvings)
                    halvings = 8  # a first step may overshoot by any amount, but a later one that does is stuck
                inverse, rate, chord = None, 1, None
                continue

            size, left = sizes[live].max(), after[live].max()
            rate, reach, by_secant = left / size, sizes, len(x) == 1 and size > self.nudge
            if by_secant:
                inverse, reach = self._secant(inverse, step, f - found, sizes, chord)
                following = self._step(inverse, found)
            stalled = rate > 0.25 and size <= self.noise
            if stalled or (_has_settled(sizes, after, reach, enough) | ~live).all():
                return replace(self._finish(trial - following, found, inverse, live), rate=max(rate, _BEST_RATE))
            if not by_secant and self._steps_left(left, rate) > len(x) + 3:
                inverse = None  # a new Jacobian costs one evaluation an unknown, which is less
            x, f, rate, chord = trial, found, 1, sizes if by_secant else None
        raise Failed

    def _secant(
        self, inverse: Array, step: Array, change: Array, sizes: Array, chord: Array | None
    ) -> tuple[Array, Array]:
        """The inverse slope of one equation along its last step, and the distance over which the one before was read.

        A secant's slope is off in proportion to its length, so a shorter one gains on the rate just seen.
        """
        change = self.numbers.real(change)[0]
        renewed = (sizes > self.nudge) & (change != 0)
        reach = sizes if chord is None else np.where(renewed, np.maximum(sizes, chord), sizes)
        return np.where(renewed, self.numbers.real(step) / change, inverse), reach

    def _steps_left(self, size: Scalar, rate: Scalar) -> float:
        return _log(self.tolerance / size) / _log(rate) if rate < 1 else math.inf

    def _backtrack(
        self, x: Array, step: Array, sizes: Array, inverse: Array, worse: Array, most: int
    ) -> tuple[Array, Array]:
        for _ in range(most):
            step = np.where(worse, step / 2, step)
            found = self.residual(x - step)
            worse = worse & ~(self._sizes(self._step(inverse, found), x) < sizes)
            if not worse.any():
                return x - step, found
        raise Blocked if np.any(worse & (found != found).any(axis=0)) else Failed

    def _finish(self, x: Array, f: Array, inverse: Array, live: Array) -> Iterate:
        if self.redundant and len(x) > 1:  # equations that were passed over must hold all the same
            skipped = (inverse == 0).all(axis=0) & live
            if skipped.any() and np.abs(self.numbers.real(f[skipped])).max() > self.tiny:
                raise Singular
        if self.numbers.duals:  # the implicit function theorem, as two more steps that settle the slopes
            inverse = self.inverse(self.jacobian(x, f := self.residual(x)), live)
            x = x - self._step(inverse, f)
            for _ in range(self.numbers.duals + 1):
                x = x - self._step(inverse, self.residual(x))
        return Iterate(x if live.all() else np.where(live, x, self.numbers.nan), inverse)

    def descend(self, x: Array, objective: Residual) -> tuple[Array, Scalar]:
        """Levenberg–Marquardt steps down one objective whose gradient is the residual, until Newton can take over."""
        height, damping = objective(x)[0, 0], self.numbers.zero
        if not abs(height) < math.inf:
            raise Failed
        for _ in range(150):
            f = self.residual(x)
            hessian = self.jacobian(x, f)[:, :, 0]
            if not np.all(hessian == hessian):
                raise Failed
            diagonal = np.diag(np.abs(hessian.diagonal()) + np.abs(f[:, 0]) / (np.abs(x[:, 0]) + 1))
            for _ in range(40):
                inverse = np.array(_invert((hessian + damping * diagonal).tolist(), self.tiny, True))
                step = inverse.dot(f)
                if self._sizes(step, x)[0] < 1e-7 * (1 if damping < 1 else 1e-7):
                    return x, height
                if (step * f).sum() > 0 and (lower := objective(x - step)[0, 0]) < height:
                    break
                damping = 4 * damping + 1 / 64
            x, height, damping = x - step, lower, damping / 8 if damping > 1e-3 else 0 * damping
        raise Failed

    def bracket(self, x: Array, increasing: bool) -> Iterate:
        """One equation's root by bracketing, with Newton's method to finish wherever that works."""
        f = self.residual(x)
        live = (f == f)[0]
        low, high, sign = x, x, np.where(f >= 0, -1, 1)
        sought = live[None].copy()
        for k in range(70):
            for side in (sign,) if increasing else (1, -1):
                probe = x + side * (np.abs(x) + 1) * self.numbers.one * 2 ** (k - 2 if k < 20 else 3 * k - 42)
                crossed = sought & (sign * self.residual(probe) >= -increasing * self.tolerance)
                low, high = np.where(crossed, x, low), np.where(crossed, probe, high)
                sought &= ~crossed
            if not sought.any():
                break
        else:
            raise Failed
        for k in range(self.bits + 250):
            middle = (low + high) / 2
            if k % 6 == 5 and k < 100:
                try:
                    found = self.solve(Iterate(middle))
                    if np.all(((found.x - low) * (found.x - high) <= 0) | ~live):
                        return found
                except Failed:
                    pass
            value = self.residual(middle)
            crossed = np.where(sign > 0, value >= -self.tolerance, value < -self.tolerance)
            low, high = np.where(crossed, low, middle), np.where(crossed, middle, high)
            if np.all((self._sizes(high - low, high) < self.tolerance) | ~live):
                break
        if not increasing:
            raise Failed  # a jump or a pole, not a root
        return Iterate(np.where(live, np.maximum(low, high), self.numbers.nan))
