"""Reads times that an observation shows only in part: the first of two, or whether one has passed."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp
from sympy.core.relational import Relational
from sympy.logic.boolalg import Boolean

from ...language.variables import Continuous, Variable, in_order, variables_of


@dataclass(frozen=True)
class Clock:
    """A hidden time, which `name` stands for. The observed variables `shown` are made from it.

    If `racing`, it equals the observed `time` where `event` happens, and is later elsewhere; in a tie it comes first
    unless it `yields`. Otherwise `time` is an inspection, and `event` says that it had passed. Nothing is seen of it
    after `horizon`.
    """

    name: Variable
    time: Variable
    event: Boolean
    shown: frozenset[Variable]
    horizon: sp.Expr
    racing: bool = True
    yields: bool = False


def read_clocks(
    values: Mapping[Variable, sp.Expr], sources: Mapping[Variable, Variable]
) -> dict[Variable, Clock] | None:
    """The clock of each hidden variable in these observed values, or None if they are anything else."""
    if not values:
        return {}
    values = {name: as_minimum(value) for name, value in values.items()}
    firsts = [name for name, value in values.items() if isinstance(value, sp.Min)]
    marks = {name: value for name, value in values.items() if name not in firsts}
    if len(firsts) > 1 or len(marks) > 1:
        return None
    if not firsts:
        return _inspection(*marks.popitem(), sources)
    times = in_order(x for x in values[firsts[0]].args if isinstance(x, Variable))
    ends = [x for x in values[firsts[0]].args if x not in times]
    if len(times) > 2 or not all(end.is_number for end in ends) or set(times) & set(sources.values()):
        return None
    return _race(firsts[0], times, min(ends, default=sp.oo), marks)


def as_minimum(value: sp.Expr) -> sp.Expr:
    """Min(T, C), if the value chooses between them by their order, as D·T + (1 − D)·C does. Otherwise the value."""
    relations = [r for r in value.atoms(Relational) if not isinstance(r, sp.Eq | sp.Ne)]
    if len(pairs := {frozenset(r.args) for r in relations}) != 1:
        return value
    pair = pairs.pop()
    smaller = (value.xreplace({r: sp.S(r.lts == low) for r in relations}) == low for low in pair)
    return sp.Min(*pair) if all(smaller) else value


def only_compares(mark: sp.Expr, items: set[sp.Expr]) -> bool:
    """Whether `mark` depends on nothing but the order of the items."""
    relations = mark.atoms(Relational)
    sides = {
        x
        for relation in relations
        for side in relation.args
        for x in (side.args if isinstance(side, sp.Min) else [side])
    }
    return sides <= items and not variables_of(mark.xreplace({r: sp.Dummy(real=True) > 0 for r in relations}))


def _name(shown: Variable, place: int, like: Variable) -> Variable:
    return type(like)._make(f"{shown}: time {place}", like.space)


def _race(
    first: Variable, times: tuple[Variable, ...], end: sp.Expr, marks: Mapping[Variable, sp.Expr]
) -> dict[Variable, Clock] | None:
    continuous, shown = isinstance(first, Continuous), frozenset((first, *marks))
    if any(isinstance(time, Continuous) != continuous for time in times) or (end.is_finite and not continuous):
        return None
    if not all(only_compares(mark, {*times, end}) for mark in marks.values()):
        return None
    if len(times) == 1:  # those who reach the end are censored there
        return {
            times[0]: Clock(_name(first, 1, times[0]), first, first < end if end.is_finite else sp.true, shown, end)
        }
    if not marks:
        return None
    ((mark, value),), zero = marks.items(), end if end.is_finite else sp.S.Zero

    def at(order: tuple[Variable, ...], *offsets: int) -> sp.Expr:
        return value.xreplace({time: zero + offset for time, offset in zip(order, offsets)})

    orders = list(itertools.permutations(times))
    wins = [at(order, -2, -1) for order in orders]
    if wins[0] == wins[1] or any(at(order, -2, 1) != win for order, win in zip(orders, wins)):
        return None
    if (end.is_finite and at(times, 1, 2) != at(times, 2, 1)) or (not continuous and at(times, -1, -1) not in wins):
        return None
    return {
        time: Clock(
            _name(first, 1 if win == max(wins) else 2, time),
            first,
            sp.Eq(mark, win, evaluate=False) & (first < end if end.is_finite and at(times, 1, 2) == win else sp.true),
            shown,
            min(end, other.space.sup),
            yields=not continuous and at(times, -1, -1) != win,
        )
        for (time, other), win in zip(orders, wins)
    }


def _inspection(mark: Variable, value: sp.Expr, sources: Mapping[Variable, Variable]) -> dict[Variable, Clock] | None:
    variables = variables_of(value)
    visits = [name for name, source in sources.items() if source in variables]
    if len(variables) != 2 or len(visits) != 1 or not all(isinstance(v, Continuous) for v in variables):
        return None
    visit = sources[visits[0]]
    (time,) = variables - {visit}
    before, after = (value.xreplace({time: sp.S(x), visit: sp.S.Zero}) for x in (-1, 1))
    if not only_compares(value, {time, visit}) or before == after:
        return None
    event = sp.Eq(mark, before, evaluate=False)
    return {time: Clock(_name(mark, 1, time), visits[0], event, frozenset([mark]), visit.space.sup, racing=False)}
