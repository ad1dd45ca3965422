"""The graph that an expression becomes once its law is known.

Equal nodes are one object, so shared work is done once and identity is equality.
"""

import itertools
import operator
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

from gmpy2 import mpq


class Node:
    """`op` applied to `args`. `free` lists the symbols that it depends on; `notes` remembers analyses of it."""

    __slots__ = ("op", "args", "data", "free", "read", "serial", "notes", "__weakref__")
    op: str
    args: tuple["Node", ...]
    data: Any
    free: tuple["Node", ...]
    read: Callable[[Mapping["Node", Any]], tuple[Any, ...]]  # the entries of a mapping at those symbols
    serial: int
    notes: dict[Any, Any]

    def __add__(self, other: "Node") -> "Node":
        return add(self, other)

    def __sub__(self, other: "Node") -> "Node":
        return add(self, -other)

    def __neg__(self) -> "Node":
        return mul(const(-1), self)

    def __mul__(self, other: "Node") -> "Node":
        return mul(self, other)

    def __truediv__(self, other: "Node") -> "Node":
        return mul(self, power(other, const(-1)))

    def __repr__(self) -> str:
        return str(self.data) if not self.args else f"{self.op}({', '.join(map(repr, self.args))})"


_NODES: WeakValueDictionary[Any, Node] = WeakValueDictionary()
_LOCK = threading.Lock()
_SERIAL = itertools.count()
_CONTEXT = ("weight", "compare", "support", "spike")  # factors whose zeros cancel an undefined value


def make(op: str, args: Iterable[Node] = (), data: Any = None, bound: Sequence[Node] = (), also: Any = ()) -> Node:
    """The node, whose first argument has the symbols `bound` bound, and which also depends on those in `also`."""
    args = tuple(args)
    key = op, tuple(arg.serial for arg in args), data
    with _LOCK:
        node = _NODES.get(key)
        if node is None:
            node = _NODES[key] = Node()
            node.op, node.args, node.data, node.serial, node.notes = op, args, data, next(_SERIAL), {}
            free = [s for s in (*(args[0].free if args else ()), *also) if s not in bound]
            node.free = (
                (node,) if op == "symbol" else tuple(dict.fromkeys(free + [s for a in args[1:] for s in a.free]))
            )
            node.read = _reader(node.free)
    return node


def _reader(keys: tuple[Node, ...]) -> Callable[[Mapping[Node, Any]], tuple[Any, ...]]:
    return operator.itemgetter(*keys * (1 if len(keys) > 1 else 2)) if keys else lambda _: ()


def symbol(name: Any) -> Node:
    return make("symbol", (), name)


def const(value: Any) -> Node:
    return make("const", (), mpq(value))


ZERO, ONE = const(0), const(1)


def parts(node: Node, op: str) -> tuple[Node, ...]:
    return node.args if node.op == op else (node,)


def add(*terms: Node) -> Node:
    total = mpq(0)
    counts: dict[Node, Any] = {}
    for term in (part for given in terms for part in parts(given, "add")):
        if term.op == "const":
            total += term.data
        elif term.op == "mul" and term.args[0].op == "const":
            rest = term.args[1] if len(term.args) == 2 else make("mul", term.args[1:])
            counts[rest] = counts.get(rest, 0) + term.args[0].data
        else:
            counts[term] = counts.get(term, 0) + 1
    kept = [term if count == 1 else mul(const(count), term) for term, count in counts.items() if count]
    kept += [const(total)] if total or not kept else []
    return kept[0] if len(kept) == 1 else make("add", kept)


def mul(*factors: Node) -> Node:
    scale, kept = mpq(1), []
    for factor in (part for given in factors for part in parts(given, "mul")):
        if factor.op == "const":
            scale *= factor.data
        else:
            kept.append(factor)
    if not scale or not kept:
        return const(scale)
    if scale != 1 and len(kept) == 1 and kept[0].op == "add":
        return add(*(mul(const(scale), term) for term in kept[0].args))
    kept = [factor for k, factor in enumerate(kept) if factor.op != "guard" or factor not in kept[:k]]
    kept = ([const(scale)] if scale != 1 else []) + kept
    return kept[0] if len(kept) == 1 else make("mul", kept)


