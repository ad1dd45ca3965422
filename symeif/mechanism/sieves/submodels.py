"""Hidden variables on an infinite space: a parametric submodel of the full data, and what is observed of its scores.

Each free factor is tilted in a basis, and each unknown moves along its directions. Let t hold the scores of those
coordinates, C = E[E[t | O] E[t | O]ᵀ], A the slopes of the other restrictions, and c the parameter's. Then the EIF in
the submodel is y·E[t | O], for the y that maximises 2c·y − y·Cy subject to Ay = 0.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import gmpy2
import numpy as np
import sympy as sp

from ...calculus.gradient import gradient
from ...errors import NotIdentified
from ...integration import graph as g
from ...integration.arithmetic.arrays import Array
from ...integration.graph import ONE, Node
from ...integration.solvers.singular_systems import largest
from ...language.nodes import mean
from ...language.variables import Variable, is_finite, listed, variables_of
from ...laws.lowering import symbols
from ...laws.measures import Measure, Reweighted
from ...laws.observed import Pushed
from ...laws.pieces import pieces
from ...models.constraints import slope_in
from ...models.model import Model
from .averages import UNIT, Averages, Batch, Compute, Precision
from .axes import BasisSetting
from .bases import Basis, Sieve, constants, moved_by
from .expansion import Expansion, Function, Values, combinations
from .least_variance import Least
from .saddle import Saddle, SaddleSolution, mirrored, sqrt, zeros


def _plainly_seen(model: Model) -> set[Variable]:
    """The continuous variables that are sometimes observed with no other one added to blur them."""
    parts = [part for piece in pieces(model.definitions) for part in (*piece.values.values(), *piece.events)]
    used = ([v for v in variables_of(part) if not is_finite(v)] for part in parts)
    return {found[0] for found in used if len(found) == 1}


class Submodel:
    """Through the setting's law, which must be in the model. Its coordinates are the unknowns' and then the tilts'."""

    def __init__(self, model: Model, setting: BasisSetting, values: Values, sieve: Sieve) -> None:
        self.model, self.law = model.in_factors, setting.law
        self.expansion = expansion = Expansion(self.model, setting, values, sieve)
        # The tilts need room beyond the restrictions that they must keep.
        degree = max([sieve.degree, *(basis.degree + 1 for basis in expansion.tests if basis.smooth)])
        self._densities = [block.formula for block in self.model.blocks if block.formula is not None]
        self._tilts: dict[sp.FunctionClass, tuple[sp.Expr, Basis]] = {}
        self.tilted, plain = [], _plainly_seen(model)
        for where, piece in (p for b in self.model.blocks if b.formula is None for p in b.pieces):
            at, tilt = (*piece.parents, *piece.variables), sp.Function(f"τ{len(self._tilts)}", real=True)
            centre = mean(tilt(*at), piece.parents, {}, sp.true if where == 1 else sp.Eq(where, 1))
            basis = Basis([setting.axis([v], sieve.coordinate, v in plain) for v in at], degree)
            self._tilts[tilt] = where * (tilt(*at) - centre), basis
            self.tilted.append(piece.variables)
        self.bases = [*expansion.directions.values(), *(basis for _, basis in self._tilts.values())]
        self.size, self.degree = sum(basis.size for basis in self.bases), degree
        expansion.afford(self.size)
        lower = values.adding({tilt: basis.element for tilt, (_, basis) in self._tilts.items()})
        self._scores = [lower.lowering(self.law.measure)(score) for score, _ in self._tilts.values()]

    def precision(self, digits: int) -> Precision:
        return Precision(self.law, digits, degree=self.degree * any(basis.smooth for basis in self.bases))

    def observed(self, measure: Measure) -> Measure:
        return Pushed(measure, self.law.variables, self.model.definitions)

    def seen(self, measure: Measure, batches: Sequence[Batch]) -> list[Batch]:
        """Their means given what is observed, under a measure of the full data."""
        pushed, given = self.observed(measure), symbols(self.model.definitions)
        density = pushed.joint(ONE, given)
        return [
            b if b.node is g.ZERO else replace(b, node=g.ratio(*g.cancel(pushed.joint(b.node, given), density)[:2]))
            for b in batches
        ]

    def _ratios(self, weights: Sequence[Node]) -> list[Node]:
        """The factor by which each tilt multiplies the density."""
        bases = [basis for _, basis in self._tilts.values()]
        tilts = dict(zip(self._tilts, combinations(bases, weights[self.expansion.columns :])))
        lower = self.expansion.values.adding(tilts).lowering(self.law.measure)
        return [ONE + lower(score) for score, _ in self._tilts.values()]

    def scores(self, values: Values, ratios: Sequence[Node] = ()) -> list[Batch]:
        """t, where the unknowns have these values and the tilts these ratios."""
        lower = self.expansion.with_elements(values).lowering(self.law.measure)
        own = [lower(self._unknown_score(unknown)) for unknown in self.expansion.directions]
        tilts = [score / ratio for score, ratio in zip(self._scores, ratios or [ONE] * len(self._scores))]
        return [Batch(node, basis) for node, basis in zip([*own, *tilts], self.bases)]

    def _unknown_score(self, unknown: sp.Symbol | sp.FunctionClass) -> sp.Expr:
        return sp.Add(*(slope_in(sp.log(density), unknown) for density in self._densities))

    def at(self, weights: Sequence[Node]) -> tuple[Measure, Values, list[Batch]]:
        """The law at these coordinates, its unknowns, and its scores."""
        values, ratios = self.expansion.moved(weights), self._ratios(weights)
        before, after = (v.lowering(self.law.measure) for v in (self.expansion.values, values))
        changes = (g.ratio(*g.cancel(after(density), before(density))[:2]) for density in self._densities)
        measure = Reweighted(self.law.measure, g.mul(*changes, *map(g.positive, ratios)))
        return measure, values, self.scores(values, ratios)

    def function(self, weights: Array) -> Function:
        """y·E[t | O], at any observation."""
        expansion, numbers = self.expansion, constants(weights)
        changes = combinations(list(expansion.directions.values()), numbers)
        total = g.add(*(ratio - ONE for ratio in self._ratios(numbers)))
        for unknown, change in zip(expansion.directions, changes):
            lower = expansion.with_directions(expansion.values, {unknown: change}).lowering(self.law.measure)
            total += lower(self._unknown_score(unknown)) * (change() if isinstance(unknown, sp.Symbol) else ONE)
        graph, seen = self.seen(self.law.measure, [Batch(total)])[0].node, list(map(g.symbol, self.model.definitions))
        return lambda *at: g.substitute(graph, dict(zip(seen, at)))


