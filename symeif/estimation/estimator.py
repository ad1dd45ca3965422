"""`one_step` and `tmle`: they read their arguments, choose a method, and check what it finds."""

import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from ..errors import SymEIFError, Undefined
from ..identification import for_data
from ..language.operators import is_function
from ..language.variables import listed
from ..laws.data.frames import Data, read_data
from ..laws.law import Law
from ..models.model import Model, check_model, read_parameter
from ..numbers import entries
from .checks import check_arms, check_leaks, check_range, check_values
from .from_law import FromLaw
from .restating.blocks import for_learners
from .result import Estimate, Parts

_METHODS = "symbolic", "pointwise", "mixture"


def one_step(
    psi: Any,
    model: Model,
    data: Any,
    *,
    columns: Mapping[Any, Any] | None = None,
    law: Law | None = None,
    method: str = "symbolic",
    std_error: str | None = None,
    digits: int = 8,
    executor: Executor | None = None,
    regressor: Any = None,
    classifier: Any = None,
    nuisances: Mapping[Any, Any] | None = None,
    folds: Any = None,
    seed: int | None = 0,
    clip: float | None = None,
    repeats: int = 1,
    weights: Any = None,
    clusters: Any = None,
) -> Estimate:
    """The one-step estimate Ψ(P̂) + (1/n) Σ φ(Xᵢ), where φ is the EIF at the fit P̂, with its standard error.

    `data` is a pandas or polars frame or a mapping of arrays. `columns` maps a variable to a column of another name
    or, for learners, to a list of covariates. `weights` are sampling weights, and `clusters` label the groups of rows
    that are independent; each is a column's name or an array. A dict of parameters names the entries of a vector.

    With `law`, P̂ is that law, which must be in the model. `method` is "symbolic" (the formula), "pointwise" (the
    numeric route at each row) or "mixture" (one perturbation toward all rows). The last has a standard error only if
    `std_error` names one of the others. The numeric methods work to `digits` digits, on `executor` if there is one.

    Without `law`, the formula's nuisances are cross-fitted with the scikit-learn estimators `regressor` and
    `classifier`. `folds` is a number (5 by default), a splitter or a list of splits, and `seed` seeds folds and
    learners. `nuisances` maps a nuisance, or its short name in `derive(...).nuisances`, to its own learner, function
    or expression. `clip` keeps the probabilities that the formula divides by between `clip` and 1 − `clip`.
    An unknown function or a multiplier that solves an equation is fitted by a sieve, unless `nuisances` has its name.
    `repeats` cross-fits that many times with other folds, and averages.

    The interval is valid if the nuisances' errors vanish faster than n^(−1/4), which symeif cannot check.

    >>> from symeif import Continuous, E
    >>> X = Continuous("X")
    >>> data = {"X": [1, 2, 3, 6]}
    >>> result = one_step(E(X) ** 2, Model(X), data, law=Law.empirical({"X": [1, 3]}, X))
    >>> result.plug_in, result.estimate, round(result.std_error, 3)
    (4.0, 8.0, 3.742)
    """
    if method not in _METHODS:
        raise SymEIFError(f"method must be one of {', '.join(map(repr, _METHODS))}, not {method!r}.")
    if std_error is not None and (method != "mixture" or std_error not in _METHODS[:2]):
        raise SymEIFError('std_error is "symbolic" or "pointwise", and goes with method="mixture" only.')
    problem = _Problem.read(psi, model, data, columns, weights, clusters, law, nuisances)
    learning = {"regressor": regressor, "classifier": classifier, "nuisances": nuisances, "folds": folds, "clip": clip}
    if problem.law is not None:
        if given := [name for name, value in learning.items() if value is not None] + ["repeats"] * (repeats != 1):
            raise SymEIFError(f"A fitted law already has every nuisance. Leave out either law or {', '.join(given)}.")
        fitted = FromLaw(problem.psi, problem.model, problem.data, problem.law, digits, executor)
        return problem.finish(fitted.parts(method, std_error), fitted.vector, "One-step estimate")
    if is_function(psi) or method != "symbolic" or executor is not None:
        raise SymEIFError(
            "Learners work from the derived formula, in this process. A numeric method, an executor or a Python "
            "function as the parameter needs a fitted law, such as law=Law.kde(data, model)."
        )
    parts = problem.from_learners(False, **learning, repeats=repeats, seed=seed)
    return problem.finish(parts, isinstance(problem.psi, sp.MatrixBase), "One-step estimate")


