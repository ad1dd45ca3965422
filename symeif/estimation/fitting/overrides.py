"""Reads `nuisances=`: the user's own learner, function or expression for particular nuisances."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import sympy as sp
from sympy.core.function import UndefinedFunction

from ...calculus.expectations import at_values
from ...errors import SymEIFError
from ...language.nodes import Mean, Operator, mean, operators_in
from ...language.operators import expression
from ...language.variables import is_binary, listed
from ...mechanism.multipliers import multipliers_in
from ...models.model import Model
from ...numbers import entries
from ...symbolic.derivation import Derivation
from ..restating.expectations import held_in, pattern
from .training import check_learner


@dataclass
class Override:
    """The user's learner, function or expression for the nuisance `node`."""

    node: sp.Expr
    value: Any
    used: bool = False

    @property
    def learns(self) -> bool:
        return hasattr(self.value, "fit")


def _solved_for(derivation: Derivation) -> list[sp.Symbol | sp.FunctionClass]:
    functions = [f for f in derivation.model.unknowns if isinstance(f, UndefinedFunction)]
    return [*functions, *multipliers_in(sp.Tuple(*entries(derivation.eif)))]


def read_overrides(given: Mapping[Any, Any], derivation: Derivation, model: Model) -> list[Override]:
    """`model` is the one in which learners fit the derivation's nuisances."""
    found = []
    for key, value in given.items():
        name = key.name if isinstance(key, UndefinedFunction) else key
        calls = [model.calls(f)[0] for f in model.unknowns if isinstance(f, UndefinedFunction) and f.name == name]
        node = key if isinstance(key, Operator) else next(iter(calls), None) or derivation.nuisance(name) or key
        node = model.algebra().reduce(model.defined(node)) if isinstance(node, sp.Expr) else node
        if isinstance(node, sp.Expr) and not isinstance(node, Operator) and (parts := operators_in(node)):
            raise SymEIFError(f"{key} is {node}, whose parts are fitted one by one. Give those: {listed(parts)}.")
        if not isinstance(node, Operator):
            raise SymEIFError(
                f"{key} is not a nuisance that is left to estimate. Give an expectation, a probability or a density, "
                f"or one of the short names {listed([*_solved_for(derivation), *derivation.nuisances])}."
            )
        if isinstance(node, Mean) and is_binary(node.integrand):
            node = mean(at_values({node.integrand: sp.S.One}), node.given, node.moved, node.event)
        if hasattr(value, "fit"):
            check_learner(value, f"The learner for {key}", "predict")
        elif isinstance(value, sp.Basic | Real) or not callable(value):
            value = expression(value, f"The value of {key}")
        found.append(Override(pattern(node, held_in(node)), value))
    return sorted(found, key=lambda override: -len(override.node.moved))
