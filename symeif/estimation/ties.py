"""Ties and atoms in the data of a variable that was declared continuous."""

from dataclasses import dataclass

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from ..errors import SymEIFError
from ..integration.arithmetic.arrays import Array
from ..language.nodes import Density, Operator, Solution, all_atoms, all_operators
from ..language.variables import Continuous, Variable, constants_of, in_order, variables_of
from ..laws.data.frames import Data
from ..laws.data.rows import reference_bandwidth
from ..laws.law import Law

_DECLARE = "Declare it Discrete, or model the atom with an indicator variable of its own."


def atom_in(variable: Variable, data: Data) -> str | None:
    """Describes a value that more than √n rows share, and that outweighs its neighbours, as mere rounding does not."""
    if not isinstance(variable, Continuous) or variable not in data.numbers or data.size < 20:
        return None
    values, counts = np.unique(data.values(variable), return_counts=True)
    if 1 < len(values) < data.size:
        width, totals = reference_bandwidth(variable, data.values(variable), 1), np.append(0, np.cumsum(counts))
        near = totals[np.searchsorted(values, values + width)] - totals[np.searchsorted(values, values - width)]
        counts = np.where((counts > data.size**0.5) & (counts > near / 2), counts, 0)
        if counts.any():
            return (
                f"{variable} has an atom: {counts.max()} of the {data.size} rows are tied at "
                f"{values[counts.argmax()]:g} in {data.source(variable)}"
            )
    return None


def check_densities(parameters: sp.Tuple, fitted: list[sp.Expr], data: Data) -> list[str]:
    """Refuse a parameter that holds the density of a variable with atoms, and caution if a weight is made of one."""
    own = {v for node in all_operators(parameters) if isinstance(node, Density) for v in node.of}
    cautions = []
    for v in in_order({v for node in fitted if isinstance(node, Density) for v in node.of}):
        if atom := atom_in(v, data):
            if v in own:
                raise SymEIFError(f"{atom}. So it has no density, and the parameter is undefined. {_DECLARE}")
            cautions.append(f"{atom}. The formula uses its density, which smooths the atom out. {_DECLARE}")
    return cautions


def atoms_smoothed(parameters: sp.Tuple, law: Law, data: Data) -> list[str]:
    """Cautions for a fitted law that has a density where the data have atoms, if the parameter is sensitive to that."""
    found: set[Variable] = set()
    for node in all_operators(parameters):
        found.update(node.of if isinstance(node, Density) else ())
        if isinstance(node, Solution):
            found.update(*map(variables_of, all_atoms(node, Relational)))
    return [
        f"{atom}. The law smooths it out, which moves a quantile or a density. Leave `law` out to use the sample's own "
        "quantile."
        for v in in_order(found - law.atoms)
        if (atom := atom_in(v, data))
    ]


def thresholds(eif: sp.Tuple) -> list[Relational]:
    """The comparisons of a continuous variable with something estimated, such as a quantile."""
    return [
        relation
        for relation in sorted(eif.atoms(Relational), key=sp.default_sort_key)
        if (relation.has(Operator) or constants_of(relation))
        and relation.free_symbols <= eif.free_symbols
        and any(isinstance(v, Continuous) for v in variables_of(relation))
    ]


@dataclass(frozen=True)
class Tie:
    """Rows at which the two sides of `relation` are equal. The EIF assumes that there are none."""

    relation: Relational
    tied: Array
    value: float

    @classmethod
    def at(cls, relation: Relational, left: Array, right: Array) -> "Tie":
        tied = np.abs(left - right) <= 1e-13 * (np.abs(left) + np.median(np.abs(left - right)))
        return cls(relation, tied, left[tied.argmax()])

    @property
    def size(self) -> float:
        """The jump that it makes in a distribution function, in that function's largest standard errors."""
        return 2 * self.tied.sum() / len(self.tied) ** 0.5 if self.tied.sum() > 2 else 0.0

    def named(self, data: Data) -> str:
        return (
            f"Ties: {data.rows(self.tied)} of {data.source(*variables_of(self.relation))} lie exactly at the threshold "
            f"{self.value:g}, where the formula assumes a density."
        )
