import math
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import sympy as sp
from support import assert_digits
from sympy import Eq, Rational, stats

import symeif as se
from symeif import E, Indicator, Law, Model, Pr, Var, density, verify

W, A, Y, X = se.Continuous("W", 0, 1), se.Binary("A"), se.Continuous("Y"), se.Continuous("X")
MU, PI = E(Y, given=[W, A]), E(A, given=[W])
M1, M0 = MU.subs(A, 1), MU.subs(A, 0)
ATE = E(M1 - M0)
AIPW = A / PI * (Y - M1) - (1 - A) / (1 - PI) * (Y - M0) + M1 - M0 - ATE
OBSERVATIONAL, TRIAL = Model(W, A, Y), Model(W, A, Y, restrictions=[stats.Bernoulli(A, 0.5)])
IPW = (4 * A - 2) * Y - ATE
LAW = Law(stats.Uniform(W, 0, 1), stats.Bernoulli(A, 0.5), stats.Normal(Y, W + A, 1))
IPW_EFFICIENCY = Rational(4) / (4 * (1 + (Rational(1, 3) + Rational(7, 3)) / 2) - 1)  # 4σ² over 4 E[Y²] − ψ²


@pytest.mark.parametrize(
    "candidate",
    [
        AIPW.expand(),
        (A - PI) / Var(A, given=[W]) * (Y - MU) + M1 - M0 - E(A * Y / PI - (1 - A) * Y / (1 - PI)),
        (2 * Indicator(Eq(A, 1)) - 1) / density(A, given=[W]) * (Y - MU) + M1 - M0 - E(M1) + E(M0),
    ],
)
def test_respellings_are_proved(candidate):
    verdict = verify(candidate, ATE, OBSERVATIONAL, LAW)
    assert verdict and verdict.proved and verdict.counterexample is None


def test_what_holds_only_at_the_law_is_not_proved():
    candidate = X**2 - E(X**2)  # right if the mean is zero
    verdict = verify(candidate, Var(X), Model(X), Law(stats.Normal(X, 0, 2)))
    assert verdict and not verdict.proved
    assert verify(candidate, Var(X), Model(X)).verdict == "wrong"


@pytest.mark.slow
def test_a_formula_that_needs_a_constant_effect_is_caught():
    candidate = AIPW - (M1 - M0 - ATE)
    assert verify(candidate, ATE, OBSERVATIONAL, LAW)
    assert "component of W" in verify(candidate, ATE, OBSERVATIONAL).diagnosis


@pytest.mark.slow
@pytest.mark.parametrize(
    ("candidate", "words"),
    [
        (AIPW + ATE, "not centred"),
        (-AIPW, "wrong sign"),
        (AIPW / 2, "1/2 times"),
        (AIPW * (1 + 1e-12), "1 + 1e-12 times"),
        (AIPW + 1e-12, "not centred"),
        (AIPW + 1e-12 * M1, "1 + 1e-12 times what it should be"),
        (AIPW - A / PI * (Y - M1), "A term is missing"),
        (AIPW.xreplace({1 - PI: PI}), "Where it has the term"),
    ],
)
def test_diagnoses_and_counterexamples(candidate, words):
    verdict = verify(candidate, ATE, OBSERVATIONAL)
    assert verdict.verdict == "wrong" and not verdict and words in verdict.diagnosis
    example = pickle.loads(pickle.dumps(verdict.counterexample))
    assert example.candidate != example.eif
    assert_digits(se.evaluate(candidate, example.law, example.point), example.candidate, 13)
    assert_digits(se.evaluate(AIPW, example.law, example.point), example.eif, 13)
    assert "Counterexample" in repr(verdict) and "<table>" in verdict._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("candidate", "psi"),
    [
        (Indicator(X <= 0.5001) - Pr(X <= 0.5), Pr(X <= 0.5)),
        (sp.Min(X, 1000) - E(X), E(X)),
        (X - E(X), sp.Abs(E(X))),
        (Pr(X > 170) - Indicator(X > 170), Pr(X > 170)),
    ],
)
def test_errors_that_few_points_or_laws_show(candidate, psi):
    example = verify(candidate, psi, Model(X)).counterexample
    assert_digits(se.numeric_eif(psi, Model(X), example.law, example.point).value, example.eif, 13)
    assert abs(se.evaluate(candidate, example.law, example.point) - example.eif) > 1e-3


