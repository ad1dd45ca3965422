"""Estimates in models with no closed form, against estimators written out by hand and against published EIFs."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import optimize, special
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import PolynomialFeatures
from sympy import Eq, stats

from symeif import (
    Binary,
    Continuous,
    Discrete,
    E,
    Independent,
    Model,
    NotIdentified,
    Pr,
    SymEIFError,
    Var,
    expit,
    logit,
    one_step,
    tmle,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, Z, W, Y = map(Continuous, "XZWY")
A, B, C = map(Binary, "ABC")
f, g, h = map(sp.Function, "fgh")
beta, gamma = sp.symbols("beta gamma")
PROXIMAL = Model(X, Z, A, W, Y, restrictions=[Eq(E(Y - h(W, A, X), given=[Z, A, X]), 0)], unknowns=[h])
INSTRUMENTAL = Model(Z, X, Y, restrictions=[Eq(E(Y - g(X), given=[Z]), 0)], unknowns=[g])


def normals(count, size=2000):
    random = np.random.default_rng(0)
    return *random.normal(size=(count, size)), random.random(size)


def instrumented(strength=0.8):
    z, confounder, noise, _ = normals(3)
    x = strength * z + (1 - strength**2) ** 0.5 * confounder
    return z, x, x + x**2 / 2 + confounder / 2 + noise


def assert_follows(result, terms, within=0.5):
    """An efficient estimate is near the sample mean of the true ψ + φ."""
    assert abs(result.estimate - terms.mean()) < within * result.std_error
    assert result.std_error == pytest.approx(terms.std() / len(terms) ** 0.5, rel=0.15)


def test_the_proximal_mean_on_finite_variables_solves_both_bridges():
    """Cui et al. (2024), with each bridge from its two linear equations."""
    u, first, second, noise, uniform = normals(4)
    z, a, w = u + first > 0, uniform < special.expit(u), u + second > 0
    y = a + u + noise
    cells = np.array([[np.mean(a & (z == j) & (w == k)) for k in (0, 1)] for j in (0, 1)])
    outcome = np.linalg.solve(cells, [np.mean(y * a * (z == j)) for j in (0, 1)])[1 * w]
    terms = outcome + a * np.linalg.solve(cells.T, [1 - w.mean(), w.mean()])[1 * z] * (y - outcome)
    model = Model(B, A, C, Y, restrictions=[Eq(E(Y - h(C, A), given=[B, A]), 0)], unknowns=[h])
    result = one_step(E(h(C, 1)), model, {B: z, A: a, C: w, Y: y}, folds=1)
    assert result.estimate + result.eif_values == pytest.approx(terms, abs=1e-6)


def proxies():
    """Data, the outcome bridge at A = 1, and the treatment bridge, whose mean given U and X is 1 / Pr(A = 1 | U, X)."""
    x, idle, u, first, second, noise, uniform = normals(6)
    a = uniform < special.expit(u / 2 + x / 4)
    z, w = u + a / 2 + 0.7 * first, u + x / 2 + 0.7 * second
    frame = pd.DataFrame({"X": x, "idle": idle, "Z": z, "A": a, "W": w, "Y": 2 * a + np.sin(x) + (2 + a) * u + noise})
    return frame, 2 + np.sin(x) + 3 * (w - x / 2), a * (1 + np.exp(-(z - 0.5) / 2 - x / 4 - 0.49 / 8))


def test_the_proximal_mean_with_a_list_of_covariates():
    frame, outcome, treatment = proxies()
    result = one_step(E(h(W, 1, X)), PROXIMAL, frame, columns={X: ["X", "idle"]})
    assert_follows(result, outcome + treatment * (frame.Y - outcome), within=1)
    assert "h(W, A, X): a sieve of" in repr(result)


@pytest.mark.parametrize("leak", ["Y", "Z", "W"])
def test_the_outcome_or_a_proxy_among_the_covariates(leak):
    with pytest.raises(SymEIFError, match=f"The column '{leak}', among those of X"):
        one_step(E(h(W, 1, X)), PROXIMAL, proxies()[0], columns={X: ["X", leak]})


def test_a_regression_of_an_unknown_function():
    """By the tower rule, the two parameters are one."""
    data, own = dict(zip((Z, X, Y), instrumented())), {"g": PolynomialFeatures(2)}
    options = {"nuisances": own, "regressor": LinearRegression(), "folds": 2}
    nested, plain = (one_step(E(f), INSTRUMENTAL, data, **options) for f in (Z * E(g(X), given=[Z]), Z * g(X)))
    assert abs(nested.estimate - plain.estimate) < 0.2 * plain.std_error and "δ" not in repr(nested)


def test_both_bridges_may_be_supplied():
    frame, outcome, treatment = proxies()
    own = {
        h: 2 * A + sp.sin(X) + (2 + A) * (W - X / 2),
        "q": lambda z, a, x: a * (1 + np.exp(-(z - 0.5) / 2 - x / 4 - 0.49 / 8)),  # matched by name
    }
    result = one_step(E(h(W, 1, X)), PROXIMAL, frame, nuisances=own)
    assert result.estimate == pytest.approx(np.mean(outcome + treatment * (frame.Y - outcome)))


@pytest.mark.parametrize("own", [{"g": lambda x: 0 * x}, {"q": Z / 0.8}, {g(beta): beta + beta**2 / 2}, {}])
def test_one_right_function_is_enough(own):
    z, x, y = instrumented()
    result = one_step(E(X * g(X)), INSTRUMENTAL, {Z: z, X: x, Y: y}, nuisances=own)
    terms = x * (x + x**2 / 2) + z / 0.8 * (y - x - x**2 / 2)
    assert abs(result.estimate - terms.mean()) < 1.5 * result.std_error < 0.12


def test_linear_bases_give_the_instrumental_slope_and_its_sandwich():
    z, x, y = instrumented()
    slope = np.cov(z, y)[0, 1] / np.cov(z, x)[0, 1]
    eif = (z - z.mean()) * (y - y.mean() - slope * (x - x.mean())) / np.cov(z, x, ddof=0)[0, 1]
    lines = dict.fromkeys("gq", PolynomialFeatures(1))
    result = one_step(E(g(X).diff(X)), INSTRUMENTAL, {Z: z, X: x, Y: y}, nuisances=lines, folds=1)
    assert result.estimate == pytest.approx(slope) and result.eif_values == pytest.approx(eif, abs=1e-5)


def test_units_weights_and_vectors():
    z, x, y = (column[:600] for column in instrumented())
    frame, counts = pd.DataFrame({"Z": z, "X": x, "Y": y}), 1 + np.arange(600) % 3
    psi, options = (
        [E(X * g(X)), Var(g(X))],
        {"nuisances": dict.fromkeys(["g", "q_1"], PolynomialFeatures(2)), "folds": 1},
    )
    weighted = one_step(psi, INSTRUMENTAL, frame, weights=counts, **options)
    copies = frame.loc[frame.index.repeat(counts)]
    copied = one_step(psi, INSTRUMENTAL, copies, clusters=copies.index, **options)
    assert weighted.estimate == pytest.approx(copied.estimate)
    assert weighted.covariance == pytest.approx(copied.covariance, rel=1e-5)
    plain, scaled = (one_step(psi[0], INSTRUMENTAL, d) for d in (frame, frame.assign(Z=z / 1e6 + 3, Y=y * 1e8)))
    assert scaled.estimate == pytest.approx(1e8 * plain.estimate, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("link", [False, True])
def test_a_contrast_in_an_additive_model_is_the_likelihood_estimate(link):
    first, second, uniform = normals(2)
    J, K = Discrete("J", range(3)), Discrete("K", range(3))
    w, x = np.digitize(first, [-1, 0]), np.digitize(first + second, [0, 1])
    design = np.column_stack([w == 0, w == 1, w == 2, x == 1, x == 2]) * 1.0
    inverse = special.expit if link else np.asarray
    y = uniform < inverse(design @ [0.1, 0.3, 0.4, 0.1, 0.4])

    def loss(b):
        return -np.log(np.clip(np.where(y, inverse(design @ b), 1 - inverse(design @ b)), 1e-9, 1)).sum()

    fit = optimize.minimize(loss, [0.3, 0.3, 0.3, 0, 0]).x
    p, mu = inverse(design @ fit), E(B, given=[J, K])
    error = np.linalg.inv(design.T @ (design * ((p * (1 - p)) ** (1 if link else -1))[:, None]))[4, 4] ** 0.5
    model = Model(J, K, B, restrictions=[Eq(logit(mu) if link else mu, f(J) + g(K))], unknowns=[f, g])
    result = one_step(g(2) - g(0), model, {J: w, K: x, B: y})
    assert abs(result.estimate - fit[4]) < 0.25 * error and result.std_error == pytest.approx(error, rel=0.05)


def test_an_additive_model_in_continuous_variables():
    w, x, noise, _ = normals(3)
    model = Model(W, X, Y, restrictions=[Eq(E(Y, given=[W, X]), f(W) + g(X))], unknowns=[f, g])
    result = one_step(E(g(X).diff(X)), model, {W: w, X: x, Y: np.cos(w) + x**2 / 2 + noise})
    assert_follows(result, x + x * noise)


def test_a_single_index():
    """Newey and Stoker (1993): the efficient score is g′(S)·(Z − E[Z | S])·ε."""
    x, z, noise, _ = normals(3)
    index = x - z
    model = Model(X, Z, Y, restrictions=[Eq(E(Y, given=[X, Z]), g(X + beta * Z))], unknowns=[beta, g])
    score = (1 + 0.6 * np.cos(index)) * (z + index / 2)
    result = one_step(beta, model, {X: x, Z: z, Y: index + 0.6 * np.sin(index) + noise})
    assert_follows(result, -1 + score * noise / np.mean(score**2), within=1)


@pytest.mark.slow
def test_an_error_that_is_independent_of_the_regressor():
    """Bickel (1982): the efficient score is −(W − E[W])·p′/p at the error, here a logistic one of information 1/3."""
    w, uniform = normals(1)
    model = Model(W, Y, restrictions=[Independent(Y - beta * W, W)], unknowns=[beta])
    assert_follows(one_step(beta, model, {W: w, Y: 2 * w + special.logit(uniform)}), 2 + 3 * w * (2 * uniform - 1))


def test_a_function_inside_a_logistic_factor():
    w, x, uniform = normals(2)
    p = special.expit(x + np.sin(w))
    grid = np.linspace(-5, 5, 101)[:, None]
    spreads = np.exp(-(grid**2) / 2) / np.cosh((grid + np.sin(w)) / 2) ** 2
    centred = x - (grid * spreads).sum(axis=0) / spreads.sum(axis=0)
    model = Model(W, X, B, restrictions=[stats.Bernoulli(B, expit(beta * X + g(W)))], unknowns=[beta, g])
    terms = 1 + centred * ((uniform < p) - p) / np.mean(centred**2 * p * (1 - p))
    assert_follows(one_step(beta, model, {W: w, X: x, B: uniform < p}), terms, within=0.7)


@pytest.mark.slow
def test_three_pairwise_independences():
    """The margins and the three-way covariance are free, so the likelihood can be maximised over those four."""
    cell = np.random.default_rng(0).choice(8, 2000, p=np.array([3, 1, 1, 3, 1, 3, 3, 1]) / 16)
    bits = np.arange(8)[:, None] >> np.arange(3) & 1

    def masses(x):
        return np.where(bits, x[:3], 1 - x[:3]).prod(axis=1) + x[3] * (2 * bits - 1).prod(axis=1)

    best = optimize.minimize(lambda x: -np.log(masses(x).clip(1e-9))[cell].mean(), [0.5, 0.5, 0.5, 0]).x
    model = Model(A, B, C, restrictions=[Independent(A, B), Independent(B, C), Independent(A, C)])
    result = one_step(E(A * B * C), model, dict(zip((A, B, C), bits[cell].T)), regressor=LinearRegression())
    assert abs(result.estimate - masses(best)[7]) < 0.02 * result.std_error < 0.0001


def test_a_partially_linear_model_takes_its_function_by_name():
    w, x, noise, _ = normals(3, 200)
    model = Model(W, X, Y, restrictions=[Eq(E(Y, given=[W, X]), beta * X + g(W))], unknowns=[beta, g])
    options = {"regressor": LinearRegression(), "folds": 1, "clip": 0.2}
    found = [
        one_step(beta, model, {W: w, X: x, Y: x + w**2 + noise}, nuisances={key: W**2}, **options).estimate
        for key in ("g", g, g(W))
    ]
    assert np.ptp(found) == 0 and abs(found[0] - 1 - np.mean(x * noise)) < 0.05


def test_a_weak_instrument_and_a_false_restriction_warn():
    z, x, y = instrumented(0.02)
    with pytest.warns(UserWarning) as caught:
        one_step(E(X * g(X)), INSTRUMENTAL, {Z: z, X: x, Y: y})
    assert any("Weak identification" in str(warning.message) for warning in caught)
    model = Model(Z, X, Y, restrictions=[Eq(E(Y, given=[Z, X]), f(Z) + g(X))], unknowns=[f, g])
    with pytest.warns(UserWarning, match="contradict"):
        one_step(E(g(X).diff(X)), model, {Z: z[:500], X: x[:500], Y: (y + z * x)[:500]}, folds=2)


def test_an_instrument_with_too_few_values():
    z, x, y = instrumented()
    with pytest.raises(NotIdentified, match="g.X. can change it"):
        one_step(E(X**2 * g(X)), INSTRUMENTAL, {Z: z > 0, X: x, Y: y})


def test_a_category_that_no_row_has():
    z, x, y = instrumented()
    K = Discrete("K", range(3))
    model = Model(Z, K, Y, restrictions=[Eq(E(Y - g(K), given=[Z]), 0)], unknowns=[g])
    with pytest.raises(SymEIFError, match="no row has"):
        one_step(g(2) - g(0), model, {Z: z, K: x > 0, Y: y})


MEDIAN = Model(Z, X, Y, restrictions=[Eq(Pr(g(X) >= Y, given=[Z]), 0.5)], unknowns=[g])


@pytest.mark.parametrize(
    "method, model, own, message",
    [
        (tmle, INSTRUMENTAL, {}, "Use one_step"),
        (one_step, MEDIAN, {}, "jumps as the unknowns move"),
        (one_step, INSTRUMENTAL, {"g": LinearRegression()}, "is no regression"),
        (one_step, INSTRUMENTAL, {"g": Z}, "uses Z"),
        (one_step, INSTRUMENTAL, {"g": lambda x, z: x}, "raised TypeError"),
        (one_step, INSTRUMENTAL, {"k": 1}, "k is not a nuisance.* g, q"),
    ],
)
def test_refusals(method, model, own, message):
    with pytest.raises(SymEIFError, match=message):
        method(E(X * g(X)), model, dict(zip((Z, X, Y), instrumented())), nuisances=own)
