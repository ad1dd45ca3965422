"""The numeric route, run only until it meets a value that is to be confirmed."""

from collections.abc import Callable, Sequence
from typing import Any

import sympy as sp

from ...integration.arithmetic.arrays import Scalar, to_mpmath
from ...integration.engine import Engine
from ...integration.refine import Ladder
from ...laws.measures import Measure
from ...laws.observed import Pushed
from ...numbers import entries
from ...numeric.automatic import Limit, limit
from ...numeric.callback import Compiled
from ...numeric.problem import Problem
from ...numeric.projection.fitting import Fit
from ..points import Point


class _Met(Exception):
    """Carries the slopes that met their target."""


def slope_near(problem: Problem, point: Point, meets: Callable[[Sequence[sp.Float]], bool]) -> list[sp.Float]:
    """The first slopes at a point that `meets` accepts, or else their limit.

    Agreement with a value that was found another way bounds the error as well as a finer quadrature would.
    """
    chooser = Limit(problem, point)

    def run(compiled: Compiled, engine: Engine) -> list[Scalar]:
        epsilon, lam = chooser.steps(engine.plan)
        slopes = problem.slope(compiled, engine, problem.path.inputs(point, lam), epsilon)
        if meets(found := [_as_float(to_mpmath(slope)) for slope in slopes]):
            raise _Met(found)
        return slopes

    def attempt(compiled: Compiled) -> Any:
        ladder = Ladder(problem.digits, lambda plan: problem.engine(plan, point, *chooser.steps(plan)[::-1]))
        return ladder.settle(lambda engine: run(compiled, engine), what="The slope", scale=lambda: problem.size)

    try:
        return as_floats(problem.numbers(problem.settle(attempt)))
    except _Met as met:
        return list(met.args[0])


def settled_slope(problem: Problem, point: Point) -> list[sp.Float]:
    return as_floats(limit(problem, point).value)


def observed_measure(problem: Problem, fitted: Fit) -> Measure:
    """The projection, as a law of what is observed."""
    seen = problem.model.observation
    return Pushed(fitted.measure, seen.full, seen.definitions) if seen else fitted.measure


def as_floats(value: Any) -> list[sp.Float]:
    """An mpmath number or matrix as SymPy floats, whose arithmetic needs no global precision."""
    return [_as_float(x._mpf_) for x in entries(value)]


def _as_float(mpf: tuple[int, ...]) -> sp.Float:
    return sp.Float._new(mpf, max(200, mpf[3]), zero=False)
