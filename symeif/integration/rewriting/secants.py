"""The secant (f(ε) − f(0)) / ε of a graph as another graph, in which nothing cancels however small ε is.

The rules are a derivative's, with each factor taken at one end or the other. So float64 can do what would otherwise
need log₁₀(1/ε) more digits.
"""

from collections.abc import Sequence
from typing import Any

from .. import graph as g
from ..graph import ONE, ZERO, Node
from ..nests import mapped

_HALF, _SMALL = g.const("1/2"), g.const("1e-8")


class _NoSecant(Exception):
    pass


def _over_argument(name: str, x: Node) -> Node:
    """sinh(x) / x or atanh(x) / x. It is flat near zero, so an x that is mostly rounding does no harm."""
    return g.make("plain", (g.where(g.compare(">", x * x, _SMALL * _SMALL), g.function(name, x) / x, ONE),))


def _chord(name: Any, a: Node, b: Node) -> Node:
    """The slope of a function from a to b."""
    middle, half = _HALF * (a + b), _HALF * (b - a)
    if name == "exp":
        return g.function("exp", middle) * _over_argument("sinh", half)
    if name == "log":
        return _over_argument("atanh", half / middle) / g.positive(middle)
    if name == "sqrt":
        return ONE / (g.function("sqrt", a) + g.function("sqrt", b))
    raise _NoSecant


class _Secant:
    def __init__(self, epsilon: Node) -> None:
        self.epsilon, self._secants, self._starts = epsilon, {epsilon: ONE}, {epsilon: ZERO}

    def start(self, node: Node, bound: Sequence[Node] = ()) -> Node:
        """The node at ε = 0."""
        if self.epsilon not in node.free:
            return node
        if node not in self._starts:
            self._starts[node] = mapped(node, self.start)
        return self._starts[node]

    def __call__(self, node: Node) -> Node:
        if self.epsilon not in node.free:
            return ZERO
        if node not in self._secants:
            self._secants[node] = self._rule(node, node.op, node.args)
        return self._secants[node]

    def _rule(self, node: Node, op: str, args: tuple[Node, ...]) -> Node:
        start, epsilon = self.start, self.epsilon
        if op == "add":
            return g.add(*map(self, args))
        if op == "mul":
            moving, still = g.split(node, {epsilon})
            return still * self._product(g.parts(moving, "mul"))
        if op == "weight":
            return g.weight(self(args[0]))
        if op == "ratio":
            return g.ratio(self(args[0]) - start(node) * self(args[1]), args[1])
        if op == "power" and (n := g.whole(args[1])) and abs(n) <= 12:
            rising = self._product([args[0]] * abs(n))
            return rising if n > 0 else -rising * node * start(node)
        if op == "guard":
            return g.where(node * start(node), ZERO, ZERO)
        if op == "where" and epsilon not in args[0].free:
            return g.where(args[0], self(args[1]), self(args[2]))
        if op == "support":
            return g.weight((node - start(node)) / epsilon)
        if op == "function":
            return _chord(node.data, start(args[0]), args[0]) * self(args[0])
        if op == "call" and not any(epsilon in arg.free for arg in args[1:]):
            return g.substitute(self(args[0]), dict(zip(node.data, args[1:])))
        if op == "integral" and epsilon not in node.data.free:
            return g.integral(node.data, self(args[0]))
        raise _NoSecant

    def _product(self, factors: Sequence[Node]) -> Node:
        terms = (
            g.mul(*factors[:k], self(factor), *map(self.start, factors[k + 1 :])) for k, factor in enumerate(factors)
        )
        return g.add(*terms)


def secants(nodes: Sequence[Node], epsilon: Node) -> list[Node] | None:
    """None if ε moves something for which there is no rule, such as a root or a jump."""
    try:
        return list(map(_Secant(epsilon), nodes))
    except _NoSecant:
        return None
