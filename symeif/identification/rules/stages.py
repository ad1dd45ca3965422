"""Restates in two stages a problem in which a last switch masks what would otherwise be seen.

The first stage lifts the mask. Its model has just the laws of the unmasked data, which are then the full data of the
second stage. So a confounder that is measured in a subsample is first a confounder, and then a missing value.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import sympy as sp

from ...language.nodes import mentioned
from ...language.phrases import Phrase
from ...language.variables import Variable, is_finite
from ...models.model import Model
from ...models.observation import Observation
from ...numbers import entries
from ..reading.patterns import NoRule
from ..restated import Restated, model_like

Definitions = dict[Variable, sp.Expr]


def in_stages(
    psi: sp.Expr, model: Model, observation: Observation, restate: Callable[[Any, Model], Restated | None]
) -> Restated:
    for unmasked, masked in _splits(observation):
        with suppress(NoRule):
            earlier = model_like(model, model.variables, model.restrictions, unmasked)
            if mentioned(sp.Tuple(*entries(psi))) <= set(earlier.every_variable) and (first := restate(psi, earlier)):
                later = model_like(model, first.model.variables, first.model.restrictions, masked)
                if second := restate(first.psi, later):
                    return _joined(first, second, unmasked, observation)
    raise NoRule


def _splits(observation: Observation) -> Iterator[tuple[Definitions, Definitions]]:
    """What is seen without a switch's mask, and what is observed as a function of that."""
    definitions = observation.definitions
    for switch in (v for v in reversed(observation.full) if v in definitions and is_finite(v)):
        shown = {
            v: {x: value.xreplace({switch: x}) for x in sorted(switch.space.args)}
            for v, value in definitions.items()
            if v != switch and value.has(switch)
        }
        behind = {v: {value for value in values.values() if not value.is_number} for v, values in shown.items()}
        if not shown or any(len(values) != 1 for values in behind.values()):
            continue
        unmasked = {v: value for v, value in definitions.items() if v not in shown}
        masked: Definitions = {v: v for v in definitions}
        for v, (value,) in behind.items():
            name = value if isinstance(value, Variable) else type(v)._make(f"{v}_full", v.space)
            unmasked[name] = value
            cases = [(name if there == value else there, sp.Eq(switch, x)) for x, there in shown[v].items()]
            masked[v] = sp.Piecewise(*cases[:-1], (cases[-1][0], True))
        yield unmasked, masked


def _joined(first: Restated, second: Restated, unmasked: Definitions, observation: Observation) -> Restated:
    if not all(v in observation.definitions for context in (*first.impossible, *first.assumed) for v, _ in context):
        raise NoRule
    added = [
        Phrase("Let ", sp.Eq(v, value, evaluate=False), ".")
        for v, value in unmasked.items()
        if v != value and v not in observation.definitions
    ]
    return Restated(
        second.psi,
        first.stated,
        second.model,
        lambda expr: second.identify(first.identify(expr)),
        [*added, *first.reasons, *second.reasons],
        [*first.assumptions, *second.assumptions],
        [*first.impossible, *second.impossible],
        [*first.assumed, *second.assumed],
        first.extrapolates or second.extrapolates,
        [*first.pivots, *second.pivots],
    )
