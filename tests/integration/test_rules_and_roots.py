"""Quadrature rules against exact moments, and Newton's method against roots that are known."""

import gmpy2
import numpy as np
import pytest
from gmpy2 import mpfr

from symeif.integration.arithmetic.arrays import Multiprecision
from symeif.integration.engine import Engine
from symeif.integration.quadrature import rules as quadrature_rules
from symeif.integration.quadrature.plan import GAUSS, Growth, Level, Plan
from symeif.integration.solvers.newton import Iterate, Newton


@pytest.mark.parametrize("n", [3, 4, 7, 21, 96])
def test_gauss_rules_are_exact_to_their_degree_and_their_null_rules_see_the_last_two(n):
    legendre, hermite = quadrature_rules.legendre(n, 256), quadrature_rules.hermite(n, 256)
    with gmpy2.context(precision=256):
        for rule, moment in (legendre, mpfr(2) / (2 * n - 1)), (hermite, gmpy2.double_fac(2 * n - 3)):
            assert abs(rule.weights.dot(rule.nodes ** (2 * n - 2)) / moment - 1) < 1e-72
            for degree, seen in (n - 1, [True, False]), (n - 2, [False, True]), (n - 3, [False, False]):
                terms = rule.weights * rule.nodes**degree
                assert list(np.abs(rule.nulls.dot(terms)) > 1e-60 * np.abs(terms).sum()) == seen


@pytest.mark.parametrize("shape", [(9,), (9, 1), (9, 2, 3), (2, 9, 3), (1, 9, 1, 2), (2, 3, 9)])
def test_a_total_keeps_the_other_axes_in_place(shape):
    whole = np.random.default_rng(0).integers(-99, 99, shape)
    found, want = (
        Multiprecision().total(Multiprecision().array(whole), shape[::-1].index(9)),
        whole.sum(shape.index(9), keepdims=True),
    )
    assert np.broadcast_shapes(found.shape, want.shape) == want.shape
    assert (found == want).all()


@pytest.mark.parametrize("seed", range(40))
def test_a_solve_that_stops_on_a_forecast_has_reached_its_tolerance(seed):
    """Also when it starts from the solution of an equation that was a little different."""
    random, engine = np.random.default_rng(seed), Engine(Plan(10 + 2 * seed))
    with engine.running():
        roots, bend = engine.numbers.array([random.uniform(-0.3, 0.3, 5)]), mpfr(10 ** random.uniform(-3, 0.3))
        found = Iterate(0 * roots)
        for shift in 0, *(mpfr(10) ** -int(k) for k in random.integers(2, 2 * seed + 20, 6)):
            roots = roots + shift
            newton = Newton(engine, lambda x, r=roots: (x - r) * engine.numbers.function("exp", bend * x))
            found = newton.solve(found)
            assert np.abs(found.x - roots).max() < 10 * newton.tolerance


def test_a_rule_with_no_record_is_not_taken_for_one_at_a_singular_end():
    assert Plan(20)._grown(Level(GAUSS, 20, before=(16, np.inf)), 12, 20, Growth()).kind == GAUSS
