"""Restates a model's restrictions as moments of single rows, with an unknown function for each mean inside them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import singledispatchmethod
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from ...calculus.derivatives import partial
from ...calculus.expectations import at_values
from ...errors import SymEIFError
from ...language.cells import cells_of
from ...language.levels import equalities, given_expressions
from ...language.nodes import Density, Indicator, Mean, Operator, digest, mean, operators_in
from ...language.variables import Variable, in_order, is_finite, variables_of
from ...models.blocks import Restriction
from ...models.isolate import inverted_for
from ...models.restrictions.equations import Equation
from ...models.restrictions.independence import Independent
from ...models.restrictions.parametric import Family
from ..restating.blocks import USE_A_LAW
from ..restating.expectations import held_in, pattern

Quantities = tuple[sp.Expr, ...]


@dataclass(frozen=True)
class Moment:
    """In the rows where `context` is one, every function of `left` is uncorrelated with `right`, which is a residual.

    If it is an `independence`, then it is with every function of `right`, given `given`. `anchored` means that `left`
    only labels the values of some variables, so that it need not move with the unknowns in it.
    """

    source: Restriction
    left: Quantities
    right: Quantities
    context: sp.Expr = sp.S.One
    given: Quantities = ()
    independence: bool = False
    anchored: bool = False

    @property
    def quantities(self) -> sp.Tuple:
        return sp.Tuple(*self.left, *self.given, *self.right)

    def xreplace(self, values: dict[sp.Symbol, sp.Expr]) -> "Moment":
        parts: dict[str, Any] = {
            name: tuple(x.xreplace(values) for x in getattr(self, name)) for name in ("left", "right", "given")
        }
        return replace(self, **parts)


def unfittable(statement: Restriction, reason: str) -> SymEIFError:
    return SymEIFError(f"Learners cannot fit a model with {statement}: {reason} {USE_A_LAW}")


def _conditions(node: sp.Expr) -> tuple[dict[sp.Symbol, sp.Expr], sp.Expr] | None:
    """What a plain mean is a function of, by slot, and the indicator of its rows."""
    if not isinstance(node, Mean) or node.wrt:
        return None
    held, (levels, event) = held_in(node), given_expressions(node)
    if not node.moved.keys() <= {*node.given, *levels} or event.has(Operator):
        return None
    if any(not isinstance(level, sp.Number) for _, level in equalities(event, node.given).values()):
        return None
    return {**{v: v for v in node.given if v not in held}, **levels}, at_values(held) * Indicator(event)


class SampleMoments:
    """`found` has the moments of the restrictions that were added, and `inner` the functions that stand for means."""

    def __init__(self) -> None:
        self.found: list[Moment] = []
        self.inner: dict[sp.Expr, UndefinedFunction] = {}

    @singledispatchmethod
    def add(self, statement: Restriction) -> None:
        raise unfittable(statement, "it is not a set of moments.")

    @add.register
    def _(self, statement: Independent) -> None:
        held = dict(statement.context.values)
        sides = statement.left, statement.right, [x for x in statement.given if x not in held]
        left, right, given = (tuple(self._plain(x.xreplace(held), statement) for x in side) for side in sides)
        self.found.append(Moment(statement, left, right, statement.context.indicator, given, independence=True))

    @add.register
    def _(self, statement: Family) -> None:
        factor = statement.stated
        if not factor.masses:
            raise unfittable(
                statement,
                "a sieve fits no density. State its moments, as Eq(E(Y, given=[W]), ...), or a shift, as "
                "Independent(Y - theta*A, A).",
            )
        for value, mass in list(zip(factor.supports[0], factor.masses))[1:]:
            self._equation(mean(at_values({factor.variables[0]: value}), statement.given) - mass, statement)

    @add.register
    def _(self, statement: Equation) -> None:
        for functional in _in_probabilities(statement.functional):
            self._equation(functional, statement)

    def _equation(self, functional: sp.Expr, source: Restriction) -> None:
        nodes = operators_in(functional)
        if not nodes:
            return self.found.append(Moment(source, in_order(variables_of(functional)), (functional,)))
        for lead in sorted(
            nodes, key=lambda n: (len(given_expressions(n)[0]) if isinstance(n, Mean) else 0, -n.core.depth)
        ):
            if (residual := _residual(functional, lead, nodes)) is not None and (own := _conditions(lead)):
                left, context = tuple(own[0].values()), own[1]
                anchored = all(isinstance(x, Variable) for x in left)
                if anchored and set(left) == variables_of(functional):
                    left = Equation(sp.Eq(functional, 0, evaluate=False)).indexed_by
                left = tuple(self._plain(x, source) for x in left)
                return self.found.append(
                    Moment(source, left, (self._plain(residual, source),), context, anchored=anchored)
                )
        raise unfittable(source, "it does not give a conditional mean outright.")

    def _plain(self, expr: sp.Expr, source: Restriction) -> sp.Expr:
        """`expr` with an unknown function for each mean in it."""
        return expr.xreplace({node: self._call(node, source) for node in operators_in(expr)})

    def _call(self, node: Any, source: Restriction) -> sp.Expr:
        if (conditions := _conditions(node)) is None:
            raise unfittable(source, f"{node} is not a plain mean, which is all that a sieve can fit.")
        slots, context = conditions
        whole = pattern(node, held_in(node))
        if whole not in self.inner:
            self.inner[whole] = sp.Function(f"mean_{digest(whole)[:6]}", real=True)
            arguments = tuple(self._plain(x, source) for x in slots.values())
            residual = self._plain(node.integrand.xreplace(held_in(node)), source) - self.inner[whole](*arguments)
            self.found.append(Moment(source, arguments, (residual,), context))
        return self.inner[whole](*(self._plain(node.arguments[slot], source) for slot in slots))


def _residual(functional: sp.Expr, lead: sp.Expr, nodes: list[sp.Expr]) -> sp.Expr | None:
    """What has mean zero, given all that `lead` is conditional on, just if the functional is zero."""
    if (own := _conditions(lead)) is None or any(lead.arguments[slot] != x for slot, x in own[0].items()):
        return None
    known = {x: sp.Dummy() for x in own[0].values()}
    if variables_of(functional.xreplace(known)):
        return None
    alike = {node: sp.Dummy(real=True) for node in nodes if (_conditions(node), node.moved) == (own, lead.moved)}
    outcomes = {node: node.integrand.xreplace(held_in(node)) for node in alike}
    bare = functional.xreplace(alike)
    if not any(partial(bare, s).has(*alike.values()) for s in alike.values()):
        return functional.xreplace(outcomes)
    calls = {call: sp.Dummy(real=True) for call in functional.atoms(AppliedUndef)}
    value = inverted_for(lead, functional.xreplace(calls))
    return None if value is None else outcomes[lead] - value.xreplace({s: call for call, s in calls.items()})


def _in_probabilities(functional: sp.Expr) -> Iterator[sp.Expr]:
    """An equation in mass functions, at each value of their variables."""
    masses = [n for n in operators_in(functional) if isinstance(n, Density) and all(map(is_finite, n.of))]
    free = in_order({v for node in masses for v in node.of if v not in node.moved})
    for cell in cells_of(free):
        at = functional.xreplace(cell)
        nodes = [n for n in operators_in(at) if isinstance(n, Density) and held_in(n).keys() >= {*n.of} and not n.wrt]
        yield at.xreplace({n: mean(at_values({v: n.moved[v] for v in n.of}), n.given, n.moved) for n in nodes})
