"""The maximum likelihood fit of a hazard regression to a measure, which is that measure's KL projection.

Everything is a total over time of sums over a risk set. Time is the outermost integral, so that an unknown function is
solved for once at each time.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import sympy as sp

from ..calculus.derivatives import partial
from ..calculus.hazard_scores import cancelled, score_weights
from ..integration import graph as g
from ..integration.graph import ONE, ZERO, Node
from ..integration.quadrature.breaks import bounds_of
from ..language.hazard_regressions import Cause, Regression
from ..language.hazards import Hazard, impossible
from ..language.nodes import Indicator
from ..language.variables import Discrete, Variable, is_finite, listed, variables_of
from .lowering import Lowering, flat_integral, symbols
from .measures import Chain, Conditional, Fixed, Measure, Solved

NOW = sp.Symbol("the time", real=True)


class Likelihood:
    """The log likelihood of a regression under `lower`'s measure. Its graphs are functions of the time `NOW`."""

    def __init__(self, regression: Regression, lower: Lowering) -> None:
        self.regression, self.lower, self.time = regression, lower, regression.time
        self.strata = symbols(regression.strata)

    def now(self, expr: sp.Expr, values: Mapping[Node, Node] | None = None) -> Node:
        """An expression in the time, at `NOW`."""
        return g.substitute(self.lower.open(expr.xreplace({self.time: NOW})), values or {})

    def ending(self, body: Node, cause: Cause, given: frozenset[Node] = frozenset()) -> Node:
        """E[body · dN] times the density of `given`."""
        mark, time = self.lower.open(cause.context * Indicator(cause.hazard.event)), g.symbol(self.time)
        return g.substitute(self.lower.measure.joint(body * mark, given | {time}), {time: g.symbol(NOW)})

    def at_risk(self, body: Node, given: frozenset[Node] = frozenset()) -> Node:
        """E[body · 1{Z ≥ u}] times the density of `given`."""
        return self.lower.measure.joint(body * self.lower.open(Indicator(self.time >= NOW)), given)

    def score(self, unknown: sp.Symbol, values: Mapping[Node, Node], given: frozenset[Node] = frozenset()) -> Node:
        """Σₖ E[aₖ (dNₖ − 1{Z ≥ u} λₖ)], for the unknown's weights a and the formulas λ."""
        terms = []
        for cause, weight in zip(self.regression.causes, score_weights(self.regression, unknown)):
            expected = cause.context * cancelled(weight * cause.formula)
            terms += [
                self.ending(self.now(weight, values), cause, given),
                -self.at_risk(self.now(expected, values), given),
            ]
        return g.add(*terms)

    def total_score(self, unknown: sp.Symbol) -> Node:
        """The slope of the whole log likelihood in an unknown number, with the functions profiled out."""
        score = self.score(unknown, self.functions())
        return ZERO if score is ZERO else self.over_time(score)

    def log(self, values: Mapping[Node, Node]) -> Node:
        """The part of the expected log likelihood that comes from this time."""
        causes = self.regression.causes
        total = sp.Add(*(cause.context * cause.formula for cause in causes))
        logs = [g.function("log", self.now(cause.formula, values)) for cause in causes]
        spared = -self.now(total, values)
        if self.regression.discrete:
            spared = g.function("log", ONE + spared)
            logs = [part - spared for part in logs]
        return g.add(*map(self.ending, logs, causes), self.at_risk(spared))

    def functions(self) -> dict[Node, Node]:
        """The unknown functions where their scores vanish."""
        regression, unknowns = self.regression, tuple(map(g.symbol, self.regression.functions))
        events = g.add(*(self.ending(ONE, cause, self.strata) for cause in regression.causes))
        if not unknowns:
            return {}
        if (risks := relative_risks(regression)) is not None:
            return {unknowns[0]: g.ratio(*g.cancel(events, self.at_risk(self.now(risks), self.strata))[:2])}
        size = self.at_risk(self.lower.open(sp.Add(*(cause.context for cause in regression.causes))), self.strata)
        equations = [g.ratio(self.score(value, {}, self.strata), size) for value in regression.functions]
        crude = sp.Dummy(real=True)
        starts = [
            self.now(start, {g.symbol(crude): g.ratio(events, size)}) for start in function_starts(regression, crude)
        ]
        system = g.System(unknowns, "profile", listed(regression.functions))
        return dict(zip(unknowns, g.solve(system, equations, starts)))

    def over_time(self, body: Node) -> Node:
        """The integral or the sum of `body` over the times at which anyone is at risk."""
        share = self.at_risk(ONE)
        return g.integral(time_base(self.time, share), g.ratio(body, share))


def time_base(time: Variable, density: Node) -> g.Base:
    lower = Lowering()
    if is_finite(time):
        return g.Base(g.symbol(NOW), density, values=tuple(map(lower, time.values)))
    first, last = (None if end.is_infinite else lower(end) for end in (time.space.inf, time.space.sup))
    return g.Base(g.symbol(NOW), density, first, last, counting=isinstance(time, Discrete))


def relative_risks(regression: Regression) -> sp.Expr | None:
    """Σₖ λₖ / h, if each formula is a multiple of one function h: then h is the events over its risk-set total."""
    (value, *others), causes = regression.functions, regression.causes
    risks = [cancelled(cause.formula / value) for cause in causes]
    if others or regression.discrete or any(risk.has(value) for risk in risks):
        return None
    return sp.Add(*(cause.context * risk for cause, risk in zip(causes, risks)))


