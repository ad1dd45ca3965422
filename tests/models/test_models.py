"""Models: their conditions, their projections against brute force, and their refusals."""

import itertools

import mpmath
import pytest
import sympy as sp
from support import assert_digits
from sympy import Eq, Rational, stats

import symeif as se
from symeif import E, Independent, Law, Model, Pr, SymEIFError, Var, density, derive, evaluate, numeric_eif, project

X, Y, U, V = se.Continuous("X"), se.Continuous("Y"), se.Continuous("U", 0, 1), se.Continuous("V", 0, 1)
A, B, C = map(se.Binary, "ABC")
a, b = sp.symbols("a b")
g, h = sp.Function("g"), sp.Function("h")
CURVED = Law(stats.Normal(X, 0, 1), stats.Normal(Y, X + X**2 / 4, 1))
TABLE = {(0, 0): Rational(1, 10), (0, 1): Rational(3, 10), (1, 0): Rational(4, 10), (1, 1): Rational(2, 10)}


def test_the_solution_shown_solves_the_conditions_shown():
    projection = Model(U, restrictions=[Eq(E(U), a), Eq(E(U**2), b)]).projection()
    solved = {equation.lhs: equation.rhs for equation in projection.solution}
    stationarity, xi = projection.conditions[0], sp.symbols("xi_1 xi_2")
    assert sp.cancel(stationarity.lhs.subs(solved)) == 0
    want = sp.Function("q")(U) / (1 - xi[0] * (U - a) - xi[1] * (U**2 - b))
    assert sp.cancel(projection.solution[-1].rhs - want) == 0


def test_a_known_mean_projects_as_in_the_paper():
    with mpmath.workdps(30):
        xi = mpmath.findroot(lambda xi: mpmath.quad(lambda u: (u - 0.375) / (1 - xi * (u - 0.375)), [0, 1]), -1.2)
        want = 1 / (1 - xi * (0.75 - 0.375))
    law = project(Law(stats.Uniform(U, 0, 1)), Model(U, restrictions=[Eq(E(U), 0.375)]))
    assert_digits(evaluate(density(U), law, {U: 0.75}, digits=20), want, 20)


def test_a_moment_across_a_factorization_is_maximum_likelihood():
    """Under A ⫫ B and E[AB] = 1/4, the likelihood has the one free number p = Pr(A = 1), with Pr(B = 1) = 1/(4p)."""
    with mpmath.workdps(30):
        p = mpmath.findroot(lambda p: 6 / p - 4 / (1 - p) - 5 / p + 5 / (4 * p**2 - p), 0.55)
    model = Model(A, B, restrictions=[Independent(A, B), Eq(E(A * B), 0.25)])
    assert_digits(evaluate(E(A), project(Law(((A, B), TABLE)), model), digits=20), p, 20)


def test_a_parametric_projection_is_maximum_likelihood():
    s = sp.Symbol("s", positive=True)
    model = Model(X, restrictions=[stats.Normal(X, a, s)], unknowns=[a, s])
    fitted = evaluate([a, s], project(Law(stats.Logistic(X, 1, 1)), model), model=model)
    assert_digits(fitted[0], 1, 15)
    assert_digits(fitted[1], sp.pi / sp.sqrt(3), 15)


@pytest.mark.slow
def test_the_bound_of_a_family_is_cramer_raos():
    T = se.Continuous("T", 0)
    model = Model(T, restrictions=[stats.Gamma(T, a, b)], unknowns=[a, b])
    bound = derive([a, b], model).bound(Law(stats.Gamma(T, 3, 2)), digits=10)
    want = sp.Matrix([[sp.polygamma(1, 3), Rational(1, 2)], [Rational(1, 2), Rational(3, 4)]]).inv()
    for i, j in itertools.product(range(2), repeat=2):
        assert_digits(bound[i, j], want[i, j], 10)


