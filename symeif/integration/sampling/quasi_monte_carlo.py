"""Randomised quasi-Monte Carlo: independent scramblings of the points give an estimate and its error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from gmpy2 import mpfr

from ...budget import current_limits, lifting
from ...errors import LimitExceeded
from ...numbers import brief
from ..arithmetic.arrays import Array, Floats, NeedsPrecision, Scalar
from ..evaluator import Inputs
from ..graph import Node
from ..nests import SAMPLE
from ..refine import Ladder, undefined
from ..results import Settled
from .sobol_engine import SobolEngine

SCRAMBLINGS = 16
_STANDARD_ERRORS = 4.5  # Student's t with 15 degrees of freedom passes this once in 2,400 times
_ROUNDING = 1e-13  # what float64 leaves of terms of ordinary size that cancel
_QUICK = 5e4  # the cost in nodes of about half a second
_FITTED = 2**13  # the points to which control variates are fitted


def too_many(what: str, digits: int) -> str:
    return f"{what} is an integral over too many variables for {digits} digits."


@dataclass(frozen=True)
class _Round:
    """`values` has a row for each scrambling of `points` points. Its `cost` is in the units of the limit on nodes."""

    points: int
    values: Array
    cost: float

    @property
    def means(self) -> Array:
        return self.values.mean(axis=0)

    @property
    def standard_errors(self) -> Array:
        return self.values.std(axis=0, ddof=1) / math.sqrt(len(self.values))

    def errors(self, before: "_Round") -> Array:
        """A function of means has a bias, which falls at least as fast as the points grow."""
        bias = np.abs(self.means - before.means) / (self.points / before.points - 1)
        return _STANDARD_ERRORS * self.standard_errors + bias

    def cost_of(self, times: float, before: "_Round") -> float:
        """Of so many times the points. Means inside means make that grow faster than the points do."""
        power = math.log(self.cost / before.cost, self.points / before.points)
        return float(self.cost * min(times, 1e30) ** max(1, power))


class Sampling:
    """Graphs with averages in them, to about `digits` digits.

    The integrals that are left to quadrature are first settled on a few points, in exact arithmetic. Two plans that
    agree there then take turns, in float64 if that agrees too.
    """

    def __init__(
        self, nodes: Sequence[Node], inputs: Inputs, digits: int, extra_bits: int, floor: Scalar, what: str
    ) -> None:
        self.nodes, self.inputs, self.digits, self.what = nodes, inputs, digits, what
        ladder = Ladder(digits, lambda plan: SobolEngine(plan, extra_bits))
        self.first = ladder.settle(lambda engine: self._values(engine, 0), floor, what)
        self.exact: Sequence[Any] = ladder.engines[ladder.start : ladder.start + 2]
        self.engines: Sequence[Any] = [
            SobolEngine(replace(engine.plan, solutions={}, seen={}), fixed=53, numbers=Floats())
            for engine in self.exact
        ]
        wanted, self._count = np.array(self.first.values, dtype=float), 0
        try:
            gaps = np.abs(np.array(self._values(self.engines[1], 0)) - wanted)
            agrees = floor or np.all(gaps <= np.where(wanted, np.abs(wanted) * 10.0 ** -(digits + 1), _ROUNDING))
        except NeedsPrecision:
            agrees = False
        self.engines = self.engines if agrees else self.exact

    def _values(self, engine: Any, sample: int) -> list[Scalar]:
        return engine.scalars(self.nodes, {**self.inputs, SAMPLE: [sample]})

    def _round(self, points: int, count: int = SCRAMBLINGS) -> _Round:
        for engine in self.engines:
            engine.points, engine.work, engine.typical = points, 0, 0.0
        numbers = range(self._count + 1, self._count + count + 1)
        self._count += count
        try:
            values = np.array([self._values(self.engines[k % 2], k) for k in numbers], dtype=float)
        except NeedsPrecision:
            values = np.array([[math.nan]])
        if not np.isfinite(values).all() and self.engines is not self.exact and points <= 2**12:
            self.engines = self.exact
            return self._round(points, count)
        if not np.isfinite(values).all():
            raise undefined(self.what)
        return _Round(points, values, sum(engine.in_nodes(engine.work) for engine in self.engines))

    def _settled(self, values: Array, errors: Array, points: int) -> Settled:
        pairs = [
            (mpfr(value), mpfr(error)) if SAMPLE in node.free else exact
            for node, value, error, *exact in zip(self.nodes, values, errors, self.first.values, self.first.errors)
        ]
        method = f"randomised quasi-Monte Carlo, {SCRAMBLINGS} scramblings of {points:,} Sobol points"
        return Settled([value for value, _ in pairs], [error for _, error in pairs], self.first.plan, method)

    @cached_property
    def _pilot(self) -> tuple[_Round, _Round]:
        """Two rounds that take a moment."""
        before, last = self._round(16), self._round(64)
        while last.points < 1024 and last.cost_of(4, before) < _QUICK:
            before, last = last, self._round(last.points * (16 if last.cost_of(16, before) < _QUICK else 4))
        return before, last

    def noise(self) -> float:
        """The relative error for a given cost, to choose between ways of sampling."""
        last = self._pilot[1]
        return float(np.max(last.standard_errors / (np.abs(last.means) + 1e-300)) * math.sqrt(last.cost))

    def told_from_zero(self, floor: Scalar) -> Settled:
        """Rough values. One is zero if it is below the floor, or is only noise, which falls as the points grow."""
        floor = max(float(floor), _ROUNDING**2)
        before, last = self._round(16, 2), self._round(128, 2)
        points = 2048 if last.cost_of(16, before) < _QUICK / 8 else 128
        if np.all(np.abs(last.values) <= floor) and np.all(np.abs(self._round(2 * points, 2).values) <= floor):
            return self._settled(0 * last.means, floor + 0 * last.means, 2 * points)
        before, last = self._round(points // 16), self._round(points)
        least = np.maximum(np.abs(before.means) / 2, 3 * last.standard_errors).clip(floor)
        return self._settled(np.where(np.abs(last.means) > least, last.means, 0), last.errors(before), points)

    def _allowed(self, last: _Round, errors: Array) -> Array:
        """The error that each value may have: a unit in its last digit, and 1% at most.

        A value that is lost in its error is zero once that is so many digits below the size of its integrand.
        """
        sizes = np.abs(last.means)
        units = 10.0 ** (np.floor(np.log10(sizes + 1e-300)) + 1 - self.digits)
        typical = max(engine.typical for engine in self.engines)
        allowed = np.where(sizes > errors, np.minimum(units, sizes / 100), typical * 10.0 ** -max(self.digits, 4))
        sampled = np.array([SAMPLE in node.free for node in self.nodes])
        return np.where(sampled & ~self._cancelled(last), np.maximum(allowed, 1e-300), math.inf)

    def _cancelled(self, last: _Round) -> Array:
        largest = np.abs(last.values).max(axis=0)
        return (np.array(self.first.values) == 0) & (largest > 0) & (largest < _ROUNDING)

    def _with_controls(self, last: _Round) -> _Round | None:
        """The round anew with control variates, which stay in use, if they halve its errors."""
        controls: dict[Node, Any] = {}
        for engine in self.engines:
            engine.controls = controls
        self._round(_FITTED, 1)
        if controls and np.all((found := self._round(last.points)).standard_errors <= last.standard_errors / 2):
            return found
        for engine in self.engines:
            engine.controls = None
        return None

    def settle(self) -> Settled:
        """More points until the errors allow the digits, or until it is clear that they will not within the limit."""
        (before, last), limit = self._pilot, current_limits().nodes
        untried = self.engines is not self.exact  # control variates are in float64
        while True:
            errors = last.errors(before)
            # Where no point has met an event, nothing says how rare it is.
            unseen = any(SAMPLE in node.free and not column.any() for node, column in zip(self.nodes, last.values.T))
            excess = max(float(np.max(errors / self._allowed(last, errors))), 4 * unseen)
            if excess <= 1:
                errors = np.where(self._cancelled(last), _ROUNDING, errors) + np.abs(last.means) * _ROUNDING
                zero = np.abs(last.means) <= errors
                return self._settled(np.where(zero, 0, last.means), errors + zero * np.abs(last.means), last.points)
            if untried and last.points >= _FITTED and last.cost_of(4, before) <= limit:
                untried = False
                if found := self._with_controls(last):  # it was chosen for its small error, so another must follow
                    before, last = found, self._round(4 * found.points)
                    continue
            fall = (before.standard_errors.sum() + 1e-300) / (last.standard_errors.sum() + 1e-300)
            rate = min(1, max(0.5, math.log(fall, last.points / before.points)) + 0.15)  # a hopeful one
            needed = max(4, min(excess, 1e15) ** (1 / rate))
            hopeless = (last.cost > _QUICK and last.cost_of(needed, before) > limit) or last.points >= 2**28
            if hopeless or last.cost_of(4, before) > limit:
                enough = 1000 * last.cost_of(max(4, min(excess, 1e15) ** 2), before)
                raise LimitExceeded(
                    f"{too_many(self.what, self.digits)} {self._reached(last, errors, self.digits - 1)}"
                    + (f", or {lifting(nodes=enough)}" if enough < 1e13 and not unseen else ".")
                )
            times = 16 if needed >= 16 and last.cost_of(16, before) < min(limit, 4 * _QUICK) else 4
            before, last = last, self._round(last.points * times)

    def offer(self) -> str:
        """What a moment's sampling gives, for a refusal. About four digits are enough."""
        before, last = self._pilot
        while last.cost_of(4, before) < _QUICK and np.any(last.errors(before) > 1.5e-4 * np.abs(last.means)):
            before, last = last, self._round(4 * last.points)
        return f"{self._reached(last, last.errors(before), self.digits)}."

    def _reached(self, last: _Round, errors: Array, most: int) -> str:
        worst = int(np.argmax(errors / self._allowed(last, errors)))
        value, error = last.means[worst], errors[worst]
        found = f"Randomised quasi-Monte Carlo gives about {brief(value, 6 if error else 1)} ± {brief(error, 2)}"
        if not 0 < error < abs(value):
            return f"{found}, so the value may be zero, a rare event or infinite. Use fewer variables"
        if error >= abs(value) / 30:
            return f"{found}. Rare draws decide it, so it may be infinite. Use fewer variables"
        digits = math.floor(math.log10(abs(value))) + 1 - math.ceil(math.log10(error))
        return f"{found}. Ask for digits={max(1, min(digits, most))}"
