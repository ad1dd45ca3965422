"""Many normal variables that enter an integrand only through a few linear indexes.

The indexes are jointly normal too, so the integral over the variables is exactly one over the indexes. A logistic
propensity and a linear regression in twenty normal covariates make an integral in two dimensions.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

from gmpy2 import is_finite, mpq

from .. import graph as g
from ..engine import Engine
from ..graph import ZERO, Base, Node
from ..nests import SAMPLE, mapped, mapped_base, parts_of
from ..quadrature.breaks import coefficients, remembered
from ..quadrature.grids import ROOT_TWO_PI
from ..quadrature.plan import Plan

Index = tuple[mpq, ...]  # a coefficient for each variable
_SAMPLED, _CURVED, _OTHER = range(3)  # where an index stands: in a nested sample, in a function such as exp, or neither


@remembered
def _is_number(node: Node) -> bool:
    return not node.free and node.op not in ("integral", "solve", "external") and all(map(_is_number, node.args))


def _jointly_normal(bases: Sequence[Base]) -> tuple[list[Base], list[Base], list[Base]]:
    """The bases that can come first, those that are jointly normal given these, and those that must come later."""
    first, normal, later = list[Base](), list[Base](), list[Base]()
    for base in bases:
        own, after = ({b.symbol for b in group} for group in (normal, later))
        if base.normal and after.isdisjoint(base.free) and own.isdisjoint(base.normal[1].free):
            lines = (coefficients(base.normal[0], x, 1) for x in own.intersection(base.normal[0].free))
            if all(line and own.isdisjoint(line[-1].free) for line in lines):
                normal.append(base)
                continue
        (first if (own | after).isdisjoint(base.free) else later).append(base)
    return first, normal, later


class _Indexes:
    """The linear indexes of some jointly `normal` variables. Irrational coefficients are rounded to `digits`."""

    def __init__(self, normal: Sequence[Base], digits: int) -> None:
        self.normal, self.symbols = normal, [base.symbol for base in normal]
        self.engine, self.tiny = Engine(Plan(digits + 15)), mpq(1, 10**digits)

    def rounded(self, node: Node) -> Node:
        if node.op == "const" or not _is_number(node):
            return node
        value = self.engine.arrays([node], {})[0].flat[0]
        return g.const(value) if is_finite(value) else node

    def rewriter(self, write: Callable[[Index, int], Node]) -> Callable[[Node], Node]:
        """A function that puts `write(index, place)` for each index in a graph."""
        done: dict[tuple[Node, frozenset[Node], int], Node] = {}

        def visit(node: Node, seen: frozenset[Node], place: int) -> Node:
            if not (seen := seen.intersection(node.free)):
                return node
            if (key := (node, seen, place)) not in done:
                done[key] = rewritten(node, seen, place)
            return done[key]

        def rewritten(node: Node, seen: frozenset[Node], place: int) -> Node:
            if node.op in ("symbol", "add"):
                indexes, rest = self._terms(node, seen)
                lines = (visit(factor, seen, place) * write(index, place) for factor, index in indexes.items())
                return g.add(*lines, *(visit(term, seen, place) for term in rest))
            if node.op == "external":
                return g.substitute(node, {x: visit(x, seen, place) for x in seen})
            inner = min(place, _SAMPLED if SAMPLE in node.free else _CURVED if node.op == "function" else _OTHER)
            found = mapped(node, lambda part, bound: visit(part, seen.difference(bound), inner))
            if node.op == "slope" and node.data in seen:
                return g.substitute(found, {node.data: visit(node.data, seen, place)})
            return found

        return lambda node: visit(node, frozenset(self.symbols), _OTHER)

    def _terms(self, node: Node, seen: frozenset[Node]) -> tuple[dict[Node, Index], list[Node]]:
        """A sum as indexes, each with a factor that is free of the variables, and the terms that are not linear."""
        indexes: dict[Node, list[mpq]] = defaultdict(lambda: [mpq(0)] * len(self.symbols))
        rest = []
        for term in g.parts(node, "add"):
            x, factor = g.split(term, set(seen))
            if x.op == "symbol":
                factors = [self.rounded(part) for part in g.parts(factor, "mul")]
                scale = g.mul(*(part for part in factors if part.op == "const")).data
                indexes[g.mul(*(part for part in factors if part.op != "const"))][self.symbols.index(x)] += scale
            else:
                rest.append(term)
        return {factor: tuple(index) for factor, index in indexes.items()}, rest

    def basis(self, indexes: Sequence[Index]) -> tuple[dict[Index, Node], dict[Index, Node]]:
        """A symbol for each index that is no combination of those before it, and every index in these symbols."""
        rows: list[tuple[int, Sequence[mpq], Node]] = []  # a pivot, an index that is zero at earlier pivots, its value
        chosen, written = dict[Index, Node](), dict[Index, Node]()
        for index in indexes:
            left, value = index, ZERO
            for pivot, row, row_value in rows:
                if share := left[pivot] / row[pivot]:
                    left, value = tuple(a - share * b for a, b in zip(left, row)), value + g.const(share) * row_value
            if all(abs(a) <= self.tiny * max(map(abs, index)) for a in left):
                written[index] = value
            else:
                written[index] = chosen[index] = g.symbol(_Name([x for x, a in zip(self.symbols, index) if a]))
                rows.append((max(range(len(left)), key=lambda k: abs(left[k])), left, chosen[index] - value))
        return chosen, written

    def _loadings(self, index: Index) -> tuple[Node, list[Node]]:
        """An index's mean, and its coefficient on the standard score of each variable given those before it."""
        weights, mean = {x: g.const(a) for x, a in zip(self.symbols, index)}, ZERO
        loadings = []
        for base in reversed(self.normal):
            assert base.normal
            (centre, deviation), weight = base.normal, weights[base.symbol]
            for x in (x for x in centre.free if x in weights and weight is not ZERO):
                centre, slope = [*(coefficients(centre, x, 1) or ()), ZERO][:2]
                weights[x] += weight * self.rounded(slope)
            mean += weight * centre
            loadings.append(weight * self.rounded(deviation))
        return mean, loadings

    def bases(self, chosen: dict[Index, Node]) -> list[Base]:
        """The law of each chosen index given those before it, by Gram–Schmidt on the loadings."""
        found, earlier = [], list[tuple[Node, list[Node], Node]]()
        for index, t in chosen.items():
            mean, loadings = self._loadings(index)
            for error, others, variance in earlier:
                share = self._short(_dot(loadings, others) / variance)
                mean, loadings = mean + share * error, [a - share * b for a, b in zip(loadings, others)]
            earlier.append((t - mean, loadings, variance := _dot(loadings, loadings)))
            found.append(_normal(t, mean, g.function("sqrt", variance)))
        return found

    def _short(self, node: Node) -> Node:
        """A rational with no more digits than are needed, so that they do not double at every step."""
        return self.rounded(g.make("plain", (node,))) if node.op == "const" else node


