"""The paper's figures of a study. The smallest ε is at the top and the largest λ at the left."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import SymEIFError
from ..numbers import approximate, entries, real_number
from ..numeric.automatic import check_differentiable
from ..printing.figures import BLUE, VERMILION, axes, literal
from .cells import Cell, Job
from .grid import GridValue
from .heatmap import heatmap, outline, powers_of_ten
from .labels import check_component, short, where
from .plateau import Plateau, neighbours
from .reference_eif import eif_at, formula

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass
class Sheet:
    """One component of a study, with its rows and columns in the order in which they are drawn."""

    job: Job
    rows: Sequence[GridValue]
    columns: Sequence[GridValue]
    cells: Mapping[tuple[GridValue, GridValue], Cell]
    width: int
    component: int

    def __post_init__(self) -> None:
        self.component = check_component(self.component, self.width)

    def each(self, function: Callable[[Decimal], Any], failed: Any) -> list[list[Any]]:
        parts = [[self.cells[epsilon, lam].parts for lam in self.columns] for epsilon in self.rows]
        return [[function(Decimal(cell[self.component])) if cell else failed for cell in row] for row in parts]

    def pick(self, value: Any) -> Decimal:
        return Decimal(str(entries(value)[self.component]))

    def title(self, ax: "Axes", what: str, detail: str) -> None:
        component = f", component {self.component}" if self.width > 1 else ""
        point = where(self.job.point)
        place = f" at {literal(point)}" if len(point) < 45 else ""
        ax.set_title(f"{what}{place}{component}\n{detail}", fontsize="medium")

    def draw(self, ax: "Axes | None", what: str, detail: str, plateau: Plateau | None, **colours: Any) -> "Axes":
        ax = axes(ax, min(10, max(6, 2.4 + 0.58 * len(self.columns))), min(8, max(3.4, 1.6 + 0.32 * len(self.rows))))
        failed = "; hatched cells failed" if any(cell.failure for cell in self.cells.values()) else ""
        self.title(ax, f"{self.job.bits}-bit {what}" if self.job.bits else what.capitalize(), detail + failed)
        inside = set(plateau.cells if plateau else ())
        outline(ax, np.array([[(e.shown, lam.shown) in inside for lam in self.columns] for e in self.rows]))
        heatmap(ax, self.rows, self.columns, **colours)
        return ax


class Errors:
    """Distances from the true value: in percent of it, as in the paper, unless it is zero."""

    def __init__(self, sheet: Sheet, truth: Any) -> None:
        job = sheet.job
        if truth is None:
            check_differentiable(job.problem, job.point)
            name, value = eif_at(job.problem, formula(job.problem), job.point)
            self.truth = sheet.pick(value)
        else:
            name, self.truth = "given value", _given(truth, sheet)
        self.detail = f"against the {name}, {_minus(format(self.truth, '.7g'))}"
        self.label = "absolute error (%)" if self.truth else "absolute error"
        self.scale = abs(self.truth) / 100 or Decimal(1)
        self.floor = (3 if self.truth else 1) - job.digits  # log10 of the least error that the digits can show

    def __call__(self, slope: Decimal) -> Decimal:
        return abs(slope - self.truth) / self.scale

    def log(self, slope: Decimal) -> float:
        return max(_log(self(slope)), self.floor)

    def text(self, slope: Decimal) -> str:
        error = self(slope)
        if _log(error) < self.floor:
            return f"<1e{self.floor}"
        if 0.01 <= error < 999:
            return format(float(error), ".3g" if error >= 1 else ".2g")
        return f"{error:.0e}".replace("+", "")


def _given(truth: Any, sheet: Sheet) -> Decimal:
    truth = getattr(truth, "value", truth)
    parts = list(truth) if isinstance(truth, list | tuple | np.ndarray) else entries(truth)
    if len(parts) not in (1, sheet.width):
        raise SymEIFError(f"truth has {len(parts)} entries, and the parameter has {sheet.width}.")
    part = parts[sheet.component if len(parts) > 1 else 0]
    return Decimal(str(approximate(real_number(part, "truth"), sheet.job.digits + 5)))


def _log(size: Decimal) -> float:
    return float(size.log10()) if size else -math.inf


def _minus(text: str) -> str:
    return "−" + text[1:] if text.startswith("-") else text


def _unsteadiness(sheet: Sheet) -> list[list[float]]:
    """log10 of each slope's largest change to a neighbouring cell."""
    rows = sheet.each(lambda slope: slope, None)
    found = {(i, j): slope for i, row in enumerate(rows) for j, slope in enumerate(row) if slope is not None}
    logs = sheet.each(lambda slope: 0.0, math.nan)
    for (i, j), slope in found.items():
        changes = [abs(slope - found[place]) for place in neighbours((i, j)) if place in found]
        logs[i][j] = _log(max(changes)) if changes and (slope or not sheet.job.bits) else math.inf
    return logs


