"""General models of continuous variables. Each gives a problem, and its EIF there as worked out by hand."""

import mpmath as mp
import sympy as sp
from sympy import Eq, stats

from symeif import (
    Binary,
    Continuous,
    Cov,
    Discrete,
    E,
    Independent,
    Indicator,
    Law,
    Model,
    Pr,
    Quantile,
    Symmetric,
    Var,
    density,
)

U, V = Continuous("U", 0, 1), Continuous("V", 0, 1)
W, X, Y, Z = map(Continuous, "WXYZ")
T, A = Continuous("T", 0), Binary("A")
a, b, t = sp.symbols("a b t")
f, g = sp.Function("f"), sp.Function("g")
FLAT, HALF = stats.Uniform(U, 0, 1), sp.S.Half
PROBLEMS = {}


def problem(build):
    PROBLEMS[build.__name__] = build
    return build


def model(law, *restrictions, unknowns=()):
    return Model(*law.variables, restrictions=list(restrictions), unknowns=unknowns)


@problem
def regression_of_a_regression():
    """The residual is μ² − E[μ² | U] + 2μ(Y − μ), with variance 6 + 8U², and it is weighted by the inverse of that."""
    law = Law(FLAT, stats.Normal(X, U, 1), stats.Normal(Y, X, 1))
    rule = Eq(E(E(Y, given=[U, X]) ** 2, given=[U]), a + U**2)
    eif = (4 - 1.25 + 4) / 8 / mp.quad(lambda u: 1 / (6 + 8 * u**2), [0, 1])
    return (a, model(law, rule, unknowns=[a]), law, {U: 0.5, X: 2, Y: 3}), eif


@problem
def variance_free_of_the_arm():
    """With normal errors both arms' squared residuals count alike."""
    law = Law(FLAT, stats.Bernoulli(A, (1 + U) / 3), stats.Normal(Y, U + A, 1 + U))
    rule = Eq(Var(Y, given=[U, A]), g(U))
    return (E(g(U)), model(law, rule, unknowns=[g]), law, {U: 0.5, A: 1, Y: 4}), 6.25 - mp.mpf(7) / 3


@problem
def covariance_in_proportion_to_the_variance():
    """The residual is (X − π)(Y − m − a(X − π)), whose variance is (1 + U)²."""
    law = Law(FLAT, stats.Normal(X, U, 1), stats.Normal(Y, 2 * X + U**2, 1 + U))
    rule = Eq(Cov(Y, X, given=[U]), a * Var(X, given=[U]))
    return (a, model(law, rule, unknowns=[a]), law, {U: 0.5, X: 2, Y: 3}), mp.mpf(1.5) * -1.25 / 2.25 * 2


@problem
def density_in_one_arm():
    law = Law(stats.Bernoulli(A, HALF), stats.Normal(Y, A, 1))
    rule = Eq(density(Y, given=[Eq(A, 1)]), sp.exp(-((Y - a) ** 2) / 2) / sp.sqrt(2 * sp.pi))
    return (E(Y**2), model(law, rule, unknowns=[a]), law, {A: 1, Y: 4}), 2 * 3 + 2 - 1.5


@problem
def symmetry_with_a_known_variance():
    """Of Y⁴ there is left its even part less its regression on the square, and the centre's score."""
    law = Law(FLAT, stats.Normal(Y, U, 1))
    rules = Symmetric(Y, about=a * U), Eq(Var(Y, given=[U]), 1)
    eif = (16 - 3 - 6 * 3) + (0.25**2 + 6 * 0.25 - mp.mpf(11) / 5) + (mp.mpf(4) / 5 + 4) * 3 * 0.5 * 2
    return (E(Y**4), model(law, *rules, unknowns=[a]), law, {U: 0.5, Y: 2.5}), eif


@problem
def density_in_proportion_to_survival():
    """That makes T exponential, so the EIF of the rate is a − a²T."""
    law = Law(stats.Exponential(T, 2))
    rule = Eq(density(T), a * Pr(t < T).subs(t, T))
    return (a, model(law, rule, unknowns=[a]), law, {T: 1.5}), 2 - 4 * 1.5


