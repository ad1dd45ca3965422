"""How far a law is from each kind of restriction, and what the unknowns minimise there."""

from collections.abc import Sequence
from functools import singledispatch

import sympy as sp

from ..calculus.derivatives import partial
from ..calculus.expectations import at_values
from ..integration import graph as g
from ..integration.graph import ONE, Node
from ..language.nodes import Mean, Operator, density_node, mean, operators_in
from ..language.operators import Quantile
from ..language.variables import Variable
from ..laws.hazard_fits import Likelihood
from ..laws.lowering import Lowering, symbols
from ..laws.measures import Conditional, Measure, Reweighted
from ..models.blocks import Restriction
from ..models.restrictions.arms import FamilyInArm
from ..models.restrictions.conditional import ConditionalMoment
from ..models.restrictions.equations import Equation
from ..models.restrictions.hazards import HazardFormula
from ..models.restrictions.independence import Independent
from ..models.restrictions.parametric import Family
from ..models.restrictions.symmetry import Symmetric
from ..models.restrictions.tilt import Tilt


def average(lower: Lowering, body: Node, given: Sequence[Variable] = ()) -> Node:
    """E[body | given] of a graph."""
    top = lower.measure.joint(body, symbols(given))
    return g.ratio(*g.cancel(top, lower.measure.joint(ONE, symbols(given)))[:2]) if given else top


def discrepancy(lower: Lowering, first: Node, second: Node, context: Node = ONE) -> Node:
    """E[((p₁ − p₂)/(p₁ + p₂))²] for two densities."""
    if first is second:
        return g.ZERO
    return lower.measure.joint(context * g.power((first - second) / (first + second), g.const(2)), frozenset())


def least_squares(expr: sp.Expr, lower: Lowering, unknowns: Sequence[sp.Symbol]) -> tuple[Node, list[Node]] | None:
    if expr.free_symbols.isdisjoint(unknowns):
        return None
    return lower(expr), [lower(partial(expr, unknown)) for unknown in unknowns]


@singledispatch
def breach(statement: Restriction, lower: Lowering) -> Node:
    """A mean squared relative discrepancy, which is zero if the law meets the restriction.

    With no rule for its kind, a restriction is tested against a few bumps that are off centre in every argument.
    """
    scores = []
    for k, argument in enumerate(statement.indexed_by):
        centre = mean(argument)
        scores.append((centre, 4 * mean((argument - centre) ** 2) + sp.Rational(1, 10**60), sp.Rational(k + 2, k + 5)))
    total = g.ZERO
    for side in (1, -2):
        test = sp.Function(f"bump{side}", real=True)

        def bump(*at: Node, side: int = side) -> Node:
            moves = (
                (x - lower(c)) / lower(sp.sqrt(v)) - lower(side * shift / 2) for x, (c, v, shift) in zip(at, scores)
            )
            return g.function("exp", -g.add(*(move * move for move in moves)))

        tested = Lowering(lower.measure, guarded=False, known={**lower.known, test: bump})
        residual = g.substitute(tested(mean(sp.Mul(*statement.tested(test)))), lower.values)
        total += residual * residual
    return total


@singledispatch
def loss(statement: Restriction, lower: Lowering, unknowns: Sequence[sp.Symbol]) -> tuple[Node, list[Node]] | None:
    """Something that the true unknowns minimise at a law in the model, and its gradient; None if it has none."""
    return None


def _squared(statement: ConditionalMoment, parts: Sequence[sp.Expr]) -> sp.Expr:
    values = {f.symbol: f.value for f in (*statement.functions, *statement.stated_functions)}
    return mean(sp.Add(*(part**2 for part in parts)).xreplace(values))


def _profiled(statement: Family, expr: sp.Expr) -> sp.Expr:
    return expr.xreplace({f.symbol: f.value for f in statement.unknown_functions()})


def _unnormalised(statement: Tilt) -> Measure:
    return Reweighted(statement.law.measure, Lowering()(sp.exp(statement.exponent)))


def tilted(statement: Tilt) -> Measure:
    return Conditional(_unnormalised(statement), tuple(map(g.symbol, statement.law.variables)), frozenset())


