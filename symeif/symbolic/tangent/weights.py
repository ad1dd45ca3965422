"""The weights of the scores and of the forbidden directions in a closed form, where equations may be redundant."""

from collections.abc import Sequence

import gmpy2
import numpy as np
import sympy as sp

from ...calculus.derivatives import partial
from ...integration import graph as g
from ...integration.arithmetic.arrays import Multiprecision
from ...integration.engine import Engine, Env, Value
from ...integration.graph import Node
from ...integration.solvers.solving import Undetermined
from ...language.nodes import Solution, placeholders, solution
from ...laws.lowering import Lowering, _lower
from ...mechanism.sieves.saddle import Saddle, sqrt


class Weights(Solution):
    """The solution of the linear system of `TangentSpace.efficient`. It divides by nothing, so that an equation which
    the others imply leaves no 0/0. Its `start` holds each equation's squared size, and zero for each unknown."""

    __slots__ = ()


def weights(matrix: Sequence[Sequence[sp.Expr]], right: Sequence[sp.Expr], sizes: Sequence[sp.Expr]) -> list[sp.Expr]:
    taken = sp.Tuple(*right, *(entry for row in matrix for entry in row)).free_symbols
    unknowns = [symbol for symbol, _ in zip(placeholders(taken, "c"), right)]
    equations = [sp.Add(*(a * c for a, c in zip(row, unknowns))) - b for row, b in zip(matrix, right)]
    return [Weights(*node.args) for node in solution(equations, unknowns, sizes, "multipliers")]


@_lower.register
def _(node: Weights, lower: Lowering) -> Node:
    size, free = len(node.unknowns), sum(start == 0 for start in node.start)
    rows = [
        [*(partial(e, c) for c in node.unknowns), -e.xreplace(dict.fromkeys(node.unknowns, sp.S.Zero)), square]
        for e, square in zip(node.equations, node.start)
    ]
    key = Weights, sp.Tuple(*node.equations)
    entries = [lower.open(entry) for row in rows for entry in row]

    def solve(engine: Engine, env: Env, like: Value) -> Value:
        table = (
            Multiprecision()
            .array([engine.value(entry, env).array.flat[0] for entry in entries])
            .reshape(size, size + 2)
        )
        digits = int(min(engine.plan.digits, engine.bits / 3.4))
        if not np.all(table == table):
            return like.bundling([engine.numbers.array([np.nan])] * size)
        with gmpy2.context(precision=max(engine.bits, 80)):
            top, bottom = table[:free], table[free:]
            system = Saddle(
                bottom[:, free:size], bottom[:, :free], sqrt(bottom[:, -1]), digits + 2, digits - 3, top[:, :free]
            )
            found = system.solve(np.concatenate([bottom[:, size], -top[:, size]]))
        if found.miss > 1e-3 and np.abs(found.null[size - free :]).sum() > 0:
            raise Undetermined(
                "The restrictions do not identify the parameter at this law. Add one, or remove an unknown."
            )
        engine.work_as(like)
        return like.bundling(engine.numbers.array([x]) for x in np.roll(found.vector, free))

    if key not in lower.known:
        lower.known[key] = g.external(solve, tuple(dict.fromkeys(s for entry in entries for s in entry.free)))
    return g.make("part", (lower.known[key],), node.index)
