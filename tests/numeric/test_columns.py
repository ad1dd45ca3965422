"""A column of secants shares its work, and each cell is still the secant."""

import itertools

import mpmath as mp
import pytest
import sympy as sp
from benchmarks import plain
from cases import CASES
from support import assert_digits
from sympy import Eq, stats

import symeif as se
from symeif import examples


@pytest.mark.parametrize("lambdas", [["1e-1", "1e-2", "1e-4", "1e-10"], ["1e-10", "1e-4", "1e-2", "1e-1"]])
def test_cells_of_a_batch_match_the_plain_script(lambdas):
    epsilons = [f"1e-{k}" for k in range(2, 21, 2)]
    study = se.study(*examples.average_density(), epsilons=epsilons, lambdas=lambdas, digits=30)
    for cell in ("1e-2", "1e-4"), ("1e-14", "1e-10"), ("1e-16", "1e-1"):
        assert_digits(study[cell], plain.average_density(*cell), 29)


@pytest.mark.parametrize("variables", [1, 2], ids=["in a batch", "cell by cell"])
@pytest.mark.parametrize("shape", [lambda u: sp.Max(0, 1 - abs(u)), lambda u: sp.exp(-(u**2))], ids=["tent", "bell"])
def test_every_cell_is_computed_so_a_bump_at_one_shows(shape, variables):
    """The mean moves by 2ε, and the bump is at ε = 1e-30."""
    Z, W = se.Continuous("Z"), se.Continuous("W")
    mean, law = se.E(Z), se.Law(*[stats.Normal(Z, 0, 1), stats.Normal(W, 0, 1)][:variables])
    psi, at = mean * (1 + shape(mean * 10**31 - 20)), dict([(Z, 2), (W, 0)][:variables])
    epsilons = [f"1e-{k}" for k in range(4, 41, 2)]
    study = se.study(psi, se.Model(*at), law, at, epsilons=epsilons, lambdas=[0.1], digits=10)
    for epsilon in epsilons:
        assert_digits(study[epsilon, 0.1], 4 if epsilon == "1e-30" else 2, 10)


def test_a_batch_beside_a_narrow_kernel():
    """Near a narrow kernel the entropy is a series in ε / λ. Under a uniform law it has a closed form."""
    X = se.Continuous("X", 0, 1)
    epsilons, lambdas = [f"1e-{k}" for k in range(2, 41, 3)], ["1e-3", "1e-9"]
    problem = se.E(sp.log(se.density(X))), se.Model(X), se.Law(stats.Uniform(X, 0, 1)), {X: 0.5}
    study = se.study(*problem, epsilons=epsilons, lambdas=lambdas, digits=20)
    with mp.workdps(150):
        for cell in itertools.product(epsilons, lambdas):
            e, width = mp.mpf(cell[0]), 2 * mp.mpf(cell[1])
            parts = (1 - width, 1 - e), (width, 1 - e + e / width)
            assert_digits(study[cell], sum(length * q * mp.log(q) for length, q in parts) / e, 19)


@pytest.mark.parametrize("x", ["0", "0.02", "0.5"])
def test_a_window_that_is_cut_at_the_support_is_taken_on_the_kernels_nodes(x):
    """The mean of the squared regression of Y on a uniform X, where that regression is X."""
    X, Y = se.Continuous("X", 0, 1), se.Continuous("Y")
    law = se.Law(stats.Uniform(X, 0, 1), stats.Normal(Y, X, 1))
    got = se.secant(se.E(se.E(Y, given=[X]) ** 2), se.Model(X, Y), law, {X: x, Y: 3}, epsilon="0.01", lam="0.05")
    with mp.workdps(40):
        e, first, last = mp.mpf("0.01"), max(0, mp.mpf(x) - mp.mpf("0.05")), mp.mpf(x) + mp.mpf("0.05")
        k = e / (last - first)
        inside = mp.quad(lambda u: ((1 - e) * u + 3 * k) ** 2 / (1 - e + k), [first, last])
        assert_digits(got, ((1 - e) * (1 - last**3 + first**3) / 3 + inside - mp.mpf(1) / 3) / e, 14)


def test_a_rule_that_a_late_cell_raises_in_two_plans_is_not_taken_for_their_agreement():
    """The projection into exp(θ₁x + θ₂x² + θ₃x³) · Beta(3, 5) with mean 3/8, from its Lagrange conditions."""
    study = se.study(*CASES["sieve_of_three"](), epsilons=["1e-27", "1e-2"], lambdas=["0.05"])
    with mp.workdps(30):
        e, ends = mp.mpf("0.01"), (mp.mpf("0.55"), mp.mpf("0.65"))
        rule = [((t + 1) / 2, w / 2) for t, w in mp.calculus.quadrature.GaussLegendre(mp.mp).calc_nodes(4, 100)]

        def tilted(*theta):
            heights = [x**2 * (1 - x) ** 4 * mp.exp(x * mp.polyval(theta[::-1], x)) for x, _ in rule]
            return [height / mp.fdot(heights, (w for _, w in rule)) for height in heights]

        def moments(density):
            return [mp.fsum(w * p * x**k for (x, w), p in zip(rule, density)) for k in range(5)]

        kernel = [(ends[1] ** (k + 1) - ends[0] ** (k + 1)) * 10 / (k + 1) for k in range(5)]
        wanted = [(1 - e) * a + e * b for a, b in zip(moments(tilted(0)), kernel)]

        def conditions(xi, *theta):
            m = moments(tilted(*theta))
            return [m[1] - mp.mpf(3) / 8, *(wanted[k] - m[k] - xi * (m[k + 1] - m[k] * m[1]) for k in (1, 2, 3))]

        density = tilted(*mp.findroot(conditions, [0, 0, 0, 0])[1:])
        value = mp.fsum(w * p * p for (_, w), p in zip(rule, density))
        assert_digits(study["1e-2", "0.05"], (value - mp.mpf(245) / 143) / e, 14)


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