def tilt_scores(statement: Tilt, lower: Lowering) -> dict[sp.Symbol, Node]:
    under_tilt = Lowering(tilted(statement))
    return {b: lower(mean(h)) - under_tilt(mean(h)) for b, h in zip(statement.beta, statement.basis)}


@singledispatch
def spread(statement: Restriction) -> sp.Expr:
    """The natural size of the squared residual, as a function of the observation: what the noise in it would be."""
    return sp.S.One


@spread.register
def _(statement: Equation) -> sp.Expr:
    if statement.unit != 1:
        return statement.context
    total = _gross(statement.functional) / 10**10
    stand_ins = {t: sp.Dummy(real=True) for t in statement.functional.atoms(sp.Integral, sp.Sum) if t.has(Operator)}
    stand_ins |= {node: sp.Dummy(real=True) for node in operators_in(statement.functional.xreplace(stand_ins))}
    back = {stand_in: node for node, stand_in in stand_ins.items()}
    for node, stand_in in stand_ins.items():
        own = node**2
        if _is_plain(node):
            centre = mean(node.integrand, node.given, {}, node.event)
            own = mean((node.integrand - centre) ** 2, node.given, node.moved, node.event)
        slope = statement.functional.xreplace(stand_ins).diff(stand_in)
        total += own * (1 if slope.has(sp.Derivative, sp.DiracDelta) else slope.xreplace(back)) ** 2
    return statement.context * total


def _is_plain(node: sp.Expr) -> bool:
    return isinstance(node, Mean) and not node.wrt and set(node.moved) <= set(node.given)


def _gross(expr: sp.Expr) -> sp.Expr:
    """The square of `expr` if none of its terms cancelled, beside which its rounding is small."""
    if expr.is_Add or expr.is_Mul:
        return expr.func(*map(_gross, expr.args))
    if _is_plain(expr):
        return mean(_gross(expr.integrand), expr.given, expr.moved, expr.event)
    return expr**2


@breach.register
def _(statement: Equation, lower: Lowering) -> Node:
    square = statement.functional**2
    if statement.unit != 1:
        return lower(mean(statement.context * square / (square + statement.unit**2)))
    sides = statement.context * sp.Add(*(side**2 for side in statement.expressions))
    scale = lower(mean(spread(statement) + sides)) + g.const("1e-3000")
    return lower(mean(statement.context * square)) / scale


@loss.register
def _(statement: Equation, lower: Lowering, unknowns: Sequence[sp.Symbol]) -> tuple[Node, list[Node]] | None:
    return least_squares(statement.functional**2, lower, unknowns)


@breach.register
def _(statement: ConditionalMoment, lower: Lowering) -> Node:
    scale = lower(_squared(statement, [row.moment for row in statement.rows])) + g.const("1e-3000")
    return lower(_squared(statement, statement.errors())) / scale


@loss.register
def _(statement: ConditionalMoment, lower: Lowering, unknowns: Sequence[sp.Symbol]) -> tuple[Node, list[Node]] | None:
    return least_squares(_squared(statement, statement.errors()), lower, unknowns)


@breach.register
def _(statement: Independent, lower: Lowering) -> Node:
    if not statement.of_variables:
        return breach.dispatch(Restriction)(statement, lower)
    held, lower = dict(statement.context.values), Lowering(lower.measure, guarded=False)
    pairs = [
        [lower(density_node(one, given).xreplace(held)) for given in ((*other, *statement.given), statement.given)]
        for one, other in ((statement.left, statement.right), (statement.right, statement.left))
    ]
    first, second = next((pair for pair in pairs if pair[0] is pair[1]), pairs[0])
    return discrepancy(lower, first, second, lower(statement.context.indicator))


@breach.register
def _(statement: Family, lower: Lowering) -> Node:
    own = symbols(statement.factor.variables)
    claimed = statement.factor.measure(Lowering()).joint(g.ONE, own)
    values = {g.symbol(f.symbol): lower.open(f.value) for f in statement.unknown_functions()}
    claimed = g.substitute(g.substitute(claimed, values), lower.values)
    return discrepancy(lower, lower(density_node(statement.factor.variables, statement.given)), claimed)


