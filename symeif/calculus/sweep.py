"""One reverse pass over a functional: the weights that reach its nodes, and the terms that their rules add."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import singledispatch

import sympy as sp

from ..language.nodes import Density, Mean, Operator, digest, operators_in
from ..language.variables import Variable
from .derivatives import partial
from .expectations import Algebra
from .frozen import Frozen, thawed
from .regularity import Assumption


@dataclass(frozen=True)
class GradientTerm:
    """A part of a gradient that has mean zero given the variables `centred`, and the node that it comes from."""

    expr: sp.Expr
    centred: frozenset[Variable]
    source: sp.Expr
    residual: sp.Expr | None = None  # the factor f − E[f | V] of `expr`, if it has one


def slopes(f: sp.Expr, within: sp.Basic | None = None) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """Each operator that `f` applies, or sum or integral that holds one, with the derivative of `f` in it."""
    within = f if within is None else within
    totals = {total: sp.Dummy(real=True) for total in within.atoms(sp.Integral, sp.Sum) if total.has(Operator)}
    flat, back = f.xreplace(totals), {dummy: total for total, dummy in totals.items()}
    for node in (*operators_in(within.xreplace(totals)), *back):
        if not isinstance(node, Frozen) and (slope := partial(flat, node).xreplace(back)) != 0:
            yield back.get(node, node), slope


@dataclass(frozen=True)
class Visit:
    """A node that was reached with `weight`, the terms that its rule added, and the visits of its separate passes."""

    node: sp.Expr
    weight: sp.Expr
    terms: tuple[GradientTerm, ...]
    inner: tuple["Visit", ...]
    passed: tuple[tuple[sp.Expr, sp.Expr], ...]  # the nodes that it passed a weight on to, with those weights


@dataclass
class Sweep:
    """One reverse pass."""

    algebra: Algebra
    terms: list[GradientTerm] = field(default_factory=list)
    assumptions: dict[Assumption, None] = field(default_factory=dict)
    pending: dict[sp.Expr, sp.Expr] = field(default_factory=lambda: defaultdict(lambda: sp.S.Zero))
    start: tuple[tuple[sp.Expr, sp.Expr], ...] = ()  # the nodes and weights that it began with
    visits: list[Visit] = field(default_factory=list)
    _asides: list[Visit] = field(default_factory=list)

    @property
    def total(self) -> sp.Expr:
        """The gradient."""
        return sp.Add(*(term.expr for term in self.terms))

    def push(self, f: sp.Expr, weight: sp.Expr, within: sp.Basic | None = None) -> None:
        """Pass `weight` through `f` to the nodes that it applies; only to those also in `within`, if given."""
        for node, slope in slopes(f, within):
            self.pending[node] += weight * slope

    def assume(self, text: str, breach: sp.Expr | None = None) -> None:
        self.assumptions[Assumption(text, breach).map(thawed)] = None

    def bind(self, symbols: Iterable[sp.Symbol], closed: Callable[[sp.Expr], sp.Expr | None]) -> None:
        """Symbols go out of scope: replace each assumption's breach that has one by `closed(breach)`."""
        gone = set(symbols)
        for assumption in list(self.assumptions):
            if assumption.breach is not None and gone & assumption.breach.free_symbols:
                del self.assumptions[assumption]
                self.assume(assumption.text, closed(assumption.breach))

    def add(self, expr: sp.Expr, centred: Iterable[Variable], source: sp.Expr, residual: sp.Expr | None = None) -> None:
        if expr != 0:
            self.terms.append(
                GradientTerm(
                    thawed(expr), frozenset(centred), thawed(source), None if residual is None else thawed(residual)
                )
            )

    def run(self) -> "Sweep":
        self.start, waiting = tuple(self.pending.items()), self.pending.copy()
        while waiting:
            node = max(waiting, key=lambda n: (_height(n), digest(n)))
            if (weight := thawed(waiting.pop(node))) != 0:
                before, self._asides = len(self.terms), []
                self.pending.clear()
                rule(node, weight, self)
                passed = tuple((inner, share) for inner, share in self.pending.items() if share != 0)
                self.visits.append(Visit(thawed(node), weight, tuple(self.terms[before:]), tuple(self._asides), passed))
                for inner, share in passed:
                    waiting[inner] += share
        self.pending.clear()
        return self

    def aside(self, *pushes: tuple[sp.Expr, sp.Expr]) -> list[GradientTerm]:
        """The terms of a separate pass over pairs (expression, weight)."""
        other = Sweep(self.algebra, assumptions=self.assumptions)
        for f, weight in pushes:
            other.push(f, weight)
        self._asides += other.run().visits
        return other.terms


def by_centre(terms: list[GradientTerm]) -> dict[frozenset[Variable], sp.Expr]:
    return {c: sp.Add(*(t.expr for t in terms if t.centred == c)) for c in dict.fromkeys(t.centred for t in terms)}


def _height(node: sp.Expr) -> float:
    if not isinstance(node, Operator):
        return float("inf")
    return node.core.depth + (0.1 * len(node.wrt) if isinstance(node, Mean | Density) else 0)


@singledispatch
def rule(node: sp.Expr, weight: sp.Expr, sweep: Sweep) -> None:
    """Add a node's own terms to the sweep, and pass weights on to the nodes in its definition."""
    raise NotImplementedError(f"The gradient has no rule for {type(node).__name__}.")
