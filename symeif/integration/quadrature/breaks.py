"""Where an integrand has a kink or a jump, so that panels can be cut there.

A *switch* is a node whose change of sign marks one. An integral has a kink, as a function of outer variables, wherever
two of its own cuts meet, so switches pass outward through nested integrals.
"""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import wraps
from typing import Any

import numpy as np

from .. import graph as g
from ..arithmetic.arrays import Array
from ..graph import ONE, ZERO, Base, Node

_MOST_BRANCHES = 64
_SHAPES = "pole", "peak"  # switches that mark no kink
END_BITS = 12  # of the last bits of a cut, which its rounding may reach


def remembered(analysis: Callable[..., Any]) -> Callable[..., Any]:
    """Keep an analysis with its node. One in a symbol that the node lacks is trivial, and must not keep that alive."""

    @wraps(analysis)
    def wrapper(node: Node, *args: Any) -> Any:
        if args and args[0] not in node.free:
            return analysis(node, *args)
        key = analysis, *args
        if key not in node.notes:
            node.notes[key] = analysis(node, *args)
        return node.notes[key]

    return wrapper


def coefficients(node: Node, x: Node, most: int = 2) -> list[Node] | None:
    """The coefficients of `node` as a polynomial in x, lowest first; None if it is not one of degree <= most."""
    if x not in node.free:
        return [node]
    if node is x:
        return [ZERO, ONE]
    n = g.whole(node.args[1]) if node.op == "power" else None
    if node.op not in ("add", "mul", "weight") and not (n and 0 < n <= most):
        return None
    result = [ZERO if node.op == "add" else ONE]
    for arg in [node.args[0]] * n if n else node.args:
        if (other := coefficients(arg, x, most)) is None:
            return None
        if node.op == "add":
            result = [a + b for a, b in itertools.zip_longest(result, other, fillvalue=ZERO)]
        elif (size := len(result) + len(other) - 1) > most + 1:
            return None
        else:
            pairs = list(itertools.product(enumerate(result), enumerate(other)))
            result = [g.add(*(a * b for (i, a), (j, b) in pairs if i + j == k)) for k in range(size)]
    while len(result) > 1 and result[-1] is ZERO:
        result.pop()
    return result


def _branches(node: Node, x: Node) -> list[Node]:
    """Smooth expressions such that `node` equals one of them at every x."""
    if x not in node.free:
        return [node]
    if node.op in ("compare", "spike"):
        return [ZERO, ONE]
    if node.op == "where" or (node.op == "function" and node.data in ("max", "min")):
        return [branch for arg in node.args[node.op == "where" :] for branch in _branches(arg, x)]
    if node.op == "function" and node.data == "abs":
        return [signed for branch in _branches(node.args[0], x) for signed in (branch, -branch)]
    if node.op in ("add", "mul"):
        choices = itertools.product(*(_branches(arg, x) for arg in node.args))
        found = [(g.add if node.op == "add" else g.mul)(*c) for c in itertools.islice(choices, _MOST_BRANCHES + 1)]
        return found if len(found) <= _MOST_BRANCHES else [node]
    return [node]


@dataclass(frozen=True)
class Cuts:
    """The cuts in one variable: `points` in closed form, `switches` to be searched, and `peaks`.

    A peak is the centre, the width and the degree of an exponent.

    `outer` are switches in other symbols, at which roots appear or vanish. A `bound` (sign, point) says that the
    integrand is zero above the point if the sign is 1, and below it if the sign is −1. `singular` says that the
    integrand or the density has a logarithm or a power that may be singular at an end of the support, and `poles`
    are the points at which it is known to be.
    """

    points: tuple[Node, ...]
    switches: tuple[Node, ...]
    peaks: tuple[tuple[Node, Node, int], ...]
    outer: tuple[Node, ...]
    bounds: tuple[tuple[int, Node], ...]
    singular: bool
    poles: tuple[Node, ...]


def _roots(polynomial: list[Node], outer: list[Node]) -> list[Node]:
    if len(polynomial) < 3:
        return [-polynomial[0] / slope for slope in polynomial[1:]]
    c, b, a = polynomial
    discriminant = b * b - g.const(4) * a * c
    if discriminant.op == "const" and discriminant.data < 0:
        return []
    outer.append(discriminant)
    root = g.function("sqrt", g.function("max", discriminant, ZERO))
    half = g.const("-1/2") * (b + g.where(g.compare(">=", b, ZERO), root, -root))  # the form that does not cancel
    return [half / a, c / half]


