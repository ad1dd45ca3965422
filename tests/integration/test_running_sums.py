"""Integrals up to many thresholds at once, against closed forms."""

import mpmath as mp
import pytest
import sympy as sp
from support import assert_digits
from sympy import stats

import symeif as se
from symeif import E, Law, Pr

X = se.Continuous("X")
t = sp.Symbol("t", real=True)
LOGISTIC, BELOW = Law(stats.Logistic(X, 0, 1)), Pr(t >= X)


def test_a_distribution_function_at_its_own_variable_is_uniform():
    assert_digits(se.evaluate(E(BELOW.subs(t, X) ** 3), LOGISTIC, digits=25), 0.25, 25)


def test_both_tails_keep_their_digits():
    """The logistic density is F(1 − F), however small."""
    ratio = (BELOW * (1 - BELOW)).subs(t, X) / se.density(X)
    assert_digits(se.evaluate(E(X**2 * ratio**2), LOGISTIC), mp.pi**2 / 3, 14)


def test_the_residual_of_a_distribution_function_dies_away():
    """∫ F(1 − F) is half of Gini's mean difference, whose EIF is E|X − x| − 2 here."""
    found = se.derive(sp.Integral(BELOW * (1 - BELOW), (t, -sp.oo, sp.oo))).evaluate(LOGISTIC, {X: 1}, digits=10)
    assert_digits(found, 2 * mp.log(1 + mp.e) - 3, 10)


@pytest.mark.parametrize("scale", ["1", "1/10", "1/10000"])
def test_mass_between_two_thresholds_is_not_missed(scale):
    K = se.Discrete("K", range(40))
    law = Law(stats.Logistic(X, sp.Rational(31, 3), sp.Rational(scale)), stats.DiscreteUniform(K, range(40)))
    with mp.workdps(30):
        want = sum(1 / (1 + mp.exp((mp.mpf(31) / 3 - k) / mp.mpf(scale))) ** 2 for k in range(40)) / 40
    assert_digits(se.evaluate(E(BELOW.subs(t, K) ** 2), law), want, 15)
