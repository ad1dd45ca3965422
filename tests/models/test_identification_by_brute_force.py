"""Restated models against linear algebra on the cells of random finite problems."""

import itertools
import random

import numpy as np
import pytest
import sympy as sp
from cell_algebra import Cells
from scipy.linalg import orth
from sympy import Eq

import symeif as se
from symeif.identification import restate

W, V, A, B, R, S, X, Y, Y0, Y1, M, N, D = map(
    se.Binary, ["W", "V", "A", "B", "R", "S", "X", "Y", "Y0", "Y1", "M", "N", "D"]
)
T, C, Z = (se.Discrete(name, [1, 2, 3]) for name in "TCZ")

# The full data, what is observed, and some functions whose means are parameters.
DESIGNS = {
    "missing": ([W, V, Y, R], [W, V, R, Eq(M, R * Y)], [Y, W * Y, R * Y + V * Y]),
    "treated": ([W, V, Y0, Y1, A], [W, V, A, Eq(Y, A * Y1 + (1 - A) * Y0)], [Y1 - Y0, A * Y0, Y0 * Y1, V * Y1]),
    "two_missing": ([W, X, Y, R, S], [W, R, S, Eq(M, R * X), Eq(N, S * Y)], [X, Y, X * Y]),
    "drop_out": ([W, X, Y, R, S], [W, R, Eq(B, R * S), Eq(M, R * X), Eq(N, R * S * Y)], [Y, X * Y, R * Y]),
    "either": ([W, Y, R, S], [W, R, S, Eq(M, sp.Max(R, S) * Y)], [Y, R * Y]),
    "both": ([W, Y0, Y1, A, R], [W, A, R, Eq(Y, R * (A * Y1 + (1 - A) * Y0))], [Y1 - Y0, A * Y0]),
    "masked": ([W, Y0, Y1, A, R], [A, Eq(Y, A * Y1 + (1 - A) * Y0), R, Eq(M, R * W)], [Y1, W * Y0]),
    "confounded": ([W, Y0, Y1, A], [A, Eq(Y, A * Y1 + (1 - A) * Y0)], [Y1, A * Y1]),
    "latent": ([V, W, Y, R], [W, R, Eq(M, R * Y)], [Y, V * Y]),
    "censored": ([W, V, T, C], [W, V, Eq(Z, sp.Min(T, C)), Eq(D, se.Indicator(T <= C))], [T, W * T**2, T * C]),
    "ties_censored": ([W, T, C], [W, Eq(Z, sp.Min(T, C)), Eq(D, se.Indicator(T < C))], [se.Indicator(T > 1), C]),
}


def random_factors(rng, variables):
    """Each variable has some earlier ones as parents, and may have fewer at one value of another."""
    factors, statements = [], []
    for k, v in enumerate(variables):
        earlier = variables[:k]
        parents = [u for u in earlier if rng.random() < (0.3 if u.name[0] in "XYLT" and v.name in "ABRSC" else 0.7)]
        statements.append((v, [u for u in earlier if u not in parents], parents))
        held = {u: rng.choice(u.values) for u in rng.sample(parents, min(len(parents), rng.randint(0, 1)))}
        fewer = [u for u in parents if u in held or not held or rng.random() < 0.5]
        if held:
            given = [Eq(u, held[u]) if u in held else u for u in fewer]
            statements.append((v, [u for u in earlier if u not in fewer], given))
        factors.append((v, parents, held, fewer, {}))
    return factors, [se.Independent(*s) for s in statements if s[1]]


def random_problem(rng, variables):
    factors, local = random_factors(rng, variables)
    rows, masses = list(itertools.product(*(v.values for v in variables))), []
    for row in rows:
        cell, mass = dict(zip(variables, row)), sp.S.One
        for v, parents, held, fewer, table in factors:
            key = tuple((u, cell[u]) for u in (fewer if held.items() <= cell.items() else parents))
            weights = table.setdefault(key, [rng.randint(200, 999) for _ in v.values])
            mass *= sp.Rational(weights[v.values.index(cell[v])], sum(weights))
        masses.append(mass)
    cells = Cells(variables, rows, masses)
    others = []
    for _ in range(25):
        roles = [rng.choice("lrrggc-") for _ in variables]
        left, right, given = ([v for v, role in zip(variables, roles) if role == r] for r in "lrg")
        given += [Eq(v, rng.choice(v.values)) for v, role in zip(variables, roles) if role == "c"][:1]
        if left and right and cells.meets(statement := se.Independent(left, right, given)):
            others.append(statement)
    chance = rng.choice([0.4, 0.7, 1])
    wanted = [s for s in local if s.left[0].name in "ABRSC" or rng.random() < chance] + others[: rng.randint(0, 2)]
    return cells, wanted, dict(zip(rows, masses))


def check(name, seed):
    """Whether the model was restated, having checked all that is claimed."""
    rng = random.Random(f"{name} {seed}")
    variables, observed, functions = DESIGNS[name]
    variables = rng.sample(variables, len(variables)) if rng.random() < 0.2 else variables
    cells, statements, table = random_problem(rng, variables)
    model = se.Model(*variables, restrictions=statements, observed=observed)
    scores = cells.scores(statements)
    seen, average = cells.seen(model.observation.definitions)
    if (restated := restate(sp.S.Zero, model)) and restated.assumed:
        return False
    if restated:
        true, stated = orth(average @ scores, rcond=1e-8), seen.scores(restated.model.restrictions)
        assert all(map(seen.meets, restated.model.restrictions))
        assert np.allclose(true @ true.T, stated @ stated.T, atol=1e-7), (model, restated.model)

    law = model.observe(se.Law((variables, table))) if restated else None
    for f in functions if restated else ():
        values = cells.column(f)
        try:
            if found := restate(se.E(f), model):
                assert float(se.evaluate(found.psi, law, digits=10)) == pytest.approx(values @ cells.masses, abs=1e-9)
        except se.NotIdentified:
            assert cells.moves_unseen(values, scores, average), (f, model)
    return bool(restated)


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_a_restated_model_has_the_observed_scores(name):
    assert sum(check(name, seed) for seed in (9, 10, 11))


# This model is a union of two smooth ones, and the law is on one. The observed model rightly has the scores of both.
ON_A_BRANCH = {("treated", 39)}


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_many_more(name):
    assert sum(check(name, seed) for seed in range(12, 40) if (name, seed) not in ON_A_BRANCH)
