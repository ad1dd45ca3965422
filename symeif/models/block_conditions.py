"""The Lagrangian and the first-order conditions of each kind of block, in symbols."""

from collections.abc import Sequence
from dataclasses import replace
from functools import singledispatch

import sympy as sp

from ..calculus.derivatives import partial
from ..calculus.hazard_scores import score_weights
from ..language.hazards import time_index
from ..language.nodes import Indicator, mean
from ..language.variables import listed
from ..printing.display import plain
from .blocks import Block
from .lagrange import FirstOrderConditions, applied, conditional, conditional_density, equal, multipliers, over
from .restrictions.arms import ArmsBlock
from .restrictions.conditional import MomentBlock
from .restrictions.hazards import HazardBlock
from .restrictions.independence import Pooled
from .restrictions.parametric import FamilyBlock
from .restrictions.symmetry import SymmetricBlock
from .restrictions.tilt import TiltBlock


@singledispatch
def conditions_of(block: Block, unknowns: Sequence[sp.Symbol]) -> list[FirstOrderConditions]:
    dropped = [v for v in block.history if v not in block.parents]
    remark = f"Here q is the density of Q with {listed(dropped)} integrated out." if dropped else ""
    kind = "pooled" if dropped else "unrestricted"
    return [conditional_density(f"{block.title}: {kind}", block.variables, block.parents, remark=remark)]


@conditions_of.register
def _(block: Pooled, unknowns: Sequence[sp.Symbol]) -> list[FirstOrderConditions]:
    places = [f"where {listed(map(plain, context.conditions))}" for context, _ in block.cases] + ["elsewhere"]
    found = [conditions_of(piece, unknowns)[0] for _, piece in block.pieces]
    return [
        FirstOrderConditions(f"{c.title}, {at}", c.lagrangian, c.conditions, c.solution, c.remark)
        for c, at in zip(found, places)
    ]


@conditions_of.register
def _(block: MomentBlock, unknowns: Sequence[sp.Symbol]) -> list[FirstOrderConditions]:
    names = {f.symbol: applied(f.symbol.name, f.arguments) for f in block.functions}
    moments = [row.moment for row in block.rows]
    shown = [moment.xreplace(names) for moment in moments]
    base = conditional_density(f"{block.title}: conditional moments", block.variables, block.parents, shown)
    everything, more = (*block.parents, *block.variables), []
    for symbol, held in (*((s, ()) for s in unknowns), *((f.symbol, f.arguments) for f in block.functions)):
        pull = sp.Add(*(x * partial(m, symbol) for x, m in zip(multipliers(len(moments), block.parents), moments)))
        if pull != 0:
            weight = conditional("p", block.variables, block.parents) * (
                applied("q", block.parents) if block.parents else 1
            )
            integrand = (-pull if pull.could_extract_minus_sign() else pull).xreplace(names) * weight
            more.append(equal(over(integrand, [v for v in everything if v not in held])))
    return [FirstOrderConditions(base.title, base.lagrangian, (*base.conditions, *more), base.solution)]


@conditions_of.register
def _(block: FamilyBlock, unknowns: Sequence[sp.Symbol]) -> list[FirstOrderConditions]:
    everything, names = (*block.parents, *block.variables), {s: call for call, s in block.family.calls.items()}
    q, density = applied("q", everything), block.family.factor.density.xreplace(names)
    equations = tuple(
        equal(over(score.xreplace(names) * q, [v for v in everything if v not in held]))
        for symbol, held in (*((s, ()) for s in unknowns), *((f.symbol, f.arguments) for f in block.functions))
        if (score := block.family.score(symbol)) != 0
    )
    title = f"{block.title}: {'parametric' if equations else 'known'}"
    objective = over(q * sp.log(density), everything) if equations else None
    return [
        FirstOrderConditions(
            title, objective, equations, (equal(conditional("p", block.variables, block.parents), density),)
        )
    ]


