"""What a law must cover to test some expressions: their thresholds, their scales, and where they read a nuisance."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import singledispatch

import sympy as sp
from sympy.core.function import AppliedUndef

from ...language.hazards import Rate
from ...language.nodes import Density, Mean, Operator, all_atoms, all_operators, digest
from ...language.variables import Variable, in_order, is_finite, variables_of
from ..parts.find_parts import switches
from ..parts.scan_values import crossings

Span = tuple[float, float]


@dataclass(frozen=True)
class Terrain:
    """`landmarks` must lie inside a variable's support, and the `whole` variables need all of their space.

    The density of the `tapered` ones must reach zero smoothly, because something is differentiated in them. The
    support of the `times` begins where their space does, as follow-up would. A variable with one of the `margins` is
    at a scale of its own, and its support reaches about that far beyond its landmarks.
    """

    landmarks: dict[Variable, list[float]]
    whole: set[Variable]
    tapered: set[Variable]
    times: set[Variable]
    margins: dict[Variable, float]
    generic: bool = False  # whether the conditional laws of finite variables must have full rank
    plain: bool = False  # whether a sieve is to converge quickly, at the price of a special law


def survey(
    exprs: sp.Basic,
    balances: Iterable[sp.Expr] = (),
    defined: Mapping[Variable, sp.Expr] = {},
    spans: Mapping[Variable, Span] = {},
    only: Collection[Variable] = (),
) -> Terrain:
    """The terrain of `exprs`. Each of the `balances` is to have mean zero, so it too must take both signs.

    Some variables must fill their `spans`, and those that are there `only` leave far thresholds to another law. What
    a variable needs that is `defined` by others, they need too.
    """
    terrain = Terrain(defaultdict(list), set(), set(), set(), {})
    for v, (low, high) in spans.items():
        terrain.margins[v] = margin = (high - low) / 16
        terrain.landmarks[v] += [low + margin, high - margin]
    for switch in (*switches(exprs), *balances):
        if variables := [v for v in in_order(variables_of(switch)) if not is_finite(v)]:
            places = crossings(switch)
            for v in variables:
                reach = 8 * terrain.margins.get(v, 0)  # far enough past it to see a bend go on
                near = (x for x in places if v not in only or abs(x - spans[v][0]) < 100 * reach)
                marks = (x + step for x in near for step in {-reach, 0, reach})
                terrain.landmarks[v] += [x for x in marks if float(v.space.inf) < x < float(v.space.sup)]
    for node in (*all_operators(exprs), *sorted(all_atoms(exprs, AppliedUndef), key=str)):
        mark(node, terrain)
    for total in sorted(all_atoms(exprs, sp.Integral, sp.Sum), key=digest):
        for time in in_order({node.time for node in all_atoms(total.function, Rate)}):
            terrain.landmarks[time] += [float(x) for _, *ends in total.limits for x in ends if _is_within(x, time)]
    for v, value in defined.items():
        for source in (s for s in in_order(variables_of(value)) if s != v and not is_finite(s)):
            terrain.landmarks[source] += [x for x in terrain.landmarks[v] if _is_within(sp.Float(x), source)]
            terrain.margins.update({source: terrain.margins[v]} if v in terrain.margins else {})
            for group in (terrain.whole, terrain.tapered, terrain.times):
                group.update([source] if v in group else [])
    return terrain


def _is_within(x: sp.Expr, v: Variable) -> bool:
    return bool(x.is_number and v.space.inf < x < v.space.sup)


@singledispatch
def mark(node: sp.Expr, terrain: Terrain) -> None:
    """Adds to `terrain` what a law needs for this operator or unknown function to be defined."""


@mark.register(Mean)
@mark.register(Density)
def _(node: Mean | Density, terrain: Terrain) -> None:
    terrain.tapered.update(node.wrt)
    for slot, value in node.moved.items():
        if isinstance(slot, Variable) and not is_finite(slot):
            if value.is_number:
                terrain.landmarks[slot].append(float(value))
            elif not isinstance(value, Operator):
                terrain.whole.add(slot)


@mark.register
def _(node: Rate, terrain: Terrain) -> None:
    terrain.times.add(node.time)
    for v, value in node.moved.items():
        if isinstance(v, Variable) and not is_finite(v) and _is_within(value, v):
            terrain.landmarks[v].append(float(value))


@mark.register
def _(call: AppliedUndef, terrain: Terrain) -> None:
    """An index such as X + βB must have the same range whatever B is."""
    for argument in call.args:
        if len(variables := variables_of(argument)) > 1:
            terrain.whole.update(v for v in variables if not is_finite(v))
