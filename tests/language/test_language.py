import pickle
import subprocess
import sys
from decimal import Decimal
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy as sp
from support import assert_digits
from sympy import Eq, Rational, stats

import symeif as se
from symeif import Cov, E, Indicator, Law, Pr, Quantile, Root, SymEIFError, Var, density, evaluate
from symeif.numbers import exact

W, A, X, Y = se.Continuous("W", 0, 1), se.Binary("A"), se.Continuous("X"), se.Continuous("Y")
t = sp.Symbol("t")
LAW = Law(stats.Uniform(W, 0, 1), stats.Normal(X, W, 1), stats.Normal(Y, X**2 + W, 1))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (0.6, Rational(3, 5)),
        (1 / 3, Rational(1, 3)),
        (1 - 0.9, Rational(1, 10)),
        (5000.002, Rational(2500001, 500)),
        (1e-300, Rational(1, 10**300)),
        ("1e-700", Rational(1, 10**700)),
        (np.float32(0.1), Rational(1, 10)),
        (np.int64(3), 3),
        (Decimal("0.25"), Rational(1, 4)),
        (Fraction(2, 7), Rational(2, 7)),
        (mpmath.mpf("1e-400"), Rational(1, 10**400)),
        (0.123456789012345, sp.Rational(123456789012345, 10**15)),
        (0.1234567890123456, sp.Rational(*(0.1234567890123456).as_integer_ratio())),
    ],
)
def test_a_number_means_what_was_typed(typed, meant):
    assert exact(typed) == meant


def test_text_is_never_run(tmp_path):
    with pytest.raises(SymEIFError, match="never parsed"):
        E(f"open({str(tmp_path / 'ran')!r}, 'w')")
    assert not list(tmp_path.iterdir())


def test_subs_holds_shifts_and_differentiates_a_regression():
    mu = E(Y, given=[W, X])
    assert mu.subs(X, 1) == E(Y, given=[W, Eq(X, 1)])
    assert mu.free_symbols == {W, X} and E(mu).free_symbols == set()
    assert_digits(evaluate(mu.subs(X, X + 1), LAW, {W: 0.5, X: 2}), "9.5", 15)
    assert_digits(evaluate(mu.diff(X), LAW, {W: 0.5, X: 2}), 4, 15)


def test_subs_never_captures():
    assert_digits(evaluate(Pr(t >= W).subs(t, W), LAW, {W: 0.3}), "0.3", 15)
    assert_digits(evaluate(E(E(W * t).subs(t, W)), LAW), "0.25", 15)
    assert E(W).subs(W, 2) == E(W)
    assert Root(E(W - t), t).subs(t, 5) == Root(E(W - t), t)
    assert_digits(evaluate(sp.Integral(E(W * t), (t, 0, 2)) + t, LAW, {t: 7}), 8, 15)


def test_the_derivative_of_a_distribution_function_is_the_density():
    assert Pr(t >= X).diff(t) == density(X).subs(X, t)


def test_a_known_symbol_stays_symbolic():
    mu = sp.Symbol("mu")
    derivation = se.derive(E(density(W)), se.Model(W, restrictions=[Eq(E(W), mu)]))
    assert derivation.eif.free_symbols == {W, mu}
    law, want = Law(stats.Beta(W, 3, 5)), Rational(-430136, 446875)
    assert_digits(derivation.evaluate(law, {W: 0.6, mu: 0.375}), want, 15)
    assert_digits(evaluate(derivation.eif.subs(mu, 0.375), law, {W: 0.6}), want, 15)
    with pytest.raises(SymEIFError, match="mu with no value"):
        derivation.evaluate(law, {W: 0.6})


def test_expressions_survive_pickling_and_sympy():
    expr = Var(E(Y, given=[X])) + Quantile(X, 0.5) * Cov(X, Y, given=[W > 0.5]) + Indicator(Eq(A, 1))
    assert pickle.loads(pickle.dumps(expr)) == expr
    assert sp.simplify(expr - sp.expand(expr)) == 0
    assert "Var(" in sp.pretty(expr)


@pytest.mark.slow
def test_a_formula_is_the_same_in_every_process():
    code = "import symeif, symeif.examples as e; print(symeif.derive(*e.g_computation()[:2]).latex())"
    runs = [subprocess.check_output([sys.executable, "-c", code], env={"PYTHONHASHSEED": seed}) for seed in "12"]
    assert runs[0] == runs[1]


def test_a_result_prints_its_digits_and_leaves_mpmath_alone():
    third = evaluate(E(W**2), LAW, digits=30)
    assert str(third) == repr(third) == f"{third}" == "0." + "3" * 30
    assert f"{third:.3f}" == "0.333"
    assert str(pickle.loads(pickle.dumps(evaluate([E(W**2)], LAW, digits=30)))[0]) == str(third)
    assert isinstance(third, mpmath.mpf) and mpmath.mp.dps == 15


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: se.Continuous("X", 1, 0), "lower < upper"),
        (lambda: se.Discrete("D", ["a", "b"]), "not a number"),
        (lambda: se.Discrete("D", []), "at least one value"),
        (lambda: E(Y, given=[Eq(A, 2)]), "probability zero"),
        (lambda: E(Y, given=[Eq(X, W)]), "probability zero"),
        (lambda: E((X > 0) | (Y > 0)), "use Pr or Indicator"),
        (lambda: E(stats.Normal(X, 0, 1)), "sympy.stats variable"),
        (lambda: Pr(X), "Expected an event"),
        (lambda: density(X, given=[X]), "also in given"),
        (lambda: Quantile(X, 1), "strictly between"),
        (lambda: Root(E(X), t), "not in the equations"),
        (lambda: E(Y, given=[A]).diff(A), "discrete"),
    ],
)
def test_bad_expressions_are_refused(build, message):
    with pytest.raises(SymEIFError, match=message):
        build()
