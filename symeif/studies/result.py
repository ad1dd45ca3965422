"""`Study`: a grid of slopes, with its plateau, its table and its exports."""

import csv
import io
import math
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import SymEIFError
from ..numbers import brief, entries, real_number
from ..numeric.evaluation import evaluate
from ..printing.display import Block, Displayed, Heading, Text, TextTable
from ..printing.figures import optional
from . import slope_plots
from .cells import Cell, Job, number
from .grid import GridValue, Scales, log10, step, typed
from .labels import short, where
from .plateau import Plateau, PlateauSearch

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS, _MOST_COLUMNS = 20, 10  # that the table shows


def check_decimals(decimals: Any) -> int:
    if isinstance(decimals, bool) or not isinstance(decimals, int | np.integer) or not 0 <= decimals <= 10_000:
        raise SymEIFError(f"decimals must be a whole number from 0 to 10,000, not {decimals!r}.")
    return int(decimals)


class Study(Displayed):
    """What `study` returns.

    `values[i, j]` is the slope at `epsilons[i]` and `lambdas[j]`, and so is `study[ε, λ]`. It is None where a cell
    failed, and `failures[ε, λ]` says why.
    """

    def __init__(
        self,
        job: Job,
        scales: Scales,
        rows: Sequence[GridValue],
        columns: Sequence[GridValue],
        cells: Sequence[Sequence[Cell]],
        doubt: str | None,
    ) -> None:
        self._job, self._scales, self._doubt = job, scales, doubt
        self._rows = sorted(rows, key=lambda epsilon: epsilon.shown)
        self._columns = sorted(columns, key=lambda lam: -lam.shown)
        self._cells = {(e, lam): cell for e, row in zip(rows, cells) for lam, cell in zip(columns, row)}
        self.epsilons, self.lambdas = (tuple(s.shown for s in steps) for steps in (rows, columns))
        self.digits, self.bits = job.digits, job.bits
        self.failures = {(e.shown, lam.shown): c.failure for (e, lam), c in self._cells.items() if c.failure}
        self.values = np.empty((len(rows), len(columns)), dtype=object)
        for i, j in np.ndindex(self.values.shape):
            self.values[i, j] = job.value(cells[i][j])

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple) or len(key) != 2:
            raise SymEIFError("Look a cell up by its ε and λ, as study[1e-8, 1e-2], or by place in study.values.")
        epsilon, lam = (step(typed(value, real_number(value, "ε or λ")), self.digits).shown for value in key)
        if epsilon not in self.epsilons or lam not in self.lambdas:
            raise SymEIFError(f"The study has no cell at ε = {epsilon}, λ = {lam}. See its .epsilons and .lambdas.")
        return self.values[self.epsilons.index(epsilon), self.lambdas.index(lam)]

    def plateau(self, decimals: int = 3) -> Plateau | None:
        """The region where the slope stands still to `decimals` decimals, or None. The true value is not consulted.

        It must span a factor of ten in both ε and λ, lie where the perturbation is small, and agree with every
        smaller λ whose slope has settled in ε. All the components of a vector must stand still.
        """
        decimals, columns = check_decimals(decimals), self._columns[::-1]
        noise = self._noise()
        slopes = {
            (i, j): [Fraction(Decimal(part)) for part in cell.parts]
            for i, epsilon in enumerate(self._rows)
            for j, lam in enumerate(columns)
            if self._resolves(cell := self._cells[epsilon, lam], decimals) and noise - epsilon.log < -decimals
        }
        found = None if self._doubt else PlateauSearch(slopes, self._rows, columns, self._scales, decimals).found()
        if found is None:
            return None
        value, (row, column), places = found
        wholes = [int(part * 10**decimals) for part in value]
        texts = tuple(f"{whole}e-{decimals}" for whole in wholes)
        rounded = Cell(texts if isinstance(self._cells[self._rows[row], columns[column]].slope, tuple) else texts[0])
        return Plateau(
            self._job.value(rounded, max(15, *(len(str(abs(whole))) for whole in wholes))),
            decimals,
            tuple((self._rows[i].shown, columns[j].shown) for i, j in sorted(places, key=lambda p: (p[0], -p[1]))),
            self._rows[row].shown,
            columns[column].shown,
        )

    def _resolves(self, cell: Cell, decimals: int) -> bool:
        """Whether a cell has that many decimals. At a fixed precision, a zero is a change that rounding lost."""
        parts = list(map(Decimal, cell.parts))
        return any(parts if self.bits else cell.parts) and all(
            not part or part.adjusted() + decimals < self._job.kept for part in parts
        )

    def _noise(self) -> float:
        """log10 of what rounding adds to Ψ(P*) − Ψ(P)."""
        job = self._job
        if not job.bits:
            return -math.inf
        sizes = [] if job.problem.is_function else entries(evaluate(job.psi, job.law, model=job.model, digits=3))
        return max([0, *map(log10, sizes)]) + 1 - job.bits * math.log10(2)

    def plot(
        self,
        kind: str = "slopes",
        *,
        ax: "Axes | None" = None,
        truth: Any = None,
        decimals: int = 3,
        component: int = 0,
    ) -> "Axes":
        """Draw one of the paper's figures, on `ax` if given, and return the axes.

        "slopes" has the slopes with their plateau to `decimals` outlined, "error" their error, and "derivative" the
        error of the analytic derivative against λ. Errors are from `truth`, by default the symbolic EIF, or the
        numeric one where there is no formula. `component` picks one entry of a vector parameter.
        """
        if kind not in ("slopes", "error", "derivative"):
            raise SymEIFError(f'There is no plot {kind!r}. Use "slopes", "error" or "derivative".')
        sheet = slope_plots.Sheet(self._job, self._rows, self._columns, self._cells, self._width, component)
        if kind == "derivative":
            return slope_plots.derivative(sheet, truth, ax)
        if kind == "error" or truth is not None:
            return slope_plots.errors(sheet, truth, self.plateau(decimals), ax)
        return slope_plots.slopes(sheet, self.plateau(decimals), decimals, ax)

    @property
    def _width(self) -> int:
        """The number of the parameter's components."""
        return max(1, len(entries(self._job.psi)), *(len(cell.parts) for cell in self._cells.values()))

    def _records(self) -> tuple[list[str], list[list[str | None]]]:
        width = self._width
        names = ["slope"] if width == 1 else [f"slope_{k}" for k in range(width)]
        rows = [[e.text, lam.text, *(c.parts or [None] * width), c.failure] for (e, lam), c in self._cells.items()]
        return ["epsilon", "lambda", *names, "failure"], rows

    def to_frame(self) -> Any:
        """A pandas frame with a row for each cell: `epsilon`, `lambda`, `slope` and `failure`.

        The numbers are mpmath's and keep every digit. A vector has the columns `slope_0`, `slope_1` and so on.
        """
        header, rows = self._records()
        data = [
            [e.shown, lam.shown, *(text and number(text, self._job.kept) for text in row[2:-1]), row[-1]]
            for (e, lam), row in zip(self._cells, rows)
        ]
        return optional("pandas", "data").DataFrame(data, columns=header, dtype=object)

    def to_csv(self, path: Any = None) -> str | None:
        """Write the rows of `to_frame` with every digit to a path or an open file, or return them as text."""
        header, rows = self._records()
        buffer = path if hasattr(path, "write") else io.StringIO()
        csv.writer(buffer, lineterminator="\n").writerows([header, *rows])
        if path is None:
            return buffer.getvalue()
        if buffer is not path:
            try:
                Path(path).expanduser().write_text(buffer.getvalue(), encoding="utf-8")
            except OSError as error:
                raise SymEIFError(f"Cannot write {path}: {error.strerror}. Give a file that you can write.") from None
        return None

    def _blocks(self) -> Sequence[Block]:
        plateau = self.plateau()
        inside = set(plateau.cells if plateau else ())
        rows, columns = _spaced(self._rows, _MOST_ROWS), _spaced(self._columns, _MOST_COLUMNS)

        def text(epsilon: GridValue, lam: GridValue, k: int) -> str:
            parts = self._cells[epsilon, lam].parts
            mark = "*" * ((epsilon.shown, lam.shown) in inside)
            return short(Decimal(parts[k]), min(3, self._job.kept - 1)) + mark if parts else "failed"

        precision = f", in {self.bits}-bit arithmetic" if self.bits else ""
        blocks: list[Block] = [Heading(f"Secant slopes at {where(self._job.point)}{precision}")]
        header = ["ε \\ λ", *(lam.label for lam in columns)]
        for k in range(self._width):
            blocks += [Text(f"Component {k}")] * (self._width > 1)
            blocks.append(TextTable(header, [[e.label, *(text(e, lam, k) for lam in columns)] for e in rows]))
        if len(rows) * len(columns) < len(self._cells):
            blocks.append(Text(f"Some of {len(self._rows)} × {len(self._columns)} cells; .to_frame() has them all."))
        elif self._job.kept > 4:
            blocks.append(Text(f"The table is rounded; .values and .to_frame() have all {self._job.kept} digits."))
        return [*blocks, *map(Text, self._notes(plateau))]

    def _notes(self, plateau: Plateau | None) -> list[str]:
        if plateau:
            best = f"ε = {brief(plateau.epsilon)}, λ = {brief(plateau.lam)}"
            notes = [f"* The plateau reads {plateau.text} on {len(plateau.cells)} cells. Recommended: {best}."]
        else:
            advice = "Rounding limits how small ε can be." if self.bits else "Try smaller λ, and ε far smaller still."
            notes = [f"No plateau to 3 decimals. {self._doubt or advice}"]
        if not self._job.smooth:
            notes.append("Nothing is smoothed, so λ has no effect.")
        kinds: dict[str, list[str]] = {}
        for reason in self.failures.values():
            kinds.setdefault(reason.partition(":")[0], []).append(reason)
        notes += [f"{len(reasons)} failed, the first with {reasons[0]}" for reasons in kinds.values()]
        return notes + ["Every reason is in .failures."] * (len(self.failures) > 1)


def _spaced(steps: Sequence[GridValue], most: int) -> list[GridValue]:
    """Evenly many of them, with the first and the last."""
    return [steps[k] for k in np.linspace(0, len(steps) - 1, min(most, len(steps))).round().astype(int)]
