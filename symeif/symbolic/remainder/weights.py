"""One name for a weight that is built of many nuisances, so that the remainder has one error for it and not many."""

import sympy as sp

from ...language.nodes import Solution
from ...language.variables import variables_of
from ..naming.definitions import is_linear
from .fractions import atoms_of, without
from .residuals import Residuals


def with_named_weights(formula: sp.Expr, residuals: Residuals) -> sp.Expr:
    """`formula` with a name for the weight of each residual, if several nuisances stand in that weight alone."""
    nuisances, terms = residuals.nuisances, list(sp.Add.make_args(formula))
    for k, term in enumerate(terms):
        for residual in (factor for factor in sp.Mul.make_args(term) if factor.is_Add):
            number, weight = without(term, residual).as_coeff_Mul()
            own = nuisances.needs(weight) - nuisances.needs(sp.Tuple(residual, *terms[:k], *terms[k + 1 :]))
            solved = [x for x in map(nuisances.spelled, own) if isinstance(x, Solution) and is_linear(x)]
            sums = [factor for factor in sp.Mul.make_args(weight) if factor.is_Add and len(atoms_of(factor)) > 2]
            if sums and (len(own) > 2 or len(solved) > 1) and residuals.vanishes(residual, variables_of(weight)):
                terms[k] = number * residual * nuisances.define("h w k", weight)
                break
    return sp.Add(*terms)
