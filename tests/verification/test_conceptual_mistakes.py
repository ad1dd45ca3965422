"""A report names the nuisance that was treated as known, the term that it gives, and the right EIF."""

import pickle

import pytest
import sympy as sp
from support import assert_digits
from sympy import Eq, stats

import symeif as se
from symeif import E, Model, verify

W, A, D, Y = se.Continuous("W", 0, 1), se.Binary("A"), se.Binary("D"), se.Continuous("Y")
PI, SHARE = E(A, given=[W]), E(A)
M0, M1, D0, D1 = (E(f, given=[W, Eq(A, a)]) for f in (Y, D) for a in (0, 1))
ATE, UPTAKE, ATT = E(M1 - M0), E(D1 - D0), E(M1 - M0, given=[Eq(A, 1)])
FACTORS = stats.Uniform(W, 0, 1), stats.Bernoulli(A, (1 + W) / 3), stats.Bernoulli(D, (W + 2 * A) / 4)
LAW = se.Law(*FACTORS, stats.Normal(Y, W + A * W + 2 * D, 1))


def aipw(f, f1, f0):
    return A / PI * (f - f1) - (1 - A) / (1 - PI) * (f - f0) + f1 - f0


# the parameter, the mistake, the nuisance that it treats as known, and the textbook term that it lacks
MISTAKES = {
    "inverse weighting": (E(M1), A * Y / PI - E(M1), PI, -(A - PI) / PI * M1),
    "inverse weighting of both arms": (
        ATE,
        A * Y / PI - (1 - A) * Y / (1 - PI) - ATE,
        PI,
        -(A - PI) * (M1 / PI + M0 / (1 - PI)),
    ),
    "plug-in": (E(M1), M1 - E(M1), M1, A / PI * (Y - M1)),
    "denominator of a ratio": (
        ATE / UPTAKE,
        (aipw(Y, M1, M0) - ATE) / UPTAKE,
        UPTAKE,
        -ATE / UPTAKE**2 * (aipw(D, D1, D0) - UPTAKE),
    ),
    "share of the treated": (
        ATT,
        (A - (1 - A) * PI / (1 - PI)) * (Y - M0) / SHARE - ATT,
        SHARE,
        -ATT * (A - SHARE) / SHARE,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MISTAKES)
def test_the_nuisance_the_term_and_the_eif(name):
    psi, mistake, nuisance, term = MISTAKES[name]
    report = verify(mistake, psi, Model(W, A, D, Y) if psi.has(UPTAKE) else Model(W, A, Y))
    assert report.verdict == "wrong" and report.treats_as_known == (nuisance,)
    assert f"{nuisance} is treated as known" in report.diagnosis and str(report.missing) in report.diagnosis
    assert all(words in repr(report) for words in ("treated as known", "A term is missing", "The EIF is"))
    for arm in (0, 1):
        at = {W: 0.3, A: arm, D: 1, Y: 2}
        assert_digits(se.evaluate(report.missing + 1, LAW, at), se.evaluate(term + 1, LAW, at), 12)
        assert_digits(se.evaluate(report.eif, LAW, at), se.evaluate(mistake + term, LAW, at), 12)


def test_the_report_keeps_the_user_s_spelling_and_names():
    report = verify(A * Y / PI - E(M1), E(M1), Model(W, A, Y), names={"g": PI, "Q": M1})
    assert report.eif.has(PI) and report.missing.has(PI)
    assert "if g(W) is treated as known" in repr(report) and "Y - Q(W)" in repr(report)
    assert repr(pickle.loads(pickle.dumps(report))) == repr(report)


def test_a_missing_integral_stays_an_integral():
    Z, u = se.Continuous("Z", 0), sp.Symbol("u")
    rate, at_risk = se.hazard(Z, Eq(D, 1)).subs(Z, u), se.Pr(u <= Z)
    psi, jump = sp.Integral(rate, (u, 0, 1)), D * se.Indicator(Z <= 1) / at_risk.subs(u, Z)
    law = se.Law(stats.Exponential(Z, 2), stats.Bernoulli(D, 0.5))
    missing = verify(jump - sp.Integral(2 * rate / at_risk, (u, 0, sp.Min(Z, 1))), psi, Model(Z, D), law).missing
    assert_digits(se.evaluate(missing, law, {Z: 0.5, D: 1}), (sp.E - 1) / 2, 12)


def test_two_nuisances_at_once():
    X = se.Continuous("X")
    psi = E(X) * E(X**2) * E(X**3)
    report = verify(E(X) * E(X**2) * (X**3 - E(X**3)), psi, Model(X))
    assert set(report.treats_as_known) == {E(X), E(X**2)}


def test_a_slip_of_the_pen_blames_no_nuisance():
    report = verify(A / (1 - PI) * (Y - M1) + M1 - E(M1), E(M1), Model(W, A, Y))
    assert report.verdict == "wrong" and not report.treats_as_known and "The EIF is" in repr(report)
