"""Bases of functions of data: cells, linear terms, natural splines and their products, as many as the rows can bear."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from sklearn.base import clone

from ...integration.arithmetic.arrays import Array

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

Points = Sequence[Array]  # a column of ones, and then a matrix for each argument, with a row for each point
_FEW_VALUES = 8  # an argument with no more is taken for categories


def most_terms(size: int) -> int:
    """How many terms a function may have. Their square over the number of rows stays bounded, and so does the bias."""
    return int(min(150, 2.5 * size**0.5))


def orthonormal(columns: Array, weights: Array, orders: Array) -> tuple[Array, Array]:
    """A matrix that makes the columns orthonormal, lower orders first, and the order of each new column."""
    gram = columns.T @ (columns * (weights / weights.sum())[:, None])
    sizes = np.sqrt(np.diag(gram))
    units = np.diag(1 / np.where(sizes > 1e-9 * (orders > 0), sizes, np.inf))
    found, kept = np.zeros((len(gram), 0)), list[int]()
    for order in np.unique(orders):
        new = units[:, orders == order]
        new = new - found @ (found.T @ gram @ new)
        spreads, axes = np.linalg.eigh(new.T @ gram @ new)
        real = spreads > 1e-9
        found = np.hstack([found, new @ axes[:, real] / np.sqrt(spreads[real])])
        kept += [order] * real.sum()
    return found, np.array(kept, dtype=int)


def products(left: Array, right: Array) -> Array:
    """Each column of `left` times each column of `right`."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


class SampleBasis:
    """Orthonormal functions. Those of `orders` zero are always fitted, and the higher ones may be shrunk."""

    name: str

    def __init__(self, points: Points, weights: Array) -> None:
        groups = self._groups(points)
        orders = np.concatenate([np.full(group.shape[1], order) for order, group in enumerate(groups)])
        self._transform, self.orders = orthonormal(np.hstack(groups), weights, orders)

    def _groups(self, points: Points) -> list[Array]:
        raise NotImplementedError

    def __len__(self) -> int:
        return len(self.orders)

    def __call__(self, points: Points) -> Array:
        return np.hstack(self._groups(points)) @ self._transform


class Chosen(SampleBasis):
    """A constant, and the features that the user's scikit-learn transformer makes."""

    def __init__(self, points: Points, weights: Array, transformer: "BaseEstimator") -> None:
        self._transformer, self.name = clone(transformer, safe=False), f"from {type(transformer).__name__}"
        self._transformer.fit(np.hstack(points[1:]))
        self._centre = self._features(points).mean(axis=0)
        super().__init__(points, weights)

    def _features(self, points: Points) -> Array:
        found = self._transformer.transform(np.hstack(points[1:]))
        return np.asarray(found.toarray() if hasattr(found, "toarray") else found, dtype=float)

    def _groups(self, points: Points) -> list[Array]:
        return [np.hstack([points[0], self._features(points) - self._centre])]


def _levels(x: Array, declared: bool) -> Array | None:
    """The distinct rows of an argument that holds categories."""
    if not declared and len(np.unique(x[:200], axis=0)) > _FEW_VALUES:
        return None
    found = np.unique(x, axis=0) if x.shape[1] > 1 else np.unique(x)[:, None]
    return found if declared or len(found) <= _FEW_VALUES else None


def _indicators(x: Array, levels: Array) -> Array:
    """A column for each level. A row that is at none has no value."""
    found = np.column_stack([(x == level).all(axis=1) for level in levels])
    return np.where(found.any(axis=1, keepdims=True), found, np.nan)


def _curves(x: Array, knots: Array) -> Array:
    """The natural cubic splines that are not lines. They go on as lines, so an outlier has little leverage."""
    ramps = np.maximum(x[:, None] - knots, 0) ** 3
    slopes = (ramps[:, :-1] - ramps[:, -1:]) / (knots[-1] - knots[:-1])
    return slopes[:, :-1] - slopes[:, -1:]


