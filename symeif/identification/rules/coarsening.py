"""Restates a problem whose data are coarsened at random: what decides whether a value is seen is itself seen."""

from contextlib import suppress
from weakref import WeakKeyDictionary

import sympy as sp

from ...language.variables import is_finite
from ...models.model import Model
from ...models.observation import Observation
from ..explaining import assumptions_of, reasons_for
from ..reading.graphoid import Prover
from ..reading.kernels import Kernels, orders
from ..reading.patterns import Context, NoRule, Patterns
from ..reading.premises import HeldIndependence, Premises, after_dropping_out, read_premises
from ..restated import Restated, model_like
from .carrying import carried_equations, carried_factors
from .functionals import Identifier
from .witness import holds_in_witness

_MODELS: WeakKeyDictionary[Model, tuple[Model, Identifier, list[Context]] | None] = WeakKeyDictionary()


def as_coarsened(psi: sp.Expr, model: Model, observation: Observation) -> Restated:
    premises, patterns = read_premises(model, observation)
    if model not in _MODELS:
        _MODELS[model] = _as_stated_or_monotone(premises, patterns)
    if (known := _MODELS[model]) is None:
        raise NoRule
    observed, carrying, assumed = known
    identify = Identifier(carrying.kernels, premises.equal_means)
    found = identify(psi)
    moves = list(dict.fromkeys((*identify.moves, *carrying.moves)))
    formulas = premises.equations or any(set(f.variables) & set(observation.hidden) for f in premises.factors)
    return Restated(
        found,
        psi,
        observed,
        identify,
        reasons_for(moves, identify.patterns, rewritten=found != psi),
        assumptions_of(moves, identify.patterns, assumed, found),
        premises.impossible,
        assumed,
        extrapolates=bool(formulas),
        pivots=[*identify.pivots, *carrying.pivots],
    )


def _as_stated_or_monotone(premises: Premises, patterns: Patterns) -> tuple[Model, Identifier, list[Context]] | None:
    """The observed model, with the returns after drop-out that had to be ruled out for it."""
    with suppress(NoRule):
        return *_observed_model(premises, patterns), []
    with suppress(NoRule):
        if returns := after_dropping_out(premises, patterns):
            return *_observed_model(premises, patterns.without(returns)), returns
    return None


def _observed_model(premises: Premises, patterns: Patterns) -> tuple[Model, Identifier]:
    """The model of the observed law, and the rules that carried the restrictions over to it."""
    prover = Prover(premises.facts(patterns), patterns)
    for order in orders(prover):
        with suppress(NoRule):
            kernels = Kernels(order, prover)
            kept = [s.stated for s in premises.statements if not _is_implied(s, kernels)]
            break
    else:
        raise NoRule
    identify, model = Identifier(kernels, premises.equal_means), premises.model
    factors, complete = carried_factors(premises.factors, identify, model.unknowns)
    equations = carried_equations(premises.equations, identify)
    if identify.weighted and all(map(is_finite, model.variables)):
        raise NoRule  # the equations are simpler in the cells of the full data
    pooled = [r for name in order if name not in complete for r in kernels.restrictions(name)]
    timed = [v for v in patterns.observation.variables if v not in order]
    variables = [*(v for v in order if v not in patterns.clocks), *timed]
    return model_like(model, variables, [*pooled, *kept, *factors, *equations, *premises.observed]), identify


def _is_implied(statement: HeldIndependence, kernels: Kernels) -> bool:
    """Whether the kernels imply a statement. One that they do not must be about observed variables, to be kept."""
    with suppress(NoRule):
        context = kernels.patterns.read(statement.held)
        if context is None or holds_in_witness(statement.triple, context, kernels):
            return True
    stated = statement.stated
    if stated is None or not stated.scope <= set(kernels.patterns.observation.variables):
        raise NoRule
    return False
