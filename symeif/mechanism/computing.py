"""Computes expressions that hold a model's constants, unknowns and multipliers, at a law."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import sympy as sp

from ..errors import NoConvergence
from ..integration.refine import Settled, converge
from ..language.variables import PointLike
from ..laws.evaluation import check_law, compute, read_point
from ..laws.law import Law
from ..laws.undefined import explained
from ..models.model import Model, check_model
from ..numbers import entries
from .membership import model_at, values_at
from .multipliers import multipliers_in
from .sieves.expansion import Values

Point = dict[sp.Symbol, sp.Expr]


def with_constants(at: PointLike, law: Law, model: Model | None, expr: Any = ()) -> tuple[Any, Law, Any, Point, Point]:
    """The expression, the law and the model with the plain symbols that `at` gives values, then the observation in
    `at`, and those values."""
    known = sp.Tuple(*entries(expr)).free_symbols if isinstance(expr, sp.Basic) else set()
    variables = dict.fromkeys((*check_law(law).variables, *(check_model(model).observed_variables if model else ())))
    names = (*variables, *law.constants, *(model.constants if model else ()))
    point = read_point(at, (*names, *(s for s in known if s not in names and not hasattr(s, "space"))))
    fixed = {
        s: value for s, value in point.items() if s not in variables and s not in (model.unknowns if model else ())
    }
    expr = expr.xreplace(fixed) if isinstance(expr, sp.Basic) else expr
    return expr, law.subs(fixed), model and model.subs(fixed), {v: point[v] for v in variables if v in point}, fixed


def settled(law: Law, digits: int, attempt: Callable[[Law], Settled]) -> Settled:
    """`attempt(law)`; for a projection that is found through a sieve, once its sizes agree."""

    def attempts(current: Law | None) -> Iterator[Settled]:
        while current is not None:
            yield attempt(current)
            current = current.refined()

    return converge(attempts(law), digits, "The projection")


def values_for(
    exprs: sp.Tuple, model: Model | None, law: Law, digits: int, constants: Point, point: Point | None
) -> Values:
    """The values at a law of a model's unknowns, and of the multipliers in some expressions.

    `constants` has the known symbols, and `point` is where the expressions will be needed, if anywhere.
    """
    values = values_at(model_at(model, law, digits), law, digits) if model else Values()
    for solver in dict.fromkeys(item.solver for item in multipliers_in(exprs)):
        own = solver.solve(law, digits, constants, point)
        numbers, functions = {**values.numbers, **own.numbers}, {**values.functions, **own.functions}
        values = replace(own, numbers=numbers, functions=functions)
    return values


def compute_with(
    values: Values, exprs: sp.Tuple, law: Law, point: Point, digits: int, what: str = "The value"
) -> Settled:
    """Expressions at a point, with no more digits claimed than the `values` in them have."""

    def at(values: Values) -> Settled:
        lower = values.lowering(law.measure, law.guarded)
        with explained(exprs, law, lower, point):
            return compute(list(map(lower, exprs)), law, point, digits, what=what)

    found = at(values)
    if values.earlier is not None:
        unknowns = {key: x for key, x in values.earlier.functions.items() if key in values.functions}
        other = at(replace(values, functions={**values.functions, **unknowns}))
        if any(
            abs(a - b) > abs(a) * 10.0 ** (1 - digits) + 100 * values.noise for a, b in zip(found.values, other.values)
        ):
            raise NoConvergence(
                f"{what} rests on an unknown function where the law says little about it, and its last two "
                "approximations disagree there. Ask for fewer digits, or choose a more typical point."
            )
    return replace(found, values=[value if abs(value) > values.noise else 0 * value for value in found.values])
