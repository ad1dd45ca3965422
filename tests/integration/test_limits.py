import re
import sys

import gmpy2
import mpmath
import pytest
import sympy as sp
from support import assert_digits
from sympy import Rational, stats

import symeif as se
from symeif import E, Law, LimitExceeded, evaluate, examples
from symeif.integration.engine import Engine

X = se.Continuous("X")
NORMAL = Law(stats.Normal(X, 0, 1))


def test_digits_past_the_limit_say_how_to_lift_it():
    with pytest.raises(LimitExceeded, match=r"1,001 digits.*limits\(digits="):
        evaluate(E(X**2), NORMAL, digits=1001)
    with se.limits(digits=2000):
        assert_digits(evaluate(E(X**2), NORMAL, digits=1001), 1, 1001)


def test_an_absurd_epsilon_is_refused_before_it_is_written_out():
    with pytest.raises(LimitExceeded, match="working precision"):
        se.secant(*examples.average_density(), epsilon="1e-999999999999", lam=0.1)


def test_deep_nesting_is_refused():
    expr = X
    with pytest.raises(LimitExceeded, match="nested operators"):
        for _ in range(60):
            expr = E(X * expr)


@pytest.mark.slow
def test_a_costly_integral_is_refused_with_its_cost():
    variables = [se.Continuous(f"X{k}") for k in range(6)]
    law, psi = Law(*(stats.Normal(v, 0, 1) for v in variables)), E(sp.atan(sum(map(sp.sin, variables))) ** 2)
    with pytest.raises(LimitExceeded, match=r"needs [\d,]+ quadrature nodes.*fewer digits.*limits\(nodes="):
        evaluate(psi, law)


def _nested(depth):
    expr = X
    for _ in range(depth):
        expr = E(X * expr)
    return expr


Y = se.Continuous("Y")
PAIR = Law(stats.Normal(X, 0, 1), stats.Normal(Y, X, 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "low, work",
    [
        ({"nodes": 10}, lambda: evaluate(E(se.expit(X * Y)), PAIR, digits=5)),
        ({"nodes": 100}, lambda: se.numeric_eif(*examples.g_computation(), digits=4)),
        ({"digits": 5, "working_digits": 10}, lambda: evaluate(E(X**2), NORMAL, digits=40)),
        ({"working_digits": 12}, lambda: se.numeric_eif(*examples.average_density(), digits=30)),
        ({"nesting": 2}, lambda: _nested(30)),
    ],
    ids=["nodes", "nodes of slopes", "digits", "working digits", "nesting"],
)
def test_the_limit_that_a_refusal_advises_is_enough(low, work):
    with se.limits(**low):
        with pytest.raises(LimitExceeded) as refusal:
            work()
        advice = str(refusal.value).rpartition("limits(")[2]
        with se.limits(**{name: float(value) for name, value in re.findall(r"(\w+)=([\d.e+]+)", advice)}):
            assert work() is not None


@pytest.mark.parametrize("bad", [{"digits": 0}, {"speed": 3}])
def test_bad_limits_are_refused(bad):
    with pytest.raises(se.SymEIFError, match="limit"), se.limits(**bad):
        pass


@pytest.mark.parametrize("calls", [1, 40, 300, 500])
def test_an_interrupt_leaves_the_library_usable(monkeypatch, calls):
    problem, count, value = examples.average_density(), iter(range(10**6)), Engine.value
    before = mpmath.mp.prec, gmpy2.get_context().precision, sys.getrecursionlimit()

    def interrupted(*args):
        if next(count) == calls:
            raise KeyboardInterrupt
        return value(*args)

    monkeypatch.setattr(Engine, "value", interrupted)
    with pytest.raises(KeyboardInterrupt):
        se.numeric_eif(*problem, digits=30)
    assert (mpmath.mp.prec, gmpy2.get_context().precision, sys.getrecursionlimit()) == before
    assert_digits(se.numeric_eif(*problem, digits=30).value, Rational(-430136, 446875), 30)
