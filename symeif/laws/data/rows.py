"""The measure of an empirical law or a kernel density estimate: a mixture over the rows of the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp
from gmpy2 import mpq

from ...errors import SymEIFError
from ...integration import graph as g
from ...integration.arithmetic.arrays import Array, Scalar
from ...integration.graph import ONE, Node
from ...integration.quadrature.breaks import coefficients, remembered
from ...language.variables import Continuous, Variable, listed, named
from ...numbers import exact, real_number
from ..lowering import Lowering
from ..measures import Atom, Chain, Fixed, Measure, Single
from ..sampling import Draws, Sampler, draw
from .frames import read_data, variables_in

_REMEDY = "Use Law.kde, which has a density, or let one_step fit the nuisances with learners."
_BULK = 40  # in bandwidths, how far from the median one shared grid reaches


def typed(values: Array) -> list[Scalar]:
    """Floats as the exact numbers that they stand for."""
    distinct, places = np.unique(values, return_inverse=True)
    numbers = [mpq(x.p, x.q) for x in map(exact, distinct.tolist())]
    return [numbers[k] for k in places]


def row_index(columns: Array, total: int) -> tuple[Single, list[Node]]:
    """A hidden variable that runs over the distinct rows, with mass count / total, and each column's value there."""
    rows, counts = np.unique(columns, axis=0, return_counts=True)
    index, keys = g.symbol(sp.Dummy("row")), np.arange(len(rows), dtype=float)
    mass = g.lookup(g.Table(keys, [mpq(int(count), total) for count in counts]), index)
    base = g.Base(index, mass, values=tuple(map(g.const, range(len(rows)))))
    return Single(base), [g.lookup(g.Table(keys, typed(column)), index) for column in rows.T]


@remembered
def _costly(node: Node, x: Node) -> bool:
    """Whether each value of x costs an integral or a solve."""
    return x in node.free and (node.op in ("integral", "solve", "call") or any(_costly(arg, x) for arg in node.args))


def _bell(x: Node, centre: Node, width: Node) -> Node:
    exponent = g.power(x - centre, g.const(2)) * (g.const("-1/2") / (width * width))
    return g.function("exp", exponent) * (ONE / (width * Lowering()(sp.sqrt(2 * sp.pi))))


def _ends(x: Node) -> list[Node | None]:
    return [Lowering()(end) if end.is_finite else None for end in (x.data.space.inf, x.data.space.sup)]


def _kernel(x: Node, centre: Node, width: Node) -> Single:
    """A normal kernel with its mirror image at each finite end, scaled to mass one."""
    lower, upper = _ends(x)
    density = _bell(x, centre, width)
    if lower is None and upper is None:
        return Single(g.Base(x, density, normal=(centre, width)))
    steep = g.const(-2) / (width * width)
    density *= g.add(ONE, *(g.function("exp", (x - end) * (steep * (centre - end))) for end in (lower, upper) if end))
    if lower and upper:
        reaches, unit = (upper + upper - lower - centre, centre + upper - lower - lower), width * Lowering()(sp.sqrt(2))
        density *= g.const(2) / g.add(*(g.function("erf", reach / unit) for reach in reaches))
    return Single(g.Base(x, density, lower, upper))


