"""`numeric_eif`: the limit of the slopes, with ε, λ and the precision chosen for the digits asked for."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import gmpy2
import sympy as sp

from ..calculus.point_masses import branches
from ..calculus.regularity import bodies, kinks, smoothness
from ..errors import NotDifferentiable, SymEIFError
from ..integration import graph as g
from ..integration.arithmetic.arrays import from_sympy, to_mpmath
from ..integration.engine import Engine
from ..integration.in_floats import foresee_limits
from ..integration.integrate import has_many_variables
from ..integration.quadrature.breaks import cuts
from ..integration.quadrature.plan import Plan
from ..integration.refine import Ladder, Settled
from ..language.nodes import Density, Mean, all_operators, operators_in, solution
from ..language.parameters import Parameter
from ..language.variables import Continuous, Discrete, PointLike, Variable, in_order, variables_of
from ..laws.evaluation import compute, density_at, ladder
from ..laws.kernels import Kernel, Smooth
from ..laws.law import Law
from ..mechanism.membership import check_assumptions
from ..models.model import Model
from ..numbers import Number, brief, entries, exact
from ..printing.display import Block, Displayed, Heading, Text, TextTable
from .callback import Compiled
from .problem import Point, Problem
from .projecting import notes_on


@dataclass(frozen=True, repr=False)
class NumericEIF(Displayed):
    """The EIF's `value` at a point, a bound on its `error`, and the `epsilon` and `lam` that gave it."""

    value: Any
    error: Any
    epsilon: Number
    lam: Number
    notes: tuple[str, ...] = ()

    def __float__(self) -> float:
        return float(self.value)

    def _blocks(self) -> Sequence[Block]:
        rows = [
            (v, brief(e, 2), brief(self.epsilon), brief(self.lam))
            for v, e in zip(*map(entries, (self.value, self.error)))
        ]
        return [
            Heading("EIF by the numeric route"),
            TextTable(("value", "error", "ε", "λ"), rows),
            *map(Text, self.notes),
        ]


class Limit:
    """The slopes at one point as λ shrinks with the plan, and ε faster.

    The bias of a kernel is at most of order λ, and the secant's of order ε times the height of dH/dP. Both fall
    with the quadrature error, so that the change from one plan to the next bounds all three.
    """

    def __init__(self, problem: Problem, point: Point, askew: bool = False) -> None:
        self.problem, self.point = problem, point
        self.askew = problem.path.smooth if askew else ()  # moved off centre, where an odd derivative would vanish
        density = density_at(problem.law, point)
        smoothed = len(problem.path.smooth)
        self.rarity = max(0, math.ceil(-float(gmpy2.log10(density)))) if 0 < density < math.inf else 0
        self.narrowness = (
            math.ceil(float(gmpy2.log10(density)) / smoothed) if smoothed and 1 < density < math.inf else 0
        )
        self.edge = not density > 0

    def steps(self, plan: Plan) -> tuple[sp.Expr, sp.Expr]:
        """ε and λ for a plan."""
        digits, problem = math.ceil(plan.digits), self.problem
        width = digits + self.narrowness
        powers = len(problem.path.smooth) + 2 * problem.order + 4 * self.edge
        return sp.Rational(1, 10 ** (digits + self.rarity + powers * width)), sp.Rational(1, 10**width)

    def settle(self, compiled: Compiled, digits: int, seen: list[Any]) -> Settled:
        problem, point = self.problem, self.point

        def run(engine: Engine) -> list[Any]:
            epsilon, lam = self.steps(engine.plan)
            inputs = problem.path.inputs({**point, **{v: point[v] + lam / 3 for v in self.askew}}, lam)
            seen.append((slopes := problem.slope(compiled, engine, inputs, epsilon), lam))
            _refuse_divergence(seen, point)
            return slopes

        return Ladder(digits, lambda plan: problem.engine(plan, point, *self.steps(plan)[::-1])).settle(
            run, what="The slope", scale=lambda: problem.size
        )


def _refuse_divergence(seen: list[Any], point: Point) -> None:
    """Slopes that grow like one power of 1/λ, three times running. Errors that grow do so by fits and starts."""
    sizes = [(max(slopes, key=abs), from_sympy(lam)) for slopes, lam in seen[-4:]]
    steps = [(b / a, wide / narrow) for (a, wide), (b, narrow) in zip(sizes, sizes[1:]) if a * b > 0 and wide > narrow]
    powers = [gmpy2.log(growth) / gmpy2.log(shrinking) for growth, shrinking in steps]
    if len(powers) == 3 and min(powers) > max(0.3, max(powers) / 1.5):
        where = ", ".join(f"{v} = {brief(x, 6)}" for v, x in point.items())
        raise NotDifferentiable(
            f"The slopes at {where} diverge as λ shrinks (to {brief(Number(to_mpmath(sizes[-1][0])))} at λ = "
            f"{brief(seen[-1][1])}), so the parameter has no influence function at this law. It depends on a density "
            "or a regression at a single point, or at an edge of the support. Average it with a smooth weight."
        )


