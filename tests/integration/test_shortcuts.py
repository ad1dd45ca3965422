"""The faster ways to a value, against mpmath's and SymPy's."""

import gmpy2
import mpmath
import numpy as np
import pytest
import sympy as sp
from support import assert_digits
from sympy import Rational, stats

import symeif as se
from symeif import E, Law, evaluate
from symeif.integration import graph as g
from symeif.integration.arithmetic.arrays import Multiprecision
from symeif.integration.engine import Engine
from symeif.integration.in_floats import FloatLadder, floats_suffice
from symeif.integration.integrate import integrate
from symeif.integration.rewriting.secants import secants
from symeif.laws.evaluation import Vectorised
from symeif.laws.lowering import Lowering

X, Y, t = se.Continuous("X"), se.Continuous("Y"), sp.Symbol("t", real=True)


@pytest.mark.parametrize("name", ["erf", "erfc"])
@pytest.mark.parametrize("bits", [34, 53, 141, 176, 368])
def test_the_tabled_error_function_is_right_to_its_last_bits(name, bits):
    with gmpy2.context(precision=bits):
        floats = [*np.random.default_rng(bits).uniform(-39, 39, 60), 1e-30, 0, 35.99, -35.99, 0.0118, np.inf]
        x = np.array([gmpy2.mpfr(value) / 3 for value in (*floats, np.nan)])
        *found, last = Multiprecision().function(name, x)
        for value, wanted in zip(found, map(getattr(gmpy2, name), x)):
            assert abs(value - wanted) <= abs(wanted) * 2.0 ** (3 - bits)
        assert gmpy2.is_nan(last)


@pytest.mark.parametrize("shift", [1, -40])
def test_the_mean_of_a_probit(shift):
    with mpmath.workdps(40):
        cuts = mpmath.linspace(-20, 30, 11)
        scale = mpmath.ncdf(shift / 3.2)  # since quad's tolerance is absolute
        truth = scale * mpmath.quad(lambda x: mpmath.ncdf(shift + 2 * x) * mpmath.npdf(x, 1, 1.5) / scale, cuts)
    probit = (1 + sp.erf((shift + 2 * X) / sp.sqrt(2))) / 2
    assert_digits(evaluate(E(probit), Law(stats.Normal(X, 1, 1.5)), digits=20), truth, 20)


def slope_at(graph, at):
    return integrate([g.slope(graph, g.symbol(t))], {g.symbol(t): g.const(at)}, 20).numbers(20)[0]


@pytest.mark.parametrize(
    "expr",
    [
        sp.exp(t**2) * sp.log(1 + t) / sp.sqrt(t + sp.cos(t)),
        sp.tanh(t) ** 3 + sp.atan(sp.sinh(t)) * sp.cosh(t) - sp.sin(t) ** Rational(1, 3),
        sp.erf(t) / sp.erfc(2 * t),
        sp.Piecewise((t**3, t > Rational(1, 2)), (t, True)),
        t**t + sp.gamma(t),
    ],
    ids=str,
)
def test_the_derivative_of_a_graph(expr):
    assert_digits(slope_at(Lowering()(expr), "7/10"), expr.diff(t).subs(t, Rational(7, 10)), 20)


def test_a_derivative_at_a_kink_is_from_the_right():
    assert slope_at(Lowering()(sp.Piecewise((2 * t, t > 0), (-t, True))), 0) == 2


def test_a_derivative_under_a_normal_law_that_moves():
    law = Law(stats.Normal(X, 0, 1), stats.Normal(Y, X**2, sp.exp(X)))
    truth = (X * sp.cos(X**2) * sp.exp(-sp.exp(2 * X) / 2)).diff(X).subs(X, Rational(1, 3))
    assert_digits(evaluate(E(X * sp.cos(Y), given=[X]).diff(X), law, {X: Rational(1, 3)}, digits=20), truth, 20)


def test_two_cuts_that_differ_by_rounding_leave_no_panel_on_a_pole():
    A, U = se.Binary("A"), se.Continuous("U", 0, 1)
    law = Law(stats.Bernoulli(A, 0.4), (U, (2 + (1 + A) * U) / (2 + (1 + A) / 2)))
    derivation = se.derive(E(E(A, given=[(U - 0.4) ** 2])))
    assert_digits(derivation.evaluate(law, {A: 0, U: 0.3}, digits=5), "-0.4", 5)


@pytest.mark.parametrize(
    "factor, event, truth",
    [
        (stats.Uniform(X, 1, 5), X <= 2, Rational(1, 4)),
        (stats.Uniform(X, 1, 5), 3 - 2 * X < 0, Rational(7, 8)),
        (stats.Uniform(X, 1, 5), X > 6, 0),
        (stats.Uniform(X, 1, 5), X < 6, 1),
        (stats.Exponential(X, 2), Rational(1, 10**40) > X, 1 - sp.exp(Rational(-2, 10**40))),
        (stats.Exponential(X, 2), X < -1, 0),
        (stats.Weibull(X, 2, 3), X <= 1, 1 - sp.exp(Rational(-1, 8))),
    ],
)
def test_the_chance_of_one_side_of_a_point(factor, event, truth):
    assert_digits(evaluate(se.Pr(event), Law(factor), digits=20), truth, 20)


@pytest.mark.parametrize("epsilon", ["0.25", "1e-30"])
@pytest.mark.parametrize(
    "f",
    [
        (1 + t * X) ** 3 * (2 + t) / (1 + X + t) ** 2,
        sp.exp(-sp.Integral((1 + t) * Y / (1 + t * Y), (Y, 0, X))),
        sp.Piecewise((X * t**2, X < 0.5), (sp.exp(t * X), True)),
        sp.log(2 + X + 3 * t * X) * sp.sqrt(1 + X + t),
    ],
    ids=["rational", "nested", "piecewise", "log and root"],
)
def test_a_secant_keeps_its_digits_in_float64(f, epsilon):
    with mpmath.workdps(45):
        step, plain = mpmath.mpf(epsilon), sp.lambdify([t, X], f, "mpmath")
        difference = mpmath.quad(
            lambda x: plain(step, x) - plain(0, x), [0, 0.5, 1], method="gauss-legendre", maxdegree=3
        )
        truth = difference / step
    graphs = secants([Lowering()(sp.Integral(f, (X, 0, 1)))], g.symbol(t))
    found = FloatLadder(10).settle(lambda engine: engine.arrays(graphs, {g.symbol(t): [float(epsilon)]})[0].flat)
    assert float(found.values[0]) == pytest.approx(float(truth), rel=1e-10)


def test_a_jump_that_moves_has_no_secant_graph():
    assert secants([Lowering()(sp.Integral(se.Indicator(t < X), (X, 0, 1)))], g.symbol(t)) is None


@pytest.mark.parametrize("offset, enough", [(1, True), (2**30, False)])
def test_float64_is_not_trusted_where_every_plan_would_round_alike(offset, enough):
    node = Lowering()((t + offset) ** 2 - offset * (offset + 2 * t))
    assert floats_suffice(lambda engine: engine.arrays([node], {g.symbol(t): [0.5]})[0].flat, 8, Engine) is enough


def test_a_root_at_many_points_stays_in_float64(monkeypatch):
    monkeypatch.delattr(Vectorised, "_exactly")
    law, x = Law(stats.Normal(X, 0, 1), stats.Normal(Y, X, 1)), np.array([0.2, 1.5])
    root = se.Root(E(sp.exp(Y - t) - 1, given=[X]), t)
    assert Vectorised([Lowering(law.measure)(root)], law, [X])([x])[0] == pytest.approx(x + 0.5, rel=1e-10)
