"""The EIF of a finite problem by brute force, with no code from symeif or SymPy.

A problem is a script in the names of `Language`. The tangent space is the null space of the restrictions' Jacobian in
the cell masses and the unknowns, by complex steps. With an observation map it is E[s | O] over those scores s.
"""

import itertools
import operator
import zlib
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from math import prod
from types import SimpleNamespace

import numpy as np

STEP = 1e-30


class Unusable(Exception):
    """The problem is undefined, or too near a singular point for the null space to be its tangent space."""


def plain(value):
    """The value at the law itself, rounded so that it can be compared."""
    return round(float(np.real(np.ravel(value)[0])), 11)


def alike(*values):
    """Numbers that can be combined: fractions become floats beside arrays."""
    rounded = any(isinstance(value, np.ndarray) for value in values)
    return [float(value) if rounded and isinstance(value, Fraction) else value for value in values]


def divide(top, bottom):
    if plain(bottom) == 0:
        raise Unusable("a division by zero")
    return Fraction(top) / bottom if isinstance(top, int) and isinstance(bottom, int) else top / bottom


def _lifted(function, swap=False):
    return lambda self, other: combine(function, *((other, self) if swap else (self, other)))


def _compared(test):
    return lambda self, other: combine(lambda a, b: int(test(plain(a), plain(b))), self, other, event=True)


class Quantity:
    """A function of a point, which is a dict with a value for each name in `free`."""

    def __init__(self, rule, free, event=False):
        self.rule, self.free, self.event, self.known = rule, tuple(sorted(set(free))), event, {}

    def __call__(self, point):
        key = tuple(point[name] for name in self.free)
        if any(isinstance(value, np.ndarray) for value in key):
            return self.rule(point)
        if key not in self.known:
            self.known[key] = self.rule(point)
        return self.known[key]

    def subs(self, symbol, value):
        (name,), value = symbol.free, quantity(value)
        return Quantity(lambda point: self({**point, name: value(point)}), {*self.free} - {name} | {*value.free})

    __add__, __radd__ = _lifted(operator.add), _lifted(operator.add, True)
    __sub__, __rsub__ = _lifted(operator.sub), _lifted(operator.sub, True)
    __mul__, __rmul__ = _lifted(operator.mul), _lifted(operator.mul, True)
    __truediv__, __rtruediv__ = _lifted(divide), _lifted(divide, True)
    __pow__ = _lifted(operator.pow)
    __le__, __gt__ = _compared(operator.le), _compared(operator.gt)

    def __neg__(self):
        return 0 - self


def quantity(value):
    return value if isinstance(value, Quantity) else Quantity(lambda point: value, ())


def combine(function, *parts, event=False):
    parts = [quantity(part) for part in parts]
    free = [name for part in parts for name in part.free]
    return Quantity(lambda point: function(*alike(*(part(point) for part in parts))), free, event)


def symbol(name):
    return Quantity(lambda point: point[name], [name])


