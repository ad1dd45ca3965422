"""A named family in a general model, as a block whose parameters are free functions, and equations that tie them.

So Normal(Y, f(U) + g(V), 1) needs a multiplier in U and V, where the equation for its density would need one in Y too.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import sympy as sp

from ..calculus.expectations import Algebra
from ..language.nodes import mean
from ..language.variables import is_finite
from ..laws.distributions import families
from .blocks import Pointwise, Restriction
from .constraints import Unknown, unknowns_in
from .lagrange import applied
from .restrictions.equations import Equation
from .restrictions.functions import Standing
from .restrictions.parametric import Family


class ScoreEquation(Equation):
    """A parameter's score, at the value that the model states, has mean zero given the factor's parents."""

    is_score = True

    def __init__(self, score: sp.Expr, family: Family) -> None:
        super().__init__(sp.Eq(mean(score, family.parents), 0, evaluate=False))
        self.score, self.given = score, family.given

    def written(self) -> Restriction:
        return self

    def facts(self) -> dict[sp.Expr, sp.Expr]:
        return Equation(sp.Eq(Algebra().reduce(self.functional), 0, evaluate=False)).facts()

    def forbidden(self, multiplier: Callable[..., sp.Expr]) -> sp.Expr:
        return (multiplier(*self.indexed_by) if self.indexed_by else multiplier) * self.score


class FreedFamily(Family):
    """`values` has what the model states for each parameter that it has set free."""

    def __init__(self, family: Family, unknowns: Sequence[Unknown]) -> None:
        vars(self).update(vars(family), pointwise=True)
        stated, self.values, arguments = family.stated, dict[sp.Symbol, sp.Expr](), []
        for k, argument in enumerate(stated.arguments):
            if not unknowns_in(argument).isdisjoint(unknowns):
                self.values[symbol := Standing(f"θ_{stated.variables[0].name}{k + 1}", real=True)] = argument
                argument = symbol
            arguments.append(argument)
        density, _ = families.density_and_supports(families.kind_of(str(stated.family))(*arguments), stated.variables)
        self.factor = replace(stated, density=density, arguments=tuple(arguments))
        self.calls = {applied(symbol.name, self.parents): symbol for symbol in self.values}

    def unknown_functions(self) -> list[Pointwise]:
        return [Pointwise(symbol, self.parents, value) for symbol, value in self.values.items()]

    def equations(self) -> list[Restriction]:
        """With no factor that is free of the outcome, since least squares could shrink that to nothing."""
        scores = (sp.factor_terms(sp.together(self.score(symbol))) for symbol in self.values)
        random = (score.as_independent(*self.factor.variables, as_Add=False)[1] for score in scores)
        return [ScoreEquation(score.xreplace(self.values), self) for score in random]


def freed(statement: Restriction, unknowns: Sequence[Unknown]) -> FreedFamily | None:
    if not isinstance(statement, Family) or unknowns_in(statement.expressions).isdisjoint(unknowns):
        return None
    factor = statement.stated
    if not factor.family or not families.kind_of(factor.family) or is_finite(factor.variables[0]):
        return None
    plain = all(isinstance(x, sp.Expr) and not x.has(*factor.variables) for x in factor.arguments)
    return FreedFamily(statement, unknowns) if plain else None
