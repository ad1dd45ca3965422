"""Python's own operators on variables: each means what it reads as, or says what to type."""

import functools
import itertools
import math
import pickle
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.special
import sympy as sp
from sympy import Eq, Ne, Piecewise, Rational, Symbol, stats

import symeif as se
from symeif import E, Indicator, Law, Model, Pr, SymEIFError, evaluate, expit, logit
from symeif.language.parameters import check_parameter

A, B, L = se.Binary("A"), se.Binary("B"), se.Discrete("L", range(3))
W, Y, a = se.Continuous("W"), se.Continuous("Y"), Symbol("a")
mu = E(Y, given=[W, A])


def chosen(event):
    return Piecewise((Y, event), (0, True))


SAME = [
    (lambda: Indicator(A == 1), Indicator(Eq(A, 1))),
    (lambda: Indicator(1 == A), Indicator(Eq(A, 1))),  # noqa: SIM300
    (lambda: Indicator(A != 0), Indicator(Ne(A, 0))),
    (lambda: Indicator(A == 1.0), Indicator(Eq(A, 1))),
    (lambda: Indicator(A == np.int64(1)), Indicator(Eq(A, 1))),  # noqa: SIM300
    (lambda: Indicator(np.int64(1) == A), Indicator(Eq(A, 1))),
    (lambda: Indicator(L.values[1] == L), Indicator(Eq(L, 1))),  # noqa: SIM300
    (lambda: Indicator(A == True), Indicator(Eq(A, 1))),  # noqa: E712
    (lambda: Indicator(Eq(A, True)), Indicator(Eq(A, 1))),
    (lambda: Indicator(Ne(False, A)), Indicator(Ne(A, 0))),
    (lambda: Indicator(np.float64(0.5) < Y), Indicator(Y > 0.5)),
    (lambda: Indicator(A == B), Indicator(Eq(A, B))),
    (lambda: Indicator(a == A).subs(a, 1), Indicator(Eq(A, 1))),
    (lambda: Pr((Y > 0) | (A == 1)), Pr((Y > 0) | Eq(A, 1))),
    (lambda: Pr((A == 1) & (Y > 0)), Pr((Y > 0) & Eq(A, 1))),
    (lambda: Pr((A + B == 1) | (2 * A == L)), Pr(Eq(A + B, 1) | Eq(2 * A, L))),
    (lambda: Pr(((Y > 0) & (W > 0)) | (A != 1)), Pr(((Y > 0) & (W > 0)) | Ne(A, 1))),
    (lambda: Pr(sp.Or(Y > 0, A == 1)), Pr((Y > 0) | Eq(A, 1))),
    (lambda: Pr(sp.And(Y > 0, A != 1)), Pr((Y > 0) & Ne(A, 1))),
    (lambda: [Pr(sp.Not(A == 1)), Pr(~(B == 1))], [Pr(Ne(A, 1)), Pr(Ne(B, 1))]),
    (lambda: E(A == 1), Pr(Eq(A, 1))),
    (lambda: se.Cov(Y > 0, A != 0), se.Cov(Indicator(Y > 0), Indicator(Ne(A, 0)))),
    (lambda: Pr((A == 1) != (B == 1)), Pr(Ne(Indicator(Eq(A, 1)), Indicator(Eq(B, 1))))),
    (lambda: E([A == 1, Y]), E([Indicator(Eq(A, 1)), Y])),
    (lambda: Pr(A), Pr(Eq(A, 1))),
    (lambda: Pr((Y > 0) & A), Pr((Y > 0) & Eq(A, 1))),
    (lambda: Pr((Y > 0) & Indicator(W > 0) & ~Indicator(Y > 1)), Pr((Y > 0) & (W > 0) & (Y <= 1))),
    (lambda: E(Y, given=[(W > 0) & A]), E(Y, given=[W > 0, Eq(A, 1)])),
    (lambda: E(chosen((W > 0) & A)), E(chosen((W > 0) & Eq(A, 1)))),
    (lambda: Indicator(np.int64(1) == A + B), Indicator(Eq(A + B, 1))),
    (lambda: Indicator(np.float64(0.5) < Y * W), Indicator(Y * W > 0.5)),
    (lambda: E(sum(k == L for k in (1, 2))), E(Indicator(Eq(L, 1)) + Indicator(Eq(L, 2)))),
    (lambda: Y * (1 + (A == 1)) / 2, Y * (1 + Indicator(Eq(A, 1))) / 2),
    (lambda: sp.Integer(2) * (1 + (A == B)), 2 + 2 * Indicator(Eq(A, B))),
    (lambda: E(1 / (0 + (A == 1))), E(1 / Indicator(Eq(A, 1)))),
    (lambda: E(-((A == 1) + (B == 1)) / 2), E(-(Indicator(Eq(A, 1)) + Indicator(Eq(B, 1))) / 2)),
    (lambda: Pr((A == 1) + (B == 1) > 0), Pr(Indicator(Eq(A, 1)) + Indicator(Eq(B, 1)) > 0)),
    (lambda: Pr((A == 1) + (B == 1) == 1), Pr(Eq(Indicator(Eq(A, 1)) + Indicator(Eq(B, 1)), 1))),
    (lambda: (1 + (A == 1)).subs(A, 1), 2),
    (lambda: 1 - (A == 1), 1 - Indicator(Eq(A, 1))),
    (lambda: (A * mu).diff("W"), A * mu.diff(W)),
    (lambda: Pr(A & ~B), Pr(Eq(A, 1) & Ne(B, 1))),
    (lambda: Pr((W > 0) == A), Pr(Eq(Indicator(W > 0), A))),
    (lambda: Pr(Eq(A, W > 0)), Pr(Eq(A, Indicator(W > 0)))),
    (lambda: Pr(Indicator(mu > 0) == B), Pr(Eq(Indicator(mu > 0), B))),
    (lambda: chosen(A == 1), chosen(Eq(A, 1))),
    (lambda: chosen(A * B != 0), chosen(Ne(A * B, 0))),
    (lambda: chosen(sp.floor(W) == 2), chosen(Eq(sp.floor(W), 2))),
    (lambda: E(chosen(Eq(A, True))), E(chosen(Eq(A, 1)))),
    (lambda: Y * (A == 1), Y * Indicator(Eq(A, 1))),
    (lambda: (A == 1) * (Y - mu) / 2, (Y - mu) * Indicator(Eq(A, 1)) / 2),
    (lambda: Y * (Y > 0), Y * Indicator(Y > 0)),
    (lambda: (Y - 1) * (Y > 0) * (A == 0), (Y - 1) * Indicator(Y > 0) * Indicator(Eq(A, 0))),
    (lambda: 1 - ((Y > 0) & (W > 0)), 1 - Indicator((Y > 0) & (W > 0))),
    (lambda: -(Y > 0) + (W > 0) / Pr(W > 0), Indicator(W > 0) / Pr(W > 0) - Indicator(Y > 0)),
    (lambda: E(Y, given=[W, A == 1]), mu.subs(A, 1)),
    (lambda: E(Y, given=[W, Eq(A, True)]), mu.subs(A, 1)),
    (lambda: E(Y, given=[W, {A: 1}]), mu.subs(A, 1)),
    (lambda: E(Y, given={A: True, W: W}), mu.subs(A, 1)),
    (lambda: E(Y, given=[[W], (A,)]), mu),
    (lambda: E(Y, given=(v for v in [W, A])), mu),
    (lambda: E(Y, given=sp.Matrix([W, A])), mu),
    (lambda: E(Y, given=None), E(Y)),
    (lambda: mu.subs("A", 1), mu.subs(A, 1)),
    (lambda: (A * mu + W).subs({"A": 1, "W": 2}), mu.subs({A: 1, W: 2}) + 2),
    (lambda: mu.subs(Symbol("A"), 1), mu.subs(A, 1)),
    (lambda: (Indicator(Eq(A, 1)) * A * mu).subs(A, True), mu.subs(A, 1)),
    (lambda: mu.diff("W"), mu.diff(W)),
    (lambda: se.Root(E(Y - a) == 0, a), se.Root(E(Y - a), a)),
    (lambda: se.Quantile(Y, [0.25, 0.5]), sp.Matrix([se.Quantile(Y, 0.25), se.Quantile(Y, 0.5)])),
    (lambda: E(np.array([1, 2]) @ np.array([W, Y])), E(W + 2 * Y)),
    (lambda: E(np.float64(0.1) * (Y + 1)), E(Y / 10 + Rational(1, 10))),
    (lambda: E(expit(0.1 + W)), E(1 / (1 + sp.exp(-W - Rational(1, 10))))),
    (lambda: E(logit(Pr(A, given=W))), E(sp.log(Pr(A, given=W) / (1 - Pr(A, given=W))))),
    (lambda: E(sp.Product(W + a, (a, 1, 2))), E((W + 1) * (W + 2))),
]


