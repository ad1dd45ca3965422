"""Short names: the user's own, the meaning of ours, and those of the first release."""

import pickle

import pytest
import sympy as sp
from cases import CASES
from sympy import Eq

import symeif as se
from symeif import E, Model, Pr, derive

W, Y, (A, Z), t = se.Continuous("W", 0, 1), se.Continuous("Y"), map(se.Binary, "AZ"), sp.Symbol("t")
mu, pi, model = E(Y, given=[W, A]), E(A, given=[W]), Model(W, A, Y)
mu1, mu0 = mu.subs(A, 1), mu.subs(A, 0)


def test_users_choose_names():
    derivation = derive(E(mu1 - mu0), model, names={"Q": mu, "g": pi, "tau": E(mu1 - mu0)})
    assert (
        str(derivation.formula) == "A*(Y - Q(W, 1))/g(W) - (1 - A)*(Y - Q(W, 0))/(1 - g(W)) + Q(W, 1) - Q(W, 0) - tau"
    )
    assert derivation.nuisances["Q"] == mu and "∂_t tau" in repr(derivation)


@pytest.mark.slow
def test_a_name_may_stand_for_several_nuisances():
    derivation = derive(se.Var(mu1 - mu0), model, names={"tau": mu1 - mu0})
    assert "(tau(W) - m)**2" in str(derivation.formula) and derivation.nuisances["tau"] == mu1 - mu0


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["Q"], "names is a dict"),
        ({"W": mu}, "already that of a variable"),
        ({"Q": Y}, "must name one nuisance"),
        ({"g": pi, "e": Pr(Eq(A, 1), given=[W])}, "both name"),
        ({"Q": E(Y**2, given=[W])}, "in neither the parameter nor its EIF"),
    ],
)
def test_a_bad_name_is_refused(names, message):
    with pytest.raises(se.SymEIFError, match=message):
        derive(E(mu1), model, names=names)


def test_an_arm_is_indexed_by_its_value_and_a_visit_by_its_time():
    K = se.Discrete("K", [3, 5, 7])
    arms = derive(E(E(Y, given=[W, Eq(K, 7)]) - E(Y, given=[W, Eq(K, 3)])), Model(W, K, Y)).nuisances
    assert arms["mu_7"] == E(Y, given=[W, Eq(K, 7)]) and arms["pi_3"] == Pr(Eq(K, 3), given=[W])
    L2, L4, (A2, A4) = se.Continuous("L2"), se.Continuous("L4"), map(se.Binary, ["A2", "A4"])
    last = E(Y, given=[L2, Eq(A2, 1), L4, Eq(A4, 1)])
    visits = derive(E(E(last, given=[L2, Eq(A2, 1)])), Model(L2, A2, L4, A4, Y)).nuisances
    assert {key.name: value for key, value in visits.items()}["Q_4"] == last


def test_a_mean_and_a_chance_of_one_binary_variable_are_one_nuisance():
    names = derive(E(pi**2 * mu1), model).nuisances
    assert sum(value in (pi, Pr(Eq(A, 1), given=[W])) for value in names.values()) == 1


def arm(V, z):
    return E(V, given=[W, Eq(Z, z)])


CONTROL = E(Pr(t >= Y, given=[W, Eq(A, 0)]))
RELEASED = {  # as version 0.1 named them
    "ate": (E(mu1 - mu0), model, {"mu_0": mu0, "mu_1": mu1, "pi": Pr(Eq(A, 1), given=[W])}),
    "overlap": (E(pi * (1 - pi) * (mu1 - mu0)) / E(pi * (1 - pi)), model, {"mu_1": mu0, "mu_2": mu1, "mu_3": pi}),
    "late": (
        E(arm(Y, 1) - arm(Y, 0)) / E(arm(A, 1) - arm(A, 0)),
        Model(W, Z, A, Y),
        {"mu_1": arm(A, 0), "mu_2": arm(Y, 0), "mu_3": arm(A, 1), "mu_4": arm(Y, 1)},
    ),
    "wilcoxon": (
        E(E(CONTROL.subs(t, Y), given=[W, Eq(A, 1)])),
        model,
        {"m_2": E(CONTROL.subs(t, Y), given=[W, Eq(A, 1)])},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_keeps_its_meaning(name):
    psi, model, meanings = RELEASED[name]
    derivation = derive(psi, model)
    assert {key: derivation.nuisance(key) for key in meanings} == meanings
    assert all(meanings.get(label.name, value) == value for label, value in derivation.nuisances.items())


def test_the_formula_prints_as_the_derivation_does_and_verify_accepts_it():
    psi, model, law, _ = CASES["att"]()
    derivation = derive(psi, model, names={"Q": E(model.variables[2], given=list(model.variables[:2]))})
    formula = pickle.loads(pickle.dumps(derivation.formula))
    assert f"phi = {formula}" in " ".join(repr(derivation).split())
    assert se.verify(formula, psi, model, law).verdict == "efficient"
