"""Factors whose density is a formula: known, or with unknown numbers or functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from ...calculus.derivatives import partial
from ...calculus.expectations import at_values
from ...errors import NoClosedForm, NotDifferentiable
from ...language.nodes import density_node, mean
from ...language.variables import Continuous, Variable, is_binary, listed, variables_of
from ...laws.distributions.checking import is_normalised
from ...laws.distributions.factors import Factor
from ...laws.law import show_factor
from ...printing.display import Math
from ..blocks import Block, Pointwise, Restriction
from .equations import Equation
from .functions import minimisers, stand_ins


def log_derivative(f: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """∂ log f / ∂x, factor by factor so that nothing is left to cancel."""
    if isinstance(f, sp.Mul):
        return sp.Add(*(log_derivative(factor, x) for factor in f.args))
    if isinstance(f, sp.exp):
        return partial(f.args[0], x)
    if isinstance(f, sp.Pow):
        return f.exp * log_derivative(f.base, x) + (partial(f.exp, x) * sp.log(f.base) if f.exp.has(x) else 0)
    return partial(f, x) / f if f.has(x) else sp.S.Zero


class Family(Restriction):
    """The density of `factor.variables` given `given` is that of `factor`.

    It has a closed form only if `pointwise`: its unknown functions are of the conditions, and its mass is always one.
    """

    def __init__(self, factor: Factor, given: Sequence[Variable], unknowns: Sequence[Any]) -> None:
        self.stated, self.given = factor, tuple(given)
        try:
            self.calls, self.pointwise = stand_ins(factor.density, given), True
        except NoClosedForm:
            self.calls, self.pointwise = {}, False
        self.factor = factor.xreplace(self.calls)
        if self.pointwise and not factor.family and self.factor.free_symbols & {*unknowns, *self.calls.values()}:
            self.pointwise = is_normalised(self.factor)
        self.parents = tuple(v for v in given if v in factor.free_symbols)
        self.scope = frozenset((*given, *factor.variables))
        edges = [
            r
            for r in self.factor.density.atoms(Relational)
            if any(isinstance(v, Continuous) for v in variables_of(r) & set(factor.variables))
        ]
        ends = sp.Tuple(*self.factor.ends, *edges)
        if moving := sorted(ends.free_symbols & {*unknowns, *self.calls.values()} | ends.atoms(AppliedUndef), key=str):
            raise NotDifferentiable(
                f"The support of {listed(factor.variables)} moves with {listed(moving)}, so the model is not "
                "regular and has no efficient influence function. Fix the support."
            )

    def block(self, free: Block, statements: Sequence[Restriction]) -> Block | None:
        alone = self.pointwise and len(statements) == 1 and self.scope == {*free.variables, *self.given}
        return FamilyBlock(self.factor.variables, free.history, self.parents, self) if alone else None

    def shown(self) -> Math:
        return show_factor(self.stated, self.given)

    @property
    def expressions(self) -> sp.Tuple:
        return sp.Tuple(self.stated.density, *self.stated.ends)

    @property
    def density(self) -> sp.Expr:
        """The density as stated, and zero outside its support."""
        factor = self.stated
        ranges = [(v, s) for v, s in zip(factor.variables, factor.supports) if isinstance(s, sp.Tuple)]
        inside = (sp.And(s[0] <= v, v <= s[1]) for v, s in ranges if tuple(s) != (-sp.oo, sp.oo))
        return sp.Mul(*(sp.Piecewise((1, event), (0, True)) for event in inside)) * factor.density

    def written(self) -> Restriction:
        return Equation(sp.Eq(density_node(self.stated.variables, self.given), self.density, evaluate=False))

    def score(self, unknown: sp.Symbol) -> sp.Expr:
        (variable, *_), masses = self.factor.variables, self.factor.masses
        if not masses:
            return sp.Add(*map(sp.factor_terms, sp.Add.make_args(log_derivative(self.factor.density, unknown))))
        if is_binary(variable) and len(masses) == 2:
            slope = partial(masses[1], unknown) / (masses[1] * (1 - masses[1]))
            tidy = sp.factor(slope) if sp.count_ops(slope) < 80 and slope.has(sp.exp) else slope
            return min(tidy, slope, key=sp.count_ops) * (variable - masses[1])
        cells = zip(self.factor.supports[0], masses)
        return sp.Add(*(at_values({variable: k}) * log_derivative(mass, unknown) for k, mass in cells))

    def unknown_functions(self) -> list[Pointwise]:
        return minimisers(-sp.log(self.factor.density), self.calls)

    def facts(self) -> dict[sp.Expr, sp.Expr]:
        factor = self.stated
        if not factor.masses:
            return {density_node(factor.variables, self.parents): self.density}
        variable = factor.variables[0]
        return {mean(at_values({variable: k}), self.parents): p for k, p in zip(factor.supports[0], factor.masses)}


@dataclass(frozen=True)
class FamilyBlock(Block):
    family: Family

    @property
    def stated(self) -> Factor:
        return self.family.stated

    @property
    def explicit(self) -> bool:
        return not self.family.calls

    @property
    def functions(self) -> Sequence[Pointwise]:
        return self.family.unknown_functions()
