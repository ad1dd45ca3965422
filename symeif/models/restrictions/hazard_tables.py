"""An unknown function of finite covariates alone, in a formula for a hazard, as a table of unknown numbers."""

import itertools
import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import mpmath
import sympy as sp
from sympy.core.function import AppliedUndef

from ...calculus.expectations import at_values
from ...language.cells import cells_of
from ...language.hazard_regressions import Value
from ...language.variables import Variable, in_order, is_finite, variables_of

_MOST_ENTRIES = 12


@dataclass(frozen=True)
class FunctionTable:
    """The function `call`, with one of the `entries` for each combination of its arguments' values."""

    call: AppliedUndef
    entries: tuple[sp.Expr, ...]

    @property
    def value(self) -> sp.Expr:
        return sp.Add(*(at_values(cell) * entry for cell, entry in zip(cells_of(self.call.args), self.entries)))


def table_of(call: AppliedUndef) -> FunctionTable | None:
    """None unless its arguments are distinct variables with few values."""
    if len(set(call.args)) < len(call.args) or not all(isinstance(v, Variable) and is_finite(v) for v in call.args):
        return None
    if len(cells := cells_of(call.args)) > _MOST_ENTRIES:
        return None
    return FunctionTable(call, tuple(sp.Symbol(str(call.xreplace(cell)), real=True) for cell in cells))


def normalisation(
    formula: sp.Expr, entries: Sequence[sp.Symbol], arguments: Mapping[Value, tuple[Variable, ...]], time: Variable
) -> dict[sp.Symbol, sp.Expr]:
    """Values for the entries that the rest can make up for, as h can for g(0) in h(Z)·exp(g(X)).

    They are those whose slope, at some random points, is a combination of the others' and the functions' of time.
    """
    rng, finite = random.Random(0), [v for v in in_order(variables_of(formula)) if is_finite(v) and v != time]
    drawn: dict[object, sp.Expr] = {}

    def some(key: object) -> sp.Expr:
        return drawn.setdefault(key, sp.Float(rng.uniform(0.2, 0.8), 40))

    rows: list[dict[object, sp.Expr]] = []
    for moment, repeat, cell in itertools.product(range(2), range(len(arguments) + 2), cells_of(finite)):
        point = {s: some((s, moment, repeat) if isinstance(s, Variable) else s) for s in in_order(formula.free_symbols)}
        point |= {**cell, time: time.values[moment] if is_finite(time) else some(moment)}
        for args in arguments.values():
            point |= {v: some((v, moment)) for v in args if v != time and not is_finite(v)}
        keys = {value: (value, *(point.get(v, moment) for v in args)) for value, args in arguments.items()}
        point |= {value: some(key) for value, key in keys.items()}
        rows.append({keys.get(s, s): formula.diff(s).xreplace(point) for s in (*arguments, *entries)})
    columns = [key for key in dict.fromkeys(key for row in rows for key in row) if key not in entries]
    fixed: dict[sp.Symbol, sp.Expr] = {}
    with mpmath.workdps(40):
        basis: list[mpmath.matrix] = []
        for key in (*columns, *reversed(entries)):
            left = whole = mpmath.matrix([sp.N(row.get(key, 0), 40) for row in rows])
            for unit in basis:
                left = left - unit * mpmath.fdot(unit, left)
            if mpmath.norm(left) > 1e-20 * mpmath.norm(whole):
                basis.append(left / mpmath.norm(left))
            elif key in entries:
                fixed[key] = sp.S.Zero if _is_usual(formula, {**fixed, key: sp.S.Zero}, finite) else sp.S.One
    return fixed


def _is_usual(formula: sp.Expr, values: Mapping[sp.Symbol, sp.Expr], finite: Sequence[Variable]) -> bool:
    """Whether the formula keeps all its other unknowns in every cell, at these values."""
    cells = [formula.xreplace(cell) for cell in cells_of(finite)]
    kept = ((x.xreplace(values), x.free_symbols - set(values)) for x in cells)
    return all(new != 0 and not new.has(sp.zoo, sp.nan) and new.free_symbols == symbols for new, symbols in kept)
