"""`verify` and `conditions` in models with no closed form, with hidden variables and with hazards."""

import general_cases
import hidden_cases
import pytest
import survival_cases
import sympy as sp
from cases import ANSWERS
from support import assert_digits
from sympy import Eq, Integral, Min, stats

import symeif as se
from symeif import E, Indicator, Model, Pr, conditions, hazard, verify

CASES = {**general_cases.CASES, **hidden_cases.CASES, **survival_cases.CASES}
u, a, b = sp.symbols("u a b")


def proximal_mean(psi, model, Z, A, W, Y):
    """Cui et al. (2024). The treatment bridge is linear in a binary Z."""
    (h,) = model.unknowns
    first, second = se.Root([E((A * (a + b * Z) - 1) * f) for f in (1, W)], [a, b])
    return A * (first + second * Z) * (Y - h(W, 1)) + h(W, 1) - psi, None


def overidentified_instrumental_function(psi, model, Z, X, Y):
    """With a binary X the function is a line, so the optimal instrument is that of a linear model."""
    residual, uptake = Y - model.unknowns[0](X), E(X, given=[Z])
    weight = 1 / E(residual**2, given=[Z])
    best, plain = weight * (uptake - E(weight * uptake) / E(weight)), Z - E(Z)
    return best * residual / E(best * X), plain * residual / E(plain * X)


def sequential_regressions(theta, model, X1, Y1, X2, Y2):
    return None, (Y1 - theta * X1) / E(X1)


def single_index(beta, model, B, X, Y):
    """Newey and Stoker (1993), at a law with a constant variance."""
    (g,), index = model.unknowns[1:], X + beta * B
    slope = g(u).diff(u).subs(u, index) * (B - 1 / (1 + sp.exp(sp.Rational(1, 8) - index / 2)))
    return slope * (Y - g(index)) / E(slope**2), None


def ate_of_potential_outcomes(psi, model, W, A, Y):
    pi, mu = E(A, given=[W]), E(Y, given=[W, A])
    return (A - pi) / (pi * (1 - pi)) * (Y - mu) + mu.subs(A, 1) - mu.subs(A, 0) - psi, None


def regression_in_a_two_phase_study(psi, model, Y, V, R, M):
    """Least squares, with the complete cases weighted."""
    X, (a, b) = model.variables[0], model.unknowns
    return None, R / E(R, given=[Y, V]) * (M - E(X)) * (Y - a - b * M) / se.Var(X) - _augmentation(X, Y, V, R, a, b)


def _augmentation(X, Y, V, R, a, b):
    return (R / E(R, given=[Y, V]) - 1) * E((X - E(X)) * (Y - a - b * X), given=[Y, V]) / se.Var(X)


def missing_in_any_pattern(psi, model, R, S, U, V):
    return None, R * S * (U * V - psi) / E(R * S)


def martingale(weight, Z, D, rate, horizon=None):
    """∫ weight(u) dM(u), as a jump less its compensator."""
    seen, end = (1, Z) if horizon is None else (Indicator(horizon >= Z), Min(Z, horizon))
    return D * seen * weight.subs(u, Z) - Integral(weight * rate.subs(Z, u), (u, 0, end))


def kaplan_meier(psi, model, Z, D):
    return -psi * martingale(1 / Pr(u <= Z), Z, D, hazard(Z, Eq(D, 1)), 1), None


survival_of_a_censored_time = kaplan_meier


def counterfactual_survival(psi, model, W, A, Z, D):
    arm = [W, Eq(A, 1)]
    rate = hazard(Z, Eq(D, 1), given=arm)
    survival = sp.exp(-Integral(rate.subs(Z, u), (u, 0, 1)))
    return -A / E(A, given=[W]) * survival * martingale(1 / Pr(u <= Z, given=arm), Z, D, rate, 1) + survival - psi, None


def cox_coefficient(beta, model, X, Z, D):
    """The partial likelihood's score, and the same with later times weighted down."""
    risk = Indicator(u <= Z) * sp.exp(beta * X)
    centred, rate = X - E(X * risk) / E(risk), hazard(Z, Eq(D, 1), given=[X])
    return tuple(
        martingale(w * centred, Z, D, rate) / E(D * (w * centred**2).subs(u, Z)) for w in (sp.S.One, 1 / (1 + u))
    )


