"""What is shown means what was computed, fits the page, compiles, and keeps users' names as text."""

import pickle
import random
import re
from html.parser import HTMLParser

import pytest
import sympy as sp
from cases import CASES
from sympy import Eq, stats

import symeif as se
from symeif import E, Law, Model, derive
from symeif.printing.break_lines import EMS, ems
from symeif.printing.display import Math, latex, plain

W, A, Y = se.Continuous("W", 0, 1), se.Binary("A"), se.Continuous("Y")
a, b, c = sp.symbols("a b c")
ODD = "<b>$x_%`&</b>"


def ten_visits():
    L, arms = [se.Continuous(f"L{k}") for k in range(11)], [se.Binary(f"A{k}") for k in range(10)]
    psi = L[-1]
    for k in range(10, 0, -1):
        psi = E(psi, given=L[:k] + [Eq(arm, 1) for arm in arms[:k]])
    return derive(E(psi), Model(*(v for visit in zip(L, arms) for v in visit), L[-1]))


@pytest.fixture(scope="module")
def derivations():
    return [ten_visits(), *(derive(*case()[:2]) for name, case in CASES.items() if name in ("att", "sieve_of_three"))]


def long_formulas():
    terms = [sp.sin(k * Y + a) for k in range(1, 16)]
    total = sp.Add(*terms)
    return [total, sp.Mul(*terms), W / total, total / (1 + W), sp.exp(total), sp.sqrt(total), E(total, given=[W]) ** 2]


def random_formula(rng, depth):
    if not depth:
        return rng.choice([W, A, Y, a, b, c, sp.Integer(-2), sp.Rational(3, 7)])
    x, y = random_formula(rng, depth - 1), random_formula(rng, depth - 1)
    return rng.choice([x + y, x - y, x * y, -x * y, x / (y + 5), (x - y) ** 2, x * sp.exp(-y), x / sp.sqrt(y**2 + 1)])


@pytest.mark.slow
def test_reordered_and_broken_text_reads_back_as_the_same_formula():
    rng, symbols = random.Random(0), [W, A, Y, a, b, c]
    for expr in [*(random_formula(rng, 4) for _ in range(12)), *long_formulas()[:-1]]:
        read = sp.parse_expr(" ".join(Math(None, expr).plain().split()), {s.name: s for s in symbols})
        at = {s: sp.Float(rng.uniform(0.1, 0.9), 30) for s in symbols}
        assert float(read.xreplace(at)) == pytest.approx(float(expr.xreplace(at)))


@pytest.mark.parametrize(
    ("expr", "text", "tex"),
    [
        (A * (Y - a) / W, "A*(Y - a)/W", r"\frac{A}{W}\, {\left(Y - a\right)}"),
        (-b * (a - Y), "b*(Y - a)", r"b\, {\left(Y - a\right)}"),
        (-b * (1 - A), "-b*(1 - A)", r"-b\, {\left(1 - A\right)}"),
        (-3 * (Y - a) ** 2 / 4, "-3*(Y - a)**2/4", r"-\frac{3\, \left(Y - a\right)^{2}}{4}"),
        (3 * W * (Y - a) / 4, "3*W*(Y - a)/4", r"\tfrac{3}{4}\, W\, {\left(Y - a\right)}"),
        (1 / (1 + sp.exp(a - Y)), "expit(Y - a)", r"{\text{expit}}{\left(Y - a\right)}"),
        (-sp.oo * a, "-oo*a", r"-\infty\, a"),
        (a - sp.Mod(Y, 2), "a - (Mod(Y, 2))", r"a - \left(Y \bmod 2\right)"),
        (2 * 3**Y, "2*3**Y", r"2 \cdot 3^{Y}"),
        (sp.Function("Beta")(a, b), "Beta(a, b)", r"{\text{Beta}}{\left(a, b\right)}"),
        (sp.Integral(A * Y, A, Y), "Σ_{A} ∫ A*Y dY", r"\sum_{A} \int A\, Y\,dY"),
    ],
)
def test_spelling(expr, text, tex):
    assert (plain(expr), latex(expr)) == (text, tex)


