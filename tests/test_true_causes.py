"""A failure to compute is told as one, and never as a fact about the problem."""

import re

import gmpy2
import pytest
import sympy as sp
from support import assert_digits
from sympy import Eq, Integral, erfinv, exp, oo, sqrt, stats

import symeif as se
from symeif import E, Law, Model, Pr, density, derive, evaluate
from symeif.mechanism.sieves.degrees import SieveChoices, Trial, raise_degree

A, W, T = se.Binary("A"), se.Continuous("W", 0, 1), se.Continuous("T", 0)
X, Y, Z, V = map(se.Continuous, "XYZV")
b, t, h = sp.Symbol("b"), sp.Symbol("t"), sp.Function("h")
half = sp.S.Half


def proximal():
    """The treatment's bridge is the exponential of a line in Z, which gives the EIF in closed form."""
    model = Model(A, Z, V, Y, restrictions=[Eq(E(Y - h(V, A), given=[Z, A]), 0)], unknowns=[h])
    proxies = stats.Normal(Z, A, sqrt(2)), stats.Normal(V, (A + Z) / 2, sqrt(3 * half))
    law = Law(stats.Bernoulli(A, half), *proxies, stats.Normal(Y, (4 * A + Z + V) / 3, 2 / sqrt(3)))
    return E(h(V, 1)), model, law, {A: 1, Z: 0.5, V: 0.3, Y: 2}


@pytest.mark.slow
def test_the_gaussian_proximal_model_has_a_finite_bound():
    psi, model, law, at = proximal()
    assert_digits(derive(psi, model).evaluate(law, at, digits=8), "0.924571461798843", 7)
    assert_digits(se.numeric_eif(psi, model, law, at, digits=4).value, "0.924571461798843", 3)


@pytest.mark.slow
def test_coxs_model_spelled_with_densities_has_coxs_eif():
    law, at = Law(stats.Bernoulli(A, half), stats.Exponential(T, 1 + A)), {A: 1, T: 0.5}
    rates = density(T, given=[A]) / Pr(t <= T, given=[A]).subs(t, T), se.hazard(T, given=[A])
    models = (Model(A, T, restrictions=[Eq(rate, h(T) * exp(b * A))], unknowns=[b, h]) for rate in rates)
    spelled, closed = (derive(b, model).evaluate(law, at, digits=4) for model in models)
    assert spelled == pytest.approx(closed, rel=1e-3)


@pytest.mark.slow
def test_an_integral_that_fails_in_a_basis_says_nothing_of_the_bound():
    first, second = (density(T, given=[Eq(A, k)]) / Pr(t <= T, given=[Eq(A, k)]).subs(t, T) for k in (1, 0))
    found = derive(b, Model(A, T, restrictions=[Eq(first, exp(b) * second)], unknowns=[b]))
    with pytest.raises(se.NoConvergence, match="could not be computed") as refusal:
        found.bound(Law(stats.Bernoulli(A, half), stats.Exponential(T, 1 + A)), digits=4)
    assert not isinstance(refusal.value, se.DivergentIntegral)


@pytest.mark.slow
def test_a_copula_that_rounding_defeats_is_refused_in_our_own_words():
    x, y = (sqrt(2) * erfinv(2 * Pr(v <= t).subs(t, v) - 1) for v in (X, Y))
    copula = exp((2 * b * x * y - b**2 * (x**2 + y**2)) / (2 * (1 - b**2))) / sqrt(1 - b**2)
    model = Model(X, Y, restrictions=[Eq(density([X, Y]), copula * density(X) * density(Y))], unknowns=[b])
    with pytest.raises(se.NoConvergence, match="far out in a tail"):
        derive(b, model).evaluate(Law(stats.Normal(X, 0, 1), stats.Normal(Y, 0.6 * X, 0.8)), {X: 0.3, Y: 1}, digits=8)


def test_a_special_function_outside_its_domain_is_undefined():
    with pytest.raises(se.Undefined, match="leaves the function's domain"):
        evaluate(E(erfinv(2 * W)), Law(stats.Uniform(W, 0, 1)))


@pytest.mark.parametrize("factor", [stats.Logistic(X, 0, 1), stats.StudentT(X, 5)], ids=["logistic", "t"])
def test_rounding_in_a_tail_is_no_divergence(factor):
    below = Pr(t >= X)
    with pytest.raises(se.NoConvergence, match="nothing cancels") as refusal:
        evaluate(Integral(below - below**2, (t, -oo, oo)), Law(factor), digits=8)
    assert not isinstance(refusal.value, se.DivergentIntegral)


def test_a_divergent_integral_of_probabilities_is_one():
    with pytest.raises(se.DivergentIntegral):
        evaluate(Integral(Pr(t >= X) * Pr(t < X), (t, -oo, oo)), Law(stats.Cauchy(X, 0, 1)), digits=8)


def test_a_missing_rule_does_not_deny_the_eif():
    with pytest.raises(se.NoClosedForm, match="no rule"):
        derive(Integral(se.hazard(T, E(X) < X).subs(T, t), (t, 0, 1)))


def racing(bounds):
    """The race of sieves whose bounds, as functions of the degree, are these in each coordinate."""

    def attempt(sieve):
        bound = bounds[sieve.coordinate](sieve.degree)
        return Trial(bound, [gmpy2.mpfr(bound)], [1], bound=bound)

    return raise_degree(attempt, SieveChoices(None, unbounded=True, normal=False), 3, "It").result


def test_a_bound_is_infinite_only_if_it_grows_in_every_coordinate():
    exploding = dict.fromkeys(["linear", "chance", "rational"], lambda degree: 2.0**degree)
    with pytest.raises(se.DivergentIntegral):
        racing(exploding)
    assert racing(exploding | {"linear": lambda degree: 5 - 4 * 0.7**degree}) == pytest.approx(5, rel=1e-3)


@pytest.mark.slow
def test_a_refusal_for_want_of_work_gives_a_true_value_so_far_and_digits_that_succeed():
    """The efficient score is (W − ½)·tanh(e/2), for the logistic error e, and its variance is 1/36."""
    model = Model(W, Y, restrictions=[se.Independent(Y - b * W, W)], unknowns=[b])
    law, at, want = Law(stats.Uniform(W, 0, 1), stats.Logistic(Y, 2 * W, 1)), {W: 0.75, Y: 2}, 9 * sp.tanh(half / 2)
    with se.limits(nodes=1.5e6), pytest.raises(se.NoConvergence) as refusal:
        derive(b, model).evaluate(law, at)
    if said := re.search(r"about (\S+) ± ([^)]+)", str(refusal.value)):
        assert abs(float(said[1]) - want) <= 1.5 * float(said[2])
    digits = int(re.search(r"digits=(\d+)", str(refusal.value))[1])
    assert digits >= 6
    assert_digits(derive(b, model).evaluate(law, at, digits=digits), want, digits - 1)
