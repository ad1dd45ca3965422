"""Point masses in formulas: where they sit, and what integrating one out leaves."""

from collections.abc import Iterator

import sympy as sp

from ..errors import SymEIFError
from ..language.nodes import Indicator, operators_in
from ..language.variables import Variable


def separate(f: sp.Expr) -> list[sp.Expr]:
    """The terms of `f`, multiplied out just far enough that each DiracDelta is a factor of its term."""
    terms = []
    for term in sp.Add.make_args(f):
        factors = sp.Mul.make_args(term)
        mixed = next((x for x in factors if isinstance(x, sp.Add) and x.has(sp.DiracDelta)), None)
        if mixed is None:
            terms.append(term)
        else:
            rest = sp.Mul(*(x for x in factors if x is not mixed))
            terms += [piece for part in mixed.args for piece in separate(rest * part)]
    return terms


def factored(expr: sp.Expr) -> sp.Expr:
    """A sum with the factors that all its terms share taken out."""
    terms = [sp.Mul.make_args(term) for term in sp.Add.make_args(expr)]
    common = [x for x in terms[0] if not x.is_number and all(x in term for term in terms)] if len(terms) > 1 else []
    return sp.Mul(*common) * sp.Add(*(sp.Mul(*(x for x in term if x not in common)) for term in terms))


def on_boundary(f: sp.Expr, boundary: sp.Expr) -> Iterator[sp.Expr]:
    """Expressions that equal `f` where `boundary` is zero: itself, and then with each term of that eliminated."""
    yield f
    for term in sp.Add.make_args(boundary):
        coefficient, atom = term.as_coeff_Mul()
        root = atom - boundary / coefficient
        if not atom.is_number and not root.has(atom) and f.has(atom):
            yield f.xreplace({atom: root})


def branches(s: sp.Expr, x: sp.Symbol) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """Pairs (indicator, smooth expression) that make up `s` as a function of x."""
    kinks = [k for k in s.atoms(sp.Abs, sp.Max, sp.Min, sp.Piecewise, Indicator) if k.has(x)]
    if not kinks:
        yield sp.S.One, s
        return
    kink = min(kinks, key=sp.default_sort_key)
    if isinstance(kink, Indicator):
        cases = [(kink.event, sp.S.One), (~kink.event, sp.S.Zero)]
    elif isinstance(kink, sp.Abs):
        cases = [(kink.args[0] >= 0, kink.args[0]), (kink.args[0] < 0, -kink.args[0])]
    elif isinstance(kink, sp.Piecewise):
        (first, holds), *others = kink.args
        cases = [(holds, first), *([(~holds, sp.Piecewise(*others))] if others else [])]
    else:
        first, rest = kink.args[0], kink.func(*kink.args[1:])
        wins = first >= rest if isinstance(kink, sp.Max) else first <= rest
        cases = [(wins, first), (~wins, rest)]
    for condition, value in cases:
        for where, smooth in branches(
            s.xreplace({kink: value, Indicator(condition): sp.S.One, Indicator(~condition): sp.S.Zero}), x
        ):
            yield where * Indicator(condition), smooth


def locate(delta: sp.DiracDelta, x: sp.Symbol) -> list[tuple[sp.Expr, sp.Expr | None]] | None:
    """δ(s(x)) as a sum of weight · δ(x − root), or None if s cannot be solved for x.

    A branch on which s does not vary with x has the root None and keeps its delta in the weight.
    """
    found: list[tuple[sp.Expr, sp.Expr | None]] = []
    for where, s in branches(delta.args[0], x):
        if not s.has(x):
            found.append((where * sp.DiracDelta(s), None))
            continue
        if any(
            part.has(x)
            for part in (*operators_in(s), *s.atoms(sp.Integral, sp.Sum, sp.floor, sp.ceiling, sp.sign, sp.Heaviside))
        ):
            return None
        slope = s.diff(x)
        roots = _real_roots(s, x) if slope.has(x) else [(sp.S.One, -s.xreplace({x: sp.S.Zero}) / slope)]
        if roots is None:
            return None
        found += [(exists * (where / abs(slope)).xreplace({x: root}), root) for exists, root in roots]
    return found


def _real_roots(s: sp.Expr, x: sp.Symbol) -> list[tuple[sp.Expr, sp.Expr]] | None:
    """Every real root with the indicator that it exists, by undoing the functions around x one at a time."""

    def undo(f: sp.Expr, value: sp.Expr, exists: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]] | None:
        inner = [arg for arg in f.args if arg.has(x)]
        if f == x:
            return [(exists, value)]
        if len(inner) != 1:
            return None
        positive = exists * Indicator(value > 0)
        if isinstance(f, sp.Add | sp.Mul):
            rest = f.func(*(arg for arg in f.args if not arg.has(x)))
            return undo(inner[0], value - rest if f.is_Add else value / rest, exists)
        if isinstance(f, sp.exp):
            return undo(inner[0], sp.log(value), positive)
        if isinstance(f, sp.log):
            return undo(inner[0], sp.exp(value), exists)
        if not (f.is_Pow and f.exp.is_Rational):
            return None
        if f.exp.is_odd:
            return undo(f.base, value * abs(value) ** (1 / f.exp - 1) if f.exp != -1 else 1 / value, exists)
        sides = [undo(f.base, sign * value ** (1 / f.exp), positive) for sign in ((1, -1) if f.exp.is_even else (1,))]
        return None if None in sides else [root for side in sides for root in side or ()]

    return undo(s, sp.S.Zero, sp.S.One)


def total_over(kind: type, f: sp.Expr, limit: tuple[sp.Symbol, sp.Expr, sp.Expr]) -> sp.Expr:
    """The Sum or Integral of `f` over `limit`, with any point mass in the index integrated out."""
    index, lower, upper = limit
    kept, total = [], sp.S.Zero
    for term in separate(f):
        delta = next((x for x in sp.Mul.make_args(term) if isinstance(x, sp.DiracDelta) and x.has(index)), None)
        if delta is None or kind is sp.Sum:
            kept.append(term)
            continue
        places = None if sum(delta.args[1:]) else locate(delta, index)
        if places is None or any(root is None for _, root in places):
            raise SymEIFError(f"symeif cannot solve {delta.args[0]} = 0 for {index}. Change the integral's variable.")
        rest = term.xreplace({delta: sp.S.One})
        for weight, root in places:
            least, most = (root.space.inf, root.space.sup) if isinstance(root, Variable) else (-sp.oo, sp.oo)
            ends = [(lower <= root, lower <= least), (root <= upper, most <= upper)]
            inside = sp.Mul(*(Indicator(holds) for holds, always in ends if always != sp.true))
            total += weight * inside * rest.xreplace({index: root})
    body = factored(sp.Add(*kept))
    return total + (kind(body, limit) if body != 0 else 0)
