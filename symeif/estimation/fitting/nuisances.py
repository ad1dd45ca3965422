"""Fits one nuisance on given rows, with the learner that the user chose for it, or takes the user's own."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from ...calculus.expectations import held_values
from ...integration.arithmetic.arrays import Array
from ...language.nodes import Density, Indicator, Mean, all_operators, operators_in
from ...language.variables import Discrete, Variable, is_binary, variables_of
from ...laws.data.frames import Data
from ...laws.data.rows import reference_bandwidth
from ...progress import Progress
from ..restating.expectations import cannot, levels_of
from .densities import KernelDensity
from .learners import FittedLearner, Predictor, fit_chances, fit_mean, held_out_errors
from .overrides import Override
from .training import FAILURES, Training, check_learner

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

_MOST_DIMENSIONS = 3  # of a kernel estimate


def is_chance(node: sp.Expr) -> bool:
    """Whether a node is a probability."""
    if isinstance(node, Density):
        return all(isinstance(v, Discrete) for v in node.of) and not node.wrt
    factors = sp.Mul.make_args(node.integrand) if isinstance(node, Mean) and not node.wrt else [sp.S.Zero]
    return all(isinstance(factor, Indicator) or is_binary(factor) for factor in factors)


def divisors(expr: sp.Basic) -> list[sp.Expr]:
    """Everything under `expr` that is divided by and has a nuisance that varies from row to row."""
    wholes = [expr, *(sp.Tuple(*node.core.parts) for node in all_operators(expr))]
    bases = {power.base for whole in wholes for power in whole.atoms(sp.Pow) if power.exp.is_negative}
    return sorted((base for base in bases if any(map(variables_of, operators_in(base)))), key=sp.default_sort_key)


def subject(node: sp.Expr) -> Any:
    """What probabilities that come from one classifier have in common."""
    if not is_chance(node):
        return node.core
    of = frozenset(node.of) if isinstance(node, Density) else variables_of(node.integrand) - set(node.given)
    return of, frozenset(node.given)


class NuisanceFitter:
    """The user's choices, and the fits made so far. `formula` tells which nuisances are divided by.

    `fitted` counts, for each nuisance, the fits of each learner.
    """

    def __init__(
        self,
        data: Data,
        formula: sp.Tuple,
        learners: "tuple[BaseEstimator | None, BaseEstimator | None]",
        overrides: list[Override],
        progress: Progress,
    ) -> None:
        self.data, self.overrides, self.progress = data, overrides, progress
        self.regressor, self.classifier = learners
        check_learner(self.regressor, "regressor", "predict")
        check_learner(self.classifier, "classifier", "predict_proba")
        self._divisors = {
            subject(n) for base in divisors(formula) for n in operators_in(base) if is_chance(n) or n == base
        }
        self.fitted: dict[sp.Expr, Counter[str]] = defaultdict(Counter)
        self.restart(None)

    def restart(self, seed: int | None) -> None:
        """Forget the fits, before cross-fitting with other folds."""
        self.seed, self._fits, self._counted = seed, dict[Any, FittedLearner](), set[Any]()

    def override(self, node: sp.Expr) -> Override | None:
        return next(
            (o for o in self.overrides if o.node.core == node.core and o.node.moved.items() <= node.moved.items()), None
        )

    def divides(self, node: sp.Expr) -> bool:
        return subject(node) in self._divisors

    def _learner(self, node: sp.Expr, otherwise: "BaseEstimator | None") -> "BaseEstimator | None":
        if override := self.override(node):
            override.used = True
        return override.value if override else otherwise

    @contextmanager
    def blamed(self, node: sp.Expr) -> Iterator[None]:
        """Name the nuisance if the user's learner or function fails."""
        try:
            yield
        except FAILURES as error:
            raise cannot(node, f"its learner or function raised {type(error).__name__}: {error}") from error

    def training(self, variables: list[Variable], rows: Array, y: Array, more: Sequence[Array] = ()) -> Training:
        """The features of some variables in these rows, and then `more`."""
        data = self.data
        return Training(
            np.column_stack([*(data.features[v][rows] for v in variables), *more]),
            y,
            data.weights[rows] if data.weighted else None,
            None if data.clusters is None else data.clusters[rows],
            partial(data.frame, variables),
            self.seed,
        )

    def once(self, node: sp.Expr, key: Any, arrays: Sequence[Array], fit: Callable[[], FittedLearner]) -> FittedLearner:
        """The fit for a node, which it shares with any other that has the same `key` and `arrays`."""
        key = key, hashlib.sha1(b"".join(array.tobytes() for array in arrays)).digest()
        if key not in self._fits:
            self._fits[key] = fit()
            self.progress.update()
        if (node, key) not in self._counted:
            self._counted.add((node, key))
            self.fitted[node][self._fits[key].name] += 1
        return self._fits[key]

    def regression(
        self, node: Mean, variables: list[Variable], rows: Array, target: Callable[[sp.Expr], Array]
    ) -> Predictor:
        """The fit of a node on `variables` in the training `rows`. `target` evaluates an expression there."""
        chance = is_chance(node)
        learner = self._learner(node, self.classifier if chance else self.regressor)
        outcome, value = node.integrand, 1.0
        if (
            chance
            and isinstance(outcome, Indicator)
            and (pinned := held_values(outcome))
            and outcome.event.rhs.is_number
        ):
            (outcome,), value = pinned, float(outcome.event.rhs)
        y = target(outcome)
        if not (finite := np.isfinite(y)).all():
            raise cannot(node, f"its outcome is undefined or infinite in {self.data.rows(rows[~finite])}. Try `clip`.")
        if hasattr(learner, "predict_proba") and not chance:
            raise cannot(node, "its learner is a classifier, but it is not a probability. Give it a regressor.")

        more = [target(quantity) for quantity, _ in levels_of(node).values()]

        def fit() -> FittedLearner:
            training = self.training(variables, rows, y, more)
            if chance:
                return fit_chances(learner, training)
            return fit_mean(learner, training, self.divides(node) and y.min() >= 0)

        return self.once(node, (id(learner), chance, *variables), [rows, y, *more], fit).of(value if chance else None)

    def density(self, node: Density, variables: list[Variable], rows: Array) -> Predictor:
        """The fit of a density on `variables`, which begin with its own."""
        for v in node.of:
            if v not in self.data.numbers or v in self.data.levels:
                raise cannot(
                    node, f"{v} is {self.data.source(v)}, not one continuous number. Supply it in `nuisances`."
                )
        return self.once(node, node, [rows], lambda: self._density(node, variables, rows)).of(None)

    def _density(self, node: Density, variables: list[Variable], rows: Array) -> FittedLearner:
        x, weights = self.training(variables, rows, rows).x, self.data.weights[rows]
        spare = len(rows) ** -0.5 if self.divides(node) else 0.0
        if self.override(node) and len(node.of) == 1 and x.shape[1] > 1:
            # p(a | w) = k(a − E[A | w]), with a kernel estimate k of the residuals' density
            learner, training = self._learner(node, None), self.training(variables[1:], rows, x[:, 0])
            centre, errors = fit_mean(learner, training), held_out_errors(learner, training)
            widths = [reference_bandwidth(node.of[0], errors, 1)]
            kernel = KernelDensity(errors[:, None], np.array(widths), [(-np.inf, np.inf)], spare, weights)

            def shifted(points: Array) -> Array:
                return kernel(points[:, :1] - centre.of(None)(points[:, 1:])[:, None])

            return FittedLearner(f"a kernel estimate of the residuals of {centre.name}", lambda _: shifted)
        if x.shape[1] > _MOST_DIMENSIONS:
            raise cannot(
                node,
                f"a kernel estimate is no good in {x.shape[1]} dimensions. Supply it in `nuisances` as a function; or, "
                "for one variable, as a regressor, if the conditions only shift its density.",
            )
        ends = [(float(v.space.inf), float(v.space.sup)) for v in node.of]
        names = [v for v in variables for _ in range(self.data.features[v].shape[1])]
        widths = [reference_bandwidth(v, column, x.shape[1]) for v, column in zip(names, x.T)]
        kernel = KernelDensity(x, np.array(widths), ends, spare, weights)
        return FittedLearner("a kernel estimate", lambda _: kernel)
