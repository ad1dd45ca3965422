"""What every kind of restriction provides, and the free factor.

Where it can, a model is arranged as an ordered product of blocks, each the law of some variables given earlier ones.
Both routes have closed forms for a block. The restrictions that fit none are left to the general mechanism.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import sympy as sp

from ..calculus.expectations import Held
from ..calculus.regularity import Assumption
from ..language.hazard_regressions import Regression
from ..language.variables import Variable, listed
from ..laws.distributions.factors import Factor
from ..printing.display import Block as Shown


@dataclass(frozen=True)
class Pointwise:
    """An unknown function, as the symbol that stands for its value at `arguments`.

    `value` is an expression that equals it at every law in the model.
    """

    symbol: sp.Symbol
    arguments: tuple[Variable, ...]
    value: sp.Expr

    def at(self, *arguments: sp.Expr) -> sp.Expr:
        return self.value.xreplace(dict(zip(self.arguments, arguments)))


@dataclass(frozen=True)
class MomentRow:
    """One moment, which includes its `context`: the indicator of the conditioning values at which it applies."""

    moment: sp.Expr
    context: sp.Expr


class Restriction:
    """One statement about the law. `scope` holds the variables that it involves, and `given` its conditions.

    A kind of restriction says what it means by `written`, or else by `indexed_by` and `tested`. The rest is optional.
    """

    scope: frozenset[Variable]
    given: tuple[Variable, ...] = ()
    auxiliary: Mapping[sp.Symbol, sp.Expr] = {}  # unknown numbers that it adds, with starting values
    indexed_by: tuple[sp.Expr, ...] = ()  # the arguments of its Lagrange multiplier
    is_score = False  # whether its gradient is among the blocks' scores, so that projecting onto those leaves it alone

    @property
    def of_thresholds(self) -> sp.Expr:
        """The density of those arguments that are only where a distribution function is taken, or else 1."""
        return sp.S.One

    def shown(self) -> Shown:
        raise NotImplementedError

    def __str__(self) -> str:
        return self.shown().plain().strip()

    @property
    def expressions(self) -> sp.Tuple:
        """The formulas that state it, which hold its unknowns."""
        return sp.Tuple()

    def subs(self, values: Mapping[sp.Symbol, sp.Expr]) -> "Restriction":
        """The restriction with other expressions for some symbols."""
        return self

    def written(self) -> "Restriction":
        """The restriction as the general mechanism takes it, with none of the rearranging that a block needs."""
        return self

    def tested(self, multiplier: Callable[..., sp.Expr]) -> tuple[sp.Expr, sp.Expr]:
        """A weight and a residual, whose product has mean zero for every multiplier just if it holds."""
        raise NotImplementedError

    def forbidden(self, multiplier: Callable[..., sp.Expr]) -> sp.Expr | None:
        """The gradient of that mean at laws in the model, if it has a shorter form than reverse mode gives."""
        return None

    def block(self, free: "Block", statements: "Sequence[Restriction]") -> "Block | None":
        """The factor `free` under `statements`, which are of this kind and include this one; None if that has no
        closed form."""
        return None

    def facts(self) -> dict[sp.Expr, sp.Expr]:
        """Nodes whose values it fixes."""
        return {}


@dataclass(frozen=True)
class Block:
    """The law of `variables` given `parents`, unrestricted. `history` holds every earlier variable."""

    variables: tuple[Variable, ...]
    history: tuple[Variable, ...]
    parents: tuple[Variable, ...]
    assumed: tuple[Assumption, ...] = field(default=(), kw_only=True)  # what its fewer parents rest on

    @property
    def plain(self) -> bool:
        """Whether nothing restricts it but which parents it has."""
        return type(self) is Block

    @property
    def free(self) -> bool:
        return self.plain and self.parents == self.history

    @property
    def sparse(self) -> bool:
        """Whether it leaves out some earlier variables, at least in some context."""
        return self.parents != self.history

    @property
    def functions(self) -> Sequence[Pointwise]:
        return ()

    @property
    def rows(self) -> Sequence[MomentRow]:
        """The moments that it must have, given its parents."""
        return ()

    @property
    def hazard_models(self) -> Sequence[Regression]:
        return ()

    @property
    def hazards(self) -> list[sp.Expr]:
        """Those of its hazards that the model states."""
        return [cause.hazard for regression in self.hazard_models for cause in regression.causes]

    @property
    def stated(self) -> Factor | None:
        """Its law, if the model states one."""
        return None

    @property
    def formula(self) -> sp.Expr | None:
        return self.stated and self.stated.density

    @property
    def jumps(self) -> bool:
        """Whether its conditions jump with an unknown function, as a conditional quantile's do."""
        return False

    @property
    def explicit(self) -> bool:
        """Whether its density is a formula in the unknowns."""
        return False

    def defined(self, expr: sp.Expr) -> sp.Expr:
        """`expr` in a form that is equal throughout the model and has a gradient."""
        return expr

    def smoothness(self, unknowns: Sequence[sp.Symbol]) -> int:
        """How many derivatives of the perturbed density its conditions take."""
        return 0

    def assumptions(self, unknowns: Sequence[sp.Symbol]) -> list[Assumption]:
        return list(self.assumed)

    @property
    def pieces(self) -> "list[tuple[sp.Expr, Block]]":
        """The indicators of some exclusive contexts, each with the factor that holds there."""
        return [(sp.S.One, self)]

    def depends_on(self, held: Held) -> tuple[Sequence[Variable], Sequence[Variable]]:
        """Its parents where some variables are held at values, and the held ones that this relies on."""
        return self.parents, ()

    @property
    def title(self) -> str:
        return listed(self.variables) + (f" given {listed(self.parents)}" if self.parents else "")
