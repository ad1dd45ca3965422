"""`conditions`: measures what the paper's Theorems 1 and 4 assume, along shrinking ε and λ."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import sympy as sp

from ...errors import DivergentIntegral, NotDifferentiable, SymEIFError
from ...integration import graph as g
from ...integration.arithmetic.arrays import Scalar, bits_for
from ...integration.graph import ONE, Node
from ...integration.refine import Ladder
from ...language.nodes import mentioned
from ...language.operators import is_function
from ...language.parameters import Parameter
from ...language.variables import Discrete, PointLike, constants_of, is_finite
from ...laws.evaluation import ladder, read_point
from ...laws.hazards import mean_under
from ...laws.kernels import Kernel, Smooth, digits_below, read_lam
from ...laws.law import Law
from ...laws.lowering import Lowering, symbols
from ...laws.measures import Measure
from ...mechanism.multipliers import multipliers_in
from ...models.model import Model, check_model, read_parameter
from ...numbers import entries
from ...numeric.automatic import check_differentiable
from ...numeric.problem import Problem
from ...numeric.projection.fitting import Fit, needs_sieve
from ..checks.take_slopes import observed_measure
from ..claim import derived
from ..lower_formulas import LoweredFormulas
from ..points import Point, PointEvaluator, at_points, draw_points, floats, inside
from ..read_candidate import read_candidate
from .report import Conditions, Measurement
from .take_secants import Secants

_LEVELS = (2, 4, 6)  # ε(1 + r)² is about ten to minus each of these; the first is only for the smallest λ
_DIGITS, _FEW_DIGITS = 8, 4


def conditions(
    psi: Parameter,
    model: Model,
    law: Law,
    at: PointLike,
    *,
    candidate: Any = None,
    lambdas: Sequence[Any] | None = None,
    kernel: Kernel = None,
    smooth: Smooth = None,
) -> Conditions:
    """Measures the conditions under which the secant slopes at the point `at` tend to the EIF.

    With φ* the EIF at the projection P* of (1 − ε)P + εH, and R = Ψ(P*) − Ψ(P) + ∫ φ* dP, they are
    (A1) ∫ φ* d((1 − ε)P + εH) = 0, (A2) ∫ φ* d(H − P) → φ(x), and (A3) R/ε → 0, as ε and then λ shrink.
    For (A3) it is enough that dP*/dP and R/[ε(1 + r)]² stay bounded, where r(λ) is the L₂(P) norm of dH/dP.
    φ is the derived formula, or the expression `candidate`. A trend over a finite grid is evidence and not proof.

    >>> from sympy import stats
    >>> from symeif import Continuous, Pr
    >>> X = Continuous("X", 0, 1)
    >>> problem = Pr(X <= 0.5), Model(X), Law(stats.Uniform(X, 0, 1))
    >>> bool(conditions(*problem, {X: 0.2}))
    True
    >>> conditions(*problem, {X: 0.5}).holds["A2"]  # the EIF jumps there
    False
    """
    meter = _Meter(psi, check_model(model), law, at, candidate, kernel, smooth)
    if lambdas is None:
        widths = meter.default_lambdas()
    else:
        widths = sorted(set(map(read_lam, lambdas if hasattr(lambdas, "__iter__") else [lambdas])), reverse=True)
    if not widths:
        raise SymEIFError("lambdas is empty. Give at least one λ, or leave it out.")
    rows = meter.rows(widths)
    return Conditions(
        tuple(rows), tuple(meter.eif), tuple(meter.sizes), meter.obstacle, meter.noise, meter.power, meter.held
    )


class _Meter:
    def __init__(self, psi: Any, model: Model, law: Law, at: Any, candidate: Any, kernel: Kernel, smooth: Any) -> None:
        derivation, self.obstacle = derived(psi, model)
        seen = derivation.model if derivation else model
        # Each P* of such a model has a function to solve for.
        self.dear = needs_sieve(seen) or (not seen.is_finite and any(b.functions or b.hazards for b in seen.blocks))
        self.digits = digits = _FEW_DIGITS if self.dear else _DIGITS
        self.noise = 10.0 ** (1 - digits)
        self.problem = problem = Problem(psi, model, law, at, kernel, smooth, digits)
        self.law, self.path, self.point = problem.law, problem.path, dict(problem.point(at))
        self.draws = draw_points(self.law, 24, 0)
        psi = psi if is_function(psi) else read_parameter(psi, model)
        stated = sp.Tuple() if is_function(psi) else sp.Tuple(*entries(psi))
        known = [*constants_of(stated), *model.constants, *law.constants]
        constants = {s: x for s, x in read_point(at, (*self.law.variables, *known)).items() if s not in self.point}
        if candidate is not None and not stated:
            raise SymEIFError("With a candidate, the parameter must be an expression.")
        own = [] if candidate is None else read_candidate(candidate, psi, model, known, derivation, {})
        try:
            check_differentiable(problem, self.point)
            if derivation:
                derivation.bound(law, 2, constants)
        except (NotDifferentiable, DivergentIntegral) as error:
            self.obstacle = self.obstacle or str(error)
        self.formula: list[sp.Expr] = []
        self.eif, self.sizes, self.held = list[float](), list[float](), False
        if own or (derivation and not self.obstacle):
            formulas = LoweredFormulas(
                problem, law, model, None if self.obstacle else derivation, constants, own, digits
            )
            self._use(formulas, list(map(formulas.ready, own)) or formulas.eifs)
            self.problem = Problem(psi, model, law, at, kernel, smooth, digits)
            self.problem.graphs, self.path = self._graphs, self.problem.path

    def _use(self, formulas: LoweredFormulas, formula: list[sp.Expr]) -> None:
        """φ is `held` at P if it has parts that would have to be solved for anew at each P*."""
        whole, self.formula, self.at_p = sp.Tuple(*formula), formula, list(map(formulas.graph, formula))
        self.held = bool(multipliers_in(whole)) or not mentioned(whole) <= set(self.law.variables)
        self.held |= bool(self.problem.model.observation or self.dear)
        self.sizes = [size if size > 1e-25 else 1.0 for size in self._largest([self.point, *self.draws[:8]])]
        self.eif = list(floats(PointEvaluator(self.law, self.digits)(self.at_p, [self.point], self.sizes))[:, 0])

    def _largest(self, points: Sequence[Point]) -> np.ndarray:
        """Roughly, each component of φ at its largest. Only a small one has to be told from zero."""
        with suppress(SymEIFError):
            rough = ladder(self.law, 4).rough(lambda engine: at_points(engine, self.at_p, self.law.inputs, points))
            if np.all(np.isfinite(sizes := np.abs(floats(rough)).max(axis=1)) & (sizes > 1e-2)):
                return sizes
        return np.abs(floats(PointEvaluator(self.law, 3)(self.at_p, points, [1e-30] * len(self.at_p)))).max(axis=1)

    @property
    def power(self) -> int:
        """The power of 1/λ at which the secant's error over ε grows."""
        return len(self.path.smooth) + 2 * self.problem.order

    @cached_property
    def projection(self) -> Measure:
        return observed_measure(self.problem, self.problem.compiled()[0])

    def _graphs(self, fitted: Fit) -> list[Node]:
        """Ψ(P*), ∫ φ* dP and ∫ φ* d((1 − ε)P + εH). Each slope is shifted from zero, so that it settles quickly."""
        lower, found = fitted.lowering(), []
        for part, formula, at_p, size in zip(self.problem.parts, self.formula, self.at_p, self.sizes):
            measures = self.law.measure, self.path.measure
            if self.held:
                centre = observed_measure(self.problem, fitted).joint(at_p, frozenset())
                means = [measure.joint(at_p, frozenset()) - centre for measure in measures]
            else:
                means = [mean_under(measure, formula, lower) for measure in measures]
            shift = self.path.epsilon * Lowering()(sp.Rational(_shift(size)))
            found += [node + shift for node in (lower(part), *means)]
        return found

    def default_lambdas(self) -> list[sp.Expr]:
        spreads = [np.ptp(floats([p[v] for p in self.draws])) for v in self.path.smooth]
        unit = sp.Integer(10) ** min(0, round(math.log10(min(spreads, default=1) or 1)))
        powers = (3,) if self.dear else (1, 3, 6)
        return [unit / 10**k for k in (powers if spreads else (1,))]

    def _norm(self, lam: sp.Expr) -> float:
        """r(λ), which is infinite if H has no square-integrable density with respect to P."""
        everything, inputs = symbols(self.law.variables), self.path.inputs(self.point, lam)
        try:
            ratio = g.ratio(*(measure.joint(ONE, everything) for measure in (self.path.spike, self.law.measure)))
            node = self.path.spike.joint(ratio, frozenset())
            plans = Ladder(6, lambda plan: self.problem.engine(plan, self.point, lam, sp.S.One))
            return float(plans.settle(lambda engine: engine.arrays([node], inputs)[0].flat).values[0] ** 0.5)
        except SymEIFError:
            return math.inf

    def _tails(self) -> Iterator[list[Point]]:
        """Runs of points that leave the observation for each end of each variable's space."""
        for v in (v for v in self.law.variables if not is_finite(v)):
            x, spread = self.point[v], sp.Rational(f"{np.ptp(floats([p[v] for p in self.draws])) or 1:.1g}")
            for sign, end in ((-1, v.space.inf), (1, v.space.sup)):
                if end.is_infinite:
                    places = [x + sign * spread * 10**k for k in (0, 1, 2)]
                else:
                    places = [] if isinstance(v, Discrete) else [end + (x - end) / 100**k for k in (1, 2, 3)]
                yield inside(self.law, [{**self.point, v: place} for place in places])

    @cached_property
    def _probes(self) -> tuple[list[Point], list[Point]]:
        """Points near the observation and draws from the law; and runs of three points along each tail."""
        near = [{**draw, v: x} for draw in self.draws[:3] for v, x in self.point.items()]
        tails = [point for tail in self._tails() if len(tail) == 3 for point in tail]
        return inside(self.law, [self.point, *near]) + self.draws[:12], tails

    def _ratios(self, lam: sp.Expr, smallest: sp.Expr) -> Callable[[sp.Expr], np.ndarray]:
        """dP*/dP − 1 at the probes as a function of ε, with NaN where it is undefined.

        It is taken as a change from ε = 0 on the same nodes, so that few of them will do.
        """
        everything, points = symbols(self.law.variables), [*self._probes[0], *self._probes[1]]
        top, bottom, _ = g.cancel(*(measure.joint(ONE, everything) for measure in (self.projection, self.law.measure)))
        spare = bits_for(digits_below(smallest))
        engine = self.problem.engine
        plans = Ladder(
            4, lambda plan: engine(replace(plan, spare_bits=plan.spare_bits + spare), self.point, lam, smallest)
        )

        @cache
        def ratio(epsilon: sp.Expr) -> list[Scalar]:
            inputs = {**self.path.inputs(self.point, lam), self.path.epsilon: Lowering()(epsilon)}
            return plans.rough(lambda engine: at_points(engine, [g.ratio(top, bottom)], inputs, points)[0])

        return lambda epsilon: floats([after - before for before, after in zip(ratio(sp.S.Zero), ratio(epsilon))])

    def _ratio_bounds(self, found: np.ndarray, epsilon: sp.Expr) -> tuple[float, float]:
        """The least and greatest dP*/dP found; 0 or ∞ if it keeps moving away from 1 along a tail."""
        low, high = 1 + np.nanmin(found), 1 + np.nanmax(found)
        for a, b, c in found[len(self._probes[0]) :].reshape(-1, 3):
            if abs(c - b) > max(0.9 * abs(b - a), float(epsilon) * 1e-3) or math.isnan(c):
                low, high = (0, high) if c < b else (low, math.inf)
        return float(low), float(high)

    def _steps(self, lam: sp.Expr, r: float, levels: Sequence[int]) -> list[sp.Expr]:
        height = 2 * math.log10(1 + r) if r < math.inf else 4 * len(self.path.smooth) * abs(math.log10(lam))
        height += 2 * self.problem.order * max(0, -math.log10(lam))
        return [sp.Rational(1, 10 ** (level + round(height))) for level in levels]

    def rows(self, widths: Sequence[sp.Expr]) -> list[Measurement]:
        """For each λ in `widths`, which decrease, and each of its ε."""
        norms = {lam: self._norm(lam) for lam in widths}
        steps = {lam: self._steps(lam, norms[lam], _LEVELS[lam != widths[-1] :]) for lam in widths}
        secants = Secants(self.problem, self.point, {lam: steps[lam][-1] for lam in widths})
        return [row for lam in widths for row in self._column(lam, norms[lam], steps[lam], secants.at(lam))]

    def _column(
        self, lam: sp.Expr, r: float, steps: Sequence[sp.Expr], secant: Callable[[sp.Expr], Sequence[Any]]
    ) -> Iterator[Measurement]:
        ratios = self._ratios(lam, steps[-1]) if r < math.inf else None
        for epsilon in steps:
            try:
                values = secant(epsilon)
            except SymEIFError as error:
                yield Measurement(lam, epsilon, r, failure=str(error))
                continue
            try:
                bounds = (
                    self._ratio_bounds(ratios(epsilon), epsilon)
                    if ratios and (epsilon == steps[-1] or not self.dear)
                    else None
                )
            except SymEIFError:
                bounds = None
            if not self.formula:
                yield Measurement(lam, epsilon, r, tuple(floats(values)), density_ratio=bounds)
                continue
            slope, under_p, residual = floats(values).reshape(-1, 3).T - [_shift(size) for size in self.sizes]
            columns = slope, residual, residual - under_p, slope + under_p
            cleaned = (tuple(np.where(np.abs(x) > self.noise * np.array(self.sizes), x, 0.0)) for x in columns)
            yield Measurement(lam, epsilon, r, *cleaned, density_ratio=bounds)  # type: ignore[misc, arg-type]


def _shift(size: float) -> float:
    return 2.0 ** math.ceil(math.log2(size) + 2)
