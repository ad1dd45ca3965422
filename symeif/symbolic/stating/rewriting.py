"""Rewrites the nuisances of a formula: one spelling for each function, and the values that are known."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import sympy as sp
from sympy.core.relational import Relational

from ...calculus.expectations import at_values, held_values
from ...errors import SymEIFError
from ...language.hazards import StochasticIntegral
from ...language.levels import level_sets
from ...language.nodes import Density, Indicator, Mean, Solution, all_operators, mean, operators_in, rewrite
from ...language.operators import is_atomic
from ...language.variables import Discrete, Variable, is_binary, variables_of
from ...models.model import Model
from ...printing.formulas import is_negative
from ...printing.shortening import linear_in, multiplied_out, shortest
from .events import implies, in_steps, integrated, plainer, strongest


def _as_mark(factor: sp.Expr) -> sp.Expr | None:
    """A, 1 − A or an indicator, as an indicator."""
    if is_binary(factor) or (factor.is_Add and is_binary(1 - factor)):
        return at_values({factor: sp.S.One} if is_binary(factor) else {1 - factor: sp.S.Zero})
    return factor if isinstance(factor, Indicator) else None


def _plain_indicator(event: sp.Basic) -> sp.Expr:
    if isinstance(event, sp.Eq | sp.Ne) and is_binary(event.lhs) and event.rhs in (0, 1):
        return event.lhs if (event.rhs == 1) == isinstance(event, sp.Eq) else 1 - event.lhs
    return Indicator(event)


def _chance(node: Mean, marks: Sequence[sp.Expr]) -> sp.Expr:
    held = held_values(sp.Mul(*marks))
    if len(marks) == 1 and list(held.values()) == [0] and is_binary(variable := next(iter(held))) and not node.wrt:
        return 1 - mean(at_values({variable: sp.S.One}), node.given, node.moved, node.event)
    return mean(sp.Mul(*marks), node.given, node.moved, node.event, node.wrt)


def _spelling(part: sp.Basic) -> sp.Basic:
    if isinstance(part, Indicator):
        events = sp.And.make_args(part.event)
        apart = [event for event in events if isinstance(event, sp.Eq | sp.Ne)]
        return sp.Mul(*map(_plain_indicator, apart), Indicator(sp.And(*(e for e in events if e not in apart))))
    if isinstance(part, Density) and not part.wrt:
        values = {v: part.arguments[v] for v in part.of}
        if all(isinstance(v, Discrete) and value.is_number for v, value in values.items()):
            return _spelling(mean(at_values(values), part.given, {v: part.arguments[v] for v in part.given}))
    if isinstance(part, Mean):
        f = part.integrand
        if None not in (marks := [_as_mark(factor) for factor in sp.Mul.make_args(f)]):
            return _chance(part, marks)
        plain = isinstance(f, Mean) and not (f.moved or f.wrt) and f.event == part.event == sp.true
        if plain and set(part.given) <= set(f.given):
            return mean(f.integrand, part.given, part.moved, sp.true, part.wrt)
    return part


def _own_level(node: Mean) -> sp.Expr | None:
    """E[f | m = t] is t if m is the regression of f, by the tower rule."""
    if not isinstance(node.event, sp.Eq) or node.given or len(node.wrt) > 1:
        return None
    m, t = node.event.args
    if isinstance(m, Mean) and m == mean(node.integrand, m.given) and not variables_of(t):
        return (t.diff(*node.wrt) if node.wrt else t).xreplace(node.moved)
    return None


def with_arms_inside(expr: sp.Expr) -> sp.Expr:
    """Pr(A = 1 | V)·E[f | V, A = 1] as E[A·f | V], in each term of a sum. A mean's minus sign goes in front."""
    if expr.is_Add:
        return sp.Add(*map(with_arms_inside, expr.args))
    for node in (x for x in sp.Mul.make_args(expr) if isinstance(x, Mean)):
        if is_negative(f := shortest(node.integrand)):
            return with_arms_inside(-expr / node * mean(-f, node.given, node.moved, node.event, node.wrt))
    for node in (x for x in expr.args if expr.is_Mul and isinstance(x, Mean) and not x.wrt and x.event == sp.true):
        for arm, value in node.moved.items():
            others = [v for v in node.given if v != arm]
            if node.moved.keys() == {arm} <= set(node.given) and isinstance(arm, Discrete) and value.is_number:
                mark = at_values({arm: value})
                if (chance := tidy(mean(mark, others))) in expr.args:
                    return expr / (chance * node) * tidy(mean(mark * node.integrand, others))
    return expr


def tidy(expr: sp.Basic) -> sp.Basic:
    """`expr` with one spelling for each function.

    For a binary A, 1{A = 1} is A, E[A | ·] is Pr(A = 1 | ·), and Pr(A = 0 | ·) is one minus that. E[E[Y | X]] is E[Y].
    """
    return rewrite(expr, _spelling)


