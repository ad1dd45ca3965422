"""A column of secants shares its work, and each cell is still the secant."""

import gmpy2
import mpmath as mp
import pytest
import sympy as sp
from support import assert_digits
from sympy import Eq, stats

import symeif as se
from symeif.integration.plan import Plan
from symeif.integration.refine import Settled
from symeif.numeric.columns import Interpolated, rational

EPSILONS = [sp.Rational(1, 10**k) for k in range(45, 0, -3)]


@pytest.mark.parametrize(
    ("curve", "most"),
    [(lambda e: 2 - 5 * e + 300 * e**2, 7), (lambda e: 2 + gmpy2.sqrt(e), 15), (lambda e: 2 + e**2 * 10**20, 15)],
    ids=["smooth", "root", "no first order"],
)
def test_only_what_is_straight_is_read_off_a_line(curve, most):
    asked = []

    def secant(epsilon):
        asked.append(epsilon)
        return Settled([curve(gmpy2.mpfr(rational(epsilon)))], [gmpy2.mpfr(0)], Plan(18))

    column = Interpolated(secant, EPSILONS, sp.Rational(1, 500), 15)
    with gmpy2.context(precision=200):
        for epsilon in EPSILONS:
            assert abs(column(epsilon).values[0] / curve(gmpy2.mpfr(rational(epsilon))) - 1) < 1e-17
    assert len(asked) == len(set(asked)) <= most


def by_one_system(epsilon):
    """The partially linear projection's β, from all its conditions at once."""
    arms = [(w, a) for w in (0, 1) for a in (0, 1)]

    def masses(w, a):
        p = mp.mpf(2 + w + 3 * a) / 10
        cells = enumerate([(1 - p) ** 2, 2 * p * (1 - p), p**2])
        return [(y, (1 - epsilon) * mass / 4 + epsilon * ((w, a, y) == (1, 1, 0))) for y, mass in cells]

    def conditions(beta, *rest):
        xi = dict(zip(arms, rest[2:]))
        pulls = {arm: xi[arm] * sum(q for _, q in masses(*arm)) for arm in arms}
        residuals = {(w, a): [(y - rest[w] - beta * a, q) for y, q in masses(w, a)] for w, a in arms}
        moments = [sum(q * r / (1 - xi[arm] * r) for r, q in residuals[arm]) for arm in arms]
        return [*moments, *(pulls[w, 0] + pulls[w, 1] for w in (0, 1)), pulls[0, 1] + pulls[1, 1]]

    return mp.findroot(conditions, [0.6, 0.4, 0.6, 0, 0, 0, 0])[0]


def test_nested_solves_taken_together_reach_the_projection():
    W, A, Y = se.Binary("W"), se.Binary("A"), se.Discrete("Y", range(3))
    beta, g = sp.Symbol("beta"), sp.Function("g")
    model = se.Model(W, A, Y, restrictions=[Eq(se.E(Y, given=[W, A]), g(W) + beta * A)], unknowns=[beta, g])
    law = se.Law(stats.Bernoulli(W, 0.5), stats.Bernoulli(A, 0.5), stats.Binomial(Y, 2, (2 + W + 3 * A) / 10))
    epsilons = [f"1e-{k}" for k in (40, 30, 20, 14, 9, 5, 3, 2)]
    study = se.study(beta, model, law, {W: 1, A: 1, Y: 0}, epsilons=epsilons, lambdas=[0.1], digits=20)
    with mp.workdps(80):
        for epsilon in epsilons:
            assert_digits(study[epsilon, 0.1], (by_one_system(mp.mpf(epsilon)) - mp.mpf(3) / 5) / mp.mpf(epsilon), 19)
