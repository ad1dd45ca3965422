"""Expressions in several nuisances that get one name: a survival function, a weighted mean, an information."""

from collections.abc import Callable
from typing import Any

import sympy as sp

from ...language.hazards import Rate
from ...language.nodes import Mean, Operator, digest
from ...language.operators import Index
from ...language.variables import Variable, variables_of
from ...printing.shortening import product_of, shortest


class Whole(sp.Expr):
    """An expression in several nuisances that gets one name."""

    __slots__ = ()
    is_commutative = True
    is_real = True

    @property
    def body(self) -> sp.Expr:
        return self.args[0]

    @property
    def inside(self) -> sp.Expr:
        """The body, with any wholes in it marked."""
        return _within(self.body)

    @property
    def is_survival(self) -> bool:
        return isinstance(self.body, sp.exp) and self.body.has(Rate)

    @property
    def averaged(self) -> Variable | None:
        """X, if it is the weighted mean E[X·w] / E[w]."""
        top, bottom = self.body.as_numer_denom()
        if not (isinstance(top, Mean) and isinstance(bottom, Mean)):
            return None
        alike = top.core.parts[1:] == bottom.core.parts[1:] and top.moved == bottom.moved
        return x if alike and isinstance(x := shortest(top.integrand / bottom.integrand), Variable) else None


class Time(Index):
    """The index inside a survival function. It is no other index, so the function can be taken at any of those."""

    __slots__ = ()


def marked(expr: sp.Basic) -> sp.Basic:
    """`expr` with each such expression made a `Whole`, except inside operators."""
    expr = _marked(expr)
    for whole in sorted((x for x in expr.atoms(Whole) if x.body.is_Mul), key=digest):
        expr = _as_factor(expr, whole)
    return expr


def _as_factor(expr: sp.Expr, whole: Whole) -> sp.Expr:
    """With a ratio by its name wherever a product holds it."""
    if isinstance(expr, Operator | Whole) or not expr.args:
        return expr
    if expr.is_Mul and set(whole.body.args) <= set(expr.args):
        return expr / whole.body * whole
    return _within(expr, lambda part: _as_factor(part, whole))


def _marked(expr: sp.Basic) -> sp.Basic:
    if isinstance(expr, Operator | Whole) or not expr.args or not expr.has(Operator):
        return expr
    if isinstance(expr, sp.exp) and all(map(_is_cumulative, sp.Add.make_args(expr.exp))):
        return _survival(expr.exp)
    if expr.is_Pow and expr.exp.is_negative and isinstance(expr.base, sp.Integral | sp.Sum):
        return Whole(expr.base) ** expr.exp if not variables_of(expr.base) else _within(expr)
    if expr.is_Add and len(expr.args) == 2:
        for observed, other in (expr.args, expr.args[::-1]):
            sign, centre = other.as_coeff_Mul()
            if not variables_of(observed) <= variables_of(centre) and _is_ratio(centre):
                return observed + sign * Whole(centre)
    return _within(expr)


def _within(expr: sp.Expr, change: Callable[[Any], Any] = _marked) -> sp.Expr:
    args = tuple(map(change, expr.args))
    if args == expr.args:
        return expr
    return product_of(*args) if expr.is_Mul and len(args) == 2 and args[0].is_Rational else expr.func(*args)


def _is_ratio(expr: sp.Expr) -> bool:
    """Whether it is a quotient of regressions, or of means among those at risk."""
    powers = [factor.as_base_exp() for factor in sp.Mul.make_args(expr) if factor.has(Operator)]
    functions = all(isinstance(f, Mean) and (f.given or f.integrand.has(sp.Ge)) for f, _ in powers)
    return functions and {k for _, k in powers} == {1, -1}


def _is_cumulative(term: sp.Expr) -> bool:
    """Whether it is a multiple of one integral of a hazard."""
    totals = [x for x in sp.Mul.make_args(term) if type(x) is sp.Integral and len(x.limits) == 1]
    return len(totals) == 1 and totals[0].has(Rate)


def _survival(exponent: sp.Expr) -> sp.Expr:
    """exp(exponent), as a quotient of powers of survival functions."""
    taken = {symbol.name for symbol in exponent.free_symbols if not isinstance(symbol, Index)}
    time = Time(next(name for name in ("u", "s", "r", "time") if name not in taken), real=True)

    def renamed(factor: sp.Expr) -> sp.Expr:
        if type(factor) is not sp.Integral:
            return factor
        ((index, *ends),) = factor.limits
        return sp.Integral(factor.function.xreplace({index: time}), (time, *ends))

    powers: dict[sp.Expr, sp.Expr] = {}
    for term in sp.Add.make_args(exponent):
        number, rest = term.as_coeff_Mul()
        power = -number if number.is_Integer else -sp.sign(number)
        powers[power] = powers.get(power, 0) + number / power * sp.Mul(*map(renamed, sp.Mul.make_args(rest)))
    return sp.Mul(*(Whole(sp.exp(total)) ** power for power, total in powers.items()))
