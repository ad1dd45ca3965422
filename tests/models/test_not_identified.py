"""Parameters that the observed law does not determine, and laws at which it does not."""

import hidden_cases
import pytest
import sympy as sp
from sympy import Eq, Rational
from sympy.stats import Bernoulli, Normal, Uniform

import symeif as se
from symeif import E, Independent, Indicator, Law, Model, Pr

W = se.Continuous("W", 0, 1)
A, A0, A1, D, R, S, V = map(se.Binary, ["A", "A0", "A1", "D", "R", "S", "V"])
X, Y, Y0, Y1, M, K = map(se.Continuous, ["X", "Y", "Y0", "Y1", "M", "K"])
T, C, Z = (se.Continuous(name, 0) for name in "TCZ")
ignorable, consistent = Independent(A, [Y0, Y1], given=[W]), Eq(Y, A * Y1 + (1 - A) * Y0)
half = sp.S.Half


def treated(*rules, observed=(W, A, consistent)):
    return Model(W, Y0, Y1, A, restrictions=rules, observed=observed)


def instrument(*rules):
    rules = [Independent(V, [A0, A1, Y0, Y1]), *rules]
    return Model(A0, A1, Y0, Y1, V, restrictions=rules, observed=[V, Eq(A, V * A1 + (1 - V) * A0), consistent])


def outcomes(chance):
    return Law(Uniform(W, 0, 1), Normal(Y0, 0, 1), Normal(Y1, 1, 1), Bernoulli(A, chance))


def types(masses):
    return Law(([A0, A1], masses), Normal(Y0, 0, 1), Normal(Y1, 1, 1), Bernoulli(V, half))


EVERY_TYPE = {(j, k): half / 2 for j in (0, 1) for k in (0, 1)}
NO_DEFIERS = {(j, k): Rational(1, 3) for j in (0, 1) for k in (0, 1) if j <= k}

# A function whose mean is not identified, the model, and a law at which to check the direction.
UNSEEN = {
    "no ignorability": (Y1 - Y0, treated(), outcomes(half)),
    "both outcomes at once": (Y0 * Y1, treated(ignorable), outcomes(W)),
    "a hidden confounder": (Y1 - Y0, treated(ignorable, observed=[A, consistent]), outcomes(W)),
    "beyond the compliers": (Y1 - Y0, instrument(Eq(Pr(A0 > A1), 0)), types(NO_DEFIERS)),
    "no monotonicity": (A1 * (1 - A0) * (Y1 - Y0), instrument(), types(EVERY_TYPE)),
}


@pytest.mark.parametrize("name", UNSEEN)
def test_the_direction_moves_the_parameter_and_no_observed_mean(name):
    f, model, law = UNSEEN[name]
    with pytest.raises(se.NotIdentified, match="the observed law is unchanged") as refusal:
        se.derive(E(f), model)
    score, seen = refusal.value.direction, model.observation.definitions
    assert abs(se.evaluate(E(f * score), law, digits=3)) > 1e-3
    first = model.observed_variables[0]
    for h in (1, A, Y, A * Y, (1 + first) * (2 + A) * (Y + Y**2)):
        assert abs(se.evaluate(1 + E(sp.S(h).xreplace(seen) * score), law, digits=6) - 1) < 1e-5


@pytest.mark.parametrize("psi", [se.Cov(Y0, Y1), se.Var(Y1 - Y0), Pr(Y1 > Y0)])
def test_every_route_refuses(psi):
    model, law, at = treated(ignorable), outcomes(half), {W: 0.5, A: 1, Y: 1}
    for ask in (
        lambda: se.derive(psi, model),
        lambda: se.numeric_eif(psi, model, law, at),
        lambda: se.secant(psi, model, law, at, epsilon=1e-6, lam=0.01),
    ):
        with pytest.raises(se.NotIdentified, match="does not determine the parameter"):
            ask()


def test_survival_is_not_identified_after_the_study_ends():
    seen = [Eq(Z, sp.Min(T, C, 2)), Eq(D, Indicator(sp.Min(C, 2) >= T))]
    with pytest.raises(se.NotIdentified, match="T > 2"):
        se.derive(Pr(T > 3), Model(T, C, restrictions=[Independent(T, C)], observed=seen))


def test_positivity_is_checked_at_a_law():
    derivation, law = se.derive(E(Y1 - Y0), treated(ignorable)), outcomes(Indicator(W > 0.25) / 2)
    with pytest.raises(se.NotIdentified, match=r"Positivity: Pr\(A=1 \| W\) > 0"):
        derivation.bound(law)
    assert se.derive(E(Y0), treated(ignorable)).bound(law, digits=6) == pytest.approx(1.75)


def test_a_law_of_the_full_data_must_be_in_the_model():
    with pytest.raises(se.OutsideModel, match="A ⫫ Y0, Y1"):
        se.derive(E(Y1 - Y0), treated(ignorable)).bound(outcomes(se.expit(Y0)))
    with pytest.raises(se.OutsideModel):
        se.derive(E(Y1 - Y0, given=[A1 > A0]), instrument(Eq(Pr(A0 > A1), 0))).bound(types(EVERY_TYPE))


def test_drop_out_that_is_taken_to_be_monotone_must_be():
    rules = [Independent(R, [X, Y]), Independent(S, Y, given=[X, Eq(R, 1)])]
    derivation = se.derive(E(Y), Model(X, Y, R, S, restrictions=rules, observed=[R, S, Eq(M, R * X), Eq(K, S * Y)]))
    assert any("monotone" in text for text in derivation.assumptions)
    with pytest.raises(se.SymEIFError, match="Drop-out is not monotone"):
        derivation.bound(Law(Normal(X, 0, 1), Normal(Y, X, 1), Bernoulli(R, half), Bernoulli(S, half)))


@pytest.mark.slow
def test_a_latent_class_is_identified_locally_and_only_where_the_tests_depend_on_it():
    psi, model, _, at = hidden_cases.prevalence_from_four_imperfect_tests()
    derivation = se.derive(psi, model)
    assert any("local identification" in text for text in derivation.assumptions)
    with pytest.raises(se.NotIdentified):
        derivation.evaluate(Law(*(Bernoulli(v, Rational(1, 3)) for v in model.variables)), at)


def test_two_tests_are_too_few_for_a_latent_class():
    with pytest.raises(se.NotIdentified, match="random masses") as refusal:
        se.derive(E(D), Model(D, R, S, restrictions=[Independent(R, S, given=[D])], observed=[R, S]))
    change = refusal.value.direction
    assert all(abs(change[0, r, s] + change[1, r, s]) < 1e-9 for r in (0, 1) for s in (0, 1))
    assert abs(sum(mass for (d, _, _), mass in change.items() if d)) > 1e-3
