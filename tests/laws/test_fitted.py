import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import integrate, optimize
from scipy.stats import kstest, norm
from sklearn.linear_model import LogisticRegression
from support import assert_digits
from sympy import Eq, Rational, stats

from symeif import (
    Binary,
    Continuous,
    Discrete,
    E,
    Independent,
    Law,
    Model,
    OutsideModel,
    Pr,
    Quantile,
    SymEIFError,
    Var,
    density,
    derive,
    evaluate,
    numeric_eif,
    perturb,
    project,
)

X, A, Y = Continuous("X"), Binary("A"), Continuous("Y")
random = np.random.default_rng(0)
x = random.normal(size=25)
a = (random.logistic(size=25) < x).astype(int)
y = x + a + random.normal(size=25)
DATA = {X: x, A: a, Y: y}


def number(expr, law, at=None, **options):
    return float(evaluate(expr, law, at, digits=10, **options))


def test_the_empirical_law_is_exact_in_what_was_typed():
    law = Law.empirical(pd.DataFrame({"x": [0.1, 0.2, 0.2, 0.8], "A": [0, 1, 1, 1]}), X, A, columns={X: "x"})
    assert_digits(evaluate(E(X, given=[Eq(A, 1)]), law, digits=40), Rational(2, 5), 40)
    assert evaluate(Pr(X <= 0.2), law) == 0.75
    assert_digits(evaluate(E(X), perturb(law, {X: 1, A: 0}, epsilon=0.2, lam=1)), Rational(46, 100), 15)


def test_nested_regressions_under_a_large_empirical_law_are_cell_means():
    W, rng = Discrete("W", range(4)), np.random.default_rng(1)
    frame = pd.DataFrame({"W": rng.integers(4, size=2000), "A": rng.integers(2, size=2000), "Y": rng.normal(size=2000)})
    law, mu = Law.empirical(frame, Model(W, A, Y)), E(Y, given=[W, A])
    cells = frame.groupby(["W", "A"])["Y"]
    assert number(E(mu.subs(A, 1)), law) == pytest.approx(frame["W"].map(cells.mean()[:, 1]).mean())
    assert number(E((Y - mu) ** 2), law) == pytest.approx(((frame["Y"] - cells.transform("mean")) ** 2).mean())


def test_a_kde_is_a_mixture_of_normals():
    law, gaps = Law.kde(DATA, bandwidth={X: 0.5, "Y": 0.25}), x[:, None] - x
    assert number(Var(Y), law) == pytest.approx(y.var() + 0.25**2, rel=1e-9)
    assert number(Pr(X < 1), law) == pytest.approx(norm.cdf(1, x, 0.5).mean(), rel=1e-9)
    assert number(E(density(X)), law) == pytest.approx(norm.pdf(gaps, 0, 0.5 * 2**0.5).mean(), rel=1e-9)
    smoothed = np.average(y, weights=a * norm.pdf(0.3, x, 0.5))
    assert number(E(Y, given=[X, A]), law, {X: 0.3, A: 1}) == pytest.approx(smoothed, rel=1e-9)
    median = optimize.brentq(lambda t: norm.cdf(t, x, 0.5).mean() - 0.5, -3, 3)
    assert number(Quantile(X, 0.5), law) == pytest.approx(median, rel=1e-8)


def test_the_default_bandwidth_is_the_normal_reference():
    values = np.arange(32.0)
    assert float(Law.kde({X: values}).bandwidth[X]) == pytest.approx(1.0592 * values.std(ddof=1) / 2, rel=2e-3)


