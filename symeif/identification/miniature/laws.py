"""Random laws of a small finite version of a model, and the directions in which the model lets them move.

A law's coordinates are the logarithms of its masses, and then the values of the unknowns.
"""

import random
from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from ...language.cells import Cell
from ...language.variables import in_order
from ...models.model import Model
from ...models.restrictions.independence import Independent
from .grid import restrictions_of
from .tables import CellTable, Matrix, NoMiniature, classes

Vector = NDArray[np.float64]
Question = Callable[[CellTable], Matrix]
_STEP = 1e-30
_MOST_UNKNOWNS = 100


class Degenerate(Exception):
    """This draw settles nothing: it did not reach the model, or a rank is in doubt there."""


def all_gaps(restrictions: Sequence[Independent | sp.Expr], table: CellTable) -> Matrix:
    parts = [np.zeros((1, 0)), *map(table.gaps, restrictions)]
    return np.hstack([np.broadcast_to(part, (len(table.masses), part.shape[1])) for part in parts])


def split(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """Orthonormal bases of the row space and of the null space, as columns. Rows of mere rounding do not count."""
    lengths = np.linalg.norm(matrix, axis=1)
    rows = matrix[lengths > 1e-10] / lengths[lengths > 1e-10, None]
    _, sizes, right = np.linalg.svd(np.vstack([rows, np.zeros(matrix.shape[1])]))
    if np.any((sizes > 1e-9) & (sizes < 1e-6)):
        raise Degenerate
    return right[: np.sum(sizes > 1e-8)].T, right[np.sum(sizes > 1e-8) :].T


class RandomLaw:
    """Random masses on some cells, and random values for the symbols and functions of a model and of `also`."""

    def __init__(self, model: Model, cells: Sequence[Cell], also: sp.Tuple, seed: int) -> None:
        self.model, self.size, self.restrictions = model, len(cells), restrictions_of(model)
        if not cells:
            raise NoMiniature
        self.columns = {v: np.array([[float(cell[v]) for cell in cells]]) for v in cells[0]}
        self._firsts, numbers = classes([self.columns[v] for v in model.observed_variables], self.size)
        self._pooling = (numbers[:, None] == np.arange(len(self._firsts))).astype(float)
        rng = random.Random(seed)
        known = in_order({*model.constants, *also.free_symbols} - {*model.unknowns, *self.columns})
        self._known = {s: np.array([[rng.uniform(0.2, 0.8)]]) for s in known}
        numbers_sought = (u for u in model.unknowns if isinstance(u, sp.Symbol))
        self._places: dict[object, int] = {u: k for k, u in enumerate(numbers_sought, self.size)}

        draw = np.array(
            [rng.uniform(-0.6, 0.6) for _ in cells] + [rng.uniform(0.3, 0.7) for _ in range(_MOST_UNKNOWNS)]
        )
        self._room = len(draw)
        self.gaps(table := self.table(draw[None]))  # which meets each value of an unknown function
        for part in also:
            table.at(part, self.columns)
        self._room = self.size + len(self._places)
        self.coordinates = draw[: self._room]

    def enter_model(self) -> "RandomLaw":
        self.coordinates = self.solved(self.gaps, self.coordinates)
        return self

    def table(self, coordinates: Matrix) -> CellTable:
        def function(name: object, arguments: tuple[float, ...]) -> Matrix:
            if self._places.get((name, arguments), self.size + len(self._places)) >= self._room:
                raise NoMiniature
            return coordinates[:, [self._places.setdefault((name, arguments), self.size + len(self._places))]]

        masses = np.exp(coordinates[:, : self.size] + 0j)
        unknown = {s: coordinates[:, [k]] + 0j for s, k in self._places.items() if isinstance(s, sp.Symbol)}
        return CellTable(self.columns, masses / masses.sum(axis=1, keepdims=True), self._known | unknown, function)

    def gaps(self, table: CellTable) -> Matrix:
        return all_gaps(self.restrictions, table)

    def observed(self, table: CellTable) -> CellTable:
        """What is seen of a table of the full data."""
        columns = {v: self.columns[v][:, self._firsts] for v in self.model.observed_variables}
        return CellTable(columns, table.masses @ self._pooling, table.numbers, table.functions)

    def value(self, question: Question, coordinates: Vector | None = None) -> Vector:
        return question(self.table((self.coordinates if coordinates is None else coordinates)[None]))[0].real

    def slopes(self, question: Question, coordinates: Vector | None = None) -> Matrix:
        """The Jacobian, with a column for each coordinate."""
        centre = self.coordinates if coordinates is None else coordinates
        found = question(self.table(centre + 1j * _STEP * np.eye(len(centre))))
        return np.broadcast_to(found.imag / _STEP, (len(centre), found.shape[1])).T

    def solved(self, question: Question, start: Vector) -> Vector:
        """Coordinates near `start` at which the question's values are zero, by Levenberg and Marquardt's method."""
        x = start
        for _ in range(25):
            gaps, slopes = self.value(question, x), self.slopes(question, x)
            if not np.isfinite(slopes).all() or np.ptp(x[: self.size]) > 12:
                break
            lengths = np.maximum(np.linalg.norm(slopes, axis=1), 1e-2)
            gaps, slopes = gaps / lengths, slopes / lengths[:, None]
            if np.abs(gaps).max(initial=0) < 1e-12:
                return x
            damping = min(gaps @ gaps, 1) / 10 + 1e-12
            step = np.linalg.solve(slopes.T @ slopes + damping * np.eye(len(x)), slopes.T @ gaps)
            x = x - step / max(1, np.abs(step[: self.size]).max())
        raise Degenerate

    def observed_scores(self, restrictions: Sequence[Independent | sp.Expr]) -> int:
        """The dimension of the scores of the observed law that some restrictions on that law allow."""
        seen, count = self.observed(self.table(self.coordinates[None])), len(self._firsts)
        centre = np.concatenate([np.log(seen.masses[0].real), self.coordinates[self.size :]])
        steps = centre + 1j * _STEP * np.eye(len(centre))
        unknowns = self.table(np.hstack([np.zeros((len(steps), self.size)), steps[:, count:]]))
        moved = CellTable(seen.columns, np.exp(steps[:, :count]), unknowns.numbers, unknowns.functions)
        tangents = split(all_gaps(restrictions, moved).imag.T / _STEP)[1]
        return split(tangents[:count].T)[0].shape[1] - 1  # a constant is no score
