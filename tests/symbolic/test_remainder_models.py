"""The remainder with hazards, multipliers and hidden variables, against closed forms and brute force."""

import general_cases
import hidden_cases
import numpy as np
import pytest
import sympy as sp
from sympy import Eq, stats

import symeif as se
from symeif.symbolic.remainder import elimination

Z, D, A, u = se.Continuous("Z", 0), se.Binary("D"), se.Binary("A"), sp.Symbol("u")


def robust(remainder):
    return {frozenset(name.name for name in names) for names in remainder.robust}


def followed(failure, censoring):
    return stats.Exponential(Z, failure + censoring), stats.Bernoulli(D, failure / (failure + censoring))


def test_survival_in_an_arm_is_doubly_robust_in_the_hazard_and_the_two_chances():
    W = se.Binary("W")
    rate = se.hazard(Z, Eq(D, 1), given=[W, Eq(A, 1)])
    psi = se.E(sp.exp(-sp.Integral(rate.subs(Z, u), (u, 0, 1))))
    remainder = se.derive(psi, se.Model(W, A, Z, D), names={"g": se.E(A, given=[W])}).remainder()
    assert robust(remainder) == {frozenset(["lambda"]), frozenset(["g", "K"])}

    def value(chance, failure, censoring):
        coin, (one, two) = stats.Bernoulli(W, 0.5), map(sp.Rational, (failure, censoring))
        law = se.Law(coin, stats.Bernoulli(A, 0.5), *followed(sp.S.One, sp.S.Half))
        return float(remainder.evaluate(law, se.Law(coin, stats.Bernoulli(A, chance), *followed(one, two)), digits=6))

    # Ŝ − S − (g/ĝ)·Ŝ·∫ (λ − λ̂)·G/Ĝ du, with G/Ĝ = exp(3u/2).
    assert value(0.25, 2, 1) == pytest.approx(np.exp(-2) * (1 + 2 * np.expm1(1.5) / 1.5) - np.exp(-1), rel=1e-5)
    assert value(0.5, 2, 0.5) == 0


def test_a_cumulative_incidence_is_right_if_the_censoring_is():
    J, v = se.Discrete("J", range(3)), sp.Symbol("v")
    first, second = (se.hazard(Z, Eq(J, cause)) for cause in (1, 2))
    alive = sp.exp(-sp.Integral((first + second).subs(Z, u), (u, 0, v)))
    remainder = se.derive(sp.Integral(alive * first.subs(Z, v), (v, 0, 1)), se.Model(Z, J)).remainder()
    assert remainder.second_order and robust(remainder) == {frozenset("K"), frozenset(["lambda_1", "lambda_2"])}


@pytest.mark.slow
def test_the_cox_coefficient_has_its_closed_form():
    X, beta, h = se.Binary("X"), sp.Symbol("beta"), sp.Function("h")
    model = se.Model(
        X, Z, D, restrictions=[Eq(se.hazard(Z, Eq(D, 1), [X]), h(Z) * sp.exp(beta * X))], unknowns=[beta, h]
    )
    remainder = se.derive(beta, model).remainder()
    law, fitted = (se.Law(stats.Bernoulli(X, 0.5), *followed(1 + k * X, sp.S.One + (1 - k) * X)) for k in (1, 0))
    # Under both laws those at risk have X = 1 with the chance 1/(1 + exp(u)), and only there do the hazards differ.
    t = np.linspace(0, 20, 200_001)
    share = 1 / (1 + np.exp(t))
    information = np.trapezoid((np.exp(-2 * t) * share**2 + np.exp(-3 * t) * (1 - share) ** 2) / 2, t)
    expected = -np.log(2) + np.trapezoid(np.exp(-3 * t) * (1 - share) / 2, t) / information
    assert remainder.second_order
    assert float(remainder.evaluate(law, fitted, digits=6)) == pytest.approx(expected, rel=1e-5)


