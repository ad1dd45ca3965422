"""The engine: a rule for each kind of node, under one plan.

Each integral adds an axis, so a conditional mean is computed once for each value of its arguments.
"""

import math
import operator

import numpy as np

from . import graph as g
from .arithmetic.arrays import Array, Floats, NeedsPrecision
from .arithmetic.dual import Dual, tangent
from .evaluator import UNSET, Env, Evaluator, Value
from .graph import Node
from .pointwise import POINTWISE
from .quadrature.breaks import cuts, cuts_of
from .quadrature.grids import Builder, Grid, NarrowPeak
from .quadrature.running import running
from .rewriting.differentiate import derivative
from .solvers.solving import run_solve

_DEAR = 200  # nodes, below which an integral is too small to say anything of the cost
_NO_CUTS = cuts(g.ONE, g.Base(g.ONE, g.ONE))


class Engine(Evaluator):
    """An evaluator that takes integrals by quadrature, solves equations, and differentiates."""

    def _solve(self, node: Node, env: Env, like: Value) -> Value:
        with self.nested():
            return run_solve(self, node, env, like)

    def _slope(self, node: Node, env: Env, like: Value) -> Value:
        if found := derivative(node.args[0], node.data):
            slope, ties = found
            if all(self.value(tie, env).zeros() is None for tie in ties):
                shape = np.broadcast_shapes(*(env[s].array.shape for s in node.free))
                return like.holding(np.broadcast_to(self.value(slope, env).array, shape))
        if isinstance(self.numbers, Floats):
            raise NeedsPrecision
        tag = self.numbers.duals
        seeded = np.frompyfunc(lambda x: Dual(x, self.numbers.one, tag), 1, 1)(env[node.data].array)
        self.numbers.duals += 1
        try:
            with self.nested():
                carried = self.value(node.args[0], {**env, node.data: self.fresh(seeded, like)})
        finally:
            self.numbers.duals -= 1
        return like.holding(np.frompyfunc(lambda x: tangent(x, tag), 1, 1)(carried.array))

    def grid(self, node: Node, env: Env, axis: int) -> Grid:
        base = node.data
        found = cuts_of(node) if base.values is None else _NO_CUTS
        if "grid" not in node.notes:
            shapes = [*found.points, *found.switches, *(width for _, width, _ in found.peaks)]
            shapes += [point for _, point in found.bounds] + list(found.poles)
            most = [*base.free, *(s for shape in shapes for s in shape.free if s is not base.symbol)]
            every = [*most, *(s for centre, _, _ in found.peaks for s in centre.free if s is not base.symbol)]
            node.notes["grid"] = (
                (base, found.points, found.switches, found.peaks, found.bounds, found.singular, found.poles),
                *dict.fromkeys(tuple(dict.fromkeys(symbols)) for symbols in (most, every)),
            )
        site, *choices = node.notes["grid"]
        for symbols in choices:  # where no peak is narrow, the grid outlasts what their centres move with
            inputs = [env[s] for s in symbols]
            depth = max([0, *(given.depth for given in inputs)])
            values, key = self.scopes[depth], (site, axis, *inputs)
            if key not in values:
                like = Value(UNSET, depth, any(given.fine for given in inputs))
                try:
                    with self.nested():
                        values[key] = Builder(self, base, dict(zip(symbols, inputs)), axis, like).build(found)
                    values[key].points.site = site
                except NarrowPeak:
                    values[key] = None
            if values[key]:
                break
        return values[key]

    def _integral(self, node: Node, env: Env, like: Value) -> Value:
        base = node.data
        sizes: dict[int, int] = {}
        for s in node.free:
            if (array := env[s].array).size > 1:
                for k, size in enumerate(array.shape[::-1]):
                    if size > 1:
                        sizes[k] = size
        batch = math.prod(sizes.values())
        if batch > 1:
            if (found := running(self, node, env, like, batch)) is not None:
                return like.holding(found)
            # Decided once, since both ends of a secant must split alike to get the same nodes.
            if (key := (node, *sizes.items())) not in self.decided:
                expected = batch * (len(base.values or ()) or self.plan.expected(base))
                self.decided[key] = math.ceil(expected / self.numbers.chunk)
            if self.decided[key] > 1:
                return self._in_pieces(node, env, like, max(sizes, key=sizes.__getitem__), self.decided[key])
        axis = next(k for k in range(len(sizes) + 1) if k not in sizes)
        grid = self.grid(node, env, axis)
        count = grid.weights.array.shape[-1 - axis]
        self.work += 200 * self.numbers.speed  # the interpreter's own share
        self.afford(nodes := self._repeats * batch * count)
        if nodes > _DEAR:
            self.plan.sizes[node] = nodes, [grid.points.site, *(env[s].site for s in node.free if env[s].site)]
        terms = self.product(g.parts(node.args[0], "mul"), {**env, base.symbol: grid.points}, [grid.weights]).array
        if count == 1 and base.values:
            return like.holding(terms)
        if terms.ndim <= axis or terms.shape[-1 - axis] == 1:
            return like.holding(self.numbers.array([0]))  # a weight is zero throughout
        if grid.panels:
            outer = {id(mass): mass for s in node.free for mass in env[s].masses}
            self.plan.seen[node] = grid.panels, terms, grid.weights.array, axis, list(outer.values())
        self.work_as(like)
        self.work += terms.size
        like.array = self.numbers.total(terms, axis)
        return like

    def _in_pieces(self, node: Node, env: Env, like: Value, axis: int, pieces: int) -> Value:
        """Interleaved pieces of one outer axis in turn, so that memory stays bounded."""
        shape = np.broadcast_shapes(*(env[s].array.shape for s in node.free))
        result = np.empty(shape, dtype=env[node.free[0]].array.dtype)
        pieces = min(pieces, shape[-1 - axis])
        repeats, self._repeats = self._repeats, self._repeats * pieces

        def varies(array: Array) -> bool:
            return bool(array.ndim > axis and array.shape[-1 - axis] > 1)

        try:
            with self.nested():
                for start in range(pieces):
                    index = (..., slice(start, None, pieces)) + (slice(None),) * axis
                    depth, part = self.fresh(UNSET, like).depth, {}
                    for s in (s for s in node.free if varies(env[s].array)):
                        part[s] = Value(env[s].array[index], depth, env[s].fine)
                        part[s].site = env[s].site
                        part[s].masses = tuple(mass[index] if varies(mass) else mass for mass in env[s].masses)
                    before = self.work
                    result[index] = self.value(node, {**env, **part}).array
                    if start == 1:  # the first piece also paid for what they share
                        self.afford(
                            ahead=(self.work - before) * (pieces - 1) * repeats - self.work + self._earlier_work
                        )
        finally:
            self._repeats = repeats
        return like.holding(result)


