"""The value of an expression under a law, to the digits asked for or in float64 over many points."""

import itertools
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from ..errors import NoConvergence, SymEIFError, Undefined
from ..integration import graph as g
from ..integration.arithmetic.arrays import Array, Floats, NeedsPrecision, Scalar, bits_for
from ..integration.engine import Engine
from ..integration.graph import ONE, Node
from ..integration.integrate import integrate
from ..integration.quadrature.plan import Growth, Plan
from ..integration.refine import Ladder
from ..integration.results import Settled
from ..language.nodes import mentioned
from ..language.variables import Discrete, Variable, check_namesakes, listed, named
from ..numbers import brief, described, real_number
from .law import Law
from .lowering import Lowering, symbols

_MANY = "For many points at once, use the function that derive(...).lambdify(law) returns."


def check_law(law: Any) -> Law:
    if not isinstance(law, Law):
        raise SymEIFError(f"Expected a Law, not {described(law)} A law wraps its factors: Law(stats.Normal(X, 0, 1)).")
    return law


def check_variables(expr: sp.Basic, known: Iterable[Variable], where: str) -> None:
    known = tuple(known)
    check_namesakes(expr.free_symbols, known)
    if missing := mentioned(expr) - set(known):
        twin = any(v.name == other.name for v in missing for other in known)
        raise SymEIFError(
            f"{listed(missing)} is not in the {where}, whose variables are {listed(known)}. "
            + ("A variable of that name was declared with another range: use one declaration." if twin else "Add it.")
        )


def read_point(at: Any, known: Sequence[sp.Symbol]) -> dict[Any, sp.Expr]:
    """A user's point with exact values. Its keys are symbols or their names."""
    if getattr(at, "ndim", 0) == 1 and hasattr(at, "to_dict"):  # a row of a pandas frame
        at = {key: value for key, value in at.to_dict().items() if named(key, known) in known}
    if at is not None and not isinstance(at, Mapping):
        example = ", ".join(f"{s}: 1" for s in known if isinstance(s, Variable)) or "X: 1"
        raise SymEIFError(
            f"A point is a dict from variables to numbers, such as {{{example}}}, not the {type(at).__name__} given."
            + (f" {_MANY}" if hasattr(at, "__len__") else "")
        )
    point = {}
    for key, value in (at or {}).items():
        symbol = named(key, known)
        if not isinstance(symbol, sp.Symbol) or (isinstance(symbol, Variable) and symbol not in known):
            raise SymEIFError(f"The point gives a value for {key!r}, which is not one of {listed(known)}.")
        if isinstance(value, list | tuple | range) or np.ndim(value):
            raise SymEIFError(f"A point has one number for {symbol}, not an array. {_MANY}")
        point[symbol] = value = real_number(value, f"The value of {symbol}")
        if isinstance(symbol, Variable) and not symbol.takes(value):
            raise SymEIFError(f"The point {symbol} = {value} is outside the support: {symbol} lives on {symbol.space}.")
    return point


def check_complete(point: Mapping[Any, Any], needed: Iterable[sp.Symbol]) -> None:
    if missing := set(needed) - point.keys():
        raise SymEIFError(f"There is no value for {listed(missing)}. Give it in `at`, as {{{next(iter(missing))}: 1}}.")


def ladder(law: Law, digits: int) -> Ladder:
    extra = bits_for(law.lost_digits)
    return Ladder(digits, lambda plan: Engine(plan, extra))


def compute(
    nodes: Sequence[Node],
    law: Law,
    point: Mapping[sp.Symbol, sp.Expr],
    digits: int,
    floor: Scalar = 0,
    what: str = "The value",
) -> Settled:
    """Graphs at a point."""
    lower = Lowering()
    inputs = {**law.inputs, **{g.symbol(s): lower(value) for s, value in point.items()}}
    return integrate(nodes, inputs, digits, floor, what, bits_for(law.lost_digits))


def density_at(law: Law, point: Mapping[sp.Symbol, sp.Expr]) -> Scalar:
    """Roughly, the density at a point of the law that this one came from. It may be NaN or infinite."""
    law, lower = law.origin, Lowering()
    variables = [v for v in law.variables if v in point and v not in law.atoms]
    density = law.measure.joint(ONE, symbols(variables))
    inputs = {**law.inputs, **{g.symbol(v): lower(point[v]) for v in variables}}
    return Ladder(40).rough(lambda engine: engine.scalars([density], inputs))[0]


