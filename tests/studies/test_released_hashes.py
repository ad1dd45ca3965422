"""A checkpoint names its problem by hashes, so those that the releases wrote must never change."""

import pytest
import sympy as sp
from sympy import Eq, stats

from symeif import (
    Binary,
    Continuous,
    E,
    Independent,
    Indicator,
    Law,
    Model,
    Pr,
    Quantile,
    Root,
    Symmetric,
    expit,
    hazard,
)
from symeif.studies.fingerprint import fingerprint

W, Y, Y0, Y1 = map(Continuous, ["W", "Y", "Y0", "Y1"])
A, B, D = map(Binary, "ABD")
T, C, Z = (Continuous(name, 0, sp.oo) for name in "TCZ")
b, t = sp.symbols("b t")
g, h = sp.Function("g"), sp.Function("h")


def potential(*restrictions):
    return Model(W, A, Y0, Y1, observed={W: W, A: A, Y: A * Y1 + (1 - A) * Y0}, restrictions=list(restrictions))


def censored(*restrictions, **options):
    seen = {A: A, Z: sp.Min(T, C), D: Indicator(T <= C)}
    return Model(A, T, C, observed=seen, restrictions=[Independent(T, C, given=[A]), *restrictions], **options)


def full_law():
    return Law(stats.Normal(W, 0, 1), stats.Bernoulli(A, expit(W)), stats.Normal(Y0, W, 1), stats.Normal(Y1, 1, 2))


ITEMS = {
    "instrument": lambda: Model(W, A, Y, restrictions=[Eq(E(Y - g(A), given=[W]), 0)], unknowns=[g]),
    "double equals": lambda: Model(W, Y, restrictions=[E(W) == 0, E(Y, given=[W]) == b * W], unknowns=[b]),
    "independent error": lambda: Model(W, Y, restrictions=[Independent(Y - b * W, W)], unknowns={b: 2}),
    "context": lambda: Model(W, A, B, Y, restrictions=[Independent(Y, W, given=[A == 1, B])]),
    "symmetric": lambda: Model(W, Y, restrictions=[Symmetric(Y, b * W, given=[W])], unknowns=[b]),
    "family": lambda: Model(W, A, restrictions=[stats.Bernoulli(A, expit(b + g(W)))], unknowns=[b, g]),
    "ignorable": lambda: potential(Independent([Y0, Y1], A, given=[W])),
    "known design": lambda: potential(Independent([Y0, Y1], A, given=[W]), stats.Bernoulli(A, 0.3)),
    "observed law": lambda: potential().observe(full_law()),
    "censored": censored,
    "cox": lambda: censored(Eq(hazard(T, given=[A]), h(T) * sp.exp(b * A)), unknowns=[b, h]),
    "observed cox": lambda: Model(
        A, Z, D, restrictions=[hazard(Z, D == 1, given=[A]) == h(Z) * sp.exp(b * A)], unknowns=[b, h]
    ),
    "survival": lambda: sp.exp(-sp.Integral(hazard(Z, D == 1).subs(Z, t), (t, 0, 1))),
    "events": lambda: Pr((A == 1) & (Y > 0) | ~B, given=[W > 0]) + E((A != 0) * Y),
    "roots": lambda: Root(E(Y - t, given=[A == 1]), t) + Quantile(Y1, 0.25),
}
WRITTEN_BY_BEFEFCB = {
    "instrument": "735e10798c45a24bf0890d36",
    "double equals": "9855a81daa288264d3dda76f",
    "independent error": "c2f891b2e14ae4316c6ccc72",
    "context": "bcb35e1167b434cd098dc0e2",
    "symmetric": "eef8d3507f9e84041f146ec3",
    "family": "05a2fb58b8ba27c7f7d38b81",
    "ignorable": "fcdc2166a41615a3ae705244",
    "known design": "ba20dbc2a9995c38cea37627",
    "observed law": "bd7605bec09cc79448c4c451",
    "censored": "802b7d5ef261f00fc60656c2",
    "cox": "ca911ddd7863fa63637fb980",
    "observed cox": "e3677bf0161b895070382016",
    "survival": "e322cb41ead88f8399818d4f",
    "events": "1c37c2adce62e97965d5801e",
    "roots": "a34c9dd6295ee5f4e18b0300",
}


@pytest.mark.parametrize("name", ITEMS)
def test_a_hash_is_the_released_one(name):
    assert fingerprint(ITEMS[name]()) == WRITTEN_BY_BEFEFCB[name]
