"""Means of functions of a time, through its survival function, which censoring leaves visible."""

import itertools
from collections.abc import Callable, Sequence
from functools import cmp_to_key

import sympy as sp
from sympy.core.relational import Relational

from ...language.hazards import hazard, time_index
from ...language.nodes import operators_in
from ...language.operators import Pr, expression
from ...language.variables import Continuous, Discrete, Variable
from ..reading.clocks import Clock
from ..reading.patterns import NoRule

_MOST_TIMES = 60  # of a discrete time


def rate(clock: Clock, at: sp.Expr, given: Sequence[sp.Basic]) -> sp.Expr:
    """The hazard of a racing clock, given variables and events that make it independent of its rival."""
    time = clock.time
    if at.is_number and at > clock.horizon:
        raise NoRule
    if clock.yields:
        ends = sp.Eq(time, at) & clock.event
        return Pr(ends, [*given, (time > at) | ends])
    return hazard(time, True if clock.event == sp.true else clock.event, list(given)).xreplace({time: at})


def survival(clock: Clock, at: sp.Expr, given: Sequence[sp.Basic]) -> sp.Expr:
    """Pr(T > at | given), for a continuous time."""
    start, end = clock.name.space.inf, clock.name.space.sup
    if at.is_number and not start < at < end:
        return sp.Integer(bool(at <= start))
    if at.is_number and (at > clock.horizon or (not clock.racing and at < clock.time.space.inf)):
        raise NoRule
    if not clock.racing:
        return 1 - Pr(clock.event, [*given, clock.time]).xreplace({clock.time: at})
    u = time_index(at)
    return expression(sp.exp(-sp.Integral(rate(clock, u, given), (u, start, at))))


def mean_of(f: sp.Expr, clock: Clock, given: Sequence[sp.Basic]) -> sp.Expr:
    """E[f | given] for a function f of the clock's time and of given variables: f(start) + ∫ S df.

    That asks for the survival function S only where f varies.
    """
    time = clock.name
    if isinstance(time, Discrete):
        return _by_steps(f, clock, given)
    if isinstance(f, sp.DiracDelta):
        (at,) = sp.solve(f.args[0], time)
        if not clock.racing:
            raise NoRule
        return rate(clock, at, given) * survival(clock, at, given)
    u, total, before = time_index(f), sp.S.Zero, sp.S.Zero
    for low, high, piece in smooth_pieces(f, time):
        if piece.has(time) and ((high.is_number and high > clock.horizon) or _operators_with(piece, time)):
            raise NoRule
        if piece.has(time) and not clock.racing and low.is_number and low < clock.time.space.inf:
            raise NoRule
        first, slope = piece.xreplace({time: low}), piece.diff(time).xreplace({time: u})
        if first.has(sp.oo, -sp.oo, sp.zoo, sp.nan):
            raise NoRule
        if (jump := sp.expand_mul(first - before)) != 0:
            total += jump * survival(clock, low, given)
        if slope != 0:
            total += sp.Integral(slope * survival(clock, u, given), (u, low, high))
        before = piece.xreplace({time: high})
    return expression(total)


def _operators_with(f: sp.Expr, time: Variable) -> bool:
    return any(node.has_free(time) for node in operators_in(f))


def _kinks(f: sp.Expr, time: Variable) -> dict[sp.Basic, list[sp.Expr]]:
    """Each part of f that branches on the time, with the differences whose signs decide it."""
    found = {}
    for part in f.atoms(Relational, sp.Min, sp.Max, sp.Abs, sp.sign, sp.Heaviside, sp.floor, sp.ceiling):
        if part.has_free(time):
            if isinstance(part, sp.floor | sp.ceiling):
                raise NoRule
            sides = part.args if isinstance(part, Relational | sp.Min | sp.Max) else (part.args[0], sp.S.Zero)
            found[part] = [a - b for a, b in itertools.combinations(sides, 2) if (a - b).has_free(time)]
    return found


