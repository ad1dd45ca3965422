"""Restates a model as factors and equations between numbers, in the form that learners can fit."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from ...calculus.expectations import at_values
from ...language.cells import Cell, cells_of
from ...language.nodes import Density, mean, operators_in
from ...language.variables import Variable, in_order, is_finite, variables_of
from ...laws.data.frames import Data
from ...models.blocks import Restriction
from ...models.factorization import factorize
from ...models.model import Model, with_restrictions
from ...models.read_restrictions import read_restrictions
from ...models.restrictions.equations import Equation
from ...models.restrictions.independence import Independent
from ...numbers import exact

_MOST_EQUATIONS = 12  # the formula grows as their square


def written_out(model: Model, data: Data) -> Model:
    """An equal model that has closed forms, if there is a small one; or else the model itself."""
    if not model.general or not all(isinstance(unknown, sp.Symbol) for unknown in model.unknowns):
        return model
    stated = read_restrictions(model.restrictions, model.variables, model.unknowns)
    others = [s for s in stated if not (isinstance(s, Equation) and s.is_scalar)]
    loose: list[Restriction] = [s for s in others if type(s) is Equation]
    loose += factorize(model.variables, [s for s in others if s not in loose])[1]
    if not all(is_finite(v) and v in data.numbers for statement in loose for v in statement.scope):
        return model
    gaps = list(itertools.islice((gap for s in loose for gap in _gaps(s, data)), 4 * _MOST_EQUATIONS))
    if None in gaps or len(gaps) > _MOST_EQUATIONS:
        return model
    restrictions = [*(s for s in stated if s not in loose), *(sp.Eq(gap, 0, evaluate=False) for gap in gaps)]
    return model if (found := with_restrictions(model, restrictions)).general else found


class _Gap(Equation):
    """An equation whose value is not put into formulas."""

    def facts(self) -> dict[sp.Expr, sp.Expr]:
        return {}


def with_gaps(model: Model) -> Model:
    """An equal model, whose formula leaves the means that equations fix to be estimated.

    Beside restricted factors, a formula may spell such a mean in several ways. If only some were replaced by its value,
    the estimate would not use the equation, though the standard error would.
    """
    if model.general or not model.restricted_blocks or not any(equation.facts() for equation in model.equations):
        return model
    return with_restrictions(model, [_Gap(s.equation) if s in model.equations else s for s in model.statements])


def _seen(variables: Sequence[Variable], context: sp.Expr, data: Data) -> list[Cell]:
    """The values that some variables take together in the data, within a context."""
    everything = in_order({*variables, *variables_of(context)})
    table = np.column_stack([np.zeros(data.size), *map(data.values, everything)])[data.weights > 0]
    cells = [dict(zip(everything, map(exact, row[1:].tolist()))) for row in np.unique(table, axis=0)]
    return [{v: cell[v] for v in variables} for cell in cells if context.xreplace(cell) == 1]


def _gaps(statement: Restriction, data: Data) -> Iterator[sp.Expr | None]:
    """Numbers that are all zero just if a restriction holds; None for a kind that has no such rule."""
    if isinstance(statement, Independent) and statement.of_variables:
        for cell in _seen(statement.given, statement.context.indicator, data):
            for sides in itertools.product(cells_of(statement.left)[1:], cells_of(statement.right)[1:]):
                left, right = map(at_values, sides)
                both, first, second = (mean(x, statement.given, cell) for x in (left * right, left, right))
                yield both - first * second
    elif isinstance(equation := statement.written(), Equation):
        free = variables_of(functional := equation.functional)
        own = {v for node in operators_in(functional) if isinstance(node, Density) for v in node.of} & free
        for cell, values in itertools.product(
            _seen(in_order(free - own), equation.context, data), cells_of(in_order(own))
        ):
            yield functional.xreplace(cell | values)
    else:
        yield None
