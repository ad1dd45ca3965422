"""What is said of a parameter that is not the number that its author meant."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from ..errors import SymEIFError, warn
from .nodes import all_atoms, all_operators, operators_in
from .variables import Discrete, listed, variables_of

Parameter = sp.Expr | sp.MatrixBase | Sequence[sp.Expr] | Callable[..., Any]  # as a user may give it


def check_parameter(psi: sp.Basic, unknowns: Iterable[Any] = ()) -> None:
    """Refuse a parameter that varies with the observation, and warn of one that does not vary with the law."""
    if free := variables_of(psi):
        raise SymEIFError(
            f"The parameter still has the free variable {listed(free)}, so it is a function and not a number. "
            "Average it with E(...), or fix the variable with subs."
            + ("" if operators_in(psi) else " Take E from symeif: that of sympy.stats leaves these variables alone.")
        )
    for variable, value in _impossible_values(psi)[:1]:
        warn(f"The parameter uses {variable} = {value}, which never happens: its values are {variable.space}.")
    if not operators_in(psi) and not psi.has(AppliedUndef) and psi.free_symbols.isdisjoint(unknowns):
        shown = psi[0] if isinstance(psi, sp.Tuple) and len(psi) == 1 else psi
        symbols = (
            f" A plain symbol such as {listed(psi.free_symbols)} is a known constant: declare a variable with "
            "Continuous, Discrete or Binary, or list an unknown in the Model's unknowns."
        )
        warn(f"The parameter is the constant {shown}, so its EIF is 0.{symbols if psi.free_symbols else ''}")


def _impossible_values(psi: sp.Basic) -> list[tuple[Discrete, sp.Expr]]:
    """The numbers outside its space that a discrete variable is compared with or held at."""
    pairs = {event.args for event in all_atoms(psi, sp.Eq)}.union(*(node.moved.items() for node in all_operators(psi)))
    found = ((v, x) for v, x in pairs if isinstance(v, Discrete) and x.is_Rational and x not in v.space)
    return sorted(found, key=str)
