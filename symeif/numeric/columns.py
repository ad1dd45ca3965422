"""The secants of a study, one λ at a time, for less than each would cost by itself."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import sympy as sp

from ..integration.arithmetic.arrays import rational
from ..integration.results import Settled
from .batches import Batches
from .problem import Point, Problem, Secant
from .projection.fitting import has_closed_form


class Columns:
    """Of one problem at one point."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.point = problem, point
        self._batches: dict[tuple[sp.Expr, ...], Batches] = {}

    def __call__(
        self, lam: sp.Expr, epsilons: Sequence[sp.Expr], next_lams: Sequence[sp.Expr] = ()
    ) -> Callable[[sp.Expr], Settled]:
        """The secant at `epsilons`, to be asked for in their increasing order. `next_lams` will have the same."""
        problem = self.problem
        if len(epsilons) == 1 or problem.is_function:
            return problem.secants(self.point, lam, epsilons[0])
        compiled = self._window_apart or problem.at_finite_epsilon(self.point, lam)
        if self._is_small:
            if (key := tuple(epsilons)) not in self._batches:
                self._batches = {key: Batches(problem, compiled, self.point, epsilons)}
            if found := self._batches[key].column(lam, next_lams):
                return lambda epsilon: found[rational(epsilon)]
        return Secant(problem, compiled, self.point, lam, epsilons[0])

    @cached_property
    def _window_apart(self) -> Any:
        """The parameter with the one kernel's window integrated apart, so that the cells share the rest."""
        problem = self.problem
        if len(problem.path.smooth) != 1 or not has_closed_form(problem.projector.model):
            return None
        return problem.graphs(problem.projector.fit(problem.path.measure_with_window))

    @cached_property
    def _is_small(self) -> bool:
        """Whether it has one continuous variable at most, and no solve inside another."""
        problem = self.problem
        if problem.order or not has_closed_form(problem.projector.model):
            return False
        solves = problem.model.unknowns or problem.model.constraints
        return len(problem.law.variables) == 1 or (len(problem.path.smooth) == 1 and not solves)
