"""Every distribution of sympy.stats, against SciPy. Where SciPy has no such family, against a transform of one."""

import math

import numpy as np
import pytest
import scipy.stats as ss
import sympy as sp
from scipy import integrate, special
from sympy import Rational, stats
from sympy.stats import crv_types, drv_types, frv_types, joint_rv_types

import symeif as se
from symeif import Cov, E, Law, Model, Pr, SymEIFError, Var, evaluate
from symeif.laws.distributions import frozen

X, Y, Z, U = se.Continuous("X"), se.Continuous("Y"), se.Continuous("Z"), se.Continuous("U", 0, 1)
N, M = se.Discrete("N", sp.S.Integers), se.Discrete("M", sp.S.Integers)
A, K = se.Binary("A"), se.Discrete("K", [1, 2, 3])
a, b = sp.symbols("a b")


def value(expr, law):
    return float(evaluate(expr, law, digits=9))


def davis(x):
    """(X − μ)⁻¹·b has the density y² / (Γ(3) ζ(3) (eʸ − 1)), a mixture of gammas."""
    return sum(ss.gamma(3).sf(j * 2 / (x - 1)) / j**3 for j in range(1, 200)) / special.zeta(3)


def soliton(k, c, delta):
    ripple = c * math.log(k / delta) * math.sqrt(k)
    spike = round(k / ripple)
    extra = [ripple / (i * k) for i in range(1, spike)] + [ripple * math.log(ripple / delta) / k] + [0] * (k - spike)
    masses = np.add([1 / k, *(1 / (i * (i - 1)) for i in range(2, k + 1))], extra)
    return masses / masses.sum()


