"""The derived formula and a candidate as graphs under one law, with values for all that they name."""

from collections.abc import Mapping, Sequence

import sympy as sp

from ..integration.graph import Node
from ..language.nodes import mentioned
from ..laws.law import Law
from ..laws.measures import Measure
from ..laws.observed import observed_law
from ..mechanism.computing import values_for
from ..models.model import Model
from ..numeric.problem import Problem
from ..symbolic.derivation import Derivation


class LoweredFormulas:
    """`eifs` is the derived formula, if there is one, as it stands at the problem's law.

    `law` and `stated` are the law and the model that the problem was made from. `constants` has the known symbols,
    and `others` will be asked for besides.
    """

    def __init__(
        self,
        problem: Problem,
        law: Law,
        stated: Model,
        derivation: Derivation | None,
        constants: Mapping[sp.Symbol, sp.Expr],
        others: Sequence[sp.Expr],
        digits: int,
    ) -> None:
        self.problem, self.constants, self.model, self.eifs = problem, constants, problem.model, list[sp.Expr]()
        if derivation:
            at = derivation._at(law, constants, digits)
            at.unknowns(problem.full_law, {})  # which checks the derivation's assumptions
            self.model, self.eifs = at.model, list(at.eifs)
            stated = stated if self.model.observation else derivation.model
        self.stated = stated.with_shortcuts(self.model.shortcuts)
        whole = sp.Tuple(*self.eifs, *map(self.ready, others))
        self.values = values_for(whole, self.model, problem.full_law, digits, dict(constants), {})
        self.lower = self.values.lowering(problem.law.measure, problem.law.guarded)

    def ready(self, expr: sp.Expr) -> sp.Expr:
        """An expression about the stated model, with numbers for its known symbols."""
        return self.stated.defined(expr).xreplace(
            {**self.constants, **dict(zip(self.stated.numbers, self.model.numbers))}
        )

    def graph(self, expr: sp.Expr) -> Node:
        expr = self.ready(expr)
        if mentioned(expr) <= set(self.problem.law.variables):
            return self.lower(expr)
        return self.values.lowering(self._with_hidden())(expr)

    def _with_hidden(self) -> Measure:
        """The joint law of the full data and of what is observed."""
        both = {v: self.model.in_full_data(v) for v in self.model.every_variable}
        return observed_law(self.problem.full_law, both).measure
