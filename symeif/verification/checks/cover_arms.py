"""A few points that between them lie in every arm of a problem, and on each side of each of its thresholds."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress

import numpy as np
import sympy as sp

from ...errors import SymEIFError
from ...integration.graph import Node
from ...language.nodes import Operator, all_operators
from ...language.variables import Discrete, Variable, is_finite, variables_of
from ...laws.evaluation import Vectorised
from ...laws.law import Law
from ..parts.find_parts import switches
from ..parts.scan_values import crossings
from ..points import Point, floats, inside, other_cells, rounded

_ENOUGH, _ENOUGH_IF_FINITE = 6, 24  # points, beyond which only an arm or a side that has none gets one


def arms_of(exprs: sp.Basic, variables: Sequence[Variable]) -> list[Point]:
    """Each value of each finite variable, and each combination of values that an operator holds its conditions at."""
    levels = [{v: x} for v in variables if isinstance(v, Discrete) for x in v.values or ()]
    held = (
        {v: x for v, x in node.moved.items() if isinstance(v, Discrete) and v in variables and x.is_number}
        for node in all_operators(exprs)
    )
    return list({frozenset(arm.items()): arm for arm in (*levels, *held) if arm}.values())


def thresholds_of(exprs: sp.Basic, variables: Sequence[Variable], known: set[sp.Symbol]) -> list[sp.Expr]:
    """The switches that are functions of the observation, with each root in place of its unknown."""
    return [
        switch
        for switch in switches(exprs)
        if variables_of(switch) and switch.free_symbols <= {*variables, *known}
        if switch.has(Operator) or len(variables_of(switch)) > 1 or not all(map(is_finite, variables_of(switch)))
    ]


def cover(
    law: Law,
    draws: Sequence[Point],
    arms: Sequence[Point],
    thresholds: Sequence[sp.Expr],
    graph: Callable[[sp.Expr], Node],
    dear: bool,
) -> list[Point]:
    """Points for each arm and side that the law reaches, and for as many of their pairs as a few points allow.

    A small finite space gets all its cells, unless each point is `dear`.
    """
    finite = [v for v in law.variables if is_finite(v)]

    def marks(points: Sequence[Point]) -> list[set[Hashable]]:
        found: list[set[Hashable]] = [{k for k, arm in enumerate(arms) if arm.items() <= p.items()} for p in points]
        for switch in thresholds if points else ():
            with suppress(SymEIFError):
                columns = [floats([p[v] for p in points]) for v in law.variables]
                for own, x in zip(found, Vectorised([graph(switch)], law, law.variables)(columns)[0]):
                    own.update([(switch, np.sign(x))] if np.isfinite(x) else [])
        return found

    pool, singles = list(draws), marks(draws)
    if len(seen := set().union(*singles)) < len(arms) + 2 * len(thresholds) or not seen >= set(range(len(arms))):
        rare = inside(law, [*_rare_points(law, draws, arms, thresholds), *other_cells(law, draws)])
        for point, own in zip(rare, marks(rare)):
            if not own <= seen:
                pool, singles, seen = [*pool, point], [*singles, own], seen | own
    joint = [
        {*map(frozenset, itertools.combinations(own, 2)), ("cell", *(point[v] for v in finite))}
        for point, own in zip(pool, singles)
    ]
    chosen, enough = list[Point](), _ENOUGH_IF_FINITE if len(finite) == len(law.variables) and not dear else _ENOUGH
    while any(singles) or (any(joint) and len(chosen) < enough):
        k = max(range(len(pool)), key=lambda j: (len(singles[j]), len(joint[j])))
        chosen.append(pool[k])
        singles, joint = [own - singles[k] for own in singles], [own - joint[k] for own in joint]
    return chosen


def _rare_points(
    law: Law, draws: Sequence[Point], arms: Sequence[Point], thresholds: Sequence[sp.Expr]
) -> Iterator[Point]:
    """Draws that are moved into each arm, past each explicit threshold, and into the tails."""
    if law.atoms:
        return
    yield from ({**draw, **arm} for arm in arms for draw in draws[:3])
    for v in (v for v in law.variables if not is_finite(v)):
        column = floats([p[v] for p in draws])
        spread = float(np.std(column)) or 1.0
        for switch in (s for s in thresholds if v in s.free_symbols):
            places = [x * (1 + k / 25) + k * spread / 20 for x in crossings(switch) for k in (-1, 0, 1)]
            places += [column.mean() + k * spread for k in (-3, 3, -5, 5, -10, 10)]
            if isinstance(v, Discrete):
                places += [x + k for x in crossings(switch) for k in (-1, 1)]
            values = rounded(v, np.array(places), spread)
            yield from ({**draw, v: x} for x in values for draw in draws[:2])
