"""Second moments of gradients that hold integrals against dM, by E[∫ a dM · ∫ b dM] = E ∫ a b 1{Z ≥ u} λ du."""

import itertools
from dataclasses import dataclass

import sympy as sp

from ..language.hazards import (
    DiscreteIncrement,
    Hazard,
    Increment,
    StochasticIntegral,
    at_risk_mean,
    impossible,
    time_index,
)
from ..language.nodes import mean
from ..language.variables import variables_of
from .expectations import held_values, pinned
from .martingales import Limit, linear_terms, total_in_time


@dataclass(frozen=True)
class Martingale:
    """∫ weight dM over `limit`, where the weight depends only on the time and on what the hazard `rate` is given.

    With no limit, it is weight · dM at one discrete time.
    """

    rate: Hazard
    weight: sp.Expr
    limit: Limit | None


def as_martingale(coefficient: sp.Expr, carrier: sp.Expr) -> Martingale | None:
    """One of `linear_terms`, if it is of that kind."""
    if isinstance(carrier, DiscreteIncrement):
        return Martingale(carrier.rate, coefficient, None) if _is_predictable(coefficient, carrier) else None
    if not isinstance(carrier, StochasticIntegral | sp.Sum) or len(carrier.limits) > 1:
        return None
    (limit,), ((weight, increment), *more) = carrier.limits, linear_terms(carrier.function)
    if (
        more
        or limit[0] in coefficient.free_symbols
        or variables_of(limit)
        or not _is_predictable(coefficient * weight, increment)
    ):
        return None
    return Martingale(increment.rate, coefficient * weight, tuple(limit)) if increment.at == limit[0] else None


def _is_predictable(weight: sp.Expr, increment: sp.Expr) -> bool:
    """Whether weight · dM has mean zero among those at risk, whatever their covariates."""
    if not isinstance(increment, Increment) or not isinstance(rate := increment.rate, Hazard):
        return False
    own = rate.within == sp.true and increment == rate.increment and not variables_of(rate.at)
    return own and variables_of(weight) <= set(rate.given) and rate.conditions.items() <= held_values(weight).items()


def _split(f: sp.Expr) -> tuple[sp.Expr, list[tuple[Martingale, Limit]]]:
    """What is left of f, and its integrals against dM, each with its range."""
    rest, found = sp.S.Zero, []
    for coefficient, carrier in linear_terms(f):
        if isinstance(carrier, StochasticIntegral) and (martingale := as_martingale(coefficient, carrier)):
            found.append((martingale, carrier.limits[0].args))
        else:
            rest += coefficient * carrier
    return rest, found


def product_mean(f: sp.Expr, g: sp.Expr) -> sp.Expr:
    """E[f·g], with two fewer nested integrals if both are martingales of one time plus functions of the covariates."""
    if not f.has(StochasticIntegral) or not g.has(StochasticIntegral):
        return mean(f * g)
    (first, left), (second, right) = _split(f), _split(g)
    if len(kinds := {(m.rate.time, m.rate.given, limit[1]) for m, limit in (*left, *right)}) != 1:
        return mean(f * g)
    ((time, given, start),) = kinds
    forward = start == time.space.inf or all((limit[2] >= start) == sp.true for _, limit in (*left, *right))
    if not forward or not variables_of(sp.Tuple(first, second)) <= set(given):
        return mean(f * g)
    u, rates = time_index(f, g), dict[sp.Expr, sp.Expr]()
    for (a, (s, _, end)), (b, (t, _, other_end)) in itertools.product(left, right):
        if not impossible(a.rate.counted & b.rate.counted):
            both = Hazard.close((time, a.rate.event & b.rate.event, given, sp.true), {time: u})
            last = end if end == other_end else sp.Min(end, other_end, evaluate=False)
            rates[last] = rates.get(last, 0) + pinned(a.weight.xreplace({s: u}) * b.weight.xreplace({t: u}) * both)
    totals = (total_in_time(at_risk_mean(rate, time, u), time, (u, start, end)) for end, rate in rates.items())
    return mean(first * second) + sp.Add(*totals)
