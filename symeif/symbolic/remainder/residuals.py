"""Conditional means under the true law, by taking out residuals.

Each nuisance n = E[f | V] gives a residual f − n, which has mean zero given V whatever weight in V it carries.
Gaussian elimination takes multiples of the residuals out of an expression, those with the most conditions first. What
is left has the same conditional mean, so if nothing is left that mean is proved to be zero.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import sympy as sp
from sympy.core.function import AppliedUndef

from ...language.hazards import Hazard, Increment, StochasticIntegral
from ...language.nodes import Indicator, Mean, Solution, all_operators, mean, rewrite
from ...language.operators import expression
from ...language.variables import Discrete, Variable, in_order, is_binary, is_finite, variables_of
from ...models.model import Model
from ...numbers import entries
from .elimination import Scope, Work, eliminated
from .fractions import as_power, atoms_of, divisors_of, factorised, map_atoms, size, slope, without
from .nodes import Hat
from .nuisances import NuisanceReader

_MOST_CASES = 32  # combinations of held values that an expression is split into


@dataclass(frozen=True)
class Residual:
    """`expr` has mean zero given the variables `given`, where the others in `held` have their values."""

    expr: sp.Expr
    given: Scope
    held: tuple[tuple[Variable, sp.Expr], ...]


class Residuals:
    """Proves that conditional means are zero, and shortens what stands under an expectation."""

    def __init__(self, nuisances: NuisanceReader, equations: Iterable[sp.Eq] = ()) -> None:
        """`equations` are those that the multipliers solve."""
        self.nuisances, self.model, self.work = nuisances, nuisances.model, Work()
        self._defining = [equation.lhs - equation.rhs for equation in equations]
        self._algebra = self.model.algebra(formulas=False)
        self._canonical: dict[sp.Basic, sp.Basic] = {}

    def vanishes(self, expr: sp.Expr, given: Scope) -> bool:
        """Whether E[expr | given] is proved to be zero, whatever the fitted nuisances are."""
        if expr == 0:
            return True
        plain = self._plain(expr)
        if self._reduced(plain, given, plain, equations=False) == 0:
            return True
        return bool(self._equations(plain)) and self._reduced(plain, given, plain, equations=True) == 0

    def averaged(self, expr: sp.Expr, given: Scope, always: bool = False) -> sp.Expr:
        """An expression with the same mean as `expr` given these variables, if that is shorter or wanted `always`."""
        expr = factorised(expr)
        named = [atom.inside if isinstance(atom, Hat) else atom for atom in atoms_of(expr)]
        found = self._reduced(self._plain(expr), given, sp.Tuple(*map(self._plain, named)), equations=False)
        if found is None:
            return expr
        back = _inverse({atom: self._plain(atom) for atom in (*named, *atoms_of(expr))})
        powers = {atom: as_power(atom) for atom in atoms_of(found)}
        if not all(base in back or isinstance(base, Variable) for base, _ in powers.values()):
            return expr
        found = factorised(map_atoms(found, lambda x: back.get(powers[x][0], x) ** powers[x][1]))
        return found if always else min(expr, found, key=lambda e: size(e) + 2 * len(variables_of(e) - given))

    def _plain(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with the true nuisances spelled out, in one way each."""
        return map_atoms(expr, lambda x: x if isinstance(x, Hat) else self._one_way(self.nuisances.spelled(x)))

    def _one_way(self, expr: sp.Expr) -> sp.Expr:
        return rewrite(self._algebra.reduce(expr), _canonical, self._canonical)

    @cached_property
    def _restrictions(self) -> list[sp.Expr]:
        return [rewrite(equation, _canonical, self._canonical) for equation in (*_stated(self.model), *self._defining)]

    def _equations(self, expr: sp.Basic) -> list[sp.Expr]:
        """What is zero at every law of the model, of the model's own equations and those of the roots in `expr`."""
        roots = [
            self._one_way(equation.xreplace(dict(zip(node.unknowns, node.components))))
            for node in all_operators(expr)
            if isinstance(node, Solution)
            for equation in node.equations
        ]
        return [*self._restrictions, *dict.fromkeys(roots)]

    def _residuals(self, expr: sp.Basic, given: Scope) -> Iterator[Residual]:
        """Those of the nuisances in `expr` that condition on all of `given`, and of those that define these."""
        waiting, seen = [atom for part in expr for atom in atoms_of(part)], set()
        while waiting:
            if (atom := waiting.pop()) not in seen:
                seen.add(atom)
                if (found := self._residual(atom)) and given <= found.given.union(dict(found.held)):
                    yield found
                    waiting += atoms_of(found.expr)

    def _residual(self, atom: sp.Expr) -> Residual | None:
        if isinstance(atom, Increment | StochasticIntegral):
            return _martingale(atom)
        if not isinstance(atom, Mean) or atom.wrt or not _holds_only(held := atom.moved):
            return None
        given = set(atom.given)
        for extra in (v for v in self.model.variables if v not in atom.given and self.model.restrictions):
            if self._algebra.reduce(mean(atom.integrand, {*given, extra}, held, atom.event)) == atom:
                given.add(extra)
        inside = self._one_way(Indicator(atom.event))
        return Residual((inside * atom.integrand).xreplace(held) - inside.xreplace(held) * atom, *_apart(given, held))

    def _reduced(self, expr: sp.Expr, given: Scope, within: sp.Basic, equations: bool) -> sp.Expr | None:
        """`expr` less multiples of the residuals `within`; None if that is not known to keep its mean."""
        zeros = self._equations(expr) if equations else []
        self.work.spend(size(expr) ** 2)
        sources = sp.Tuple(*(within if isinstance(within, sp.Tuple) else [within]), *zeros)
        residuals = list(self._residuals(sources, given))
        cases = _Cases([expr, *zeros, *(r.expr for r in residuals)], residuals, given)
        targets = [mark * part for mark, part in cases.within(expr, given)]
        rows = [
            (mark * _mark(residual.held) * part, residual.given.difference(cases.split))
            for residual in residuals
            if given.difference(cases.split) <= residual.given
            for mark, part in cases.within(residual.expr, residual.given)
        ]
        values = _solved([part for zero in zeros for _, part in cases.within(zero, variables_of(zero))], self.work)
        rows = [(_put(e, values), scope) for e, scope in rows]
        left = eliminated([_put(e, values) for e in targets], rows, self.work)
        if left is None or not any(left):
            return left and sp.S.Zero
        return None if given.intersection(cases.split) else left[0]


