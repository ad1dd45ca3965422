"""Why each kind of nuisance gives the weight and the residual that it does."""

from collections.abc import Iterator
from functools import singledispatch

import sympy as sp

from ...calculus.derivatives import partial
from ...calculus.expectations import at_values, held_values
from ...calculus.level_sets import conditioned
from ...language.hazard_regressions import Curve
from ...language.hazards import Rate
from ...language.levels import level_sets
from ...language.nodes import Density, Indicator, Mean, Operator, Solution, density_node, mean
from ...language.phrases import Phrase, joined
from ...language.variables import Discrete, Variable, variables_of
from ...printing.display import Block, Math, Text
from ..naming.patterns import held_in
from .notation import Change, Notation, Total, Weighted, say

_NOUNS = {Density: "density", Curve: "function", Rate: "hazard", sp.Integral: "integral", sp.Sum: "sum"}


def noun(node: sp.Expr) -> str:
    if isinstance(node, Mean | Density) and node.wrt:
        return "derivative"
    if isinstance(node, Solution):
        return "quantile" if node.is_quantile else "root"
    if isinstance(node, Mean):
        chance = all(isinstance(factor, Indicator) for factor in sp.Mul.make_args(node.integrand))
        return "probability" if chance else "regression" if node.given else "mean"
    return next((word for kind, word in _NOUNS.items() if isinstance(node, kind)), "quantity")


@singledispatch
def reasons(node: sp.Expr, weight: sp.Expr, write: Notation) -> Iterator[Block]:
    """The argument for a node that is reached with `weight`, up to its result. It opens with a `Text`."""
    yield Text("Differentiate its definition.")


@singledispatch
def closing(node: sp.Expr, write: Notation) -> Text:
    """How the terms of the nodes inside this one become its own."""
    return Text("Adding these up,")


def _is_copied(node: Mean) -> bool:
    return any(not isinstance(slot, Variable) for slot in node.moved) and not (node.wrt or level_sets(node))


def _by_parts(node: Mean | Density) -> Text:
    return say(
        *("Integrate by parts in ", node.wrt[0], ", where the boundary terms vanish by assumption. That moves the "),
        "derivative to the weight times the density, and changes the sign:",
    )


def _reweighting(node: Operator, weight: sp.Expr, write: Notation) -> Iterator[Text]:
    """Why a function's weight at its arguments becomes another one at the observed values."""
    slots = [slot for slot in node.core.slots if isinstance(slot, Variable) and slot != getattr(node, "time", None)]
    moved = {v: x for v, x in node.moved.items() if v in slots and held_values(weight).get(v) != x}
    fixed = {v: x for v, x in moved.items() if isinstance(v, Discrete) and not variables_of(x)}
    still, parts = [v for v in slots if v not in moved], []
    if variables_of(weight) - set(slots):
        given = Phrase(" given ", joined(still)) if still else ""
        parts += ["By the tower rule, only the mean of its weight", given, " counts. "]
    if fixed:
        events, chance = joined([sp.Eq(v, x) for v, x in fixed.items()]), mean(at_values(fixed), still)
        held = {v: x for v, x in held_values(weight).items() if v not in fixed}
        ratio = write.short((at_values(fixed) / chance).xreplace(held))
        parts += ["To condition on ", events, " is to weight by ", ratio, ". "]
    if others := [v for v in moved if v not in fixed]:
        parts += ["It is evaluated away from the observed ", joined(others), ", so change variables: that weights by "]
        parts += ["the density of its argument over that of ", joined(others), ". "]
    if getattr(node, "event", sp.true) != sp.true and isinstance(node, Mean):
        parts += ["To condition on ", write.short(node.event), " is to weight by its indicator over its probability. "]
    if parts:
        yield say(*parts[:-1], parts[-1].rstrip())


@reasons.register
def _(node: Mean, weight: sp.Expr, write: Notation) -> Iterator[Block]:
    if regression := conditioned(node):
        levels = joined(write.short(quantity) for quantity in regression.levels.values())
        yield say(
            *("It is a regression on ", levels, ", so its residual is orthogonal to every function of that, and to "),
            "the mean of its weight given that in particular. Differentiate this identity by the rule for a mean. ",
            "Whatever moves the regressor moves the identity too.",
        )
    elif any(not isinstance(slot, Variable) for slot in node.wrt):
        yield Text("It is a slope in a level. Shift the level by h, and differentiate the result in h at zero.")
    elif node.wrt:
        yield _by_parts(node)
    elif level_sets(node):
        yield Text("It is conditional on a level set, so it is a ratio of two means that hold a point mass there.")
    elif _is_copied(node):
        yield Text(
            "Its argument comes from the observation, and its own mean is over an independent copy. First hold the "
            "observation fixed, and mark it with a prime."
        )
    else:
        yield from _plain_mean(node, write)
        yield from _reweighting(node, weight, write)


