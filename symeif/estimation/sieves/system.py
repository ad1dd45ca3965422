"""A model's moments on data, as finitely many equations in the coefficients of its unknowns.

A restriction is tested against a basis, which gives a column of products for each term. Their means should be zero.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from ...calculus import derivatives
from ...errors import SymEIFError
from ...integration.arithmetic.arrays import Array
from ...language.variables import Variable, is_finite, variables_of
from ...laws.data.frames import Data
from ...models.constraints import direction_of, primitive, slope_in
from ..fitting.arrays import Arithmetic, HeldOutRows
from ..fitting.training import FAILURES
from .bases import Chosen, Points, SampleBasis, Splines, most_terms, orthonormal, products
from .functions import Expanded, Plain, called, nudged, points_of
from .moments import Moment, Quantities, unfittable

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

Functions = Mapping[UndefinedFunction, Expanded]


class NotFinite(ArithmeticError):
    """A moment has no value at these unknowns."""


@cache
def slopes_of(quantity: sp.Expr, unknown: UndefinedFunction) -> dict[AppliedUndef, sp.Expr]:
    """A quantity's derivative along a change δ of an unknown, as the coefficient of each use of δ."""
    slope, change = slope_in(quantity, unknown), direction_of(unknown)
    uses = {call: sp.Dummy(real=True) for call in slope.atoms(AppliedUndef) if primitive(call.func) == change}
    return {call: derivatives.partial(slope.xreplace(uses), s) for call, s in uses.items()}


class Spaces:
    """What stays the same while the unknowns move: the rows of each moment, the user's choices, and fixed bases.

    `transformers` has the user's own basis for an unknown, or for the multiplier of a restriction.
    """

    def __init__(
        self,
        moments: Sequence[Moment],
        data: Data,
        fixed: Mapping[UndefinedFunction, Plain],
        transformers: "Mapping[Any, BaseEstimator]",
    ) -> None:
        self.moments, self.data, self.fixed, self.transformers = moments, data, fixed, transformers
        self.places, self.uses = list[HeldOutRows](), dict[UndefinedFunction, list[tuple[AppliedUndef, HeldOutRows]]]()
        for moment in moments:
            inside = data.weights * Arithmetic(data, {}).value(moment.context, HeldOutRows(0, np.arange(data.size)))
            if np.count_nonzero(inside) < 2:
                raise unfittable(moment.source, f"fewer than two rows have {moment.context} = 1.")
            self.places.append(place := HeldOutRows(0, np.flatnonzero(inside)))
            for call in sorted(moment.quantities.atoms(AppliedUndef), key=str):
                self.uses.setdefault(primitive(call.func), []).append((call, place))
        self._bases: dict[Any, SampleBasis] = {}

    def evaluator(self, functions: Functions) -> Arithmetic:
        return Arithmetic(self.data, {}, functions)

    def points(self, exprs: Sequence[sp.Expr], on: Arithmetic, place: HeldOutRows) -> list[Array]:
        return [np.broadcast_to(x, (len(place.rows), x.shape[1])) for x in points_of(exprs, on, place)[0]]

    def basis(
        self, key: Any, uses: Sequence[tuple[Quantities, HeldOutRows]], points: Points, share: float
    ) -> SampleBasis:
        """A basis for functions of the arguments in `uses`, whose values are `points`."""
        if (name := (key, *(exprs for exprs, _ in uses), *(id(place) for _, place in uses))) in self._bases:
            return self._bases[name]
        if not all(np.isfinite(x).all() for x in points):
            raise NotFinite
        weights = np.concatenate([self.data.weights[place.rows] for _, place in uses])
        declared = [any(map(self._is_category, column)) for column in zip(*(exprs for exprs, _ in uses))]
        if key in self.transformers:
            try:
                found: SampleBasis = Chosen(points, weights, self.transformers[key])
            except FAILURES as error:
                raise SymEIFError(f"{self.transformers[key]} raised {type(error).__name__}: {error}") from error
        else:
            found = Splines(points, weights, declared, int(share * most_terms(max(len(p.rows) for _, p in uses))))
        if not any(sp.Tuple(*exprs).has(AppliedUndef) for exprs, _ in uses):
            self._bases[name] = found
        return found

    def _is_category(self, x: sp.Expr) -> bool:
        return isinstance(x, Variable) and (x in self.data.levels or is_finite(x) and x in self.data.numbers)


