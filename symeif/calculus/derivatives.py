"""Derivatives of expressions in the language, jumps included."""

from contextlib import suppress
from functools import singledispatch
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from ..errors import NoClosedForm, NotDifferentiable, SymEIFError
from ..language.functions import Slope
from ..language.levels import level_sets
from ..language.nodes import (
    Density,
    Indicator,
    Mean,
    Operator,
    Solution,
    density_node,
    mean,
    operators_in,
    placeholders,
    solution,
)
from ..language.variables import Continuous, Discrete, Variable, constants_of, is_binary, variables_of
from .discrete_quantiles import ranking
from .expectations import Algebra
from .point_masses import on_boundary, total_over


def partial(f: sp.Expr, target: sp.Expr) -> sp.Expr:
    """∂f/∂target, for a symbol or an operator that `f` applies. All symbols count as real.

    An indicator whose boundary moves contributes the jump of `f` across it, times a `DiracDelta`.
    """
    if not f.has(target):
        return sp.S.Zero
    if f.has(sp.Piecewise, sp.Heaviside, sp.sign):
        f = _with_indicators(f, target)
    if isinstance(f, sp.Integral | sp.Sum):
        return _smooth(f, target)
    total = _smooth(f, target)
    for boundary, (above, below) in _boundaries(f, target).items():
        continuous = any(isinstance(v, Continuous) for v in variables_of(boundary))
        if continuous or constants_of(boundary):
            jump = _across(f.xreplace(above), f.xreplace(below), boundary)
            total += jump * sp.DiracDelta(boundary) * partial(boundary, target) if jump != 0 else 0
    return total


def _with_indicators(f: sp.Expr, target: sp.Expr) -> sp.Expr:
    """`f` with every step that involves `target` written with indicators."""

    def written(step: sp.Expr) -> sp.Expr:
        if isinstance(step, sp.Heaviside):
            return Indicator(step.args[0] >= 0)
        if isinstance(step, sp.sign):
            return Indicator(step.args[0] > 0) - Indicator(step.args[0] < 0)
        total, left = sp.S.Zero, sp.S.One
        for value, condition in step.args:
            total += left * Indicator(condition) * value
            left *= Indicator(~condition)
        return total

    return f.replace(lambda part: isinstance(part, sp.Piecewise | sp.Heaviside | sp.sign) and part.has(target), written)


def _outside_totals(f: sp.Basic) -> list[Relational]:
    """The inequalities of `f`, but for those under a sum or an integral."""
    walk, found = sp.preorder_traversal(f), []
    for part in walk:
        if isinstance(part, sp.Integral | sp.Sum):
            walk.skip()
        elif isinstance(part, Relational) and not isinstance(part, sp.Eq | sp.Ne):
            found.append(part)
    return found


def _boundaries(f: sp.Expr, target: sp.Expr) -> dict[sp.Expr, tuple[dict[Any, Any], dict[Any, Any]]]:
    """Each boundary s = 0 that moves with `target`, and the truth of f's inequalities above and below it."""
    found: dict[sp.Expr, tuple[dict[Any, Any], dict[Any, Any]]] = {}
    for relation in _outside_totals(f):
        if relation.has(target):
            gap = (relation.gts - relation.lts).as_content_primitive()[1]
            flipped = gap.could_extract_minus_sign()
            above, below = found.setdefault(-gap if flipped else gap, ({}, {}))
            above[relation], below[relation] = (sp.false, sp.true) if flipped else (sp.true, sp.false)
    return found


def _across(above: sp.Expr, below: sp.Expr, boundary: sp.Expr) -> sp.Expr:
    """A jump, in the light of where it is: that of x·1{x > 0} is 0, and that of m·1{m > c} is c for a regression m."""
    forms = list(on_boundary(jump := above - below, boundary))
    if (lines := _as_lines(boundary, jump)) and all(_across(above, below, line) == 0 for line in lines):
        return sp.S.Zero
    if any(map(_is_singular, forms[1:])):  # a branch need not be defined at its end, as exp(−1/x) is not
        forms = [jump := _limit(above, boundary, 1) - _limit(below, boundary, -1)]
    if any(not form.expand() for form in forms[1:]) or jump == 0:
        return sp.S.Zero
    if any(map(variables_of, operators_in(boundary))):
        return min(forms, key=lambda form: len(variables_of(form)))
    return jump


