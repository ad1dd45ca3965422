"""The remainder against published formulas and against its definition, and its robustness against brute force."""

import itertools
import pickle
import random

import numpy as np
import pytest
import sympy as sp
from remainder_problems import (
    NAMES,
    A,
    W,
    Y,
    by_definition,
    factors,
    floats,
    law_of,
    mu1,
    problem,
    table,
    visits,
)
from sympy import Eq, Rational, stats

import symeif as se
from symeif.language.nodes import all_atoms
from symeif.symbolic.remainder.nodes import Hat


def quick(chosen, names=NAMES):
    return [pytest.param(name, marks=[] if name in chosen else [pytest.mark.slow]) for name in sorted(names)]


def robust(derivation):
    return {frozenset(map(derivation.expand, names)) for names in derivation.remainder().robust}


def test_a_treated_mean_has_the_published_product():
    pi = se.Pr(Eq(A, 1), given=[W])
    derivation = se.derive(se.E(mu1), se.Model(W, A, Y), names={"Q": mu1, "g": pi})
    remainder, (Q, g) = derivation.remainder(), (sp.Function(name)(W) for name in "Qg")
    assert remainder.formula == se.E((Hat(g) - g) * (Hat(Q) - Q) / Hat(g))
    assert remainder.robust == [{Q}, {g}]
    assert "double robustness" in repr(remainder) and "‖Q_hat(W) - Q(W)‖ ‖g_hat(W) - g(W)‖" in repr(remainder)
    assert r"\hat{Q}" in remainder.latex() and r"\text{where}" in remainder.latex()

    truth, estimate = factors([W, A, Y], 1), factors([W, A, Y], 2)
    (chance, mean), (fitted_chance, fitted_mean) = ((x[1][:, 1], x[2][:, 1] @ Y.values) for x in (truth, estimate))
    exact = sum(truth[0] * (fitted_chance - chance) * (fitted_mean - mean) / fitted_chance)
    value = remainder.evaluate(law_of(derivation, truth), law_of(derivation, estimate), digits=40)
    assert abs(sp.Float(value, 50) / exact - 1) < 1e-39


def test_the_average_density_has_minus_the_squared_distance():
    X = se.Continuous("X", 0, 1)
    remainder = se.derive(se.E(se.density(X)), se.Model(X)).remainder()
    assert str(remainder.formula) == "-∫ (p_hat(X) - p(X))**2 dX"
    assert float(remainder.evaluate(se.Law((X, 2 * X)), se.Law((X, 3 * X**2)))) == pytest.approx(-2 / 15, rel=1e-14)
    narrow = se.Law(stats.Uniform(X, 0, 0.5))
    assert float(remainder.evaluate(narrow, se.Law(stats.Uniform(X, 0, 1)))) == pytest.approx(-1)


def test_a_shift_is_doubly_robust_and_has_its_closed_form():
    X, V = se.Continuous("X"), se.Continuous("V")
    regression = se.E(V, given=[X])
    derivation = se.derive(se.E(regression.subs(X, X + 1)), se.Model(X, V))
    assert frozenset([regression]) in robust(derivation) and len(robust(derivation)) == 2
    law, fitted = (se.Law(stats.Normal(X, m, 1), stats.Normal(V, slope * X, 1)) for m, slope in ((0, 1), (0.5, 3)))
    # The error 2X, against the density ratios exp(X − 1/2) and exp(X − 1).
    assert float(derivation.remainder().evaluate(law, fitted)) == pytest.approx(2 - 2 * np.exp(-0.5), rel=1e-13)


@pytest.mark.parametrize("count", [4, pytest.param(10, marks=pytest.mark.slow)])
def test_a_longitudinal_mean_has_one_product_a_visit(count):
    psi, variables = visits(count)
    remainder = se.derive(psi, se.Model(*variables)).remainder()
    assert len(remainder.formula.args) == count
    assert len(remainder.robust) == 2**count and {len(names) for names in remainder.robust} == {count}
    assert "one error in each term" in repr(remainder)


def test_a_known_propensity_leaves_no_remainder():
    remainder = problem("known propensity")[0].remainder()
    assert remainder.formula == 0 and remainder.robust == [set()] and "unbiased" in repr(remainder)


def test_a_smooth_function_leaves_its_own_term_and_no_false_robustness():
    derivation = se.derive(sp.log(se.E(mu1)), se.Model(W, A, Y))
    remainder = derivation.remainder()
    assert remainder.second_order and len(remainder.formula.args) == 2
    assert all(len(names) > 1 for names in remainder.robust)


def test_a_median_leaves_the_curvature_of_the_distribution_function():
    T = se.Continuous("T", 0)
    remainder = se.derive(se.Quantile(T, 0.5), se.Model(T)).remainder()
    assert remainder.second_order and remainder.robust == []
    value = remainder.evaluate(se.Law(stats.Exponential(T, 2)), se.Law(stats.Exponential(T, 1)))
    assert float(value) == pytest.approx(np.log(2) / 2 - (3 / 4 - 1 / 2) / (1 / 2), rel=1e-13)


def test_what_does_not_factor_is_exact_and_says_so():
    X, centre = se.Continuous("X"), sp.Symbol("centre")
    remainder = se.derive(centre, se.Model(X, restrictions=[se.Symmetric(X, centre)], unknowns=[centre])).remainder()
    assert not remainder.second_order and "could not factor" in " ".join(repr(remainder).split())
    # A fitted normal law makes the one-step estimator the sample mean, which has no bias.
    value = remainder.evaluate(se.Law(stats.Logistic(X, 1, 1)), se.Law(stats.Normal(X, 0, 1)), digits=6)
    assert abs(value) < 1e-9


