"""The exact KL projection on a finite space: the cell masses that maximise Σ q(o) log p(o) under the restrictions.

p(o) is the mass of the cells that give the observation o, which is one cell if nothing is hidden. With multipliers ξ
and ν the conditions are q(o)/p(o) + G[ξ] = 1 + ν in every cell, D[ξ] = 0, the restrictions, and a total mass of one.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import sympy as sp

from ...integration import graph as g
from ...integration.arithmetic.arrays import Array
from ...integration.graph import ONE, Node
from ...integration.solvers.singular_systems import SingularSystem
from ...laws.lowering import Lowering, symbols
from ...laws.measures import Chain, Measure, Reweighted, Single, Solved
from ...mechanism.sieves.averages import UNIT, Averages, Batch, Compute, Precision, exact_array
from ...mechanism.sieves.axes import FiniteAxis
from ...mechanism.sieves.bases import Basis, constants
from ...mechanism.sieves.expansion import Expansion
from ...mechanism.sieves.least_variance import Classes
from ...mechanism.sieves.saddle import sqrt, tolerance, zeros
from .iteration import ProjectionEquations


class CellFit:
    """The projection of `observed`, from the law at which `expansion` stands, and among laws with its support."""

    def __init__(self, observed: Measure, expansion: Expansion, precision: Precision, digits: int) -> None:
        self.expansion, self.model = expansion, expansion.model
        self.classes = Classes(self.model.variables, self.model.observation)
        self.gradients = [c.forbidden for c in self.model.constraints]
        self._linearise(precision, digits)
        self.unknowns = [g.symbol(sp.Dummy("z")) for _ in self._scales]
        ends = np.cumsum([len(self.live), expansion.columns, expansion.rows])
        logs, changes, multipliers, (self._total,) = (self.unknowns[a:b] for a, b in zip([0, *ends], [*ends, None]))
        self._table(logs)
        self.values = expansion.moved(changes)
        self._graphs(observed, multipliers)

    def _linearise(self, precision: Precision, digits: int) -> None:
        """The conditions' Jacobian at the base law, in the unknowns √p·log p, η, ξ and ν."""
        expansion, kept = self.expansion, list[Array]()

        def work(compute: Compute) -> Array:
            mass, *tables = expansion.averages.tables(
                compute, [Batch(expansion.averages.mass), *expansion.batches(self.gradients)]
            )
            kept.extend((mass[0], np.vstack([zeros(0, mass.size), *tables])))
            kept.extend(expansion.assemble(compute, expansion.slope_pairs, expansion.size_pairs))
            return np.concatenate([part.ravel() for part in kept])

        precision.settle(work, "A restriction")
        mass, table, slopes, squares = kept
        with precision.context():
            self.live = np.flatnonzero(mass > 0)
            self._mass, self._root = mass[self.live], sqrt(mass[self.live])
            table, of = table[:, self.live] * self._root, self.classes.of[self.live]
            # Only the diagonal of the gradients' covariance is needed, to scale them and to tell which are rounding.
            saddle = expansion.saddle(np.diag((table * table).sum(axis=1)), slopes, squares, precision.digits, digits)
            rows, columns, cells = expansion.rows, expansion.columns, len(self.live)
            table = np.where(
                (saddle.matrix.diagonal()[:rows] != 0)[:, None], table / saddle.scales[:rows, None], 0 * table
            )
            share = self._root / sqrt(self.classes.totals(mass)[of])
            matrix = zeros(*(cells + columns + rows + 1,) * 2)
            first, second = np.nonzero(of[:, None] == of)
            matrix[first, second] = -share[first] * share[second]
            matrix[cells + columns :, :cells] = np.vstack([table, -self._root])
            matrix[cells + columns : -1, cells : cells + columns] = saddle.matrix[:rows, rows:]
            matrix[: cells + columns, cells + columns :] = matrix[cells + columns :, : cells + columns].T
            self._system = SingularSystem(matrix, precision.digits, tolerance(digits))
            self._real, one = saddle.real[:rows], zeros(1) + 1
            self._scales = np.concatenate([self._root, saddle.scales[rows:], saddle.scales[:rows], one])

    def _table(self, logs: list[Node]) -> None:
        variables, lower = self.model.variables, Lowering()
        weights = [g.ZERO] * len(self.classes.cells)
        for k, mass, log in zip(self.live, constants(self._mass), logs):
            weights[k] = mass * g.function("exp", log)
        mass = Basis([FiniteAxis(v.values) for v in variables]).combination(weights, *map(g.symbol, variables))
        counting = (Single(g.Base(g.symbol(v), ONE, values=tuple(map(lower, v.values)))) for v in variables)
        self.measure = Reweighted(Chain(tuple(counting)), g.mul(g.weight(mass), *self._possible_margins()))

    def _possible_margins(self) -> Iterator[Node]:
        """Indicators that outlast the sums over the other variables, and cancel what is undefined where they fail."""
        variables, every = self.model.variables, range(len(self.model.variables))
        live = np.isin(np.arange(len(self.classes.cells)), self.live).reshape([len(v.values) for v in variables])
        covered = np.ones_like(live)
        for kept in (kept for count in every[1:] for kept in itertools.combinations(every, count)):
            if (covered == live).all():
                break
            margin = live.any(axis=tuple(k for k in every if k not in kept), keepdims=True)
            if (covered & ~margin).any():
                covered, own = covered & margin, [variables[k] for k in kept]
                flags = constants(margin.ravel().astype(int).tolist())
                yield g.weight(Basis([FiniteAxis(v.values) for v in own]).combination(flags, *map(g.symbol, own)))

    def _graphs(self, observed: Measure, multipliers: list[Node]) -> None:
        expansion, model = self.expansion, self.model
        self.averages = Averages(self.measure, model.variables)
        pulled = expansion.with_elements(self.values).adding(expansion.multipliers(multipliers)).lowering(self.measure)
        self._pull = Batch(pulled(sp.Add(*self.gradients)))
        self._tests = expansion.tested(self.values, self.measure)
        self._still = [
            (Batch(pulled(sp.Add(*(c.weight * c.slope(unknown) for c in model.constraints))), basis), UNIT)
            for unknown, basis in expansion.directions.items()
        ]
        self._seen = [g.symbol(v) for v in model.definitions]
        self._data = observed.joint(ONE, symbols(model.definitions))

    def _residual(self, compute: Compute) -> Array:
        columns = zip(self._seen, zip(*self.classes.observations))
        data, total = compute([self._data, self._total], {s: exact_array(column) for s, column in columns})
        mass, pull = (table[0] for table in self.averages.tables(compute, [Batch(self.averages.mass), self._pull]))
        found = self.averages.column(compute, [*self._still, *self._tests])
        found[self.expansion.columns :][~self._real] *= 0
        of = self.classes.of[self.live]
        ratio = np.broadcast_to(data, len(self.classes.observations))[of] / self.classes.totals(mass)[of]
        return np.concatenate([self._mass * (ratio - 1 - total + pull[self.live]), found, [1 - mass.sum()]])

    def solved(self, epsilon: Node | None) -> tuple[Measure, dict[Node, Node]]:
        """The projection, and the values of the private symbols in it and in `values`."""
        inputs = [s for s in self._data.free if s not in self._seen]
        inputs += [s for node in self.expansion.values.numbers.values() for s in node.free]
        reach = np.concatenate([1 / self._root, zeros(len(self._scales) - len(self.live)) + 1])
        conditions = ProjectionEquations(
            self.unknowns, self._scales, self._residual, lambda f: self._system.solve(f)[0], inputs, epsilon, reach
        )
        values = dict(zip(self.unknowns, conditions.solution()))
        return Solved(self.measure, values), values
