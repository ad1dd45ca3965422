"""What one law says of a claim."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from ..errors import (
    DivergentIntegral,
    LimitExceeded,
    NoConvergence,
    NotDifferentiable,
    NotIdentified,
    SymEIFError,
    Undefined,
)
from ..language.nodes import mean
from ..language.numbers import entries
from ..language.variables import listed
from ..laws.engine import graph as g
from ..numeric.sieve import needs_sieve
from .claim import Claim
from .comparison import Comparison, floats
from .diagnosis import Finding, Slips, terms_of
from .generic import Setting, generic_law
from .gradients import GradientTest
from .report import Counterexample, Evidence

NO_NUMBERS = (NotDifferentiable, NotIdentified, NoConvergence, Undefined, LimitExceeded)
_FLOAT_NOISE = 1e-9  # what cancellation in a float64 function might reach


def at_generic_law(
    claim: Claim, known: Any, switches: Sequence[sp.Expr], number: int, targets: Sequence[sp.Expr]
) -> Evidence:
    try:
        setting = generic_law(claim.model, claim.expressions, known, claim.seed, number, targets)
        return at_law(claim, setting, 1, switches)
    except SymEIFError as error:
        return Evidence(None, str(error))


def at_law(claim: Claim, setting: Setting, checks: int, switches: Sequence[sp.Expr] = ()) -> Evidence:
    """`checks` is the number of points at which the numeric route must confirm the formula."""
    try:
        comparison = Comparison(claim, setting)
        trial = _Trial(comparison)
        for k in trial.largest[:checks]:
            trial.confirm(k)
    except NO_NUMBERS as error:
        return Evidence(None, str(error))
    except _Disagreement as error:
        return Evidence("undecided", str(error), setting.law)
    try:
        found = trial.run()
        sides = comparison.sides(switches) if found.verdict != "wrong" else frozenset()
    except (*NO_NUMBERS, _Disagreement) as error:
        return Evidence("undecided", f"The candidate could not be compared with the EIF. {error}", setting.law)
    counts = {"points": len(comparison.points), "numeric_points": comparison.slopes_taken}
    return replace(found, law=setting.law, gap=trial.gap, sides=sides, **counts)


class _Disagreement(Exception):
    """The two routes differ."""


class _Trial:
    def __init__(self, comparison: Comparison) -> None:
        self.c, self.claim, self.gap = comparison, comparison.claim, 0.0
        self.eif = comparison.eif_at(comparison.points)
        self.largest = list(
            np.argsort(-(np.abs(floats(self.eif)) / comparison.sizes[:, None]).min(axis=0), kind="stable")
        )

    def confirm(self, k: int) -> None:
        """Refuse to go on unless the numeric route gives the formula's value at point number k."""
        c = self.c
        slope = np.array([c.slope(c.points[k])]).T
        if c.gaps(slope, self.eif[:, [k]]).max() > 10.0 ** (2 - c.digits):
            where = ", ".join(f"{v} = {x}" for v, x in c.points[k].items())
            raise _Disagreement(
                f"At {where} the derived formula gives {listed(floats(self.eif[:, k]))} and the numeric route "
                f"{listed(floats(slope[:, 0]))}, so neither can be trusted. `conditions` may show why."
            )

    def _compare(self) -> None:
        c = self.c
        self.eif, self.values = c.eif_at(c.points), c.candidate_at(c.points)
        gaps = c.gaps(self.values, self.eif)
        if not np.all(np.isfinite(gaps)):
            raise Undefined("It is not a finite number at a point where the EIF is one.")
        self.component, self.worst = map(int, np.unravel_index(gaps.argmax(), gaps.shape))
        self.gap = float(gaps.max())

    def run(self) -> Evidence:
        c = self.c
        self._compare()
        while self.gap <= c.tolerance and needs_sieve(c.setting.model) and c.digits < self.claim.digits:
            reached, c.digits = c.digits, min(2 * c.digits, self.claim.digits)
            try:
                self._compare()
            except (NoConvergence, LimitExceeded):
                reason = (
                    f"The candidate agrees with the numeric route to {reached} digits, and its sieve reaches no more."
                )
                return Evidence("undecided", f"{reason} To accept that, pass digits={reached}.")
        if self.gap <= c.tolerance and c.formula and not c.function and not self.claim.proved:
            spread, point = c.hidden_gap()
            if point is not None:
                c.points.append(point)
                self._compare()
                if self.gap <= c.tolerance:
                    reason = f"The candidate differs from the EIF by {spread:.1e} in root mean square, but at no point found."
                    return Evidence("undecided", reason)
        if self.gap <= c.tolerance:
            return Evidence("efficient")
        if self.gap < 10.0**-self.claim.digits:
            return Evidence(
                "undecided", f"The candidate differs from the formula by {self.gap:.1e}. Ask for more digits."
            )
        self.confirm(self.worst)
        return self._not_efficient()

    def _not_efficient(self) -> Evidence:
        c, k = self.c, self.component
        slips = Slips(floats(self.values - self.eif)[k], c.tolerance * c.sizes[k] / (10 if c.formula else 1))
        psi = (
            0.0
            if not c.problem.parts
            else floats(c.evaluator([c.problem.lower(c.problem.parts[k])], [{}], [c.sizes[k]]))[0, 0]
        )
        finding = slips.overall(floats(self.eif[k]), psi) if c.formula or len(c.points) > 4 else None
        if finding is not None and len(c.sizes) == 1 and not c.setting.model.statements:
            return self._wrong("", finding)
        if c.function and self.gap < _FLOAT_NOISE and not (finding or self._term(slips)):
            reason = (
                f"The candidate differs from the EIF by {self.gap:.1e} of its size, which may be float64's rounding."
            )
            return Evidence("undecided", f"{reason} Write it as an expression.")
        if not c.setting.model.statements:
            return self._wrong("In a nonparametric model the EIF is the only gradient.", finding or self._term(slips))
        test = self._gradient_test()
        if finding is not None and self.gap < 10 * test.tolerance:
            return self._wrong("", finding)
        if offset := test.offset():
            return self._wrong(f"It is not centred: its mean is {offset:.6g}.", finding or self._term(slips))
        if not test.projects_to_eif([c.points[j] for j in dict.fromkeys([self.worst, *self.largest[:2]])]):
            return self._wrong("Its projection onto the tangent space is not the EIF.", finding or self._term(slips))
        if self.gap < 100 * test.tolerance:
            return Evidence(
                "undecided", f"The candidate differs from the EIF by {self.gap:.1e}, too little to say how."
            )
        try:
            return Evidence("inefficient", relative_efficiency=test.relative_efficiency())
        except DivergentIntegral:
            return self._wrong("Its variance is infinite.", None)

    def _gradient_test(self) -> GradientTest:
        """A Python function that matches the nonparametric gradient is tested as that expression."""
        c, derivation = self.c, self.claim.derivation
        if c.function and derivation:
            try:
                graphs = list(map(c.graph, entries(derivation.gradient)))
                if c.gaps(self.values, np.array(c.evaluator(graphs, c.points, c.sizes))).max() <= c.tolerance:
                    return GradientTest(c, graphs, False)
            except SymEIFError:  # the parameter may have no gradient outside the model
                pass
        return GradientTest(c, c.candidate, bool(c.function))

    def _values(self, expr: sp.Expr) -> np.ndarray:
        c = self.c
        try:
            return floats(c.evaluator([c.graph(expr)], c.points, [c.sizes[self.component]])[0])
        except SymEIFError:
            return np.full(len(c.points), np.nan)

    def _term(self, slips: Slips) -> Finding | None:
        claim, k = self.claim, self.component
        wanted = terms_of(entries(claim.derivation.eif)[k]) if claim.derivation else []
        return slips.in_one_term(wanted, [] if self.c.function else terms_of(claim.candidate[k]), self._values)

    def _components(self) -> Finding | None:
        """The variables whose components E[f | it and the earlier ones] − E[f | the earlier ones] differ."""
        c, k, variables = self.c, self.component, self.claim.model.variables
        if c.function or not self.claim.derivation or len(variables) == 1:
            return None
        error = self.claim.candidate[k] - entries(self.claim.derivation.eif)[k]
        points = [c.points[j] for j in dict.fromkeys([self.worst, *range(min(5, len(c.points)))])]
        try:
            levels = [c.graph(mean(error, variables[:j])) for j in range(len(variables) + 1)]
            steps = [after - before for before, after in zip(levels, levels[1:])]
            found = np.abs(floats(c.evaluator([g.add(step) for step in steps], points, [c.sizes[k]] * len(steps))))
        except SymEIFError:
            return None
        differing = [v for v, row in zip(variables, found) if row.max() > c.tolerance * c.sizes[k]]
        if not 0 < len(differing) < len(variables):
            return None
        return Finding(
            f"Of the variables' components, each given the earlier ones, only those of {listed(differing)} differ."
        )

    def _wrong(self, why: str, finding: Finding | None) -> Evidence:
        c, point = self.c, self.c.points[self.worst]
        example = Counterexample(
            c.law,
            {**point, **c.setting.constants},
            c.numbers(self.values[:, self.worst], self.claim.digits),
            c.numbers(c.slope(point), c.digits),
        )
        findings = [Finding(f"Look at entry {self.component} of the vector.")] if len(c.sizes) > 1 else []
        findings += [Finding(why)] if why.startswith("It is not centred") and finding is None else []
        findings += [finding] if finding else []
        if (finding is None or finding.term is not None) and (components := self._components()):
            findings.append(components)
        return Evidence(
            "wrong", f"It differs from the EIF. {why}".strip(), findings=tuple(findings), counterexample=example
        )
