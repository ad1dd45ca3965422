"""The functions of one argument that a basis is made of: its cells, or polynomials orthonormal under the law."""

import itertools
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from ...budget import limits
from ...calculus.derivatives import partial
from ...calculus.regularity import bodies
from ...errors import SymEIFError
from ...integration import graph as g
from ...integration.arithmetic.arrays import Array, Floats, NeedsPrecision
from ...integration.engine import Engine
from ...integration.graph import ONE, Node
from ...integration.quadrature.antiderivatives import Antiderivative, tabulate
from ...integration.quadrature.breaks import cuts
from ...integration.quadrature.plan import Plan
from ...integration.refine import Ladder
from ...language.cells import cells_of
from ...language.nodes import Indicator, Operator, mean
from ...language.variables import Discrete, Variable, in_order, is_finite, variables_of
from ...laws.law import Law
from ...laws.lowering import Lowering, symbols
from ...numbers import exact

# What the polynomials are in: the argument; its distribution function, which suits exponential tails; or a bounded
# rational function of it, which suits heavy ones.
LINEAR, CHANCE, RATIONAL = COORDINATES = "linear", "chance", "rational"
_LEVEL = sp.Dummy("level", real=True)


def finite_values(arguments: Iterable[sp.Expr]) -> list[sp.Expr] | None:
    """Every value that some expressions take, if those are finitely many and known."""
    found = set()
    for argument in arguments:
        variables = in_order(argument.free_symbols)
        if argument.has(Operator, AppliedUndef) or not all(map(is_finite, variables)):
            return None
        found |= {argument.xreplace(cell) for cell in cells_of(variables)}
    return sorted(value for value in found if value.is_real)


class FiniteAxis:
    """An argument with finitely many values."""

    smooth = False

    def __init__(self, values: Sequence[sp.Expr]) -> None:
        self.values, self.count = list(values), len(values)
        self._keys = np.array(values, dtype=float)

    def cell(self, argument: Node) -> Node:
        """The number of the value that the argument has, or −1."""
        return g.apply(self._find, argument)

    def _find(self, engine: Engine, array: Array) -> Array:
        x = engine.numbers.floats(array)
        slack = 1e-13 * np.abs(x) + 1e-300
        places = np.minimum(np.searchsorted(self._keys, x - slack), self.count - 1)
        return engine.numbers.array(np.where(np.abs(self._keys[places] - x) <= slack, places, -1))