@dataclass(frozen=True, eq=False)
class Rows:
    """Mass 1/total at each row: a kernel in the variables that have a width, and a point in the others.

    Integrating kernel by kernel evaluates the integrand near every row. Where that costs a sum over the rows itself,
    the variable is integrated on one shared grid instead, against its marginal density.
    """

    columns: Mapping[Node, Array]
    widths: Mapping[Node, Node]
    total: int
    _kept: dict[Any, Any] = field(default_factory=dict)

    @property
    def own(self) -> Sequence[Node]:
        return list(self.columns)

    def chain(self, symbols: Sequence[Node]) -> tuple[Single, Chain]:
        """The law of a row's index, and that of these variables given the index."""
        # Where rows are distinct anyway, one index for all lets every sum share the kernels' values.
        key = tuple(self.columns if any(x in self.widths for x in symbols) else symbols)
        if key not in self._kept:
            index, centres = row_index(np.column_stack([self.columns[x] for x in key]), self.total)
            self._kept[key] = index, {x: self._factor(x, centre) for x, centre in zip(key, centres)}
        index, factors = self._kept[key]
        return index, Chain(tuple(factors[x] for x in symbols))

    def _factor(self, x: Node, centre: Node) -> Measure:
        if x in self.widths:
            return _kernel(x, centre, self.widths[x])
        return Atom(x, centre, _REMEDY if isinstance(x.data, Continuous) else None)

    def joint(self, body: Node, fixed: Fixed) -> Node:
        used = [x for x in self.columns if x in fixed or x in body.free]
        if not used:
            return body
        loose = [x for x in used if x not in fixed]
        alone = sum(x in self.widths for x in used) == 1
        for x in loose:
            if x in self.widths and (_costly(body, x) or (alone and not coefficients(body, x, 12))):
                return self._on_grid(body, fixed, x)
        if cells := [x for x in loose if not isinstance(x.data, Continuous) and _costly(body, x)]:
            return self._over_cells(self.joint(body, fixed.union(cells)), cells)
        index, chain = self.chain(used)
        result = Chain((index, *chain.factors)).joint(body, fixed)
        result = self._tabulated(result, [x for x in used if x in fixed], index)
        return g.weight(result) if g.weight(body) is body else result

    def _over_cells(self, body: Node, symbols: Sequence[Node]) -> Node:
        """The sum over the values that these variables take together."""
        index, chain = self.chain(symbols)
        return g.integral(index.base, chain.joint(body, frozenset()) / index.base.density)

    def _tabulated(self, result: Node, given: Sequence[Node], rows: Single) -> Node:
        """A function of a few discrete values, computed once for each and then looked up."""
        if not given or not set(result.free) <= set(given) or any(x in self.widths for x in given):
            return result
        index, chain = self.chain(given)
        if 8 * len(index.base.values or ()) > len(rows.base.values or ()):
            return result
        here = chain.joint(ONE, frozenset(given))
        return g.integral(index.base, here * chain.joint(result, frozenset()) / index.base.density)

    def _split(self, x: Node) -> "list[Rows]":
        """The rows whose x lies in the bulk and the rest; just this measure if all do."""
        if (x, "split") not in self._kept:
            values = self.columns[x]
            near = np.abs(values - np.sort(values)[len(values) // 2]) <= _BULK * float(self.widths[x].data)
            parts = ({s: column[chosen] for s, column in self.columns.items()} for chosen in (near, ~near))
            self._kept[x, "split"] = [] if near.all() else [Rows(part, self.widths, self.total) for part in parts]
        return self._kept[x, "split"]

    def _on_grid(self, body: Node, fixed: Fixed, x: Node) -> Node:
        if parts := self._split(x):  # one grid would step over the outliers
            index, chain = parts[1].chain([s for s in self.columns if s in fixed or s in body.free])
            return parts[0]._on_grid(body, fixed, x) + Chain((index, *chain.factors)).joint(body, fixed)
        if (x, "grid") not in self._kept:
            self._kept[x, "grid"] = _grid(x, self.columns[x], float(self.widths[x].data))
        base, scale = self._kept[x, "grid"]
        return g.integral(base, scale * self.joint(body, fixed | {x}))


def _grid(x: Node, values: Array, width: float) -> tuple[g.Base, Node]:
    """Evenly spread nodes over the data and their tails, and the factor that turns their measure into length."""
    lower, upper = _ends(x)
    space = x.data.space
    if lower and upper and float(space.sup - space.inf) < np.ptp(values) + 20 * width:
        return g.Base(x, ONE, lower, upper, plain=True), ONE
    middle = values[np.argmin(np.abs(values - (values.min() + values.max()) / 2))]
    centre, spread = g.const(middle), g.const(np.abs(values - middle).max() / 7 + 1.25 * width)
    bell = _bell(x, centre, spread)
    inside = [g.compare(">=", a, b) for a, b in ((x, lower), (upper, x)) if a and b]
    return g.Base(x, bell, normal=(centre, spread)), g.mul(*inside) / bell


@draw.register
def _(measure: Rows, known: Draws, n: int, sampler: Sampler) -> Draws:
    index, chain = measure.chain(measure.own)
    found = draw(Chain((index, *chain.factors)), known, n, sampler)
    return {x: found[x] for x in measure.own}


def read_columns(data: Any, variables: Sequence[Any], columns: Any) -> dict[Variable, Array]:
    chosen = variables_in(data, variables, columns)
    observation = getattr(variables[0], "observation", None) if variables else None  # of a model with hidden variables
    found = read_data(data, chosen, columns, complete=observation and observation.completed)
    return {v: found.values(v) for v in chosen}


def reference_bandwidth(variable: Variable, values: Array, dimension: int) -> float:
    """The normal reference rule, with the smaller of two estimates of the scale."""
    if not np.ptp(values) > 0:
        raise SymEIFError(f"{variable} is the same in every row, so its density cannot be estimated. Give a bandwidth.")
    quartiles = np.subtract(*np.percentile(values, [75, 25])) / 1.349
    scale = min(values.std(ddof=1), quartiles or np.inf)
    return float(scale * (4 / ((dimension + 2) * len(values))) ** (1 / (dimension + 4)))


def bandwidths(found: Mapping[Variable, Array], bandwidth: Any) -> dict[Variable, sp.Rational]:
    """A user's bandwidth for each continuous variable, or else the reference one."""
    smooth = [v for v in found if isinstance(v, Continuous)]
    if isinstance(bandwidth, Mapping):
        given = {named(key, smooth): h for key, h in bandwidth.items()}
    else:
        given = {} if bandwidth is None else dict.fromkeys(smooth, bandwidth)
    if stray := [key for key in given if key not in smooth]:
        raise SymEIFError(f"bandwidth has the key {listed(stray)}, which is not a continuous variable of this law.")
    widths = {}
    for v in smooth:
        h = given[v] if v in given else f"{reference_bandwidth(v, found[v], len(smooth)):.3g}"
        widths[v] = real_number(h, f"The bandwidth of {v}")
        if not widths[v] > 0 or not widths[v].is_Rational:
            raise SymEIFError(f"The bandwidth of {v} must be a positive decimal or fraction, not {h}.")
    return widths
