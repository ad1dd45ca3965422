"""Quantiles and roots whose level moves with the observation. Every expected value is worked out by hand."""

import math

import pytest
import sympy as sp
from sympy import Eq, stats

import symeif as se
from symeif import E, Law, Model, Pr, Quantile, Root, derive, numeric_eif

U, A = se.Continuous("U", 0, 1), se.Binary("A")
s, t = sp.symbols("s t")
FLAT, x = Law((U, 1)), 0.3

# At the uniform law, the quantile at s has the EIF s − 1{x ≤ s}, which integrates to x − 1/2.
MOVING = {
    "quantile at U": (E(Quantile(U, s).subs(s, U)), 2 * x - 1),
    "quantile at 1 - U": (E(Quantile(U, s).subs(s, 1 - U)), 0),
    "root at U squared": (E(Root(Pr(t >= U) - s, t, 0.5).subs(s, U**2)), x**2 - 1 + math.sqrt(x)),
    "quantile at the mean": (Quantile(U, s).subs(s, E(U)), (0.5 - 1) + (x - 0.5)),
    "quantile at the rank": (E(Quantile(U, s).subs(s, Pr(t >= U).subs(t, U))), x - 0.5),
    "integrated quantile": (sp.Integral(Quantile(U, s), (s, 0, 0.5)), 1 / 8 - (0.5 - x)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MOVING)
def test_the_symbolic_route(name):
    psi, expected = MOVING[name]
    assert float(derive(psi).evaluate(FLAT, {U: x}, digits=5)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", ["quantile at U", "root at U squared"])
def test_the_numeric_route(name):
    psi, expected = MOVING[name]
    assert float(numeric_eif(psi, Model(U), FLAT, {U: x}, digits=4).value) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_the_bound():
    assert float(derive(MOVING["quantile at U"][0]).bound(FLAT, digits=3)) == pytest.approx(1 / 3, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("arm", "expected"), [(0, (x - 0.5) / 0.6), (1, (x - 0.5) / 0.4)])
def test_the_level_comes_from_one_arm_and_the_quantile_from_the_other(arm, expected):
    psi = E(Quantile(U, s, given=[Eq(A, 0)]).subs(s, U), given=[Eq(A, 1)])
    law = Law(stats.Bernoulli(A, 0.4), (U, 1))
    assert float(derive(psi).evaluate(law, {A: arm, U: x}, digits=5)) == pytest.approx(expected, abs=1e-5)
