"""`verify` where the constants lie far from 0 and 1, and where the EIF is tiny. Each EIF is written by hand."""

import pytest
import sympy as sp
from sympy import Eq, Integral, Rational, exp, floor, log, stats

import symeif as se
from symeif import E, Indicator, Law, Model, Pr, expit, verify

W, T, X, Y, A = se.Continuous("W", 0, 1), se.Continuous("T", 0), se.Continuous("X"), se.Continuous("Y"), se.Binary("A")
N = se.Discrete("N", sp.S.Naturals0)
b, c, t, u = sp.symbols("b c t u")
EXPONENTIAL = Model(T, restrictions=[stats.Exponential(T, b)], unknowns=[b])
ONE_YEAR = 365 * b**2 * exp(-365 * b) * (T - 1 / b)
slow = pytest.mark.slow


def centred(f):
    return f - E(f)


def test_one_year_survival_with_the_wrong_sign():
    assert verify(-exp(-365 * b) * (T - 1 / b), exp(-365 * b), EXPONENTIAL).verdict == "wrong"
    assert verify(ONE_YEAR, exp(-365 * b), EXPONENTIAL)


@slow
def test_a_residual_that_lacks_its_weight():
    weight, m = expit(65 - T), E(Y, given=[T, Eq(A, 1)])
    residual, psi = A * (Y - m) / E(A, given=[T]), E(weight * m)
    assert verify(residual + weight * m - psi, psi, Model(T, A, Y)).verdict == "wrong"
    assert verify((1 - sp.tanh((T - 65) / 2)) / 2 * residual + weight * m - psi, psi, Model(T, A, Y))


# A function, another spelling of it that only numbers can confirm, and a different function.
MEANS = {
    "floor": (floor(T / 10), -sp.ceiling(-T / 10), floor(T / 12)),
    "floor with a step at zero": (floor(X / 10), -sp.ceiling(-X / 10), floor(X / 12)),
    "floor and its first steps": (floor(T / 10), -sp.ceiling(-T / 10), sum(Indicator(k < T) for k in (10, 20, 30))),
    "floor of a count": (floor(N / 10), -sp.ceiling(-N / 10), floor(N / 12)),
    "remainder of a division": (sp.Mod(T, 7), T - 7 * floor(T / 7), T),
    "slow wave": (sp.sin(T / 1e9), 2 * sp.sin(T / 2e9) * sp.cos(T / 2e9), T / 1e9),
    "fast wave": (sp.sin(1e4 * T), 2 * sp.sin(5e3 * T) * sp.cos(5e3 * T), sp.sin(1e4 * T + 1)),
    "fast decay on a bounded range": (W + exp(-1e4 * W), W + sp.cosh(1e4 * W) - sp.sinh(1e4 * W), W),
    "steep power": (T + (T / 100) ** 50, T + (T / 100) ** 50 * (sp.sin(1) ** 2 + sp.cos(1) ** 2), T),
    "tiny coefficient": (X + 1e-20 * X**5, X + 1e-20 * X**5 * (sp.sin(1) ** 2 + sp.cos(1) ** 2), X),
    "logarithm": (log(T - 65), log(2 * T - 130), log(T - 64)),
    "two bells": (
        X + exp(-((X - 65) ** 2)) + exp(-((X - 2020) ** 2)),
        X + exp(-((X - 65) ** 2)) + exp(-(X**2) + 4040 * X - 2020**2),
        X + exp(-((X - 65) ** 2)),
    ),
    "two variables": (X + expit(X - Y - 2020), X + (1 + sp.tanh((X - Y - 2020) / 2)) / 2, X),
    "narrow interval": (X + Indicator(sp.Lt(X**2 - 4040 * X + 2020**2, 1)), X + Indicator(sp.Abs(X - 2020) < 1), X),
    "tiny threshold": (X + Indicator(X > 1e-20), X + 1 - Indicator(sp.Le(X**3, 1e-60)), X + Indicator(X > 2e-20)),
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=[slow] * (name != "floor")) for name in MEANS])
def test_a_mean(name):
    f, twin, other = MEANS[name]
    model = Model(*sorted(f.free_symbols, key=str))
    assert verify(centred(other), E(f), model).verdict == "wrong"
    assert verify(centred(twin), E(f), model).verdict == "efficient"


