"""Where there is no influence function, neither route gives a number."""

import pytest
import sympy as sp
from sympy import Eq, stats

import symeif as se
from symeif import E, Law, Model, Pr, Quantile, Root, density, derive, numeric_eif

X, Y, T, U = se.Continuous("X"), se.Continuous("Y"), se.Continuous("T", 0), se.Continuous("U", 0, 1)
A, N, t = se.Binary("A"), se.Discrete("N", sp.S.Naturals0), sp.Symbol("t")
NORMAL, GAMMA = [stats.Normal(X, 0, 1)], [stats.Gamma(T, 3, 2)]
PAIR = [stats.Uniform(U, 0, 1), stats.Normal(Y, 1 + 2 * U, 1)]
TRIAL = [stats.Uniform(U, 0, 1), stats.Bernoulli(A, 0.5), stats.Normal(Y, U + A * sp.Max(0, U - 0.5), 1)]
GAP = [(X, sp.Piecewise((0.5, (X > 0) & (X < 1)), (0.5, (X > 2) & (X < 3)), (0, True)))]
mu, arm = E(Y, given=[U]), E(Y, given=[U, A])
UNIT = {U: 0.8, A: 0, Y: 2}

IRREGULAR = {
    "density at the point": (density(X).subs(X, 0), NORMAL, {X: 0}),
    "density at another point": (density(X).subs(X, 0), NORMAL, {X: 1}),
    "density at the median": (density(T).subs(T, Quantile(T, 0.5)), GAMMA, {T: 1}),
    "mode": (Root(density(T).diff(T).subs(T, t), t, start=3), GAMMA, {T: 1}),
    "regression at a point": (mu.subs(U, 0.5), PAIR, {U: 0.8, Y: 2}),
    "regression at a point of another arm": (arm.subs({U: 0.25, A: 1}), TRIAL, UNIT),
    "capped dose": (E(mu.subs(U, sp.Min(U + 0.25, 1))), PAIR, {U: 0.8, Y: 4}),
    "thresholded regression": (Pr(mu > 2), PAIR, {U: 0.8, Y: 2}),
    "derivative with boundary terms": (E(mu.diff(U)), PAIR, {U: 0.8, Y: 4}),
    "absolute value at zero": (abs(E(X)), NORMAL, {X: 1}),
    "norm at zero": (sp.sqrt(E(X) ** 2 + E(X**3) ** 2), NORMAL, {X: 1}),
    "best arm with ties": (E(sp.Max(arm.subs(A, 1), arm.subs(A, 0))), TRIAL, UNIT),
    "median of a count": (Quantile(N, 0.5), [stats.Poisson(N, 2)], {N: 3}),
    "median in a gap": (Quantile(X, 0.5), GAP, {X: 0.5}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", IRREGULAR)
def test_both_routes_refuse(name):
    psi, factors, at = IRREGULAR[name]
    law = Law(*factors)
    with pytest.raises(se.NotDifferentiable):
        derive(psi, Model(*law.variables)).evaluate(law, at)
    with pytest.raises(se.NotDifferentiable):
        numeric_eif(psi, Model(*law.variables), law, at, digits=6)


def test_a_shift_out_of_the_support_is_refused():
    derivation = derive(E(mu.subs(U, U + 0.5)), Model(U, Y))
    assert "support" in " ".join(derivation.assumptions)
    with pytest.raises(se.Undefined, match="outside the support"):
        derivation.evaluate(Law(*PAIR), {U: 0.2, Y: 1})


def test_the_centre_of_a_uniform_law_is_refused():
    model, law = Model(U, restrictions=[se.Symmetric(U, t)], unknowns=[t]), Law(PAIR[0])
    for route in (lambda: derive(t, model).bound(law), lambda: numeric_eif(t, model, law, {U: 0.2}, digits=6)):
        with pytest.raises(se.NotDifferentiable, match="vanishes at the ends"):
            route()


@pytest.mark.parametrize(
    ("psi", "factors"),
    [
        (E(X), [stats.StudentT(X, 2)]),
        (E(E(Y, given=[U, Eq(A, 1)])), [PAIR[0], stats.Bernoulli(A, U), PAIR[1]]),
    ],
    ids=["heavy tails", "positivity"],
)
def test_an_infinite_bound_is_reported(psi, factors):
    law = Law(*factors)
    with pytest.raises(se.DivergentIntegral, match="bound is infinite"):
        derive(psi, Model(*law.variables)).bound(law)