@dataclass(frozen=True)
class Side:
    """Features of some quantities. `kept` has them if they do not move with the unknowns."""

    quantities: Quantities
    features: Callable[[Points], Array]
    spreads: Sequence[float]
    kept: Array | None


class Tests:
    """One moment's columns: each is a feature of one side times a feature of the other, and has variance near one."""

    def __init__(self, moment: Moment, place: HeldOutRows, spaces: Spaces, on: Arithmetic) -> None:
        self.moment, self.place, self.spaces = moment, place, spaces
        self._weights = spaces.data.weights[place.rows]
        self._unit = (spaces.data.size / self._weights.sum()) ** 0.5
        if moment.independence:
            self.sides = [self._centred(moment.left, 0.3, on), self._centred(moment.right, 0.1, on)]
        else:
            points = spaces.points(moment.left, on, place)
            self.basis = spaces.basis(moment.source, [(moment.left, place)], points, 1.5)
            residual = spaces.points(moment.right, on, place)
            spread = _spread(residual[1]) if variables_of(moment.right[0]) else 1.0
            self.sides = [
                self._side(moment.left, self.basis, points, moment.anchored),
                self._side(moment.right, lambda at: at[1] / spread, residual, False),
            ]

    def _side(self, quantities: Quantities, features: Plain, points: Points, anchored: bool) -> Side:
        still = anchored or not sp.Tuple(*quantities).has(AppliedUndef)
        return Side(quantities, features, [_spread(x) for x in points[1:]], features(points) if still else None)

    def _centred(self, side: Quantities, share: float, on: Arithmetic) -> Side:
        """Functions of a side and of what is given, less their regressions on what is given."""
        given, place, spaces = self.moment.given, self.place, self.spaces
        points = spaces.points((*given, *side), on, place)
        own = spaces.basis("side", [((*given, *side), place)], points, share)
        known = spaces.basis("given", [(given, place)], points[: 1 + len(given)], 1)

        def both(at: Points) -> Array:
            return np.hstack([known(at[: 1 + len(given)]), own(at)])

        transform, orders = orthonormal(both(points), self._weights, np.repeat([0, 1], [len(known), len(own)]))
        return self._side((*given, *side), lambda at: both(at) @ transform[:, orders == 1], points, False)

    def _features(self, on: Arithmetic) -> list[Array]:
        points = partial(self.spaces.points, on=on, place=self.place)
        return [side.features(points(side.quantities)) if side.kept is None else side.kept for side in self.sides]

    def columns(self, on: Arithmetic) -> Array:
        inside = products(*self._features(on)) * self._unit
        if len(inside) == self.spaces.data.size:
            return inside
        found = np.zeros((self.spaces.data.size, inside.shape[1]))
        found[self.place.rows] = inside
        return found

    def slopes(
        self, on: Arithmetic, bases: Mapping[UndefinedFunction, SampleBasis], shares: Array
    ) -> tuple[Array, Array]:
        """The derivatives of the columns' means in each coefficient, and the mean square of what each one moves."""
        features, shares, place = self._features(on), shares[self.place.rows], self.place
        count = sum(map(len, bases.values()))
        found, sizes = np.zeros((features[0].shape[1] * features[1].shape[1], count)), np.zeros(count)
        for n, side in enumerate(self.sides):
            for k, quantity in enumerate(side.quantities if side.kept is None else ()):
                if quantity.has(AppliedUndef):
                    below, above, distance = nudged(self.spaces.points(side.quantities, on, place), k + 1)
                    change = (side.features(above) - side.features(below)) * (self._unit / distance * shares[:, None])
                    pulls = np.hstack([self._pulls(quantity, f, basis, on) for f, basis in bases.items()])
                    found += products(*(change if m == n else x for m, x in enumerate(features))).T @ pulls
                    sizes += shares @ pulls**2 / side.spreads[k] ** 2
        return found, sizes

    def _pulls(self, quantity: sp.Expr, unknown: UndefinedFunction, basis: SampleBasis, on: Arithmetic) -> Array:
        found = np.zeros((len(self.place.rows), len(basis)))
        for call, factor in slopes_of(quantity, unknown).items():
            found += np.reshape(on.value(factor, self.place), (-1, 1)) * called(basis, call, on, self.place)
        return found


