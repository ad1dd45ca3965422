"""A cross-fit that also knows integrals over time and against dM, and means over risk sets.

An integral over time binds its index to all the grid's cells at once, so nested integrals are cumulative sums.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from ...errors import NoConvergence, Undefined
from ...integration.arithmetic.arrays import Array
from ...language.hazard_regressions import Curve
from ...language.hazards import Increment, Rate, StochasticIntegral
from ...language.nodes import Density, Indicator, Mean, Operator, Solution, all_atoms, all_operators, mean, operators_in
from ...language.variables import Discrete, Variable, in_order, variables_of
from ...numbers import exact
from ..fitting.arrays import HeldOutRows
from ..restating.expectations import pattern
from .grid import NOW, Cells, TimeGrid, arm_of
from .rates import Rates, is_same_share
from .timeline import Family, risk_bound


@lru_cache(maxsize=4096)
def _risk_indicators(expr: sp.Expr) -> list[tuple[sp.Expr, Variable, sp.Expr, sp.Symbol]]:
    """Each 1{Z ≥ u} that `expr` applies itself, with its Z, its u, and a symbol to stand for it."""
    walk, found = sp.preorder_traversal(expr), {}
    for part in walk:
        if isinstance(part, Operator | sp.Integral | sp.Sum):
            walk.skip()
        elif bound := risk_bound(part):
            found[part] = part, *bound, sp.Dummy(real=True)
    return list(found.values())


def _body(total: sp.Integral | sp.Sum) -> sp.Expr:
    """What is under the outermost index."""
    kind = sp.Sum if isinstance(total, sp.Sum) else sp.Integral
    return kind(total.function, *total.limits[:-1]) if total.limits[1:] else total.function


@lru_cache(maxsize=4096)
def _times_of(total: sp.Integral | sp.Sum) -> tuple[Variable, ...]:
    """The times that the outermost index of an integral or a sum is a value of."""
    index, body = total.limits[-1][0], _body(total)
    found = {part.time for part in all_atoms(body, Increment, Rate) if part.at == index}
    found.update(time for time, u in filter(None, map(risk_bound, all_atoms(body, Indicator))) if u == index)
    return in_order(found.union(*(_times_of(x) for x in all_atoms(body, sp.Integral) if index in x.limits[-1][1:])))


@lru_cache(maxsize=4096)
def _at_now(total: sp.Integral, outer: sp.Symbol) -> sp.Tuple:
    """An integral's constant factor, the rest with `NOW` for the index, and the two ends. `outer` is the old `NOW`."""
    index, *ends = total.limits[-1]
    outside, body = _body(total).as_independent(index, as_Add=False)
    outside, body, *ends = sp.Tuple(outside, body, *ends).xreplace({NOW: outer})
    shadowed = any(index in inner.variables for inner in body.atoms(sp.Integral, sp.Sum))
    return sp.Tuple(outside, body.subs(index, NOW) if shadowed else body.xreplace({index: NOW}), *ends)


@lru_cache(maxsize=4096)
def _is_constant(total: sp.Integral | sp.Sum, fixed: frozenset[sp.Symbol]) -> bool:
    """Whether it is one number for all rows and all folds, as an entry of an information matrix is."""
    return total.free_symbols <= fixed and all(
        isinstance(x, Curve) or not x.core.variables & set(x.moved) for x in operators_in(total)
    )


def _within(total: sp.Sum, grid: TimeGrid) -> sp.Sum:
    """A sum over a discrete time, cut to the grid where it reaches an end of the time's space."""
    index, lower, upper = total.limits[-1]
    lower = exact(grid.centres[0]) if lower.is_infinite else lower
    return sp.Sum(_body(total), (index, lower, exact(grid.centres[-1]) if upper == grid.time.space.sup else upper))