class Language:
    """The names that a script uses, at given cell masses and unknowns. With none, it is exact at the script's law."""

    def __init__(self, masses=None, unknowns=None):
        self.exact, self.masses, self.unknowns = masses is None, masses, dict(unknowns or {})
        self.values = {}

    def run(self, script):
        names = {name: getattr(self, name) for name in dir(self) if name[0].isupper() or name in ("density", "exp")}
        names["stats"] = self
        exec(script, names)
        self.names = names
        return SimpleNamespace(**names)

    def points(self):
        return [dict(zip(self.variables, cell)) for cell in self.masses]

    def Discrete(self, name, values):
        self.values[name] = list(values)
        return symbol(name)

    def Symbol(self, name):
        return symbol(name) if name == "t" else self.Function(name)()

    def Function(self, name):
        def value(*arguments):
            key = name, *map(plain, arguments)
            return self.unknowns.setdefault(key, Fraction(1 + zlib.crc32(repr(key).encode()) % 7, 4))

        return lambda *arguments: combine(value, *arguments)

    def Rational(self, top, bottom):
        return quantity(Fraction(top, bottom))

    def Law(self, *factors):
        self.variables = [variable.free[0] for variable, _ in factors]
        if self.exact:
            cells = itertools.product(*(self.values[name] for name in self.variables))
            masses = {c: prod(quantity(mass)(dict(zip(self.variables, c))) for _, mass in factors) for c in cells}
            self.masses = {cell: mass for cell, mass in masses.items() if mass}

    def Model(self, *variables, restrictions=(), unknowns=(), observed=None):
        return SimpleNamespace(restrictions=restrictions, observed=observed or variables)

    def Eq(self, left, right):
        found = _compared(operator.eq)(left, right)
        found.sides = left, right
        return found

    def Bernoulli(self, variable, chance):
        """As a restriction: its mean given all earlier variables."""
        earlier = self.variables[: self.variables.index(variable.free[0])]
        return self.Eq(self.E(variable, list(map(symbol, earlier))), quantity(chance))

    def Indicator(self, event):
        return combine(int, event)

    def exp(self, f):
        return combine(lambda value: np.exp(1.0 * value), f)

    def E(self, f, given=()):
        f, events, conditions = quantity(f), [c for c in given if c.event], [c for c in given if not c.event]

        def rule(point):
            top = bottom = 0
            for cell, mass in zip(self.points(), self.masses.values()):
                there = {**point, **cell}
                if all(e(there) for e in events) and all(plain(c(there)) == plain(c(point)) for c in conditions):
                    top, bottom = top + prod(alike(mass, f(there))), bottom + mass
            return divide(top, bottom)

        constants = [name for part in (f, *events) for name in part.free if name not in self.variables]
        return Quantity(rule, [*constants, *(name for condition in conditions for name in condition.free)])

    Pr = E

    def Cov(self, f, g, given=()):
        return self.E(f * g, given) - self.E(f, given) * self.E(g, given)

    def Var(self, f, given=()):
        return self.Cov(f, f, given)

    def density(self, of, given=()):
        of, t = of if isinstance(of, list) else [of], [symbol(f"level {k}") for k in range(9)]
        found = self.E(prod(self.Indicator(self.Eq(f, level)) for f, level in zip(of, t)), given)
        for f, level in zip(of, t):
            found = found.subs(level, f)
        return found

    def Root(self, equation, unknown):
        (name,) = unknown.free

        def rule(point):
            x = 0.0
            for _ in range(12):
                value = equation({**point, name: x})
                x = x - divide(1.0 * value, (plain(equation({**point, name: plain(x) + 1e-4})) - plain(value)) / 1e-4)
            return x

        return Quantity(rule, {*equation.free} - {name})

    def Independent(self, left, right, given=()):
        """Every covariance between the events {left = l} and {right = r} is zero."""

        def events(group):
            group = group if isinstance(group, list) else [group]
            levels = {tuple(plain(f(point)) for f in group) for point in self.points()}
            return [prod(self.Indicator(self.Eq(f, x)) for f, x in zip(group, level)) for level in sorted(levels)]

        return [self.Cov(f, g, given) for f in events(left) for g in events(right)]

    def gaps(self, restrictions):
        """Each restriction's left side less its right side, at each cell of the support."""
        parts = [gap for r in restrictions for gap in (r if isinstance(r, list) else [r.sides[0] - r.sides[1]])]
        keyed = [{tuple(p[name] for name in gap.free): p for p in self.points()} for gap in parts]
        return [gap(point) for gap, points in zip(parts, keyed) for point in points.values()]


@dataclass
class Answer:
    """The EIF at each observation and its variance, or None for both if the parameter is not identified."""

    eif: dict | None
    bound: float | None
    observations: list


def _decomposed(matrix):
    """Bases of a matrix's column space, row space and null space, and its singular values."""
    left, sizes, right = np.linalg.svd(matrix)
    if np.any((sizes > 1e-11) & (sizes < 1e-5)):
        raise Unusable("a rank is in doubt")
    rank = int(np.sum(sizes > 1e-8))
    return left[:, :rank], right[:rank].T, right[rank:].T, sizes[:rank]


def _seen(observed, point):
    """The observation at a point of the full data. A definition may use those before it."""
    for entry in (entry for entry in observed if entry.event):
        point = {**point, entry.sides[0].free[0]: entry.sides[1](point)}
    return tuple((entry.sides[0] if entry.event else entry)(point) for entry in observed)


