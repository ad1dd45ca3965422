"""Expressions as quotients of polynomials in their atoms, which are whatever is not arithmetic."""

import math
from collections.abc import Callable

import sympy as sp

from ...language.variables import in_order

_LONGEST = 150  # operations in an expression that is worth factoring
_MOST_TERMS = 300  # that it may have when it is multiplied out


def map_atoms(expr: sp.Expr, change: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    """`expr` with each atom changed. A fractional power is a whole power of the atom that is the root."""
    if expr.is_Rational:
        return expr
    if expr.is_Add or expr.is_Mul:
        return expr.func(*(map_atoms(part, change) for part in expr.args))
    if expr.is_Pow and expr.exp.is_Integer:
        return map_atoms(expr.base, change) ** expr.exp
    if expr.is_Pow and expr.exp.is_Rational:
        return change(sp.Pow(expr.base, sp.Rational(1, expr.exp.q), evaluate=False)) ** expr.exp.p
    return change(expr)


def atoms_of(*exprs: sp.Expr) -> list[sp.Expr]:
    """The atoms, in an order that is the same in every process."""
    found: dict[sp.Expr, sp.Expr] = {}
    for expr in exprs:
        map_atoms(expr, lambda atom: found.setdefault(atom, atom))
    return list(found)


def as_power(atom: sp.Expr) -> tuple[sp.Expr, int]:
    """exp(−2x) as the power −2 of exp(x), and anything else as its own first power."""
    if not isinstance(atom, sp.exp):
        return atom, 1
    power = atom.exp.as_content_primitive()[0].p * (-1 if atom.exp.could_extract_minus_sign() else 1)
    return sp.exp(atom.exp / power), power


def divisors_of(expr: sp.Expr) -> list[sp.Expr]:
    """What `expr` divides by."""
    if expr.is_Add or expr.is_Mul:
        return [divisor for part in expr.args for divisor in divisors_of(part)]
    if expr.is_Pow and expr.exp.is_Rational:
        return [expr.base] if expr.exp < 0 else divisors_of(expr.base)
    return []


def slope(f: sp.Expr, new: sp.Expr, old: sp.Expr) -> sp.Expr:
    """The divided difference (f − f with `old` for `new`) / (new − old), for an atom that only arithmetic acts on."""
    if f == new:
        return sp.S.One
    if not f.has(new):
        return sp.S.Zero
    if f.is_Add:
        return sp.Add(*(slope(term, new, old) for term in f.args))
    if f.is_Mul:
        before = [factor.xreplace({new: old}) for factor in f.args]
        return sp.Add(*(sp.Mul(*before[:k], slope(x, new, old), *f.args[k + 1 :]) for k, x in enumerate(f.args)))
    base, size = f.base, abs(int(f.exp))
    earlier = base.xreplace({new: old})
    rise = slope(base, new, old) * sp.Add(*(base**k * earlier ** (size - 1 - k) for k in range(size)))
    return rise if f.exp > 0 else -rise / (base * earlier) ** size


def without(product: sp.Expr, factor: sp.Expr) -> sp.Expr:
    """A product's other factors. Dividing would not do, as SymPy leaves exp(a + b)·exp(−a − b) as it is."""
    return sp.Mul(*(x for x in sp.Mul.make_args(product) if x != factor))


def size(expr: sp.Expr) -> int:
    """How many atoms and numbers are written."""
    if expr.is_Add or expr.is_Mul:
        return sum(size(part) for part in expr.args if part != -1)
    return size(expr.base) if expr.is_Pow else 1


def _count(expr: sp.Expr) -> int:
    """The most terms that `expr` has when it is multiplied out, with its divisors left as they are."""
    if expr.is_Add or expr.is_Mul:
        return (sum if expr.is_Add else math.prod)(map(_count, expr.args))
    return _count(expr.base) ** int(expr.exp) if expr.is_Pow and expr.exp > 0 else 1


def _factored(expr: sp.Expr) -> sp.Expr:
    """What `sympy.factor` gives for a quotient of polynomials in symbols."""
    found = []
    for base, power in (part.as_base_exp() for part in sp.Mul.make_args(sp.together(expr))):
        factors = _irreducible(sp.Poly(base, *in_order(base.free_symbols))) if base.is_Add else [base]
        found += [factor**power for factor in factors]
    return sp.Mul(*found)


def _irreducible(poly: sp.Poly) -> list[sp.Expr]:
    """A polynomial's factors. One that is linear in x is irreducible, once what is free of x has been taken out.

    That spares SymPy's own method, which draws random points and takes minutes at unlucky ones.
    """
    x = next((x for x in poly.gens if poly.degree(x) == 1), None)
    if x is None:
        number, factors = poly.factor_list()
        return [number, *(factor.as_expr() ** power for factor, power in factors)]
    shared = poly.gcd(poly.diff(x))
    number, rest = poly.exquo(shared).primitive()
    sign = sp.sign(rest.LC())
    return [sign * number, sign * rest.as_expr(), *_irreducible(shared)]


def factorised(expr: sp.Expr, always: bool = False) -> sp.Expr:
    """`expr` cancelled and factored, with 1 − x for x − 1, if that is no longer or is wanted `always`."""
    if size(expr) > _LONGEST:
        return expr
    symbols = {atom: sp.Symbol(f"x{k:03}") for k, atom in enumerate(atoms_of(expr))}
    flat = map_atoms(expr, symbols.__getitem__)
    if math.prod(map(_count, [flat, *set(divisors_of(flat))])) > _MOST_TERMS:
        flat = sp.factor_terms(flat)
    else:
        flat = _factored(flat) if always else min(_factored(flat), sp.factor_terms(flat), key=size)
    factors = []
    for factor in sp.Mul.make_args(flat):
        base, power = factor.as_base_exp()
        backward = base.is_Add and base.as_coeff_Add()[0] < 0
        factors += [sp.S.NegativeOne**power, (-base) ** power] if backward else [factor]
    return sp.Mul(*factors).xreplace({symbol: atom for atom, symbol in symbols.items()})
