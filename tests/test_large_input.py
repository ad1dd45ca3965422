"""Input past a limit is refused before the work begins, and input within it costs what its result does."""

import functools
import itertools
import math

import pytest
import sympy as sp
from sympy import stats

import symeif as se
from symeif import E, Law, Model, examples

X = se.Continuous("X")


def nested(levels):
    return functools.reduce(lambda e, _: sp.Mul(X, sp.Add(e, 1, evaluate=False), evaluate=False), range(levels), X)


def table():
    bits, f, g = [se.Binary(f"B{k}") for k in range(40)], sp.Function("f"), sp.Function("g")
    rule = sp.Eq(E(bits[-1], given=bits[:-1]), f(*bits[:20]) + g(*bits[20:-1]))
    law = Law(*(stats.Bernoulli(v, 0.5) for v in bits))
    se.numeric_eif(E(bits[-1]), Model(*bits, restrictions=[rule], unknowns=[f, g]), law, dict.fromkeys(bits, 1))


def grid():
    steps = [1e-3 / k for k in range(1, 10**4)]
    se.study(*examples.average_density(), epsilons=steps, lambdas=steps)


TOO_LARGE = {
    "a deep expression": (lambda: se.derive(E(nested(3000))), "depth"),
    "a deep event": (lambda: se.Pr(sp.Gt(nested(3000), 0, evaluate=False)), "depth"),
    "a grid": (grid, "entries"),
    "an endless grid": (lambda: se.study(*examples.average_density(), epsilons=itertools.repeat(0.1)), "entries"),
    "a table": (table, "entries"),
    "a variable's values": (lambda: se.Discrete("K", range(10**9)), "entries"),
    "more values than a length can be": (lambda: se.Discrete("K", range(10**30)), "entries"),
    "a basis": (lambda: se.polynomials([se.Binary(f"B{k}") for k in range(40)], 1), "entries"),
    "a sample": (lambda: Law(stats.Normal(X, 0, 1)).sample(10**10), "draws"),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_it_is_refused_with_the_limit_to_lift(name):
    work, limit = TOO_LARGE[name]
    with pytest.raises(se.LimitExceeded, match=rf"limits\({limit}="):
        work()


def test_an_expression_within_the_limit_has_a_mean():
    assert E(nested(240)).free_symbols == set()


def test_polynomials_in_twenty_variables():
    variables = [se.Continuous(f"X{k}", -1, 1) for k in range(20)]
    found = se.polynomials(variables, 2)
    assert len(set(found)) == len(found) == math.comb(22, 2) - 1 and found[:20] == variables[::-1]


@pytest.mark.parametrize("rate", [1, 3.5])
def test_a_part_that_is_shared_2_to_the_40_times(rate):
    """SymPy's own walks would never end."""
    expr = functools.reduce(lambda e, _: rate * e * (1 - e), range(40), X)
    assert E(expr).core.variables == {X}