def _plain_mean(node: Mean, write: Notation) -> Iterator[Block]:
    own = mean(node.integrand, node.given, held_in(node), node.event)
    if node.event.has(Operator) or not (node.given or node.event != sp.true):
        moving = ", and its event moves with the law too" * node.event.has(Operator)
        yield say("Apply the rule for a mean to ", write.short(node.integrand), f"{moving}.")
        return
    f = write.short(node.integrand.xreplace(own.moved))
    inner = [write.like(own, Change(f, write.t))] if node.integrand.has(Operator) else []
    fuller = "In the model it is also the regression on the fuller set of conditions below. " * write.is_reduced(own)
    yield Text(f"{fuller}By the rule for a mean,")
    yield Math(write.change(own), Total(write.like(own, Weighted(f - write.short(own), write.s)), *inner))


@closing.register
def _(node: Mean, write: Notation) -> Text:
    return Text("Averaging over the primed observation," if _is_copied(node) else "Differentiating in h,")


@reasons.register
def _(node: Density, weight: sp.Expr, write: Notation) -> Iterator[Block]:
    if node.wrt:
        yield _by_parts(node)
        return
    p = density_node(node.of, node.given)
    scores = [
        Mean._applied(given, (write.s, sp.Tuple(*given), sp.true, sp.Tuple()), {})
        for given in (node.core.slots, node.given)
        if given
    ]
    yield Text("A density moves by itself times its own score:")
    yield Math(write.change(p), Weighted(write.short(p), scores[0] - sum(scores[1:])))
    yield from _reweighting(node, weight, write)
    given = Phrase(" given ", joined(node.given)) if node.given else ""
    yield say("So its term is the weight times the density, less the mean of that", given, ":")


@reasons.register
def _(node: Solution, weight: sp.Expr, write: Notation) -> Iterator[Block]:
    at_root, name = dict(zip(node.unknowns, node.components)), write.subject(node)
    yield say("At every law of the path, ", joined(map(write.subject, node.components), " and "), " must solve")
    for equation in node.equations:
        number, rest = equation.xreplace(at_root).as_coeff_Add()
        yield Math(write.names.unnamed(rest), -number)
    if len(at_root) == 1:
        yield say("The slope of the left side in ", name, " is")
        yield Math(None, write.tidied(partial(node.equations[0], node.unknowns[0]).xreplace(at_root)))
        yield say("So ", name, " moves by minus the change of that side over this slope, with ", name, " held still.")
    else:
        yield Text(
            "So the solution moves by minus the inverse of their Jacobian times the changes of the left sides, with "
            f"the solution held still. Row {node.index + 1} of that matrix gives their weights."
        )


@closing.register
def _(node: Solution, write: Notation) -> Text:
    return say("Adding up, and using the ", "equations," if len(node.unknowns) > 1 else "equation,")


@reasons.register(sp.Integral)
@reasons.register(sp.Sum)
def _(node: sp.Integral | sp.Sum, weight: sp.Expr, write: Notation) -> Iterator[Block]:
    index, *ends = node.limits[-1]
    moving = " An end that moves adds the integrand there times its change." * sp.Tuple(*ends).has(Operator)
    yield say(f"Differentiate under the {noun(node)}, at each ", index, " by itself.", moving)


@closing.register(sp.Integral)
@closing.register(sp.Sum)
def _(node: sp.Integral | sp.Sum, write: Notation) -> Text:
    return say("Summing over " if isinstance(node, sp.Sum) else "Integrating over ", node.limits[-1][0], ",")


@reasons.register
def _(node: Rate, weight: sp.Expr, write: Notation) -> Iterator[Block]:
    if variables_of(node.at):
        yield Text("It is evaluated at a random time, so take each time by itself, with a point mass as its weight.")
        return
    if isinstance(node, Curve):
        yield say(
            *("At each time, ", write.subject(node), " is the root of its own score among those at risk. So it moves "),
            "by that score, a multiple of dM, over its information.",
        )
    else:
        at_risk = write.short(node.at_risk)
        yield say(
            "A hazard is the mean of the events at its time among those at risk. By the rule for a mean, its ",
            *("residual is ", write.short(node.increment), ", and to condition on being at risk is to divide by "),
            *(at_risk, "."),
        )
    yield from _reweighting(node, weight, write)
