"""Each equation of a proof is true, as brute force finds along a path of laws on a finite space."""

import itertools
import random

import general_cases
import hidden_cases
import mpmath
import pytest
import survival_cases
import sympy as sp
from cases import CASES
from gallery_problems import sampled
from sympy import Eq

import symeif as se
from symeif import E, Model, Pr, derive
from symeif.language.nodes import Density, Indicator, Mean
from symeif.printing.display import Math
from symeif.symbolic.proof import assembly
from symeif.symbolic.proof.notation import Change, Total, Weighted
from symeif.symbolic.stating.formula import expanded

W, K, (A, Y) = se.Discrete("W", range(3)), se.Discrete("K", [1, 2]), map(se.Binary, "AY")
mu1, mu0, pi = E(Y, given=[W, Eq(A, 1)]), E(Y, given=[W, Eq(A, 0)]), E(A, given=[W])


class Path:
    """p_t = (1 + t·s)·p for random p and s."""

    def __init__(self, variables, score, meanings):
        rng, self.score, self.meanings = random.Random(1), score, meanings
        self.cells = [dict(zip(variables, cell)) for cell in itertools.product(*(v.values for v in variables))]
        masses, s = ([mpmath.mpf(rng.randint(1, 9)) for _ in self.cells] for _ in range(2))
        self.masses = [mass / sum(masses) for mass in masses]
        for cell, value in zip(self.cells, s):
            cell[score] = value - mpmath.fdot(s, self.masses)
        self.terms, self._means = {}, {}

    def mean(self, f, given, event, t):
        """E[f | given, event], where `given` has values."""
        key = f, frozenset(given.items()), event, t
        if key not in self._means:
            pairs = [
                (mass * (1 + t * cell[self.score]), cell)
                for mass, cell in zip(self.masses, self.cells)
                if all(cell[v] == x for v, x in given.items()) and self.value(Indicator(event), cell, t)
            ]
            self._means[key] = sum(mass * self.value(f, cell, t) for mass, cell in pairs) / sum(x for x, _ in pairs)
        return self._means[key]

    def value(self, expr, cell, t=0):
        def parts():
            return [self.value(part, cell, t) for part in expr.args]

        if expr in cell or expr.is_Rational:
            return mpmath.mpf(float(cell.get(expr, expr)))
        if expr in self.terms or getattr(expr, "name", None) in {label.name for label in self.meanings}:
            return self.value(self.terms.get(expr) or expanded(expr, self.meanings), cell, t)
        if isinstance(expr, Change):
            h = mpmath.mpf(10) ** -6
            return (self.value(expr.args[0], cell, h) - self.value(expr.args[0], cell, -h)) / (2 * h)
        if isinstance(expr, Mean | Density):
            at = {v: sp.Integer(int(self.value(x, cell, t))) for v, x in expr.arguments.items()}
            f = expr.integrand if isinstance(expr, Mean) else sp.Mul(*(Indicator(Eq(v, at[v])) for v in expr.of))
            f = f.xreplace({slot: x for slot, x in at.items() if slot not in cell})
            return self.mean(f, {v: at[v] for v in expr.given}, getattr(expr, "event", sp.true), t)
        if isinstance(expr, Indicator):
            return int(bool(expr.event.xreplace(cell)))
        if isinstance(expr, Total | sp.Add | Weighted | sp.Mul):
            return (mpmath.fsum if isinstance(expr, Total | sp.Add) else mpmath.fprod)(parts())
        return parts()[0] ** parts()[1] if expr.is_Pow else getattr(mpmath, type(expr).__name__)(*parts())


@pytest.mark.slow
@pytest.mark.parametrize(
    "psi",
    [
        E(mu1 - mu0),
        E(mu1 - mu0, given=[Eq(A, 1)]),
        sp.log(E(mu1)) / E(pi * (1 - pi)),
        E(E(E(Y, given=[W, A, Eq(K, 2)]), given=[W, Eq(A, 0)]) ** 2),
        E(sp.log(se.density(K, given=[W])) * pi),
        E(E(Y, given=[W, K]).subs(K, 3 - K), given=[W > 0]),
        sp.Matrix([se.Var(mu1), 2 * Pr(Eq(Y, 1)) - 1]),
    ],
    ids=str,
)
def test_each_equation_holds_along_a_path(psi, monkeypatch):
    notations = []
    monkeypatch.setattr(assembly, "path", lambda write, path=assembly.path: notations.append(write) or path(write))
    derivation = derive(psi, Model(W, A, K, Y))
    lines = [line for step in derivation.steps[1:] for line in step.lines if isinstance(line, Math)]
    path = Path((W, A, K, Y), notations[0].s, notations[0].names.meanings)
    path.terms = {x.left: x.right for x in lines if isinstance(x.left, sp.Symbol) and x.left.name.startswith("phi_")}
    equations = [line for line in lines if isinstance(line.left, sp.Expr) and isinstance(line.right, sp.Expr)]
    assert sum(isinstance(line.right, Total) for line in equations) >= 2
    for line, cell in itertools.product(equations, path.cells[::5]):
        assert path.value(line.left, cell) == pytest.approx(path.value(line.right, cell), abs=1e-7), line.plain()
    totals = [line.right for line in lines if isinstance(line.left, tuple) and line.left[0].startswith("phi_NP")]
    for total, line in zip(totals, derivation._statement.lines, strict=True):
        assert all(path.value(total, cell) == pytest.approx(path.value(line.right, cell)) for cell in path.cells)