def _as_lines(boundary: sp.Expr, jump: sp.Expr) -> list[sp.Expr]:
    """A boundary that is a curved function of one operator in the jump, as ±(operator − root) at each of its roots."""
    nodes, x = operators_in(boundary), sp.Dummy(real=True)
    if len(nodes) != 1 or not jump.has(*nodes) or sp.count_ops(curve := boundary.xreplace({nodes[0]: x})) > 20:
        return []
    if curve.free_symbols != {x} or not curve.diff(x).has(x) or curve.has(Indicator, AppliedUndef):
        return []
    body = nodes[0].integrand if isinstance(nodes[0], Mean) and not nodes[0].wrt else None
    values = sp.Interval(0, 1) if isinstance(body, Indicator) or is_binary(body) else sp.S.Reals
    if not isinstance(roots := sp.solveset(curve, x, values), sp.FiniteSet):
        return []
    after = [curve.xreplace({x: root + sp.Rational(1, 10**20)}).evalf(30) for root in roots]
    return [sp.sign(y) * (nodes[0] - root) for root, y in zip(roots, after)] if all(y.is_real for y in after) else []


def _is_singular(f: sp.Expr) -> bool:
    bare = f.xreplace(dict.fromkeys(f.atoms(sp.Integral, sp.Sum), sp.Dummy()))
    return bool(bare.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.AccumBounds))


def _limit(f: sp.Expr, boundary: sp.Expr, side: int) -> sp.Expr:
    """What `f` tends to as the boundary's expression falls to zero from one side."""
    h = sp.Dummy(positive=True)
    near = next((x for x in on_boundary(f, boundary - side * h) if x.has(h)), f)
    others = {part: sp.Dummy(real=True) for part in near.atoms(Operator, sp.Integral, sp.Sum, AppliedUndef)}
    steps = {step: step.xreplace({h: sp.S.Zero}) for step in near.atoms(Indicator)}
    others |= {step: sp.Dummy(real=True) for step in sp.Tuple(*steps.values()).atoms(Indicator)}
    with suppress(NotImplementedError, ValueError, TypeError, sp.PoleError):
        if not _is_singular(found := sp.limit(near.xreplace(steps).xreplace(others), h, 0)) and not found.has(sp.Limit):
            return found.xreplace({dummy: part.xreplace({h: sp.S.Zero}) for part, dummy in others.items()})
    raise NoClosedForm(
        f"symeif finds no finite limit of {f} where {boundary} = 0, so it cannot differentiate across that boundary. "
        "Write each case so that it is defined at its ends, or use numeric_eif."
    )


def _smooth(f: sp.Expr, target: sp.Expr) -> sp.Expr:
    if f == target:
        return sp.S.One
    if isinstance(f, Indicator) or not f.has(target):
        return sp.S.Zero
    if isinstance(f, sp.Add):
        return sp.Add(*(_smooth(term, target) for term in f.args))
    if isinstance(f, sp.Integral | sp.Sum):
        return _under_total(f, target)
    inner = {k: _smooth(arg, target) for k, arg in enumerate(f.args) if isinstance(arg, sp.Expr)}
    return sp.Add(*(_outer(f, k) * slope for k, slope in inner.items() if slope != 0))


def _under_total(f: sp.Integral | sp.Sum, target: sp.Expr) -> sp.Expr:
    *inner, (index, lower, upper) = f.limits
    body = f.func(f.function, *inner) if inner else f.function
    result = total_over(f.func, partial(body, target), (index, lower, upper))
    for end, sign in ((upper, 1), (lower, -1)):
        if end.has(target) and isinstance(f, sp.Integral):
            result += sign * body.xreplace({index: end}) * partial(end, target)
    return result


@singledispatch
def _outer(f: sp.Expr, k: int) -> sp.Expr:
    """The derivative of `f` in its argument number k."""
    slope = f.fdiff(k + 1) if isinstance(f, sp.Function) else None
    if slope is None or slope.has(sp.Derivative):
        raise NoClosedForm(f"symeif has no rule to differentiate {f}. Write it with smooth functions and events.")
    return slope


@_outer.register
def _(f: AppliedUndef, k: int) -> sp.Expr:
    return Slope(f.func, k).at(*f.args)


@_outer.register
def _(f: sp.Mul, k: int) -> sp.Expr:
    return sp.Mul(*f.args[:k], *f.args[k + 1 :])


@_outer.register
def _(f: sp.Pow, k: int) -> sp.Expr:
    return f * sp.log(f.base) if k else f.exp * f.base ** (f.exp - 1)


