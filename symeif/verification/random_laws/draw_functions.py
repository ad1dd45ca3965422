"""Replaces the unknown functions in a model's restrictions by random known ones."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from ...language.hazards import Rate
from ...language.nodes import Density, all_atoms, operators_in, rewrite
from ...language.variables import Continuous, Discrete, Variable, is_finite, variables_of
from ...laws.distributions.factors import Factor
from ..restate import expressions_of, restated
from .random_factors import Shapes


def with_random_functions(restrictions: Sequence[Any], shapes: Shapes, size: sp.Expr) -> list[Any]:
    """A function that stands for a density is one. Any other is smooth, with values between 0 and `size`.

    A function of time in a hazard's formula is left to the rule for its block.
    """
    drawn: dict[Any, tuple[list[Variable], sp.Expr]] = {}
    for restriction in restrictions:
        whole = expressions_of(restriction)
        times = {node.time for node in all_atoms(whole, Rate)}
        for call in sorted(all_atoms(whole, AppliedUndef), key=lambda call: (-len(variables_of(call)), str(call))):
            if call.func not in drawn and times.isdisjoint(call.args):
                drawn[call.func] = _drawn(call, _described(restriction), shapes, size)

    def rule(part: Any) -> Any:
        if isinstance(part, AppliedUndef) and part.func in drawn:
            slots, value = drawn[part.func]
            return value.xreplace(dict(zip(slots, part.args)))
        return part.doit() if isinstance(part, sp.Derivative | sp.Subs) else part

    return [restated(_normalised(item), lambda expr: rewrite(expr, rule)) if drawn else item for item in restrictions]


def _normalised(restriction: Any) -> Any:
    """A density that is an unknown function times a tilt, divided by its mass. The tilt's intercept takes that up."""
    if not isinstance(restriction, sp.Eq) or not isinstance(node := restriction.lhs, Density) or len(node.of) > 1:
        return restriction
    (v,), value = node.of, restriction.rhs
    varying = [factor for factor in sp.Mul.make_args(value) if factor.has(v)]
    if len(varying) < 2 or not value.has(AppliedUndef) or operators_in(value) or node.moved:
        return restriction
    if is_finite(v):
        mass = sp.Add(*(value.xreplace({v: x}) for x in v.values))
    else:
        x, total = sp.Dummy(real=True), sp.Sum if isinstance(v, Discrete) else sp.Integral
        mass = total(value.xreplace({v: x}), (x, v.space.inf, v.space.sup))
    return sp.Eq(node, value / mass, evaluate=False)


def _described(restriction: Any) -> set[Variable]:
    """The variables whose density a restriction gives."""
    if isinstance(restriction, Factor):
        return set(restriction.variables)
    return {v for node in operators_in(expressions_of(restriction)) if isinstance(node, Density) for v in node.of}


def _drawn(call: sp.Expr, described: set[Variable], shapes: Shapes, size: sp.Expr) -> tuple[list[Variable], sp.Expr]:
    slots, own = [], None
    for k, argument in enumerate(call.args):
        inside = next(iter(variables_of(argument) & described), None)
        slots.append(slot := _like(inside or argument, f"{call.func}'{k}"))
        if inside is not None and own is None:
            own = slot
        else:
            shapes.watch(slot, (slot.space.inf, slot.space.sup))
    wave = partial(shapes.wave, [slot for slot in slots if slot != own])
    if own is None and shapes.terrain.plain and all(slot.space == sp.S.Reals for slot in slots):
        return slots, size * sp.Add(*(x * (shapes.size() + shapes.signed() * x / 4) for x in slots))
    return slots, size * (1 + wave() * 3 / 4) / 2 if own is None else shapes.everywhere(own, wave).density


def _like(argument: sp.Expr, name: str) -> Variable:
    """A new variable with the argument's range."""
    if isinstance(argument, Discrete):
        return Discrete(name, argument.values or argument.space)
    if isinstance(argument, Continuous):
        return Continuous(name, argument.space.inf, argument.space.sup)
    return Continuous(name)
