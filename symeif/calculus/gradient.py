"""The nonparametric gradient of a functional, in reverse mode with one rule an operator.

A node m reached with the weight w stands for the change E[w · δm] in the functional. Its rule adds its own term to
the gradient and passes a weight on to the nodes in its definition.
"""

from collections.abc import Sequence

import sympy as sp
from sympy.core.function import AppliedUndef

from ..errors import NoClosedForm, NotDifferentiable
from ..language.functions import Slope, slope_of
from ..language.levels import flowing, level_sets
from ..language.nodes import (
    Density,
    Indicator,
    Mean,
    Operator,
    Solution,
    all_atoms,
    density_node,
    mean,
    operators_in,
)
from ..language.operators import is_atomic
from ..language.phrases import Phrase
from ..language.variables import Continuous, Discrete, Variable, in_order, listed, variables_of
from .cancel_point_masses import cancel_point_masses, with_known_levels
from .derivatives import partial, sensitivities
from .discrete_quantiles import is_step, ranking
from .expectations import Algebra, at_values, held_values, pinned
from .frozen import frozen, frozen_arguments, thawed
from .level_sets import Conditioned, conditioned, level_derivatives, written_out
from .martingales import accumulate
from .point_masses import factored
from .regularity import continuity, smoothness
from .sweep import Sweep, by_centre, rule, slopes


def gradient(functional: sp.Expr, weight: sp.Expr = sp.S.One) -> Sweep:
    """The terms of the nonparametric gradient, and the assumptions that they rest on.

    For a function of variables it is the gradient of E[weight · functional], with the weight and that mean held still.
    """
    sweep = Sweep(Algebra(), assumptions=dict.fromkeys(smoothness(functional)))
    sweep.algebra.keep_whole(functional)
    sweep.push(functional, weight)
    sweep.terms = cancel_point_masses(sweep.run().terms)
    formula = sp.Tuple(*(term.expr for term in sweep.terms))
    sweep.assumptions.update(dict.fromkeys(continuity(formula)))
    for x, rest in sweep.algebra.differentiated:
        _integrate_by_parts(sp.S.One, x, rest, sweep)
    return sweep


def _positivity(chance: sp.Expr) -> Phrase:
    return Phrase("Positivity: ", sp.Gt(chance, 0, evaluate=False), ".")


def transport(node: Mean | Density, weight: sp.Expr, sweep: Sweep) -> list[sp.Expr]:
    """The terms of r(V), for which E[weight · h(the node's arguments)] = E[r · h(V)] for every function h."""
    slots = [slot for slot in node.core.slots if isinstance(slot, Variable)]
    weights = []
    for term in sp.Add.make_args(weight):
        held = held_values(term)
        moved = {v: value for v, value in node.moved.items() if v in slots and held.get(v) != value}
        still = [v for v in slots if v not in moved]
        fixed = {v: value for v, value in moved.items() if isinstance(v, Discrete) and not variables_of(value)}
        targets = {v: sp.Dummy(v.name, real=True) for v in moved if v not in fixed}
        for v, target in targets.items():
            term *= (
                sp.DiracDelta(moved[v] - target) if isinstance(v, Continuous) else Indicator(sp.Eq(moved[v], target))
            )
        r = sweep.algebra.expect(term, still).xreplace({target: v for v, target in targets.items()})
        if targets:
            r /= density_node(targets, (*still, *fixed))
            sweep.assume(Phrase(node, f" is evaluated only inside the support of ({listed(slots)})."))
        if fixed:
            chance = mean(at_values(fixed), still)
            r *= at_values(fixed) / chance
            if still:
                sweep.assume(_positivity(chance.xreplace(held)))
        weights.append(pinned(r))
    return [r for r in weights if r != 0]


def _integrate_by_parts(r: sp.Expr, a: Variable, rest: Sequence[Variable], sweep: Sweep) -> sp.Expr:
    """∂r/∂a + r · ∂log p/∂a, for the density p of `a` given `rest`."""
    p = density_node([a], rest)
    adjoint = partial(r, a) + r * partial(p, a) / p
    # The boundary terms that the identity drops, against two functions so that the two ends cannot cancel.
    leftovers = [mean(adjoint, rest), mean(adjoint * a + r, rest)]
    sweep.assume(
        Phrase(
            r * p, " is continuous in ", a, " and vanishes at the ends of its support, for the integration by parts."
        ),
        None if all_atoms(adjoint, sp.DiracDelta) else mean(sp.Add(*(x**2 for x in leftovers))) / mean(r**2),
    )
    return adjoint


