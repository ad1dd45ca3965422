"""The size of a parameter's slopes, beside which one may be small enough to count as zero.

The parameter's value is a poor guide: 10¹⁵ + E[X] moves as E[X] does, and exp(−300·E[X]) hardly at all.
"""

from contextlib import suppress

import gmpy2
import sympy as sp
from sympy.core.function import AppliedUndef

from ..errors import SymEIFError
from ..integration import graph as g
from ..integration.arithmetic.arrays import Scalar, from_sympy
from ..language.nodes import Mean, Operator, mean
from ..laws.evaluation import compute
from ..laws.law import Law
from ..laws.lowering import Lowering

_LOST = 1e-8  # below which a value may be only the error of a fit
_LEAST = 1e-200


def slope_size(part: sp.Expr, lower: Lowering, law: Law) -> Scalar:
    """Σ |∂ψ/∂m|·|m| over the means and unknowns m that ψ is a plain function of, or |ψ| if that is less."""
    value = _magnitude(part, lower, law)
    found = [value] if value > 2 * _LOST else []
    with suppress(SymEIFError):
        if 0 < (moved := _sensitivity(part, value, lower, law)) < gmpy2.inf():
            found.append(moved)
    return min(found, default=1)


def _sensitivity(part: sp.Expr, value: Scalar, lower: Lowering, law: Law) -> Scalar:
    inputs = list(dict.fromkeys(_inputs(part)))
    if inputs == [part]:
        return _unit(part, value, lower, law)
    symbols = [sp.Dummy(real=True) for _ in inputs]
    outer = part.xreplace(dict(zip(inputs, symbols)))
    values = compute([lower(m) for m in inputs], law, {}, 4, _LOST).values
    units = [_unit(m, abs(x), lower, law) for m, x in zip(inputs, values)]
    # A little off the law's own values, where a slope may vanish by chance, as that of m² does at zero.
    near = {s: sp.Float(str(x - unit / (1000 + 7 * k))) for k, (s, x, unit) in enumerate(zip(symbols, values, units))}
    return sum(abs(from_sympy(outer.diff(s).xreplace(near))) * unit for s, unit in zip(symbols, units))


def _inputs(expr: sp.Basic) -> list[sp.Expr]:
    if isinstance(expr, Operator | AppliedUndef | sp.Integral | sp.Sum | sp.Symbol):
        return [expr]
    return [found for arg in expr.args for found in _inputs(arg)]


def _unit(m: sp.Expr, size: Scalar, lower: Lowering, law: Law) -> Scalar:
    """The size of m. If that may be zero: the size of what it averages, or else one."""
    if size > 2 * _LOST:
        return size
    if not isinstance(m, Mean) or m.wrt:
        return 1
    square = _magnitude(mean(m.integrand**2, m.given, m.moved, m.event), lower, law, _LEAST)
    return gmpy2.sqrt(square) if square > 2 * _LEAST else 1


def _magnitude(expr: sp.Expr, lower: Lowering, law: Law, least: float = _LOST) -> Scalar:
    """Roughly √(expr² + least²). It is taken through a logarithm, so that a zero needs no proof."""
    x, floor = lower(expr), g.const(str(least))
    (found,) = compute([g.function("log", x * x + floor * floor) + g.const(1000)], law, {}, 4).values
    return gmpy2.exp(found / 2 - 500)