@problem
def errors_independent_of_the_covariate():
    """The score is (U − E U) times the errors' own, tanh(e/2), whose variance is 1/3."""
    law = Law(FLAT, stats.Logistic(Y, 2 * U, 1))
    rule = Independent(Y - b * U, U)
    return (b, model(law, rule, unknowns=[b]), law, {U: 0.75, Y: 3}), 36 * 0.25 * mp.tanh(0.75)


@problem
def function_with_a_known_mean():
    """Then a is the mean of the regression."""
    law = Law(FLAT, stats.Normal(Y, 6 * U**2, 1))
    rules = Eq(E(Y, given=[U]), a * g(U)), Eq(E(g(U)), 1)
    return (a, model(law, *rules, unknowns=[a, g]), law, {U: 0.5, Y: 5}), 3


@problem
def bellman_equation():
    """Kallus and Uehara (2022): the value is 4X/3, and at the stationary law each residual weighs 1/(1 − γ)."""
    law = Law(stats.Normal(X, 0, 1), stats.Normal(Z, X / 2, sp.sqrt(3) / 2), stats.Normal(Y, X, 1))
    rule = Eq(g(X), E(Y + g(Z) / 2, given=[X]))
    third = mp.mpf(1) / 3
    return (E(g(X)), model(law, rule, unknowns=[g]), law, {X: 1, Z: 2, Y: 3}), 4 * third + 2 * 3


@problem
def additive_regression():
    """With independent covariates the weight of the residual is the parameter's own, U − 1/2."""
    law = Law(FLAT, stats.Uniform(V, 0, 1), stats.Normal(Y, U**2 + sp.exp(V), 1))
    rule = Eq(E(Y, given=[U, V]), f(U) + g(V))
    psi = sp.Integral((t - HALF) * f(t), (t, 0, 1))
    return (psi, model(law, rule, unknowns=[f, g]), law, {U: 0.75, V: 0.5, Y: 3}), 0.25 * (3 - 0.5625 - mp.exp(0.5))


@problem
def function_shared_by_two_factors():
    """The two scores are added, and divided by their information, 1/(g(1 − g)) + 1."""
    law = Law(FLAT, stats.Bernoulli(A, (1 + U) / 3), stats.Normal(Y, (1 + U) / 3, 1))
    rules = stats.Bernoulli(A, g(U)), stats.Normal(Y, g(U), 1)
    return (E(g(U)), model(law, *rules, unknowns=[g]), law, {U: 0.5, A: 1, Y: 3}), mp.mpf(4.5) / 5


@problem
def partially_linear_with_an_instrument():
    """With equal variances the instrument is E[X | Z, U] − E[X | U] = Z."""
    law = Law(FLAT, stats.Normal(Z, 0, 1), stats.Normal(X, Z + U, 1), stats.Normal(Y, 3 * X - Z + U**2, 1))
    rule = Eq(E(Y - b * X - g(U), given=[Z, U]), 0)
    return (b, model(law, rule, unknowns=[b, g]), law, {U: 0.5, Z: 2, X: 1, Y: 4}), 2 * (4 - 2 - 0.75)


@problem
def proportional_hazards_by_distribution_functions():
    """Cox's score for two samples; with no effect it is (A − 1/2)(1 − T), whose variance is 1/4."""
    law = Law(stats.Bernoulli(A, HALF), stats.Exponential(T, 1))
    rest = [Pr(t < T, given=[Eq(A, k)]).subs(t, T) for k in (0, 1)]
    return (a, model(law, Eq(rest[1], rest[0] ** a), unknowns=[a]), law, {A: 1, T: 3}), 4 * 0.5 * -2


@problem
def function_of_a_variable_that_is_not_conditioned_on():
    """E[q(Z) | X] = X² − 1 gives q = (Z² − 1)/ρ², with ρ = 4/5."""
    law = Law(stats.Normal(Z, 0, 1), stats.Normal(X, 0.8 * Z, 0.6), stats.Normal(Y, X**2 + X - 0.8 * Z, 1))
    rule = Eq(E(Y - g(X), given=[Z]), 0)
    eif = 3 * 4 - 2 + mp.mpf(-0.75) * 25 / 16 * (5 - 4)
    return (E((X**2 - 1) * g(X)), model(law, rule, unknowns=[g]), law, {Z: 0.5, X: 2, Y: 5}), eif


R, S, D = map(Binary, "RSD")
M, K = Continuous("M"), Continuous("K")


