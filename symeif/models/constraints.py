"""Restrictions as the general mechanism takes them, each tested against a Lagrange multiplier."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from ..calculus.derivatives import partial
from ..calculus.expectations import Algebra
from ..calculus.gradient import gradient
from ..calculus.sweep import GradientTerm, Sweep
from ..errors import NotDifferentiable
from ..language.functions import slope_of
from ..language.nodes import all_atoms, rewrite
from ..language.variables import is_finite, listed, variables_of
from .blocks import Restriction

Unknown: TypeAlias = sp.Symbol | UndefinedFunction


def primitive(function: UndefinedFunction) -> UndefinedFunction:
    """The function that this one is, or is a derivative of."""
    return primitive(slope.primitive) if (slope := slope_of(function)) else function


def unknowns_in(expr: sp.Basic) -> set[Unknown]:
    """The plain symbols and the undefined functions under `expr`."""
    return (expr.free_symbols - variables_of(expr)) | {primitive(call.func) for call in all_atoms(expr, AppliedUndef)}


def with_functions(expr: sp.Basic, values: Mapping[UndefinedFunction, Callable[..., sp.Expr]]) -> sp.Basic:
    """`expr` with other functions in place of some undefined ones, in their derivatives too."""

    def value(function: UndefinedFunction, arguments: Sequence[sp.Expr]) -> sp.Expr:
        if function in values or not (slope := slope_of(function)):
            return values[function](*arguments)
        k, x = slope.position, sp.Dummy(real=True)
        moved = value(slope.primitive, [*arguments[:k], x, *arguments[k + 1 :]])
        return partial(moved, x).xreplace({x: arguments[k]})

    def rule(part: sp.Basic) -> sp.Basic:
        return (
            value(part.func, part.args) if isinstance(part, AppliedUndef) and primitive(part.func) in values else part
        )

    return rewrite(expr, rule) if values else expr


def direction_of(function: UndefinedFunction) -> UndefinedFunction:
    """The function that stands for a small change in an unknown one."""
    return sp.Function(f"δ{function.name}", real=True)


def slope_in(expr: sp.Expr, unknown: Unknown) -> sp.Expr:
    """The derivative in an unknown number, or in an unknown function along its `direction_of`."""
    if unknown not in unknowns_in(expr):
        return sp.S.Zero
    if isinstance(unknown, sp.Symbol):
        return partial(expr, unknown)
    t, change = sp.Dummy(real=True), direction_of(unknown)
    moved = with_functions(expr, {unknown: lambda *at: unknown(*at) + t * change(*at)})
    return partial(moved, t).xreplace({t: sp.S.Zero})


class Constraint:
    """E[weight · residual] = 0 for every value of `multiplier`, a function of `arguments` or else a number."""

    def __init__(self, restriction: Restriction, number: int, unknowns: Sequence[Unknown]) -> None:
        self.restriction, self.statement = restriction, restriction.written()
        self.arguments = self.statement.indexed_by
        self.multiplier: Unknown = (sp.Function if self.arguments else sp.Symbol)(f"ξ{number}", real=True)
        self.weight, self.residual = self.statement.tested(self.multiplier if self.arguments else self._constant)
        self._slopes: dict[Unknown, sp.Expr] = {}
        for argument in self.arguments if self.weight == 1 else ():
            if all(map(is_finite, variables_of(argument))) and (moving := unknowns_in(argument) & set(unknowns)):
                raise NotDifferentiable(
                    f"{listed(sorted(moving, key=str))} cannot move smoothly under {restriction}, because {argument} "
                    "is discrete. Give it a value."
                )

    def _constant(self) -> sp.Expr:
        return self.multiplier

    @cached_property
    def gradient(self) -> Sweep:
        """G[ξ]. The weight is held still, since at a law in the model it multiplies zero."""
        if (known := self.statement.forbidden(self.multiplier)) is not None:
            return Sweep(Algebra(), [GradientTerm(known, frozenset(self.statement.given), self.residual)])
        return gradient(self.residual, self.weight)

    @property
    def forbidden(self) -> sp.Expr:
        return self.gradient.total

    def slope(self, unknown: Unknown) -> sp.Expr:
        """The residual's derivative in an unknown, whose mean with the weight is D[ξ]."""
        if unknown not in self._slopes:
            self._slopes[unknown] = slope_in(self.residual, unknown)
        return self._slopes[unknown]
