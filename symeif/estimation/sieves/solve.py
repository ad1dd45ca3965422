"""Solves a `MomentSystem`: for the unknowns by penalised moments, and for the multipliers by least variance."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.stats import chi2

from ...integration.arithmetic.arrays import Array
from .system import Functions, MomentSystem, NotFinite, Spaces

REJECTED = 1e-3  # the p-value below which the data are taken to contradict the moments
_RANK = 1e-7  # slopes are central differences, so a smaller singular value is rounding


def minimised(system: MomentSystem, weights: Array, penalties: Array) -> tuple[Array, float]:
    """The coefficients that minimise n·|means|² plus the penalty, by Gauss and Newton, and how far that fell."""
    size, free, found = weights.sum(), system.free, system.start

    def misses(coefficients: Array) -> Array:
        return np.append(weights @ system.columns(coefficients) / size**0.5, penalties * coefficients)

    now = first = misses(found)
    if not np.isfinite(now).all():
        raise NotFinite
    for _ in range(40 * free.any()):
        jacobian, units = system.slopes(found, weights / size)
        matrix = (np.vstack([jacobian * size**0.5, np.diag(penalties)]) * units)[:, free]
        step = np.zeros(len(found))
        step[free] = units[free] * (solution := np.linalg.lstsq(matrix, -now, rcond=_RANK)[0])
        if np.sum((matrix @ solution) ** 2) < 1e-8 + 1e-7 * (now @ now):
            break
        for length in 0.25 ** np.arange(12):
            if (new := misses(found + length * step)) @ new < now @ now:
                found, now = found + length * step, new
                break
        else:
            break
    return found, first @ first - now @ now


class Linearised:
    """The equations near some coefficients, in the rows with these weights, and in units that make them uncorrelated.

    Their covariance is shrunk toward the one that they have if the noise is the same in every row, since fourth moments
    take many rows to estimate. That costs a little efficiency, and no validity.
    """

    def __init__(self, system: MomentSystem, coefficients: Array, weights: Array) -> None:
        self.system, self.coefficients, self.size = system, coefficients, weights.sum()
        self.columns, self._shares = system.columns(coefficients), weights / weights.sum()
        if not np.isfinite(self.columns).all():
            raise NotFinite
        count, means = self.columns.shape[1], self._shares @ self.columns
        self._trust = 1 / (1 + 10 * count * np.sum(self._shares**2))
        covariance = self.columns.T @ (self.columns * self._shares[:, None]) - np.outer(means, means)
        self._root = np.linalg.cholesky(self._trust * covariance + (1 - self._trust) * np.eye(count))
        jacobian, self.units = system.slopes(coefficients, self._shares)
        self._means, self._jacobian = self._whitened(means), self._whitened(jacobian) * self.units
        self._matrix = np.vstack([self._jacobian, np.diag(system.penalties * self.units / self.size**0.5)])
        self._inverse = np.linalg.pinv(self._matrix, rcond=_RANK)

    def _whitened(self, x: Array, back: bool = False) -> Array:
        return solve_triangular(self._root, x, lower=True, trans=back) if x.size else x

    def p_value(self) -> float:
        """Hansen's test of the equations that are left once the unknowns are chosen."""
        misses = np.append(self._means, self.system.penalties * self.coefficients / self.size**0.5)
        left, data = misses - self._matrix @ (self._inverse @ misses), self.system.data
        spare = len(self._means) + np.count_nonzero(self.system.penalties) - np.sum(self._inverse * self._matrix.T)
        sizes = data.weights if data.clusters is None else np.bincount(data.clusters, data.weights)
        return float(chi2.sf(left @ left * sizes.sum() ** 2 / (sizes @ sizes), max(1, round(spare))))

    @cached_property
    def likeliest(self) -> Array:
        """The penalties of greatest marginal likelihood, by MacKay's updates, for fitting the unknowns.

        They remove the terms that are only noise. The multipliers keep the lighter ones, and so correct for any term
        that was wrongly removed.
        """
        matrix, light = self._jacobian * self.size**0.5, self.system.penalties * self.units
        target, found = matrix @ (self.coefficients / self.units) - self._means * self.size**0.5, light.copy()
        gram, pull = matrix.T @ matrix, matrix.T @ target
        for _ in range(30 * bool(self.system.groups)):
            covariance = np.linalg.inv(gram + np.diag(found**2 + _RANK**1.5 * self.size))
            for _, own in self.system.groups:
                fitted = len(own) - found[own] ** 2 @ np.diag(covariance)[own]
                penalty = max(fitted, 1e-9) ** 0.5 / (np.linalg.norm(covariance[own] @ pull) + 1e-300)
                found[own] = np.clip(penalty, light[own] / 3, 10 * self.size**0.5)
        return found / self.units

    def unreached(self, slopes: Array) -> Array:
        """For each parameter, the share of its slopes in the coefficients that no equation has."""
        slopes = slopes * self.units[:, None]
        left = slopes - np.linalg.pinv(self._jacobian, rcond=_RANK) @ (self._jacobian @ slopes)
        wholly = slopes - self._inverse @ (self._matrix @ slopes)
        sizes = np.linalg.norm(slopes, axis=0) + 1e-300
        return np.where(np.linalg.norm(wholly, axis=0) > 1e-4 * sizes, 1, np.linalg.norm(left, axis=0) / sizes)

    def favourable(self, slopes: Array) -> tuple[Array, Array]:
        """The least favourable changes of the coefficients, and the weights of the columns that follow those slopes."""
        directions = self._inverse @ (self._inverse.T @ (slopes * self.units[:, None]))
        return directions * self.units[:, None], self._whitened(self._jacobian @ directions, back=True)

    def multipliers(self, gradients: Array, slopes: Array) -> Array:
        """The weights of the columns at which gradient + columns · weights has least variance, among those at which its
        mean does not move with the unknowns. `slopes` are the parameters' own."""
        centred = (gradients - self._shares @ gradients) * self._shares[:, None]
        shared = self._whitened(self._trust * self.columns.T @ centred)
        _, weights = self.favourable(slopes - self._jacobian.T @ shared / self.units[:, None])
        return -weights - self._whitened(shared, back=True)


def _settled(spaces: Spaces, anchor: Functions) -> Linearised:
    """Bases and units depend on the unknowns, so it takes rounds."""
    for turn in range(8):
        system = MomentSystem(spaces, anchor)
        found, fall = minimised(system, spaces.data.weights, system.penalties)
        system.start, anchor = found, system.functions(found)
        if turn and fall < 1:
            break
    return Linearised(system, found, spaces.data.weights)


def solved(spaces: Spaces, starts: Iterable[Functions]) -> Linearised | None:
    """The solution in all the rows, from the first start that meets the equations, or else the one that does best."""
    found = []
    for start in starts:
        with suppress(NotFinite, np.linalg.LinAlgError):
            found.append(_settled(spaces, start))
            if found[-1].p_value() > REJECTED:
                break
    return max(found, key=Linearised.p_value, default=None)