def hidden(law, observed, *restrictions, unknowns=()):
    return Model(*law.variables, restrictions=list(restrictions), unknowns=unknowns, observed=observed)


@problem
def hidden_probit():
    law = Law(stats.Normal(X, 1, 1))
    seen = hidden(law, [Eq(D, Indicator(X > 0))], stats.Normal(X, a, 1), unknowns=[a])
    return (a, seen, law, {D: 1}), mp.ncdf(-1) / mp.npdf(1)


@problem
def hidden_tobit():
    law = Law(stats.Normal(X, 1, 1))
    seen = hidden(law, [Eq(M, sp.Max(X, 0))], stats.Normal(X, a, 1), unknowns=[a])
    information = mp.ncdf(1) - mp.npdf(1) + mp.npdf(1) ** 2 / mp.ncdf(-1)
    return (a, seen, law, {M: 0}), -mp.npdf(1) / mp.ncdf(-1) / information


@problem
def hidden_random_effect():
    law = Law(stats.Normal(W, 1, 1), stats.Bernoulli(A, HALF), stats.Normal(Y, W, 1 + A))
    factors = stats.Normal(W, a, 1), Independent(A, W), stats.Normal(Y, W, 1 + A)
    return (a, hidden(law, [A, Y], *factors, unknowns=[a]), law, {A: 1, Y: 4}), mp.mpf(3) / 5 * 20 / 7


@problem
def hidden_random_effect_that_may_choose_the_arm():
    """The arms can then not be weighted. Y − a is a gradient, and what W's normality adds is of higher degree."""
    law = Law(stats.Normal(W, 1, 1), stats.Bernoulli(A, HALF), stats.Normal(Y, W, 1 + A))
    factors = stats.Normal(W, a, 1), stats.Normal(Y, W, 1 + A)
    return (a, hidden(law, [A, Y], *factors, unknowns=[a]), law, {A: 1, Y: 4}), 3


@problem
def hidden_class_of_a_normal_mixture():
    law = Law(stats.Bernoulli(D, 0.25), stats.Normal(Y, 2 * D, 1))

    def mixture(y):
        return (mp.npdf(y, 2) + 3 * mp.npdf(y)) / 4

    def score(y):
        return (mp.npdf(y, 2) - mp.npdf(y)) / mixture(y)

    eif = score(3) / mp.quad(lambda y: score(y) ** 2 * mixture(y), [-12, -4, 0, 2, 6, 14])
    return (E(D), hidden(law, [Y], stats.Normal(Y, 2 * D, 1)), law, {Y: 3}), eif


@problem
def hidden_behind_normal_noise():
    law = Law(stats.Normal(X, 1, 1), stats.Normal(W, 0, 1))
    return (E(X**2), hidden(law, [Eq(Y, X + W)], stats.Normal(W, 0, 1)), law, {Y: 3}), 9 - 1 - 2


@problem
def hidden_in_any_pattern():
    """At a normal law the EIF is that of the normal model: the inverse information is ((12, 8), (8, 24))/7."""
    law = Law(stats.Normal(X, 0, 1), stats.Normal(Y, X, 1), stats.Bernoulli(R, HALF), stats.Bernoulli(S, HALF))
    seen = hidden(law, [R, S, Eq(M, R * X), Eq(K, S * Y)], Independent([R, S], [X, Y]))
    return (E(X), seen, law, {R: 0, S: 1, M: 0, K: 3}), mp.mpf(8) / 7 * 3 / 2


@problem
def hidden_not_at_random():
    """Y is missing with a known chance 1 − π(Y). Those who are missing get E[(Y − ψ)·odds]/E[odds]."""
    law = Law(FLAT, stats.Bernoulli(R, (1 + U) / 3))
    seen = hidden(law, [R, Eq(M, R * U)], stats.Bernoulli(R, (1 + U) / 3))
    odds = [mp.quad(lambda u, k=k: (u - 0.5) ** k * (2 - u) / (1 + u), [0, 1]) for k in (0, 1)]
    return (E(U), seen, law, {R: 1, M: 0.2}), -mp.mpf("0.3") * 2.5 - 1.5 * odds[1] / odds[0]


