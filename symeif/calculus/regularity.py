"""What a law must satisfy for a parameter to be differentiable there, read off the parameter itself."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import sympy as sp
from sympy.core.relational import Relational

from ..errors import SymEIFError
from ..language.levels import flowing, given_expressions, level_sets, regression_at
from ..language.nodes import Density, Indicator, Mean, Operator, Solution, all_atoms, all_operators, mean, operators_in
from ..language.operators import Index
from ..language.phrases import Phrase
from ..language.variables import Continuous, constants_of, in_order, listed, variables_of
from .derivatives import partial
from .discrete_quantiles import Ranking, is_step, moves_smoothly, ranking
from .level_sets import conditioned, level_derivatives, written_out


@dataclass(frozen=True)
class Assumption:
    """Something that a formula needs of the law. `breach`, if there is one, is zero at the laws that meet it.

    A breach that is an indicator says nothing until the quantities under it are accurate. `gauge` then holds them.
    `nonzero` is a number that the law must not make zero.
    """

    text: str
    breach: sp.Expr | None = None
    gauge: sp.Expr | None = None
    nonzero: sp.Expr | None = None

    def map(self, change: Callable[[sp.Expr], sp.Expr]) -> "Assumption":
        parts = self.breach, self.gauge, self.nonzero
        return Assumption(self.text, *(None if part is None else change(part) for part in parts))


def bodies(expr: sp.Basic) -> Iterator[sp.Basic]:
    """`expr` and the definition of every operator under it, with roots put in their equations and level sets solved."""
    seen: set[sp.Basic] = set()
    waiting = [expr]
    while waiting:
        yield (body := waiting.pop())
        for node in operators_in(body):
            if node.core not in seen:
                seen.add(node.core)
                if ranked := ranking(node):
                    waiting.append(sp.Tuple(ranked.quantity, ranked.level, ranked.within))
                elif isinstance(node, Solution):
                    waiting.append(sp.Tuple(*node.equations).xreplace(dict(zip(node.unknowns, node.components))))
                elif isinstance(node, Mean):
                    levels, event = given_expressions(node)
                    waiting.append(sp.Tuple(node.integrand, event, *levels.values()))
            if isinstance(node, Mean) and (level_sets(node) or level_derivatives(node)) and not conditioned(node):
                with suppress(SymEIFError):
                    simpler = written_out(node, node.moved) if node not in seen else None
                    waiting += [] if simpler is None else [simpler]
                seen.add(node)


def kinks(expr: sp.Basic) -> list[tuple[sp.Expr, sp.Expr]]:
    """Pairs (a, b), with an operator in one of them, such that `expr` has a kink or a jump where a = b."""
    pairs = []
    for body in bodies(expr):
        pairs += [r.args for r in body.atoms(Relational)] + [
            (k.args[0], sp.S.Zero) for k in body.atoms(sp.Abs, sp.sign)
        ]
        pairs += [(a, b) for k in body.atoms(sp.Max, sp.Min) for i, a in enumerate(k.args) for b in k.args[:i]]
        roots = (k.base for k in body.atoms(sp.Pow) if k.exp.is_number and not k.exp.is_integer and k.exp < 1)
        pairs += [(base, sp.S.Zero) for base in roots if not variables_of(base)]
    found = {pair for pair in pairs if sp.Tuple(*pair).has(Operator) and not _tied_for_good(*pair)}
    return sorted(found, key=lambda pair: sp.default_sort_key(sp.Tuple(*pair)))


def _tied_for_good(a: sp.Expr, b: sp.Expr) -> bool:
    """Whether a and b are a discrete quantity and its quantile, which move together in the cell where they meet."""
    rankings = filter(None, map(ranking, operators_in(a - b)))
    return any(a - b in (r.quantity - r.quantile, r.quantile - r.quantity) and r.within == sp.true for r in rankings)


def _tiny(digits: int) -> sp.Expr:
    return sp.Rational(1, 10**digits)


def smoothness(expr: sp.Basic) -> list[Assumption]:
    """That the law does not sit on a kink of the parameter, and that no root is at a kink of its equation."""
    found, known = [], expr.free_symbols
    for a, b in kinks(expr):
        bare = (a - b).xreplace({node: sp.Dummy() for node in operators_in(a - b)})
        apart = sp.Ne(a, b, evaluate=False)
        checkable = (a - b).free_symbols <= known | variables_of(a - b)
        if not variables_of(a - b):
            text = Phrase(apart, ", since the parameter has a kink there.")
            found.append(Assumption(text, nonzero=a - b if checkable else None))
        elif not flowing(bare):
            text = Phrase(apart, " with probability one, since the parameter has a kink there.")
            tie = Indicator(abs(a - b) <= _tiny(14) * (abs(a) + abs(b)) + _tiny(16))
            found.append(Assumption(text, mean(tie), mean(a - b)) if checkable else Assumption(text))
    roots = {node for body in bodies(expr) for node in operators_in(body) if isinstance(node, Solution)}
    for root in sorted(roots, key=sp.default_sort_key):
        (equation, *others), t = root.equations, root.unknowns[0]
        if is_step(root):
            found.insert(0, Assumption(Phrase(root, " ranks a quantity that has a density."), nonzero=sp.S.Zero))
        elif ranked := ranking(root):
            checkable = root.free_symbols <= known | variables_of(root)
            found += [a if checkable else Assumption(a.text) for a in _one_cell(ranked)]
        elif not others and all_atoms(equation, Relational):
            step = _tiny(11) * abs(root) + _tiny(13)
            below, at, above = (equation.xreplace({t: root + k * step}) for k in (-1, 0, 1))
            bent = Indicator(abs(above + below - 2 * at) >= abs(above - below) / 100)
            text = Phrase("The density is positive and continuous at ", root, ".")
            text = (
                text
                if root.is_quantile
                else Phrase(equation, " has a slope in ", t, " at its root, which is not zero.")
            )
            checkable = root.free_symbols <= known and not root.has(Index)
            found.append(Assumption(text, bent, root) if checkable else Assumption(text))
    return found + list(dict.fromkeys(_distinct_levels(expr)))


def _continuous(expr: sp.Expr) -> set[Continuous]:
    return {v for v in variables_of(expr) if isinstance(v, Continuous)}


def _one_cell(ranked: Ranking) -> Iterator[Assumption]:
    """That one cell holds a discrete quantile, and goes on holding it when the law changes a little."""
    q, f = ranked.quantile, ranked.quantity
    edge = mean(Indicator(sp.Eq(ranked.chances(q)[1], ranked.level)))
    yield Assumption(Phrase(ranked.mean(Indicator(f <= q)), " exceeds the level ", ranked.level, "."), edge, mean(q))
    steps = sorted((s for s in f.atoms(Indicator, sp.floor, sp.ceiling) if _continuous(s) - ranked.given), key=str)
    random = [*in_order(variables_of(f) - ranked.given - _continuous(f)), *steps]
    spread = mean(ranked.weight * sp.Add(*((v - mean(ranked.weight * v, ranked.given)) ** 2 for v in random)))
    yield Assumption(Phrase(f, " equals ", q, f" at only one value of {listed(random)}."), spread)


def _distinct_levels(expr: sp.Basic) -> Iterator[Assumption]:
    """That a discrete condition which moves with the law has no ties, since the least change would break them."""
    for node in (node for node in all_operators(expr) if isinstance(node, Mean)):
        quantities = list(given_expressions(node)[0].values())
        moving = sp.Tuple(*(s for s in quantities if moves_smoothly(s) and not flowing(s) - {*node.given}))
        if random := in_order(variables_of(moving) - {*node.given}):
            own = {quantity: quantity for quantity in quantities}
            spread = mean(sp.Add(*((v - regression_at(v, own, node.given)) ** 2 for v in random)))
            text = f"No two values of {listed(random)} tie in {listed(moving)}."
            yield Assumption(text, spread if spread.free_symbols <= expr.free_symbols else None)


def continuity(formula: sp.Basic) -> Iterator[Assumption]:
    """That no regression on a continuous expression jumps, if the formula holds its derivative.

    With F the distribution function of the expression, F·(1 − F)·m vanishes at both ends. So its slope integrates to
    zero unless it jumps.
    """
    for node in all_operators(formula):
        if isinstance(node, Mean) and level_derivatives(node) and len(levels := level_sets(node)) == 1:
            ((quantity, t),) = levels.values()
            m = mean(node.integrand, node.given, {}, node.event)
            if not t.is_Symbol or t in node.given:
                continue
            below = mean(Indicator(quantity <= t), node.given)
            slope = (1 - 2 * below) * m + below * (1 - below) * partial(m, t) / mean(
                Indicator(quantity <= t), node.given, wrt=[t]
            )
            jumps = mean(mean(slope.xreplace({t: quantity}), node.given) ** 2)
            checkable = jumps.free_symbols <= formula.free_symbols
            yield Assumption(Phrase(m, " is continuous in ", t, "."), jumps if checkable else None)


def derivative_order(expr: sp.Basic) -> int:
    """How often `expr` differentiates a density or a regression. A condition that moves with the law counts once."""
    orders = [0]
    for node in all_operators(expr):
        if isinstance(node, Mean | Density):
            moving = isinstance(node, Mean) and any(
                variables_of(inner) for quantity, _ in level_sets(node).values() for inner in operators_in(quantity)
            )
            orders.append(len(node.wrt) + moving)
    return max(orders)


def ranks_a_function(expr: sp.Basic) -> bool:
    """Whether it compares a regression or a density of a continuous variable with a threshold that sweeps its range."""
    for a, b in kinks(expr):
        arguments = {frozenset(own) for node in operators_in(a - b) if (own := _continuous(node))}
        if len(arguments) > 1 or (arguments and constants_of(a - b) - expr.free_symbols):
            return True
    return False