def function_starts(regression: Regression, crude: sp.Symbol) -> list[sp.Expr]:
    """Values of the functions at which each formula is near the crude hazard: an intercept gives it, the rest are 0."""
    starts = dict.fromkeys(regression.functions, sp.S.Zero)
    share = crude / len(regression.causes)
    for cause in regression.causes:
        covariates = variables_of(cause.formula) - {regression.time, *regression.strata}
        plain = cause.formula.xreplace(dict.fromkeys(covariates, sp.S.Zero))
        for value in (value for value in starts if cause.formula.has(value) and starts[value] == 0):
            alone = plain.xreplace({other: start for other, start in starts.items() if other != value})
            if not alone.has(value) and not cause.formula.xreplace({**starts, value: sp.S.Zero}):
                starts[value] = share
            elif alone.has(value):
                starts[value] = share if not partial(alone, value).has(value) else inverted(alone, value, share) or 0
                break
    return [sp.S(start) for start in starts.values()]


def inverted(f: sp.Expr, x: sp.Expr, value: sp.Expr) -> sp.Expr | None:
    """The x at which f equals `value`, if x is under sums, multiples, reciprocals, exp and log only once."""
    while f != x:
        inner = [arg for arg in f.args if arg.has(x)]
        if len(inner) != 1:
            return None
        if f.is_Add or f.is_Mul:
            rest = f.func(*(arg for arg in f.args if not arg.has(x)))
            value = value - rest if f.is_Add else value / rest
        elif isinstance(f, sp.exp | sp.log):
            value = sp.log(value) if isinstance(f, sp.exp) else sp.exp(value)
        elif f.is_Pow and f.exp == -1:
            value = 1 / value
        else:
            return None
        (f,) = inner
    return value


@dataclass(frozen=True, eq=False)
class Refitted(Conditional):
    """A factor with some hazards replaced by their fitted formulas, and all else as under `source`'s measure."""

    regressions: Sequence[Regression] = field(kw_only=True)
    source: Lowering = field(kw_only=True)
    lasting: Node = field(kw_only=True)  # the new chance of lasting to the time over the old, as a function of it

    def joint(self, body: Node, fixed: Fixed) -> Node:
        """The share at risk needs no integral of the new density."""
        time = g.symbol(self.regressions[0].time)
        bounds = bounds_of(body, time) if body.op == "compare" and fixed.isdisjoint(self.own) else []
        if [sign for sign, _ in bounds] != [-1] or self.regressions[0].discrete or len({*self.own} & {*body.free}) > 1:
            return super().joint(body, fixed)
        start = self.regressions[0].time.space.inf
        point = g.function("max", bounds[0][1], self.source.open(start)) if start.is_finite else bounds[0][1]
        before = Conditional(self.measure, self.own, self.given).joint(body, fixed)
        return g.weight(before * g.substitute(self.lasting, {time: point}))

    def leaves(self, hazard: Hazard) -> bool:
        """Whether a hazard is of another cause, which in continuous time the fit does not change."""
        first, causes = self.regressions[0], [cause for r in self.regressions for cause in r.causes]
        alike = (hazard.time, hazard.given, hazard.within) == (first.time, first.given, sp.true)
        inside = symbols(variables_of(hazard.event)) <= {*self.own, *self.given}
        apart = all(impossible(hazard.event & cause.hazard.event) for cause in causes)
        return alike and inside and apart and not first.discrete


def refitted(regressions: Sequence[Regression], lower: Lowering, own: Sequence[Variable]) -> Refitted:
    """The law of `own` given the covariates, with the formulas for hazards.

    Its density over the old one is the ratio of the two hazards at an event, times that of the chances to get so far.
    """
    time, now = regressions[0].time, g.symbol(NOW)
    x, first = g.symbol(time), None if time.space.inf.is_infinite else lower.open(time.space.inf)
    old, new, marks, ratios = ZERO, ZERO, ZERO, ZERO
    for regression in regressions:
        likelihood = Likelihood(regression, lower)
        values = likelihood.functions()
        for cause in regression.causes:
            context, mark = lower.open(cause.context), lower.open(cause.context * Indicator(cause.hazard.event))
            before, after = lower.open(cause.hazard.at_time(NOW)), likelihood.now(cause.formula, values)
            # Where the old hazard is zero and the new one is not, the fit has mass that no reweighing can give.
            before *= g.where(g.support(after), g.guard(before), ONE)
            old, new, marks = old + context * before, new + context * after, marks + mark
            ratios += mark * after / before
    if regressions[0].discrete:
        spared = (ONE - new) / (ONE - old)
        logs = g.compare(">", x, now, True) * g.function("log", spared)
        if is_finite(time):
            total = g.integral(time_base(time, ONE), logs)
        else:
            total = flat_integral(logs, now, first, x, counting=True)
    else:
        spared, total = ONE, flat_integral(old - new, now, first, x)
    lasting = g.function("exp", total)
    ratio = g.substitute(ratios + g.weight(ONE - marks) * spared, {now: x}) * lasting
    variables, given = tuple(map(g.symbol, own)), symbols(regressions[0].given)
    return Refitted(lower.measure, variables, given, ratio, regressions=regressions, source=lower, lasting=lasting)


def refits(measure: Measure) -> Iterator[tuple[Refitted, Mapping[Node, Node]]]:
    """The refitted factors of a projection, each with the values of its private symbols."""
    if isinstance(measure, Refitted):
        yield measure, {}
    elif isinstance(measure, Solved):
        yield from ((factor, {**values, **measure.values}) for factor, values in refits(measure.measure))
    elif isinstance(measure, Chain):
        yield from (found for factor in measure.factors for found in refits(factor))