def _suspects(problem: Problem, point: Point) -> Iterator[Point]:
    """Points like `point` at which the slopes would diverge if the parameter had no influence function."""
    places: dict[Variable, list[sp.Expr]] = defaultdict(list)
    for node in (node for body in bodies(problem.functionals) for node in operators_in(body)):
        if isinstance(node, Mean | Density):
            for v, value in node.moved.items():
                if isinstance(v, Continuous):
                    places[v] += _located(
                        problem, point, [piece for _, piece in branches(value, v) if not piece.has(v)]
                    )
            for v in node.wrt:
                places[v] += _edges(problem.law, v, point)
    for a, b in kinks(problem.functionals):
        inner = {v for node in operators_in(a - b) for v in variables_of(node) if isinstance(v, Continuous)}
        for v in in_order(inner):
            t = sp.Dummy(real=True)
            places[v] += _located(problem, point, solution([(a - b).xreplace({v: t})], [t], [point[v]], "root"))
    for v, values in places.items():
        yield from ({**point, v: value} for value in dict.fromkeys(values))
    if sum(map(bool, places.values())) > 1:
        yield {**point, **{v: values[0] for v, values in places.items() if values}}


def _located(problem: Problem, point: Point, places: Iterable[sp.Expr]) -> list[sp.Expr]:
    """The values at `point` of those expressions that have one."""
    found = []
    for place in places:
        if (place := place.xreplace(point)).is_number:
            found.append(place)
        elif place.free_symbols <= problem.model.numbers.keys():
            with suppress(SymEIFError):
                found.append(exact(compute([problem.lower(place)], problem.full_law, {}, 25).numbers(25)[0]))
    return found


def _edges(law: Law, variable: Variable, point: Point) -> list[sp.Expr]:
    """The ends of a variable's support and the jumps of the density in it, with the other variables at `point`."""
    density = law.origin.measure.joint(g.ONE, frozenset(map(g.symbol, law.variables)))
    places = cuts(density, g.Base(g.symbol(variable), g.ONE)).points
    found = []
    for place in places:
        try:
            found.append(exact(compute([place], law, point, 60).numbers(60)[0]))
        except SymEIFError:
            continue
    return found


def limit(problem: Problem, point: Point) -> NumericEIF:
    """`numeric_eif` for a problem that is already compiled."""
    chooser = Limit(problem, point)
    result = problem.settle(lambda compiled: chooser.settle(compiled, problem.digits, []))
    errors = [Number(to_mpmath(error), 2) for error in result.errors]
    epsilon, lam = (Number(to_mpmath(from_sympy(step)), 3) for step in chooser.steps(result.plan))
    return NumericEIF(problem.numbers(result), problem.shape(errors), epsilon, lam, notes_on(problem.model))


def check_differentiable(problem: Problem, point: Point) -> None:
    """Look for diverging slopes where the problem evaluates something at a single point or differentiates."""
    check_assumptions(smoothness(problem.functionals), problem.lower, problem.full_law)
    if problem.model.is_finite or next(_suspects(problem, point), None) is None:
        return
    for suspect in (suspect for start in _spread(problem, point) for suspect in _suspects(problem, start)):
        try:
            # Where the density vanishes, an EIF may be unbounded and still have a finite variance.
            if density_at(problem.law, suspect) > density_at(problem.law, point) / 1e20:
                Limit(problem, suspect, askew=True).settle(problem.compiled()[1], 3, [])
        except NotDifferentiable:
            raise
        except SymEIFError:
            continue


def _spread(problem: Problem, point: Point) -> list[Point]:
    """`point`, and a draw from the law in each arm that the problem conditions on: a residual may vanish at any one."""
    nodes = all_operators(problem.functionals)
    held = ({v: x for v, x in node.moved.items() if isinstance(v, Discrete) and x.is_number} for node in nodes)
    arms = list({frozenset(arm.items()): arm for arm in held}.values())[:6]
    try:
        draws = problem.law.sample(len(arms) or 1, seed=0)
    except SymEIFError:
        draws = {v: [x] * 6 for v, x in point.items()}
    return [
        point,
        *({**{v: exact(column[k]) for v, column in draws.items()}, **arm} for k, arm in enumerate(arms or [{}])),
    ]


def _refuse_many_variables(problem: Problem) -> None:
    """A slope takes the parameter itself by quadrature, and float64 soon shows if that is past a limit."""
    nodes, law = list(map(problem.lower, problem.parts)), problem.full_law
    if has_many_variables(*nodes):
        foresee_limits(
            lambda engine: engine.scalars(nodes, law.inputs),
            problem.digits,
            ladder(law, problem.digits).build,
        )


def numeric_eif(
    psi: Parameter,
    model: Model,
    law: Law,
    at: PointLike,
    *,
    digits: int = 15,
    kernel: Kernel = None,
    smooth: Smooth = None,
) -> NumericEIF:
    """The EIF at the observation `at`, by the paper's method: perturb, project, evaluate, take the slope.

    It shrinks λ and ε and refines the quadrature until `digits` digits settle. `psi` may also be a Python function
    of a `Law`, which must use the law through `evaluate` and keep its numbers in mpmath.

    >>> from sympy import stats
    >>> from symeif import Continuous, Discrete, Var
    >>> X = Continuous("X", 0)
    >>> numeric_eif(Var(X), Model(X), Law(stats.Gamma(X, 3, 2)), {X: 1}).value
    13.0
    """
    problem = Problem(psi, model, law, at, kernel, smooth, digits, freely=True)
    point = problem.point(at)
    check_differentiable(problem, point)
    _refuse_many_variables(problem)
    return limit(problem, point)
