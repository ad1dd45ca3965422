"""Among a parameter's gradients in a sieve, the one of least variance; or the reason why it has none.

With hidden variables a gradient must be a function of what is observed. So it must be orthogonal to every change of
the full law that leaves the observed law alone, and those changes count as further unknowns.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import gmpy2
import numpy as np
import sympy as sp

from ...errors import NotIdentified
from ...integration.arithmetic.arrays import Array
from ...integration.graph import Node
from ...integration.solvers.singular_systems import largest
from ...language.cells import cells_of
from ...language.variables import Variable
from ...models.constraints import slope_in
from ...models.observation import Observation
from ...numbers import brief
from .averages import UNIT, Batch, Compute, Precision
from .bases import constants
from .expansion import Expansion
from .fit_unknowns import not_identified
from .saddle import Saddle, SaddleSolution, sqrt


class Classes:
    """The cells of a finite space, in the order of their tables, grouped by the observation that they give."""

    def __init__(self, variables: Sequence[Variable], observation: Observation | None) -> None:
        self.cells = cells_of(variables)
        seen = observation.definitions.values() if observation else variables
        self.seen = [tuple(x.xreplace(cell) for x in seen) for cell in self.cells]
        numbers = {observed: k for k, observed in enumerate(dict.fromkeys(self.seen))}
        self.observations, self.of = list(numbers), np.array([numbers[observed] for observed in self.seen])

    def totals(self, table: Array) -> Array:
        """The sums over each class, along the last axis."""
        return np.stack([table[..., self.of == k].sum(axis=-1) for k in range(len(self.observations))], axis=-1)

    def means(self, table: Array, mass: Array) -> Array:
        """E[table | O] for each observation, and zero for an impossible one."""
        total = self.totals(mass)
        return self.totals(table * mass) / np.where(total > 0, total, 1)


@dataclass(frozen=True)
class Least:
    """For one parameter: the multipliers' `weights`, the gradient's variance, and with hidden variables its values."""

    weights: Array
    variance: gmpy2.mpfr
    unit: gmpy2.mpfr  # the size of the terms that cancel in it
    solution: SaddleSolution
    observed: Array | None = None


class LeastVariance:
    """`forbidden` holds each constraint's gradient, and `gradients` each of the `parameters`' nonparametric one."""

    def __init__(
        self,
        expansion: Expansion,
        forbidden: Sequence[sp.Expr],
        parameters: Sequence[sp.Expr],
        gradients: Sequence[sp.Expr],
    ) -> None:
        self.expansion, model = expansion, expansion.model
        self.classes = Classes(model.variables, model.observation) if model.observation else None
        self._total, self._forbidden = sp.Add(*forbidden), expansion.batches(forbidden)
        self._own = [Batch(expansion.lower(gradient)) for gradient in gradients]
        self._speeds = [expansion.along(partial(slope_in, parameter)) for parameter in parameters]

    def solve(self, precision: Precision, digits: int) -> list[Least]:
        precision.settle(partial(self._assemble, precision.digits, digits), "A gradient")
        with precision.context():
            return [self._least(k) for k in range(len(self._own))]

    def gradient(self, k: int, least: Least) -> Node:
        """That of parameter number k, as a function of the variables."""
        expansion = self.expansion
        values = expansion.values.adding(expansion.multipliers(constants(least.weights)))
        return self._own[k].node + values.lowering(expansion.averages.measure)(self._total)

    def _assemble(self, accuracy: int, digits: int, compute: Compute) -> Array:
        expansion, count = self.expansion, len(self._own)
        spread, slopes, squares, shared, own, speeds = expansion.assemble(
            compute,
            expansion.gram_pairs(self._forbidden),
            expansion.slope_pairs,
            expansion.size_pairs,
            [[(a, b) for b in self._own] for a in self._forbidden],
            [[(a, a) for a in self._own]],
            [[(UNIT, b) for b in row] for row in self._speeds],
        )
        slopes, speeds = slopes.reshape(expansion.rows, expansion.columns), speeds.reshape(count, expansion.columns)
        if self.classes:
            mass, *tables = expansion.averages.tables(
                compute, [Batch(expansion.averages.mass), *self._forbidden, *self._own]
            )
            self._mass, self._table = mass[0], np.vstack(tables)
            unseen = (self._table - self.classes.means(self._table, mass[0])[:, self.classes.of]) * sqrt(mass[0])
            unseen = np.where(np.abs(unseen) > largest(unseen) * gmpy2.mpfr(10) ** -accuracy, unseen, 0 * unseen)
            slopes, speeds = (
                np.hstack([slopes, unseen[: expansion.rows]]),
                np.hstack([speeds, unseen[expansion.rows :]]),
            )
        self.saddle: Saddle = expansion.saddle(spread, slopes, squares, accuracy, digits)
        self._variances = own[0]
        self._rights = [-np.concatenate([a, b]) for a, b in zip(shared.reshape(expansion.rows, count).T, speeds)]
        scaled = [largest(right / self.saddle.scales) for right in self._rights]
        self._units = [max(sqrt(own[0])[k], scaled[k]) or gmpy2.mpfr(1) for k in range(count)]
        units = [max(unit, largest(speed)) for unit, speed in zip(self._units, speeds)]
        return np.concatenate([self.saddle.fingerprint(self._rights, units), own[0] / np.array(units) ** 2])

    def _least(self, k: int) -> Least:
        rows, right = self.expansion.rows, self._rights[k]
        solution = self.saddle.solve(right, self._units[k])
        x = solution.vector[:rows]
        variance = (
            self._variances[k] - 2 * x.dot(right[:rows]) + x.dot(self.saddle.spread.dot(x))
            if rows
            else self._variances[k]
        )
        unit = sqrt(np.array([max(variance, self._variances[k])]))[0]
        if not self.classes:
            return Least(x, variance, unit, solution)
        values = self._table[rows + k] + (x.dot(self._table[:rows]) if rows else 0)
        return Least(x, variance, unit, solution, self.classes.means(values, self._mass))

    def refusal(self, solution: SaddleSolution) -> NotIdentified:
        """Why there is no gradient: a direction in which the parameter moves and what is observed does not."""
        null = solution.null[self.expansion.rows :]
        unknowns, tilt = null[: self.expansion.columns], null[self.expansion.columns :]
        if self.classes is None or not tilt.size:
            return not_identified(self.expansion, unknowns)
        root = sqrt(self._mass)
        score = tilt / np.where(root > 0, root, 1)
        change = self._mass * (score - self.classes.means(score, self._mass)[self.classes.of])
        if largest(change) <= largest(unknowns) / 1e12:
            return not_identified(self.expansion, unknowns)
        return unseen_change(self.classes.cells, (change / largest(change)).astype(float))


def unseen_change(cells: Sequence[Mapping[Variable, sp.Expr]], change: Array, preface: str = "") -> NotIdentified:
    """The refusal that shows a change in the masses of the full data which moves the parameter and nothing observed."""
    change = change / np.abs(change).max()
    order = [k for k in np.argsort(-np.abs(change), kind="stable") if abs(change[k]) > 1e-9]
    shown = "; ".join(
        f"{'+' * bool(change[k] > 0)}{brief(float(change[k]))} at "
        + ", ".join(f"{v}={x if x.is_Integer else brief(x)}" for v, x in cells[k].items())
        for k in order[:8]
    )
    error = NotIdentified(
        f"{preface}The observed law does not determine the parameter. Changing the masses of the full data in this "
        f"direction stays in the model and moves the parameter, but not the observed law: {shown}"
        + (f"; and {len(order) - 8} more cells" if len(order) > 8 else "")
        + ". Add a restriction, such as an independence, or observe more."
    )
    error.direction = {tuple(cells[k].values()): float(change[k]) for k in order}
    return error
