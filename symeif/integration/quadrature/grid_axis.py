"""Arrays along the axis that a grid adds to those of the variables outside it."""

import numpy as np

from ..arithmetic.arrays import Array
from ..evaluator import Env, Evaluator, Value
from ..graph import Node


class GridAxis:
    def __init__(self, engine: Evaluator, env: Env, axis: int, like: Value) -> None:
        self.engine, self.env, self.axis, self.like = engine, env, axis, like
        self.ndim = max([axis + 1, *(value.array.ndim for value in env.values())])

    def array(self, node: Node) -> Array:
        array = self.engine.value(node, self.env).array
        self.engine.work_as(self.like)
        return array

    def along(self, values: Array) -> Array:
        return values.reshape((-1,) + (1,) * self.axis)

    def join(self, arrays: list[Array]) -> Array:
        """Arrays side by side along the grid's axis."""
        if all(a.size == 1 or (a.ndim > self.axis and a.size == a.shape[-1 - self.axis]) for a in arrays):
            return self.along(np.concatenate(arrays, axis=None))
        place = self.ndim - 1 - self.axis
        arrays = [a.reshape((1,) * (self.ndim - a.ndim) + a.shape) for a in arrays]
        shape = [max(sizes) for sizes in zip(*(a.shape for a in arrays))]
        wide = (np.broadcast_to(a, (*shape[:place], a.shape[place], *shape[place + 1 :])) for a in arrays)
        return np.concatenate(list(wide), axis=place)

    def pick(self, array: Array, index: slice) -> Array:
        return array[(..., index) + (slice(None),) * self.axis]
