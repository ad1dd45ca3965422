"""A parametric factor that holds in one arm only, as that of a potential outcome or of a value that may be missing."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from ...calculus.expectations import Held, at_values
from ...language.nodes import density_node
from ...language.variables import Variable
from ...laws.distributions.factors import Factor
from ..blocks import Block, Restriction
from .equations import Equation
from .parametric import Family


class FamilyInArm(Equation):
    """The law of a variable given `given` is `factor`, where the discrete variables in `held` have those values."""

    def __init__(self, factor: Factor, given: Sequence[Variable], held: Held, unknowns: Sequence[object]) -> None:
        self.family, self.given, self.held = Family(factor, given, unknowns), tuple(given), dict(held)
        super().__init__(
            sp.Eq(density_node(factor.variables, given).xreplace(held), self.family.density, evaluate=False)
        )

    def subs(self, values: Mapping[sp.Symbol, sp.Expr]) -> Restriction:
        return FamilyInArm(self.family.stated.xreplace(values), self.given, self.held, ())

    def block(self, free: Block, statements: Sequence[Restriction]) -> Block | None:
        arms = tuple(s for s in statements if isinstance(s, FamilyInArm))
        apart = all(any(b.held.get(v, x) != x for v, x in a.held.items()) for a, b in itertools.combinations(arms, 2))
        plain = all(s.family.pointwise and not s.family.calls and s.scope == {*free.variables, *s.given} for s in arms)
        return ArmsBlock(free.variables, free.history, free.parents, arms) if apart and plain else None


@dataclass(frozen=True)
class ArmsBlock(Block):
    """A factor with a formula in each of some exclusive arms, which is free elsewhere."""

    arms: tuple[FamilyInArm, ...]

    @property
    def elsewhere(self) -> sp.Expr:
        return 1 - sp.Add(*(at_values(arm.held) for arm in self.arms))

    @property
    def unrestricted(self) -> Block:
        return Block(self.variables, self.history, self.parents)
