"""With hidden variables on an infinite space: the maximum of ∫ log p(o) dQ(o) in a submodel of the full data.

Its conditions are that ∫ E[t | O] dQ is a combination of the other restrictions' slopes, and that those restrictions
hold as written. The slopes are taken at the base law, which is right to first order in ε.
"""

from functools import partial

import numpy as np
import sympy as sp

from ...integration import graph as g
from ...integration.arithmetic.arrays import Array
from ...integration.graph import Node
from ...laws.measures import Measure, Mixture, Solved
from ...mechanism.sieves.averages import UNIT, Averages, Batch, Compute, Pair
from ...mechanism.sieves.saddle import zeros
from ...mechanism.sieves.submodels import Information
from .iteration import ProjectionEquations


class ObservedFit:
    """The unknowns are the multipliers' weights and then the submodel's coordinates.

    With an `epsilon`, the data are the mixture (1 − ε)P + εH, where P is the submodel's own law. Its scores have mean
    zero there, so only their change is integrated against P.
    """

    def __init__(self, data: Measure, information: Information, epsilon: Node | None) -> None:
        submodel, expansion = information.submodel, information.expansion
        self.saddle, self.rows, self._rules = information.saddle, expansion.rows, information.rules
        self.unknowns = [g.symbol(sp.Dummy("z")) for _ in range(self.rows + submodel.size)]
        self.measure, self.values, scores = submodel.at(self.unknowns[self.rows :])
        seen = submodel.seen(self.measure, scores)
        self._changes: list[Pair] = []
        if epsilon is not None and isinstance(data, Mixture):
            data, stay = Mixture(data.weights[1:], data.measures[1:]), Batch(data.weights[0])
            start = dict.fromkeys(self.unknowns, g.ZERO)
            self._changes = [(Batch(a.node - g.substitute(a.node, start), a.basis), stay) for a in seen]
        self._parts = [
            (Averages(self.measure, ()), expansion.tested(self.values, self.measure)),
            (Averages(data, ()), [(score, UNIT) for score in seen]),
            (information.observed, self._changes),
        ]

    def _residual(self, compute: Compute) -> Array:
        z = np.concatenate(compute(self.unknowns, {}))
        tests, data, changes = (partial(averages.column, compute, pairs) for averages, pairs in self._parts)
        scores = data() + (changes() if self._changes and any(z) else 0)
        scores += z[: self.rows].dot(self.saddle.slopes) if self.rows else 0
        return np.concatenate([np.where(self.saddle.real[: self.rows], tests(), zeros(1)), scores])

    def solved(self, epsilon: Node | None) -> tuple[Measure, dict[Node, Node]]:
        """The law of the full data, and the values of the private symbols in it and in `values`."""
        inputs = [s for averages, pairs in self._parts for s in averages.inputs(pairs) if s not in self.unknowns]
        conditions = ProjectionEquations(
            self.unknowns, self.saddle.scales, self._residual, self.saddle.step, inputs, epsilon, rules=self._rules
        )
        values = dict(zip(self.unknowns, conditions.solution()))
        return Solved(self.measure, values), values
