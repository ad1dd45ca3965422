"""`Problem`: slopes of ε ↦ Ψ(P*) along the projected path, with both ends on the same quadrature nodes."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import gmpy2
import sympy as sp
from gmpy2 import mpq

from ..budget import check_digits
from ..calculus.regularity import derivative_order, ranks_a_function
from ..errors import SymEIFError
from ..identification import as_observed
from ..integration import graph as g
from ..integration.arithmetic.arrays import Scalar, bits_for, rational
from ..integration.engine import Engine
from ..integration.evaluator import Inputs
from ..integration.graph import Node
from ..integration.quadrature.plan import Plan
from ..integration.refine import Ladder, Settled
from ..integration.solvers.newton import Iterate
from ..integration.solvers.solving import Unsolved
from ..language.operators import is_function
from ..language.parameters import Parameter
from ..language.variables import PointLike
from ..laws.kernels import (
    Kernel,
    Path,
    Smooth,
    U,
    digits_below,
    read_centre,
    read_kernel,
    read_smooth,
    smooth_kernel,
)
from ..laws.law import Law
from ..mechanism.computing import with_constants
from ..mechanism.membership import check_assumptions, check_defined, lowering_in_model, model_at
from ..mechanism.sieves.bases import Sieve
from ..mechanism.sieves.degrees import Trial, raise_degree
from ..models.model import Model, check_model, read_parameter
from ..numbers import Number, entries, shaped
from .callback import Callback, Compiled
from .projection.fitting import Fit, Projector, has_closed_form
from .sizes import slope_size
from .warm_starts import WarmStarts

Point = Mapping[sp.Symbol, sp.Expr]


class Problem:
    """A parameter, a model, a law in it and a kernel: checked once, and compiled once for every point, ε and λ.

    `at` gives values to any known symbols. If only the limit is wanted, the kernel is ours to choose `freely`.
    """

    def __init__(
        self,
        psi: Parameter,
        model: Model,
        law: Law,
        at: PointLike = None,
        kernel: Kernel = None,
        smooth: Smooth = None,
        digits: int = 15,
        freely: bool = False,
    ) -> None:
        self.digits = check_digits(digits)
        self.is_function = is_function(psi)
        psi, model, law = as_observed(psi, check_model(model), law, at, digits)
        psi = psi if self.is_function else read_parameter(psi, model)
        self.psi, self.full_law, self.model, *_ = with_constants(at, law, model, psi)
        self.full_law = self.full_law.settled()  # with hidden variables, `law` is only of what is observed
        self.law = self.model.observe(self.full_law)
        self.parts = [] if self.is_function else list(self.model.in_full_data(sp.Tuple(*entries(self.psi))))
        self.lower, model = (
            lowering_in_model(self.model, self.full_law, self.digits),
            model_at(self.model, self.full_law, digits),
        )
        numbers = list(model.numbers)
        check_assumptions([a for block in model.blocks for a in block.assumptions(numbers)], self.lower, self.full_law)
        self.order = max(derivative_order(self.functionals), *(block.smoothness(numbers) for block in model.blocks))
        if freely and kernel is None:  # a kernel's jumps move cuts by ε/λ, and then the ends' errors do not cancel
            self.order = max(self.order, ranks_a_function(self.functionals))
        self.path = Path(self.law, self._shape(kernel), read_smooth(smooth, self.law))
        self.projector = Projector(model, self.full_law, self.digits, self.path.epsilon, sp.Tuple(*self.parts))
        self._compiled: dict[Sieve, tuple[Fit, Any]] = {}
        self.graphs: Callable[[Fit], Any] = self._parameter  # what the slopes are taken of, at a projection
        self.unperturbed: dict[Any, Iterate] = {}  # for `WarmStarts`
        self._sieve: Sieve | None = None  # the last that `settle` accepted
        self._sieves: dict[tuple[sp.Expr, ...], Sieve | None] = {}
        check_defined(sp.Tuple(*self.parts), self.model, self.lower, self.full_law)
        if self.is_function and model.observation:
            raise SymEIFError(
                "With hidden variables the parameter must be an expression, to check that it is identified."
            )

    @property
    def functionals(self) -> sp.Tuple:
        return sp.Tuple(*self.parts, *(c.residual for c in self.model.constraints if c.weight != 1))

    def _shape(self, kernel: Kernel) -> sp.Expr:
        shape = smooth_kernel(self.order) if kernel is None else read_kernel(kernel)
        if any(sp.diff(shape, U, k).subs(U, end) != 0 for k in range(self.order) for end in (-1, 1)):
            raise SymEIFError(
                "This problem differentiates the perturbed density, so the kernel must reach zero smoothly at ±1. "
                f"Leave `kernel` out, and symeif uses {smooth_kernel(self.order)}."
            )
        return shape

    def point(self, at: PointLike) -> Point:
        """A user's observation, checked."""
        if self.model.observation:
            self.model.observation.check_point(at)
        known = {str(s) for s in self.law.variables} | set(self.law.variables)
        return read_centre({k: v for k, v in at.items() if k in known} if isinstance(at, Mapping) else at, self.law)

    def numbers(self, result: Settled) -> Any:
        """A result as a number, or as a matrix shaped like the parameter."""
        return self.shape(result.numbers(self.digits))

    def shape(self, numbers: list[Number]) -> Any:
        return shaped(numbers, self.like)

    @property
    def like(self) -> Any:
        """Something of the parameter's shape. That of a Python function is known once it has been called."""
        return next(iter(self._compiled.values()))[1].like if self.is_function else self.psi

    def compiled(self, sieve: Sieve | None = None) -> tuple[Fit, Any]:
        """The projected path in a sieve, by default a small one, and the parameter on it as graphs or a `Callback`."""
        sieve = self.projector.choices.exact or sieve or Sieve(degree=4)
        if sieve not in self._compiled:
            found = self.projector.fit(self.path.measure, sieve)
            self._compiled[sieve] = found, self.graphs(found)
        return self._compiled[sieve]

    @cached_property
    def size(self) -> Scalar:
        """Beside which a slope may be small enough to count as zero."""
        return min((slope_size(part, self.lower, self.full_law) for part in self.parts), default=1)

    @property
    def _noise(self) -> Scalar:
        """The error in a slope that comes of rounding the base law and its Jacobian, without a closed form."""
        power = 8 - self.projector.accuracy if self.model.is_finite else -self.digits - 3
        return self.size * gmpy2.mpfr(10) ** power

    def settle(self, attempt: Callable[[Any], Settled]) -> Settled:
        """`attempt(compiled)`, in sieves that grow until it settles if the model needs them."""
        inexact = not has_closed_form(self.projector.model)

        def trial(sieve: Sieve) -> Trial[tuple[Sieve, Settled]]:
            found, compiled = self.compiled(sieve)
            if found.miss > 1e-6:  # there is no slope to take
                return Trial((sieve, Settled([], [], Plan(1))), (), (), found.miss, found.refusal, found.bound)
            result = attempt(compiled)
            floors = [self.size / 100 if inexact else 0] * len(result.values)
            return Trial((sieve, result), result.values, floors, found.miss, found.refusal, found.bound, asked=0)

        best = raise_degree(trial, self.projector.choices, self.digits, "The projection")
        self.projector.ridge.check()
        self._sieve, result = best.result
        if not inexact:
            return result
        rounding = gmpy2.mpfr(10) ** (2 - self.projector.accuracy)
        errors = [a + b + self._noise + abs(x) * rounding for a, b, x in zip(result.errors, best.errors, result.values)]
        return Settled(
            [value if abs(value) > error else 0 * value for value, error in zip(result.values, errors)],
            errors,
            result.plan,
        )

    def _parameter(self, found: Fit) -> Any:
        return Callback(self.psi, self.full_law, found) if self.is_function else list(map(found.lowering(), self.parts))

    def at_finite_epsilon(self, point: Point, lam: sp.Expr) -> Any:
        """One approximation for all ε: a sieve is grown until the slope at a tiny ε has settled."""
        if self.projector.choices.exact:
            found, compiled = self.compiled()
            if found.miss > 1e-8 and (refusal := found.refusal()):
                raise refusal
            self.projector.ridge.check()
            return compiled
        if (key := (lam, *point.values())) not in self._sieves:
            tiny = min(lam, sp.S.One) ** (len(self.path.smooth) + 2 * self.order) / 10 ** (self.digits + 10)
            self.settle(lambda compiled: Secant(self, compiled, point, lam, tiny)(tiny))
            self._sieves[key] = self._sieve
        return self.compiled(self._sieves[key])[1]

    def engine(self, plan: Plan, point: Point, lam: sp.Expr, epsilon: sp.Expr) -> Engine:
        """An engine whose nodes resolve the kernel, and whose arithmetic resolves ε."""
        extra = bits_for(self.law.lost_digits + self.path.narrowness(point, lam) * (1 + self.order))
        fine = bits_for(digits_below(epsilon))
        return Engine(plan, extra + fine, 0) if self.is_function else Engine(plan, extra, fine)

    def values(self, compiled: Any, engine: Engine, inputs: Mapping[Node, Any], epsilon: Scalar) -> list[Any]:
        inputs = {**inputs, self.path.epsilon: [epsilon]}
        if self.is_function:
            return list(compiled(engine, inputs))
        return engine.scalars(compiled, inputs, fine=True)

    def start(self, compiled: Compiled, engine: Engine, inputs: Inputs) -> list[Scalar]:
        """Ψ(P*₀) on an engine's nodes, which it keeps for the next ε."""
        kept, key = engine.scopes[0], (id(compiled), *inputs.values())
        if key not in kept or kept[key][0] < engine.fine_bits:
            kept[key] = engine.fine_bits, self.values(compiled, engine, inputs, 0)
            engine.plan.seen_first = dict(engine.plan.seen)
        return list(kept[key][1])

    def slope(
        self,
        compiled: Any,
        engine: Engine,
        inputs: Mapping[Node, Any],
        epsilon: sp.Expr,
        warm: WarmStarts | None = None,
    ) -> list[Any]:
        """The secant under one engine."""
        step = rational(epsilon)

        def at(size: Scalar) -> list[Any]:
            return self.values(compiled, engine, inputs, size) if size else self.start(compiled, engine, inputs)

        start, end = warm.ends(at, engine, step) if warm else (at(0), at(step))
        if all(map(gmpy2.is_finite, start)) and not all(map(gmpy2.is_finite, end)):
            raise Unsolved(
                "The perturbed law has no KL projection with a density, or the parameter is undefined there. "
                "Use a smaller ε."
            )
        if self.is_function and not engine.fixed:
            compiled.check_moves(start, end, lambda: self.values(compiled, engine, inputs, mpq(1, 10**6)))
        with gmpy2.context(precision=engine.fine_bits):
            slopes = [(b - a) / gmpy2.mpfr(step) for a, b in zip(start, end)]
        return [0 * x if abs(x) < self._noise / 100 else x for x in slopes] if self.projector.by_cells else slopes

    def secants(self, point: Point, lam: sp.Expr, smallest: sp.Expr) -> "Secant":
        return Secant(self, self.at_finite_epsilon(point, lam), point, lam, smallest)

    def secants_at(self, bits: int, point: Point, lam: sp.Expr) -> Callable[[sp.Expr], list[Any]]:
        """The secant as a function of ε with every operation rounded to `bits`, right or wrong."""
        compiled, inputs = self.at_finite_epsilon(point, lam), self.path.inputs(point, lam)
        tiny = min(lam, sp.S.One) ** len(self.path.smooth) / 10**10
        fine = Secant(self, compiled, point, lam, tiny)(tiny).plan
        plan = Plan(min(fine.digits, bits / 3.33), fine.round, levels=fine.levels, stretches=fine.stretches)
        engine = Engine(plan, fixed=bits)

        self.start(compiled, engine, inputs)

        def secant(epsilon: sp.Expr) -> list[Scalar]:
            engine.solutions.clear()  # at this precision the result depends on where Newton's method starts
            values = self.slope(compiled, engine, inputs, epsilon)
            if not all(map(gmpy2.is_finite, values)):
                raise SymEIFError(f"At {bits} bits the slope is not a finite number.")
            return values

        return secant

    def derivative(self, point: Point, lam: sp.Expr) -> Settled:
        """d/dε at 0, by carrying an exact derivative through the integrals and the first-order conditions."""
        if self.is_function:
            raise SymEIFError("A Python function cannot be differentiated in ε. Use secant or numeric_eif.")
        inputs = {**self.path.inputs(point, lam), self.path.epsilon: g.ZERO}

        def attempt(compiled: Sequence[Node]) -> Settled:
            nodes = [g.slope(node, self.path.epsilon) for node in compiled]
            ladder = Ladder(self.digits, lambda plan: self.engine(plan, point, lam, sp.S.One))
            return ladder.settle(lambda e: e.scalars(nodes, inputs), what="The derivative")

        return self.settle(attempt)


class Secant:
    """The secant as a function of ε >= `smallest`. Its calls share their nodes and all that is free of ε."""

    def __init__(self, problem: Problem, compiled: Compiled, point: Point, lam: sp.Expr, smallest: sp.Expr) -> None:
        self.problem, self.compiled, self.inputs = problem, compiled, problem.path.inputs(point, lam)
        # Well below this ε the perturbation is small, wherever the law's density is not.
        radius = min(rational(lam), mpq(1)) ** (len(problem.path.smooth) + problem.order)
        self.ladder = Ladder(problem.digits, lambda plan: problem.engine(plan, point, lam, smallest))
        narrowness = problem.path.narrowness(point, lam)
        self.warm = WarmStarts(radius / 500, problem.law.lost_digits, narrowness, problem.unperturbed)

    def __call__(self, epsilon: sp.Expr) -> Settled:
        run = partial(self.problem.slope, self.compiled, inputs=self.inputs, epsilon=epsilon, warm=self.warm)
        return self.ladder.settle(run, what="The slope", scale=lambda: self.problem.size)
