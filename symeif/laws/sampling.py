"""Random draws from a law, one rule a kind of measure.

Normal and discrete factors are drawn exactly. Other continuous ones invert a distribution function that is tabulated
on thousands of cells between the integrator's cuts, which is right to about five digits.
"""

from functools import singledispatch
from numbers import Integral
from typing import Any

import numpy as np

from ..budget import require
from ..errors import SymEIFError
from ..integration import graph as g
from ..integration.arithmetic.arrays import Array, Floats, NeedsPrecision
from ..integration.engine import Engine
from ..integration.evaluator import UNSET, Value
from ..integration.graph import ONE, Node
from ..integration.quadrature.breaks import cuts
from ..integration.quadrature.grids import Builder
from ..integration.quadrature.plan import Plan
from ..language.variables import Discrete
from .lowering import Lowering
from .measures import Atom, Chain, Measure, Mixture, Reweighted, Single, Solved

Draws = dict[Node, Array]


class Sampler:
    def __init__(self, seed: Any) -> None:
        try:
            self.random = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise SymEIFError(f"seed must be a whole number that is not negative, not {seed!r}.") from None
        self.engine = Engine(Plan(10, round=6), fixed=53, numbers=Floats())

    def values(self, node: Node, known: Draws) -> Array:
        return self.engine.arrays([node], {s: known[s] for s in node.free})[0].reshape(-1)

    def choose(self, masses: Array, n: int) -> tuple[Array, Array]:
        """A row for each of n draws, from masses of shape (rows, 1 or n), and a uniform place within it."""
        totals = np.cumsum(np.where(np.isfinite(masses), masses, 0), axis=0)
        u = self.random.random(n) * totals[-1]
        rows = np.searchsorted(totals[:, 0], u, side="right") if totals.shape[1] == 1 else (totals <= u).sum(axis=0)
        return np.minimum(rows, len(totals) - 1), self.random.random(n)

    def from_base(self, base: g.Base, known: Draws, n: int) -> Array:
        if base.normal:
            mean, deviation = (self.values(part, known) for part in base.normal)
            return mean + deviation * self.random.standard_normal(n)
        shared = all(known[s].size == 1 for s in base.free)
        if not shared and n > 1000:
            parts = (_rows(known, slice(k, k + 1000)) for k in range(0, n, 1000))
            return np.concatenate([self.from_base(base, part, min(1000, n - 1000 * k)) for k, part in enumerate(parts)])
        with self.engine.running():
            like = self.engine.fresh(UNSET, Value(UNSET, 0, False))
            builder = Builder(self.engine, base, {s: like.holding(known[s]) for s in base.free}, 1, like)
            with self.engine.nested():
                if not base.continuous:
                    grid = builder.build(cuts(ONE, base))
                    return _taken(grid.points.array, self.choose(grid.weights.array, n)[0])
                chart, edges = builder.layout(cuts(ONE, base))
                count = 4096 if shared else 512
                widths = np.repeat(np.diff(edges, axis=0) / count, count, axis=0)
                starts = np.repeat(edges[:-1], count, axis=0) + widths * (np.arange(len(widths)) % count)[:, None]
                x, slope = chart.point(starts + widths / 2)
                density = self.engine.value(base.density, {**builder.env, base.symbol: like.holding(x)}).array
            rows, place = self.choose(density * widths * (1 if slope is None else slope), n)
            return chart.point(_taken(starts, rows) + place * _taken(widths, rows))[0].reshape(-1)


def _taken(table: Array, rows: Array) -> Array:
    return table[rows, 0 if table.shape[1] == 1 else np.arange(len(rows))]


def _rows(known: Draws, rows: Any) -> Draws:
    return {s: values if values.size == 1 else values[rows] for s, values in known.items()}


@singledispatch
def draw(measure: Measure, known: Draws, n: int, sampler: Sampler) -> Draws:
    """n draws of the measure's variables, given those that are `known`. By default, one conditional at a time."""
    found: Draws = {}
    for x in measure.own:
        variable, lower = x.data, Lowering()
        density = measure.joint(ONE, frozenset((*found, x)))
        ends = [lower(end) if end.is_finite else None for end in (variable.space.inf, variable.space.sup)]
        values = tuple(map(lower, variable.values)) if isinstance(variable, Discrete) and variable.values else None
        base = g.Base(x, density, ends[0], ends[1], values, isinstance(variable, Discrete) and not values)
        found[x] = sampler.from_base(base, {**known, **found}, n)
    return found


@draw.register
def _(measure: Single, known: Draws, n: int, sampler: Sampler) -> Draws:
    return {measure.base.symbol: sampler.from_base(measure.base, known, n)}


@draw.register
def _(measure: Atom, known: Draws, n: int, sampler: Sampler) -> Draws:
    return {measure.symbol: np.broadcast_to(sampler.values(measure.value, known), n).copy()}


@draw.register
def _(measure: Chain, known: Draws, n: int, sampler: Sampler) -> Draws:
    found: Draws = {}
    for factor in measure.factors:
        found.update(draw(factor, {**known, **found}, n, sampler))
    return found


@draw.register
def _(measure: Mixture, known: Draws, n: int, sampler: Sampler) -> Draws:
    weights = np.broadcast_arrays(*(sampler.values(weight, known) for weight in measure.weights))
    chosen, found = sampler.choose(np.array(weights), n)[0], {s: np.empty(n) for s in measure.own}
    for k, component in enumerate(measure.measures):
        if len(rows := np.flatnonzero(chosen == k)):
            for s, values in draw(component, _rows(known, rows), len(rows), sampler).items():
                found.setdefault(s, np.empty(n))[rows] = values
    return found


@draw.register
def _(measure: Solved, known: Draws, n: int, sampler: Sampler) -> Draws:
    if any(set(value.free) - known.keys() for value in measure.values.values()):
        return draw.dispatch(object)(measure, known, n, sampler)
    solved = {s: sampler.values(value, known) for s, value in measure.values.items()}
    return draw(measure.measure, {**known, **solved}, n, sampler)


@draw.register
def _(measure: Reweighted, known: Draws, n: int, sampler: Sampler) -> Draws:
    """Rejection, under twice the largest ratio seen. A larger one starts it again."""
    kept: list[Draws] = []
    ceiling = count = 0.0
    for _ in range(1000):
        batch = draw(measure.measure, known, size := min(4 * n + 4000, 10**6), sampler)
        ratio = np.broadcast_to(np.nan_to_num(sampler.values(measure.ratio, {**known, **batch})), size)
        if ratio.max() > ceiling:
            kept, ceiling, count = [], 2 * ratio.max(), 0
        kept.append(_rows(batch, accepted := sampler.random.random(size) * ceiling < ratio))
        if (count := count + accepted.sum()) >= n:
            return {s: np.concatenate([part[s] for part in kept])[:n] for s in batch}
    raise SymEIFError("This projection reweighs its law too unevenly to draw from. Draw from the law before it.")


def sample_measure(measure: Measure, inputs: Any, n: int, sampler: Sampler) -> Draws:
    if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
        raise SymEIFError(f"The number of draws must be a positive whole number, not {n!r}.")
    require("draws", int(n) * len(measure.own), "random numbers", "Draw several smaller samples")
    try:
        return draw(measure, {s: sampler.values(value, {}) for s, value in inputs.items()}, int(n), sampler)
    except NeedsPrecision:
        raise SymEIFError(
            "This law needs more than float64, which draws are made in. Draw from a simpler one."
        ) from None