@pytest.mark.slow
def test_a_clipped_propensity_is_caught():
    assert verify(A / sp.Max(PI, 0.01) * (Y - M1) + M1 - E(M1), E(M1), OBSERVATIONAL).verdict == "wrong"


def test_a_kink_that_no_law_reaches_is_undecided():
    verdict = verify((X - E(X)) * Indicator(Var(X) > -1), E(X), Model(X))
    assert verdict.verdict == "undecided" and "Pass a law" in verdict.reason


def test_ipw_in_a_trial_is_inefficient():
    verdict = verify(IPW, ATE, TRIAL, LAW)
    assert verdict.verdict == "inefficient" and not verdict
    assert_digits(verdict.relative_efficiency, IPW_EFFICIENCY, 9)
    assert verify(IPW + verdict.missing, ATE, TRIAL, LAW).proved
    assert "0.48" in repr(verdict)


@pytest.mark.slow
@pytest.mark.parametrize("error", [1e-12 * IPW, 1e-12, W - E(W), Indicator((W > 0.3) & (W < 0.31)) * (Y - MU)])
def test_what_is_nearly_a_gradient_is_wrong(error):
    assert verify(IPW + error, ATE, TRIAL, LAW).verdict == "wrong"


@pytest.mark.parametrize(
    ("function", "verdict"),
    [
        (lambda w, a, y: (4 * a - 2) * (y - w - a), "efficient"),
        (lambda Y, W, A: (4 * A - 2) * (Y - W - A) * math.exp(W) / math.exp(W), "efficient"),
        (lambda o: (4 * o[A] - 2) * (o["Y"] - o[W] - o[A]), "efficient"),
        (lambda w, a, y: (4 * a - 2) * (y - w - a) * (1 + 1e-12), "wrong"),
        (lambda w, a, y: (4 * a - 2) * y - 1, "inefficient"),
        (lambda w, a, y: (4 * a - 2) * y - w - 0.5, "wrong"),
        (lambda w, a, y: round((4 * a - 2) * (y - w - a) + 1e-3, 10) - 1e-3 + 1e-11 * math.sin(1e6 * y), "undecided"),
    ],
)
def test_python_functions(function, verdict):
    assert verify(function, ATE, TRIAL, LAW).verdict == verdict


def test_a_python_function_is_tried_in_a_rare_cell():
    law = Law(stats.Bernoulli(A, 1e-9))
    assert verify(lambda a: -1e-9, E(A), Model(A), law).counterexample.point == {A: 1}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("candidate", "psi", "model", "law", "words"),
    [
        (X, density(X).subs(X, 0), Model(X), None, "no influence function"),
        (X - E(X), E(X), Model(X), Law(stats.StudentT(X, 2)), "bound is infinite"),
        (AIPW, ATE, OBSERVATIONAL, Law((W, 1), stats.Bernoulli(A, W), stats.Normal(Y, W, 1)), "bound is infinite"),
        (X, (t := sp.symbols("a b"))[0], Model(X, restrictions=[Eq(E(X), sum(t))], unknowns=t), None, "identify"),
    ],
)
def test_no_eif_no_verdict(candidate, psi, model, law, words):
    verdict = verify(candidate, psi, model, law)
    assert verdict.verdict == "undecided" and not verdict and words in verdict.reason and "Undecided" in repr(verdict)


