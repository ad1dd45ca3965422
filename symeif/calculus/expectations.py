"""Expectations in textbook form: linearity, pulling out what is known, the tower rule and a model's independences."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import sympy as sp

from ..language.nodes import Density, Indicator, Mean, all_operators, density_node, mean, operators_in, rewrite
from ..language.variables import Continuous, Discrete, Variable, in_order, is_binary, variables_of
from .point_masses import locate, on_boundary, separate

Held = Mapping[Variable, sp.Expr]
# (targets, given, values at which some given variables are held) -> the given variables that matter
Relevance = Callable[[frozenset[Variable], frozenset[Variable], Held], frozenset[Variable]]


def held_values(product: sp.Expr) -> dict[Variable, sp.Expr]:
    """The values at which the factors 1{A = a} of a product hold discrete variables."""
    found: dict[Variable, sp.Expr] = {}
    for factor in sp.Mul.make_args(product):
        if isinstance(factor, Indicator) and isinstance(factor.event, sp.Eq):
            variable, value = factor.event.args
            if isinstance(variable, Discrete) and not variables_of(value):
                found.setdefault(variable, value)
    return found


def at_values(held: Held) -> sp.Expr:
    """The indicator that discrete variables take these values."""
    return sp.Mul(*(Indicator(sp.Eq(variable, value, evaluate=False)) for variable, value in held.items()))


def pinned(product: sp.Expr) -> sp.Expr:
    """1{A = a}·f(A) as 1{A = a}·f(a)."""
    held = held_values(product)
    if not held:
        return product
    factors = sp.Mul.make_args(product)
    marks = [
        x
        for x in factors
        if isinstance(x, Indicator) and held_values(x).items() and held_values(x).items() <= held.items()
    ]
    return sp.Mul(*marks, *(x.xreplace(held) for x in factors if x not in marks))


def _split_events(product: sp.Expr) -> list[sp.Expr]:
    """The factors of a product, with conjunctions taken apart and a binary A written 1{A = 1}."""
    factors = []
    for factor in sp.Mul.make_args(product):
        base, power = factor.as_base_exp()
        if is_binary(base) and power.is_positive:
            factors.append(Indicator(sp.Eq(base, 1)))
        elif isinstance(factor, Indicator):
            factors += [Indicator(event) for event in sp.And.make_args(factor.event)]
        else:
            factors.append(factor)
    return factors


class Algebra:
    """Rewrites expressions into others that are equal at every law of a model.

    `facts` gives the values of nodes that the model fixes. `relevant` says which conditioning variables matter.
    `differentiated` lists the pairs (x, given) for which it took the density p(x | given) to have no jumps.
    """

    def __init__(self, facts: Mapping[sp.Expr, sp.Expr] | None = None, relevant: Relevance | None = None) -> None:
        self.facts = dict(facts or {})
        self.relevant = relevant
        self.differentiated: dict[tuple[Variable, tuple[Variable, ...]], None] = {}
        self._named: set[Any] = set()
        self._reduced: dict[Any, Any] = {}
        self._expected: dict[Any, sp.Expr] = {}

    def keep_whole(self, expr: sp.Basic) -> None:
        """Do not split the expectations in `expr` by linearity, so that they are recognised when they come up."""
        self._named.update(node.core for node in all_operators(expr))

    def reduce(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with the model's facts put in, and without the conditions that the model makes irrelevant."""
        return rewrite(expr, self._reduce, self._reduced) if self.facts or self.relevant else expr

    def _reduce(self, node: sp.Basic) -> sp.Expr:
        if not isinstance(node, Mean | Density) or node.wrt:
            return self.facts.get(node, node)
        for stated, value in self.facts.items():
            if stated.core == node.core and all(node.arguments[s] == v for s, v in stated.moved.items()):
                return value.xreplace(node.moved)
        if self.relevant is None or not node.given:
            return node
        held = {v: value for v, value in node.moved.items() if v in node.given and value.is_number}
        if isinstance(node, Density):
            kept = self.relevant(frozenset(node.of), frozenset(node.given), held)
            smaller = density_node(node.of, kept).xreplace(node.moved)
        else:
            used = variables_of(node.integrand) | variables_of(node.event)
            kept = self.relevant(used, frozenset(node.given), held)
            smaller = mean(node.integrand, kept, node.moved, node.event)
        if len(kept) == len(node.given):
            return node
        if node.core in self._named and isinstance(smaller, Mean):
            self._named.add(smaller.core)
        return self._reduce(smaller)

    def inner(self, f: sp.Expr, g: sp.Expr, given: Iterable[Variable] = ()) -> sp.Expr:
        """E[f·g | given], term by term in f with g kept whole."""
        if f == g:
            return self.expect(f * g, given)
        return sp.Add(*(self.expect(term * g, given) for term in sp.Add.make_args(f)))

    def expect(self, f: sp.Expr, given: Iterable[Variable] = (), held: Held | None = None) -> sp.Expr:
        """E[f | given], and given too that the discrete variables in `held` have those values."""
        held = held or {}
        key = f, frozenset(given).difference(held), frozenset(held.items())
        if key not in self._expected:
            self._expected[key] = self._sum(f.xreplace(held), key[1], held)
        return self._expected[key]

    def _node(self, f: sp.Expr, given: frozenset[Variable], held: Held) -> sp.Expr:
        return self._reduce(mean(f, (*given, *held), held))

    def _sum(self, f: sp.Expr, given: frozenset[Variable], held: Held) -> sp.Expr:
        if variables_of(f) <= given:
            return f
        terms = separate(f)
        random = sp.Add(*(term for term in terms if not variables_of(term) <= given))
        for sign in (1, -1) if self._named else ():
            whole = mean(sign * random, (*given, *held), held)
            if isinstance(whole, Mean) and whole.core in self._named:
                return sign * self._reduce(whole) + (f - random)
        return sp.Add(*(self._term(term, given, held) for term in terms))

    def _term(self, term: sp.Expr, given: frozenset[Variable], held: Held) -> sp.Expr:
        factors = sp.Mul.make_args(pinned(term))
        known = sp.Mul(*(x for x in factors if variables_of(x) <= given))
        random = sp.Mul(*(x for x in factors if not variables_of(x) <= given))
        if random == 1:
            return known
        if known != 1:
            context = {v: value for v, value in held_values(known).items() if value.is_number and v not in held}
            return known * self.expect(random, given, {**held, **context})
        return self._product(random, given, held)

    def _product(self, f: sp.Expr, given: frozenset[Variable], held: Held) -> sp.Expr:
        """The expectation of a product none of whose factors is known."""
        if isinstance(f, sp.Add):
            return self.expect(f, given, held)
        if delta := next((x for x in sp.Mul.make_args(f) if isinstance(x, sp.DiracDelta)), None):
            return self._point_mass(delta, f.xreplace({delta: sp.S.One}), given, held)
        factors = _split_events(f)
        fixed = {v: value for v, value in held_values(sp.Mul(*factors)).items() if v not in given}
        below = sp.Tuple(*(x.base for x in factors if x.is_Pow and x.exp.is_negative and operators_in(x.base)))
        wider = given | variables_of(below)
        if wider != given and fixed.keys() - wider and (inner := self.expect(f, wider, held)) != f:
            return self.expect(inner, given, held)  # the tower rule, by which 1{A = 1}/π(W) cancels
        if fixed and len(factors) > 1:
            first = in_order(fixed)[0]
            choice = {first: fixed[first]}
            rest = self.expect(sp.Mul(*factors), given, {**held, **choice})
            return self._node(at_values(choice), given, held) * rest
        for factor in factors:
            others = sp.Mul(*(x for x in factors if x is not factor))
            if isinstance(factor, sp.Add) and self.expect(factor, given | variables_of(others), held) == 0:
                return sp.S.Zero
        if isinstance(f, Mean) and not f.wrt and f.event == sp.true:
            same_context = all(held.get(slot) == value for slot, value in f.moved.items())
            if same_context and given | held.keys() <= set(f.given):
                return self.expect(f.integrand, given, held)
        return self._node(factors[0] if fixed else f, given, held)

    def _point_mass(self, delta: sp.DiracDelta, rest: sp.Expr, given: frozenset[Variable], held: Held) -> sp.Expr:
        """E[δ(s)·rest | given]: a density where s = 0, times the mean of `rest` there."""
        free = in_order(variables_of(delta) - given)
        if order := sum(delta.args[1:]):  # a derivative of δ passes to the density, which must then be smooth
            self.differentiated.update(
                {(x, in_order({*given, *held, *free} - {x})): None for x in free if isinstance(x, Continuous)}
            )
            h = sp.Dummy(real=True)
            return self.expect(sp.DiracDelta(delta.args[0] + h, order - 1) * rest, given, held).diff(h).xreplace({h: 0})
        continuous = [v for v in reversed(free) if isinstance(v, Continuous)]
        # A slope that is not a number may be zero, so solve for a variable whose slope is one, if there is any.
        for x in sorted(continuous, key=lambda v: not (slope := delta.args[0].coeff(v)).is_number or slope == 0):
            if (places := locate(delta, x)) is None:
                continue
            wider = given | (set(free) - {x})
            there = self._reduce(density_node([x], (*wider, *held)).xreplace(held))
            total = sp.S.Zero
            for weight, root in places:
                if root is None:
                    total += weight * rest
                else:
                    total += weight * (there * self.expect(rest, wider | {x}, held)).xreplace({x: root})
            return self.expect(total, given, held)
        for x in free:
            if isinstance(x, Discrete) and x.values:
                return sp.Add(*(self.expect(pinned(at_values({x: k}) * delta * rest), given, held) for k in x.values))
        if not continuous:
            return mean(delta * rest, (*given, *held), held)
        if not variables_of(rest) <= given:  # it may be known on the level set, as E[Y | X] is on E[Y | X] = c
            for form in on_boundary(self.expect(rest, given | {*free}, held), delta.args[0]):
                if variables_of(form) <= given:
                    return form * self.expect(delta, given, held)
        # With no solution in closed form, it is the derivative in the level of E[rest · 1{quantity <= level}].
        level, quantity = delta.args[0].as_independent(*free, as_Add=True)
        sign, t = -1 if quantity.could_extract_minus_sign() else 1, sp.Dummy(real=True)
        return mean(rest * Indicator(sign * quantity <= t), (*given, *held), {**held, t: -sign * level}, wrt=[t])
