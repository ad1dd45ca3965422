"""`Derivation`: an EIF in symbols, with its steps and its values."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import sympy as sp
from sympy.printing.printer import Printer

from ..budget import deep_stack
from ..calculus.regularity import Assumption
from ..language.phrases import Phrase
from ..models.model import Model
from ..numbers import entries
from ..printing.display import Block, Displayed, Folded, Heading, Text, TypesetList, aligned, document
from .code import source
from .naming.names import Names
from .proof import proof
from .remainder import Remainder
from .stating.conditions import conditions
from .stating.formula import formula_of
from .stating.statement import Nuisances, Statement, read_names, state, where
from .steps import Step, Working
from .values import NumericMethods

__all__ = ["Derivation", "Step", "Working"]


class Derivation(Displayed, NumericMethods):
    """What `derive` returns.

    `eif` is the EIF as a SymPy expression (a column for a vector parameter), and `gradient` the nonparametric one.
    `formula` is the EIF simplified and in short names, which `nuisances` defines. `steps` is the proof, and
    `assumptions` what it needs of the law. If `closed_form` is false, `eif` holds functions that `equations` define.
    """

    def __init__(
        self,
        psi: Any,
        model: Model,
        eif: Any,
        gradient: Any,
        steps: Working | Sequence[Step],
        assumptions: Sequence[Assumption],
        equations: Sequence[sp.Eq],
        multipliers: list[list[sp.Expr]],
        names: Any = None,
    ) -> None:
        self.psi, self.model, self.eif, self.gradient = psi, model, eif, gradient
        self._working, self._assumptions, self.equations = steps, list(assumptions), list(equations)
        self.closed_form = not equations
        self.multipliers = multipliers  # for each entry of psi, the weight of each of the model's equations
        self._wanted = read_names(names, model, [*entries(psi), *entries(eif), *equations])

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    @cached_property
    @deep_stack()
    def _statement(self) -> Statement:
        return state(self.model, entries(self.psi), entries(self.eif), self.equations, self._wanted, self.multipliers)

    @cached_property
    def formula(self) -> Any:
        """The EIF, simplified and in short names. It prints as the derivation does, and `verify` accepts it."""
        parts = [formula_of(part, self._statement.names.meanings) for part in self._statement.formulas]
        return sp.ImmutableMatrix(*self.eif.shape, parts) if isinstance(self.eif, sp.MatrixBase) else parts[0]

    @property
    def nuisances(self) -> Nuisances:
        """Each short name and what it stands for: inner ones first, and the parameter last."""
        return self._statement.nuisances

    def nuisance(self, key: Any) -> sp.Expr | None:
        """What a short name stands for, given as a label or as text. None if it is no short name."""
        return self.nuisances.named(key)

    def expand(self, expr: Any) -> Any:
        """`expr` with each short name replaced by what it stands for."""
        return self._statement.names.expand(expr)

    def notation(self) -> Names:
        """The short names, for writing other expressions in them."""
        return self._statement.names.copy()

    @cached_property
    def assumptions(self) -> list[str]:
        stated, statement = [assumption.text for assumption in self._assumptions], self._statement
        return TypesetList([*stated, *conditions([*statement.lines, *statement.where], statement.names, stated)])

    @cached_property
    @deep_stack()
    def steps(self) -> list[Step]:
        """The proof, in the formula's short names."""
        if not isinstance(self._working, Working):
            return TypesetList(self._working)
        stated = entries(self.stated[0]) if self.stated else None
        return TypesetList(proof(self._statement, self._working, entries(self.eif), stated))

    def remainder(self) -> Remainder:
        """Ψ(P̂) − Ψ(P) + E_P[φ̂], exactly and in the errors of the nuisances, with the robustness that it shows."""
        return Remainder(self)

    def code(self, language: str = "python") -> str:
        """The source of a function `eif` in "python" or "r". Its arguments are the variables and the short names."""
        return source(self, language)

    def latex(self, steps: bool = False) -> str:
        """The formula and its "where" list, for a display-maths environment with amsmath and amssymb.

        With `steps`, the formula, the assumptions and the proof, as paragraphs for the body of a document.
        """
        if steps:
            return document([*self._result(), *self._proof()])
        formula, definitions = (
            [r for line in part for r in line.rows()] for part in (self._statement.lines, self._statement.where)
        )
        return aligned([*formula, r"\text{where}", *(rf"\quad {row}" for row in definitions)])

    def _latex(self, printer: Printer) -> str:
        return self.latex()

    def _result(self) -> list[Block]:
        blocks = [Heading("Efficient influence function"), *self._statement.lines, *where(self._statement.where)]
        return blocks + ([Heading("Assumptions"), *map(Text, self.assumptions)] if self.assumptions else [])

    def _proof(self) -> list[Block]:
        blocks = list((self.stated[1] if self.stated else self.model)._blocks())
        for number, step in enumerate(self.steps, 1):
            blocks += [Heading(Phrase(f"Step {number}. ", step.title)), *step._blocks()[1:]]
        return blocks

    def _blocks(self) -> Sequence[Block]:
        return [*self._result(), Folded("Proof", self._proof())]
