"""Solves inside solves, taken together: each inner one makes a single step for each step of the outer one.

That converges as fast as the stalest Jacobian allows, so it serves only near the solutions found last. It saves the
many inner iterations that would polish what the next outer step moves anyway.
"""

from typing import Any

from .arithmetic import Scalar
from .breaks import remembered
from .evaluator import Evaluator
from .graph import Node
from .newton import Iterate, Newton

_NEAR = 1e-2
_SMOOTH = ("multipliers", "profile")


@remembered
def has_inner_solves(node: Node) -> bool:
    return any(arg.op == "solve" and arg.data.kind in _SMOOTH or has_inner_solves(arg) for arg in node.args)


class Relaxation:
    """Of the solve whose unknowns live at `depth`. `moved` adds up the inner steps of the current sweep."""

    def __init__(self, engine: Evaluator) -> None:
        self.engine, self.depth = engine, len(engine.scopes)
        self.moved: Any = 0

    def takes_along(self, kind: str, depth: int) -> bool:
        """Only a solve that moves with the outer unknowns, since the value of any other would be kept as exact."""
        return kind in _SMOOTH and depth >= self.depth and not self.engine.numbers.duals

    def step(self, newton: Newton, last: Iterate) -> Iterate:
        found, size = newton.step(last)
        self.moved += size
        return found

    def solve(self, newton: Newton, last: Iterate) -> tuple[Iterate, bool]:
        """The outer solution and True; or if the steps do not shrink fast, where to go on from and False.

        After a long move, one step with whole inner solves brings their Jacobians up to date.
        """
        last, done = self._attempt(newton, last)
        if done:
            return last, True
        nearer, size = newton.step(last)
        if not size < _NEAR:
            return last, False
        return (nearer, True) if size <= newton.tolerance else self._attempt(newton, nearer)

    def _attempt(self, newton: Newton, last: Iterate) -> tuple[Iterate, bool]:
        """An inner error shows in the next outer step. The root of the rate allows for a slower part that does not."""
        sizes, enough = list[Any](), newton.tolerance
        while len(sizes) < 3 or sizes[-1] < sizes[-3] * _NEAR / 10:
            if (found := self._sweep(newton, last)) is None:
                break
            last, size = found
            if size <= enough and (sizes or self.moved <= enough):
                return last, True
            if sizes and size < sizes[-1] * _NEAR and size**3 <= enough**2 * sizes[-1]:
                return last, True
            sizes.append(size)
        return last, False

    def _sweep(self, newton: Newton, last: Iterate) -> tuple[Iterate, Scalar] | None:
        """One step of each solve, or None with everything as it was if one of them is long."""
        before, self.engine.relaxation, self.moved, short = dict(self.engine.solutions), self, 0, False
        try:
            found = newton.step(last)
            short = found[1] < _NEAR and self.moved < _NEAR
            return found if short else None
        finally:
            self.engine.relaxation = None
            if not short:
                self.engine.solutions.update(before)
