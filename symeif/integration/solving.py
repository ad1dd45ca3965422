"""Runs a "solve" node: chooses the method and the start, and says what went wrong."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..errors import NoConvergence, NotIdentified
from .arithmetic import Array, Floats, NeedsPrecision
from .evaluator import Env, Evaluator, Value
from .graph import Node
from .newton import DECISIVE_BITS, Blocked, Doubtful, Failed, Iterate, Newton, Residual, Singular
from .relaxation import Relaxation, has_inner_solves

_broadcast = lru_cache(maxsize=256)(np.broadcast_shapes)


class Unsolved(NoConvergence):
    """A solve failed, perhaps only because the quadrature was still too coarse."""

    final = False  # whether finer quadrature would only make it worse


class Undetermined(Unsolved, NotIdentified):
    """A solve met a singular system."""


def is_final(error: Exception) -> bool:
    """Whether an error says that there is no solution, and nothing against the plan under which it came."""
    return isinstance(error, Unsolved) and error.final


def run_solve(engine: Evaluator, node: Node, env: Env, like: Value) -> list[Value]:
    system, (*equations, objective), numbers = node.data, node.args[0].args, engine.numbers
    inputs = [env[s] for s in node.free]
    shape = _broadcast(*{given.array.shape for given in inputs}, (1,))
    size, key = len(equations), (node, shape, *[given.site for given in inputs])

    def stacked(nodes: Any, at: Env) -> Array:
        arrays = [engine.value(part, at).array for part in nodes]
        engine.work_as(like)
        return np.array([(a if a.shape == shape else np.broadcast_to(a, shape)).ravel() for a in arrays])

    def function(nodes: list[Node]) -> Residual:
        def evaluate(x: Array) -> Array:
            first = engine.fresh(x[0].reshape(shape), like)
            trial = [first, *(first.holding(row.reshape(shape)) for row in x[1:])]
            before = engine.work
            found = stacked(nodes, {**env, **dict(zip(system.unknowns, trial))})
            engine.afford(ahead=(engine.work - before) * 3)
            return found

        return evaluate

    engine.work_as(like)
    newton = Newton(engine, function(equations), redundant=system.kind == "multipliers")
    if engine.leeway and engine.leeway[0] in node.free:
        ratios = np.maximum(env[engine.leeway[0]].array / numbers.array([engine.leeway[1]]), numbers.unit)
        newton.leeway = np.broadcast_to(ratios, shape).ravel()
    relaxation, last = engine.relaxation, _last(engine, key)
    if relaxation and last and relaxation.takes_along(system.kind, like.depth):
        engine.solutions[key] = relaxation.step(newton, last)
        return [like.holding(row.reshape(shape)) for row in engine.solutions[key].x]
    engine.relaxation = None
    lasting = not (node.free or engine.fixed or isinstance(numbers, Floats)) and system.kind != "quantile"
    try:
        found = _resume(newton, engine, node, last) or (_recall(newton, node) if lasting else None)
        if found is None:
            starts = numbers.real(stacked(node.args[1:], env))
            points = [starts[k : k + size] for k in range(0, len(starts), size)]
            found = _begin(newton, system.kind, points, function([objective]), engine.plan.digits)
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
    finally:
        engine.relaxation = relaxation
    rounded = system.kind == "quantile" and isinstance(numbers, Floats) and found.inverse is not None
    if rounded and (np.abs(found.inverse) > 1e4 * (np.abs(found.x) + 1)).any():  # type: ignore[arg-type]
        raise NeedsPrecision  # the density is so low there that a probability's last bits decide the quantile
    engine.solutions[key] = replace(found, x=numbers.real(found.x))
    if lasting and np.all(found.x == found.x):
        node.notes["root"] = engine.solutions[key].x
    return [like.holding(row.reshape(shape)) for row in found.x]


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


def _last(engine: Evaluator, key: Any) -> Iterate | None:
    """The last solution. In a batch the systems may have changed, so only those with one root start from that."""
    if (last := engine.solutions.get(key)) is None or last.inverse is None or not (last.x == last.x).all():
        return None
    return None if last.x.shape[1] > 1 and key[0].data.kind in ("root", "squares", "likelihood") else last


def _resume(newton: Newton, engine: Evaluator, node: Node, last: Iterate | None) -> Iterate | None:
    if last is None:
        return None
    if has_inner_solves(node.args[0]) and not (engine.numbers.duals or engine.fixed):
        last, done = Relaxation(engine).solve(newton, last)
        if done:
            return last
    try:
        found = newton.solve(last)
    except Failed as failure:
        if _has_no_root(failure, node):
            raise
        return None
    return found if np.all(found.x == found.x) else None


def _recall(newton: Newton, node: Node) -> Iterate | None:
    """A system with no inputs starts where another engine solved it. The Jacobian is new, so a singular one shows."""
    if "root" not in node.notes:
        return None
    try:
        found = newton.solve(Iterate(+node.notes["root"]))
    except Failed:
        return None
    return found if np.all(found.x == found.x) else None


def _begin(newton: Newton, kind: str, starts: list[Array], objective: Residual, digits: float) -> Iterate:
    if kind == "quantile":
        return newton.bracket(starts[0], increasing=True)
    if kind in ("squares", "likelihood"):
        found = []
        for start in starts:
            try:
                found.append(newton.descend(start, objective))
            except Failed:
                continue
            # A sum of squares is done at zero. A likelihood has no known least value, so two starts must agree.
            twice = len(found) > 1 and abs(found[-1][1] - found[0][1]) < 1e-9
            if twice if kind == "likelihood" else found[-1][1] < 1e-10:
                break
        if not found:
            raise Failed
        lowest = min(height for _, height in found)
        return newton.solve(Iterate(next(x for x, height in found if height < lowest + 1e-10)))
    try:
        return newton.solve(Iterate(starts[0]))
    except Failed:
        if kind == "multipliers" and starts[0].shape[1] == 1 < len(starts[0]):
            newton.overlook(digits - 3)  # a restriction that the others imply leaves only quadrature error in its row
            return newton.solve(Iterate(starts[0]))
        if kind != "root" or len(starts[0]) > 1:
            raise
        return newton.bracket(starts[0], increasing=False)