def test_a_density_at_a_point_is_regular_in_a_family():
    model, law = Model(X, restrictions=[stats.Normal(X, a, 1)], unknowns=[a]), Law(stats.Normal(X, 0, 1))
    psi, want = density(X).subs(X, 1), 2 * sp.exp(-Rational(1, 2)) / sp.sqrt(2 * sp.pi)
    assert_digits(derive(psi, model).evaluate(law, {X: 2}), want, 15)
    assert_digits(numeric_eif(psi, model, law, {X: 2}).value, want, 15)


@pytest.mark.slow
def test_both_margins_known_has_equations_and_numbers():
    """For the normal copula, E[XY] has the EIF xy − ρ − ρ(x² + y² − 2)/(1 + ρ²): Klaassen and Wellner (1997)."""
    margins = [Eq(density(v), sp.exp(-(v**2) / 2) / sp.sqrt(2 * sp.pi)) for v in (X, Y)]
    model, law = Model(X, Y, restrictions=margins), Law(stats.Normal(X, 0, 1), stats.Normal(Y, X / 2, sp.sqrt(3) / 2))
    derivation = derive(E(X * Y), model)
    assert not derivation.closed_form and derivation.equations
    assert_digits(derivation.evaluate(law, {X: 0.3, Y: 2}, digits=10), "-0.736", 10)
    assert_digits(numeric_eif(E(X * Y), model, law, {X: 0.3, Y: 2}, digits=10).value, "-0.736", 10)


def test_redundant_restrictions_change_nothing():
    law, at = Law(stats.Beta(U, 3, 5)), {U: 0.6}
    model = Model(U, restrictions=[Eq(E(U), 0.375), Eq(E(2 * U + 1), 1.75)])
    assert_digits(derive(E(density(U)), model).evaluate(law, at), Rational(-430136, 446875), 15)
    assert_digits(numeric_eif(E(density(U)), model, law, at).value, Rational(-430136, 446875), 15)


@pytest.mark.parametrize("basis", [[U**k for k in range(1, 11)], se.polynomials(U, 7)], ids=["powers", "legendre"])
def test_a_sieve_that_holds_the_eif_gives_it_however_ill_conditioned(basis):
    law = Law(stats.Beta(U, 3, 5))
    derivation = derive(E(density(U)), Model(U, restrictions=[se.Tilt(law, basis)]))
    want = 2 * (105 * Rational(3, 5) ** 2 * Rational(2, 5) ** 4 - Rational(245, 143))
    assert_digits(derivation.evaluate(law, {U: 0.6}), want, 15)


def test_splines_span_a_kink():
    law = Law(stats.Uniform(U, 0, 1))
    model = Model(U, restrictions=[se.Tilt(law, se.splines(U, 1, degree=1))])
    assert_digits(numeric_eif(E(abs(U - 0.5)), model, law, {U: 0.9}).value, "0.15", 15)


@pytest.mark.slow
def test_a_long_markov_chain_has_the_two_state_answer():
    """For E[L_n] the EIF is the sum of the increments of E[L_n | L_k], whose slope in L_k is (2/5)^(n − k)."""
    L = [se.Binary(f"L{k}") for k in range(15)]
    law = Law(stats.Bernoulli(L[0], 0.4), *(stats.Bernoulli(b, (1 + 2 * a) / 5) for a, b in itertools.pairwise(L)))
    model = Model(*L, restrictions=[Independent(L[k], L[: k - 1], [L[k - 1]]) for k in range(2, 15)])
    want = Rational(2, 5) ** 14 * Rational(3, 5) + sum(Rational(2, 5) ** (15 - k) for k in range(1, 15))
    assert_digits(derive(E(L[-1]), model).evaluate(law, dict.fromkeys(L, 1)), want, 15)
    assert_digits(numeric_eif(E(L[-1]), model, law, dict.fromkeys(L, 1)).value, want, 15)


