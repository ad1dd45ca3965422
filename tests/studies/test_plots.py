"""The figures of a study, the EIF's curve, and the explorer."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy as sp
from cases import CASES
from sympy import Rational, stats

from symeif import Continuous, E, Law, Model, SymEIFError, Var, evaluate, explore, plot_eif, study

plt.switch_backend("agg")

EXAMPLE = CASES["average_density_known_mean"]()
X = Continuous("X", 0, 1)
UNIFORM = Model(X), Law(stats.Uniform(X, 0, 1))


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def small():
    return study(*EXAMPLE, epsilons=[0.5, 1e-12, 1e-6, 1e-10], lambdas=[1e-3, 0.1, 1e-4])


def written(ax):
    return {text.get_position(): text.get_text() for text in ax.texts}


def lines(ax):
    return {line.get_label(): line.get_data() for line in ax.lines}


def assert_legible(ax):
    """Nothing is clipped, and no two labels of an axis overlap."""
    figure = ax.figure
    figure.canvas.draw()
    drawn = figure.get_tightbbox()
    assert np.all(drawn.min > -0.01) and np.all(drawn.max < figure.get_size_inches() + 0.01)
    for texts in (ax.get_xticklabels(), ax.get_yticklabels(), ax.texts):
        boxes = [text.get_window_extent() for text in texts]
        assert not any(a.overlaps(b) for a, b in zip(boxes, boxes[1:]))
    assert figure.get_facecolor()[3] == 1


@pytest.mark.slow
def test_slopes_have_the_smallest_epsilon_on_top_and_the_largest_lambda_at_left(small):
    ax = small.plot()
    assert ax.yaxis_inverted() and not ax.xaxis_inverted()
    assert ax.get_yticklabels()[0].get_text() == "$10^{-12}$"
    assert [written(ax)[j, 0] for j in range(3)] == ["−0.920", "−0.963", "−0.963"]
    corners = np.concatenate(ax.collections[0].get_segments())
    assert [*corners.min(axis=0), *corners.max(axis=0)] == [0.5, -0.5, 2.5, 1.5]
    assert len(ax.patches) == len(small.failures) == 3
    assert_legible(ax)


def test_errors_are_in_percent(small):
    _, (left, right) = plt.subplots(1, 2, figsize=(12, 4))
    assert small.plot("error", ax=left) is left
    assert written(left)[0, 0] == "4.4"
    assert "symbolic EIF, −0.9625421" in left.get_title()
    assert written(small.plot("error", truth=-0.5, ax=right))[1, 0] == "92.5"
    assert written(small.plot("error", truth=0))[1, 0] == "0.96"


def test_derivative_error_is_the_kernels_bias():
    ax = study(E(X**2), *UNIFORM, {X: 0.9}, epsilons=0.1, lambdas=[1e-3, 0.1]).plot("derivative")
    x, y = ax.lines[0].get_data()
    assert ax.xaxis_inverted()
    assert 10.0 ** np.array(y) == pytest.approx(100 * (100.0 ** np.array(x) / 3) / (0.81 - 1 / 3))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["slopes", "error", "derivative"])
def test_extreme_grids_stay_legible(kind):
    deep = [Rational(1, 10**k) for k in (500, 300, 2)], [Rational(1, 10**k) for k in (1, 200, 450)]
    many = ([Rational(1, 10**k) for k in range(1, 31)],) * 2
    for psi, (epsilons, lambdas) in ((EXAMPLE[0], deep), (E(X), many)):
        ax = study(psi, *UNIFORM, {X: 0.9}, epsilons=epsilons, lambdas=lambdas, digits=6).plot(kind)
        assert_legible(ax)


def test_components_and_functions():
    def psi(law):
        return [evaluate(E(X), law), evaluate(Var(X), law)]

    found = study(psi, *UNIFORM, {X: 0.9}, epsilons=[1e-8, 1e-9], lambdas=[1e-3, 1e-4])
    assert written(found.plot(component=1))[0, 0] == "0.077"
    assert "numeric EIF, 0.07666667" in found.plot("error", component=1).get_title()
    for options, message in (({"component": 2}, "0 to 1"), ({"kind": "heat"}, "no plot"), ({"ax": 1}, "Axes")):
        with pytest.raises(SymEIFError, match=message):
            found.plot(**options)
    x, y = lines(plot_eif(psi, *UNIFORM, component=1, points=3))["EIF (points joined)"]
    assert y == pytest.approx((x - 0.5) ** 2 - 1 / 12, rel=1e-4)


def test_names_are_not_read_as_maths():
    odd = Continuous(r"$\bad{$", 0, 1)
    problem = E(odd), Model(odd), Law(stats.Uniform(odd, 0, 1)), {odd: 0.9}
    assert_legible(study(*problem, epsilons=0.1, lambdas=0.1).plot())
    assert_legible(plot_eif(*problem, points=1))


def test_the_curves_and_the_numeric_points():
    ax = plot_eif(*EXAMPLE[:3], points=3)
    drawn = lines(ax)
    x, y = drawn["nonparametric"]
    assert y == pytest.approx(2 * (105 * x**2 * (1 - x) ** 4 - 245 / 143))
    assert np.interp(0.6, *drawn["in the model"]) == pytest.approx(-0.962542, abs=1e-3)
    x, y = drawn["numeric route"]
    assert y == pytest.approx(np.interp(x, *drawn["in the model"]), rel=1e-4)


def test_the_curve_keeps_to_the_support_at_the_other_variables():
    Y = Continuous("Y", 0, 1)
    law = Law(stats.Uniform(X, 0, 1), stats.Uniform(Y, 0, X))
    x, y = lines(plot_eif(E(Y), Model(X, Y), law, {"X": 0.7}, points=2))["EIF"]
    assert np.array_equal(np.isnan(y), x > 0.7)
    assert y[x < 0.7] == pytest.approx(x[x < 0.7] - 0.25)
    with pytest.raises(SymEIFError, match="no value for"):
        plot_eif(E(Y), Model(X, Y), law)


def test_a_discrete_variable_and_an_unknown():
    N, rate = CASES["zero_probability_of_a_count"]()[1].variables[0], sp.Symbol("rate", positive=True)
    problem = rate, Model(N, restrictions=[stats.Poisson(N, rate)], unknowns=[rate]), Law(stats.Poisson(N, 2))
    x, y = lines(plot_eif(*problem, between=(0, 4), points=2))["EIF"]
    assert list(x) == [0, 1, 2, 3, 4]
    assert y == pytest.approx(x - 2, abs=1e-9)
    with pytest.raises(SymEIFError, match="outside its model"):
        plot_eif(*problem, nonparametric=True)


@pytest.mark.slow
def test_the_explorer_follows_its_sliders():
    side, picture = explore(*EXAMPLE).children
    x, epsilon, lam, table = side.children
    before = picture.value
    epsilon.label, lam.label = "1e-6", "1e-2"
    assert "-0.9620474251" in table.value and "-0.9625420979" in table.value
    assert picture.value != before
    epsilon.label, x.label = "1e-1", "0.3"
    x.index = 0
    assert re.search("secant slope|converge", table.value) and "-0.9625420979" not in table.value
