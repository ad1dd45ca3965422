"""Fits formulas for hazards to the rows by maximum likelihood, with Fisher's scoring.

An unknown function has one value for each stratum and each cell or run of cells. For Cox's model that gives the partial
likelihood's estimate, and Breslow's baseline.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from scipy.special import xlogy

from ...calculus.hazard_scores import score_weights
from ...errors import NoConvergence
from ...integration.arithmetic.arrays import Array
from ...language.hazard_regressions import Regression
from ...language.nodes import Indicator
from ...language.variables import constants_of, listed
from ...laws.hazard_fits import function_starts, relative_risks
from ..fitting.arrays import Arithmetic, HeldOutRows
from .grid import Cells, TimeGrid, where
from .learned import smooth_periods

Numbers = Mapping[sp.Symbol, Any]
_STEPS, _HALVINGS = 60, 30
_CRUDE = sp.Symbol("the crude hazard", real=True)


@dataclass(frozen=True)
class Profile:
    """The functions' `values`, by run of cells, stratum and function, and the log likelihood there."""

    values: Array
    likelihood: float


class SampleLikelihood:
    """That of one regression. Totals are by run of cells and stratum."""

    def __init__(self, regression: Regression, grid: TimeGrid, smooth: bool) -> None:
        self.regression, self.grid, data = regression, grid, grid.data
        self.rows, self.strata = np.arange(data.size), Cells(regression.strata, data)
        self._arithmetic = Arithmetic(data, {})
        contexts = [where(cause.context, data) & (data.weights > 0) for cause in regression.causes]
        marks = [where(Indicator(cause.hazard.event), data) for cause in regression.causes]
        self.events = [grid.leaving(self.rows) * (mark & context) for mark, context in zip(marks, contexts)]
        self.exposures = [grid.at_risk(self.rows) * grid.widths[:, None] * context for context in contexts]
        self.runs = np.arange(grid.size)
        if smooth:
            self.runs = smooth_periods(grid, np.sum(self.events, axis=(0, 2)) / self.strata.size)
        self.numbers = constants_of(sp.Tuple(*(c.formula for c in regression.causes))) - set(regression.functions)
        self.crude = np.nan_to_num(self._total(sum(self.events)) / self._total(sum(self.exposures)))
        self._weights = {s: score_weights(regression, s) for s in (*self.numbers, *regression.functions)}
        self._risks = relative_risks(regression) if regression.functions else None

    def _total(self, table: Any) -> Array:
        found = self.strata.totals(table, self.rows)
        return np.add.reduceat(found, np.flatnonzero(np.diff(self.runs, prepend=-1)))

    def _table(self, expr: sp.Expr, bound: Numbers) -> Any:
        return self._arithmetic.value(
            expr, HeldOutRows(0, self.rows, {**bound, self.regression.time: self.grid.nodes()})
        )

    def _bound(self, numbers: Numbers, values: Array) -> Numbers:
        labels = self.strata.labels if self.strata.size > 1 else [0]
        return {**numbers, **{f: values[self.runs, :, k][:, labels] for k, f in enumerate(self.regression.functions)}}

    def _rates(self, bound: Numbers) -> list[Array]:
        """Each formula, where anyone is at risk of its cause."""
        pairs = zip(self.regression.causes, self.exposures)
        return [np.where(exposure > 0, self._table(cause.formula, bound), 0) for cause, exposure in pairs]

    def _log(self, numbers: Numbers, values: Array) -> Array:
        """The log likelihood; minus infinity where a formula leaves its range."""
        rates = self._rates(self._bound(numbers, values))
        terms: Any = sum(np.where(rate < 0, np.nan, xlogy(events, rate)) for events, rate in zip(self.events, rates))
        if self.regression.discrete:
            terms += xlogy(np.max(self.exposures, axis=0) - sum(self.events), 1 - sum(rates))
        else:
            terms -= sum(map(np.multiply, rates, self.exposures))
        return np.nan_to_num(self._total(terms), nan=-np.inf, neginf=-np.inf)

    def scores(self, unknowns: Sequence[sp.Symbol], numbers: Numbers, values: Array) -> tuple[Array, Array]:
        """The scores for some unknowns and their information, with the unknowns along the last axes."""
        bound = self._bound(numbers, values)
        rates = self._rates(bound)
        expected = list(map(np.multiply, rates, self.exposures))
        weights = [
            [
                np.where(e > 0, np.nan_to_num(self._table(a, bound), posinf=0, neginf=0), 0)
                for a, e in zip(self._weights[s], expected)
            ]
            for s in unknowns
        ]
        score = [self._total(sum(a * (n - e) for a, n, e in zip(own, self.events, expected))) for own in weights]
        means = [sum(map(np.multiply, own, rates)) if self.regression.discrete else 0 for own in weights]
        information = np.zeros((*self.crude.shape, len(unknowns), len(unknowns)))
        for j, k in zip(*np.triu_indices(len(unknowns))):
            products = sum(a * b * e for a, b, e in zip(weights[j], weights[k], expected)) - means[j] * means[k]
            information[..., j, k] = information[..., k, j] = self._total(products)
        return np.stack(score, axis=-1), information

    def profile(self, numbers: Numbers) -> Profile:
        """The functions that maximise the likelihood at these numbers."""
        if not self.regression.functions:
            values = np.zeros((*self.crude.shape, 0))
        elif self._risks is not None:
            risks = sum(
                self._rates({**numbers, self.regression.functions[0]: 1.0})[k] * e for k, e in enumerate(self.exposures)
            )
            values = np.nan_to_num(self._total(sum(self.events)) / self._total(risks))[..., None]
        else:
            values = self._climbed(numbers, self._start(numbers))
        return Profile(values, self._log(numbers, values).sum())

    def _start(self, numbers: Numbers) -> Array:
        """Values near the crude hazard, or near a larger one where those leave a formula's range."""
        starts, best = function_starts(self.regression, _CRUDE), np.empty(0)
        first = np.flatnonzero(np.diff(self.runs, prepend=-1))
        bound = {**numbers, **dict(zip(self.regression.strata, self.strata.values[:, 1:].T))}
        bound[self.regression.time] = self.grid.nodes()[first]
        floor = 1e-3 * self.crude.mean()
        for k in range(_HALVINGS):
            crude = np.clip(self.crude, floor, 0.9 if self.regression.discrete else None) * 2.0 ** (
                -k if self.regression.discrete else k
            )
            place = HeldOutRows(0, self.rows, {**bound, _CRUDE: crude})
            values = np.stack([np.broadcast_to(self._arithmetic.value(x, place), crude.shape) for x in starts], axis=-1)
            best = values if k == 0 else np.where(np.isfinite(self._log(numbers, best))[..., None], best, values)
            if np.isfinite(self._log(numbers, best)).all():
                break
        return best

    def _climbed(self, numbers: Numbers, values: Array) -> Array:
        """Scoring, with its own length of step in each run and stratum."""
        now = self._log(numbers, values)
        for _ in range(_STEPS):
            score, information = self.scores(self.regression.functions, numbers, values)
            step, before = (_inverse(information) @ score[..., None])[..., 0], now
            waiting = (step * score).sum(axis=-1) > 1e-11
            for _ in range(_HALVINGS):
                if not waiting.any():
                    break
                new = self._log(numbers, values + step)
                better = waiting & (new >= now)
                values, now = np.where(better[..., None], values + step, values), np.where(better, new, now)
                waiting, step = waiting & ~better, step / 2
            if not np.nansum(now - before) > 1e-9:
                break
        return values

    def efficient(self, unknowns: Sequence[sp.Symbol], numbers: Numbers, values: Array) -> tuple[Array, Array]:
        """The total score for some numbers and its information, with the functions profiled out."""
        own, count = [s for s in unknowns if s in self.numbers], len(self.numbers & set(unknowns))
        total, matrix = np.zeros(len(unknowns)), np.zeros((len(unknowns), len(unknowns)))
        if own:
            score, information = self.scores([*own, *self.regression.functions], numbers, values)
            slopes = information[..., :count, count:] @ _inverse(information[..., count:, count:])
            places = [unknowns.index(s) for s in own]
            total[places] = (score[..., :count] - (slopes @ score[..., count:, None])[..., 0]).sum(axis=(0, 1))
            left = information[..., :count, :count] - slopes @ information[..., count:, :count]
            matrix[np.ix_(places, places)] = left.sum(axis=(0, 1))
        return total, matrix