def peak(exponent: Node, x: Node) -> tuple[Node, Node] | None:
    """The centre and the standard deviation of exp(exponent), if that is a bell curve in x."""
    polynomial = coefficients(exponent, x)
    if polynomial is None or len(polynomial) != 3:
        return None
    variance = g.const("-1/2") / polynomial[2]
    return polynomial[1] * variance, g.function("sqrt", variance)


@remembered
def cuts_of(integral: Node) -> Cuts:
    return cuts(integral.args[0], integral.data)


def cuts(body: Node, base: Base) -> Cuts:
    x = base.symbol
    points, searched, peaks, outer, poles = [], [], [], [], []
    parts = [body, *([] if base.normal else [base.density]), *([] if base.level is None else [base.level])]
    for switch in _distinct(switch for part in parts for switch in switches(part)):
        if x not in switch.free:
            outer.append(switch)
        elif switch.op == "peak":
            peaks += _feature(switch.args[0], x) if base.continuous else []
        elif switch.op == "pole":
            outer += [] if (polynomial := coefficients(switch.args[0], x)) else [switch]
            roots = _roots(polynomial, outer) if polynomial and base.continuous else []
            points += roots
            poles += roots if polynomial and (len(polynomial) == 2 or not any(c.free for c in polynomial)) else []
        else:
            polynomials = [coefficients(branch, x) for branch in _branches(switch, x)]
            points += [root for polynomial in polynomials if polynomial for root in _roots(polynomial, outer)]
            searched += [switch] if None in polynomials and base.continuous else []
    kept = (point for point in dict.fromkeys(points) if not _is_outside(point, base))
    singular = any(_singular(part, x) for part in (body, base.density))
    return Cuts(
        tuple(kept),
        tuple(searched) if base.level is None else (base.level,),
        tuple(peaks),
        tuple(s for s in outer if x not in s.free),
        bounds_of(body, x),
        singular,
        tuple(poles),
    )


def _is_outside(point: Node, base: Base) -> bool:
    """Whether a point is an end of the range, or one that the range was cut to."""
    ends = (base.lower, "max"), (base.upper, "min")
    return any(end and (point is end or (end.data == cut and point in end.args)) for end, cut in ends)


def _feature(exponent: Node, x: Node) -> list[tuple[Node, Node, int]]:
    """Where exp(exponent) may change fast."""
    if bell := peak(exponent, x):
        return [(*bell, 2)]
    line = coefficients(exponent, x, 1) or []
    return [(-line[0] / line[1], g.const(1 / abs(line[1].data)), 1)] if line[1:] and line[1].op == "const" else []


@remembered
def _singular(node: Node, x: Node) -> bool:
    if x not in node.free:
        return False
    branching = node.data in ("log", "sqrt") or (node.op == "power" and g.whole(node.args[1]) is None)
    return (branching and x in node.args[0].free) or rough(node, x) or any(_singular(arg, x) for arg in node.args)


def bounds_of(body: Node, x: Node) -> tuple[tuple[int, Node], ...]:
    found = []
    for factor in g.parts(body, "mul"):
        if factor.op == "compare" and factor.data[0] != "==":
            line = coefficients(factor.args[0] - factor.args[1], x, 1)
            if line and len(line) == 2 and line[1].op == "const":
                found.append((-1 if line[1].data > 0 else 1, -line[0] / line[1]))
    return tuple(found)


def _distinct(found: Iterable[Node]) -> tuple[Node, ...]:
    return tuple(dict.fromkeys(switch for switch in found if switch.free))


def _own(node: Node) -> list[Node]:
    """The switches that a node adds to those of its arguments. A "pole" or a "peak" counts only if polynomial."""
    if node.op == "compare":
        return [node.args[0] - node.args[1]]
    if node.op == "spike":
        return [node.args[0] - end for end in node.args[1:]]
    if node.op == "power" and (g.whole(node.args[1]) or -1) < 0 and node.args[0].op != "positive":
        return [g.make("pole", node.args[:1])]
    if node.op != "function":
        return []
    if node.data in ("max", "min"):
        return [a - b for a, b in itertools.combinations(node.args, 2)]
    if node.data in ("log", "sqrt", "exp"):
        return [g.make("peak" if node.data == "exp" else "pole", node.args)]
    if node.data in ("floor", "ceil"):  # which jump at each whole number
        return [g.function("sin", g.function("acos", -ONE) * node.args[0])]
    return [node.args[0]] if node.data == "abs" else []


def _moved(switch: Node, at: dict[Node, Node]) -> Node:
    if switch.op in _SHAPES:
        return g.make(switch.op, [g.substitute(switch.args[0], at)])
    return g.substitute(switch, at)


