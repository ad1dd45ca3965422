"""Laws with many covariates. Every truth is a closed form, or a sum or an integral in one dimension."""

import math
import pickle
import re

import mpmath
import numpy as np
import pytest
import scipy.stats
import sympy as sp
from support import assert_digits
from sympy import Eq, Rational, stats

import symeif as se
from symeif import E, Law, evaluate, expit
from symeif.integration.sampling.control_variates import Control

A, Y = se.Binary("A"), se.Continuous("Y")
SLOPE = Rational(3, 10)
# For each kind of covariate: its law, its mean, its variance, and E[exp(−SLOPE·W)].
KINDS = {
    "normal": (lambda w: stats.Normal(w, 0, 1), 0, 1, math.exp(0.045)),
    "uniform": (lambda w: stats.Uniform(w, -1, 1), 0, 1 / 3, math.sinh(0.3) / 0.3),
    "binary": (lambda w: stats.Bernoulli(w, 0.3), 0.3, 0.21, 0.7 + 0.3 * math.exp(-0.3)),
    "gamma": (lambda w: stats.Gamma(w, 2, 0.5), 1, 0.5, 1.15**-2),
    "arcsine": (lambda w: stats.Beta(w, 0.5, 0.5), 0.5, 1 / 8, float(mpmath.hyp1f1(0.5, 1, -0.3))),
    "count": (lambda w: stats.Poisson(w, 1), 1, 1, math.exp(math.exp(-0.3) - 1)),
    "bimodal": (
        lambda w: (w, (sp.exp(-((w - 2) ** 2) / 2) + sp.exp(-((w + 2) ** 2) / 2)) / sp.sqrt(8 * sp.pi)),
        0,
        5,
        math.cosh(0.6) * math.exp(0.045),
    ),
}


def covariates(kinds):
    declare = {"binary": se.Binary, "count": lambda name: se.Discrete(name, sp.S.Naturals0)}
    W = [declare.get(kind, se.Continuous)(f"W{k}") for k, kind in enumerate(kinds)]
    return W, [KINDS[kind][0](w) for kind, w in zip(kinds, W)]


def treated_mean(W, factors, logit, regression):
    law = Law(*factors, stats.Bernoulli(A, expit(logit)), stats.Normal(Y, A + regression, 1))
    return E(E(Y, given=[*W, Eq(A, 1)])), se.Model(*W, A, Y), law


def assert_covers(found, truth, digits):
    assert "quasi-Monte Carlo" in found.method
    assert abs(found - truth) <= found.error and abs(float(str(found)) - truth) <= found.error
    assert found.error <= 1.51 * 10 ** (math.floor(math.log10(abs(truth))) + 1 - digits)


def test_normal_covariates_in_linear_indexes_give_every_digit():
    W, factors = covariates(["normal"] * 10)
    psi, model, law = treated_mean(W, factors, sum(W) * sp.log(2), sum(k * w for k, w in enumerate(W)))
    bound = se.derive(psi, model).bound(law, digits=15)
    assert_digits(bound, 1 + sp.exp(5 * sp.log(2) ** 2) + sum(k * k for k in range(10)), 15)
    assert bound.method == "quadrature over linear indexes" and 0 < bound.error < 1e-12


@pytest.mark.slow
def test_correlated_normal_covariates():
    W = [se.Continuous(f"W{k}") for k in range(8)]
    means, cov = sp.Matrix(range(8)) / 8, sp.Matrix(8, 8, lambda i, j: Rational(1, 2) ** abs(i - j))
    a, b = sp.Matrix([(-1) ** k * SLOPE for k in range(8)]), sp.Matrix([sp.sqrt(k) for k in range(8)])
    factor = (W, stats.MultivariateNormal("W", list(means), cov))
    psi, model, law = treated_mean(W, [factor], a.dot(W), b.dot(W))
    truth = 1 + sp.exp(a.dot(cov * a) / 2 - a.dot(means)) + b.dot(cov * b)
    assert_digits(se.derive(psi, model).bound(law, digits=12), truth, 12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kinds",
    [
        ["normal", "uniform", "binary", "gamma", "arcsine", "count", "bimodal"],
        ["uniform"] * 5,
        ["binary"] * 20,
        ["normal", "uniform", "binary", "gamma"] * 5,
    ],
    ids=lambda kinds: f"{len(kinds)} {kinds[-1]}",
)
def test_the_error_covers_the_treated_mean_and_its_bound(kinds):
    W, factors = covariates(kinds)
    psi, model, law = treated_mean(W, factors, SLOPE * sum(W), sum(W))
    _, means, variances, transforms = zip(*map(KINDS.get, kinds))
    assert_covers(evaluate(psi, law, digits=3), 1 + sum(means), 3)
    assert_covers(se.derive(psi, model).bound(law, digits=3), 1 + math.prod(transforms) + sum(variances), 3)