@problem
def hidden_with_a_known_mean():
    """E[X] = 1 is E[Y] = 1, and Y² regresses on Y with slope 2."""
    law = Law(stats.Normal(X, 1, 1), stats.Normal(W, 0, 1))
    return (E(X**2), hidden(law, [Eq(Y, X + W)], stats.Normal(W, 0, 1), Eq(E(X), 1)), law, {Y: 3}), 6 - 2 * 2


@problem
def relative_risk_beside_a_function():
    """The score is (D − 1/2)(A − g)/(1 − g), since D is independent of U and has no effect."""
    law = Law(FLAT, stats.Bernoulli(D, HALF), stats.Bernoulli(A, (1 + U) / 3))
    rule = Eq(Pr(Eq(A, 1), given=[U, D]), g(U) * sp.exp(b * D))
    information = mp.quad(lambda u: (1 + u) / (2 - u), [0, 1]) / 4
    return (b, model(law, rule, unknowns=[b, g]), law, {U: 0.5, D: 1, A: 1}), 0.5 / information


@problem
def median_as_an_unknown_function():
    """The residual 1/2 − 1{Y ≤ g} is divided by the density there."""
    law = Law(FLAT, stats.Bernoulli(A, HALF), stats.Normal(Y, U + A, 1))
    rule = Eq(Quantile(Y, 0.5, given=[U, A]), g(U) + b * A)
    return (b, model(law, rule, unknowns=[b, g]), law, {U: 0.5, A: 1, Y: 2}), 1 / mp.npdf(0)


@problem
def squared_function():
    law = Law(FLAT, stats.Bernoulli(A, HALF), stats.Normal(Y, (1 + U) ** 2 + A, 1))
    rule = Eq(E(Y, given=[U, A]), g(U) ** 2 + b * A)
    return (b, model(law, rule, unknowns=[b, g]), law, {U: 0.5, A: 1, Y: 2}), 2 * -1.25


@problem
def varying_coefficient_and_a_second_function():
    """The functions share no argument. The weight of the residual is the centred treatment over its variance."""
    law = Law(FLAT, stats.Uniform(V, 0, 1), stats.Bernoulli(A, HALF), stats.Normal(Y, U + A * V**2, 1))
    rule = Eq(E(Y, given=[U, V, A]), f(U) + (A - HALF) * g(V) + V**2 / 2)
    eif = 2 * 2.25 + 0.25 - mp.mpf(1) / 3
    return (E(g(V)), model(law, rule, unknowns=[f, g]), law, {U: 0.5, V: 0.5, A: 1, Y: 3}), eif


@problem
def proximal_bridge():
    """The bridge is W + A, and E[q(Z, A) | W, A] = 1{A=1}/Pr(A=1) gives q = 2A."""
    law = Law(stats.Normal(Z, 0, 1), stats.Bernoulli(A, HALF), stats.Normal(W, Z, 1), stats.Normal(Y, Z + A, 1))
    rule = Eq(E(Y - g(W, A), given=[Z, A]), 0)
    return (E(g(W, 1)), model(law, rule, unknowns=[g]), law, {Z: 1, A: 1, W: 0.5, Y: 3}), 0.5 + 2 * 1.5


@problem
def scale_shared_by_two_arms():
    """The score for the log of a normal scale is z² − 1, with variance 2."""
    law = Law(stats.Bernoulli(A, HALF), stats.Normal(Y, 0, 1 + A))
    rule = Eq(density(Y, given=[A]), f(Y * sp.exp(-b * A)) * sp.exp(-b * A))
    return (b, model(law, rule, unknowns=[b, f]), law, {A: 1, Y: 4}), 3


@problem
def function_shared_by_two_normal_factors():
    """The two scores are added, and divided by their information, 1 + 1/4."""
    law = Law(FLAT, stats.Normal(X, U**2, 1), stats.Normal(Y, U**2, 2))
    rules = stats.Normal(X, g(U), 1), stats.Normal(Y, g(U), 2)
    return (E(g(U)), model(law, *rules, unknowns=[g]), law, {U: 0.5, X: 1, Y: 3}), 0.25 - mp.mpf(1) / 3 + 1.15