def _dot(left: Sequence[Node], right: Sequence[Node]) -> Node:
    return g.add(*(a * b for a, b in zip(left, right)))


class _Name:
    """What errors call an index. No two are equal."""

    def __init__(self, symbols: Sequence[Node]) -> None:
        self.text = repr(symbols[0]) if len(symbols) == 1 else f"a linear index of {', '.join(map(repr, symbols))}"

    def __str__(self) -> str:
        return self.text


def in_indexes(bases: Sequence[Base], body: Node, digits: int) -> tuple[list[Base], Node, tuple[Node, ...]]:
    """The same integral with the indexes in place of the normal variables, and those indexes that are in a function."""
    first, normal, later = _jointly_normal(bases)
    if len(normal) < 2:
        return list(bases), body, ()
    indexes, places = _Indexes(normal, digits), dict[Index, int]()

    def note(index: Index, place: int) -> Node:
        places[index] = min(place, places.get(index, place))
        return g.symbol(index)

    find = indexes.rewriter(note)
    for part in (body, *(part for base in later for part in base.normal or parts_of(base))):
        find(part)
    order = sorted(places, key=lambda index: (places[index], -sum(map(bool, index))))
    chosen, written = indexes.basis(order)
    rewrite = indexes.rewriter(lambda index, _: written[index])
    later = [_moved(base, rewrite) for base in later]
    curved = tuple(t for index, t in chosen.items() if places[index] == _CURVED)
    return [*first, *indexes.bases(chosen), *later], rewrite(body), curved


def _moved(base: Base, rewrite: Callable[[Node], Node]) -> Base:
    return _normal(base.symbol, *map(rewrite, base.normal)) if base.normal else mapped_base(base, rewrite)


def _normal(x: Node, mean: Node, deviation: Node) -> Base:
    bell = g.function("exp", g.const("-1/2") * g.power((x - mean) / deviation, g.const(2)))
    return Base(x, bell / (deviation * ROOT_TWO_PI), normal=(mean, deviation))
