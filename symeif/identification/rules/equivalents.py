"""Rewrites an equation as an equivalent one that the model has a closed form for, or a cheaper one."""

import itertools

import sympy as sp

from ...calculus.derivatives import partial
from ...language.hazards import hazard, time_index
from ...language.nodes import Density, Mean, mean, operators_in
from ...language.operators import expression
from ...language.variables import Continuous, Variable
from ...laws.distributions.factors import Factor
from ..reading.patterns import Patterns


def with_hazard(equation: sp.Eq, patterns: Patterns, survival: sp.Expr | None = None) -> sp.Tuple:
    """The two sides, with a formula for the density of a censored time turned into one for its hazard."""
    racing = [name for name, clock in patterns.clocks.items() if clock.racing and isinstance(name, Continuous)]
    times = {(pattern.sources.get(name),) for pattern in patterns.all for name in racing}
    for node, density in itertools.permutations(equation.args):
        if isinstance(node, Density) and node.of in times and not (node.wrt or operators_in(density)):
            (time,) = node.of
            if time not in node.moved:
                return sp.Tuple(
                    hazard(time, True, list(node.given)).xreplace(node.moved), rate_of(density, time, survival)
                )
    return sp.Tuple(*equation.args)


def rate_of(density: sp.Expr, time: Variable, survival: sp.Expr | None = None) -> sp.Expr:
    """The hazard of a density: λ if it is written as λ·exp(−∫λ), and else a ratio.

    >>> T, a = Continuous("T", 0), sp.Symbol("a")
    >>> rate_of(2 * a * T * sp.exp(-a * T**2), T)
    2*T*a
    """
    positive = {s: sp.Dummy(positive=True) for s in density.free_symbols}
    for tail in (x for x in sp.Mul.make_args(density) if isinstance(x, sp.exp)):
        rate, total = density / tail, -tail.args[0]
        start = total.xreplace(positive).xreplace({positive.get(time): time.space.inf})
        if start == 0 and sp.powsimp(sp.expand((partial(total, time) / rate).xreplace(positive))) == 1:
            return rate
    if survival is not None:
        return density / survival
    u = time_index(density)
    return density / expression(sp.Integral(density.xreplace({time: u}), (u, time, time.space.sup)))


def survival_of(factor: Factor) -> sp.Expr | None:
    """The survival function of a family of times whose density does not show it, if it is elementary."""
    time, arguments = factor.variables[0], factor.arguments
    if factor.family == "LogLogistic":
        return 1 / (1 + (time / arguments[0]) ** arguments[1])
    if factor.family == "LogNormal":
        return sp.erfc((sp.log(time) - arguments[0]) / (arguments[1] * sp.sqrt(2))) / 2
    return None


def without_ratio(left: sp.Expr, right: sp.Expr) -> sp.Tuple:
    """E[w·f | V] / E[w | V] = m(V) as E[w·(f − m(V)) | V] = 0."""
    for ratio, value in itertools.permutations((left, right)):
        top, bottom = ratio.as_numer_denom()
        if isinstance(top, Mean) and isinstance(bottom, Mean) and not (top.wrt or operators_in(value)):
            alike = (top.given, top.event, top.wrt, top.moved) == (bottom.given, bottom.event, bottom.wrt, bottom.moved)
            free = {v for v in value.free_symbols if isinstance(v, Variable)} <= set(top.given).difference(top.moved)
            if alike and free and all(slot in top.given and x.is_number for slot, x in top.moved.items()):
                gap = bottom.integrand * (top.integrand / bottom.integrand - value)
                return sp.Tuple(mean(gap, top.given, top.moved, top.event), 0)
    return sp.Tuple(left, right)