@conditions_of.register
def _(block: SymmetricBlock, unknowns: Sequence[sp.Symbol]) -> list[FirstOrderConditions]:
    """With p symmetric, ∫ q log p = ∫ (q + its mirror image)/2 · log p, which is a free problem."""
    everything = (*block.parents, *block.variables)
    q = conditional("q", block.variables, block.parents)
    folded = (q + q.xreplace(block.statement.mirror)) / 2
    base = conditional_density("", block.variables, block.parents)
    conditions, solution = (
        tuple(equal(*(side.xreplace({q: folded}) for side in e.args)) for e in part)
        for part in (base.conditions, base.solution)
    )
    moving = [s for s in unknowns if block.statement.about.has(s)]
    more = tuple(equal(over(applied("q", everything) * sp.Derivative(sp.log(folded), s), everything)) for s in moving)
    return [
        FirstOrderConditions(
            f"{block.title}: symmetric", sp.Add(base.lagrangian).xreplace({q: folded}), conditions + more, solution
        )
    ]


@conditions_of.register
def _(block: TiltBlock, unknowns: Sequence[sp.Symbol]) -> list[FirstOrderConditions]:
    tilt, variables = block.statement, block.variables
    p, q, weighted = (
        applied("p", variables),
        applied("q", variables),
        sp.exp(tilt.exponent) * applied("p_0", variables),
    )
    objective = over(tilt.exponent * q, variables) - sp.log(over(weighted, variables))
    equations = tuple(equal(over(tilt.exponent.diff(b) * (q - p), variables)) for b in tilt.beta)
    solution = (equal(p, weighted / over(weighted, variables)),)
    return [
        FirstOrderConditions(
            f"{block.title}: a tilt", objective, equations, solution, "Newton's method starts at β = 0."
        )
    ]


@conditions_of.register
def _(block: ArmsBlock, unknowns: Sequence[sp.Symbol]) -> list[FirstOrderConditions]:
    found = []
    for arm in block.arms:
        parents, where = (
            tuple(v for v in block.parents if v not in arm.held),
            listed(f"{v} = {x}" for v, x in arm.held.items()),
        )
        (own,) = conditions_of(FamilyBlock(block.variables, block.history, parents, arm.family), unknowns)
        found.append(
            replace(own, title=f"{own.title}, where {where}", remark=f"Here q is the density of Q where {where}.")
        )
    (rest,) = conditions_of(block.unrestricted, unknowns)
    return [*found, replace(rest, title=f"{rest.title}, elsewhere")]


@conditions_of.register
def _(block: HazardBlock, unknowns: Sequence[sp.Symbol]) -> list[FirstOrderConditions]:
    found = []
    for regression in block.regressions:
        time, causes = regression.time, regression.causes
        u = time_index(sp.Tuple(*regression.parts))
        names = {time: u} | {value: applied(value.name, (u, *regression.strata)) for value in regression.functions}
        total = sp.Sum if regression.discrete else sp.Integral
        limit = u, time.space.inf, time.space.sup
        equations = []
        for unknown in (*unknowns, *regression.functions):
            pairs = zip(causes, score_weights(regression, unknown))
            pull = sp.Add(
                *(c.context * a.xreplace(names) * (c.hazard.at_time(u) - c.formula.xreplace(names)) for c, a in pairs)
            )
            if pull != 0 and unknown in unknowns:
                equations.append(equal(total(mean(Indicator(time >= u) * pull), limit)))
            elif pull != 0:
                equations.append(equal(mean(Indicator(time >= u) * pull, regression.strata)))
        solution = tuple(equal(applied("lambda", (u, *regression.given)), c.formula.xreplace(names)) for c in causes)
        remark = "The likelihood is a product over times. Expectations and hazards in the conditions are under Q. "
        remark += "All else about this factor stays as it is under Q."
        found.append(
            FirstOrderConditions(f"{block.title}: a formula for a hazard", None, tuple(equations), solution, remark)
        )
    return found
