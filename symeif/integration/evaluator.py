"""Evaluates a graph on arrays, and keeps each value for as long as the inputs that it depends on last.

What does not depend on ε or on a Newton iterate is computed once, and at the precision of the nodes rather than the
much higher one that a tiny ε needs. The rule for each kind of node is in `engine`.
"""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

import gmpy2
import numpy as np
from numpy.typing import ArrayLike

from ..budget import current_limits, deep_stack, require
from ..progress import heartbeat
from . import graph as g
from .arithmetic.arrays import Array, Floats, Multiprecision, Scalar
from .graph import Node
from .quadrature.plan import Plan

_CHEAPER = "Each million takes a few seconds. Ask for fewer digits, or use fewer continuous variables"
_OPERATIONS_A_NODE = 25
_MINUS_ONE = g.const(-1)
_lifetime = operator.attrgetter("depth", "array.size")
_ZERO = np.array(gmpy2.mpfr(0), dtype=object)
UNSET = np.empty(0)  # the array of a `Value` that so far only says how long its inputs last


class MoreBits(Exception):
    """The plan's precision has been raised: run it again."""


class Value:
    """An array, the depth of the shortest-lived input under it, and whether any input needs the fine precision."""

    __slots__ = ("array", "depth", "fine", "masses", "site", "_zeros")

    def __init__(self, array: Array, depth: int, fine: bool) -> None:
        self.array, self.depth, self.fine = array, depth, fine
        self.masses: tuple[Array, ...] = ()  # for the nodes of a grid: its weights, and those of the grids outside it
        self.site: Any = None  # and what tells that grid from the variable's others, under any plan
        self._zeros: Any = False

    def holding(self, array: Array) -> "Value":
        return Value(array, self.depth, self.fine)

    def bundling(self, arrays: Iterable[Array]) -> "Value":
        """The value of a node with several results, of which a "part" node picks one."""
        return self.holding(np.array([self.holding(array) for array in arrays], dtype=object))

    def zeros(self) -> Array | None:
        """Where it is zero; None if nowhere, and True if everywhere."""
        if self._zeros is False:
            mask = self.array == (_ZERO if self.array.dtype == object else 0)
            count = np.count_nonzero(mask)
            self._zeros = None if not count else True if count == mask.size else mask
        return self._zeros


Env = dict[Node, Value]
Inputs = Mapping[Node, Node | ArrayLike]


def _sorted(factors: Sequence[Node]) -> tuple[list[Node], ...]:
    """The weights, the plain factors and the reciprocals."""
    marked = [factor for factor in factors if g.is_weight(factor)]
    divisors = [factor for factor in factors if factor.op == "power" and factor.args[1] is _MINUS_ONE]
    return marked, [factor for factor in factors if factor not in marked and factor not in divisors], divisors


