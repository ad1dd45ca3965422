import math

import pytest
import sympy as sp
from cases import CASES
from sympy import Eq, Rational, stats

import symeif as se
from symeif import E, Law, Model, Pr, conditions, density

X = se.Continuous("X", 0, 1)
UNIFORM, KNOWN_MEAN = Law(stats.Uniform(X, 0, 1)), Model(X, restrictions=[Eq(E(X), 0.5)])


def failing(report):
    return {name for name, holds in report.holds.items() if holds is False}


def test_the_measurements_of_the_average_density():
    """On a uniform law r² = 1/(2λ), R = −∫ (p* − p)² = −ε²(r² − 1), and dP*/dP is 1 − ε or 1 − ε + εr²."""
    report = conditions(E(density(X)), Model(X), UNIFORM, {X: 0.6})
    assert report and all(report.holds.values())
    for row in report.rows:
        epsilon, square = float(row.epsilon), 1 / float(2 * row.lam)
        assert row.r == pytest.approx(math.sqrt(square))
        assert row.residual == (0,)
        assert row.remainder[0] == pytest.approx(-epsilon * (square - 1), rel=1e-2)
        assert row.scaled_remainder[0] == pytest.approx(-(square - 1) / (1 + math.sqrt(square)) ** 2, rel=1e-2)
        assert row.density_ratio == pytest.approx((1 - epsilon, 1 - epsilon + epsilon * square), abs=1e-14)
    assert "holds" in repr(report) and "<table>" in report._repr_html_()


@pytest.mark.parametrize("shift", [0, 2**20], ids=["in float64", "beyond float64"])
def test_the_measurements_of_a_nested_mean(shift):
    """E[F(X)²] is 1/3 at every continuous law. So the slope is 0, and X − E(X) leaves R/ε = E(X) − x."""
    t = sp.Symbol("t", real=True)
    F = Pr(t >= X).subs(t, X)
    psi = E((F + shift) ** 2 - shift * (shift + 2 * F))
    report = conditions(psi, Model(X), Law(stats.Beta(X, 2, 2)), {X: 0.75}, candidate=X - E(X), lambdas=[0.01])
    assert failing(report) == {"A3", "rate"}
    for row in report.rows:
        assert row.slope == row.residual == (0,)
        assert row.remainder[0] == pytest.approx(-0.25, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("lam", [0.05, 1e-3, 1e-12])
def test_the_suggested_epsilon_suits(lam):
    problem = CASES["average_density_known_mean"]()
    epsilon = conditions(*problem).epsilon(lam, decimals=4)
    error = abs(se.secant(*problem, epsilon=epsilon, lam=lam) - se.pathwise_derivative(*problem, lam=lam))
    assert 1e-7 < error < 5e-5


def test_one_lambda_is_enough_to_suggest_an_epsilon_for_a_smaller_one():
    problem = CASES["average_density"]()
    epsilon = conditions(*problem, lambdas=[0.01]).epsilon(1e-8, decimals=4)
    assert abs(se.secant(*problem, epsilon=epsilon, lam=1e-8) - se.pathwise_derivative(*problem, lam=1e-8)) < 5e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["att", "product_moment_independent", "narrow_law_far_from_zero", "expectile"])
def test_they_hold_for_regular_problems(name):
    assert all(conditions(*CASES[name]()).holds.values())


def test_a_finite_law_and_a_vector():
    K = se.Discrete("K", range(3))
    report = conditions(sp.Matrix([E(K), se.Var(K)]), Model(K), Law((K, (K + 1) / 6)), {K: 0})
    assert report and report.eif == pytest.approx((-4 / 3, 11 / 9))
    assert list(report.r.values()) == pytest.approx([math.sqrt(6)])


def test_a1_fails_for_a_gradient_that_is_not_a_score():
    assert "A1" in failing(conditions(E(X**2), KNOWN_MEAN, UNIFORM, {X: 0.9}, candidate=X**2 - E(X**2)))


def test_a2_fails_at_a_jump():
    report = conditions(Pr(X <= 0.5), Model(X), UNIFORM, {X: 0.5})
    assert not report and failing(report) == {"A2"}


def test_a3_fails_for_a_wrong_formula():
    assert failing(conditions(E(X), Model(X), UNIFORM, {X: 0.9}, candidate=2 * (X - E(X)))) == {"A3", "rate"}


def test_the_density_ratio_is_unbounded_under_a_known_mean_on_the_line():
    report = conditions(*CASES["probability_known_mean_unbounded"]())
    assert report and failing(report) == {"ratio"}


def test_r_is_infinite_where_the_density_vanishes():
    assert set(conditions(E(X), Model(X), Law(stats.Beta(X, 3, 5)), {X: 0}, lambdas=[0.1]).r.values()) == {math.inf}


def test_no_influence_function():
    report = conditions(density(X).subs(X, 0.5), Model(X), UNIFORM, {X: 0.5})
    assert not report and "no influence function" in report.obstacle and failing(report) == {"slopes"}
    assert report.holds["A1"] is None and "no influence function" in repr(report)


def test_an_infinite_bound():
    Y = se.Continuous("Y")
    report = conditions(E(Y), Model(Y), Law(stats.StudentT(Y, 2)), {Y: 1}, lambdas=[0.01])
    assert not report and "infinite" in report.obstacle


def test_known_symbols():
    mu = sp.Symbol("mu")
    report = conditions(E(X**2), Model(X, restrictions=[Eq(E(X), mu)]), UNIFORM, {X: 0.9, mu: 0.5})
    assert report and report.eif == pytest.approx([0.81 - 0.9 + float(Rational(1, 6))])


def test_bad_input():
    a, b = sp.symbols("a b")
    with pytest.raises(se.NotIdentified):
        conditions(a, Model(X, restrictions=[Eq(E(X), a + b)], unknowns=[a, b]), UNIFORM, {X: 0.5})
    for options, words in (({"lambdas": []}, "empty"), ({"lambdas": [-1]}, "positive"), ({"candidate": a}, "uses a")):
        with pytest.raises(se.SymEIFError, match=words):
            conditions(E(X), Model(X), UNIFORM, {X: 0.5}, **options)
