"""The multipliers in a formula from the general mechanism, which know the problem that defines them."""

from collections.abc import Mapping
from typing import Any, Protocol

import sympy as sp
from sympy.core.function import AppliedUndef

from ..language.nodes import all_atoms
from ..laws.law import Law
from ..models.constraints import primitive
from ..models.model import Model
from .sieves.expansion import Values


class Solver(Protocol):
    key: str  # the same for the same problem
    model: Model

    def solve(
        self, law: Law, digits: int, constants: Mapping[sp.Symbol, sp.Expr], point: Mapping[Any, sp.Expr] | None
    ) -> Values:
        """The multipliers and the model's unknowns at a law, with the EIF right at `point` and at typical points.

        If `point` is None, only the EIF's variance need be right.
        """


class Multiplier(sp.Symbol):
    """A multiplier that is a number. One that is a function is an undefined function with the same attribute."""

    __slots__ = ("solver",)
    solver: Solver

    def __new__(cls, name: str, solver: Solver) -> "Multiplier":
        self = sp.Symbol.__xnew__(cls, name, real=True)
        self.solver = solver
        return self

    def _hashable_content(self) -> tuple[str, str]:
        return self.name, self.solver.key

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return Multiplier, (self.name, self.solver)


def multiplier(name: str, solver: Solver, is_function: bool) -> sp.Symbol | sp.FunctionClass:
    return sp.Function(name, real=True, solver=solver, key=solver.key) if is_function else Multiplier(name, solver)


def multipliers_in(expr: sp.Basic) -> list[sp.Symbol | sp.FunctionClass]:
    found = {*(primitive(call.func) for call in all_atoms(expr, AppliedUndef)), *expr.free_symbols}
    return sorted((item for item in found if hasattr(item, "solver")), key=lambda item: item.name)
