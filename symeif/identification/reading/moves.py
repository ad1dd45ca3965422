"""`Move`: one use of an independence, by which a hidden quantity is carried to where it is seen."""

from collections.abc import Iterable
from dataclasses import dataclass

import sympy as sp

from ...calculus.expectations import at_values
from ...language.nodes import mean
from ...language.variables import Variable
from .graphoid import Variables
from .patterns import Context


@dataclass(frozen=True)
class Move:
    """A use of `hidden` ⫫ `others` | `given` in a context. If there is a `value`, it sets the switch in `others`.

    If there is a `quantity`, only its mean is known not to depend on the switch.
    """

    hidden: Variables
    others: Variables
    given: Variables
    context: Context
    value: sp.Expr | None = None
    quantity: sp.Expr | None = None

    @property
    def setting(self) -> dict[Variable, sp.Expr]:
        return dict.fromkeys(self.others, self.value)

    @property
    def reached(self) -> Context:
        return self.context.union(self.setting.items())

    @property
    def chance(self) -> sp.Expr:
        """The probability of the switch's value."""
        return mean_in(at_values(self.setting), self.given, self.context)


def mean_in(f: sp.Expr, given: Iterable[Variable], context: Context) -> sp.Expr:
    """The node E[f | given, context]."""
    return mean(f, {*given, *dict(context)}, dict(context))
