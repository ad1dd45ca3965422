"""Solves a projection's conditions inside the engine, from the law at which their Jacobian is known.

A step with that Jacobian is exact to first order in ε. Broyden's updates take a larger ε the rest of the way.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import gmpy2
import numpy as np
from numpy.typing import ArrayLike

from ...errors import SymEIFError
from ...integration import graph as g
from ...integration.arithmetic.arrays import Array, Multiprecision, Scalar
from ...integration.arithmetic.dual import Dual, real
from ...integration.engine import Engine
from ...integration.evaluator import UNSET, Env, MoreBits, Value
from ...integration.graph import Node
from ...integration.quadrature.plan import Level
from ...integration.solvers.singular_systems import largest
from ...integration.solvers.solving import Unsolved
from ...mechanism.sieves.averages import Compute
from ...mechanism.sieves.saddle import zeros

_EXACT = Multiprecision()
_MOST_DIFFERENCED = 160  # unknowns, for which a new Jacobian is still cheap
Map = Callable[[Array], Array]


@dataclass(frozen=True)
class ProjectionEquations:
    """`residual` is zero at the right values of the `unknowns`. Both are scaled, so that the Jacobian is about one.

    At zero the unknowns give the base law, where `step` solves the linearised conditions. The residual also reads the
    symbols `inputs`. If the base law is in the model and `epsilon` moves away from it, the residual there is rounding.
    """

    unknowns: Sequence[Node]
    scales: Array
    residual: Callable[[Compute], Array]
    step: Map
    inputs: Iterable[Node]
    epsilon: Node | None
    reach: Array | None = None  # how far a unit of each unknown moves the law, relatively, if that may exceed one
    rules: Mapping[Any, Level] = field(default_factory=dict)  # the quadrature under which `step` is right
    at_zero: Callable[[Compute], Array] | None = None  # a cheaper form of the residual where the unknowns are zero

    def solution(self) -> list[Node]:
        node = g.external(self._solve, tuple(dict.fromkeys(self.inputs)))
        return [g.make("part", (node,), k) for k in range(len(self.unknowns))]

    def _solve(self, engine: Engine, env: Env, like: Value) -> Value:
        def at(z: Array, fixed: Mapping[Node, Array] | None = None, residual: Any = None) -> Array:
            def compute(nodes: Sequence[Node], inputs: Mapping[Node, ArrayLike]) -> list[Array]:
                engine.work_as(first := engine.fresh(UNSET, like))
                given = {**dict(zip(self.unknowns, (z / self.scales)[:, None])), **(fixed or {}), **inputs}
                there = {**env, **{s: first.holding(engine.numbers.array(x)) for s, x in given.items()}}
                found = [engine.value(node, there).array for node in nodes]
                engine.work_as(like)
                return [a if a.dtype == object else _EXACT.array(a) for a in found]

            return (residual or self.residual)(compute) / self.scales

        with engine.nested():
            engine.work_as(like)
            z, digits = zeros(len(self.unknowns)), min(engine.plan.digits + 1, engine.bits / 3.4)
            if self.epsilon not in env:
                self._resolve(engine)
                z = self._iterate(at, at(z), digits)
            elif not (env[self.epsilon].array == 0).all():
                still = {self.epsilon: zeros(1)}
                rounding = at(z, still, self.at_zero)
                f = at(z, None, self.at_zero) - rounding
                if (first := self._first_order(f, digits)) is None:
                    self._resolve(engine)
                    rounding = at(z, still) if self.at_zero else rounding
                    z = self._iterate(lambda z: at(z) - rounding, f, digits, min(1, self._size(self.step(f))))
                else:
                    z = first
        found = z / self.scales
        return like.bundling(x if isinstance(x[0], Dual) else engine.numbers.array(x) for x in found[:, None])

    def _size(self, step: Array) -> gmpy2.mpfr:
        return largest(step if self.reach is None else step * self.reach)

    def _resolve(self, engine: Engine) -> None:
        """Start again with finer rules, if under these the conditions would have another Jacobian."""
        own = engine.plan.levels
        finer = {key: rule for key, rule in self.rules.items() if key not in own or own[key].size < rule.size}
        if finer and not engine.fixed:
            own.update(finer)
            raise MoreBits

    def _first_order(self, f: Array, digits: float) -> Array | None:
        """The solution, if one step gives all its digits."""
        small = gmpy2.mpfr(10) ** -digits
        if Dual in map(type, f):
            if largest(np.array(list(map(real, f)))) > small:
                raise SymEIFError("In this model the projection can be differentiated only at ε = 0.")
            return -_linearly(self.step, f)
        if not np.all(f == f):
            return f * _EXACT.nan
        return -first if self._size(first := self.step(f)) <= small else None

    def _iterate(self, residual: Map, f: Array, digits: float, unit: Scalar = 1) -> Array:
        """Broyden's method from zero, where the residual is `f`. `unit` is the size that the digits are of."""
        if not np.all(f == f):
            return f * _EXACT.nan
        z, inverse, failures = zeros(len(f)), self.step, 0
        enough = unit * gmpy2.mpfr(10) ** -digits
        for _ in range(100 + int(digits)):
            step = inverse(f)
            if (size := self._size(step)) <= enough:
                break
            if (move := self._shortened(residual, inverse, z, step)) is None:
                failures += 1
            else:
                step, found, following = move
                z, inverse, f = z - step, _updated(inverse, step, inverse(f) - following), found
                if self._size(following) <= max(size / 2, 1e-4):
                    continue  # the inverse still serves
            if self._size(inverse(f)) < 1e3 * enough or failures > 3:
                break
            inverse = _differenced(residual, z, f) if len(z) <= _MOST_DIFFERENCED else self.step
        if self._size(inverse(f)) > 1e3 * enough or largest(f) > max(unit * 1e-6, 1e4 * enough):
            raise Unsolved(
                "The solve for the KL projection did not converge. The law may be too far from the model for a "
                "projection with its support to exist: use a smaller ε."
            )
        return z - inverse(f)

    def _shortened(self, residual: Map, inverse: Map, z: Array, step: Array) -> tuple[Array, Array, Array] | None:
        """The step, halved until a shorter one follows it; the residual there; and that next step."""
        size = self._size(step)
        for _ in range(25):
            found = residual(z - step)
            if np.all(found == found) and self._size(following := inverse(found)) < size:
                return step, found, following
            if size <= 1e-3:
                break  # so short a step fails by its direction, and not by its length
            step = step / 2
        return None