@pytest.mark.parametrize("count", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_the_sampling_error_alone_covers_skewed_and_kinked_integrands(count):
    from symeif.laws.evaluation import compute
    from symeif.laws.lowering import Lowering

    for k in range(count):
        W = [se.Continuous(f"W{j}", 0) for j in range(9 + k % 5)]
        law, t = Law(*(stats.Exponential(w, 1) for w in W)), Rational(k + 20, 400)
        total, level = scipy.stats.gamma(len(W)), len(W) + t
        expr, truth = [(E(sp.exp(t * sum(W))), (1 - t) ** -len(W)), (se.Pr(sum(W) > level), total.sf(float(level)))][
            k % 2
        ]
        found = compute([Lowering(law.measure)(expr)], law, {}, 3)
        assert abs(found.values[0] - float(truth)) <= found.errors[0] < truth / 100


@pytest.mark.slow
def test_normal_covariates_that_enter_one_by_one_are_sampled():
    W, factors = covariates(["normal"] * 9)
    psi, model, law = treated_mean(W, factors, sum(W) / 2, sum(w**2 for w in W))
    assert_covers(se.derive(psi, model).bound(law, digits=3), 1 + math.exp(9 / 8) + 18, 3)


@pytest.mark.slow
def test_squared_covariates_give_four_digits_within_a_low_limit():
    W, factors = covariates(["normal"] * 10)
    psi, model, law = treated_mean(W, factors, SLOPE * sum(W), sum(w**2 for w in W) / 2)
    with se.limits(nodes=2e5):
        assert_covers(se.derive(psi, model).bound(law, digits=4), 6 + math.exp(0.45), 4)


def test_a_control_variate_leaves_no_error_in_the_square_of_a_quadratic():
    def square(z):
        return (z[0] + z[1] ** 2 + 2 * z[2] ** 2) ** 2  # whose mean is 1 + 3 + 12 + 4

    fitted, sample = np.random.default_rng(0).normal(size=(2, 3, 500))
    control = Control(fitted, 1, square(fitted))
    assert square(sample).mean() - control.excess(sample, 1) / 500 == pytest.approx(20, abs=1e-4)


@pytest.mark.slow
def test_covariates_whose_law_depends_on_earlier_ones():
    W = [se.Continuous(f"W{k}", 0) for k in range(9)]
    law = Law(
        stats.Uniform(W[0], 0, 1),
        *(stats.Uniform(b, 0, 1 + a) for a, b in zip(W, W[1:-1])),
        stats.Gamma(W[-1], 2, 1 + W[0]),
    )
    mean, total = 0, 3
    for _ in W[:-1]:
        mean = (1 + mean) / 2
        total += mean
    assert_covers(evaluate(E(sp.Max(sum(W), 0)), law, digits=2), total, 2)


@pytest.mark.parametrize("given, digits", [(1, 3), pytest.param(5, 2, marks=pytest.mark.slow)])
def test_a_function_of_a_regression_on_some_covariates(given, digits):
    W, factors = covariates(["uniform"] * 12)
    law = Law(*factors, stats.Normal(Y, sum(W), 1))
    assert_covers(evaluate(E(sp.exp(E(Y, given=W[:given]))), law, digits=digits), math.sinh(1) ** given, digits)


@pytest.mark.slow
def test_a_quantile_and_its_bound():
    W, factors = covariates(["binary"] * 20)
    law, psi = Law(*factors, stats.Normal(Y, sum(W), 1)), se.Quantile(Y, 0.75)
    masses = scipy.stats.binom(20, 0.3).pmf(range(21))
    q = float(mpmath.findroot(lambda y: sum(p * mpmath.ncdf(y - k) for k, p in enumerate(masses)) - 0.75, 7))
    density = sum(p * float(mpmath.npdf(q - k)) for k, p in enumerate(masses))
    assert_covers(evaluate(psi, law, digits=3), q, 3)
    assert_covers(se.derive(psi, se.Model(*W, Y)).bound(law, digits=2), 0.75 * 0.25 / density**2, 2)


@pytest.mark.slow
def test_a_model_with_an_unknown_function_of_the_covariates():
    W, factors = covariates(["uniform"] * 9)
    beta, g = sp.Symbol("beta"), sp.Function("g")
    model = se.Model(*W, A, Y, restrictions=[Eq(E(Y, given=[*W, A]), beta * A + g(*W))], unknowns=[beta, g])
    law = Law(*factors, stats.Bernoulli(A, (10 + sum(W)) / 20), stats.Normal(Y, 2 * A + sp.sin(sum(W)), 1))
    assert_covers(se.derive(beta, model).bound(law, digits=3), 1 / (1 / 4 - 3 / 400), 3)
    with pytest.raises(se.OutsideModel):
        se.derive(beta, model).bound(Law(*law.factors[:-1], stats.Normal(Y, A * sum(W), 1)), digits=3)


def test_an_average_derivative():
    W, factors = covariates(["uniform"] * 9)
    law = Law(*factors, stats.Normal(Y, sp.exp(sum(W) / 4), 1))
    assert_covers(evaluate(E(E(Y, given=W).diff(W[0])), law, digits=3), (4 * math.sinh(1 / 4)) ** 9 / 4, 3)


@pytest.fixture(scope="module")
def uniform():
    W, factors = covariates(["uniform"] * 10)
    return sum(W), Law(*factors)


@pytest.mark.slow
def test_the_result_shows_its_method_and_error_and_is_the_same_each_time(uniform):
    total, law = uniform
    found = evaluate(E(sp.cos(total / 2)), law, digits=3)
    assert re.fullmatch(
        r"0\.657 ± 0\.00\d+ \(randomised quasi-Monte Carlo, 16 scramblings of [\d,]+ Sobol points\)", repr(found)
    )
    assert str(found) == "0.657" and found == evaluate(E(sp.cos(total / 2)), law, digits=3)
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


def test_a_mean_that_is_zero_keeps_its_error(uniform):
    total, law = uniform
    found = evaluate(E(sp.sin(total / 10)), law, digits=3)
    assert found == 0 and 0 < found.error < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("digits", [8, 15])
def test_too_many_digits_are_refused_with_those_that_can_be_had(uniform, digits):
    total, law = uniform
    with pytest.raises(se.LimitExceeded, match=r"too many variables.*about 0\.1\d+ ±") as refusal:
        evaluate(E(sp.cos(total)), law, digits=digits)
    advised = int(re.search(r"Ask for digits=(\d)", str(refusal.value))[1])
    assert_covers(evaluate(E(sp.cos(total)), law, digits=advised), math.sin(1) ** 10, advised)


@pytest.mark.slow
def test_an_event_that_no_point_meets_is_not_called_impossible():
    W, factors = covariates(["binary"] * 40)
    with pytest.raises(se.LimitExceeded, match="rare event"), se.limits(nodes=1e5):
        evaluate(se.Pr(sum(W) > 38), Law(*factors), digits=2)


@pytest.mark.slow
def test_an_infinite_mean_gets_no_value():
    W = [se.Continuous(f"W{k}", 0) for k in range(9)]
    with pytest.raises(se.SymEIFError), se.limits(nodes=2e5):
        evaluate(E(sp.exp(sum(W))), Law(*(stats.Exponential(w, 1) for w in W)), digits=1)


def test_a_propensity_that_leaves_its_range_is_refused():
    W, factors = covariates(["uniform"] * 10)
    with pytest.raises(se.SymEIFError, match="negative"):
        Law(*factors, stats.Bernoulli(A, 0.5 + sum(W) / 8))
