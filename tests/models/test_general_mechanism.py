"""The one mechanism: against hand derivations, against each closed form, and where there is no answer."""

import itertools

import gmpy2
import mpmath
import numpy as np
import pytest
import sympy as sp
from continuous_models import PROBLEMS
from scipy import optimize
from stored_problems import PROBLEMS as KINDS
from support import assert_digits
from sympy import Eq, stats

import symeif as se
from symeif import E, Law, Model, Pr, density
from symeif.integration.arithmetic.arrays import Multiprecision
from symeif.mechanism.sieves.saddle import Saddle
from symeif.models.model import Shortcuts

A, B, C = map(se.Binary, "ABC")
U, V = se.Continuous("U", 0, 1), se.Continuous("V", 0, 1)
X, Y, Z = map(se.Continuous, "XYZ")
a, b = sp.symbols("a b")
f, g = sp.Function("f"), sp.Function("g")
ARMS, UNTREATED = Law(stats.Bernoulli(A, 0.5), stats.Normal(Y, 1, 1)), {A: 0, Y: 3}


def assert_both_routes(psi, model, law, at, want, digits=12):
    assert_digits(se.derive(psi, model).evaluate(law, at, digits=digits), want, digits)
    assert_digits(se.numeric_eif(psi, model, law, at, digits=digits).value, want, digits)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_continuous_models_against_hand_derivations(name):
    with mpmath.workdps(20):
        problem, want = PROBLEMS[name]()
    assert_both_routes(*problem, want, digits=6)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in KINDS if name != "none"])
def test_the_mechanism_agrees_with_each_closed_form(name):
    psi, model, law, at = KINDS[name]()
    psi = E(U * V**2) if psi == Pr(U < V) else psi  # polynomials cannot follow a diagonal jump
    want = se.derive(psi, model).evaluate(law, at, digits=8)
    general = model.with_shortcuts(Shortcuts.NONE)
    assert general.general and not general.restricted_blocks
    assert_both_routes(psi, general, law, at, want, digits=7)


@pytest.mark.parametrize(
    "restriction",
    [
        Eq(A * E(Y, given=[A]), A),
        Eq(A * (E(Y, given=[A]) - 1), 0),
        Eq(E(Y, given=[A]) ** A, 1),
        Eq(sp.Piecewise((E(Y, given=[A]), Eq(A, 1)), (1, True)), 1),
        Eq(E(A * Y, given=[A]), A),
    ],
    ids=str,
)
def test_a_restriction_that_binds_one_arm_leaves_the_other_free(restriction):
    assert_both_routes(E(Y, given=[Eq(A, 0)]), Model(A, Y, restrictions=[restriction]), ARMS, UNTREATED, 4)


def test_a_moment_with_no_variance_in_one_arm():
    """It says that a = 0 and E[Y | A=1] = 1."""
    model = Model(A, Y, restrictions=[Eq(E(A * Y, given=[A]), a + A)], unknowns=[a])
    assert_both_routes(E(Y), model, ARMS, UNTREATED, 2)


def test_an_impossible_restriction_is_refused():
    with pytest.raises(se.SymEIFError, match="No law meets"):
        Model(A, Y, restrictions=[Eq(sp.sqrt(E(Y, given=[A])), -1, evaluate=False)])
    model = Model(A, Y, restrictions=[Eq(sp.sqrt(E(Y, given=[A])), a - 2, evaluate=False), Eq(E(Y), a)], unknowns=[a])
    with pytest.raises(se.OutsideModel):
        se.derive(E(Y**2), model).evaluate(ARMS, UNTREATED)


def test_the_mass_of_a_stated_density_ties_its_unknowns():
    """The density is that of an exponential, whose rate has the EIF b − b²T."""
    T = se.Continuous("T", 0)
    model = Model(T, restrictions=[Eq(density(T), a * sp.exp(-b * T))], unknowns=[a, b])
    assert_both_routes(a, model, Law(stats.Exponential(T, 2)), {T: 1.5}, -4, digits=6)


