"""A cross-fit that knows hazards, the unknown functions in their formulas, and the share at risk that they imply."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from ...calculus.expectations import at_values
from ...integration.arithmetic.arrays import Array
from ...language.hazard_regressions import Curve
from ...language.hazards import Hazard, Rate
from ...language.nodes import Indicator, Mean
from ...language.variables import Variable
from ...numbers import exact
from ..fitting.arrays import HeldOutRows
from ..fitting.crossfit import CrossFit
from ..restating.expectations import cannot, pattern
from .grid import NOW, TimeGrid, arm_of, where
from .learned import Learned, Sample, fit_censoring, fit_hazard
from .timeline import Family, Timeline, family_of, risk_bound

Arm = Mapping[Variable, sp.Expr]
_EXTREME = 0.01  # a chance of staying uncensored that gives a weight of 100


def is_same_share(first: sp.Expr, second: sp.Expr) -> bool:
    """Whether two means are the same share at risk, at whatever times, in an arm that the first covers."""
    if not (isinstance(first, Mean) and isinstance(second, Mean)) or first.core.parts[1:] != second.core.parts[1:]:
        return False
    own, other = risk_bound(first.integrand), risk_bound(second.integrand)
    return bool(own and other and own[0] == other[0] and arm_of(first).items() <= second.moved.items())


class Rates(CrossFit):
    """A hazard with covariates comes from the fold's training rows. A formula is fitted to all rows."""

    def __init__(self, timeline: Timeline, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.timeline, self._learned_rates = timeline, dict[Any, Learned]()

    def is_grid(self, values: Any) -> bool:
        return any(grid.holds(values) for grid in self.timeline.grids.values())

    def on_grid(self, grid: TimeGrid, expr: sp.Expr, place: HeldOutRows) -> HeldOutRows:
        """The place with `NOW` at all the cells, along an axis that nothing else in `expr` uses."""
        axes = max((np.ndim(place.bound.get(s, 0)) for s in expr.free_symbols - {NOW}), default=0)
        return place.moved({NOW: grid.nodes(axes)})

    def kept(self, kind: str, expr: sp.Basic, place: HeldOutRows, compute: Callable[[], Array]) -> Array:
        """`compute()`, once for the values that the symbols in `expr` have, if those are numbers or a grid's."""
        moved = [(s, place.bound[s]) for s in expr.free_symbols if s in place.bound]
        if not all(np.ndim(x) == 0 or self.is_grid(x) for _, x in moved):
            return compute()
        values = frozenset((s, ("grid", id(x)) if np.ndim(x) else float(x)) for s, x in moved)
        return self.once((kind, expr, values, place.fold, place.rows.tobytes()), compute)

    def rate(self, node: Rate, place: HeldOutRows) -> Array | float:
        inside = place.moved({slot: self.value(x, place) for slot, x in node.moved.items() if slot != node.time})
        if isinstance(node, Curve):
            table = self._curve(node, inside)
        else:
            table = self._by_arm(
                family_of(node), arm_of(node), inside, lambda arm: self._hazard(pattern(node, arm), inside)
            )
        return self.timeline.grids[node.time].at(table, self.value(node.at, place))

    def at_risk(self, family: Family, held: Arm, times: Array, place: HeldOutRows) -> Any:
        """Pr(Z ≥ u | V), at the times u."""
        grid = self.timeline.grids[family[0]]
        found = grid.at(self._by_arm(family, held, place, lambda arm: self._at_risk(family, arm, place)), times)
        return found * (times <= grid.edges[-1])

    def _curve(self, node: Curve, place: HeldOutRows) -> Array:
        likelihood = self.timeline.likelihood(node.regression)
        numbers = {s: self.value(s, place) for s in likelihood.numbers}
        found = self.once((node.regression, frozenset(numbers.items())), lambda: likelihood.profile(numbers).values)
        strata = [self.value(v, place) for v in node.given]
        return likelihood.strata.look_up(found[likelihood.runs, :, node.index], strata)

    def _by_arm(self, family: Family, held: Arm, place: HeldOutRows, table: Callable[[Arm], Array]) -> Array:
        """A table that is fitted arm by arm, for the arm that each point is in."""
        if not (loose := [v for v in family[1] if v in self.timeline.arms[family] and v not in held]):
            return table(held)
        values, found = self.value(loose[0], place), np.array(np.nan)
        for x in np.unique(values):
            found = np.where(values == x, self._by_arm(family, {**held, loose[0]: exact(x)}, place, table), found)
        return found

    def _hazard(self, node: Hazard, place: HeldOutRows) -> Array:
        """The table of a hazard whose only moved arguments are its arm."""
        grid, now = self.timeline.grids[node.time], node.at_time(NOW)
        there = self.on_grid(grid, now, place.moved({v: float(x) for v, x in node.conditions.items()}))

        def table() -> Array:
            if (override := self.nuisances.override(node)) and not override.learns:
                found = self._supplied(override, there.moved({node.time: there.bound[NOW]})) + 0 * there.bound[NOW]
                if np.any(found < 0) or (grid.discrete and np.any(found > 1)):
                    raise cannot(node, f"what was supplied for it leaves [0, {'1]' if grid.discrete else '∞)'}.")
            else:
                found = self._table(node, there, censoring=False)
            found = np.minimum(found, 1) if grid.discrete else found
            for update in self._updates.get(node.core, ()):
                found = update(found, there)
            return found

        return self.kept("hazard", now, there, table)

    def _table(self, node: Hazard, place: HeldOutRows, censoring: bool) -> Array:
        variables = [v for v in self.model.variables if v in node.given and v not in node.conditions]
        fold = place.fold if variables else None
        if (node, fold) not in self._learned_rates:
            self._learned_rates[node, fold] = self._learn(node, variables, fold, censoring)
        learned = self._learned_rates[node, fold]
        if not variables:
            return learned.baseline.reshape(place.bound[NOW].shape)

        def predicted() -> Array:
            matrices, shape = self.features(variables, place)
            return learned.table(np.hstack(matrices)).reshape(-1, *(shape or (1,)))

        return self.remembered(sp.Tuple(*variables), place, predicted, owner=learned)

    def _learn(self, node: Hazard, variables: list[Variable], fold: int | None, censoring: bool) -> Learned:
        fits, grid = self.nuisances, self.timeline.grids[node.time]
        rows = np.flatnonzero(self.data.weights) if fold is None else self.training[fold].rows
        rows = rows[where(at_values(node.conditions) * Indicator(node.within), self.data)[rows]]
        if not len(rows):
            raise cannot(node, "no row that a fold trains on is in its arm. Use StratifiedKFold, or folds=1.")
        sample = Sample(node, grid, rows, where(Indicator(node.event), self.data)[rows], variables)
        learner, share = fits.regressor if fits.classifier is None else fits.classifier, node.at_time(NOW).at_risk
        for override in (override for override in fits.overrides if override.learns and variables):
            if is_same_share(override.node, share) if censoring else override is fits.override(node):
                learner, override.used = override.value, True
        with fits.blamed(node):
            if censoring:
                return fit_censoring(sample, fits, learner)
            return fit_hazard(sample, fits, learner, self.timeline.is_smooth(node.time))

    def _at_risk(self, family: Family, arm: Arm, place: HeldOutRows) -> Array:
        """The chance of none of the causes times that of staying uncensored, which keeps an estimate doubly robust."""
        time, given, within = family
        grid, causes = self.timeline.grids[time], self.timeline.causes[family]
        rates = sp.Add(*(Hazard.close((time, event, given, within), {**arm, time: NOW}) for event in causes))
        censoring = Hazard.close((time, ~sp.Or(*causes), given, within), arm)
        there = self.on_grid(grid, rates, place)

        def table() -> Array:
            total = self.value(self.model.defined(rates), there) * grid.widths.reshape(there.bound[NOW].shape)
            if grid.discrete:
                spared = np.cumprod(np.concatenate([np.ones_like(total[:1]), (1 - total[:-1]).clip(1e-6)]), axis=0)
            else:
                spared = np.exp(total / 2 - np.cumsum(total, axis=0))
            return spared * self._uncensored(censoring, there) if censoring != 0 else spared

        return self.kept("at risk", rates, there, table)

    def _uncensored(self, node: Hazard, place: HeldOutRows) -> Array:
        """The table of the chance of staying uncensored, clipped if the user asked for that."""
        found = np.exp(-np.cumsum(self._table(node, place, censoring=True), axis=0))
        grid, floor = self.timeline.grids[node.time], self.clip or 0
        if found.shape == (grid.size, len(place.rows)) and place.rows is self.held_out[place.fold].rows:
            used = where(at_values(node.conditions), self.data) & (self.data.weights > 0)
            least = np.where((grid.at_risk(place.rows) > 0) & used[place.rows], found, 1).min(axis=0)
            self.clipped[place.rows[least < floor]] = True
            if max(least.min(), floor) < _EXTREME:
                self.timeline.cautions.append(
                    f"Extreme weights: by the fit of {node}, the chance of staying uncensored falls below {_EXTREME} "
                    f"for some rows at risk. Positivity may fail. Choose an earlier horizon, or clip={_EXTREME}."
                )
        return np.maximum(found, floor)
