"""An engine that takes a mean over many variables at scrambled Sobol points."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .. import graph as g
from ..arithmetic.arrays import Array, Multiprecision
from ..engine import Engine
from ..evaluator import UNSET, Env, Value
from ..graph import ONE, Base, Node
from ..nests import SAMPLE, Draws, size
from ..quadrature.breaks import cuts
from ..quadrature.grids import Builder
from ..quadrature.plan import Plan
from .control_variates import MOST_SCORES, Control

_WIDER = 1.4  # by this factor a leading normal variable is drawn too wide, so that a tail like exp(2x) is well sampled
_MOST_WIDENED = 2  # since each makes the weights more uneven
_COST_OF_A_DRAW = 30  # in operations
_MOST_KEPT = 2**21  # uniform numbers
Drawn = dict[Any, Any]  # uniform numbers by symbol, and what has been made of them


class SobolEngine(Engine):
    """Takes each "average" over `points` points, a power of two. The input `SAMPLE` chooses their scrambling.

    `typical` is the largest mean size that an integrand has had. If `controls` is not None, an average that depends on
    nothing else has one, which is fitted to the first points that it meets.
    """

    def __init__(self, plan: Plan, extra_bits: int = 0, fixed: int = 0, numbers: Multiprecision | None = None) -> None:
        super().__init__(plan, extra_bits, 0, fixed, numbers)
        self.points, self.typical = 32, 0.0
        self.controls: dict[Node, Control] | None = None

    def _average(self, node: Node, env: Env, like: Value) -> Value:
        draws, body = node.data, node.args[0]
        shape = np.broadcast_shapes(*(env[s].array.shape for s in node.free))
        axis = next(k for k in range(len(shape) + 1) if k == len(shape) or shape[-1 - k] == 1)
        step = 2**19 / math.prod(shape) / max(size(body, draws.symbols), 64)  # most averages share their batches
        step = min(self.points, 2 ** max(1, int(math.log2(step))))
        total, sizes = self.numbers.zero, 0.0
        with self.nested():
            for drawn in self._batches(draws, env[SAMPLE], (step,) + (1,) * axis, math.prod(shape) > 1):
                terms = self._terms(draws, body, {s: env[s] for s in node.free}, drawn, self.fresh(UNSET, like))
                terms = np.broadcast_to(terms, np.broadcast_shapes(terms.shape, (step,) + (1,) * axis))
                self.afford()
                self.work_as(like)
                total = total + terms.sum(axis=-1 - axis, keepdims=True) - self._excess(node, drawn, terms)
                sizes += np.abs(self.numbers.floats(terms)).mean() * step / self.points
        self.typical = max(self.typical, sizes)
        return like.holding(total / self.points)

    def _excess(self, node: Node, drawn: Drawn, terms: Array) -> float:
        normal = [base.symbol for base in node.data.bases if base.normal]
        if self.controls is None or node.free != (SAMPLE,) or not normal:
            return 0
        pairs = [_score(node.data, drawn, x) for x in normal[:MOST_SCORES]]
        scores = np.array([z.ravel() for z, _ in pairs])
        weights = np.asarray(math.prod(weight.ravel() for _, weight in pairs if weight is not None))
        if node not in self.controls:
            self.controls[node] = Control(scores, weights, terms.ravel())
        return self.controls[node].excess(scores, weights)

    def _batches(self, draws: Draws, sample: Value, shape: tuple[int, ...], inner: bool) -> Iterable[Drawn]:
        """The uniform numbers of each variable, a batch at a time. Other averages and Newton steps use them again."""
        from scipy.stats.qmc import Sobol

        def batches() -> Iterator[Drawn]:
            sobol = Sobol(len(order), seed=np.random.default_rng([int(sample.array.flat[0]), inner]))
            for _ in range(self.points // shape[0]):
                uniforms = np.ascontiguousarray(sobol.random(shape[0]).T + 2.0**-31)
                yield dict(zip(order, uniforms.reshape(len(order), *shape)))

        order = tuple(s for s in dict.fromkeys((*draws.leading, *draws.symbols)) if s in draws.symbols)
        if self.points * len(order) > _MOST_KEPT:
            return batches()
        kept, key = self.scopes[sample.depth], (order, shape, inner)
        if key not in kept:
            kept[key] = list(batches())
        return kept[key]

    def _terms(self, draws: Draws, body: Node, env: Env, drawn: Drawn, like: Value) -> Array:
        """The weighted integrand at the points that the uniform numbers stand for."""
        weights, masses = self.numbers.array([1]), (np.ones(drawn[draws.symbols[0]].shape),)
        for base in draws.bases:
            u, wider = drawn[base.symbol], base.symbol in draws.leading[:_MOST_WIDENED]
            if (found := drawn.get((base, wider))) is None:
                rule = self._continuous if base.continuous else self._discrete
                found = (
                    self._normal(base, env, *_score(draws, drawn, base.symbol))
                    if base.normal
                    else rule(base, env, u, like)
                )
                drawn.update({} if base.free else {(base, wider): found})
                self.work += _COST_OF_A_DRAW * found[0].size
            env[base.symbol] = like.holding(found[0])
            env[base.symbol].masses = masses
            weights = weights if found[1] is None else np.where(weights == 0, weights, weights * found[1])
        return self.product(g.parts(body, "mul"), env, [like.holding(weights)]).array

    def _normal(self, base: Base, env: Env, z: Array, weight: Array | None) -> tuple[Array, Array | None]:
        mean, deviation = (self.value(part, env).array for part in base.normal or ())
        x = mean + np.where(deviation > 0, deviation, self.numbers.nan) * self.numbers.array(z)
        return x, None if weight is None else self.numbers.array(weight)

    def _table(self, base: Base, env: Env, u: Array, like: Value) -> Any:
        """What a variable is drawn from, along a new first axis. It is kept if it depends on nothing."""
        axis = max([u.ndim, *(env[s].array.ndim for s in base.free)])
        kept = {} if base.free else self.scopes[0]
        if (base, axis) not in kept:
            with self.nested():
                builder = Builder(self, base, {s: env[s] for s in base.free}, axis, like)
                builder.plan = Plan(14)  # so that the points stay where they are when the quadrature is refined
                kept[base, axis] = self._tabulated(builder) if base.continuous else builder.build(cuts(ONE, base))
        return kept[base, axis]

    def _discrete(self, base: Base, env: Env, u: Array, like: Value) -> tuple[Array, Array]:
        grid = self._table(base, env, u, like)
        masses = grid.weights.array
        rows, _, chances = _choose(np.abs(self.numbers.floats(masses)), u)
        return _taken(grid.points.array, rows), _taken(masses / np.where(chances > 0, chances, 1), rows)

    def _tabulated(self, builder: Builder) -> tuple[Any, Array, Array, Array]:
        """The chart, the ends of many cells in it, and roughly the mass that each end's density would give its cell."""
        base, cells = builder.base, 32 if builder.base.free else 256
        chart, edges = builder.layout(cuts(ONE, base))
        shares = builder.along(self.numbers.array(np.linspace(0, 1, cells + 1)))
        nudged = builder.along(self.numbers.array(np.linspace(0, 1, cells + 1).clip(1e-9, 1 - 1e-9)))
        ends, heights = [], []
        for left, width in zip(edges[:-1], edges[1:] - edges[:-1]):
            x, slope = chart.point(left + width * nudged)
            density = self.value(base.density, {**builder.env, base.symbol: self.fresh(x, builder.like)}).array
            height = np.abs(self.numbers.floats(density * width * (1 if slope is None else slope) + 0 * nudged))
            heights.append(np.where(np.isfinite(height), height, 0))
            ends.append(left + width * shares)
        left, right = (np.concatenate([h[part] for h in heights]) for part in (slice(-1), slice(1, None)))
        spans = np.stack([np.concatenate([e[part] for e in ends]) for part in (slice(-1), slice(1, None))])
        return chart, spans, left + right / 64, right + left / 64

    def _continuous(self, base: Base, env: Env, u: Array, like: Value) -> tuple[Array, Array]:
        """A draw from a piecewise linear density near the true one, and the ratio of the two."""
        chart, spans, left, right = self._table(base, env, u, like)
        rows, totals, chances = _choose(left + right, u)
        chance, a = (_taken(np.where(chances > 0, table, 1), rows) for table in (chances, 2 * left / (left + right)))
        place = np.fmin(1 - (_taken(totals, rows) - u) / chance, 1).clip(1e-15)
        height = np.sqrt(a * a + 4 * (1 - a) * place)  # of a density on (0, 1) that runs from a to 2 − a
        first, last = _taken(spans[0], rows), _taken(spans[1], rows)
        x, slope = chart.point(first + (last - first) * self.numbers.array(2 * place / (a + height)))
        density = self.value(base.density, {**env, base.symbol: like.holding(x)}).array
        self.work += 2 * _COST_OF_A_DRAW * x.size
        mass = density * (last - first) * (1 if slope is None else slope)
        on_pole = np.abs(self.numbers.floats(mass)) == math.inf
        return x, np.where(on_pole, self.numbers.zero, mass / (chance * height))