class OverTime(Rates):
    """The share at risk given covariates is made of the hazards. Other means over risk sets are over all the rows."""

    def restated(self, node: Mean | Density) -> sp.Expr:
        return node if self.risk_set(node) else super().restated(node)

    def value(self, expr: sp.Expr, place: HeldOutRows) -> Any:
        if isinstance(expr, Rate):
            return self.rate(expr, place)
        if isinstance(expr, Mean) and not expr.wrt:
            return self._mean(expr, place)
        if isinstance(expr, Solution):
            return self._root(expr, place)
        if isinstance(expr, sp.Integral | sp.Sum) and _is_constant(
            expr, frozenset(self.constants.keys() - place.bound.keys())
        ):
            return self.once(expr, lambda: self._over_time(expr, place))
        if isinstance(expr, sp.Integral | sp.Sum):
            return self._over_time(expr, place)
        stand_ins, shares = {}, {}
        for indicator, time, u, symbol in _risk_indicators(expr):
            if (grid := self.timeline.grids.get(time)) and grid.holds(place.bound.get(u)) and time not in place.bound:
                stand_ins[indicator] = Indicator(symbol > 0) * symbol  # which cancels what is undefined with it
                shares[symbol] = grid.at_risk(place.rows, place.bound[u].ndim - 1)
        return super().value(expr.xreplace(stand_ins), place.moved(shares)) if shares else super().value(expr, place)

    def _over_time(self, total: sp.Integral | sp.Sum, place: HeldOutRows) -> Array | float:
        grid = next(filter(None, map(self.timeline.grids.get, _times_of(total))), None)
        if grid is None or grid.discrete != isinstance(total, sp.Sum):
            return super().value(total, place)
        if grid.discrete:
            return super().value(_within(total, grid), place)
        if NOW in total.free_symbols:
            outer = sp.Symbol(f"{NOW} {np.ndim(place.bound[NOW])}", real=True)
            place = place.moved({outer: place.bound[NOW]})
        outside, body, *ends = _at_now(total, outer if NOW in total.free_symbols else NOW)
        there = self.on_grid(grid, body, place)

        def totals() -> Array:
            stochastic = isinstance(total, StochasticIntegral)
            heights = self._against(body, grid, there) if stochastic else self.value(body, there)
            return grid.integrated(heights + 0 * there.bound[NOW])

        found = self.kept("integral", body, there, totals)
        lower, upper = (grid.up_to(found, float(end) if end.is_number else self.value(end, place)) for end in ends)
        return self.value(outside, place) * (upper - lower)

    def _against(self, body: sp.Expr, grid: TimeGrid, place: HeldOutRows) -> Array:
        """The table of weight · dM/du."""
        increment, nodes = next(x for x in sp.Mul.make_args(body) if isinstance(x, Increment)), place.bound[NOW]
        at_risk, leaving = (table(place.rows, nodes.ndim - 1) for table in (grid.at_risk, grid.leaving))
        change = leaving * self.value(increment.mark, place) / grid.widths.reshape(nodes.shape)
        change = change - np.where(at_risk > 0, at_risk * self.value(increment.rate, place), 0)
        return np.where(change == 0, 0, change * self.value(body.xreplace({increment: sp.S.One}), place))

    def _root(self, node: Solution, place: HeldOutRows) -> Any:
        try:
            return super().value(node, place)
        except NoConvergence:
            ends = {total.limits[-1][2] for total in all_atoms(node, sp.Integral) if _times_of(total)}
            if ends.isdisjoint(node.unknowns) or not any(isinstance(x, Rate) for x in all_operators(node)):
                raise
            raise Undefined(
                f"Positivity fails: {node} has no solution before follow-up ends in these data. For a quantile of a "
                "survival curve, choose a level that the curve reaches."
            ) from None

    def risk_set(self, node: sp.Expr) -> tuple[Variable, sp.Expr, sp.Expr] | None:
        """The Z, the u and the f of a mean E[1{Z ≥ u}·f | V]. At a fixed continuous time it is a plain regression."""
        for factor in sp.Mul.make_args(node.integrand) if isinstance(node, Mean) and not node.wrt else ():
            time, u = risk_bound(factor) or (None, sp.S.Zero)
            if (
                time in self.timeline.grids
                and time not in node.given
                and (isinstance(time, Discrete) or not u.is_number)
            ):
                return time, u, node.integrand.xreplace({factor: sp.S.One})
        return None

    def _family(self, node: Mean, time: Variable, f: sp.Expr) -> Family | None:
        """The hazards of which E[1{Z ≥ u}·f | V] is E[f | V] times the share at risk, if they are learned."""
        random = sp.Mul(*(x for x in sp.Mul.make_args(f) if not variables_of(x) <= set(node.given)))
        if node.event != sp.true or set(node.given) <= arm_of(node).keys():
            return None
        return next((x for x in self.timeline.causes if (*x[:2], Indicator(x[2])) == (time, node.given, random)), None)

    def _mean(self, node: Mean, place: HeldOutRows) -> Array | float:
        risk_set = self.risk_set(node)
        if not risk_set and not any(self.is_grid(place.bound.get(s)) for s in node.free_symbols):
            return super().value(node, place)
        inside = place.moved({slot: self.value(x, place) for slot, x in node.moved.items()})
        if risk_set:
            time, u, f = risk_set
            times = self.value(u, inside)
            for override in self.nuisances.overrides:
                if not override.learns and is_same_share(override.node, node):
                    return self._supplied(override, inside.moved({override.node.integrand.event.lts: times}))
            if family := self._family(node, time, f):
                share = self.at_risk(family, arm_of(node), times, inside)
                return share * self.value(mean(f, node.given, arm_of(node)), inside)
        constants = {s: inside.bound[s] for s in node.core.slots if s not in node.given and s in inside.bound}
        plain = all(np.ndim(x) == 0 or self.is_grid(x) for x in constants.values())
        if not plain or not all(isinstance(v, Discrete) for v in node.given):
            return super().value(node, place)
        cells: Cells = self.once((Cells, node.given), lambda: Cells(node.given, self.data))
        whole, anywhere = pattern(node, {}), HeldOutRows(0, place.rows[:0], constants)
        found = self.kept("means", whole, anywhere, lambda: self._cell_means(whole, cells, anywhere))
        return cells.look_up(found, [self.value(v, inside) for v in node.given])

    def _cell_means(self, node: Mean, cells: Cells, place: HeldOutRows) -> Array:
        total = count = np.array(0.0)
        for everyone in self.held_out:
            there = everyone.moved(place.bound)
            inside = self.value(Indicator(node.event), there) * (self.data.weights[there.rows] > 0)
            total = total + cells.totals(np.where(inside, self.value(node.integrand, there), 0), there.rows)
            count = count + cells.totals(inside, there.rows)
        return total / count
