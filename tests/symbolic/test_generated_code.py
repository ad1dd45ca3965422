"""The generated Python and R, run against `.evaluate`."""

import ast
import inspect
import itertools
import shutil
import subprocess

import general_cases
import numpy as np
import pytest
import survival_cases
import sympy as sp
from remainder_problems import NAMES, floats, law_of, problem
from sympy import Eq, stats

import symeif as se
from symeif.symbolic.code.languages import PYTHON, R
from symeif.symbolic.code.source import _Function

needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="Rscript is not installed, so the R code is not run")
LANGUAGES = ["python", pytest.param("r", marks=needs_r)]
T, X, Y = se.Continuous("T", 0), se.Continuous("X"), se.Continuous("Y")
W, A, N = se.Continuous("W", 0, 1), se.Binary("A"), se.Discrete("N", sp.S.Naturals0)
a, b, t = sp.symbols("a b t")


def run(derivation, language, **arguments):
    """Calls the function. An argument is numbers, or the text of a function that is valid in both languages."""
    source = derivation.code(language)
    if language == "python":
        scope = {}
        exec(source, scope)
        names = {"exp": np.exp, "sqrt": np.sqrt}
        values = {
            k: eval("lambda {}: {}".format(*v), names) if isinstance(v, tuple) else v for k, v in arguments.items()
        }
        return np.asarray(scope["eif"](**values)).ravel()

    def text(value):
        if isinstance(value, tuple):
            return "function({}) {}".format(*value)
        return f"c({', '.join(repr(float(x)) for x in np.ravel(value))})"

    call = ", ".join(f"{name} = {text(value)}" for name, value in arguments.items())
    script = f"options(warn = 2)\n{source}\ncat(sprintf('%.17g', t(eif({call}))))\n"
    done = subprocess.run(["Rscript", "--vanilla", "-"], input=script, capture_output=True, text=True)
    if done.returncode:
        raise TypeError(done.stderr)
    return np.array(done.stdout.split(), dtype=float)