def test_only_an_unbroken_run_is_elided():
    L = [se.Continuous(f"L{k}") for k in range(12)]
    assert str(E(Y, given=L)) == "E[Y | L0, ..., L11]"
    assert str(E(Y, given=L[:3] + L[4:7])) == "E[Y | L0, L1, L2, L4, L5, L6]"
    weights = [sp.Function(f"w_{k}")(*L[:k]) for k in range(1, 6)]
    assert plain(sp.Mul(*weights)) == "w_1(L0)*...*w_5(L0, ..., L4)"
    assert "w_3(L0, L1, Y)" in plain(sp.Mul(*weights).subs(weights[2], weights[2].subs(L[2], Y)))


def test_a_derivation_reads_as_in_a_paper():
    lines = repr(derive(*CASES["ate"]()[:2])).splitlines()
    assert [line.strip() for line in lines[1:7]] == [
        "phi = A*(Y - mu_1(W))/pi(W) - (1 - A)*(Y - mu_0(W))/(1 - pi(W)) + mu_1(W) - mu_0(W) - psi",
        "where",
        "pi(W) = Pr(A=1 | W)",
        "mu_0(W) = E[Y | W, A=0]",
        "mu_1(W) = E[Y | W, A=1]",
        "psi = E[mu_1(W) - mu_0(W)]",
    ]


def test_a_projection_shows_conditional_densities():
    projection = Model(W, Y, restrictions=[Eq(E(Y, given=[W]), a * W)], unknowns=[a]).projection()
    assert "p(Y | W) = q(Y | W)/(1 - xi(W)*(Y - a*W))" in repr(projection)
    assert r"p{\left(Y \;\middle|\; W\right)}" in sp.latex(projection.solution[-1])
    assert repr(pickle.loads(pickle.dumps(projection))) == repr(projection)
    mirrored = Model(W, Y, restrictions=[se.Symmetric(Y, about=W, given=[W])]).projection()
    assert "q(2*W - Y | W)" in repr(mirrored)


def formulas(derivations):
    blocks = [block for derivation in derivations for block in derivation._result() if isinstance(block, Math)]
    return blocks + [Math(a, expr) for expr in long_formulas()]


@pytest.mark.slow
def test_long_formulas_break_into_lines(derivations):
    for block in formulas(derivations):
        assert max(map(len, block.plain().splitlines())) <= 100
        for row in block.rows():
            assert ems(row) <= EMS + 2, row
            assert row.count(r"\left") == row.count(r"\right")
    for expr in long_formulas():
        rows = Math(a, expr).rows()
        assert len(rows) > 1 and "".join(rows).count(r"\sin") == 15


class Page(HTMLParser):
    """The runs of text between tags, in which MathJax looks for its delimiters."""

    def __init__(self, html):
        super().__init__()
        self.runs = []
        self.feed(html)

    def handle_data(self, data):
        self.runs.append(data)


def test_a_name_stays_text_everywhere():
    X = se.Continuous(ODD, 0, 1)
    psi, model, law, at = E(X**2), Model(X, restrictions=[Eq(E(X), 0.5)]), Law(stats.Uniform(X, 0, 1)), {X: 0.3}
    perturbed, derivation = se.perturb(law, at, epsilon=0.01, lam=0.1), derive(psi, model)
    everything = [law, perturbed, se.project(perturbed, model), model, model.projection(), se.Symmetric(X, about=0.5)]
    everything += [derivation, derivation.steps, se.verify(X, psi, model, law), se.sieve_table(psi, model, law, at)]
    everything += [se.study(psi, model, law, at, epsilons=[1e-6], lambdas=[0.1])]
    for shown in everything:
        html = shown._repr_html_()
        assert ODD in repr(shown) and "<b>$" not in html and "&</b>" not in html
        for run in Page(html).runs:
            if run.startswith(r"\("):
                assert run.endswith(r"\)") and not re.search(r"(?<!\\)[$%]|<b>", run)
            else:
                assert run == "$" or "$" not in run
    assert not re.search(r"(?<!\\)[$%&]|<b>", (psi + X)._repr_latex_()[1:-1])
