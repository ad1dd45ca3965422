"""`evaluate`: any expression under a law, with a model's unknowns if it has some."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import sympy as sp

from ..budget import check_digits
from ..errors import NoConvergence
from ..integration.refine import Settled, converge
from ..language.nodes import mentioned, operators_in
from ..language.operators import expression
from ..laws.evaluation import check_complete, check_law, check_variables, compute, read_point
from ..laws.follow_up import naming_positivity
from ..laws.law import Law
from ..laws.undefined import explained
from ..numbers import entries, shaped
from .constraints import unknowns_in
from .identification import as_observed
from .membership import model_at, values_at
from .model import Model, check_model
from .multipliers import multipliers_in
from .point_values import refuse_unreached
from .read_restrictions import with_derivatives
from .sieves.bases import Sieve
from .sieves.expansion import Expansion, Values, accuracy_for, course_of, frame_of
from .sieves.fit_unknowns import check_identified

Point = dict[Any, sp.Expr]


def with_constants(at: Any, law: Law, model: Model | None, expr: Any = ()) -> tuple[Any, Law, Any, Point, Point]:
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


def evaluate(expr: Any, law: Law, at: Any = None, *, model: Model | None = None, digits: int = 15) -> Any:
    """The value of an expression under `law`, to `digits` significant digits, as an mpmath number or matrix.

    `at` gives values to its free variables and plain symbols. `model` supplies the values of its unknowns at the law.

    >>> from sympy import stats
    >>> from symeif import Continuous, Pr
    >>> X = Continuous("X")
    >>> evaluate(Pr(X > 10), Law(stats.Normal(X, 0, 1)), digits=20)
    7.619853024160526066e-24
    """
    digits, expr = check_digits(digits), with_derivatives(expression(expr))
    own = multipliers_in(whole := sp.Tuple(*entries(expr)))
    model = model or next((item.solver.model for item in own), None)
    if model and check_model(model).observation and set(check_law(law).variables) != set(model.variables):
        expr, model, law = (
            (expr, None, law)
            if unknowns_in(whole).isdisjoint(model.unknowns) and mentioned(whole) <= set(law.variables)
            else as_observed(expr, model, law)
        )
    stated = model
    expr, law, model, point, constants = with_constants(at, law, model, expr)
    expr = model.defined(expr) if model else expr
    whole = sp.Tuple(*entries(expr))
    seen = stated is not None and not (mentioned(whole) | point.keys()) <= set(law.variables)
    if seen and model and not mentioned(whole) <= set(model.observed_variables):
        whole, seen = model.in_full_data(whole), False
    check_variables(whole, (model.observe(law) if model and seen else law).variables, "law")
    check_complete(point, whole.free_symbols.difference(own, model.unknowns if model else ()))
    if hasattr(law, "pinned"):
        return shaped(law.pinned(list(whole), point, model), expr)
    whole = whole.xreplace({node: node.xreplace(point) for node in operators_in(whole)})  # so that the point is guarded

    def attempt(law: Law) -> Settled:
        law.check(digits)
        values = values_for(whole, model, law, digits, constants, point)
        if model and not own:
            _check_identified(whole.xreplace(point), model_at(model, law, digits), law, values, digits)
        with naming_positivity(whole, law):
            return compute_with(values, whole, model.observe(law) if model and seen else law, point, digits)

    return shaped(settled(law, digits, attempt).numbers(digits), expr)


def _check_identified(exprs: sp.Tuple, model: Model, law: Law, values: Values, digits: int) -> None:
    """Refuse expressions in unknowns that the law leaves open."""
    if moving := [model.in_full_data(e) for e in exprs if not unknowns_in(e).isdisjoint(model.free_unknowns)]:
        refuse_unreached(sp.Tuple(*moving), model)
        sieve = course_of(model, sp.Tuple()).exact or Sieve(degree=4)
        expansion = Expansion(model, frame_of(model, law, values, sp.Tuple(), digits), values, sieve)
        check_identified(sp.Tuple(*moving), expansion, accuracy_for(model, min(digits, 8)), min(digits, 8))
