"""Shortens a formula by what is known in its problem: the parameter's definition and the ties between nuisances.

Each fact is a substitution that changes no value. It is kept if the formula, regrouped, comes out shorter.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import islice

import sympy as sp

from ...calculus.expectations import at_values, held_values
from ...language.nodes import Indicator, Mean, Operator, Solution, all_operators, digest, mean, operators_in
from ...language.variables import Variable, variables_of
from ...models.model import Model
from ...printing.shortening import Search, linear_in, product_of, replaced, shortest
from ..naming.wholes import Whole, marked
from .events import in_steps
from .rewriting import Rewriter, with_arms_inside

_MOST_FACTS = 14  # that are tried on one formula
_MOST_WORK = 4500  # terms regrouped in one formula, about two seconds, after which no more facts are tried
_MOST_PARTS = 4000  # of a formula that is simplified at all
_WORTH_OPENING = 0.8  # the share of its length that a formula must shrink to, if residuals are opened for that
_JOINT = 1.4  # what a joint probability costs more than a conditional one
_NUISANCE = 1.5  # what one more nuisance costs, in leaves


class Effort(IntEnum):
    """How much is done to a formula before it is printed."""

    NONE = 0
    NAMES = 1  # its nuisances get short names
    SHORTEST = 2  # and it is simplified


@dataclass(frozen=True)
class Fact:
    """Values for some atoms. If they divide by something new, the fact is of use only where that cancels."""

    put: Mapping[sp.Expr, sp.Expr]
    divides: bool = False
    back: Mapping[sp.Expr, sp.Expr] = field(default_factory=dict)  # spellings to restore afterwards


def atoms_of(expr: sp.Expr) -> list[sp.Expr]:
    """What a formula adds, multiplies and divides, but for numbers and symbols."""
    if expr.is_Add or expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer):
        return list(dict.fromkeys(atom for part in expr.args for atom in atoms_of(part)))
    return [expr] if expr.args else []


def _is_within(expr: sp.Expr, parts: int) -> bool:
    return next(islice(sp.preorder_traversal(expr), parts, None), None) is None


def _divisors(expr: sp.Expr) -> set[sp.Expr]:
    bases = (power.base for power in expr.atoms(sp.Pow) if power.exp.is_negative)
    return {-base if base.could_extract_minus_sign() else base for base in bases}


def _opened(expr: sp.Expr) -> sp.Expr:
    """With its residuals multiplied out, if that is much shorter and none of them is a variable's own."""
    if not any(map(variables_of, operators_in(expr))):
        return expr
    pairs = (bracket for bracket in expr.atoms(sp.Add) if len(bracket.args) == 2)
    if any(isinstance(term, Variable) and pair.has(Operator) for pair in pairs for term in pair.args):
        return expr
    loose, size = Search(residuals=False).shortest(expr)
    return loose if loose != expr and size < _WORTH_OPENING * Search().shortest(expr)[1] else expr


def _forward(expr: sp.Expr) -> sp.Expr:
    """A product with its minus sign taken into its one bracket."""
    number, factors = expr.as_coeff_mul()
    brackets = [x for x in factors if x.is_Add]
    if number > 0 or len(brackets) != 1 or any(isinstance(term, Variable) for term in brackets[0].args):
        return expr
    turned = sp.Add(*(product_of(-c, rest) for c, rest in (term.as_coeff_Mul() for term in brackets[0].args)))
    return product_of(-number, sp.Mul(turned, *(x for x in factors if not x.is_Add)))


def eliminations(name: sp.Expr, meaning: sp.Expr) -> Iterator[Fact]:
    """From name = meaning, each atom in which the meaning is linear, in terms of the name."""
    for atom in (atom for atom in atoms_of(meaning) if atom.has(Operator)):
        if (parts := linear_in(meaning, [atom])) and (slope := parts[atom]) != 0:
            yield Fact({atom: (name - parts[None]) / slope}, divides=not slope.as_numer_denom()[0].is_number)


