"""Conditional expectations under a law that is being drawn, in closed form: finite sums, and means of quadratics."""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp

from ...errors import NoClosedForm
from ...language.nodes import Density, Indicator, Mean, Operator, rewrite
from ...language.variables import Variable, variables_of


@dataclass(frozen=True)
class ClosedMoments:
    """What is known in closed form of one variable's law given the earlier ones.

    `scale` is about the variable's distance from its mean, which is at most twice that if it is `bounded`.
    """

    mean: sp.Expr | None = None
    variance: sp.Expr | None = None
    masses: Mapping[sp.Expr, sp.Expr] | None = None
    density: sp.Expr | None = None
    scale: sp.Expr = sp.S.One
    bounded: bool = False

    @staticmethod
    def of_masses(masses: Mapping[sp.Expr, sp.Expr]) -> "ClosedMoments":
        mean = sp.Add(*(value * mass for value, mass in masses.items()))
        variance = sp.Add(*(value**2 * mass for value, mass in masses.items())) - mean**2
        return ClosedMoments(mean, variance, masses, scale=sp.S(max(masses) - min(masses) or 1) / 2, bounded=True)


Drawn = Mapping[Variable, ClosedMoments]  # in the order of the factors


def without_operators(expr: sp.Expr, drawn: Drawn) -> sp.Expr:
    """`expr` as an explicit function of its variables. It raises `NoClosedForm` if that takes a true integral."""

    def rule(node: sp.Expr) -> sp.Expr:
        if not isinstance(node, Operator):
            return node
        if isinstance(node, Mean | Density) and not node.wrt and node.core.variables <= drawn.keys():
            if isinstance(node, Mean):
                return _mean(node, drawn).xreplace(node.moved)
            density = drawn[node.of[0]].density
            if len(node.of) == 1 and density is not None and _is_given_its_past(node, density, drawn):
                return density.xreplace(node.moved)
        raise NoClosedForm(f"{node} has no closed form under a random law.")

    return rewrite(expr, rule)


def _is_given_its_past(node: Density, density: sp.Expr, drawn: Drawn) -> bool:
    earlier = list(drawn)[: list(drawn).index(node.of[0])]
    return variables_of(density) - set(node.of) <= set(node.given) <= set(earlier)


def _mean(node: Mean, drawn: Drawn) -> sp.Expr:
    """Integrate out the variables from the last. One that is given weighs the earlier ones by its density."""
    top, bottom = Indicator(node.event) * node.integrand, Indicator(node.event)
    for v in reversed(list(drawn)):
        if variables_of(sp.Tuple(top, bottom)) <= set(node.given):
            break
        if v not in node.given:
            top, bottom = (_integral(f, v, drawn[v]) for f in (top, bottom))
        elif (density := drawn[v].density) is None:
            raise NoClosedForm(f"{node} is given {v}, whose law is not drawn yet.")
        elif not variables_of(density) <= set(node.given):
            top, bottom = top * density, bottom * density
    return top / bottom


def _integral(f: sp.Expr, v: Variable, law: ClosedMoments) -> sp.Expr:
    if v not in f.free_symbols:
        return f
    if law.mean is not None and f.is_polynomial(v):
        curvature = f.diff(v).diff(v)
        if curvature == 0:
            return f.xreplace({v: law.mean})
        if law.variance is not None and not curvature.has(v):
            return f.xreplace({v: law.mean}) + curvature / 2 * law.variance
    if law.masses is None:
        raise NoClosedForm(f"An integral over {v} has no closed form under a random law.")
    return sp.Add(*(mass * f.xreplace({v: value}) for value, mass in law.masses.items()))
