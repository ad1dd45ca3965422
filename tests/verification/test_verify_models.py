"""With no law, `verify` finds generic ones in every kind of model. Each candidate is a textbook formula."""

import pytest
import sympy as sp
from cases import expit
from support import assert_digits
from sympy import Eq, Rational, stats

import symeif as se
from symeif import Cov, E, Indicator, Model, Pr, Var, density, verify

X, Y, U, V = se.Continuous("X"), se.Continuous("Y"), se.Continuous("U", 0, 1), se.Continuous("V", 0, 1)
A, B, K, N = se.Binary("A"), se.Binary("B"), se.Discrete("K", range(3)), se.Discrete("N", sp.S.Naturals0)
a, b, t = sp.symbols("a b t")


def model(variables, *restrictions, unknowns=()):
    return Model(*variables, restrictions=list(restrictions), unknowns=unknowns)


def moment(instrument, residual, slope):
    """The influence function of the root of E[instrument · residual]."""
    return instrument * residual / E(instrument * slope)


def conditional(Z, residual, slope):
    """The optimal instrument's influence function, and a naive one's."""
    best = E(slope, given=[Z]) / E(residual**2, given=[Z])
    return moment(best, residual, slope), moment(1 + Z, residual, slope)


def tail(c, g):
    below = Indicator(c >= X) - Pr(c >= X)
    return below - E(below * g) / E(g**2) * g, below


# parameter, model, the EIF, another gradient
PROBLEMS = {
    "known symbols": (Pr(t >= X), model([X], Eq(E(X), a)), *tail(t, X - a)),
    "mean far from zero": (Pr(X <= 180), model([X], Eq(E(X), 170)), *tail(180, X - 170)),
    "median": (Pr(X <= 4), model([X], Eq(se.Quantile(X, 0.5), 3)), *tail(4, Indicator(X <= 3) - 0.5)),
    "symmetry": (
        Pr(X <= 1),
        model([X], se.Symmetric(X)),
        (Indicator(X <= 1) + Indicator(X >= -1)) / 2 - Pr(X <= 1),
        Indicator(X <= 1) - Pr(X <= 1),
    ),
    "common mean": (
        a,
        model([K, Y], Eq(E(K), a), Eq(E(Y), a), unknowns=[a]),
        Y - a - Cov(Y, Y - K) / Var(Y - K) * (Y - K),
        K - a,
    ),
    "binary regression": (
        b,
        model([K, A], Eq(E(A, given=[K]), p := expit(b * K)), unknowns=[b]),
        *conditional(K, A - p, K * p * (1 - p)),
    ),
    "count regression": (
        b,
        model([K, N], Eq(E(N, given=[K]), m := sp.exp(b * K)), unknowns=[b]),
        *conditional(K, N - m, K * m),
    ),
    "bounded regression": (
        b,
        model([K, U], Eq(E(U, given=[K]), 0.5 + b * K), unknowns=[b]),
        *conditional(K, U - 0.5 - b * K, K),
    ),
    "instrument": (b, model([K, A, Y], Eq(E(Y - b * A, given=[K]), 0), unknowns=[b]), *conditional(K, Y - b * A, A)),
    "parametric": (E(N**2), model([N], stats.Poisson(N, a), unknowns=[a]), (1 + 2 * a) * (N - a), N**2 - a - a**2),
    "moment across a factorization": (
        E(A * K),
        model([A, K], se.Independent(A, K), Eq(E(K), 1.5)),
        1.5 * (A - E(A)),
        A * K - E(A * K),
    ),
}


QUICK = "known symbols", "symmetry"


@pytest.mark.parametrize("name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in PROBLEMS])
def test_each_kind_of_model(name):
    psi, within, eif, other = PROBLEMS[name]
    assert verify(eif, psi, within).verdict == "efficient"
    assert verify(other, psi, within).verdict == "inefficient"


@pytest.mark.slow
def test_an_instrument_model_has_confounding():
    psi, within, *_ = PROBLEMS["instrument"]
    assert verify(moment(A, Y - b * A, A), psi, within).verdict == "wrong"


@pytest.mark.slow
def test_a_conditional_quantile():
    within = model([A, Y], Eq(Pr(b * (1 + A) >= Y, given=[A]), 0.25), unknowns=[b])
    slope = (1 + A) * density(Y, given=[A]).subs(Y, b * (1 + A))
    assert verify(moment(slope, 0.25 - Indicator(b * (1 + A) >= Y), slope), b, within, digits=6)


@pytest.mark.slow
def test_known_symbols_take_values_from_at_or_from_the_law():
    psi, within, eif, other = PROBLEMS["known symbols"]
    verdict = verify(other, psi, within, se.Law(stats.Normal(X, 2, 1)), at={t: 2})
    assert_digits(verdict.relative_efficiency, 1 - 2 / sp.pi, 9)
    example = verify(2 * eif, psi, within).counterexample
    assert_digits(se.numeric_eif(psi, within, example.law, example.point).value, example.eif, 13)
    assert verify(sp.Abs(t) * (X - E(X)), t * E(X), Model(X)).verdict == "wrong"


def test_an_event_that_the_model_rules_out():
    """Where A > B cannot happen, A·B is A."""
    assert verify(A - E(A), E(A * B), model([A, B], Eq(Pr(A > B), 0)))


def test_vectors():
    psi, right = sp.Matrix([E(X), Var(X)]), [X - E(X), (X - E(X)) ** 2 - Var(X)]
    assert verify(right, psi, Model(X)).proved
    assert "entry 1" in verify([right[0], X**2 - E(X**2)], psi, Model(X)).diagnosis
    shares = verify(right, psi, model([X], Eq(E(X**3), 0)), se.Law(stats.Normal(X, 0, 1))).relative_efficiency
    assert_digits(shares[0], Rational(2, 5), 9)
    assert_digits(shares[1], 1, 9)


def test_a_parameter_that_is_a_python_function():
    assert verify(X - E(X), lambda law: se.evaluate(E(X), law), Model(X))


@pytest.mark.slow
def test_no_closed_form():
    margins = model([U, V], Eq(density(U), 1), Eq(density(V), 1))
    independent, eif = se.Law((U, 1), (V, 1)), (U - 0.5) * (V - 0.5)
    assert verify(eif, E(U * V), margins, independent)
    assert verify(eif, E(U * V), margins).verdict == "wrong"
    assert_digits(
        verify(U * V - 0.25, E(U * V), margins, independent, digits=10).relative_efficiency, Rational(1, 7), 9
    )


@pytest.mark.slow
def test_many_continuous_variables():
    covariates = [se.Continuous(f"W{k}") for k in range(4)]
    mu, pi = E(Y, given=[*covariates, Eq(A, 1)]), E(A, given=covariates)
    psi, within = E(mu), Model(*covariates, A, Y)
    assert verify(A / pi * (Y - mu) + mu - psi, psi, within)
    c = verify(A / E(A, given=covariates[1:]) * (Y - mu) + mu - psi, psi, within).counterexample
    assert_digits(se.numeric_eif(c.psi, c.model, c.law, c.point).value, c.eif, 13)
    assert_digits(se.evaluate(c.expression, c.law, c.point), c.candidate, 13)
