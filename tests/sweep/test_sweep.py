"""Random problems: a few in every run, and the rest in `make sweep`. `python -m sweep finite SEED` shows one."""

from collections import Counter

import pytest

from . import oracle
from .finite_problems import judge as finite
from .judging import FAULTS
from .nested_problems import judge as nested

MENDED = 97, 1043, 1233  # an impossible margin; g(1) − g(0); one arm that binds both
TRIAL = """A, Y, Z, M = (Discrete(name, range(2)) for name in "AYZM")
law = Law((A, (1 + 2*A)/4), (Y, (2 - Y)/3), (Z, Rational(1, 2)))
"""


def test_the_oracle_gives_the_inverse_weighted_mean_of_an_outcome_that_is_missing_at_random():
    model = "Model(A, Y, Z, restrictions=[{}], observed=[A, Eq(M, A*Y)])"
    answer = oracle.solve(f"{TRIAL}psi = E(Y)\nmodel = {model.format('Independent(A, Y)')}")
    assert answer.eif == pytest.approx({(0, 0): 0, (1, 0): (0 - 1 / 3) / 0.75, (1, 1): (1 - 1 / 3) / 0.75})
    assert oracle.solve(f"{TRIAL}psi = E(Y)\nmodel = {model.format('')}").eif is None


def test_the_oracle_binds_only_the_arm_that_a_restriction_names():
    answer = oracle.solve(f"{TRIAL}psi = E(Y)\nmodel = Model(A, Y, Z, restrictions=[Eq(A*E(Y, given=[A]), A/3)])")
    assert answer.eif[0, 1, 0] == pytest.approx(2 / 3) and answer.eif[1, 1, 0] == pytest.approx(0)


@pytest.mark.parametrize(("kind", "seed"), [(finite, seed) for seed in (0, 2, 4, 9, 419, *MENDED)] + [(nested, 0)])
def test_a_random_problem_is_answered_rightly(kind, seed):
    script, verdicts = kind(seed)
    assert {verdict.outcome for verdict in verdicts} == {"right"}, f"{verdicts}\n{script}"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "first"),
    [(finite, seed) for seed in range(0, 2000, 20)] + [(nested, seed) for seed in range(0, 100, 20)],
)
def test_no_random_problem_is_answered_wrongly(kind, first, record_property):
    verdicts = [(seed, verdict) for seed in range(first, first + 20) for verdict in kind(seed, seconds=30)[1]]
    record_property("outcomes", dict(Counter(verdict.outcome for _, verdict in verdicts)))
    assert not [(seed, verdict) for seed, verdict in verdicts if verdict.outcome in FAULTS]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [36, 1047, 1132, 1543, 1667, 1751, 1969])
def test_a_problem_with_a_long_formula_an_impossible_cell_or_a_ridge_is_not_refused(seed):
    test_a_random_problem_is_answered_rightly(finite, seed)
