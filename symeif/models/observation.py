"""`Observation`: which functions of the full data are seen."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from ..errors import SymEIFError
from ..language.cells import count_cells
from ..language.nodes import operators_in
from ..language.operators import expression
from ..language.variables import Discrete, Variable, constants_of, in_order, is_finite, listed, variables_of
from ..numbers import brief, exact

Point = Mapping[Variable, sp.Expr]
_MOST_TRIALS = 600  # values of the full data at which a definition is compared with its variable's space


@dataclass(init=False)
class Observation:
    """The entries of `observed`, read against the variables `full` of the full data.

    `definitions` maps each observed variable, in order, to its expression in the full data.

    >>> from symeif import Binary
    >>> R, X, M = Binary("R"), Binary("X"), Binary("M")
    >>> seen = Observation([R, sp.Eq(M, R * X)], (X, R))
    >>> seen.variables, seen.definitions, seen.hidden
    ((R, M), {R: R, M: R*X}, (X,))
    """

    full: tuple[Variable, ...]
    definitions: dict[Variable, sp.Expr]

    def __init__(self, observed: object, full: Sequence[Variable]) -> None:
        self.full, self.definitions = tuple(full), {}
        if isinstance(observed, dict):
            observed = [v if v == value else sp.Eq(v, value, evaluate=False) for v, value in observed.items()]
        if isinstance(observed, set | frozenset):
            observed = sorted(observed, key=str)
        for entry in observed if isinstance(observed, list | tuple | sp.Tuple) else [observed]:
            variable, value = self._read(entry)
            if any(variable.name == other.name for other in self.definitions):
                raise SymEIFError(f"observed has {variable} twice. Give each observed variable once.")
            self.definitions[variable] = value
        if not self.definitions:
            raise SymEIFError("observed is empty. List what is seen, or leave it out if every variable is.")

    def __hash__(self) -> int:
        return hash((self.full, tuple(self.definitions.items())))

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The observed variables, in order."""
        return tuple(self.definitions)

    @property
    def hidden(self) -> tuple[Variable, ...]:
        """The variables of the full data that are not seen directly."""
        return tuple(v for v in self.full if v not in self.definitions)

    @property
    def entries(self) -> list[sp.Basic]:
        """The list `observed` that states it."""
        return [v if v == value else sp.Eq(v, value, evaluate=False) for v, value in self.definitions.items()]

    def check_seen(self, given: Sequence[object], role: str) -> None:
        """Refuse a hidden variable, or its name, among what a point or a candidate uses."""
        if found := [v for v in self.hidden if v in given or v.name in given]:
            raise SymEIFError(
                f"{role} uses {listed(found)}, which is hidden. Write it in the observed variables, "
                f"{listed(self.variables)}."
            )

    def check_point(self, at: Mapping[Any, Any]) -> None:
        """Refuse a point that gives a hidden variable, or that no full data could show."""
        self.check_seen(list(at), "The point")
        self._check_no_gaps(at)
        point = {
            v: exact(at[key])
            for v in self.variables
            for key in (v, v.name)
            if isinstance(at.get(key), Real | sp.Number)
        }
        point = {v: x for v, x in point.items() if v.space.contains(x) == sp.true}
        seen = {v: x for v, x in point.items() if v in self.full}
        values = {v: self.definitions[v].xreplace(seen) for v in point if v not in seen}
        if not _can_be(values, point):
            shown = ", ".join(f"{v} = {x if x.is_Integer else brief(x, 6)}" for v, x in point.items())
            culprit = next((v for v in values if not _can_be({v: values[v]}, point)), None)
            defined = " and ".join(f"{v} = {self.definitions[v]}" for v in ([culprit] if culprit else values))
            there = (
                f", which is {values[culprit]} there"
                if culprit and values[culprit] != self.definitions[culprit]
                else ""
            )
            raise SymEIFError(
                f"The observation {shown} is impossible: {defined}{there}. Give a point that the full data can show."
            )

    def _check_no_gaps(self, at: Mapping[sp.Symbol, Any]) -> None:
        for v, value in self.definitions.items():
            if v != value and any(isinstance(at.get(key), float) and math.isnan(at[key]) for key in (v, v.name)):
                raise SymEIFError(
                    f"The point has NaN for {v}. Where nothing is seen, give the value that {v} = {value} has there."
                )

    def completed(self, columns: Mapping[Variable, np.ndarray]) -> dict[Variable, np.ndarray]:
        """Data with its placeholder for each value that is NaN and unseen. It refuses a row that has anything else."""
        found = dict(columns)
        deciding = [v for v in found if is_finite(v) and v in self.definitions]
        for name in (v for v in columns if self.definitions.get(v, v) != v):
            others = [
                v for v in deciding if v != name and self._shares_a_source(v, name) and not np.isnan(found[v]).any()
            ]
            cells, places = np.unique(
                np.column_stack([found[v] for v in others] or [0 * np.isnan(found[name])]), axis=0, return_inverse=True
            )
            for k, cell in enumerate(cells):
                point = dict(zip(others, map(exact, cell.tolist())))
                values = {v: self.definitions[v] for v in (*point, name)}
                if (forced := _forced(name, values, point)) is not None:
                    found[name] = self._filled(name, found[name], places.reshape(-1) == k, forced, point)
        return found

    def _shares_a_source(self, first: Variable, second: Variable) -> bool:
        return bool(variables_of(self.definitions[first]) & variables_of(self.definitions[second]))

    def _filled(self, name: Variable, column: np.ndarray, rows: np.ndarray, value: sp.Expr, point: Point) -> np.ndarray:
        if (wrong := rows & ~np.isnan(column) & (column != float(value))).any():
            where = ", ".join(f"{v} = {x}" for v, x in point.items())
            raise SymEIFError(
                f"The data hold an impossible observation: {name} = {self.definitions[name]} is {value} where {where}, "
                f"but {wrong.sum()} such rows have another value, the first being {column[wrong][0]:g}. Put {value} or "
                "NaN where a value is not seen, or change the definition."
            )
        return np.where(rows, float(value), column)

    def _read(self, entry: object) -> tuple[Variable, sp.Expr]:
        if isinstance(entry, Variable):
            if entry in self.full:
                return entry, entry
            if any(entry.name == v.name for v in self.full):
                raise SymEIFError(f"The observed {entry} has another range than the model's. Use one declaration.")
            raise SymEIFError(
                f"The observed {entry} is not one of the model's variables, {listed(self.full)}. "
                f"Add it to them, or define it with Eq({entry}, ...)."
            )
        if not isinstance(entry, sp.Eq):
            hint = ""
            if repr(entry) in ("True", "False"):
                hint = " Write Eq(Y, ...) with a new variable Y, not Y == ...; for an event, Eq(D, Indicator(T <= C))."
            raise SymEIFError(f"observed takes variables, and definitions such as Eq(M, R*X), not {entry!r}.{hint}")
        variable, value = entry.args
        if self._is_new(value) and not self._is_new(variable):
            variable, value = value, variable
        if not isinstance(variable, Variable):
            raise SymEIFError(
                f"{entry} in observed defines no variable. Make its left side by Continuous, Discrete or Binary."
            )
        if any(variable.name == v.name for v in self.full):
            raise SymEIFError(
                f"The observed name {variable} clashes with a variable of the full data. "
                f"Give what is seen a name of its own, as in Eq({variable}_seen, {value})."
            )
        value = expression(value, f"The definition of {variable}").xreplace(self.definitions)
        self._check_symbols(variable, value)
        _check_space(variable, value)
        return variable, value

    def _is_new(self, side: sp.Basic) -> bool:
        return isinstance(side, Variable) and side not in self.full and side not in self.definitions

    def _check_symbols(self, variable: Variable, value: sp.Expr) -> None:
        if not isinstance(value, sp.Expr) or isinstance(value, sp.MatrixBase) or operators_in(value):
            raise SymEIFError(
                f"The definition of {variable} must be one number for each unit, so it cannot be a matrix or use E, "
                "Pr or density. Write it in the model's variables alone."
            )
        if stray := variables_of(value) - set(self.full):
            raise SymEIFError(
                f"The definition of {variable} uses {listed(stray)}, which is not one of the model's variables, "
                f"{listed(self.full)}. Add it to them."
            )
        if undefined := [*in_order(constants_of(value)), *sorted(value.atoms(AppliedUndef), key=str)]:
            raise SymEIFError(
                f"The definition of {variable} uses {listed(undefined)}, which has no value. What is observed must be "
                f"a known function of the full data. Put in a number, or make {variable} a variable of the model and "
                "state its law as a restriction."
            )