class Information:
    """The linear system of a submodel, with a right side for each of some parameters."""

    def __init__(self, submodel: Submodel, parameters: Sequence[sp.Expr]) -> None:
        self.submodel, self.expansion = submodel, submodel.expansion
        expansion, measure = self.expansion, submodel.law.measure
        self._scores = submodel.scores(expansion.values)
        self._seen = submodel.seen(measure, self._scores)
        self.observed = Averages(submodel.observed(measure), ())
        self._forbidden = expansion.batches([c.forbidden for c in expansion.constraints])
        self._own = [Batch(expansion.lower(gradient(parameter).total)) for parameter in parameters]
        self._speeds = [expansion.along(partial(slope_in, parameter)) for parameter in parameters]

    def solve(self, precision: Precision, digits: int) -> list[Least]:
        precision.settle(partial(self._assemble, precision.digits, digits), "The information")
        self.rules = precision.rules
        with precision.context():
            return list(map(self._least, self._rights))

    def _assemble(self, accuracy: int, digits: int, compute: Compute) -> Array:
        expansion, size, count = self.expansion, self.submodel.size, len(self._own)
        slopes, direct, squares, speeds, own = expansion.assemble(
            compute,
            [[(a, b) for b in self._scores] for a in self._forbidden],
            expansion.slope_pairs,
            expansion.size_pairs,
            [[(a, b) for b in self._scores] for a in self._own],
            [[(UNIT, b) for b in row] for row in self._speeds],
        )
        rows, columns = expansion.rows, expansion.columns
        slopes, speeds = slopes.reshape(rows, size), speeds.reshape(count, size)
        slopes[:, :columns] += direct.reshape(rows, columns)
        speeds[:, :columns] += own.reshape(count, columns)
        (upper,) = self.observed.assemble(compute, expansion.gram_pairs(self._seen))
        self.saddle = Saddle(zeros(rows, rows), slopes, sqrt(squares.ravel()), accuracy, digits, mirrored(upper))
        self._rights = [np.concatenate([zeros(rows), -speed]) for speed in speeds]
        return self.saddle.fingerprint(self._rights, [largest(speed) or gmpy2.mpfr(1) for speed in speeds])

    def _least(self, right: Array) -> Least:
        solution, rows = self.saddle.solve(right), self.expansion.rows
        y = solution.vector[rows:]
        variance = -y.dot(right[rows:])
        growth = float(largest(y * self.saddle.scales[rows:]) / (sqrt(np.array([variance]))[0] or 1))
        return Least(y, variance, sqrt(np.array([variance]))[0], replace(solution, growth=max(growth, 1.0)))

    def refusal(self, solution: SaddleSolution) -> NotIdentified:
        null, submodel = solution.null[self.expansion.rows :], self.submodel
        names = [*map(str, self.expansion.directions), *(f"the law of {listed(vs)}" for vs in submodel.tilted)]
        moving = moved_by(null, names, submodel.bases)
        return NotIdentified(
            f"The observed law does not determine the parameter. There is a change in {' and in '.join(moving)} that "
            "stays in the model and moves the parameter, but not the observed law. Add a restriction, such as an "
            "independence, or observe more."
        )
