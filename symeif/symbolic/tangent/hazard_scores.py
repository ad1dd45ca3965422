"""The tangent space of a factor whose hazards have formulas.

Integrals against dM are orthogonal across times, so a gradient is projected time by time: its weight on each cause's
dM is regressed on the scores of the unknown functions, among those at risk.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from ...calculus.expectations import Algebra, pinned
from ...calculus.hazard_scores import (
    along_functions,
    covariation,
    efficient_direction,
    is_along_functions,
    risk_set_total,
)
from ...calculus.isometry import Martingale, as_martingale
from ...calculus.martingales import Limit, against, linear_terms, total_in_time, written_out
from ...calculus.point_masses import factored
from ...language.hazard_regressions import Regression
from ...language.hazards import Hazard, at_risk_mean, impossible, time_index
from ...language.nodes import Indicator, all_atoms, mean
from ...language.operators import Index
from ...language.variables import Variable, is_finite, variables_of
from ...models.restrictions.hazards import HazardBlock
from . import block_scores as rules


@dataclass(frozen=True)
class MartingaleTerm:
    """Σₖ ∫ weightsₖ dMₖ over `limit`, for the causes of a regression. With no limit, it is at the one time `u`."""

    regression: Regression
    weights: tuple[sp.Expr, ...]
    u: sp.Expr
    limit: Limit | None

    def holding(self, weights: Sequence[sp.Expr]) -> "MartingaleTerm":
        return MartingaleTerm(self.regression, tuple(weights), self.u, self.limit)

    @property
    def expr(self) -> sp.Expr:
        total = sp.S.Zero
        for cause, weight in zip(self.regression.causes, self.weights):
            weight, increment = pinned(cause.context * factored(weight)), cause.hazard.at_time(self.u).increment
            total += against(weight, increment, self.limit) if self.limit else weight * increment
        return total


def _all_times(time: Variable, *around: sp.Basic) -> list[tuple[sp.Expr, Limit | None]]:
    """Every time: as one range, or one by one if they are not a run of integers."""
    if is_finite(time) and any(b - a != 1 or not a.is_Integer for a, b in zip(time.values, time.values[1:])):
        return [(value, None) for value in time.values]
    u = time_index(*around)
    return [(u, (u, time.space.inf, time.space.sup))]


def _shares(rate: Hazard, regression: Regression) -> list[bool] | None:
    """For each cause, whether its events are the hazard's; None if the martingales are related in any other way."""
    shares = []
    for cause in regression.causes:
        where = sp.And(*(sp.Eq(v, x) for hazard in (rate, cause.hazard) for v, x in hazard.conditions.items()))
        if impossible(where):
            shares.append(False)
        elif impossible(where & cause.hazard.event & ~rate.event):
            shares.append(True)
            if regression.discrete and not impossible(where & rate.event & ~cause.hazard.event):
                return None
        elif impossible(where & cause.hazard.event & rate.event):
            shares.append(False)
        else:
            return None
    # Two causes at one discrete time are negatively correlated, so only a restricted cause's own dM is simple.
    return None if regression.discrete and not _covered(rate, regression, shares) else shares


def _covered(rate: Hazard, regression: Regression, shares: list[bool]) -> bool:
    return impossible(rate.counted & ~sp.Or(*(c.hazard.counted for c, own in zip(regression.causes, shares) if own)))


def _contrasts(f: sp.Expr, regression: Regression, u: sp.Expr) -> list[sp.Expr]:
    """The weights of any f: its mean after an event of each cause at the time u, less its mean after none."""
    time, given, spared = regression.time, regression.given, sp.S.One
    if regression.discrete:
        spared -= Indicator(sp.Eq(time, u) & sp.Or(*(cause.hazard.counted for cause in regression.causes)))
    after_none = at_risk_mean(f * spared, time, u, given) / at_risk_mean(spared, time, u, given)
    return [mean(f, (time, *given), {time: u}, cause.hazard.event) - after_none for cause in regression.causes]


def _drift(term: Martingale, block: HazardBlock) -> sp.Expr | None:
    """E[what is left of the integral | Z > u, V], for a hazard that is given only some of the covariates V."""
    rate, first, limit = term.rate, block.regressions[0], term.limit
    if rate.given == first.given:
        return sp.S.Zero
    if first.discrete or not limit or not set(rate.given) < set(first.given) or limit[1] != rate.time.space.inf:
        return None
    fuller = Hazard.close((rate.time, rate.event, first.given, sp.true), rate.moved)
    u, later = rate.at, time_index(term.weight, rate, sp.Tuple(*limit))
    gain = (term.weight * fuller.at_risk * (block.defined(fuller) - rate)).xreplace({u: later})
    return sp.Integral(gain, (later, u, limit[2])) / fuller.at_risk


