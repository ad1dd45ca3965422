"""What a problem asks of its censored times: which causes, up to when, and with what formulas."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from ...language.hazard_regressions import Regression
from ...language.hazards import Hazard, Increment, Rate, impossible
from ...language.nodes import Indicator, all_atoms, all_operators, mean, rewrite
from ...language.variables import Discrete, Variable, in_order, variables_of
from ...laws.data.frames import Data
from ...laws.follow_up import horizons
from ...models.model import Model
from ..checks import check_leaks
from .checks import check_follow_up, check_inside, check_ties
from .grid import TimeGrid, arm_of, where
from .regression import SampleLikelihood, fit_numbers

Family = tuple[Variable, tuple[Variable, ...], Boolean]  # a time, what its hazards are given, and the event `within`


def family_of(node: Hazard) -> Family:
    return node.time, node.given, node.within


def _disjoint(events: Iterable[Boolean]) -> list[Boolean]:
    """The fewest events that exclude each other and of which each of these is a union."""
    parts: list[Boolean] = []
    for event in events:
        new, left = [], event
        for part in parts:
            if impossible(part & event):
                new.append(part)
                continue
            inside = event if impossible(event & ~part) else part & event
            new += [part] if impossible(part & ~event) else [inside, part & ~event]
            left &= ~part
        parts = new + [left] * (not impossible(left))
    return parts


@lru_cache(maxsize=4096)
def risk_bound(factor: sp.Basic) -> tuple[Variable, sp.Expr] | None:
    """(Z, u), if this is 1{Z ≥ u}, or 1{Z > u} for a continuous Z."""
    if not isinstance(factor, Indicator) or not isinstance(event := factor.event, sp.Ge | sp.Le | sp.Gt | sp.Lt):
        return None
    weak = isinstance(event, sp.Ge | sp.Le) or not isinstance(event.gts, Discrete)
    return (event.gts, event.lts) if weak and isinstance(event.gts, Variable) and not variables_of(event.lts) else None


class Timeline:
    """The times in a problem, each with its grid. It is false if the problem has no hazard.

    `causes` has the events that are fitted apart: any other hazard is a sum of theirs. `arms` has the variables at each
    value of which they are fitted apart.
    """

    def __init__(self, psi: sp.Tuple, eif: sp.Tuple, model: Model, data: Data) -> None:
        self.model, self.data = model, data
        self.regressions = [r for block in model.blocks for r in block.hazard_models]
        self._stated = [hazard for block in model.blocks for hazard in block.hazards]
        functionals = sp.Tuple(*psi, *(equation.functional for equation in model.equations))
        whole = sp.Tuple(*functionals, *eif)
        nodes = [*self._stated, *(node for node in all_operators(whole) if isinstance(node, Hazard))]
        events: dict[Family, list[Boolean]] = defaultdict(list)
        self.arms: dict[Family, set[Variable]] = defaultdict(set)
        for node in nodes:
            events[family_of(node)] += [s.event for s in self._stated if family_of(s) == family_of(node)] + [node.event]
            self.arms[family_of(node)].update(arm_of(node))
        self.causes = {family: _disjoint(dict.fromkeys(own)) for family, own in events.items()}
        self.grids: dict[Variable, TimeGrid] = {}
        self._likelihoods: dict[Regression, SampleLikelihood] = {}
        self.cautions: list[str] = []
        if nodes:
            functionals = model.defined(self.split(functionals))
            check_inside(functionals, model)
            self.cautions += check_follow_up(functionals, data)
            self._rough = _used_pointwise(model.defined(self.split(whole)))
            self.grids = {time: self._grid(time, nodes, whole) for time in in_order({node.time for node in nodes})}
            self.cautions += [caution for grid in self.grids.values() for caution in check_ties(grid)]

    def __bool__(self) -> bool:
        return bool(self.grids)

    def split(self, expr: sp.Basic) -> sp.Basic:
        """`expr` with each hazard as the sum of those of its `causes`."""

        def rule(node: sp.Basic) -> sp.Basic:
            if not isinstance(node, Hazard) or family_of(node) not in self.causes:
                return node
            own = [event for event in self.causes[family_of(node)] if not impossible(event & node.event)]
            return sp.Add(*(Hazard.close((node.time, event, node.given, node.within), node.moved) for event in own))

        return rewrite(expr, rule) if self.causes else expr

    def is_smooth(self, time: Variable) -> bool:
        """Whether the formula needs the values of rates in this time, and not just their integrals."""
        return time in self._rough and not isinstance(time, Discrete)

    def likelihood(self, regression: Regression) -> SampleLikelihood:
        if regression not in self._likelihoods:
            time = regression.time
            self._likelihoods[regression] = SampleLikelihood(regression, self.grids[time], self.is_smooth(time))
        return self._likelihoods[regression]

    @property
    def numbers(self) -> set[sp.Symbol]:
        """The unknown numbers in formulas for hazards."""
        return {s for s in self.model.numbers for r in self.regressions for cause in r.causes if cause.formula.has(s)}

    @cached_property
    def estimates(self) -> dict[sp.Symbol, float]:
        """Their maximum likelihood estimates."""
        starts = {s: start for s, start in self.model.numbers.items() if s in self.numbers}
        return fit_numbers(list(map(self.likelihood, self.regressions)), starts) if starts else {}

    def _grid(self, time: Variable, nodes: list[Hazard], whole: sp.Tuple) -> TimeGrid:
        own = [node for node in nodes if node.time == time]
        for node in own:
            leaking = (mean(x, node.given) for x in (time, *variables_of(node.event) - set(node.given)))
            check_leaks(sp.Tuple(*leaking), self.data)
        totals = all_atoms(whole, sp.Integral, sp.Sum)
        indices = {index for total in totals for index in total.variables}
        ends = [end for total in totals for limit in total.limits for end in limit[1:]]
        ends += [node.at for node in own if node not in self._stated] + [
            last for node, last in horizons(whole) if node.time == time
        ]
        ends += [bound[1] for bound in map(risk_bound, all_atoms(whole, Indicator)) if bound and bound[1].is_number]
        marks = [float(end) if end.is_number else np.inf for end in ends if indices.isdisjoint(end.free_symbols)]
        marks += [np.inf] * any(regression.time == time for regression in self.regressions)
        counted = np.any([where(Indicator(node.event), self.data) for node in own], axis=0)
        return TimeGrid(time, self.data, counted, [mark for mark in marks if mark > -np.inf] or [np.inf])


def _used_pointwise(formula: sp.Tuple) -> set[Variable]:
    """The times that have a rate which is divided by, or taken anywhere but at the index of an integral."""
    indices = {index for total in all_atoms(formula, sp.Integral) for index in total.variables}
    found = {node.time for node in all_operators(formula) if isinstance(node, Rate) and node.at not in indices}
    for part in all_atoms(formula, sp.Pow, sp.log):
        bare = part.args[0].xreplace({total: sp.Dummy() for total in part.atoms(sp.Integral, Increment)})
        found |= {node.time for node in bare.atoms(Rate)}
    return found
