"""A study's cells, grid, table and exports."""

import csv
import io
import pickle
import subprocess
import sys
from types import SimpleNamespace

import mpmath
import numpy as np
import pytest
import sympy as sp
from cases import CASES
from support import assert_digits
from sympy import Rational, stats

from symeif import Continuous, E, Law, Model, SymEIFError, Var, density, evaluate, limits, progress, secant, study

EXAMPLE = CASES["average_density_known_mean"]()
X = Continuous("X", 0, 1)
UNIFORM = Model(X), Law(stats.Uniform(X, 0, 1)), {X: 0.9}
SMALL = {"epsilons": [1e-8, 1e-10], "lambdas": [1e-3, 1e-4]}


def test_reference_slopes_in_the_order_given():
    found = study(*EXAMPLE, epsilons=[1e-3, "1e-30", 1e-6, 0.001], lambdas=[1e-6, 0.1, 1e-10, 1e-2], digits=22)
    assert found.epsilons == (1e-3, 1e-30, 1e-6)
    assert found.values.shape == (3, 4)
    assert str(found.values[0, 0]) == "497.0970415697838535778"
    assert str(found.values[0, 1]) == "-0.9178719770434837411689"
    assert str(found[1e-6, 1e-2]) == "-0.9620474251282110795301"
    assert_digits(found["1e-30", Rational(1, 10**10)], "-0.9625420979020979020486", 20)
    assert mpmath.mp.dps == 15


def test_far_below_float64():
    found = study(*EXAMPLE, epsilons=["1e-500", "1e-450"], lambdas=["1e-400", 1e-50], digits=30)
    plateau = found.plateau(25)
    assert_digits(plateau.value, Rational(-430136, 446875), 25)
    assert_digits(secant(*EXAMPLE, epsilon=plateau.epsilon, lam=plateau.lam), Rational(-430136, 446875), 14)
    assert "1e-500" in repr(found)


def test_any_sequence_is_a_grid():
    found = study(E(X**2), *UNIFORM, epsilons=np.logspace(-1, -2, 3), lambdas=sp.sqrt(2) / 100)
    for value in found.values.flat:
        assert_digits(value, Rational(81, 100) + Rational(2, 30000) - Rational(1, 3), 14)
    assert found[found.epsilons[1], found.lambdas[0]] is found.values[1, 0]


def test_kernel_and_smooth_are_passed_on():
    grid = {"epsilons": [0.1], "lambdas": [0.06]}
    assert_digits(study(E(X**2), *UNIFORM, **grid, kernel="triangular").values[0, 0], "0.477266666666666667", 14)
    assert_digits(study(E(X**2), *UNIFORM, **grid, smooth=[]).values[0, 0], "0.476666666666666667", 14)


def test_known_symbols_take_their_values_from_the_point():
    c = sp.Symbol("c")
    assert study(E(c * X), *UNIFORM[:2], {X: 0.9, c: 5}, **SMALL).plateau().value == 2


@pytest.mark.parametrize(
    "psi", [sp.Matrix([E(X), Var(X)]), lambda law: [evaluate(E(X), law), evaluate(Var(X), law)]], ids=["matrix", "list"]
)
def test_vector_parameter(psi):
    found = study(psi, *UNIFORM, **SMALL)
    assert list(found.plateau(4).value) == [0.4, 0.0767]
    assert list(found.to_frame().columns) == ["epsilon", "lambda", "slope_0", "slope_1", "failure"]
    assert "Component 1" in repr(found)


def test_failed_cells_keep_their_reasons_and_the_rest_go_on():
    with limits(working_digits=300):
        found = study(*EXAMPLE, epsilons=[0.5, 1e-10, 1e-12, Rational(1, 10**400)], lambdas=[1e-3, 1e-4])
    assert [value is None for value in found.values[:, 0]] == [True, False, False, True]
    assert "smaller ε" in found.failures[0.5, 1e-3]
    assert "limit" in found.failures[found.epsilons[-1], 1e-4]
    assert found.plateau().value == -0.963
    assert "failed" in repr(found)
    assert found.to_frame().failure.notna().sum() == 4


