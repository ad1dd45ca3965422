"""`evaluate`: any expression under a law, with a model's unknowns if it has some."""

from typing import Any

import sympy as sp

from ..budget import check_digits
from ..identification import as_observed
from ..integration.refine import Settled
from ..language.nodes import mentioned, operators_in
from ..language.operators import expression
from ..language.variables import PointLike
from ..laws.evaluation import check_complete, check_law, check_variables
from ..laws.follow_up import naming_positivity
from ..laws.law import Law
from ..mechanism.computing import compute_with, settled, values_for, with_constants
from ..mechanism.membership import model_at
from ..mechanism.multipliers import multipliers_in
from ..mechanism.point_values import refuse_unreached
from ..mechanism.sieves.bases import Sieve
from ..mechanism.sieves.expansion import Expansion, Values, accuracy_for, choices_for, setting_for
from ..mechanism.sieves.fit_unknowns import check_identified
from ..models.constraints import unknowns_in
from ..models.model import Model, check_model
from ..models.read_restrictions import with_derivatives
from ..numbers import entries, shaped


def evaluate(expr: Any, law: Law, at: PointLike = None, *, model: Model | None = None, digits: int = 15) -> Any:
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
        sieve = choices_for(model, sp.Tuple()).exact or Sieve(degree=4)
        expansion = Expansion(model, setting_for(model, law, values, sp.Tuple(), digits), values, sieve)
        check_identified(sp.Tuple(*moving), expansion, accuracy_for(model, min(digits, 8)), min(digits, 8))
