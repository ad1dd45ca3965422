"""Ordinary arithmetic on rows of data, around operators that something else evaluates."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from ...errors import NoConvergence, SymEIFError
from ...integration import graph as g
from ...integration.arithmetic.arrays import Array, Floats
from ...integration.engine import Engine
from ...integration.graph import Node
from ...integration.quadrature.plan import Plan
from ...language.nodes import Density, Operator
from ...language.variables import Variable
from ...laws.data.frames import Data
from ...laws.lowering import Lowering
from ...models.constraints import primitive

_GAUSS = np.polynomial.legendre.leggauss(4)


@dataclass(frozen=True)
class HeldOutRows:
    """Where an expression is evaluated: at some rows, with one fold's fits, and with the symbols in `bound` moved.

    Rows lie along the last axis. `kept` holds the values found at these rows, and who found them.
    """

    fold: int
    rows: Array
    bound: Mapping[sp.Symbol, Any] = field(default_factory=dict)
    kept: dict[Any, Any] = field(default_factory=dict)

    def moved(self, values: Mapping[sp.Symbol, Array | float]) -> "HeldOutRows":
        return replace(self, bound={**self.bound, **values})


@lru_cache(maxsize=1024)
def _compiled(expr: sp.Expr) -> tuple[Node, dict[Node, sp.Expr]]:
    """The graph of an expression in its symbols and its outermost operators, calls, sums and integrals."""
    walk, names = sp.preorder_traversal(expr), dict[sp.Expr, sp.Symbol]()
    for part in walk:
        if isinstance(part, Operator | AppliedUndef | sp.Integral | sp.Sum):
            names.setdefault(part, sp.Dummy(real=True))
            walk.skip()
    weights = {s: g.weight(g.symbol(s)) for part, s in names.items() if isinstance(part, Density) and not part.wrt}
    graph, parts = Lowering(values=weights)(expr.xreplace(names)), {s: part for part, s in names.items()}
    return graph, {s: parts.get(s.data, s.data) for s in graph.free}


Functions = Mapping[UndefinedFunction, Callable[[AppliedUndef, "Arithmetic", HeldOutRows], Any]]


class Arithmetic:
    """Evaluates expressions on `data`. A subclass supplies `operator`.

    `constants` gives plain symbols values, and `functions` undefined functions and their derivatives.
    """

    def __init__(self, data: Data, constants: Mapping[sp.Symbol, float], functions: Functions | None = None) -> None:
        self.data, self.constants, self.functions = data, constants, functions or {}
        self._identity = object()
        self._engine = Engine(Plan(12), fixed=53, numbers=Floats())

    def operator(self, node: Any, place: HeldOutRows) -> Any:
        raise NotImplementedError

    def value(self, expr: sp.Expr, place: HeldOutRows) -> Any:
        """An array that broadcasts against the rows, or one number if the expression does not vary."""
        if isinstance(expr, sp.Symbol):
            if expr in place.bound:
                return place.bound[expr]
            return self.data.values(expr)[place.rows] if isinstance(expr, Variable) else self.constants[expr]
        if isinstance(expr, Operator):
            return self.operator(expr, place)
        if isinstance(expr, AppliedUndef):
            return self.functions[primitive(expr.func)](expr, self, place)
        if isinstance(expr, sp.Integral | sp.Sum):
            return self.remembered(expr, place, lambda: self._total(expr, place))
        graph, parts = _compiled(expr)
        inputs = {s: self.value(part, place) for s, part in parts.items()}
        found = self._engine.arrays([graph], inputs)[0]
        return found if any(map(np.ndim, inputs.values())) else found[0]

    def remembered(self, expr: sp.Expr, place: HeldOutRows, compute: Callable[[], Any], owner: Hashable = None) -> Any:
        """`compute()`, once for a place. `owner` is what the value depends on, if that is less than all the fits."""
        moved = [(s, place.bound[s]) for s in expr.free_symbols if s in place.bound]
        if any(np.ndim(value) for _, value in moved):
            return compute()
        if (key := (self._identity if owner is None else owner, expr, frozenset(moved))) not in place.kept:
            place.kept[key] = compute()
        return place.kept[key]

    def features(
        self, variables: list[Variable], place: HeldOutRows, more: Sequence[Array] = ()
    ) -> tuple[list[Array], tuple[int, ...]]:
        """A matrix for each variable and each of `more`, with a row for each point of the place, and their shape."""
        shapes = [np.shape(place.bound.get(v, place.rows)) for v in variables]
        shape, found = np.broadcast_shapes(*shapes, *map(np.shape, more)), []
        for v in variables:
            if v in place.bound:
                found.append(self.data.encode(v, np.broadcast_to(place.bound[v], shape).ravel()))
            else:
                found.append(self.data.features[v][np.broadcast_to(place.rows, shape).ravel()])
        return [*found, *(np.broadcast_to(values, shape).reshape(-1, 1) for values in more)], shape

    def _total(self, total: sp.Integral | sp.Sum, place: HeldOutRows) -> Any:
        *inner, (index, *ends) = total.limits
        body = total.func(total.function, *inner) if inner else total.function
        if any(end.is_infinite for end in ends):
            raise SymEIFError(
                f"symeif cannot estimate {total} with learners. Give it finite limits, or use a fitted law."
            )
        lower, upper = (self.value(end, place) for end in ends)
        if isinstance(total, sp.Sum):
            terms = range(int(np.min(lower)), int(np.max(upper)) + 1)
            return sum(
                np.where((lower <= k) & (k <= upper), self.value(body, place.moved({index: k})), 0) for k in terms
            )
        varying = [
            s for s in total.free_symbols if np.ndim(place.bound.get(s, place.rows if isinstance(s, Variable) else 0))
        ]
        shape = np.broadcast_shapes((1,), *(np.shape(place.bound.get(s, place.rows)) for s in varying))
        column, previous = (-1,) + (1,) * len(shape), np.array([np.inf])
        for panels in 2 ** np.arange(3, 10 if varying else 14):
            nodes = ((np.arange(panels)[:, None] + (_GAUSS[0] + 1) / 2) / panels).ravel()
            weights = np.tile(_GAUSS[1] / 2 / panels, panels)
            found = size = np.zeros(1)
            for part in np.array_split(
                np.arange(len(nodes)), min(len(nodes), 1 + len(nodes) * int(np.prod(shape)) // 500_000)
            ):
                heights = self.value(body, place.moved({index: lower + (upper - lower) * nodes[part].reshape(column)}))
                terms = heights * (upper - lower) * weights[part].reshape(column)
                found, size = found + terms.sum(axis=0), size + np.abs(terms).sum(axis=0)
            # What counts most is the mean over the rows, against a sampling error of order 1/√n.
            change = (found - previous) / np.mean(size)
            if not (abs(change.mean()) > 0.02 / self.data.size**0.5 or np.abs(change).mean() > 0.005):
                return found if varying else found[0]
            previous = found
        raise NoConvergence(f"The integral {total} did not settle on these data. Use a fitted law, such as Law.kde.")
