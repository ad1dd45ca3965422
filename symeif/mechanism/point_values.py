"""Refuses a free function's value at a point, which a sieve would only show to be irregular by a growing bound."""

import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from ..errors import NotDifferentiable, NotIdentified
from ..language.nodes import Density, Mean, all_atoms, operators_in
from ..language.variables import Continuous, variables_of
from ..models.constraints import primitive
from ..models.model import Model
from ..models.restrictions.equations import Equation
from .sieves.axes import finite_values
from .sieves.expansion import positions


def refuse_point_values(parameter: sp.Tuple, model: Model) -> None:
    refuse_unreached(parameter, model)
    for call in sorted(all_atoms(parameter, AppliedUndef), key=str):
        if _is_local(function := primitive(call.func), model):
            for argument, stated in zip(call.args, model.calls(function)[0].args):
                fixed = not variables_of(argument) and argument.free_symbols <= parameter.free_symbols
                if fixed and any(isinstance(v, Continuous) for v in variables_of(stated)):
                    raise NotDifferentiable(
                        f"There is no influence function: the parameter uses {call}, a free function's value on a set "
                        "of probability zero. That cannot be estimated at the rate √n. Average it with a smooth "
                        "weight, or give the function a parametric form."
                    )


def refuse_unreached(exprs: sp.Tuple, model: Model) -> None:
    """A function of finitely many values is known only at those that the restrictions give it."""
    for call in sorted(all_atoms(exprs, AppliedUndef), key=str):
        for argument, stated in zip(call.args, positions(model, call.func) if call.func in model.free_unknowns else ()):
            asked, reached = finite_values([argument]) or (), finite_values(stated)
            others = [x for x in asked if x not in (reached or asked)]
            if reached and (others or isinstance(argument, Continuous)):
                raise NotIdentified(
                    f"The parameter uses {call}, but no restriction involves {call.func} at "
                    f"{others[0] if others else f'most values of {argument}'}, so nothing identifies it there. Use "
                    "other arguments, or give the function a parametric form."
                )


def _is_local(function: UndefinedFunction, model: Model) -> bool:
    """Whether all that is known of it is one equation in regressions or densities, at the observation itself."""
    if function not in model.free_unknowns or len(model.statements) > 1:
        return False
    equation = model.statements[0].written()
    nodes = [node for node in operators_in(equation.expressions) if variables_of(node)]
    plain = all(isinstance(node, Mean | Density) and not variables_of(sp.Tuple(*node.moved.values())) for node in nodes)
    moving = all(variables_of(x) for call in model.calls(function) for x in call.args)
    return isinstance(equation, Equation) and bool(nodes) and plain and moving
