"""A grid of times, and for each row when it is at risk and when it leaves.

A table has the grid's cells along its first axis, and rows along its last. A function is constant in a cell.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse

from ...errors import SymEIFError
from ...integration.arithmetic.arrays import Array
from ...language.variables import Discrete, Variable
from ...laws.data.frames import Data
from ..fitting.arrays import Arithmetic, HeldOutRows

NOW = sp.Symbol("the time", real=True)
_MOST_ENTRIES = 6_000_000  # of a table
_FEWEST_CELLS, _MOST_CELLS, _MOST_VALUES = 30, 128, 2000


def arm_of(node: sp.Expr) -> dict[Variable, sp.Expr]:
    """The discrete conditions that a node holds at numbers."""
    return {v: x for v, x in node.moved.items() if v in node.given and isinstance(v, Discrete) and x.is_number}


def where(indicator: sp.Expr, data: Data) -> Array:
    """The rows in which an indicator is one."""
    return np.broadcast_to(Arithmetic(data, {}).value(indicator, HeldOutRows(0, np.arange(data.size))) == 1, data.size)


def pick(table: Array, index: Any) -> Array | float:
    """The entries of a table in the cells `index`, which broadcasts against its other axes."""
    extra = np.ndim(index) - table.ndim + 1
    table = table.reshape(len(table), *(1,) * extra, *table.shape[1:])
    found = np.take_along_axis(table, np.reshape(index, (1,) * (table.ndim - np.ndim(index)) + np.shape(index)), 0)[0]
    return found[0] if found.shape == (1,) else found[()]


def _edges(times: Array, start: float, marks: Sequence[float], end: float, count: int) -> Array:
    """Edges near the times' quantiles and near evenly spaced points, and at the `marks`.

    An edge lies at a tied time, which ends the interval that was rounded to it, and else midway between two times.
    """
    values, counts = np.unique(times[times <= end], return_counts=True)
    chosen = np.arange(len(values))
    if len(values) > count:
        by_rank = np.searchsorted(np.cumsum(counts), np.linspace(0, counts.sum(), count))
        by_time = np.searchsorted(values, np.linspace(start, values[-1], count // 4))
        chosen = np.unique(np.r_[by_rank, by_time, np.flatnonzero(counts > counts.sum() / count) - 1].clip(0))
    places = np.where(counts > 1, values, (values + np.r_[values[1:], end]) / 2)[chosen]
    if end == times.max():
        places = places[chosen < len(values) - 1]  # so that someone is at risk in the last cell
    return np.unique(np.clip([start, *places, *marks, end], start, end))


def _values(time: Discrete, times: Array, end: float) -> Array:
    """The values of a discrete time up to the end."""
    if time.values:
        values = np.array(time.values, dtype=float)
        return values[values <= max(end, values[0])]
    first = float(time.space.inf) if time.space.inf.is_finite else times.min()
    if end - first > _MOST_VALUES:
        raise SymEIFError(f"{time} runs over more than {_MOST_VALUES} values in these data. Declare it Continuous.")
    return np.arange(first, max(end, first) + 1)


class TimeGrid:
    """Cells that cover `time` up to the last of the `marks`, or to the end of follow-up if that comes first.

    `counted` says which rows end with an event that the problem has a hazard for. The rest are censored. A censored row
    is at risk at all the events that it is tied with. Tied events happen one after another, as in Efron's method.
    """

    def __init__(self, time: Variable, data: Data, counted: Array, marks: Iterable[float]) -> None:
        self.time, self.data, self.counted, self.discrete = time, data, counted, isinstance(time, Discrete)
        self.times, used, marks = data.values(time), data.weights > 0, list(marks)
        end = min(max(marks), self.times[used].max())
        if isinstance(time, Discrete):
            self.centres = _values(time, self.times[used], end)
            self.edges, self.widths = np.r_[-np.inf, self.centres], np.ones(len(self.centres))
        else:
            start = min(*marks, float(time.space.inf) if time.space.inf.is_finite else self.times.min())
            count = int(np.clip(_MOST_ENTRIES // data.size, _FEWEST_CELLS, _MOST_CELLS))
            self.edges = _edges(self.times[used], start, marks, end if end > start else start + 1, count)
            self.centres, self.widths = (self.edges[1:] + self.edges[:-1]) / 2, np.diff(self.edges)
        self.size = len(self.centres)
        self.exits = (np.searchsorted(self.edges, self.times) - 1).clip(0)  # `size` for a row that outlasts the grid
        self._stay = np.ones(data.size) if self.discrete else self._share_of_last_cell()
        self._nodes = {k: self.centres.reshape(-1, *(1,) * k) for k in range(1, 5)}

    def _share_of_last_cell(self) -> Array:
        cells = self.exits.clip(max=self.size - 1)
        events = np.bincount(self.exits, self.counted & (self.data.weights > 0))[self.exits].clip(1)
        return np.where(
            self.counted, (events + 1) / (2 * events), (self.times - self.edges[cells]) / self.widths[cells]
        )

    def nodes(self, axes: int = 1) -> Array:
        """The cells' centres, with this many more axes. It is the same array each time, by which it is known."""
        return self._nodes[max(axes, 1)]

    def holds(self, values: Array | None) -> bool:
        return any(values is nodes for nodes in self._nodes.values())

    def cell(self, times: Array | float) -> Any:
        """The cell that a time lies in or ends."""
        return (np.searchsorted(self.edges, times) - 1).clip(0, self.size - 1)

    def at_risk(self, rows: Array, axes: int = 1) -> Array:
        """The table of 1{Z ≥ u}, averaged over each cell."""
        cells, exits = np.arange(self.size).reshape(-1, *(1,) * max(axes, 1)), self.exits[rows]
        return np.where(cells == exits, self._stay[rows], cells < exits)

    def leaving(self, rows: Array, axes: int = 1) -> Array:
        """The table of 1{Z lies in the cell}."""
        return 1.0 * (np.arange(self.size).reshape(-1, *(1,) * max(axes, 1)) == self.exits[rows])

    def at(self, table: Array, times: Any) -> Any:
        """A table's function at some times."""
        if self.holds(times):
            return table.reshape(self.size, *(1,) * (np.ndim(times) - table.ndim), *table.shape[1:])
        return pick(table, self.cell(times))

    def integrated(self, table: Array) -> Array:
        """A table's integrals from the start to each edge."""
        totals = np.cumsum(table * self.widths.reshape(-1, *(1,) * (table.ndim - 1)), axis=0)
        return np.concatenate([np.zeros_like(totals[:1]), totals])

    def up_to(self, totals: Array, times: Array | float) -> Array | float:
        """Those integrals at any times. Nothing is added beyond the grid."""
        if np.ndim(times) == 0 and times <= self.edges[0]:
            return 0.0
        cell = self.cell(times)
        share = ((times - self.edges[cell]) / self.widths[cell]).clip(0, 1)
        return (1 - share) * pick(totals, cell) + share * pick(totals, cell + 1)

    def periods(self, events: Array, count: int) -> Array:
        """For each cell, which of at most `count` runs of cells it is in. They share the `events` about equally."""
        before = (np.cumsum(events) - events / 2) / (events.sum() or 1)
        labels = np.minimum(before * count, count - 1).astype(int)
        filled = np.unique(labels[events > 0])  # a run with no events joins the next
        return np.searchsorted(filled, labels).clip(max=max(len(filled) - 1, 0))