def test_the_verdict_does_not_rest_on_derive(monkeypatch):
    def doubled(psi, model):
        derivation = se.derive(psi, model)
        derivation.eif *= 2
        return derivation

    monkeypatch.setattr("symeif.verification.claim.derive", doubled)
    for candidate in (X - E(X), 2 * (X - E(X))):
        assert "neither can be trusted" in verify(candidate, E(X), Model(X)).reason


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((X - sp.Symbol("theta"), E(X), Model(X)), {}, "uses theta"),
        ((Y, E(X), Model(X)), {}, "Y is not in the model"),
        (([X, X], E(X), Model(X)), {}, "one for each"),
        (("X", E(X), Model(X)), {}, "never parsed"),
        ((lambda x: x, E(X), Model(X)), {}, "Pass that law"),
        ((lambda: 1, ATE, TRIAL, LAW), {}, "must take a dict"),
        ((X, E(X), Model(X, restrictions=[Eq(Var(X), 2)]), Law(stats.Normal(X, 0, 1))), {}, "outside the model"),
        ((X, E(X), Model(X)), {"names": ["Q"]}, "names is a dict"),
        ((sp.Function("Q")(A), ATE, TRIAL), {"names": {"Q": M1}}, "does not have the arguments"),
        ((X, E(X), Model(X)), {"seed": -1}, "seed"),
        ((X, E(X), Model(X)), {"executor": 2}, "executor"),
    ],
)
def test_bad_input(arguments, options, words):
    with pytest.raises(se.SymEIFError, match=words):
        verify(*arguments, **options)


def test_the_formula_is_confirmed_in_every_arm(monkeypatch):
    """A derivation that has lost a term in one rare arm, or on one side of a threshold, confirms nothing."""
    K = se.Discrete("K", range(4))
    law = Law((K, {0: 0.4, 1: 0.3, 2: 0.2999, 3: 0.0001}), stats.Normal(X, K, 1))
    for lost in (Indicator(Eq(K, 3)) * (X - 3), Indicator(X > 9) * X):

        def lossy(psi, model, lost=lost):
            derivation = se.derive(psi, model)
            derivation.eif -= lost
            return derivation

        monkeypatch.setattr("symeif.verification.claim.derive", lossy)
        assert "neither can be trusted" in verify(X - E(X) - lost, E(X), Model(K, X), law).reason


@pytest.mark.slow
def test_a_restriction_binds_only_the_arm_that_it_is_about():
    model, psi = Model(A, Y, restrictions=[Eq(A * E(Y, given=[A]), A)]), E(Y, given=[Eq(A, 0)])
    law = Law(stats.Bernoulli(A, 0.5), stats.Normal(Y, 1, 1))
    assert verify(0, psi, model, law).verdict == verify(0, psi, model).verdict == "wrong"
    assert verify((1 - A) / (1 - E(A)) * (Y - psi), psi, model, law)


@pytest.mark.slow
def test_a_derivation_s_formula_is_accepted():
    formula = se.derive(ATE, OBSERVATIONAL, names={"g": PI}).formula
    assert verify(formula, ATE, OBSERVATIONAL).proved
    assert verify(formula, ATE, TRIAL, LAW)
    assert "2 times" in verify(2 * se.derive(ATE, OBSERVATIONAL).formula, ATE, OBSERVATIONAL, LAW).diagnosis


def test_a_candidate_may_use_the_user_s_names():
    g, Q = sp.Function("g")(W), sp.Symbol("Q")
    assert verify(A / g * (Y - Q) + Q - E(M1), E(M1), OBSERVATIONAL, LAW, names={"g": PI, "Q": M1}).proved


def test_a_report_is_in_plain_words():
    for report in (verify(AIPW, ATE, OBSERVATIONAL, LAW), verify(X, density(X).subs(X, 0), Model(X))):
        for text in (repr(report), report._repr_html_()):
            assert "`" not in text and "by the numeric route" not in text


def spawning(workers):
    return ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn"))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("pool", [ThreadPoolExecutor, spawning])
def test_an_executor_changes_nothing(pool):
    psi, model = E(X**2), Model(X, restrictions=[Eq(E(X), 1)])
    with pool(2) as executor:
        for candidate in (se.derive(psi, model).eif, X**2 - psi, X**2 - 1):
            serial, parallel = verify(candidate, psi, model), verify(candidate, psi, model, executor=executor)
            assert repr(serial) == repr(parallel) and serial.relative_efficiency == parallel.relative_efficiency
