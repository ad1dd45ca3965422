"""An integral whose integrand only switches at a threshold, for many thresholds at once.

It is ∫ below(x) up to the threshold plus ∫ above(x) beyond it. Both are running sums over the gaps between the sorted
thresholds, and a gap needs few nodes. Each sum starts from its own end, so it keeps its digits in the tail.
"""

import math
from dataclasses import dataclass

import numpy as np

from .. import graph as g
from ..arithmetic.arrays import Array, trimmed
from ..evaluator import UNSET, Env, Evaluator, Value
from ..graph import ONE, ZERO, Base, Node
from .breaks import remembered
from .plan import GAUSS, Plan

_LEAST_THRESHOLDS = 32
_MOST_WASTE = 4  # the values of other inputs that each threshold is taken with, of which it needs one
_FROM, _TO = g.symbol("the gap's start"), g.symbol("the gap's end")


@dataclass(frozen=True)
class _Side:
    """One side's integrand over a gap, and from that side's end of the support to the threshold."""

    sign: int
    gap: Node
    whole: Node


def _switched(body: Node, x: Node, t: Node, below: bool) -> Node | None:
    """The body on one side of the threshold, or None if it has t other than in comparisons with x."""
    done: dict[Node, Node | None] = {t: None}

    def visit(node: Node) -> Node | None:
        if t not in node.free:
            return node
        if node.op == "compare" and not node.data[1] and {*node.args} == {x, t}:
            return ONE if (node.args[0] is t) == below else ZERO
        if node not in done:
            args = [visit(arg) for arg in node.args] if node.op in g.REBUILD else [None]
            done[node] = None if None in args else g.REBUILD[node.op](node.data, *args)
        return done[node]

    return visit(body)


@remembered
def _sides(node: Node) -> dict[Node, list[_Side]]:
    """For each symbol that is only a threshold."""
    base, found = node.data, {}
    if not base.continuous or base.plain or base.level is not None:
        return {}
    x = base.symbol
    for t in (s for s in node.free if s not in base.free):
        below, above = (_switched(node.args[0], x, t, side) for side in (True, False))
        if below is not None and above is not None:
            within = Base(x, base.density, _FROM, _TO, plain=True)
            sides = (1, below, g.compare(">", _TO, x)), (-1, above, g.compare(">", x, _TO))
            found[t] = [
                _Side(sign, g.integral(within, body), g.integral(base, inside * body))
                for sign, body, inside in sides
                if body is not ZERO
            ]
    return found


def _are_narrow(plan: Plan, gap: Base) -> bool:
    """Whether the gaps have so far needed few nodes."""
    return all(
        level.kind == GAUSS and level.size <= 14 + plan.digits for key, level in plan.levels.items() if key[0] is gap
    )


def running(engine: Evaluator, node: Node, env: Env, like: Value, batch: int) -> Array | None:
    """The integral, or None if it is not of this kind, or the gaps are too wide to see its mass."""
    for t, sides in _sides(node).items() if batch >= _LEAST_THRESHOLDS and not engine.numbers.duals else ():
        count, others = env[t].array.size, [env[s].array.shape for s in node.free if s is not t]
        cheap = count >= _LEAST_THRESHOLDS and count * math.prod(np.broadcast_shapes(*others)) <= _MOST_WASTE * batch
        still = all(env[s].array.size == 1 for end in node.data.ends for s in end.free)
        if cheap and still and sides and _are_narrow(engine.plan, sides[0].gap.data):
            return _Thresholds(engine, node, env, t, max(2, env[t].array.ndim, *map(len, others))).total(sides, like)
    return None


class _Thresholds:
    """They lie along a new first axis, before the `ndim` that the inputs have."""

    def __init__(self, engine: Evaluator, node: Node, env: Env, t: Node, ndim: int) -> None:
        self.engine, self.node, self.env, self.ndim = engine, node, env, ndim
        given = [env[t], *(engine.value(end, env) for end in node.data.ends)]
        like = Value(UNSET, max(value.depth for value in given), any(value.fine for value in given))
        kept, key = engine.scopes[like.depth], (_Thresholds, node.data, ndim, *given)
        if key not in kept:
            kept[key] = self._sorted(env[t].array, like)
        self.sorted, self.site = kept[key], (node, env[t].array.shape)

    def _sorted(self, array: Array, like: Value) -> tuple[Array, Value, Value, Value, Value] | None:
        """Each threshold's rank; the gaps' starts and ends; and the first threshold and the last."""
        if not np.all(np.abs(array) < math.inf):
            return None
        for end, clip in ((self.node.data.lower, np.maximum), (self.node.data.upper, np.minimum)):
            array = array if end is None else clip(array, self.engine.value(end, self.env).array.reshape(1))
        order = np.argsort(array.ravel(), kind="stable")
        ranks = np.argsort(order).reshape((1,) * (self.ndim + 1 - array.ndim) + array.shape)
        points = array.ravel()[order]
        starts, ends = (like.holding(part.reshape(-1, *(1,) * self.ndim)) for part in (points[:-1], points[1:]))
        starts.masses = (np.ones(starts.array.shape),)
        return ranks, starts, ends, like.holding(points[:1]), like.holding(points[-1:])

    def total(self, sides: list[_Side], like: Value) -> Array | None:
        if self.sorted is None or self.engine.decided.get(self.site) is False:
            return None
        sums = [self._running(side, like) for side in sides]
        # Decided once, since both ends of a secant must have the same nodes.
        plan = self.engine.plan
        allowed = 10.0 ** -min(2 + 2 * plan.round, plan.digits - 2, self.engine.bits / 3.33 - 4)
        if not self.engine.decided.setdefault(self.site, all(np.all(np.abs(miss) <= allowed) for _, miss in sums)):
            return None
        # Every other plan is off by what the gaps missed, so that two cannot agree by missing the same.
        found = sum(part * (1 + miss) if plan.round % 2 else part for part, miss in sums)
        return trimmed(np.take_along_axis(found, self.sorted[0], 0)[0])

    def _running(self, side: _Side, like: Value) -> tuple[Array, Array]:
        """The side's integral to each threshold, and the share by which the last differs from plain quadrature."""
        engine, (_, starts, ends, *extremes) = self.engine, self.sorted
        gaps = engine.value(side.gap, {**self.env, _FROM: starts, _TO: ends}).array
        head, whole = (engine.value(side.whole, {**self.env, _TO: at}).array for at in extremes[:: side.sign])
        engine.work_as(like)
        shape = np.broadcast_shapes(starts.array.shape, gaps.shape, head.shape)
        terms = np.concatenate([np.broadcast_to(head, (1, *shape[1:])), np.broadcast_to(gaps, shape)[:: side.sign]])
        sums, size = np.cumsum(terms, axis=0), np.abs(terms).sum(axis=0) + np.abs(whole)
        engine.work += 3 * terms.size
        return sums[:: side.sign], (whole - sums[-1]) / np.where(size > 0, size, engine.numbers.one)