def text(derivation):
    return " ".join(" ".join(map(repr, derivation.steps)).split())


def test_each_nuisance_gives_a_weight_and_a_residual():
    proof = text(derive(E(mu1), Model(W, A, Y)))
    assert "Let P_t be a smooth path" in proof and "s = ∂_t log p_t" in proof
    assert "the residual Y - mu(W) with the weight A/pi(W)" in proof


def test_a_restricted_proof_states_the_tangent_space_and_projects():
    proof = text(derive(*CASES["g_computation_markov"]()[:2]))
    assert "depends on the past only through A0, L1, A1" in proof
    assert "/(g_0(L0)*g_1(L0, L1)) and its projection is A0*A1*w(L1)*(Y - Q_1(L1))" in proof


def test_every_symbol_of_the_lagrangian_is_defined():
    step = derive(*CASES["average_density_known_mean"]()[:2]).steps[-1]
    assert step.title == "The KL projection" and "L = " in repr(step)
    assert all(f"{symbol} is the" in step.text for symbol in ("p", "q", "nu", "xi"))


def test_hidden_variables_are_identified_first():
    first = derive(*hidden_cases.CASES["ate_of_potential_outcomes"]()[:2]).steps[0]
    assert first.title == "Identification" and "E[Y1 - Y0] = E[mu_1(W) - mu_0(W)]" in repr(first)


def test_the_letters_of_a_proof_are_not_the_users():
    t, s, V = se.Continuous("t"), se.Continuous("s"), se.Continuous("V")
    proof = text(derive(E(E(t, given=[s]) * V)))
    assert "sigma = ∂_epsilon log p_epsilon" in proof and "Given any variables H" in proof


BEYOND = {**general_cases.CASES, **hidden_cases.CASES, **survival_cases.CASES}


@pytest.mark.slow
@pytest.mark.parametrize("name", BEYOND)
def test_general_hidden_and_hazard_problems_have_a_whole_proof_and_a_short_formula(name):
    derivation = derive(*BEYOND[name]()[:2])
    assert "outline" not in text(derivation) and len(derivation.latex()) < 4000


@pytest.mark.parametrize("problem", sampled(3, seed=41))
def test_a_gallery_problem_has_a_whole_proof(problem):
    found = problem.run()
    assert "outline" not in text(derive(found["psi"], found["model"]))


def test_an_outline_is_given_if_the_proof_cannot_be_written(monkeypatch):
    monkeypatch.setattr(assembly, "path", lambda write: 1 / 0)
    derivation = derive(E(mu1), Model(W, A, Y))
    assert "outline" in text(derivation) and derivation.steps[0].formulas[0][1] == derivation.gradient


def test_a_notebook_typesets_every_part_and_folds_the_proof():
    derivation = derive(E(mu1) / E(Y), Model(W, A, Y))
    answer, proof = derivation._repr_html_().split("<details>")
    assert r"\varphi =" in answer and "Positivity" in answer and "Step 1" in proof
    assert all(r"\(" in part._repr_html_() for part in (derivation.steps, derivation.nuisances, derivation.assumptions))
    assert sp.latex(derivation) == derivation.latex()


def test_a_regression_in_one_arm_that_is_averaged_over_the_other_has_its_weight():
    W, A, Y = se.Continuous("W"), se.Binary("A"), se.Continuous("Y")
    d = se.derive(se.E(Y - se.E(Y, given=[W, sp.Eq(A, 0)]), given=[sp.Eq(A, 1)]))
    assert "To condition on A = 0 is to weight by (1 - A)/(1 - pi(W))." in " ".join(" ".join(map(str, d.steps)).split())
