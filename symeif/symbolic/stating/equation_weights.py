"""The weights of a model's equations in an EIF, shown as a paper does: by covariance matrices and their inverses.

The EIF is φ₀ + wᵀS − cᵀg, for the scores S of the unknowns and the gradients g of the equations. With the equations'
speeds G and the parameter's speeds b, the weights solve

    E[S Sᵀ] w + Gᵀc = b,    E[g gᵀ] c − G w = E[φ₀ g].

Only G and b need printing entry by entry, so the other entries, which can be very long, are never looked into.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import sympy as sp

from ...language.nodes import Solution, digest
from ...language.variables import variables_of
from ...printing.display import Math
from ...printing.matrices import MatrixEntries, MatrixProduct, Stacked, Transposed
from ...printing.operators import expectation
from ...printing.shortening import linear_in, shortest
from ..naming.matrix_names import MatrixNames, Product, Rows, common_factor, facing


class Unread(sp.AtomicExpr):
    """Stands for the entries that are left out of a system, whose first `count` unknowns are w."""

    __slots__ = ("key", "count")
    is_commutative = True
    key: str
    count: int

    def __new__(cls, key: str, count: int) -> "Unread":
        self = sp.Basic.__new__(cls)
        self.key, self.count = key, count
        return self

    def _hashable_content(self) -> tuple[str]:
        return (self.key,)

    def _sympystr(self, printer: Any) -> str:
        return "..."


def stand_ins(multipliers: Sequence[Sequence[sp.Expr]]) -> dict[sp.Expr, sp.Expr]:
    """For each weight, a node that holds only G and b. `multipliers` has c for each entry of the parameter."""
    found: dict[sp.Expr, sp.Expr] = {}
    for own in ([c for c in row if c != 0] for row in multipliers):
        if not (own and isinstance(node := own[0], Solution) and len(node.unknowns) > 1):
            continue
        weights, count = node.components, len(node.unknowns) - len(own)
        if count >= 0 and list(weights[count:]) == own:
            still, unread = dict.fromkeys(node.unknowns[:count], sp.S.Zero), Unread(digest(node), count)
            light = node.replaced([*(e.xreplace(still) for e in node.equations[:count]), *[unread] * len(own)])
            found |= dict(zip(weights, light.components))
    return found


class EquationWeights:
    """One formula's system. G is `sign` times `speeds`, and b is `own`; the rest is read off the formula."""

    def __init__(
        self, formula: sp.Expr, unknowns: Sequence[sp.Expr], speeds: Rows, own: list[sp.Expr], redundant: bool
    ) -> None:
        parts = linear_in(formula, unknowns)
        assert parts is not None
        self.unknowns, self.redundant, self.rest = unknowns, redundant, shortest(parts[None])
        self.scores = [shortest(parts[w]) for w in unknowns[: len(own)]]
        self.gradients = [shortest(-parts[c]) for c in unknowns[len(own) :]]
        (self.sign, self.speeds), self.own = facing(speeds), list(map(shortest, own))

    def product(self, names: MatrixNames) -> Product:
        named = _NamedMatrices(self, names)
        if not self.own:
            return Product(self.rest - named.regression)
        if any(self.scores) or not all(self.gradients) or len(self.own) > len(self.gradients):
            directions = Transposed(Stacked(named.S, -named.g))
            return Product(self.rest + MatrixProduct(directions, *named.solution))
        if len(self.own) == len(self.gradients) == 1:
            return Product(shortest(self.rest - self.sign * self.own[0] * self.gradients[0] / self.speeds[0][0]))
        if len(self.own) == len(self.gradients):
            return Product(self.rest, sp.Integer(-self.sign), self.own, (names.inverse(named.G), named.g))
        # More equations than unknowns, weighted by the inverse of their covariance.
        G, weighting = named.G, names.inverse(named.spread, self.redundant)
        if self.redundant:
            names.assume("The columns of ", G, " are combinations of those of ", named.spread, ".")
        chain = names.inverse(MatrixProduct(Transposed(G), weighting, G)), Transposed(G), weighting, named.g
        back = MatrixProduct(Transposed(named.e), weighting, G, *chain) if named.e != 0 else 0
        return Product(self.rest - named.regression + back, sp.Integer(-self.sign), self.own, chain)

    def name_of_gradients(self, names: MatrixNames) -> sp.Expr:
        return _NamedMatrices(self, names).g

    def solution(self, names: MatrixNames) -> Math:
        return Math(MatrixEntries.of([c] for c in self.unknowns), MatrixProduct(*_NamedMatrices(self, names).solution))


class _NamedMatrices:
    """The matrices of a system, each of which gets its name when it is first needed. One that is zero gets none."""

    def __init__(self, system: EquationWeights, names: MatrixNames) -> None:
        self.system, self.names = system, names

    def _column(self, letters: str, entries: Sequence[sp.Expr]) -> sp.Expr:
        if not any(entries) or len(entries) == 1:
            return self.names.named(letters, entries[0]) if variables_of(entries[0]) else entries[0]
        scale = common_factor(entries)
        scale = scale if variables_of(scale) else sp.S.One
        return self.names.named(letters, scale * MatrixEntries.of([shortest(entry / scale)] for entry in entries))

    def _covariance(self, letters: str, column: sp.Expr) -> sp.Expr:
        return (
            self.names.named(letters, expectation(MatrixProduct(column, Transposed(column)))) if column != 0 else column
        )

    @cached_property
    def g(self) -> sp.Expr:
        return self._column("g h", self.system.gradients)

    @cached_property
    def S(self) -> sp.Expr:
        return self._column("S U", self.system.scores)

    @cached_property
    def G(self) -> sp.Expr:
        rows = self.system.speeds
        return self.names.named("G D", MatrixEntries.of(rows)) if any(map(any, rows)) else sp.S.Zero

    @cached_property
    def spread(self) -> sp.Expr:
        return self._covariance("Omega Sigma", self.g)

    @cached_property
    def e(self) -> sp.Expr:
        """E[φ₀ g]."""
        random = sp.Add(*filter(variables_of, sp.Add.make_args(self.system.rest)))
        return self.names.named("b d k", expectation(random * self.g)) if random * self.g != 0 else sp.S.Zero

    @property
    def regression(self) -> sp.Expr:
        """Of φ₀ on g."""
        if self.e == 0:
            return sp.S.Zero
        return MatrixProduct(Transposed(self.e), self.names.inverse(self.spread, self.system.redundant), self.g)

    @property
    def solution(self) -> tuple[sp.Expr, sp.Expr]:
        """The inverse of the whole matrix, and the right side."""
        system, names = self.system, self.names
        if not system.own:
            return names.inverse(self.spread, system.redundant), self.e
        top = self._covariance("I J", self.S), system.sign * Transposed(self.G) if self.G != 0 else self.G
        whole = names.named("M B", MatrixEntries.of([top, (-system.sign * self.G, self.spread)]))
        return names.inverse(whole, system.redundant), Stacked(self._column("a k", system.own), self.e)
