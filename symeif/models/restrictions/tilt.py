"""The paper's sieve: exponential tilts of one law by finitely many functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from ...errors import SymEIFError
from ...language.nodes import Operator, density_node
from ...language.operators import expression
from ...language.variables import constants_of, variables_of
from ...laws.evaluation import check_law, check_variables
from ...printing.display import Displayed, Math, latex, plain
from ..blocks import Block, Restriction
from .equations import Equation
from .parametric import Family


class Tilt(Restriction, Displayed):
    """The restriction to the laws with density proportional to exp(β · basis) times that of `law`.

    See `polynomials` and `splines` for ready bases.

    >>> from sympy import stats
    >>> from symeif import Continuous, Law
    >>> X = Continuous("X", 0, 1)
    >>> print(Tilt(Law(stats.Beta(X, 3, 5)), [X, X**2]))
    dP/dP0 ∝ exp(β·h), h = (X, X**2)
    """

    def __init__(self, law: Any, basis: Any) -> None:
        self.law = check_law(law)
        items = basis if isinstance(basis, list | tuple | sp.MatrixBase) else [basis]
        self.basis = tuple(expression(h, "A basis function") for h in items)
        if not self.basis or any(h.has(Operator) or constants_of(h) or not variables_of(h) for h in self.basis):
            raise SymEIFError("A basis is a list of explicit functions of the variables, none of them constant.")
        check_variables(sp.Tuple(*self.basis), law.variables, "tilted law")
        self.beta = [sp.Dummy(f"beta_{k + 1}", real=True) for k in range(len(self.basis))]
        self.auxiliary = dict.fromkeys(self.beta, sp.S.Zero)
        self.scope = frozenset(law.variables)
        self.exponent = sp.Add(*(b * h for b, h in zip(self.beta, self.basis)))

    def written(self) -> Restriction:
        if not self.law.factors:
            raise SymEIFError(
                "Beside these restrictions, a Tilt needs a law whose density is written out. Give it as factors."
            )
        earlier = sp.Mul(*(Family(factor, (), ()).density for factor in self.law.factors))
        scale = sp.Dummy("beta_0", real=True)
        equation = sp.Eq(density_node(self.law.variables), earlier * sp.exp(scale + self.exponent), evaluate=False)
        return Equation(equation, {scale: sp.S.Zero, **self.auxiliary})

    def block(self, free: Block, statements: Sequence[Restriction]) -> Block | None:
        alone = len(statements) == 1 and self.scope == {*free.variables, *self.given}
        return TiltBlock(free.variables, free.history, free.parents, self) if alone else None

    def shown(self) -> Math:
        heads = "dP/dP0 ∝ exp(β·h), h = ({})", r"dP/dP_0 \propto \exp(\beta \cdot h),\quad h = \left({}\right)"
        short = sum(len(str(h)) for h in self.basis) < 120
        lists = [", ".join(map(write, self.basis if short else self.basis[:2])) for write in (plain, latex)]
        tails = ("", "") if short else (f", ... ({len(self.basis)} functions)", rf", \ldots, h_{{{len(self.basis)}}}")
        return Math(None, tuple(head.format(items + tail) for head, items, tail in zip(heads, lists, tails)))

    def _blocks(self) -> Sequence[Math]:
        return [self.shown()]


@dataclass(frozen=True)
class TiltBlock(Block):
    statement: Tilt

    @property
    def explicit(self) -> bool:
        return True
