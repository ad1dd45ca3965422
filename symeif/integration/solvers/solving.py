"""Runs a "solve" node: chooses the method and the start, and says what went wrong."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ...errors import NoConvergence, NotIdentified
from ..arithmetic.arrays import Array, Floats, NeedsPrecision
from ..evaluator import Env, Evaluator, Value
from ..graph import Node
from .newton import DECISIVE_BITS, Blocked, Doubtful, Failed, Iterate, Newton, Residual, Singular

_broadcast = lru_cache(maxsize=256)(np.broadcast_shapes)


class Unsolved(NoConvergence):
    """A solve failed, perhaps only because the quadrature was still too coarse."""

    final = False  # whether finer quadrature would only make it worse


class Undetermined(Unsolved, NotIdentified):
    """A solve met a singular system."""


def is_final(error: Exception) -> bool:
    """Whether an error says that there is no solution, and nothing against the plan under which it came."""
    return isinstance(error, Unsolved) and error.final


def run_solve(engine: Evaluator, node: Node, env: Env, like: Value) -> Value:
    """The unknowns of a "solve" node, for every value of its inputs at once."""
    engine.work_as(like)
    batch = _Batch(engine, node, env, like)
    with _explained(engine, node):
        found = batch.solve()
    if batch.kind == "quantile" and isinstance(engine.numbers, Floats) and _is_flat(found):
        raise NeedsPrecision
    batch.remember(found)
    return like.bundling(row.reshape(batch.shape) for row in found.x)


class _Batch:
    """The systems of one node, one for each value of its inputs, laid out as `Newton` takes them."""

    def __init__(self, engine: Evaluator, node: Node, env: Env, like: Value) -> None:
        self.engine, self.node, self.env, self.like, self.kind = engine, node, env, like, node.data.kind
        *self.equations, self.objective = node.args[0].args
        inputs = [env[s] for s in node.free]
        self.shape = _broadcast(*{given.array.shape for given in inputs}, (1,))
        self.key = (node, self.shape, *[given.site for given in inputs])
        # A system with no inputs has the same root under every plan, so another engine can start from it.
        self.shared = not (node.free or engine.fixed or isinstance(engine.numbers, Floats)) and self.kind != "quantile"

    def _newton(self) -> Newton:
        engine = self.engine
        newton = Newton(engine, self._function(self.equations), redundant=self.kind == "multipliers")
        if engine.leeway and engine.leeway[0] in self.node.free:
            symbol, least = engine.leeway
            ratios = np.maximum(self.env[symbol].array / engine.numbers.array([least]), engine.numbers.unit)
            newton.leeway = np.broadcast_to(ratios, self.shape).ravel()
        return newton

    def _last_solution(self) -> Iterate | None:
        """The systems of a batch may have changed since, so only those with one root start from it."""
        last = self.engine.solutions.get(self.key)
        if last is None or last.inverse is None or not _is_defined(last):
            return None
        return None if last.x.shape[1] > 1 and self.kind in ("root", "squares", "likelihood") else last

    def solve(self) -> Iterate:
        """From the first start that serves: the last solution, another engine's root, or the node's own starts."""
        newton, last = self._newton(), self._last_solution()
        if last and (found := self._resumed(newton, last)):
            return found
        root = self.node.notes.get("root") if self.shared else None  # with no Jacobian, so that a singular one shows
        if root is not None and (found := self._resumed(newton, Iterate(+root))):
            return found
        return self._begun(newton)

    def remember(self, found: Iterate) -> None:
        kept = self.engine.solutions[self.key] = replace(found, x=self.engine.numbers.real(found.x))
        if self.shared and _is_defined(found):
            self.node.notes["root"] = kept.x

    def _resumed(self, newton: Newton, start: Iterate) -> Iterate | None:
        try:
            found = newton.solve(start)
        except Failed as failure:
            if _has_no_root(failure, self.node):
                raise
            return None
        return found if _is_defined(found) else None

    def _begun(self, newton: Newton) -> Iterate:
        size, rows = len(self.equations), self.engine.numbers.real(self._stacked(self.node.args[1:], self.env))
        start, *others = (rows[k : k + size] for k in range(0, len(rows), size))
        if self.kind == "quantile":
            return newton.bracket(start, increasing=True)
        if self.kind in ("squares", "likelihood"):
            return newton.solve(Iterate(self._lowest(newton, [start, *others])))
        try:
            return newton.solve(Iterate(start))
        except Failed:
            if self.kind == "multipliers" and size > 1 and start.shape[1] == 1:
                # A restriction that the others imply leaves only quadrature error in its row.
                newton.overlook(self.engine.plan.digits - 3)
                return newton.solve(Iterate(start))
            if self.kind == "root" and size == 1:
                return newton.bracket(start, increasing=False)
            raise

    def _lowest(self, newton: Newton, starts: Sequence[Array]) -> Array:
        """The lowest point of the objective that descents from the starts reach."""
        objective, points, heights = self._function([self.objective]), [], []
        for start in starts:
            try:
                point, height = newton.descend(start, objective)
            except Failed:
                continue
            points.append(point)
            heights.append(height)
            if self.kind == "squares" and height < 1e-10:
                break  # a sum of squares can fall no further
            if self.kind == "likelihood" and len(heights) > 1 and abs(height - heights[0]) < 1e-9:
                break  # a likelihood has no known least value, so two starts must agree
        if not points:
            raise Failed
        return next(point for point, height in zip(points, heights) if height < min(heights) + 1e-10)

    def _stacked(self, nodes: Sequence[Node], env: Env) -> Array:
        arrays = [self.engine.value(node, env).array for node in nodes]
        self.engine.work_as(self.like)
        return np.array([(a if a.shape == self.shape else np.broadcast_to(a, self.shape)).ravel() for a in arrays])

    def _function(self, nodes: Sequence[Node]) -> Residual:
        """Some nodes as a function of the unknowns."""

        def evaluate(x: Array) -> Array:
            first = self.engine.fresh(x[0].reshape(self.shape), self.like)
            trial = [first, *(first.holding(row.reshape(self.shape)) for row in x[1:])]
            before = self.engine.work
            found = self._stacked(nodes, {**self.env, **dict(zip(self.node.data.unknowns, trial))})
            self.engine.afford(ahead=(self.engine.work - before) * 3)
            return found

        return evaluate


@contextmanager
def _explained(engine: Evaluator, node: Node) -> Iterator[None]:
    """Turns the ways in which Newton's method stops into more precision, or into an error for the user."""
    system = node.data
    try:
        yield
    except Doubtful:
        if engine.fixed:
            raise NeedsPrecision from None
        engine.demand(DECISIVE_BITS)
        raise
    except Singular:
        raise Undetermined(
            f"The equations for {system.name} are singular at this law, so they do not identify it. "
            "Add a restriction, remove an unknown, or start from another point."
        ) from None
    except Failed as failure:
        error = Unsolved(f"The solve for {system.name} did not converge. {_ADVICE[system.kind]}")
        error.final = _has_no_root(failure, node)
        raise error from None


_START = "Give starting values near the answer, as in Model(..., unknowns={theta: 2})."
_ADVICE = {
    "root": "Check that a root exists, and give Root a `start` near it.",
    "profile": "The law may be too far from the model for a KL projection to exist: use a smaller ε.",
    "quantile": "Check that the level lies strictly between 0 and 1.",
    "squares": _START,
    "likelihood": _START,
    "multipliers": "The law may be too far from the model for a KL projection to exist: use a smaller ε. "
    "Or one restriction may follow from the others: remove it.",
}


def _has_no_root(failure: Failed, node: Node) -> bool:
    """One multiplier's equation is monotone, so the start does not matter; and more nodes only narrow its region."""
    return isinstance(failure, Blocked) and node.data.kind == "multipliers" and len(node.data.unknowns) == 1


def _is_defined(found: Iterate) -> bool:
    return bool(np.all(found.x == found.x))


def _is_flat(quantile: Iterate) -> bool:
    """Whether the density is so low there that the last bits of a probability in float64 decide the quantile."""
    return quantile.inverse is not None and bool((np.abs(quantile.inverse) > 1e4 * (np.abs(quantile.x) + 1)).any())