def _cases(values: Point, point: Point) -> Iterator[Point]:
    """What is left of `values` in each way that finite variables can give those in the point their values."""
    for name, value in values.items():
        if name in point and (value.is_number or isinstance(value, Variable)):
            if value == point[name] or (isinstance(value, Variable) and value.space.contains(point[name]) != sp.false):
                known = {} if value.is_number else {value: point[name]}
                yield from _cases({v: x.xreplace(known) for v, x in values.items() if v != name}, point)
            return
    finite = [
        v for v in in_order(variables_of(sp.Tuple(*(x for v, x in values.items() if v in point)))) if is_finite(v)
    ]
    if not finite or count_cells(finite) > 4096:
        yield values
        return
    for k in finite[0].space.args:
        yield from _cases({v: x.xreplace({finite[0]: k}) for v, x in values.items()}, point)


def _can_be(values: Point, point: Point) -> bool:
    """False if these functions of the full data are seen never to take the point's values together."""
    return next(_cases(values, point), None) is not None


def _forced(name: Variable, values: Point, point: Point) -> sp.Expr | None:
    """The one number that a variable can be, once the others are at a point."""
    options = {case[name] for case in _cases(values, point)}
    return options.pop() if len(options) == 1 and next(iter(options)).is_number else None


def _check_space(variable: Variable, value: sp.Expr) -> None:
    """Refuse a definition that is seen to leave the space of its variable."""
    for point in _trials(in_order(variables_of(value))):
        found = value.xreplace(point)
        if found.is_number and (not found.is_real or variable.space.contains(found) == sp.false):
            where = ", ".join(f"{v} = {x}" for v, x in point.items())
            way = f"Declare {variable} with every value that it takes" if found.is_real else "Define it there too"
            raise SymEIFError(
                f"The observed {variable} is {found}{' where ' * bool(where)}{where}, but it was declared on "
                f"{variable.space}. {way}, or narrow the variables that define it."
            )


def _trials(variables: Sequence[Variable]) -> Iterator[dict[Variable, sp.Expr]]:
    """Every point of a small space, and evenly spread ones of a large space."""
    choices = [_some_values(v, k) for k, v in enumerate(variables)]
    size = math.prod(map(len, choices))
    stride = next(n for n in itertools.count(max(size * 618 // 1000, 1)) if math.gcd(n, size) == 1)
    for k in range(min(size, _MOST_TRIALS)):
        index, point = k * stride % size, {}
        for variable, values in zip(variables, choices):
            index, place = divmod(index, len(values))
            point[variable] = values[place]
        yield point


def _some_values(variable: Variable, shift: int) -> Sequence[sp.Expr]:
    if is_finite(variable):
        return sorted(variable.space.args)
    low, high = variable.space.inf, variable.space.sup
    small = sp.S.Zero if isinstance(variable, Discrete) else sp.Rational(1, 101 + 2 * shift)
    if variable.bounded:
        return [low + small * (high - low), high - small * (high - low)]
    if low.is_finite or high.is_finite:
        return [low + small + k if low.is_finite else high - small - k for k in (0, 1, 100)]
    return [small + k for k in (-100, 0, 100)]
