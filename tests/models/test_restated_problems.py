"""Problems with hidden continuous variables, against EIFs that are written out for their laws."""

import numpy as np
import pytest
import sympy as sp
from sklearn.linear_model import LinearRegression, LogisticRegression
from support import assert_digits
from sympy import Eq, Rational, exp, log
from sympy.stats import Bernoulli, Exponential, Gamma, Normal, Uniform, Weibull

import symeif as se
from symeif import E, Independent, Indicator, Law, Model, Pr, Var, expit

W, U = se.Continuous("W", 0, 1), se.Continuous("U", 0, 1)
A, A0, A1, B, D, R, S, V = map(se.Binary, ["A", "A0", "A1", "B", "D", "R", "S", "V"])
X, Y, Y0, Y1, L, L0, L1, M, K = map(se.Continuous, ["X", "Y", "Y0", "Y1", "L", "L0", "L1", "M", "K"])
T, C, Z = (se.Continuous(name, 0) for name in "TCZ")
a, b = sp.symbols("a b")
half = sp.S.Half

pi, mu0, mu1 = (1 + 2 * W) / 4, W, 1 + 2 * W
ignorable, consistent = Independent(A, [Y0, Y1], given=[W]), Eq(Y, A * Y1 + (1 - A) * Y0)
outcomes = Law(Uniform(W, 0, 1), Normal(Y0, mu0, 1), Normal(Y1, mu1, 2), Bernoulli(A, pi))
units = [{W: half / 2, A: 1, Y: 3}, {W: half / 4, A: 0, Y: 1}]
aipw1, aipw0 = A * (Y - mu1) / pi + mu1, (1 - A) * (Y - mu0) / (1 - pi) + mu0
ate = aipw1 - aipw0 - Rational(3, 2)

PROBLEMS = {}


def problem(build):
    PROBLEMS[build.__name__] = build
    return build


def treated(*rules, unknowns=(), observed=(W, A, consistent)):
    return Model(W, Y0, Y1, A, restrictions=rules, unknowns=unknowns, observed=observed)


def normal_cdf(x):
    return (1 + sp.erf(x / sp.sqrt(2))) / 2


@problem
def average_effect():
    return E(Y1 - Y0), treated(ignorable), outcomes, units, ate


@problem
def average_effect_spelled_otherwise():
    rules = Independent(Y0, A, given=[W]), Independent(A, Y1, given=[W])
    seen = [Eq(Y, sp.Piecewise((Y1, Eq(A, 1)), (Y0, True))), A, W]
    return E(Y1) - E(Y0), treated(*rules, observed=seen), outcomes, units, ate


@problem
def average_effect_under_equal_means():
    rules = Eq(E(Y1, given=[W, A]), E(Y1, given=[W])), Eq(E(Y0, given=[W, Eq(A, 1)]), E(Y0, given=[W, Eq(A, 0)]))
    return E(Y1 - Y0), treated(*rules), outcomes, units, ate


@problem
def effect_on_the_treated():
    eif = 2 * (A * (Y - mu0 - Rational(19, 12)) - (1 - A) * pi * (Y - mu0) / (1 - pi))
    return E(Y1 - Y0, given={A: 1}), treated(Independent(A, Y0, given=[W])), outcomes, units, eif


@problem
def effect_on_the_treated_with_a_known_propensity():
    eif = 2 * pi * (aipw1 - aipw0 - Rational(19, 12))
    return E(Y1 - Y0, given={A: 1}), treated(Bernoulli(A, pi)), outcomes, units, eif


@problem
def variance_of_an_outcome():
    spread = 4 + (mu1 - 2) ** 2
    return Var(Y1), treated(ignorable), outcomes, units, A * ((Y - 2) ** 2 - spread) / pi + spread - Rational(13, 3)


@problem
def median_of_an_outcome():
    below, density = normal_cdf((2 - mu1) / 2), normal_cdf(half) - half
    eif = -(A * (Indicator(Y <= 2) - below) / pi + below - half) / density
    return se.Quantile(Y1, half), treated(ignorable), outcomes, units, eif


@problem
def value_of_a_rule():
    rule = Rational(1, 5) < W
    eif = sp.Piecewise((aipw1, rule), (aipw0, True)) - Rational(89, 50)
    return E(sp.Piecewise((Y1, rule), (Y0, True))), treated(ignorable), outcomes, units, eif


@problem
def slope_of_the_effect():
    eif = 12 * (W - half) * (ate - (W - half))
    return se.Cov(Y1 - Y0, W) / Var(W), treated(ignorable), outcomes, units, eif


