"""Matrices in long doubles keep the digits that they claim, or are left to gmpy2."""

import gmpy2
import mpmath as mp
import numpy as np
import sympy as sp
from sympy import stats

import symeif as se
from symeif.integration.arithmetic.arrays import Multiprecision
from symeif.integration.arithmetic.long_floats import LongFloats, to_exact
from symeif.laws.lowering import Lowering
from symeif.mechanism.sieves.averages import Precision

X = se.Continuous("X")


def test_numbers_come_back_as_they_went():
    kind = np.finfo(np.longdouble)
    with gmpy2.context(precision=kind.nmant + 1):
        numbers = Multiprecision().array([1, -2, 0, "inf", 10.0, 10.0]) / 3
        numbers[-2:] = numbers[-2:] ** np.array([kind.maxexp // 2, -kind.maxexp // 2], dtype=object)
    assert list(to_exact(LongFloats().array(numbers))) == list(numbers)


def settled(expr, law):
    node = Lowering(law.measure)(expr)
    return float(Precision(law, 13).settle(lambda compute: compute([node], {})[0], "It")[0])


def test_a_function_that_numpy_lacks():
    assert abs(settled(se.E(sp.erf(X) ** 2), se.Law(stats.Normal(X, 0, sp.sqrt(2) / 2))) - 1 / 3) < 1e-13


def test_a_constant_that_cancels_is_not_trusted():
    tiny = sp.Rational(1, 10**11)
    found = settled(se.E(X**2) * (sp.exp(tiny) - 1) / tiny, se.Law(stats.Normal(X, 0, 1)))
    assert abs(found - mp.expm1(1e-11) / 1e-11) < 1e-13
