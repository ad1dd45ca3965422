"""Reads what a user gives as a restriction, into the kind that has a closed form if one means exactly the same."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational
from sympy.logic.boolalg import BooleanAtom

from ..calculus.derivatives import partial
from ..calculus.expectations import Algebra
from ..errors import NoClosedForm, SymEIFError
from ..language.nodes import Density, Mean, mentioned, operators_in, rewrite
from ..language.operators import E, Pr, expression
from ..language.variables import Discrete, Variable, listed, variables_of
from ..laws.distributions.checking import check_alone
from ..laws.distributions.factors import Factor, is_factor, read_factor
from ..laws.evaluation import check_variables
from ..numbers import entries
from .blocks import Restriction
from .constraints import Unknown, unknowns_in
from .isolate import inverted_for, solved_for
from .observation import Observation
from .restrictions.conditional import ConditionalMoment
from .restrictions.equations import Equation
from .restrictions.hazards import read_hazard
from .restrictions.independence import Independent
from .restrictions.parametric import Family


def read_restrictions(
    items: Sequence[Any], variables: Sequence[Variable], unknowns: Sequence[Unknown]
) -> list[Restriction]:
    """`variables` are those that the restrictions may use, in time order."""
    found: list[Restriction] = []
    for item in sorted(items, key=_nesting):
        if isinstance(item, sp.Eq):
            for left, right in zip(*(entries(expression(side, "A restriction")) for side in item.args)):
                equation = sp.Eq(with_derivatives(left), with_derivatives(right), evaluate=False)
                check_variables(equation, variables, "model")
                found.append(_read_equation(equation, unknowns, found))
        elif isinstance(item, Restriction):
            check_variables(sp.Tuple(*item.scope), variables, "model")
            found += [] if isinstance(item, Independent) and not (item.left and item.right) else [item]
        elif is_factor(item):
            found.append(_read_factor(item, variables, unknowns))
        else:
            raise SymEIFError(f"{item!r} is not a restriction. {_advice(item)}")
    return found


def _advice(item: sp.Basic) -> str:
    if isinstance(item, bool | BooleanAtom):
        return "Write Eq(a, b), not a == b; and the two sides must differ."
    if isinstance(item, Relational) and not operators_in(item) and variables_of(item):
        return f"If it holds for every unit, write Eq(Pr({item}), 1)."
    if isinstance(item, Relational):
        return "An inequality that holds strictly leaves the EIF as it is, so leave it out."
    return "Use Eq(...), Independent, Symmetric, Tilt, or a factor as in Law."


def _nesting(restriction: Any) -> int:
    """A conditional variance is read after the conditional mean that it is centred at."""
    nodes = operators_in(restriction) if isinstance(restriction, sp.Eq) else []
    return max((node.core.depth > 1 for node in nodes if variables_of(node)), default=0)


def with_derivatives(expr: sp.Expr) -> sp.Expr:
    """`expr` with SymPy's unevaluated derivatives of undefined functions as functions of their own."""

    def rule(part: sp.Basic) -> sp.Basic:
        if isinstance(part, sp.Subs):
            return part.expr.xreplace(dict(zip(part.variables, part.point)))
        if isinstance(part, sp.Derivative) and isinstance(found := part.expr, AppliedUndef):
            for variable in part.variables:
                found = partial(found, variable)
            return found
        return part

    return rewrite(expr, rule)


def _read_factor(item: Any, variables: Sequence[Variable], unknowns: Sequence[Unknown]) -> Family:
    factor = read_factor(item)
    check_variables(sp.Tuple(*factor.variables, factor.density, *factor.ends), variables, "model")
    earlier = variables[: min(map(variables.index, factor.variables))]
    if later := {s for s in factor.free_symbols if isinstance(s, Variable)} - set(earlier):
        raise SymEIFError(
            f"The factor of {listed(factor.variables)} depends on {listed(later)}, which the model lists later. List "
            "the variables in time order."
        )
    if not factor.free_symbols and not factor.density.has(AppliedUndef):
        check_alone(factor)
    return Family(factor, earlier, unknowns)


