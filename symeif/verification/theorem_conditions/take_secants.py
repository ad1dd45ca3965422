"""The secants that `conditions` measures: in float64 where that is quicker and has the digits."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import sympy as sp

from ...budget import deep_stack
from ...integration.graph import Node
from ...integration.in_floats import FloatLadder, floats_suffice
from ...integration.nests import NODES_A_VARIABLE, size
from ...integration.refine import Run
from ...integration.rewriting.secants import secants
from ...laws.kernels import digits_below
from ...numeric.problem import Problem
from ...numeric.projection.fitting import has_closed_form
from ..points import Point

_FLOAT_DIGITS = 15


class Secants:
    """Of a problem's graphs, along the path toward a point. `smallest` has the least ε for each λ."""

    def __init__(self, problem: Problem, point: Point, smallest: Mapping[sp.Expr, sp.Expr]) -> None:
        self.problem, self.point, self.smallest = problem, point, smallest
        self._graphs: list[Node] | None = None
        self._in_floats: list[sp.Expr] = []
        if problem.is_function or not has_closed_form(problem.projector.model):
            return
        with deep_stack():
            # With few nodes the time goes to the interpreter, whatever the arithmetic.
            if max(map(size, nodes := problem.compiled()[1])) >= NODES_A_VARIABLE**2:
                self._graphs = secants(nodes, problem.path.epsilon)
                # Rounding does the more harm the narrower the kernel is.
                self._in_floats = list(itertools.dropwhile(self._needs_precision, sorted(smallest)))

    def _run(self, lam: sp.Expr, epsilon: sp.Expr) -> Run:
        problem, inputs = self.problem, self.problem.path.inputs(self.point, lam)
        if self._graphs:
            return lambda engine: problem.values(self._graphs, engine, inputs, float(epsilon))
        return lambda engine: problem.slope(problem.compiled()[1], engine, inputs, epsilon)

    def _needs_precision(self, lam: sp.Expr) -> bool:
        problem, epsilon = self.problem, self.smallest[lam]
        if not self._graphs and problem.digits + digits_below(epsilon) >= _FLOAT_DIGITS:
            return True
        exact = partial(problem.engine, point=self.point, lam=lam, epsilon=epsilon)
        return not floats_suffice(self._run(lam, epsilon), problem.digits, exact)

    def at(self, lam: sp.Expr) -> Callable[[sp.Expr], Sequence[Any]]:
        """The secants as a function of ε."""
        exact = self.problem.secants(self.point, lam, self.smallest[lam])
        floats = FloatLadder(self.problem.digits) if lam in self._in_floats else None
        return lambda epsilon: ((floats and floats.settle(self._run(lam, epsilon))) or exact(epsilon)).values
