"""Bases for a sieve."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import sympy as sp

from ..budget import require
from ..calculus.expectations import at_values
from ..errors import SymEIFError
from ..language.variables import Discrete, Variable, as_variables, is_finite
from ..numbers import real_number


def _count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | sp.Integer) or value < least:
        raise SymEIFError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def family(variable: Variable, degree: int, centre: Any = 0, scale: Any = 1) -> list[sp.Expr]:
    """Functions of one variable in order of degree, without the constant. A finite variable has its indicators."""
    if isinstance(variable, Discrete) and variable.values:
        return [at_values({variable: value}) for value in variable.values[1:]]
    lower, upper = variable.space.inf, variable.space.sup
    if lower.is_finite and upper.is_finite:
        kind, x = sp.legendre_poly, (2 * variable - lower - upper) / (upper - lower)
    elif lower.is_finite or upper.is_finite:
        kind, x = sp.laguerre_poly, (variable - lower if lower.is_finite else upper - variable) / scale
    else:
        kind, x = sp.hermite_prob_poly, (variable - centre) / scale
    t = sp.Dummy()
    return [kind(k, t).xreplace({t: x}) for k in range(1, degree + 1)]


def products(variables: Sequence[Variable], families: Sequence[list[sp.Expr]], degree: int) -> list[sp.Expr]:
    """Products of one function or none from each family, up to a total degree. Indicators have degree zero."""
    graded = [
        [(0, sp.S.One)] + [(0 if is_finite(v) else k + 1, f) for k, f in enumerate(functions)]
        for v, functions in zip(variables, families)
    ]
    counts = Counter([0])  # of the products so far, by degree
    for options in graded:
        counts = sum((Counter({d + k: n for d, n in counts.items() if d + k <= degree}) for k, _ in options), Counter())
        require("entries", counts.total(), "basis functions or more", "Use a lower degree or fewer variables")
    found: list[tuple[int, tuple[sp.Expr, ...]]] = [(0, ())]
    for options in graded:
        found = [(total + k, (*f, g)) for total, f in found for k, g in options if total + k <= degree]
    return [sp.Mul(*f) for _, f in sorted(found[1:], key=lambda pair: pair[0])]


def polynomials(variables: Any, degree: int) -> list[sp.Expr]:
    """Orthogonal polynomials of total degree 1 to `degree`: Legendre on an interval, Laguerre on a half-line and
    Hermite on the line. A variable with finitely many values enters through its indicators.

    >>> from symeif import Continuous
    >>> polynomials(Continuous("X", -1, 1), 2)
    [X, 3*X**2/2 - 1/2]
    """
    variables, degree = as_variables(variables, "polynomials"), _count(degree, "degree")
    return products(variables, [family(v, degree) for v in variables], degree)


def splines(variable: Any, knots: Any, degree: int = 3) -> list[sp.Expr]:
    """A basis of the splines of that degree, without the constant.

    `knots` lists the interior knots, or counts equally spaced ones on a bounded variable.

    >>> from symeif import Continuous
    >>> splines(Continuous("X", 0, 1), 1, degree=1)
    [2*X - 1, Max(0, X - 1/2)]
    """
    (variable,), degree = as_variables(variable, "splines"), _count(degree, "degree")
    lower, upper = variable.space.inf, variable.space.sup
    if not hasattr(knots, "__iter__"):
        if not (lower.is_finite and upper.is_finite):
            raise SymEIFError(f"{variable} is unbounded, so list the knots, as in splines({variable}, [-1, 0, 1]).")
        count = _count(knots, "knots", 0)
        knots = [lower + (upper - lower) * sp.Rational(k + 1, count + 1) for k in range(count)]
    places = sorted({real_number(knot, "A knot") for knot in knots})
    if not all(lower < knot < upper for knot in places):
        raise SymEIFError(f"Every knot must lie strictly inside the range of {variable}, {variable.space}.")
    return family(variable, degree) + [sp.Max(0, variable - knot) ** degree for knot in places]