poisson = ss.poisson(0.75).pmf(np.arange(60))
# SymPy's arguments, two points, and the distribution function.
CONTINUOUS = {
    "Arcsin": ((-1, 2), (0, 1.5), ss.arcsine(-1, 3).cdf),
    "Benini": ((1, 2, 3), (3.5, 6), lambda x: ss.expon.cdf(math.log(x / 3) + 2 * math.log(x / 3) ** 2)),
    "Beta": ((0.5, 3), (0.1, 0.6), ss.beta(0.5, 3).cdf),
    "BetaNoncentral": ((2, 3, 1.5), (0.3, 0.6), lambda x: ss.ncf(4, 6, 1.5).cdf(1.5 * x / (1 - x))),
    "BetaPrime": ((2, 3), (0.5, 2), ss.betaprime(2, 3).cdf),
    "BoundedPareto": ((2, 2, 6), (3, 5), ss.truncpareto(2, 3, scale=2).cdf),
    "Cauchy": ((-1, 2), (-3, 4), ss.cauchy(-1, 2).cdf),
    "Chi": ((3,), (1, 2), ss.chi(3).cdf),
    "ChiNoncentral": ((3, 1.5), (1, 3), lambda x: ss.ncx2(3, 2.25).cdf(x * x)),
    "ChiSquared": ((3,), (1, 5), ss.chi2(3).cdf),
    "Dagum": ((2, 3, 1.5), (1, 3), ss.burr(3, 2, scale=1.5).cdf),
    "Davis": ((2, 3, 1), (1.5, 3), davis),
    "Erlang": ((3, 2), (1, 3), ss.erlang(3, scale=0.5).cdf),
    "ExGaussian": ((1, 2, 0.5), (0, 5), ss.exponnorm(1, 1, 2).cdf),
    "Exponential": ((2,), (0.2, 1), ss.expon(scale=0.5).cdf),
    "ExponentialPower": ((1, 2, 1.5), (0, 3), ss.gennorm(1.5, 1, 2).cdf),
    "FDistribution": ((3, 5), (0.5, 2), ss.f(3, 5).cdf),
    "FisherZ": ((3, 5), (-0.5, 0.5), lambda x: ss.f(3, 5).cdf(math.exp(2 * x))),
    "Frechet": ((3, 1, -1), (-0.2, 1), ss.invweibull(3, -1).cdf),
    "Gamma": ((2.5, 2), (2, 7), ss.gamma(2.5, scale=2).cdf),
    "GammaInverse": ((3, 2), (0.5, 2), ss.invgamma(3, scale=2).cdf),
    "GaussianInverse": ((2, 3), (1, 3), ss.invgauss(2 / 3, scale=3).cdf),
    "Gompertz": ((2, 0.5), (0.3, 1), ss.gompertz(0.5, scale=0.5).cdf),
    "Gumbel": ((2, 1), (0, 4), ss.gumbel_r(1, 2).cdf),
    "Kumaraswamy": ((2, 3), (0.3, 0.7), lambda x: ss.beta(1, 3).cdf(x * x)),
    "Laplace": ((1, 2), (0, 3), ss.laplace(1, 2).cdf),
    "Levy": ((-1, 2), (0, 5), ss.levy(-1, 2).cdf),
    "LogCauchy": ((1, 2), (1, 5), lambda x: ss.cauchy(1, 2).cdf(math.log(x))),
    "Logistic": ((1, 2), (0, 3), ss.logistic(1, 2).cdf),
    "LogLogistic": ((2, 3), (1, 3), ss.fisk(3, scale=2).cdf),
    "LogitNormal": ((0.5, 2), (0.2, 0.9), lambda x: ss.norm(0.5, 2).cdf(special.logit(x))),
    "LogNormal": ((1, 0.5), (2, 4), ss.lognorm(0.5, scale=math.e).cdf),
    "Lomax": ((3, 2), (0.5, 2), ss.lomax(3, scale=2).cdf),
    "Maxwell": ((2,), (2, 5), ss.maxwell(scale=2).cdf),
    "Moyal": ((1, 2), (0, 5), ss.moyal(1, 2).cdf),
    "Nakagami": ((2, 4), (1, 3), ss.nakagami(2, scale=2).cdf),
    "Normal": ((1, 2), (0, 4), ss.norm(1, 2).cdf),
    "Pareto": ((2, 3), (2.5, 5), ss.pareto(3, scale=2).cdf),
    "PowerFunction": ((2.5, -1, 2), (0, 1.5), ss.powerlaw(2.5, -1, 3).cdf),
    "QuadraticU": ((-1, 3), (0, 2.5), lambda x: (1 + np.sign(x - 1) * ss.powerlaw(3).cdf(abs(x - 1) / 2)) / 2),
    "RaisedCosine": ((1, 2), (0, 2.5), ss.cosine(1, 2 / math.pi).cdf),
    "Rayleigh": ((2,), (1, 4), ss.rayleigh(scale=2).cdf),
    "Reciprocal": ((2, 5), (2.5, 4), ss.loguniform(2, 5).cdf),
    "ShiftedGompertz": ((2, 3), (0.5, 2), lambda x: ss.expon.cdf(2 * x) * ss.gumbel_r(math.log(3)).cdf(2 * x)),
    "StudentT": ((3,), (-1, 2), ss.t(3).cdf),
    "Trapezoidal": ((-1, 0, 2, 3), (-0.5, 2.5), ss.trapezoid(0.25, 0.75, -1, 4).cdf),
    "Triangular": ((-1, 3, 0), (-0.5, 2), ss.triang(0.25, -1, 4).cdf),
    "Uniform": ((-1, 3), (0, 2), ss.uniform(-1, 4).cdf),
    "UniformSum": (
        (4,),
        (1.5, 3.25),
        lambda x: integrate.quad(lambda s: triangle.pdf(s) * triangle.cdf(x - s), 0, 2)[0],
    ),
    "VonMises": ((1, 2), (1, 5), lambda x: ss.vonmises(2, 1).cdf(x) - ss.vonmises(2, 1).cdf(0)),
    "Wald": ((2, 3), (1, 3), ss.invgauss(2 / 3, scale=3).cdf),
    "Weibull": ((2, 1.5), (1, 3), ss.weibull_min(1.5, scale=2).cdf),
    "WignerSemicircle": ((2,), (-1, 1.5), ss.semicircular(scale=2).cdf),
}
triangle = ss.triang(0.5, 0, 2)
DISCRETE = {
    "Bernoulli": ((0.3, 2, -1), (0, 2), lambda x: ss.bernoulli(0.3).cdf((x + 1) / 3)),
    "BetaBinomial": ((5, 2, 1.5), (1, 3), ss.betabinom(5, 2, 1.5).cdf),
    "Binomial": ((5, 0.3, 1, -1), (-3, 0), lambda x: ss.binom(5, 0.3).cdf((x + 5) / 2)),
    "Coin": ((0.3,), (0, 1), ss.bernoulli(0.3).cdf),
    "Die": ((5,), (1, 3), ss.randint(1, 6).cdf),
    "DiscreteUniform": (([-1, 0, 1, 2],), (-1, 1), ss.randint(-1, 3).cdf),
    "FiniteRV": (({0: 0.7, 1: 0.3},), (0, 1), ss.bernoulli(0.3).cdf),
    "FlorySchulz": ((0.4,), (1, 4), ss.nbinom(2, 0.4, 1).cdf),
    "Geometric": ((0.3,), (1, 4), ss.geom(0.3).cdf),
    "Hermite": ((2, 0.75), (1, 5), lambda x: poisson @ ss.poisson(2).cdf(x - 2 * np.arange(60))),
    "Hypergeometric": ((10, 7, 5), (2, 4), ss.hypergeom(10, 7, 5).cdf),
    "IdealSoliton": ((6,), (1, 3), lambda x: 1 / 6 + 1 - 1 / x),
    "Logarithmic": ((0.6,), (1, 4), ss.logser(0.6).cdf),
    "NegativeBinomial": ((2.5, 0.4), (1, 5), ss.nbinom(2.5, 0.4).cdf),
    "Poisson": ((2.5,), (1, 4), ss.poisson(2.5).cdf),
    "Rademacher": ((), (-1, 1), lambda x: ss.bernoulli(0.5).cdf((x + 1) / 2)),
    "RobustSoliton": ((8, 0.5, 0.3), (1, 4), lambda x: soliton(8, 0.3, 0.5)[:x].sum()),
    "Skellam": ((2, 1.5), (-1, 2), ss.skellam(2, 1.5).cdf),
    "YuleSimon": ((3,), (1, 4), ss.yulesimon(3).cdf),
    "Zeta": ((3,), (1, 4), ss.zipf(3).cdf),
}
QUICK = {"Frechet", "Kumaraswamy", "Davis", "Gumbel", "UniformSum", "Binomial", "Coin", "Poisson", "Hypergeometric"}
JOINT = {"MultivariateNormal", "MultivariateT", "NormalGamma", "Multinomial", "NegativeMultinomial", "JointRV"}
JOINT |= {"MultivariateLaplace", "MultivariateEwens", "MultivariateBeta", "Dirichlet"}
JOINT |= {"GeneralizedMultivariateLogGamma", "GeneralizedMultivariateLogGammaOmega"}


