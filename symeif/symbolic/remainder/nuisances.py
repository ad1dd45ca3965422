"""The nuisances of a formula: which parts of it move with the law, and what they stand for."""

import sympy as sp
from sympy.core.function import AppliedUndef

from ...language.hazards import Hazard
from ...language.nodes import Density, Mean, Operator, all_atoms, density_node, mentioned, operators_in
from ...mechanism.multipliers import Multiplier
from ...models.constraints import primitive
from ...models.model import Model
from ...printing.display import Math
from ...printing.operators import as_covariance
from ..naming.definitions import names_in
from ..naming.names import Names
from ..stating.formula import expanded
from .fractions import map_atoms
from .nodes import Hat

Needs = frozenset[sp.Expr]


class NuisanceReader:
    """Reads expressions that are written in the short `names` and the unknowns of `model`."""

    def __init__(self, names: Names, model: Model) -> None:
        self.names, self.model, self.meanings = names, model, names.meanings
        self.definitions: dict[sp.Expr, sp.Expr] = {}  # of the names that only the remainder has, in short names
        self.sources: dict[type, Needs] = {}  # of the named functions that are right whenever these others are
        self._calls: dict[type, sp.Expr] = {}
        self._algebra = model.algebra()
        self._spelled: dict[sp.Basic, sp.Basic] = {}
        self._needs: dict[sp.Basic, Needs] = {}

    def written(self, expr: sp.Expr) -> sp.Expr:
        """An expression of the language with a short name for each of its nodes, but never the parameter's."""
        short = {node: self.names.short(node) for node in operators_in(expr)}
        self.meanings |= self.names.meanings
        return expr.xreplace({node: name for node, name in short.items() if not name.has(*self.names.parameters)})

    def simplified(self, expr: sp.Expr) -> sp.Expr:
        """An expression of the language as the derivation would print it."""
        expr = self.names.write(expr)
        self.meanings |= self.names.meanings
        return expr

    def modelled(self, rate: sp.Expr) -> sp.Expr:
        """A hazard in the model's unknowns, if a restriction gives it a formula."""
        node = self.spelled(rate)
        for stated, value in (r.args for r in self.model.restrictions if isinstance(r, sp.Eq)):
            alike = isinstance(stated, Hazard) and isinstance(node, Hazard) and stated.core == node.core
            if alike and stated.moved.items() <= node.moved.items():
                return self.written(value.xreplace(node.moved))
        return rate

    def define(self, stems: str, expr: sp.Expr, *first: sp.Symbol) -> sp.Expr:
        """A new name for an expression in short names, whose arguments are `first` and then its variables."""
        name = self.names.fresh(*stems.split())
        arguments = [*first, *(v for v in self.model.observed_variables if v in expr.free_symbols)]
        label = sp.Function(name)(*arguments) if arguments else sp.Symbol(name)
        self.definitions[label], self.meanings[label] = expr, self.spelled(expr)
        return label

    def where(self, exprs: list[sp.Expr], defined: set[str]) -> list[Math]:
        """The definitions of the names in some expressions, but for those that are `defined` already."""
        used, lines = {name for expr in exprs for name, _ in names_in(expr)}, list[Math]()
        for label, expr in reversed(self.definitions.items()):
            if label.name in used:
                lines.insert(0, Math(label, self.names.with_matrices([expr])[0]))
                used.update(name for name, _ in names_in(expr))
        return [*lines, *self.names.where([*exprs, *(line.right for line in lines)], defined)]

    def opened(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with each name for a function of other nuisances written out."""
        names = [part for part in expr.atoms(sp.Symbol, AppliedUndef) if self.name(part) in self.meanings]
        meanings = {name: self.spelled(name) for name in sorted(names, key=sp.default_sort_key)}
        return expr.xreplace({name: self.written(x) for name, x in meanings.items() if not isinstance(x, Operator)})

    def _label(self, call: AppliedUndef) -> sp.Expr | None:
        return next((key for key in self.meanings if key.func == call.func), None)

    def spelled(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with each name replaced by its meaning."""
        if expr not in self._spelled:
            self._spelled[expr] = expanded(expr, self.meanings)
        return self._spelled[expr]

    def name(self, part: sp.Basic) -> sp.Expr | None:
        """The nuisance that `part` is a value of, if it is one."""
        if isinstance(part, AppliedUndef):
            function = primitive(part.func)
            home = self.model.calls(function) if function in self.model.unknowns else []
            return self._label(part) or self._calls.setdefault(function, home[0] if home else part)
        if isinstance(part, Density):
            whole = density_node(part.of, part.given)
            return part if part in self.meanings and whole not in self.meanings else whole
        if isinstance(part, Operator):
            return part
        moves = part in self.meanings or part in self.model.numbers or isinstance(part, Multiplier)
        return part if isinstance(part, sp.Symbol) and moves else None

    def needs(self, expr: sp.Basic) -> Needs:
        """The nuisances that must be right for `expr` to be right."""
        if expr not in self._needs:
            name = self.name(expr)
            parts = expr.moved.values() if isinstance(expr, Operator) else expr.args
            own = frozenset([] if name is None or self._is_known(expr) else [name])
            self._needs[expr] = self.sources.get(expr.func, own).union(*map(self.needs, parts))
        return self._needs[expr]

    def _is_known(self, part: sp.Expr) -> bool:
        """Whether it is the same at every law of the model, as a known propensity is."""
        value = self._algebra.reduce(self.spelled(part))
        unknown = operators_in(value) or all_atoms(value, AppliedUndef)
        return not unknown and value.free_symbols <= {*mentioned(value), *self.model.constants}

    def hatted(self, expr: sp.Expr) -> sp.Expr:
        """`expr` under the fitted law, with one hat on each atom that moves."""
        return map_atoms(expr, lambda atom: Hat(atom) if self.needs(atom) else atom)

    def readable(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with each hat moved in to the nuisances under it: log(m̂) for the hat of log(m)."""

        def inward(part: sp.Basic) -> sp.Basic:
            if not self.needs(part):
                return part
            if isinstance(part, Operator):
                inner = isinstance(part, Mean) and not as_covariance(part)
                parts = tuple(map(inward, part.core.parts)) if inner else part.core.parts
                return Hat(part.close(parts, {slot: inward(value) for slot, value in part.moved.items()}))
            if isinstance(part, sp.Symbol | sp.Derivative | sp.Subs):
                return Hat(part)
            moved = part.func(*map(inward, part.args))
            return Hat(moved) if part.func in self.sources or self.name(part) in self.needs(part) else moved

        return expr.xreplace({hat: inward(hat.inside) for hat in expr.atoms(Hat)})