@loss.register
def _(statement: Family, lower: Lowering, unknowns: Sequence[sp.Symbol]) -> tuple[Node, list[Node]] | None:
    if statement.factor.free_symbols.isdisjoint(unknowns):
        return None
    masses = () if statement.calls else statement.factor.masses or ()
    valid = g.mul(*(g.guard(g.compare(">=", lower(mass), g.ZERO)) for mass in masses))
    likelihood = g.function("log", lower(_profiled(statement, statement.factor.density))) * valid
    return -average(lower, likelihood), [lower(mean(_profiled(statement, -statement.score(s)))) for s in unknowns]


@breach.register
def _(statement: Symmetric, lower: Lowering) -> Node:
    return discrepancy(lower, lower(statement.density), lower(statement.density.xreplace(statement.mirror)))


@loss.register
def _(statement: Symmetric, lower: Lowering, unknowns: Sequence[sp.Symbol]) -> tuple[Node, list[Node]] | None:
    if statement.given:
        return least_squares(mean((statement.variable - statement.about) ** 2), lower, unknowns)
    return least_squares((Quantile(statement.variable, sp.S.Half) - statement.about) ** 2, lower, unknowns)


@breach.register
def _(statement: Tilt, lower: Lowering) -> Node:
    if lower.measure is statement.law.measure:
        return g.ZERO
    densities = [m.joint(ONE, symbols(statement.law.variables)) for m in (lower.measure, tilted(statement))]
    return discrepancy(lower, densities[0], g.substitute(densities[1], lower.values))


@loss.register
def _(statement: Tilt, lower: Lowering, unknowns: Sequence[sp.Symbol]) -> tuple[Node, list[Node]] | None:
    total, scores = _unnormalised(statement).joint(ONE, frozenset()), tilt_scores(statement, lower)
    return g.function("log", total) - lower(mean(statement.exponent)), [-scores.get(s, g.ZERO) for s in unknowns]


def mean_in_arm(statement: FamilyInArm, f: sp.Expr, lower: Lowering) -> Node:
    """E[f] within the arm, where alone it need be defined."""
    return average(lower, g.weight(lower(at_values(statement.held))) * lower(f))


@loss.register
def _(statement: FamilyInArm, lower: Lowering, unknowns: Sequence[sp.Symbol]) -> tuple[Node, list[Node]] | None:
    family = statement.family
    if family.factor.free_symbols.isdisjoint(unknowns):
        return None
    slopes = [-mean_in_arm(statement, family.score(unknown), lower) for unknown in unknowns]
    return -mean_in_arm(statement, sp.log(family.factor.density), lower), slopes


@breach.register
def _(statement: HazardFormula, lower: Lowering) -> Node:
    """E ∫ 1{Z ≥ u} (λ − f)² / (λ + |f|) du, for each hazard λ and its formula f."""
    if statement.fitted is None:
        return breach.dispatch(Equation)(statement, lower)
    total = g.ZERO
    for regression in statement.fitted.regressions:
        likelihood = Likelihood(regression, lower)
        for cause in (cause for cause in regression.causes if cause in statement.causes):
            old, new = likelihood.now(cause.hazard), likelihood.now(cause.formula, likelihood.functions())
            size = g.make("plain", (old + g.function("abs", new),)) + g.const("1e-3000")
            gap = lower.open(cause.context) * g.power(old - new, g.const(2)) / size
            total += likelihood.over_time(likelihood.at_risk(gap))
    return g.substitute(total, lower.values)


@loss.register
def _(statement: HazardFormula, lower: Lowering, unknowns: Sequence[sp.Symbol]) -> tuple[Node, list[Node]] | None:
    """Minus the log likelihood, with the unknown functions profiled out. A regression counts with its first cause."""
    if statement.fitted is None:
        return loss.dispatch(Equation)(statement, lower, unknowns)
    own = (regression for regression in statement.fitted.regressions if regression.causes[0] in statement.causes)
    regressions = [r for r in own if any(cause.formula.has(*unknowns) for cause in r.causes)]
    if not regressions:
        return None
    fits = [Likelihood(regression, lower) for regression in regressions]
    value = g.add(*(fit.over_time(fit.log(fit.functions())) for fit in fits))
    return -value, [-g.add(*(fit.total_score(unknown) for fit in fits)) for unknown in unknowns]
