"""A model's restrictions with a change made to every expression in them."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any

import sympy as sp

from ..laws.distributions.factors import Factor, is_factor, read_factor
from ..models.model import Model, with_restrictions
from ..models.restrictions.independence import Independent
from ..models.restrictions.symmetry import Symmetric
from ..numbers import entries, exact

Change = Callable[[Any], Any]


def written(model: Model) -> list[Any]:
    """The restrictions as the user wrote them, with each factor a `Factor` and each equation a scalar one."""
    found: list[Any] = []
    for item in model.restrictions:
        if isinstance(item, sp.Eq):
            found += [sp.Eq(*pair, evaluate=False) for pair in zip(*(entries(exact(side)) for side in item.args))]
        else:
            found.append(read_factor(item) if is_factor(item) else item)
    return found


def restated_model(model: Model, change: Change) -> Model:
    """The model of the full data, with the change made."""
    restrictions = [restated(item, change) for item in written(model)]
    return with_restrictions(model, restrictions, variables=map(change, model.variables))


def fully_seen(model: Model) -> Model:
    """The same laws of the full data, with nothing hidden."""
    return restated_model(model, model.in_full_data) if model.observation else model


def expressions_of(restriction: Any) -> sp.Tuple:
    """Every expression that a restriction is made of."""
    found: list[sp.Basic] = []

    def note(expr: sp.Basic) -> sp.Basic:
        found.append(expr)
        return expr

    restated(restriction, note)
    return sp.Tuple(*found)


@singledispatch
def restated(restriction: Any, change: Change) -> Any:
    """The restriction with `change` applied to each of its expressions. One with no rule is kept as it is."""
    return restriction


@restated.register
def _(equation: sp.Eq, change: Change) -> sp.Eq:
    return sp.Eq(*map(change, equation.args), evaluate=False)


@restated.register
def _(factor: Factor, change: Change) -> Factor:
    def each(items: Any) -> Any:
        return tuple(change(item) if isinstance(item, sp.Basic) else item for item in items)

    masses, supports = factor.masses and each(factor.masses), each(factor.supports)
    return Factor(
        each(factor.variables), change(factor.density), supports, masses, factor.family, each(factor.arguments)
    )


@restated.register
def _(statement: Independent, change: Change) -> Independent:
    parts = statement.left, statement.right, (*statement.given, *statement.context.conditions)
    return Independent(*([change(item) for item in part] for part in parts))


@restated.register
def _(statement: Symmetric, change: Change) -> Symmetric:
    return Symmetric(change(statement.variable), change(statement.about), [change(v) for v in statement.given])
