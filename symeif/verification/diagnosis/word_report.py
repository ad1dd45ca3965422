"""The findings, the missing term and the right EIF, in the user's own nuisances and names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import sympy as sp

from ...budget import deep_stack
from ...language.nodes import all_operators, operators_in
from ...language.operators import is_function
from ...language.phrases import Phrase
from ...models.model import Model
from ...numbers import entries
from ...printing.display import Block, Math, Text
from ...symbolic.derivation import Derivation
from ...symbolic.naming.names import Names, tidy
from ...symbolic.stating.statement import PHI, indexed, where
from ..checks.prove_equal import shortened
from .fit_error import Finding


@dataclass(frozen=True, eq=False)
class Wording:
    """`candidate` is None for a Python function. `wanted` has the user's names."""

    psi: Any
    model: Model
    derivation: Derivation | None
    candidate: Sequence[sp.Expr] | None
    wanted: Mapping[str, sp.Expr]
    findings: Sequence[Finding] = ()

    @cached_property
    def _names(self) -> Names:
        psi, model = (self.derivation.psi, self.derivation.model) if self.derivation else (self.psi, self.model)
        exprs = [*(entries(self.derivation.eif) if self.derivation else ()), *(self.candidate or ())]
        exprs += [term for finding in self.findings for term in (finding.term, finding.missing) if term is not None]
        return Names(model, [] if is_function(psi) else entries(psi), exprs, self.wanted)

    @cached_property
    def _short_eif(self) -> list[sp.Expr]:
        return self._names.state(entries(self.derivation.eif), [])[0] if self.derivation else []

    @cached_property
    def _short_missing(self) -> list[sp.Expr]:
        if self.derivation is None or self.candidate is None:
            return []
        terms = [finding.missing for finding in self.findings if finding.missing is not None]
        if terms and len(self.candidate) == 1 and self._needs_nothing_new(terms[0]):
            return [self._names.write(terms[0])]
        model, names = self.derivation.model, self._names
        gaps = [tidy(model.algebra().reduce(names.expand(x) - own)) for x, own in zip(self._short_eif, self.candidate)]
        return [min(names.write_all([gap, shortened(gap, model)]), key=sp.count_ops) for gap in gaps]

    def _needs_nothing_new(self, term: sp.Expr) -> bool:
        """Whether a term, once simplified, has no nuisance but those of the EIF and of the candidate."""
        names = self._names
        present = sp.Tuple(*(self.candidate or ()), *map(names.expand, self._short_eif))
        used = operators_in(names.simplifier.simplified(term))
        return {*map(names.canonical, used)} <= {*map(names.canonical, all_operators(present))}

    def _spelled(self, written: Sequence[sp.Expr]) -> sp.Expr:
        """Formulas in short names as expressions, with each nuisance as the candidate spells it."""
        names = self._names
        own = {names.canonical(node): node for node in operators_in(sp.Tuple(*(self.candidate or ())))}
        whole = names.expand(sp.Tuple(*written))
        parts = whole.xreplace({node: own.get(names.canonical(node), node) for node in operators_in(whole)})
        return sp.ImmutableMatrix(*self.psi.shape, parts) if isinstance(self.psi, sp.MatrixBase) else parts[0]

    @property
    def eif(self) -> sp.Expr:
        with deep_stack():
            return self._spelled(self._short_eif) if self._short_eif else None

    @property
    def missing(self) -> sp.Expr:
        with deep_stack():
            return self._spelled(self._short_missing) if self._short_missing else None

    @deep_stack()
    def blocks(self, with_missing: bool) -> list[Block]:
        closed = self.derivation is not None and self.derivation.closed_form
        eifs = self._short_eif if closed else []
        missing = self._short_missing if closed and with_missing else []
        names, blocks = self._names.copy(), list[Block]()
        for finding in (replace(finding, missing=None).map(names.short) for finding in self.findings):
            blocks += [Text(finding.text), *([] if finding.term is None else [Math(None, finding.term)])]
        if missing:
            blocks += [Text("A term is missing:"), *(Math(None, term) for term in missing)]
        if eifs:
            blocks += [Text("The EIF is"), *(Math(indexed(PHI, k, len(eifs)), eif) for k, eif in enumerate(eifs))]
        shown = [block.right for block in blocks if isinstance(block, Math)]
        phrases = (block.text for block in blocks if isinstance(block, Text) and isinstance(block.text, Phrase))
        blocks += where(names.where([*shown, *(x for p in phrases for x in p.parts if isinstance(x, sp.Basic))]))
        if self.derivation and not closed:
            blocks.append(Text("The EIF holds the solution of an equation, which derive(psi, model) shows."))
        return blocks

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}
