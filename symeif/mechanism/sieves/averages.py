"""Matrices of expectations E[aᵢ·bⱼ], where a and b run over the elements of bases."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import gmpy2
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ...errors import DivergentIntegral, NoConvergence, Undefined
from ...integration import graph as g
from ...integration.arithmetic.arrays import Array, Multiprecision, NeedsPrecision, bits_for, rational
from ...integration.arithmetic.long_floats import MOST_DIGITS, LongEngine, to_exact
from ...integration.engine import Engine
from ...integration.graph import ONE, Node
from ...integration.quadrature.contraction import Contracting
from ...integration.quadrature.plan import Level, Plan
from ...integration.refine import Ladder
from ...integration.solvers.singular_systems import product
from ...language.cells import count_cells
from ...language.variables import Variable, is_finite
from ...laws.law import Law
from ...laws.lowering import symbols
from ...laws.measures import Measure
from .bases import Basis

MOST_CELLS = 5000  # of a space that is worth tabulating whole
Compute = Callable[[Sequence[Node], Mapping[Node, ArrayLike]], list[Array]]  # graphs at some arrays of inputs
_EXACT = Multiprecision()


@dataclass(frozen=True)
class Batch:
    """A function of the observation for each element of a basis, whose number is the symbol `basis.row`."""

    node: Node
    basis: Basis = field(default_factory=Basis)


UNIT = Batch(ONE)
Pair = tuple[Batch, Batch]


def is_small(variables: Sequence[Variable]) -> bool:
    return all(map(is_finite, variables)) and count_cells(variables) <= MOST_CELLS


def exact_array(values: Iterable[sp.Expr]) -> Array:
    return np.array(list(map(rational, values)), dtype=object)


class Averages:
    """Expectations under a measure. On a small finite space they are products of tables, and else integrals."""

    def __init__(self, measure: Measure, variables: Sequence[Variable]) -> None:
        self.measure, self.tabled = measure, bool(variables) and is_small(variables)
        self.mass = measure.joint(ONE, symbols(variables)) if self.tabled else ONE
        self.grid = {
            g.symbol(v): exact_array(v.values).reshape((-1,) + (1,) * (len(variables) - k + 1))
            for k, v in enumerate(variables if self.tabled else ())
        }
        self._integrals: dict[Pair, Node] = {}

    def tables(self, compute: Compute, batches: Sequence[Batch]) -> list[Array]:
        """Each batch in every cell, in the shape (elements, cells), with zeros where the cell is impossible."""
        nodes = [g.support(self.mass) * batch.node for batch in batches]
        arrays, shape = compute(nodes, {**self.grid, **_indices(batches)}), [len(axis) for axis in self.grid.values()]
        return [
            np.broadcast_to(a, (*shape, 1, b.basis.size)).reshape(-1, b.basis.size).T for a, b in zip(arrays, batches)
        ]

    def integral(self, pair: Pair) -> Node:
        if pair not in self._integrals:
            left, right = pair
            turned = g.substitute(right.node, {right.basis.row: right.basis.column})
            self._integrals[pair] = self.measure.joint(left.node * turned, frozenset())
        return self._integrals[pair]

    def inputs(self, pairs: Sequence[Pair]) -> list[Node]:
        """The symbols that their integrals read, other than the numbers of elements."""
        own = _indices(batch for pair in pairs for batch in pair)
        return [s for pair in pairs for s in self.integral(pair).free if s not in own]

    def _by_table(self, left: Batch, right: Batch) -> bool:
        apart = left.basis is right.basis or left.basis.row not in right.node.free
        return self.tabled and apart and min(left.basis.size, right.basis.size) > 1

    def matrices(self, compute: Compute, pairs: Sequence[Pair]) -> list[Array]:
        """E[left · right] for each pair, with a row for each element on the left."""
        live = [pair for pair in dict.fromkeys(pairs) if g.ZERO not in (pair[0].node, pair[1].node)]
        tabled, direct = ([pair for pair in live if self._by_table(*pair) == wanted] for wanted in (True, False))
        arrays = compute(list(map(self.integral, direct)), _indices(b for pair in direct for b in pair))
        found = {
            pair: array.reshape(array.shape[-2:]).T if array.ndim > 1 else array[:, None]
            for pair, array in zip(direct, arrays)
        }
        if batches := list(dict.fromkeys(batch for pair in tabled for batch in pair)):
            mass, *rest = self.tables(compute, [Batch(self.mass), *batches])
            tables = dict(zip(batches, rest))
            if all(np.all(table == table) for table in rest):
                found |= {(a, b): product(tables[a] * mass, tables[b].T) for a, b in tabled}
            else:
                found |= {pair: _EXACT.array([[math.nan]]) for pair in tabled}
        found = dict.fromkeys(pairs, _EXACT.array([[0]])) | found
        return [np.broadcast_to(found[a, b], (a.basis.size, b.basis.size)) for a, b in pairs]

    def column(self, compute: Compute, pairs: Sequence[Pair]) -> Array:
        """The means for pairs with one function on the right, one after another."""
        return np.concatenate([_EXACT.array([]), *(matrix[:, 0] for matrix in self.matrices(compute, pairs))])

    def assemble(self, compute: Compute, *grids: Sequence[Sequence[Pair]]) -> list[Array]:
        """A matrix for each grid of pairs, with all their integrals taken together."""
        found = iter(self.matrices(compute, [pair for grid in grids for row in grid for pair in row]))
        blocks = ([[next(found) for _ in row] for row in grid] for grid in grids)
        return [np.block(grid) if grid and grid[0] else np.empty(0, dtype=object) for grid in blocks]


def _indices(batches: Iterable[Batch]) -> dict[Node, Array]:
    return {symbol: numbers for batch in batches for symbol, numbers in batch.basis.indices().items()}


class Precision:
    """Computes arrays under a law to `digits` digits of a scale that the caller knows.

    The arithmetic has `spare` digits more, for differences. The integrands hold polynomials up to `degree`.
    """

    def __init__(self, law: Law, digits: int, spare: int = 0, degree: int = 0) -> None:
        self.law, self.digits, self.exact = law, digits, all(map(is_finite, law.variables))
        self._extra, self._degree = bits_for(law.lost_digits + spare), degree
        self._quick = digits + law.lost_digits + spare <= MOST_DIGITS
        self._begin({})
        self._once = Engine(Plan(digits + spare + 25))  # sums need no second opinion, only room for cancellation

    def _begin(self, rules: Mapping[Any, Level]) -> None:
        self._ladder = Ladder(self.digits, LongEngine.of if self._quick else lambda p: Contracting(p, self._extra))
        self._ladder.engines[0].plan.degree = self._degree
        self._ladder.engines[0].plan.levels.update(rules)

    def context(self) -> gmpy2.context:
        return gmpy2.context(precision=bits_for(self.digits + 15))

    @property
    def rules(self) -> dict[Any, Level]:
        """The coarsest quadrature that has served."""
        return self._ladder.proven.levels

    def follow(self, other: "Precision") -> None:
        """Begin with the quadrature and the arithmetic that served a smaller problem of the same kind."""
        self._quick &= other._quick
        self._begin(other.rules)

    def release(self) -> None:
        """Keep the quadrature, and let go of all that was computed on it."""
        self._begin(self.rules)

    def settle(self, work: Callable[[Compute], Array], what: str) -> Array:
        """The last result of `work`, which returns a flat array of numbers that are at most about one."""
        last: list[Array] = []

        def run(engine: Engine) -> Array:
            def compute(nodes: Sequence[Node], inputs: Mapping[Node, ArrayLike]) -> list[Array]:
                arrays = engine.arrays(nodes, {**self.law.inputs, **inputs})
                return [array if array.dtype == object else to_exact(array) for array in arrays]

            with gmpy2.context(precision=max(engine.bits, engine.plan.bits)):
                last[:] = [work(compute)]
                return last[0] + np.copysign(10, last[0].astype(float) + 1)

        if self.exact:
            if not all(map(gmpy2.is_finite, run(self._once))):
                raise Undefined(
                    f"{what} is undefined at this law, which gives probability zero to something that it conditions on "
                    "or divides by. Use a law under which every condition is possible."
                )
            return last[0]
        try:
            self._climb(run, what)
        except DivergentIntegral as error:
            raise NoConvergence(
                f"{what} could not be computed in symeif's bases, because an integral of their polynomials diverges. "
                "That says nothing of the parameter or its bound. Try a law with lighter tails, or state the model in "
                "means or hazards and not in ratios of densities."
            ) from error
        return last[0]

    def _climb(self, run: Callable[[Engine], Array], what: str) -> None:
        try:
            self._ladder.settle(run, what=what)
        except (NeedsPrecision, Undefined, NoConvergence):
            if not self._quick:
                raise
            self._quick = False
            self._begin(self.rules)
            self._ladder.settle(run, what=what)