def test_an_implied_equation_leaves_no_division_by_zero():
    law, at = Law(stats.Bernoulli(A, 0.5), stats.Bernoulli(B, 0.25)), {A: 1, B: 1}
    model = Model(A, B, restrictions=[se.Independent(A, B), Eq(se.Cov(A, B), 0)])
    assert_digits(se.evaluate(se.derive(E(A * B), model).eif, law, at), 0.5 * 0.25 + 0.75 * 0.5, 15)


def test_an_unknown_of_the_full_data_has_its_value():
    M = se.Continuous("M")
    rules = [se.Independent(A, Y), stats.Normal(Y, a, b)]
    model = Model(Y, A, restrictions=rules, unknowns={a: 0, b: 1}, observed=[A, Eq(M, A * Y)])
    assert_digits(se.evaluate(a, Law(stats.Normal(Y, 1, 2), stats.Bernoulli(A, 0.5)), model=model), 1, 15)


def test_five_hundred_cells():
    """With both margins known, the EIF is what is left of the integrand after a regression on rows and columns."""
    R, K = se.Discrete("R", range(25)), se.Discrete("K", range(20))
    rows, columns = np.indices((25, 20)).reshape(2, -1)
    mass = 1 + (rows - 12) * (2 * columns - 19) / 400
    design = np.hstack([np.eye(25)[rows], np.eye(20)[columns]])
    values, root = rows**2 * columns, np.sqrt(mass)
    left = values - design @ np.linalg.lstsq(design * root[:, None], values * root, rcond=None)[0]
    law = Law(((R, K), (1 + (R - 12) * (2 * K - 19) / 400) / 500))
    model = Model(R, K, restrictions=[Eq(density(R), sp.Rational(1, 25)), Eq(density(K), sp.Rational(1, 20))])
    assert_both_routes(E(R**2 * K), model, law, {R: 3, K: 4}, left[3 * 20 + 4], digits=9)


@pytest.mark.slow
def test_the_projection_of_a_far_law_maximises_the_likelihood():
    cells = np.array(list(itertools.product((0, 1), repeat=3)))
    q = np.array([9, 1, 2, 5, 3, 4, 1, 7]) / 32
    pairs = list(itertools.combinations(range(3), 2))

    def conditions(p):
        return [
            p.sum() - 1,
            *(p @ (cells[:, i] * cells[:, j]) - (p @ cells[:, i]) * (p @ cells[:, j]) for i, j in pairs),
        ]

    best = optimize.minimize(
        lambda p: -q @ np.log(p),
        np.full(8, 1 / 8),
        constraints={"type": "eq", "fun": conditions},
        bounds=[(1e-6, 1)] * 8,
        tol=1e-14,
    ).x
    model = Model(A, B, C, restrictions=[se.Independent((A, B, C)[i], (A, B, C)[j]) for i, j in pairs])
    projected = se.project(Law(((A, B, C), {tuple(cell): mass for cell, mass in zip(cells, q)})), model)
    assert_digits(se.evaluate(E(A * B * C), projected), best[-1], 6)
    assert_digits(se.evaluate(se.Cov(A, B) + 1, projected, digits=40), 1, 40)


def refusals(psi, model, law, at):
    yield lambda: se.derive(psi, model).evaluate(law, at, digits=6)
    yield lambda: se.derive(psi, model).bound(law, digits=4)
    yield lambda: se.numeric_eif(psi, model, law, at, digits=6)


@pytest.mark.slow
def test_a_level_of_an_additive_model_is_not_identified():
    law = Law(stats.Uniform(U, 0, 1), stats.Uniform(V, 0, 1), stats.Normal(Y, U + V, 1))
    model = Model(U, V, Y, restrictions=[Eq(E(Y, given=[U, V]), f(U) + g(V))], unknowns=[f, g])
    for attempt in refusals(E(f(U)), model, law, {U: 0.3, V: 0.6, Y: 1}):
        with pytest.raises(se.NotIdentified, match="f, g can change"):
            attempt()


