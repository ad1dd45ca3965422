"""The values of a derived formula at a law, once the law is known to be in the model and to meet the assumptions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from ..budget import check_digits
from ..calculus.isometry import product_mean
from ..calculus.regularity import Assumption
from ..errors import DivergentIntegral, SymEIFError
from ..identification import as_observed
from ..integration.arithmetic.arrays import Array
from ..integration.refine import Settled
from ..language.variables import Discrete, PointLike, Variable, in_order, listed, named, variables_of
from ..laws.evaluation import Vectorised, check_complete, check_support
from ..laws.law import Law
from ..mechanism.computing import Point, compute_with, settled, values_for, with_constants
from ..mechanism.membership import check_assumptions, check_defined, lowering_in_model, model_at
from ..mechanism.sieves.expansion import Values as Unknowns
from ..models.model import Model
from ..numbers import entries, shaped
from .efficient import efficient


class AtLaw:
    """A parameter's EIF at a law. `at` gives values to known symbols, and perhaps an observation.

    If the law makes a closed form singular, the formula is derived anew by the general mechanism.
    """

    def __init__(
        self,
        psi: sp.Expr,
        model: Model,
        eif: sp.Expr | None,
        assumptions: Sequence[Assumption],
        law: Law,
        at: PointLike,
        digits: int,
    ) -> None:
        self.like, self.psi, self.digits = psi, sp.Tuple(*entries(psi)), digits
        known = sp.Tuple(*in_order(self.psi.free_symbols - set(model.unknowns)), *model.constants)
        if model.observation and at is not None:
            model.observation.check_point(at)
        _, self.law, self.model, self.point, self.constants = with_constants(at, law, model, known)
        variant = (
            model if self.law.refined() else model.with_shortcuts(model_at(self.model, self.law, digits).shortcuts)
        )
        if eif is None or variant is not model:
            found = efficient(self.psi, variant)
            model, eif, assumptions = found.model, sp.Matrix(found.eifs), found.assumptions
            self.model = self.model.with_shortcuts(model.shortcuts)
        self._stated, self._symbols = model, {**self.constants, **dict(zip(model.numbers, self.model.numbers))}
        self.eifs, self.assumptions = sp.Tuple(*map(self._ready, entries(eif))), assumptions

    def _ready(self, expr: sp.Expr) -> sp.Expr:
        return self._stated.defined(expr).xreplace(self._symbols)

    def unknowns(self, law: Law, point: Point | None) -> Unknowns:
        """The values of all that the formula names, after the law has been checked."""
        psi = sp.Tuple(*map(self._ready, self.psi))
        if psi not in (checked := law.checked_against(self.model)):
            lower = lowering_in_model(self.model, law, self.digits)
            check_defined(psi, self.model, lower, law)
            check_assumptions([assumption.map(self._ready) for assumption in self.assumptions], lower, law)
            checked[psi] = self.digits
        return values_for(self.eifs, self.model, law, self.digits, self.constants, point)

    def value(self) -> Any:
        def attempt(law: Law) -> Settled:
            lowering_in_model(self.model, law, self.digits)
            check_complete(self.point, variables_of(self.eifs))
            if self.point:
                check_support(self.model.observe(law), self.point)
            unknowns = self.unknowns(law, self.point)
            return compute_with(unknowns, self.eifs, self.model.observe(law), self.point, self.digits, "The EIF")

        return shaped(settled(self.law, self.digits, attempt).numbers(self.digits), self.like)

    def bound(self) -> Any:
        squares, several = sp.Tuple(*(product_mean(a, b) for a in self.eifs for b in self.eifs)), len(self.eifs) > 1

        def attempt(law: Law) -> Settled:
            unknowns = self.unknowns(law, {} if several else None)
            unknowns = replace(unknowns, noise=unknowns.noise * (1 if several else unknowns.noise))
            try:
                return compute_with(unknowns, squares, self.model.observe(law), {}, self.digits, "The efficiency bound")
            except DivergentIntegral as error:
                raise DivergentIntegral(
                    "The efficiency bound is infinite at this law, so no estimator converges at the rate √n. The tails "
                    "are too heavy, or a probability that the formula divides by comes too near zero (positivity). "
                    f"{error}"
                ) from None

        like = sp.zeros(len(self.eifs)) if isinstance(self.like, sp.MatrixBase) else None
        return shaped(settled(self.law, self.digits, attempt).numbers(self.digits), like)

    def function(self) -> Callable[..., Any]:
        law, variables = self.law.settled(), self.model.observed_variables
        seen = self.model.observe(law)
        lower = self.unknowns(law, {}).lowering(seen.measure, seen.guarded)
        vectorised = Vectorised(list(map(lower, self.eifs)), seen, variables)

        def eif(*columns: Any, **by_name: Any) -> Array | float:
            arrays = np.broadcast_arrays(*_columns(variables, columns, by_name))
            found = vectorised([array.ravel() for array in arrays])
            if isinstance(self.like, sp.MatrixBase):
                return found.T.reshape(*arrays[0].shape, -1)
            return found[0].reshape(arrays[0].shape)[()]

        return eif


def _columns(variables: Sequence[Variable], columns: Sequence[Any], by_name: Mapping[str, Array]) -> list[Array]:
    """One float array a variable, from any of the ways to call a lambdified EIF."""
    given = dict(zip(variables, columns))
    if len(columns) == 1 and (isinstance(table := columns[0], Mapping) or hasattr(table, "columns")):
        given = {named(key, variables): table[key] for key in getattr(table, "columns", table)}
    given.update({named(key, variables): value for key, value in by_name.items()})
    if len(columns) > len(variables) or not given.keys() >= set(variables):
        raise SymEIFError(f"The EIF takes one value or array for each of {listed(variables)}.")
    arrays = [np.asarray(given[v], dtype=float) for v in variables]
    for v, array in zip(variables, arrays):
        inside = (array >= float(v.space.inf)) & (array <= float(v.space.sup))
        if isinstance(v, Discrete):
            inside &= np.isin(array, np.array(v.values, dtype=float)) if v.values else array == np.round(array)
        if not np.all(inside):
            raise SymEIFError(f"The value {array[~inside].flat[0]} is outside the support: {v} lives on {v.space}.")
    return arrays


class NumericMethods:
    """The part of a `Derivation` that gives numbers."""

    psi: Any
    model: Model
    eif: Any
    stated: tuple[Any, Model] | None = None  # the parameter and the model of the full data, if these restate them
    _assumptions: list[Assumption]

    def _at(self, law: Law, at: PointLike, digits: int) -> AtLaw:
        digits = check_digits(digits)
        if self.stated:
            _, model, law = as_observed(*self.stated, law, at, digits)
            if model.observation:  # the identification does not hold at this law
                return AtLaw(*self.stated, None, (), law, at, digits)
        return AtLaw(self.psi, self.model, self.eif, self._assumptions, law, at, digits)

    def evaluate(self, law: Law, at: PointLike, digits: int = 15) -> Any:
        """The EIF under `law` at the observation `at`, which also gives values to any known symbols."""
        return self._at(law, at, digits).value()

    def bound(self, law: Law, digits: int = 15, at: PointLike = None) -> Any:
        """The efficiency bound E[φ²]; for a vector parameter, the efficient covariance matrix.

        `at` gives values to any known symbols. An infinite bound raises `DivergentIntegral`.
        """
        return self._at(law, at, digits).bound()

    def lambdify(self, law: Law, at: PointLike = None, digits: int = 10) -> Callable[..., Any]:
        """The EIF under `law` as a NumPy function, good to about ten digits.

        Call it with one array for each of the model's variables, in their order or by name, or with one mapping or
        data frame. A vector parameter adds a last axis. Where the formula is undefined the value is NaN. Fewer `digits`
        help where the formula holds the solution of an integral equation.
        """
        return self._at(law, at, min(check_digits(digits), 10)).function()
