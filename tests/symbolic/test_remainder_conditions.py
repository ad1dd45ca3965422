"""The remainder across arms, supports and steps, against values that are worked out by hand or by quadrature."""

import random

import numpy as np
import pytest
import sympy as sp
from scipy import integrate
from sympy import Eq, Integral, exp, log, stats

import symeif as se
from symeif import E, Law, Model, density, derive
from symeif.symbolic.remainder.fractions import _factored

X, Z, A, B = se.Continuous("X"), se.Continuous("Z", 0), se.Binary("A"), se.Binary("B")
J, K = se.Discrete("J", [0, 1, 2]), se.Discrete("K", [1, 2, 3])
s, u = sp.symbols("s u")
TWO_CELLS, THREE_CELLS = Law((K, {1: 0.5, 2: 0.5})), Law((K, {1: 0.25, 2: 0.25, 3: 0.5}))


def value(psi, model, law, fitted):
    return float(derive(psi, model).remainder().evaluate(law, fitted, digits=8))


def uniform(low, high):
    return Law(stats.Uniform(X, low, high))


def rate(cause, arm, time):
    return se.hazard(Z, Eq(J, cause), given=[Eq(A, arm)]).subs(Z, time)


def with_rates(*rates):
    """Constant hazards of censoring and of two causes."""
    cause = sp.Piecewise(*((r / sp.S(sum(rates)), Eq(J, j) if j < 2 else True) for j, r in enumerate(rates)))
    return Law(stats.Bernoulli(A, 0.5), stats.Exponential(Z, sum(rates)), (J, cause))


def test_an_entropy_at_a_wider_fit_and_the_condition_that_its_formula_states():
    remainder = derive(-E(log(density(X))), Model(X)).remainder()
    assert float(remainder.evaluate(uniform(0, 1), uniform(0, 2))) == pytest.approx(np.log(2), rel=1e-14)
    assert remainder.needs_same_support
    assert "same support" in " ".join(repr(remainder).split()) and "same support" in remainder.latex()
    with pytest.raises(se.Undefined, match="fitted EIF is not finite"):
        remainder.evaluate(uniform(0, 2), uniform(0, 1))


def test_a_formula_with_no_pole_states_no_condition_on_the_supports():
    remainder = derive(E(density(X)), Model(X)).remainder()
    assert not remainder.needs_same_support and "support" not in repr(remainder) + remainder.latex()
    assert float(remainder.evaluate(uniform(0, 1), uniform(0.5, 2.5))) == pytest.approx(-1)


@pytest.mark.parametrize(
    ("psi", "law", "fitted", "expected"),
    [
        (-E(log(density(K))), TWO_CELLS, THREE_CELLS, np.log(2)),
        (E(1 / density(K)), TWO_CELLS, THREE_CELLS, 1),  # the number of cells
        (E(1 / density(K)), THREE_CELLS, TWO_CELLS, -1),
    ],
)
def test_an_empty_cell(psi, law, fitted, expected):
    assert value(psi, Model(K), law, fitted) == pytest.approx(expected)


def test_a_fit_that_breaks_an_integration_by_parts():
    # Under the fit, ψ is 0 and φ is −1/2 on (0, 2). Under the law, ψ = −∫p²/2.
    expected = 1 / (4 * np.sqrt(np.pi)) - float(sp.erf(1 / sp.sqrt(2))) / 2 + 0.5
    found = value(E(X * density(X).diff(X)), Model(X), Law(stats.Normal(X, 1, 1)), uniform(0, 2))
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("psi", [se.Indicator(E(B) > 0.5), sp.Piecewise((1, E(B) > 0.5), (0, True))])
def test_a_step_function_of_the_law_is_not_called_unbiased(psi):
    remainder = derive(psi, Model(B)).remainder()
    assert set() not in remainder.robust and "unbiased" not in repr(remainder)
    assert remainder.evaluate(Law(stats.Bernoulli(B, 0.3)), Law(stats.Bernoulli(B, 0.6))) == 1


def test_a_parameter_that_is_undefined_at_the_fit_is_refused_with_its_cause():
    V = se.Binary("V")
    law, fitted = (
        Law(stats.Bernoulli(V, 0.5), stats.Bernoulli(A, chance), stats.Bernoulli(B, 0.5)) for chance in (0.5, V / 2)
    )
    with pytest.raises(se.Undefined, match="^The fitted law.*positivity"):
        value(E(E(B, given=[V, Eq(A, 1)])), Model(V, A, B), law, fitted)


@pytest.mark.slow
def test_an_incidence_with_hazards_from_two_arms():
    psi = Integral(rate(1, 1, s) * exp(-Integral(rate(1, 1, u) + rate(2, 0, u), (u, 0, s))), (s, 0, 1))
    found = value(psi, Model(A, Z, J), with_rates(1, 1, 1), with_rates(3 - 2 * A, 1, 2))
    assert found == pytest.approx(0.112159404203)


@pytest.mark.slow
def test_a_curve_with_hazards_from_two_arms_needs_the_censoring_of_both():
    remainder = derive(exp(-Integral(rate(1, 1, u) + rate(2, 0, u), (u, 0, 1))), Model(A, Z, J)).remainder()
    # Only the hazard in arm 0 is wrong, by 1, and there G/Ĝ = exp(3u).
    expected = np.exp(-3) - np.exp(-2) + np.exp(-3) * np.expm1(3) / 3
    found = remainder.evaluate(with_rates(1, 1, 1), with_rates(3 - 2 * A, 1, 2), digits=8)
    assert float(found) == pytest.approx(expected)
    assert max(sum(name.name.startswith("K") for name in names) for names in remainder.robust) == 2


@pytest.mark.slow
def test_a_curve_whose_rate_holds_the_index_of_an_outer_integral():
    psi = Integral(exp(-Integral(s * rate(1, 1, u), (u, 0, s))), (s, 0, 1))

    def bias(t):  # the hazard is 1 and its fit 2, and G/Ĝ = exp(2u)
        return np.exp(-2 * t * t) * (1 + t * np.expm1(2 * t) / 2) - np.exp(-t * t)

    found = value(psi, Model(A, Z, J), with_rates(1, 1, 1), with_rates(2, 2, 1))
    assert found == pytest.approx(integrate.quad(bias, 0, 1)[0])


@pytest.mark.parametrize("seed", range(10))
def test_a_quotient_is_factored_as_sympy_factors_it(seed):
    rng, symbols = random.Random(seed), sp.symbols("x:4")

    def polynomial():
        return sum(rng.choice([-3, -1, 2, sp.S.Half]) * sp.Mul(*rng.choices(symbols, k=k)) for k in range(3))

    shared = polynomial()
    expr = sp.expand(shared * polynomial() * rng.choice([1, shared])) / sp.expand(shared * polynomial())
    assert _factored(expr) == sp.Mul(*sp.Mul.make_args(sp.factor(expr)))
