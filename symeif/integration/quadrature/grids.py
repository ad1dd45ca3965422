"""The nodes and weights of one variable, for every value of the outer variables at once."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...budget import Limits, current_limits, require
from ...errors import NoConvergence
from .. import graph as g
from ..arithmetic.arrays import Array, Floats, bits_for
from ..evaluator import Env, Evaluator, Value
from ..graph import Base, Node
from ..solvers.find_roots import crossings
from . import charts
from . import rules as quadrature_rules
from .breaks import END_BITS, Cuts, only_compared, rough, tame
from .grid_axis import GridAxis
from .plan import GAUSS, HERMITE, TANH_SINH, TRAPEZOID, Level, Panel, Tail

ROOT_TWO_PI = g.function("sqrt", g.const(2) * g.function("acos", g.const(-1)))


class NarrowPeak(Exception):
    """A peak needs panels of its own, and the inputs that place it were left out."""


@dataclass
class Grid:
    points: Value
    weights: Value
    panels: list[Panel]


def _sliver_size(digits: float, digits_a_node: float) -> int:
    return max(3, math.ceil(digits / digits_a_node)) if digits_a_node else 0


class Builder(GridAxis):
    """Builds the grid of `base` along `axis`, counted from the last, on which no outer variable lies."""

    def __init__(self, engine: Evaluator, base: Base, env: Env, axis: int, like: Value) -> None:
        super().__init__(engine, env, axis, like)
        self.base, self.numbers, self.plan = base, engine.numbers, engine.plan
        self.closed: set[int] = set()  # the sides on which a bound ends an open chart

    def build(self, cuts: Cuts) -> Grid:
        self.engine.work_as(self.like)
        base, panels, measure = self.base, list[Panel](), None
        if base.values is not None:
            x = self.join([self.array(value) for value in base.values])
        elif base.counting:
            x, panels = self._window(cuts)
            lower, upper = self._ends()
            inside = (x >= (x if lower is None else lower)) & (x <= (x if upper is None else upper))
            measure = None if inside.all() else np.where(inside, self.numbers.one, self.numbers.zero)
        elif base.level is not None:
            x, measure = self._roots(base.level, cuts)
        else:
            x, measure, panels = self._continuous(cuts)
        points = self.like.holding(x)
        if base.normal is None:
            density = self.engine.value(base.density, {**self.env, base.symbol: points}).array
            self.engine.work_as(self.like)
            measure = density if measure is None else np.where(measure == 0, self.numbers.zero, measure * density)
        assert measure is not None
        if self.engine.fixed and base.continuous:  # with no more precision to be had, drop nodes that fell on a pole
            measure = np.where(np.abs(measure) == math.inf, self.numbers.zero, measure)
        if measure.ndim <= self.axis or measure.shape[-1 - self.axis] == 1:
            measure = measure * self.along(self.numbers.array([1] * x.shape[-1 - self.axis]))
        weights = self.like.holding(measure)
        if isinstance(zeros := weights.zeros(), np.ndarray) and any(panel.tails for panel in panels):
            by_node = np.moveaxis(zeros, -1 - self.axis, 0).reshape(zeros.shape[-1 - self.axis], -1)
            for panel in panels:
                panel.weighted = np.flatnonzero(~by_node[panel.span].all(axis=1)).tolist()
        points.masses = (*{id(m): m for value in self.env.values() for m in value.masses}.values(), measure)
        return Grid(points, weights, panels)

    def _ends(self) -> tuple[Array | None, Array | None]:
        """The ends of the support; None where it has none."""
        lower, upper = (None if end is None else self.array(end) for end in (self.base.lower, self.base.upper))
        return lower, upper

    def _bulk(self, place: Any) -> charts.Bulk:
        """The bulk of the density in a coordinate u. `place(u)` gives x and dx/du in floats."""
        engine, base = self.engine.in_floats(), self.base
        key: Any = base.symbol, base.lower, base.upper, base.counting
        kept = base.density.notes
        if given := [self.env[s] for s in base.free]:  # it outlasts a grid whose cuts move with a Newton iterate
            kept, key = self.engine.scopes[max(value.depth for value in given)], (base, self.ndim, *given)
        if key in kept:
            return kept[key]
        shape = charts.log_shape(base.density, base.symbol)
        outer = {s: self.numbers.floats(self.env[s].array) for s in base.free}
        if only_compared(base.density, base.symbol):  # then one bulk suits them all
            outer = {s: np.nanquantile(values, [0.5], method="lower") for s, values in outer.items()}

        def height(u: Array) -> Array:
            x, slope = place(u)
            with np.errstate(all="ignore"):
                logs = engine.arrays([shape], {**outer, base.symbol: x})[0] + np.log(slope) + 0 * u
            return np.where(np.isfinite(logs), logs, -np.inf)

        kept[key] = charts.find_bulk(height, self.ndim if base.free else 1, base.symbol, base.counting)
        return kept[key]

    def _window(self, cuts: Cuts) -> tuple[Array, list[Panel]]:
        """The integers that carry the mass, and as many again beyond the outermost cuts."""
        least, greatest = self._ends()
        lower = -np.inf if least is None else self.numbers.floats(least)
        upper = np.inf if greatest is None else self.numbers.floats(greatest)

        def place(u: Array) -> tuple[Array, Array]:
            x = np.round(u)
            return np.clip(x, lower, upper), np.exp(-3 * np.abs(x - np.clip(x, lower, upper)))

        bulk, ends, tails = self._bulk(place), [], []
        marks = [self.numbers.floats(self.array(point)).ravel() for point in cuts.points]
        for sign, limit in ((-1, np.min(lower)), (1, np.max(upper))):
            reach = bulk.reach(sign, math.log(10) * (self.plan.digits + 3)) * self.plan.stretch((self.base, sign))
            reach = reach + 3 + self.plan.round
            places = sign * np.concatenate([bulk.centre[np.isfinite(bulk.top)], *marks])
            centre, places = (sign * bulk.centre)[np.isfinite(bulk.top)].max(), places[np.isfinite(places)]
            outermost = places[places < centre + 1e5].max()  # mass further out than that is beyond any precision
            far = math.ceil(min(outermost + reach[np.isfinite(bulk.top)].max(), 1e18))
            ends.append(sign * min(far, sign * limit))
            tails += [Tail((self.base, sign), sign, False)] if far < sign * limit else []
        size = int(ends[1] - ends[0]) + 1
        remedy = "The law's tail is too heavy to sum: give the variable finitely many values"
        require("nodes", size * 10, f"operations to sum over {self.base.symbol}", remedy)
        x = self.along(self.numbers.array(np.arange(ends[0], ends[1] + 1)))
        return x, [Panel(None, Level(GAUSS, size), None, slice(0, size), False, tails)]

    def _chart(self, cuts: Cuts) -> charts.Linear:
        base, (lower, upper) = self.base, self._ends()
        if base.normal:
            mean, deviation = map(self.array, base.normal)
            deviation = np.where(deviation > 0, deviation, self.numbers.nan)
            return charts.Normal(self.numbers, mean, deviation, self.array(ROOT_TWO_PI))
        between = None if lower is None or upper is None else charts.Linear(lower, np.maximum(lower, upper))
        if between and (base.plain or tame(base.density, base.symbol)):
            return between
        in_floats = charts.Unfolded(Floats(), *(e if e is None else self.numbers.floats(e) for e in (lower, upper)))
        bulk = self._bulk(in_floats.unfold)
        if between and not rough(base.density, base.symbol):
            in_floats.place(bulk)
            if not (in_floats.scale() < self.numbers.floats(between.scale()) / 10).any():
                return between
        start, sign = (lower, 1) if upper is None else (upper, -1)
        if start is not None and not between and not cuts.singular and charts.Ray.suits(bulk, sign):
            return charts.Ray(self.numbers, start, sign, bulk)
        chart = charts.Unfolded(self.numbers, lower, upper)
        chart.place(bulk)
        return chart

    def _window_chart(self, chart: charts.Linear, cuts: Cuts) -> charts.Window | None:
        """For an integrand on the whole line that is zero outside a range much narrower than the law."""
        signs = [sign for sign, _ in cuts.bounds]
        if not isinstance(chart, charts.Unfolded) or self.base.ends or sorted(signs) != [-1, 1]:
            return None
        lower, upper = (self.array(cuts.bounds[signs.index(sign)][1]) for sign in (-1, 1))
        narrow = (upper > lower) & ((upper - lower) * 7 < chart.width)
        return charts.Window(lower, upper, chart.scale()) if narrow.all() else None

    def _end(self, chart: charts.Linear, sign: int, outermost: Array | None) -> Array:
        end = chart.end(sign, self.plan.digits, self.plan.stretch((self.base, sign)), outermost)
        if isinstance(chart, charts.Unfolded):
            self.engine.demand(chart.bits_at(sign, end) + 12)
        return end

    def _edges(self, chart: charts.Linear, places: list[Array]) -> Array:
        """The panels' edges in the chart's coordinate, in order. A cut outside the support leaves an empty panel."""
        lower, upper = self._end(chart, -1, None), self._end(chart, 1, None)
        self.span = np.abs(lower) + 1 if self.base.plain else chart.span(lower, upper)  # a kernel is a sliver of that
        if not places:
            return self.join([lower, upper])
        x = self.join(places)
        v = chart.coordinate(x)
        if chart.open:
            usable = np.isfinite(self.numbers.floats(v))
            if np.any(usable & ((v < 3 * lower) | (v > 3 * upper))):  # keep the bulk of the law in a panel of its own
                v, usable = self.join([v, lower, upper]), self.join([usable, lower == lower, upper == upper])
            inside = np.where(usable, v, self.numbers.zero)
            lower = self._end(chart, -1, inside.min(axis=-1 - self.axis, keepdims=True))
            upper = self._end(chart, 1, inside.max(axis=-1 - self.axis, keepdims=True))
            v = np.where(usable, v, lower)
        else:
            v = np.where(v > lower, np.where(v < upper, v, upper), lower)
        return self.join([lower, np.sort(v, axis=-1 - self.axis), upper])

    def layout(self, cuts: Cuts) -> tuple[charts.Linear, Array]:
        """A continuous variable's chart, and the edges of its panels there."""
        chart = self._chart(cuts)
        chart = self._window_chart(chart, cuts) or chart
        self.closed = set(chart.closed)
        places = [self.array(point) for point in cuts.points]
        for centre, width, degree in cuts.peaks:
            if (self.array(width) * (40 if degree == 2 else 200) < chart.scale()).any():
                if not self.env.keys() >= set(centre.free):
                    raise NarrowPeak
                reach = math.ceil((degree * math.log(10) * (self.plan.digits + 3)) ** (1 / degree))
                places += [self.array(centre) + k * self.array(width) for k in (-reach, 0, reach)]
        edges = self._edges(chart, places)
        if found := [root for switch in cuts.switches for root in self._search(switch, chart, edges)]:
            edges = self._edges(chart, places + found)
        for sign, bound in cuts.bounds:
            edges = self._clipped(chart, edges, sign, self.array(bound))
        return chart, edges

    def _clipped(self, chart: charts.Linear, edges: Array, sign: int, bound: Array) -> Array:
        """The edges with every panel beyond a bound left empty."""
        v = chart.coordinate(bound)
        beyond = (edges > v) if sign > 0 else (edges < v)
        if chart.open and np.isfinite(self.numbers.floats(v)).all():
            self.closed.add(sign)
        elif chart.open:
            return edges  # the bound leaves the support somewhere, so the end stays open
        return (
            np.where(beyond, v, edges) if chart.open else np.where(beyond, np.clip(v, chart.lower, chart.upper), edges)
        )

    def _continuous(self, cuts: Cuts) -> tuple[Array, Array, list[Panel]]:
        chart, edges = self.layout(cuts)
        if edges.shape[-1 - self.axis] == 2 and isinstance(chart, charts.Normal):
            level = self.plan.level(key := (self.base, (charts.Normal, 1), 0), HERMITE, 4)
            if level.kind == HERMITE:
                rule = self._rule(level, None)
                x = chart.mean + chart.deviation * self.along(rule.nodes)
                panel = Panel(key, level, rule, slice(0, level.size), False, [])
                return x, self.along(rule.weights), [panel]
        v, weights, panels = self._panels(chart, edges, cuts)
        x, slope = chart.point(v)
        return x, weights if slope is None else np.where(weights == 0, self.numbers.zero, weights * slope), panels

    def _panels(self, chart: charts.Linear, edges: Array, cuts: Cuts) -> tuple[Array, Array, list[Panel]]:
        sides = [self.pick(edges, slice(k, k + 1)) for k in range(edges.shape[-1 - self.axis])]
        starts = sides
        if cuts.poles and not (self.engine.fixed or self.numbers.duals):  # two cuts that differ by rounding are one
            starts = [
                side + np.abs(side) * (self.numbers.one * 2) ** (4 - self.engine.context.precision) for side in sides
            ]
        filled = [k for k in range(len(sides) - 1) if (starts[k] < sides[k + 1]).any()] or [0]
        poles = [chart.coordinate(self.array(pole)) for pole in cuts.poles]
        nodes, weights, panels, used, digits = [], [], [], 0, self.plan.digits
        open_sides = {-1, 1} - self.closed if chart.open else set()
        for k in filled:
            half = (sides[k + 1] - sides[k]) / 2
            thin = self._digits_a_node(half)
            whole = len(filled) == 1 and not cuts.bounds
            # The key is the same whatever the plan's digits, so that each plan's rule follows from the last one's.
            key: Any = (
                self.base,
                (type(chart), 1 if whole else len(sides) - 1),
                0 if whole else k,
                _sliver_size(30, thin),
            )
            if whole and len(open_sides) == 2:
                level = self.plan.level(key, TRAPEZOID, 15 + 1.5 * min(digits, 40))
            elif any(((pole == sides[k]) | (pole == sides[k + 1])).any() for pole in poles):
                level = self.plan.level(key := (*key, "pole"), TANH_SINH, 3.5 * digits)
            else:
                level = self.plan.level(key, GAUSS, _sliver_size(digits, thin) or chart.first_size(digits))
            rule = self._rule(level, key)
            nodes.append((sides[k] + half) + half * self.along(rule.nodes))
            weights.append(half * self.along(rule.weights))
            tails = [
                Tail((self.base, s), s, True) for s, end in ((-1, 0), (1, -1)) if s in open_sides and k == filled[end]
            ]
            if level.kind == TANH_SINH:
                tails += [Tail((*key, "ends"), sign, False) for sign in (-1, 1)]
                self.engine.demand(
                    bits_for(self._depth(key)) + charts.bits_to_tell(self.numbers, *sides[k : k + 2]) + 12
                )
            panels.append(Panel(key, level, rule, slice(used, used + len(rule.nodes)), bool(thin), tails))
            used += len(rule.nodes)
        return self.join(nodes), self.join(weights), panels

    def _digits_a_node(self, half: Array) -> float:
        """What each node should gain in a panel that is a sliver of the range; 0 for any other."""
        shares = self.numbers.floats(half / self.span)
        share = max(shares[shares == shares].max(initial=0), 1e-300)
        thin = share < (0.1 if self.base.plain else 5e-3)  # a plain density spends no nodes of its own
        return -2 * math.log10(share) if thin else 0

    def _depth(self, key: Any) -> float:
        """To how many digits a tanh-sinh rule approaches its ends."""
        wanted = (self.plan.digits + 4) * self.plan.stretch((*key, "ends"))
        return min(wanted, 15.0) if self.engine.fixed else wanted

    def _rule(self, level: Level, key: Any) -> quadrature_rules.Rule:
        bits = self.engine.bits
        if level.size > (
            most := (3000 + 30 * self.plan.digits) * min(30, max(1, current_limits().nodes / Limits.nodes))
        ):
            raise NoConvergence(
                f"The integral over {self.base.symbol} has not settled with {most:.0f} nodes in one panel. Its "
                "integrand may oscillate, have many jumps, or be singular inside its range. Ask for fewer digits, "
                "mark the trouble spots with Piecewise, or allow more: `with symeif.limits(nodes=5e7): ...`"
            )
        if level.kind == GAUSS:
            rule = quadrature_rules.legendre(level.size, bits)
        elif level.kind == HERMITE:
            rule = quadrature_rules.hermite(level.size, 64 * math.ceil(bits / 64))
        elif level.kind == TRAPEZOID:
            rule = quadrature_rules.trapezoid(level.size, bits)
        else:
            rule = quadrature_rules.tanh_sinh(level.size, self._depth(key), bits)
        return rule.rounded(self.numbers) if isinstance(self.numbers, Floats) else rule

    def _search(self, switch: Node, chart: charts.Linear, edges: Array) -> list[Array]:
        """The places where a switch with no closed-form root changes sign, from a scan of every panel."""
        steps = 24 + 8 * self.plan.round
        shares = (1 - np.cos(np.pi * (np.arange(steps + 1) * (1 - 2e-3) + 1e-3 * steps) / steps)) / 2
        shares = self.along(self.numbers.array([0, *shares, 1]))
        found = []
        for k in range(edges.shape[-1 - self.axis] - 1):
            left, right = self.pick(edges, slice(k, k + 1)), self.pick(edges, slice(k + 1, k + 2))
            x = self._just_inside(chart.point(left + (right - left) * shares)[0])
            self._resolve_ends(values := self._scan(switch, x), x)
            found += crossings(self.numbers, lambda at: self._scan(switch, at), x, -1 - self.axis, values)
        return found

    def _just_inside(self, x: Array) -> Array:
        """A scan with its ends moved in by a little more than their rounding, since a switch may jump at a cut."""
        unit, ends = (self.numbers.one * 2) ** (END_BITS - self.engine.bits), []
        for end, inner, nearer in ((0, 1, np.minimum), (-1, -2, np.maximum)):
            at, beside = (self.pick(x, slice(k, k + 1 or None)) for k in (end, inner))
            ends.append(nearer(at + (np.abs(at) + np.abs(beside - at) * 10**6) * unit * (inner - end), beside))
        return self.join([ends[0], self.pick(x, slice(1, -1)), ends[1]])

    def _resolve_ends(self, values: Array, x: Array) -> None:
        """A root that ε moves may lie within rounding of a cut. Then the cuts too must be precise enough for ε."""
        lacking = self.engine.fine_bits - self.engine.bits - self.plan.spare_bits
        if self.like.fine and lacking > 0:
            sizes = np.abs(self.numbers.real(np.broadcast_arrays(values, x)[0])).swapaxes(0, -1 - self.axis)
            if np.any(sizes[[0, -1]] * 10**6 < sizes[[1, -2]]):
                self.engine.demand(self.engine.bits + lacking)

    def _roots(self, level: Node, cuts: Cuts) -> tuple[Array, Array]:
        """The roots of `level`, padded to one length, and 1 for each that is a root and 0 for the padding."""
        chart, steps = self._chart(cuts), 16 + 4 * self.plan.round
        edges = self._edges(chart, [self.array(point) for point in cuts.points])
        shares = (1 - np.cos(np.pi * np.arange(1, steps) / steps)) / 2
        shares = self.along(self.numbers.array([0, 1e-12, *shares, 1 - 1e-12, 1]))
        sides = [self.pick(edges, slice(k, k + 1)) for k in range(edges.shape[-1 - self.axis])]
        scan = [chart.point(left + (right - left) * shares)[0] for left, right in zip(sides, sides[1:])]
        # An outer rule's nodes may lie far beyond the mass, and they too need their roots.
        (lower, upper), first, last = self._ends(), chart.point(sides[0])[0], chart.point(sides[-1])[0]
        reach = (last - first) * self.along(self.numbers.array([0.1, 0.3, 1, 3, 10]))
        below = first - self.pick(reach, slice(None, None, -1)) if lower is None else lower
        x = self.join([below, *scan, last + reach if upper is None else upper])
        roots = crossings(self.numbers, lambda at: self._scan(level, at), x, -1 - self.axis, self._scan(level, x))
        middle = (first + last) / 2
        x = self.join([*roots, *[middle * self.numbers.nan] * (2 - len(roots))])
        real = self.numbers.real
        miss, near = (np.abs(real(self._scan(level, real(x) + (last - first) * h))) for h in (0, 2.0**-20))
        found = miss * 8 < near  # and not a jump
        return np.where(found, x, middle), np.where(found, self.numbers.one, self.numbers.zero)

    def _scan(self, switch: Node, x: Array) -> Array:
        trial = self.engine.fresh(x, self.like)
        values = self.engine.value(switch, {**self.env, self.base.symbol: trial}).array
        self.engine.work_as(self.like)
        return values
