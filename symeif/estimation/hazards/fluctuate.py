"""Targets a hazard: moves its logarithm, or in discrete time its log odds, until Σ ∫ weight · dM is zero."""

from collections.abc import Iterator

import numpy as np
import sympy as sp
from scipy.special import logit

from ...calculus.expectations import at_values
from ...calculus.gradient import gradient
from ...calculus.martingales import linear_terms
from ...integration.arithmetic.arrays import Array
from ...language.hazard_regressions import Curve
from ...language.hazards import DiscreteIncrement, Hazard, Increment, StochasticIntegral
from ...language.nodes import Indicator, all_operators
from ...language.variables import variables_of
from ..fitting.arrays import HeldOutRows
from ..fitting.crossfit import CrossFit, Update
from ..fluctuation import LOG, LOGIT, coefficients, directions
from ..restating.expectations import pattern
from ..targeting import Ready, Target, target_of, untargetable
from .grid import NOW
from .over_time import OverTime

_EDGE = 1e-9


@target_of.register
def _(node: Curve, plug_in: sp.Tuple, ready: Ready) -> None:
    """It maximises the likelihood already."""
    return None


@target_of.register
def _(node: Hazard, plug_in: sp.Tuple, ready: Ready) -> Target | None:
    weights: list[tuple[Hazard, sp.Expr]] = []
    for psi in plug_in:
        own: dict[Hazard, sp.Expr] = {}
        for rate, weight in _weights(gradient(psi).total, node):
            own[rate] = own.get(rate, 0) + weight
        weights += [(rate, ready(weight)) for rate, weight in own.items()]
    if not variables_of(sp.Tuple(*(weight for _, weight in weights))) <= set(node.given):
        raise untargetable(f"the weight of {pattern(node, {})} is not a function of what it is conditional on.")
    weights = list(dict.fromkeys(weights))
    return Target((node,), lambda fit: _step(weights, fit)) if weights else None


def _weights(f: sp.Expr, node: Hazard) -> Iterator[tuple[Hazard, sp.Expr]]:
    """Each term of a gradient that is an integral against this hazard's dM, as the hazard in its arm and the weight."""
    for coefficient, carrier in linear_terms(f):
        if not any(isinstance(x, Hazard) and x.core == node.core for x in all_operators(carrier)):
            continue
        if isinstance(carrier, DiscreteIncrement):
            parts = [(coefficient * Indicator(sp.Eq(NOW, carrier.at)), carrier)]
        elif isinstance(carrier, StochasticIntegral | sp.Sum) and len(carrier.limits) == 1:
            ((u, lower, upper),) = carrier.limits
            span = Indicator(lower <= NOW) * Indicator(upper >= NOW)
            parts = [(coefficient * span * a.subs(u, NOW), x) for a, x in linear_terms(carrier.function)]
        else:
            parts = [(coefficient, carrier)]
        for weight, increment in parts:
            if not isinstance(increment, Increment):
                raise untargetable(f"the weight of {pattern(node, {})} is not a function of one time.")
            if increment.rate.core == node.core:
                yield increment.rate.at_time(NOW), weight * at_values(increment.rate.conditions)


def _step(weights: list[tuple[Hazard, sp.Expr]], fit: CrossFit) -> Update | None:
    """One fluctuation, fitted to the held-out rows of all folds in the cells in which they are at risk."""
    assert isinstance(fit, OverTime)
    grid, node, found = fit.timeline.grids[weights[0][0].time], weights[0][0], []
    link = LOGIT if grid.discrete else LOG

    def linear(rates: Array) -> Array:
        return logit(rates.clip(_EDGE, 1 - _EDGE)) if grid.discrete else np.log(np.maximum(rates, 1e-300))

    def columns(place: HeldOutRows) -> Array:
        return np.stack(np.broadcast_arrays(place.bound[NOW], *(fit.value(w, place) for _, w in weights))[1:], axis=-1)

    for place in (place.moved({NOW: grid.nodes()}) for place in fit.held_out):
        exposure, rates = grid.at_risk(place.rows) * grid.widths[:, None], np.zeros(1)
        for rate in dict.fromkeys(rate for rate, _ in weights):
            rates = np.where(fit.value(at_values(rate.conditions), place) == 1, fit.value(rate, place), rates)
        x = np.broadcast_to(columns(place), (*exposure.shape, len(weights)))
        masses = np.broadcast_to(fit.data.weights[place.rows], exposure.shape)
        used = (exposure > 0) & (masses > 0) & (x != 0).any(axis=-1)
        events = grid.leaving(place.rows) * fit.value(Indicator(node.event), place)
        found.append([part[used] for part in (linear(rates * exposure), events, x, masses)])
    offset, events, x, masses = map(np.concatenate, zip(*found))
    if not events.any() or not np.isfinite(x.sum() + offset.sum()):
        return None  # with no events the fit is zero, and an undefined EIF is reported by its rows
    units = np.abs(x).mean(axis=0)
    units = np.where(units > 0, units, np.inf)
    epsilon = coefficients(offset, events, x / units, masses, link)

    def update(values: Array, place: HeldOutRows) -> Array:
        shift = directions(columns(place) / units) @ epsilon
        return LOGIT.mean(linear(values) + shift) if grid.discrete else values * np.exp(shift)

    return update
