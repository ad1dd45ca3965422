"""Gaussian elimination in which each row may be multiplied by any function of its own variables."""

from functools import reduce

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.polys.fields import FracElement, FracField
from sympy.polys.rings import PolyElement

from ...language.nodes import Indicator, Operator
from ...language.variables import Variable, is_binary, variables_of
from .fractions import as_power, atoms_of, divisors_of, map_atoms
from .nodes import Hat

Scope = frozenset[Variable]
_MOST_TERMS = 400  # of a polynomial, before a proof is given up
_MOST_WORK = 400_000  # for one entry of a remainder


class OutOfWork(Exception):
    """The algebra has used up its `Work`."""


class Work:
    """Counts the terms that the algebra handles, so that it gives up at the same place on every machine."""

    def __init__(self) -> None:
        self.spent = 0

    def spend(self, amount: int) -> None:
        self.spent += amount
        if self.spent > _MOST_WORK:
            raise OutOfWork


def eliminated(targets: list[sp.Expr], rows: list[tuple[sp.Expr, Scope]], work: Work) -> list[sp.Expr] | None:
    """The targets less multiples of the rows, each by a weight in its own scope; None if that grows too long."""
    exprs = [*targets, *(expr for expr, _ in rows)]
    if any(expr.has(sp.zoo, sp.nan) for expr in exprs):
        return None
    powers = {atom: as_power(atom) for atom in atoms_of(*exprs)}
    atoms = list(dict.fromkeys(base for base, _ in powers.values())) or [sp.Dummy()]
    symbols = sp.symbols(f"x:{len(atoms)}")
    # Where only 1 − x is a factor, that is the generator, so that a product of many such stays one term.
    factors = {f.as_base_exp()[0] for e in exprs for term in sp.Add.make_args(e) for f in sp.Mul.make_args(term)}
    divisors = {divisor for expr in exprs for divisor in divisors_of(expr)}
    flipped = {
        x for x in atoms if (1 - x in factors and x not in factors and is_binary(x)) or divisors & {x, 1 - x} == {1 - x}
    }
    forward = {x: 1 - s if x in flipped else s for x, s in zip(atoms, symbols)}
    forward = {atom: forward[base] ** power for atom, (base, power) in powers.items()}
    space = _Space(FracField(symbols, sp.QQ), atoms, work)
    try:
        vectors = [space.read(map_atoms(expr, forward.__getitem__)) for expr in exprs]
        left = space.eliminate(vectors[: len(targets)], list(zip(vectors[len(targets) :], (s for _, s in rows))))
    except (OverflowError, ZeroDivisionError):
        return None
    back = {s: 1 - x if x in flipped else x for x, s in zip(atoms, symbols)}
    return [vector.as_expr().xreplace(back) for vector in left]


