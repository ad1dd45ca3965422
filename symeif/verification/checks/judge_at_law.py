"""What one law says of a claim."""

from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto

import numpy as np
import sympy as sp

from ...budget import current_limits, limits
from ...errors import (
    DivergentIntegral,
    LimitExceeded,
    NoConvergence,
    NotDifferentiable,
    NotIdentified,
    SymEIFError,
    Undefined,
)
from ...language.variables import listed
from ...numbers import brief
from ..claim import Claim
from ..diagnosis.explain_error import Diagnosis
from ..diagnosis.fit_error import Finding
from ..parts.find_parts import Bend
from ..points import Point, floats
from ..random_laws.draw_law import Goal, Setting, draw_law
from ..report import Counterexample, Evidence
from .check_gradient import GradientTest
from .compare_values import ARM_DIGITS, PointComparison
from .exercise_parts import exercised, sides_reached

_NO_NUMBERS = (NotDifferentiable, NotIdentified, NoConvergence, Undefined, LimitExceeded)
_FLOAT_NOISE = 1e-9  # what cancellation in a float64 function might reach
_SIEVE_DIGITS = (4, 6)  # the steps in which a sieve is taken toward the digits asked for
_LATER_DIGITS = {False: 7, True: 4}  # without a sieve and with one
_SPARE_NODES = 1e5  # what one integral may cost in a step that nobody asked for


class _Doubt(Exception):
    """Something that leaves the verdict undecided."""


class _Cover(Enum):
    """Where the numeric route is to confirm the derived formula."""

    NONE = auto()  # it has done so already
    POINT = auto()
    ARMS = auto()


def at_random_law(claim: Claim, goal: Goal, thorough: bool) -> Evidence:
    """After the first law fewer digits will do, since a tiny error would have shown there."""
    brisk = claim if thorough or claim.strict else replace(claim, digits=_LATER_DIGITS[claim.in_sieve])
    plain = claim.proved and claim.in_sieve
    try:
        setting = draw_law(claim.model, claim.expressions, claim.known, claim.seed, goal, _steps(brisk)[0] + 4, plain)
        found = at_law(brisk, setting, thorough)
        if brisk is not claim and not claim.in_sieve and found.verdict in ("wrong", "undecided"):
            return at_law(claim, setting, thorough)
        return found
    except SymEIFError as error:
        return Evidence(None, str(error))


def _steps(claim: Claim) -> list[int]:
    """The digits to which to compare, in turn. A proof needs numbers only to confirm the derived formula."""
    if claim.proved:
        return [min(claim.digits, 3 if claim.in_sieve else ARM_DIGITS)]
    if claim.in_sieve and not claim.strict:
        return [digits for digits in _SIEVE_DIGITS if digits <= claim.digits]
    return [*(digits for digits in _SIEVE_DIGITS if claim.in_sieve and digits < claim.digits), claim.digits]


def at_law(claim: Claim, setting: Setting, thorough: bool) -> Evidence:
    """The numeric route must confirm the formula: in every arm if the trial is `thorough`, and else at one point."""
    first, *later = _steps(claim)
    found = _at_digits(claim, setting, first, _Cover.ARMS if thorough else _Cover.POINT)
    for digits in later:
        if found.verdict in ("wrong", None):
            break
        if found.verdict == "undecided":
            found = _at_digits(claim, setting, digits, _Cover.ARMS) if found.gap else found
            continue
        with limits(nodes=current_limits().nodes if claim.strict else min(current_limits().nodes, _SPARE_NODES)):
            finer = _at_digits(claim, setting, digits, _Cover.NONE)
        if finer.verdict is None or (finer.verdict == "undecided" and not finer.gap):
            reason = (
                f"It looks {found.verdict} to {found.digits} digits, and the sieve that solves this model's equations "
                f"reaches no more. To accept that, pass digits={found.digits}."
            )
            return replace(found, verdict="undecided", reason=reason) if claim.strict else found
        found = replace(finer, numeric_points=max(finer.numeric_points, found.numeric_points))
    return found


