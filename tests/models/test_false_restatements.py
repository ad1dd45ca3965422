"""Problems that look like one that a rule reads, but for an offset, or a coefficient or a chance that vanishes."""

from dataclasses import replace

import pytest
import sympy as sp
from support import assert_digits
from sympy import Eq, Integral, Max, Min, Piecewise, Rational
from sympy.stats import Bernoulli, Normal, Uniform

import symeif as se
from symeif import E, Independent, Indicator, Law, Model, Pr, derive
from symeif.identification import miniature, restate, restating

V, A, D, S = map(se.Binary, "VADS")
W, U = se.Continuous("W", 0, 1), se.Continuous("U", 0, 3)
X, Y, Y0, Y1 = map(se.Continuous, ["X", "Y", "Y0", "Y1"])
T, T0, T1, C, Z = (se.Continuous(name, 0) for name in ["T", "T0", "T1", "C", "Z"])
a, b, t = sp.symbols("a b t")
half, shown, treated = sp.S.Half, Eq(Y, A * Y1 + (1 - A) * Y0), [Eq(A, 1)]
MANY = [se.Continuous(f"W{k}") for k in range(12)]


def outcomes(covariates, *rules, **options):
    return Model(*covariates, Y0, Y1, A, restrictions=rules, observed=[*covariates, A, shown], **options)


def ignorable(*covariates):
    return Independent(A, [Y0, Y1], given=covariates)


def trends(quantity, covariate):
    rule = Eq(E(quantity, given=[covariate, A]), E(quantity, given=[covariate]))
    return Model(covariate, A, X, Y0, Y1, restrictions=[rule], observed=[covariate, A, X, shown])


def with_test(covariate, signal):
    test = Bernoulli(S, half + signal * (2 * D - 1) * Rational(2, 5))
    return Model(covariate, D, S, restrictions=[test], observed=[covariate, S])


def censored(time, *variables, rules):
    seen = [*(v for v in variables if v not in (T, T0, T1, C)), Eq(Z, Min(time, C)), Eq(D, Indicator(time <= C))]
    return Model(*variables, restrictions=rules, observed=seen)


def assert_both_routes(psi, model, law, at, want):
    assert_digits(derive(psi, model).evaluate(law, at, digits=8), want, 7)
    assert_digits(se.numeric_eif(psi, model, law, at, digits=8).value, want, 7)


TOP_CODED = Model(U, T, observed=[U, Eq(Z, Min(T, 2))])
NOT_IDENTIFIED = {
    "a design with a zero": (E(Y1 - Y0), outcomes([V], Bernoulli(A, V / 2))),
    "a design with an unknown": (E(Y1), outcomes([V, X], Bernoulli(A, V * se.expit(a + b * X)), unknowns=[a, b])),
    "a design in many covariates": (E(Y1), outcomes([V, *MANY], Bernoulli(A, V * se.expit(sum(MANY) / 9)))),
    "a design as an equation": (se.Quantile(Y1, half), outcomes([V], ignorable(V), Eq(E(A, given=[V]), V / 2))),
    "an impossible cell": (E(Y1), outcomes([V], ignorable(V), Eq(Pr(Eq(A, 1) & Eq(V, 0)), 0))),
    "an untreated region": (E(Y1), outcomes([W], ignorable(W), Eq(E(A, given=[W < 0.2]), 0))),
    "a sharp cut-off": (E(Y1 - Y0), outcomes([X], Bernoulli(A, Indicator(X > 65)))),
    "a design in cases": (E(Y1), outcomes([X], Bernoulli(A, Piecewise((0, X < 65), (half, True))))),
    "a design with a kink": (a * E(Y1), outcomes([W], Bernoulli(A, Max(W - half, 0)))),
    "trends in a subgroup": (E(Y1 - Y0, given=treated), trends(V * (Y0 - X), V)),
    "trends in a region": (E(Y1 - Y0, given=treated), trends(Indicator(half < W) * (Y0 - X), W)),
    "a test that is useless in a cell": (E(D), with_test(V, V)),
    "a test that is useless in a region": (E(D), with_test(W, Indicator(half < W))),
    "a threshold past the horizon": (Pr(T > U), TOP_CODED),
    "a second copy past the horizon": (E(Pr(t < T).subs(t, U)), TOP_CODED),
    "a hazard past the horizon": (Integral(se.hazard(T).subs(T, t), (t, 0, 3)), TOP_CODED),
    "censoring with a known end": (Pr(T > 3), censored(T, T, C, rules=[Uniform(C, 0, 2)])),
    "survival in an arm that a cell never gets": (
        Pr(T1 > 1),
        censored(A * T1 + (1 - A) * T0, V, T0, T1, A, C, rules=[Bernoulli(A, V / 2), Independent(C, [T0, T1], [V, A])]),
    ),
}
IDENTIFIED = {
    "the effect on the treated": (E(Y1 - Y0, given=treated), outcomes([V], Bernoulli(A, V / 2))),
    "the region with both arms": (E(Y1 - Y0, given=[W > 0.3]), outcomes([W], Bernoulli(A, Indicator(W > 0.3) / 2))),
    "a chance that rounds to zero": (E(Y1), outcomes([X], Bernoulli(A, se.expit(X - 800)))),
    "a tiny chance": (E(Y1), outcomes([V], Bernoulli(A, V / 2 + Rational(1, 10**14)))),
    "a chance that is zero at a point": (E(Y1), outcomes([W], Bernoulli(A, W))),
    "the subgroup with parallel trends": (E(Y1 - Y0, given=[*treated, Eq(V, 1)]), trends(V * (Y0 - X), V)),
    "trends with a positive weight": (E(Y1 - Y0, given=treated), trends(W * (Y0 - X), W)),
    "a threshold short of the horizon": (Pr(T > U / 2), TOP_CODED),
    "the units short of the horizon": (Pr(T > U, given=[U < 2]), TOP_CODED),
    "a time before censoring ends": (Pr(T > 1), censored(T, T, C, rules=[Uniform(C, 0, 2)])),
}


