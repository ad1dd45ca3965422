"""Reads a pandas or polars frame, or a mapping of arrays, into checked arrays. No row is ever dropped."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from ...errors import SymEIFError
from ...integration.arithmetic.arrays import Array
from ...language.variables import Continuous, Variable, as_variables, listed, named
from .columns import Coding, RowLabels, indicators, read_column

Completion = Callable[[Mapping[Variable, Array]], dict[Variable, Array]]


@dataclass
class Data(RowLabels):
    """The observations. `numbers` has the variables that are one number a row, and `features` has every variable as
    a matrix for learners, made as its `codings` say. `levels` lists the values of a variable whose features are
    indicators of them. `weights` have mean one, and `clusters` number the independent groups of rows from zero.
    """

    codings: dict[Variable, list[Coding]] = field(default_factory=dict)
    numbers: dict[Variable, Array] = field(default_factory=dict)
    features: dict[Variable, Array] = field(default_factory=dict)
    levels: dict[Variable, Array] = field(default_factory=dict)
    weights: Array = field(default_factory=lambda: np.ones(0))
    weighted: bool = False
    clusters: Array | None = None

    def values(self, variable: Variable) -> Array:
        if variable not in self.numbers:
            (first, *others) = self.codings[variable]
            if not others and first.labels is not None:
                values = getattr(variable, "values", None) or range(len(first.labels))
                pairs = ", ".join(f"{str(label)!r}: {x}" for label, x in zip(first.labels[:6], values))
                raise SymEIFError(
                    f"This needs {variable} as one number a row, but {self.source(variable)} holds categories. Say "
                    f"which number each one is, as in data[{first.name!r}].map({{{pairs}}}), or make them ordered "
                    "categories."
                )
            raise SymEIFError(
                f"This needs {variable} as one number a row, but it is several, in {self.source(variable)}. Only "
                "learners can use such a variable, and only to condition on. Give each column a variable of its own."
            )
        return self.numbers[variable]

    def encode(self, variable: Variable, values: Array) -> Array:
        """The features of other values of a variable."""
        self.values(variable)
        if variable not in self.levels:
            return values[:, None]
        if not np.isin(values, self.levels[variable]).all():
            raise SymEIFError(
                f"{variable} is moved outside the categories of {self.source(variable)}. Make it numeric."
            )
        return indicators(values, self.levels[variable])

    def source(self, *variables: sp.Symbol) -> str:
        names = [repr(coding.name) for v, own in self.codings.items() if v in variables for coding in own]
        return f"the column{'s' * (len(names) > 1)} {', '.join(names)}"

    def average(self, values: Array) -> Array:
        """The weighted mean along the first axis."""
        return self.weights @ values / self.size

    def covariance(self, values: Array) -> Array:
        """The covariance of the `average` of these columns, with one independent term for each cluster."""
        terms = self.weights[:, None] * (values - self.average(values)) / self.size
        if self.clusters is not None:
            terms = np.column_stack([np.bincount(self.clusters, column) for column in terms.T])
        return terms.T @ terms

    def frame(self, variables: Sequence[Variable], features: Array) -> Any:
        """The features of some variables as a pandas frame, with the user's own names and labels.

        Any further columns are the levels of expressions.
        """
        import pandas as pd

        found, start = dict[str, Any](), 0
        for coding in (coding for v in variables for coding in self.codings[v]):
            part, start = features[:, start : start + coding.width], start + coding.width
            if coding.labels is None:
                found |= {coding.name + f"[{k}]" * (coding.width > 1): x for k, x in enumerate(part.T)}
            else:
                codes = (part @ np.arange(len(coding.labels))[-coding.width :]).astype(int)
                column = pd.Categorical.from_codes(codes, coding.labels)
                found[coding.name] = column if coding.declared else column.astype(object)
        return pd.DataFrame(found | {f"level_{k}": x for k, x in enumerate(features[:, start:].T)})


def _keys(data: Any) -> list[Any]:
    if isinstance(data, Mapping):
        return list(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return list(data.dtype.names)
    if not hasattr(data, "shape") or not hasattr(data, "columns"):
        raise SymEIFError(
            f"The data must be a pandas or polars DataFrame, or a mapping such as {{X: array}}, not a "
            f"{type(data).__name__}."
        )
    return list(data.columns)


def variables_in(data: Any, given: Sequence[Any], columns: Any) -> tuple[Variable, ...]:
    """The variables that a user listed, or a model's; failing that, the keys of `columns` or of the data."""
    if len(given) == 1 and not isinstance(given[0], Variable):
        given = getattr(given[0], "observed_variables", getattr(given[0], "variables", given[0]))
    if not given:
        given = [key for key in (columns or _keys(data)) if isinstance(key, Variable)]
    if not given:
        raise SymEIFError("Say which variables the data hold, as in Law.empirical(data, X, Y).")
    return as_variables(given, "A fitted law (put column names in columns={X: 'name'})")


