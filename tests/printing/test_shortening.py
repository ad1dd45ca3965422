"""Shortening a formula never changes its value."""

import random

import pytest
import sympy as sp

import symeif as se
from symeif.printing.formulas import latex, plain
from symeif.printing.shortening import multiplied_out, shortest
from symeif.symbolic.stating.events import plainer, strongest

A, Y = se.Binary("A"), se.Continuous("Y")
a, b, mu = *sp.symbols("a b"), sp.Function("mu")(Y)
LEAVES = [A, 1 - A, Y, a, b, mu, Y - mu, sp.sqrt(a), sp.sqrt(a * b), b ** sp.Rational(-3, 2), sp.Rational(-2, 3)]
LEAVES += [sp.exp(a - Y), sp.exp(2 * Y - 2 * a), 1 / (1 + sp.exp(a - Y)), 1 + sp.exp(Y - a), se.Indicator(a < Y)]


def random_formula(rng, leaves, depth):
    if not depth:
        return rng.choice(leaves)
    x, y = (random_formula(rng, leaves, depth - 1) for _ in range(2))
    return rng.choice([x + y, x - y, x * y, x / (y**2 + 1), x * (x - y) / a])


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 10))])
def test_a_random_formula_keeps_its_value(seed):
    rng = random.Random(seed)
    for _ in range(15):
        expr = random_formula(rng, rng.sample(LEAVES, 5), 3)
        for other in (shortest(expr), multiplied_out(expr)):
            at = {x: sp.Float(rng.uniform(0.2, 2), 30) for x in (mu, Y, a, b)} | {A: sp.Integer(rng.randint(0, 1))}
            assert float(other.xreplace(at)) == pytest.approx(float(expr.xreplace(at)), abs=1e-12), expr


def test_the_slope_of_expit_is_written_in_expit():
    assert plain(shortest(sp.diff(1 / (1 + sp.exp(-a)), a))) == "(1 - expit(a))*expit(a)"


def test_a_plainer_event_is_the_same_event():
    rng, low, high = random.Random(0), se.Quantile(Y, 0.25), se.Quantile(Y, 0.75)
    sides = [
        Y,
        Y - low,
        high - Y,
        low,
        high,
        sp.S.Zero,
        sp.Min(Y, high),
        sp.Max(low, sp.Min(Y, high)),
        sp.Max(0, low - Y),
    ]
    for _ in range(40):
        pair = [rng.choice([sp.Lt, sp.Le, sp.Gt, sp.Ge])(*rng.sample(sides, 2)) for _ in range(2)]
        rewritten = strongest(sp.And(*map(plainer, pair)))
        for y in range(-3, 4):
            at = {Y: sp.Integer(y), low: sp.Integer(-1), high: sp.Integer(2)}
            assert rewritten.xreplace(at) == sp.And(*pair).xreplace(at), pair


def test_events_read_as_they_are_spoken():
    assert str(se.Pr((Y > 0) | sp.Eq(A, 1))) == "Pr(A=1 or Y > 0)"
    assert r"0 < Y \leq 1" in latex(se.Indicator((Y > 0) & (Y <= 1)))
