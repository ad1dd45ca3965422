"""When a remainder's formula needs the two laws to have the same support.

Its first-order terms cancel because φ is a gradient, which says nothing of mass that moves to where a law has none. But
the two laws are limits of mixtures of them, which have one support. So the formula holds at any pair, unless it or the
parameter blows up where a nuisance vanishes, as log p and 1/p do.
"""

import sympy as sp
from sympy.core.function import AppliedUndef

from ...errors import SymEIFError
from ...integration import graph as g
from ...language.nodes import Operator, all_atoms, rewrite
from ...laws.evaluation import compute
from ...laws.law import Law
from ...laws.lowering import symbols
from .nodes import Hat


def has_pole(expr: sp.Basic) -> bool:
    """Whether an expression of the language is infinite where some function of the true law is zero."""
    true = rewrite(expr, lambda part: sp.Dummy(real=True) if isinstance(part, Hat) else part)
    return any(
        _is_infinite_at_zero(part) and _is_nuisance(part.args[0]) for part in all_atoms(true, sp.Pow, sp.Function)
    )


def _is_infinite_at_zero(part: sp.Expr) -> bool:
    if part.is_Pow:
        return not part.exp.is_nonnegative
    return len(part.args) == 1 and isinstance(part.args[0], sp.Expr) and part.func(0).has(sp.zoo, sp.oo, -sp.oo)


def _is_nuisance(expr: sp.Expr) -> bool:
    """Whether it holds a function that moves with the law, and not only numbers that do."""
    return any(part.free_symbols for part in expr.atoms(Operator, AppliedUndef))


def have_one_support(law: Law, other: Law) -> bool:
    """Whether each law is seen to have mass only where the other has. That takes a density for each."""
    try:
        return not _mass_outside(law, other) and not _mass_outside(other, law)
    except SymEIFError:
        return False


def _mass_outside(law: Law, other: Law) -> bool:
    density = g.substitute(other.measure.joint(g.ONE, symbols(other.variables)), dict(other.inputs))
    return bool(compute([law.measure.joint(g.ONE - g.support(density), frozenset())], law, {}, 3).values[0])