@problem
def normal_outcome_in_one_arm():
    """Least squares among the treated, with E[π·(1, W)ᵀ(1, W)] as its design matrix."""
    design = sp.Matrix([[half, Rational(7, 24)], [Rational(7, 24), Rational(5, 24)]])
    eif = A * (Y - mu1) * sp.Matrix([1, half]).dot(design.inv() * sp.Matrix([1, W])) + mu1 - aipw0 - Rational(3, 2)
    rules = [ignorable, Normal(Y1, a + b * W, 2)]
    model = Model(W, Y1, Y0, A, restrictions=rules, unknowns=[a, b], observed=[W, A, consistent])
    return E(Y1 - Y0), model, outcomes, units, eif


@problem
def gamma_law_with_missing_values():
    """The maximum likelihood estimate of the mean is that of the values that are seen."""
    rules, seen = [Gamma(T, a, b), Independent(R, T)], [R, Eq(Z, R * T)]
    model = Model(T, R, restrictions=rules, unknowns={a: 1, b: 1}, observed=seen)
    return E(T), model, Law(Gamma(T, 2, 1), Bernoulli(R, half)), [{R: 1, Z: 3}, {R: 0, Z: 0}], 2 * R * (Z - 2)


@problem
def parallel_trends():
    trends = Eq(E(Y0 - X, given=[W, A]), E(Y0 - X, given=[W]))
    model = Model(W, A, X, Y0, Y1, restrictions=[trends], observed=[W, A, X, consistent])
    law = Law(Uniform(W, 0, 1), Bernoulli(A, pi), Normal(X, A, 1), Normal(Y0, X + W, 1), Normal(Y1, Y0 + 2, 1))
    eif = 2 * ((A - pi) / (1 - pi) * (Y - X - W) - 2 * A)
    return E(Y1 - Y0, given={A: 1}), model, law, [{**unit, X: 2} for unit in units], eif


@problem
def missing_at_random_with_a_code():
    seen = [W, R, Eq(M, sp.Piecewise((Y, Eq(R, 1)), (-99, True)))]
    model = Model(W, Y, R, restrictions=[Independent(R, Y, given=[W])], observed=seen)
    law = Law(Uniform(W, 0, 1), Normal(Y, 2 * W, 1), Bernoulli(R, pi))
    return E(Y), model, law, [{W: half / 2, R: 1, M: 2}, {W: half / 2, R: 0, M: -99}], R * (M - 2 * W) / pi + 2 * W - 1


@problem
def monotone_drop_out():
    rules = [Independent(R, [X, Y], given=[W]), Independent(S, Y, given=[W, X, Eq(R, 1)])]
    model = Model(W, X, Y, R, S, restrictions=rules, observed=[W, R, S, Eq(M, R * X), Eq(K, S * Y)])
    law = Law(Uniform(W, 0, 1), Normal(X, W, 1), Normal(Y, X + W, 1), Bernoulli(R, pi), Bernoulli(S, R * expit(X)))
    eif = S * (K - M - W) / (pi * expit(M)) + R * (M - W) / pi + 2 * W - 1
    return E(Y), model, law, [{W: half / 2, R: 1, S: s, M: half, K: 2 * s} for s in (0, 1)], eif


@problem
def treatment_at_two_visits():
    potential = {(j, k): se.Continuous(f"Y{j}{k}") for j in (0, 1) for k in (0, 1)}
    hidden, interim = [L0, L1, *potential.values()], A * L1 + (1 - A) * L0
    final = sum(Indicator(Eq(A, j) & Eq(B, k)) * y for (j, k), y in potential.items())
    rules = [Independent(A, hidden, given=[W]), Independent(B, hidden[2:], given=[W, A, L])]
    model = Model(W, *hidden, A, B, restrictions=rules, observed=[W, A, Eq(L, interim), B, Eq(Y, final)])
    later = (Normal(y, (L1 if j else L0) + k * W, 1) for (j, k), y in potential.items())
    choices = Bernoulli(A, pi), Bernoulli(B, expit(interim))
    law = Law(Uniform(W, 0, 1), Normal(L0, W, 1), Normal(L1, W + 1, 1), *later, *choices)
    eif = A * B * (Y - L - W) / (pi * expit(L)) + A * (L - W - 1) / pi + 2 * W - 1
    return E(potential[1, 1]), model, law, [{W: half / 2, A: 1, L: half, B: 1, Y: 2}], eif


