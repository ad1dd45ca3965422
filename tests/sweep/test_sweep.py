"""Random problems: a few in every run, and the rest in `make sweep`. `python -m sweep finite SEED` shows one.

`SWEEP=10 make sweep` tries ten times as many.
"""

import os
from collections import Counter

import pytest

import symeif as se
from symeif.identification import restating
from symeif.integration.quadrature import breaks
from symeif.symbolic.remainder import result as remainder
from symeif.symbolic.remainder.curves import Curves
from symeif.verification import claim
from symeif.verification.random_laws import draw_law

from . import oracle
from .finite_problems import judge as finite
from .finite_problems import problem as finite_problem
from .judging import FAULTS
from .kinds import KINDS
from .nested_problems import judge as nested
from .restatements import judge as restated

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


@pytest.mark.parametrize(
    ("kind", "seed"), [(finite, seed) for seed in (0, 2, 4, 9, 419, *MENDED)] + [(nested, 0), (restated, 1)]
)
def test_a_random_problem_is_answered_rightly(kind, seed):
    script, verdicts = kind(seed)
    assert {verdict.outcome for verdict in verdicts} == {"right"}, f"{verdicts}\n{script}"


def sweep(name, seeds):
    """The outcomes, none of them a fault, and enough of them right. What ran out of time counts neither way."""
    verdicts = [(seed, verdict) for seed in seeds for verdict in KINDS[name].judge(seed, seconds=20)[1]]
    assert not [(seed, verdict) for seed, verdict in verdicts if verdict.outcome in FAULTS], "a wrong answer"
    counts = Counter(verdict.outcome for _, verdict in verdicts)
    assert counts["right"] >= KINDS[name].share * (counts.total() - counts["slow"]), "too few right answers"
    return counts


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_random_problems_are_answered_rightly(name, record_property):
    counts = sweep(name, range(round(KINDS[name].seeds * float(os.environ.get("SWEEP", 1)))))
    record_property("outcomes", (name, dict(counts)))


@pytest.mark.parametrize(
    ("error", "complaint"),
    [
        (se.NoConvergence, "too few right"),
        (se.NotIdentified, "a wrong answer"),
        (se.NotDifferentiable, "a wrong answer"),
        (se.DivergentIntegral, "a wrong answer"),
    ],
)
def test_a_sweep_fails_if_both_routes_refuse_everything(error, complaint, monkeypatch):
    def refuse(*_, **__):
        raise error("No.")

    for route in ("derive", "numeric_eif"):
        monkeypatch.setattr(se, route, refuse)
    with pytest.raises(AssertionError, match=complaint):
        sweep("finite", range(2))


def test_the_sweep_sees_a_restatement_that_is_not_tried(monkeypatch):
    monkeypatch.setattr(restating, "_tried", lambda found, *_: found)
    assert "wrong" in {verdict.outcome for verdict in restated(8)[1]}


def test_the_sweep_sees_a_kink_that_is_missed_beside_a_jump(monkeypatch):
    monkeypatch.setattr(breaks, "_both_sides", list)
    assert [verdict.outcome for verdict in nested(25)[1]] == ["wrong"]


@pytest.mark.slow
def test_the_sweep_sees_one_censoring_curve_for_two_arms(monkeypatch):
    own = Curves._named_quotient
    monkeypatch.setattr(Curves, "_named_quotient", lambda self, new: own(self, next(iter(self._staying), new)))
    assert KINDS["remainders"].judge(28)[1][0].outcome == "wrong"


def test_the_sweep_sees_a_robust_set_that_is_too_small(monkeypatch):
    monkeypatch.setattr(remainder, "robust_sets", lambda *_: [frozenset()])
    assert ("robust set", "wrong") in [(v.route, v.outcome) for v in KINDS["remainders"].judge(0)[1]]


def test_the_sweep_sees_laws_that_stay_near_zero(monkeypatch):
    for module in (claim, draw_law):
        monkeypatch.setattr(module, "parts_of", lambda _: [])
    assert "wrong" in {verdict.outcome for verdict in KINDS["verdicts"].judge(1)[1]}


def test_the_oracle_tells_a_special_law_from_its_model():
    """A is hidden where W = 0, and this law has none there, which the model does not say."""
    script, answer, _ = finite_problem(289)
    assert answer.eif is not None and oracle.solve_nearby(script).eif is None
    assert oracle.solve_nearby(finite_problem(0)[0]).eif is not None


@pytest.mark.slow
@pytest.mark.parametrize("seed", [36, 1047, 1132, 1543, 1667, 1751, 1969])
def test_a_problem_with_a_long_formula_an_impossible_cell_or_a_ridge_is_not_refused(seed):
    test_a_random_problem_is_answered_rightly(finite, seed)