def _score(draws: Draws, drawn: Drawn, x: Node) -> tuple[Array, Array | None]:
    """A normal variable's standard scores, and their weights if it is drawn too wide."""
    from scipy.special import ndtri

    if (x, "score") not in drawn:
        drawn[x, "score"] = ndtri(drawn[x])
    z = drawn[x, "score"]
    if x not in draws.leading[:_MOST_WIDENED]:
        return z, None
    return _WIDER * z, _WIDER * np.exp((1 - _WIDER**2) / 2 * z * z)


def _choose(masses: Array, u: Array) -> tuple[Array, Array, Array]:
    """For each uniform number a row in proportion to its mass; and the rows' chances, summed up and one by one."""
    chances = masses / masses.sum(axis=0)
    totals = np.cumsum(chances, axis=0)
    shared = totals.size == len(totals) > 4
    return (np.searchsorted(totals.ravel()[:-1], u) if shared else (totals[:-1] < u).sum(axis=0)), totals, chances


def _taken(table: Array, rows: Array) -> Array:
    if table.size == len(table):
        return table.ravel()[rows]
    table = table.reshape(len(table), *(1,) * (rows.ndim + 1 - table.ndim), *table.shape[1:])
    return np.take_along_axis(table, rows.reshape((1,) * (table.ndim - rows.ndim) + rows.shape), axis=0)[0]


SobolEngine.rules = {**Engine.rules, "average": SobolEngine._average}