def _spread(x: Array) -> float:
    if not np.isfinite(x).all():
        raise NotFinite
    return float(x.std()) if np.ptp(x) > 0 else 1.0


class MomentSystem:
    """The equations, in bases and units that suit the unknowns at `anchor`. `start` are its coefficients.

    A supplied function is not `free`. It has a basis all the same, since an estimate must not move with its errors.
    """

    def __init__(self, spaces: Spaces, anchor: Functions) -> None:
        self.spaces, self.data, on = spaces, spaces.data, spaces.evaluator(anchor)
        self.bases, starts = dict[UndefinedFunction, SampleBasis](), []
        for f, uses in spaces.uses.items():
            points = [np.vstack(x) for x in zip(*(spaces.points(call.args, on, place) for call, place in uses))]
            self.bases[f] = basis = spaces.basis(f, [(call.args, place) for call, place in uses], points, 1)
            weights = np.concatenate([self.data.weights[place.rows] for _, place in uses])
            starts.append(weights * anchor[f].at(points) @ basis(points) / weights.sum() * (f not in spaces.fixed))
        self.start, self._ends = np.concatenate([[], *starts]), np.cumsum([0, *map(len, starts)])
        self.free = np.repeat([f not in spaces.fixed for f in self.bases], np.diff(self._ends)).astype(bool)
        self.tests = [Tests(moment, place, spaces, on) for moment, place in zip(spaces.moments, spaces.places)]
        self.groups = [  # the coefficients of each function that are of one higher order
            (order, first + np.flatnonzero(basis.orders == order))
            for basis, first in zip(self.bases.values(), self._ends)
            for order in np.unique(basis.orders[basis.orders > 0])
        ]
        self.penalties = self._penalties()

    def functions(self, coefficients: Array) -> dict[UndefinedFunction, Expanded]:
        """The unknowns at some coefficients, which may have a row for each fold."""
        parts = np.split(np.atleast_2d(coefficients), self._ends[1:-1], axis=1)
        return {f: Expanded(self.spaces.fixed.get(f), basis, own) for (f, basis), own in zip(self.bases.items(), parts)}

    def columns(self, coefficients: Array) -> Array:
        on = self.spaces.evaluator(self.functions(coefficients))
        found = [tests.columns(on) for tests in self.tests]
        return np.hstack(found) if len(found) > 1 else found[0]

    def slopes(self, coefficients: Array, shares: Array) -> tuple[Array, Array]:
        """The Jacobian of the means with these weights, and for each coefficient a change that is of unit size."""
        on = self.spaces.evaluator(self.functions(coefficients))
        found, sizes = zip(*(tests.slopes(on, self.bases, shares) for tests in self.tests))
        if not np.isfinite(jacobian := np.vstack(found)).all():
            raise NotFinite
        means = [part.mean() for part in np.split(np.sum(sizes, axis=0), self._ends[1:-1]) if len(part)]
        return jacobian, np.repeat([size**-0.5 if size > 0 else 1.0 for size in means], np.diff(self._ends))

    def _penalties(self) -> Array:
        """One over the largest size that each coefficient is likely to have. The terms of an order are together taken
        to be within half the noise, unless they were seen to be larger. So only what the data barely tell is shrunk."""
        units, found = self.slopes(self.start, self.data.weights / self.data.size)[1], np.zeros(len(self.start))
        for order, own in self.groups:
            found[own] = len(own) ** 0.5 / max(units[own[0]] / (2 * order), np.linalg.norm(self.start[own]))
        return found