@pytest.mark.parametrize(("written", "meant"), SAME)
def test_a_spelling_means_what_it_reads_as(written, meant):
    assert written() == meant


REFUSED = [
    (lambda: Pr((W == Y) and (Y > 0)), "Join events"),
    (lambda: Pr((Y > 0) & W), "W is not one"),
    (lambda: A == 1 & B == 1, "parentheses"),
    (lambda: Pr(A == "treated"), "Code the labels"),
    (lambda: Pr(L in {1, 2}), "Python value False"),
    (lambda: E(Y | A), "given="),
    (lambda: E(Y | A == 1), "given="),
    (lambda: Pr(Y > 0 | A), "given="),
    (lambda: Pr(Eq(A, 1) | W), "given="),
    (lambda: Pr((A == 1) | B), "given="),
    (lambda: E((Y > 0) | Eq(A, 1)), "given="),
    (lambda: E[Y], r"E\(Y\)"),
    (lambda: Pr[Y > 0], "round brackets"),
    (lambda: E(Y, A=1), r"given=\[W, Eq\(A, 1\)\]"),
    (lambda: E(Y, W, A), r"given=\[W, A\]"),
    (lambda: se.Cov([Y, W]), "covariance matrix"),
    (lambda: se.Quantile(0.5, Y), "level comes second"),
    (lambda: se.Root(E(Y - a)), r"Root\(E\(Y - t\), t\)"),
    (lambda: E(Y ^ 2), r"Y\*\*2"),
    (lambda: evaluate(Law(stats.Normal(Y, 0, 1)), E(Y)), "order of the arguments"),
    (lambda: evaluate(E(Y), np.zeros(3)), "Law.empirical"),
    (lambda: Law(stats.Normal(W, 0, 1), stats.Normal(Y, sp.Function("g")(W), 1)), "restriction of a Model"),
    (lambda: Y(1), "potential outcome"),
    (lambda: mu(W, 1), r"subs\(A, 1\)"),
    (lambda: np.exp(Y), "sympy.exp"),
    (lambda: np.log(1 + Y), "sympy.log"),
    (lambda: np.maximum(Y, 0), "sympy.Max"),
    (lambda: scipy.special.expit(2 * W), "symeif.expit"),
    (lambda: math.log(Y), "sympy.log"),
    (lambda: float(E(Y)), "evaluate"),
    (lambda: E(Y, given=[sp.MatrixSymbol("X", 3, 1)]), "vector of covariates"),
    (lambda: E(sp.MatrixSymbol("X", 3, 1)[0, 0] * Y), "vector of covariates"),
    (lambda: Model(sp.MatrixSymbol("X", 3, 1), Y), "vector of covariates"),
    (lambda: E(Y, given="W"), "That is text"),
    (lambda: E(Y, given={"A": 1}), "That is text"),
    (lambda: E(Y, given=[Symbol("W")]), "plain sympy.Symbol"),
    (lambda: E(Y * Symbol("Y")), "both a variable and a plain"),
    (lambda: E(Y, given=[Symbol("A") > 0, A]), "both a variable and a plain"),
    (lambda: E(Symbol("W") * Y, given=[W]), "both a variable and a plain"),
    (lambda: se.derive(E(Symbol("Y")), Model(Y)), "both a variable and a plain"),
    (lambda: Model(W, Y, restrictions=[Eq(E(Y), Symbol("W"))]), "both a variable and a plain"),
    (lambda: Law(stats.Normal(W, 0, 1), stats.Normal(Y, Symbol("W"), 1)), "both a variable and a plain"),
    (lambda: E(np.arange(3.0)), "one_step"),
    (lambda: E(lambda y: y), "Call it on the variables"),
    (lambda: se.Continuous("W1 W2"), "W1, W2 = Continuous"),
    (lambda: se.Binary("A0, A1"), "several variables"),
    (lambda: se.Continuous("X", (0, 1)), "two arguments"),
    (lambda: se.Discrete("A", ["no", "yes"]), r"Binary\('A'\).*\{'no': 0, 'yes': 1\}"),
    (lambda: evaluate(Y, Law(stats.Normal(Y, 0, 1)), {Y: np.zeros(3)}), "lambdify"),
    (lambda: evaluate(Y, Law(stats.Normal(Y, 0, 1)), np.zeros(3)), "lambdify"),
]


