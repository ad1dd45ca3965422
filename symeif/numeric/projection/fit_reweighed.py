"""A law in the model that agrees with the KL projection to first order in ε, on any space.

The projection solves p = q / (1 − G[ξ]), where G[ξ] is the gradient at p of the constraints tested against their
multipliers. Here G is taken at the base law instead, and the blocks are fitted to that reweighed Q. The multipliers and
the unknowns then make the restrictions hold as written. If every block has an explicit density, that is exact.
"""

import functools
from collections.abc import Sequence

import gmpy2
import numpy as np
import sympy as sp

from ...calculus.derivatives import partial
from ...integration import graph as g
from ...integration.arithmetic.arrays import Array
from ...integration.graph import ONE, Node
from ...language.nodes import mean
from ...laws.measures import Chain, Measure, Reweighted, Solved
from ...mechanism.sieves.averages import UNIT, Averages, Batch, Compute, Pair, Precision
from ...mechanism.sieves.expansion import Expansion, Values
from ...mechanism.sieves.saddle import Saddle, sqrt, zeros
from .fit_blocks import fit_block, log_slope
from .iteration import ProjectionEquations


class ReweighedFit:
    """The unknowns, in order, are the multipliers' weights, the general unknowns' changes and the blocks' unknowns'.

    Its quadrature begins where that of the smaller sieve `before` ended.
    """

    def __init__(
        self, measure: Measure, expansion: Expansion, accuracy: int, digits: int, before: Precision | None
    ) -> None:
        self.expansion, self.model, self.law = expansion, expansion.model, expansion.setting.law
        self.numbers = [] if self.model.general else list(self.model.numbers)
        self.gradients = [self.model.defined(c.forbidden) for c in self.model.constraints]
        self.unknowns = [g.symbol(sp.Dummy("z")) for _ in range(expansion.rows + expansion.columns + len(self.numbers))]
        self._weights, changes = self.unknowns[: expansion.rows], self.unknowns[expansion.rows :]
        shifted = {s: (lambda s=s, t=t: expansion.values.numbers[s] + t) for s, t in zip(self.numbers, changes)}
        self.values = expansion.moved(changes).adding(shifted)
        self._linearise(accuracy, digits, before)
        self.measure, self._pairs = self._fitted(measure, self._weights)
        self._near = measure

    def _fitted(self, measure: Measure, weights: Sequence[Node]) -> tuple[Measure, list[Pair]]:
        """The blocks fitted to the reweighed measure, and the conditions: the constraints, then the blocks' scores."""
        expansion, model, everything = self.expansion, self.model, sp.Add(*self.gradients)
        multipliers = expansion.multipliers(weights)
        pulls = everything if any(weight is not g.ZERO for weight in weights) else sp.S.Zero
        pull = expansion.values.adding(multipliers).lowering(self.law.measure)(pulls)
        # On an unbounded space, a denominator near zero means that its far zero has come within reach: refuse early.
        margin = 0 if all(v.bounded for v in model.variables) else 1 / 64
        reweighed = measure if pull is g.ZERO else Reweighted(measure, ONE / g.positive(ONE - pull, margin))
        known = expansion.values if model.general else Values()  # a freed family starts from its stated parameters
        fits = [fit_block(b, known.lowering(measure if b.explicit else reweighed), self.numbers) for b in model.blocks]
        projected = Chain(tuple(fitted.measure for fitted in fits))
        symbols = {g.symbol(s): self.values.numbers[s] for s in self.numbers}
        pairs = expansion.tested(self.values, projected)
        pulled = self.values.adding(multipliers).lowering(projected)
        for s in self.numbers:
            scores = sp.Add(*(log_slope(block, s) for block in model.blocks if block.explicit))
            moving = mean(everything * scores) + sp.Add(*(c.weight * partial(c.residual, s) for c in model.constraints))
            own = g.substitute(g.add(*(fitted.scores.get(s, g.ZERO) for fitted in fits)), symbols)
            pairs.append((Batch(pulled(moving) + own), UNIT))
        return Solved(projected, symbols), pairs

    def _linearise(self, accuracy: int, digits: int, before: Precision | None) -> None:
        """The Jacobian is the gradients' covariance if fitting the blocks leaves those alone, and else differences."""
        expansion, others = self.expansion, [c.statement for c in self.model.constraints if not c.statement.is_score]
        if not self.numbers and all(s.scope <= set(b.history) for s in others for b in self.model.restricted_blocks):
            grids = expansion.gram_pairs(expansion.batches(self.gradients)), expansion.slope_pairs, expansion.size_pairs
            self.precision = expansion.precision(accuracy)

            def jacobian(compute: Compute) -> Saddle:
                spread, slopes, squares = expansion.assemble(compute, *grids)
                return expansion.saddle(spread, slopes, squares, accuracy, digits)
        else:
            accuracy += 3
            measure, pairs = self._fitted(self.law.measure, self._weights)
            self.precision = expansion.precision(accuracy, accuracy + 5)
            averages, h = Averages(measure, ()), gmpy2.mpq(1, 10 ** (accuracy + 3))

            def jacobian(compute: Compute) -> Saddle:
                def at(k: int | None) -> Array:
                    z = {s: [h * (j == k)] for j, s in enumerate(self.unknowns)}
                    return averages.column(lambda nodes, more: compute(nodes, {**z, **more}), pairs)

                base, rows = at(None), expansion.rows
                found = np.array([(at(k) - base) / h for k in range(len(self.unknowns))]).T
                information = -found[rows:, rows:] if self.numbers else None
                sizes = sqrt(expansion.assemble(compute, expansion.size_pairs)[0].ravel())
                return Saddle(
                    (found[:rows, :rows] + found[:rows, :rows].T) / 2,
                    found[:rows, rows:],
                    sizes,
                    accuracy,
                    digits,
                    information,
                )

        def work(compute: Compute) -> Array:
            self.saddle = jacobian(compute)
            return self.saddle.fingerprint([], [])

        if before:
            self.precision.follow(before)
        self.precision.settle(work, "A restriction")

    def _residual(self, averages: Averages, pairs: list[Pair], compute: Compute) -> Array:
        found, rows = averages.column(compute, pairs), self.expansion.rows
        found[:rows][~self.saddle.real[:rows]] *= 0
        if self.numbers:
            return found
        weights = np.concatenate([zeros(0), *compute(self._weights, {})])
        return np.concatenate([found, weights.dot(self.saddle.slopes) + zeros(self.expansion.columns)])

    def solved(self, epsilon: Node | None) -> tuple[Measure, dict[Node, Node]]:
        """The law, and the values of the private symbols in it and in `values`."""
        averages, at_zero = Averages(self.measure, ()), None
        if epsilon is not None:
            unweighed, pairs = self._fitted(self._near, [g.ZERO] * self.expansion.rows)
            at_zero = functools.partial(self._residual, Averages(unweighed, ()), pairs)
        conditions = ProjectionEquations(
            self.unknowns,
            self.saddle.scales,
            functools.partial(self._residual, averages, self._pairs),
            self.saddle.step,
            [s for s in averages.inputs(self._pairs) if s not in self.unknowns],
            epsilon,
            rules=self.precision.rules,
            at_zero=at_zero,
        )
        values = dict(zip(self.unknowns, conditions.solution()))
        return Solved(self.measure, values), values
