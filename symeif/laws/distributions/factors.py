"""Reads a factor of a law: a `sympy.stats` variable, or variables with an explicit density."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from ...errors import SymEIFError
from ...integration import graph as g
from ...integration.graph import ONE, Node
from ...integration.quadrature.breaks import tame
from ...language.nodes import Indicator
from ...language.operators import expression
from ...language.variables import Discrete, Variable, as_variables, is_random, listed
from ...numbers import described, exact
from ..lowering import Lowering, distribution
from ..measures import Chain, Measure, Mixture, Single
from . import families
from .frozen import is_scipy, twin


@dataclass(frozen=True)
class Factor:
    """The density of `variables` given earlier ones, on their supports.

    A support is a tuple of values or a pair of ends in a `sympy.Tuple`. `family` and `arguments` describe a
    `sympy.stats` law.
    """

    variables: tuple[Variable, ...]
    density: sp.Expr
    supports: tuple[Any, ...]
    masses: tuple[sp.Expr, ...] | None = None
    family: str | None = None
    arguments: tuple[sp.Basic, ...] = ()

    @property
    def ends(self) -> list[sp.Expr]:
        return [end for support in self.supports if isinstance(support, sp.Tuple) for end in support]

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        return sp.Tuple(self.density, *self.ends).free_symbols - set(self.variables)

    def xreplace(self, values: Any) -> "Factor":
        def each(items: Any) -> Any:
            return tuple(item.xreplace(values) if isinstance(item, sp.Basic) else item for item in items)

        masses = self.masses and each(self.masses)
        density = self.density.xreplace(values)
        return Factor(self.variables, density, each(self.supports), masses, self.family, each(self.arguments))

    def description(self) -> sp.Basic:
        """What follows "X ~" or "p(X) =" when it is shown."""
        return sp.Function(self.family)(*self.arguments) if self.family else self.density

    def bases(self, lower: Lowering) -> list[tuple[g.Base, Node]]:
        """For each variable: its support with the density not yet normalised, and that density's integral."""
        density, found = self._density(lower), []
        for variable, support in reversed(list(zip(self.variables, self.supports))):
            base = _base(variable, support, density, lower)
            density = total_mass(base)
            found.append((base, density))
        return found[::-1]

    def _density(self, lower: Lowering) -> Node:
        if self.masses and len(self.masses) > 4 and all(mass.is_Rational for mass in self.masses):
            table = g.Table(np.array(self.supports[0], dtype=float), [lower(mass).data for mass in self.masses])
            return g.lookup(table, g.symbol(self.variables[0]))
        return lower(self.density)

    def conditionals(self) -> list["Factor"]:
        """A multivariate normal as one normal for each variable, given those before it. Any other is just itself."""
        if self.family != "MultivariateNormal":
            return [self]
        means, found = sp.Matrix(self.arguments[0]), []
        covariance = sp.Matrix(self.arguments[1]).reshape(len(means), len(means))
        if not covariance.is_symmetric():
            raise SymEIFError(f"The covariance matrix of {listed(self.variables)} is not symmetric.")
        for k, x in enumerate(self.variables):
            mean, variance, column = means[k], covariance[k, k], covariance[:, k]
            if variance.is_positive is False:
                raise SymEIFError(f"The covariance matrix of {listed(self.variables)} is not positive definite.")
            density = sp.exp(-((x - mean) ** 2) / (2 * variance)) / sp.sqrt(2 * sp.pi * variance)
            found.append(Factor((x,), density, (self.supports[k],), None, "Normal", (mean, sp.sqrt(variance))))
            means, covariance = means + column * (x - mean) / variance, covariance - column * column.T / variance
        return found

    def measure(self, lower: Lowering) -> Measure:
        if self.family == "MultivariateNormal":
            return Chain(tuple(factor.measure(lower) for factor in self.conditionals()))
        if len(self.variables) > 1:
            (first, _), *rest = self.bases(lower)
            later = (Single(_with_density(base, g.ratio(base.density, mass))) for base, mass in rest)
            return Chain((Single(first), *later))
        base = _base(self.variables[0], self.supports[0], self._density(lower), lower)
        if self.family == "Normal":
            return Single(
                g.Base(base.symbol, base.density, normal=(lower(self.arguments[0]), lower(self.arguments[1])))
            )
        return _components(base) if not self.family else Single(base)