def _names(variables: Sequence[Variable], columns: Any, keys: list[Any]) -> dict[Variable, list[Any]]:
    if columns is not None and not isinstance(columns, Mapping):
        raise SymEIFError(f"columns maps variables to column names, as in {{Y: 'weight'}}, not {columns!r}.")
    chosen = {named(key, variables): names for key, names in (columns or {}).items()}
    if stray := [key for key in chosen if key not in variables]:
        raise SymEIFError(f"columns has the key {listed(stray)}, which is not one of {listed(variables)}.")
    found = {}
    for v in variables:
        names = chosen.get(v, v if v in keys else v.name)
        found[v] = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
        if not found[v]:
            raise SymEIFError(f"columns gives {v} no column. Name at least one.")
        for name in found[v]:
            if keys.count(name) != 1:
                raise SymEIFError(
                    f"The data have {keys.count(name) or 'no'} column{'s' * (name in keys)} {name!r}, for {v}. Their "
                    f"columns are {_shown(keys)}. Name one with columns={{{v}: ...}}."
                )
    return found


def _column(data: Any, key: Any) -> Any:
    """pandas would call a key that can be called, as a variable can."""
    return data.iloc[:, list(data.columns).index(key)] if callable(key) and hasattr(data, "iloc") else data[key]


def _shown(keys: list[Any]) -> str:
    return ", ".join(repr(str(key)) for key in keys[:30]) + ", ..." * (len(keys) > 30)


def _parts(column: Any, name: Any) -> list[tuple[Any, str]]:
    """The columns of a frame that a mapping gives as one entry, each with its name; or else that entry."""
    if not hasattr(column, "columns"):
        return [(column, str(name))]
    if len(set(keys := list(column.columns))) != len(keys) or not keys:
        raise SymEIFError(f"The frame given for {name} needs columns with different names, not {_shown(keys)}.")
    return [(column[key], str(key)) for key in keys]


def _filled(data: Any, names: Mapping[Variable, list[Any]], complete: Completion) -> dict[Variable, Array]:
    """The numeric columns whose gaps `complete` fills."""
    found = {}
    for v, (name, *others) in names.items():
        with suppress(TypeError, ValueError):
            column = _column(data, name)
            column = column.astype(float) if hasattr(column, "isna") else column
            if not others and (numbers := np.asarray(column, dtype=float)).ndim == 1:
                found[v] = numbers
    if len(set(map(len, found.values()))) != 1:
        return {}
    return {v: numbers for v, numbers in complete(found).items() if np.isnan(found[v]).any()}


def read_data(
    data: Any,
    variables: Sequence[Variable],
    columns: Any = None,
    weights: Any = None,
    clusters: Any = None,
    complete: Completion | None = None,
) -> Data:
    """The columns of `data` for each variable: those that `columns` names, or else the one with its name.

    `complete` fills in values that a model says are not seen.
    """
    found, chosen = Data(), _names(variables, columns, _keys(data))
    filled = _filled(data, chosen, complete) if complete else {}
    for v, names in chosen.items():
        parts = [part for name in names for part in _parts(filled.get(v, _column(data, name)), name)]
        numbers, features, codings = zip(*(read_column(column, name, v, found) for column, name in parts))
        found.codings[v], found.features[v] = list(codings), np.hstack(features) if len(parts) > 1 else features[0]
        if len(parts) == 1 and numbers[0] is not None:
            found.numbers[v] = numbers[0]
            found.levels.update({} if codings[0].labels is None else {v: np.unique(numbers[0])})
    found.weights, found.weighted = np.ones(found.size), weights is not None
    if weights is not None:
        found.weights = _weights(*_extra(data, weights, "weights", found), found)
    if clusters is not None:
        found.clusters = _clusters(*_extra(data, clusters, "clusters", found), found)
    return found


def _extra(data: Any, given: Any, role: str, rows: RowLabels) -> tuple[Array, str]:
    """The cells of a column that is given by its name or as an array, and what to call it."""
    name = role
    if isinstance(given, str) or not np.iterable(given):
        if isinstance(given, bool) or given not in (keys := _keys(data)):
            raise SymEIFError(
                f"The data have no column {given!r}, for {role}. Give an array, or one of {_shown(_keys(data))}."
            )
        name, given = str(given), data[keys[keys.index(given)]]
    if (cells := rows.cells(given, name)).ndim > 1:
        raise SymEIFError(f"{role} must be one column, not {cells.shape[1]}.")
    return cells, name


def _weights(cells: Array, name: str, rows: RowLabels) -> Array:
    weights = read_column(cells, name, Continuous("weights"), rows)[0]
    if weights is None:
        raise SymEIFError(f"The weights in the column {name!r} are text, such as {str(cells[0])!r}. Give numbers.")
    if (weights < 0).any():
        raise SymEIFError(f"The weights in the column {name!r} are negative in {rows.rows(weights < 0)}.")
    if np.count_nonzero(weights) < 2:
        raise SymEIFError(f"The weights in the column {name!r} must be positive in at least two rows.")
    weights = weights / weights.max()
    return weights / weights.mean()


def _clusters(cells: Array, name: str, data: Data) -> Array:
    clusters = np.unique(np.char.strip(cells.astype(str)) if cells.dtype.kind in "OU" else cells, return_inverse=True)[
        1
    ]
    if not np.ptp(clusters[data.weights > 0]):
        raise SymEIFError(f"The column {name!r} puts all the rows in one cluster. A standard error needs several.")
    return clusters