@dataclass(frozen=True)
class _Beside:
    """A point moved to one side by a little more than its rounding."""

    side: int

    def __call__(self, engine: Any, x: Array) -> Array:
        size = np.abs(engine.numbers.real(x))
        unit = (engine.numbers.one * 2) ** (END_BITS - engine.bits)
        return x + self.side * unit * np.where(size > 0, size, unit)


def _both_sides(places: Iterable[Node]) -> list[Node]:
    """Where a switch may jump, it has two values, and its root can meet the cut from either side."""
    return [g.apply(_Beside(side), place) for place in places for side in (-1, 1)]


def _through_integral(node: Node) -> list[Node]:
    body, base = node.args[0], node.data
    x = base.symbol
    if base.values is not None:
        inner = (*switches(body), *switches(base.density))
        many = len(base.values) > 200  # a kernel estimate, whose peaks overlap
        inner = tuple(s for s in inner if len(s.free) > (x in s.free) and not (many and s.op in _SHAPES))
        return [_moved(s, {x: value}) for s in inner for value in (base.values if x in s.free else [x])]
    found = cuts_of(node)
    places = [*found.points, *base.ends] if base.continuous else []
    meetings = [a - b for a, b in itertools.combinations(places, 2)]
    for switch in found.switches:
        sides = _both_sides(places) if any(x in s.free and s.op not in _SHAPES for s in switches(switch)) else places
        meetings += [g.substitute(switch, {x: place}) for place in sides]
    shapes = (*places, *(base.normal or ()))
    return [*found.outer, *meetings, *(switch for shape in shapes for switch in switches(shape))]


def _through_solve(node: Node) -> list[Node]:
    """A switch of the equations, at their solution. One unknown reaches it where the equation holds at the switch."""
    unknowns, found = node.data.unknowns, []
    for switch in switches(node.args[0]):
        if set(unknowns).isdisjoint(switch.free):
            found.append(switch)
        elif node.data.kind not in ("quantile", "root") or switch.op in _SHAPES:
            continue
        elif len(unknowns) == 1 and len(line := coefficients(switch, unknowns[0], 1) or []) == 2:
            found.append(g.substitute(node.args[0].args[0], {unknowns[0]: -line[0] / line[1]}))
        else:
            found.append(g.substitute(switch, {s: g.make("part", (node,), k) for k, s in enumerate(unknowns)}))
    return found


@remembered
def switches(node: Node) -> tuple[Node, ...]:
    if not node.free or node.op == "plain":
        return ()
    if node.op == "integral":
        return _distinct(_through_integral(node))
    if node.op == "solve":
        return _distinct(_through_solve(node))
    if node.op == "average":  # which smooths the kinks in what it draws
        return tuple(switch for switch in switches(node.args[0]) if set(switch.free).isdisjoint(node.data.symbols))
    if node.op == "call":
        at = dict(zip(node.data, node.args[1:]))
        own = [_moved(switch, at) for switch in switches(node.args[0])]
        return _distinct((*own, *(switch for arg in node.args[1:] for switch in switches(arg))))
    return _distinct((*_own(node), *(switch for arg in node.args for switch in switches(arg))))


@remembered
def rough(node: Node, x: Node) -> bool:
    """Whether `node` has a logarithm or a fractional or negative power of something that varies with x."""
    if x not in node.free:
        return False
    return any(s.op == "pole" and coefficients(s.args[0], x) for s in _own(node)) or any(rough(a, x) for a in node.args)


@remembered
def tame(node: Node, x: Node) -> bool:
    """Whether `node` is a piecewise polynomial of low degree in x, which can hide no narrow peak."""
    if x not in node.free or node is x or node.op == "compare":
        return True
    if node.op == "power":
        return 0 < (g.whole(node.args[1]) or 0) <= 12 and tame(node.args[0], x)
    if node.op == "integral":
        return node.data.level is None and all(
            tame(part, x) for part in (node.args[0], node.data.density, *node.data.ends)
        )
    simple = node.op in ("add", "mul", "where", "weight") or node.data in ("abs", "max", "min")
    return (simple or (node.op == "ratio" and x not in node.args[1].free)) and all(tame(arg, x) for arg in node.args)


@remembered
def only_compared(node: Node, x: Node) -> bool:
    """Whether symbols other than x enter only through indicators that are added to something."""
    if set(node.free) <= {x}:
        return True
    parts = [arg for arg in node.args if not (node.op == "add" and arg.op == "compare")]
    return node.op in ("add", "mul") and all(only_compared(part, x) for part in parts)
