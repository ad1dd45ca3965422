"""Formulas for hazards as plain data, and the operator that gives an unknown function of time its value."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from ..errors import SymEIFError
from .hazards import Hazard, Rate
from .nodes import Field, Indicator, items
from .variables import Discrete, Variable, constants_of, in_order, variables_of


class Value(sp.Symbol):
    """The value of an unknown function at one time, which time by time is an unknown number."""

    __slots__ = ()


@dataclass(frozen=True)
class Cause:
    """`hazard` equals `formula`. The hazard may hold some discrete covariates at values: then it applies only there."""

    hazard: Hazard
    formula: sp.Expr

    @property
    def context(self) -> sp.Expr:
        return sp.Mul(*(Indicator(sp.Eq(v, value)) for v, value in self.hazard.conditions.items()))


@dataclass(frozen=True)
class Regression:
    """Formulas for the hazards of causes that exclude each other, all of one time and given the same covariates.

    `functions` stand for unknown functions of the time and of the covariates `strata`.
    """

    causes: tuple[Cause, ...]
    functions: tuple[Value, ...] = ()
    strata: tuple[Variable, ...] = ()

    @property
    def time(self) -> Variable:
        return self.causes[0].hazard.time

    @property
    def given(self) -> tuple[Variable, ...]:
        return self.causes[0].hazard.given

    @property
    def discrete(self) -> bool:
        return isinstance(self.time, Discrete)

    @property
    def parts(self) -> tuple[sp.Basic, ...]:
        """The same with no operator in it, so that rewriting a hazard elsewhere leaves it alone."""
        causes = tuple((c.hazard.event, tuple(c.hazard.conditions.items()), c.formula) for c in self.causes)
        return sp.Tuple(self.time, self.given, causes, self.functions, self.strata).args

    @classmethod
    def of(
        cls, time: Variable, given: sp.Tuple, causes: sp.Tuple, functions: sp.Tuple, strata: sp.Tuple
    ) -> "Regression":
        found = (Cause(Hazard.close((time, e, given, sp.true), dict(held)), formula) for e, held, formula in causes)
        return cls(tuple(found), functions.args, strata.args)

    @cached_property
    def curves(self) -> dict[Value, sp.Expr]:
        """Each function as an operator, at the time and the strata themselves."""
        return {value: Curve.close((*self.parts, sp.Integer(k)), {}) for k, value in enumerate(self.functions)}

    def at_time(self, expr: sp.Expr, u: sp.Expr) -> sp.Expr:
        """An expression in the time and the functions' symbols, at the time u and the functions' values there."""
        return expr.xreplace({self.time: u} | {value: curve.at_time(u) for value, curve in self.curves.items()})


class Curve(Rate):
    """An unknown function in a `Regression`, such as a baseline hazard: what maximises the likelihood at each time."""

    __slots__ = ()
    time = Field[Variable]()
    covariates = Field[tuple[Variable, ...]](items)
    causes = Field[sp.Tuple]()
    functions = Field[tuple[Value, ...]](items)
    given = Field[tuple[Variable, ...]](items)  # the strata
    index = Field[int](int)

    @property
    def regression(self) -> Regression:
        return Regression.of(*self.core.parts[:5])

    @property
    def name(self) -> str:
        return self.functions[self.index].name

    @classmethod
    def close(cls, parts: tuple[sp.Basic, ...], at: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
        time, given, causes, functions, strata, index = parts
        inside = {s: at[s] for s in constants_of(causes) - set(functions) if s in at}
        if variables_of(sp.Tuple(*inside.values())):
            raise SymEIFError(f"A coefficient that {functions[index]} depends on cannot be replaced by a variable.")
        causes = causes.xreplace(inside)
        held = {v: at.get(v, v) for v in (time, *strata)}
        slots = (*held, *in_order(constants_of(causes) - set(functions)))
        return cls._applied(slots, (time, given, causes, functions, strata, index), held)
