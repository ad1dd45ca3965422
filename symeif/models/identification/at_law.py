"""`as_observed`: a restated problem at a law, once the restatement is seen to hold there."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import sympy as sp

from ...errors import NotIdentified, OutsideModel, SymEIFError, Undefined
from ...language.nodes import mentioned
from ...language.operators import is_function
from ...language.variables import Variable, is_finite, listed
from ...laws.evaluation import check_law, compute, named
from ...laws.law import Law
from ...laws.observed import observed_law
from ...numbers import entries, real_number
from ..membership import under
from ..model import Model
from ..observation import Observation
from .patterns import Context, conditions, occurs
from .restated import Restated
from .restating import restate

_DIGITS = 4  # to which the parameter is compared with its restatement


def as_observed(psi: Any, model: Model, law: Law, at: Any = None, digits: int = 10) -> tuple[Any, Model, Law]:
    """The parameter, the model and the law in the observed variables; or as they are, where that cannot be done.

    `law` is one of the full data or of the observed variables. `at` may hold an observation and known symbols.
    """
    if model.observation is None:
        return psi, model, law
    if isinstance(at, Mapping):
        model.observation.check_point(at)
    found = restate(psi, model)
    if found is None or not _holds_at(found, model, model.observation, law, at, digits):
        return psi, model, law
    return found.psi, found.model, observed_law(law, model.observation.definitions)


def _holds_at(found: Restated, model: Model, observation: Observation, law: Law, at: Any, digits: int) -> bool:
    """Whether a restatement holds at a law. If it does not, and no other way is left, the error says why."""
    whole = sp.Tuple() if is_function(found.psi) else sp.Tuple(*entries(found.stated), *entries(found.psi))
    symbols = {*check_law(law).constants, *model.constants, *whole.free_symbols} - set(model.unknowns)
    given = {named(key, symbols): x for key, x in at.items()} if isinstance(at, Mapping) else {}
    values = {
        s: real_number(x, f"The value of {s}") for s, x in given.items() if s in symbols and not isinstance(s, Variable)
    }
    if symbols - values.keys():
        return True  # whoever asks will say what has no value
    checked, key = law.checked_against(model), ("restated", whole, frozenset(values.items()), digits)
    if key not in checked:
        found = replace(found, model=found.model.subs(values))
        checked[key] = _holds(found, whole.xreplace(values), model.subs(values), observation, law.subs(values), digits)
    return bool(checked[key])


def _leaves(restated: Model, seen: Law, digits: int) -> bool:
    """Whether a restriction was carried to a cell that this law makes impossible."""
    try:
        under(restated, seen, digits)
    except (OutsideModel, Undefined) as error:  # if it is undefined so is the parameter, for a reason told later
        return isinstance(error, OutsideModel)
    return False


def _holds(found: Restated, both: sp.Tuple, model: Model, observation: Observation, law: Law, digits: int) -> bool:
    law, definitions = law.settled(), observation.definitions
    seen = observed_law(law, definitions)
    is_full = seen is not law
    if is_full:
        under(model, law, digits)
        if model.is_finite and _leaves(found.model, seen, digits):
            return False
    for context in found.impossible:
        if occurs(context, law, definitions):
            raise OutsideModel(
                f"The law is outside the model, which rules out {_said(context)}. Use a law in the model."
            )
    for context in found.assumed:
        if occurs(context, law, definitions):
            if is_full and all(map(is_finite, model.variables)):
                return False
            raise SymEIFError(
                f"Drop-out is not monotone at this law, where {_said(context)} can happen, and the model does not say "
                "that those who return are like the rest. Leave their later values out of what is observed."
            )
    stated, restated = both[: len(both) // 2], both[len(both) // 2 :]
    if stated == restated:
        return True
    try:
        values = _values(restated, found.model, seen, digits)
    except Undefined:
        pass
    else:
        if not is_full or not mentioned(sp.Tuple(*stated)) <= set(model.variables):
            return True
        if all(abs(a - b) <= 1e-2 * abs(b) + 1e-7 for a, b in zip(values, _values(stated, model, law, digits))):
            return True
    if is_full and (found.extrapolates or all(map(is_finite, model.variables))):
        return False
    needs = " ".join(a.text for a in found.assumptions if a.text.startswith("Positivity"))
    raise NotIdentified(
        "At this law the observed data do not determine the parameter: some units that it depends on are never seen, "
        f"and their hidden values can change unnoticed. One of these fails. {needs} Confine the parameter to the units "
        "and times that can be seen, or use another law."
    )


def _values(parts: Sequence[sp.Expr], model: Model, law: Law, digits: int) -> Sequence[Any]:
    lower = under(model, law, digits)
    return compute([lower(model.defined(x)) for x in parts], law, {}, _DIGITS, 1e-9, "The parameter").values


def _said(context: Context) -> str:
    return listed(f"{c.lhs} = {c.rhs}" for c in conditions(context))
