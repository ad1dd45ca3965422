"""Laws with as little structure as a model allows, and the slope of a parameter at one."""

import sympy as sp

from ..integration import graph as g
from ..language.nodes import mean, mentioned
from ..language.variables import Continuous, Variable, constants_of, is_binary, is_finite
from ..laws.distributions.factors import Factor, read_factor
from ..laws.evaluation import compute
from ..laws.law import Law
from ..laws.lowering import Lowering
from ..laws.measures import Reweighted
from .reading.premises import whole


def plain_factor(variable: Variable, place: int) -> Factor:
    """Each has a shape of its own, since a symmetry could hide a slope."""
    shift = sp.Rational(place + 1, place + 4)
    low, high = variable.space.inf, variable.space.sup
    if is_finite(variable):
        weights = {x: k + shift for k, x in enumerate(sorted(variable.space.args))}
        return read_factor((variable, {x: weight / sum(weights.values()) for x, weight in weights.items()}))
    if not isinstance(variable, Continuous):
        ratio = sp.S.Half ** abs(variable - (low if low.is_finite else high if high.is_finite else 0))
        return read_factor((variable, ratio / (2 if low.is_finite or high.is_finite else 3)))
    if variable.bounded:
        return read_factor((variable, (1 + shift * (2 * (variable - low) / (high - low) - 1)) / (high - low)))
    if low.is_finite or high.is_finite:
        return read_factor((variable, shift * sp.exp(shift * (low - variable if low.is_finite else variable - high))))
    return read_factor((variable, sp.exp(-((variable - shift) ** 2) / 2) / sp.sqrt(2 * sp.pi)))


def law_of(*factors: Factor) -> Law:
    """The law with these factors, and a small number for each of their symbols."""
    return Law(*(factor.xreplace(dict.fromkeys(constants_of(whole(factor)), sp.Rational(1, 5))) for factor in factors))


def bounded(variable: Variable) -> sp.Expr:
    return variable if is_binary(variable) else sp.atan(variable)


def centred(variable: Variable) -> sp.Expr:
    return bounded(variable) - mean(bounded(variable))


def slope(psi: sp.Tuple, score: sp.Expr, law: Law) -> float:
    """The derivative of the parameter along a score, or 0."""
    if mentioned(psi) - set(law.variables):
        return 0
    epsilon = g.symbol(sp.Dummy("ε"))
    tilted = Lowering(Reweighted(law.measure, g.ONE + epsilon * Lowering(law.measure)(score)), guarded=False)
    slopes = [g.substitute(g.slope(tilted(entry), epsilon), {epsilon: g.ZERO}) for entry in psi]
    values = compute(slopes, law, {}, 3, floor=1e-9).values
    return next((float(value) for value in values if abs(value) > 1e-7), 0)
