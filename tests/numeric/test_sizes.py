"""Without a closed form a tiny slope counts as zero, and what is tiny must not depend on the parameter's units."""

import pytest
import sympy as sp
from general_cases import CASES
from sympy import Eq, Rational, stats

from symeif import Binary, E, Law, Model, numeric_eif

A, B = Binary("A"), Binary("B")
TINY = Rational(1, 10**60)


@pytest.mark.parametrize(
    ("psi", "slope"),
    [
        (TINY * E(A), TINY),
        (1 / TINY + E(A), 1),
        (sp.exp(-300 * E(A)), -300 * sp.exp(-150)),
        (E(sp.exp(-200 - A)), sp.exp(-201) - sp.exp(-200)),
        ((E(A) - Rational(1, 2)) ** 2, 0),
        (E(A) * E(B), 0),
    ],
    ids=str,
)
def test_a_function_of_one_mean_has_its_slope_times_that_means_eif(psi, slope):
    """The constraint's gradient c = (A − ½)/4 + (B − ¼)/2 has Cov(A, c) = Var c, so E[A] has the EIF A − ½ − c."""
    model = Model(A, B, restrictions=[Eq(E(A) * E(B), Rational(1, 8))])
    found = numeric_eif(psi, model, Law(stats.Bernoulli(A, 0.5), stats.Bernoulli(B, 0.25)), {A: 1, B: 0})
    assert float(found.value) == pytest.approx(float(slope) / 2, rel=1e-12, abs=0)


@pytest.mark.parametrize(("shift", "scale"), [(0, Rational(1, 10**9)), (10**15, 1)])
def test_in_a_sieve(shift, scale):
    """E[X·g(X)] has the EIF X·g(X) − ψ + q(Z)(Y − g(X)), with g(x) = x and q(z) = z / 0.8."""
    psi, model, law, at = CASES["instrumental_function"]()
    found = numeric_eif(shift + scale * psi, model, law, at, digits=4)
    assert float(found.value / scale) == pytest.approx(0.25 - 1 + 1.5 / 0.8, rel=1e-4)
