"""A claim that a candidate is a parameter's EIF, with all that can be said of it before any law is chosen."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy as sp

from ..errors import NotDifferentiable, NotIdentified, SymEIFError
from ..language.hazards import Rate
from ..language.nodes import all_atoms, mentioned
from ..language.operators import is_function
from ..language.parameters import Parameter
from ..language.variables import constants_of, is_finite, variables_of
from ..models.model import Model
from ..numbers import entries
from ..numeric.projection.fitting import needs_sieve
from ..symbolic.derivation import Derivation
from ..symbolic.derive import derive
from .parts.find_parts import Part, copy_of, is_explicit, parts_of, switches
from .parts.scan_values import crossings
from .restate import expressions_of, written


def derived(psi: Parameter, model: Model) -> tuple[Derivation | None, str]:
    """The derivation, if there is one; and if the symbolic route finds that there is no EIF, why."""
    try:
        return derive(psi, model), ""
    except (NotDifferentiable, NotIdentified) as error:
        return None, str(error)
    except SymEIFError:
        return None, ""


@dataclass(frozen=True)
class Claim:
    """`candidate` is a list of expressions or a Python function. `known` has values for some of the `symbols`.

    Unless it is `strict`, a sieve may stop short of `digits`.
    """

    candidate: Any
    psi: Any
    model: Model
    derivation: Derivation | None
    proved: bool
    symbols: tuple[sp.Symbol, ...]
    known: Mapping[sp.Symbol, sp.Expr]
    digits: int
    strict: bool
    seed: int

    @property
    def observed_model(self) -> Model:
        """The model in the observed variables, if it can be restated in them."""
        return self.derivation.model if self.derivation else self.model

    @cached_property
    def in_sieve(self) -> bool:
        return needs_sieve(self.observed_model)

    @cached_property
    def has_hazards(self) -> bool:
        return bool(all_atoms(sp.Tuple(*self.expressions, *map(expressions_of, written(self.model))), Rate))

    @property
    def expressions(self) -> sp.Tuple:
        """The entries of the parameter, as stated and as identified, and of the candidate, if they are expressions."""
        items = self.psi, self.derivation.psi if self.derivation else [], self.candidate
        return sp.Tuple(*dict.fromkeys(e for item in items if not is_function(item) for e in _listed(item)))

    @property
    def rounded(self) -> bool:
        """Whether the candidate carries float64's rounding, in its arithmetic or in its numbers."""
        if is_function(self.candidate):
            return True
        return any(number.q > 10**13 for number in all_atoms(sp.Tuple(*self.candidate), sp.Rational))

    def _with(self, others: Iterable[sp.Basic]) -> sp.Tuple:
        """The `expressions` and some others, with the known values in them."""
        return self.observed_model.defined(sp.Tuple(*self.expressions, *others)).xreplace(self.known)

    def _is_observable(self, expr: sp.Basic) -> bool:
        """Whether it has a value at a law and one or two observations."""
        seen = self.model.observed_variables
        symbols = {*self.symbols, *self.model.numbers, *map(copy_of, seen)}
        return mentioned(expr) <= set(seen) and constants_of(expr) <= symbols

    @cached_property
    def switches(self) -> list[sp.Expr]:
        """The switches of which a fair test must see both sides, and which a random law might see only one side of."""
        found, stated = [], [] if self.proved else map(expressions_of, written(self.observed_model))
        for switch in filter(self._is_observable, switches(self._with(stated), ties=False)):
            variables = variables_of(switch)
            random = not is_explicit(switch) or constants_of(switch)
            if random or (not all(map(is_finite, variables)) and (len(variables) > 1 or crossings(switch))):
                found.append(switch)
        return found

    @cached_property
    def parts(self) -> list[Part]:
        """The bends and the sums that some law must exercise, unless a proof covers every law."""
        found = [] if self.proved else parts_of(self._with(entries(self.derivation.eif) if self.derivation else []))
        return [part for part in found if self._is_observable(sp.Tuple(*part.probes))]


def _listed(item: Any) -> list[sp.Expr]:
    return item if isinstance(item, list) else entries(item)
