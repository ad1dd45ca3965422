"""Integrates over a kernel's narrow window apart from the rest.

With f₀ for an integrand as it is outside the window, ∫ f = ∫ f₀ + ∫ over the window of (f − f₀). The first integral
has no cuts at the window and often no ε, and the second needs few nodes. With several continuous variables that saves
most of the work.
"""

from collections.abc import Sequence

from .. import graph as g
from ..graph import ONE, ZERO, Base, Node
from ..quadrature.breaks import coefficients, remembered, tame
from .closed_forms import mean_of_error_function

Window = tuple[Node, Node]


def _seen_from(window: Window, value: Node, x: Node) -> list[Window]:
    """The range of x in which `value` lies in the window, if that is x itself, shifted, scaled or mirrored."""
    if value is x:
        return [window]
    line = coefficients(value, x, 1) or []
    if len(line) != 2 or line[1].op != "const":
        return []
    first, last = ((end - line[0]) / line[1] for end in window)
    return [(first, last) if line[1].data > 0 else (last, first)]


def _through_call(node: Node, x: Node) -> list[tuple[Node, Window, Window]]:
    """Each window of a call's body: its symbol there, the window there, and the window in x."""
    values = {x: x, **dict(zip(node.data, node.args[1:]))}
    return [
        (s, inner, outer)
        for s, value in values.items()
        for inner in (_windows(node.args[0], s) if x in value.free else ())
        if set(node.data).isdisjoint(inner[0].free + inner[1].free)
        for outer in _seen_from(inner, value, x)
    ]


@remembered
def _windows(node: Node, x: Node) -> tuple[Window, ...]:
    if x not in node.free:
        return ()
    if node.op == "spike":
        found = _seen_from((node.args[1], node.args[2]), node.args[0], x)
    elif node.op == "call":
        found = [outer for _, _, outer in _through_call(node, x)]
        found += [window for arg in node.args[1:] for window in _windows(arg, x)]
    else:
        found = [window for arg in node.args for window in _windows(arg, x)]
    return tuple(w for w in dict.fromkeys(found) if {*w[0].free, *w[1].free} <= {*node.free} - {x})


def _outside(node: Node, x: Node, window: Window) -> Node:
    """`node` as it is where x lies outside the window."""
    return _rebuilt(node, x, window) if window in _windows(node, x) else node


@remembered
def _rebuilt(node: Node, x: Node, window: Window) -> Node:
    if node.op == "spike":
        return ZERO
    if node.op == "call":
        body = node.args[0]
        for s, inner, outer in _through_call(node, x):
            body = _outside(body, s, inner) if outer == window else body
        return g.substitute(body, {s: _outside(arg, x, window) for s, arg in zip(node.data, node.args[1:])})
    args = [_outside(arg, x, window) for arg in node.args]
    if node.op == "integral":
        return _pulled(node.data, args[0])
    if node.op == "ratio":
        return g.ratio(*g.cancel(*args)[:2])
    if node.op == "weight" and args[0].op == "mul" and any(map(g.is_weight, args[0].args)):
        return args[0]
    if node.op == "slope":
        return g.slope(args[0], node.data)
    if node.op in g.REBUILD:
        return g.REBUILD[node.op](node.data, *args)
    return g.make(node.op, args, node.data, node.data.unknowns if node.op == "solve" else ())


def _pulled(base: Base, body: Node) -> Node:
    inside, outside = g.split(body, {base.symbol})
    return ZERO if body is ZERO else outside * g.integral(base, inside)


def _over_window(x: Node, window: Sequence[Node], body: Node) -> Node:
    """The plain integral over a window. All of them have one base, so that they share their nodes."""
    first, last = window
    return _pulled(first.notes.setdefault(("window", x, last), Base(x, ONE, first, last, plain=True)), body)


def over_kernel(kernel: Base, body: Node) -> Node:
    return _over_window(kernel.symbol, kernel.ends, kernel.density * body)


def _correction(base: Base, window: Window, body: Node) -> Node:
    """On the kernel's own nodes if the window was cut to the support, and the density can hide no peak from them."""
    x, (first, last) = base.symbol, window
    cut = first.data == "max" and base.lower in first.args and last.data == "min" and base.upper in last.args
    if cut and base.continuous and base.level is None and tame(base.density, x):
        return _over_window(x, window, g.weight(base.density) * body)
    return _pulled(base, g.compare(">=", x, first) * g.compare(">=", last, x) * body)


def integral(base: Base, body: Node) -> Node:
    """The integral of `body` against a base of mass one."""
    if known := mean_of_error_function(base, body):
        return known
    x, windows = base.symbol, _windows(body, base.symbol)
    if not 0 < len(windows) <= 2 or base.plain:
        return g.integral(base, body)
    corrections = []
    for window in windows:
        rest = _outside(body, x, window)
        corrections.append(_correction(base, window, body - rest))
        body = rest
    return g.add(_pulled(base, body) if x in body.free else body, *corrections)
