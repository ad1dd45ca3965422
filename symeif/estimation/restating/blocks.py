"""What estimation needs to know about each kind of block: one function a question, and one rule a kind."""

from collections.abc import Mapping
from functools import singledispatch
from typing import Any

import sympy as sp

from ...calculus.derivatives import partial
from ...calculus.expectations import Algebra, Held, at_values
from ...errors import SymEIFError
from ...language.nodes import Solution, all_operators, mean
from ...language.variables import Discrete, Variable, variables_of
from ...models.blocks import Block
from ...models.model import Model, Shortcuts
from ...models.restrictions.arms import ArmsBlock
from ...models.restrictions.conditional import MomentBlock
from ...models.restrictions.independence import Pooled
from ...models.restrictions.parametric import FamilyBlock

USE_A_LAW = "Use a fitted law: law=project(Law.kde(data, model), model), or Law.empirical for a parametric model."


def for_learners(model: Model, nuisances: Any) -> Model:
    """The model without its closed forms, if in them an unknown function is a different root at each row.

    A user who supplies functions may be supplying those roots.
    """
    roots = [n for f in model.functions.values() for n in all_operators(f.value) if isinstance(n, Solution)]
    values = nuisances.values() if isinstance(nuisances, Mapping) else ()
    rough = any(not isinstance(v, Discrete) for root in roots for v in variables_of(root))
    rough = rough and all(hasattr(value, "fit") for value in values)
    chosen = any(hasattr(value, "transform") and not hasattr(value, "predict") for value in values)
    inside = any(block.stated and block.functions for block in model.blocks)
    general = model.general or rough or inside or (chosen and model.functions)
    return model.with_shortcuts(Shortcuts.KNOWN) if general else model


def _unlearnable(block: Block) -> SymEIFError:
    return SymEIFError(f"Learners cannot fit the law of {block.title} inside this model. {USE_A_LAW}")


@singledispatch
def check_learnable(block: Block) -> None:
    """Refuse a factor that separate regressions would not keep inside the model, as is any kind with no rule here."""
    if not block.plain:
        raise _unlearnable(block)


@check_learnable.register
def _(block: MomentBlock | FamilyBlock | ArmsBlock) -> None:
    pass


@check_learnable.register
def _(block: Pooled) -> None:
    if any(context.event != sp.true for context, _ in block.cases):
        raise _unlearnable(block)


@singledispatch
def arms_of(block: Block) -> set[Variable]:
    """The variables at each value of which the factor has other parents, so that it is fitted arm by arm."""
    return set()


@arms_of.register
def _(block: Pooled) -> set[Variable]:
    return {v for context, _ in block.cases for v, _ in context.values}


@singledispatch
def needs_restating(block: Block) -> bool:
    """Whether a direct fit of an expectation over the factor would leave the model."""
    return not block.free


@needs_restating.register
def _(block: MomentBlock) -> bool:
    return block.parents != block.history  # the EIF itself corrects for a broken moment


@singledispatch
def stated_mean(block: Block, f: sp.Expr, held: Held) -> sp.Expr | None:
    """The expectation of f over an explicit factor, if that is a finite sum."""
    return None


@stated_mean.register
def _(block: FamilyBlock, f: sp.Expr, held: Held) -> sp.Expr | None:
    factor = block.family.stated
    if not factor.masses:
        return None
    terms = (mass * f.xreplace({block.variables[0]: k}) for k, mass in zip(factor.supports[0], factor.masses))
    return sp.Add(*terms).xreplace(held)


@singledispatch
def estimating_equations(block: Block, unknowns: list[sp.Symbol]) -> tuple[sp.Expr, list[sp.Expr]]:
    """A loss whose minimum is near the unknown numbers, and unconditional equations that they solve."""
    return sp.S.Zero, []


@estimating_equations.register
def _(block: FamilyBlock, unknowns: list[sp.Symbol]) -> tuple[sp.Expr, list[sp.Expr]]:
    if block.family.factor.free_symbols.isdisjoint(unknowns):
        return sp.S.Zero, []
    return -mean(sp.log(block.family.factor.density)), [mean(block.family.score(s)) for s in unknowns]


@estimating_equations.register
def _(block: ArmsBlock, unknowns: list[sp.Symbol]) -> tuple[sp.Expr, list[sp.Expr]]:
    arms = [arm for arm in block.arms if not arm.family.factor.free_symbols.isdisjoint(unknowns)]

    def total(parts: list[sp.Expr]) -> sp.Expr:
        return sp.Add(*(mean(at_values(arm.held)) * mean(f, arm.held, arm.held) for arm, f in zip(arms, parts)))

    scores = [total([arm.family.score(s) for arm in arms]) for s in unknowns] if arms else []
    return -total([sp.log(arm.family.factor.density) for arm in arms]), scores


@estimating_equations.register
def _(block: MomentBlock, unknowns: list[sp.Symbol]) -> tuple[sp.Expr, list[sp.Expr]]:
    values = {f.symbol: f.value for f in block.functions}
    moments = [row.moment.xreplace(values) for row in block.rows]
    slopes = [[partial(moment, s) for moment in moments] for s in unknowns]
    equations = [
        mean(sp.Add(*(Algebra().expect(slope, block.parents) * moment for slope, moment in zip(row, moments))))
        for row in slopes
    ]
    exogenous = variables_of(sp.Tuple(*(row[0] for row in slopes))) <= set(block.parents)
    return mean(moments[0] ** 2) if exogenous else sp.S.Zero, equations
