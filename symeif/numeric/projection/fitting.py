"""The KL projection of a measure into a model, as a graph with its first-order conditions solved inside.

Blocks are fitted each by itself, and plain moments reweigh Q to Q / (1 − ξ·g): those are closed forms. Any other model
is fitted in the cell masses of a small finite space, which is exact, and else by reweighing in a sieve.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import sympy as sp

from ...budget import deep_stack
from ...calculus.derivatives import partial as derivative
from ...calculus.gradient import gradient
from ...errors import NoClosedForm, NotDifferentiable, SymEIFError
from ...integration import graph as g
from ...integration.arithmetic.arrays import Array
from ...integration.graph import Node
from ...integration.solvers.singular_systems import largest
from ...language.nodes import mean
from ...laws.law import Law
from ...laws.lowering import Lowering
from ...laws.measures import Chain, Measure, Reweighted, Solved
from ...mechanism.membership import identified, values_at
from ...mechanism.point_values import refuse_point_values
from ...mechanism.sieves.averages import UNIT, Compute, Precision, is_small
from ...mechanism.sieves.bases import Sieve
from ...mechanism.sieves.degrees import SieveChoices
from ...mechanism.sieves.expansion import Expansion, Values, accuracy_for, as_solved, choices_for, setting_for
from ...mechanism.sieves.fit_unknowns import Fitter, anchors_of, not_identified
from ...mechanism.sieves.least_variance import LeastVariance
from ...mechanism.sieves.ridges import Ridge
from ...mechanism.sieves.saddle import zeros
from ...mechanism.sieves.submodels import Information, Submodel
from ...models.constraints import slope_in
from ...models.lagrange import tilt_ratio
from ...models.model import Model, Shortcuts
from ...models.moments import as_moments
from .fit_blocks import fit_block
from .fit_cells import CellFit
from .fit_observed import ObservedFit
from .fit_reweighed import ReweighedFit


@dataclass(frozen=True)
class Fit:
    """P*, and the model's unknowns there. `solved` has the values of the private symbols in those.

    `miss` is how far the parameter is from being identified in this sieve, `refusal` the error if it stays so, and
    `bound` the part of its variance that the unknowns cause.
    """

    measure: Measure
    values: Values = field(default_factory=Values)
    solved: Mapping[Node, Node] = field(default_factory=dict)
    miss: float = 0.0
    refusal: Callable[[], SymEIFError | None] = lambda: None
    bound: float = 0.0

    def lowering(self) -> Lowering:
        numbers = {s: g.substitute(value, self.solved) for s, value in self.values.numbers.items()}
        return Lowering(
            self.measure, {**{s.data: x for s, x in self.solved.items()}, **numbers}, False, self.values.functions
        )


def has_closed_form(model: Model) -> bool:
    if model.general or not model.equations:
        return not model.general
    return not model.restricted_blocks and as_moments([equation.functional for equation in model.equations]).exact


def is_exact(model: Model) -> bool:
    """Whether the fit is the KL projection at a finite ε, and not only to first order."""
    explicit = not model.general and all(block.explicit for block in model.blocks)
    return has_closed_form(model) or is_small(model.variables) or explicit


def needs_sieve(model: Model) -> bool:
    return model.general and choices_for(as_solved(model), sp.Tuple()).exact is None


class Projector:
    """Projects measures near the law `near` into a model, to `digits` digits.

    If `epsilon` is given, `near` is in the model and the measures equal it where that symbol is zero. Bases then break
    at the kinks of `parameter`, which is checked to be identified. With hidden variables `near` is of the full data,
    and the measures are of what is observed.
    """

    def __init__(
        self,
        model: Model,
        near: Law,
        digits: int,
        epsilon: Node | None = None,
        parameter: sp.Tuple | None = None,
        by_cells: bool = True,
    ) -> None:
        self.near, self.digits, self.epsilon = near, digits, epsilon
        self.parameter = model.in_full_data(parameter or sp.Tuple())
        if any(block.jumps for block in model.blocks):  # a search at every node would be slow
            model = model.with_shortcuts(Shortcuts.FAMILIES)
        # Newton's method for plain moments reaches further from the model, but cannot tell that one says nothing.
        closed = has_closed_form(model) and (epsilon is None or not model.equations)
        self.by_cells = by_cells and is_small(model.variables) and not closed
        self.model = model.with_shortcuts(Shortcuts.NONE) if self.by_cells else model
        refuse_point_values(self.parameter, model)
        self.accuracy, self.ridge = accuracy_for(self.model, digits), Ridge(digits)
        self._last: dict[str, Precision] = {}

    @cached_property
    def choices(self) -> SieveChoices:
        return (
            choices_for(as_solved(self.model), self.parameter, self.near)
            if self.model.general
            else SieveChoices(Sieve())
        )

    def _values(self, sieve: Sieve) -> Values:
        if not self.model.general:
            return Values(identified(self.model, self.near))
        if self.epsilon is not None or (self.model.observation and not self.by_cells):
            return values_at(self.model, self.near, self.digits)
        if not self.model.free_unknowns:
            return Values()
        anchors = {} if self.model.is_finite else anchors_of(self.model, self.near)
        return Fitter(self.model, self.near, anchors, 12).fit(sieve)

    @deep_stack()
    def fit(self, measure: Measure, sieve: Sieve | None = None) -> Fit:
        """The projection of `measure`, in a sieve if the model needs one: by default a small one."""
        model, sieve = self.model, self.choices.exact or sieve or Sieve(degree=4)
        if has_closed_form(model):
            return _closed_form(measure, model, self.near)
        values = self._values(sieve)
        if not hasattr(self, "_setting") or self.epsilon is None:
            self._setting = setting_for(model, self.near, values, self.parameter, self.accuracy)
        if model.observation and not self.by_cells:
            return self._observed(measure, Information(Submodel(model, self._setting, values, sieve), self.parameter))
        expansion = Expansion(model, self._setting, values, sieve)
        if self.by_cells:
            precision = Precision(self.near, self.accuracy)
            cells = CellFit(measure, expansion, precision, self.digits)
            return self._identifying_cells(Fit(*_solved(cells, self.epsilon)), cells, precision)
        reweighed = ReweighedFit(measure, expansion, self.accuracy, self.digits, self._last.get(sieve.coordinate))
        found = self._identifying(Fit(*_solved(reweighed, self.epsilon)), reweighed, sieve)
        self._last[sieve.coordinate] = reweighed.precision
        reweighed.precision.release()
        return found

    def _observed(self, measure: Measure, information: Information) -> Fit:
        found = information.solve(information.submodel.precision(self.accuracy), self.digits)
        fit = Fit(*_solved(ObservedFit(measure, information, self.epsilon), self.epsilon))
        if not found:
            return fit
        worst = max((least.solution for least in found), key=lambda solution: solution.miss)
        bound = float(sum(least.variance for least in found))
        return replace(fit, miss=worst.miss, refusal=partial(information.refusal, worst), bound=bound)

    def _least_variance(self, forbidden: list[sp.Expr], expansion: Expansion, whole: bool = True) -> LeastVariance:
        """Only to tell whether the parameter has one slope. Unless `whole`, only the unknowns move it."""
        own = [gradient(part).total if whole else sp.S.Zero for part in self.parameter]
        return LeastVariance(expansion, forbidden, self.parameter, own)

    def _identifying_cells(self, found: Fit, cells: CellFit, precision: Precision) -> Fit:
        """The likelihood's maximum may be a ridge. A parameter that moves along it has no slope to take."""
        if not self.parameter or not (self.model.free_unknowns or self.model.observation):
            return found

        build = partial(self._least_variance, cells.gradients)
        solved = (problem := build(cells.expansion, bool(self.model.observation))).solve(precision, self.digits)
        self.ridge.look(cells.expansion, problem.saddle.slopes, build, self.choices.exact or Sieve(), precision)
        worst = max((least.solution for least in solved), key=lambda s: s.miss)
        return replace(found, miss=worst.miss, refusal=partial(problem.refusal, worst))

    def _identifying(self, found: Fit, reweighed: ReweighedFit, sieve: Sieve) -> Fit:
        expansion, kept = reweighed.expansion, list[Array]()
        if not self.parameter or not expansion.columns:
            return found
        speeds = [[(UNIT, b) for b in expansion.along(partial(slope_in, part))] for part in self.parameter]

        def work(compute: Compute) -> Array:
            kept[:] = expansion.assemble(compute, speeds)[0]
            return np.concatenate([row / max(largest(row), 1) for row in kept])

        reweighed.precision.settle(work, "The parameter")
        with reweighed.precision.context():
            solutions = [reweighed.saddle.solve(np.concatenate([zeros(expansion.rows), row])) for row in kept]
            bound = float(sum(-s.vector[expansion.rows :].dot(row) for s, row in zip(solutions, kept)))
        with suppress(NotDifferentiable, NoClosedForm):  # outside the blocks it may have no gradient
            build = partial(self._least_variance, reweighed.gradients)
            self.ridge.look(expansion, reweighed.saddle.slopes, build, sieve, reweighed.precision)
        worst = max(solutions, key=lambda solution: solution.miss)
        return replace(
            found,
            miss=worst.miss,
            refusal=partial(not_identified, expansion, worst.null[expansion.rows :]),
            bound=bound,
        )


