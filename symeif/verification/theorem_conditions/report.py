"""What `conditions` returns: the measurements, and the trends read off them."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from ...errors import SymEIFError
from ...integration.arithmetic.arrays import Array
from ...laws.kernels import read_lam
from ...numbers import approximate, brief
from ...printing.display import Block, Displayed, Heading, Text, TextTable

_STATEMENTS = {
    "A1": "P* solves the estimating equation of φ*",
    "A2": "∫ φ* d(H − P) tends to φ(x)",
    "A3": "R/ε tends to zero",
    "rate": "R/[ε(1 + r)]² stays bounded (Theorem 4)",
    "ratio": "dP*/dP stays away from 0 and ∞ (Theorem 4)",
    "slopes": "the secant slopes settle",
}
_WORDS = {True: "holds", False: "fails", None: "not measured"}


@dataclass(frozen=True)
class Measurement:
    """One pair (ε, λ). The tuples have an entry for each component of the parameter, or none if not measured.

    `residual` is ∫ φ* d((1 − ε)P + εH) / ε, `average` is ∫ φ* d(H − P), `remainder` is R/ε, and `density_ratio` holds
    the least and the greatest dP*/dP found. `failure` says why the projection could not be made.
    """

    lam: sp.Expr
    epsilon: sp.Expr
    r: float
    slope: tuple[float, ...] = ()
    residual: tuple[float, ...] = ()
    average: tuple[float, ...] = ()
    remainder: tuple[float, ...] = ()
    density_ratio: tuple[float, float] | None = None
    failure: str = ""

    @property
    def scaled_remainder(self) -> tuple[float, ...]:
        """R/[ε(1 + r)]²."""
        return tuple(x / float(self.epsilon * (1 + self.r) ** 2) for x in self.remainder if self.r < math.inf)


@dataclass(frozen=True, repr=False, eq=False)
class Conditions(Displayed):
    """`holds` says of each condition True, False, or None if it could not be measured, and `rows` has the numbers.

    `eif` is φ(x). `obstacle` says why the parameter has no regular estimator at this law, if that is so. The result
    is true if there is no obstacle and (A1), (A2) and (A3) hold.
    """

    rows: tuple[Measurement, ...]
    eif: tuple[float, ...]
    _sizes: tuple[float, ...]
    obstacle: str
    _noise: float
    _power: int  # of 1/λ, in the secant's error
    _held: bool = False  # whether φ* is φ less its mean under P*

    def __bool__(self) -> bool:
        return not self.obstacle and all(self.holds[name] for name in ("A1", "A2", "A3"))

    @property
    def r(self) -> dict[sp.Expr, float]:
        """r(λ) for each λ."""
        return {row.lam: row.r for row in self.rows}

    @cached_property
    def _runs(self) -> list[list[Measurement]]:
        """For each λ from the largest, its rows from the largest ε, if two or more were measured."""
        groups = itertools.groupby((row for row in self.rows if row.slope), lambda row: row.lam)
        return [run for _, rows in groups if len(run := list(rows)) > 1]

    @cached_property
    def holds(self) -> dict[str, bool | None]:
        found: dict[str, bool | None] = dict.fromkeys(_STATEMENTS)
        if not (runs := self._runs):
            return found
        before, last = runs[-1][-2:]
        floor = 10 * self._noise * np.array(self._sizes or np.abs(last.slope))
        found["slopes"] = self._slopes_settle(floor)
        if last.density_ratio:
            found["ratio"] = last.density_ratio[0] > 0.5 and last.density_ratio[1] < 2
        if not self.eif:
            return found
        found["A1"] = _within(last.residual, floor + np.abs(before.residual) / 3)
        found["A2"] = self._vanishes(lambda row: np.subtract(row.average, self.eif), floor)
        found["A3"] = _within(last.remainder, floor + np.abs(before.remainder) / 3)
        if all(run[-1].scaled_remainder for run in runs):
            slack = floor / float(last.epsilon * (1 + last.r) ** 2)
            ceilings = [np.abs(before.scaled_remainder)]
            ceilings += [np.abs([run[-1].scaled_remainder for run in runs[:-1]]).max(axis=0)] if runs[1:] else []
            found["rate"] = all(_within(last.scaled_remainder, 3 * ceiling + slack) for ceiling in ceilings)
        return found

    def _vanishes(self, gap: Callable[[Measurement], Any], floor: Array) -> bool:
        """Whether a gap is explained by ε at the smallest λ, or else is still shrinking with λ."""
        before, last = map(gap, self._runs[-1][-2:])
        wider = np.abs(gap(self._runs[-2][-1])) if len(self._runs) > 1 else 0
        return _within(
            last, floor + np.maximum(np.abs(last - before) / 10 * (np.abs(last) < np.abs(before)), wider / 3)
        )

    def _slopes_settle(self, floor: Array) -> bool:
        sequences = [[row.slope for row in self._runs[-1]], [run[-1].slope for run in self._runs]]
        changes = [np.abs(np.diff(sequence, axis=0)) for sequence in sequences]
        slack = floor + changes[0][-1] / 10
        return all(
            _within(steps[-1], steps[:-1].max(axis=0) / 3 + slack * k + floor)
            for k, steps in enumerate(changes)
            if len(steps) > 1
        )

    def epsilon(self, lam: Any, decimals: int = 3) -> sp.Rational:
        """A power of ten that suits this λ: with it, the secant is its limit in ε to about that many decimals.

        The secant's error is taken to be ε times the larger of (1 + r)² and its measured rate of change in ε.
        """
        lam = read_lam(lam)
        if not self._runs:
            raise SymEIFError(f"No slope could be measured, so no ε is known to suit. {self.rows[-1].failure}")
        widths, heights = [], []
        for *_, before, last in self._runs[::-1]:
            change = np.abs(np.subtract(before.slope, last.slope)).max()
            rate = math.log10(change) - _log(before.epsilon) if change else 0
            widths.append(_log(last.lam))
            heights.append(max(rate, 2 * math.log10(1 + last.r) if last.r < math.inf else 0))
        height = float(np.interp(_log(lam), widths, heights))
        power = max(0, heights[0] - heights[1]) / (widths[1] - widths[0]) if len(widths) > 1 else self._power
        height += max(0, widths[0] - _log(lam)) * power  # below the grid, go on as a power of λ
        return sp.Rational(1, 10 ** math.ceil(height + decimals + math.log10(2) - 1e-6))

    def _blocks(self) -> Sequence[Block]:
        blocks: list[Block] = [Heading("Conditions for the slopes to give the EIF")]
        blocks += [Text(self.obstacle)] if self.obstacle else []
        blocks.append(TextTable(("", "condition", ""), [(k, _STATEMENTS[k], _WORDS[x]) for k, x in self.holds.items()]))
        if self and False in (self.holds["rate"], self.holds["ratio"]):
            blocks.append(Text("Theorem 4's assumptions are enough for (A3), but (A3) does not need them."))
        if self.eif:
            blocks.append(Text(f"φ(x) = {_shown(self.eif, self._digits)}"))
            blocks += [
                Text("φ holds the solution of an equation, so φ less its mean under P* stands for φ*.")
            ] * self._held
        elif not self.obstacle:
            blocks.append(Text("(A1) to (A3) need a formula for φ, and there is none. Pass one as candidate=."))
        header = "λ", "ε", "slope", "(A1)/ε", "(A2) − φ(x)", "R/ε", "R/[ε(1+r)]²", "dP*/dP − 1"
        blocks += [Heading("Measurements"), TextTable(header, list(map(self._cells, self.rows)))]
        failures = dict.fromkeys(row.failure for row in self.rows if row.failure)
        blocks += [Text(f"Where a row is empty: {failure}") for failure in list(failures)[:1]]
        if self._runs and not self.obstacle:
            rows = [(brief(lam), f"{r:.4g}", brief(self.epsilon(lam))) for lam, r in self.r.items()]
            blocks += [Heading("Which ε suits"), TextTable(("λ", "r(λ)", "ε for three decimals"), rows)]
        return blocks

    @property
    def _digits(self) -> int:
        return round(-math.log10(self._noise))

    def _cells(self, row: Measurement) -> list[str]:
        gap = np.subtract(row.average, self.eif) if row.average else ()
        ratio = " to ".join(f"{x - 1:.1g}" for x in row.density_ratio or ())
        columns = row.residual, gap, row.remainder, row.scaled_remainder
        return [
            brief(row.lam),
            brief(row.epsilon),
            _shown(row.slope, self._digits),
            *(_shown(x, 2) for x in columns),
            ratio,
        ]


def _within(values: Any, ceiling: Array) -> bool:
    return bool(np.all(np.abs(values) <= ceiling))


def _log(number: sp.Expr) -> float:
    return float(approximate(sp.log(number, 10), 15))


def _shown(values: Any, digits: int) -> str:
    return ", ".join(f"{x:.{digits}g}" for x in values)
