"""Both routes against formulas from the literature that mpmath integrates, and against brute force in discrete time.

Under these laws all hazards are constant in time, so a share at risk is an exponential.
"""

import itertools

import mpmath as mp
import pytest
import sympy as sp
from hazard_problems import (
    HALF,
    A,
    D,
    K,
    X,
    Z,
    beta,
    confounded,
    cox,
    followed,
    g,
    gamma,
    h,
    rate,
    regression,
    s,
    survival,
    two_groups,
    u,
)
from support import assert_digits
from sympy import Eq, Rational, exp, stats

from symeif import (
    Discrete,
    E,
    Law,
    Model,
    NotIdentified,
    OutsideModel,
    Root,
    conditions,
    derive,
    evaluate,
    hazard,
    logit,
    study,
)
from symeif import numeric_eif as numeric
from symeif.numbers import entries

END = mp.mpf("0.375")  # of the observation, which fails then
AT = {X: 1, A: 1, Z: Rational(3, 8), D: 1}
# For each (x, a): its mass, its hazard of failure, and its hazard of leaving for any cause.
GROUPS = {(x, 0): (0.5, 1 + x, 1.5 + x) for x in (0, 1)}
ARMS = {
    (x, a): (mp.mpf(1 + x if a else 2 - x) / 6, (1 + x) * (1 + 2 * a), (1 + x) * (1.5 + 2 * a))
    for x, a in itertools.product((0, 1), repeat=2)
}


def against(weight, own_rate):
    return weight(END) - own_rate * mp.quad(weight, [0, END])


def score_over_information(cells, own, slope, baseline, strata=lambda x, a: 0):
    """The efficient score of one number, over its information. `slope` and `baseline` are slopes of the log hazard."""

    def flows(t):
        return {c: mass * failure * mp.exp(-leaving * t) for c, (mass, failure, leaving) in cells.items()}

    def residual(t, cell):
        peers = {c: flow for c, flow in flows(t).items() if strata(*c) == strata(*cell)}
        top, bottom = (sum(flow * f(*c) * baseline(*c) for c, flow in peers.items()) for f in (slope, baseline))
        return slope(*cell) - top / bottom * baseline(*cell)

    information = mp.quad(lambda t: sum(flow * residual(t, c) ** 2 for c, flow in flows(t).items()), [0, 1, 5, 40])
    return against(lambda t: residual(t, own), cells[own][1]) / information


def kaplan_meier(t):
    return -mp.exp(-t) * against(lambda v: mp.exp(1.5 * v), 1)


def alone(psi):
    return psi, Model(Z, D), Law(*followed(1))


