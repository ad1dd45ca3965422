"""Independences that are read off a law's factors, against the cells of random laws."""

import itertools
import random

import numpy as np
import pytest
import sympy as sp
from cell_algebra import Cells
from sympy import Eq, stats

import symeif as se
from symeif.laws.distributions.factors import read_factor
from symeif.mechanism.separation import holds_by_factors

VARIABLES = list(map(se.Binary, "ABCDE"))


@pytest.mark.slow
def test_what_the_factors_show_holds_in_the_cells():
    rng, shown = random.Random(0), 0
    rows = list(itertools.product((0, 1), repeat=len(VARIABLES)))
    for _ in range(10):
        cells, factors = Cells(VARIABLES, rows, np.ones(len(rows))), []
        for k, v in enumerate(VARIABLES):
            terms = (rng.randint(1, 3) * sp.Mul(*rng.sample(VARIABLES[:k], min(k, rng.randint(0, 2)))) for _ in "ab")
            factors.append(read_factor(stats.Bernoulli(v, chance := (1 + sum(terms)) / 8)))
            cells.masses *= cells.column(v * chance + (1 - v) * (1 - chance))
        for _ in range(30):
            left, right, *others = rng.sample(VARIABLES, rng.randint(2, 5))
            statement = se.Independent(left, right, [rng.choice([v, Eq(v, 0), Eq(v, 1)]) for v in others])
            if holds_by_factors(statement, factors):
                assert cells.meets(statement), statement
                shown += 1
    assert shown > 50


def test_a_given_expression_ties_its_variables():
    A, B = VARIABLES[:2]
    factors = se.Law(stats.Bernoulli(A, 0.5), stats.Bernoulli(B, 0.5)).factors
    assert holds_by_factors(se.Independent(A, B), factors)
    assert not holds_by_factors(se.Independent(A, B, given=[A + B]), factors)