class Cells:
    """The combinations of values that some discrete variables take in the data."""

    def __init__(self, variables: Sequence[Variable], data: Data) -> None:
        columns = np.column_stack([np.zeros(data.size), *map(data.values, variables)])
        self.values, labels = np.unique(columns, axis=0, return_inverse=True)
        self.labels, self.size = labels.ravel(), len(self.values)
        self._members = sparse.csr_array((data.weights, (np.arange(data.size), self.labels)), (data.size, self.size))

    def totals(self, table: Array, rows: Array) -> Array:
        """Weighted totals over the rows in each cell, which then lie along the last axis."""
        table = np.broadcast_to(table, np.broadcast_shapes(np.shape(table), rows.shape))
        return (table.reshape(-1, len(rows)) @ self._members[rows]).reshape(*table.shape[:-1], self.size)

    def look_up(self, totals: Array, values: Sequence[Array | float]) -> Array:
        """The entries for some values of the variables; undefined for those that the data lack."""
        points = np.stack(np.broadcast_arrays(0.0, *values), axis=-1)
        distinct, places = np.unique(points.reshape(-1, points.shape[-1]), axis=0, return_inverse=True)
        known = {tuple(row): k for k, row in enumerate(self.values.tolist())}
        index = np.array([known.get(tuple(row), -1) for row in distinct.tolist()])[places].reshape(points.shape[:-1])
        return np.where(index < 0, np.nan, pick(np.moveaxis(totals, -1, 0)[..., None], index.clip(0)))[()]