@pytest.mark.parametrize(
    ("restriction", "unknowns", "message"),
    [
        (Eq(E(Y), 0), [], "by 0.25"),
        (Eq(Var(X), 1 + 1e-9), [], "by 1e-9"),
        (Independent(X, Y), [], "X ⫫ Y by"),
        (Eq(E(Y, given=[X]), a + b * X), [a, b], r"E\[Y \| X\]"),
        (stats.Normal(X, 0, 2), [], "Normal"),
        (se.Symmetric(Y, a, given=[]), [a], "symmetric"),
    ],
)
def test_a_law_outside_the_model_is_refused_by_name(restriction, unknowns, message):
    model = Model(X, Y, restrictions=[restriction], unknowns=unknowns)
    with pytest.raises(se.OutsideModel, match=message):
        numeric_eif(E(Y), model, CURVED, {X: 0, Y: 0}, digits=12)


@pytest.mark.slow
def test_unidentified_unknowns_are_refused():
    with pytest.raises(se.NotIdentified):
        derive(a, Model(X, restrictions=[Eq(E(X), a + b)], unknowns=[a, b]))
    with pytest.raises(se.NotIdentified, match="in no restriction"):
        Model(X, unknowns=[a])
    model = Model(X, Y, restrictions=[Eq(E(Y, given=[X]), (a + b) * X + X**2 / 4)], unknowns=[a, b])
    for route in (
        lambda: derive(a, model).bound(CURVED, 6),
        lambda: numeric_eif(a, model, CURVED, {X: 0, Y: 1}, digits=6),
    ):
        with pytest.raises(se.NotIdentified):
            route()


def test_an_unknown_is_found_past_a_local_minimum():
    T = se.Continuous("T", 0)
    model = Model(T, restrictions=[Eq(E(T), 3 * a), Eq(E(T**2), 12 * a**2)], unknowns=[a])
    assert_digits(evaluate(a, Law(stats.Gamma(T, 3, 2)), model=model), 2, 15)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Model(X, restrictions=[Eq(E(Y), 0)]), "Y is not in the model"),
        (lambda: Model(X, restrictions=[Eq(E(X), E(X))]), "sides must differ"),
        (lambda: Model(X, Y, restrictions=[X > Y]), "holds for every unit"),
        (lambda: Model(X, restrictions=[E(X) > 0]), "not a restriction"),
        (lambda: Model(X, Y, restrictions=[Eq(E(Y), X)]), "cannot read"),
        (lambda: Model(X, Y, restrictions=[stats.Normal(X, Y, 1)]), "time order"),
        (lambda: Model(X, Y, restrictions=[Eq(E(Y, given=[X]), g(X))]), "undefined"),
        (lambda: Model(X, restrictions=[stats.Uniform(X, 0, a)], unknowns=[a]), "not regular"),
        (lambda: Independent(X, X), "X twice"),
        (lambda: derive(E(Y), Model(X)), "Y is not in the model"),
        (lambda: derive(E(Y, given=[X]), Model(X, Y)), "free variable X"),
        (lambda: numeric_eif(Pr(X < 0), Model(X), CURVED, {X: 0}), "Y is not in the model"),
    ],
)
def test_bad_models_are_refused(build, message):
    with pytest.raises(SymEIFError, match=message):
        build()


def test_independences_that_need_positivity_to_combine():
    model = Model(A, B, C, restrictions=[Independent(C, A, [B]), Independent(C, B, [A])])
    law, at = Law(((A, B), {(0, 0): 0.5, (1, 1): 0.5}), stats.Bernoulli(C, 0.4)), {A: 1, B: 1, C: 1}
    for route in (lambda: derive(E(A * C), model).evaluate(law, at), lambda: numeric_eif(E(A * C), model, law, at)):
        with pytest.raises(se.NotDifferentiable, match="independences combine"):
            route()
    positive = Law(((A, B), TABLE), stats.Bernoulli(C, 0.4))
    assert_digits(derive(E(A * C), model).evaluate(positive, at), "0.52", 15)


def test_a_parametric_factor_with_a_structural_zero():
    model = Model(A, B, restrictions=[stats.Bernoulli(B, a * A)], unknowns=[a])
    law = Law(stats.Bernoulli(A, 0.5), stats.Bernoulli(B, 0.6 * A))
    assert_digits(derive(a, model).bound(law), "0.48", 15)
    assert_digits(numeric_eif(a, model, law, {A: 1, B: 1}).value, "0.8", 15)
