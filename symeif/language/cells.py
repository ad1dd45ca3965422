"""The cells of finite variables: every way to give each of them a value."""

import itertools
import math
from collections.abc import Iterable, Iterator

import sympy as sp

from ..budget import require
from .variables import Variable

Cell = dict[Variable, sp.Expr]


def count_cells(variables: Iterable[Variable]) -> int:
    return math.prod(len(v.space) for v in variables)


def each_cell(variables: Iterable[Variable]) -> Iterator[Cell]:
    """The cells one by one, for a search that ends early. The last variable changes fastest."""
    chosen = tuple(variables)
    return (dict(zip(chosen, row)) for row in itertools.product(*(v.values for v in chosen)))


def cells_of(variables: Iterable[Variable]) -> list[Cell]:
    """All the cells, unless they are past the limit.

    >>> from symeif import Binary
    >>> cells_of([Binary("A"), Binary("B")])[:3]
    [{A: 0, B: 0}, {A: 0, B: 1}, {A: 1, B: 0}]
    """
    chosen = tuple(variables)
    require_cells(count_cells(chosen))
    return list(each_cell(chosen))


def require_cells(count: int) -> None:
    require("entries", count, "cells in one table", "Use fewer discrete variables together, or fewer values")
