"""Checks that a parameter with hazards can be estimated from these data, and inside this model."""

import itertools

import numpy as np
import sympy as sp

from ...calculus.expectations import at_values
from ...errors import SymEIFError, Undefined
from ...language.hazard_regressions import Curve
from ...language.hazards import Hazard, Rate, impossible
from ...language.nodes import Indicator, Mean, all_operators, digest
from ...language.variables import Discrete, listed, variables_of
from ...laws.data.frames import Data
from ...laws.follow_up import horizons
from ...models.blocks import Block
from ...models.model import Model
from ...models.restrictions.hazards import HazardBlock
from ..ranges import Range, Ranges, range_of
from ..restating.blocks import USE_A_LAW, check_learnable
from ..restating.expectations import cannot
from .grid import TimeGrid, arm_of, where

_FEW = 5  # events, or rows at risk
_COARSE = 0.3  # the share of those at risk that may be tied at one time


@check_learnable.register
def _(block: HazardBlock) -> None:
    for regression in block.regressions:
        if smooth := [v for v in regression.strata if not isinstance(v, Discrete)]:
            raise SymEIFError(
                f"Learners cannot fit {listed(regression.functions)} as a function of both the time and "
                f"{listed(smooth)}. Make strata of {listed(smooth)}, as a Discrete variable."
            )


@range_of.register
def _(expr: Hazard, of: Ranges) -> Range:
    return 0.0, 1.0 if isinstance(expr.time, Discrete) else np.inf


@range_of.register
def _(expr: sp.Integral, of: Ranges) -> Range:
    (low, high), (_, first, last) = range_of(expr.function, of), expr.limits[0]
    if low < 0 or expr.limits[1:] or not (first == 0 and last.is_Symbol or (last - first).is_nonnegative):
        return -np.inf, np.inf
    return 0.0, high * float(last - first) if high and (last - first).is_number else np.inf


def _leaves(node: sp.Expr, block: Block) -> bool:
    """Whether a direct fit of the node would ignore what the model says of this factor."""
    if isinstance(node, Mean):
        return bool(block.hazards) and not variables_of(sp.Tuple(*node.core.parts)).isdisjoint(block.variables)
    if not isinstance(node, Hazard):
        return False
    stated = block.hazards
    if stated and (node.time, node.given, node.within) == (stated[0].time, stated[0].given, sp.true):
        return not all(impossible(node.counted & other.counted) for other in stated)
    return not set(block.variables) <= set(node.given)


def check_inside(functionals: sp.Tuple, model: Model) -> None:
    """Refuse a plug-in that would not be that of a law in the model."""
    for node, block in itertools.product(all_operators(functionals), model.restricted_blocks):
        if _leaves(node, block):
            advice = f"Write the parameter with hazards given {listed(block.parents)}. " * bool(block.parents)
            raise cannot(node, f"a learner would not keep it inside the model. {advice}{USE_A_LAW}")


def check_follow_up(functionals: sp.Tuple, data: Data) -> list[str]:
    """Refuse a horizon at which nobody is at risk, and caution if few are or if there are few events."""
    ends: dict[Rate, list[float]] = {}
    for node, last in horizons(functionals):
        ends.setdefault(node.at_time(node.time), []).append(float(last) if last.is_number else np.nan)
    return [caution for node in sorted(ends, key=digest) for caution in _check_horizon(node, ends[node], data)]


def _check_horizon(node: Rate, ends: list[float], data: Data) -> list[str]:
    """An end is NaN if it is estimated, as a quantile is."""
    arm = " with " + " and ".join(f"{v} = {x}" for v, x in arm_of(node).items()) if arm_of(node) else ""
    inside = at_values(arm_of(node)) * (1 if isinstance(node, Curve) else Indicator(node.within))
    rows, source, cautions = where(inside, data) & (data.weights > 0), data.source(node.time), []
    times, horizon = data.values(node.time)[rows], np.nanmax([*ends, -np.inf])
    if not len(times):
        raise Undefined(f"The data have no row{arm}, so {node} cannot be estimated. Check the coding.")
    if horizon > times.max():
        when = f"up to the time {horizon:g}" if horizon < np.inf else "at all times"
        raise Undefined(
            f"Positivity fails: the parameter needs {node} {when}, but follow-up in the rows{arm} ends at "
            f"{times.max():g}, in {source}. Choose a horizon of at most that."
        )
    if (count := np.sum(times >= horizon)) < min(_FEW, len(times) / 4):
        cautions.append(
            f"Few at risk: only {count} of the rows{arm} reach the time {horizon:g}, in {source}. Positivity nearly "
            "fails, so the interval is unreliable. Choose an earlier horizon."
        )
    if isinstance(node, Hazard):
        ended = where(Indicator(node.event), data)[rows] & ~(times > np.max(ends))
        if (count := ended.sum()) < min(_FEW, 1 + len(times) / 4):
            cautions.append(
                f"{'Few' if count else 'No'} events: {count} of the rows{arm} end with the event of {node} in the time "
                "that the parameter uses, so the interval is unreliable."
            )
    return cautions


def check_ties(grid: TimeGrid) -> list[str]:
    """Caution if a time that was declared continuous has so many tied events that their order matters."""
    values, counts = np.unique(grid.times[grid.counted & (grid.exits < grid.size)], return_counts=True)
    at_risk = len(grid.times) - np.searchsorted(np.sort(grid.times), values)
    shares = np.where(counts >= max(10, len(grid.times) / 20), counts / at_risk, 0)
    if grid.discrete or not shares.max(initial=0) > _COARSE:
        return []
    return [
        f"Heavy ties: {shares.max():.0%} of those at risk have their event at {values[shares.argmax()]:g}, in "
        f"{grid.data.source(grid.time)}. Ties are treated as rounding. If the times are whole periods, declare "
        f"{grid.time} Discrete."
    ]