def _inverse(meanings: dict[sp.Expr, sp.Expr]) -> dict[sp.Expr, sp.Expr]:
    """The atoms of some meanings in their names, as far as the names give them."""
    back = {}
    for name, meaning in meanings.items():
        base, power = as_power(meaning)
        back[base] = name ** sp.Rational(1, power)
    back |= {1 - meaning: 1 - name for meaning, name in back.items() if meaning.is_Add}
    for meaning, name in list(back.items()):  # a mean with no name, where a multiple of it has one
        unnamed = [x for x in atoms_of(meaning) if x not in back]
        if len(unnamed) == 1 and not (rest := without(meaning, unnamed[0])).has(unnamed[0]):
            back[unnamed[0]] = name / map_atoms(rest, back.__getitem__)
    return back


def _stated(model: Model) -> Iterator[sp.Expr]:
    for restriction in model.restrictions:
        if isinstance(restriction, sp.Eq):
            yield from (a - b for a, b in zip(*(entries(expression(side)) for side in restriction.args)))
    for node, value in model.algebra().facts.items():
        if value.free_symbols <= {*model.variables, *model.numbers, *model.constants}:
            yield node - value


def _canonical(part: sp.Basic) -> sp.Basic:
    """Events as polynomials in few indicators, and Pr(A = 0 | ·) as 1 − E[A | ·]."""
    if isinstance(part, Indicator):
        event = part.event
        if isinstance(event, sp.And):
            return sp.Mul(*(_canonical(Indicator(x)) for x in event.args))
        if isinstance(event, sp.Eq) and is_binary(event.lhs) and event.rhs in (0, 1):
            return event.lhs if event.rhs == 1 else 1 - event.lhs
        v, *others = event.free_symbols or [None]
        if not others and is_finite(v) and {event.xreplace({v: k}) for k in v.values} == {sp.true}:
            return sp.S.One
        if isinstance(event, sp.Gt | sp.Lt):
            return 1 - Indicator(event.gts <= event.lts)
        return Indicator(event.reversed) if isinstance(event, sp.Ge) else part
    if isinstance(part, Mean) and not part.wrt and part.integrand.is_Add and is_binary(1 - part.integrand):
        return 1 - mean(1 - part.integrand, part.given, part.moved, part.event)
    return part