@_outer.register
def _(f: sp.Abs, k: int) -> sp.Expr:
    return Indicator(f.args[0] > 0) - Indicator(f.args[0] < 0)


@_outer.register(sp.Max)
@_outer.register(sp.Min)
def _(f: sp.Expr, k: int) -> sp.Expr:
    strict, weak = (sp.Gt, sp.Ge) if isinstance(f, sp.Max) else (sp.Lt, sp.Le)
    return sp.Mul(*(Indicator((strict if j < k else weak)(f.args[k], x)) for j, x in enumerate(f.args) if j != k))


def _slot(f: Operator, k: int) -> sp.Symbol:
    slot = f.core.slots[k - 1]
    if isinstance(slot, Discrete):
        raise SymEIFError(f"{f} has no derivative in {slot}, which is discrete. Take a difference with subs.")
    return slot


@_outer.register
def _(f: Density, k: int) -> sp.Expr:
    return density_node(f.of, f.given, (*f.wrt, _slot(f, k))).xreplace(f.moved)


@_outer.register
def _(f: Mean, k: int) -> sp.Expr:
    slot = _slot(f, k)
    if isinstance(slot, Variable) or level_sets(f) or not set(f.wrt) <= set(f.given):
        return mean(f.integrand, f.given, f.moved, f.event, (*f.wrt, slot))
    slope = slope_of_mean(mean(f.integrand, f.given, {}, f.event), slot)
    for variable in f.wrt:
        slope = partial(slope, variable)
    return slope.xreplace(f.moved)


def slope_of_mean(node: Mean, symbol: sp.Symbol) -> sp.Expr:
    """The derivative of E[f | V, event] in a plain symbol, taken under the expectation."""
    inside, centre = Indicator(node.event), sp.Dummy(real=True)
    slope = partial(inside * (node.integrand - centre), symbol).xreplace({centre: node})
    return Algebra().expect(slope, node.given) / mean(inside, node.given)


@_outer.register
def _(f: Solution, k: int) -> sp.Expr:
    if ranked := ranking(f):
        return mean(ranked.weight * partial(ranked.quantity, f.core.slots[k - 1]), ranked.given)
    slopes = [partial(equation, f.core.slots[k - 1]) for equation in f.equations]
    at_root = dict(zip(f.unknowns, f.components))
    return sp.Add(*(weight * slope.xreplace(at_root) for weight, slope in zip(sensitivities(f), slopes)))


def sensitivities(root: Solution) -> list[sp.Expr]:
    """How this component moves with each equation: its row of minus the inverse Jacobian, at the solution."""
    at_root = dict(zip(root.unknowns, root.components))
    transposed = [[partial(e, unknown) for e in root.equations] for unknown in root.unknowns]
    transposed = [[entry.xreplace(at_root) for entry in row] for row in transposed]
    row = solve_linear(transposed, [-sp.Integer(k == root.index) for k in range(len(at_root))])
    if row is None:
        raise NotDifferentiable(
            f"{root} does not move smoothly with the law: its equations have a singular derivative, "
            "as those of a discrete variable's quantile have."
        )
    return row


def solve_linear(matrix: list[list[sp.Expr]], right: list[sp.Expr]) -> list[sp.Expr] | None:
    """The solution of matrix · c = right, or None if the matrix is singular on its face.

    It is written out if the matrix is diagonal, or for two functions. Otherwise it stays a `Solution`, which reads
    better than determinants.
    """
    size = len(right)
    if any(all(entry == 0 for entry in line) for line in (*matrix, *zip(*matrix))):
        return None
    if all(matrix[i][j] == 0 for i in range(size) for j in range(size) if i != j):
        return [right[k] / matrix[k][k] for k in range(size)]
    if size == 2 and variables_of(sp.Tuple(*matrix[0], *matrix[1], *right)):
        (a, b), (c, d) = matrix
        if (determinant := a * d - b * c) == 0:
            return None
        return [(d * right[0] - b * right[1]) / determinant, (a * right[1] - c * right[0]) / determinant]
    taken = sp.Tuple(*right, *(entry for row in matrix for entry in row)).free_symbols
    unknowns = [symbol for symbol, _ in zip(placeholders(taken, "c"), right)]
    equations = [sp.Add(*(a * c for a, c in zip(row, unknowns))) - b for row, b in zip(matrix, right)]
    return list(solution(equations, unknowns, [0] * size, "multipliers"))