def check_support(law: Law, point: Mapping[Any, sp.Expr]) -> None:
    """Refuse a point that is neither in the law's support nor on its edge."""
    continuous = [v for v in point if not isinstance(v, Discrete)]
    shifts = itertools.product((0, 1, -1), repeat=len(continuous))
    for signs in itertools.islice(shifts, 81):
        step = {v: sign * max(abs(point[v]), 1) / sp.Integer(10) ** 30 for v, sign in zip(continuous, signs)}
        if density_at(law, {v: value + step.get(v, 0) for v, value in point.items()}) > 0:
            return
    shown = ", ".join(f"{v} = {brief(value, 15)}" for v, value in point.items())
    raise SymEIFError(f"The point {shown} is outside the support of the law. Choose one where its density is positive.")


class Vectorised:
    """Graphs as a NumPy function of some symbols, good to about ten digits of the values' typical size."""

    def __init__(self, nodes: Sequence[Node], law: Law, arguments: Sequence[sp.Symbol]) -> None:
        self.nodes, self.law, self.arguments = nodes, law, [g.symbol(s) for s in arguments]
        self.engines = [Engine(Plan(12), fixed=53, numbers=Floats())]
        self.start, self._lock = 0, threading.Lock()

    def __call__(self, columns: Sequence[Array]) -> Array:
        """An array of shape (nodes, points), with NaN where a value is undefined."""
        size = len(columns[0]) if columns else 1
        try:
            with self._lock:
                return self._in_floats(columns, size)
        except (NeedsPrecision, NoConvergence):
            return self._exactly(columns, size)

    def _run(self, engine: Engine, columns: Sequence[Array], size: int) -> Array:
        step = engine.numbers.chunk // 4
        pieces = []
        for start in range(0, size, step):
            inputs = {s: column[start : start + step] for s, column in zip(self.arguments, columns)}
            arrays = engine.arrays(self.nodes, {**self.law.inputs, **inputs})
            pieces.append([np.broadcast_to(a.reshape(-1), min(step, size - start)) for a in arrays])
        return np.concatenate(pieces, axis=1) if pieces else np.empty((len(self.nodes), 0))

    def _in_floats(self, columns: Sequence[Array], size: int) -> Array:
        if self.law.lost_digits > 3:
            raise NeedsPrecision
        previous = None
        for rung in range(self.start, 8):
            engine = self.engines[rung]
            values = self._run(engine, columns, size)
            if not engine.plan.seen and not engine.plan.solutions and not rung:
                return values  # nothing was approximated
            if previous is not None and _agree(values, previous) and min([99, *engine.plan.tails().values()]) > 10:
                self.start = rung - 1
                return values
            if rung + 1 == len(self.engines):
                # float64 has no spare bits, and Newton's method would stop that many short of its own.
                plan = replace(engine.plan.finer(Growth(0.3, 1.2, trusting=rung < 3)), spare_bits=0)
                self.engines.append(Engine(plan, fixed=53, numbers=Floats(rung % 2 == 0)))
            previous = values
        raise NeedsPrecision

    def _exactly(self, columns: Sequence[Array], size: int) -> Array:
        defined: list[Array] = []

        def run(engine: Engine) -> list[Any]:
            values = self._run(engine, columns, size)
            defined[:] = [np.isfinite(values.astype(float))]
            if not defined[0].any() and size:
                raise Undefined("The formula is undefined at every one of these points.")
            return list(np.where(defined[0], values, engine.numbers.zero).flat)

        values = np.array(ladder(self.law, 12).settle(run).values, dtype=float)
        return np.where(defined[0], values.reshape(len(self.nodes), size), np.nan)


def _agree(new: Array, old: Array) -> bool:
    finite = np.isfinite(new)
    if not np.array_equal(finite, np.isfinite(old)) or (new.size and not finite.any()):
        return False
    new, old = np.where(finite, new, 0), np.where(finite, old, 0)
    return bool(np.all(np.abs(new - old) <= 1e-10 * (np.abs(new) + np.abs(new).mean(axis=1, keepdims=True))))
