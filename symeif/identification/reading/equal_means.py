"""Reads equations which say that the mean of a hidden quantity does not depend on a switch, as parallel trends do.

If nothing else restricts the hidden variables in it, such an equation only says what their mean is where they are not
seen. So it identifies that mean, and leaves the observed law free.
"""

from collections.abc import Hashable

import sympy as sp

from ...language.levels import level_sets
from ...language.nodes import Mean, all_operators, mean, operators_in
from ...language.variables import variables_of
from .moves import Move
from .patterns import Patterns
from .vanishing import cases


def gathered(total: sp.Expr) -> sp.Expr:
    """A sum, with its means that have the same conditions made one."""
    groups: dict[Hashable, list[tuple[sp.Expr, Mean]]] = {}
    found = []
    for term in sp.Add.make_args(total):
        scale, node = term.as_coeff_Mul()
        if _is_plain(node):
            groups.setdefault((node.given, frozenset(node.moved.items())), []).append((scale, node))
        else:
            found.append(term)
    for (scale, node), *others in groups.values():
        body = sp.Add(scale * node.integrand, *(weight * other.integrand for weight, other in others))
        found.append(mean(body, node.given, node.moved) if others else scale * node)
    return sp.Add(*found)


def _is_plain(node: sp.Expr) -> bool:
    return isinstance(node, Mean) and node.event == sp.true and not node.wrt and node.moved.keys() <= {*node.given}


def read_equal_means(equation: sp.Eq, patterns: Patterns) -> Move | None:
    """The move to the arm that reveals the hidden variables, if the equation is E[f | G, A] = E[f | G] in any form."""
    functional = gathered(equation.lhs - equation.rhs)
    nodes = operators_in(functional)
    if len(nodes) != 2 or not all(_is_plain(node) and not level_sets(node) for node in nodes):
        return None
    fewer, more = sorted(nodes, key=lambda node: len(node.given))
    weights = [functional.coeff(node) for node in nodes]
    if sp.expand(functional.xreplace({node: node.integrand for node in nodes})) != 0 or not all(
        weight.is_Rational and weight != 0 for weight in weights
    ):
        return None
    switches = {*more.moved, *fewer.moved} | {*more.given} ^ {*fewer.given}
    if len(switches) != 1 or (switch := switches.pop()) not in patterns.switches:
        return None
    rest = sp.expand(functional - sp.Add(*(weight * node for weight, node in zip(weights, nodes))))
    if operators_in(rest) or rest.has(switch) or not variables_of(rest) <= {*more.given}:
        return None  # the means differ by something that the two integrands do not account for
    values = [node.arguments[switch] for node in nodes if switch in node.given]
    binary = len(switch.space) == 2 and all(x.is_number for x in values) and len({*values}) == len(values)
    f, given, observed = more.integrand, frozenset(more.given) - {switch}, patterns.observation.definitions
    if not (binary or switch in values) or not given <= observed.keys() or f.has(switch) or all_operators(f):
        return None
    if not (hidden := frozenset(v for v in variables_of(f) if v not in observed)):
        return None
    if any(variables_of(x) and hidden.isdisjoint(variables_of(x)) for _, x in cases(f, given)):
        return None  # somewhere it is an equation in observed means
    arms = {dict(pattern.context)[switch] for v in hidden for pattern in patterns.revealing([v])}
    return Move(hidden, frozenset([switch]), given, frozenset(), arms.pop(), f) if len(arms) == 1 else None
