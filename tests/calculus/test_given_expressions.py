"""Conditioning on expressions. Every expected value is worked out by hand."""

import math

import pytest
import sympy as sp
from sympy import Eq, stats

import symeif as se
from symeif import E, Law, Pr, density, derive, evaluate

U, X, Z, Y = se.Continuous("U", 0, 1), se.Continuous("X"), se.Continuous("Z"), se.Continuous("Y")
A, B = se.Binary("A"), se.Binary("B")
NORMALS = Law(stats.Normal(X, 0, 1), stats.Normal(Z, 0, 1))
COINS = Law(stats.Bernoulli(A, 0.5), stats.Bernoulli(B, 0.25))
MIXED = Law((U, 2 * U), stats.Bernoulli(A, 0.5))

VALUES = {
    "a sum of coins": (E(A, given=[A + B]), COINS, {A: 0, B: 1}, 3 / 4),
    "a sum of normals": (E(X, given=[X + Z]), NORMALS, {X: 1, Z: 2}, 1.5),
    "a level": (E(X, given=[Eq(X - 2 * Z, 5)]), NORMALS, {}, 1),
    "two branches": (E(U, given=[(U - 0.5) ** 2]), MIXED, {U: 0.25}, 0.25**2 + 0.75**2),
    "an atom": (E(U, given=[A * U]), MIXED, {U: 0.25, A: 0}, 2 / 3),
    "beside an atom": (E(U, given=[A * U]), MIXED, {U: 0.25, A: 1}, 0.25),
    "a step": (E(U, given=[se.Indicator(U > 0.5)]), MIXED, {U: 0.25}, 1 / 3),
    "the density of a sum": (density(X + Z), NORMALS, {X: 1, Z: 1}, math.exp(-1) / math.sqrt(4 * math.pi)),
    "the density with no inverse": (density(U + sp.exp(U)), MIXED, {U: 0.5}, 1 / (1 + math.exp(0.5))),
}


@pytest.mark.parametrize("name", VALUES)
def test_a_value(name):
    expr, law, at, expected = VALUES[name]
    assert float(evaluate(expr, law, at, digits=8)) == pytest.approx(expected)


@pytest.mark.slow
def test_the_eif_of_a_squared_regression_on_an_index():
    """It is 2·m·X − m² − ψ, and here m = (X + Z)/2 and ψ = 1/2."""
    found = derive(E(E(X, given=[X + Z]) ** 2)).evaluate(NORMALS, {X: 1, Z: 2}, digits=7)
    assert float(found) == pytest.approx(2 * 1.5 - 1.5**2 - 0.5)


def test_the_eif_given_a_sum_of_coins():
    found = derive(E(A, given=[Eq(A + B, 1)])).evaluate(COINS, {A: 0, B: 1})
    assert float(found) == pytest.approx((0 - 3 / 4) / 0.5)


def test_adjusting_for_the_propensity_score_has_the_aipw_eif():
    """The score is monotone in U, so the parameter is E[E[Y | U, A = 1]] near this law."""
    psi = E(E(Y, given=[Pr(Eq(A, 1), given=[U]), Eq(A, 1)]))
    law = Law((U, 1), stats.Bernoulli(A, (1 + U) / 3), stats.Normal(Y, U + A, 1))
    assert float(derive(psi).evaluate(law, {U: 0.2, A: 1, Y: 2}, digits=6)) == pytest.approx(0.8 / 0.4 + 1.2 - 1.5)


def test_two_continuous_variables_may_not_be_equated():
    with pytest.raises(se.SymEIFError, match=r"Eq\(X - Z, 0\)"):
        E(X, given=[Eq(X, Z)])