def slopes(sheet: Sheet, plateau: Plateau | None, decimals: int, ax: "Axes | None") -> Any:
    """Slopes differ by many powers of ten, so the colour is the distance from the plateau, or else from neighbours."""
    centre = sheet.pick(plateau.value) if plateau else Decimal(0)
    return sheet.draw(
        ax,
        "secant slope",
        f"plateau at {_minus(f'{centre:.{decimals}f}')}" if plateau else f"no plateau to {decimals} decimals",
        plateau,
        logs=sheet.each(lambda slope: _log(abs(slope - centre)), math.nan) if plateau else _unsteadiness(sheet),
        texts=sheet.each(lambda slope: _minus(short(slope, decimals)), ""),
        limits=(-decimals - 0.3, max(0, centre.adjusted()) + 3),
        label="distance from the plateau" if plateau else "change to the next cell",
    )


def errors(sheet: Sheet, truth: Any, plateau: Plateau | None, ax: "Axes | None") -> "Axes":
    error = Errors(sheet, truth)
    return sheet.draw(
        ax,
        "secant's error",
        error.detail,
        plateau,
        logs=sheet.each(error.log, math.nan),
        texts=sheet.each(error.text, ""),
        limits=(min(max(error.floor, -8), 0), 3),
        label=error.label,
    )


def derivative(sheet: Sheet, truth: Any, ax: "Axes | None") -> "Axes":
    problem, values, failures = sheet.job.problem, {}, []
    for lam in sheet.columns:
        try:
            values[lam.log] = sheet.pick(problem.numbers(problem.derivative(sheet.job.point, lam.exact)))
        except SymEIFError as failure:
            failures.append((lam.log, failure))
    if not values:
        raise failures[0][1]
    error, ax = Errors(sheet, truth), axes(ax, 6.4, 4)
    logs = list(map(error.log, values.values()))
    ax.plot(list(values), logs, "o-", color=BLUE)
    if min(logs) <= error.floor:
        ax.axhline(error.floor, color="grey", linestyle=":", label=f"the limit of {sheet.job.digits} digits")
    if failures:
        ax.plot([x for x, _ in failures], [max(logs)] * len(failures), "x", color=VERMILION, label="failed")
    if failures or min(logs) <= error.floor:
        ax.legend(loc="upper right")
    first, last = sheet.columns[0].log, sheet.columns[-1].log
    margin = max(0.5, (first - last) / 25)
    ax.set_xlim(first + margin, last - margin)
    ax.set_ylim(math.floor(min(logs)) - 0.5, math.ceil(max(logs)) + 0.5)
    powers_of_ten(ax.xaxis)
    powers_of_ten(ax.yaxis)
    ax.set(xlabel="λ", ylabel=error.label)
    ax.grid(alpha=0.3)
    sheet.title(ax, "Error of the analytic derivative", error.detail)
    return ax
