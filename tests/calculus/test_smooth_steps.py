"""Parameters written in cases that join continuously, although a case may be undefined at its own end."""

import numpy as np
import pytest
import sympy as sp
from support import assert_digits
from sympy import Abs, Piecewise, Rational, exp, log, stats

import symeif as se
from symeif import E, Law, Model, derive

W, A, p = se.Continuous("W", 0, 1), se.Binary("A"), sp.Symbol("p", real=True)
chance, x, z = E(A, given=[W]), p - sp.S.Half, 2 * p - Rational(4, 5)
LAW = Law(stats.Uniform(W, 0, 1), stats.Bernoulli(A, Rational(3, 4)))
STEPS = {
    "flat at its end": Piecewise((0, x <= 0), (exp(-1 / x), True)),
    "a logarithm": Piecewise((0, x <= 0), (x**2 * log(x), True)),
    "from 0 to 1": Piecewise((0, z <= 0), (1, z >= 1), (exp(-1 / z) / (exp(-1 / z) + exp(-1 / (1 - z))), True)),
    "a bump by its distance": Piecewise((exp(-1 / (1 - 9 * x**2)), Abs(3 * x) < 1), (0, True)),
    "a bump by its square": Piecewise((exp(-1 / (1 - 9 * x**2)), 9 * x**2 < 1), (0, True)),
    "a corner on the logit scale": Piecewise((0, se.logit(p) <= 0), (x, True)),
    "a corner by a square": Piecewise((0, p**2 <= Rational(1, 4)), (x, True)),
}


@pytest.mark.parametrize("name", STEPS)
def test_the_eif_is_the_slope_times_the_residual(name):
    """The propensity is constant at this law, so the other term of the EIF is zero."""
    want = STEPS[name].diff(p).subs(p, Rational(3, 4)) / 4
    found = derive(E(STEPS[name].xreplace({p: chance})), Model(W, A))
    assert_digits(found.evaluate(LAW, {W: 0.5, A: 1}, digits=10), want, 9)


def test_a_true_jump_is_still_refused():
    with pytest.raises(se.NotDifferentiable):
        derive(E(Piecewise((0, x <= 0), (1 + exp(-1 / x), True)).xreplace({p: chance})), Model(W, A))


def test_a_pole_at_the_boundary_is_no_claim_about_the_parameter():
    with pytest.raises(se.NoClosedForm, match="no finite limit"):
        derive(E(Piecewise((0, E(A) >= W), (1 / sp.sqrt(W - E(A)), True))), Model(W, A))


def test_generated_code_has_a_value_where_a_case_is_undefined():
    scope = {}
    exec(derive(E(STEPS["flat at its end"].xreplace({p: chance})), Model(W, A)).code("python"), scope)
    with np.errstate(all="ignore"):
        found = scope["eif"](W=[0, 0, 0], A=[1, 1, 1], mu=[0.4999, 0.5, 0.75], psi=0)
    assert found == pytest.approx([0, 0, 5 * np.exp(-4)])
