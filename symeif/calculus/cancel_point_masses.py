"""Drops point masses that cancel between the terms of a gradient.

The quantile q of a regression m has a point mass where m = q, and so has E[m·1{m ≤ c}] at a fixed c. In the tail mean
E[m·1{m ≤ q}] the two cancel, which is why it has an influence function though neither of its parts has one.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import sympy as sp
from sympy.logic.boolalg import Boolean

from ..language.nodes import Indicator, Mean, Solution, all_atoms, digest, operators_in, rewrite
from ..language.operators import is_atomic
from ..language.variables import variables_of
from ..language.walker import Walker
from .point_masses import on_boundary
from .sweep import GradientTerm, by_centre


def cancel_point_masses(terms: list[GradientTerm]) -> list[GradientTerm]:
    """The terms with no point masses, wherever those with one centre have none in their sum."""
    totals = by_centre([term for term in terms if term.expr.has(sp.DiracDelta)])
    clean = {centred for centred, total in totals.items() if all(map(_cancel, _cases(total)))}
    kept = (replace(term, expr=_without(term.expr)) if term.centred in clean else term for term in terms)
    return [term for term in kept if term.expr != 0]


def _without(expr: sp.Expr) -> sp.Expr:
    return expr.xreplace(dict.fromkeys(expr.atoms(sp.DiracDelta), sp.S.Zero))


def _cases(total: sp.Expr) -> Iterator[sp.Expr]:
    """`total` for each winner of each Max or Min of numbers that says where a point mass is, as Max(q, 0) does."""
    found = (kink for delta in total.atoms(sp.DiracDelta) for kink in delta.atoms(sp.Max, sp.Min))
    kink = min((k for k in found if len(k.args) == 2 and not variables_of(k)), key=digest, default=None)
    if kink is None:
        yield total
        return
    for low, high in itertools.permutations(kink.args):
        known = {kink: high if isinstance(kink, sp.Max) else low}
        for step in all_atoms(total, Indicator):
            if _gap(step.event) in (high - low, low - high):
                known[step] = sp.Integer(_gap(step.event) == high - low)
        yield from _cases(rewrite(total, lambda part: known.get(part, part)))  # noqa: B023


def _cancel(total: sp.Expr) -> bool:
    """Whether the factor of each point mass in a sum is zero where the mass is."""
    bound = any(part.has(sp.DiracDelta) for part in total.atoms(sp.Integral, sp.Sum))
    if bound or any(len(delta.args) > 1 for delta in total.atoms(sp.DiracDelta)):
        return False
    places = {delta: min(delta.args[0], -delta.args[0], key=digest) for delta in total.atoms(sp.DiracDelta)}
    for place in set(places.values()):
        alone = total.xreplace({delta: sp.Integer(at == place) for delta, at in places.items()})
        if not any(map(_is_zero, on_boundary(with_known_levels(alone - _without(total)), place))):
            return False
    return True


def _is_zero(expr: sp.Expr) -> bool:
    """Whether it is zero as a rational function of its other parts: exactly, with a 96-bit hash for each of those."""

    def value(part: sp.Expr) -> sp.Expr:
        if part.is_Add or part.is_Mul or (part.is_Pow and part.exp.is_Integer):
            return part.func(*map(walk, part.args))
        return part if part.is_Rational else sp.Integer(int(digest(part), 16))

    walk = Walker(value)
    return bool(walk(expr) == 0)


def with_known_levels(expr: sp.Expr) -> sp.Expr:
    """`expr` with the level in place of Pr(f ≤ q), for a continuous f and its quantile q, in any spelling."""
    return expr.xreplace({node: level for node in operators_in(expr) if (level := _level(node)) is not None})


def _gap(event: Boolean) -> sp.Expr | None:
    """The s for which an event says that s is positive, or not negative."""
    return (
        (event.gts - event.lts).as_content_primitive()[1] if isinstance(event, sp.Lt | sp.Le | sp.Gt | sp.Ge) else None
    )


def _level(node: sp.Expr) -> sp.Expr | None:
    if not (isinstance(node, Mean) and isinstance(node.integrand, Indicator)) or node.wrt:
        return None
    for q in operators_in(node.integrand):
        if isinstance(q, Solution) and q.is_quantile and not is_atomic(q):
            rest, chance = q.equations[0].as_independent(*q.unknowns, as_Add=True)
            chance = chance.xreplace({q.unknowns[0]: q})
            if isinstance(chance, Mean) and isinstance(chance.integrand, Indicator):
                alike = (node.given, node.event, node.moved) == (chance.given, chance.event, chance.moved)
                gap, own = _gap(node.integrand.event), _gap(chance.integrand.event)
                if alike and gap is not None and own in (gap, -gap):
                    return -rest if own == gap else 1 + rest
    return None
