"""Symmetry of a variable's law about a known or an unknown centre."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from ...calculus.derivatives import partial
from ...calculus.regularity import Assumption
from ...errors import NotDifferentiable, SymEIFError
from ...language.nodes import Operator, density_node, mean, mentioned
from ...language.operators import expression
from ...language.variables import Discrete, as_variables, in_order, variables_of
from ...printing.display import Displayed, Math, latex, plain
from ..blocks import Block, Restriction


class Symmetric(Restriction, Displayed):
    """The restriction that the law of `variable` is symmetric about `about`, given `given`.

    The centre may hold unknowns, and variables, which are then conditioned on too.

    >>> from symeif import Continuous
    >>> print(Symmetric(Continuous("X"), about=sp.Symbol("theta")))
    X is symmetric about theta
    """

    def __init__(self, variable: Any, about: Any = 0, given: Any = ()) -> None:
        found, self.about = as_variables(variable, "Symmetric"), expression(about, "The centre")
        self.given = in_order({*as_variables(given, "Symmetric's given"), *variables_of(self.about)})
        if len(found) != 1 or found[0] in self.given:
            raise SymEIFError("Symmetric takes one variable, and a centre that does not depend on it.")
        self.variable, self.scope = found[0], frozenset((*found, *self.given)) | mentioned(self.about)
        self.indexed_by = (self.variable - self.about, *self.given)
        self.density = density_node(found, self.given)
        self.mirror = {self.variable: 2 * self.about - self.variable}

    @property
    def expressions(self) -> sp.Tuple:
        return sp.Tuple(self.about)

    def subs(self, values: Mapping[sp.Symbol, sp.Expr]) -> Restriction:
        return Symmetric(self.variable, self.about.xreplace(values), self.given)

    def tested(self, multiplier: Callable[..., sp.Expr]) -> tuple[sp.Expr, sp.Expr]:
        error, *given = self.indexed_by
        return sp.S.One, mean(multiplier(error, *given) - multiplier(-error, *given))

    def block(self, free: Block, statements: Sequence[Restriction]) -> Block | None:
        alone = (
            not self.about.has(Operator, AppliedUndef)
            and len(statements) == 1
            and self.scope == {*free.variables, *self.given}
        )
        return SymmetricBlock(free.variables, free.history, free.parents, self) if alone else None

    def shown(self) -> Math:
        sides = []
        for write, words in ((plain, " {} "), (latex, r"\text{{ {} }}")):
            given = words.format("given") + ", ".join(map(write, self.given)) if self.given else ""
            sides.append(write(self.variable) + words.format("is symmetric about") + write(self.about) + given)
        return Math(None, tuple(sides))

    def _blocks(self) -> Sequence[Math]:
        return [self.shown()]


@dataclass(frozen=True)
class SymmetricBlock(Block):
    statement: Symmetric

    def moves_with(self, unknowns: Sequence[sp.Symbol]) -> bool:
        moves = not self.statement.about.free_symbols.isdisjoint(unknowns)
        if moves and isinstance(self.statement.variable, Discrete):
            raise NotDifferentiable(
                f"The centre of a discrete variable cannot move smoothly: {self.statement}. Fix it."
            )
        return moves

    def smoothness(self, unknowns: Sequence[sp.Symbol]) -> int:
        return int(self.moves_with(unknowns))

    def assumptions(self, unknowns: Sequence[sp.Symbol]) -> list[Assumption]:
        if not self.moves_with(unknowns):
            return list(self.assumed)
        x, p = self.statement.variable, self.statement.density
        text = f"{p} is continuous and vanishes at the ends of its support; otherwise the centre is not regular."
        return [*self.assumed, Assumption(text, mean(1 + (x - self.statement.about) * partial(p, x) / p) ** 2)]
