"""What estimating and verifying need of a problem with hidden variables."""

from typing import Any

import sympy as sp

from ..errors import NoClosedForm
from ..language.nodes import mentioned
from ..language.operators import expression, is_function
from ..language.parameters import Parameter
from ..language.variables import listed, variables_of
from ..laws.law import Law
from ..models.model import Model
from ..models.observation import Observation
from ..numbers import entries
from .at_law import as_observed
from .miniature import refuse_if_typical
from .reading.patterns import NoRule
from .restating import restate


def for_data(psi: Parameter, model: Model, law: Law | None) -> tuple[Any, Model, Law | None, Observation | None]:
    """A problem in the variables that data have, and the observation that its model had.

    With a law, a problem that cannot be restated comes back as it is.
    """
    if model.observation is None:
        return psi, model, law, None
    if law is not None:
        return *as_observed(psi, model, law), model.observation
    if (found := restate(psi, model)) is None:
        refuse_if_typical(sp.Tuple(*entries(expression(psi, "The parameter"))), model)
        raise NoClosedForm(
            "Learners need a formula in the observed variables, and no rule of symeif's restates this "
            f"problem in them. Fit a law of the full data, {listed(model.variables)}, and pass it as law=; or "
            f"write the parameter and the model in {listed(model.observed_variables)}."
        )
    return found.psi, found.model, None, model.observation


def candidate_in_observed(candidate: sp.Expr, psi: sp.Expr, model: Model) -> sp.Expr:
    """A claimed EIF with its means of hidden variables identified, where the parameter is. A free one is refused."""
    if model.observation is None or is_function(candidate):
        return candidate
    candidate = expression(candidate, "The candidate")
    whole = sp.Tuple(*entries(candidate))
    model.observation.check_seen(list(variables_of(whole)), "The candidate")
    if (found := restate(psi, model)) is None:
        return candidate
    try:
        return found.identify(candidate)
    except NoRule:
        model.observation.check_seen(list(mentioned(whole)), "The candidate")
        return candidate