PROBLEMS = {
    "Kaplan–Meier": (lambda: alone(survival(1)), lambda: kaplan_meier(1)),
    "median": (lambda: alone(Root(survival(s) - HALF, s, start=1)), lambda: 2 * kaplan_meier(mp.log(2))),
    "restricted mean": (
        lambda: alone(sp.Integral(survival(s), (s, 0, 1))),
        lambda: -against(lambda v: (mp.exp(-v) - mp.exp(-1)) * mp.exp(1.5 * v), 1),
    ),
    "counterfactual": (
        lambda: (E(survival(1, X, Eq(A, 1))), Model(X, A, Z, D), confounded()),
        lambda: mp.exp(-6) * (1 - 1.5 * against(lambda v: mp.exp(7 * v), 6)) - (mp.exp(-3) + mp.exp(-6)) / 2,
    ),
    "Cox": (
        lambda: (beta, cox(), two_groups()),
        lambda: score_over_information(GROUPS, (1, 0), lambda x, a: x, lambda x, a: 1),
    ),
    "a ratio of hazards": (
        lambda: (
            beta,
            Model(X, Z, D, restrictions=[Eq(rate(Eq(X, 1)), beta * rate(Eq(X, 0)))], unknowns=[beta]),
            two_groups(),
        ),
        lambda: 2 * score_over_information(GROUPS, (1, 0), lambda x, a: x, lambda x, a: 1),
    ),
    "additive": (
        lambda: (beta, regression(h(Z) + beta * X, beta, h), two_groups()),
        lambda: score_over_information(
            GROUPS, (1, 0), lambda x, a: mp.mpf(x) / (1 + x), lambda x, a: mp.mpf(1) / (1 + x)
        ),
    ),
    "stratified": (
        lambda: (beta, regression(h(Z, X) * exp(beta * A), beta, h, given=(X, A)), confounded()),
        lambda: score_over_information(ARMS, (1, 1), lambda x, a: a, lambda x, a: 1, lambda x, a: x),
    ),
    "a constant rate in each stratum": (  # the log of failures over time at risk, in the cell X = 1
        lambda: (sp.log(g(1)), regression(g(X), g), two_groups()),
        lambda: (1 - 2 * END) / (0.5 * 2 / 2.5),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_both_routes_give_the_published_value(name):
    (psi, model, law), published = PROBLEMS[name][0](), PROBLEMS[name][1]()
    at = {v: AT[v] for v in model.variables}
    assert_digits(derive(psi, model).evaluate(law, at, digits=12), published, 10)
    assert_digits(numeric(psi, model, law, at, digits=12).value, published, 10)


def test_the_bound_for_kaplan_meier_is_greenwoods():
    psi, model, law = alone(survival(1))
    assert_digits(derive(psi, model).bound(law), exp(-2) * (exp(3 * HALF) - 1) * 2 / 3, 13)


def two_coefficients():
    """I⁻¹ ∫ (V − v̄) dM for V = (A, X)."""

    def flows(t):
        return {c: mass * failure * mp.exp(-leaving * t) for c, (mass, failure, leaving) in ARMS.items()}

    def centred(t, cell, k):
        return cell[k] - sum(flow * c[k] for c, flow in flows(t).items()) / sum(flows(t).values())

    def information(j, k):
        return mp.quad(
            lambda t: sum(f * centred(t, c, j) * centred(t, c, k) for c, f in flows(t).items()), [0, 1, 5, 40]
        )

    scores = [against(lambda t, k=k: centred(t, (1, 1), k), 6) for k in (1, 0)]
    return mp.lu_solve(mp.matrix([[information(j, k) for k in (1, 0)] for j in (1, 0)]), scores)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("psi", "formula", "unknowns"),
    [
        ([beta, gamma], h(Z) * exp(beta * A + gamma * X), [beta, gamma, h]),
        (beta, h(Z) * exp(beta * A + g(X)), [beta, g, h]),
        (beta, h(Z) * g(X) * exp(beta * A), [beta, g, h]),
    ],
    ids=str,
)
def test_a_second_covariate_costs_the_same_however_it_is_written(psi, formula, unknowns):
    found = derive(psi, regression(formula, *unknowns, given=(X, A))).evaluate(confounded(), AT, digits=12)
    for got, want in zip(entries(found), two_coefficients()):
        assert_digits(got, want, 10)


def test_a_function_that_the_baseline_can_absorb_is_not_a_parameter():
    with pytest.raises(NotIdentified, match="does not identify g alone"):
        derive(g(1), regression(h(Z) * exp(g(X)), g, h))


def test_a_law_whose_hazards_are_not_proportional_is_outside_coxs_model():
    law = Law(stats.Bernoulli(X, HALF), stats.Weibull(Z, 1, 1 + X), stats.Bernoulli(D, HALF))
    with pytest.raises(OutsideModel):
        evaluate(beta, law, model=cox())


CELLS = list(itertools.product((0, 1), (1, 2, 3), (0, 1)))


def discrete_masses():
    """A law of (X, K, D) in which the odds of failing are (1 + x)·k/8."""
    found = {}
    for x in (0, 1):
        alive = HALF
        for k in (1, 2, 3):
            fails, leaves = Rational((1 + x) * k, 8 + (1 + x) * k), 1 if k == 3 else Rational(1 + x, 5)
            found[x, k, 1], found[x, k, 0] = alive * fails, alive * (1 - fails) * leaves
            alive *= (1 - fails) * (1 - leaves)
    return found


def at_risk(p, x, k):
    return sum(mass for (own, end, _), mass in p.items() if own == x and end >= k)


def adjusted_survival(p):
    return sum(at_risk(p, x, 1) * mp.fprod(1 - p[x, k, 1] / at_risk(p, x, k) for k in (1, 2)) for x in (0, 1))


def pooled_logistic_slope(p):
    def scores(b, *intercepts):
        gaps = {
            (x, k): p[x, k, 1] - at_risk(p, x, k) / (1 + mp.exp(-intercepts[k - 1] - b * x))
            for x in (0, 1)
            for k in (1, 2, 3)
        }
        return [sum(gaps[1, k] for k in (1, 2, 3)), *(gaps[0, k] + gaps[1, k] for k in (1, 2, 3))]

    return mp.findroot(scores, [0.7, -2, -1.4, -1])[0]


@pytest.mark.slow
@pytest.mark.parametrize("estimand", [adjusted_survival, pooled_logistic_slope])
def test_discrete_times_against_the_slope_of_the_maximum_likelihood_estimate(estimand):
    masses, cell, own = discrete_masses(), (1, 2, 1), hazard(K, Eq(D, 1), [X])
    with mp.workdps(50):
        step = mp.mpf("1e-20")
        ends = [{c: (1 - e) * mp.mpf(m.p) / m.q + e * (c == cell) for c, m in masses.items()} for e in (step, 0)]
        slope = (estimand(ends[0]) - estimand(ends[1])) / step
    pieces = ((m, Eq(X, x) & Eq(K, k) & Eq(D, d)) for (x, k, d), m in masses.items())
    law, at = Law(((X, K, D), sp.Piecewise(*pieces, (0, True)))), dict(zip((X, K, D), cell))
    psi, model = E((1 - own.subs(K, 1)) * (1 - own.subs(K, 2))), Model(X, K, D)
    if estimand is pooled_logistic_slope:
        psi, model = beta, Model(X, K, D, restrictions=[Eq(logit(own), h(K) + beta * X)], unknowns=[beta, h])
    assert_digits(derive(psi, model).evaluate(law, at), slope, 13)
    assert_digits(numeric(psi, model, law, at).value, slope, 13)


@pytest.mark.slow
def test_a_discrete_time_with_no_last_value():
    """A constant chance of failing is the failures over the periods at risk."""
    N = Discrete("N", sp.S.Naturals)
    model = Model(N, D, restrictions=[Eq(hazard(N, Eq(D, 1)), beta)], unknowns=[beta])
    law, at = Law(stats.Geometric(N, Rational(1, 3)), stats.Bernoulli(D, HALF)), {N: 2, D: 1}
    assert_digits(derive(beta, model).evaluate(law, at), (1 - Rational(2, 6)) / 3, 13)
    assert_digits(derive(beta, model).bound(law, digits=8), Rational(5, 36) / 3, 7)
    assert_digits(numeric(beta, model, law, at).value, (1 - Rational(2, 6)) / 3, 13)


def test_formulas_read_as_in_the_literature():
    marginal, coefficient = str(derive(survival(1), Model(Z, D))), str(derive(beta, cox()))
    assert "*Integral(dM(u)/G(u), 0..1)" in marginal
    assert "phi = Integral((X - X_bar(u)) dM(u), 0..oo)/I" in coefficient
    for line in ("G(z) = Pr(Z >= z)", "dM(u) = dN(u) - 1{Z >= u}*lambda(u) du", "N(u) = 1{Z <= u}*D"):
        assert line in marginal
    assert "S(1, X)" in str(derive(E(survival(1, X)), Model(X, Z, D)))


def test_two_causes_have_two_counting_processes():
    both = sp.Integral((rate() * u + 2 * rate(event=Eq(D, 0))).subs(Z, u), (u, 0, 1))
    text = str(derive(both, Model(Z, D)))
    assert "N_1(u) = 1{Z <= u}*D" in text and "N_0(u) = 1{Z <= u}*(1 - D)" in text


def test_a_study_and_the_conditions_find_the_slope():
    problem, at = alone(survival(1)), {Z: AT[Z], D: 1}
    found = study(*problem, at, epsilons=[1e-8, 1e-9, 1e-10], lambdas=[1e-3, 1e-4, 1e-5])
    assert f"{float(kaplan_meier(1)):.3f}" in str(found)
    assert conditions(*problem, at)
