"""Fits a regression or the probabilities of a variable's values, with the user's learner or the default one."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ...integration.arithmetic.arrays import Array
from .default_learners import default_classifier, default_regressor, one_thread
from .training import Training, train

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

Predictor = Callable[[Array], Array]


@dataclass(frozen=True)
class FittedLearner:
    """The `name` of what was fitted, and `of(value)`, which predicts the probability of a value or, for None, the mean.

    It gives the same function each time, by which its predictions are remembered.
    """

    name: str
    of: Callable[[float | None], Predictor]


def _chosen(learner: "BaseEstimator | None", default: Callable[[], tuple[str, Any]]) -> tuple[str, Any]:
    if learner is None:
        name, learner = default()
        return f"the default learner, which chose {name}", learner
    last = learner.steps[-1][1] if hasattr(learner, "steps") else learner
    return type(last).__name__ + " in a pipeline" * (last is not learner), learner


def _constant(outcome: float) -> FittedLearner:
    def of(value: float | None) -> Predictor:
        return lambda points: np.full(len(points), outcome if value is None else float(value == outcome))

    return FittedLearner("a constant, since its outcome does not vary", cache(of))


def fit_mean(learner: "BaseEstimator | None", rows: Training, positive: bool = False) -> FittedLearner:
    """The regression of y on x. If `positive`, the default learner predicts only positive numbers."""
    if not np.ptp(rows.y):
        return _constant(rows.y[0])
    threads: Any = one_thread if learner is None else nullcontext
    scale = rows.y.mean() if learner is None and positive else 1.0
    rows = replace(rows, y=rows.y / scale)
    with threads():
        name, learner = _chosen(learner, lambda: default_regressor(rows, positive))
        trained = train(learner, rows)

    def predict(points: Array) -> Array:
        with threads():
            return scale * trained.means(points)

    return FittedLearner(name, lambda _: predict)


def fit_chances(learner: "BaseEstimator | None", rows: Training) -> FittedLearner:
    """The probabilities, given x, of y's values."""
    values, labels = np.unique(rows.y, return_inverse=True)
    if len(values) == 1:
        return _constant(values[0])
    if learner is not None and not hasattr(learner, "predict_proba"):
        regression = cache(lambda value: fit_mean(learner, replace(rows, y=1.0 * (rows.y == value))).of(None))
        return FittedLearner(type(learner).__name__, regression)
    threads: Any = one_thread if learner is None else nullcontext
    with threads():
        name, chosen = _chosen(learner, lambda: default_classifier(replace(rows, y=labels)))
        trained = train(chosen, replace(rows, y=labels))

    def of(value: float | None) -> Predictor:
        def predict(points: Array) -> Array:
            with threads():
                return trained.chances(points)[:, values == value].sum(axis=1)

        return predict

    return FittedLearner(name, cache(of))


def held_out_errors(learner: "BaseEstimator", rows: Training) -> Array:
    """The residuals of a regression, each from a fit to other rows."""
    thirds, errors = rows.thirds(), rows.y.copy()
    for k in np.unique(thirds):
        errors[thirds == k] -= fit_mean(learner, rows.part(thirds != k)).of(None)(rows.x[thirds == k])
    return errors