def _holds_only(moved: dict[sp.Symbol, sp.Expr]) -> bool:
    return all(isinstance(slot, Discrete) and value.is_number for slot, value in moved.items())


def _apart(given: Iterable[Variable], held: dict[Variable, sp.Expr]) -> tuple[Scope, tuple]:
    return frozenset(given).difference(held), tuple(held.items())


def _martingale(atom: Increment | StochasticIntegral) -> Residual | None:
    """dM has mean zero given what its hazard is given, and so has its integral with a weight in those variables."""
    increment = atom if isinstance(atom, Increment) else atom.increment
    rest = [increment.at] if atom is increment else [atom.weight, *atom.limits]
    rate = increment.rate
    if not isinstance(rate, Hazard) or not _holds_only(held := rate.conditions):
        return None
    known = variables_of(sp.Tuple(*rest)) <= set(rate.given).difference(held)
    return Residual(_canonical(Indicator(rate.within)) * atom, *_apart(rate.given, held)) if known else None


def _mark(held: Iterable[tuple[Variable, sp.Expr]]) -> sp.Expr:
    """The indicator of these values. That of a finite variable's first value is one less the others."""
    marks = []
    for v, value in held:
        values = v.values[1:] if is_finite(v) and value == v.values[0] else None
        ones = [_canonical(Indicator(sp.Eq(v, k))) for k in ([value] if values is None else values)]
        marks.append(ones[0] if values is None else 1 - sp.Add(*ones))
    return sp.Mul(*marks)


class _Cases:
    """Splits on the variables that one nuisance holds and another takes as an argument: A·μ(W, A) is A·μ(W, 1)."""

    def __init__(self, exprs: list[sp.Expr], residuals: list[Residual], given: Scope) -> None:
        held = {v for residual in residuals for v, _ in residual.held if is_finite(v)}
        holders = [x for x in atoms_of(*exprs) if not is_binary(x)] + [x for e in exprs for x in divisors_of(e)]
        self.split = in_order(held & (given | variables_of(sp.Tuple(*holders))))
        if math.prod(len(v.values) for v in self.split) > _MOST_CASES:
            self.split = ()

    def within(self, expr: sp.Expr, given: Scope) -> list[tuple[sp.Expr, sp.Expr]]:
        """For each value of the split variables in `given`, its indicator and `expr` there."""
        found = [(sp.S.One, expr)]
        for v in self.split:
            if v in given:
                found = [(mark * _mark([(v, k)]), e.xreplace({v: k})) for mark, e in found for k in v.values]
            elif v in variables_of(expr):
                found = [(mark, sp.Add(*(_mark([(v, k)]) * e.xreplace({v: k}) for k in v.values))) for mark, e in found]
        return found


def _put(expr: sp.Expr, values: dict[sp.Expr, sp.Expr]) -> sp.Expr:
    return map_atoms(expr, lambda atom: values.get(atom, atom)) if values else expr


def _solved(zeros: list[sp.Expr], work: Work) -> dict[sp.Expr, sp.Expr]:
    """Each equation solved for one nuisance that it is linear in, and that has all the equation's variables."""
    values: dict[sp.Expr, sp.Expr] = {}
    x, y = sp.Dummy(), sp.Dummy()
    for zero in zeros:
        zero, choices = _put(zero, values), []
        for atom in atoms_of(zero):
            if isinstance(atom, Mean | AppliedUndef | Solution) and variables_of(atom) == variables_of(zero):
                work.spend(size(zero) ** 2)
                rate = slope(_put(zero, {atom: x}), x, y)
                if not rate.has(x, y) and (rate := factorised(rate)) != 0 and not variables_of(rate):
                    choices.append((atom, rate))
        if choices:
            atom, rate = min(choices, key=lambda c: (not isinstance(c[0], Mean), not c[1].is_number))
            root = {atom: -_put(zero, {atom: sp.S.Zero}) / rate}
            values = {key: _put(value, root) for key, value in values.items()} | root
    return values