class _Coordinates:
    """A script as a function of the masses of some cells and of its unknowns. `centre` has those of its law."""

    def __init__(self, script, every_cell=False):
        self.script, self.exact = script, Language()
        self.problem = self.exact.run(script)
        if any(self.exact.gaps(self.problem.model.restrictions)):
            raise Unusable("the law is outside the model")
        if every_cell:
            cells = itertools.product(*(self.exact.values[name] for name in self.exact.variables))
            self.exact = Language({cell: self.exact.masses.get(cell, Fraction(1, 1000)) for cell in cells})
            self.problem = self.exact.run(script)
            self.exact.gaps(self.problem.model.restrictions)
        self.problem.psi({})
        self.cells, self.keys = list(self.exact.masses), list(self.exact.unknowns)
        self.centre = np.array([*self.exact.masses.values(), *self.exact.unknowns.values()], dtype=float)

    def values(self, coordinates):
        """The total mass, the restrictions' gaps and the parameter, for each column of coordinates."""
        count = len(self.cells)
        language = Language(dict(zip(self.cells, coordinates)), dict(zip(self.keys, coordinates[count:])))
        moved = language.run(self.script)
        rows = [sum(coordinates[:count]) - 1, *language.gaps(moved.model.restrictions), moved.psi({})]
        return np.array([sum(alike(row, 0 * coordinates[0])) for row in rows])

    def slopes(self, centre):
        return self.values(centre[:, None] + 1j * STEP * np.eye(len(centre))).imag / STEP

    def into_model(self, x, scales):
        """Gauss and Newton's method, in which each coordinate moves in proportion to its scale."""
        for _ in range(30):
            if np.abs(gaps := self.values(x[:, None])[:-1, 0]).max() < 1e-14:
                break
            slopes = self.slopes(x)[:-1] * scales
            x = x - scales * np.linalg.lstsq(slopes, gaps, rcond=max(np.abs(gaps).max(), 1e-9) / 10)[0]
        if np.abs(gaps).max() > 1e-12 or x[: len(self.cells)].min() < 1e-6:
            raise Unusable("no law was found")
        return x


def solve(script):
    """The `Answer` for the `psi`, `model` and `law` of a script."""
    coordinates = _Coordinates(script)
    return _answer(coordinates, coordinates.centre)


def solve_nearby(script):
    """The same at a typical law of the model: one nearby with no ties, and no empty cells if the model allows that."""
    for every_cell in (True, False):
        with suppress(Unusable):
            coordinates = _Coordinates(script, every_cell)
            x = coordinates.centre * (1 + 0.03 * np.cos(np.arange(len(coordinates.centre)) ** 2))
            scales = np.append(x[: len(coordinates.cells)], np.ones(len(coordinates.keys)))
            return _answer(coordinates, coordinates.into_model(x, scales))
    raise Unusable("no law was found")


def solve_otherwise(script):
    """The same at the same law, with other values for the unknowns that it leaves open."""
    coordinates = _Coordinates(script)
    unknown = np.arange(len(coordinates.centre)) >= len(coordinates.cells)
    x = coordinates.centre + 0.1 * unknown * np.cos(np.arange(len(unknown)) ** 2)
    return _answer(coordinates, coordinates.into_model(x, 1.0 * unknown))


def _answer(coordinates, centre):
    values, slopes, cells = coordinates.values, coordinates.slopes(centre), coordinates.cells
    problem, exact = coordinates.problem, coordinates.exact
    reach, _, tangents, _ = _decomposed(slopes[:-1])
    # At a regular point of the model, a step along the null space can be corrected at the second order.
    step = 1e-4 * tangents @ np.cos(np.arange(1, tangents.shape[1] + 1))
    nearby = values(centre[:, None] + np.outer(step, [0, 1, -1]))[:-1]
    bend = (nearby[:, 1] + nearby[:, 2] - 2 * nearby[:, 0]) / 1e-8
    if np.abs(bend - reach @ (reach.T @ bend)).max() > 1e-3:
        raise Unusable("the law is a singular point of the model")

    images = [_seen(problem.model.observed, point) for point in exact.points()]
    observations = sorted(set(images))
    pooling = np.array([[image == o for image in images] for o in observations], dtype=float)
    root_mass = np.sqrt(pooling @ centre[: len(cells)])
    scores, changes = pooling @ tangents[: len(cells)] / root_mass[:, None], slopes[-1] @ tangents
    left, right, unseen, sizes = _decomposed(np.pad(scores, ((0, 0), (0, 1))))
    changes = np.append(changes, 0)
    if np.abs(changes @ unseen).max() > 1e-7:
        return Answer(None, None, observations)
    scaled = left @ (changes @ right / sizes)
    return Answer(dict(zip(observations, scaled / root_mass)), float(scaled @ scaled), observations)