def _by_parts(node: Mean | Density, weight: sp.Expr, sweep: Sweep) -> None:
    """E[r · ∂m/∂a] = −E[(∂r/∂a + r · ∂log p/∂a) · m]."""
    a, *others = node.wrt
    rest = [slot for slot in node.core.slots if isinstance(slot, Variable) and slot != a]
    adjoint = _integrate_by_parts(sp.Add(*transport(node, weight, sweep)), a, rest, sweep)
    if isinstance(node, Density):
        lower = density_node(node.of, node.given, others)
    else:
        constants = {slot: value for slot, value in node.moved.items() if not isinstance(slot, Variable)}
        if constants:
            raise NoClosedForm(f"symeif has no rule for {node}, a derivative that also uses a second copy.")
        lower = mean(node.integrand, node.given, {}, node.event, others)
    sweep.pending[lower] -= adjoint


@rule.register
def _(node: Mean, weight: sp.Expr, sweep: Sweep) -> None:
    """δE[f | V] = E[(f − m)·score | V] + E[δf | V]."""
    if regression := conditioned(node):
        return _given_expressions(regression, weight, sweep)
    if level_sets(node) or level_derivatives(node):
        simpler = written_out(node, frozen_arguments(node))
        return _in_a_level(node, weight, sweep) if simpler is None else sweep.push(simpler, weight)
    if node.wrt:
        return _by_parts(node, weight, sweep)
    if any(not isinstance(slot, Variable) for slot in node.moved):
        return _second_copy(node, weight, sweep)
    centre = mean(node.integrand, node.given, {}, node.event)
    inside = Indicator(node.event)
    for r in transport(node, weight, sweep):
        held = held_values(r)
        r /= mean(inside, node.given).xreplace(held)
        residual = (inside * (node.integrand - centre)).xreplace(held)
        sweep.add(r * residual, node.given, centre.xreplace(held), residual)
        sweep.push(residual, r, within=sp.Tuple(node.integrand, inside).xreplace(held))


def _given_expressions(regression: Conditioned, weight: sp.Expr, sweep: Sweep) -> None:
    """m = E[f | S], with r = E[weight | S]: differentiate the identity E[r(S)·(f − m(S))] = 0 with r held fixed.

    The operators in S move it too, which gives the first step's term of a generated regressor.
    """
    levels, inside = regression.levels, Indicator(regression.event)
    m, r = regression.function, regression.representer(weight)
    if regression.held:
        sweep.assume(_positivity(regression.chance.xreplace(levels)))
    still = {t: frozen(quantity) for t, quantity in levels.items()}
    f, event, r_at, m_at = sp.Tuple(regression.integrand, inside, r, m).xreplace(still)
    residual = event * (f - m_at)
    sweep.add(r_at * residual, regression.given, m_at, residual)
    sweep.push(event * (f - frozen(m_at)), r_at)
    identity = r * inside * (regression.integrand - m)
    call = sp.Function("identity@", real=True)(*levels.values())  # stands for it, so that only the levels move

    def spelled(part: AppliedUndef) -> sp.Expr:
        at = dict(zip(levels, part.args))
        if (slope := slope_of(part.func)) is None:
            return identity.xreplace(at)
        t = list(levels)[slope.position]
        return partial(identity, t).xreplace(at) if flowing(levels[t]) - {*regression.given} else sp.S.Zero

    own = {call.func, *(Slope(call.func, k).at(*call.args).func for k in range(len(levels)))}
    for node, slope in slopes(call):
        calls = (part for part in slope.atoms(AppliedUndef) if part.func in own)
        sweep.pending[node] += slope.xreplace({part: spelled(part) for part in calls})


def _in_a_level(node: Mean, weight: sp.Expr, sweep: Sweep) -> None:
    """∂m/∂t at a level u: the gradient of m(u + h), differentiated in h at zero."""
    slot, h = level_derivatives(node)[0], sp.Dummy("h", real=True)
    others = list(node.wrt)
    others.remove(slot)
    at = frozen_arguments(node)
    shifted = mean(node.integrand, node.given, {**at, slot: at.get(slot, slot) + h}, node.event, others)
    for centred, expr in by_centre(sweep.aside((shifted, weight))).items():
        sweep.add(partial(expr, h).xreplace({h: sp.S.Zero}), centred, node)
    sweep.bind([h], lambda breach: breach.xreplace({h: sp.S.Zero}))