def split(product: Node, symbols: set[Node]) -> tuple[Node, Node]:
    """The factors that involve one of the symbols, and the others."""
    factors = parts(product, "mul")
    inside = [factor for factor in factors if not symbols.isdisjoint(factor.free)]
    return mul(*inside), mul(*(factor for factor in factors if symbols.isdisjoint(factor.free)))


def whole(node: Node) -> int | None:
    """The integer that a node is, if it is one."""
    return int(node.data) if node.op == "const" and node.data.denominator == 1 else None


def power(base: Node, exponent: Node) -> Node:
    n = whole(exponent)
    if n in (0, 1):
        return base if n else ONE
    if n is not None and base.op == "const" and base.data and abs(n) < 1000:
        return const(base.data**n)
    inner = base.args[0] if base.op == "weight" else base
    if n is None and inner.op == "function" and inner.data == "exp":  # which has no branch point
        return function("exp", exponent * inner.args[0])
    return make("power", (base, exponent))


def function(name: Any, *args: Node) -> Node:
    """A function known to `arithmetic` by name, or any SymPy function by its class."""
    if name in ("max", "min") and all(arg.op == "const" for arg in args):
        return const((max if name == "max" else min)(arg.data for arg in args))
    return make("function", args, name)


def compare(kind: str, left: Node, right: Node, discrete: bool = False) -> Node:
    """The indicator of left > right, left >= right or left == right. Between discrete values, rounding is ignored."""
    if left.op == right.op == "const":
        return const(int({">": left.data > right.data, ">=": left.data >= right.data, "==": left is right}[kind]))
    return make("compare", (left, right), (kind, discrete or kind == "=="))


def where(condition: Node, then: Node, otherwise: Node) -> Node:
    if condition.op == "const":
        return then if condition.data else otherwise
    return make("where", (condition, then, otherwise))


def is_weight(node: Node) -> bool:
    return node.op in _CONTEXT


def weight(node: Node) -> Node:
    """Marks a density or a probability: where it is zero, so is its product with something undefined."""
    if all(part.op == "const" or is_weight(part) for part in parts(node, "mul")):
        return node
    return make("weight", (node,))


def support(node: Node) -> Node:
    """The indicator that a density is positive."""
    return const(int(node.data > 0)) if node.op == "const" else make("support", (node,))


def positive(node: Node, margin: float = 0) -> Node:
    """The node where it is above the margin, and undefined elsewhere."""
    return make("positive", (node,), margin)


def guard(density: Node) -> Node:
    """1 where the density is positive, and undefined elsewhere."""
    return ONE if density.op == "const" and density.data > 0 else make("guard", (density,))


def cancel(numerator: Node, denominator: Node) -> tuple[Node, Node, list[Node]]:
    """Both without their common factors, and those factors."""
    top, bottom, common = list(parts(numerator, "mul")), [], []
    for factor in parts(denominator, "mul"):
        if factor in top and factor is not ZERO:
            top.remove(factor)
            common.append(factor)
        else:
            bottom.append(factor)
    return mul(*top), mul(*bottom), common


def ratio(numerator: Node, denominator: Node) -> Node:
    """A conditional quantity: unlike a product with a reciprocal, it is undefined at 0/0."""
    if denominator.op == "const" and denominator.data:
        return numerator / denominator
    return make("ratio", (numerator, denominator))