@pytest.mark.parametrize(("written", "advice"), REFUSED)
def test_a_wrong_guess_says_what_to_type(written, advice):
    with pytest.raises(SymEIFError, match=advice):
        written()


def test_comparing_formulas_still_gives_sympys_answer():
    assert A == A and A != B and mu != 0 and Y != 0 and A - B != 0 and E(Y) != E(W)
    assert not any(x == 0 for x in [Y, mu, A - Rational(1, 2), Y * A])
    assert [v for v in (W, A, Y) if v != A] == [W, Y] and [W, 0, Y].index(Y) == 2 and A not in (W, Y, None, "A")
    assert [mu == 0, mu != 0] == [False, True] and str(mu == 0) == "False"
    assert sp.solve(A * Y - 1, Y) == [1 / A] and sp.factor(A * Y + A) == A * (Y + 1)


def test_expressions_without_variables_are_left_to_sympy():
    assert (a + 1 == 0) is False and (a != 1) is True and (sp.S.One == a) is False
    assert list(np.arange(2) * (a + 1)) == [0, a + 1] and float(sp.sqrt(2) + 1) == pytest.approx(2.41421356)
    for fails in (
        lambda: a * (a > 0),
        lambda: bool(a > 0),
        lambda: (a + 1) | a,
        lambda: ~(a + 1),
        lambda: np.exp(2 * a),
    ):
        with pytest.raises(TypeError) as caught:
            fails()
        assert not isinstance(caught.value, SymEIFError)