def _with_density(base: g.Base, density: Node) -> g.Base:
    return g.Base(base.symbol, density, base.lower, base.upper, base.values, base.counting, base.normal)


def _base(variable: Variable, support: Any, density: Node, lower: Lowering) -> g.Base:
    x = g.symbol(variable)
    if not isinstance(support, sp.Tuple):
        return g.Base(x, density, values=tuple(map(lower, support)))
    first, last = (None if end.is_infinite else lower(end) for end in support)
    if isinstance(variable, Discrete):
        return g.Base(x, density, first, last, counting=True)
    return distribution(x, density, first, last).base


def total_mass(base: g.Base, density: Node | None = None) -> Node:
    """The integral of a base's density, or of another function on its support, with nothing taken for granted."""
    x = base.symbol
    if density is None and base.normal:
        mean, deviation = base.normal
        return g.substitute(base.density, {x: mean}) * deviation * Lowering()(sp.sqrt(2 * sp.pi))
    if density is not None:
        return g.integral(
            g.Base(x, g.function("abs", base.density), base.lower, base.upper, base.values, base.counting), density
        )
    pieces = _terms(base)
    if len(pieces) > 1:
        return g.add(*map(total_mass, pieces))
    return g.integral(base, ONE)


def _terms(base: g.Base) -> list[g.Base]:
    """A mixture's components, so that each is integrated where its own mass lies."""
    x, factors = base.symbol, g.parts(base.density, "mul")
    sums = [factor for factor in factors if factor.op == "add" and not tame(factor, x)]
    if base.values is not None or len(sums) != 1 or not _positive(base.density, base):
        return [base]
    terms = [g.mul(term, *(factor for factor in factors if factor is not sums[0])) for term in sums[0].args]
    if any(tame(term, x) for term in terms):
        return [base]
    return [_with_density(base, t) if base.counting else distribution(x, t, base.lower, base.upper).base for t in terms]


def _positive(node: Node, base: g.Base) -> bool:
    """Whether a part of a density is positive on its face. A weight that earlier variables give is taken to be."""
    if node.op == "const":
        return bool(node.data > 0)
    if node is base.symbol:
        return base.lower is not None and base.lower.op == "const" and base.lower.data >= 0
    if node.op == "power":
        return (g.whole(node.args[1]) or 1) % 2 == 0 or _positive(node.args[0], base)
    if base.symbol not in node.free and node.op != "mul":
        return True
    if node.op in ("add", "mul"):
        return all(_positive(arg, base) for arg in node.args)
    return node.data in ("exp", "gamma", "sqrt", "cosh", "abs")


def _components(base: g.Base) -> Measure:
    pieces = _terms(base)
    if len(pieces) == 1:
        return Single(base)
    masses = tuple(map(total_mass, pieces))
    return Mixture(
        tuple(map(g.weight, masses)),
        tuple(Single(_with_density(b, b.density / mass)) for b, mass in zip(pieces, masses)),
    )


def _space(variable: Variable) -> Any:
    values = variable.values if isinstance(variable, Discrete) else None
    return values or sp.Tuple(variable.space.inf, variable.space.sup)


def is_factor(item: Any) -> bool:
    return isinstance(item, Factor | tuple | list) or is_random(item)