def _linearly(function: Map, x: Array) -> Array:
    """A linear function of numbers that may carry derivatives."""
    if not (tags := [item.tag for item in x if isinstance(item, Dual)]):
        return function(x)
    parts = [(i.value, i.slope) if isinstance(i, Dual) and i.tag == max(tags) else (i, _EXACT.zero) for i in x]
    values, slopes = (_linearly(function, np.array(part, dtype=object)) for part in zip(*parts))
    return np.array([Dual(value, slope, max(tags)) for value, slope in zip(values, slopes)])


def _updated(inverse: Map, step: Array, predicted: Array) -> Map:
    """Broyden's update, after which the change in the residual that `step` made gives that step."""
    if abs(scale := step.dot(predicted)) <= step.dot(step) / 100:
        return inverse
    correction = (step - predicted) / scale

    def better(f: Array) -> Array:
        found = inverse(f)
        return found + correction * step.dot(found)

    return better


def _differenced(residual: Map, z: Array, f: Array) -> Map:
    """A new inverse Jacobian, damped by the residual: away from the model, redundant equations are nearly so."""
    h = gmpy2.mpfr(2) ** -min(gmpy2.get_context().precision // 2, 60)
    jacobian = np.array([(residual(z + h * unit) - f) / h for unit in np.eye(len(z), dtype=int)]).T.astype(float)
    left, values, right = np.linalg.svd(np.nan_to_num(jacobian))
    damping = max(min(float(largest(f)), 1e-2), 1e-8) ** 2
    matrix = (right.T * (values / (values**2 + damping))) @ left.T
    return lambda f: _EXACT.array(matrix @ (f / (largest(f) or 1)).astype(float)) * largest(f)
