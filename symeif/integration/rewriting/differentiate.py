"""The derivative of a graph as another graph, where simple rules give it. That spares the slow dual numbers."""

from collections.abc import Callable

from .. import graph as g
from ..graph import ONE, ZERO, Node
from ..quadrature.breaks import remembered, switches

_HALF, _TWO = g.const("1/2"), g.const(2)


def _bell(x: Node) -> Node:
    return _TWO * g.function("exp", -(x * x)) / g.function("sqrt", g.function("acos", -ONE))


_SLOPES: dict[str, Callable[[Node, Node], Node]] = {  # of f = name(x)
    "exp": lambda f, x: f,
    "log": lambda f, x: ONE / x,
    "sin": lambda f, x: g.function("cos", x),
    "cos": lambda f, x: -g.function("sin", x),
    "sinh": lambda f, x: g.function("cosh", x),
    "cosh": lambda f, x: g.function("sinh", x),
    "tanh": lambda f, x: g.power(g.function("cosh", x), -_TWO),
    "atan": lambda f, x: ONE / (ONE + x * x),
    "erf": lambda f, x: _bell(x),
    "erfc": lambda f, x: -_bell(x),
}


class _NoRule(Exception):
    pass


class _Derivative:
    """In the symbol x. It holds wherever none of the `ties` is zero."""

    def __init__(self, x: Node) -> None:
        self.x, self.ties, self._done = x, dict[Node, None](), {x: ONE}

    def __call__(self, node: Node) -> Node:
        if self.x not in node.free:
            return ZERO
        if node not in self._done:
            self._done[node] = self._rule(node, node.op, node.args)
        return self._done[node]

    def _rule(self, node: Node, op: str, args: tuple[Node, ...]) -> Node:
        if op == "add":
            return g.add(*map(self, args))
        if op == "mul":
            return g.add(*(g.mul(*args[:k], self(arg), *args[k + 1 :]) for k, arg in enumerate(args)))
        if op == "weight":
            return g.weight(self(args[0]))
        if op == "ratio":
            return g.ratio(self(args[0]) - node * self(args[1]), args[1])
        if op == "power" and self.x not in args[1].free:
            return args[1] * g.power(args[0], args[1] - ONE) * self(args[0])
        if op == "where":
            return self(args[0]) + g.where(args[0], self(args[1]), self(args[2]))
        if op == "spike" or (op == "compare" and not node.data[1]):
            self.ties.update(dict.fromkeys(args[0] - other for other in args[1:]))
            return ZERO
        if op == "function" and node.data == "sqrt":
            self.ties[node] = None
            return _HALF * self(args[0]) / node
        if op == "function" and node.data in _SLOPES:
            return _SLOPES[node.data](node, args[0]) * self(args[0])
        if op == "integral" and node.data.normal and all(s.op == "peak" for s in switches(args[0])):
            return self._under_normal(node.data, args[0], *node.data.normal)
        if op == "integral" and self.x not in node.data.free:
            return self._under(node.data, args[0])
        if op == "apply":
            return g.add(*(self._through(node, k) for k in range(len(args))))
        if op == "call":
            return self._called(args[0], dict(zip(node.data, args[1:])))
        raise _NoRule

    def _through(self, node: Node, k: int) -> Node:
        """An applied function may offer its derivative in argument k, as `slope(k)`."""
        if (inner := self(node.args[k])) is ZERO:
            return ZERO
        if not hasattr(node.data, "slope") or (outer := node.data.slope(k)) is None:
            raise _NoRule
        return g.apply(outer, *node.args) * inner

    def _called(self, body: Node, at: dict[Node, Node]) -> Node:
        terms = []
        for symbol in body.free:
            if (inner := self(at.get(symbol, symbol))) is not ZERO:
                outer = _Derivative(symbol)
                terms.append(g.substitute(outer(body), at) * inner)
                self.ties.update(dict.fromkeys(g.substitute(tie, at) for tie in outer.ties))
        return g.add(*terms)

    def _under(self, base: g.Base, body: Node) -> Node:
        """Against a law that stands still, if the body's jumps do too."""
        inner = _Derivative(self.x)
        slope = inner(body)
        if any(base.symbol in tie.free for tie in inner.ties):
            raise _NoRule
        self.ties.update(inner.ties)
        return slope if slope is ZERO else g.integral(base, slope)

    def _under_normal(self, base: g.Base, body: Node, mean: Node, deviation: Node) -> Node:
        """With y = mean + deviation·z, the law of z stands still."""
        y = base.symbol
        inner, along = _Derivative(self.x), _Derivative(y)
        moved = self(mean) + self(deviation) * (y - mean) / deviation
        slope = (ZERO if y is self.x else inner(body)) + along(body) * moved
        if inner.ties or along.ties:
            raise _NoRule
        return g.integral(base, slope) if y in slope.free else slope


@remembered
def derivative(body: Node, x: Node) -> tuple[Node, tuple[Node, ...]] | None:
    """The derivative, and the graphs at whose zeros it is one-sided and this one may be wrong. None if no rule fits."""
    differentiate = _Derivative(x)
    try:
        return differentiate(body), tuple(differentiate.ties)
    except _NoRule:
        return None
