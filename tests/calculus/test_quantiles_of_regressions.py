"""The quantile of a regression: where it has an EIF, where its tail mean has one, and where neither has."""

import math

import pytest
import sympy as sp
from sympy import Eq, Max, stats

import symeif as se
from symeif import E, Law, Model, Quantile, Root, derive, numeric_eif

U, Y, A, L = se.Continuous("U", 0, 1), se.Continuous("Y"), se.Binary("A"), se.Discrete("L", range(3))
a, b, t = sp.symbols("a b t")
mu, m = E(Y, given=[U]), E(Y, given=[L])
q, cell = Quantile(mu, 0.7), Quantile(m, 0.6)
CURVED, Q = Law((U, 1), stats.Normal(Y, U + sp.exp(U), 1)), 0.7 + math.exp(0.7)
TAIL = 0.7**2 / 2 + math.exp(0.7) - 1  # the integral of u + exp(u) up to 0.7
MASSES = (L, {0: 0.2, 1: 0.5, 2: 0.3})
CELLS = Law(MASSES, stats.Normal(Y, L / 3, 1))


@pytest.mark.parametrize(
    "psi", [q, E(U * (mu <= q)), E(mu * (mu <= 2)), E(mu * (mu > Max(q, 1)))], ids=["itself", "U", "fixed", "floor"]
)
def test_a_point_mass_that_does_not_cancel_is_refused(psi):
    with pytest.raises(se.NotDifferentiable, match="probability zero"):
        derive(psi)


def test_with_a_known_regression_its_density_is_a_nuisance():
    derivation = derive(q, Model(U, Y, restrictions=[Eq(mu, U + sp.exp(U))]))
    assert float(derivation.evaluate(CURVED, {U: 0.3, Y: 2}, digits=8)) == pytest.approx(-0.3 * (1 + math.exp(0.7)))


def test_with_a_linear_regression_least_squares_adds_its_term():
    derivation = derive(q, Model(U, Y, restrictions=[Eq(mu, a + b * U)], unknowns=[a, b]))
    found = derivation.evaluate(Law((U, 1), stats.Normal(Y, 2 * U, 1)), {U: 0.3, Y: 2}, digits=8)
    assert float(found) == pytest.approx(2 * (0.7 - 1) + (1 + 12 * (0.7 - 0.5) * (0.3 - 0.5)) * (2 - 0.6))


@pytest.mark.slow
@pytest.mark.parametrize(
    "psi",
    [E(mu, given=[mu <= q]), E(Y, given=[q > mu]), E(mu * (mu <= q)) / 0.7, q - E(Max(q - mu, 0)) / 0.7],
    ids=["event", "outcome", "indicator", "dual"],
)
def test_the_tail_mean_has_one_eif_in_every_spelling(psi):
    derivation = derive(psi)
    for u in (0.3, 0.9):
        expected = Q + (u <= 0.7) * (2 - Q) / 0.7 - TAIL / 0.7
        assert float(derivation.evaluate(CURVED, {U: u, Y: 2}, digits=6)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("least", "threshold"), [(0.2, 0.5), (0.9, 0)], ids=["budget binds", "budget is slack"])
def test_the_best_rule_under_a_budget(least, threshold):
    """The effect is U − least, and at most 30% are treated: those whose effect exceeds `threshold`."""
    treated, control = (E(Y, given=[U, Eq(A, k)]) for k in (1, 0))
    effect = treated - control
    psi = E(control + effect * (effect > Max(Quantile(effect, 0.7), 0)))
    law = Law((U, 1), stats.Bernoulli(A, 0.5), stats.Normal(Y, A * (U - least), 1))
    value, own = ((1 - least) ** 2 - threshold**2) / 2, 0.95 - least
    expected = (2 - own) / 0.5 + own - threshold * (1 - 0.3) - value
    assert float(derive(psi).evaluate(law, {U: 0.95, A: 1, Y: 2}, digits=6)) == pytest.approx(expected, abs=1e-5)


# The cell L = 1 holds the quantile, so it moves as that cell's mean does: by (2 − 1/3)/0.5 at this observation.
DISCRETE = {
    "quantile": (cell, 10 / 3),
    "given an event": (Quantile(m, 0.5, given=[L > 0]), 10 / 3),
    "centred": (Quantile(L - E(L), 0.6), 1.1 - 1),
    "tail": (E(m * (m <= cell)), 2 - 0.5 / 3),
    "under a root": (Root(Quantile(t * m, 0.6) - 1, t, 1), -9 * 10 / 3),
}


@pytest.mark.parametrize("name", DISCRETE)
def test_a_discrete_covariate(name):
    (psi, expected), model, at = DISCRETE[name], Model(L, Y), {L: 1, Y: 2}
    assert float(derive(psi, model).evaluate(CELLS, at)) == pytest.approx(expected)
    assert float(numeric_eif(psi, model, CELLS, at, digits=7).value) == pytest.approx(expected)


def test_a_discrete_covariate_in_each_arm():
    psi = E(A * Quantile(E(Y, given=[L, A]), 0.6, given=[A]))
    law = Law(MASSES, stats.Bernoulli(A, 0.4), stats.Normal(Y, (1 - 2 * A) * (L - 2), 1))
    assert float(derive(psi).evaluate(law, {L: 1, A: 1, Y: 3})) == pytest.approx((1 - 0.4) + (3 - 1) / 0.5)


@pytest.mark.parametrize(
    ("level", "mean", "message"), [(0.7, L, "exceeds the level"), (0.6, sp.Min(L, 1), "only one value of L")]
)
def test_a_level_between_cells_and_a_tie_are_refused(level, mean, message):
    psi, law = Quantile(m, level), Law(MASSES, stats.Normal(Y, mean, 1))
    with pytest.raises(se.NotDifferentiable, match=message):
        derive(psi).evaluate(law, {L: 1, Y: 2})
    with pytest.raises(se.NotDifferentiable, match=message):
        numeric_eif(psi, Model(L, Y), law, {L: 1, Y: 2})


@pytest.mark.slow
def test_a_step_function_of_a_continuous_variable_is_discrete():
    law, at = Law((U, 1), stats.Normal(Y, U, 1)), {U: 0.8, Y: 2}
    grouped = Quantile(E(Y, given=[se.Indicator(U > 0.5)]), 0.7)
    assert float(derive(grouped).evaluate(law, at, digits=6)) == pytest.approx((2 - 0.75) / 0.5)
    with pytest.raises(se.NotDifferentiable, match="step function"):
        derive(Quantile(sp.floor(3 * U), 0.5))


@pytest.mark.slow
def test_the_numeric_route_refuses_the_quantile_of_a_step_function():
    with pytest.raises(se.NotDifferentiable, match="has a density"):
        numeric_eif(Quantile(sp.floor(3 * U), 0.5), Model(U), Law((U, 1)), {U: 0.8})
