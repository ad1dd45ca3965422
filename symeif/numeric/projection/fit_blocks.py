"""The KL projection of a measure, block by block: one rule a kind of block."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import singledispatch

import sympy as sp

from ...calculus.derivatives import partial
from ...integration import graph as g
from ...integration.graph import ONE, Node
from ...language.nodes import mean
from ...language.variables import is_finite, listed
from ...laws.lowering import Lowering, symbols
from ...laws.measures import Conditional, Fixed, Mapped, Measure, Mixture, Reweighted, Solved
from ...mechanism.breaches import average, tilt_scores, tilted
from ...models.blocks import Block, Pointwise
from ...models.lagrange import tilt_ratio
from ...models.restrictions.conditional import MomentBlock
from ...models.restrictions.independence import Pooled
from ...models.restrictions.parametric import FamilyBlock
from ...models.restrictions.symmetry import SymmetricBlock
from ...models.restrictions.tilt import TiltBlock


@dataclass(frozen=True)
class BlockFit:
    """A block's KL projection at fixed unknowns, and its part of each unknown's first-order condition."""

    measure: Measure
    scores: Mapping[sp.Symbol, Node] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _WithSupport:
    """A factor of several variables that, with only some of them summed out, still cancels what is undefined."""

    factor: Conditional

    @property
    def own(self) -> Sequence[Node]:
        return self.factor.own

    def joint(self, body: Node, fixed: Fixed) -> Node:
        found, kept = self.factor.joint(body, fixed), fixed.intersection(self.own)
        if not any(is_finite(s.data) for s in kept) or g.is_weight(found):
            return found
        return g.support(self.factor.measure.joint(ONE, self.factor.given | kept)) * found


def conditional_law(block: Block, lower: Lowering, ratio: Node = ONE) -> Measure:
    found = Conditional(lower.measure, tuple(map(g.symbol, block.variables)), symbols(block.parents), ratio)
    return _WithSupport(found) if len(block.variables) > 1 and any(map(is_finite, block.variables)) else found


def profiled(functions: Sequence[Pointwise], scores: Mapping[sp.Symbol, Node], lower: Lowering) -> dict[Node, Node]:
    """Unknown functions at their first-order conditions, solved point by point. `scores` are not yet averaged."""
    if not functions:
        return {}
    unknowns = tuple(g.symbol(f.symbol) for f in functions)
    equations = [average(lower, scores[f.symbol], f.arguments) for f in functions]
    system = g.System(unknowns, "profile", listed(f.symbol.name for f in functions))
    return dict(zip(unknowns, g.solve(system, equations, [lower(f.value) for f in functions])))


@singledispatch
def fit_block(block: Block, lower: Lowering, unknowns: Sequence[sp.Symbol]) -> BlockFit:
    """The KL projection of `lower`'s measure."""
    return BlockFit(conditional_law(block, lower))


@fit_block.register
def _(block: Pooled, lower: Lowering, unknowns: Sequence[sp.Symbol]) -> BlockFit:
    weights, measures = zip(*((g.weight(lower(where)), conditional_law(b, lower)) for where, b in block.pieces))
    return BlockFit(Mixture(weights, measures))


@fit_block.register
def _(block: MomentBlock, lower: Lowering, unknowns: Sequence[sp.Symbol]) -> BlockFit:
    rows, functions = block.rows, block.functions
    xi = [sp.Dummy("xi", real=True) for _ in rows]
    ratio, dual = tilt_ratio([row.moment for row in rows], xi)
    equations = [lower(mean(r.moment * ratio, block.parents) + (1 - r.context) * x) for r, x in zip(rows, xi)]
    system = g.System(tuple(map(g.symbol, xi)), "multipliers", f"the multipliers given {listed(block.parents)}")
    solved = dict(zip(system.unknowns, g.solve(system, equations, [g.ZERO] * len(rows))))

    def score(symbol: sp.Symbol) -> sp.Expr:
        pull = sp.Add(*(x * partial(row.moment, symbol) for row, x in zip(rows, xi)))
        # What is the same throughout the factor needs no integral, since at the solution the factor has mass one.
        return -partial(mean(dual, block.parents), symbol) if pull.has(*block.variables) else pull

    scores = {s: g.substitute(lower(score(s)), solved) for s in (*unknowns, *(f.symbol for f in functions))}
    values = profiled(functions, scores, lower)
    tilt = g.substitute(g.substitute(lower(ratio), solved), values)
    return BlockFit(
        conditional_law(block, lower, tilt), {s: average(lower, g.substitute(scores[s], values)) for s in unknowns}
    )


@fit_block.register
def _(block: FamilyBlock, lower: Lowering, unknowns: Sequence[sp.Symbol]) -> BlockFit:
    functions = block.functions
    scores = {s: lower(block.family.score(s)) for s in (*unknowns, *(f.symbol for f in functions))}
    values = profiled(functions, scores, lower)
    measure = Solved(block.family.factor.measure(Lowering()), values)
    return BlockFit(measure, {s: average(lower, g.substitute(scores[s], values)) for s in unknowns})


@fit_block.register
def _(block: SymmetricBlock, lower: Lowering, unknowns: Sequence[sp.Symbol]) -> BlockFit:
    statement, own, half = block.statement, conditional_law(block, lower), g.const("1/2")
    likelihood = sp.log(statement.density + statement.density.xreplace(statement.mirror))
    measure: Measure = Mixture((half, half), (own, Mapped(own, lower(statement.mirror[statement.variable]))))
    later = len(lower.measure.own) > len(block.history) + 1
    if later and block.moves_with(unknowns) and statement.variable.space != sp.S.Reals:
        # Later factors are undefined on the sliver that a moved centre mirrors out of the support, so leave it out.
        inside = g.mul(*(g.support(lower(statement.density.xreplace(at))) for at in ({}, statement.mirror)))
        measure = Conditional(Reweighted(measure, inside), own.own, symbols(block.parents))
    return BlockFit(measure, {s: lower(mean(partial(likelihood, s))) for s in unknowns})


@fit_block.register
def _(block: TiltBlock, lower: Lowering, unknowns: Sequence[sp.Symbol]) -> BlockFit:
    return BlockFit(tilted(block.statement), tilt_scores(block.statement, lower))


@singledispatch
def log_slope(block: Block, unknown: sp.Symbol) -> sp.Expr:
    """The derivative in an unknown of an explicit block's log density."""
    raise NotImplementedError(f"A {type(block).__name__} has no explicit density.")


@log_slope.register
def _(block: FamilyBlock, unknown: sp.Symbol) -> sp.Expr:
    return block.family.score(unknown)


@log_slope.register
def _(block: TiltBlock, unknown: sp.Symbol) -> sp.Expr:
    return (h := partial(block.statement.exponent, unknown)) - mean(h)
