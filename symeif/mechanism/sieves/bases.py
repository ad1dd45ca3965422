"""A basis of functions of several arguments, as graphs in which the number of the element is a symbol.

So one graph serves every element: the engine computes them all at once, along an axis of their own.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import sympy as sp

from ...integration import graph as g
from ...integration.arithmetic.arrays import Array
from ...integration.engine import Engine
from ...integration.graph import ONE, Node
from ...integration.solvers.singular_systems import largest
from ...language.cells import require_cells
from .axes import LINEAR, Axis, Polynomials

T = TypeVar("T")


@dataclass(frozen=True)
class Sieve:
    """How large the bases are, and what their polynomials are in."""

    coordinate: str = LINEAR
    degree: int = 0


def _whole(engine: Engine, array: Array) -> Array:
    return np.nan_to_num(engine.numbers.floats(array), nan=-1).astype(int)


class Basis:
    """In each cell of the axes, the products of their polynomials up to a total degree. With no axes, the constant.

    The symbols `row` and `column` hold an element's number, on the two sides of a matrix.
    """

    def __init__(self, axes: Sequence[Axis] = (), degree: int = 0) -> None:
        self.axes, self.degree = list(axes), degree
        self.smooth = [axis for axis in axes if isinstance(axis, Polynomials)]
        powers = itertools.product(range(degree + 1), repeat=len(self.smooth))
        self.powers = np.array(sorted((p for p in powers if sum(p) <= degree), key=sum), dtype=int)
        self.cells = math.prod(axis.count for axis in axes)
        self.size = self.cells * len(self.powers)
        require_cells(self.size)
        self.row, self.column = g.symbol(sp.Dummy("i")), g.symbol(sp.Dummy("j"))

    def indices(self) -> dict[Node, Array]:
        numbers = np.arange(self.size)
        return {self.row: numbers, self.column: numbers[:, None]}

    def _cell(self, arguments: Sequence[Node]) -> Node:
        """The number of the cell, or a negative one outside them all."""
        return g.apply(self._joined, *(axis.cell(x) for axis, x in zip(self.axes, arguments)))

    def _joined(self, engine: Engine, *cells: Array) -> Array:
        total = np.zeros(1, dtype=int)
        for axis, cell in zip(self.axes, map(partial(_whole, engine), cells)):
            total = np.where((total < 0) | (cell < 0), -1, total * axis.count + cell)
        return engine.numbers.array(total)

    def _places(self, arguments: Sequence[Node]) -> list[tuple[Node, Node]]:
        for axis in self.smooth:
            axis.reach(self.degree)
        return [(a.cell(x), a.place(x)) for a, x in zip(self.axes, arguments) if isinstance(a, Polynomials)]

    def element(self, *arguments: Node) -> Node:
        """Element number `row`, as separate factors so that an integral can leave out those that it does not move."""
        inside = g.weight(g.apply(self._inside, self.row, self._cell(arguments))) if self.cells > 1 else ONE
        return g.mul(
            inside, *(g.apply(_Factor(self, k), self.row, *at) for k, at in enumerate(self._places(arguments)))
        )

    def guard(self, *arguments: Node) -> Node:
        """1 in the cells, and undefined outside them."""
        return ONE if len(self.smooth) == len(self.axes) else g.guard(self._cell(arguments) + ONE)

    def _inside(self, engine: Engine, row: Array, cell: Array) -> Array:
        same = _whole(engine, row) % self.cells == _whole(engine, cell)
        return np.where(same, engine.numbers.one, engine.numbers.zero)

    def combination(self, weights: Sequence[Node], *arguments: Node) -> Node:
        """The sum of the elements with these weights, and zero outside the cells."""
        if not self.axes or all(weight is g.ZERO for weight in weights):
            return weights[0]
        places = itertools.chain(*self._places(arguments))
        return g.apply(_Combination(self, (0,) * len(self.smooth)), self._cell(arguments), *places, *weights)


@dataclass(frozen=True)
class _Factor:
    """An element's polynomial along one smooth axis, or its derivative, from the element's number, the cell and t."""

    basis: Basis
    axis: int
    order: int = 0

    def __call__(self, engine: Engine, row: Array, cell: Array, t: Array) -> Array:
        basis = self.basis
        table = np.broadcast_arrays(*basis.smooth[self.axis].table(engine, cell, t, basis.degree, self.order))
        power = basis.powers[_whole(engine, row) // basis.cells, self.axis]
        depth = max(power.ndim, table[0].ndim)
        stacked = np.stack(table).reshape(-1, *(1,) * (depth - table[0].ndim), *table[0].shape)
        return np.take_along_axis(stacked, power.reshape((1,) * (depth + 1 - power.ndim) + power.shape), 0)[0]

    def slope(self, position: int) -> "_Factor | None":
        return replace(self, order=self.order + 1) if position == 2 else None


@dataclass(frozen=True)
class _Combination:
    """A sum of elements, or its derivative, from the cell, each smooth axis' own cell and t, and the weights."""

    basis: Basis
    orders: tuple[int, ...]

    def __call__(self, engine: Engine, cell: Array, *rest: Array) -> Array:
        basis, count = self.basis, 2 * len(self.orders)
        weights = np.concatenate([w.reshape(1) for w in rest[count:]]).reshape(-1, basis.cells)
        weights = np.concatenate([weights, weights[:, :1] * 0], axis=1)[:, _whole(engine, cell)]
        sums = {tuple(powers): weight for powers, weight in zip(basis.powers.tolist(), weights)}
        for k in reversed(range(len(self.orders))):  # one axis at a time, so that few products are on the whole grid
            table = basis.smooth[k].table(engine, rest[2 * k], rest[2 * k + 1], basis.degree, self.orders[k])
            summed: dict[tuple[int, ...], Array] = {}
            for powers, value in sums.items():
                term = value * table[powers[-1]]
                engine.work += term.size
                summed[powers[:-1]] = summed[powers[:-1]] + term if powers[:-1] in summed else term
            sums = summed
        return sums[()]

    def slope(self, position: int) -> "_Combination | None":
        raised = tuple(order + (position == 2 * k + 2) for k, order in enumerate(self.orders))
        return replace(self, orders=raised) if raised != self.orders else None


def constants(numbers: Array) -> list[Node]:
    return [g.const(number) for number in numbers]


def moved_by(change: Array, owners: Iterable[T], bases: Iterable[Basis]) -> list[T]:
    """The owners of those bases in which a change of all their coefficients is more than noise."""
    ends = np.cumsum([0, *(basis.size for basis in bases)])
    return [owner for owner, a, b in zip(owners, ends, ends[1:]) if largest(change[a:b]) > largest(change) / 1e3]