def test_far_outliers_are_not_stepped_over():
    values = np.array([*x[:10], 1e3, 1e3 + 0.1, -1e6])
    expected = norm.pdf(values[:, None] - values, 0, 0.5 * 2**0.5).mean()
    assert number(E(density(X)), Law.kde({X: values}, bandwidth=0.5)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("upper", [1, 1000, sp.oo])
def test_a_kde_is_reflected_into_its_support(upper):
    U, values, top = Continuous("U", 0, upper), np.array([0, 0.05, 0.3, 0.7, 0.98]), min(float(upper), 5)

    def kernels(u):
        return sum(norm.pdf(u, centre, 0.4) for centre in (values, -values, 2 * float(upper) - values))

    masses = integrate.quad_vec(kernels, 0, top)[0]

    def p(u):
        return (kernels(u) / masses).mean()

    law = Law.kde({U: values}, bandwidth=0.4)
    assert number(density(U), law, {U: 0.1}) == pytest.approx(p(0.1), rel=1e-8)
    assert number(E(U), law) == pytest.approx(integrate.quad(lambda u: u * p(u), 0, top)[0], rel=1e-8)
    assert number(E(density(U)), law) == pytest.approx(integrate.quad(lambda u: p(u) ** 2, 0, top)[0], rel=1e-8)
    draws = law.sample(2000, seed=0)[U]
    assert draws.min() >= 0 and draws.max() <= top
    assert abs(np.mean(draws < 0.5) - integrate.quad(p, 0, 0.5)[0]) < 0.04


def test_draws_keep_the_rows_together():
    draws = Law.empirical(DATA).sample(200, seed=0)
    assert set(zip(*draws.values())) <= set(zip(x, a, y))
    draws = Law.kde(DATA, bandwidth=0.5).sample(3000, seed=0)
    treated = draws[X][draws[A] == 1]
    assert kstest(treated, lambda t: norm.cdf(t[:, None], x[a == 1], 0.5).mean(axis=1)).pvalue > 0.01


def test_both_routes_work_on_a_pickled_kde():
    law, model, at = pickle.loads(pickle.dumps(Law.kde(DATA))), Model(X, A, Y), {X: 0.3, A: 1, Y: 2}
    psi = E(E(Y, given=[X, Eq(A, 1)]))
    assert_digits(numeric_eif(psi, model, law, at, digits=8).value, derive(psi, model).evaluate(law, at), 8)


def test_projecting_on_a_moment_is_empirical_likelihood():
    model = Model(X, restrictions=[Eq(E(X), 0.2)])
    with pytest.raises(OutsideModel, match="project"):
        derive(E(X**2), model).bound(Law.empirical({X: x}))
    xi = optimize.brentq(lambda xi: np.mean((x - 0.2) / (1 - xi * (x - 0.2))), -0.3, 0.6)
    expected = np.mean(x**2 / (1 - xi * (x - 0.2)))
    assert number(E(X**2), project(Law.empirical({X: x}), model)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("fit", [Law.empirical, Law.kde])
def test_projecting_on_an_independence_multiplies_the_margins(fit):
    law = project(fit(DATA, X, Y), Model(X, Y, restrictions=[Independent(X, Y)]))
    assert number(E(X * Y), law) == pytest.approx(x.mean() * y.mean(), rel=1e-9)


def test_projecting_on_a_parametric_factor_is_maximum_likelihood():
    b, c = sp.symbols("b c")
    model = Model(X, A, restrictions=[stats.Bernoulli(A, 1 / (1 + sp.exp(-b - c * X)))], unknowns=[b, c])
    expected = LogisticRegression(C=np.inf, tol=1e-12).fit(x[:, None], a).coef_[0, 0]
    assert number(c, project(Law.empirical(DATA, model), model), model=model) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "attempt, message",
    [
        (lambda: evaluate(E(density(X)), Law.empirical(DATA)), "X.*point masses.*Law.kde"),
        (lambda: Law.empirical({"X": x}), "which variables"),
        (lambda: Law.kde(DATA, bandwidth=0), "bandwidth of X must be a positive"),
        (lambda: Law.kde(DATA, bandwidth={A: 1}), "not a continuous variable"),
        (lambda: Law.kde({X: [1, 1, 1]}), "same in every row"),
        (lambda: Law.kde({"u": x, "v": y}, columns={X: ["u", "v"]}), "X as one number"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(SymEIFError, match=message):
        attempt()