@slow
@pytest.mark.parametrize(
    ("candidate", "psi", "model", "at"),
    [
        (centred(X), E(X + expit(X - c)), Model(X), {c: 2020}),
        (centred(X), E(X + exp(-365 * c) * X**2), Model(X), None),
        (centred(X + expit(X - 65)), E(X), Model(X), None),
        (centred(X), E(X) + expit(se.Quantile(X, 0.5) - 65), Model(X), None),
        (centred(X), E(X) + expit(se.Var(X) - 2020), Model(X), None),
        (centred(A), E(A) + (1 - E(A)) ** 365, Model(A), None),
        (centred(T), Integral(Pr(u < T), (u, 0, 365)), Model(T), None),
        (centred(X), se.Root(E(sp.Max(-100, sp.Min(100, X - t))), t), Model(X), None),
        (2 * (X - E(X)) ** 2 - 2 * se.Var(X), E(E(sp.Min((X - t) ** 2, 1e4)).subs(t, X)), Model(X), None),
        (T - 1 / b, E(T + expit(T - 2020)), EXPONENTIAL, None),
    ],
)
def test_a_formula_that_is_right_only_near_zero(candidate, psi, model, at):
    assert verify(candidate, psi, model, at=at).verdict == "wrong"


@slow
def test_a_part_that_no_law_exercises_leaves_the_verdict_undecided():
    model = Model(X, Y, restrictions=[stats.Uniform(X, 0, 1)])
    verdict = verify(Y - E(Y, given=[X]), E(Y + Y * expit(X - 65)), model)
    assert verdict.verdict == "undecided" and "None of the laws tried exercises exp(65 - X)" in verdict.reason


@pytest.mark.parametrize("rate", [1, 30])
def test_a_tiny_eif_at_a_user_s_law(rate):
    law = Law(stats.Exponential(T, rate))
    assert verify(ONE_YEAR, exp(-365 * b), EXPONENTIAL, law)
    assert "wrong sign" in verify(-ONE_YEAR, exp(-365 * b), EXPONENTIAL, law).diagnosis
    assert verify(0, exp(-365 * b), EXPONENTIAL, law).verdict == "wrong"


def test_a_tiny_eif_that_is_a_difference_of_large_terms():
    law = Law(stats.Uniform(T, 0, 1))
    assert verify(centred(expit(65 - T)), E(expit(65 - T)), Model(T), law)
    assert verify(-centred(expit(65 - T)), E(expit(65 - T)), Model(T), law).verdict == "wrong"
    for candidate in (0, -centred(expit(T - 500))):  # a wrong one and a right one, beyond what numbers can tell
        assert verify(candidate, E(expit(500 - T)), Model(T), law).verdict == "undecided"


def test_a_tiny_python_function():
    law = Law(stats.Normal(X, 1, 1))
    assert verify(lambda x: 1e-200 * (x - 1), 1e-200 * E(X), Model(X), law)
    assert verify(lambda x: -1e-200 * (x - 1), 1e-200 * E(X), Model(X), law).verdict == "wrong"


@pytest.mark.parametrize("candidate", [0, lambda x: 0.0])
def test_an_eif_whose_variance_lies_far_in_a_tail(candidate):
    verdict = verify(candidate, E(exp(-8 * (X - 20) ** 2)), Model(X), Law(stats.Normal(X, 0, 1)))
    assert verdict.verdict == "wrong" and verdict.counterexample.point[X] > 18


def test_a_tiny_candidate_does_not_pass_for_an_eif_that_vanishes():
    law, psi = Law(stats.Normal(X, 0, 1)), E(X) ** 2
    assert verify(2 * E(X) * centred(X), psi, Model(X), law) and verify(lambda x: 0, psi, Model(X), law)
    for candidate in (Rational(1, 10**30) * X, lambda x: 1e-30 * x):
        assert verify(candidate, psi, Model(X), law).verdict == "undecided"
