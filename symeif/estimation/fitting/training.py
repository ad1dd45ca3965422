"""Trains one scikit-learn estimator on some rows: with their weights, and by column names if it asks for them."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from ...errors import SymEIFError
from ...integration.arithmetic.arrays import Array

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

FAILURES = ValueError, TypeError, IndexError, AttributeError, KeyError  # what a learner raises on input it cannot use


@dataclass(frozen=True)
class Training:
    """Features `x` and an outcome `y`. `frame` turns features into a frame with the user's column names."""

    x: Array
    y: Array
    weights: Array | None = None
    clusters: Array | None = None
    frame: Callable[[Array], Any] | None = None
    seed: int | None = 0

    def part(self, rows: Array) -> "Training":
        weights, clusters = (None if column is None else column[rows] for column in (self.weights, self.clusters))
        return replace(self, x=self.x[rows], y=self.y[rows], weights=weights, clusters=clusters)

    def thirds(self) -> Array:
        """A random number from 0 to 2 for each row, the same within a cluster."""
        units = np.arange(len(self.y)) if self.clusters is None else np.unique(self.clusters, return_inverse=True)[1]
        units = units if units.max() >= 2 else np.arange(len(self.y))
        return np.random.default_rng(self.seed).permutation(units.max() + 1)[units] % 3


@dataclass(frozen=True)
class Trained:
    """A fitted estimator, and the form in which it reads features."""

    model: Any
    read: Callable[[Array], Any]

    def means(self, points: Array) -> Array:
        return np.asarray(self.model.predict(self.read(points)), dtype=float).reshape(len(points))

    def chances(self, points: Array) -> Array:
        """A column for each of the classes 0, 1, ..."""
        found = np.asarray(self.model.predict_proba(self.read(points)), dtype=float)
        return found[:, np.argsort(self.model.classes_)] if hasattr(self.model, "classes_") else found


def check_learner(learner: Any, role: str, method: str) -> None:
    if learner is not None and (
        isinstance(learner, type) or not (hasattr(learner, "fit") and hasattr(learner, method))
    ):
        raise SymEIFError(
            f"{role} must be an instance of a scikit-learn estimator with fit and {method}, not {learner!r}."
        )


def _seeded(learner: "BaseEstimator", seed: int | None) -> "BaseEstimator":
    """An unfitted copy, with `seed` wherever it has no seed of its own."""
    copy = clone(learner, safe=False)
    options = copy.get_params() if hasattr(copy, "get_params") else {}
    unset = [name for name, value in options.items() if name.endswith("random_state") and value is None]
    return copy.set_params(**dict.fromkeys(unset, seed)) if unset else copy


def _weight_key(learner: "BaseEstimator") -> str:
    """The argument of `fit` that takes weights, through any pipelines and searches."""
    if isinstance(learner, Pipeline):
        name, last = learner.steps[-1]
        return f"{name}__{_weight_key(last)}"
    arguments = inspect.signature(learner.fit).parameters
    if "sample_weight" in arguments:
        return "sample_weight"
    if any(argument.kind == argument.VAR_KEYWORD for argument in arguments.values()):
        inner = getattr(learner, "estimator", getattr(learner, "regressor", None))
        return "sample_weight" if inner is None else _weight_key(inner)
    raise SymEIFError(
        f"{type(learner).__name__} cannot use `weights`, because its fit takes no sample_weight. Choose a learner that "
        "does, such as a linear model, a forest or gradient boosting."
    )


def train(learner: "BaseEstimator", rows: Training) -> Trained:
    """A fitted copy. It gets a matrix, which is quick, or a frame if it fails on that, as a selection by name does."""
    options = {} if rows.weights is None else {_weight_key(learner): rows.weights / rows.weights.mean()}

    def attempt(read: Callable[[Array], Any]) -> Trained:
        (model := _seeded(learner, rows.seed)).fit(read(rows.x), rows.y, **options)
        return Trained(model, read)

    try:
        return attempt(np.asarray)
    except FAILURES as first:
        if rows.frame is None:
            raise
        try:
            return attempt(rows.frame)
        except FAILURES as second:
            if str(second) == str(first):
                raise first from None
            names = ", ".join(map(repr, rows.frame(rows.x[:1]).columns[:30]))
            raise ValueError(f"{second} (given a frame with the columns {names}); {first} (given a matrix)") from second
