"""What `verify` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from ..language.variables import listed
from ..laws.law import Law
from ..models.model import Model
from ..numbers import brief, entries
from ..printing.display import Block, Displayed, Heading, Text, TextTable
from .diagnosis.fit_error import Finding
from .diagnosis.word_report import Wording
from .parts.find_parts import Part

_TITLES = {
    "efficient": "Efficient: the candidate is the EIF",
    "inefficient": "Inefficient: the candidate is a gradient, but not the EIF",
    "wrong": "Wrong: the candidate is not a gradient",
    "undecided": "Undecided",
}
_EVIDENCE = (
    "Under each law, the candidate was compared with the EIF at several points. At some of them the EIF was computed "
    "again with no formula, by perturbing the law and differencing the parameter."
)


@dataclass(frozen=True, repr=False)
class Counterexample(Displayed):
    """A `law` and a `point` at which the `candidate`'s value is not the `eif`'s, on which both routes agree.

    The point also holds the values of any known symbols. To see both again, call
    `numeric_eif(psi, model, c.law, c.point)` and `evaluate(candidate, c.law, c.point, model=model)`.
    The law may give some continuous variables finitely many values. Its `psi`, `model` and
    `expression` are the parameter, the model and the candidate in the law's own variables.
    """

    law: Law
    point: dict[sp.Symbol, sp.Expr]
    candidate: Any
    eif: Any
    psi: Any
    model: Model
    expression: Any

    def _blocks(self) -> Sequence[Block]:
        where = ", ".join(f"{v} = {x if len(str(x)) < 5 else brief(x, 15)}" for v, x in self.point.items())
        values = TextTable(("candidate", "EIF"), list(zip(entries(self.candidate), entries(self.eif))))
        law = self.law._blocks()
        if sum(len(block.plain()) for block in law) > 500:
            return [
                Heading("Counterexample"),
                Text(f"At {where}, under the law that the report holds as counterexample.law:"),
                values,
            ]
        return [Heading("Counterexample"), Text(f"At {where}, under the law below:"), values, *law]


@dataclass(frozen=True)
class Evidence:
    """What one law showed. `verdict` is None if the law could not be used, for the `reason` given.

    `gap` is the largest difference found between the candidate and the EIF, relative to the EIF's size, and `sides`
    holds a pair (k, sign) for each side of the problem's switch number k that the law reaches. `exercised` has the
    formulas' other parts in which a slip would have shown.
    """

    verdict: str | None
    reason: str = ""
    law: Law | None = None
    gap: float | None = None
    points: int = 0
    numeric_points: int = 0
    findings: tuple[Finding, ...] = ()
    counterexample: Counterexample | None = None
    relative_efficiency: Any = None
    sides: frozenset[tuple[int, int]] = frozenset()
    exercised: frozenset[Part] = frozenset()
    digits: int = 0  # to which the two were compared
    coarse: tuple[sp.Symbol, ...] = ()  # the continuous variables to which the law gives a few values
    special: bool = False  # whether the law has a structure that the model does not impose
    too_dear: bool = False  # whether it met one of the `limits`, as any other random law would


@dataclass(frozen=True, repr=False, eq=False)
class Verdict(Displayed):
    """`verdict` is "efficient", "inefficient", "wrong" or "undecided", for the `reason` given. True only if efficient.

    `proved` says that rewriting showed the candidate to be the EIF throughout the model. A wrong candidate has a
    `counterexample` and, where one fits, a `diagnosis`, which names any nuisances that it `treats_as_known`. An
    inefficient one has its `relative_efficiency`, the bound over its variance at `law`. Either has the `missing` term
    that turns it into the `eif`. `laws` lists the laws tried.
    """

    verdict: str
    reason: str
    proved: bool = False
    counterexample: Counterexample | None = None
    relative_efficiency: Any = None
    law: Law | None = None
    _evidence: tuple[Evidence, ...] = ()
    _wording: Wording | None = None

    def __bool__(self) -> bool:
        return self.verdict == "efficient"

    @property
    def _findings(self) -> Sequence[Finding]:
        return self._wording.findings if self._wording else ()

    @property
    def eif(self) -> Any:
        """The derived EIF, with each nuisance spelled as the candidate has it."""
        return self._wording.eif if self._wording and self.verdict != "undecided" else None

    @property
    def missing(self) -> Any:
        """The EIF less the candidate, if they differ and both are expressions."""
        return self._wording.missing if self._wording and self.verdict in ("wrong", "inefficient") else None

    @property
    def treats_as_known(self) -> tuple[sp.Expr, ...]:
        return tuple(node for finding in self._findings for node in finding.known)

    @property
    def diagnosis(self) -> str | None:
        sentences = [f.text if f.term is None else f"{f.text} {f.term}" for f in self._findings]
        if self.treats_as_known and self.missing is not None:
            sentences.append(f"A term is missing: {self.missing}. The EIF is {self.eif}.")
        return " ".join(sentences) or None

    @property
    def laws(self) -> list[Law]:
        return [evidence.law for evidence in self._evidence if evidence.law is not None]

    def _blocks(self) -> Sequence[Block]:
        blocks: list[Block] = [Heading(_TITLES[self.verdict]), Text(self.reason.replace("`", ""))]
        if self.verdict == "inefficient":
            shares = ", ".join(brief(share, 4) for share in entries(self.relative_efficiency))
            where = "this law" if len(self._evidence) == 1 else "the first random law; pass your own for its figure"
            blocks.append(Text(f"Its relative efficiency, the bound over its variance, is {shares} at {where}."))
        if self._wording and self.verdict in ("wrong", "inefficient"):
            blocks += self._wording.blocks(self.verdict == "inefficient" or bool(self.treats_as_known))
        blocks += self.counterexample._blocks() if self.counterexample else []
        if coarse := {v for evidence in self._evidence for v in evidence.coarse}:
            hint = " Rerun the counterexample with its own psi, model and expression." * bool(self.counterexample)
            blocks.append(Text(f"To keep the work short, the laws give {listed(coarse)} a few values each.{hint}"))
        rows = [
            (k, e.points, e.numeric_points, "0" if not e.gap else f"{e.gap:.1e}", e.verdict)
            for k, e in enumerate((e for e in self._evidence if e.points), 1)
        ]
        header = "law", "points compared", "points recomputed", "largest relative gap", "finding"
        return blocks + ([Heading("Evidence"), Text(_EVIDENCE), TextTable(header, rows)] if rows else [])
