"""What is known of events and of integrals without knowing the law."""

import sympy as sp
from sympy.core.relational import Relational
from sympy.logic.boolalg import Boolean

from ...language.nodes import Indicator, Operator, Solution, digest
from ...language.operators import is_atomic
from ...language.variables import Continuous, Variable, variables_of
from ...printing.operators import ranked
from ...printing.shortening import shortest

_ORDERS = sp.Lt | sp.Le | sp.Gt | sp.Ge


def decided(relation: Relational) -> Boolean:
    """True or false if a variable's space or the levels of two quantiles settle an inequality; else the inequality."""
    if not isinstance(relation, _ORDERS):
        return relation
    low, high = map(ranked, relation.args)
    if low and high and low[0] == high[0] and (low[1] - high[1]).is_number and not is_atomic(relation.lhs):
        return relation.func(low[1], high[1])
    for root in relation.atoms(Solution):
        positive = (parts := ranked(root)) and parts[0].integrand.event.lhs.is_nonnegative and not is_atomic(root)
        if positive and (settled := relation.xreplace({root: sp.Dummy(positive=True)})) in (sp.true, sp.false):
            return settled
    for variable in (side for side in relation.args if isinstance(side, Variable)):
        ends = {relation.xreplace({variable: end}) for end in (variable.space.inf, variable.space.sup)}
        if all(side == variable or side.is_number for side in relation.args) and len(ends) == 1:
            return ends.pop()
    return relation


def plainer(relation: Relational) -> Boolean:
    """An inequality without a greatest or a least in it, and with X < c for X − c < 0. It is settled if it can be."""
    if not isinstance(relation, _ORDERS):
        return relation
    for k, side in enumerate(relation.args):
        if isinstance(side, sp.Min | sp.Max) and relation.has(Operator):
            each = (relation.func(*(x if j == k else relation.args[j] for j in (0, 1))) for x in side.args)
            every = isinstance(side, sp.Min) == (side == relation.gts)
            return (sp.And if every else sp.Or)(*(plainer(x) if isinstance(x, Relational) else x for x in each))
    rest, own = (relation.lhs - relation.rhs).as_independent(*variables_of(relation), as_Add=True)
    sign, variable = own.as_coeff_Mul()
    if isinstance(variable, Variable) and abs(sign) == 1 and rest.has(Operator) and variable not in relation.args:
        relation = relation.func(variable, -rest) if sign == 1 else relation.reversed.func(variable, rest)
    return decided(relation)


def implies(a: Boolean, b: Boolean) -> bool:
    """Whether one inequality is known to be a tighter bound than another."""
    if not (isinstance(a, _ORDERS) and isinstance(b, _ORDERS)):
        return False
    gap = sp.Lt(a.gts, b.gts) if a.lts == b.lts else sp.Lt(b.lts, a.lts) if a.gts == b.gts else sp.false
    return bool(decided(gap) == sp.true)


def strongest(event: Boolean) -> Boolean:
    """A conjunction without the bounds that its other bounds imply."""
    parts = sp.And.make_args(event)
    return sp.And(*(b for b in parts if not any(implies(a, b) for a in parts))) if len(parts) > 1 else event


def _step(relation: Relational) -> tuple[bool, sp.Expr, sp.Expr, sp.Expr]:
    """An inequality between f and c: whether it bounds f above, f, c, and the indicator that f is below c."""
    f, c = sorted(relation.args, key=lambda side: (not variables_of(side), not side.is_Symbol, digest(side)))
    above, strict = f == relation.lts, isinstance(relation, sp.Lt | sp.Gt)
    # Where a continuous variable meets a threshold that moves with the law, the EIF jumps and has no value to keep.
    weak = above != strict or (isinstance(f, Continuous) and c.has(Operator) and not c.has(f))
    return above, f, c, Indicator((sp.Le if weak else sp.Lt)(f, c))


def in_steps(indicator: Indicator) -> sp.Expr:
    """1{f > c} as 1 − 1{f ≤ c}, and 1{a < f ≤ b} as 1{f ≤ b} − 1{f ≤ a} if a is known to be below b."""
    parts = sp.And.make_args(indicator.event)
    if not all(isinstance(part, _ORDERS) for part in parts):
        return indicator
    (above, f, a, first), *others = sorted(map(_step, parts), key=lambda step: step[0])
    if not others:
        return first if above else 1 - first
    upper, same, b, second = others[0]
    interval = len(others) == 1 and (above, upper, same) == (False, True, f) and decided(sp.Lt(a, b)) == sp.true
    return second - first if interval else indicator


def _known_integral(term: sp.Expr, index: sp.Symbol, lower: sp.Expr, upper: sp.Expr) -> sp.Expr | None:
    """The integral of a polynomial in the index, perhaps times the indicator that the index is beyond something."""
    marks = [x for x in sp.Mul.make_args(term) if isinstance(x, Indicator) and x.has(index)]
    body = term.xreplace(dict.fromkeys(marks, sp.S.One))
    outside, body = body.as_independent(index, as_Add=False)
    if len(marks) > 1 or body.free_symbols - {index} or body.has(Operator) or not body.is_polynomial(index):
        return None
    for event in (mark.event for mark in marks):
        if not isinstance(event, _ORDERS) or index not in event.args or not (upper - lower).is_positive:
            return None
        if (edge := event.lhs if event.rhs == index else event.rhs).has(index):
            return None
        edge = edge if decided(edge >= lower) == sp.true else sp.Max(edge, lower)
        edge = edge if all(decided(x <= upper) == sp.true for x in sp.Max.make_args(edge)) else sp.Min(edge, upper)
        lower, upper = (lower, edge) if event.lts == index else (edge, upper)
    primitive = sp.Poly(body, index).integrate().as_expr()
    return outside * (primitive.xreplace({index: upper}) - primitive.xreplace({index: lower}))


def integrated(integral: sp.Integral) -> sp.Expr:
    """An integral with its known terms worked out, and with constant factors before it."""
    if len(integral.limits) != 1 or len(integral.limits[0]) != 3:
        return integral
    ((index, lower, upper),) = integral.limits
    outside, body = shortest(integral.function).as_independent(index, as_Add=False)
    finite = not sp.Tuple(lower, upper).has(sp.oo, -sp.oo)
    values = {term: _known_integral(term, index, lower, upper) for term in sp.Add.make_args(body) if finite}
    done = {term: value for term, value in values.items() if value is not None}
    scale, rest = (body - sp.Add(*done)).as_independent(index, as_Add=False)
    return outside * (sp.Add(*done.values()) + (scale * sp.Integral(rest, *integral.limits) if scale else 0))
