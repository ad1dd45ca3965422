"""Which nuisances get a name, and which read better written out where they stand."""

from collections import Counter
from enum import Enum, auto

import sympy as sp
from sympy.core.function import AppliedUndef

from ...language.nodes import Mean, Operator, Solution, all_atoms
from ...language.variables import Variable, variables_of
from ...models.constraints import primitive
from ...printing.operators import as_covariance
from ..stating.simplification import Simplifier
from .patterns import Argument, FunctionPatterns, components, inside, nuisances_in
from .wholes import Whole


class Occurrence(Enum):
    FORMULA = auto()  # the result, where everything is named
    ASIDE = auto()  # any other formula, and the inside of a definition
    PARAMETER = auto()  # the parameter's definition, which writes out its own means
    WITHIN = auto()  # just inside those, or inside a whole: a function that is used only there is written out
    ROOT = auto()  # the equations of a root or a linear system, whose constants are written out
    EQUATION = auto()  # an equation for an unknown function, whose means are written out


def _leaves(expr: sp.Basic) -> int:
    return 1 if isinstance(expr, Operator) or not expr.args else sum(map(_leaves, expr.args))


class Usage:
    """Counts the uses of each function. `seen` holds those whose definitions have been looked into."""

    def __init__(self, patterns: FunctionPatterns, simplifier: Simplifier, seen: set[sp.Expr]) -> None:
        self._patterns, self._simplifier, self._seen = patterns, simplifier, seen
        self.uses = Counter[sp.Expr]()
        self.values: dict[sp.Expr, dict[sp.Symbol, Variable]] = {}  # a variable that each plain argument is given
        self._places: dict[sp.Expr, list[Occurrence]] = {}

    def visit(self, expr: sp.Basic, place: Occurrence) -> None:
        own = self._simplifier.own
        for node in nuisances_in(expr):
            if node in own and own[node].has(Whole) and place is not Occurrence.WITHIN:
                node = next(nuisances_in(own[node]))
            if self._is_sought(node):
                self.visit(inside(node), Occurrence.EQUATION)
                continue
            pattern, at = self._patterns.match(node)
            copied = any(isinstance(slot, Argument) and variables_of(value) for slot, value in at.items())
            given = {slot: value for slot, value in at.items() if isinstance(value, Variable)}
            self.values[pattern] = given | self.values.get(pattern, {})
            for part in components(pattern) if isinstance(pattern, Solution) else [pattern]:
                self.uses[part] += 1
                self._places.setdefault(part, []).append(Occurrence.FORMULA if copied else place)
            if pattern not in self._seen:
                self._seen.add(pattern)
                if isinstance(node, Whole):
                    self.visit(inside(pattern), Occurrence.WITHIN)
                else:
                    inner = Occurrence.ROOT if isinstance(node, Solution) else Occurrence.ASIDE
                    within = pattern in own or place is Occurrence.PARAMETER
                    body = self._simplifier.with_wholes(inside(pattern))
                    self.visit(body, Occurrence.WITHIN if within and inner is Occurrence.ASIDE else inner)

    def _is_sought(self, node: sp.Expr) -> bool:
        """Whether it is the mean of a multiplier or its like, which is no nuisance."""
        functions = {primitive(call.func) for call in all_atoms(node, AppliedUndef)} if isinstance(node, Mean) else ()
        return any(function not in self._simplifier.model.unknowns for function in functions)

    def needed(self) -> set[sp.Expr]:
        arms = Counter(p.core for p in self.uses if isinstance(p, Mean))
        return {
            p for p, places in self._places.items() if not isinstance(p, Mean) or _is_named(p, places, arms[p.core])
        }


def _is_named(node: Mean, places: list[Occurrence], arms: int) -> bool:
    if Occurrence.FORMULA in places or node.wrt:
        return True
    if variables_of(node):
        others = [place for place in places if place is not Occurrence.EQUATION]
        return bool(others) and (arms > 1 or others not in ([Occurrence.WITHIN], [Occurrence.PARAMETER]))
    uses = sum(place in (Occurrence.ASIDE, Occurrence.WITHIN) for place in places)
    size = _leaves(sp.Tuple(*(as_covariance(node) or [node.integrand]), node.event))
    return uses > 0 and size > (5 if uses > 1 else 14)