@pytest.mark.parametrize("name", quick(["ATT", "average mass", "two visits", "standard deviation", "both arms"]))
def test_the_formula_equals_the_definition_at_random_laws(name):
    derivation, draw = problem(name)
    remainder, truth, estimate = derivation.remainder(), draw(1), draw(2)
    assert remainder.second_order
    value = remainder.evaluate(law_of(derivation, truth), law_of(derivation, estimate))
    assert floats(value) == pytest.approx(by_definition(derivation, truth, estimate), abs=1e-9)


def values_of(derivation, name, law):
    """A nuisance at every cell, with any plain argument at the values of Y."""
    meaning = derivation.expand(name)
    slots = sorted(meaning.free_symbols - set(derivation.model.unknowns), key=str)
    cells = itertools.product(*(getattr(slot, "values", Y.values) for slot in slots))
    return np.array([float(se.evaluate(meaning, law, dict(zip(slots, x)), model=derivation.model)) for x in cells])


@pytest.mark.parametrize("name", quick(["ATT"], set(NAMES) - {"three visits, never treated", "effect of two visits"}))
def test_no_robustness_is_claimed_that_fails_where_some_factors_are_right(name):
    derivation, draw = problem(name)
    remainder, truth, wrong = derivation.remainder(), draw(3), draw(4)
    sets = remainder.robust
    named = {key: remainder.nuisances.get(key, key) for key in set().union(*sets)}
    true = {key: values_of(derivation, named[key], law_of(derivation, truth)) for key in named}
    choices = list(itertools.product([True, False], repeat=len(truth)))
    checked = 0
    for kept in [x for x in choices if x.count(False) < 3]:
        estimate = [a if keep else b for keep, a, b in zip(kept, truth, wrong)]
        fitted = law_of(derivation, estimate)
        right = {key for key in named if np.allclose(true[key], values_of(derivation, named[key], fitted), rtol=1e-12)}
        if any(names <= right for names in sets):
            assert np.abs(by_definition(derivation, truth, estimate)).max() < 1e-9, kept
            checked += 1
    assert checked or not sets


@pytest.mark.parametrize("name", quick(["ATE", "mediation"], ["ATE", "ATT", "two visits", "mediation", "three arms"]))
def test_each_robust_set_holds_and_is_minimal_when_the_other_nuisances_are_anything(name):
    derivation, draw = problem(name)
    variables, law = derivation.model.variables, law_of(derivation, draw(5))
    cells, rng = table(variables, draw(5)), random.Random(0)
    psi = next(reversed(derivation.nuisances))
    operators = {*derivation.nuisances, *derivation.formula.atoms(type(se.E(Y)))}
    operators = [key for key in operators if derivation.formula.has(key)]
    true, wrong = {}, {}
    for key in operators:
        slots = [v for v in variables if key.has(v) and v in key.free_symbols]
        found = dict(
            zip(itertools.product(*(v.values for v in sorted(slots, key=str))), values_of(derivation, key, law))
        )
        noise = {at: rng.uniform(0.5, 0.9) for at in found}
        places = [tuple(cell[variables.index(v)] for v in sorted(slots, key=str)) for cell in cells]
        true[key], wrong[key] = (np.array([found[at] * (noise[at] if off else 1) for at in places]) for off in (0, 1))
    symbols = {key: sp.Dummy() for key in operators}
    flat = derivation.formula.xreplace(symbols).replace(se.Indicator, lambda event: sp.Piecewise((1, event), (0, True)))
    phi = sp.lambdify([*variables, *symbols.values()], flat)

    def bias(right):
        values = {key: true[key] if key in right else wrong[key] for key in operators}
        mean = np.array(list(cells.values()), dtype=float) @ phi(
            *np.array(list(cells), dtype=float).T, *values.values()
        )
        return abs(values[psi][0] - true[psi][0] + mean)

    sets = derivation.remainder().robust
    assert len(sets) >= 2
    for names in sets:
        assert bias(names) < 1e-12
        assert all(bias(names - {one}) > 1e-6 for one in names)


def test_a_known_symbol_takes_its_value_from_at():
    c = sp.Symbol("c")
    derivation = se.derive(se.E(Y - c) ** 2, se.Model(Y))
    law, fitted = se.Law((Y, {1: 0.5, 2: 0.25, 4: 0.25})), se.Law((Y, {1: 0.25, 2: 0.25, 4: 0.5}))
    assert float(derivation.remainder().evaluate(law, fitted, at={c: 3})) == pytest.approx(-(Rational(3, 4) ** 2))


def test_bad_laws_are_refused():
    derivation, draw = problem("known propensity")
    remainder, inside = derivation.remainder(), law_of(derivation, draw(1))
    outside = law_of(derivation, factors([W, A, Y], 1))
    with pytest.raises(se.OutsideModel, match="^The fitted law"):
        remainder.evaluate(inside, outside)
    with pytest.raises(se.OutsideModel, match="^The law is outside"):
        remainder.evaluate(outside, inside)
    with pytest.raises(se.SymEIFError, match="Expected a Law"):
        remainder.evaluate(inside, {"mu": 1})


def test_it_pickles_and_keeps_names_as_text():
    odd = se.Continuous("<b>$x$")
    remainder = se.derive(se.Var(odd), se.Model(odd)).remainder()
    assert "<b>$" not in remainder._repr_html_() and all_atoms(remainder.formula, Hat)
    assert repr(pickle.loads(pickle.dumps(remainder))) == repr(remainder)
