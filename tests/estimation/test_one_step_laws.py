"""one_step from a fitted law."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp
from scipy.stats import norm
from sympy import Eq, Rational, stats

from symeif import (
    Binary,
    Continuous,
    E,
    Law,
    Model,
    OutsideModel,
    Pr,
    Quantile,
    SymEIFError,
    Var,
    density,
    evaluate,
    one_step,
    project,
)

X, A, Y, U = Continuous("X"), Binary("A"), Continuous("Y"), Continuous("U", 0, 1)
METHODS = "symbolic", "pointwise", "mixture"
random = np.random.default_rng(0)
x, a, u = random.normal(size=20), np.arange(20) % 2, random.beta(3, 5, size=20)
y = x + a + random.normal(size=20)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_average_density_at_a_kde(method):
    result = one_step(E(density(X)), Model(X), {X: x}, law=Law.kde({X: x}, bandwidth=0.5), method=method)
    plug_in, fitted = norm.pdf(x[:, None] - x, 0, 0.5 * 2**0.5).mean(), norm.pdf(x[:, None] - x, 0, 0.5).mean(axis=1)
    assert (result.plug_in, result.estimate) == pytest.approx((plug_in, 2 * fitted.mean() - plug_in), rel=1e-8)
    if method != "mixture":
        assert result.eif_values == pytest.approx(2 * (fitted - plug_in), rel=1e-7)
        reach = norm.ppf(0.95) * 2 * fitted.std() / 20**0.5
        assert result.interval(0.9) == pytest.approx((result.estimate - reach, result.estimate + reach))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_aipw_at_a_parametric_guess(method):
    law = Law(stats.Uniform(U, 0, 1), stats.Bernoulli(A, (1 + U) / 3), stats.Normal(Y, 2 * U, 1))
    result = one_step(E(E(Y, given=[U, Eq(A, 1)])), Model(U, A, Y), {U: u, A: a, Y: y}, law=law, method=method)
    assert result.estimate == pytest.approx(np.mean(2 * u + 3 * a * (y - 2 * u) / (1 + u)), rel=1e-8)


def known_mean():
    model = Model(U, restrictions=[Eq(E(U), Rational(3, 8))])
    return E(density(U)), model, {U: u[:6]}, project(Law.kde({U: u[6:14]}), model)


def median():
    return Quantile(X, 0.5), Model(X), {X: x[:5]}, Law.kde({X: x[5:12]})


def over_identified():
    theta = sp.Symbol("theta")
    model = Model(X, Y, restrictions=[Eq(E(X), theta), Eq(E(Y), theta + 1)], unknowns=[theta])
    return theta, model, {X: x[:8], Y: y[:8]}, project(Law.empirical({X: x[8:], Y: y[8:]}), model)


def vector():
    return sp.Matrix([E(X), Var(Y)]), Model(X, Y), {X: x, Y: y}, Law.empirical({X: x[:5], Y: y[:5]})


@pytest.mark.slow
@pytest.mark.parametrize("problem", [known_mean, median, over_identified, vector])
def test_the_three_methods_agree(problem):
    psi, model, data, law = problem()
    symbolic, pointwise, mixture = (one_step(psi, model, data, law=law, method=method) for method in METHODS)
    assert np.all(np.abs(symbolic.estimate - symbolic.plug_in) > 1e-3)
    assert pointwise.eif_values == pytest.approx(symbolic.eif_values, rel=1e-7)
    assert mixture.estimate == pytest.approx(symbolic.estimate, rel=1e-7)


def test_a_normal_family_gives_maximum_likelihood():
    m, s = sp.Symbol("m"), sp.Symbol("s", positive=True)
    model = Model(X, restrictions=[stats.Normal(X, m, s)], unknowns=[m, s])
    result = one_step(Pr(X <= 1), model, {X: x}, law=project(Law.empirical({X: x}), model))
    assert result.estimate == pytest.approx(norm.cdf(1, x.mean(), x.std()), rel=1e-8)


def test_a_vector_has_a_covariance():
    data = {X: x, Y: y}
    result = pickle.loads(pickle.dumps(one_step([E(X), E(Y)], Model(X, Y), data, law=Law.empirical(data))))
    assert result.covariance == pytest.approx(np.cov(x, y, ddof=0) / 20)
    assert result.std_error == pytest.approx([x.std() / 20**0.5, y.std() / 20**0.5])
    assert result.eif_values.shape == (20, 2) and f"{y.mean():.7g}" in repr(result)


def test_the_mixture_says_that_it_has_no_standard_error_and_offers_one():
    arguments, law = (E(X), Model(X), {X: x}), Law(stats.Normal(X, 0, 1))
    result = one_step(*arguments, law=law, method="mixture")
    assert (
        result.std_error is None and result.eif_values is None and "no standard error" in " ".join(repr(result).split())
    )
    with pytest.raises(SymEIFError, match='std_error="symbolic"'):
        result.interval()
    for source in METHODS[:2]:
        result = one_step(*arguments, law=law, method="mixture", std_error=source)
        assert (result.estimate, result.std_error) == pytest.approx((x.mean(), x.std() / 20**0.5))


@pytest.mark.parametrize("method", METHODS[1:])
def test_the_parameter_may_be_a_python_function(method):
    law = Law(stats.Normal(X, 1, 1))
    result = one_step(lambda law: evaluate(E(X), law) ** 2, Model(X), {X: x[:6]}, law=law, method=method)
    assert result.estimate == pytest.approx(2 * x[:6].mean() - 1, rel=1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "pool", [ThreadPoolExecutor, lambda size: ProcessPoolExecutor(size, multiprocessing.get_context("spawn"))]
)
@pytest.mark.slow
def test_an_executor_changes_no_digit(pool):
    arguments, options = (E(density(X)), Model(X), {X: x[:12]}), {"law": Law.kde({X: x[:6]}), "method": "pointwise"}
    with pool(2) as executor:
        shared = one_step(*arguments, **options, executor=executor)
    assert shared.eif_values.tolist() == one_step(*arguments, **options).eif_values.tolist()


@pytest.mark.parametrize("method", METHODS)
def test_every_method_refuses_what_it_cannot_answer(method):
    with pytest.raises(OutsideModel, match="project"):
        one_step(Var(X), Model(X, restrictions=[Eq(E(X), 1)]), {X: x}, law=Law.empirical({X: x}), method=method)
    with pytest.raises(SymEIFError, match="outside the support of the law in row 2"):
        one_step(E(X), Model(X), {X: [0, 1, 1.5]}, law=Law(stats.Uniform(X, 0, 1)), method=method)
    with pytest.raises(SymEIFError, match="density of X.*Law.kde"):
        one_step(Quantile(X, 0.5), Model(X), {X: x}, law=Law.empirical({X: x}), method=method)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"method": "bootstrap"}, "method must be one of"),
        ({"method": "pointwise"}, "needs a fitted law"),
        ({"law": Law.empirical({X: x}), "folds": 3}, "either law or folds"),
        ({"law": Law.empirical({X: x}), "std_error": "symbolic"}, "mixture"),
        ({"law": Law.empirical({Y: y})}, "X is not in the law"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(SymEIFError, match=message):
        one_step(E(X), Model(X), {X: x}, **options)
