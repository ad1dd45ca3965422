"""The integrator against closed forms: it gives the digits asked for, or says that it cannot."""

import pytest
import sympy as sp
from support import assert_digits
from sympy import Eq, Rational, exp, log, pi, sqrt, stats

import symeif as se
from symeif import Cov, E, Law, Pr, Quantile, Var, density, evaluate

X, Y, T = se.Continuous("X"), se.Continuous("Y"), se.Continuous("T", 0)
U, V = se.Continuous("U", 0, 1), se.Continuous("V", 0, 1)
N, K, D = se.Discrete("N", sp.S.Naturals0), se.Discrete("K", sp.S.Naturals0), se.Discrete("D", [0.1, 0.2, 0.3])
NORMAL, UNIFORM, EXPONENTIAL = stats.Normal(X, 0, 1), stats.Uniform(U, 0, 1), stats.Exponential(T, 1)
HALF, NEAR_ONE = Rational(1, 2), 1 - Rational(1, 10**7)


def cdf(z):
    return sp.erfc(-z / sqrt(2)) / 2


def bell(mean, deviation):
    return exp(-(((X - mean) / deviation) ** 2) / 2) / (sqrt(2 * pi) * deviation)


CLOSED_FORMS = {
    "tiny probability": (Pr(X > 30), [NORMAL], cdf(-30)),
    "tiny tail mean": (E(X * se.Indicator(X > 30)), [NORMAL], exp(-450) / sqrt(2 * pi)),
    "tiny probability with a far end": (Pr((X > 30) & (X < 1e6)), [NORMAL], cdf(-30)),
    "exponential tail": (Pr(T > 1000), [EXPONENTIAL], exp(-1000)),
    "cancellation": (1 - Pr(X < 12), [NORMAL], cdf(-12)),
    "given a rare event": (E(X, given=[X > 20]), [NORMAL], exp(-200) / sqrt(2 * pi) / cdf(-20)),
    "mass far out": (E(exp(20 * X)), [NORMAL], exp(200)),
    "singular integrand": (E(log(U) + 1 / sqrt(1 - U)), [UNIFORM], 1),
    "singular inside": (E(log(abs(X))), [NORMAL], -(sp.EulerGamma + log(2)) / 2),
    "singular density": (E(U), [stats.Beta(U, 0.1, 0.2)], Rational(1, 3)),
    "narrow beta": (Var(U), [stats.Beta(U, 3000, 5000)], Rational(15, 64 * 8001)),
    "narrow and far": (Var(X), [stats.Logistic(X, 5000, 0.001)], pi**2 / 3 / 10**6),
    "wide gamma": (E(T), [stats.Gamma(T, 0.2, 1e6)], 200000),
    "heavy tail": (E(X**2), [stats.StudentT(X, 2.5)], 5),
    "lognormal": (E(T**2), [stats.LogNormal(T, 1, 2)], exp(10)),
    "kinked density": (Var(X), [stats.Laplace(X, 3, 2)], 8),
    "piecewise density": (E(X), [stats.Triangular(X, 0, 3, 1)], Rational(4, 3)),
    "distant modes": (E(X), [(X, (bell(0, 1) + bell(1000, Rational(1, 100))) / 2)], 500),
    "narrow integrand": (E(1 + exp(-(10**8) * (U - 0.3) ** 2)), [UNIFORM], 1 + sqrt(pi) / 10**4),
    "steep at an end": (E(1 + exp(-(10**7) * T)), [EXPONENTIAL], 1 + Rational(1, 10**7 + 1)),
    "two close roots": (Pr(sp.sin(3 * U) > NEAR_ONE), [UNIFORM], (pi - 2 * sp.asin(NEAR_ONE)) / 3),
    "oscillation": (E(sp.cos(5 * X)), [NORMAL], exp(-Rational(25, 2))),
    "dependent support": (E(U * V), [UNIFORM, stats.Uniform(V, 0, U)], Rational(1, 6)),
    "posterior": (E(U, given=[Eq(V, 0.25)]), [UNIFORM, stats.Uniform(V, 0, U)], Rational(3, 4) / log(4)),
    "narrow posterior": (E(X, given=[Eq(Y, 1)]), [NORMAL, stats.Normal(Y, X, 1e-4)], 1 / (1 + Rational(1, 10**8))),
    "joint density": (Cov(U, V), [((U, V), U + V)], -Rational(1, 144)),
    "joint on a triangle": (E(V), [((U, V), sp.Piecewise((2, V < U), (0, True)))], Rational(1, 3)),
    "joint normal": (E(X * Y), [((X, Y), exp(-2 * (X**2 - X * Y + Y**2) / 3) / (pi * sqrt(3)))], HALF),
    "curved event": (Pr(U**2 + V**2 < 1), [UNIFORM, stats.Uniform(V, 0, 1)], pi / 4),
    "moving cut": (Pr(X < Y), [NORMAL, stats.Normal(Y, 1, 2)], cdf(1 / sqrt(5))),
    "distant counts": (E(N), [(N, (exp(-1) / sp.factorial(N) + exp(-400) * 400**N / sp.factorial(N)) / 2)], 200.5),
    "probit tail": ((1 + sp.erf(X)).subs(X, -20 * E(U)), [UNIFORM], sp.erfc(10)),
    "large count": (Var(N), [stats.Poisson(N, 10**5)], 10**5),
    "rare count": (Pr(Eq(N, 200)), [stats.Poisson(N, 2)], exp(-2) * 2**200 / sp.factorial(200)),
    "thinned count": (E(K), [stats.Poisson(N, 4), stats.Binomial(K, N, 0.25)], 1),
    "decimal values": (Pr(D + 0.1 <= 0.3), [(D, {0.1: 0.2, 0.2: 0.3, 0.3: 0.5})], HALF),
    "quantile of a count": (Quantile(N, 0.5), [stats.Poisson(N, 4)], 4),
    "extreme quantile": (Quantile(T, 1e-30), [EXPONENTIAL], -log(1 - Rational(1, 10**30))),
    "far quantile": (Quantile(X, 0.5), [stats.Normal(X, 5000, 0.001)], 5000),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    expr, factors, want = CLOSED_FORMS[name]
    assert_digits(evaluate(expr, Law(*factors), digits=20), sp.S(want), 20)


def test_many_digits():
    assert_digits(evaluate(E(density(T)), Law(stats.Gamma(T, 3, 2)), digits=150), Rational(3, 32), 150)


def test_a_zero_is_exactly_zero():
    assert evaluate(E(T) - 1, Law(EXPONENTIAL)) == 0
    assert evaluate(Var(U) - Rational(1, 12), Law(UNIFORM), digits=5) == 0


@pytest.mark.parametrize(
    ("expr", "factor"),
    [
        (E(1 / U), UNIFORM),
        (E(1 / (U - HALF)), UNIFORM),
        (E(X), stats.Cauchy(X, 0, 1)),
        (E(X**2), stats.StudentT(X, 2)),
        (E(exp(T)), EXPONENTIAL),
        (E(1 / X**2), stats.Normal(X, 30, 1)),
    ],
)
def test_divergent_integrals_are_refused(expr, factor):
    with pytest.raises(se.DivergentIntegral):
        evaluate(expr, Law(factor))


def test_an_integrand_with_endless_jumps_is_refused():
    with pytest.raises(se.NoConvergence, match="settle"):
        evaluate(E(sp.floor(T)), Law(EXPONENTIAL))


def test_the_steps_of_a_floor_are_found():
    law = Law(stats.Uniform(T, 1, 33))
    steps = [sp.floor(T / 10), sp.ceiling(T / 10), sp.Mod(T, 7), sp.frac(T / 10)]
    areas = [10 + 20 + 9, 9 + 20 + 30 + 12, 4 * 24.5 - 0.5 + 12.5, 3 * 5 - 0.05 + 0.45]
    assert [float(evaluate(E(f), law)) * 32 for f in steps] == pytest.approx(areas, rel=1e-14)