@pytest.mark.parametrize("psi", [g(1), E(g(A)), E(g(Y))], ids=str)
def test_a_function_is_not_identified_where_no_restriction_takes_it(psi):
    model = Model(A, Y, restrictions=[Eq(E(Y, given=[A]), g(2 * A))], unknowns=[g])
    for attempt in (*refusals(psi, model, ARMS, UNTREATED), lambda: se.evaluate(psi, ARMS, model=model)):
        with pytest.raises(se.NotIdentified, match=r"at (1|most values of Y)"):
            attempt()


def test_a_function_has_no_value_outside_its_cells():
    model = Model(A, Y, restrictions=[Eq(E(Y, given=[A]), g(2 * A))], unknowns=[g])
    assert_digits(se.evaluate(g(2), ARMS, model=model), 1, 15)
    with pytest.raises(se.SymEIFError, match="undefined"):
        se.evaluate(g(E(A)), ARMS, model=model)


def test_a_family_beside_a_general_restriction_is_still_checked():
    model = Model(U, X, Y, restrictions=[stats.Normal(X, g(U), 1), stats.Normal(Y, g(U), 2)], unknowns=[g])
    law = Law(stats.Uniform(U, 0, 1), stats.Uniform(X, U - 1, U + 1), stats.Normal(Y, U, 2))
    with pytest.raises(se.OutsideModel, match="Normal"):
        se.derive(E(g(U)), model).bound(law, digits=4)


def test_an_undefined_matrix_is_not_taken_for_zero():
    spread = np.array([[Multiprecision.one, Multiprecision.zero], [Multiprecision.zero, Multiprecision.nan]])
    saddle = Saddle(spread, Multiprecision().array([[1], [1]]), Multiprecision().array([1, 1]), 13, 6)
    assert np.isnan(saddle.fingerprint([], []).astype(float)).any()


def test_a_test_that_is_all_but_empty_pins_no_unknown():
    """One row has variance 4 and slope 1. The other is a rounding error's worth of it, and must not add to that."""
    one, faint = Multiprecision.one, Multiprecision.one / 10**16
    with gmpy2.context(precision=120):
        spread, slopes = np.array([[4 * one, 4 * faint], [4 * faint, 4 * faint**2]]), np.array([[one], [faint]])
        found = Saddle(spread, slopes, np.array([one, one]), 20, 15).solve(np.array([0 * one, 0 * one, one]))
    assert_digits(float(found.vector[2]), -4, 14)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["density_in_proportion_to_survival", "errors_independent_of_the_covariate", "index_of_a_normal_factor"]
)
def test_verify_and_study_in_a_general_model(name):
    (psi, model, law, at), want = PROBLEMS[name]()
    assert se.verify(se.derive(psi, model).eif, psi, model, law).verdict == "efficient"
    assert_digits(se.study(psi, model, law, at, epsilons=[1e-18], lambdas=[1e-4], digits=5)[1e-18, 1e-4], want, 5)


@pytest.mark.slow
def test_an_open_unknown_that_changes_the_eif_is_refused():
    """A says nothing of B at this law, so any b will do. But the mean of K − b·B is pooled over A."""
    K = se.Discrete("K", range(3))
    model = Model(A, B, K, restrictions=[Eq(E(K - b * B, given=[A]), a), Eq(E(A), 0.5)], unknowns=[a, b])
    law = Law(stats.Bernoulli(A, 0.5), stats.Bernoulli(B, 0.5), stats.Binomial(K, 2, (1 + 2 * B) / 5))
    for attempt in refusals(E(A * K), model, law, {A: 1, B: 1, K: 0}):
        with pytest.raises(se.NotIdentified, match="changes with the values"):
            attempt()


