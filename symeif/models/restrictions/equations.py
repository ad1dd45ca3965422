"""A restriction that is an equation, kept as it was written."""

from collections.abc import Callable, Mapping, Sequence

import sympy as sp
from sympy.core.function import AppliedUndef

from ...calculus.expectations import at_values
from ...language.nodes import (
    Density,
    Indicator,
    Mean,
    Operator,
    Solution,
    all_atoms,
    density_node,
    mentioned,
    operators_in,
)
from ...language.operators import is_atomic
from ...language.variables import Continuous, Discrete, Variable, in_order, variables_of
from ...printing.display import Math
from ..blocks import Restriction
from ..isolate import solved_for


class Equation(Restriction):
    """`functional` is zero at every value of its free variables that the law makes possible."""

    def __init__(self, equation: sp.Eq, auxiliary: Mapping[sp.Symbol, sp.Expr] | None = None) -> None:
        self.equation, self.auxiliary = equation, dict(auxiliary or {})
        self.functional = equation.lhs - equation.rhs
        self.scope = mentioned(self.functional)
        for node, value in _fixed(self.functional).items():
            if is_probability(node):
                self.functional = node.equations[0].xreplace({node.unknowns[0]: value})
        self.indexed_by = _coordinates(self.functional)

    def shown(self) -> Math:
        return Math(self.equation.lhs, self.equation.rhs)

    @property
    def expressions(self) -> sp.Tuple:
        return sp.Tuple(self.equation.lhs, self.equation.rhs)

    @property
    def is_scalar(self) -> bool:
        """Whether it is one equation between numbers."""
        return not self.indexed_by and not all_atoms(self.functional, AppliedUndef)

    def written(self) -> Restriction:
        return self if type(self) is Equation else Equation(self.equation)

    def facts(self) -> dict[sp.Expr, sp.Expr]:
        return {**_fixed(self.equation.lhs - self.equation.rhs), **_fixed(self.functional)}

    @property
    def context(self) -> sp.Expr:
        """The indicator of the arm that all its functions are conditional on, outside which it says nothing."""
        functions = [node for node in operators_in(self.functional) if variables_of(node)]
        if not functions or not all(isinstance(node, Mean | Density) for node in functions):
            return sp.S.One
        shared = set.intersection(*({(v, node.moved.get(v)) for v in node.given} for node in functions))
        free = variables_of(self.functional)
        return at_values(
            {v: x for v, x in shared if isinstance(v, Discrete) and x is not None and x.is_number and v not in free}
        )

    @property
    def unit(self) -> sp.Expr:
        """The density that an equation between densities is relative to, or else 1."""
        found = [n for n in operators_in(self.functional) if isinstance(n, Density) and not n.wrt]
        found = [n for n in found if all(v in n.given and x.is_number for v, x in n.moved.items())]
        found = [n for n in found if at_values(n.moved) * self.context == self.context]
        found = [n for n in found if not _is_over_a_mean(n, self.functional)]  # as in a hazard, which has no unit
        return max(found, key=lambda node: len(variables_of(node)), default=sp.S.One)

    @property
    def of_thresholds(self) -> sp.Expr:
        nodes = operators_in(self.functional)
        plain = [v for v in self.indexed_by if isinstance(v, Variable)]
        found = [v for v in plain if isinstance(v, Continuous) and _is_threshold(v, nodes)]
        if not found or self.unit != 1 or len(plain) < len(self.indexed_by):
            return sp.S.One
        return density_node(found, [v for v in plain if v not in found])

    def tested(self, multiplier: Callable[..., sp.Expr]) -> tuple[sp.Expr, sp.Expr]:
        return multiplier(*self.indexed_by) * self.context / self.unit, self.functional


def is_probability(node: sp.Expr) -> bool:
    """Whether it is a quantile of something continuous, so that to know it is to know a probability."""
    return isinstance(node, Solution) and node.is_quantile and not is_atomic(node)


def _is_over_a_mean(density: Density, functional: sp.Expr) -> bool:
    """Whether every term that has the density divides it by a mean that varies with the same variable."""
    below = (sp.denom(term) for term in sp.Add.make_args(functional) if term.has(density))
    return all(any(isinstance(n, Mean) and n.has(*density.of) for n in operators_in(part)) for part in below)


def _is_threshold(v: Variable, nodes: Sequence[sp.Expr]) -> bool:
    users = [node for node in nodes if v in variables_of(node)]
    return bool(users) and all(
        isinstance(node, Mean) and v not in node.given and not node.wrt and node.integrand.has(Indicator)
        for node in users
    )


def _fixed(functional: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """The value of the one operator in an equation, if the equation gives it outright."""
    nodes = operators_in(functional)
    value = solved_for(nodes[0], functional) if len(nodes) == 1 else None
    if value is None or value.has(Operator) or not variables_of(value) <= variables_of(nodes[0]):
        return {}
    return {nodes[0]: value}


def _coordinates(functional: sp.Expr) -> tuple[sp.Expr, ...]:
    """The free variables, with an index such as X + βB in the place of X, since the multiplier is smoother in it."""
    found: dict[Variable, sp.Expr] = {v: v for v in in_order(variables_of(functional))}
    for call in sorted(all_atoms(functional, AppliedUndef), key=str):
        for index in call.args:
            used = variables_of(index)
            if index.is_Add and all(found.get(v) == v for v in used) and not index.has(Operator, AppliedUndef):
                linear = [v for v in in_order(used) if isinstance(v, Continuous) and index.diff(v).is_number]
                found.update(dict.fromkeys(linear[:1], index))
    return tuple(found.values())
