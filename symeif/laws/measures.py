"""Measures that integrate graphs: a law is a chain of factors, a mixture of laws, or one reweighted.

Every one has the same operation. `joint(body, fixed)` integrates body × density over its variables that are not in
`fixed`, and leaves the others as free symbols.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from ..errors import SymEIFError
from ..integration import graph as g
from ..integration.graph import ONE, Base, Node
from ..integration.rewriting import kernel_windows
from .distributions.tails import tail

Fixed = frozenset[Node]


class Measure(Protocol):
    @property
    def own(self) -> Sequence[Node]:
        """The symbols that it integrates over."""

    def joint(self, body: Node, fixed: Fixed) -> Node: ...


def _as_weight(result: Node, body: Node) -> Node:
    return g.weight(result) if g.weight(body) is body else result


@dataclass(frozen=True, eq=False)
class Single:
    """One variable with a density or a mass function that integrates to one.

    `spike` marks a kernel whose window other integrals should treat apart.
    """

    base: Base
    spike: bool = False

    @property
    def own(self) -> Sequence[Node]:
        return (self.base.symbol,)

    def joint(self, body: Node, fixed: Fixed) -> Node:
        base, x = self.base, self.base.symbol
        if x not in fixed:
            if x not in body.free:
                return body
            integral = kernel_windows.over_kernel if self.spike else kernel_windows.integral
            return _as_weight(tail(base, body) or integral(base, body), body)
        if self.spike:
            return g.weight(g.make("spike", (x, *base.ends)) * base.density) * body
        inside = [g.compare(">=", x, base.lower, base.counting)] if base.lower is not None else []
        inside += [g.compare(">=", base.upper, x, base.counting)] if base.upper is not None else []
        inside += [g.compare("==", x, g.function("floor", x))] if base.counting else []
        return g.weight(g.mul(*inside, base.density)) * body


@dataclass(frozen=True, eq=False)
class Atom:
    """A variable that takes one value. If it is continuous it has no density, and `remedy` says what to do."""

    symbol: Node
    value: Node
    remedy: str | None = None

    @property
    def own(self) -> Sequence[Node]:
        return (self.symbol,)

    def joint(self, body: Node, fixed: Fixed) -> Node:
        if self.symbol not in fixed:
            return g.substitute(body, {self.symbol: self.value})
        if self.remedy:
            raise SymEIFError(
                f"The problem conditions on {self.symbol} or uses its density, but here that continuous variable "
                f"has point masses. {self.remedy}"
            )
        return g.compare("==", self.symbol, self.value) * body


@dataclass(frozen=True, eq=False)
class Chain:
    """Factors in order, each given those before it. Variables are summed out one at a time, last first."""

    factors: tuple[Measure, ...]

    @property
    def own(self) -> Sequence[Node]:
        return [symbol for factor in self.factors for symbol in factor.own]

    def joint(self, body: Node, fixed: Fixed) -> Node:
        loose = set(self.own) - fixed
        groups: dict[frozenset[Node], list[Node]] = {}
        for term in g.parts(body, "add"):
            groups.setdefault(frozenset(loose.intersection(term.free)), []).append(term)
        # A sum is split only where that lowers the dimension, since the parts might diverge where the whole does not.
        if len(groups) > 1 and frozenset().union(*groups) not in groups:
            scale = self._product(ONE, fixed)
            pieces = [g.cancel(self._product(g.add(*terms), fixed), scale) for terms in groups.values()]
            if all(rest is ONE for _, rest, _ in pieces):
                return scale * g.add(*(piece for piece, _, _ in pieces))
            return g.add(*(self._product(g.add(*terms), fixed) for terms in groups.values()))
        return self._product(body, fixed)

    def _product(self, body: Node, fixed: Fixed) -> Node:
        for factor in reversed(self.factors):
            inside, outside = g.split(body, set(factor.own) - fixed)
            if inside is not ONE or not fixed.isdisjoint(factor.own):
                body = factor.joint(inside, fixed) * outside
        return body


@dataclass(frozen=True, eq=False)
class Mixture:
    """A weighted sum of measures on the same variables. The weights may depend on earlier variables."""

    weights: tuple[Node, ...]
    measures: tuple[Measure, ...]

    @property
    def own(self) -> Sequence[Node]:
        return self.measures[0].own

    def joint(self, body: Node, fixed: Fixed) -> Node:
        if fixed.isdisjoint(self.own) and set(self.own).isdisjoint(body.free):
            return body
        inside, outside = g.split(body, set(self.own) - fixed)
        terms = (weight * measure.joint(inside, fixed) for weight, measure in zip(self.weights, self.measures))
        return _as_weight(g.add(*terms), inside) * outside


@dataclass(frozen=True, eq=False)
class Reweighted:
    """A measure times a function of its variables."""

    measure: Measure
    ratio: Node

    @property
    def own(self) -> Sequence[Node]:
        return self.measure.own

    def joint(self, body: Node, fixed: Fixed) -> Node:
        return _as_weight(self.measure.joint(body * self.ratio, fixed), body)


@dataclass(frozen=True, eq=False)
class Conditional:
    """The law of `own` given `given` under another measure, times `ratio`, as a factor of a chain."""

    measure: Measure
    own: Sequence[Node]
    given: Fixed
    ratio: Node = ONE

    def joint(self, body: Node, fixed: Fixed) -> Node:
        # The other measure integrates over every variable, so hide those that belong to the chain around this factor.
        outer = [s for s in self.measure.own if s in body.free and s not in self.own and s not in self.given]
        hidden = {s: g.symbol((s.data, id(self))) for s in outer}
        top = self.measure.joint(g.substitute(body, hidden) * self.ratio, self.given | fixed.intersection(self.own))
        top, bottom, _ = g.cancel(top, self.measure.joint(ONE, self.given))
        return _as_weight(g.substitute(g.ratio(top, bottom), {new: s for s, new in hidden.items()}), body)


@dataclass(frozen=True, eq=False)
class Mapped:
    """A factor's mirror image: the law of `image`, a function of its variable that is its own inverse."""

    measure: Measure
    image: Node

    @property
    def own(self) -> Sequence[Node]:
        return self.measure.own

    def joint(self, body: Node, fixed: Fixed) -> Node:
        mirror = {self.own[0]: self.image}
        if self.own[0] in fixed:
            return g.substitute(self.measure.joint(ONE, fixed), mirror) * body
        return self.measure.joint(g.substitute(body, mirror), fixed)


@dataclass(frozen=True, eq=False)
class Solved:
    """A measure with private symbols, such as Lagrange multipliers, at their `values`."""

    measure: Measure
    values: Mapping[Node, Node]

    @property
    def own(self) -> Sequence[Node]:
        return self.measure.own

    def joint(self, body: Node, fixed: Fixed) -> Node:
        hidden = {s: g.symbol((s.data, id(self))) for s in self.values if s in body.free}
        found = self.measure.joint(g.substitute(body, hidden), fixed)
        return g.substitute(found, {**self.values, **{new: s for s, new in hidden.items()}})
