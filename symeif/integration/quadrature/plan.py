"""A plan fixes every quadrature rule, so that two evaluations under it use the same nodes.

While a plan runs it records what each integrand looked like. That steers the next, finer plan. It is no error
estimate: that comes from comparing the results of two plans.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import gmpy2
import numpy as np

from ..arithmetic.arrays import Array, Multiprecision, Scalar, bits_for
from ..arithmetic.dual import Dual, real
from ..graph import Base, Node
from . import rules as quadrature_rules

GAUSS, HERMITE, TRAPEZOID, TANH_SINH = "gauss", "hermite", "trapezoid", "tanh-sinh"
_GUARD_DIGITS = 6
_REAL = np.frompyfunc(real, 1, 1)


@dataclass(frozen=True)
class Level:
    """One panel's rule, and the size and the resolved digits of the rule before it."""

    kind: str
    size: int
    before: tuple[int, float] | None = None


@dataclass(frozen=True)
class Tail:
    """An end at which an integral was cut short: of the chart's range if `of_chart`, else of the rule's own.

    `key` names what stretches it.
    """

    key: Any
    sign: int
    of_chart: bool

    def size(self, panel: "Panel", sizes: Array) -> Any:
        """About how much was left out: without bound if the integrand is still rising there, however small."""
        rows = sizes[panel.span]
        order = (panel.weighted or range(len(rows)))[:: -self.sign]
        if panel.rule is None:
            return rows[order[0]].sum() * len(rows)
        weights = panel.rule.weights if self.of_chart else [1 / len(rows)] * len(rows)
        heights = (rows[k].sum() / weights[k] for k in order[: max(5, len(rows) // 5)])
        edge = inner = next(heights)
        return math.inf if edge and len(rows) > 8 and all(inner >= (inner := height) for height in heights) else edge


@dataclass
class Panel:
    """Where a panel's nodes lie in a grid. If some weights underflowed, `weighted` lists the other nodes."""

    key: Any
    level: Level
    rule: quadrature_rules.Rule | None
    span: slice
    thin: bool
    tails: list[Tail]
    weighted: list[int] | None = None


class _Sample:
    """One integral's weighted values `terms`, a row a node, at a few of its outer arguments.

    These are chosen and scaled by the weights `outer` that they have in the integrals around this one.
    """

    def __init__(self, panels: list[Panel], terms: Array, weights: Array, axis: int, outer: list[Array]) -> None:
        self.panels = panels
        if terms.size == terms.shape[-1 - axis]:
            terms, self._weights = terms.reshape(-1, 1), weights.reshape(-1, 1)
        else:
            terms, weights = (np.moveaxis(a, -1 - axis, 0) for a in np.broadcast_arrays(terms, weights))
            index, scale = _chosen(terms.shape[1:], axis, outer)
            terms, self._weights = terms[:, *index], weights[:, *index]
            if outer:
                scale = Multiprecision().array(scale) if terms.dtype == object else scale
                terms, self._weights = terms * scale, self._weights * scale
        if terms.dtype == object and Dual in map(type, terms.flat):
            terms, self._weights = _REAL(terms), _REAL(self._weights)
        sizes = np.abs(terms)
        totals = sizes.sum(axis=0)
        self._usable = totals < math.inf
        self.terms, self.sizes, self.total = terms[:, self._usable], sizes[:, self._usable], totals[self._usable].sum()

    def mass(self, panel: Panel) -> Scalar:
        return np.abs(self._weights[panel.span][:, self._usable]).sum()


def _importance(whole: tuple[int, ...], outer: list[Array]) -> Array:
    """The weight of each outer argument in the integrals around an integral whose terms have this shape."""
    importance = np.ones(whole)
    for weights in outer:
        weights = np.nan_to_num(np.abs(weights.astype(float)), posinf=0)
        weights = weights.sum(axis=tuple(range(weights.ndim - len(whole))))
        others = tuple(-k for k in range(1, weights.ndim + 1) if whole[-k] != weights.shape[-k])
        importance = importance * weights.sum(axis=others, keepdims=True)
    return importance


def _chosen(shape: tuple[int, ...], axis: int, outer: list[Array]) -> tuple[tuple[Any, ...], Array | None]:
    """Indices of up to 13 outer arguments, which favour the heavy ones, and the scale that undoes that."""
    if not outer:
        count = math.prod(shape)
        return np.unravel_index(sorted({count // 2, count - 1}), shape), None
    importance = _importance((*shape[: len(shape) - axis], 1, *shape[len(shape) - axis :]), outer)
    importance = importance.ravel() / importance.max() if importance.max() > 0 else np.ones(importance.size)
    if importance.size <= 13:
        return np.unravel_index(np.arange(importance.size), shape), importance
    totals = np.cumsum(importance**0.25)
    chosen = np.searchsorted(totals, (0.1 + np.arange(13) * 0.6180339887) % 1 * totals[-1])
    return np.unravel_index(chosen, shape), importance[chosen] ** 0.75


@dataclass(frozen=True)
class Stretch:
    """How much further than usual a truncated end reaches, and how often that has failed to help."""

    factor: float = 1.0
    failures: int = 0
    digits: float = 0.0


@dataclass(frozen=True)
class Growth:
    """How the next plan differs: `digits` more, and each rule larger by what its integrands ask for, within bounds.

    If `trusting`, an integrand as small as the errors is taken for noise, which asks for nothing.
    """

    digits: float = 1
    least: float = 1.15
    most: float = 3
    trusting: bool = True


@dataclass
class Plan:
    digits: float
    round: int = 0
    spare_bits: int = 0
    degree: int = 0  # of the polynomials whose products are known to be among the integrands
    levels: dict[Any, Level] = field(default_factory=dict)
    stretches: dict[Any, Stretch] = field(default_factory=dict)
    solutions: dict[Any, Any] = field(default_factory=dict)
    seen: dict[Any, tuple[list[Panel], Array, Array, int, list[Array]]] = field(default_factory=dict)
    seen_first: dict[Any, Any] = field(default_factory=dict)  # at the other end of a secant, for when all else fails
    sizes: dict[Node, tuple[int, list[Any]]] = field(default_factory=dict)  # an integral's nodes, and its grids' sites

    @property
    def bits(self) -> int:
        return bits_for(self.digits + _GUARD_DIGITS) + self.spare_bits

    def level(self, key: Any, kind: str, size: float) -> Level:
        """The panel's rule; `kind` and `size` say how to begin. A panel first met late begins finer."""
        if key not in self.levels:
            size = self._offered(kind, size)
            for _ in range(self.round):
                size = self._offered(kind, max(size + 1, Growth.least * size))
            self.levels[key] = Level(kind, size)
        return self.levels[key]

    def expected(self, base: Base) -> int:
        """About how many nodes a grid of this variable has."""
        sizes = Counter[Any]()
        for key, level in {key[:3]: level for key, level in self.levels.items() if key[0] is base}.items():
            sizes[key[1]] += level.size
        return max(sizes.values(), default=0) or 40

    def stretch(self, key: Any) -> float:
        """A factor on an end's reach. It grows in every round, so that no two plans leave out the same tail."""
        return self.stretches.get(key, Stretch()).factor * (1 + 0.03 * self.round)

    def _offered(self, kind: str, wanted: float) -> int:
        return quadrature_rules.gauss_size(wanted, self.bits) if kind in (GAUSS, HERMITE) else math.ceil(wanted) | 1

    def _samples(self, wanted: Callable[[Panel], Any], both: bool = False) -> Iterator["_Sample"]:
        for seen in (*self.seen.values(), *(self.seen_first.values() if both else ())):
            if any(map(wanted, seen[0])):
                sample = _Sample(*seen)
                if sample.total:
                    yield sample

    def tails(self) -> dict[Any, float]:
        """For each truncated end, to how many digits the integrands have died away there."""
        found: dict[Any, float] = {}
        for sample in self._samples(lambda panel: panel.tails):
            for panel in sample.panels:
                for tail in panel.tails:
                    digits = _digits(tail.size(panel, sample.sizes) / sample.total)
                    found[tail.key] = min(found.get(tail.key, math.inf), digits)
        return found

    def undefined_share(self) -> float:
        """The weight of the nodes with no value, in the integral where they begin; 1 if no integral has any."""
        shares = []
        for _, terms, weights, _, outer in self.seen.values():
            terms, weights = np.broadcast_arrays(terms, weights)
            if terms.dtype != object or Dual not in map(type, (*terms.flat, *weights.flat)):
                importance = _importance(terms.shape, [weights, *outer])
                shares.append(importance[~(np.abs(terms) < math.inf)].sum() / (importance.sum() or 1))
        return min(filter(None, shares), default=1)

    def resolved(self, trusting: bool = True) -> dict[Any, tuple[float, float]]:
        """For each panel: the digits that its rule resolves, and how many of the target it can do without."""
        found: dict[Any, tuple[float, float]] = {}
        with gmpy2.context(precision=self.bits):
            for sample in self._samples(lambda panel: panel.rule, both=not trusting):
                for panel in sample.panels:
                    if not panel.rule or not (own := sample.sizes[panel.span].sum()):
                        continue
                    left = np.abs(panel.rule.nulls.dot(sample.terms[panel.span])).sum(axis=1).max()
                    new = max(1.7 * _digits(left / own), 0.0), 0.0 if panel.thin else _digits(own / sample.total)
                    # An integrand as small as the errors is most likely only those, as an equation is at its root.
                    doubtful = trusting and sum(new) < self.digits
                    if not (doubtful and _digits(own / sample.mass(panel)) > self.digits - 2):
                        found[panel.key] = min(found.get(panel.key, new), new, key=sum)
        return found

    def finer(self, growth: Growth) -> "Plan":
        resolved, tails = self.resolved(growth.trusting), self.tails()
        waiting = growth.least == Growth.least and any(sum(found) < self.digits - 1 for found in resolved.values())
        # Far more bits than the digits call for, so that two plans cannot agree by making the same rounding error.
        spare = 6 if waiting and self.round > 1 else 17
        new = Plan(self.digits + growth.digits, self.round + 1, self.spare_bits + spare, self.degree)
        new.solutions = dict(self.solutions)
        for key, level in self.levels.items():
            digits, slack = resolved.get(key, (math.inf, 0.0))
            size, before = level.before or (math.inf, 0.0)
            if waiting and size < level.size and min(digits, before) + slack > new.digits + 3:
                # While other rules catch up, one that was ample twice takes turns with the one before it.
                new.levels[key] = replace(level, size=int(size), before=(level.size, digits))
            else:
                new.levels[key] = new._grown(level, digits, new.digits - slack, growth)
        new.stretches = dict(self.stretches)
        for key, digits in tails.items():
            if digits < self.digits - 1:
                old = self.stretches.get(key, Stretch())
                stuck = digits < old.digits + 1
                factor = min(3.0, (self.digits + 2) / max(digits, 1e-3))
                new.stretches[key] = Stretch(old.factor * factor, old.failures + 1 if stuck else 0, max(digits, 0))
        return new

    def sharper(self, base: Base) -> "Plan":
        """A plan that reaches as far in one variable, and takes all else to many more digits."""
        ends = {(key[0], sign) for key in self.levels for sign in (-1, 1)} | self.stretches.keys()
        stretches = {
            key: Stretch(self.stretches.get(key, Stretch()).factor * (1 if key[0] is base else 2)) for key in ends
        }
        levels = {
            key: Level(old.kind, old.size if key[0] is base else self._offered(old.kind, 2 * old.size))
            for key, old in self.levels.items()
        }
        return Plan(self.digits, self.round, self.spare_bits + 64, self.degree, levels, stretches)

    def left_at_ends(self, base: Base) -> Scalar:
        """The size of the integrands at the last few nodes, wherever the range of a variable was cut short."""

        def ends(panel: Panel) -> list[Tail]:
            return [tail for tail in panel.tails if tail.key[0] is base]

        panels = ((sample.sizes[panel.span], ends(panel)) for sample in self._samples(ends) for panel in sample.panels)
        return sum(rows[:: -tail.sign][:3].sum() for rows, tails in panels for tail in tails)

    def shares_a_rule(self, other: "Plan") -> bool:
        """Then the two make the same error. It happens when an evaluation raises a rule in both."""
        pairs = ((level, other.levels[key]) for key, level in self.levels.items() if key in other.levels)
        return any((a.kind, a.size) == (b.kind, b.size) for a, b in pairs)

    def resolves(self) -> bool:
        """Whether every integrand looked resolved."""
        return all(digits + slack >= self.digits - 1 for digits, slack in self.resolved().values())

    def _grown(self, level: Level, digits: float, target: float, growth: Growth) -> Level:
        size, before = level.size, level.before
        short = digits < target
        wanted = max(size + 1, size * max(growth.least, min(growth.most, (target + 2) / (digits + 2))))
        if self.degree:  # a rule is exact for polynomials long before they look resolved
            most = max(size + 4, self.degree + 4) if size < 2 * self.degree + 4 else 1.6 * size
            wanted = min(wanted, max(most, size * growth.least))
        if level.kind == HERMITE and wanted > (min(2 * self.digits + 10, 48) if short else 64) + 2 * self.degree:
            return Level(TRAPEZOID, self._offered(TRAPEZOID, 2.6 * self.digits + 12))
        if level.kind == GAUSS and short and before and before[1] < math.inf and size >= min(16 + 16 * self.degree, 96):
            # Digits that grow slower than the rule does betray a singular end.
            algebraic = digits < before[1] * math.sqrt(size / before[0]) and (digits > 2 or size >= 64)
            if algebraic:
                return Level(TANH_SINH, self._offered(TANH_SINH, max(3.5 * self.digits, 2 * size * (size > 64))))
        return Level(level.kind, self._offered(level.kind, wanted), (size, digits))

    def diverging(self) -> Base | None:
        """A variable in which reaching further out has stopped helping."""
        return next((key[0] for key, stretch in self.stretches.items() if stretch.failures >= 3), None)


def _digits(small: Scalar) -> float:
    if not 0 < small < math.inf:
        return 0.0 if small else math.inf
    if isinstance(small, np.floating):
        return float(-np.log10(small))
    exponent, mantissa = gmpy2.frexp(gmpy2.mpfr(small))
    return -math.log10(mantissa) - exponent * math.log10(2)
