"""The cells of a small finite version of a problem: a few values of each variable, less those that the model rules out.

Values and zeros are exact, so that a small probability is never taken for none.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import sympy as sp
from sympy.core.relational import Relational

from ...language.cells import Cell
from ...language.levels import flowing
from ...language.nodes import Density, Indicator, Mean, all_atoms, all_operators, mentioned, operators_in
from ...language.variables import Continuous, Variable, in_order, is_finite, variables_of
from ...models.isolate import solved_for
from ...models.model import Model
from ...models.restrictions.equations import Equation
from ...models.restrictions.independence import Independent
from ..reading.equal_means import gathered
from .tables import NoMiniature

_MOST_CELLS = 200  # which take well under a second


def restrictions_of(model: Model) -> list[Independent | sp.Expr]:
    """Each independence, and for every other restriction an expression that it makes zero."""
    found: list[Independent | sp.Expr] = []
    for statement in (statement.written() for statement in model.statements):
        if isinstance(statement, Independent):
            found.append(statement)
        elif isinstance(statement, Equation) and all(map(_is_of_masses, all_operators(statement.expressions))):
            found.append(statement.equation.lhs - statement.equation.rhs)
        else:
            raise NoMiniature
    return found


def _is_of_masses(node: sp.Expr) -> bool:
    """A formula for the density of an infinite variable cannot be met by a few masses."""
    return not isinstance(node, Density) or all(map(is_finite, node.of))


def possible_cells(model: Model, parameter: sp.Tuple) -> list[Cell]:
    """Each has a value for the variables of the full data and for the observed ones."""
    equations = [r for r in restrictions_of(model) if not isinstance(r, Independent)]
    values = _values(model, sp.Tuple(parameter, *equations))
    cells = [dict(zip(values, row)) for row in itertools.product(*values.values())]
    cells = [cell | {v: x.xreplace(cell) for v, x in model.definitions.items()} for cell in cells]
    for equation in equations:
        impossible = set(_ruled_out(gathered(equation), cells))
        cells = [cell for k, cell in enumerate(cells) if k not in impossible]
    return cells


def _values(model: Model, formulas: sp.Tuple) -> dict[Variable, Sequence[sp.Expr]]:
    """If there would be too many cells, covariates get one value each, beginning with those in no formula."""
    shown = sp.Tuple(*(x for v, x in model.definitions.items() if v != x))
    whole = sp.Tuple(formulas, shown, *(s.expressions for s in model.statements if isinstance(s, Independent)))
    marks = _thresholds(whole, model)
    hidden, reach = set(model.variables) - set(model.definitions), max([1, *map(abs, _numbers(formulas[1:]))])
    values = {
        v: v.values if is_finite(v) else _spread(v, marks[v], 3 * reach if v in hidden else sp.S.One, k)
        for k, v in enumerate(model.variables)
    }
    used = _in_formulas(formulas)
    plain = [v for v in reversed(model.variables) if v not in hidden and not marks[v] and not shown.has(v)]
    for v in sorted((v for v in plain if not (is_finite(v) and v in used)), key=lambda v: v in used):
        if math.prod(map(len, values.values())) > _MOST_CELLS:
            values[v] = values[v][-1:]
    if math.prod(map(len, values.values())) > _MOST_CELLS:
        raise NoMiniature
    return values


def _numbers(formulas: Sequence[sp.Expr]) -> set[sp.Expr]:
    return all_atoms(sp.Tuple(*formulas), sp.Rational)


def _in_formulas(formulas: sp.Tuple) -> set[Variable]:
    """The variables that are more than conditioned on."""
    bodies = [formulas, *(sp.Tuple(n.integrand, n.event) for n in all_operators(formulas) if isinstance(n, Mean))]
    found = {v for node in all_operators(formulas) for v in (*node.moved, *getattr(node, "of", ()))}
    return found.union(*(variables_of(b.xreplace(dict.fromkeys(operators_in(b), sp.Dummy()))) for b in bodies))


def _thresholds(whole: sp.Tuple, model: Model) -> dict[Variable, set[sp.Expr]]:
    """For each variable, the numbers at which something that is linear in it alone changes its sign."""
    kinks = all_atoms(whole, Relational, sp.Max, sp.Min)
    gaps = [a - b for kink in kinks for a, b in itertools.combinations(kink.args, 2) if isinstance(a, sp.Expr)]
    found: dict[Variable, set[sp.Expr]] = defaultdict(set)
    for gap in (*gaps, *(kink.args[0] for kink in all_atoms(whole, sp.Abs, sp.sign, sp.Heaviside))):
        if len(gap.free_symbols) == 1 and mentioned(gap) == gap.free_symbols:
            (v,) = gap.free_symbols
            if (root := solved_for(v, gap)) is not None and root.is_number:
                for source in variables_of(model.definitions.get(v, v)):
                    found[source] |= {root} if not is_finite(source) else set()
    return found


def _spread(v: Variable, marks: set[sp.Expr], reach: sp.Expr, place: int) -> list[sp.Expr]:
    """Two values or more, with one on each side of every mark. Those of a continuous variable tie with nothing."""
    low, high = v.space.inf, v.space.sup
    inside = sorted(x for x in marks if low <= x <= high)
    centre = inside or [min(max(0, low), high)]
    first, last = max(low, centre[0] - 2 * reach), min(high, centre[-1] + 2 * reach)
    if not isinstance(v, Continuous):
        near = (sp.floor(x) + k for x in centre for k in (-1, 0, 1))
        return sorted({x for x in near if low <= x <= high})
    first, last = (low, high) if v.bounded else (first, last)
    ends = sorted({first, *inside, last})
    ends = ends if len(ends) > 2 else [first, (first + last) / 2, last]
    shares = (sp.Rational(300 + 173 * (place + 2 * k) % 401, 1009) for k in itertools.count())
    return [a + (b - a) * share for (a, b), share in zip(itertools.pairwise(ends), shares)]


def _ruled_out(equation: sp.Expr, cells: Sequence[Cell]) -> Iterator[int]:
    """The cells that have no mass if the expression is zero: it sets a mass to zero, or a mean to its extreme."""
    nodes = operators_in(equation)
    if len(nodes) != 1 or not isinstance(node := nodes[0], Mean | Density) or node.wrt:
        return
    if (value := solved_for(node, equation)) is None or not all(x.is_number for x in node.moved.values()):
        return
    held = [k for k, cell in enumerate(cells) if all(cell.get(v) == x for v, x in node.moved.items())]
    if isinstance(node, Density):
        yield from (k for k, mass in zip(held, _at(value, [cells[k] for k in held])) if mass == 0)
    elif not flowing(node.integrand) - set(node.given) and not operators_in(sp.Tuple(node.integrand, node.event)):
        strata: dict[tuple[sp.Expr, ...], dict[int, sp.Expr]] = defaultdict(dict)
        parts = _at(sp.Tuple(Indicator(node.event), node.integrand - value), [cells[k] for k in held])
        for k, (counts, gap) in zip(held, parts):
            strata[tuple(cells[k][v] for v in node.given)] |= {k: gap} if counts != 0 else {}
        for gaps in strata.values():
            signs = {sp.sign(gap) for gap in gaps.values()}
            yield from (k for k, gap in gaps.items() if gap != 0 and signs in ({0, 1}, {0, -1}))


def _at(expr: sp.Basic, cells: Sequence[Cell]) -> list[sp.Basic]:
    variables = in_order(variables_of(expr))
    keys = [tuple(cell[v] for v in variables) for cell in cells]
    values = {key: expr.xreplace(dict(zip(variables, key))) for key in set(keys)}
    return [values[key] for key in keys]
