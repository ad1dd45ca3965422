"""Where a known function is zero with positive probability, so that no rule may divide by it."""

from collections.abc import Iterator

import sympy as sp

from ...calculus.expectations import at_values
from ...calculus.point_masses import branches
from ...language.nodes import Indicator
from ...language.variables import Continuous, Variable, in_order, is_finite, variables_of

_COUNTS = 30  # values of a count that are tried


def cases(expr: sp.Expr, variables: frozenset[Variable]) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """Pairs (indicator, expression) that make up `expr`, in each cell of some variables and between their kinks."""
    kinks = expr.atoms(Indicator, sp.Piecewise, sp.Abs, sp.Max, sp.Min)
    present = in_order(variables & variables_of(expr))
    if discrete := [v for v in present if not isinstance(v, Continuous)]:
        v = discrete[0]
        first = v.space.inf if v.space.inf.is_finite else sp.Integer(-_COUNTS // 2)
        values = v.values if is_finite(v) else [first + k for k in range(_COUNTS)]
        parts = [(at_values({v: x}), expr.xreplace({v: x})) for x in values]
    elif own := [kink for kink in kinks if variables_of(kink) and variables_of(kink) <= variables]:
        kink = min(own, key=sp.default_sort_key)
        x = in_order(variables_of(kink))[0]
        parts = [(where, expr.xreplace({kink: smooth})) for where, smooth in branches(kink, x)]
    else:
        yield sp.S.One, expr
        return
    yield from ((where * inner, value) for where, part in parts for inner, value in cases(part, variables))


def zero_set(expr: sp.Expr) -> sp.Expr:
    """The indicator of the cells and regions in which an expression is zero.

    >>> from symeif import Binary
    >>> W, X = Binary("W"), Continuous("X")
    >>> zero_set(W * sp.exp(X)), zero_set(sp.Max(X, 0)), zero_set(X)
    (1{W=0}, 1{0 >= X}, 0)
    """
    if expr.is_Mul or (expr.is_Pow and expr.exp.is_positive):
        factors = expr.args if expr.is_Mul else [expr.base]
        return sp.expand(1 - sp.Mul(*(1 - zero_set(factor) for factor in factors)))
    if expr.is_nonzero or expr.is_Pow or isinstance(expr, sp.exp):
        return sp.S.Zero
    return sp.Add(*(where for where, value in cases(expr, variables_of(expr)) if value == 0))
