"""The table of the EIF as a sieve grows."""

import pytest
import sympy as sp
from cases import ANSWERS, CASES
from support import assert_digits
from sympy import Rational, stats

from symeif import Binary, Continuous, E, Law, Model, SymEIFError, Var, evaluate, polynomials, sieve_table, splines

X = Continuous("X", 0, 1)
UNIFORM = Model(X), Law(stats.Uniform(X, 0, 1)), {X: 0.9}


@pytest.mark.slow
def test_example_1_is_reached_at_degree_six():
    table, full = sieve_table(*CASES["average_density_known_mean"]()), ANSWERS["average_density_known_mean"]
    assert table.sizes == list(range(1, 9))
    assert_digits(table.values[2], ANSWERS["sieve_of_three"]["eif"], 7)
    assert table.settled().size == 6
    assert_digits(table.settled().value, full["eif"], 7)
    assert_digits(table.settled().bound, full["bound"], 7)
    assert "size 6" in repr(table)


def test_one_step_that_changes_nothing_is_not_enough():
    """The variance's EIF is even about 1/2, so odd functions add nothing to it."""
    odd = [X - Rational(1, 2), (X - Rational(1, 2)) ** 3]
    table = sieve_table(Var(X), *UNIFORM, [odd[:1], odd, [*odd, X**2]])
    assert abs(table.values[0] - table.values[1]) < 1e-12
    assert table.settled() is None


@pytest.mark.slow
def test_splines_that_hold_the_eif():
    table = sieve_table(E(abs(X - 0.5)), *UNIFORM, [splines(X, knots, degree=1) for knots in (0, 1, 3, 7)])
    assert table.settled().size == 2
    assert_digits(table.values[-1], "0.15", 7)


@pytest.mark.parametrize("psi", [sp.Matrix([E(X), Var(X)]), lambda law: [evaluate(f, law) for f in (E(X), Var(X))]])
def test_vectors_and_functions(psi):
    table = sieve_table(psi, *UNIFORM, [polynomials(X, 2)])
    assert_digits(table.values[0][1], Rational(23, 300), 7)
    assert "0.4, 0.076666667" in repr(table)


def test_finite_variables_need_one_sieve():
    A = Binary("A")
    assert_digits(sieve_table(E(A), Model(A), Law(stats.Bernoulli(A, 0.25)), {A: 1}).settled().value, "0.75", 7)


def test_a_failed_row_leaves_the_others():
    table = sieve_table(E(X), *UNIFORM, [[X], [X, sp.sqrt(X - 2)]])
    assert_digits(table.values[0], "0.4", 7)
    assert table.values[1] is None
    assert "Size 2 failed" in repr(table)


def test_one_basis_is_not_a_list_of_them():
    with pytest.raises(SymEIFError, match="list of bases"):
        sieve_table(E(X), *UNIFORM, polynomials(X, 3))