def _inverse(matrices: Array) -> Array:
    """Pseudo-inverses, in whatever units the entries are."""
    scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=-1, axis2=-2)))
    scale = np.where(scale > 1e-150, scale, np.inf)
    units = scale[..., :, None] * scale[..., None, :]
    return (
        np.linalg.pinv(np.nan_to_num(matrices / units), rcond=1e-11, hermitian=True) / units if units.size else matrices
    )


def fit_numbers(likelihoods: Sequence[SampleLikelihood], starts: Mapping[sp.Symbol, Any]) -> dict[sp.Symbol, float]:
    """The unknown numbers in the formulas. `starts` has each, with its starting value or None."""
    unknowns = list(starts)

    def at(x: Array) -> tuple[float, list[Profile]]:
        profiles = [likelihood.profile(dict(zip(unknowns, x))) for likelihood in likelihoods]
        return sum(profile.likelihood for profile in profiles), profiles

    def slopes(x: Array, profiles: list[Profile]) -> tuple[Array, Array]:
        parts = [own.efficient(unknowns, dict(zip(unknowns, x)), p.values) for own, p in zip(likelihoods, profiles)]
        scores, informations = zip(*parts)
        return np.sum(scores, axis=0), np.sum(informations, axis=0)

    crude = max(likelihood.crude.mean() for likelihood in likelihoods)
    guesses = [np.array([float(x if starts[s] is None else starts[s]) for s in unknowns]) for x in (0, crude, 1, 0.1)]
    for x in sorted(guesses, key=lambda x: -at(x)[0]):
        if (found := _scoring(x, at, slopes)) is not None:
            return dict(zip(unknowns, found))
    raise NoConvergence(
        f"The data do not determine {listed(unknowns)}: the likelihood is flat or has no maximum, as when a covariate "
        "is constant or an arm has no events. Or the fit needs a start: Model(..., unknowns={theta: 2})."
    )


def _scoring(
    x: Array,
    at: Callable[[Array], tuple[float, list[Profile]]],
    slopes: Callable[[Array, list[Profile]], tuple[Array, Array]],
) -> Array | None:
    now, profiles = at(x)
    first = None
    for _ in range(_STEPS if np.isfinite(now) else 0):
        score, information = slopes(x, profiles)
        first, inverse = np.diag(information) if first is None else first, _inverse(information)
        if not np.allclose(np.diag(inverse @ information), 1, atol=1e-3):
            return None
        step = inverse @ score
        if step @ score < 1e-12:
            return x if np.all(np.diag(information) > 1e-8 * first) else None
        for k in range(_HALVINGS):
            new, others = at(x + step / 2**k)
            if new > now:
                x, now, profiles = x + step / 2**k, new, others
                break
        else:
            return x if np.all(np.diag(information) > 1e-8 * first) else None  # at an edge of the formula's range
    return None