@problem
def confounder_in_a_subsample():
    """R·(φ − E[φ | A, D])/π + E[φ | A, D], where φ is the EIF when the confounder is always seen."""
    D0, D1 = se.Binary("D0"), se.Binary("D1")
    rules = [Independent(A, [D0, D1], given=[W]), Independent(R, [W, D0, D1], given=[A, D])]
    outcome = A * D1 + (1 - A) * D0
    model = Model(W, D0, D1, A, R, restrictions=rules, observed=[A, Eq(D, outcome), R, Eq(U, R * W)])
    risk, sampled = (2 + W) / 4, (1 + 2 * D) / 4
    chances = Bernoulli(D0, half), Bernoulli(D1, risk), Bernoulli(A, pi), Bernoulli(R, sampled.subs(D, outcome))
    full = (D - risk) / pi + risk - Rational(5, 8)
    among_cases = sp.integrate(sp.cancel((full * pi * risk).subs(D, 1)), (W, 0, 1)) / sp.integrate(pi * risk, (W, 0, 1))
    eif = R * (full.subs(W, U) - among_cases) / sampled + among_cases
    return E(D1), model, Law(Uniform(W, 0, 1), *chances), [{A: 1, D: 1, R: r, U: r * half} for r in (0, 1)], eif


@problem
def effect_among_compliers():
    """A quarter are always-takers and 3/8 compliers, and the effect among those is 2."""
    rules = [Independent(V, [A0, A1, Y0, Y1], given=[W]), Eq(Pr(A0 > A1), 0)]
    model = Model(W, A0, A1, Y0, Y1, V, restrictions=rules, observed=[W, V, Eq(A, V * A1 + (1 - V) * A0), consistent])
    types = Bernoulli(A0, half / 2), Bernoulli(A1, (1 + A0) / 2)
    law = Law(Uniform(W, 0, 1), *types, Normal(Y0, W, 1), Normal(Y1, W + 2 + A0, 1), Bernoulli(V, pi))
    eif = (V / pi - (1 - V) / (1 - pi)) * (Y - 2 * A - W - half / 2) / Rational(3, 8)
    points = [{W: half / 2, V: 1, A: 0, Y: 2}, {W: half / 4, V: 0, A: 1, Y: 1}]
    return E(Y1 - Y0, given=[A1 > A0]), model, law, points, eif


@problem
def misclassified_exposure():
    test = Bernoulli(B, Rational(1, 8) + 3 * A / 4)
    model = Model(A, B, Y, restrictions=[test, Independent(Y, B, given=[A])], observed=[B, Y])
    law = Law(Bernoulli(A, half / 2), test, Normal(Y, A, 1))
    return E(Y, given={A: 1}), model, law, [{B: 1, Y: 2}, {B: 0, Y: 3}], 4 * (8 * B - 1) / 6 * (Y - 1)


censored = [Eq(Z, sp.Min(T, C)), Eq(D, Indicator(T <= C))]
lifetimes, exits = Law(Exponential(T, 1), Exponential(C, half)), [{Z: Rational(3, 4), D: 1}, {Z: half, D: 0}]


@problem
def restricted_mean():
    """−∫ h(u) dM(u) / Pr(Z ≥ u), where h(u) = ∫ S from u to 2."""
    u = sp.Symbol("u")
    weight = (exp(-u) - exp(-2)) * exp(3 * u / 2)
    eif = sp.integrate(sp.expand(weight), (u, 0, Z)) - D * weight.subs(u, Z)
    return E(sp.Min(T, 2)), Model(T, C, restrictions=[Independent(T, C)], observed=censored), lifetimes, exits, eif


@problem
def cumulative_incidence():
    """Aalen and Johansen's: ∫ (S dM₁ − (F(1) − F(u)) dM) / Pr(Z ≥ u), where a quarter of the endings have V = 1."""
    J, u = se.Discrete("J", range(3)), sp.Symbol("u")
    seen = [Eq(Z, sp.Min(T, C)), Eq(J, Indicator(T <= C) * (1 + V))]
    model = Model(T, V, C, restrictions=[Independent([T, V], C)], observed=seen)
    own, any_cause = exp(u / 2), (exp(-1) - exp(-u)) * exp(3 * u / 2) / 4
    jumps = Indicator(Eq(J, 2)) * own + Indicator(J > 0) * any_cause
    eif = jumps.subs(u, Z) - sp.integrate(sp.expand(own / 4 + any_cause), (u, 0, Z))
    law = Law(Exponential(T, 1), Bernoulli(V, half / 2), Exponential(C, half))
    return Pr((T <= 1) & Eq(V, 1)), model, law, [{Z: Rational(3, 4), J: j} for j in (2, 1, 0)], eif


@problem
def exponential_lifetimes():
    seen = [Eq(D, Indicator(T <= C)), Eq(Z, D * T + (1 - D) * C)]
    model = Model(T, C, restrictions=[Exponential(T, a), Independent(T, C)], unknowns={a: 2}, observed=seen)
    return a, model, lifetimes, exits, 3 * (D - Z) / 2