class Rewriter:
    """Rewrites within one problem. The parameter's own nuisances keep the form that the user gave them."""

    def __init__(self, model: Model, parameters: Sequence[sp.Expr]) -> None:
        self._algebra = model.algebra(formulas=False)
        self._spelled: dict[Any, Any] = {}
        self._moments: dict[sp.Expr, sp.Expr] = {}  # plain means that the model's equations give in terms of others
        self._model, self._parameters = model, parameters

    @cached_property
    def _known(self) -> dict[sp.Expr, sp.Expr]:
        self._moments |= {self.canonical(node): value for node, value in self._algebra.facts.items()}
        for equation in self._model.equations:
            self._learn(self.canonical(equation.functional))
        whole = self.canonical(sp.Tuple(*self._parameters, *map(self._algebra.reduce, self._parameters)))
        return {node: self._value(node) for node in all_operators(whole)}

    def _learn(self, zero: sp.Expr) -> None:
        zero = multiplied_out(zero.xreplace({node: self.expansion(node) for node in zero.atoms(Mean)}))
        for node in sorted(zero.atoms(Mean), key=lambda node: (-sp.count_ops(node.integrand), str(node))):
            if (parts := linear_in(zero, [node])) and parts[node].is_number and parts[node] != 0:
                self._moments[node] = -parts[None] / parts[node]
                return

    def canonical(self, expr: sp.Basic) -> sp.Basic:
        """`tidy`, with the work shared between calls."""
        return rewrite(expr, _spelling, self._spelled)

    def stand_in(self, node: sp.Expr, other: sp.Expr) -> sp.Expr:
        """From now on, spell `node` as the simplest form of `other`, which is returned."""
        form = self.known(other)
        self._spelled[node] = self._spelled[form] = self._known[form] = form
        return form

    def pulled_out(self, expr: sp.Expr) -> sp.Expr:
        """A part of the parameter with the constant factors taken out of its means."""
        return expr.xreplace({node: self._rule(node) for node in expr.atoms(Mean)})

    def known(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with sure events, known means and integrals of known functions put in."""
        return rewrite(self.canonical(expr), self._rule, self._known)

    def _rule(self, part: sp.Basic) -> sp.Basic:
        if isinstance(part, Indicator):
            return Indicator(strongest(part.event.xreplace({r: plainer(r) for r in part.event.atoms(Relational)})))
        if part.is_Mul and len(marks := [x for x in part.args if isinstance(x, Indicator)]) > 1:
            idle = [b for b in marks if any(implies(a.event, b.event) for a in marks)]
            return sp.Mul(*(x for x in part.args if x not in idle)) if idle else part
        if isinstance(part, StochasticIntegral):
            outside, weight = shortest(part.weight).as_independent(*part.variables, as_Add=False)
            return outside * part.func(weight * part.increment, *part.limits) if outside else outside
        if type(part) is sp.Integral:
            return integrated(part)
        if isinstance(part, Mean) and (level := _own_level(part)) is not None:
            return level
        if not isinstance(part, Mean) or part.wrt:
            return part
        if (value := self._value(part)) != part:
            return value
        if any(not isinstance(slot, Variable) for slot in part.moved):
            return _spelling(part)
        factors = sp.Mul.make_args(shortest(part.integrand))
        inside = sp.Mul(*(x for x in factors if not variables_of(x) <= set(part.given)))
        outside = sp.Mul(*(x for x in factors if variables_of(x) <= set(part.given)))
        return outside.xreplace(part.moved) * _spelling(mean(inside, part.given, part.moved, part.event))

    def _value(self, node: sp.Expr) -> sp.Expr:
        """What a mean comes to, if that needs no nuisance; as Pr(Y ≤ q) is the level of the quantile q."""
        if not isinstance(node, Mean) or node.wrt:
            return node
        if (value := self._by_a_root(node)) != node or operators_in(node.integrand.xreplace(_events(node))):
            return value
        value = self.expansion(node)
        return node if operators_in(value := shortest(value)) else value

    def _by_a_root(self, node: Mean) -> sp.Expr:
        for root in (part for part in operators_in(node.integrand) if isinstance(part, Solution)):
            for equation in () if root.is_quantile and is_atomic(root) else root.equations:
                at_root = equation.xreplace(dict(zip(root.unknowns, root.components)))
                rest, own = at_root.as_independent(node, as_Add=True)
                if not operators_in(rest) and (scale := own / node).is_number and scale != 0:
                    return -rest / scale
        return node

    def expansion(self, node: sp.Expr) -> sp.Expr:
        """A mean split by linearity as far as it goes, with what the model and the roots say of each part."""
        if not isinstance(node, Mean) or node.wrt or node.event != sp.true or level_sets(node):
            return node
        if any(not isinstance(slot, Variable) for slot in node.moved):
            return node
        f = multiplied_out(node.integrand.xreplace({x: in_steps(x) for x in _events(node)}))
        try:
            split = self.canonical(self._algebra.expect(f, node.given)).xreplace(self._moments)
            split = self.canonical(split.xreplace(node.moved))
        except SymEIFError:
            return node
        return split.xreplace({part: self._by_a_root(part) for part in split.atoms(Mean)}).xreplace(self._moments)


def _events(node: Mean) -> dict[Indicator, sp.Expr]:
    return dict.fromkeys(node.integrand.atoms(Indicator), sp.S.One)