def written_by_hand(name):
    """The problem, its EIF, and another gradient."""
    psi, model, law, at = CASES[name]()
    return psi, model, law, at, *globals()[name](psi, model, *model.observed_variables)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "ate_of_potential_outcomes",
        "kaplan_meier",
        "survival_of_a_censored_time",
        "proximal_mean",
        "overidentified_instrumental_function",
        "counterfactual_survival",
        "cox_coefficient",
    ],
)
def test_the_published_eif_is_accepted_and_a_slip_is_not(name):
    psi, model, law, at, eif, _ = written_by_hand(name)
    assert verify(eif, psi, model).verdict == "efficient"
    assert verify(eif, psi, model, law).verdict == "efficient"
    example = verify(eif * (1 + model.observed_variables[-1] / 100), psi, model).counterexample
    assert_digits(se.numeric_eif(psi, model, example.law, example.point, digits=8).value, example.eif, 7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "missing_in_any_pattern",
        "overidentified_instrumental_function",
        "sequential_regressions",
        "regression_in_a_two_phase_study",
        "cox_coefficient",
    ],
)
def test_another_gradient_is_inefficient(name):
    psi, model, law, _, _, gradient = written_by_hand(name)
    report = verify(gradient, psi, model, law)
    variance = se.evaluate(E(gradient**2), law, model=model, digits=8)
    assert report.verdict == "inefficient" and "relative efficiency" in repr(report)
    assert_digits(report.relative_efficiency * variance, ANSWERS[name]["bound"], 7)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_derived_formula_is_confirmed(name):
    psi, model, *_ = CASES[name]()
    assert verify(se.derive(psi, model).formula, psi, model)


@pytest.mark.slow
def test_an_eif_that_solves_an_integral_equation():
    psi, model, law, _ = CASES["instrumental_function"]()
    (Z, X, Y), (g,) = model.variables, model.unknowns
    assert verify(X * g(X) - psi + Z / 0.8 * (Y - g(X)), psi, model, law)
    assert verify(X * g(X) - psi + Z * (Y - g(X)), psi, model, law).verdict == "wrong"
    assert verify(X * g(X) - psi + X * (Y - g(X)), psi, model).verdict == "wrong"


@pytest.mark.slow
def test_a_single_index():
    psi, model, law, _, eif, _ = written_by_hand("single_index")
    assert verify(eif, psi, model, law)


@pytest.mark.slow
def test_a_continuous_outcome_that_is_missing_at_random():
    """A candidate may lean on M being 0 where it is not seen, and may use means of the hidden outcome."""
    W, Y, R, M = se.Continuous("W", 0, 1), se.Continuous("Y"), se.Binary("R"), se.Continuous("M")
    model = Model(W, Y, R, restrictions=[se.Independent(R, Y, given=[W])], observed=[W, R, Eq(M, R * Y)])
    pi, mu = E(R, given=[W]), E(Y, given=[W])
    assert verify(M / pi - (R - pi) / pi * mu - E(Y), E(Y), model)
    assert verify(M / pi - E(Y), E(Y), model).treats_as_known == (pi,)
    with pytest.raises(se.SymEIFError, match="Y, which is hidden"):
        verify(Y - E(Y), E(Y), model)


def test_a_python_function_takes_what_is_observed():
    Y, R, M = map(se.Binary, "YRM")
    model = Model(Y, R, restrictions=[se.Independent(R, Y)], observed=[R, Eq(M, R * Y)])
    assert verify(
        lambda R, M: 2 * R * (M - 0.25), E(Y), model, se.Law(stats.Bernoulli(Y, 0.25), stats.Bernoulli(R, 0.5))
    )


def test_a_parameter_that_is_not_identified_has_no_verdict():
    Y, R, M = map(se.Binary, "YRM")
    report = verify(M - E(M), E(Y), Model(Y, R, observed=[R, Eq(M, R * Y)]))
    assert report.verdict == "undecided" and not report.laws


HOLD = "overidentified_instrumental_function", "kaplan_meier"


@pytest.mark.parametrize("name", [pytest.param(n, marks=[] if n in HOLD else pytest.mark.slow) for n in CASES])
def test_the_conditions_hold(name):
    report = conditions(*CASES[name]())
    assert report and report.eif[0] == pytest.approx(float(ANSWERS[name]["eif"]), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["overidentified_instrumental_function", "missing_in_any_pattern"])
def test_the_conditions_tell_the_eif_from_other_functions(name):
    psi, model, law, at, _, gradient = written_by_hand(name)
    assert conditions(psi, model, law, at, candidate=gradient).holds["A1"] is False
    assert conditions(psi, model, law, at, candidate=2 * se.derive(psi, model).eif).holds["A3"] is False
