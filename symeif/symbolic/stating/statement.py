"""The result of a derivation as it is printed: the formula, its "where" list and the names in them."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from ...errors import SymEIFError
from ...language.nodes import Operator, all_atoms, all_operators, operators_in
from ...language.operators import expression
from ...language.phrases import Phrase, joined
from ...mechanism.multipliers import multipliers_in
from ...models.constraints import unknowns_in
from ...models.model import Model
from ...printing.display import Block, Math, Text, page
from ...printing.text import natural
from ..naming.definitions import names_in
from ..naming.names import Names
from ..naming.patterns import FunctionPatterns
from ..naming.released_names import released_names
from .formula import name_of
from .rewriting import tidy
from .simplification import Effort

PHI = ("phi", r"\varphi")


def indexed(label: tuple[str, str], k: int, count: int) -> tuple[str, str]:
    return label if count == 1 else (f"{label[0]}[{k}]", f"{{{label[1]}}}^{{({k + 1})}}")


def where(lines: Sequence[Math], word: str = "where") -> list[Block]:
    return [Text(word), *lines] if lines else []


def read_names(names: Any, model: Model, exprs: Sequence[sp.Basic]) -> dict[str, sp.Expr]:
    """A user's `names`, each for something that the problem has."""
    if names is None:
        return {}
    if not isinstance(names, Mapping) or not all(isinstance(key, str) and key.strip() for key in names):
        raise SymEIFError(
            f"names is a dict from names to nuisances, such as {{'Q': E(Y, given=[W, A])}}, not {names!r}."
        )
    everything = sp.Tuple(*exprs, *model.variables, *model.numbers, *model.constants)
    taken = {name for name, _ in names_in(everything)} | {symbol.name for symbol in everything.free_symbols}
    patterns, found = FunctionPatterns(everything.free_symbols), dict[str, sp.Expr]()
    for name, value in names.items():
        value = expression(value, f"The nuisance named {name}")
        if name in taken:
            raise SymEIFError(
                f"The name {name} is already that of a variable or a symbol in this problem. Choose another."
            )
        if isinstance(value, sp.MatrixBase) or not (value.has(Operator) or value in exprs):
            raise SymEIFError(f"{name} must name one nuisance, such as E(Y, given=[W]), or the parameter; not {value}.")
        if twin := next((other for other, known in found.items() if tidy(known) == tidy(value)), None):
            raise SymEIFError(f"{twin} and {name} both name {value}. Keep one of them.")
        found[name] = value
    own = all_operators(tidy(everything))
    patterns.learn([*own, *(tidy(value) for value in found.values())])
    present = {patterns.match(node)[0] for node in own}
    for name, value in found.items():
        for node in operators_in(tidy(model.algebra(formulas=False).reduce(value))):
            if patterns.match(node)[0] not in present:
                raise SymEIFError(
                    f"{name} names {value}, but {node} is in neither the parameter nor its EIF. "
                    "`derive(psi, model).nuisances` lists what can be named."
                )
    return {
        name: value if value in exprs else model.algebra(formulas=False).reduce(value) for name, value in found.items()
    }


class Nuisances(dict[sp.Expr, sp.Expr]):
    """Short names and what they stand for. A name also answers as text, as does one of an earlier version."""

    def __init__(
        self, meanings: Mapping[sp.Expr, sp.Expr], released: Mapping[sp.Expr, sp.Expr], lines: Sequence[Math]
    ) -> None:
        super().__init__(meanings)
        self._released, self._lines = released, lines

    def named(self, key: Any) -> sp.Expr | None:
        for label, meaning in (*self._released.items(), *self.items()):
            if key in (label, str(label), name_of(label) or label, Math(None, label).plain().strip()):
                return meaning
        return None

    def __missing__(self, key: Any) -> sp.Expr:
        if (meaning := self.named(key)) is None:
            raise KeyError(key)
        return meaning

    def _repr_html_(self) -> str:
        return page(self._lines)


def _is_eif(name: str, model: Model) -> bool:
    return bool(re.fullmatch(r"phi(_\d+)?", name)) and all(unknown.name != name for unknown in model.unknowns)