IRRELEVANT = Law(stats.Uniform(U, 0, 1), stats.Uniform(V, 0, 1), stats.Normal(Y, V, 1)), {U: 0.8, V: 0.3, Y: 1}


@pytest.mark.parametrize(
    ("regression", "unknowns"), [(a + b * V, [a, b]), pytest.param(g(V), [g], marks=pytest.mark.slow)], ids=str
)
def test_an_irrelevant_continuous_instrument_leaves_the_eif_open(regression, unknowns):
    """The search for g ends at a constant, where the EIF moves and its variance does not."""
    model = Model(U, V, Y, restrictions=[Eq(E(Y - regression, given=[U]), 0)], unknowns=unknowns)
    for attempt in refusals(E(U * Y), model, *IRRELEVANT):
        with pytest.raises(se.NotIdentified, match="changes with the values"):
            attempt()


@pytest.mark.slow
def test_an_open_function_that_leaves_the_eif_alone_is_let_be():
    """Whatever g is, its mean is that of Y, on which the model puts no restriction."""
    model = Model(A, V, Y, restrictions=[Eq(E(Y - g(V), given=[A]), 0)], unknowns=[g])
    law, at = Law(stats.Bernoulli(A, 0.5), stats.Beta(V, 2 + A, 2), stats.Normal(Y, V, 1)), {A: 1, V: 0.3, Y: 1}
    assert_digits(se.derive(E(g(V)), model).evaluate(law, at, digits=6), "0.45", 6)
    assert_digits(se.numeric_eif(E(g(V)), model, law, at, digits=6).value, "0.45", 6)


def test_an_instrument_with_too_few_values_identifies_no_function():
    K = se.Discrete("K", range(3))
    law = Law(stats.Bernoulli(A, 0.5), stats.Binomial(K, 2, (1 + A) / 3), stats.Normal(Y, K, 1))
    model = Model(A, K, Y, restrictions=[Eq(E(Y - g(K), given=[A]), 0)], unknowns=[g])
    for attempt in refusals(g(1) - g(0), model, law, {A: 1, K: 0, Y: 1}):
        with pytest.raises(se.NotIdentified):
            attempt()


@pytest.mark.parametrize("psi", [g(0), pytest.param(E(g(X), given=[X > 0]), marks=pytest.mark.slow)], ids=str)
def test_what_has_no_root_n_rate_gets_no_number(psi):
    law = Law(stats.Normal(Z, 0, 1), stats.Normal(X, 0.8 * Z, 0.6), stats.Normal(Y, X, 1))
    model = Model(Z, X, Y, restrictions=[Eq(E(Y - g(X), given=[Z]), 0)], unknowns=[g])
    for attempt in refusals(psi, model, law, {Z: 1, X: 0.5, Y: 2}):
        with pytest.raises((se.NotDifferentiable, se.DivergentIntegral)):
            attempt()


def test_a_point_of_an_additive_model_has_no_root_n_rate():
    law = Law(stats.Uniform(U, 0, 1), stats.Uniform(V, 0, 1), stats.Normal(Y, U + V, 1))
    model = Model(U, V, Y, restrictions=[Eq(E(Y, given=[U, V]), f(U) + g(V))], unknowns=[f, g])
    for attempt in refusals(f(0.5) - f(0.25), model, law, {U: 0.3, V: 0.6, Y: 1}):
        with pytest.raises((se.NotDifferentiable, se.DivergentIntegral)):
            attempt()


@pytest.mark.slow
def test_a_probability_behind_normal_noise_has_no_root_n_rate():
    law = Law(stats.Normal(X, 0, 1), stats.Normal(Z, 0, 1))
    model = Model(X, Z, restrictions=[stats.Normal(Z, 0, 1)], observed=[Eq(Y, X + Z)])
    with pytest.raises((se.NotDifferentiable, se.DivergentIntegral)):
        se.derive(Pr(X > 1), model).bound(law, digits=4)
