"""Finds the region of a study where the slope stands still, from the slopes alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from ..numbers import Number, brief, entries
from ..printing.display import Block, Displayed, Heading, TextTable
from .grid import GridValue, Scales

Place = tuple[int, int]
Slope = Sequence[Fraction]

_TENFOLD = 1 - 1e-9  # in log10


@dataclass(frozen=True, repr=False)
class Plateau(Displayed):
    """The `value` to `decimals` decimals, the `cells` (ε, λ) that round to it, and the steadiest of them, at
    `epsilon` and `lam`."""

    value: Any
    decimals: int
    cells: tuple[tuple[Number, Number], ...]
    epsilon: Number
    lam: Number

    @property
    def recommended(self) -> tuple[Number, Number]:
        return self.epsilon, self.lam

    @property
    def text(self) -> str:
        return ", ".join(f"{part:.{self.decimals}f}" for part in entries(self.value))

    def __float__(self) -> float:
        return float(self.value)

    def _blocks(self) -> Sequence[Block]:
        row = self.text, len(self.cells), brief(self.epsilon), brief(self.lam)
        return [Heading("Plateau"), TextTable(("value", "cells", "recommended ε", "recommended λ"), [row])]


def gap(a: Slope, b: Slope) -> Fraction:
    return max(abs(x - y) for x, y in zip(a, b))


class PlateauSearch:
    """`slopes` are those that can be trusted to `decimals`, by row and column; ε and λ both increase."""

    def __init__(
        self,
        slopes: Mapping[Place, Slope],
        rows: Sequence[GridValue],
        columns: Sequence[GridValue],
        scales: Scales,
        decimals: int,
    ) -> None:
        self.slopes, self.decimals, self.unit = slopes, decimals, Fraction(1, 10**decimals)
        self.rows = [_tenfold(rows, i) for i in range(len(rows))]
        self.columns = [
            _tenfold(columns, j, scales.widest) if scales.smoothed else range(j, j + 1) for j in range(len(columns))
        ]
        self.small = [(i, j) for i, j in sorted(slopes) if scales.height(rows[i], columns[j]) < -1]
        self.tops = {j: i for i, j in reversed(self.small)}

    def found(self) -> tuple[Slope, Place, set[Place]] | None:
        """The rounded value, its steadiest cell, and all its cells.

        A plateau holds a block that spans a factor of ten in ε and in λ, where the perturbation is small and the
        kernel narrow. Nothing nearer to the limit may contradict it.
        """
        spreads = {place: spread for place in self.small if (spread := self._spread(place)) <= self.unit}
        for place in sorted(spreads, key=lambda place: (spreads[place], -place[0], -place[1])):
            value = [round(part, self.decimals) for part in self.slopes[place]]
            reach = self.unit / 2
            if gap(self.slopes[place], value) > reach * Fraction(9999, 10000):  # a tie, which cells pass on both sides
                reach *= Fraction(101, 100)
            near = {other for other, slope in self.slopes.items() if gap(slope, value) <= reach}
            if near.issuperset(self._block(place)) and not self._contradicted(place):
                return value, place, _connected(place, near)
        return None

    def _block(self, place: Place) -> list[Place]:
        return [(i, j) for i in self.rows[place[0]] for j in self.columns[place[1]]]

    def _spread(self, place: Place, block: Sequence[Place] | None = None) -> Fraction:
        """How far the slopes of a block stray from that at its corner; too far, if one is missing."""
        block = self._block(place) if block is None else block
        if not block or not all(other in self.slopes for other in block):
            return 2 * self.unit
        return max(gap(self.slopes[place], self.slopes[other]) for other in block)

    def _contradicted(self, place: Place) -> bool:
        """Whether a smaller ε gives another value: at this λ, or at a smaller one where the slope has settled."""
        for j, i in self.tops.items():
            if j <= place[1] and gap(self.slopes[i, j], self.slopes[place]) > self.unit:
                settled = self._spread((i, j), [(k, j) for k in self.rows[i]]) <= self.unit
                if settled or j == place[1]:
                    return True
        return False


def _tenfold(steps: Sequence[GridValue], start: int, most: float = float("inf")) -> range:
    """From `start` to the first step that is ten times as large; empty if there is none below 10**`most`."""
    ends = (k for k in range(start, len(steps)) if steps[start].log + _TENFOLD <= steps[k].log < most)
    return range(start, next(ends, start - 1) + 1)


def neighbours(place: Place) -> list[Place]:
    i, j = place
    return [(i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)]


def _connected(start: Place, places: set[Place]) -> set[Place]:
    found, edge = set(), {start}
    while edge:
        found |= edge
        edge = {other for place in edge for other in neighbours(place)} & (places - found)
    return found
