"""Targeted maximum likelihood: fluctuates the fits inside a plug-in until the EIF has mean zero.

A regression m = E[f | V] adds the term H(V)·(f − m) to the EIF. Its weight H is the EIF's slope in a mark that is
added to f, so it is found wherever m lies: under ratios, roots, sums and other regressions.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import numpy as np
import sympy as sp
from scipy.special import logit

from ..calculus.derivatives import partial
from ..calculus.expectations import at_values
from ..calculus.gradient import gradient
from ..errors import NoConvergence, SymEIFError
from ..integration.arithmetic.arrays import Array
from ..language.nodes import Density, Indicator, Mean, Operator, Solution, all_operators, digest, mean, rewrite
from ..language.variables import Continuous, constants_of, is_finite, variables_of
from .fitting.arrays import HeldOutRows
from .fitting.crossfit import CrossFit, Update
from .fluctuation import LOGIT, coefficients, directions
from .restating.expectations import held_in, pattern

Ready = Callable[[sp.Expr], sp.Expr]  # puts what the model knows into an expression
_MARK = Continuous("(mark)")
_EDGE = 1e-6  # how near to the ends of its outcome's range a fit may start, as a share of that range
_ROUNDS = 12


def untargetable(reason: str) -> SymEIFError:
    return SymEIFError(f"tmle cannot target this parameter: {reason} Use one_step.")


@dataclass(frozen=True)
class Target:
    """One fitted function of a plug-in, known by the cores of `nodes`. `step` finds its update from the current fit."""

    nodes: tuple[sp.Expr, ...]
    step: Callable[[CrossFit], Update | None]


@singledispatch
def target_of(node: Operator, plug_in: sp.Tuple, ready: Ready) -> Target | None:
    """How to target the function that a node applies; None if it solves its part of the equation as it is."""
    raise untargetable(f"it holds {node}, and only regressions and probabilities are fluctuated.")


@target_of.register
def _(node: Solution, plug_in: sp.Tuple, ready: Ready) -> None:
    return None


@target_of.register
def _(node: Mean, plug_in: sp.Tuple, ready: Ready) -> Target | None:
    nodes = all_operators(plug_in)
    uses = [use for use in nodes if use.core == node.core]
    if node.wrt:
        raise untargetable(f"it holds the derivative {node}.")
    if all(set(use.given) <= held_in(use).keys() for use in uses):
        return None  # an average over the rows
    roots = {s: x for root in nodes if isinstance(root, Solution) for s, x in zip(root.unknowns, root.components)}
    whole = pattern(node, {})
    at_root = whole.xreplace(roots)
    if constants_of(at_root) or variables_of(at_root) != variables_of(whole):
        raise untargetable(
            f"{whole} is a different regression for each value of {', '.join(map(str, constants_of(whole)))}. An "
            "integral of Pr(Y > t | W) can be written as one regression, of Min(Y, t)."
        )
    arms = dict.fromkeys(at_values(held_in(use)) for use in uses)
    slopes = [ready(_weight(node, psi)).xreplace({Indicator(at_root.event): sp.S.One}) for psi in plug_in]
    weights = list(dict.fromkeys(arm * slope for slope in slopes if slope != 0 for arm in arms))
    if not variables_of(sp.Tuple(*weights)) <= set(node.given):
        raise untargetable(f"the weight of {whole} is not a function of what it is conditional on.")
    held = [held_in(use) for use in uses]
    return Target((whole, at_root), lambda fit: _step(at_root, held, weights, fit)) if weights else None


def _weight(node: Mean, psi: sp.Expr) -> sp.Expr:
    def marked(part: sp.Basic) -> sp.Basic:
        if isinstance(part, Mean) and part.core == node.core:
            return mean(part.integrand + _MARK, part.given, part.moved, part.event)
        return part

    slope = sp.Add(*(partial(term.expr, _MARK) for term in gradient(rewrite(psi, marked)).terms))
    return rewrite(slope, lambda part: sp.S.Zero if part == _MARK else part)


def _step(node: Mean, arms: list[dict[sp.Symbol, sp.Expr]], weights: list[sp.Expr], fit: CrossFit) -> Update | None:
    """A logistic fluctuation within the range of the outcome, fitted to the held-out predictions of all folds."""
    columns = np.column_stack([fit.column(Indicator(node.event) * weight) for weight in weights])
    used = (columns != 0).any(axis=1) & (fit.data.weights > 0)
    initial = np.zeros(fit.data.size)
    for held in arms:
        initial = np.where(fit.column(at_values(held)) == 1, fit.column(pattern(node, held)), initial)
    columns, y, initial = columns[used], fit.column(node.integrand)[used], initial[used]
    if not len(y) or not np.isfinite(columns.sum() + y.sum() + initial.sum()):
        return None  # the EIF is undefined too, which is reported by its rows
    units = np.abs(columns).mean(axis=0)
    units, low, span = np.where(units > 0, units, np.inf), y.min(), np.ptp(y)

    def linear(values: Array) -> Array:
        return logit(np.clip((values - low) / (span or 1), _EDGE, 1 - _EDGE))

    epsilon = coefficients(linear(initial), (y - low) / (span or 1), columns / units, fit.data.weights[used], LOGIT)

    def update(values: Array, place: HeldOutRows) -> Array:
        there = np.stack(np.broadcast_arrays(*(fit.value(weight, place) for weight in weights)), axis=-1)
        return (low + span * LOGIT.mean(linear(values) + directions(there / units) @ epsilon))[()]

    return update


def _unfolded(expr: sp.Tuple, fit: CrossFit, renamed: bool) -> sp.Tuple:
    """An expression in the functions that are really fitted. If `renamed`, no two roots share an unknown."""
    done: dict[Any, Any] = {}

    def rule(node: sp.Basic) -> sp.Basic:
        if isinstance(node, Solution) and renamed:
            key = digest(sp.Tuple(*node.core.parts[:3]))[:4]
            names = {s: sp.Symbol(f"{s.name}_{key}", real=True) for s in node.unknowns}
            return node.close(tuple(part.xreplace(names) for part in node.core.parts), {})
        if not isinstance(node, Mean | Density):
            return node
        held = held_in(node)
        if isinstance(node, Density) and len(node.of) == 1 and is_finite(v := node.of[0]) and v not in held:
            cells = ((k, pattern(node, {**held, v: k})) for k in v.values)
            new = sp.Add(*(at_values({v: k}) * cell for k, cell in cells))
        elif (new := fit.restated(pattern(node, held))) == pattern(node, held):
            return node
        return rewrite(new, rule, done).xreplace({s: x for s, x in node.moved.items() if s not in held})

    return rewrite(expr, rule, done)


class Targeting:
    """Call it on a cross-fit for the targeted one, at which `plug_in` and `eif` are to be evaluated."""

    def __init__(self, plug_in: sp.Tuple, eif: sp.Tuple, fit: CrossFit, ready: Ready) -> None:
        for node in all_operators(plug_in):
            if isinstance(node, Density) and not all(map(is_finite, node.of)):
                target_of(node, plug_in, ready)  # refused by the name that the user gave it
        roots = {node.core.parts[:3] for node in all_operators(plug_in) if isinstance(node, Solution)}
        self.plug_in, self.eif = _unfolded(sp.Tuple(plug_in, eif), fit, len(roots) > 1)
        nodes: Mapping[Any, Any] = {node.core: node for node in all_operators(self.plug_in)}
        found = (target_of(node, self.plug_in, ready) for node in sorted(nodes.values(), key=lambda n: n.core.depth))
        self.targets = [target for target in found if target]

    def _bias(self, fit: CrossFit) -> float:
        """The EIF's mean, in standard errors."""
        values = np.column_stack(list(map(fit.column, self.eif)))
        values[fit.data.weights == 0] = 0
        floor = 1e-7 * np.abs([fit.number(psi) for psi in self.plug_in]) + 1e-9 * np.abs(values).max() + 1e-300
        return np.max(np.abs(fit.data.average(values)) / (np.sqrt(np.diag(fit.data.covariance(values))) + floor))

    def __call__(self, fit: CrossFit) -> CrossFit:
        """Inner functions go first, since they are the outcomes of outer ones. If weights move too, it takes rounds."""
        least, best, enough = np.inf, fit, 1 / np.log(fit.data.size + 1)  # negligible as n grows
        for _ in range(_ROUNDS if self.targets else 1):
            for target in self.targets:
                if update := target.step(fit):
                    fit = fit.updated({node.core for node in target.nodes}, update)
            if not (bias := self._bias(fit)) > 1e-4:
                return fit
            if least < enough and bias > least / 2:
                break  # the equation jumps, as a quantile's does
            least, best = (bias, fit) if bias < least else (least, best)
        if least < enough or not (self.targets or fit.model.restrictions):  # only ties leave the sample's own biased
            return best
        raise NoConvergence(
            f"Targeting left the EIF's mean at {least:.2g} standard errors from zero. "
            + (
                "The model's restrictions add terms that no fluctuation of a regression removes. Use one_step."
                if fit.model.restrictions
                else "Use smoother learners or `clip`, or one_step."
            )
        )
