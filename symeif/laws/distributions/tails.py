"""The chance of lying to one side of a point, in closed form for a normal or uniform law, or one with a hazard."""

from functools import lru_cache

import sympy as sp

from ...integration import graph as g
from ...integration.graph import Base, Node
from ...integration.quadrature.breaks import bounds_of

_MOST_OPERATIONS = 150  # in a density that is worth examining
_FUNCTIONS = {"exp": sp.exp, "log": sp.log, "sqrt": sp.sqrt}


def _in_sympy(node: Node, names: dict[Node, sp.Expr]) -> sp.Expr:
    """A graph as an expression. What is not plain arithmetic gets a name of its own in `names`."""
    if node in names or node.op == "const":
        return names[node] if node in names else sp.Rational(int(node.data.numerator), int(node.data.denominator))
    head = {"add": sp.Add, "mul": sp.Mul, "power": sp.Pow}.get(node.op)
    if head := head or (node.op == "function" and _FUNCTIONS.get(node.data)):
        return head(*(_in_sympy(arg, names) for arg in node.args))
    return names.setdefault(node, sp.Dummy(positive=node.op == "symbol" or None))


@lru_cache(maxsize=256)
def _exponent(base: Base) -> Node | None:
    """The h for which the density is −h′(x) exp(h(x) − h(lower)), as an exponential's and a Weibull's is."""
    x, factors = base.symbol, g.parts(base.density, "mul")
    powers = [factor for factor in factors if factor.op == "function" and factor.data == "exp" and x in factor.free]
    if not powers or not base.continuous or base.upper is not None or base.lower is None:
        return None
    if base.lower.op != "const" or base.lower.data < 0:
        return None
    exponent, names = g.add(*(factor.args[0] for factor in powers)), dict[Node, sp.Expr]()
    t, h = _in_sympy(x, names), _in_sympy(exponent, names)
    rest = _in_sympy(g.mul(*(factor for factor in factors if factor not in powers)), names)
    if any(x in node.free and node is not x for node in names) or sp.count_ops(h * rest) > _MOST_OPERATIONS:
        return None
    gap = rest * sp.exp(h.xreplace({t: _in_sympy(base.lower, names)})) + h.diff(t)
    return exponent if sp.expand(sp.powsimp(sp.expand(gap))) == 0 else None


def _normal(mean: Node, deviation: Node, sign: int, point: Node) -> Node:
    score = g.const(sign) * (mean - point) / (deviation * g.function("sqrt", g.const(2)))
    return g.const("1/2") * g.function("erfc", score)


def _uniform(density: Node, lower: Node, upper: Node, sign: int, point: Node) -> Node:
    """The length is a weight, since a kernel that is too narrow for float64 has none there, and an infinite density."""
    if sign > 0:
        return density * g.weight(g.function("max", g.function("min", point, upper), lower) - lower)
    return density * g.weight(upper - g.function("min", g.function("max", point, lower), upper))


def _by_hazard(base: Base, sign: int, point: Node) -> Node | None:
    if base.lower is None or (h := _exponent(base)) is None:
        return None
    beyond, start = (g.substitute(h, {base.symbol: at}) for at in (g.function("max", point, base.lower), base.lower))
    if sign < 0:
        return g.function("exp", beyond - start)
    if start is not g.ZERO:  # a small chance would be lost in the difference
        return None
    half = g.function("tanh", g.const("-1/2") * beyond)
    return g.const(2) * half / (g.ONE + half)  # 1 − exp(beyond), without cancellation


def tail(base: Base, body: Node) -> Node | None:
    """The integral of `body` against a base of mass one, if it is 1{x ≥ a} or 1{x ≤ a} and the density allows."""
    if body.op != "compare" or not base.continuous or not (bounds := bounds_of(body, base.symbol)):
        return None
    ((sign, point),) = bounds
    if base.normal:
        return _normal(*base.normal, sign, point)
    if base.lower and base.upper and base.symbol not in base.density.free:
        return _uniform(base.density, base.lower, base.upper, sign, point)
    return _by_hazard(base, sign, point)
