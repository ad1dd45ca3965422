"""Derived formulas are the ones that a person would print."""

import numpy as np
import pytest
import sympy as sp
from cases import CASES
from sympy import Eq, Rational, stats

import symeif as se
from symeif import E, Indicator, Pr, density, derive

W, A, Y = se.Continuous("W", 0, 1), se.Binary("A"), se.Continuous("Y")


def test_the_ate_is_aipw():
    psi, model, _, _ = CASES["ate"]()
    mu = [E(Y, given=[W, Eq(A, a)]) for a in (0, 1)]
    weighted = [Indicator(Eq(A, a)) / Pr(Eq(A, a), given=[W]) * (Y - mu[a]) for a in (0, 1)]
    derivation = derive(psi, model)
    assert derivation.eif == weighted[1] - weighted[0] + mu[1] - mu[0] - psi
    assert set(derivation.nuisances.values()) == {*mu, Pr(Eq(A, 1), given=[W]), psi}


def test_example_1_is_the_papers_formula():
    psi, model, _, _ = CASES["average_density_known_mean"]()
    (X,) = model.variables
    g, p = X - Rational(3, 8), density(X)
    assert sp.expand(derive(psi, model).eif - 2 * (p - psi - E(g * p) / E(g**2) * g)) == 0


@pytest.mark.slow
@pytest.mark.parametrize("markov", [False, True])
def test_g_computation_has_one_weighted_residual_a_visit(markov):
    L, arms = [se.Continuous(f"L{k}") for k in range(11)], [se.Binary(f"A{k}") for k in range(10)]
    treated, psi = [Eq(arm, 1) for arm in arms], L[-1]
    for k in range(10, 0, -1):
        psi = E(psi, given=L[:k] + treated[:k])
    memoryless = [se.Independent(L[k], L[: k - 1], [L[k - 1], *treated[:k]]) for k in range(2, 11)]
    model = se.Model(*(v for pair in zip(L, arms) for v in pair), L[-1], restrictions=memoryless * markov)
    terms = derive(E(psi), model).formula.args
    assert sorted(len(term.free_symbols & set(arms)) for term in terms) == [0, 0, *range(1, 11)]
    assert max(len(term.free_symbols & set(L)) for term in terms) == (2 if markov else 11)


def test_lambdify_takes_arrays_names_and_tables():
    psi, model, law, _ = CASES["ate"]()
    eif, draws = derive(psi, model).lambdify(law), law.sample(1000, seed=0)
    w, a, y = draws.values()
    pi = 1 / (1 + np.exp(1 - 2 * w))
    want = (a / pi - (1 - a) / (1 - pi)) * (y - w - a * (1 + w**2)) + 1 + w**2 - 4 / 3
    for found in (eif(w, a, y), eif(Y=y, A=a, W=w), eif(draws)):
        np.testing.assert_allclose(found, want, atol=1e-10)
    with pytest.raises(se.SymEIFError, match="outside the support"):
        eif(0.5, 2, 0)


def test_a_vector_parameter_has_a_covariance_matrix():
    derivation, law = derive(sp.Matrix([E(Y), E(Y**2)]), se.Model(Y)), se.Law(stats.Normal(Y, 1, 1))
    assert np.array(derivation.bound(law).tolist(), dtype=float).tolist() == [[1, 2], [2, 6]]
    np.testing.assert_allclose(derivation.lambdify(law)([0, 3]), [[-1, -2], [2, 7]])


@pytest.mark.slow
def test_lambdify_leaves_float64_where_that_is_not_enough():
    T = se.Continuous("T", 0)
    eif = derive(se.Quantile(T, 1 - Rational(1, 10**12)), se.Model(T)).lambdify(se.Law(stats.Exponential(T, 1)))
    assert eif(1.0) == pytest.approx(-1, rel=1e-9)
