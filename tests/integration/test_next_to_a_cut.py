"""Kinks, jumps and singularities that lie next to the end of a panel, against closed forms."""

import mpmath as mp
import pytest
import sympy as sp
from support import assert_digits
from sympy import Rational, stats

import symeif as se
from symeif import E, Law, Model, Pr, density

X, Z, A = se.Continuous("X", 0, 1), se.Continuous("Z"), se.Binary("A")
FLAT, RISING, NORMAL = Law(stats.Uniform(X, 0, 1)), Law(stats.Beta(X, 2, 1)), Law(stats.Normal(Z, 0, 1))


@pytest.mark.parametrize("power", [6, 14, 30])
def test_a_searched_boundary_next_to_the_support_is_found(power):
    gap = Rational(1, 10**power)
    near = 1 - gap
    assert_digits(se.evaluate(Pr(near**3 + near < X**3 + X), FLAT), gap, 15)
    assert_digits(se.evaluate(Pr(gap**3 + gap > X**3 + X), FLAT), gap, 15)
    assert_digits(se.evaluate(Pr(gap**-3 + gap < X**-3 + X), FLAT), gap, 15)


@pytest.mark.parametrize("x", ["0.4", "0.499999", "0.5", "0.6"])
def test_a_study_in_which_a_jump_moves_past_the_end_of_the_window(x):
    """The perturbed density is piecewise linear, so the mass where it exceeds 1 is a sum of trapezoids."""
    epsilons, lambdas = ["1e-40", "1e-20", "1e-10", "1e-4"], ["0.1", "1e-12"]
    study = se.study(Pr(density(X) > 1), Model(X), RISING, {X: x}, epsilons=epsilons, lambdas=lambdas)
    for epsilon in epsilons:
        for lam in lambdas:
            e, half, centre, mass = Rational(epsilon), Rational(lam), Rational(x), 0
            for a, b, k in (0, centre - half, 0), (centre - half, centre + half, e / (2 * half)), (centre + half, 1, 0):
                start = min(max((1 - k) / (2 * (1 - e)), a), b)
                mass += (1 - e) * (b**2 - start**2) + k * (b - start)
            assert_digits(study[epsilon, lam], (mass - Rational(3, 4)) / e, 14)


def test_a_level_set_that_ends_just_outside_the_window():
    with mp.workdps(30):
        z = mp.sqrt(-2 * mp.log(mp.sqrt(2 * mp.pi) / 5))
        want = 2 * mp.ncdf(-z) - 2 / (5 * z)
    got = se.secant(Pr(density(Z) > 0.2), Model(Z), NORMAL, {Z: "1.07515"}, epsilon="1e-30", lam=0.1)
    assert_digits(got, want, 14)


def test_the_eif_next_to_a_kink_of_a_regression():
    law, psi = Law(stats.Uniform(X, 0, 1), stats.Bernoulli(A, X)), E(sp.Max(E(A, given=[X]), 0.5))
    assert_digits(se.numeric_eif(psi, Model(X, A), law, {X: 0.499999, A: 1}).value, "-0.125", 15)


def test_a_singularity_at_only_the_unperturbed_end_of_a_secant():
    """The entropy, with the kernel on the edge at which the density vanishes."""
    got = se.secant(-E(sp.log(density(X))), Model(X), RISING, {X: 0}, epsilon="1e-8", lam="1e-4")
    with mp.workdps(50):
        e, lam = mp.mpf("1e-8"), mp.mpf("1e-4")

        def entropy(a, b, k):
            ends = [2 * (1 - e) * x + k for x in (a, b)]
            low, high = (q * q * (1 - 2 * mp.log(q)) / (8 * (1 - e)) for q in ends)
            return high - low

        assert_digits(got, (entropy(0, lam, e / lam) + entropy(lam, 1, 0) - (0.5 - mp.log(2))) / e, 14)


def test_a_kink_in_something_with_no_mean_is_no_reason_to_refuse():
    """∫ min(p, 1/5) has the gradient 1{p < 1/5}."""
    psi = E(sp.Min(1, 0.2 / density(Z)))
    with mp.workdps(30):
        want = -2 * mp.ncdf(-mp.sqrt(-2 * mp.log(mp.sqrt(2 * mp.pi) / 5)))
    assert_digits(se.derive(psi, Model(Z)).evaluate(NORMAL, {Z: 0.5}), want, 14)