class Evaluator:
    """`extra_bits` go to every value, and `fine_bits` more to those that depend on a fine input such as ε.

    `fixed` pins all precision to that many bits; at 53, `numbers` may be `Floats`.
    """

    rules: ClassVar[Mapping[str, Callable[[Any, Node, Env, Value], Value]]]  # for each kind of node

    def __init__(
        self, plan: Plan, extra_bits: int = 0, fine_bits: int = 0, fixed: int = 0, numbers: Multiprecision | None = None
    ) -> None:
        self.plan, self.fixed, self.numbers = plan, fixed, numbers or Multiprecision()
        self.bits = fixed or plan.bits + extra_bits
        self.fine_bits = fixed or self.bits + fine_bits
        require("working_digits", self.fine_bits / 3.33, "digits of working precision", "Use a larger ε or λ")
        self.context = gmpy2.context(precision=self.bits)
        self.scopes: list[dict[Any, Any]] = [{}]  # kept values, by the depth of their shortest-lived input
        self.solutions = plan.solutions
        self.work = self._earlier_work = 0.0  # operations, in all and before this evaluation
        self.slack_bits = 0
        self.leeway: tuple[Node, Any] | None = None  # an input and its least size: solves loosen as it exceeds that
        self._repeats = self._floor = 1
        self._sorted: dict[tuple[Node, ...], tuple[list[Node], ...]] = {}
        self.decided: dict[Any, int] = {}  # how an integral is taken at some shape of its inputs
        self._floats: Evaluator | None = None

    def in_floats(self) -> "Evaluator":
        """A rough float64 engine, for finding where a density has its mass."""
        if self._floats is None:
            self._floats = type(self)(Plan(8, round=4), fixed=53, numbers=Floats())
        return self._floats

    def demand(self, bits: float) -> None:
        """Start again if the precision is less than this and may be raised."""
        if bits > self.bits and not self.fixed:
            require("working_digits", bits / 3.3, "digits of working precision", "Ask for fewer digits")
            self.plan.spare_bits += math.ceil(bits) - self.bits + 8
            raise MoreBits

    def in_nodes(self, operations: float) -> float:
        """Work in the units of the limit on nodes."""
        return operations / self.numbers.speed / _OPERATIONS_A_NODE

    def afford(self, nodes: float = 0, ahead: float = 0) -> None:
        """Refuse an integral of so many `nodes`, or an evaluation with too many operations done and `ahead`."""
        speed, allowed = self.numbers.speed, current_limits().nodes
        heartbeat()
        if nodes / speed > allowed:
            require("nodes", nodes / speed, "quadrature nodes or more in one nested integral", _CHEAPER)
        if (cost := self.in_nodes(self.work - self._earlier_work + ahead)) > allowed:
            require("nodes", cost, "quadrature nodes or more, over repeated integrals", _CHEAPER)

    @contextmanager
    def needing(self, fine_bits: int, solved_bits: int) -> Iterator[None]:
        """In here the fine precision is at most so many bits, and solves stop at so many."""
        before, self.fine_bits = self.fine_bits, max(self.bits, min(self.fine_bits, fine_bits))
        self.slack_bits = max(0, self.fine_bits - solved_bits)
        try:
            yield
        finally:
            self.fine_bits, self.slack_bits = before, 0

    def work_as(self, value: Value) -> None:
        self.context.precision = self.fine_bits if value.fine else self.bits

    def fresh(self, array: Array, like: Value) -> Value:
        """An input that replaces the last one made from `like`, along with everything computed from that."""
        depth = self._floor
        del self.scopes[depth:]
        self.scopes.append({})
        return Value(array, depth, like.fine)

    @contextmanager
    def running(self) -> Iterator[None]:
        with self.context as self.context, np.errstate(all="ignore"), deep_stack():
            yield

    def arrays(self, nodes: Sequence[Node], inputs: Mapping[Node, Any], fine: bool = False) -> list[Array]:
        """The nodes' values. An input is a node with no symbols, which lasts, or an array or rational that does not."""
        with self.running():
            self._floor, self._earlier_work = 1, self.work
            like = self.fresh(UNSET, Value(UNSET, 0, fine))
            env = {}
            for s, given in inputs.items():
                if isinstance(given, Node):
                    env[s] = self.value(given, {})
                else:
                    self.work_as(like)
                    env[s] = like.holding(self.numbers.array(given))
            found = [self.value(node, env).array for node in nodes]
            del self.scopes[1:]  # which no later call could use
            return found

    def scalars(self, nodes: Sequence[Node], inputs: Inputs, fine: bool = False) -> list[Scalar]:
        """Of nodes that have one value each."""
        return [array.flat[0] for array in self.arrays(nodes, inputs, fine)]

    def value(self, node: Node, env: Env) -> Value:
        if node.op == "symbol":
            return env[node]
        depth, fine, inputs = 0, False, node.read(env)
        for given in inputs:
            if given.depth > depth:
                depth = given.depth
            if given.fine:
                fine = True
        values, key = self.scopes[depth], (node, inputs)
        if key in values:
            return values[key]
        found = values[key] = self.rules[node.op](self, node, env, Value(UNSET, depth, fine))
        return found

    def apply(self, function: Callable[..., Array], like: Value, *values: Value) -> Value:
        self.context.precision = self.fine_bits if like.fine else self.bits
        like.array = function(*[value.array for value in values])
        self.work += like.array.size
        return like

    def fold(self, combine: Callable[[Array, Array], Array], values: list[Value]) -> Value:
        """Combine the lasting and the small values first, and keep each partial result for as long as it holds."""
        if len(values) > 2:
            values.sort(key=_lifetime)
        total = values[0]
        for value in values[1:]:
            depth, fine = total.depth if total.depth > value.depth else value.depth, total.fine or value.fine
            kept, key = self.scopes[depth], (combine, total, value)
            found = kept.get(key)
            if found is None:
                self.context.precision = self.fine_bits if fine else self.bits
                found = kept[key] = Value(combine(total.array, value.array), depth, fine)
                self.work += found.array.size
            total = found
        return total

    def product(self, factors: tuple[Node, ...], env: Env, weights: list[Value]) -> Value:
        """A product that is zero wherever one of its weights is, even if the rest is undefined there."""
        if factors not in self._sorted:
            self._sorted[factors] = _sorted(factors)
        marked, rest, divisors = self._sorted[factors]
        for factor in marked:
            weights.append(value := self.value(factor, env))
            if value.zeros() is True:
                return value
        values = weights + [self.value(factor, env) for factor in rest]
        below = []
        if divisors:  # dividing is cheaper than taking a reciprocal, if that would not outlast the product
            briefest = max(map(_lifetime, values), default=(math.inf,))
            for divisor in divisors:
                if _lifetime(value := self.value(divisor.args[0], env)) >= briefest:
                    below.append(value)
                else:
                    values.append(self.value(divisor, env))
        total = self.fold(operator.mul, values)
        for value in sorted(below, key=_lifetime):
            total = self.fold(operator.truediv, [total, value])
        for value in weights:
            if (zeros := value.zeros()) is not None:
                total = total.holding(np.where(zeros, self.numbers.zero, total.array))
        return total

    @contextmanager
    def nested(self) -> Iterator[None]:
        """Inputs made by `fresh` in here lie below every scope now alive."""
        floor, self._floor = self._floor, len(self.scopes)
        try:
            yield
        finally:
            del self.scopes[self._floor :]
            self._floor = floor
