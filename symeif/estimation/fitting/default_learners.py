"""The learners used when the user names none: the best of a few by cross-validation."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from scipy.special import xlogy
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import ColumnTransformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor, RidgeCV
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer, StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from threadpoolctl import ThreadpoolController

from ...integration.arithmetic.arrays import Array
from .training import Trained, Training, train

_TRIAL_ROWS = 10_000  # for choosing among the learners
_MOST_PRODUCTS = 30
_pools, _lock, _limits = cache(ThreadpoolController), threading.Lock(), list[Any]()


@contextmanager
def one_thread() -> Iterator[None]:
    """Small fits gain little from threads, and slow down tenfold when their threads wait for a busy core."""
    with _lock:  # BLAS has one limit for the process, so the last caller to leave restores what the first found
        _limits.append(_pools().select(user_api="blas").limit(limits=1))
    try:
        with _pools().select(user_api="openmp").limit(limits=1):
            yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()


class Products(TransformerMixin, BaseEstimator):
    """The few products of features that forward selection finds, among any number of features."""

    def __init__(self, classes: bool = False) -> None:
        self.classes = classes

    def fit(self, x: Array, y: Array) -> "Products":
        step = 1 + len(x) // min(_TRIAL_ROWS, max(1000, 10**9 // x.shape[1] ** 2))
        x, y = x[::step], 1.0 * (y[::step, None] == np.unique(y)[1:]) if self.classes else y[::step, None]
        self.scaler_, self.pairs_ = StandardScaler().fit(x), list[tuple[int, int]]()
        z = self.scaler_.transform(x)
        factors = np.column_stack([np.ones(len(z)), z])  # a term is one of these times a feature
        known = np.linalg.qr(factors if z.shape[1] < len(z) / 4 else factors[:, :1])[0]
        while len(self.pairs_) < min(_MOST_PRODUCTS, len(z) / 10):
            residuals, sizes = y - known @ (known.T @ y), np.sqrt((factors**2).T @ z**2) + 1e-9
            scores = [abs(factors.T @ (r[:, None] * z)) / sizes / (r.std() + 1e-9 * y.std()) for r in residuals.T]
            best = np.max(scores, axis=0)
            if not best.max() > np.sqrt(2 * np.log(best.size)) + 0.5:  # about the most that chance would give
                break
            i, j = divmod(int(best.argmax()), z.shape[1])
            self.pairs_.append((i, j))
            term = factors[:, i] * z[:, j]
            factors, new = np.column_stack([factors, term / (term.std() or 1)]), term - known @ (known.T @ term)
            known = np.column_stack([known, new / np.linalg.norm(new)])
        return self

    def transform(self, x: Array) -> Array:
        z = self.scaler_.transform(x)
        factors = [np.ones(len(z)), *z.T]
        for i, j in self.pairs_:
            factors.append(factors[i] * z[:, j])
        return np.column_stack(factors[1 + z.shape[1] :] or factors[:1])


def _bases(rows: Training, classes: bool = False) -> "dict[str, list[BaseEstimator]]":
    """Steps that make the features of each kind of linear fit."""
    size, count = rows.x.shape
    found = {"a linear fit": [StandardScaler()]}
    if count * (count + 3) / 2 <= np.clip(size / 3, 90, 500):
        found["a quadratic fit"] = [StandardScaler(), PolynomialFeatures(2, include_bias=False)]
    additive = {"a linear fit": StandardScaler()}
    if smooth := [k for k, column in enumerate(rows.x[:_TRIAL_ROWS].T) if len(np.unique(column)) > 10]:
        splines = SplineTransformer(n_knots=5, extrapolation="linear", include_bias=False)
        additive["splines"] = ColumnTransformer([("splines", splines, smooth)], remainder=StandardScaler())
        found["additive splines"] = [additive["splines"]]
    if count > 1 and Products(classes).fit(rows.x, rows.y).pairs_:
        products = make_pipeline(Products(classes), StandardScaler())
        found |= {f"{name} with selected products": [make_union(step, products)] for name, step in additive.items()}
    return found


def _has_full_cells(x: Array) -> bool:
    """Whether x takes few enough values for a mean at each."""
    return bool(np.unique(x[:_TRIAL_ROWS], axis=0, return_counts=True)[1].min() >= 10)


def _best(
    candidates: "dict[str, BaseEstimator]", rows: Training, loss: Callable[[Trained, Training], Array]
) -> "tuple[str, BaseEstimator]":
    """The candidate with the least held-out loss; the first, where there are too few rows to tell."""
    rows = rows.part(np.random.default_rng(rows.seed).permutation(len(rows.y))[:_TRIAL_ROWS])
    thirds, totals = rows.thirds(), dict.fromkeys(candidates, 0.0)
    for k in range(0 if len(rows.y) < 30 else 1 if len(rows.y) > 3000 else 3):
        seen, unseen = rows.part(thirds != k), rows.part(thirds == k)
        for name, candidate in candidates.items() if np.ptp(seen.y) else ():
            losses = loss(train(candidate, seen), unseen)
            totals[name] += np.nan_to_num(np.average(losses, weights=unseen.weights), nan=np.inf)
    name = min(totals, key=totals.__getitem__)
    return name, candidates[name]


def _squared_error(fit: Trained, rows: Training) -> Array:
    return (rows.y - fit.means(rows.x)) ** 2


def _poisson_loss(fit: Trained, rows: Training) -> Array:
    means = fit.means(rows.x)
    return means - xlogy(rows.y, means)


def _log_loss(fit: Trained, rows: Training) -> Array:
    chances = (fit.chances(rows.x) * (rows.y[:, None] == fit.model.classes_)).sum(axis=1)
    return -np.log(chances + 1e-15)


def default_regressor(rows: Training, positive: bool) -> "tuple[str, BaseEstimator]":
    """A name and a learner: cell means where the cells are full; else the best of some linear fits and boosting."""
    if _has_full_cells(rows.x):
        return "cell means", DecisionTreeRegressor()
    if positive:
        last = PoissonRegressor(alpha=10 / len(rows.y), max_iter=1000)
        boosting = HistGradientBoostingRegressor(loss="poisson", max_leaf_nodes=4, max_iter=50, min_samples_leaf=50)
    else:
        last, boosting = RidgeCV(np.logspace(-3, 3, 7)), HistGradientBoostingRegressor(max_leaf_nodes=8)
    candidates = {"a constant": DummyRegressor()} if positive else {}
    candidates |= {name: make_pipeline(*steps, last) for name, steps in _bases(rows).items()}
    return _best({**candidates, "gradient boosting": boosting}, rows, _poisson_loss if positive else _squared_error)


def default_classifier(rows: Training) -> "tuple[str, BaseEstimator]":
    """A name and a learner: the best of some logistic fits and boosting, or cell frequencies."""
    bases = _bases(rows, classes=True)
    candidates = {name: make_pipeline(*steps, LogisticRegression(C=10, max_iter=1000)) for name, steps in bases.items()}
    if np.bincount(rows.y).min() < 3:
        return next(iter(candidates.items()))
    if rows.x.shape[1] > np.bincount(rows.y).min() / 10:  # under ten rows of the rarest class for each feature
        candidates["a shrunken linear fit"] = make_pipeline(StandardScaler(), LogisticRegression(C=0.03, max_iter=1000))
    if _has_full_cells(rows.x):
        candidates["cell frequencies"] = DecisionTreeClassifier()
    else:
        candidates["gradient boosting"] = HistGradientBoostingClassifier(max_leaf_nodes=4, max_iter=60)
    return _best(candidates, rows, _log_loss)