def tmle(
    psi: Any,
    model: Model,
    data: Any,
    *,
    columns: Mapping[Any, Any] | None = None,
    regressor: Any = None,
    classifier: Any = None,
    nuisances: Mapping[Any, Any] | None = None,
    folds: Any = None,
    seed: int | None = 0,
    clip: float | None = None,
    repeats: int = 1,
    weights: Any = None,
    clusters: Any = None,
) -> Estimate:
    """The cross-fitted targeted maximum likelihood estimate: Ψ at fits that were moved until the EIF has mean zero.

    It is a plug-in, so it stays in the parameter's range. The parameter may be made of any regressions,
    probabilities and hazards. The arguments and the result are those of `one_step` with learners.

    >>> from symeif import Binary, E
    >>> W, A, Y = Binary("W"), Binary("A"), Binary("Y")
    >>> data = {W: [0, 0, 0, 1, 1, 1] * 20, A: [0, 1, 1, 0, 1, 1] * 20, Y: [0, 0, 1, 1, 1, 1] * 20}
    >>> round(tmle(E(E(Y, given=[W, sp.Eq(A, 1)])), Model(W, A, Y), data, folds=1).estimate, 4)
    0.75
    """
    if is_function(psi):
        raise SymEIFError("tmle needs the parameter as an expression. For a Python function, use one_step with a law.")
    problem = _Problem.read(psi, model, data, columns, weights, clusters, None, nuisances)
    learning = {"regressor": regressor, "classifier": classifier, "nuisances": nuisances, "folds": folds, "clip": clip}
    parts = problem.from_learners(True, **learning, repeats=repeats, seed=seed)
    return problem.finish(parts, isinstance(problem.psi, sp.MatrixBase), "Targeted estimate")


@dataclass(frozen=True)
class _Problem:
    """A parameter in the observed variables and its data, checked against each other.

    `parameters` is empty for a Python function.
    """

    psi: Any
    parameters: sp.Tuple
    names: list[str]
    model: Model
    data: Data
    law: Law | None
    notes: list[str]
    cautions: list[str]

    @classmethod
    def read(
        cls,
        psi: Any,
        model: Model,
        data: Any,
        columns: Any,
        weights: Any,
        clusters: Any,
        law: Law | None,
        nuisances: Any,
    ) -> "_Problem":
        check_model(model)
        names, psi = (list(map(str, psi)), list(psi.values())) if isinstance(psi, Mapping) else ([], psi)
        stated = psi = psi if is_function(psi) or not model.observation else read_parameter(psi, model)
        psi, model, law, observation = for_data(psi, model, law)
        notes = [] if psi == stated else [f"In the observed variables, the parameter is {listed(entries(psi))}."]
        model = for_learners(model, nuisances) if law is None else model
        psi = psi if is_function(psi) else _known(read_parameter(psi, model), model)
        parameters = sp.Tuple(*(() if is_function(psi) else entries(psi)))
        if names and len(names) != len(parameters):
            raise SymEIFError("Each value in a dict of parameters must be one number, not a vector.")
        if observation and isinstance(columns, Mapping):
            observation.check_seen(list(columns), "columns")
        complete = observation.completed if observation else None
        table = read_data(data, model.observed_variables, columns, weights, clusters, complete)
        if table.size < 2:
            raise SymEIFError("An estimate with a standard error needs at least two rows.")
        seen = sp.Tuple() if model.observation else parameters
        cautions = check_arms(seen, table) * (not model.unknowns)  # a formula may pool arms
        check_leaks(seen, table)
        return cls(psi, parameters, names, model, table, law, notes, cautions)

    def from_learners(self, targeted: bool, **options: Any) -> Parts:
        try:
            from .from_learners import FromLearners, Options
        except ModuleNotFoundError as error:
            raise SymEIFError(f"Learners need {error.name}: pip install 'symeif[data]', or give a law.") from None
        return FromLearners(self.psi, self.model, self.data, Options(**options), targeted).parts()

    def finish(self, parts: Parts, vector: bool, title: str) -> Estimate:
        codings = [coding for own in self.data.codings.values() for coding in own]
        cautions = [*(coding.caution for coding in codings if coding.caution), *self.cautions, *parts.cautions]
        if not np.isfinite(parts.plug_in).all():
            fault = "The parameter is undefined at the fit: it divides by zero or leaves a function's domain."
            raise Undefined(" ".join([fault, *(caution.partition(". The")[0] + "." for caution in self.cautions)]))
        cautions += [] if parts.values is None else check_values(parts.values, self.data)
        cautions += check_range(self.parameters, parts.plug_in + parts.correction, self.model, self.data)
        notes = (*self.notes, *(coding.note for coding in codings if coding.note), *parts.notes)
        parts = replace(parts, notes=notes, cautions=tuple(dict.fromkeys(cautions)))
        for caution in parts.cautions:
            warnings.warn(caution, stacklevel=3)
        names = self.names or [f"ψ[{k}]" for k in range(len(parts.plug_in))]
        return Estimate(parts, self.data, names if vector else None, title)


def _known(psi: sp.Expr, model: Model) -> sp.Expr:
    if loose := (sp.Tuple(*entries(psi)).free_symbols - set(model.unknowns)) | set(model.constants):
        raise SymEIFError(
            f"The symbol {listed(loose)} has no value. Give it one with psi.subs and model.subs, or list it in the "
            "model's unknowns."
        )
    return psi