class Polynomials:
    """An argument cut at `breaks` into cells, with polynomials that are orthonormal on each under the law."""

    smooth = True

    def __init__(self, setting: "BasisSetting", argument: sp.Expr, coordinate: str, broken: bool) -> None:
        self.setting, self.argument, self.coordinate = setting, argument, coordinate
        draws = setting.at_draws(setting.lower(argument))
        low, middle, high = np.percentile(draws, [16, 50, 84])
        scale = (high - low) / 2 or draws.std() or 1.0
        self._centre, self._scale = g.const(round(middle / scale, 2) * scale), g.const(scale)
        self._breaks = setting.breaks(argument) if broken else []
        self.count = len(self._breaks) + 1
        # The recurrence on each cell: p[k] = ((t − shift[k]) p[k − 1] − back[k] p[k − 2]) · gain[k], and p[0] = 1.
        self._shift, self._back, self._gain = ([np.zeros(self.count)] for _ in range(3))

    def cell(self, argument: Node) -> Node:
        return g.add(*(g.compare(">", argument, place) for place in self._breaks))

    def place(self, argument: Node) -> Node:
        """The coordinate t."""
        z = (argument - self._centre) / self._scale
        if self.coordinate == LINEAR:
            return z
        if self.coordinate == RATIONAL:
            return z / g.function("sqrt", g.const(6) + z * z)
        if self._chance:
            return g.const(2) * g.apply(self._chance, z) - ONE
        chance = self.setting.lower(mean(Indicator(self.argument <= _LEVEL)))
        return g.substitute(g.const(2) * chance - ONE, {g.symbol(_LEVEL): argument})

    @cached_property
    def _chance(self) -> Antiderivative | None:
        """The distribution function of the standardised argument as a table, if its density is smooth enough."""
        setting, z, digits = self.setting, g.symbol(_LEVEL), self.setting.digits + 4
        precision, found = Ladder(digits), list[Array]()

        def density(places: Array) -> Array:
            def run(engine: Engine) -> Array:
                found[:] = engine.arrays([shifted], {**setting.law.inputs, z: places})
                return found[0]

            precision.settle(run)
            return np.broadcast_to(found[0], places.shape) - 1

        space = self.argument.space if isinstance(self.argument, Variable) else sp.S.Reals
        centre, scale = float(self._centre.data), float(self._scale.data)
        marks = [(float(x[0]) - centre) / scale for x in setting.roughly(self._breaks, {})]
        with suppress(SymEIFError), limits(nodes=1e6):
            slope = setting.lower(partial(mean(Indicator(self.argument <= _LEVEL)), _LEVEL))
            shifted = ONE + self._scale * g.substitute(slope, {z: self._centre + self._scale * z})
            return tabulate(
                density, marks, ((float(space.inf) - centre) / scale, (float(space.sup) - centre) / scale), digits
            )
        return None

    def table(self, engine: Engine, cell: Array, t: Array, degree: int, order: int = 0) -> list[Array]:
        """The polynomials up to a degree, or their derivatives of some order."""
        cell = np.nan_to_num(engine.numbers.floats(cell)).astype(int)
        parts = self._shift, self._back, self._gain
        shifts, backs, gains = (engine.numbers.array(part[: degree + 1])[:, cell] for part in parts)
        found: list[Array] = []
        for times in range(order + 1):
            lower, found = found, [t * 0 + int(not times)]
            for k in range(1, degree + 1):
                value = (t - shifts[k]) * found[-1]
                value = value - backs[k] * found[-2] if k > 1 else value
                found.append((value + times * lower[k - 1] if times else value) * gains[k])
        engine.work += 4 * degree * t.size
        return found

    def reach(self, degree: int) -> None:
        """Extend the recurrence, by Stieltjes' procedure. Its numbers need only be roughly right."""
        while (k := len(self._shift)) <= degree:
            square, first = self._moments(k - 1)
            self._shift.append(np.divide(first, square, out=np.zeros(self.count), where=square > 0))
            self._back.append(np.divide(1, self._gain[-1], out=np.zeros(self.count), where=self._gain[-1] > 0))
            self._gain.append(np.ones(self.count))
            square = self._moments(k)[0]
            self._gain[-1] = np.where(square > 1e-13, np.maximum(square, 1e-13) ** -0.5, 0)  # few values, few degrees

    def _moments(self, degree: int) -> tuple[Array, Array]:
        """E[p²] and E[t·p²] on each cell."""
        u, which = self.setting.lower(self.argument), g.symbol(sp.Dummy("cell"))
        cell, t = self.cell(u), self.place(u)
        halves = g.where(g.compare(">", u, self._centre), ONE, ONE)  # a cut, which brings rules that suit any degree
        inside = g.compare("==", cell, which) * halves
        p = g.apply(lambda engine, cell, t: self.table(engine, cell, t, degree)[-1], cell, t)
        bodies = inside, inside * p * p, inside * p * p * t
        nodes = [self.setting.law.measure.joint(body, frozenset()) for body in bodies]
        mass, square, first = self.setting.roughly(nodes, {which: np.arange(self.count)})
        share = np.divide(1, mass, out=np.zeros(self.count), where=mass > 0)
        return np.nan_to_num(square * share), np.nan_to_num(first * share)


Axis = FiniteAxis | Polynomials


