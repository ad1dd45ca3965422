"""`as_observed`: a restated problem at a law, once the restatement is seen to hold there."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from ..errors import NotIdentified, OutsideModel, SymEIFError, Undefined, UndefinedInTail
from ..integration import graph as g
from ..integration.arithmetic.arrays import Scalar
from ..integration.graph import Node
from ..language.nodes import Density, Mean, mentioned
from ..language.operators import is_function
from ..language.parameters import Parameter
from ..language.variables import PointLike, Variable, is_finite, listed
from ..laws.evaluation import check_law, compute, named
from ..laws.law import Law
from ..laws.lowering import Lowering
from ..laws.observed import observed_law
from ..mechanism.membership import lowering_in_model, model_at, values_at
from ..models.constraints import unknowns_in
from ..models.model import Model, with_restrictions
from ..models.observation import Observation
from ..models.restrictions.independence import Independent
from ..numbers import entries, real_number
from .reading.patterns import Context, conditions, occurs
from .reading.vanishing import zero_set
from .restated import Restated
from .restating import restate

_DIGITS = 3  # to which the parameter is compared with its restatement


def as_observed(
    psi: Parameter, model: Model, law: Law, at: PointLike = None, digits: int = 10
) -> tuple[Any, Model, Law]:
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


def _holds_at(found: Restated, model: Model, observation: Observation, law: Law, at: PointLike, digits: int) -> bool:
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
        found, law = replace(found, model=found.model.subs(values)), law.subs(values)
        if singular := [p for p in found.pivots if p.has(*values) and zero_set(p.xreplace(values)) != zero_set(p)]:
            return _without_rules(law, observation, f"At these values {singular[0]} is zero, and they divide by it.")
        checked[key] = _holds(found, whole.xreplace(values), model.subs(values), observation, law, digits)
    return bool(checked[key])


def _without_rules(law: Law, observation: Observation, cause: str) -> bool:
    """False, so that the general mechanism takes over, which needs a law of the full data."""
    if observed_law(law, observation.definitions) is law:
        raise SymEIFError(
            f"The rules of identification do not hold here. {cause} Give a law of the full data, "
            f"{listed(observation.full)}."
        )
    return False


def _of_full_data(model: Model, observation: Observation) -> Model:
    """The model without its formulas for defined variables. The restated model has those, and checks them quickly."""
    seen, full = set(observation.variables), set(model.variables)
    kept = [s for s in model.statements if isinstance(s, Independent) or s.scope <= full or not s.scope <= seen]
    if model.is_finite or len(kept) == len(model.statements):
        return model
    used = unknowns_in(sp.Tuple(*(statement.expressions for statement in kept)))
    unknowns = [u for u in model.unknowns if u in used]
    return with_restrictions(model, kept, unknowns=unknowns, observed=observation.entries)


def _leaves(restated: Model, seen: Law, digits: int) -> bool:
    """Whether a restriction was carried to a cell that this law makes impossible."""
    try:
        lowering_in_model(restated, seen, digits)
    except (OutsideModel, Undefined) as error:  # if it is undefined so is the parameter, for a reason told later
        return isinstance(error, OutsideModel)
    return False


def _holds(found: Restated, both: sp.Tuple, model: Model, observation: Observation, law: Law, digits: int) -> bool:
    law, definitions = law.settled(), observation.definitions
    seen = observed_law(law, definitions)
    is_full = seen is not law
    unknowns, model = set(model.unknowns), _of_full_data(model, observation)
    if is_full:
        lowering_in_model(model, law, digits)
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
    stated, restated = sp.Tuple(*both[: len(both) // 2]), sp.Tuple(*both[len(both) // 2 :])
    if stated == restated:
        return True
    comparable = mentioned(stated) <= set(model.variables) and unknowns & unknowns_in(stated) <= set(model.unknowns)

    def agree(floor: float) -> bool:
        values = _values(restated, found.model, seen, digits, floor)
        wanted = _values(stated, model, law, digits, floor) if is_full and comparable else values
        return all(abs(a - b) <= 1e-2 * abs(b) + 1e-7 for a, b in zip(values, wanted))

    try:  # a floor makes it quick, and leaves only a digit or two
        return agree(1e-9) or agree(0)
    except UndefinedInTail:
        raise
    except Undefined:
        if is_full and comparable:
            _values(stated, model, law, digits, 1e-9)  # which says so if the parameter itself is undefined
    if is_full and (found.extrapolates or model.is_finite):
        return False
    if not _needs_the_undefined(restated, found.model, seen, digits):
        return _without_rules(law, observation, "Positivity fails only where the parameter has no weight.")
    needs = " ".join(a.text for a in found.assumptions if a.text.startswith("Positivity"))
    raise NotIdentified(
        "At this law the observed data do not determine the parameter: some units that it depends on are never seen, "
        f"and their hidden values can change unnoticed. One of these fails. {needs} Confine the parameter to the units "
        "and times that can be seen, or use another law."
    )


def _values(parts: sp.Tuple, model: Model, law: Law, digits: int, floor: float) -> Sequence[Scalar]:
    lower = lowering_in_model(model, law, digits)
    return compute([lower(model.defined(x)) for x in parts], law, {}, _DIGITS, floor, "The parameter").values


class _Filled(Lowering):
    """Gives each conditional mean or density the value `fill` where its condition is impossible."""

    fill = 0.0

    def conditional(
        self, top: Node, bottom: Node, node: Mean | Density, wrt: Iterable[sp.Symbol] | None = None
    ) -> Node:
        value = super().conditional(top, bottom, node, wrt)
        return g.apply(lambda engine, x: np.where(x == x, x, engine.numbers.one * self.fill), value)


def _needs_the_undefined(parts: sp.Tuple, model: Model, law: Law, digits: int) -> bool:
    """Whether the value of some expressions depends on their undefined means, and not only on zero times those."""
    values, found = values_at(model_at(model, law, digits), law, digits), []
    for fill in (0.25, 0.75):
        lower = _Filled(law.measure, values.numbers, law.guarded, values.functions)
        lower.fill = fill
        try:
            found.append(compute([lower(model.defined(x)) for x in parts], law, {}, 2 * _DIGITS).values)
        except Undefined:
            return True
    return any(abs(a - b) > 1e-5 * abs(a) for a, b in zip(*found))


def _said(context: Context) -> str:
    return listed(f"{c.lhs} = {c.rhs}" for c in conditions(context))