def _pointwise(engine: Engine, node: Node, env: Env, like: Value) -> Value:
    arrays = [engine.value(arg, env).array for arg in node.args]
    engine.work_as(like)
    like.array = POINTWISE[node.op](engine, node.data, *arrays)
    engine.work += like.array.size
    return like


def _power(engine: Engine, node: Node, env: Env, like: Value) -> Value:
    base, n = engine.value(node.args[0], env), g.whole(node.args[1])
    if n is None:
        return engine.apply(
            lambda a, b: engine.numbers.function("pow", a, b), like, base, engine.value(node.args[1], env)
        )
    return engine.apply(
        lambda a: _whole_power(a, n) if n > 0 else engine.numbers.unit / _whole_power(a, -n), like, base
    )


def _whole_power(a: Array, n: int) -> Array:
    """A product takes a third of the time of a power."""
    if n > 4:
        return a**n
    square = a * a if n > 1 else a
    return square if n < 3 else square * (a if n == 3 else square)


def _call(engine: Engine, node: Node, env: Env, like: Value) -> Value:
    inner = dict(env)
    for symbol, argument in zip(node.data, node.args[1:]):
        inner[symbol] = engine.value(argument, env)
        if argument.op == "const":  # so that a solve at one number does not start from its root at another
            inner[symbol].site = argument
    return engine.value(node.args[0], inner)


Engine.rules = {
    **dict.fromkeys(POINTWISE, _pointwise),
    "add": lambda engine, node, env, like: engine.fold(operator.add, [engine.value(arg, env) for arg in node.args]),
    "mul": lambda engine, node, env, like: engine.product(node.args, env, []),
    "power": _power,
    "weight": lambda engine, node, env, like: engine.value(node.args[0], env),
    "plain": lambda engine, node, env, like: engine.value(node.args[0], env),
    "call": _call,
    "external": lambda engine, node, env, like: node.data(engine, env, like),
    "integral": lambda engine, node, env, like: engine._integral(node, env, like),
    "solve": Engine._solve,
    "part": lambda engine, node, env, like: engine.value(node.args[0], env).array[node.data],
    "slope": Engine._slope,
}