@dataclass(frozen=True, eq=False)
class Base:
    """One variable's distribution given earlier ones: the thing that an integral is taken against.

    `values` lists a finite support. Otherwise it runs from `lower` to `upper` (None for no end), over the integers if
    `counting`. `normal` is (mean, standard deviation) for a normal law; `plain` promises a smooth, wide density.
    With a `level`, the integral is a sum over that node's roots, each weighted by the density.
    """

    symbol: Node
    density: Node
    lower: Node | None = None
    upper: Node | None = None
    values: tuple[Node, ...] | None = None
    counting: bool = False
    normal: tuple[Node, Node] | None = None
    plain: bool = False
    level: Node | None = None

    @property
    def continuous(self) -> bool:
        return self.values is None and not self.counting

    @property
    def ends(self) -> list[Node]:
        return [end for end in (self.lower, self.upper) if end is not None]

    @property
    def free(self) -> tuple[Node, ...]:
        nodes = (self.density, *self.ends, *(self.values or ()), self.level or ONE)
        return tuple(dict.fromkeys(s for node in nodes for s in node.free if s is not self.symbol))


def integral(base: Base, body: Node) -> Node:
    """The integral or sum of `body` against `base`."""
    return make("integral", (body,), base, (base.symbol,), base.free)


@dataclass(frozen=True)
class System:
    """How to solve some equations for `unknowns`.

    `kind` is "root"; "quantile" for one increasing equation; "multipliers" where equations may be redundant;
    "profile" for an unknown function; or "squares" or "likelihood" where they are the gradient of an objective to be
    minimised. `name` says what is solved for, in errors.
    """

    unknowns: tuple[Node, ...]
    kind: str
    name: str


def solve(system: System, equations: Sequence[Node], starts: Sequence[Node], objective: Node = ZERO) -> list[Node]:
    """The components of the solution. For a minimum, `starts` may hold several starting points one after another."""
    solution = make("solve", (make("list", (*equations, objective)), *starts), system, system.unknowns)
    return [make("part", (solution,), k) for k in range(len(system.unknowns))]


def slope(body: Node, x: Node) -> Node:
    """The derivative of `body` in the symbol x."""
    return make("slope", (body,), x) if x in body.free else ZERO


def apply(f: Callable[..., Any], *args: Node) -> Node:
    """f(engine, *arrays), for a smooth f that acts on each element by itself."""
    return make("apply", args, f)


def external(f: Callable[..., Any], inputs: Iterable[Node]) -> Node:
    """The `Value` f(engine, env, like), for an f that reads the symbols `inputs` from env."""
    return make("external", inputs, f)


def lookup(table: Any, key: Node) -> Node:
    """The entry of a `Table` at `key`, and 0 where it has none."""
    return make("lookup", (key,), table)


@dataclass(frozen=True, eq=False)
class Table:
    """Exact numbers `entries` at the increasing float `keys`."""

    keys: Any
    entries: Sequence[Any]


def _without_data(build: Callable[..., Node]) -> Callable[..., Node]:
    return lambda _, *args: build(*args)


REBUILD: dict[str, Callable[..., Node]] = {
    **{build.__name__: _without_data(build) for build in (add, mul, power, where, weight, support, guard, ratio)},
    "function": function,
    "compare": lambda data, *args: compare(data[0], args[0], args[1], data[1]),
    "positive": lambda margin, *args: positive(args[0], margin),
    "lookup": lookup,
    "apply": apply,
    "spike": lambda _, *args: make("spike", args),
}


def substitute(node: Node, values: Mapping[Node, Node]) -> Node:
    """`node` with symbols replaced. An integral or a solve is not rebuilt, but called at the new values."""
    done: dict[Node, Node] = {old: new for old, new in values.items() if old is not new}
    changed = set(done)

    def visit(part: Node) -> Node:
        if changed.isdisjoint(part.free):
            return part
        if part not in done:
            if part.op in REBUILD:
                done[part] = REBUILD[part.op](part.data, *map(visit, part.args))
            else:
                body, inner = part, {}
                if part.op == "call":
                    body, inner = part.args[0], dict(zip(part.data, map(visit, part.args[1:])))
                at = {s: inner.get(s) or done.get(s, s) for s in body.free}
                at = {s: value for s, value in at.items() if s is not value}
                done[part] = make("call", (body, *at.values()), tuple(at), tuple(at)) if at else body
        return done[part]

    return visit(node)
