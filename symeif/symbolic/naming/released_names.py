"""The short names that version 0.1 gave, which programs use as keys of `one_step(nuisances=...)`.

They keep their meaning, so these rules must not change.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from ...calculus.expectations import at_values, held_values
from ...language.nodes import (
    Density,
    Indicator,
    Mean,
    Operator,
    Solution,
    all_atoms,
    all_operators,
    digest,
    mean,
    operators_in,
)
from ...language.operators import Index
from ...language.variables import Discrete, Variable, in_order, is_binary, variables_of
from ...models.model import Model
from ...printing.operators import as_covariance
from ..tangent.weights import Weights


def released_names(model: Model, parameters: Sequence[sp.Expr], eifs: Sequence[sp.Expr]) -> dict[sp.Expr, sp.Expr]:
    """Each label and its node. A problem with a kind of node that the release lacked has none."""
    nodes = all_operators(everything := sp.Tuple(*eifs, *parameters, *model.variables, *model.numbers))
    if any(type(node) not in (Mean, Density, Solution, Weights) for node in nodes):
        return {}
    taken = {s.name for s in everything.free_symbols | all_atoms(everything, Index)}
    taken |= {call.func.__name__ for call in all_atoms(everything, AppliedUndef)}
    own = _own(model, parameters, "psi" if "psi" not in taken else "Psi")
    found, uses = _collected(model, eifs)
    plain = [p for p in found if p not in own and not _spelled_out(p, uses[p])]
    if any(map(_is_nested_copy, own_nodes := all_operators(sp.Tuple(*parameters)))):
        # Such a formula had other terms then, so only the parameter's nuisances and the weights are the same.
        stated = {_pattern(node)[0] for node in own_nodes}
        plain = [p for p in plain if p in stated or _stem(p) == "pi"]
    plain.sort(key=lambda p: (len(found[p]), p.core.depth, _place(p)))
    labels = {node: node for node in all_operators(sp.Tuple(*eifs)) if isinstance(node, Density)}
    for pattern in plain:
        stem = _stem(pattern)
        twins, arm = [p for p in plain if _stem(p) == stem], "".join(map(str, pattern.moved.values()))
        wanted = [stem] if len(twins) == 1 else []
        wanted += [f"{stem}_{arm}"] if arm.isdigit() and all(p.core == pattern.core for p in twins) else []
        wanted += [f"{stem}_{k + 1}" for k in range(len(taken) + 1)]
        taken.add(name := next(name for name in wanted if name not in taken))
        labels[sp.Function(name)(*found[pattern]) if found[pattern] else sp.Symbol(name)] = pattern
    return labels | {own[pattern]: pattern for pattern in found if pattern in own}


def _is_nested_copy(node: Operator) -> bool:
    copied = any(variables_of(value) for slot, value in node.moved.items() if not isinstance(slot, Variable))
    return copied and isinstance(node, Mean) and any(inner.given for inner in node.integrand.atoms(Mean))


def _own(model: Model, parameters: Sequence[sp.Expr], stem: str) -> dict[sp.Expr, sp.Expr]:
    own: dict[sp.Expr, sp.Expr] = {}
    for k, parameter in enumerate(parameters):
        label = sp.Symbol(stem if len(parameters) == 1 else f"{stem}_{k + 1}")
        for spelling in (parameter, model.algebra(formulas=False).reduce(parameter)):
            shift, rest = spelling.as_coeff_Add()
            scale, node = rest.as_coeff_Mul()
            if isinstance(node, Operator) and _pattern(node)[0] == node:
                own.setdefault(node, (label - shift) / scale)
    return own


def _collected(model: Model, eifs: Sequence[sp.Expr]) -> tuple[dict[sp.Expr, list[sp.Symbol]], Counter[Any]]:
    found: dict[Any, list[sp.Symbol]] = {}
    uses = Counter[Any]()

    def visit(expr: sp.Basic) -> None:
        for node in operators_in(_tidy(expr)):
            pattern, moved = _pattern(node)
            uses[pattern] += sum(term.has(node) for term in sp.Add.make_args(expr)) or 1
            if pattern not in found:
                visit(_inside(pattern))
                bound = [s for s in in_order(pattern.free_symbols) if s in moved or isinstance(s, Index)]
                arguments = [v for v in model.variables if v in pattern.free_symbols]
                arguments += [s for s in bound if not isinstance(s, Variable)]
                found.update(dict.fromkeys(getattr(pattern, "components", [pattern]), arguments))

    for eif in eifs:
        visit(eif)
    return found, uses


def _stem(node: sp.Expr) -> str:
    if isinstance(node, Solution):
        return {
            "quantile": "q",
            "root": "theta",
        }.get(node.kind, "c")
    if all(isinstance(factor, Indicator) for factor in sp.Mul.make_args(node.integrand)):
        return "pi" if held_values(node.integrand) else "F"
    if as_covariance(node) or (node.integrand.is_Pow and node.integrand.exp == 2):
        return "v"
    if any(x.is_Pow and x.exp.is_negative and x.has(Operator) for x in sp.Mul.make_args(node.integrand)):
        return "w"
    return "m" if operators_in(node.integrand) else "mu"


def _tidy(expr: sp.Basic) -> sp.Basic:
    """For a binary A: 1{A = 1} as A, 1{A = 0} as 1 − A, and Pr(A = 0 | ·) as 1 − Pr(A = 1 | ·)."""
    found = {}
    for part in expr.atoms(Indicator, Mean):
        mark = part if isinstance(part, Indicator) else part.integrand
        for variable, value in held_values(mark).items() if isinstance(mark, Indicator) else ():
            if is_binary(variable) and part is mark and value in (0, 1):
                found[part] = variable if value == 1 else 1 - variable
            elif is_binary(variable) and value == 0 and not part.wrt:
                found[part] = 1 - mean(at_values({variable: sp.S.One}), part.given, part.moved, part.event)
    return expr.xreplace(found)


def _pattern(node: sp.Expr) -> tuple[sp.Expr, dict[sp.Symbol, sp.Expr]]:
    """The function that a node is a value or a derivative of, and where it is evaluated.

    A condition that holds a discrete variable at a number is part of the function.
    """
    held = {s: x for s, x in node.moved.items() if isinstance(s, Discrete) and x.is_number}
    moved = {s: x for s, x in node.moved.items() if s not in held}
    if isinstance(node, Mean) and node.wrt and not moved:
        return mean(node.integrand, node.given, held, node.event), {}
    return node.func(node.core, *(held.get(s, s) for s in node.core.slots)), moved


def _inside(node: sp.Expr) -> sp.Basic:
    """The part of a definition whose own nuisances are named."""
    if isinstance(node, Solution):
        inner = [] if node.is_quantile else operators_in(sp.Tuple(*node.equations))
        return sp.Tuple(*(n for n in inner if n.free_symbols.isdisjoint(node.unknowns)))
    if isinstance(node, Density):
        return sp.Tuple()
    return sp.Tuple(*(as_covariance(node) or (node.integrand, Indicator(node.event)))).xreplace(node.moved)


def _spelled_out(node: sp.Expr, uses: int) -> bool:
    if isinstance(node, Density):
        return True
    if not isinstance(node, Mean) or variables_of(node) or node.core.depth > 2:
        return False
    nested = any(inner.given for inner in node.integrand.atoms(Mean))
    return not nested and len(str(node)) <= (14 if uses > 1 else 40)


def _place(node: sp.Expr) -> tuple[Any, ...]:
    """An order among like nodes that is the same in every process, and keeps a solution's components together."""
    if isinstance(node, Solution):
        return digest(sp.Tuple(*node.equations)), node.index
    return str(node.args[1:]) + (str(node) if node.core.depth <= 3 else "") + digest(node), 0