def marked(names, quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


def test_no_distribution_is_left_out():
    offered = {name for module in (crv_types, drv_types, frv_types, joint_rv_types) for name in module.__all__}
    assert offered <= {*CONTINUOUS, *DISCRETE, *JOINT, "ContinuousRV", "DiscreteRV"}


@pytest.mark.parametrize("name", marked([*CONTINUOUS, *DISCRETE], QUICK))
def test_a_family_has_scipys_distribution_function(name):
    variable, (arguments, points, cdf) = (X, CONTINUOUS[name]) if name in CONTINUOUS else (N, DISCRETE[name])
    law = Law(getattr(stats, name)(variable, *arguments))
    if name in ("LogCauchy", "YuleSimon", "Zeta"):  # whose tails are too heavy for the integrator
        step = 1 if variable is N else 1e-7
        density = evaluate(se.density(variable), law, {variable: points[1]}, digits=9)
        assert float(density) == pytest.approx((cdf(points[1]) - cdf(points[1] - step)) / step, rel=1e-6)
        return
    for x in points:
        assert value(Pr(variable <= x), law) == pytest.approx(cdf(x), rel=1e-7)


SHAPES = {"betabinom": (5, 2, 3), "binom": (5, 0.3), "hypergeom": (10, 7, 5), "nbinom": (3, 0.4), "randint": (-1, 4)}
SHAPES |= {"trapezoid": (0.2, 0.7), "irwinhall": (3,), "chi": (3,), "f": (3, 5)}
SHAPES |= dict.fromkeys(["triang", "bernoulli", "geom", "logser"], (0.3,))


@pytest.mark.parametrize("name", marked([*frozen._STANDARD, *frozen._PLACED], {"norm", "gamma", "binom", "poisson"}))
def test_a_frozen_scipy_law_is_read(name):
    family = getattr(ss, name)
    shapes, counts = SHAPES.get(name, (2.5, 3)[: family.numargs]), isinstance(family, ss.rv_discrete)
    shift = 0 if name in ("yulesimon", "zipf") else -1  # once moved, its mass is checked, and those tails are too heavy
    variable, dist = (N, family(*shapes, loc=shift)) if counts else (X, family(*shapes, -1, scale=2))
    x = round(float(dist.ppf(0.6)), 2)
    found = evaluate(se.density(N) if counts else Pr(x >= X), Law((variable, dist)), {variable: x}, digits=9)
    assert float(found) == pytest.approx(dist.pmf(x) if counts else dist.cdf(x), rel=1e-7)


def test_a_binomial_of_a_variable_size_keeps_its_two_values():
    for variable in (N, se.Discrete("S", range(-3, 7))):
        law = Law(stats.Die(K, 3), stats.Binomial(variable, K, Rational(1, 2), 2, -1))
        assert value(E(variable), law) == pytest.approx(1)
        assert value(Var(variable), law) == pytest.approx(2 * 9 / 4 + 2 / 3 / 4)


def test_a_hypergeometric_of_a_variable_size():
    law = Law(stats.Die(K, 3), stats.Hypergeometric(N, 4, 2, K))
    assert value(E(N**2), law) == pytest.approx(np.mean([ss.hypergeom(4, 2, k).moment(2) for k in (1, 2, 3)]))


def test_handmade_variables():
    assert value(E(X), Law(stats.ContinuousRV(X, 2 * X, sp.Interval(0, 1)))) == pytest.approx(2 / 3)
    assert value(E(N), Law(stats.DiscreteRV(N, 2**-N, sp.S.Naturals))) == pytest.approx(2)
    assert value(E(K), Law(stats.DiscreteRV(K, K / 4, {1, 3}))) == pytest.approx(2.5)
    assert value(E(U), Law((U, stats.Kumaraswamy("any", 2, 3)))) == pytest.approx(16 / 35)


MEAN, COVARIANCE = [1, -1, 0.5], [[2, 0.5, 0.3], [0.5, 1, -0.2], [0.3, -0.2, 1.5]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "normal",
    [
        lambda: stats.MultivariateNormal("V", MEAN, COVARIANCE),
        lambda: stats.Normal("V", MEAN, COVARIANCE),
        lambda: ss.multivariate_normal(MEAN, COVARIANCE),
    ],
)
def test_a_multivariate_normal(normal):
    law, vector = Law(((X, Y, Z), normal())), sp.Matrix([X, Y, Z])
    assert np.allclose(np.array(evaluate(Cov(vector, vector), law, digits=8).tolist(), float), COVARIANCE)
    density = evaluate(se.density([X, Y, Z]), law, {X: 0, Y: 0, Z: 1})
    assert float(density) == pytest.approx(ss.multivariate_normal(MEAN, COVARIANCE).pdf([0, 0, 1]))
    assert "X, Y, Z ~ MultivariateNormal" in str(law)


@pytest.mark.slow
def test_a_multivariate_normal_given_a_variable_and_as_a_model():
    law = Law(stats.Bernoulli(A, 0.5), ((X, Y), stats.MultivariateNormal("V", [A, 0], [[1, a], [a, 1]])))
    assert value(E(X * Y, given={A: 1}), law.subs(a, 0.25)) == pytest.approx(0.25)
    family = ((X, Y), stats.MultivariateNormal("V", [a, a], [[1, 0], [0, 3]]))
    derivation = se.derive(E(X), Model(X, Y, restrictions=[family], unknowns=[a]))
    assert float(derivation.bound(Law(family).subs(a, 1), digits=6)) == pytest.approx(3 / 4)


JOINTS = {
    "Multinomial": ((N, M), lambda: stats.Multinomial("V", 3, 0.25, 0.75), E(N * M), 3 * 2 * 0.25 * 0.75),
    "MultivariateEwens": ((N, M), lambda: stats.MultivariateEwens("V", 2, 3), E(M), 1 / 4),
    "NormalGamma": ((X, Y), lambda: stats.NormalGamma("V", 1, 2, 3, 4), E(X * Y), 3 / 4),
    "MultivariateT": ((X, Y), lambda: stats.MultivariateT("V", [1, 0], [[2, 1], [1, 1]], 6), E(X * Y), 1.5),
}


@pytest.mark.parametrize("name", marked(JOINTS, {"Multinomial"}))
def test_a_joint_law_has_its_moment(name):
    variables, build, moment, expected = JOINTS[name]
    assert float(evaluate(moment, Law((variables, build())), digits=6)) == pytest.approx(expected, rel=1e-5)


BERNOULLI, FLAT = stats.Bernoulli(A, 0.5), stats.Uniform(U, 0, 1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Law(stats.Bernoulli(A, a)).subs({a: 1.5}), "out of range"),
        (lambda: evaluate(E(A), Law(stats.Bernoulli(A, a)), {a: -0.5}), "out of range"),
        (lambda: Law(stats.Normal(X, 0, a)).subs("a", -1), "out of range"),
        (lambda: Law(stats.Gamma(X, a, 1)).subs({a: -0.5}), "out of range"),
        (lambda: Law(stats.Uniform(X, a, b)).subs({a: 1, b: 0}), "out of range"),
        (lambda: Law(stats.Binomial(N, a, 0.5)).subs({a: 2.5}), "out of range"),
        (lambda: Law(stats.Uniform(U, 0, a)).subs({a: 2}), "declared on"),
        (lambda: Law((A, {0: a, 1: 1 - a})).subs({a: 2}), "negative"),
        (lambda: Law(BERNOULLI).subs({A: 1}), "A is a variable"),
        (lambda: Law(stats.Uniform(X, 0, 2), stats.Uniform(U, 0, X)), "mass outside"),
        (lambda: Law(stats.Die(K, 3), stats.Binomial(se.Discrete("S", [0, 1, 3]), K, 0.5)), "mass outside"),
        (lambda: Law(stats.Die(K, 3), stats.Binomial(N, K / 2, 0.5)), "does not integrate to one"),
        (lambda: Law(stats.Bernoulli(A, 0.5, 1, 1)), "does not integrate to one"),
        (lambda: Law(stats.ContinuousRV(X, X, sp.Interval(0, 1))), "integral is 0.5"),
        (lambda: Law(stats.FiniteRV(A, {0: 0.5, 1: 0.6})), "Divide the masses"),
        (lambda: Law(stats.MultivariateNormal(X, [0, 0], [[1, 0], [0, 1]])), "in a pair"),
        (lambda: Law(((X, Y, Z), stats.MultivariateNormal("V", [0, 0], [[1, 0], [0, 1]]))), "of 2 variables"),
        (lambda: Law(((X, Y), stats.MultivariateNormal("V", [0, 0], [[1, a], [a, 1]]))).subs(a, 1), "definite"),
        (lambda: Law(((X, Y), stats.MultivariateNormal("V", [0, 0], [[1, 0.5], [0, 1]]))), "not symmetric"),
        (lambda: Law(FLAT, ((X, Y), stats.MultivariateNormal("V", [0, 0], [[1, 2 * U], [2 * U, 1]]))), "positive"),
        (lambda: Law(((X, Y), stats.MultivariateBeta("V", [1, 2]))), "no joint density"),
        (lambda: Law(((N, M), stats.NegativeMultinomial("V", 2, 0.2, 0.1))), "NegativeBinomial factor"),
        (lambda: Law(((X, Y), stats.MultivariateLaplace("V", [0, 0], [[1, 0], [0, 1]]))), "normal mixture"),
        (lambda: Law(((X, Y), joint_rv_types.GeneralizedMultivariateLogGamma("V", 0.5, 1, [1, 1], [1, 1]))), "series"),
        (lambda: Law(stats.Wishart(X, 2, [[1, 0], [0, 1]])), "random matrix"),
        (lambda: Law(2 * stats.Normal(X, 0, 1)), "A factor is"),
        (lambda: Law({X: stats.Normal(X, 0, 1)}), "not in a dict"),
        (lambda: Law(ss.norm()), "Give a pair"),
        (lambda: Law((X, ss.norm)), "Call it"),
        (lambda: Law((X, ss.skewnorm(2))), "no formula for SciPy's skewnorm"),
        (lambda: Law((X, ss.gamma(2, scale=-1))), "out of range"),
        (lambda: Law((A, [0.3, 0.7])), "as a dict"),
    ],
)
def test_what_is_no_law_is_refused(build, message):
    with pytest.raises(SymEIFError, match=message):
        build()