def test_a_point_may_name_its_variables():
    law = Law(stats.Bernoulli(A, 0.5), stats.Normal(Y, 1 + (A == 1), 1))
    for at in ({"A": 1}, {Symbol("A"): 1}, {A: True}, {A: np.True_}):
        assert float(evaluate(E(Y, given=A), law, at)) == 2


def test_links_print_by_name_and_operators_pickle():
    assert str(expit(W) + logit(Y)) == "expit(W) + logit(Y)" and str(E(expit(W))) == "E[expit(W)]"
    assert expit(W).diff(W).subs(W, 0) == Rational(1, 4) and float(expit(sp.log(3))) == 0.75
    assert pickle.loads(pickle.dumps(E)) is E and se.Continuous("body mass").name == "body mass"


def test_a_constant_parameter_is_pointed_out():
    with pytest.warns(UserWarning, match="the constant y, so its EIF is 0. A plain symbol") as caught:
        check_parameter(E(Symbol("y")))
    assert caught[0].filename == __file__
    with pytest.raises(SymEIFError, match="Take E from symeif"):
        check_parameter(stats.E(Y))
    with warnings.catch_warnings(action="error"):
        check_parameter(a, unknowns=[a])
        check_parameter(a * E(Y))


@pytest.mark.parametrize("psi", [lambda: E(Y * (A == 2)), lambda: E(E(Y, given=[W, A]).subs(A, 2))])
def test_a_value_that_a_variable_never_takes_is_pointed_out(psi):
    with pytest.warns(UserWarning, match="A = 2, which never happens"):
        check_parameter(psi())


def test_a_comparison_that_no_observation_can_change_is_a_plain_answer():
    assert int(A != -1) == 1 and int(A == 2) == 0 and (A != -1)