class Simplifier:
    """`parameters` maps each name such as ψ to what it stands for. `own` holds the atoms that such a name replaces."""

    def __init__(
        self, model: Model, parameters: Mapping[sp.Symbol, sp.Expr], wholes: Sequence[sp.Expr], effort: Effort
    ) -> None:
        self.model, self.wholes, self.rewriter = model, list(wholes), Rewriter(model, list(parameters.values()))
        self.effort, self._work = effort, 0
        self._found: dict[sp.Expr, tuple[sp.Expr, dict[sp.Expr, sp.Expr]]] = {}
        reduce = model.algebra(formulas=False).reduce
        spellings = ((name, form) for name, psi in parameters.items() for form in (psi, reduce(psi)))
        self._meanings = list(dict.fromkeys((name, self.rewriter.canonical(form)) for name, form in spellings))
        if effort is Effort.SHORTEST:
            self._meanings += [pair for name, m in self._meanings if (pair := (name, self.rewriter.known(m)))[1] != m]
        self.own: dict[sp.Expr, sp.Expr] = {}
        for name, meaning in [*self._meanings, *((Whole(body), body) for body in wholes)]:
            shift, rest = meaning.as_coeff_Add()
            scale, atom = rest.as_coeff_Mul()
            if atoms_of(atom) == [atom] and (atom == meaning or not isinstance(atom, Solution)) and atom.has(Operator):
                self.own.setdefault(atom, (name - shift) / scale)

    def simplified(self, expr: sp.Expr) -> sp.Expr:
        """The shortest form found of `expr`, which equals it at every law in the model."""
        return self.with_wholes(self._searched(expr)[0])

    def side(self, expr: sp.Expr) -> sp.Expr:
        """One side of an equation that defines a multiplier."""
        expr = self.rewriter.canonical(expr)
        if self.effort is Effort.SHORTEST:
            expr = sp.Add(*map(shortest, sp.Add.make_args(with_arms_inside(expr))))
        return self.with_wholes(expr)

    def identities(self, expr: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
        """The values that `simplified` gives to some atoms of `expr`, apart from the parameter's name."""
        return list(self._searched(expr)[1].items())

    def _searched(self, expr: sp.Expr) -> tuple[sp.Expr, dict[sp.Expr, sp.Expr]]:
        if expr not in self._found:
            canonical, known = self.rewriter.canonical(expr), self.rewriter.known
            if self.effort < Effort.SHORTEST or not _is_within(expr, _MOST_PARTS):
                return canonical, {}
            best, put = self._search(known(expr))
            values = {
                x: known(x) for x in atoms_of(canonical) if isinstance(x, Mean) and not isinstance(known(x), Mean)
            }
            self._found[expr] = best, {**values, **{x: value for x, value in put.items() if x not in self.own}}
        return self._found[expr]

    def _search(self, expr: sp.Expr) -> tuple[sp.Expr, dict[sp.Expr, sp.Expr]]:
        expr = expr.xreplace({atom: value for atom, value in self.own.items() if value.has(Whole)})
        put = {atom: self.own[atom] for atom in atoms_of(expr) if atom in self.own}
        self._work = 0
        best, length = self._measured(expr, put)
        back: dict[sp.Expr, sp.Expr] = {}
        tries = _MOST_FACTS
        for choices in self._facts(expr, lambda: best):  # noqa: B023 (it is the latest that is wanted)
            before, atoms, divisors = put, {*atoms_of(best), *best.atoms(sp.Add)}, _divisors(best)
            for fact in [fact for fact in choices if not fact.put.keys().isdisjoint(atoms)][: max(tries, 0)]:
                if self._work > _MOST_WORK:
                    break
                wider = {atom: value.xreplace(before) for atom, value in fact.put.items()}
                wider |= {atom: value.xreplace(wider) for atom, value in before.items()}
                (found, size), tries = self._measured(expr, wider), tries - 1
                new = _divisors(found) - divisors
                if size < length and not (fact.divides and new) and new.isdisjoint(dict(self._meanings)):
                    best, length, put, back = found, size, wider, {**back, **fact.back}
        return _forward(replaced(_opened(best), back)), put

    def with_wholes(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with each expression that has one name taken as one."""
        for body in self.wholes:
            if not expr.has(Whole(body)):
                expr = expr.subs(body, Whole(body))
        return marked(expr) if self.effort is Effort.SHORTEST else expr

    def _measured(self, expr: sp.Expr, put: Mapping[sp.Expr, sp.Expr]) -> tuple[sp.Expr, float]:
        found, length = (search := Search()).shortest(expr, put)
        self._work += search.work
        nuisances = [atom for atom in atoms_of(found) if isinstance(atom, Operator | Whole)]
        joint = sum(isinstance(x, Mean) and bool(x.given) and len(held_values(x.integrand)) > 1 for x in nuisances)
        return found, round(length + _NUISANCE * len(nuisances) + _JOINT * joint, 3)

    def _facts(self, expr: sp.Expr, best: Callable[[], sp.Expr]) -> Iterator[Iterable[Fact]]:
        """Each identity, as the ways in which it can be used. `best` gives the shortest form so far."""
        atoms = sorted(atoms_of(expr), key=digest)
        if steps := {x: in_steps(x) for x in atoms if isinstance(x, Indicator) and in_steps(x) != x}:
            back = {s * step: s * x for x, step in steps.items() if step.is_Add for s in (1, -1)}
            yield [Fact(steps, back=back), Fact({1 - step: 1 - x for x, step in steps.items() if (1 - step) in atoms})]
        yield from self._ties([atom for atom in atoms if isinstance(atom, Mean)], set(all_operators(expr)))
        chances = (x for x in atoms if isinstance(x, Mean) and isinstance(x.integrand, Indicator))
        yield [Fact({x: value for x in chances if (value := self.rewriter.expansion(x)) != x})]
        for name, meaning in self._meanings:
            yield eliminations(name, meaning)
            if (other := self.rewriter.pulled_out(meaning)) != meaning:
                yield eliminations(name, other)
        yield self._ratios()
        yield self._chains([atom for atom in atoms if 1 / atom in expr.atoms(sp.Pow)])
        for whole in sorted(marked(best()).atoms(Whole) - best().atoms(Whole), key=digest):
            yield (fact for fact in eliminations(whole, whole.body) if not fact.divides)

    def _ties(self, means: Sequence[Mean], present: set[sp.Expr]) -> Iterator[list[Fact]]:
        """A mean that linearity writes in other nuisances of the formula, as E[μ₁ − μ₀] is E[μ₁] − E[μ₀]."""
        for node in means:
            if node.integrand.has(sp.Add):
                parts = self.rewriter.expansion(node)
                if not parts.has(node) and set(operators_in(parts)) <= present:
                    yield [Fact({node: parts}), *(fact for fact in eliminations(node, parts) if not fact.divides)]

    def _ratios(self) -> Iterator[Fact]:
        """A ratio of two functions that the parameter averages."""
        for node in all_operators(sp.Tuple(*(meaning for _, meaning in self._meanings))):
            for term in sp.Add.make_args(node.integrand) if isinstance(node, Mean) else ():
                top, bottom = sp.Mul(*(x for x in sp.Mul.make_args(term) if x.has(Operator))).as_numer_denom()
                ratio = Whole(top / bottom)
                if bottom.has(Operator) and variables_of(bottom) and top.is_Add:
                    yield Fact({top: ratio * bottom, -top: -ratio * bottom})
                elif bottom.has(Operator) and variables_of(bottom) and top.has(Operator):
                    yield from (fact for fact in eliminations(ratio, ratio.body) if not fact.divides)

    def _chains(self, divisors: Sequence[sp.Expr]) -> Iterator[Fact]:
        """A joint probability as a product of conditional ones, in the model's order."""
        for node in divisors:
            if isinstance(node, Mean) and not node.wrt and node.event == sp.true:
                chance = mean(
                    sp.Mul(*(x for x in sp.Mul.make_args(node.integrand) if held_values(x))), node.given, node.moved
                )
                held = held_values(node.integrand)
                order = [v for v in self.model.variables if v in held]
                if chance == node and len(order) == len(sp.Mul.make_args(node.integrand)) > 1:
                    links = (
                        mean(at_values({v: held[v]}), (*node.given, *order[:k]), {**node.moved, **held})
                        for k, v in enumerate(order)
                    )
                    yield Fact({node: self.rewriter.canonical(sp.Mul(*links))})
