"""Nested integrals: how many nodes they take, and a nest as one list of variables around one integrand."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from . import graph as g
from .graph import ONE, Base, Node
from .quadrature.breaks import remembered

NODES_A_VARIABLE = 20  # about what a continuous variable takes for a few digits
_DATA = 200  # a variable with more values than this numbers the rows of some data
SAMPLE = g.symbol("the number of the sample")
Visit = Callable[[Node, Sequence[Node]], Node]  # of a part, and of the symbols that are bound around it


@dataclass(frozen=True, eq=False)
class Draws:
    """Variables to draw in order, each given those before it. The integrand varies most along those in `leading`."""

    bases: tuple[Base, ...]
    leading: tuple[Node, ...] = ()

    @property
    def symbols(self) -> tuple[Node, ...]:
        return tuple(base.symbol for base in self.bases)


def average(draws: Draws, body: Node) -> Node:
    """The integral of `body`, as its mean over a sample."""
    return g.make("average", (body,), draws, draws.symbols, [SAMPLE, *(s for base in draws.bases for s in base.free)])


def count(base: Base) -> int:
    return NODES_A_VARIABLE if base.values is None else len(base.values)


def parts_of(base: Base) -> list[Node]:
    return [base.density, *base.ends, *(base.values or ()), *(base.normal or ()), *filter(None, [base.level])]


@remembered
def _sizes(node: Node) -> dict[frozenset[Node], float]:
    """For each set of outer symbols, the most nodes that an integral takes for each of their values."""
    inner = [pair for arg in node.args for pair in _sizes(arg).items()]
    if node.op == "integral":
        base, x = node.data, node.data.symbol
        inner += [pair for part in parts_of(base) if part.args for pair in _sizes(part).items()]
        inner = [(on - {x} | {*base.free}, n * count(base)) if x in on else (on, n) for on, n in inner]
        inner.append((frozenset(node.free), count(base)))
    elif node.op in ("call", "solve", "average"):
        bound = node.data if node.op == "call" else node.data.unknowns if node.op == "solve" else node.data.symbols
        sources = dict(zip(bound, node.args[1:])) if node.op == "call" else dict.fromkeys(bound, node)
        own = len(_sizes(node.args[0]))
        inner[:own] = [(frozenset(t for s in on for t in sources.get(s, s).free), n) for on, n in inner[:own]]
    found: dict[frozenset[Node], float] = {}
    for on, n in inner:
        found[on] = max(n, found.get(on, 1))
    return found


def size(node: Node, around: Iterable[Node] | None = None) -> float:
    """About how many nodes the largest integral in a graph takes; or the largest that varies with those `around`."""
    around = None if around is None else set(around)
    return max((n for on, n in _sizes(node).items() if around is None or on & around), default=1)


def mapped_base(base: Base, visit: Callable[[Node], Node]) -> Base:
    if all(visit(part) is part for part in parts_of(base)):
        return base
    lower, upper, level = (part and visit(part) for part in (base.lower, base.upper, base.level))
    values, normal = (parts and tuple(map(visit, parts)) for parts in (base.values, base.normal))
    return Base(base.symbol, visit(base.density), lower, upper, values, base.counting, normal, base.plain, level)  # type: ignore[arg-type]


def mapped(node: Node, visit: Visit) -> Node:
    """The node made of its parts as `visit` gives them."""
    op, data = node.op, node.data
    if op == "integral":
        return g.integral(
            mapped_base(data, lambda part: visit(part, [data.symbol])), visit(node.args[0], [data.symbol])
        )
    if op == "average":
        bases = tuple(mapped_base(b, lambda part: visit(part, data.symbols[: k + 1])) for k, b in enumerate(data.bases))  # noqa: B023
        return average(replace(data, bases=bases), visit(node.args[0], data.symbols))
    bound = data if op == "call" else data.unknowns if op == "solve" else ()
    args = [visit(arg, () if k else [data] if op == "slope" else bound) for k, arg in enumerate(node.args)]
    if all(new is old for new, old in zip(args, node.args)):
        return node
    return g.REBUILD[op](data, *args) if op in g.REBUILD else g.make(op, args, data, bound)


def _factors(node: Node) -> list[Node]:
    """The factors of a product. An integral that is a weight has an integrand that is one, so it needs no mark."""
    inner = node.args[0] if node.op == "weight" else node
    if size(node) > 1 and inner is not node and inner.op in ("integral", "mul", "add"):
        return _factors(inner)
    return [part for arg in node.args for part in _factors(arg)] if node.op == "mul" else [node]


def _largest(product: Node) -> tuple[Node, list[Node]]:
    """The factor that takes the most nodes, and the others."""
    factors = _factors(product)
    return factors.pop(max(range(len(factors)), key=lambda k: _outermost(factors[k]))), factors


def _outermost(factor: Node) -> float:
    return size(factor, factor.free or None) if factor.op in ("integral", "add") else 0


def _mixture(total: Node) -> tuple[list[Base], Node] | None:
    """A weighted sum of integrals of one integrand, as a choice among their bases."""
    integrals, weights = zip(*map(_largest, total.args))
    if any(part.op != "integral" or not _can_be_drawn(part.data) for part in integrals):
        return None
    if len({(part.args[0], part.data.symbol) for part in integrals}) > 1:
        return None
    x, choice = integrals[0].data.symbol, g.symbol(("choice", total.serial))
    numbers = [g.const(k) for k in range(len(integrals))]
    chosen = [g.compare("==", choice, number) for number in numbers]
    bases = [Base(choice, g.add(*(g.mul(c, *w) for c, w in zip(chosen, weights))), values=tuple(numbers))]
    for k, part in enumerate(integrals):
        own = g.symbol((k, total.serial))
        bases.append(replace(part.data, symbol=own, density=g.substitute(part.data.density, {x: own})))
    value = g.add(*(c * base.symbol for c, base in zip(chosen, bases[1:])))
    return [*bases, Base(x, ONE, values=(value,))], integrals[0].args[0]


def _can_be_drawn(base: Base) -> bool:
    return base.level is None and count(base) <= _DATA


def flattened(node: Node) -> tuple[list[Base], Node]:
    """Bases and an integrand whose integral against them in order is the node. There may be no base."""
    bases: list[Base] = []
    outside: list[Node] = []
    while True:
        inner, others = _largest(node)
        found = _mixture(inner) if inner.op == "add" else None
        if inner.op == "integral" and _can_be_drawn(inner.data):
            found = [inner.data], inner.args[0]
        taken = {s for part in (*outside, *others) for s in part.free}
        taken.update(s for base in bases for s in (base.symbol, *base.free))
        if found is None or any(base.symbol in taken for base in found[0]):
            return bases, g.mul(*outside, node)
        bases, outside, node = bases + found[0], outside + others, found[1]


def nested(bases: Sequence[Base], body: Node) -> Node:
    """The inverse of `flattened`."""
    for base in reversed(bases):
        inside, outside = g.split(body, {base.symbol})
        body = outside if inside is ONE and base.normal else outside * g.integral(base, inside)
    return body
