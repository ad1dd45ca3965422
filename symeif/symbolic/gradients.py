"""A parameter's nonparametric gradient as a model needs it, and the point masses that mean that it has none."""

from collections.abc import Sequence

import sympy as sp

from ..calculus.gradient import gradient
from ..calculus.sweep import GradientTerm, Sweep
from ..errors import NotDifferentiable
from ..language.nodes import Solution, all_atoms, operators_in
from ..language.variables import Continuous, variables_of
from ..models.model import Model


def parameter_gradient(parameter: sp.Expr, model: Model) -> tuple[sp.Expr, Sweep]:
    """A parameter and its gradient. If it has none as written, the model may give a formula for it that has."""
    sweep = gradient(parameter)
    if point_masses(sweep.total) and (fixed := model.defined(model.algebra().reduce(parameter))) != parameter:
        return fixed, gradient(fixed)
    return parameter, sweep


def point_masses(expr: sp.Expr) -> list[sp.Expr]:
    return sorted(all_atoms(expr, sp.DiracDelta), key=str)


def without_ties(expr: sp.Expr) -> sp.Expr:
    """A point mass that involves no continuous variable marks a tie, which the assumptions rule out."""
    ties = [d for d in expr.atoms(sp.DiracDelta) if not any(isinstance(v, Continuous) for v in variables_of(d))]
    return expr.xreplace(dict.fromkeys(ties, sp.S.Zero))


def refuse_point_masses(eif: sp.Expr, terms: Sequence[GradientTerm]) -> None:
    if masses := point_masses(eif):
        source = next((term.source for term in terms if point_masses(term.expr)), "a restriction")
        level = [node for node in operators_in(masses[0]) if variables_of(node) and isinstance(source, Solution)]
        source = level[0] if level else source  # the regression whose level set it is
        raise NotDifferentiable(
            f"There is no influence function: the parameter uses {source} on a set of probability zero, where "
            f"{masses[0].args[0]} = 0. A density or a regression at a point of a continuous variable cannot be "
            "estimated at the rate √n. Average it over a region or with a smooth weight, or use a parametric model."
            + " Its mean over a tail, E(m, given=[m <= Quantile(m, 0.7)]), has an influence function."
            * bool(level)
        )