def check(derivation, language, law, points, **arguments):
    expected = np.concatenate([floats(derivation.evaluate(law, at, digits=11)) for at in points])
    assert run(derivation, language, **arguments) == pytest.approx(expected, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("language", LANGUAGES)
def test_values_and_functions_both_serve(language):
    mu = se.E(Y, given=[W, A])
    derivation = se.derive(se.E(mu.subs(A, 1) - mu.subs(A, 0)), se.Model(W, A, Y))
    law = se.Law(stats.Uniform(W, 0, 1), stats.Bernoulli(A, (1 + W) / 3), stats.Normal(Y, W + A * W**2, 1))
    w, arm, y = np.array([0.25, 0.5, 0.75]), [1, 0, 1], [2, -1, 0]
    points = [{W: x, A: k, Y: z} for x, k, z in zip(w, arm, y)]
    check(derivation, language, law, points, W=w, A=arm, Y=y, mu_0=w, mu_1=w + w**2, pi=("w", "(1 + w)/3"), psi=1 / 3)


@pytest.mark.parametrize("language", LANGUAGES)
def test_a_nuisance_at_two_arguments_must_be_a_function(language):
    regression = se.E(Y, given=[X])
    names = {"mu": regression, "f": se.density(X)}
    derivation = se.derive(se.E(regression.subs(X, X + 1)), se.Model(X, Y), names=names)
    law, points = se.Law(stats.Normal(X, 0, 1), stats.Normal(Y, X**2, 1)), [{X: 0.5, Y: 2}, {X: -1, Y: 0}]
    given = {"X": [0.5, -1], "Y": [2, 0], "f": ("x", "exp(-x*x/2)/2.5066282746310002"), "psi": 2}
    check(derivation, language, law, points, mu=("x", "x*x"), **given)
    with pytest.raises(TypeError, match="mu at several arguments"):
        run(derivation, language, mu=[0.25, 1], **given)


@pytest.mark.parametrize("language", LANGUAGES)
def test_derivatives_are_arguments_of_their_own(language):
    derivation = se.derive(se.E(se.E(Y, given=[X]).diff(X)), se.Model(X, Y))
    law, x = se.Law(stats.Normal(X, 0, 1), stats.Normal(Y, X**3, 1)), np.array([0.5, -1])
    p = np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    given = {"mu": x**3, "d_mu_dX": ("x", "3*x*x"), "p": p, "d_p_dX": -x * p, "psi": 3}
    check(derivation, language, law, [{X: 0.5, Y: 2}, {X: -1, Y: 0}], X=x, Y=[2, 0], **given)


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("kind", ["bounded", "half line", "line", "sum"])
def test_integrals_and_sums_are_computed_across_their_jumps(language, kind):
    """ψ is half of Gini's mean difference, so the EIF at x is the mean distance from x, less 2ψ."""
    v, limits, chance, at, value, distance = {
        "bounded": (W, (0, 1), "t*t", [0.3, 0.9], 2 / 15, lambda x: 2 / 3 - x + 2 * x**3 / 3),
        "half line": (T, (0, sp.oo), "1 - exp(-t)", [0.3, 4], 1 / 2, lambda x: x - 1 + 2 * np.exp(-x)),
        "line": (X, (-sp.oo, sp.oo), "1/(1 + exp(-t))", [-2, 1], 1, lambda x: 2 * np.log1p(np.exp(x)) - x),
        "sum": (N, (0, sp.oo), "1 - 2**(-t - 1)", [0, 7], 2 / 3, lambda x: x - 1 + 2.0 ** (1 - x)),
    }[kind]
    F = se.Pr(v <= t)
    psi = (sp.Sum if kind == "sum" else sp.Integral)(F * (1 - F), (t, *limits))
    derivation = se.derive(psi, se.Model(v), names={"F": F})
    found = run(derivation, language, **{v.name: at}, F=("t", chance), psi=value)
    assert found == pytest.approx(distance(np.array(at)) - 2 * value, rel=1e-8)


@pytest.mark.parametrize("language", LANGUAGES)
def test_functions_and_events_are_written_as_they_evaluate(language):
    f = sp.Piecewise((sp.erf(X) / (2 * X), (X > 1) & (X < 3)), (sp.Max(X, 0.25, X**2), (X < 0) | Eq(A, 1)), (1, True))
    f += sp.gamma(1 + abs(X)) / sp.cosh(X) ** 9 - (-2) ** A * sp.atan(X) / sp.pi + (1 + X**2) ** -sp.Rational(3, 2)
    gamma = sp.Symbol("gamma")
    derivation = se.derive(se.E(gamma * f), se.Model(X, A))
    points = [{X: x, A: k} for x in (-1.5, 0.4, 2) for k in (0, 1)]
    found = run(derivation, language, X=[at[X] for at in points], A=[at[A] for at in points], gamma=2, psi=0.5)
    assert found == pytest.approx([float(2 * f.subs(at) - 0.5) for at in points], rel=1e-12)


@pytest.mark.parametrize("language", LANGUAGES)
def test_a_martingale_integral_is_a_jump_less_its_compensator(language):
    psi, model, _, _ = survival_cases.kaplan_meier()
    given = {"Z": [0.7, 0.7, 2], "D": [1, 0, 1], "G": ("z", "exp(-1.5*z)"), "psi": np.exp(-1)}
    given["lambda_" if language == "python" else "lambda"] = "z", "1 + 0*z"
    compensator = np.expm1(1.5 * np.array([0.7, 0.7, 1])) / 1.5
    expected = -np.exp(-1) * (np.array([np.exp(1.05), 0, 0]) - compensator)
    assert run(se.derive(psi, model), language, **given) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("language", LANGUAGES)
def test_multipliers_and_unknown_functions_are_arguments(language):
    derivation = se.derive(*general_cases.instrumental_function()[:2])
    assert "E[q(Z) | X] = X" in derivation.code(language)
    found = run(derivation, language, Z=[1], X=[0.5], Y=[2], g=("x", "x"), q=("z", "z/0.8"), psi=1)
    assert found == pytest.approx([0.5**2 - 1 + (2 - 0.5) / 0.8])


def check_by_lookup(derivation, language, law, points):
    """With each nuisance as its values, or as a table over finite arguments."""
    function, model, arguments = _Function(derivation, PYTHON if language == "python" else R), derivation.model, {}

    def value(expr, at):
        meaning = derivation.expand(expr)
        return float(se.evaluate(meaning, law, {s: x for s, x in at.items() if meaning.has(s)}, model=model))

    for item, places in function.places.items():
        if item not in function.functions:
            arguments[function.names[item]] = np.array([value(*places.values(), at) for at in points])
            continue
        cells = list(itertools.product(*(getattr(slot, "values", (1, 2, 4)) for slot in item.slots)))
        marks = ["*".join(f"(x{k} == {x})" for k, x in enumerate(cell)) for cell in cells]
        body = " + ".join(f"{value(item.shown, dict(zip(item.slots, x)))!r}*{mark}" for x, mark in zip(cells, marks))
        arguments[function.names[item]] = ", ".join(f"x{k}" for k in range(len(item.slots))), body
    check(derivation, language, law, points, **arguments)


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if x in ("ATT", "least squares") else [pytest.mark.slow]) for x in NAMES]
)
def test_finite_problems(language, name):
    derivation, draw = problem(name)
    points = [{v: v.values[place] for v in derivation.model.variables} for place in (0, 1, -1)]
    check_by_lookup(derivation, language, law_of(derivation, draw(1)), points)


AWKWARD = [
    "lambda",
    "function",
    "my age",
    "my_age",
    'a"); stop("x',
    "x\nraise SystemExit\r#",
    "np",
    "exp",
    "2",
    "μ",
    "_value",
]


@pytest.mark.parametrize("language", LANGUAGES)
def test_awkward_names_stay_text(language):
    variables = [se.Binary(name) for name in AWKWARD]
    derivation = se.derive(se.E(sum((k + 1) * sp.exp(v) for k, v in enumerate(variables))), se.Model(*variables))
    source = derivation.code(language)
    assert all(line.startswith("#") for line in source.splitlines() if "raise SystemExit" in line or 'stop("x' in line)
    names = [line.split()[1] for line in source.splitlines() if " the values of " in line]
    assert len(set(names)) == len(AWKWARD) and names[3] == "my_age"
    values = {name: [k % 2, 1] for k, name in enumerate(names)}
    expected = [sum((k + 1) * np.exp(x[row]) for k, x in enumerate(values.values())) - 7 for row in (0, 1)]
    assert run(derivation, language, **values, psi=7) == pytest.approx(expected)


def test_the_python_imports_only_numpy_and_takes_every_short_name():
    derivation = problem("LATE")[0]
    tree, scope = ast.parse(derivation.code("python")), {}
    assert [node.names[0].name for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)] == ["numpy"]
    exec(derivation.code("python"), scope)
    names = {key.name for key in (*derivation.model.variables, *derivation.nuisances)}
    assert set(inspect.signature(scope["eif"]).parameters) == names


def test_what_cannot_be_written_is_refused():
    with pytest.raises(se.SymEIFError, match='"python" or "r"'):
        se.derive(se.E(X), se.Model(X)).code("julia")
    with pytest.raises(se.SymEIFError, match="besselj.*lambdify"):
        se.derive(se.E(sp.besselj(0, X)), se.Model(X)).code("r")
