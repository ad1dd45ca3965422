"""Solves inside solves, taken together: each inner one makes a single step for each step of the outer one.

That converges as fast as the stalest Jacobian allows, so it serves only near the solutions found last. It saves the
many inner iterations that would polish what the next outer step moves anyway.
"""

from typing import Any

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
    """Of the solve whose unknowns live at `depth`. `moved` is the largest inner step of the current sweep."""

    def __init__(self, engine: Evaluator) -> None:
        self.engine, self.depth = engine, len(engine.scopes)
        self.moved: Any = 0

    def takes_along(self, kind: str, depth: int) -> bool:
        """Only a solve that moves with the outer unknowns, since the value of any other would be kept as exact."""
        return kind in _SMOOTH and depth >= self.depth

    def step(self, newton: Newton, last: Iterate) -> Iterate:
        found, size = newton.step(last)
        self.moved = max(self.moved, size) if size == size else size
        return found

    def solve(self, newton: Newton, last: Iterate) -> tuple[Iterate, bool]:
        """The outer solution and True; or if the steps do not shrink fast, where to go on from and False.

        After a long move, one step with whole inner solves brings their Jacobians up to date.
        """
        if found := self._attempt(newton, last):
            return found, True
        nearer, size = newton.step(last)
        if not size < _NEAR:
            return last, False
        found = nearer if size <= newton.tolerance else self._attempt(newton, nearer)
        return found or nearer, found is not None

    def _attempt(self, newton: Newton, last: Iterate) -> Iterate | None:
        before, self.engine.relaxation, found = dict(self.engine.solutions), self, None
        try:
            return (found := self._sweep(newton, last))
        finally:
            self.engine.relaxation = None
            if found is None:
                self.engine.solutions.update(before)

    def _sweep(self, newton: Newton, last: Iterate) -> Iterate | None:
        """An inner error shows in the next outer step. The root of the rate allows for a slower part that does not."""
        sizes, enough = list[Any](), newton.tolerance
        while len(sizes) < 3 or sizes[-1] < sizes[-3] * _NEAR**2:
            self.moved = 0
            last, size = newton.step(last)
            if not (size < _NEAR and self.moved < _NEAR):
                return None
            if size <= enough and (sizes or self.moved <= enough):
                return last
            if sizes and size < sizes[-1] * _NEAR and size**3 <= enough**2 * sizes[-1]:
                return last
            sizes.append(size)
        return None
