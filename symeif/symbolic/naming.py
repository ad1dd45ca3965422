"""Short names for the nuisances in a formula, as a paper's "where" list gives them."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from ..language.algebra import at_values, pins
from ..language.nodes import Density, Indicator, Mean, Operator, Solution, all_atoms, digest, mean, operators_in
from ..language.printing import as_covariance
from ..language.variables import Discrete, Variable, is_binary


def _stem(node: Any) -> str:
    if isinstance(node, Solution):
        return "q" if node.is_quantile else "theta" if node.kind == "root" else "c"
    if isinstance(node, Density):
        return "p"
    if all(isinstance(factor, Indicator) for factor in sp.Mul.make_args(node.integrand)):
        return "pi" if pins(node.integrand) else "F"
    if as_covariance(node) or (node.integrand.is_Pow and node.integrand.exp == 2):
        return "v"
    return "m" if operators_in(node.integrand) else "mu"


def tidy(expr: sp.Expr) -> sp.Expr:
    """For a binary A: 1{A = 1} as A, 1{A = 0} as 1 − A, and Pr(A = 0 | ·) as 1 − Pr(A = 1 | ·)."""
    found = {}
    for part in expr.atoms(Indicator, Mean):
        mark = part if isinstance(part, Indicator) else part.integrand
        for variable, value in pins(mark).items() if isinstance(mark, Indicator) else ():
            if is_binary(variable) and part is mark and value in (0, 1):
                found[part] = variable if value == 1 else 1 - variable
            elif is_binary(variable) and value == 0 and not part.wrt:
                found[part] = 1 - mean(at_values({variable: sp.S.One}), part.given, part.moved, part.event)
    return expr.xreplace(found)


class Names:
    """Gives each nuisance one name. Conditions that hold a discrete variable at a number are part of the name."""

    def __init__(self, order: tuple[Variable, ...], taken: set[str], reserved: Mapping[sp.Expr, sp.Symbol]) -> None:
        self.order, self.taken, self.reserved = order, taken, reserved
        self.labels: dict[sp.Expr, sp.Expr] = {}

    def _pattern(self, node: Any) -> tuple[sp.Expr, dict[Any, Any]]:
        """The function that a node is a value of, and where it is evaluated."""
        moved = {s: x for s, x in node.moved.items() if not (isinstance(s, Discrete) and x.is_number)}
        return node.func(node.core, *(s if s in moved else x for s, x in node.arguments.items())), moved

    def _arguments(self, pattern: Any, moved: Mapping[Any, Any]) -> list[sp.Symbol]:
        return [v for v in self.order if v in pattern.free_symbols] + [s for s in moved if not isinstance(s, Variable)]

    def collect(self, exprs: list[sp.Expr]) -> None:
        found: dict[sp.Expr, list[sp.Symbol]] = {}

        def visit(expr: sp.Basic) -> None:
            for node in operators_in(tidy(expr)):
                pattern, moved = self._pattern(node)
                if pattern not in found and not self._spelled_out(pattern):
                    visit(self._inside(pattern))
                    found[pattern] = self._arguments(pattern, moved)
                elif pattern not in found:
                    visit(self._inside(pattern))

        for expr in [*self.reserved, *exprs]:
            visit(expr)
        stems = {pattern: _stem(pattern) for pattern in found if pattern not in {*self.reserved, *self.labels}}
        counts, used = Counter(map(_stem, found.keys() - self.reserved.keys())), Counter[str]()
        for pattern in sorted(stems, key=lambda p: (len(found[p]), p.core.depth, str(p.args[1:]), digest(p))):
            stem = name = stems[pattern]
            arm = [str(x) for x in pattern.moved.values()]
            twins = [p for p in stems if stems[p] == stem]
            if len(twins) > 1 and len(arm) == 1 and arm[0].isdigit() and all(p.core == pattern.core for p in twins):
                name = f"{stem}_{arm[0]}"
            while name in self.taken or (name == stem and counts[stem] > 1):
                used[stem] += 1
                name = f"{stem}_{used[stem]}"
            self.taken.add(name)
            self.labels[pattern] = sp.Function(name)(*found[pattern]) if found[pattern] else sp.Symbol(name)
        self.labels.update({pattern: self.reserved[pattern] for pattern in found if pattern in self.reserved})
        self.labels = {pattern: self.labels[pattern] for pattern in found}

    def extended(self, exprs: list[sp.Expr]) -> "Names":
        """These names, and more for other expressions."""
        more = Names(self.order, set(self.taken), self.reserved)
        more.labels = dict(self.labels)
        more.collect([*self.labels, *exprs])
        return more

    def _spelled_out(self, node: Any) -> bool:
        """Whether it is shorter to write it than to name it, as E[X] and p(X) are."""
        if node in self.reserved:
            return False
        if isinstance(node, Density):
            return True
        return isinstance(node, Mean) and not node.given and node.core.depth == 1 and len(str(node)) <= 14

    def _inside(self, node: Any) -> sp.Basic:
        """The part of a definition whose own nuisances are named."""
        if isinstance(node, Density) or (isinstance(node, Mean) and as_covariance(node)):
            pair = as_covariance(node) if isinstance(node, Mean) else None
            return sp.Tuple(*(pair or ())).xreplace(node.moved)
        if isinstance(node, Solution):
            return (
                sp.Tuple()
                if node.is_quantile
                else sp.Tuple(
                    *(n for n in operators_in(sp.Tuple(*node.equations)) if n.free_symbols.isdisjoint(node.unknowns))
                )
            )
        return sp.Tuple(node.integrand, Indicator(node.event)).xreplace(node.moved)

    def short(self, expr: sp.Basic) -> sp.Basic:
        """`expr` in terms of the names."""
        expr, found = tidy(expr), {}
        for node in sorted(operators_in(expr), key=lambda n: len(n.atoms(Operator))):
            pattern, moved = self._pattern(node)
            moved = {slot: self.short(value) for slot, value in moved.items()}
            if pattern in self.labels:
                found[node] = self.labels[pattern].xreplace(moved)
        return expr.xreplace(found)

    def definition(self, node: Any) -> sp.Expr:
        """A named node, with the names of the nuisances inside it."""
        if isinstance(node, Solution) and not node.is_quantile:
            inner = {n: self.short(n) for n in self._inside(node)}
            return node.close((sp.Tuple(*node.equations).xreplace(inner), *node.core.parts[1:]), {})
        if not isinstance(node, Mean) or not operators_in(self._inside(node)) or as_covariance(node):
            return node
        integrand, inside = self._inside(node)
        event = inside.event.xreplace({n: self.short(n) for n in operators_in(inside)}) if inside != 1 else sp.true
        parts = self.short(integrand), sp.Tuple(*node.given), event, sp.Tuple(*node.wrt)
        return Mean._applied(node.core.slots, parts, node.moved)


def names_in(expr: sp.Basic) -> set[str]:
    return {s.name for s in all_atoms(expr, sp.Symbol)} | {f.func.__name__ for f in all_atoms(expr, AppliedUndef)}
