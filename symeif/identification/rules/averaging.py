"""`Averager`: identifies any mean, once a model's own rule identifies means given its plain variables."""

from collections.abc import Iterable, Sequence

import sympy as sp

from ...calculus.expectations import Held, at_values
from ...language.cells import cells_of
from ...language.levels import level_sets
from ...language.nodes import Indicator, Mean, Operator, Solution, rewrite
from ...language.variables import Variable, is_finite
from ..reading.patterns import NoRule
from .integrands import check_no_steps


class Averager:
    """Call it on an expression. It raises `NoRule`, or gives one of the observed law that is equal in the model."""

    def __init__(self, hidden: Iterable[Variable], plain: Iterable[Variable]) -> None:
        self.hidden, self.plain = frozenset(hidden), frozenset(plain)

    def __call__(self, expr: sp.Basic) -> sp.Basic:
        check_no_steps(expr)
        return rewrite(expr, self._rule)

    def mean(self, f: sp.Expr, given: Sequence[Variable], held: Held) -> sp.Expr:
        """E[f | given] for plain variables `given`, right where those in `held` have these values."""
        raise NotImplementedError

    def other(self, node: Operator) -> sp.Expr:
        """An operator that is no mean."""
        raise NoRule

    def _rule(self, node: sp.Basic) -> sp.Basic:
        if not isinstance(node, Operator) or isinstance(node, Solution) or self.hidden.isdisjoint(node.core.variables):
            return node
        if not isinstance(node, Mean):
            return self.other(node)
        given, others = [v for v in node.given if v in self.plain], [v for v in node.given if v not in self.plain]
        if node.wrt or level_sets(node) or not all(map(is_finite, others)):
            raise NoRule
        held = {v: x for v, x in node.moved.items() if v in given and is_finite(v) and x.is_number}
        at = {slot: x for slot, x in node.moved.items() if slot not in others}
        total = sp.S.Zero
        for cell in cells_of(others):
            if (here := sp.Mul(*(Indicator(sp.Eq(node.arguments[v], x)) for v, x in cell.items()))) != 0:
                inside = Indicator(node.event) * at_values(cell)
                top, bottom = (self.mean(f, given, held) for f in (node.integrand.xreplace(cell) * inside, inside))
                if bottom == 0:
                    raise NoRule
                total += here * (top / bottom).xreplace(at)
        return total