@problem
def weibull_lifetimes_of_known_shape():
    model = Model(T, C, restrictions=[Weibull(T, a, 2), Independent(T, C)], unknowns={a: 2}, observed=censored)
    return a, model, Law(Weibull(T, 1, 2), Weibull(C, 1, 2)), exits, Z**2 - D


@problem
def current_status():
    model = Model(T, C, restrictions=[Independent(T, C)], observed=[C, Eq(D, Indicator(T <= C))])
    eif = -Indicator(C <= 1) * (D - 1 + exp(-C)) / (exp(-C / 2) / 2)
    return E(sp.Min(T, 1)), model, lifetimes, [{C: half, D: 1}, {C: 2, D: 0}], eif


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_both_routes_give_the_known_eif(name):
    psi, model, law, points, eif = PROBLEMS[name]()
    derivation = se.derive(psi, model)
    assert derivation.closed_form and derivation.steps[0].title == "Identification"
    for point in points:
        assert_digits(derivation.evaluate(law, point, digits=9), eif.subs(point), 8)
    assert_digits(se.numeric_eif(psi, model, law, points[0], digits=9).value, eif.subs(points[0]), 8)


def test_the_average_effect_prints_as_in_a_textbook():
    derivation = se.derive(E(Y1 - Y0), treated(ignorable))
    textbook = "A*(Y - mu_1(W))/pi(W) - (1 - A)*(Y - mu_0(W))/(1 - pi(W)) + mu_1(W) - mu_0(W) - psi"
    assert str(derivation.formula) == textbook
    assert "Since Y1 ⫫ A | W, we may condition on A = 1" in derivation.steps[0].text
    assert "Positivity: Pr(A=1 | W) > 0." in derivation.assumptions
    assert_digits(derivation.bound(outcomes, digits=12), 10 * log(3) + Rational(1, 12), 11)


def test_a_law_of_the_observed_variables_will_do():
    law = Law(Uniform(W, 0, 1), Bernoulli(A, pi), Normal(Y, W + A * (1 + W), 1))
    assert_digits(se.derive(E(Y1 - Y0), treated(ignorable)).evaluate(law, units[0]), ate.subs(units[0]), 12)
    assert_digits(se.evaluate(E(Y1 - Y0), law, model=treated(ignorable)), Rational(3, 2), 12)


def test_secants_and_studies_perturb_the_observed_law():
    given, want = (E(Y1 - Y0), treated(ignorable), outcomes, units[0]), ate.subs(units[0])
    assert_digits(se.secant(*given, epsilon=1e-20, lam=1e-5, digits=9), want, 8)
    study = se.study(*given, epsilons=[1e-14, 1e-16], lambdas=[1e-3, 1e-4], digits=8)
    assert f"plateau reads {float(want):.3f}" in str(study)


@pytest.mark.slow
def test_verify_takes_a_candidate_in_the_observed_variables():
    psi, model, chance = E(Y1), treated(ignorable), Pr(Eq(A, 1), given=[W])
    assert se.verify(A * (Y - E(Y1, given=[W])) / chance + E(Y1, given=[W]) - psi, psi, model).verdict == "efficient"
    assert se.verify(A * Y / chance - psi, psi, model, outcomes).verdict == "wrong"
    assert se.verify(A * Y / pi - psi, psi, treated(Bernoulli(A, pi)), outcomes).verdict == "inefficient"
    with pytest.raises(se.SymEIFError, match="The candidate uses Y1, which is hidden"):
        se.verify(Y1 - psi, psi, model, outcomes)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["average_effect", "effect_among_compliers", "monotone_drop_out"])
def test_one_step_runs_from_observed_data(name):
    psi, model, law, _, eif = PROBLEMS[name]()
    data = model.observe(law).sample(2000, seed=0)
    values = sp.lambdify(list(data), eif)(*data.values())
    found = se.one_step(psi, model, data, regressor=LinearRegression(), classifier=LogisticRegression())
    ideal = float(se.evaluate(psi, law)) + values.mean()
    assert abs(found.estimate - ideal) < found.std_error
    assert found.std_error == pytest.approx(values.std() / np.sqrt(2000), rel=0.25)


def test_a_known_error_rate_may_be_a_symbol():
    model = Model(A, B, restrictions=[Bernoulli(B, a * A + (1 - b) * (1 - A))], observed=[B])
    law, point = Law(Bernoulli(A, half / 2), Bernoulli(B, a * A + (1 - b) * (1 - A))), {B: 1, a: 0.75, b: 0.875}
    assert_digits(se.derive(E(A), model).evaluate(law, point), Rational(7, 5) - half / 2, 12)
