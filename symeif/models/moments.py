"""Equations between numbers as ordinary moments, for which the KL projection has a closed form."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import sympy as sp

from ..calculus.derivatives import partial
from ..calculus.expectations import at_values
from ..calculus.gradient import gradient
from ..language.nodes import Density, Indicator, Mean, Operator, Solution, mean, operators_in
from ..language.variables import Discrete, variables_of
from .isolate import solved_for


def direction(functional: sp.Expr) -> sp.Expr:
    """The functional's derivative in the density, which its Lagrange multiplier multiplies."""
    return gradient(functional).total


@dataclass
class Moments:
    """Equations as the KL projection uses them: each functional, and the direction in which it pulls the density.

    Where a functional is a function of plain means, these get `auxiliary` unknowns, which leaves ordinary moments.
    `exact` says that this worked for every one, so that no direction depends on the law.
    """

    functionals: list[sp.Expr] = field(default_factory=list)
    directions: list[sp.Expr] = field(default_factory=list)
    auxiliary: dict[sp.Symbol, sp.Expr] = field(default_factory=dict)
    exact: bool = True

    def _moment(self, f: sp.Expr) -> None:
        self.functionals.append(mean(f))
        self.directions.append(f)

    def _named(self, node: sp.Expr) -> sp.Symbol:
        """The auxiliary unknown for a node, along with the moments that define it."""
        known = {value: symbol for symbol, value in self.auxiliary.items()}
        if node in known:
            return known[node]
        nodes = node.components if isinstance(node, Solution) else [node]
        names = {part: sp.Dummy(f"eta_{len(known) + k + 1}", real=True) for k, part in enumerate(nodes)}
        self.auxiliary.update({symbol: part for part, symbol in names.items()})
        if isinstance(node, Solution):
            for equation in node.equations:
                self.add(equation.xreplace(dict(zip(node.unknowns, names.values()))))
        else:
            inside, f = self._opened(node)
            self._moment(inside * (f - names[node]))
        return names[node]

    def _flat(self, expr: sp.Expr) -> sp.Expr:
        return expr.xreplace({node: self._named(node) for node in operators_in(expr)})

    def _opened(self, node: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """The indicator of a node's condition, and its integrand."""
        held = {v: node.moved[v] for v in node.given}
        if isinstance(node, Density):
            return at_values(held), at_values({v: node.moved[v] for v in node.of})
        return at_values(held) * self._flat(Indicator(node.event)), self._flat(node.integrand.xreplace(held))

    def add(self, functional: sp.Expr) -> None:
        if not _is_plain(functional):
            self.exact = False
            self.functionals.append(functional)
            return self.directions.append(direction(functional))
        nodes = operators_in(functional)
        means = [n for n in nodes if isinstance(n, Mean) and not n.given and n.event == sp.true]
        single = len(nodes) == 1 and not isinstance(nodes[0], Solution)
        if single and (value := solved_for(nodes[0], functional)) is not None:
            inside, f = self._opened(nodes[0])
            return self._moment(inside * (f - value))
        if means == nodes and not any(partial(functional, node).has(Operator) for node in nodes):
            return self._moment(functional.xreplace({node: self._flat(node.integrand) for node in nodes}))
        self._moment(self._flat(functional))


def _is_plain(expr: sp.Basic) -> bool:
    """Whether every operator under it is a number, conditional at most on values of discrete variables."""
    if any(total.has(Operator) for total in expr.atoms(sp.Integral, sp.Sum)):
        return False
    for node in operators_in(expr):
        held = all(isinstance(slot, Discrete) and not value.has(Operator) for slot, value in node.moved.items())
        if variables_of(node) or not held or not _is_plain(sp.Tuple(*node.core.parts)):
            return False
    return True


def as_moments(functionals: Sequence[sp.Expr]) -> Moments:
    return _as_moments(tuple(functionals))


@lru_cache(maxsize=32)
def _as_moments(functionals: tuple[sp.Expr, ...]) -> Moments:
    moments = Moments()
    for functional in functionals:
        moments.add(functional)
    return moments
