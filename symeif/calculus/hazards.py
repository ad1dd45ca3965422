"""The derivatives and the gradients of a hazard, and of an unknown function in a formula for one."""

from functools import singledispatch

import sympy as sp

from ..errors import NoClosedForm
from ..language.hazard_regressions import Curve
from ..language.hazards import Hazard, Rate, time_index
from ..language.nodes import Indicator
from ..language.operators import Index
from ..language.phrases import Phrase
from ..language.variables import Continuous, Variable, is_finite, variables_of
from .derivatives import _outer, _slot, partial
from .expectations import held_values, pinned
from .frozen import frozen
from .gradient import transport
from .hazard_scores import coefficients, direction, influence
from .martingales import accumulate
from .sweep import Sweep, by_centre, rule


@_outer.register
def _(f: Hazard, k: int) -> sp.Expr:
    """The slope of p(u, event | V) / Pr(Z ≥ u | V) in one argument."""
    slot, x = _slot(f, k), sp.Dummy(real=True)
    there = f.func(f.core, *{**f.arguments, slot: x}.values())
    return partial(there.definition, x).xreplace({x: f.args[k]})


@_outer.register
def _(f: Curve, k: int) -> sp.Expr:
    """As a coefficient moves, the functions make up for the part of its score that they can."""
    if isinstance(slot := _slot(f, k), Variable):
        raise NoClosedForm(f"symeif has no rule for the slope of {f} in {slot}. Use its integral over time.")
    u = time_index(f)
    slope = -coefficients(f.regression, direction(f.regression, slot, u), u)[f.index]
    return slope.xreplace({u: f.at} | f.conditions)


@rule.register
def _(node: Rate, weight: sp.Expr, sweep: Sweep) -> None:
    """Reached with the weight w, a rate adds E[w | V] times what the events at its time do to it."""
    if variables_of(node.at):
        return _at_a_random_time(node, weight, sweep)
    at_risk = node.at_time(time_index(node.at_time(node.time))).at_risk
    sweep.assume(Phrase("Positivity: ", at_risk, " > 0 at every time that the parameter uses."))
    integrated = any(isinstance(s, Index) for s in node.at.free_symbols)
    for r in transport(node.at_risk, weight, sweep):
        for factor, rate in _events(node):
            rate = rate.xreplace(held_values(r))
            # At a single instant of a continuous time, the point mass in dN stays.
            point = isinstance(node.time, Continuous) and not integrated
            sweep.add(pinned(r * factor) * (rate.increment.definition if point else rate.increment), rate.given, node)


@singledispatch
def _events(node: Rate) -> list[tuple[sp.Expr, Hazard]]:
    """Pairs (a, λ) such that the node, with its conditions free, moves by Σ a·dM, for the martingale of each λ."""
    raise NotImplementedError(f"The gradient has no rule for {type(node).__name__}.")


@_events.register
def _(node: Hazard) -> list[tuple[sp.Expr, Hazard]]:
    """λ(u | V) moves by dM(u) / Pr(Z ≥ u | V)."""
    if node.core.depth > 1:
        raise NoClosedForm(f"symeif has no rule for {node}, whose event depends on the law.")
    free = node.func(node.core, node.at, *node.core.slots[1:])
    return [(Indicator(node.within) / free.at_risk, free)]


@_events.register
def _(node: Curve) -> list[tuple[sp.Expr, Hazard]]:
    """Within the model, a function moves by its score over its information at that time."""
    causes, weights = node.regression.causes, influence(node.regression, node.index, node.at)
    return [(cause.context * a, cause.hazard.at_time(node.at)) for cause, a in zip(causes, weights) if a != 0]


def _at_a_random_time(node: Rate, weight: sp.Expr, sweep: Sweep) -> None:
    """λ(a) is the total over u of λ(u) times a point mass at a."""
    if is_finite(node.time):
        for u in node.time.values:
            sweep.pending[node.at_time(u)] += weight * Indicator(sp.Eq(node.at, u))
        return
    u, space = time_index(node, weight), node.time.space
    if isinstance(node.time, Continuous):
        kind, mass = sp.Integral, sp.DiracDelta(node.at - u)
    else:
        kind, mass = sp.Sum, Indicator(sp.Eq(node.at, u))
    there = node.func(node.core, u, *map(frozen, node.args[2:]))
    for centred, expr in by_centre(sweep.aside((there, weight * mass))).items():
        sweep.add(accumulate(kind, expr, (u, space.inf, space.sup)), centred, node)