def _compare(a: sp.Expr, b: sp.Expr) -> int:
    if not ((a - b).is_nonnegative or (a - b).is_nonpositive):
        raise NoRule
    return 1 if (a - b).is_nonnegative else -1


def smooth_pieces(f: sp.Expr, time: Variable) -> list[tuple[sp.Expr, sp.Expr, sp.Expr]]:
    """Triples (from, to, smooth expression) that make up f along the time's range."""
    start, end = time.space.inf, time.space.sup
    waiting, cuts = [f], set()
    while waiting:  # nested kinks appear once the inner ones are resolved
        body = waiting.pop()
        inner = [d for part, ds in _kinks(body, time).items() for d in ds if not _kinks(d, time)]
        for difference in inner:
            slope = difference.diff(time)
            if not slope.is_number:
                raise NoRule
            cut = sp.expand_mul(time - difference / slope)
            if cut not in cuts and (not cut.is_number or start < cut < end):
                cuts.add(cut)
                waiting += [_beside(body, time, cut, side) for side in (-1, 1)]
    places = sorted(cuts, key=cmp_to_key(_compare))
    found = []
    for k, (low, high) in enumerate(itertools.pairwise([start, *places, end])):
        side = dict.fromkeys(places[:k], 1) | dict.fromkeys(places[k:], -1)
        found.append(
            (low, high, _resolved(f, time, lambda cut, side=side: side.get(cut) or (1 if cut <= start else -1)))
        )
    return found


def _beside(f: sp.Expr, time: Variable, cut: sp.Expr, side: int) -> sp.Expr:
    return _resolved(f, time, lambda other: side if other == cut else 0)


def _resolved(f: sp.Expr, time: Variable, side_of: Callable[..., int]) -> sp.Expr:
    """f without the kinks of which `side_of(cut)` says whether the time is beyond them (1) or short of them (−1)."""

    def sign(difference: sp.Expr) -> int:
        if _kinks(difference, time) or not (slope := difference.diff(time)).is_number or slope == 0:
            return 0
        return int(sp.sign(slope)) * side_of(sp.expand_mul(time - difference / slope))

    changes = {}
    for part in _kinks(f, time):
        if isinstance(part, sp.Min | sp.Max):
            loses = 1 if isinstance(part, sp.Min) else -1
            changes[part] = part.func(*(a for a in part.args if not any(sign(a - b) == loses for b in part.args)))
        elif isinstance(part, Relational) and (side := sign(part.lhs - part.rhs)):
            changes[part] = part.func(side, 0)
        elif not isinstance(part, Relational) and (side := sign(part.args[0])):
            changes[part] = side * part.args[0] if isinstance(part, sp.Abs) else part.func(side)
    simpler = f.xreplace({part: new for part, new in changes.items() if new != part})
    return f if simpler == f else _resolved(simpler, time, side_of)


def _by_steps(f: sp.Expr, clock: Clock, given: Sequence[sp.Basic]) -> sp.Expr:
    time = clock.name
    times = list(time.values or _until_constant(f, time))
    if len(times) > _MOST_TIMES:
        raise NoRule
    values = [f.xreplace({time: t}) for t in times]
    total = values[0]
    for k, (before, after) in enumerate(itertools.pairwise(values), 1):
        if after != before:
            total += (after - before) * sp.Mul(*(1 - rate(clock, t, given) for t in times[:k]))
    return total


def _until_constant(f: sp.Expr, time: Variable) -> list[sp.Expr]:
    """The values of a count, up to one beyond which f does not change."""
    stand_in = Continuous(time.name, time.space.inf - 1)
    last, _, piece = smooth_pieces(f.xreplace({time: stand_in}), stand_in)[-1]
    if piece.has(stand_in) or not last.is_finite or not last.is_number or last - time.space.inf > _MOST_TIMES:
        raise NoRule
    return [sp.Integer(k) for k in range(time.space.inf, sp.floor(last) + 2)]