def read_factor(item: Any) -> Factor:
    if isinstance(item, Factor):
        return item
    if is_random(item):
        return _from_stats((families.variable_under(item),), item)
    if isinstance(item, Mapping):
        raise SymEIFError(
            "A Law takes its factors in order, not in a dict. Write Law(stats.Normal(X, 0, 1), ...), or pairs of a "
            "variable and its density or distribution: Law((X, 2*X), (A, {0: 0.3, 1: 0.7}))."
        )
    if is_scipy(item):
        raise SymEIFError("A SciPy distribution does not say whose law it is. Give a pair: (X, scipy.stats.norm()).")
    if not isinstance(item, tuple | list) or len(item) != 2:
        raise SymEIFError(
            "A factor is a sympy.stats variable such as stats.Normal(X, 0, 1), or a pair in parentheses such as "
            f"(X, density), not {described(item)}"
        )
    variables, law = as_variables(item[0], "A factor"), item[1]
    if isinstance(law, Mapping):
        return _from_masses(variables, law)
    if is_random(law):
        return _from_stats(variables, law)
    if is_scipy(law):
        return _from_stats(variables, *twin(law, listed(variables)))
    density = expression(law, f"The density of {listed(variables)}")
    if isinstance(density, sp.MatrixBase):
        raise SymEIFError(
            f"The density of {listed(variables)} is one expression, not a list. Give masses as a dict from values to "
            "probabilities, such as {0: 0.3, 1: 0.7}."
        )
    return Factor(variables, density, tuple(map(_space, variables)))


def check_values(variable: Variable, values: Iterable[sp.Expr]) -> None:
    for value in values:
        if not isinstance(variable, Discrete) or not value.is_number or value not in variable.space:
            raise SymEIFError(
                f"The law gives mass to {variable} = {value}, but {variable} was declared on {variable.space}. "
                "Declare it with Discrete and the numbers that it takes."
            )


def _from_masses(variables: tuple[Variable, ...], table: Mapping[Any, Any], **shown: Any) -> Factor:
    rows = {tuple(map(exact, key if isinstance(key, tuple) else (key,))): expression(p) for key, p in table.items()}
    if not rows or any(len(row) != len(variables) for row in rows):
        raise SymEIFError(f"Each key in the table of {listed(variables)} needs one value for each of these variables.")
    for variable, values in zip(variables, zip(*rows)):
        check_values(variable, values)
    density = sp.Add(
        *(
            p * sp.Mul(*(Indicator(sp.Eq(v, k, evaluate=False)) for v, k in zip(variables, row)))
            for row, p in rows.items()
        )
    )
    supports = tuple(tuple(sorted({row[k] for row in rows})) for k in range(len(variables)))
    masses = tuple(rows[(value,)] for value in supports[0]) if len(variables) == 1 else None
    return Factor(variables, density, supports, masses, **shown)


def _from_stats(variables: tuple[Variable, ...], random: sp.Expr, shift: sp.Expr = 0, scale: sp.Expr = 1) -> Factor:
    """The factor under which `variables` are distributed as shift + scale·random."""
    law, moved = families.distribution_of(random), (shift, scale) != (0, 1)
    shown: dict[str, Any] = {}
    if not families.is_handmade(law) and not moved:
        shown = {"family": families.family_of(law), "arguments": families.arguments_of(law)}
    if (table := families.table_of(law)) is not None:
        return _from_masses(variables, {shift + value: mass for value, mass in table.items()}, **shown)
    density, supports = families.density_and_supports(law, variables)
    if moved:
        density = density.xreplace({variables[0]: (variables[0] - shift) / scale}) / scale
        supports = (sp.Tuple(*(shift + scale * end for end in supports[0])),)
    factor = Factor(variables, density, supports, **shown)
    check_supports(factor)
    return factor


def check_supports(factor: Factor) -> None:
    """Refuse a support that, by its numbers alone, is empty or leaves a variable's declared range."""
    for variable, support in zip(factor.variables, factor.supports):
        if not isinstance(support, sp.Tuple):
            check_values(variable, support)
            continue
        (first, last), space = support, variable.space
        if first.is_number and last.is_number and first > last:
            raise SymEIFError(f"The law of {variable} has the ends {first} and {last} in the wrong order.")
        if (first.is_number and first < space.inf) or (last.is_number and last > space.sup):
            raise SymEIFError(
                f"The law of {variable} lives on ({first}, {last}), but {variable} was declared on {space}. "
                "Widen the variable, or give a truncated density."
            )