def test_names_that_a_new_user_reaches_for():
    draws = Law([stats.Bernoulli(A, 0.5)]).sample(3, seed=1)
    assert sp.lambdify([A, Y], A * Y**2, "math")(1, 3) == 9 and sp.rcode(A * Y) == "A*Y"
    assert draws["A"] is draws[A]
    with pytest.raises(AttributeError, match="Use Pr"):
        se.Probability(Y > 0)


PYTHONS = [
    (lambda: int(A == 1), 0),
    (lambda: float(A != 1), 1),
    (lambda: Y if A == 1 else 0, 0),
    (lambda: (A + B == 1) or Y, Y),
    (lambda: L in (1, 2), False),
    (lambda: A and B, B),
    (lambda: not A, False),
    (lambda: ["no", "yes"][A == 1], "no"),
    (lambda: int(sum(x == 1 for x in (A, 1, B))), 1),
    (lambda: [x for x in (A * Y).args if x != 1], [A, Y]),
]


@pytest.mark.parametrize(("written", "answer"), PYTHONS)
def test_python_gets_sympys_answer_and_a_warning_about_an_event(written, answer):
    with pytest.warns(UserWarning, match="whatever the observation is") as caught:
        assert written() == answer
    assert caught[0].filename == __file__


def test_a_question_about_formulas_gets_no_warning():
    with warnings.catch_warnings(action="error"):
        assert [v for v in (A, B, L) if v != A and v != B] == [L] and [Y] * (A == B) == []
        for order in itertools.permutations((W, A, Y)):
            count = sum(v == A for v in order)
            assert count == 1 and count < 2 and not count > 1 and count / 4 == 0.25 and str(count) == "1"
            assert list(range(count)) == [0] and sum(v == "A" for v in order) == 0


def test_comparisons_are_equal_and_hash_by_their_structure():
    rules = [E(Y) == 0, E(Y**2) == 1, E(Y) != 0, E(Y) == 1]
    assert len({*rules, E(Y) == 0}) == 4 and rules[1] not in rules[:1] and rules.index(E(Y) == 1) == 3
    chance = functools.cache(Pr)
    assert [chance(A == 1), chance(B == 1), chance(A == 0)] == [Pr(Eq(A, 1)), Pr(Eq(B, 1)), Pr(Eq(A, 0))]
    assert pickle.loads(pickle.dumps(rules)) == rules


@pytest.mark.parametrize("name", ["trace", "pandas", "sympy.mine"])
def test_the_name_of_the_users_file_does_not_matter(name):
    scope = {"__name__": name, "__file__": f"/home/user/{name}.py", "Piecewise": Piecewise, "A": A, "Y": Y}
    exec("arm = Piecewise((Y, A == 1), (0, True))", scope)
    assert scope["arm"] == chosen(Eq(A, 1))


def test_the_docs_list_all_that_is_patched_in_sympy():
    code = """
import sympy
def classes(kind):
    return {kind}.union(*map(classes, kind.__subclasses__()))
before = {kind: dict(vars(kind)) for kind in classes(sympy.Basic)}
import symeif
for kind, old in before.items():
    print(*(f"{kind.__name__}.{name}" for name, value in vars(kind).items() if old.get(name) is not value))
"""
    patched = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    page = (Path(__file__).parents[2] / "docs" / "language.md").read_text("utf-8")
    rows = [line.split("|")[1:3] for line in page.partition("### What symeif changes in SymPy")[2].splitlines()]
    cells = (
        [re.findall(r"`(\w+)`", cell) for cell in row]
        for row in itertools.takewhile(any, rows[rows.index([" of ", " the methods "]) :])
    )
    assert patched == {f"{kind}.{name}" for kinds, names in cells for kind in kinds for name in names}
    assert pickle.loads(pickle.dumps((a + 1).diff))(a) == 1


def test_a_variable_labels_a_column_of_a_frame():
    import pandas as pd

    warnings.simplefilter("error")
    frame = pd.DataFrame({A: [0, 1, 1], Y: [2.0, 3.0, 5.0]})
    frame[Y] = frame[Y] + 1
    assert list(frame.loc[frame[A] == 1, Y]) == [4, 6]
    assert list(frame.groupby(A)[Y].mean()) == [3, 5]
