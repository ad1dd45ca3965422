"""Starts for Newton's method along a path in ε, from how far each solution had moved at the ε before."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpfr

from ..integration.arithmetic.arrays import Array, Scalar, bits_for
from ..integration.engine import Engine
from ..integration.solvers.newton import Iterate

Shape = tuple[int, ...]


@dataclass
class _Track:
    """A batch of solves under one engine: the solutions at the `first` ε, and at the `last`."""

    shape: Shape
    first: Any
    start: Iterate
    last: Any = None
    end: Iterate | None = None


def _resampled(array: Array, old: Shape, new: Shape) -> Array:
    """Values on one grid, in the last axis, taken at the nearest nodes of another."""
    if old == new:
        return array
    nearest = np.ix_(*((2 * np.arange(b) + 1) * a // (2 * b) for a, b in zip(old, new)))
    return array[..., np.ravel_multi_index(nearest, old).ravel()]


class WarmStarts:
    """For the engines of one ladder. Up to ε = `linear`, a solution is taken to move in proportion to ε.

    `lost_digits` are the law's, and `narrowness` those that it takes to tell the kernel's ends from its centre.
    `unperturbed` keeps the single solves at ε = 0, which hardly depend on λ.
    """

    def __init__(self, linear: Scalar, lost_digits: float, narrowness: float, unperturbed: dict[Any, Iterate]) -> None:
        self.linear, self._lost, self._narrow = linear, bits_for(lost_digits), bits_for(narrowness)
        self._tracks: dict[Engine, dict[Any, _Track]] = defaultdict(dict)
        self._latest: dict[Any, _Track] = {}  # under any engine, for a solve whatever its batch's shape
        self._singles, self._unperturbed = unperturbed, dict(unperturbed)
        self._starts: dict[Engine, list[Any]] = {}
        self._last: tuple[Any, list[Any]] = 0, []

    def _guess(self, own: _Track, other: _Track | None, epsilon: Scalar, inverse: Array) -> Iterate:
        """Another engine may have come further, but its solutions differ by the error of quadrature and of place."""
        alike = other is not None and other.shape == own.shape
        if other is None or (own.end and epsilon < self.linear / (10**13 if alike else 1)):
            known = own
        else:
            known = other if alike or other.last == epsilon or not own.end else own
        if known.end is None or any(x.inverse is None for x in (own.start, known.start, known.end)):
            return Iterate(own.start.x, inverse)
        move = _resampled(known.end.x - known.start.x, known.shape, own.shape)
        further = move * mpfr((epsilon - known.first) / (known.last - known.first))
        if epsilon <= self.linear and np.all(np.abs(further) * 100 < np.abs(own.start.x) + 1):
            move = further
        if known.shape == own.shape:
            return Iterate(own.start.x + move, known.end.inverse, known.end.rate if known.last == epsilon else 1)
        change = _resampled(np.array(known.end.inverse) - known.start.inverse, known.shape, own.shape)
        return Iterate(own.start.x + move, own.start.inverse + change)

    def _settled_start(self, engine: Engine, epsilon: Scalar) -> list[Scalar] | None:
        """The parameter at ε = 0, if two engines agree on it so closely that a new one need not take it on its nodes.

        Solves in batches do need that, to start from.
        """
        if engine in self._starts or len(self._starts) < 2 or epsilon != self._last[0]:
            return None
        *_, earlier, later = self._starts.values()
        gaps = zip(earlier, later, self._last[1])
        close = all(abs(a - b) <= abs(end - b) * mpfr(10) ** -(engine.plan.digits + 2) for a, b, end in gaps)
        return later if close and self._unperturbed.keys() <= self._singles.keys() else None

    def ends(
        self, compute: Callable[[Any], list[Any]], engine: Engine, epsilon: Scalar
    ) -> tuple[list[Scalar], list[Scalar]]:
        """The parameter at zero and at ε, which `compute` gives."""
        with self._resolving(engine, epsilon):
            if (start := self._settled_start(engine, epsilon)) is None:
                with self._at(engine, 0):
                    start = self._starts[engine] = compute(0)
            with self._at(engine, epsilon):
                self._last = epsilon, compute(epsilon)
        return start, self._last[1]

    def _resolving(self, engine: Engine, epsilon: Scalar) -> AbstractContextManager[None]:
        """The arithmetic must resolve this ε inside the kernel. A solution must resolve only the smaller of the two."""
        fine = int(1 - gmpy2.log2(mpfr(epsilon)))
        return engine.needing(engine.bits + fine, engine.plan.bits + self._lost + max(fine, self._narrow) - 10)

    @contextmanager
    def _at(self, engine: Engine, epsilon: Scalar) -> Iterator[None]:
        """For the solves at ε, which may be zero. Their keys are the node, the batch's shape, and its grids' sites."""
        tracks = self._tracks[engine]
        with gmpy2.context(precision=engine.fine_bits):
            for key, track in tracks.items() if epsilon else ():
                other = self._latest.get(_whatever_shape(key))
                engine.solutions[key] = self._guess(track, other, epsilon, engine.solutions[key].inverse)
        if not epsilon and not tracks:
            engine.solutions.update(self._unperturbed)
        started = dict(engine.solutions)
        yield
        for key, found in engine.solutions.items():
            if found is started.get(key):
                continue
            if not epsilon:
                self._unperturbed[key] = found
                self._singles.update({key: found} if found.x.shape[1] == 1 else {})
            first = (0, self._unperturbed[key]) if key in self._unperturbed else (epsilon, found)
            if (track := tracks.setdefault(key, _Track(key[1], *first))).first != epsilon:
                track.last, track.end, self._latest[_whatever_shape(key)] = epsilon, found, track


def _whatever_shape(key: tuple[Any, ...]) -> tuple[Any, ...]:
    node, shape, *sites = key
    return node, tuple(size > 1 for size in shape), *sites
