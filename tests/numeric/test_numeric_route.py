import math

import mpmath
import pytest
import sympy as sp
from support import assert_digits
from sympy import Eq, Rational, stats

import symeif as se
from symeif import E, Law, Model, Pr, Quantile, SymEIFError, Var, density, evaluate, numeric_eif, secant

X, Y, Z, U = se.Continuous("X"), se.Continuous("Y"), se.Continuous("Z"), se.Continuous("U", 0, 1)
T, N = se.Continuous("T", 0), se.Discrete("N", sp.S.Naturals0)
BETA, NORMAL = Law(stats.Beta(U, 3, 5)), Law(stats.Normal(X, 0, 1))
KNOWN_MEAN = Model(U, restrictions=[Eq(E(U), 0.375)])


def test_a_secant_matches_its_closed_form():
    """With no smoothing, the variance of the mixture gives the slope (1 − ε)(x − μ)² − σ²."""
    assert_digits(secant(Var(X), Model(X), NORMAL, {X: 3}, epsilon=0.25, lam=1, smooth=[]), "5.75", 15)


def test_a_secant_in_two_smoothed_variables_matches_its_closed_form():
    """For the uniform square, ∫ q² = 1 + ε²(1/(2λ)² − 1)."""
    V = se.Continuous("V", 0, 1)
    law = Law(stats.Uniform(U, 0, 1), stats.Uniform(V, 0, 1))
    assert_digits(secant(E(density([U, V])), Model(U, V), law, {U: 0.3, V: 0.6}, epsilon=0.1, lam=0.05), "9.9", 15)


@pytest.mark.slow
def test_three_dependent_continuous_variables():
    law = Law(stats.Normal(X, 0, 1), stats.Normal(Y, X / 2, 1), stats.Normal(Z, X * Y, 1))
    found = numeric_eif(E(density([X, Y, Z])), Model(X, Y, Z), law, {X: 1, Y: 0.5, Z: 1.5}, digits=8)
    assert_digits(found.value, 2 * (math.exp(-1) / (2 * math.pi) ** 1.5 - (4 * math.pi) ** -1.5), 8)


@pytest.mark.parametrize(("u", "want"), [(0, Rational(-4, 3) * 2), (1, Rational(4, 3))])
def test_a_point_on_the_edge_of_the_support(u, want):
    assert_digits(numeric_eif(E(density(U)), Model(U), Law((U, 2 * U)), {U: u}).value, want, 15)


def test_a_point_far_in_the_tail():
    assert_digits(numeric_eif(E(sp.log(density(X))), Model(X), NORMAL, {X: 30}).value, "-449.5", 15)


@pytest.mark.parametrize("factor", [stats.Beta(U, 3, 5), stats.Gamma(T, 3, 0.125), stats.Poisson(N, 0.375)], ids=str)
def test_the_eif_of_a_known_mean_is_zero(factor):
    v = factor.symbol
    found = numeric_eif(E(v), Model(v, restrictions=[Eq(E(v), 0.375)]), Law(factor), {v: 1 if v == N else 0.6})
    assert found.value == 0 and found.error < 1e-15


def test_an_unbounded_support_is_regularised_or_refused():
    model = Model(X, restrictions=[Eq(E(X), 0)])
    assert "Regularised" in repr(numeric_eif(Pr(X < 1), model, NORMAL, {X: 2}))
    with pytest.raises(se.NoConvergence, match="smaller ε"):
        secant(Pr(X < 1), model, NORMAL, {X: 2}, epsilon=0.2, lam=0.1)


def test_a_derivative_needs_a_smooth_kernel():
    law = Law(stats.Normal(X, 0, 1), stats.Normal(Y, X, 1))
    with pytest.raises(SymEIFError, match="smoothly"):
        secant(E(E(Y, [X]).diff(X)), Model(X, Y), law, {X: 1, Y: 1}, epsilon=1e-9, lam=0.1, kernel="uniform")


def test_a_python_function_as_the_parameter():
    found = numeric_eif(lambda law: evaluate(E(density(U)), law), KNOWN_MEAN, BETA, {U: 0.6}, digits=25)
    assert_digits(found.value, Rational(-430136, 446875), 25)

    def deviation_and_median(law):
        return [mpmath.sqrt(evaluate(E((X - evaluate(E(X), law)) ** 2), law)), evaluate(Quantile(X, 0.5), law)]

    found = numeric_eif(deviation_and_median, Model(X), NORMAL, {X: 3}).value
    assert_digits(found[0], 4, 15)
    assert_digits(found[1], math.sqrt(math.pi / 2), 14)
    assert mpmath.mp.dps == 15


@pytest.mark.parametrize(
    "rounded",
    [lambda x: float(x), lambda x: math.sqrt(x), lambda x: mpmath.mpf(float(x + 1))],
    ids=["float", "math", "hidden"],
)
def test_a_python_function_that_rounds_is_refused(rounded):
    with pytest.raises(SymEIFError, match="float64"):
        numeric_eif(lambda law: rounded(evaluate(E(U), law)), Model(U), BETA, {U: 0.6})


@pytest.mark.slow
def test_the_stochastic_secant_is_within_its_monte_carlo_error():
    model = Model(U, restrictions=[se.Tilt(BETA, [U, U**2, U**3]), Eq(E(U), 0.375)])
    few, many = (
        secant(E(density(U)), model, BETA, {U: 0.6}, epsilon=1e-12, lam=1e-4, draws=n, seed=1) for n in (2000, 200_000)
    )
    for slope in (few, many):
        assert abs(slope - -0.8344055944) < 4 * slope.error
    assert 5 < few.error / many.error < 20
    with pytest.raises(SymEIFError, match="needs a Tilt"):
        secant(E(U), KNOWN_MEAN, BETA, {U: 0.6}, epsilon=1e-6, lam=0.01, draws=1000)