class Statement:
    """`formulas` are the EIF's entries in short names, and `equations` define any functions that have no formula."""

    def __init__(
        self,
        model: Model,
        parameters: Sequence[sp.Expr],
        eifs: Sequence[sp.Expr],
        equations: Sequence[sp.Eq],
        wanted: Mapping[str, sp.Expr],
        multipliers: Sequence[Sequence[sp.Expr]],
        effort: Effort,
    ) -> None:
        self.effort = effort
        self.released = released_names(model, parameters, eifs) if effort > Effort.NONE else {}
        reserved = {name: node for label, node in self.released.items() if (name := name_of(label))}
        self.names = Names(model, parameters, [*eifs, *equations], wanted, reserved, effort, multipliers)
        self.formulas, written = self.names.state(eifs, equations)
        self.equations = [Math(*equation.args) for equation in written]
        self.multipliers = [sp.Symbol(x.name) for x in multipliers_in(sp.Tuple(*eifs, *equations))]
        bound = {name for name, _ in names_in(sp.Tuple(*parameters, *model.constants, *self.multipliers))}
        bound |= {unknown.name for unknown in (*model.unknowns, *model.free_unknowns)}
        loose = [{x.name for x in unknowns_in(equation)} - bound for equation in equations]
        self.least = [line for line, own in zip(self.equations, loose) if own]  # they say that the variance is least
        calls = all_atoms(sp.Tuple(*equations), AppliedUndef)
        self._calls = {x.name: x.func(*model.variables) for x in calls if _is_eif(x.name, model)}
        self.free = [sp.Symbol(name) for name in sorted(set().union(*loose) - self._calls.keys(), key=natural)]
        shown = self.names.with_matrices(self.formulas)
        self.lines = [Math(self._label(k, len(shown)), part) for k, part in enumerate(shown)]
        self.defined: set[str] = set()  # the names that the "where" list defines
        self.where = self._where()
        self.nuisances = self._nuisances()

    def _label(self, k: int, count: int) -> Any:
        """φ, with its arguments if the equations have it."""
        return self._calls.get("phi" if count == 1 else f"phi_{k + 1}", indexed(PHI, k, count))

    def _defining(self) -> list[Math]:
        if not self.equations:
            return []
        verb = " solve" if len(self.multipliers) > 1 else " solves"
        some = Phrase(", for some ", joined(self.free, " and "), ",") if self.free else ""
        head = Math(None, Phrase(joined(self.multipliers, " and "), verb, some))
        return [head, *(replace(line, indented=True) for line in self.equations)]

    def _where(self) -> list[Math]:
        sides = [side for line in (*self.lines, *self.equations) for side in (line.left, line.right)]
        lines = self.names.where([*sides, *self.names.parameters], self.defined)
        return [*self._defining(), *lines, *self._restrictions([*sides, *(line.right for line in lines)])]

    def _restrictions(self, sides: Sequence[Any]) -> list[Math]:
        """The restrictions that define the model's unknowns, as far as the formula uses those."""
        model = self.names.model
        used = {name for side in sides for name, _ in names_in(side)} & {unknown.name for unknown in model.unknowns}
        lines = [block for block in model._blocks() if isinstance(block, Math)] if used else []
        return [line for line in lines if used & set(re.findall(r"\w+", line.plain()))]

    def _nuisances(self) -> Nuisances:
        names, defined = self.names.copy(), set[str]()
        sides = [side for line in self.equations for side in (line.left, line.right)]
        lines = names.where([*self.formulas, *sides, *names.parameters], defined)
        meanings = {label: value for label, value in names.meanings.items() if label.name in defined}
        return Nuisances(meanings, self.released, lines)


def state(
    model: Model,
    parameters: Sequence[sp.Expr],
    eifs: Sequence[sp.Expr],
    equations: Sequence[sp.Eq],
    wanted: Mapping[str, sp.Expr],
    multipliers: Sequence[Sequence[sp.Expr]],
) -> Statement:
    """The best statement that can be had. A formula that defeats the simplifier is still right, so it is shown."""
    for effort in (Effort.SHORTEST, Effort.NAMES):
        with suppress(Exception):
            return Statement(model, parameters, eifs, equations, wanted, multipliers, effort)
    return Statement(model, parameters, eifs, equations, {}, (), Effort.NONE)
