"""The plateau is found where there is one, and nowhere else."""

import random

import pytest
from cases import ANSWERS, CASES
from sympy import Rational, stats

from symeif import Continuous, E, Law, Model, Pr, SymEIFError, Var, density, study

X = Continuous("X", 0, 1)
UNIFORM = Model(X), Law(stats.Uniform(X, 0, 1))
ONE, TWO = CASES["average_density_known_mean"](), CASES["g_computation_markov"]()


def powers(*exponents):
    return [Rational(1, 10**k) for k in exponents]


@pytest.mark.parametrize(("problem", "value"), [(ONE, -0.963), (TWO, 7.251)], ids=["example 1", "example 2"])
def test_the_papers_examples(problem, value):
    found = study(*problem)
    plateau = found.plateau()
    assert plateau.value == value
    assert str(plateau.value) == str(value)
    assert plateau.recommended in plateau.cells
    same = {(e, lam) for e in found.epsilons for lam in found.lambdas if round(float(found[e, lam]), 3) == value}
    assert set(plateau.cells) == same


@pytest.mark.slow
@pytest.mark.parametrize("name", ["narrow_law_far_from_zero", "zero_probability_of_a_count", "ate", "variance"])
def test_the_default_grid_reaches_the_plateau(name):
    assert study(*CASES[name](), digits=10).plateau(5).value == round(float(ANSWERS[name]["eif"]), 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "epsilons", "lambdas"),
    [
        (ONE, powers(10, 12, 14), [0.1]),
        (ONE, powers(20), powers(4, 5, 6)),
        (ONE, powers(10, 12, 14), [0.1, 0.1001, 0.1002]),
        (ONE, powers(10, 12, 14), [1, 10, 100]),
        (TWO, powers(8, 9, 10), powers(20, 21, 22)),
    ],
    ids=["one column", "one row", "close λs", "kernels wider than the support", "ε above λ"],
)
def test_equal_wrong_values_are_no_plateau(problem, epsilons, lambdas):
    found = study(*problem, epsilons=epsilons, lambdas=lambdas, digits=8)
    values = found.values.astype(float)
    assert values.max() - values.min() < 1e-3
    assert found.plateau(2) is None


def test_a_smaller_lambda_overrules_a_larger_one():
    """The event ends 1e-9 past the point, so wide kernels see half of it."""
    found = study(Pr(X <= 0.500000001), *UNIFORM, {X: 0.5}, epsilons=powers(20, 22), lambdas=powers(2, 3, 4, 10))
    assert round(float(found[1e-20, 1e-3]), 3) == 0
    assert found[1e-20, 1e-10] == pytest.approx(0.5)
    assert found.plateau() is None


def test_zeros_at_53_bits_are_no_plateau():
    problem = 10**6 + E(X), *UNIFORM, {X: 0.9}
    lost = study(*problem, epsilons=powers(11, 12, 20), lambdas=powers(2, 3), bits=53)
    assert not lost.values.astype(float).any()
    assert lost.plateau(1) is None
    assert study(*problem, epsilons=powers(4, 5, 11, 12, 20), lambdas=powers(2, 3), bits=53).plateau(2).value == 0.4


def test_a_true_zero_is_a_plateau():
    assert study(E(X), *ONE[1:], epsilons=powers(8, 9), lambdas=powers(2, 3)).plateau().value == 0


def test_no_more_decimals_than_the_digits_hold():
    found = study(Var(X), *UNIFORM, {X: 0.9}, digits=6)
    assert found.plateau(7).value == 0.0766667
    assert found.plateau(8) is None


def test_a_value_on_a_rounding_boundary():
    assert study(E(X) ** 2 / 4, *UNIFORM, {X: 0.75}).plateau(3).value in (0.062, 0.063)


def test_no_plateau_without_an_influence_function():
    found = study(density(X).subs(X, 0.5), *UNIFORM, {X: 0.9}, epsilons=powers(8, 9), lambdas=powers(2, 3))
    assert found[1e-9, 1e-3] == -1
    assert found.plateau() is None
    assert "no influence function" in " ".join(repr(found).split())


@pytest.mark.slow
def test_on_random_grids_a_plateau_is_the_eif():
    rng, truth, found = random.Random(4), -430136 / 446875, 0
    for _ in range(25):
        grid = {"epsilons": powers(*rng.sample(range(2, 22), 4)), "lambdas": powers(*rng.sample(range(12), 3))}
        slopes = study(*ONE, **grid, digits=10)
        for decimals in range(8):
            if plateau := slopes.plateau(decimals):
                found += 1
                assert abs(plateau.value - truth) <= 0.6 * 10.0**-decimals
    assert found > 50


def test_bad_decimals():
    with pytest.raises(SymEIFError, match="decimals"):
        study(*ONE, epsilons=1e-3, lambdas=0.1).plateau(0.001)