def _solved(
    fit: CellFit | ObservedFit | ReweighedFit, epsilon: Node | None
) -> tuple[Measure, Values, Mapping[Node, Node]]:
    measure, solved = fit.solved(epsilon)
    return measure, fit.values, solved


def _closed_form(measure: Measure, model: Model, near: Law) -> Fit:
    """The blocks fitted to Q; or with plain moments, Q / (1 − ξ·g). The unknowns start from their values at `near`."""
    if not model.statements:
        return Fit(measure)
    starts, under_q = identified(model, near), Lowering(measure, guarded=False)
    if model.equations:
        moments = as_moments([equation.functional for equation in model.equations])
        at_start = Lowering(near.measure, starts, guarded=False)
        starts = {**starts, **{symbol: at_start(node) for symbol, node in moments.auxiliary.items()}}
        xi = [sp.Dummy("xi", real=True) for _ in moments.directions]
        ratio, dual = tilt_ratio(moments.directions, xi)
        projected: Measure = Reweighted(measure, under_q(ratio))
        equations = [under_q(-derivative(mean(dual), s)) for s in starts]
        equations += [under_q(mean(direction * ratio)) for direction in moments.directions]
    else:
        xi, fits = [], [fit_block(block, under_q, list(starts)) for block in model.blocks]
        projected = Chain(tuple(fitted.measure for fitted in fits))
        equations = [g.add(*(fitted.scores.get(s, g.ZERO) for fitted in fits)) for s in starts]
    if not equations:
        return Fit(projected)
    guesses = {**{g.symbol(s): start for s, start in starts.items()}, **dict.fromkeys(map(g.symbol, xi), g.ZERO)}
    solved = g.solve(g.System(tuple(guesses), "multipliers", "the KL projection"), equations, list(guesses.values()))
    return Fit(Solved(projected, dict(zip(guesses, solved))), Values(dict(zip(starts, solved))))
