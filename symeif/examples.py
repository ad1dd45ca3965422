"""The two examples of Carone, Luedtke and van der Laan. Each returns (parameter, model, law, point)."""

from typing import Any

import sympy as sp
from sympy import Eq, stats

from . import Binary, Continuous, Discrete, E, Independent, Law, Model, density

Example = tuple[sp.Expr, Model, Law, dict[Any, Any]]


def average_density() -> Example:
    """Example 1: the average density when the mean is known."""
    X = Continuous("X", 0, 1)
    return E(density(X)), Model(X, restrictions=[Eq(E(X), sp.Rational(3, 8))]), Law(stats.Beta(X, 3, 5)), {X: 0.6}


def g_computation() -> Example:
    """Example 2: the mean outcome under treatment at both visits, when the always-treated are Markov."""

    def expit(z: sp.Expr) -> sp.Expr:
        return 1 / (1 + sp.exp(-z))

    L0, A0, L1, A1, Y = Discrete("L0", range(5)), Binary("A0"), Continuous("L1"), Binary("A1"), Binary("Y")
    trimmed = sp.Max(-10, sp.Min(10, L1))
    law = Law(
        stats.DiscreteUniform(L0, range(5)),
        stats.Bernoulli(A0, expit(-1 + L0 / 2)),
        stats.Normal(L1, 3 * L0 - 3 * A0, 2),
        stats.Bernoulli(A1, expit(-5 + trimmed + A0 + L0 / 2)),
        stats.Bernoulli(Y, expit(-1 + trimmed / 2 - A1 / 2 - A0)),
    )
    treated = [Eq(A0, 1), Eq(A1, 1)]
    psi = E(E(E(Y, given=[L0, L1, *treated]), given=[L0, treated[0]]))
    model = Model(L0, A0, L1, A1, Y, restrictions=[Independent(Y, L0, given=[L1, *treated])])
    return psi, model, law, {L0: 0, A0: 1, L1: 2, A1: 1, Y: 1}
