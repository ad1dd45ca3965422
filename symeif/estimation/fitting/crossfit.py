"""The operators of a formula on held-out rows: one rule a kind of node, with inner nuisances fitted first."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, singledispatch
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from ...budget import require
from ...calculus.derivatives import partial
from ...errors import Undefined
from ...integration.arithmetic.arrays import Array, Floats
from ...language.levels import level_sets
from ...language.nodes import Core, Density, Indicator, Mean, Operator, Solution, digest, operators_in
from ...language.variables import Discrete, Variable, constants_of, variables_of
from ...models.model import Model
from ...numbers import exact
from ..restating.expectations import cannot, condition_of, held_in, levels_of, linear_split, pattern
from ..support import Support
from .arrays import Arithmetic, Functions, HeldOutRows
from .folds import Partition
from .learners import Predictor
from .nuisances import NuisanceFitter, is_chance
from .overrides import Override
from .solving import solve, solve_linear

Update = Callable[[Any, HeldOutRows], Any]  # from the values of a function at a place to its targeted values
_MOST_FITS = 20  # of one regression, for the values of a symbol in its outcome
_SUPPLY = "Supply it as a function in `nuisances`, or use a fitted law such as Law.kde."


class CrossFit(Arithmetic):
    """Regressions and densities come from the fold's training rows, their outcomes included. Averages and roots are
    over all the rows, each with its own fold's fits.

    `restate` rewrites a node before it is fitted. `strata(node)` gives the discrete variables at each value of which
    the node is fitted apart. `support` watches the arguments that are moved.
    """

    def __init__(
        self,
        model: Model,
        nuisances: NuisanceFitter,
        splits: Partition,
        restate: Callable[[sp.Expr], sp.Expr],
        strata: Callable[[sp.Expr], list[Variable]],
        constants: Mapping[sp.Symbol, float],
        clip: float | None,
        support: Support,
    ) -> None:
        super().__init__(nuisances.data, constants)
        self.model, self.nuisances, self.clip = model, nuisances, clip
        self.restate, self.strata, self.support = cache(restate), strata, support
        self.training = [HeldOutRows(k, train) for k, (train, _) in enumerate(splits)]
        self.held_out = [HeldOutRows(k, test) for k, (_, test) in enumerate(splits)]
        self.clipped = np.zeros(self.data.size, dtype=bool)
        self.latest: dict[sp.Expr, Mapping[sp.Symbol, float]] = {}  # the constants of each regression's latest fit
        self._updates: Mapping[Core, tuple[Update, ...]] = {}
        self._found: dict[Any, Any] = {}

    def updated(self, cores: set[Core], update: Update) -> "CrossFit":
        """A copy in which one function, known by these cores, is updated. What is defined through it is found anew."""
        new = self.calling({})
        new._updates = {**self._updates, **{core: (*self._updates.get(core, ()), update) for core in cores}}
        return new

    def calling(self, functions: Functions) -> "CrossFit":
        """A copy that has these values for undefined functions too."""
        new = copy.copy(self)
        new.functions, new._found, new._identity = {**self.functions, **functions}, {}, object()
        return new

    def column(self, expr: sp.Expr, bound: Mapping[sp.Symbol, Any] | None = None) -> Array:
        """The cross-fitted value at every row."""
        found = np.empty(self.data.size)
        for place in self.held_out:
            found[place.rows] = self.value(expr, place.moved(bound or {}))
        return found

    def number(self, expr: sp.Expr, bound: Mapping[sp.Symbol, Any] | None = None) -> float:
        """The value of an expression with no free variable, averaged over the folds if it differs among them."""
        values = [self.value(expr, place.moved(bound or {})) for place in self.held_out]
        if len(set(values)) == 1:
            return values[0]
        return np.average(values, weights=[self.data.weights[place.rows].sum() for place in self.held_out])

    def once(self, key: Any, compute: Callable[[], Any]) -> Any:
        if key not in self._found:
            self._found[key] = compute()
        return self._found[key]

    def operator(self, node: sp.Expr, place: HeldOutRows) -> Array | float:
        def compute() -> Array | float:
            moved = {slot: self.value(value, place) for slot, value in node.moved.items()}
            override = self.nuisances.override(node)
            outside = False if override and not override.learns else self.support.confine(node, moved, place.rows)
            inside, strata = place.moved(moved), self.strata(node)
            held = {v: value for v, value in held_in(node).items() if v in strata}
            if apart := [v for v in strata if v not in held]:
                found = self._by_cell(apart, inside, lambda cell: self._cell(node, {**held, **cell}, inside))
            else:
                found = self._initial(pattern(node, held), inside)
                for update in self._updates.get(node.core, ()):
                    found = update(found, inside)
            return np.where(outside, np.nan, found) if np.any(outside) else found

        return self.remembered(node, place, compute)

    def _cell(self, node: sp.Expr, held: Mapping[sp.Symbol, Any], place: HeldOutRows) -> Array | float:
        values = {v: exact(value) for v, value in held.items()}
        return self.operator(pattern(node, values), place)

    def _points(self, symbols: Sequence[sp.Symbol], place: HeldOutRows) -> tuple[Array, Array]:
        """The distinct values that some symbols take together, and which of them each point has."""
        arrays = np.broadcast_arrays(*(self.value(s, place) for s in symbols))
        if not arrays or not arrays[0].ndim:
            return np.array([arrays], dtype=float), np.array(0)
        points, places = np.unique(np.column_stack([a.ravel() for a in arrays]), axis=0, return_inverse=True)
        return points, places.reshape(arrays[0].shape)

    def _by_cell(
        self, symbols: Sequence[sp.Symbol], place: HeldOutRows, compute: Callable[[dict[Any, float]], Any]
    ) -> Array | float:
        points, places = self._points(symbols, place)
        found: Any = np.nan
        for k, point in enumerate(points):
            found = np.where(places == k, compute(dict(zip(symbols, point))), found)[()]
        return found

    def _initial(self, node: sp.Expr, place: HeldOutRows) -> Array | float:
        override = self.nuisances.override(node)
        if override and not override.learns:
            return self._bounded(node, self._supplied(override, place), place)
        return estimated(node, self, place)

    def _learned(self, node: Mean | Density, place: HeldOutRows) -> Array | float:
        if (new := self.restated(node)) != node:
            return self.value(new, place)
        if node.wrt:
            return self._slope(node, place)
        constants = {s: self.value(s, place) for s in node.core.slots if not isinstance(s, Variable)}
        if isinstance(node, Mean) and all(isinstance(v, Discrete) for v in node.given) and not level_sets(node):
            one_cell = not any(np.ndim(place.bound.get(v, place.rows)) for v in node.given)
            if one_cell or any(map(np.ndim, constants.values())):
                return self._average(node, place)
        if levels := list(levels_of(node).values()):
            fixed = sp.Tuple(node.integrand, condition_of(node), *(quantity for quantity, _ in levels)).free_symbols
            constants = {s: value for s, value in constants.items() if s in fixed}
        if varying := [s for s, value in constants.items() if np.ndim(value)]:
            if len(self._points(varying, place)[0]) > _MOST_FITS:
                raise cannot(node, f"it would take a new regression for each value of its argument. {_SUPPLY}")
            return self._by_cell(varying, place, lambda cell: self._learned(node, place.moved(cell)))
        own = node.of if isinstance(node, Density) else ()
        variables = [*own, *(v for v in self.model.variables if v in node.given and v not in node.moved)]
        with self.nuisances.blamed(node):
            key = node, place.fold, *constants.values()
            predict = self.once(key, lambda: self._fit(node, variables, place.fold, constants))

            def predicted() -> Array | float:
                matrices, shape = self.features(variables, place, [self.value(level, place) for _, level in levels])
                return self._bounded(node, predict(np.hstack(matrices)).reshape(shape)[()], place)

            return self.remembered(node, place, predicted, owner=predict)

    def restated(self, node: Mean | Density) -> sp.Expr:
        """A node that has its own learner stays whole, unless it splits into regressions that can inherit that."""
        override = self.nuisances.override(node)
        if override is None or (override.learns and not isinstance(node, Mean)):
            return self.restate(node)
        if (new := linear_split(node) if override.learns else node) != node and not override.used:
            override.used = True
            self.nuisances.overrides += [Override(part, override.value, True) for part in operators_in(new)]
        return new

    def _fit(self, node: Any, variables: list[Variable], fold: int, constants: Mapping[Any, float]) -> Predictor:
        condition = condition_of(node)
        everyone = self.training[fold].moved(constants)
        place = self.remembered(sp.Tuple(condition), everyone, lambda: self._where(condition, everyone))
        if not len(place.rows):
            raise cannot(
                node,
                f"no row that fold {fold + 1} trains on meets its condition, in "
                f"{self.data.source(*condition.free_symbols)}. "
                "The arm is too small: use StratifiedKFold, or folds=1.",
            )
        if isinstance(node, Density):
            return self.nuisances.density(node, variables, place.rows)

        def target(expr: sp.Expr) -> Array:
            return np.broadcast_to(self.value(expr, place.moved(constants)), place.rows.shape)

        self.latest.update({} if levels_of(node) else {node: constants})
        return self.nuisances.regression(node, variables, place.rows, target)

    def _where(self, condition: sp.Expr, place: HeldOutRows) -> HeldOutRows:
        return place if condition == 1 else HeldOutRows(place.fold, place.rows[self.value(condition, place) == 1])

    def _supplied(self, override: Override, place: HeldOutRows) -> Array | float:
        node, override.used = override.node, True
        if isinstance(override.value, sp.Expr):
            if extra := override.value.free_symbols - node.free_symbols - set(self.model.numbers):
                raise cannot(
                    node, f"the expression given for it uses {next(iter(extra))}, which it does not depend on."
                )
            found = self.value(override.value, place)
        else:
            others = [s for s in node.core.slots if not isinstance(s, Variable) and s not in self.model.numbers]
            symbols = [*(v for v in self.model.variables if v in node.free_symbols), *others]
            arrays = [self.value(s, place) if s in self.data.numbers or s in others else place.rows for s in symbols]
            shape = np.broadcast_shapes(*map(np.shape, arrays))
            flat = [np.broadcast_to(array, shape).flatten() for array in arrays]
            flat = [
                x if s in self.data.numbers or s in others else self.data.features[s][x] for s, x in zip(symbols, flat)
            ]
            with self.nuisances.blamed(node):
                found = np.asarray(override.value(*flat), dtype=float)
                found = found.reshape(shape if found.ndim else ())[()]
        if is_chance(node) and np.any((found < 0) | (found > 1)):
            raise cannot(node, "it is a probability, but what was supplied for it leaves [0, 1].")
        return found

    def _bounded(self, node: sp.Expr, values: Any, place: HeldOutRows) -> Array | float:
        """A nuisance that the formula divides by, clipped if the user asked for that."""
        if not self.nuisances.divides(node) or not np.ndim(values):
            return values
        if is_chance(node):
            limited = np.clip(values, self.clip, 1 - self.clip) if self.clip else values
        elif isinstance(node, Mean) and node.integrand.is_nonnegative and self.clip:
            limited = np.maximum(values, self.clip * np.abs(values).mean())
        else:
            limited = values
        if isinstance(node, Mean) and node.integrand.is_nonnegative and np.any(limited < 0):
            raise cannot(
                node,
                "the formula divides by it, and its learner predicts negative values. Give it another learner in "
                "`nuisances`, such as PoissonRegressor for a variance, or bound it with clip=0.05.",
            )
        if limited is not values and values.shape == place.rows.shape:
            self.clipped[place.rows[limited != values]] = True
        return limited

    def _slope(self, node: Any, place: HeldOutRows) -> Any:
        """A central difference, with a step that spans the jumps of a tree and a bias below 1/√n."""
        v, *others = node.wrt
        lower = node.close((*node.core.parts[:-1], sp.Tuple(*others)), node.moved)
        x, step = self.value(v, place), self._spread(node, v, place) * self.data.size**-0.3
        space = v.space if isinstance(v, Variable) else sp.S.Reals
        ends = np.maximum(x - step, float(space.inf)), np.minimum(x + step, float(space.sup))
        below, above = (self.value(lower, place.moved({v: end})) for end in ends)
        return (above - below) / (ends[1] - ends[0])

    def _spread(self, node: Any, slot: sp.Symbol, place: HeldOutRows) -> float:
        """The standard deviation of a variable, or of the expression that a plain symbol is a level of."""
        if isinstance(slot, Variable):
            return self.data.values(slot).std()
        for relation in sorted(sp.Tuple(*node.core.parts).atoms(Relational), key=digest):
            if slot in relation.free_symbols:
                bound = {s: np.mean(self.value(s, place)) for s in constants_of(relation)}
                return self.column(relation.lhs - relation.rhs, bound).std()
        raise cannot(node, f"it is a derivative in {slot}, which has no scale in the data. {_SUPPLY}")

    def _average(self, node: Mean, place: HeldOutRows) -> Array | float:
        points, places = self._points(node.core.slots, place)
        return self.once((node, points.tobytes()), lambda: np.concatenate(list(self._averages(node, points))))[places]

    def _averages(self, node: Mean, points: Array) -> Iterator[Array]:
        """The mean over all rows at each of these values of the node's slots, a batch at a time."""
        if len(points) > 1:
            cost = len(points) * self.data.size / Floats.speed
            require("nodes", cost, f"batches of pairs of rows for {node}", "Supply it in `nuisances`")
        for batch in np.array_split(points, min(len(points), 1 + len(points) * self.data.size // 2_000_000)):
            at = {s: x[0] if len(batch) == 1 else x[:, None] for s, x in zip(node.core.slots, batch.T)}
            total = count = np.zeros(len(batch))
            for everyone in self.held_out:
                place = everyone.moved({s: x for s, x in at.items() if s not in node.given})
                inside = (
                    np.ones((len(batch), 1)) * self.data.weights[place.rows] * self.value(Indicator(node.event), place)
                )
                for v in node.given:
                    inside *= self.data.values(v)[place.rows] == at[v]
                total = total + np.where(inside, inside * self.value(node.integrand, place), 0).sum(axis=1)
                count = count + inside.sum(axis=1)
            if not count.all() and not node.free_symbols:
                sources = self.data.source(*variables_of(node.event), *node.given)
                raise Undefined(f"None of the {self.data.size} rows meets the condition of {node}, in {sources}.")
            yield total / count

    def _solution(self, node: Solution, place: HeldOutRows) -> Any:
        if node.kind == "multipliers":
            zero = place.moved(dict.fromkeys(node.unknowns, 0.0))
            exprs = self.once(
                node.equations,
                lambda: [x for e in node.equations for x in (*(partial(e, c) for c in node.unknowns), -e)],
            )
            table = np.stack(np.broadcast_arrays(*(self.value(x, zero) for x in exprs)), axis=-1)
            table = table.reshape(*table.shape[:-1], len(node.unknowns), -1)
            return solve_linear(table[..., :-1], table[..., -1], "the EIF's coefficients")[..., node.index][()]
        slots = node.core.slots
        if (
            any(isinstance(v, Variable) and not isinstance(v, Discrete) for v in slots)
            or len(self._points(slots, place)[0]) > 200
        ):
            raise cannot(node, f"it is a different root at each row. {_SUPPLY}")

        def root(at: dict[Any, float]) -> Array:
            def residual(x: Array) -> Array:
                return np.array([self.number(e, {**at, **dict(zip(node.unknowns, x))}) for e in node.equations])

            return solve(residual, np.array([self.number(x, at) for x in node.start]), str(node), node.is_quantile)

        return self._by_cell(
            slots, place, lambda at: self.once((node.core.parts[:3], *at.values()), lambda: root(at))[node.index]
        )


@singledispatch
def estimated(node: Operator, fit: CrossFit, place: HeldOutRows) -> Any:
    """The values at a place of a node that is a `pattern`: the place has its moved arguments."""
    raise cannot(node, f"learners have no rule for a {type(node).__name__.lower()}. Use a fitted law.")


@estimated.register
def _(node: Mean | Density, fit: CrossFit, place: HeldOutRows) -> Any:
    return fit._learned(node, place)


@estimated.register
def _(node: Solution, fit: CrossFit, place: HeldOutRows) -> Any:
    return fit._solution(node, place)