def _of_martingale(term: Martingale, block: HazardBlock) -> tuple[bool, list[MartingaleTerm]] | None:
    """The pieces of an integral against dM, and whether they are all of it; None if they have no short form."""
    shares = {regression: _shares(term.rate, regression) for regression in block.regressions}
    if term.rate.time != block.regressions[0].time or None in shares.values() or (drift := _drift(term, block)) is None:
        return None
    pieces = [
        MartingaleTerm(
            regression, tuple(term.weight * int(own) - drift for own in share or ()), term.rate.at, term.limit
        )
        for regression, share in shares.items()
    ]
    whole = any(share and _covered(term.rate, regression, share) for regression, share in shares.items())
    return whole and drift == 0, [piece for piece in pieces if any(piece.weights)]


@lru_cache(maxsize=256)
def _split(f: sp.Expr, block: HazardBlock) -> tuple[sp.Expr, list[MartingaleTerm]]:
    """The part of f that is orthogonal to the restricted causes' martingales, and the rest in pieces."""
    free, others, pieces = sp.S.Zero, sp.S.Zero, []
    for coefficient, carrier in linear_terms(f):
        term = as_martingale(coefficient, carrier)
        if found := term and _of_martingale(term, block):
            free += 0 if found[0] else coefficient * carrier - sp.Add(*(piece.expr for piece in found[1]))
            pieces += found[1]
        elif variables_of(coefficient * carrier) <= set(block.parents):
            free += coefficient * carrier
        else:
            others += coefficient * carrier
    general = [
        MartingaleTerm(regression, tuple(_contrasts(written_out(others), regression, u)), u, limit)
        for regression in block.regressions * (others != 0)
        for u, limit in _all_times(regression.time, others, sp.Tuple(*regression.parts))
    ]
    return free + others - sp.Add(*(piece.expr for piece in general)), _gathered([*pieces, *general])


def _gathered(pieces: Sequence[MartingaleTerm]) -> list[MartingaleTerm]:
    """Pieces over the same times as one."""
    found: dict[tuple[Regression, sp.Expr, Limit | None], MartingaleTerm] = {}
    for piece in pieces:
        key = piece.regression, piece.u, piece.limit
        held = (a.xreplace(cause.hazard.conditions) for a, cause in zip(piece.weights, piece.regression.causes))
        found[key] = piece.holding([*map(sp.Add, found[key].weights, held)] if key in found else [*held])
    return list(found.values())


@rules.tangent.register
def _(block: HazardBlock, f: sp.Expr, algebra: Algebra) -> sp.Expr:
    """What is orthogonal to the restricted causes' martingales stays; of the rest, what the functions' scores span."""
    free, pieces = _split(f, block)
    along = (piece.holding(along_functions(piece.regression, piece.weights, piece.u)) for piece in pieces)
    return free + sp.Add(*(piece.expr for piece in along))


@rules.score.register
def _(block: HazardBlock, unknown: sp.Symbol, algebra: Algebra) -> sp.Expr:
    total = sp.S.Zero
    for regression in block.regressions:
        for u, limit in _all_times(regression.time, sp.Tuple(*regression.parts)):
            total += MartingaleTerm(regression, tuple(efficient_direction(regression, unknown, u)), u, limit).expr
    return total


@rules.inner.register
def _(block: HazardBlock, f: sp.Expr, along: sp.Expr, given: Sequence[Variable], algebra: Algebra) -> sp.Expr:
    """The total over time of the weights' covariance among those at risk. A score is orthogonal to the functions'."""
    return _inner(block, f, along)


@lru_cache(maxsize=256)
def _inner(block: HazardBlock, f: sp.Expr, along: sp.Expr) -> sp.Expr:
    """Remembered, since each entry of a vector of coefficients needs the whole information matrix."""
    pieces = [p for p in _split(f, block)[1] if not is_along_functions(p.regression, p.weights, p.u)]
    pairs = itertools.product(pieces, _split(along, block)[1])
    return sp.Add(*(_covariance(a, b) for a, b in pairs if a.regression == b.regression and (b.limit or a.u == b.u)))


def _covariance(piece: MartingaleTerm, score: MartingaleTerm) -> sp.Expr:
    """Over the piece's times, which the score covers."""
    u, limit, first = piece.u, piece.limit, sp.Tuple(*piece.weights)
    second = sp.Tuple(*score.weights)
    if limit and u != score.u and u in all_atoms(second, Index):
        u = time_index(first, second)
        first, limit = first.xreplace({piece.u: u}), (u, *limit[1:])
    terms = covariation(piece.regression, first, second.xreplace({score.u: u}), u)
    rate = risk_set_total(terms, piece.regression.time, u)
    return total_in_time(rate, piece.regression.time, limit) if limit else rate