class _Space:
    """Quotients of polynomials in some atoms, in which an indicator is its own square."""

    def __init__(self, field: FracField, atoms: list[sp.Expr], work: Work) -> None:
        self.field, self.work, self.scopes = field, work, [variables_of(atom) for atom in atoms]
        self.may_vanish = [bool(variables_of(x)) and not isinstance(x, Operator | Hat | AppliedUndef) for x in atoms]
        self.marks = [is_binary(atom) or isinstance(atom, Indicator) for atom in atoms]

    def read(self, expr: sp.Expr) -> FracElement:
        if expr.is_Add or expr.is_Mul:
            join = FracElement.__add__ if expr.is_Add else FracElement.__mul__
            return reduce(lambda a, b: self._tidy(join(a, b)), map(self.read, expr.args))
        return self._tidy(self.read(expr.base) ** int(expr.exp)) if expr.is_Pow else self.field.from_expr(expr)

    def _tidy(self, vector: FracElement) -> FracElement:
        self.work.spend(len(vector.numer) * len(vector.denom) * len(self.scopes))
        if max(len(vector.numer), len(vector.denom)) > _MOST_TERMS:
            raise OverflowError
        if not any(mark and degree > 1 for mark, degree in zip(self.marks, vector.numer.degrees())):
            return vector
        top = self.field.ring.zero
        for powers, number in vector.numer.terms():
            top += top.ring({tuple(min(k, 1) if mark else k for k, mark in zip(powers, self.marks)): number})
        return self.field.new(top, vector.denom)

    def _weights(self, vector: FracElement, scope: Scope) -> dict[tuple[int, ...], FracElement]:
        """The weight in `scope` of each monomial in the other atoms, none of which may be in the denominator."""
        random = [not own <= scope for own in self.scopes]
        found: dict[tuple[int, ...], dict[tuple[int, ...], object]] = {}
        for powers, number in vector.numer.terms():
            monomial = tuple(k * is_random for k, is_random in zip(powers, random))
            found.setdefault(monomial, {})[tuple(a - b for a, b in zip(powers, monomial))] = number
        return {key: self.field.raw_new(self.field.ring(terms), vector.denom) for key, terms in found.items()}

    def eliminate(self, targets: list[FracElement], rows: list[tuple[FracElement, Scope]]) -> list[FracElement]:
        while rows and any(targets):
            scope = max((own for _, own in rows), key=len)
            pivots, rows = [row for row, own in rows if own == scope], [row for row in rows if row[1] != scope]
            vectors = self._sweep(pivots, [*targets, *(row for row, _ in rows)], scope)
            targets, changed = vectors[: len(targets)], zip(rows, vectors[len(targets) :])
            rows = []
            for (old, own), new in changed:
                rows += [(new, own)] if own < scope or new == old else [(old, own), (new, own & scope)]
        return targets

    def _sweep(self, pivots: list[FracElement], others: list[FracElement], scope: Scope) -> list[FracElement]:
        """Takes each pivot out of the others, comparing numerators over one denominator and leaving constants be."""
        random = [not own <= scope for own in self.scopes]
        below = [v.denom for v in (*pivots, *others) if any(r and k for r, k in zip(random, v.denom.degrees()))]
        common = self._tidy(self.field(reduce(lambda a, b: a.lcm(b), below, self.field.ring.one)))
        one = self._weights(common, scope)
        first, zero = max(one, key=lambda powers: (sum(powers), powers)), self.field.zero

        def weight(found: dict[tuple[int, ...], FracElement], lead: tuple[int, ...]) -> FracElement:
            constant = found[first] * one[lead] / one[first] if first in found and lead in one else zero
            return found.get(lead, zero) - constant

        def weights(vector: FracElement) -> dict[tuple[int, ...], FracElement]:
            scaled = vector * common if below else vector
            if any(r and k for r, k in zip(random, scaled.denom.degrees())):
                raise OverflowError
            return self._weights(scaled, scope)

        while pivots:
            pivot, *pivots = pivots
            own = weights(pivot)
            if leads := [lead for lead in {*own, *one} if weight(own, lead)]:
                lead = max(leads, key=lambda powers: (sum(powers), powers))
                pivots, others = (
                    [self._less(v, pivot, weight(weights(v), lead), weight(own, lead)) for v in vectors]
                    for vectors in (pivots, others)
                )
            elif solved := self._solved(pivot):
                pivots, others = ([self._put(v, *solved) for v in vectors] for vectors in (pivots, others))
        return others

    def _solved(self, zero: FracElement) -> tuple[PolyElement, FracElement] | None:
        """A row with nothing random left is zero itself, as Var(A | W) − π(1 − π) is: an atom, and its value."""
        top, generators = zero.numer, self.field.ring.gens
        scope = frozenset().union(*(own for own, degree in zip(self.scopes, top.degrees()) if degree > 0))
        for x, own, degree, risky in reversed(list(zip(generators, self.scopes, top.degrees(), self.may_vanish))):
            if degree == 1 and own == scope and not risky and not zero.denom.rem(rate := top.diff(x)):
                return x, self.field(x) - self.field(top) / self.field(rate)
        return None

    def _put(self, vector: FracElement, x: PolyElement, value: FracElement) -> FracElement:
        if not vector or max(vector.numer.degree(x), vector.denom.degree(x)) < 1:
            return vector
        top, bottom = (
            sum(
                (value**k * self.field(poly.coeff_wrt(x, k)) for k in range(1, poly.degree(x) + 1)),
                self.field(poly.coeff_wrt(x, 0)),
            )
            for poly in (vector.numer, vector.denom)
        )
        return self._tidy(top / bottom)

    def _less(self, vector: FracElement, pivot: FracElement, top: FracElement, bottom: FracElement) -> FracElement:
        """vector − pivot · top/bottom, unless that divides by something, such as an indicator, that can be zero."""
        if not top:
            return vector
        share = top / bottom
        degrees = zip(self.may_vanish, share.denom.degrees(), top.denom.degrees())
        return vector if any(risky and new > old for risky, new, old in degrees) else self._tidy(vector - share * pivot)
