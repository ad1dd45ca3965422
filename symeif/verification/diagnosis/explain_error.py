"""Where a wrong candidate went wrong."""

import itertools
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import sympy as sp

from ...errors import SymEIFError
from ...integration import graph as g
from ...language.nodes import mean
from ...language.phrases import Phrase, joined
from ...language.variables import listed
from ...numbers import entries
from ..checks.compare_values import PointComparison
from ..points import floats
from .fit_error import MISSING, Finding, Slips, terms_of
from .known_nuisances import Nuisance, in_candidate, in_parameter


class Diagnosis:
    """Explains entry number `k` of a candidate, whose values and the EIF's at the comparison's points are given."""

    def __init__(self, comparison: PointComparison, k: int, values: np.ndarray, eif: np.ndarray) -> None:
        self.c, self.k, self.size = comparison, k, comparison.sizes[k]
        self.eif = floats(eif / self.size)  # all the floats are in units of that size
        self.slips = Slips(floats((values - eif) / self.size), comparison.tolerance / (10 if comparison.formula else 1))
        claim = comparison.claim
        self.formula = comparison.eifs[k] if comparison.eifs else None
        self.candidate = None if comparison.function else claim.candidate[k]

    @cached_property
    def overall(self) -> Finding | None:
        """A missing centring, a wrong sign or a wrong factor, any of which rules out a gradient."""
        c, value = self.c, np.nan
        if c.problem.parts:
            value = float(c.evaluator([c.problem.lower(c.problem.parts[self.k])], [{}], [self.size])[0][0] / self.size)
        return self.slips.overall(self.eif, value, self.size)

    @cached_property
    def slip(self) -> list[Finding]:
        """What accounts for the whole error, if anything does."""
        if self.overall:
            return [self.overall]
        derivation = self.c.claim.derivation
        if derivation and (known := self._taken_as_known(in_parameter(entries(derivation.psi)[self.k]))):
            return [known]
        wanted, own = ([] if expr is None else terms_of(expr) for expr in (self.formula, self.candidate))
        values = {term: self._values(term) for term in dict.fromkeys((*wanted, *own))}
        slips = self.slips.in_terms({t: values[t] for t in wanted}, {t: values[t] for t in own})
        # Estimating a regression would also mend a mere slip in its weight.
        if self.candidate is not None and all(finding.text.startswith(MISSING) for finding in slips):
            known = self._taken_as_known(in_candidate(self.candidate, entries(derivation.psi) if derivation else []))
            return [known] if known else slips
        return slips

    def _taken_as_known(self, suspects: Iterable[tuple[Nuisance, sp.Expr]]) -> Finding | None:
        """The fewest nuisances whose terms turn the candidate into the EIF, or into the nonparametric gradient."""
        derivation = self.c.claim.derivation
        if derivation is None or derivation.model.observation:
            return None
        targets, terms = [self.slips], dict(suspects)
        if derivation.model.statements:
            gradient = self._values(entries(derivation.gradient)[self.k])
            targets.append(Slips(self.slips.error + self.eif - gradient, 1e-9))
        values = {nuisance: self._values(term) for nuisance, term in terms.items()}
        for group in (group for size in (1, 2, 3, len(values)) for group in itertools.combinations(values, size)):
            total = np.sum([values[nuisance] for nuisance in group], axis=0)
            if group and any(slips.is_mended_by(total) for slips in targets):
                is_all = np.abs(self.slips.error + total).max() <= self.slips.slack
                missing = sp.Add(*(terms[nuisance] for nuisance in group)) if is_all else None
                known = tuple(itertools.chain(*group))
                verb, them = ("are", "them") if known[1:] else ("is", "it")
                tail = f" {verb} treated as known. Estimating {them} adds a term."
                return Finding(Phrase("It is what results if ", joined(known, " and "), tail), None, known, missing)
        return None

    def _values(self, expr: sp.Expr) -> np.ndarray:
        c = self.c
        try:
            return floats(np.array(c.evaluator([c.graph(expr)], c.points, [self.size])[0]) / self.size)
        except SymEIFError:
            return np.full(len(c.points), np.nan)

    def _components(self) -> list[Finding]:
        """The variables whose components, E[f | it and the earlier ones] − E[f | the earlier ones], differ."""
        c, variables = self.c, self.c.problem.model.observed_variables
        if (
            self.overall
            or any(f.known for f in self.slip)
            or self.candidate is None
            or self.formula is None
            or len(variables) == 1
        ):
            return []
        if c.claim.has_hazards or c.claim.in_sieve:  # where the means are dear
            return []
        floor = 1e-10 * np.abs(self.slips.error).max() ** 2 + c.tolerance**2
        digits = int(np.clip(-np.log10(floor) / 2, 4, c.fine))
        try:
            levels = [c.graph(mean(self.candidate - self.formula, variables[:j])) for j in range(len(variables) + 1)]
            steps = [(after - before) / g.const(str(self.size)) for before, after in zip(levels, levels[1:])]
            differing = [v for v, step in zip(variables, steps) if c.size_of(c.average(step * step), floor, digits)]
        except SymEIFError:
            return []
        if not 0 < len(differing) < len(variables):
            return []
        each = "each given" if differing[1:] else "given"
        return [Finding(f"The error is in the component of {listed(differing)}, {each} the earlier variables.")]

    def findings(self, *fallback: Finding) -> tuple[Finding, ...]:
        entry = [Finding(f"Look at entry {self.k} of the vector.")] if len(self.c.sizes) > 1 else []
        return (*entry, *self._components(), *(self.slip or fallback))
