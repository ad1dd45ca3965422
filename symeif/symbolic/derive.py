"""`derive`: from a parameter and a model to the EIF in symbols."""

from typing import Any

import sympy as sp

from ..budget import deep_stack
from ..calculus.regularity import Assumption
from ..errors import NoClosedForm, SymEIFError
from ..identification import refuse_if_typical, restate
from ..language.nodes import all_atoms
from ..language.operators import is_function
from ..language.parameters import Parameter
from ..mechanism.confounded_unknowns import refuse_confounded
from ..models.model import Model, nonparametric_model, read_parameter
from ..numbers import entries
from .derivation import Derivation, Step, Working
from .efficient import efficient
from .stating.defining_equations import defining_equations

_SOLVABLE = (
    "The equations that define the formula have a solution with finite variance. If they have none, the parameter is "
    "not identified or has no √n rate; .bound checks that at a law."
)
_LOCAL = (
    "The observed law determines the parameter near the true law. Only this local identification is checked: a distant "
    "law, such as one with the labels of a latent class swapped, may fit the data as well."
)


@deep_stack()
def derive(psi: Parameter, model: Model | None = None, *, names: Any = None) -> Derivation:
    """The efficient influence function of the parameter `psi` in `model`, in symbols.

    It takes the nonparametric gradient by the chain rule, and projects that onto the model's tangent space. With no
    model, nothing is assumed of the parameter's variables. `names` maps your own short names to nuisances. It raises
    `NotDifferentiable` if there is no influence function.

    >>> from symeif import Continuous, E, density
    >>> X = Continuous("X", 0, 1)
    >>> print(derive(E(density(X))).eif)
    2*p(X) - 2*E[p(X)]
    """
    if is_function(psi):
        raise SymEIFError("derive needs the parameter as an expression. A Python function works in numeric_eif only.")
    model = nonparametric_model(psi) if model is None else model
    psi, before, assumptions, stated = read_parameter(psi, model), [], [], None
    if model.observation and (restated := restate(psi, model)):
        before = [Step("Identification", restated.text, ((("psi", r"\psi"), restated.psi),))]
        assumptions, stated = list(restated.assumptions), (psi, model)
        psi, model = read_parameter(restated.psi, restated.model), restated.model
    if model.observation:
        refuse_if_typical(sp.Tuple(*entries(psi)), model)
    refuse_confounded(sp.Tuple(*entries(psi)), model)
    found = efficient(entries(psi), model)
    if any(all_atoms(eif, type(sp.nan), type(sp.zoo)) for eif in found.eifs):
        raise NoClosedForm(
            "symeif's rules reach an undefined value, such as 0/0, in this formula. Write each part of the parameter "
            "so that it is defined at every value of its variables, or use numeric_eif."
        )
    assumptions += [a for a in found.assumptions if all(a.text != known.text for known in assumptions)]
    assumptions += [Assumption(_SOLVABLE)] if found.general else []
    assumptions += [Assumption(_LOCAL)] if model.observation else []

    def shape(parts: list[sp.Expr]) -> Any:
        return sp.ImmutableMatrix(*psi.shape, parts) if isinstance(psi, sp.MatrixBase) else parts[0]

    working = Working(found.gradients, found.projections, found.constraints, found.scores, before)
    equations = defining_equations(found.general) if found.general else []
    derivation = Derivation(
        psi,
        found.model,
        shape(found.eifs),
        shape(found.gradients),
        working,
        assumptions,
        equations,
        found.multipliers,
        names,
    )
    derivation.stated = stated
    return derivation
