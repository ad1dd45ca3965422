"""Whether a candidate that is not the EIF is still a gradient.

It is one exactly if it has mean zero and its projection onto the tangent space is the EIF. That projection is the EIF
of the parameter E[candidate], with the candidate frozen at the law, so the numeric route computes it.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from ...calculus.isometry import product_mean
from ...errors import SymEIFError
from ...integration import graph as g
from ...integration.arithmetic.arrays import Array
from ...integration.graph import Node
from ...integration.refine import Settled
from ...language.nodes import mean
from ...laws.evaluation import compute
from ...laws.measures import Reweighted
from ...mechanism.sieves.bases import Sieve
from ...mechanism.sieves.degrees import Trial, raise_degree
from ...numbers import entries
from ...numeric.problem import Problem
from ...numeric.projection.fitting import Projector
from ..claim import derived
from ..points import Point, PointEvaluator, floats
from .compare_values import PointComparison
from .take_slopes import as_floats, observed_measure, slope_near

_BLIND_DIGITS = 9  # to which a Python function is integrated


def _as_known_gradient(c: PointComparison, values: np.ndarray) -> list[Node] | None:
    """The nonparametric gradient, if that is what a Python function's `values` are."""
    if c.function and c.claim.derivation:
        with suppress(SymEIFError):  # the parameter may have no gradient outside the model
            graphs = list(map(c.graph, entries(c.claim.derivation.gradient)))
            if c.gaps(values, np.array(c.evaluator(graphs, c.points, c.sizes))).max() <= c.tolerance:
                return graphs
    return None


class GradientTest:
    """`values` is the candidate's table. The test is `blind` if it has to integrate a Python function."""

    def __init__(self, comparison: PointComparison, values: np.ndarray) -> None:
        known = _as_known_gradient(comparison, values)
        self.comparison, self.candidate = comparison, known or comparison.candidate
        self.blind = blind = comparison.function is not None and known is None
        self.digits = min(comparison.digits, _BLIND_DIGITS) if blind else comparison.digits
        self.tolerance = max(10.0 ** (1 - self.digits) / (3 if comparison.claim.in_sieve else 1), comparison.tolerance)
        self.evaluator = PointEvaluator(comparison.law, self.digits)

    def _means(self, nodes: Sequence[Node], sizes: Array) -> np.ndarray:
        return np.array(self.evaluator(list(map(self.comparison.average, nodes)), [{}], sizes))[:, 0]

    def offset(self) -> sp.Expr:
        """The candidate's mean, in its first component that is not centred; 0 if all are."""
        sizes = self.comparison.sizes
        return next(
            (x for x, size in zip(self._means(self.candidate, sizes), sizes) if abs(x) > self.tolerance * size), 0
        )

    def projects_to_eif(self, points: Sequence[Point]) -> bool:
        c = self.comparison
        like = c.problem.psi if c.problem.parts else sp.zeros(len(self.candidate), 1)
        along = Problem(like, c.problem.model, c.problem.full_law, digits=self.digits)
        along.graphs = lambda fit: [observed_measure(along, fit).joint(node, frozenset()) for node in self.candidate]

        def meets(point: Point, projection: Sequence[sp.Float]) -> bool:
            return bool(c.gaps(np.array([projection]).T, c.eif_at([point])).max() <= self.tolerance)

        if not all(meets(point, slope_near(along, point, partial(meets, point))) for point in points):
            return False
        return not self.has_score or self._orthogonal_to_a_score()

    @property
    def has_score(self) -> bool:
        """Whether the model's scores have a cheap formula."""
        claim = self.comparison.claim
        return bool(claim.derivation and claim.derivation.closed_form and not (self.blind or claim.has_hazards))

    def _orthogonal_to_a_score(self) -> bool:
        """Test the error against a generic score, which sees regions that the points miss."""
        c = self.comparison
        columns = {v: floats([p[v] for p in c.points]) for v in c.law.variables}
        scaled = [(v - c.points[0][v]) / sp.Rational(f"{8 * np.ptp(x) or 1:.2g}") for v, x in columns.items()]
        bump = sp.Mul(*(1 / (1 + (z - sp.Rational(k + 5, k + 11)) ** 2) for k, z in enumerate(scaled)))
        derivation = derived(mean(bump), c.problem.model)[0]
        if derivation is None or not derivation.closed_form:
            return True
        score = c.problem.lower(c.problem.model.defined(derivation.eif))
        products = [(a - b) * score for a, b in zip(self.candidate, c.formula)]
        return bool(np.all(np.abs(self._means(products, c.sizes)) <= self.tolerance * c.sizes))

    def relative_efficiency(self) -> Any:
        """The bound over the candidate's variance."""
        c, digits = self.comparison, min(self.digits, 10)
        if c.function:
            squares = [c.average(x * x) for x in self.candidate]
        else:
            squares = [c.graph(product_mean(x, x)) for x in c.claim.candidate]
        variances = [as_floats(x)[0] for x in compute(squares, c.law, {}, digits).numbers(digits)]
        bounds = c.bounds(digits) if c.formula else [as_floats(x)[0] for x in self._bounds_by_slope(digits)]
        return c.numbers([bound / variance for bound, variance in zip(bounds, variances)], digits)

    def _bounds_by_slope(self, digits: int) -> list[Any]:
        """E[φ²] = E[φ · candidate], the derivative of E[candidate] along the projection of (1 + t · candidate) dP."""
        c, t = self.comparison, g.symbol(sp.Dummy("t"))

        projector = Projector(c.problem.projector.model, c.law, digits, t)

        def trial(sieve: Sieve) -> Trial[Settled]:
            nodes = []
            for own in self.candidate:
                tilted = projector.fit(Reweighted(c.law.measure, g.ONE + t * own), sieve).measure
                nodes.append(g.slope(tilted.joint(own, frozenset()), t))
            found = compute(nodes, c.law, {t.data: sp.S.Zero}, digits)
            return Trial(found, found.values, [0] * len(nodes))

        return raise_degree(trial, projector.choices, digits, "The projection").result.numbers(digits)
