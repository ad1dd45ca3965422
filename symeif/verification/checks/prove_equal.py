"""Shows two expressions equal throughout a model, by rewriting their difference to zero.

The normal form is a rational function of one-step moments E[monomial | all earlier variables], with every finite
variable at a value. Each rule is an identity, so zero is a proof; the rules are not complete, so nothing else is.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import sympy as sp
from sympy.core.relational import Relational
from sympy.polys.polyerrors import BasePolynomialError

from ...calculus.derivatives import partial
from ...calculus.expectations import Held, at_values
from ...errors import SymEIFError
from ...language.cells import each_cell
from ...language.nodes import Density, Indicator, Mean, Operator, Solution, density_node, digest, mean, placeholders
from ...language.variables import Continuous, Variable, in_order, is_finite, variables_of
from ...mechanism.multipliers import multipliers_in
from ...models.model import Model

_MOST_TERMS, _MOST_WORK = 600, 4000


class _TooLong(Exception):
    """Multiplying out would take more than a moment."""


def proves(left: sp.Expr, right: sp.Expr, model: Model) -> bool:
    """Whether rewriting shows that the two are equal at every law in the model."""
    if multipliers_in(left) != multipliers_in(right):  # no rule solves their equations
        return False
    try:
        form = NormalForm(model)
        difference = form.algebra.reduce(left - right)
        cells = each_cell([v for v in model.variables if is_finite(v) and v in difference.free_symbols])
        return difference == 0 or all(form.simplest(form(difference.xreplace(cell))) == 0 for cell in cells)
    except (_TooLong, SymEIFError, BasePolynomialError):
        return False


def shortened(expr: sp.Expr, model: Model) -> sp.Expr:
    """A sum multiplied out so that terms cancel, and gathered by its nuisances."""
    hidden = {
        part: sp.Dummy(real=True) for part in sorted(expr.atoms(Operator, Indicator, sp.Integral, sp.Sum), key=digest)
    }
    hidden |= {p: sp.Dummy(real=True) for p in sorted(expr.atoms(sp.Pow), key=digest) if p.exp.is_negative}
    if _terms(flat := expr.xreplace(hidden)) > _MOST_TERMS:
        return expr
    back = {dummy: part for part, dummy in hidden.items()}
    nuisances = [dummy for dummy, part in back.items() if isinstance(part, Operator)]
    return sp.collect(sp.expand_mul(flat), nuisances, sp.factor_terms).xreplace(back)


def _determinant(matrix: sp.Matrix) -> sp.Expr:
    """By cofactors, with nothing multiplied out."""
    if matrix.rows == 1:
        return matrix[0, 0]
    return sp.Add(*((-1) ** k * matrix[0, k] * _determinant(matrix.minor_submatrix(0, k)) for k in range(matrix.cols)))


def _terms(expr: sp.Expr) -> float:
    """At most how many terms `expr` has when it is multiplied out."""
    if isinstance(expr, sp.Add | sp.Mul):
        return min((sum if expr.is_Add else math.prod)(map(_terms, expr.args)), 10**9)
    if expr.is_Pow and expr.exp.is_Integer:
        return math.comb(int(_terms(expr.base)) + min(abs(int(expr.exp)), 1000) - 1, min(abs(int(expr.exp)), 1000))
    return 1


class NormalForm:
    """Call it on an expression with no free finite variable."""

    def __init__(self, model: Model) -> None:
        self.order, self.algebra, self.work = model.variables, model.algebra(), 0.0
        self._done: dict[Any, sp.Expr] = {}

    def __call__(self, expr: sp.Expr) -> sp.Expr:
        if expr not in self._done:
            self._spend(0.2)
            self._done[expr] = self._rewritten(expr)
        return self._done[expr]

    def _spend(self, work: float) -> None:
        self.work += work
        if work > _MOST_TERMS or self.work > _MOST_WORK:
            raise _TooLong

    def simplest(self, expr: sp.Expr) -> sp.Expr:
        """One fraction, with its numerator multiplied out and divided by each factor of its denominator that goes."""
        top, bottom = sp.fraction(sp.together(expr))
        top, kept = self._expanded(top), sp.S.One
        for base, power in (factor.as_base_exp() for factor in sp.Mul.make_args(bottom)):
            while base.is_Add and power.is_Integer and power > 0 and top != 0:
                _, (numerator, divisor) = sp.sring([top, base := self._expanded(base)], field=True)
                quotient, remainder = divmod(numerator, divisor)
                if remainder:
                    break
                top, power = quotient.as_expr(), power - 1
            kept *= base**power
        return top / kept

    def _expanded(self, expr: sp.Expr) -> sp.Expr:
        self._spend(_terms(expr))
        hidden = {
            part: sp.Dummy(real=True) for part in expr.atoms(Operator, Indicator, sp.Function, sp.Integral, sp.Sum)
        }
        flat = sp.expand(expr.xreplace(hidden), power_base=False, log=False)
        return flat.xreplace({dummy: part for part, dummy in hidden.items()})

    def _rewritten(self, expr: sp.Expr) -> sp.Expr:
        if isinstance(expr, Indicator):
            return self._event(expr.event)
        if isinstance(expr, sp.Piecewise) and expr.args[-1].cond == sp.true:
            (value, event), *others = expr.args
            return self(Indicator(event) * value + Indicator(~event) * sp.Piecewise(*others))
        if isinstance(expr, sp.sign):
            return self(Indicator(expr.args[0] > 0) - Indicator(expr.args[0] < 0))
        if isinstance(expr, Solution):
            return self._solution(expr)
        if isinstance(expr, Mean | Density):
            return self._operator(expr)
        if not isinstance(expr, sp.Expr) or isinstance(expr, sp.Integral | sp.Sum) or not expr.args:
            return expr
        if isinstance(expr, sp.Add | sp.Mul) or (expr.is_Pow and expr.exp.is_Integer):
            return expr.func(*map(self, expr.args))
        inner = (self.simplest(self(arg)) if isinstance(arg, sp.Expr) else arg for arg in expr.args)
        return expr.func(*inner).expand() if isinstance(expr, sp.exp) else expr.func(*inner)

    def _event(self, event: sp.Basic) -> sp.Expr:
        if isinstance(event, sp.And):
            return sp.Mul(*map(self._event, event.args))
        if isinstance(event, sp.Or):
            return 1 - sp.Mul(*(1 - self._event(part) for part in event.args))
        if isinstance(event, sp.Not | sp.Ne):
            return 1 - self._event(~event)
        if not isinstance(event, Relational) or isinstance(event, sp.Eq):
            return Indicator(event)
        gap = self.simplest(self(event.gts - event.lts)).as_content_primitive()[1]
        strict = event.rel_op in "<>"
        for v in variables_of(gap):
            if isinstance(v, Continuous) and (term := gap.as_independent(v, as_Add=True)[1]).as_coeff_Mul()[1] == v:
                strict = term.could_extract_minus_sign()  # a tie has probability zero
                if v == in_order(variables_of(gap))[-1]:
                    break
        return 1 - Indicator(-gap >= 0) if strict else Indicator(gap >= 0)

    def _solution(self, node: sp.Expr) -> sp.Expr:
        """A few linear equations by Cramer's rule; any other root with standard names for its unknowns."""
        if node.kind == "multipliers" and len(node.unknowns) <= 3:
            sides = sp.Matrix(node.equations)
            matrix = sp.Matrix([[partial(side, c) for c in node.unknowns] for side in sides]).applyfunc(self)
            right = -sides.xreplace(dict.fromkeys(node.unknowns, sp.S.Zero)).applyfunc(self)
            if (determinant := self.simplest(_determinant(matrix))) != 0:
                matrix[:, node.index] = right
                return self.simplest(_determinant(matrix)) / determinant
        names = dict(zip(node.unknowns, placeholders(node.free_symbols)))
        equations, unknowns, *rest = node.core.parts
        return node.close((equations.xreplace(names), unknowns.xreplace(names), *rest), node.moved)

    def _operator(self, node: sp.Expr) -> sp.Expr:
        moved = {slot: self.simplest(self(value)) for slot, value in node.moved.items()}
        held = {v: value for v, value in moved.items() if isinstance(v, Variable) and is_finite(v)}
        if node.wrt or not all(value in v.space.args for v, value in held.items()):
            return node
        rest = {slot: value for slot, value in moved.items() if slot not in held}
        given = [v for v in node.given if v not in held]
        known = {v: value for v, value in held.items() if v in node.given}
        if isinstance(node, Density):
            top = self._density([v for v in node.core.slots if v not in held], held)
            return (top / self._density(given, known)).xreplace(rest)
        inside = Indicator(node.event)
        top, bottom = (self._integral(f.xreplace(known), given, known) for f in (inside * node.integrand, inside))
        return self.simplest(top / bottom).xreplace(rest)

    def _density(self, free: Sequence[Variable], held: Held) -> sp.Expr:
        """A joint density, by the chain rule in the model's order."""
        order, total = [v for v in self.order if v in free or v in held], sp.S.One
        for k, v in enumerate(order):
            before = {x: held[x] for x in order[:k] if x in held}
            if v in held:
                total *= self(mean(at_values({v: held[v]}), order[:k], before))
            else:
                total *= self.algebra.reduce(density_node([v], order[:k]).xreplace(before))
        return total

    def _integral(self, f: sp.Expr, given: Sequence[Variable], held: Held) -> sp.Expr:
        """E[f · 1{held values} | given], up to a factor that does not depend on f."""
        start = list(itertools.takewhile(lambda v: v in given or v in held, self.order))
        past = [*start, *(v for v in self.order if v in given and v not in start)]
        used = variables_of(f) | held.keys()
        last = max((k for k, v in enumerate(self.order) if v in used), default=-1)
        future = [v for v in self.order[: last + 1] if v not in past]
        return self._steps(f, past, future, {v: held[v] for v in start if v in held}, held)

    def _steps(self, f: sp.Expr, past: list[sp.Symbol], future: list[sp.Symbol], values: Held, held: Held) -> sp.Expr:
        """Integrate out the `future` variables, last first. The finite ones in the `past` have `values`."""
        if not future:
            return self(f)
        self._spend(1)
        v, later = future[0], future[1:]
        if is_finite(v):
            masses = [self._moment(at_values({v: k}), past, values) for k in v.values[1:]]
            return sp.Add(
                *(
                    mass * self._steps(f.xreplace({v: k}), [*past, v], later, {**values, v: k}, held)
                    for k, mass in zip(v.values, [1 - sp.Add(*masses), *masses])
                    if held.get(v, k) == k
                )
            )
        top, bottom = sp.fraction(self.simplest(self._steps(f, [*past, v], later, values, held)))
        total = sp.S.Zero
        for term in sp.Add.make_args(self._expanded(top)):
            known, random = (term / bottom).as_independent(v, as_Add=False)
            total += known * self._moment(random, past, values)
        return total

    def _moment(self, f: sp.Expr, past: Sequence[Variable], values: Held) -> sp.Expr:
        return self.algebra.reduce(mean(f, past, values))
