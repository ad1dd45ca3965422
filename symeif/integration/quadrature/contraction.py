"""Integrals of aᵢ·bⱼ for all i and j, as one product of matrices in place of a product at every node."""

import math

import numpy as np

from .. import graph as g
from ..arithmetic.arrays import Array, trimmed
from ..engine import Engine, Env, Value
from ..graph import Node
from ..solvers.singular_systems import product

_LEAST = 6  # rows and columns, below which nothing is gained


class Contracting(Engine):
    """An engine for inputs that number a matrix's rows along the last axis, and its columns along the one before.

    An entry is right only relative to its row and its column as wholes.
    """

    def _integral(self, node: Node, env: Env, like: Value) -> Value:
        rows, columns = ({s for s in node.free if _size(env[s].array, axis) >= _LEAST} for axis in (0, 1))
        factors = g.parts(node.args[0], "mul")
        right = tuple(factor for factor in factors if not columns.isdisjoint(factor.free))
        apart = rows and columns and all(rows.isdisjoint(factor.free) for factor in right)
        numbered = all(env[s].masses == () and env[s].array.ndim <= 2 for s in rows | columns)
        if not (apart and numbered and (rows | columns).isdisjoint(node.data.free)) or self.numbers.duals:
            return super()._integral(node, env, like)
        shape = np.broadcast_shapes(*(env[s].array.shape for s in node.free))
        axis = next(k for k in range(2, len(shape) + 1) if k == len(shape) or shape[-1 - k] == 1)
        grid = self.grid(node, env, axis)
        count = grid.weights.array.shape[-1 - axis]
        self.afford(self._repeats * count * math.prod(shape[:-2]) * sum(shape[-2:]))
        inner = {**env, node.data.symbol: grid.points}
        a = self.product(tuple(factor for factor in factors if factor not in right), inner, [grid.weights]).array
        if _size(a, axis) == 1:
            return like.holding(self.numbers.array([0]))  # a weight is zero throughout
        b = self.product(right, inner, []).array
        self.work_as(like)
        b = np.where((a == 0).all(axis=-1, keepdims=True), self.numbers.zero, b)
        if _size(a, 1) > 1 or _size(b, 0) > 1 or not all(abs(part.sum()) < math.inf for part in (a, b)):
            return super()._integral(node, env, like)
        if grid.panels:
            outer = {id(mass): mass for s in node.free for mass in env[s].masses}
            sample = a[..., [a.shape[-1] // 2, -1]] * b[..., [b.shape[-2] // 2, -1], :]
            self.plan.seen[node] = grid.panels, sample, grid.weights.array, axis, list(outer.values())
        like.array = _contracted(a, b, axis)
        self.work += a.size + b.size + 4 * like.array.size
        return like


def _size(array: Array, axis: int) -> int:
    return array.shape[-1 - axis] if array.ndim > axis else 1


def _contracted(a: Array, b: Array, axis: int) -> Array:
    """The sum of a·b along `axis`, which is kept with length one unless it leads."""
    outer = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = (np.moveaxis(np.broadcast_to(x, (*outer, *x.shape[-2:])), -1 - axis, -3) for x in (a, b))
    found = np.empty((*a.shape[:-3], 1, b.shape[-2], a.shape[-1]), dtype=a.dtype)
    for index in np.ndindex(a.shape[:-3]):
        found[index] = product(b[index][..., 0].T, a[index][:, 0])
    return trimmed(np.moveaxis(found, -3, -1 - axis))
