"""Fits the hazard of one cause, and the chance of staying uncensored, as a baseline times a learner's relative risk.

The learner sees person-periods. A case is a row that has the event in a period, and a control is one that is at risk at
the period's middle, so the odds of a case are proportional to the hazard, whatever the ties. The baseline then makes
the fitted events equal the observed ones at each time, as Breslow's does.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp
from scipy.special import logit

from ...integration.arithmetic.arrays import Array
from ...language.variables import Variable
from ..fitting.learners import fit_chances
from ..fitting.nuisances import NuisanceFitter
from .grid import TimeGrid

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

_EVENTS_A_PERIOD, _MOST_PERIODS = 25, 6
_SWING = 5.0  # how far a learner's log odds may lie from a period's crude ones


def smooth_periods(grid: TimeGrid, events: Array) -> Array:
    """Runs of cells over which a rate is held constant, if its values are needed. `events` are counted by cell."""
    return grid.periods(events, max(1, round(events.sum() ** (1 / 3))))


@dataclass(frozen=True, eq=False)
class Learned:
    """`baseline` has one number a cell. `relative` maps rows of features to a table with one line a period."""

    baseline: Array
    periods: Array
    relative: Callable[[Array], Array]

    def table(self, features: Array) -> Array:
        return self.baseline[:, None] * self.relative(features)[self.periods]


@dataclass(frozen=True)
class Sample:
    """The training `rows` of one arm, which of them have the event, and the covariates. `node` names the fit."""

    node: sp.Expr
    grid: TimeGrid
    rows: Array
    ended: Array
    variables: list[Variable]

    @property
    def events(self) -> Array:
        return np.bincount(self.grid.exits[self.rows], self.ended, self.grid.size + 1)[:-1]

    @property
    def features(self) -> Array:
        return np.column_stack(
            [np.zeros((len(self.rows), 0)), *(self.grid.data.features[v][self.rows] for v in self.variables)]
        )


def _person_periods(sample: Sample, periods: Array) -> tuple[Array, Array, Array]:
    """The row, the period and the label of each case and each control."""
    grid, rows, found = sample.grid, sample.rows, []
    exits, events = grid.exits[rows], sample.events
    for k in range(periods.max() + 1):
        cells = np.flatnonzero(periods == k)
        middle = cells[np.searchsorted(np.cumsum(events[cells]), events[cells].sum() / 2)]
        cases = sample.ended & np.isin(exits, cells)
        controls = (exits > middle) | ((exits == middle) & ~cases)
        found += [
            (rows[chosen], np.full(chosen.sum(), k), np.full(chosen.sum(), y))
            for y, chosen in enumerate((controls, cases))
        ]
    people, when, labels = map(np.concatenate, zip(*found))
    return people, when, labels


def _relative_risks(
    sample: Sample, fits: NuisanceFitter, learner: "BaseEstimator | None"
) -> tuple[Array, Callable[[Array], Array]]:
    """The periods, and the learner's odds in them over the crude odds."""
    grid, events = sample.grid, sample.events
    periods = grid.periods(events, int(np.clip(events.sum() // _EVENTS_A_PERIOD, 1, _MOST_PERIODS)))
    if not sample.variables or not events.any():
        return 0 * periods, lambda features: np.ones((1, len(features)))
    people, when, labels = _person_periods(sample, periods)
    crude = logit((np.bincount(when, labels) + 0.5) / (np.bincount(when) + 1))
    # With the crude log odds among the features, a linear logistic fit is one of proportional hazards.
    clock = np.column_stack([np.linspace(-1, 1, len(crude)), crude])[:, : min(len(crude) - 1, 2)]
    training = fits.training(sample.variables, people, labels, list(clock[when].T))
    training = replace(training, clusters=people if training.clusters is None else training.clusters)
    key = "hazard", id(learner), *sample.variables
    predict = fits.once(sample.node, key, [people, when, labels], lambda: fit_chances(learner, training)).of(1.0)

    def relative(features: Array) -> Array:
        points = np.hstack([np.tile(features, (len(clock), 1)), np.repeat(clock, len(features), axis=0)])
        with fits.blamed(sample.node):
            odds = logit(predict(points).clip(0, 1)).reshape(len(clock), -1)
        return np.exp((odds - crude[:, None]).clip(-_SWING, _SWING))

    return periods, relative


def fit_hazard(sample: Sample, fits: NuisanceFitter, learner: "BaseEstimator | None", smooth: bool) -> Learned:
    """If it is `smooth`, the baseline is constant over runs of cells. Where nobody is at risk it is zero."""
    grid, rows, weights = sample.grid, sample.rows, sample.grid.data.weights[sample.rows]
    periods, relative = _relative_risks(sample, fits, learner)
    expected = (grid.at_risk(rows) * relative(sample.features)[periods]) @ weights * grid.widths
    runs = smooth_periods(grid, sample.events) if smooth else np.arange(grid.size)
    observed = np.bincount(runs, grid.leaving(rows) @ (weights * sample.ended))
    return Learned(np.where(expected > 0, (observed / np.bincount(runs, expected))[runs], 0), periods, relative)


def fit_censoring(sample: Sample, fits: NuisanceFitter, learner: "BaseEstimator") -> Learned:
    """Minus the log of the chance of staying uncensored from each cell to the next, as a product limit has it.

    So censoring may have atoms, as it has at the end of a study. It never takes everyone.
    """
    grid, rows, weights = sample.grid, sample.rows, sample.grid.data.weights[sample.rows]
    last = (grid.exits[rows] == grid.size - 1) & (grid.at_risk(rows)[-1] == 1)  # who leave too late to matter
    periods, relative = _relative_risks(replace(sample, ended=sample.ended & ~last), fits, learner)
    periods = np.r_[periods[0], periods[:-1]]  # who is censored in a cell is missed in the next
    at_risk = grid.at_risk(rows)
    lost = np.diff((1 - at_risk) * sample.ended, axis=0, prepend=0)
    exposed, size = (at_risk + lost) * weights, (at_risk + lost) @ weights
    risk = (exposed * relative(sample.features)[periods]).sum(axis=1) / size
    share = np.minimum(lost @ weights / size, size / (size + 0.5))
    return Learned(np.where(size > 0, -np.log1p(-share) / risk, 0), periods, relative)
