"""Reads an independence off the factors of a law, which spares an integral over all its variables."""

from collections.abc import Iterable, Mapping, Sequence

import sympy as sp

from ..language.cells import cells_of, count_cells
from ..language.variables import Variable, is_finite, variables_of
from ..laws.distributions.factors import Factor
from ..models.restrictions.independence import Independent

_MOST_CASES = 256


def separates(
    families: Iterable[set[Variable]], left: Iterable[Variable], right: Iterable[Variable], given: Iterable[Variable]
) -> bool:
    """Whether a product of functions of these families of variables makes `left` and `right` independent."""
    known = set(given)
    parts, reached = [family - known for family in families], set(left) - known
    while more := set().union(*(part for part in parts if part & reached)) - reached:
        reached |= more
    return reached.isdisjoint(set(right) - known)


def holds_by_factors(statement: Independent, factors: Sequence[Factor]) -> bool:
    """True if the parents of each factor show it, at each value of the given finite variables. False says nothing.

    >>> from sympy import stats
    >>> from symeif import Binary, Continuous, Law
    >>> A, B, X, Y = Binary("A"), Binary("B"), Continuous("X"), Continuous("Y")
    >>> seen = A * X + (1 - A) * Y
    >>> later = stats.Normal(X, 0, 1), stats.Normal(Y, X, 1), stats.Bernoulli(B, 1 / (2 + seen**2))
    >>> law = Law(stats.Bernoulli(A, 0.5), *later)
    >>> [holds_by_factors(Independent(B, [X, Y], given), law.factors) for given in ([A, seen], [A])]
    [True, False]
    """
    fixed = dict(statement.context.values)
    deciding = [v for v in statement.given if isinstance(v, Variable) and is_finite(v) and v not in fixed]
    if not factors or not statement.scope <= {v for factor in factors for v in factor.variables}:
        return False
    if _holds_where(statement, factors, fixed):
        return True
    few = 1 < count_cells(deciding) <= _MOST_CASES
    return few and all(_holds_where(statement, factors, {**fixed, **cell}) for cell in cells_of(deciding))


def _holds_where(statement: Independent, factors: Sequence[Factor], held: Mapping[Variable, sp.Expr]) -> bool:
    left, right, given = (sp.Tuple(*part).xreplace(held) for part in (statement.left, statement.right, statement.given))
    families = [set(variables_of(x)) for x in (*given, statement.context.event)]
    needed = set(statement.scope)
    for factor in reversed(factors):
        if not needed.isdisjoint(factor.variables):
            families.append({*factor.variables, *variables_of(sp.Tuple(factor.density, *factor.ends).xreplace(held))})
            needed |= families[-1]
    known = {*held, *(x for x in given if isinstance(x, Variable))}
    return separates(families, variables_of(left), variables_of(right), known)