def test_an_instrumental_functional_has_the_published_product():
    remainder = se.derive(*general_cases.instrumental_function()[:2]).remainder()
    assert str(remainder.formula) == "-E[(g_hat(X) - g(X))*(q_hat(Z) - q(Z))]"
    assert "E[q(Z) | X] = X" in repr(remainder) and "double robustness" in " ".join(repr(remainder).split())


def by_cells(derivation, law, fitted, cells):
    """The definition, from the EIF's values at observations and their true chances."""
    psi, model = derivation.stated or (derivation.psi, derivation.model)
    gap = se.evaluate(psi, fitted, model=model) - se.evaluate(psi, law, model=model)
    seen = model.observe(law)
    chances = [se.evaluate(se.Pr(sp.And(*(Eq(v, x) for v, x in cell.items()))), seen) for cell in cells]
    return float(gap + sum(p * derivation.evaluate(fitted, cell) for p, cell in zip(chances, cells) if p))


def binary_cells(variables):
    return [dict(zip(variables, cell)) for cell in np.ndindex(*[2] * len(variables))]


def coins(chances):
    return se.Law(*(stats.Bernoulli(v, chance) for v, chance in chances.items()))


@pytest.mark.slow
def test_a_proximal_mean_is_doubly_robust_in_its_bridges():
    psi, model, _, _ = general_cases.proximal_mean()
    P, A, W, Y = model.variables
    law = coins({P: 0.4, A: (1 + P) / 3, W: (1 + 3 * P + A) / 6, Y: (2 + A + 2 * W - P) / 6})
    fitted = coins({P: 0.5, A: (2 - P) / 3, W: (1 + 4 * P) / 6, Y: (1 + A + W + 2 * P) / 6})
    derivation = se.derive(psi, model)
    assert robust(derivation.remainder()) == {frozenset("h"), frozenset("q")}
    expected = by_cells(derivation, law, fitted, binary_cells(model.variables))
    assert float(derivation.remainder().evaluate(law, fitted)) == pytest.approx(expected, rel=1e-12)


def test_potential_outcomes_take_laws_of_the_full_or_of_the_observed_data():
    psi, model, law, _ = hidden_cases.ate_of_potential_outcomes()
    (W, Y0, Y1, A), Y = model.variables, model.observed_variables[-1]
    fitted = coins({W: 0.5, Y0: 0.25, Y1: (1 + W) / 3, A: 0.5})
    derivation = se.derive(psi, model)
    remainder, expected = derivation.remainder(), by_cells(derivation, law, fitted, binary_cells([W, A, Y]))
    assert len(remainder.robust) == 2
    for other in (fitted, coins({W: 0.5, A: 0.5, Y: A * (1 + W) / 3 + (1 - A) / 4})):
        assert float(remainder.evaluate(law, other)) == pytest.approx(expected, rel=1e-12)


def test_an_eif_with_no_formula_has_an_exact_remainder_and_no_code():
    T, R, S = map(se.Binary, "TRS")
    sensitivities = [Eq(se.E(R, given=[T]), (1 + 8 * T) / 10), Eq(se.E(S, given=[T, R]), (1 + 3 * T) / 5)]
    model = se.Model(T, R, S, restrictions=sensitivities, observed=[R, S])
    law, fitted = (coins({T: p, R: (1 + 8 * T) / 10, S: (1 + 3 * T) / 5}) for p in (0.25, 0.5))
    derivation = se.derive(se.E(T) ** 2, model)
    expected = by_cells(derivation, law, fitted, binary_cells([R, S]))
    assert expected == pytest.approx(-1 / 16)
    assert float(derivation.remainder().evaluate(law, fitted, digits=10)) == pytest.approx(expected, rel=1e-9)
    with pytest.raises(se.NoClosedForm, match="lambdify"):
        derivation.code("r")


def test_algebra_that_runs_out_gives_the_definition(monkeypatch):
    monkeypatch.setattr(elimination, "_MOST_WORK", 0)
    remainder = se.derive(se.Var(A)).remainder()
    assert not remainder.second_order
    assert float(remainder.evaluate(coins({A: 0.25}), coins({A: 0.5}))) == pytest.approx(1 / 16)