@pytest.mark.parametrize("name", NOT_IDENTIFIED)
def test_derive_refuses_what_the_model_leaves_unseen(name):
    with pytest.raises(se.NotIdentified, match="does not determine the parameter"):
        derive(*NOT_IDENTIFIED[name])


@pytest.mark.parametrize("name", IDENTIFIED)
def test_what_avoids_the_unseen_keeps_its_formula(name):
    assert derive(*IDENTIFIED[name]).closed_form


def confounded():
    rule = Eq(E(Y0, given=[A]), E(Y0) + 2 * (A - E(A)))
    return E(Y1 - Y0, given=treated), Model(A, Y0, Y1, restrictions=[rule], observed=[A, shown])


def test_a_confounding_function_is_not_ignorability():
    """The effect is E[Y | A=1] − E[Y | A=0] − 2, whose EIF at A = 1 is (Y − 3)/½."""
    law = Law(Bernoulli(A, half), Normal(Y0, 2 * A, 1), Normal(Y1, 3, 1))
    assert_both_routes(*confounded(), law, {A: 1, Y: 4}, 2)


def test_a_useless_test_ties_the_observed_law():
    """Pr(S=1 | V=0) = ½ is known, so there the EIF is ½ − ψ."""
    model = with_test(V, V)
    law = Law(Bernoulli(V, 0.75), Bernoulli(D, 0.65), *model.restrictions)
    assert_both_routes(E(S), model, law, {V: 0, S: 1}, Rational(-9, 100))


@pytest.mark.parametrize(
    "problem",
    [
        confounded(),
        (E(S), with_test(V, V)),
        (E(Y0, given=treated), trends(V * (Y0 - X), V)),
        (E(X), trends(V * Y0 - X, V)),
    ],
)
def test_the_rules_are_safe_where_nothing_can_try_them(problem, monkeypatch):
    monkeypatch.setattr(restating, "confirms", lambda *_: None)
    monkeypatch.setattr(restating, "refuse_if_typical", lambda *_, **__: None)
    assert restate(*problem) is None


def test_the_trial_refutes_a_wrong_parameter_a_missed_restriction_and_a_false_one():
    model = outcomes([W], Independent(A, [W, Y0, Y1]))
    found = restate(E(Y1), model)
    assert miniature.confirms(found, model) is True
    for wrong in (
        replace(found, psi=E(Y)),
        replace(found, model=Model(W, A, Y)),
        replace(found, model=Model(W, A, Y, restrictions=[Independent(A, [W, Y])])),
    ):
        assert miniature.confirms(wrong, model) is False


def test_error_rates_that_are_symbols_may_make_a_test_useless():
    model = Model(D, S, restrictions=[Bernoulli(S, a * D + (1 - b) * (1 - D))], observed=[S])
    assert any(text.startswith("a + b - 1 ≠ 0") for text in derive(E(D), model).assumptions)
    law, at = Law(Bernoulli(D, 0.3), Bernoulli(S, half)), {S: 1, a: half, b: half}
    assert derive(E(S), model).evaluate(law, at) == 0  # the mean is then known
    with pytest.raises(se.NotIdentified):
        derive(E(D), model).evaluate(law, at)


def test_a_horizon_that_is_a_symbol_is_an_assumption():
    assert "Positivity: the parameter uses no time after 2." in derive(Pr(t < T), TOP_CODED).assumptions


def test_the_factor_of_a_defined_variable_is_given_what_is_observed():
    """Least squares: the effect is a, whose information is E[A²] = ½."""
    model = outcomes([X], ignorable(X), Normal(Y, a * A + b * X, 1), unknowns=[a, b])
    law = Law(Normal(X, 0, 1), Normal(Y0, X, 1), Normal(Y1, X + 1, 1), Bernoulli(A, half))
    assert_both_routes(E(Y1 - Y0), model, law, {X: 0, A: 1, Y: 2}, 2)
    wider = Law(Normal(X, 0, 1), Normal(Y0, X, 1), Normal(Y1, X + 1, 2), Bernoulli(A, half))
    with pytest.raises(se.OutsideModel):
        derive(E(Y1 - Y0), model).bound(wider)
    with pytest.raises(se.SymEIFError, match="uses the hidden Y0"):
        outcomes([X], Normal(Y, Y0, 1))


def test_positivity_may_fail_where_the_parameter_has_no_weight():
    """A·N·(Y − N)/π + N² − E[N²] at N = 1, with π = N/4."""
    N = se.Discrete("N", range(3))
    law = Law((N, {0: 0.25, 1: 0.25, 2: 0.5}), Normal(Y0, 0, 1), Normal(Y1, N, 1), Bernoulli(A, N / 4))
    assert_both_routes(E(N * Y1), outcomes([N], ignorable(N)), law, {N: 1, A: 1, Y: 2}, Rational(11, 4))


@pytest.mark.slow
def test_a_kernel_mean_is_not_said_to_break_positivity():
    law = Law(Uniform(W, 0, 1), Normal(Y0, W, 1), Normal(Y1, 1 + W + W**2, 2), Bernoulli(A, se.expit(2 * W - 1)))
    psi = E(E(sp.exp(-((Y1 - t) ** 2) / 2)).subs(t, Y1))
    found = derive(psi, outcomes([W], ignorable(W))).evaluate(law, {W: 0.3, A: 1, Y: 3.5}, digits=2)
    assert found == pytest.approx(0.05109619360117, rel=1e-2)
