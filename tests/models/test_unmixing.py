"""Random problems with hidden strata, against linear algebra on their cells."""

import itertools
import random

import numpy as np
import pytest
import sympy as sp
from cell_algebra import Cells
from scipy.linalg import orth
from sympy import Eq, Rational, stats

import symeif as se
from symeif.identification import restate
from symeif.language.nodes import rewrite

W, V, A0, A1, A, B = map(se.Binary, ["W", "V", "A0", "A1", "A", "B"])
MAPS = [V * A1 + (1 - V) * A0, V * A1, V * A0 * A1 + (1 - V) * A0, sp.Max(V, A0) * A1]
SHARES = [A1 - A0, A0, A1, A0 * A1, A1 * (1 - A0), V * A1, W * A0, B * A0]


def problem(rng, outcome):
    """A model whose outcomes are made by `outcome`; the strata that it allows; and some functions of the full data."""
    Y0, Y1, Y = map(outcome, ["Y0", "Y1", "Y"])
    strata = rng.sample(list(itertools.product((0, 1), repeat=2)), rng.choice([2, 3, 3, 4]))
    absent = [cell for cell in itertools.product((0, 1), repeat=2) if cell not in strata]
    rules = [Eq(se.Pr(Eq(A0, first) & Eq(A1, second)), 0) for first, second in absent]
    rules += [
        se.Independent(V, [A0, A1, Y0, Y1], given=[W]),
        stats.Bernoulli(B, chance := (1 + 3 * rng.choice(MAPS) + W) / 7),
    ]
    taken = Eq(A, rng.choice(MAPS))
    observed = rng.choice([[W, V, taken, Eq(Y, A * Y1 + (1 - A) * Y0)]] * 2 + [[W, V, taken, Eq(Y, A * Y1)], [W, V, B]])
    model = se.Model(W, A0, A1, Y0, Y1, V, B, restrictions=rules, observed=observed)
    return model, strata, chance, [rng.choice(SHARES) * x for x in (1, 1, Y1 - Y0, Y0, Y1**2)]


def random_cells(rng, model, strata, chance, values):
    """A law in the model with outcomes on these values, and its scores: functions of (W, V) and of (W, hidden)."""
    hidden = [(*stratum, *outcomes) for stratum in strata for outcomes in itertools.product(values, repeat=2)]
    table = {}
    for w in (0, 1):
        weights, arm = [rng.randint(20, 99) for _ in hidden], Rational(rng.randint(2, 8), 10)
        for (cell, weight), v, b in itertools.product(zip(hidden, weights), (0, 1), (0, 1)):
            noise = chance.subs({A0: cell[0], A1: cell[1], V: v, W: w})
            table[w, *cell, v, b] = weight * (arm if v else 1 - arm) * (noise if b else 1 - noise) / sum(weights) / 2
    cells = Cells(model.variables, list(table), list(table.values()))
    functions = np.hstack([cells.same([W, V]), cells.same(model.variables[:5])]).astype(float)
    return cells, table, orth(functions - cells.masses @ functions)


def observed_masses(model, table):
    found = {}
    for row, mass in table.items():
        cell = dict(zip(model.variables, map(sp.S, row)))
        key = tuple(int(x.xreplace(cell)) for x in model.observation.definitions.values())
        found[key] = found.get(key, 0) + mass
    return found


def check(seed):
    """How many parameters were restated and how many refused, with continuous outcomes, having checked each."""
    model, strata, chance, functions = problem(random.Random(seed), se.Continuous)
    finite, *_, twins = problem(random.Random(seed), lambda name: se.Discrete(name, [0, 1, 3]))
    cells, table, scores = random_cells(random.Random(seed), finite, strata, chance, [1, 3])
    seen, average = cells.seen(finite.observation.definitions)
    every = itertools.product(*(v.values for v in finite.observed_variables))
    law = se.Law((finite.observed_variables, dict.fromkeys(every, 0) | observed_masses(finite, table)))
    counts, twin_of = np.zeros(2, dtype=int), dict(zip(model.every_variable, finite.every_variable))
    for f, twin in zip(functions, twins):
        try:
            found = restate(se.E(f), model)
        except se.NotIdentified:
            assert cells.moves_unseen(cells.column(twin), scores, average), (f, model)
            counts[1] += 1
            continue
        if found:
            assert not found.model.restrictions
            assert np.linalg.matrix_rank(average @ scores, tol=1e-9) == len(seen.rows) - 1, model
            psi = rewrite(found.psi, lambda part: twin_of.get(part, part))
            assert float(se.evaluate(psi, law)) == pytest.approx(cells.column(twin) @ cells.masses), (f, model)
            counts[0] += 1
    return counts


@pytest.mark.slow
def test_strata_are_unmixed_or_shown_not_to_be():
    assert sum(map(check, range(3))).min() >= 1


@pytest.mark.slow
def test_many_more_strata():
    assert sum(map(check, range(3, 25))).min() >= 30
