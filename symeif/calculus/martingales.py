"""Integrals against dM: bringing them into one form, and writing them out as a jump less its compensator."""

from collections.abc import Iterator

import sympy as sp

from ..errors import Undefined
from ..language.hazards import DiscreteIncrement, Increment, RiskSetIntegral, StochasticIntegral, time_index
from ..language.nodes import Indicator, rewrite
from ..language.variables import Discrete, Variable
from .point_masses import factored, total_over

Limit = tuple[sp.Symbol, sp.Expr, sp.Expr]


def linear_terms(f: sp.Expr) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """`f` as a sum of coefficient · carrier, where a carrier is 1 or a factor that holds an increment."""
    for term in sp.Add.make_args(f):
        carrier = next((x for x in sp.Mul.make_args(term) if x.has(Increment)), sp.S.One)
        rest = sp.Mul(*(x for x in sp.Mul.make_args(term) if x is not carrier))
        if carrier.is_Add:
            yield from ((rest * coefficient, inner) for coefficient, inner in linear_terms(carrier))
        else:
            yield rest, carrier


def accumulate(kind: type, f: sp.Expr, limit: Limit) -> sp.Expr:
    """The Sum or Integral of a gradient `f` over `limit`, with each integral against dM outermost."""
    if not f.has(Increment):
        return total_over(kind, f, limit)
    weights: dict[sp.Expr, sp.Expr] = {}
    for coefficient, carrier in linear_terms(f):
        weights[carrier] = weights.get(carrier, 0) + coefficient
    total = others = sp.S.Zero
    for carrier, weight in weights.items():
        weight = factored(weight)
        if isinstance(carrier, StochasticIntegral) and not carrier.increment.has(limit[0]):
            total += _exchanged(kind, weight, carrier, limit)
        elif type(carrier) is not Increment or not carrier.at.has(limit[0]):
            others += weight * carrier
        elif kind is sp.Integral and carrier.at == limit[0] and not weight.has(sp.DiracDelta):
            total += against(weight, carrier, limit)
        else:
            others += weight * carrier.definition
    return total + total_over(kind, others, limit)


def against(weight: sp.Expr, increment: sp.Expr, limit: Limit) -> sp.Expr:
    """∫ weight dM, with what does not vary in time taken out."""
    if weight == 0:
        return sp.S.Zero
    weight, limit = _narrowed(weight, limit)
    if (end := increment.time.space.sup).is_finite and limit[2] == sp.oo:
        limit = *limit[:2], end
    if (limit[2] > end) == sp.true:
        raise Undefined(
            f"Positivity fails: the parameter needs {increment.rate} up to {limit[0]} = {limit[2]}, but "
            f"{increment.time} ends by {end}, so nobody is at risk after that. Choose a horizon of at most {end}."
        )
    outside, inside = factored(weight).as_independent(limit[0], as_Add=False)
    if isinstance(increment, DiscreteIncrement):
        return outside * sp.Sum(inside * increment, limit)
    return outside * StochasticIntegral(inside * increment, limit)


def _narrowed(weight: sp.Expr, limit: Limit) -> tuple[sp.Expr, Limit]:
    """A weight without its factors 1{a ≤ u} and 1{u ≤ b} for numbers a and b, and the range that they leave."""
    u, lower, upper = limit
    for factor in sp.Mul.make_args(weight):
        if isinstance(factor, Indicator) and isinstance(event := factor.event, sp.Le | sp.Ge) and u in event.args:
            if event.gts == u and (lower <= event.lts) == sp.true and (event.lts <= upper) == sp.true:
                weight, lower = weight / factor, event.lts
            elif event.lts == u and (lower <= event.gts) == sp.true and (event.gts <= upper) == sp.true:
                weight, upper = weight / factor, event.gts
    return weight, (u, lower, upper)


def total_in_time(f: sp.Expr, time: Variable, limit: Limit) -> sp.Expr:
    """The integral of `f` over some values of a time; for a discrete time, the sum."""
    return (sp.Sum if isinstance(time, Discrete) else RiskSetIntegral)(f, limit) if f != 0 else f


def _exchanged(kind: type, weight: sp.Expr, inner: StochasticIntegral, limit: Limit) -> sp.Expr:
    """∫ weight(t) ∫ w(u) dM(u) dt as ∫ [∫ weight(t) dt] w(u) dM(u), by Fubini's theorem."""
    t, first, last = limit
    ((u, lower, upper),) = inner.limits
    fresh = time_index(weight, inner, sp.Tuple(*limit))
    if u == t or u in weight.free_symbols:
        inner, u = inner.xreplace({u: fresh}), fresh
    weight = weight.xreplace({u: fresh})  # where it is the index of an integral of its own
    varying = sp.Mul(*(x for x in sp.Mul.make_args(inner.weight) if t in x.free_symbols))
    body, rest = weight * varying, inner.weight / varying
    if t not in sp.Tuple(lower, upper).free_symbols:
        return against(rest * total_over(kind, body, limit), inner.increment, (u, lower, upper))
    if kind is sp.Integral and upper == t and not lower.has(t) and (first - lower).is_nonnegative:
        if (last - first).is_extended_negative:
            return (
                -_exchanged(kind, weight, inner, (t, last, first))
                if (last - lower).is_nonnegative
                else kind(weight * inner, limit)
            )
        start = u if first == lower else sp.Max(u, first)
        return against(rest * total_over(kind, body, (t, start, last)), inner.increment, (u, lower, last))
    return total_over(kind, weight * inner, limit)


def inside(x: sp.Expr, lower: sp.Expr, upper: sp.Expr) -> sp.Expr:
    """1{lower < x ≤ upper}, without an end that x cannot pass; negative where the ends are the wrong way round."""
    least, most = (x.space.inf, x.space.sup) if isinstance(x, Variable) else (-sp.oo, sp.oo)

    def before(end: sp.Expr) -> sp.Expr:
        if (end >= most) == sp.true or (end <= least) == sp.true:
            return sp.Integer((end >= most) == sp.true)
        return Indicator(x <= end)

    return before(upper) - before(lower)


def jump_and_compensator(integral: StochasticIntegral) -> tuple[sp.Expr, sp.Expr]:
    """∫ w dN and ∫ w 1{Z ≥ u} λ du."""
    ((u, lower, upper),) = integral.limits
    increment, weight = integral.increment, integral.weight
    jump = increment.mark * inside(increment.time, lower, upper) * weight.subs(u, increment.time)
    space = getattr(increment.time, "space", None)
    if upper == sp.oo and space and (lower <= space.inf) == sp.true:
        return jump, sp.Integral(weight * increment.rate, (u, lower, increment.time))
    return jump, sp.Integral(weight * Indicator(increment.time >= u) * increment.rate, (u, lower, upper))


def written_out(expr: sp.Basic) -> sp.Basic:
    """`expr` with no dM: in terms of hazards, indicators and ordinary integrals."""

    def rule(part: sp.Basic) -> sp.Basic:
        if isinstance(part, StochasticIntegral):
            jump, compensator = jump_and_compensator(part)
            return jump - compensator
        return part.definition if isinstance(part, DiscreteIncrement) else part

    return rewrite(expr, rule)
