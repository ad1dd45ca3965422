"""Parameters that rank a regression, whose level sets move with the perturbation."""

import gmpy2
import mpmath
import pytest
import sympy as sp
from support import assert_digits
from sympy import Eq, Rational, stats

import symeif as se
from symeif import E, Law, Model, Pr
from symeif.integration.refine import Ladder

W, A, t = se.Continuous("W", 0, 1), se.Binary("A"), sp.Symbol("t")
best = E(A, given=[W])
AREA = (
    E(Pr(best < t, given=[Eq(A, 0)]).subs(t, best), given=[Eq(A, 1)]),
    Model(W, A),
    Law(stats.Uniform(W, 0, 1), stats.Bernoulli(A, (1 + 2 * W) / 4)),
    {W: 0.3, A: 1},
)


def area_by_hand(epsilon, lam):
    """The regression is linear inside the kernel's window and outside it, so its level sets are known."""
    first, last, height = mpmath.mpf("0.3") - lam, mpmath.mpf("0.3") + lam, epsilon / (2 * lam)

    def cases(w, inside):
        return (1 - epsilon) * (1 + 2 * w) / 4 + height * inside

    def level(w, inside):
        return cases(w, inside) / (1 - epsilon + height * inside)

    def place(value, inside):
        return 2 * (value * (1 - epsilon + height * inside) - height * inside) / (1 - epsilon) - 0.5

    def controls_below(value):
        ends = [(a, min(max(place(value, k), a), b)) for a, b, k in [(0, first, 0), (first, last, 1), (last, 1, 0)]]
        return sum((3 * b - b * b - 3 * a + a * a) / 2 for a, b in ends)

    meetings = [place(level(end, j), k) for end in (first, last) for j in (0, 1) for k in (0, 1)]
    points = sorted({0, 1, first, last, *meetings})
    total = mpmath.quad(lambda w: controls_below(level(w, k := first < w < last)) * cases(w, k), points)
    return total / ((1 + epsilon) / 2)


@pytest.mark.parametrize("kernel", [None, "uniform"])
def test_the_area_under_the_best_predictors_roc_curve(kernel):
    found = se.numeric_eif(*AREA, digits=8, kernel=kernel)
    assert abs(found.value + mpmath.mpf(157) / 300) <= found.error < 1e-8


@pytest.mark.parametrize(("epsilon", "lam"), [("1e-6", "1e-2"), ("1e-16", "1e-8")])
def test_its_secant(epsilon, lam):
    with mpmath.workdps(40):
        step, width = mpmath.mpf(epsilon), mpmath.mpf(lam)
        want = (area_by_hand(step, width) - area_by_hand(0, width)) / step
    assert_digits(se.secant(*AREA, epsilon=epsilon, lam=lam, digits=12), want, 11)


def test_a_ranked_regression_that_jumps_in_the_law_itself():
    """The ranks of a continuous quantity are uniform, so their mean square is 1/3."""
    law = Law(stats.Uniform(W, 0, 1), stats.Bernoulli(A, (1 + 2 * W**3) / 4 - se.Indicator(W > 0.5) / 5000))
    assert_digits(se.evaluate(E(Pr(best < t).subs(t, best) ** 2), law, digits=12), Rational(1, 3), 11)


def test_a_slope_that_is_lost_in_magnified_errors_is_not_zero():
    errors = iter([6, 3, 965, 5618, 187, *(10.0**-k for k in range(4, 40, 4))])

    found = Ladder(5).settle(lambda _: [gmpy2.mpfr(next(errors) - 0.2)], scale=lambda: 1)
    assert found.values[0] == pytest.approx(-0.2)