def observed_factor(factor: Factor, observation: Observation, unknowns: Sequence[Unknown]) -> Family:
    """The factor of a variable that `observed` defines is its law given what is observed before it."""
    seen = [*(v for v in observation.full if v in observation.definitions), *observation.variables]
    if hidden := [v for v in observation.hidden if v in factor.variables or v in factor.free_symbols]:
        raise SymEIFError(
            f"The factor of {listed(factor.variables)} uses the hidden {listed(hidden)}. A defined variable is a "
            "function of the full data, so it has a law only given observed ones. State the factor of the variable "
            "that it shows, as of Y1 for Y = A*Y1 + (1 - A)*Y0."
        )
    return _read_factor(factor, list(dict.fromkeys(seen)), unknowns)


def _read_equation(equation: sp.Eq, unknowns: Sequence[Unknown], earlier: Sequence[Restriction]) -> Restriction:
    functional = equation.lhs - equation.rhs
    nodes = operators_in(functional)
    _check_possible(equation, nodes)
    if not variables_of(functional):
        return Equation(equation)
    if len(nodes) == 1 and isinstance(node := nodes[0], Density) and not node.wrt and not node.moved:
        value = solved_for(node, functional)
        if value is not None and variables_of(value) <= {*node.of, *node.given}:
            return Family(read_factor((node.of, value)), node.given, unknowns)
    if formula := read_hazard(equation):
        return formula
    with suppress(NoClosedForm):
        facts = {node: x for s in earlier if isinstance(s, ConditionalMoment) for node, x in s.facts().items()}
        return ConditionalMoment(equation, Algebra(facts))
    return Equation(equation)


def _check_possible(equation: sp.Eq, nodes: Sequence[sp.Expr]) -> None:
    """Refuse an equation that plainly no law meets, or that is about single units and not about their law."""
    functional, shown = equation.lhs - equation.rhs, Equation(equation)
    loose = variables_of(functional) - variables_of(sp.Tuple(*nodes))
    if loose and not functional.has(AppliedUndef) and len(nodes) <= 1:
        rest = functional.as_independent(*nodes, as_Add=True)[1] if nodes else sp.S.Zero
        if loose.isdisjoint(variables_of(rest)) and not unknowns_in(functional):
            raise SymEIFError(
                f"The restriction {shown} has the free variable {listed(loose)}, which no expectation in it is "
                "conditional on, so symeif cannot read it as a statement about the law. Add it to `given`."
                + " To define what is seen, put the equation in observed=[...]."
                * (not nodes)
            )
    value = inverted_for(nodes[0], functional) if len(nodes) == 1 else None
    if value is not None and (gap := functional.xreplace({nodes[0]: value})).is_number and gap.equals(0) is False:
        raise SymEIFError(f"No law meets the restriction {shown}: no value of {nodes[0]} solves it. Correct it.")


def in_full_data(expr: sp.Basic, definitions: dict[Variable, sp.Expr]) -> sp.Basic:
    """`expr` with observed variables written in the full data, in conditions too."""
    defined = {v: x for v, x in definitions.items() if v != x}
    if defined.keys().isdisjoint(mentioned(expr)):
        return expr

    def replaced(node: Any) -> sp.Expr:
        if defined.keys().isdisjoint(node.core.variables):
            return node.func(node.core, *map(visit, node.args[1:]))
        if isinstance(node, Mean | Density) and not node.wrt:
            at = {slot: visit(value) for slot, value in node.arguments.items()}
            slots = {v: sp.Dummy("t", real=True) for v in (*node.given, *getattr(node, "of", ()))}
            given = [sp.Eq(defined.get(v, v), slots[v], evaluate=False) for v in node.given]
            at = {slots.get(slot, slot): value for slot, value in at.items()}
            if isinstance(node, Mean):
                return E(visit(node.integrand), [*given, visit(node.event)]).xreplace(at)
            if all(isinstance(v, Discrete) for v in node.of):
                return Pr(sp.And(*(sp.Eq(defined.get(v, v), slots[v]) for v in node.of)), given).xreplace(at)
        if not isinstance(node, Mean | Density) and hasattr(node, "equations"):
            return node.replaced(equations=list(map(visit, node.equations)))
        raise SymEIFError(f"symeif cannot write {node} in the full data. State it in the model's own variables.")

    def visit(part: Any) -> Any:
        return part.xreplace({**defined, **{node: replaced(node) for node in operators_in(part)}})

    return visit(expr)
