"""Restrictions that share an unknown function, or that follow from one another."""

import itertools

import pytest
import sympy as sp
from support import assert_digits
from sympy import Eq, Rational, stats

from symeif import Binary, Continuous, Discrete, E, Independent, Law, Model, Pr, Var, derive, numeric_eif

W, A, M, Y = Binary("W"), Binary("A"), Binary("M"), Discrete("Y", [0, 1, 3])
a, b = sp.symbols("a b")
g, h = sp.Function("g"), sp.Function("h")
OUTCOME = [dict(zip((0, 1, 3), (Rational(k, sum(row)) for k in row))) for row in ((3, 2, 2), (2, 1, 3))]
POINT = {W: 1, A: 1, Y: 3}


def chain(variable, masses, digits=None):
    """W, then A given W, then `variable` given A alone. With `digits`, it is that only up to rounding."""
    table = {}
    for w, arm, value in itertools.product((0, 1), (0, 1), masses[0]):
        treated = Rational(1, 3) + Rational(w, 7)
        mass = Rational(2 + w, 5) * (treated if arm else 1 - treated) * masses[arm][value]
        table[w, arm, value] = str(mass.evalf(digits)) if digits else mass
    return Law(((W, A, variable), table))


def assert_both_routes(psi, model, law, at, want, digits=10):
    assert_digits(derive(psi, model).evaluate(law, at, digits=digits), want, digits)
    assert_digits(numeric_eif(psi, model, law, at, digits=digits).value, want, digits)


def test_unknown_mean_and_variance_functions_restrict_nothing():
    law = Law(((W, Y), {(0, 0): 0.2, (0, 1): 0.1, (0, 3): 0.2, (1, 0): 0.1, (1, 1): 0.2, (1, 3): 0.2}))
    model = Model(W, Y, restrictions=[Eq(E(Y, given=[W]), g(W)), Eq(Var(Y, given=[W]), h(W))], unknowns=[g, h])
    assert_both_routes(E(h(W)), model, law, {W: 1, Y: 3}, (3 - Rational(8, 5)) ** 2 - Rational(164, 100))


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1])
def test_one_function_in_two_arms_is_the_partially_linear_model(order):
    arms = [Eq(E(Y, given=[W, Eq(A, arm)]), g(W) + a * arm) for arm in (0, 1)][::order]
    whole = Model(W, A, Y, restrictions=[Eq(E(Y, given=[W, A]), g(W) + a * A)], unknowns=[a, g])
    want = numeric_eif(a, whole, law := chain(Y, OUTCOME), POINT).value
    assert_both_routes(a, Model(W, A, Y, restrictions=arms, unknowns=[a, g]), law, POINT, want)


def test_a_function_that_is_a_conditional_median():
    Z = Continuous("Z")
    model = Model(A, Z, restrictions=[Eq(Pr(g(A) >= Z, given=[A]), 0.5)], unknowns=[g])
    law = Law(stats.Bernoulli(A, 0.5), stats.Normal(Z, 1 + 2 * A, 1 + A))
    assert_digits(derive(g(1) - g(0), model).evaluate(law, {A: 1, Z: 4}, digits=8), 2 * sp.sqrt(2 * sp.pi), 8)


@pytest.mark.slow
@pytest.mark.parametrize("rounding", [None, 16])
def test_an_independence_that_a_factor_implies_changes_nothing(rounding):
    law = chain(M, [{0: 1 - p, 1: p} for p in (Rational(1, 3), Rational(10, 21))], rounding)
    restrictions = [stats.Bernoulli(M, a + b * A), Independent(M, W, given=[Eq(A, 0)])]
    untreated = Rational(2, 5) * Rational(2, 3) + Rational(3, 5) * Rational(11, 21)
    model = Model(W, A, M, restrictions=restrictions, unknowns=[a, b])
    assert_both_routes(b, model, law, {W: 1, A: 0, M: 1}, -(1 - Rational(1, 3)) / untreated)


@pytest.mark.slow
@pytest.mark.parametrize("rounding", [None, 16])
def test_an_independence_that_a_regression_half_implies(rounding):
    """With Y ⫫ W given A, g is the constant E[Y | A=0], and a + g is E[Y | A=1]."""
    restrictions = [Independent(Y, W, given=[A]), Eq(E(Y, given=[W, A]), g(W) + a * A)]
    treated = Rational(2, 5) * Rational(1, 3) + Rational(3, 5) * Rational(10, 21)
    model = Model(W, A, Y, restrictions=restrictions, unknowns=[a, g])
    assert_both_routes(a + E(g(W)), model, chain(Y, OUTCOME, rounding), POINT, (3 - Rational(5, 3)) / treated)
