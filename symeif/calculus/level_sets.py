"""Means on level sets and densities of expressions, written out in densities and means of the variables."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp
from sympy.logic.boolalg import Boolean

from ..errors import NoClosedForm, SymEIFError
from ..language.cells import cells_of
from ..language.levels import flowing, given_expressions, level_sets
from ..language.nodes import Indicator, Mean, Solution, all_operators, mean, operators_in
from ..language.variables import Discrete, Variable, in_order, is_finite, variables_of
from .derivatives import partial, slope_of_mean
from .expectations import Algebra, at_values
from .frozen import frozen
from .point_masses import branches


def _pieces(quantity: sp.Expr, random: frozenset[Variable]) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """Pairs (indicator, expression) that make up a quantity, with those apart on which it has an atom, as A·X has."""
    pieces = [(sp.S.One, quantity)]
    for x in in_order(random):
        pieces = [(where * also, smooth) for where, piece in pieces for also, smooth in branches(piece, x)]
    for where, piece in pieces:
        finite = in_order(filter(is_finite, variables_of(piece.as_independent(*random, as_Add=True)[1])))
        cells = cells_of(finite)
        if all(flowing(piece.xreplace(cell)) & random for cell in cells):
            yield where, piece
        else:
            yield from ((where * at_values(cell), piece.xreplace(cell)) for cell in cells)


@lru_cache(maxsize=256)
def strata(node: Mean) -> list[tuple[sp.Expr, sp.Expr]]:
    """Numerators and denominators of a mean on a level set, at the node's slots and before its derivatives.

    There are several if a condition has atoms. The first whose denominator is positive is the one that holds.
    """
    levels, orders = level_sets(node), dict[int, sp.Expr]()
    others = Indicator(sp.And(*(part for part in sp.And.make_args(node.event) if part not in levels)))
    choices = []
    for quantity, level in levels.values():
        random = flowing(quantity) - set(node.given)
        choices.append(
            [
                (1, where * sp.DiracDelta(piece - level))
                if flowing(piece) & random
                else (0, where * Indicator(sp.Eq(piece, level)))
                for where, piece in _pieces(quantity, random)
            ]
        )
    for choice in itertools.product(*choices):
        order = sum(count for count, _ in choice)
        orders[order] = orders.get(order, sp.S.Zero) + sp.Mul(others, *(mass for _, mass in choice))
    algebra, found = Algebra(), []
    for _, mass in sorted(orders.items()):
        top, bottom = (
            sp.Add(*(algebra.expect(f * term, node.given) for term in sp.Add.make_args(mass)))
            for f in (node.integrand, sp.S.One)
        )
        if bottom.has(sp.DiracDelta):
            raise SymEIFError(f"In {node}, one condition is determined by the others. Leave that one out of `given`.")
        found += [(top, bottom)] if bottom != 0 else []
    if not found:
        raise SymEIFError(f"The condition of {node} is impossible, so it has probability zero.")
    return found


def level_derivatives(node: sp.Basic) -> list[sp.Symbol]:
    """The plain symbols in which a node is a derivative."""
    return [slot for slot in node.wrt if not isinstance(slot, Variable)] if isinstance(node, Mean) else []


def written_out(node: Mean, at: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr | None:
    """A mean on a level set, or a derivative in a level, in simpler nodes at the arguments `at`; or None."""
    wrt = list(node.wrt)
    if level_sets(node):
        (top, bottom), *others = strata(node)
        if others:
            raise NoClosedForm(
                f"symeif has no rule for {node}, whose condition has both atoms and a density. Condition on the "
                "two parts separately, or use numeric_eif."
            )
        expr = top / bottom
    else:
        wrt.remove(first := level_derivatives(node)[0])
        expr = slope_of_mean(mean(node.integrand, node.given, {}, node.event), first)
        new = set(all_operators(expr)).difference(all_operators(sp.Tuple(node.integrand, node.event)))
        if any(map(level_derivatives, new)):
            return None
    for slot in wrt:
        expr = partial(expr, slot)
    return expr.xreplace(at)


def in_levels(expr: sp.Expr, levels: dict[sp.Symbol, sp.Expr]) -> sp.Expr:
    """`expr` with each conditioning expression that stands in it replaced by its level."""
    roots = {}
    for node in (node for node in operators_in(expr) if isinstance(node, Solution) and variables_of(node)):
        roots[node] = node.replaced(equations=[in_levels(equation, levels) for equation in node.equations])
    return expr.xreplace({**roots, **{quantity: t for t, quantity in levels.items()}})


@dataclass(frozen=True)
class Conditioned:
    """E[integrand | given, the expressions in `levels`, event], with the discrete variables in `held` at values.

    Its functions are of the levels, which are the keys of `levels`.
    """

    integrand: sp.Expr
    given: tuple[Variable, ...]
    held: dict[Variable, sp.Expr]
    levels: dict[sp.Symbol, sp.Expr]
    event: Boolean

    def _mean(self, f: sp.Expr, held: dict[Variable, sp.Expr], event: Boolean = sp.true) -> sp.Expr:
        given = [v for v in self.given if v in held or v not in self.held]
        return mean(f, given, held, sp.And(event, *(sp.Eq(s, t, evaluate=False) for t, s in self.levels.items())))

    @property
    def function(self) -> sp.Expr:
        return self._mean(self.integrand, self.held, self.event)

    @property
    def chance(self) -> sp.Expr:
        """The probability of the held values."""
        return self._mean(at_values(self.held), {}) if self.held else sp.S.One

    def representer(self, weight: sp.Expr) -> sp.Expr:
        """The r for which E[weight · δm] = E[r · 1{event} · δm]."""
        possible = self._mean(Indicator(self.event), self.held) if self.event != sp.true else 1
        return at_values(self.held) * self._expect(weight) / (self.chance * possible)

    def _expect(self, f: sp.Expr) -> sp.Expr:
        """E[f | the expressions and the free variables], by linearity and with what is known taken out."""
        still, total = set(self.given) - self.held.keys(), sp.S.Zero
        for term in sp.Add.make_args(f):
            factors = {x: in_levels(x, self.levels) for x in sp.Mul.make_args(term)}
            random = sp.Mul(*(x for x, known in factors.items() if not variables_of(known) <= still))
            inner = self._expect(random) if random.is_Add else self._mean(random, {}) if random != 1 else random
            total += sp.Mul(*(known for known in factors.values() if variables_of(known) <= still)) * inner
        return total


def conditioned(node: Mean) -> Conditioned | None:
    """The node as a regression on expressions, if it is evaluated at the observation's own values of them."""
    slots, event = given_expressions(node)
    moved = {slot: value for slot, value in node.moved.items() if slot not in slots}
    held = {v: value for v, value in moved.items() if isinstance(v, Discrete) and not variables_of(value)}
    if not slots or node.wrt or sp.Tuple(*slots.values()).has_free(*moved, *slots):
        return None
    levels = {sp.Dummy("t", real=True): slots[slot] for slot in in_order(slots)}
    constants = {slot: in_levels(value, levels) for slot, value in moved.items() if slot not in held}
    still = set(node.given) - held.keys()
    if any(isinstance(slot, Variable) or not variables_of(value) <= still for slot, value in constants.items()):
        return None
    if level_sets(node).keys() & set(sp.And.make_args(event)):
        return None
    inside = {**dict(zip(in_order(slots), levels)), **{slot: frozen(value) for slot, value in constants.items()}}
    integrand, event = sp.Tuple(node.integrand, event).xreplace({**inside, **held})
    return Conditioned(integrand, node.given, held, levels, event)


def implicit_level(node: Mean) -> tuple[Variable, sp.Expr, sp.Symbol, sp.Expr] | None:
    """(x, S, t, f), if the node is a derivative in t of E[f · 1{S ≤ t} | V] and S has one continuous variable x."""
    for t in level_derivatives(node):
        f, step = node.integrand.as_independent(t, as_Add=False)
        if isinstance(step, Indicator) and isinstance(step.event, sp.Le | sp.Ge) and step.event.gts == t:
            random = flowing(quantity := step.event.lts) - {*node.given}
            if len(random) == 1 and not quantity.has_free(t) and node.event == sp.true:
                return next(iter(random)), quantity, t, f
    return None
