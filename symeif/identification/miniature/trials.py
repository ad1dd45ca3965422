"""Tries a restatement, and the identification of a parameter, at random laws of a small finite version."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np
import sympy as sp

from ...language.cells import Cell
from ...language.nodes import Density, Mean, all_operators, mentioned
from ...language.variables import Variable, is_finite, listed, variables_of
from ...laws.pieces import pieces
from ...mechanism.sieves.least_variance import unseen_change
from ...models.constraints import unknowns_in
from ...models.model import Model
from ...models.restrictions.independence import Independent
from ...numbers import entries
from ..restated import Restated
from .grid import possible_cells, restrictions_of
from .laws import Degenerate, RandomLaw, Vector, all_gaps, split
from .tables import CellTable, Matrix, NoMiniature

T = TypeVar("T")
_DRAWS = 3


def _at_random_laws(
    question: Callable[[RandomLaw], T], model: Model, cells: Sequence[Cell], parameter: sp.Tuple
) -> Iterator[T]:
    for seed in range(_DRAWS):
        with suppress(Degenerate), np.errstate(all="ignore"):
            yield question(RandomLaw(model, cells, parameter, seed).enter_model())


def _parameter(parts: sp.Tuple, table: CellTable) -> Matrix:
    return np.hstack([np.broadcast_to(table.at(part, {}), (len(table.masses), 1)) for part in parts])


def _observed_masses(law: RandomLaw, table: CellTable) -> Matrix:
    return np.log(law.observed(table).masses)


def confirms(found: Restated, model: Model) -> bool | None:
    """Whether a restatement holds at a random law; None if that cannot be told.

    The restated parameter must equal the stated one. The observed law must be in the restated model, and that model
    must allow no more scores than the means, given what is observed, of the full data's scores. A false restatement
    fails at almost every law, so one that holds at any is right.
    """
    stated, restated = (sp.Tuple(*entries(psi)) for psi in (found.stated, found.psi))
    with suppress(NoMiniature):
        cells = [cell for cell in possible_cells(model, stated) if not any(c <= cell.items() for c in found.assumed)]
        if variables_of(stated) or not _can_evaluate(model, cells, stated):
            stated = restated = sp.Tuple(0)
        failures = 0
        for holds in _at_random_laws(partial(_holds, stated, restated, found.model), model, cells, stated):
            if holds:
                return True if stated == sp.Tuple(*entries(found.stated)) else None
            if (failures := failures + 1) == 2:
                return False
    return None


def _can_evaluate(model: Model, cells: Sequence[Cell], parts: sp.Tuple) -> bool:
    """Whether the cells give the parameter a value, as they do not for a quantile or a shift."""
    with suppress(NoMiniature):
        law = RandomLaw(model, cells, parts, 0)
        return bool(np.isfinite(law.value(partial(_parameter, parts))).all())
    return False


def _holds(stated: sp.Tuple, restated: sp.Tuple, observed: Model, law: RandomLaw) -> bool:
    restrictions = restrictions_of(observed)
    want, got = law.value(partial(_parameter, stated)), law.value(lambda t: _parameter(restated, law.observed(t)))
    if not np.isfinite(want).all():
        raise Degenerate
    gaps = law.value(lambda table: all_gaps(restrictions, law.observed(table)))
    if not np.allclose(got, want, rtol=1e-7, atol=1e-8) or np.abs(gaps).max(initial=0) > 1e-7:
        return False
    seen = law.slopes(partial(_observed_masses, law)) @ split(law.slopes(law.gaps))[1]
    return law.observed_scores(restrictions) <= split(seen.T)[0].shape[1]


def refuse_if_typical(parameter: sp.Tuple, model: Model, covered: bool = False) -> None:
    """Raise `NotIdentified` if at two random laws another law has the same observed law and another parameter.

    `covered` says that a rule reads the model, and so that it holds value by value of its infinite variables.
    """
    with suppress(NoMiniature):
        cells = possible_cells(model, parameter)
        fewer = [v for v in model.variables if not is_finite(v) or len({cell[v] for cell in cells}) == 1]
        if fewer and not _few_values_tell(parameter, model, covered):
            return
        changes: list[Vector] = []
        for change in _at_random_laws(partial(_unseen_move, parameter), model, cells, parameter):
            if change is None:
                return
            if len(changes := [*changes, change]) == 2:
                few = f", and a few values of {listed(fewer)}" if fewer else ""
                rows = [{v: cell[v] for v in model.variables} for cell in cells]
                raise unseen_change(rows, changes[0], f"Take a law of the model with random masses{few}. ")


def _few_values_tell(parameter: sp.Tuple, model: Model, covered: bool) -> bool:
    """Whether more values of the variables cannot identify what a few leave open.

    They can through a formula that extrapolates, a proxy of a latent variable, or a definition that blurs two.
    """
    hidden = set(model.variables) - set(model.definitions)
    conditions: set[Variable] = set()
    for restriction in restrictions_of(model):
        if isinstance(restriction, Independent):
            conditions |= variables_of(sp.Tuple(*restriction.given))
        elif mentioned(restriction) & hidden and not unknowns_in(restriction).isdisjoint(model.unknowns):
            return False
        else:
            conditions |= {
                v for node in all_operators(restriction) if isinstance(node, Mean | Density) for v in node.given
            }
    shown = (x for piece in pieces(model.definitions) for x in (*piece.values.values(), *piece.events))
    copies = all(isinstance(x, Variable) or all(map(is_finite, variables_of(x))) for x in shown)
    return unknowns_in(parameter).isdisjoint(model.unknowns) and (covered or (copies and not conditions & hidden))


def _unseen_move(parameter: sp.Tuple, law: RandomLaw) -> Vector | None:
    """A change of the masses that moves the parameter and not the observed law, once a step along it proves to."""
    psi, seen = partial(_parameter, parameter), partial(_observed_masses, law)
    values = law.value(psi)
    if not np.isfinite(values).all():
        raise Degenerate
    unseen = split(np.vstack([law.slopes(law.gaps), law.slopes(seen)]))[1]
    speeds = law.slopes(psi) @ unseen
    if np.abs(speeds).max(initial=0) < 1e-7 * (1 + np.abs(values).max()):
        return None
    k = np.linalg.norm(speeds, axis=1).argmax()
    direction = unseen @ speeds[k] / np.linalg.norm(speeds[k]) / 20
    target = np.append(law.value(seen), values[k] + np.linalg.norm(speeds[k]) / 20)

    def gaps(table: CellTable) -> Matrix:
        return np.hstack([law.gaps(table), np.hstack([seen(table), psi(table)[:, [k]]]) - target])

    law.solved(gaps, law.coordinates + direction)
    return law.slopes(lambda table: table.masses) @ direction