class Splines(SampleBasis):
    """About `most` terms at most. `declared` tells which arguments are known to be categories.

    Categories divide the rows into cells with functions of their own, while the cells are large enough.
    """

    def __init__(self, points: Points, weights: Array, declared: Sequence[bool], most: int) -> None:
        found = {k: _levels(points[k], known) for k, known in enumerate(declared, 1)}
        self._levels = {k: levels for k, levels in found.items() if levels is not None}
        self._choose_cells(points, most)
        linear = self._linear(points)
        self._centre, self._scale = linear.mean(axis=0), np.where(np.ptp(linear, axis=0) > 0, linear.std(axis=0), 1)
        z, cells = (linear - self._centre) / self._scale, len(self._cells)
        room, smooth = most - cells * (1 + z.shape[1]), {k: x for k, x in enumerate(z.T) if len(np.unique(x)) > 2}
        count = max(3, min(round(len(z) ** 0.2) + 1, 2 + room // max(1, cells * len(smooth))))
        self._knots = {k: _knots(x, count) for k, x in smooth.items()}
        curves, self._kinds = [len(knots) - 2 for knots in self._knots.values()], dict[str, bool]()
        sizes = {
            "splines": sum(curves),
            "products": z.shape[1] * (z.shape[1] - 1) // 2,
            "splines times lines": sum(curves) * (z.shape[1] - 1),
            "products of splines": sum(a * b for a, b in itertools.combinations(curves, 2)),
        }
        for kind, size in sizes.items():
            if 0 < size <= room:
                self._kinds[kind] = by_cell = size * cells <= room
                room -= size * (cells if by_cell else 1)
        kinds = [f"{cells} cells"] * (cells > 1) + ["lines"] * bool(z.shape[1]) + list(self._kinds)
        self.name = ", ".join(kinds) or "a constant"
        super().__init__(points, weights)

    def _choose_cells(self, points: Points, most: int) -> None:
        ranked = sorted(self._levels, key=lambda k: len(self._levels[k]))
        for count in range(len(ranked), -1, -1):
            self._apart = ranked[:count]
            self._cells, sizes = np.unique(self._codes(points), return_counts=True)
            width = self._linear([x[:1] for x in points]).shape[1]
            if len(sizes) * (1 + width) <= most and sizes.min() >= 5 * (1 + width):
                return

    def _codes(self, points: Points) -> Array:
        codes = np.zeros(len(points[0]))
        for k in self._apart:
            levels = self._levels[k]
            codes = codes * len(levels) + _indicators(points[k], levels) @ np.arange(len(levels))
        return codes

    def _linear(self, points: Points) -> Array:
        parts = [
            _indicators(x, self._levels[k])[:, 1:] if k in self._levels else x
            for k, x in enumerate(points)
            if k not in self._apart
        ]
        return np.hstack(parts)[:, 1:]

    def _groups(self, points: Points) -> list[Array]:
        cells = _indicators(self._codes(points)[:, None], self._cells[:, None])
        z = (self._linear(points) - self._centre) / self._scale
        curves = {k: _curves(z[:, k], knots) for k, knots in self._knots.items()} if self._kinds else {}
        terms = {
            "splines": curves.values(),
            "products": (z[:, [k]] * z[:, :k] for k in range(z.shape[1])),
            "splines times lines": (products(own, np.delete(z, k, axis=1)) for k, own in curves.items()),
            "products of splines": itertools.starmap(products, itertools.combinations(curves.values(), 2)),
        }
        higher = (products(cells if own else points[0], np.hstack([*terms[kind]])) for kind, own in self._kinds.items())
        return [products(cells, np.hstack([points[0], z])), *higher]


def _knots(x: Array, count: int) -> Array:
    values = np.unique(x)
    found = values if len(values) <= count else np.unique(np.quantile(x, np.linspace(0.01, 0.99, count)))
    return found if len(found) >= min(count, len(values)) else np.quantile(values, np.linspace(0, 0.99, count))
