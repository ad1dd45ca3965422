"""Short names for the nuisances in a formula, and the "where" list that defines them."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, count
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from ...language.hazard_regressions import Curve
from ...language.hazards import Hazard
from ...language.nodes import (
    Density,
    Mean,
    Operator,
    Solution,
    all_atoms,
    all_operators,
    digest,
    mean,
    mentioned,
    operators_in,
)
from ...language.operators import Index
from ...language.variables import Variable, in_order
from ...models.model import Model
from ...printing.display import Math
from ...printing.operators import ranked
from ...printing.shortening import linear_in, product_of, shortest
from ...printing.text import natural
from ..stating.equation_weights import Unread, stand_ins
from ..stating.formula import expanded, name_of
from ..stating.linear_systems import Matrices, NamedSystem
from ..stating.rewriting import tidy
from ..stating.simplification import Effort, Simplifier
from ..tangent.weights import Weights
from .definitions import is_linear, legend, names_in, solved, spelled, stated
from .matrix_names import MatrixNames
from .patterns import Argument, FunctionPatterns, components, derivatives, threshold
from .stems import LETTERS, Roles, choose_names, kind
from .usage import Occurrence, Usage
from .wholes import Whole

__all__ = ["Names", "tidy"]


class Names:
    """Gives each function in one problem one name, and keeps it.

    `exprs` are the formulas to come, whose symbols no name may take. `wanted` has the user's names. A name in
    `reserved` goes only to the node that it has there.
    """

    def __init__(
        self,
        model: Model,
        parameters: Sequence[sp.Expr],
        exprs: Sequence[sp.Basic] = (),
        wanted: Mapping[str, sp.Expr] | None = None,
        reserved: Mapping[str, sp.Expr] | None = None,
        effort: Effort = Effort.SHORTEST,
        multipliers: Sequence[Sequence[sp.Expr]] = (),
    ) -> None:
        self.model, self._reserved, self._effort = model, reserved or {}, effort
        light = stand_ins(multipliers) if effort is Effort.SHORTEST else {}
        everything = sp.Tuple(*exprs, *parameters, *model.variables, *model.numbers, *model.constants).xreplace(light)
        self._nodes = all_operators(everything)
        order = list(dict.fromkeys([*model.variables, *in_order(mentioned(everything))]))
        self._roles = Roles(order, frozenset(v for node in self._nodes for v in getattr(node, "given", ())))
        choices = {tidy(expr): name for name, expr in (wanted or {}).items()}
        self.taken = {s.name for s in everything.free_symbols | all_atoms(everything, Index, AppliedUndef)}
        self.taken |= {*choices.values(), *(getattr(unknown, "name", "") for unknown in model.unknowns)}
        stem = self.fresh("psi", "Psi")
        defaults = [stem] if len(parameters) == 1 else [self.fresh(f"{stem}_{k + 1}") for k in range(len(parameters))]
        self.parameters = {sp.Symbol(choices.pop(tidy(p), name)): p for name, p in zip(defaults, parameters)}
        self._patterns = FunctionPatterns({*everything.free_symbols, *self.parameters})
        wholes = [x for x in choices if not (isinstance(x, Operator) and self._patterns.keep(x))]
        self._wanted = {self._patterns.match(Whole(x) if x in wholes else x)[0]: name for x, name in choices.items()}
        self.simplifier = Simplifier(model, self.parameters, wholes, effort)
        self.canonical = self.simplifier.rewriter.canonical
        self._weights = {self.simplifier.rewriter.stand_in(node, light[node]): node for node in light}
        self.labels: dict[sp.Expr, sp.Expr] = {}  # of patterns
        self._seen: set[sp.Expr] = set()
        self._places: set[str] = set()
        self.matrices = Matrices(MatrixNames(self.fresh, order), self._is_mean)

    def copy(self) -> "Names":
        """The same names, to which more can be added without changing these."""
        other = copy.copy(self)
        other.labels, other.taken, other._seen = dict(self.labels), set(self.taken), set(self._seen)
        other._patterns, other.matrices = self._patterns.copy(), self.matrices.copy(other.fresh, other._is_mean)
        return other

    def fresh(self, *preferred: str) -> str:
        """The first of these names that is free, or else the first of them with a number. It is then taken."""
        options = chain(preferred, (f"{preferred[0]}_{k}" for k in count(2)))
        self.taken.add(name := next(name for name in options if name not in self.taken))
        return name

    def write(self, expr: sp.Basic, simplify: bool = True) -> sp.Basic:
        """`expr` in short names. Whatever is new gets one, but for a brief constant such as E[X]."""
        return self.write_all([expr], simplify)[0]

    def short(self, expr: sp.Basic) -> sp.Basic:
        return self.write(expr, simplify=False)

    def unnamed(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with its own means written out, and short names inside those."""
        ready = self._ready(expr)
        self._name([(ready, Occurrence.EQUATION)])
        return self._short(ready, [node for node in operators_in(ready) if isinstance(node, Mean)])

    def as_named(self, expr: sp.Expr) -> sp.Expr:
        """`expr` in the names that there are already."""
        return self._short(self._ready(expr))

    def write_all(self, exprs: Sequence[sp.Basic], simplify: bool = True) -> list[sp.Basic]:
        """Several expressions, whose nuisances are named together."""
        simplified = self.simplifier.simplified
        ready = [simplified(e) if simplify and isinstance(e, sp.Expr) else self._ready(e) for e in exprs]
        self._name([(expr, Occurrence.ASIDE) for expr in ready])
        return list(map(self._short, ready))

    def state(self, formulas: Sequence[sp.Expr], equations: Sequence[sp.Eq]) -> tuple[list[sp.Expr], list[sp.Eq]]:
        """The result itself, in which every nuisance has a name, and the equations for its unknown functions."""
        ready = list(map(self.simplifier.simplified, formulas))
        wholes = sorted(sp.Tuple(*ready).atoms(Whole), key=digest)
        self.simplifier.wholes += [x.body for x in wholes if x.body.is_Mul and not x.has(Index)]
        sides = [sp.Tuple(*map(self.simplifier.side, equation.args)) for equation in equations]
        self._name([*((e, Occurrence.FORMULA) for e in ready), *((pair, Occurrence.EQUATION) for pair in sides)])
        return list(map(self._short, ready)), [sp.Eq(*self._short(pair), evaluate=False) for pair in sides]

    def _ready(self, expr: sp.Basic) -> sp.Basic:
        return self.simplifier.with_wholes(self.canonical(expr))

    def _definition_of(self, parameter: sp.Symbol) -> sp.Expr:
        """Without the conditions that the model makes idle, as the formula is."""
        return self._ready(self.model.algebra(formulas=False).reduce(self.parameters[parameter]))

    def _name(self, exprs: list[tuple[sp.Basic, Occurrence]]) -> None:
        if self._effort is Effort.NONE:
            return
        if not self._seen:
            exprs += [(self._definition_of(parameter), Occurrence.PARAMETER) for parameter in self.parameters]
        self._patterns.learn(expr for expr, _ in exprs)
        usage, own = Usage(self._patterns, self.simplifier, self._seen), self.simplifier.own
        for expr, place in exprs:
            usage.visit(expr, place)
        needed = usage.needed() | (usage.uses.keys() & self._wanted.keys())
        self.labels |= {p: own[p] for p in needed if isinstance(p, Solution) and own.get(p) in self.parameters}
        self.labels |= {p: self._unknown(p) for p in needed if isinstance(p, Curve) and p not in self._wanted}
        new = [pattern for pattern in needed if pattern not in self.labels and pattern not in own]
        if not new:
            return
        named = {p: x.name for p, x in self.labels.items() if x not in self.parameters and p not in self._wanted}
        named = {p: name for p, name in named.items() if not isinstance(p, Curve)}
        names = (
            choose_names([p for p in new if p not in self._wanted], named, self._roles, self._is_free) | self._wanted
        )
        self.taken.update(names.values())
        for pattern in sorted(new, key=names.__getitem__):
            self.labels[pattern] = self._label(pattern, names[pattern], usage.values.get(pattern, {}))

    def _unknown(self, curve: Curve) -> sp.Expr:
        """An unknown function of time has its name already."""
        own = (f.arguments for f in self.model.functions.values() if f.symbol.name == curve.name)
        return sp.Function(curve.name)(*next(own, (curve.time, *curve.given))).xreplace(curve.moved)

    def _is_free(self, name: str, pattern: sp.Expr) -> bool:
        if name in self.taken or name not in self._reserved:
            return name not in self.taken
        forms = self.canonical(self._reserved[name]), self.simplifier.rewriter.known(self._reserved[name])
        return any(isinstance(form, Operator) and self._patterns.own(form)[0] == pattern for form in forms)

    def _label(self, pattern: sp.Expr, name: str, values: Mapping[sp.Symbol, Variable]) -> sp.Expr:
        """A density's own variables come first, and so do a time and a threshold. One that is given Y is called y."""
        own = pattern.of if isinstance(pattern, Density) else [pattern.time] if isinstance(pattern, Hazard) else []
        letters = [parts[1].name.lower()] if (parts := threshold(pattern)) and isinstance(parts[1], Variable) else []
        places: list[sp.Symbol] = []
        for argument in in_order(pattern.atoms(Argument)):
            given = [values[argument].name.lower()] if argument in values else []
            options = chain(letters, given, "tsuxyz", (f"t{k}" for k in count(2)))
            taken = (self.taken - self._places) | {place.name for place in places}
            places.append(sp.Symbol(next(letter for letter in options if letter not in taken), real=True))
        self._places.update(place.name for place in places)
        self.taken |= self._places
        variables = [v for v in self._roles.order if v in pattern.free_symbols]
        arguments = [*(v for v in variables if v in own), *places, *(v for v in variables if v not in own)]
        bar = {"bar": len(own)} if isinstance(pattern, Density) and len(own) < len(arguments) else {}
        return sp.Function(name, **bar)(*arguments) if arguments else sp.Symbol(name)

    def _at_label(self, pattern: sp.Expr) -> dict[sp.Symbol, sp.Symbol]:
        """The symbols that stand for a pattern's arguments in its label."""
        shown = [argument for argument in self.labels[pattern].args if not isinstance(argument, Variable)]
        return dict(zip(in_order(pattern.atoms(Argument)), shown))

    def _short(self, expr: sp.Basic, skip: Iterable[sp.Expr] = ()) -> sp.Basic:
        """The nodes in `skip` are written out."""
        if expr in self.simplifier.own and expr not in skip:
            return self._short(self.simplifier.own[expr])
        if self._effort is Effort.NONE:
            return expr
        if isinstance(expr, Operator | Whole):
            pattern, at = self._patterns.match(expr)
            if pattern not in self.labels or expr in skip:
                return self._spelled(expr)
            shown = self._at_label(pattern)
            label = self.labels[pattern].xreplace({shown.get(s, s): self._short(x) for s, x in at.items()})
            return sp.Derivative(label, *wrt) if (wrt := derivatives(expr)) else label
        args = tuple(self._short(part, skip) for part in expr.args)
        if args == expr.args:
            return expr
        if isinstance(expr, sp.core.relational.Relational):
            return expr.func(*args, evaluate=False)
        return product_of(*args) if expr.is_Mul and len(args) == 2 and args[0].is_Rational else expr.func(*args)

    def _inner(self, expr: sp.Basic) -> sp.Basic:
        return self._short(self.simplifier.with_wholes(expr))

    def _spelled(self, node: sp.Expr) -> sp.Expr:
        if isinstance(node, Whole):
            return self._short(node.inside, [atom for atom, value in self.simplifier.own.items() if value.has(node)])
        return spelled(node, self._inner)

    @property
    def meanings(self) -> dict[sp.Expr, sp.Expr]:
        """Each label and what it stands for, inner ones first and the parameter last."""
        cores: dict[sp.Basic, sp.Basic] = {}  # of the nodes as the problem spells them
        for node in self._nodes:
            if type(form := self.canonical(node)) is type(node) and form.core.slots == node.core.slots:
                cores[form.core] = node.core if form == node else cores.get(form.core, node.core)
        found = {}
        for pattern in self._in_order():
            node = pattern.xreplace(self._at_label(pattern))
            node = node.body if isinstance(node, Whole) else node.func(cores.get(node.core, node.core), *node.args[1:])
            found[self.labels[pattern]] = self._weights.get(pattern, node)
        return {**{label: node for label, node in found.items() if label not in self.parameters}, **self.parameters}

    def expand(self, expr: sp.Basic) -> sp.Basic:
        """`expr` with every short name replaced by what it stands for."""
        return expanded(expr, self.meanings)

    def _in_order(self) -> list[sp.Expr]:
        """The named patterns, like with like and inner ones first."""
        depths = {p: max(n.core.depth for n in p.atoms(Operator)) + isinstance(p, Whole) / 2 for p in self.labels}
        kinds = {p: list(LETTERS).index(kind(p, self._roles)) for p in self.labels}
        least = {kinds[p]: depths[p] for p in sorted(depths, key=lambda p: -depths[p])}
        return sorted(depths, key=lambda p: (least[kinds[p]], kinds[p], depths[p], natural(self.labels[p].name)))

    def _is_mean(self, entry: sp.Expr, f: sp.Expr) -> bool:
        gap = self.canonical(self.expand(entry) - mean(self.expand(f)))
        split = self.simplifier.rewriter.expansion
        return bool(gap == 0 or shortest(gap.xreplace({node: split(node) for node in gap.atoms(Mean)})) == 0)

    def system(self, node: Solution) -> NamedSystem | None:
        """The linear system that a named node solves, if it solves one."""
        rows = [linear_in(equation, node.unknowns) for equation in node.equations] if is_linear(node) else [None]
        if self._effort < Effort.SHORTEST or None in rows:
            return None
        matrix = [[self._inner(row[c]) for c in node.unknowns] for row in rows if row]
        right = [self._inner(-row[None]) for row in rows if row]
        count = last.count if isinstance(last := node.equations[-1], Unread) else None
        return NamedSystem([self._short(c) for c in components(node)], matrix, right, isinstance(node, Weights), count)

    def with_matrices(self, formulas: Sequence[sp.Expr]) -> list[sp.Expr]:
        """Written formulas with a matrix and its inverse where they have the solution of a linear system."""
        nodes = [p for p in self._in_order() if isinstance(p, Solution) and p.index == 0]
        return self.matrices.written(formulas, [s for p in nodes if not p.has(Argument) and (s := self.system(p))])

    def _definition(self, pattern: sp.Expr) -> list[Math]:
        node, label = pattern.xreplace(self._at_label(pattern)), self.labels[pattern]
        if isinstance(node, Curve) and label.name == node.name:
            return []
        if not isinstance(node, Solution) or ranked(node):
            return [Math(label, stated(self._spelled(node)))]
        if system := self.system(node):
            return [self.matrices.solution(system)]
        return solved([self._short(c) for c in components(node)], node.unknowns, map(self._inner, node.equations))

    def _parameter(self, label: sp.Symbol) -> list[Math]:
        own = [atom for atom, value in self.simplifier.own.items() if value.has(label)]
        return [Math(label, self._short(self._definition_of(label), own))]

    def where(self, exprs: Iterable[Any], defined: set[str] | None = None) -> list[Math]:
        """The definitions of the names in some written expressions, and of those in the definitions.

        Names in `defined` are left out, and the new ones are added to it.
        """
        defined = set() if defined is None else defined
        patterns = {self.labels[p].name: p for p in self._in_order()}
        found: dict[str, list[Math]] = {}
        waiting = [self.labels.get(expr, expr) for expr in exprs]
        while waiting:
            for name, part in names_in(waiting.pop()):
                if name in defined or name in found:
                    continue
                if name in patterns:
                    found[name] = self._definition(patterns[name])
                elif name_of(part) and part in self.parameters:
                    found[name] = self._parameter(part)
                else:
                    found[name] = self.matrices.names.lines.get(name) or legend(part)
                waiting += [side for line in found[name] for side in (line.left, line.right)]
        defined.update(found)
        last = [label.name for label in self.parameters]
        order = [name for name in (*patterns, *self.matrices.names.lines, *sorted(found)) if name not in last]
        return list(dict.fromkeys(line for name in dict.fromkeys([*order, *last]) for line in found.get(name, ())))