def test_an_error_in_a_parameter_function_fails_only_its_cell():
    def psi(law):
        if (mean := evaluate(E(X), law)) > 0.6:
            raise ValueError("too <b>far</b>")
        return mean

    found = study(psi, *UNIFORM, epsilons=[0.5, 1e-3], lambdas=[0.01])
    assert found.failures == {(0.5, 0.01): "ValueError: too <b>far</b>"}
    assert found[1e-3, 0.01] == 0.4
    assert "<b>far" not in found._repr_html_()


def test_53_bits_break_down_where_the_exact_study_does_not():
    grid = {"epsilons": [1e-6, 1e-16, 1e-20], "lambdas": [1e-2]}
    exact, rounded = (study(*EXAMPLE, **grid, bits=bits).values[:, 0] for bits in (None, 53))
    assert 0 < abs(exact[0] - rounded[0]) < 1e-7
    assert all(abs(a - b) > 0.1 for a, b in zip(exact[1:], rounded[1:]))


def test_exports_keep_every_digit(tmp_path):
    found = study(*EXAMPLE, epsilons=["1e-500"], lambdas=[1e-100], digits=60)
    with mpmath.workdps(80):
        want = mpmath.nstr(mpmath.mpf(-430136) / 446875, 60)
    found.to_csv(tmp_path / "cells.csv")
    assert (tmp_path / "cells.csv").read_text() == f"epsilon,lambda,slope,failure\n1e-500,1e-100,{want},\n"
    frame = found.to_frame()
    assert_digits(frame.slope[0], want, 60)
    (row,) = csv.DictReader(io.StringIO(frame.to_csv()))
    assert (row["epsilon"], row["slope"]) == ("1.0e-500", want)
    assert pickle.loads(pickle.dumps(found)).to_csv() == found.to_csv()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epsilons": []}, "epsilons is empty"),
        ({"epsilons": [0.1, 2]}, "between 0 and 1"),
        ({"epsilons": [1e-400]}, "as text"),
        ({"lambdas": [0]}, "positive"),
        ({"bits": True}, "bits must"),
        ({"executor": 4}, "Executor"),
        ({"checkpoint": True}, "must be a path"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(SymEIFError, match=message):
        study(E(density(X)), *UNIFORM, **options)


def test_progress_is_silent_in_logs_and_shown_when_asked(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    study(E(X), *UNIFORM, **SMALL)
    assert capsys.readouterr() == ("", "")
    study(E(X), *UNIFORM, **SMALL, progress=True)
    assert "0/4" in capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert not study(E(X), *UNIFORM, **SMALL).failures
    assert "/4" in capsys.readouterr().err


def test_progress_in_a_notebook_is_wiped_at_the_end(monkeypatch, capsys):
    shown = []
    handle = SimpleNamespace(update=lambda data, raw: shown.append(data["text/plain"]))
    monkeypatch.setattr("IPython.get_ipython", lambda: SimpleNamespace(kernel=True))
    monkeypatch.setattr("IPython.display.display", lambda *data, **options: handle)
    study(E(X), *UNIFORM, **SMALL, progress=True)
    assert "0/4" in shown[0] and shown[-1] == ""
    assert capsys.readouterr() == ("", "")


@pytest.mark.slow
def test_a_study_loads_no_plotting_or_data_library():
    code = (
        "import sys; from symeif import examples, study;"
        "repr(study(*examples.average_density(), epsilons=[1e-8], lambdas=[0.1]));"
        "print(*{'matplotlib', 'pandas', 'ipywidgets', 'tqdm'} & sys.modules.keys())"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"


def test_the_table_says_that_it_is_rounded():
    text = str(study(E(X), *UNIFORM, **SMALL))
    assert "digits" not in text.splitlines()[0] and "rounded; .values and .to_frame() have all 15 digits" in text