def _second_copy(node: Mean, weight: sp.Expr, sweep: Sweep) -> None:
    """A node such as F(Y) = Pr(Y' <= Y), whose constant slots hold variables of the outer observation.

    Hold those variables still, take the gradient, and then average over the outer observation.
    """
    outer = variables_of(sp.Tuple(*(value for slot, value in node.moved.items() if not isinstance(slot, Variable))))
    shared = [v for v in node.given if v not in node.moved]
    body = sp.Tuple(node.integrand, node.event)
    if shared and (operators_in(body) or any(v in node.moved for v in node.given)):
        # Deeper nodes would average over the shared variables, so draw the copy apart from them and reweigh.
        apart = in_order(outer - set(shared))
        weight = sweep.algebra.expect(weight, (*shared, *apart)) * density_node(apart, shared) / density_node(apart)
        shared, stand_ins = [], {v: sp.Dummy(v.name + "'", real=True) for v in apart}
    else:
        stand_ins = {
            v: sp.Dummy(v.name + "'", real=True) for v in in_order((variables_of(node * weight)) - set(shared))
        }
    at = {slot: value.xreplace(stand_ins) for slot, value in {**node.arguments, **frozen_arguments(node)}.items()}
    for term in sweep.aside((node.func(node.core, *at.values()), weight.xreplace(stand_ins))):
        observed = {v: sp.Dummy(v.name, real=True) for v in in_order(variables_of(term.expr) - set(shared))}
        swapped = term.expr.xreplace(observed).xreplace({dummy: v for v, dummy in stand_ins.items()})
        averaged = sweep.algebra.expect(swapped, shared).xreplace({dummy: v for v, dummy in observed.items()})
        sweep.add(averaged, term.centred, node)
    sweep.bind(stand_ins.values(), lambda breach: mean(breach.xreplace({d: v for v, d in stand_ins.items()})))


@rule.register
def _(node: Density, weight: sp.Expr, sweep: Sweep) -> None:
    """δp(x | V) = p(x | V)·(score − E[score | V])."""
    if node.wrt:
        return _by_parts(node, weight, sweep)
    p = density_node(node.of, node.given)
    for r in transport(node, weight, sweep):
        change = pinned(r * p)
        sweep.add(change - sweep.algebra.expect(change, node.given), node.given, p)


@rule.register
def _(node: Solution, weight: sp.Expr, sweep: Sweep) -> None:
    """δθ = −(∂U/∂θ)⁻¹·δU, for the solution θ of U = 0."""
    if ranked := ranking(node):
        return sweep.push(ranked.quantity, sweep.algebra.expect(weight, ranked.given) * ranked.weight)
    if is_step(node):
        raise NotDifferentiable(f"{node} is a step function of the law, because what it ranks is discrete.")
    if node.is_quantile and is_atomic(node):
        raise NoClosedForm(
            f"symeif has no rule for {node}, a quantile of a discrete quantity at a level or a condition that moves. "
            "Take it given the observation's own variables or numbers, or use numeric_eif."
        )
    at_root = {unknown: frozen(component) for unknown, component in zip(node.unknowns, node.components)}
    pushes = [(e.xreplace(at_root), weight * c) for e, c in zip(node.equations, sensitivities(node))]
    groups = by_centre(sweep.aside(*pushes))
    # Use each equation, as Pr(X <= median) = 1/2.
    values = {
        rest: -value for value, rest in (equation.as_independent(Operator, as_Add=True) for equation, _ in pushes)
    }
    for centred, expr in groups.items():
        known = {thawed(rest): value for rest, value in values.items() if isinstance(rest, Operator)}
        sweep.add(factored(with_known_levels(expr.xreplace(known))), centred, node)


@rule.register(sp.Integral)
@rule.register(sp.Sum)
def _(node: sp.Integral | sp.Sum, weight: sp.Expr, sweep: Sweep) -> None:
    """Leibniz's rule: δ∫f = ∫δf, and f at each end times that end's change."""
    *inner, (index, lower, upper) = node.limits
    body = node.func(node.function, *inner) if inner else node.function
    for end, sign in ((upper, 1), (lower, -1)):
        if end.has(Operator) and isinstance(node, sp.Integral):
            sweep.push(end, sign * weight * body.xreplace({index: end}))
    if variables_of(lower) or variables_of(upper):
        weight *= Indicator(lower <= index) * Indicator(index <= upper)
        lower, upper = -sp.oo if variables_of(lower) else lower, sp.oo if variables_of(upper) else upper
    if weight.has(index) and node.has_free(index):
        raise NoClosedForm(f"Give the nested sums and integrals over {index} different indices.")
    for centred, expr in by_centre(sweep.aside((body, weight))).items():
        sweep.add(accumulate(node.func, expr, (index, lower, upper)), centred, node)
    sweep.bind([index], lambda breach: None)
