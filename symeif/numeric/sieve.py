"""Growing sets of equations that stand in for the restrictions that have no closed-form projection."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cache, partial

import sympy as sp
from sympy.core.relational import Relational

from ..budget import require
from ..language.nodes import Indicator, all_atoms, mean
from ..language.variables import Continuous, Variable, is_finite
from ..laws.evaluation import compute
from ..laws.law import Law
from ..laws.lowering import Lowering
from ..models.bases import family, products
from ..models.model import Model

_DEGREES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 17, 20)


def needs_sieve(model: Model) -> bool:
    """Whether no finite set of equations amounts to the restrictions that fit no block."""
    return any(not is_finite(v) for statement in model.unfit for v in statement.scope)


def sieves(model: Model, law: Law, parameter: sp.Basic) -> Iterator[list[sp.Expr]]:
    """Ever larger lists of functionals that vanish in the model; just one list if that is all of them.

    The bases are polynomials, centred and scaled by `law`, and they may jump where `parameter` does.
    """

    @cache
    def frame(v: Variable) -> tuple[sp.Expr, sp.Expr]:
        if v.bounded:
            return sp.S.Zero, sp.S.One
        lower = Lowering(law.measure)
        centre, variance = map(
            float, compute([lower(mean(v)), lower(mean((v - mean(v)) ** 2))], law, {}, 4, 1e-9).values
        )
        scale = sp.Rational(f"{variance**0.5:.2g}")
        return round(centre / scale) * scale, scale

    def steps(v: Variable) -> list[sp.Expr]:
        sides = [r.args for r in all_atoms(parameter, Relational) if isinstance(v, Continuous) and v in r.args]
        return [Indicator(v > c) for c in sorted({side for pair in sides for side in pair if side.is_number})]

    def basis(degree: int, variables: Sequence[Variable], more: int = 0) -> list[sp.Expr]:
        degree += more
        found = []
        for jumps in itertools.product(*([sp.S.One, *steps(v)] for v in variables)):
            left = degree - sum(jump != 1 for jump in jumps)
            smooth = [sp.S.One, *products(variables, [family(v, degree, *frame(v)) for v in variables], left)]
            found += [sp.Mul(*jumps) * f for f in smooth if left >= 0]
        return found[1:]

    for degree in _DEGREES if needs_sieve(model) else _DEGREES[:1]:
        found = [functional for statement in model.unfit for functional in statement.sieve(partial(basis, degree))]
        remedy = f"A sieve of {len(found)} equations is too large"
        require("nodes", 40 * len(found) ** 3 if degree > 1 else 0, "operations or more", remedy)
        yield found