@dataclass(eq=False)
class BasisSetting:
    """A law, a lowering under it with values for the unknowns, and the expressions at whose kinks bases break."""

    law: Law
    lower: Lowering
    kinked: sp.Tuple
    digits: int = 15  # of the matrices that will be taken

    def __post_init__(self) -> None:
        self._axes: dict[tuple[sp.Expr, str, bool], Polynomials] = {}
        self._engines = [Engine(Plan(30, round=3), fixed=53, numbers=Floats()), Engine(Plan(12, round=4))]

    def axis(self, arguments: Sequence[sp.Expr], coordinate: str, broken: bool = True) -> Axis:
        """The axis for a position at which a function gets these arguments.

        It should not be `broken` at kinks if the function is only ever seen through a smoothing integral.
        """
        if (values := finite_values(arguments)) is not None:
            return FiniteAxis(values)
        argument = next((x for x in arguments if variables_of(x)), None)
        if argument is None:
            raise SymEIFError(f"An unknown function is only ever taken at {arguments[0]}. Use an unknown number.")
        key = argument, LINEAR if isinstance(argument, Discrete) or bounded(argument) else coordinate, broken
        if key not in self._axes:
            self._axes[key] = Polynomials(self, *key)
        return self._axes[key]

    def roughly(self, nodes: Sequence[Node], inputs: dict[Node, Array]) -> list[Array]:
        """The nodes as floats, one for each entry of the inputs."""
        size = max(map(len, inputs.values()), default=1)
        try:
            found = self._engines[0].arrays(nodes, {**self.law.inputs, **inputs})
        except NeedsPrecision:
            found = self._engines[1].arrays(nodes, {**self.law.inputs, **inputs})
        return [np.broadcast_to(array.astype(float).ravel(), size) for array in found]

    @cached_property
    def draws(self) -> dict[Variable, Array]:
        kept = vars(self.law)
        if "_draws" not in kept:
            kept["_draws"] = self.law.sample(200, seed=0)
        return kept["_draws"]

    def at_draws(self, node: Node) -> Array:
        return self.roughly([node], {g.symbol(v): column for v, column in self.draws.items()})[0]

    def points(self, count: int) -> list[dict[Variable, sp.Expr]]:
        """Some typical observations."""
        return [{v: exact(column[k]) for v, column in self.draws.items()} for k in range(count)]

    def breaks(self, argument: sp.Expr) -> list[Node]:
        """The values of an argument at which its one infinite variable meets a kink, inside the support."""
        moving = [v for v in variables_of(argument) if not is_finite(v)]
        if len(moving) != 1 or argument.has(Operator):
            return []
        x, finite = g.symbol(moving[0]), in_order(variables_of(argument) - set(moving))
        density = self.law.origin.measure.joint(ONE, symbols(self.law.origin.variables))
        places = [place for body in (density, *self._kinks(moving[0])) for place in cuts(body, g.Base(x, ONE)).points]
        found: dict[float, Node] = {}
        for place, cell in itertools.product(places, cells_of(finite)):
            at = {g.symbol(v): self.lower(value) for v, value in cell.items()}
            if not (there := g.substitute(g.substitute(self.lower(argument), {x: place}), at)).free:
                found.setdefault(float(f"{self.roughly([there], {})[0][0]:.10g}"), there)
        if not len(levels := np.array(sorted(filter(np.isfinite, found)))):
            return []
        chances = self.roughly([self.lower(mean(Indicator(argument <= _LEVEL)))], {g.symbol(_LEVEL): levels})[0]
        return [found[at] for at, chance in zip(levels, chances) if 1e-9 < chance < 1 - 1e-9]

    def _kinks(self, variable: Variable) -> list[Node]:
        """Graphs that jump or bend in `variable` wherever the expressions do."""
        found = []
        for body in bodies(self.kinked):
            for part in body.atoms(Relational, sp.Abs, sp.Max, sp.Min):
                if variables_of(part) == {variable} and isinstance(part, sp.Eq | sp.Ne):
                    found += [self.lower(part.lhs - part.rhs > side) for side in (-sp.S.Half, sp.S.Half)]
                elif variables_of(part) == {variable}:
                    found.append(self.lower(part))
        return found


def bounded(argument: sp.Expr) -> bool:
    return all(v.bounded for v in variables_of(argument))
