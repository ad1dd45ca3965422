"""A printed formula means the EIF when it is read with nothing but its "where" list."""

import re

import numpy as np
import pytest
import sympy as sp
from cases import CASES, coin
from gallery_problems import sampled
from read_back import Reader
from sympy import Eq, Rational

import symeif as se
from symeif import E, Law, Model, Pr, derive
from symeif.numbers import entries
from symeif.symbolic.naming.definitions import names_in
from symeif.symbolic.stating.simplification import Effort, Simplifier

W, A, Y, t = se.Continuous("W", 0, 1), se.Binary("A"), se.Continuous("Y", 0, 1), sp.Symbol("t")
J, K, (a, b) = se.Discrete("J", range(3)), se.Discrete("K", range(3)), sp.symbols("a b")
TABLE = Law(((J, K), (1 + J * K) / 18))  # E[J] = E[K] = 4/3


def check(derivation, law, at, digits=8):
    statement, reader = derivation._statement, Reader(derivation, law, at, digits)
    assert statement.effort is Effort.SHORTEST
    lines = [*statement.lines, *statement.where]
    used = {name for line in lines for name, _ in names_in(line.right)}
    used |= {name for line in lines if line.indented for name, _ in names_in(line.left)}
    solved = {name for line in lines if isinstance(line.left, sp.Tuple) for name, _ in names_in(line.left)}
    parameters = {symbol.name for symbol in statement.names.parameters}
    assert parameters <= reader.definitions.keys() <= used | parameters | solved
    printed = str(derivation).partition("Assumptions")[0]
    assert "the t_1 that solves" in printed or not re.search(r"\bt_?1\b", printed)
    try:
        want = np.array(entries(derivation.evaluate(law, at, digits=digits)), dtype=float)
    except se.NoClosedForm:
        pytest.skip("the formula has no values")
    np.testing.assert_allclose(reader.value(), want, rtol=10.0 ** (3 - digits), atol=10.0 ** (1 - digits))


@pytest.mark.parametrize("problem", sampled(5, seed=14))
def test_a_gallery_formula_reads_back(problem):
    found = problem.run()
    derivation = derive(found["psi"], found["model"], names=found["names"])
    check(derivation, found["law"], found["at"], min(8, found["digits"]))


@pytest.mark.parametrize("name", ["mean_equals_variance", "sieve_of_three", "heteroscedastic_slope"])
def test_matrices_read_back(name):
    psi, model, law, at = CASES[name]()
    check(derive(psi, model), law, at)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("psi", "restrictions", "unknowns"),
    [
        (E(J * K), [Eq(Pr(Eq(J, k)), Pr(Eq(K, k))) for k in range(3)], []),
        (E(J * K**2) + a, [Eq(E(J), a), Eq(E(K), a)], [a]),
        (sp.Matrix([a, b]), [Eq(E(J), a), Eq(E(K), a), Eq(E(J * K), a * b)], [a, b]),
        (a * E(J * K), [Eq(E(J), 2 * a)], [a]),
        (b + E(J * K), [Eq(E(J), a), Eq(E(K), b), Eq(a, b)], [a, b]),
    ],
)
def test_the_weights_of_equations_read_back(psi, restrictions, unknowns):
    check(derive(psi, Model(J, K, restrictions=restrictions, unknowns=unknowns)), TABLE, {J: 2, K: 1})


@pytest.mark.slow
def test_a_function_keeps_all_its_arguments():
    control = E(Pr(t >= Y, given=[W, Eq(A, 0)]))
    V = se.Binary("W")
    psi = E(E(E(Pr(t >= Y, given=[V, Eq(A, 0)])).subs(t, Y), given=[V, Eq(A, 1)]))
    law = Law(coin(V, 0.5), coin(A, V - 0.5), (Y, 1 + (A + V) * (Y - Rational(1, 2))))
    check(derive(psi, Model(V, A, Y)), law, {V: 1, A: 0, Y: 0.3})
    tex = derive(E(E(control.subs(t, Y), given=[W, Eq(A, 1)])), Model(W, A, Y)).latex()
    assert r"F{\left(y, W\right)} = \operatorname{Pr}{\left(Y \leq y" in tex and "t_{1}" not in tex


@pytest.mark.parametrize("broken", ["search", "naming"])
def test_the_exact_formula_is_printed_if_simplifying_fails(broken, monkeypatch):
    psi, model, law, at = CASES["att"]()
    derivation = derive(psi, model)
    with monkeypatch.context() as patch:
        if broken == "naming":
            patch.setattr("symeif.symbolic.naming.names.choose_names", lambda *_: 1 / 0)
        patch.setattr(Simplifier, "_search", lambda *_: 1 / 0)
        assert "phi = " in repr(derivation) and r"\varphi" in derivation.latex(steps=True)
    assert derivation._statement.effort is (Effort.NAMES if broken == "search" else Effort.NONE)
    assert Reader(derivation, law, at).value() == pytest.approx(float(derivation.evaluate(law, at)))


def test_assumptions_hold_each_denominator_once():
    mu = E(Y, given=[W, Eq(A, 1)])
    assert derive(E(mu) / E(Y), Model(W, A, Y)).assumptions[-1] == "Nonzero denominator: m_Y ≠ 0."
    spread = derive(se.Quantile(Y, 0.75) - se.Quantile(Y, 0.25)).assumptions[-1]
    assert spread == "Nonzero denominators: p(q_25) ≠ 0 and p(q_75) ≠ 0."
    assert derive(E(mu), Model(W, A, Y)).assumptions == ["Positivity: Pr(A=1 | W) > 0."]
