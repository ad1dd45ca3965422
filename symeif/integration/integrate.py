"""The values of graphs, by the method that suits the number of their variables.

A few variables take nested quadrature. Of many, the normal ones give way to their linear indexes. If too many are
still left, the outer ones are sampled, which gives a few digits.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ..budget import current_limits, deep_stack, limits
from ..errors import LimitExceeded
from . import graph as g
from .arithmetic.arrays import Scalar
from .engine import Engine
from .evaluator import Inputs
from .graph import Base, Node
from .in_floats import foresee_limits
from .nests import NODES_A_VARIABLE, SAMPLE, Draws, average, count, flattened, mapped, mapped_base, nested, size
from .quadrature.breaks import cuts, remembered
from .refine import Ladder, Run
from .results import Settled
from .rewriting.linear_indexes import in_indexes
from .sampling.quasi_monte_carlo import Sampling, too_many
from .sampling.sobol_engine import SobolEngine

_MANY = NODES_A_VARIABLE**4  # the nodes from which on quadrature may be slow
_HOPELESS = 10 * NODES_A_VARIABLE**7
_BRIEF = 2e4  # the limit on nodes under which quadrature is tried before sampling
_MOST_SAMPLED_DIGITS = 8


def has_many_variables(*nodes: Node) -> bool:
    """Whether nested quadrature may be slow or out of reach."""
    with deep_stack():
        return any(size(node) >= _MANY for node in nodes)


class _Narrowing:
    """Rewrites the integrals of many variables in a graph: in linear indexes, and if `sampled` as averages.

    If `turned`, an average draws the indexes in place of the variables. That suits an integrand that is mostly a
    function of the first index, and not one that is mostly a sum of functions of single variables.
    """

    def __init__(self, digits: int, sampled: bool = False, turned: bool = False) -> None:
        self.digits, self.sampled, self.turned = 2 * digits + 60, sampled, turned
        self.reduced = self.can_turn = False
        self._done: dict[Node, Node] = {}

    def __call__(self, node: Node, bound: Sequence[Node] = ()) -> Node:
        if size(node) < _MANY:
            return node
        if node not in self._done:
            self._done[node] = self._nest(node) if node.op in ("integral", "add") else mapped(node, self)
        return self._done[node]

    def _nest(self, node: Node) -> Node:
        first, integrand = flattened(node)
        if not first:
            return mapped(node, self)
        bases, body = [mapped_base(base, self) for base in first], self(integrand)
        whole = node if bases == first and body is integrand else nested(bases, body)
        indexes, rewritten, leading = in_indexes(bases, body, self.digits)
        if len(indexes) < len(bases) and size(fewer := nested(indexes, rewritten)) < size(whole):
            self.reduced, whole = True, fewer
        if not self.sampled or size(whole) < _MANY:
            return whole
        self.can_turn |= indexes != bases
        return _averaged(indexes, rewritten, leading) if self.turned else _averaged(bases, body, ())


def _averaged(bases: list[Base], body: Node, leading: tuple[Node, ...]) -> Node:
    """The integral as an average, around and inside which quadrature does what it does better."""
    needed = set(_nested_averages(body))
    for base in reversed(bases):
        needed.update(base.free if base.symbol in needed else ())
    outer = [base for base in bases if base.symbol in needed]
    outer = outer if math.prod(map(count, outer)) <= 4 * NODES_A_VARIABLE else []
    drawn, inner = [base for base in bases if base not in outer], list[Base]()
    while len(drawn) > 1 and _is_worth_integrating(drawn[-1], inner, body):
        inner.insert(0, drawn.pop())
    if not drawn:
        return nested(outer, body)
    return nested(outer, average(Draws(tuple(drawn), leading), nested(inner, body)))


@remembered
def _nested_averages(node: Node) -> frozenset[Node]:
    """The symbols for each of whose values some average must be taken anew."""
    if SAMPLE not in node.free:
        return frozenset()
    if node.op not in g.REBUILD:
        return frozenset(node.free)
    return frozenset().union(*map(_nested_averages, node.args))


def _is_worth_integrating(base: Base, inner: Sequence[Base], body: Node) -> bool:
    """Whether the last variable is a treatment or an outcome, or has a jump, so that drawing it adds much noise."""
    if base.symbol in _nested_averages(body) or count(base) * size(nested(inner, body), [base.symbol]) > 160:
        return False
    found = cuts(body, base)
    return bool(base.free) and count(base) > 1 or (base.values is None and bool(found.points or found.switches))


def integrate(
    nodes: Sequence[Node],
    inputs: Inputs,
    digits: int,
    floor: Scalar = 0,
    what: str = "The value",
    extra_bits: int = 0,
) -> Settled:
    """Graphs with one value each, as `Ladder.settle` gives them."""

    build = partial(Engine, extra_bits=extra_bits)

    def values(nodes: Sequence[Node]) -> Run:
        return lambda engine: engine.scalars(nodes, inputs)

    def by_quadrature(nodes: Sequence[Node]) -> Settled:
        return Ladder(digits, build).settle(values(nodes), floor, what)

    if not has_many_variables(*nodes):
        return by_quadrature(nodes)
    with deep_stack():
        reduced = sampled = list(map(narrowing := _Narrowing(digits), nodes))
        if has_many_variables(*reduced):
            sampled = list(map(averaging := _Narrowing(digits, sampled=True), nodes))

    def exactly() -> Settled:
        found = by_quadrature(reduced)
        return replace(found, method="quadrature over linear indexes") if narrowing.reduced else found

    if not any(SAMPLE in node.free for node in sampled):
        return exactly()
    few, possible = floor or digits <= _MOST_SAMPLED_DIGITS, max(map(size, reduced)) < _HOPELESS
    refusal = None
    if possible or current_limits().nodes > 1e7:
        try:
            with limits(nodes=min(current_limits().nodes, _BRIEF if few else math.inf)):
                if not few:
                    foresee_limits(values(reduced), digits, build)
                return exactly()
        except LimitExceeded as error:
            refusal = error
    sampling = Sampling(sampled, inputs, digits if few else 5, extra_bits, floor, what)
    if floor:
        return sampling.told_from_zero(floor)
    if averaging.can_turn:
        with deep_stack():
            turned = list(map(_Narrowing(digits, sampled=True, turned=True), nodes))
        sampling = min(sampling, Sampling(turned, inputs, sampling.digits, extra_bits, 0, what), key=Sampling.noise)
    if not few:
        quadrature = f" Or keep to quadrature. {refusal}" if refusal else ""
        raise LimitExceeded(f"{too_many(what, digits)} {sampling.offer()}{quadrature}")
    try:
        return sampling.settle()
    except LimitExceeded:
        with suppress(LimitExceeded):
            if possible:
                return exactly()
        raise


def roughly(node: Node, inputs: Inputs, digits: int) -> Scalar:
    """A graph's value under the first plan for so many digits, unchecked."""
    with deep_stack():
        node = _Narrowing(digits, sampled=True)(node)
    ladder = Ladder(digits, SobolEngine)
    return ladder.rough(lambda engine: engine.scalars([node], {**inputs, SAMPLE: [0]}))[0]