@problem
def additive_mean_of_a_normal_factor():
    """The mean's score is orthogonal to the scale's, so this is `additive_regression` again."""
    law = Law(FLAT, stats.Uniform(V, 0, 1), stats.Normal(Y, U**2 + sp.exp(V), 2))
    rule = stats.Normal(Y, f(U) + g(V), a)
    psi = sp.Integral((t - HALF) * f(t), (t, 0, 1))
    return (psi, model(law, rule, unknowns=[f, g, a]), law, {U: 0.75, V: 0.5, Y: 3}), 0.25 * (2.4375 - mp.exp(0.5))


@problem
def additive_log_rate_of_a_count():
    """The score is (A − 1/2)(N − rate), and the rate 2·exp(U) has the mean 2(e − 1)."""
    N = Discrete("N", sp.S.Naturals0)
    law = Law(FLAT, stats.Uniform(V, 0, 1), stats.Bernoulli(A, HALF), stats.Poisson(N, 2 * sp.exp(U)))
    rule = stats.Poisson(N, sp.exp(f(U) + g(V) + b * A))
    eif = (4 - 2 * mp.exp(0.5)) / (mp.e - 1)
    return (b, model(law, rule, unknowns=[f, g, b]), law, {U: 0.5, V: 0.25, A: 1, N: 4}), eif


@problem
def hazard_ratio_of_two_by_distribution_functions():
    """Cox's score, in which the share of arm 1 among those at risk, weighted by the hazard, is 2/(eᵀ + 2)."""
    law = Law(stats.Bernoulli(A, HALF), stats.Exponential(T, 1 + A))
    rest = [Pr(t < T, given=[Eq(A, k)]).subs(t, T) for k in (0, 1)]
    score = 1 - 2 / (mp.e + 2) - 2 * mp.quad(lambda u: 1 - 2 / (mp.exp(u) + 2), [0, 1])
    information = mp.quad(lambda u: mp.exp(-u) / (mp.exp(u) + 2), [0, 2, 10, 40])
    return (a, model(law, Eq(rest[1], rest[0] ** a), unknowns=[a]), law, {A: 1, T: 1}), 2 * score / information


@problem
def density_in_proportion_to_both_tails():
    """That makes X logistic, with a free centre. The EIF of the mean is then its score over its information, 1/3."""
    law, below = Law(stats.Logistic(X, 1, 1)), Pr(t >= X).subs(t, X)
    return (E(X), model(law, Eq(density(X), below * (1 - below))), law, {X: 2}), 3 * mp.tanh(0.5)


@problem
def scale_of_errors_independent_of_the_covariate():
    """The score is (U − E U)(e² − 1), whose variance is 2/12."""
    law = Law(FLAT, stats.Normal(Y, 0, sp.exp(U)))
    rule = Independent(Y * sp.exp(-b * U), U)
    return (b, model(law, rule, unknowns=[b]), law, {U: 0.75, Y: 3}), 6 * 0.25 * (9 * mp.exp(-1.5) - 1)


@problem
def symmetry_with_a_variance_free_of_the_arm():
    """Normal errors give the centre the score of least squares, which is odd, and so apart from the variance's."""
    law = Law(FLAT, stats.Bernoulli(A, HALF), stats.Normal(Y, 2 * A, 1 + U))
    rules = Symmetric(Y, about=a * A, given=[U, A]), Eq(Var(Y, given=[U, A]), g(U))
    return (a, model(law, *rules, unknowns=[a, g]), law, {U: 0.5, A: 1, Y: 3}), 4 / mp.mpf(2.25)


@problem
def index_of_a_normal_factor():
    """The score is g'·(X − E[X | index])·e, and with g(u) = u and b = 1 the middle factor is (X − Z)/2."""
    law = Law(stats.Normal(Z, 0, 1), stats.Normal(X, 0, 1), stats.Normal(Y, Z + X, 1))
    rule = stats.Normal(Y, g(Z + b * X), 1)
    return (b, model(law, rule, unknowns=[b, g]), law, {Z: 0.5, X: 2, Y: 3}), 1.5 * 0.5


@problem
def regression_in_one_arm_that_binds_both():
    """Then b = 0, and a is the mean in arm 1: the other arm is free."""
    law = Law(FLAT, stats.Bernoulli(A, HALF), stats.Normal(Y, 2 * A + U * (1 - A), 1))
    rule = Eq(E(Y, given=[U, Eq(A, 1)]), a + b * A)
    return (a, model(law, rule, unknowns=[a, b]), law, {U: 0.5, A: 1, Y: 3}), 2
