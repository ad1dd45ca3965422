"""A user's candidate for the EIF: an expression, or a Python function of the point."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from ..errors import LimitExceeded, SymEIFError
from ..identification import candidate_in_observed
from ..integration import graph as g
from ..language.nodes import all_atoms
from ..language.operators import expression, is_function
from ..language.parameters import Parameter
from ..language.variables import Variable, constants_of, listed, variables_of
from ..laws.evaluation import check_variables, named
from ..mechanism.multipliers import multipliers_in
from ..models.constraints import primitive
from ..models.model import Model
from ..models.read_restrictions import with_derivatives
from ..numbers import entries
from ..symbolic.derivation import Derivation
from ..symbolic.stating.formula import meant, name_of

Names = Mapping[str, sp.Expr]
_MOST_CALLS = 100_000


def read_candidate(
    candidate: Any,
    psi: Parameter,
    model: Model,
    known: Sequence[sp.Symbol],
    derivation: Derivation | None,
    names: Names,
) -> list[sp.Expr]:
    """The entries of an expression, which may use the model's unknowns, the `known` symbols and the short names."""
    candidate = with_derivatives(expression(meant(candidate, None), "The candidate"))
    candidate = candidate.xreplace(_labelled(candidate, names))
    if derivation and _undefined(sp.Tuple(*entries(candidate)), model, known):
        candidate = with_derivatives(meant(candidate, derivation))
    check_variables(sp.Tuple(*entries(candidate)), model.every_variable, "model")
    parts = entries(candidate if is_function(psi) else candidate_in_observed(candidate, psi, model))
    check_count(len(parts), None if is_function(psi) else len(entries(psi)))
    if stray := _undefined(sp.Tuple(*parts), model, known):
        raise SymEIFError(
            f"The candidate uses {listed(stray)}, which neither the parameter nor the model defines. Write each "
            "nuisance in the language, as in mu = E(Y, given=[X]), and use the parameter itself for its value."
        )
    return parts


def read_own_names(names: Any) -> dict[str, sp.Expr]:
    if names is not None and not (isinstance(names, Mapping) and all(isinstance(k, str) and k.strip() for k in names)):
        raise SymEIFError(f"names is a dict from names to nuisances, such as {{'Q': E(Y, given=[W])}}, not {names!r}.")
    return {name: expression(value, f"The nuisance named {name}") for name, value in (names or {}).items()}


def _labelled(candidate: sp.Expr, names: Names) -> dict[sp.Expr, sp.Expr]:
    """The user's names as the candidate has them: bare, or applied to their nuisance's variables."""
    whole, found = sp.Tuple(*entries(candidate)), dict[sp.Expr, sp.Expr]()
    for part in sorted({*constants_of(whole), *all_atoms(whole, AppliedUndef)}, key=str):
        if (meaning := names.get(name_of(part) or "")) is not None:
            if part.args and (len(set(part.args)) < len(part.args) or set(part.args) != variables_of(meaning)):
                raise SymEIFError(
                    f"{part} does not have the arguments of {meaning}, which it names. Write the nuisance itself there."
                )
            found[part] = meaning
    return found


def _undefined(whole: sp.Tuple, model: Model, known: Sequence[sp.Symbol]) -> list[sp.Expr]:
    defined = {*known, *model.numbers, *model.unknowns, *multipliers_in(whole)}
    calls = (call for call in all_atoms(whole, AppliedUndef) if primitive(call.func) not in defined)
    return [*sorted(constants_of(whole) - defined, key=str), *sorted(calls, key=str)]


def check_count(found: int, count: int | None) -> None:
    if count is not None and found != count:
        raise SymEIFError(f"The parameter has {count} components and the candidate {found}. Give one for each.")


class _Observation(dict[Any, Any]):
    """A point whose keys are variables, and which also answers to their names."""

    def __missing__(self, key: Any) -> Any:
        if (variable := named(key, self)) is key:
            raise KeyError(key)
        return self[variable]


class PointFunction:
    """Calls a function with a dict of floats, or with one float for each variable, whichever it takes."""

    def __init__(
        self, function: Callable[..., Any], variables: Sequence[Variable], first: Mapping[sp.Symbol, sp.Expr]
    ) -> None:
        self.function, self.variables, self.calls = function, variables, 0
        try:
            names = [p.name for p in inspect.signature(function).parameters.values() if p.default is p.empty]
        except ValueError:
            names = []
        by_name = sorted(names) == sorted(v.name for v in variables)
        self.order = [named(name, variables) for name in names] if by_name else variables
        errors = []
        for self.spread in (False, True):  # noqa: B020
            try:
                self.count = len(self(first))
                return
            except (TypeError, KeyError, IndexError, AttributeError, ValueError) as error:
                errors.append(error)
        raise SymEIFError(
            f"The candidate function must take a dict of {listed(variables)}, or one number for each, and return a "
            f"number. With a dict it raised {errors[0]!r}, and with numbers {errors[1]!r}."
        ) from errors[0]

    def __call__(self, point: Mapping[sp.Symbol, sp.Expr]) -> list[float]:
        values = {v: int(point[v]) if sp.S(point[v]).is_Integer else float(point[v]) for v in self.order}
        result = self.function(*values.values()) if self.spread else self.function(_Observation(values))
        return [float(x) for x in np.ravel(np.array(entries(result), dtype=object))]

    def graphs(self) -> list[g.Node]:
        """The function as integrands, whose kinks the integrator cannot see."""

        def component(k: int) -> Callable[..., sp.Expr]:
            def value(*numbers: sp.Expr) -> sp.Expr:
                self.calls += 1
                if self.calls > _MOST_CALLS:
                    raise LimitExceeded(
                        f"The candidate function's integrals did not settle in {_MOST_CALLS:,} calls. Write it as an "
                        "expression, whose kinks symeif can see."
                    )
                try:
                    return sp.Float(self(dict(zip(self.variables, numbers)))[k])
                except (ArithmeticError, ValueError):
                    return sp.nan

            return value

        return [g.function(component(k), *map(g.symbol, self.variables)) for k in range(self.count)]