def _at_digits(claim: Claim, setting: Setting, digits: int, cover: _Cover) -> Evidence:
    trial = None
    try:
        trial = _Trial(comparison := PointComparison(claim, setting, digits), cover)
        found = trial.run()
        if setting.drawn and found.verdict != "wrong":
            found = replace(found, sides=sides_reached(comparison), exercised=exercised(comparison, claim.parts))
    except _Doubt as doubt:
        return Evidence("undecided", str(doubt), setting.law, trial.gap if trial else None)
    except _NO_NUMBERS as error:
        if trial is None:
            return Evidence(None, str(error), too_dear=isinstance(error, LimitExceeded))
        return Evidence("undecided", f"The candidate could not be compared with the EIF. {error}", setting.law)
    found = replace(found, law=setting.law, gap=trial.gap, special=setting.special, digits=digits)
    return replace(found, points=len(comparison.points), numeric_points=comparison.slopes_taken)


class _Trial:
    """Making one finds the EIF by both routes; `run` judges the candidate."""

    def __init__(self, comparison: PointComparison, cover: _Cover) -> None:
        self.c, self.claim, self.gap, self.worst = comparison, comparison.claim, 0.0, 0
        self.eif = comparison.eif_at(comparison.points)
        least = np.abs(comparison.relative(self.eif)).min(axis=0)
        self.largest = list(np.argsort(-least, kind="stable"))
        with suppress(*_NO_NUMBERS):  # `run` reports a candidate that cannot be evaluated
            self._agrees()
        self.cover = cover
        if self.gap <= comparison.tolerance:
            self._confirm_formula()
        else:
            self._confirm_gap()

    def _confirm_formula(self) -> None:
        """A few digits are enough, since a term that a formula has lost is not small."""
        places = {_Cover.NONE: [], _Cover.POINT: self.largest[:1], _Cover.ARMS: range(self.c.covering)}
        for k in places[self.cover]:
            self._confirm(k, min(self.c.digits, 3 if self.claim.in_sieve else ARM_DIGITS))

    def _confirm_gap(self) -> None:
        """Confirm the formula where the candidate is furthest from it, to enough digits to tell the two apart.

        Both routes may make the same error in one sieve, so there the numeric route has to settle.
        """
        needed = max(3 - int(np.log10(self.gap)), 3 if self.claim.in_sieve else ARM_DIGITS)
        self._confirm(self.worst, min(needed, self.c.digits), settled=self.claim.in_sieve)

    def _confirm(self, k: int, digits: int, settled: bool = False) -> None:
        """Refuse to go on unless the numeric route gives the formula's value at point number k."""
        c = self.c
        if c.formula and (slopes := c.dissent(c.points[k], self.eif[:, [k]], digits, settled)):
            where = ", ".join(f"{v} = {brief(x, 6)}" for v, x in c.points[k].items())
            raise _Doubt(
                f"At {where} the derived formula gives {listed(floats(self.eif[:, k]))} and the numeric route "
                f"{listed(floats(slopes))}, so neither can be trusted. The function conditions may show why."
            )

    def _agrees(self) -> bool:
        """Compare the two at every point."""
        c = self.c
        self.values = c.candidate_at(c.points)
        gaps = c.gaps(self.values, self.eif)
        if not np.all(np.isfinite(gaps)):
            raise Undefined("It is not a finite number at a point where the EIF is one.")
        self.entry, self.worst = map(int, np.unravel_index(gaps.argmax(), gaps.shape))
        self.gap = float(gaps.max())
        return self.gap <= c.tolerance

    def _agrees_between_points(self) -> bool:
        c = self.c
        if c.vanishes:
            self._check_zero()
        if self.claim.proved:
            return True
        if not all(self._agrees_at(c.peak_of_eif(k)) for k in c.missed_entries()):
            return False
        if c.missed_entries():
            raise _Doubt("The EIF's variance lies in a region so rare at this law that no point was found in it.")
        if c.function:
            return True
        if not c.formula:
            if offset := GradientTest(c, self.values).offset():
                raise _Doubt(
                    f"The candidate agrees with the EIF at every point tried, yet its mean is {brief(offset, 3)}."
                )
            return True
        spread, point = c.hidden_gap()
        if point is not None and self._agrees_at(point):
            raise _Doubt(f"The candidate differs from the EIF by {spread:.1e} on average, but at no point found.")
        return point is None

    def _agrees_at(self, point: Point) -> bool:
        self.c.points.append(point)
        self.eif = self.c.eif_at(self.c.points)
        return self._agrees()

    def _check_zero(self) -> None:
        """An EIF that seems to vanish gives no scale, so a tiny function could pass for it."""
        c = self.c
        if not all(c.cancels(k, self.values[k]) for k in c.vanishes):
            raise _Doubt("At this law the EIF cannot be told from zero, and the candidate is too tiny to tell from it.")
        bends = [] if c.setting.drawn else [part for part in self.claim.parts if isinstance(part, Bend)]
        shown = exercised(c, bends)
        for part in (part for part in bends if part not in shown):
            raise _Doubt(
                f"At this law the EIF cannot be told from zero, and {part.expr} is flat or straight, so a slip there "
                "would not show. Use a law at the problem's own location and scale."
            )

    def run(self) -> Evidence:
        c = self.c
        if self._agrees() and self._agrees_between_points():
            return Evidence("efficient")
        if self.gap < 10.0**-c.digits:
            raise _Doubt(f"The candidate differs from the formula by {self.gap:.1e} of its size. Ask for more digits.")
        self._confirm_gap()
        self.diagnosis = Diagnosis(c, self.entry, self.values[self.entry], self.eif[self.entry])
        if c.function and self.gap < _FLOAT_NOISE and not self.diagnosis.slip:
            raise _Doubt(
                f"The candidate differs from the EIF by {self.gap:.1e} of its size, which may be float64's rounding. "
                "Write it as an expression."
            )
        if not c.problem.model.statements:
            return self._wrong("It differs from the EIF, which in a nonparametric model is the only gradient.")
        if self.diagnosis.overall:
            return self._wrong("It differs from the EIF by a constant or a factor, as no gradient does.")
        return self._as_gradient()

    def _as_gradient(self) -> Evidence:
        c, test = self.c, GradientTest(self.c, self.values)
        if offset := test.offset():
            return self._wrong(
                f"Its mean is {brief(offset, 6)}, and a gradient's is zero.", Finding("It is not centred.")
            )
        # A score tests a mean over all the arms.
        others = self.largest[:1] if test.has_score else range(c.covering)
        if not test.projects_to_eif([c.points[k] for k in dict.fromkeys([self.worst, *others])]):
            return self._wrong("Its projection onto the tangent space is not the EIF.")
        if self.gap < 30 * test.tolerance:
            raise _Doubt(f"The candidate differs from the EIF by {self.gap:.1e} of its size, too little to say how.")
        self._confirm_formula()
        try:
            share = test.relative_efficiency()
        except DivergentIntegral:
            return self._wrong("Its variance is infinite.")
        return Evidence("inefficient", f"to {-np.log10(test.tolerance):.0f} digits", relative_efficiency=share)

    def _wrong(self, reason: str, *fallback: Finding) -> Evidence:
        c, claim, point = self.c, self.claim, self.c.points[self.worst]
        own, eif = (c.numbers(table[:, self.worst], c.digits) for table in (self.values, self.eif))
        stated = claim.candidate
        if not c.function:
            stated = sp.ImmutableMatrix(stated) if len(stated) > 1 else stated[0]
        example = Counterexample(
            c.setting.law, {**point, **c.setting.constants}, own, eif, claim.psi, claim.model, stated
        )
        return Evidence("wrong", reason, findings=self.diagnosis.findings(*fallback), counterexample=example)
