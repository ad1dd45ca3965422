"""Restates a problem in which independent censoring hides both a time and its cause.

The hazard of each cause is seen. So E[f(T, V)] = Σ_v ∫ f(u, v) λ_v(u) S(u) du, where S is the survival of all causes.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp
from sympy.logic.boolalg import Boolean

from ...calculus.expectations import Held
from ...calculus.regularity import Assumption
from ...language.cells import cells_of
from ...language.hazards import Hazard, hazard, time_index
from ...language.nodes import Operator, mean
from ...language.operators import expression
from ...language.phrases import Phrase
from ...language.variables import Continuous, Variable, in_order, is_finite, variables_of
from ...models.model import Model
from ...models.observation import Observation
from ..explaining import independence, joined
from ..reading.clocks import as_minimum, only_compares
from ..reading.graphoid import closure, follows, triple
from ..reading.patterns import NoRule
from ..reading.premises import observed_statements, sorted_restrictions
from ..restated import Restated, model_like
from .averaging import Averager
from .survival import smooth_pieces


@dataclass(frozen=True)
class Causes:
    """`first` is the earlier of `time` and `censoring`. Each cause is a cell of hidden variables, seen as an event."""

    time: Variable
    censoring: Variable
    first: Variable
    covariates: tuple[Variable, ...]
    events: Sequence[tuple[Held, Boolean]]


def as_competing(psi: sp.Expr, model: Model, observation: Observation) -> Restated:
    causes, premises = _read_causes(observation), sorted_restrictions(model, observation)
    fate = [causes.time, *causes.events[0][0]]
    needed = triple(fate, [causes.censoring], causes.covariates)
    known = closure(s.triple for s in premises.statements if not s.held and not s.partial)
    if premises.factors or needed is None or not follows(needed, known):
        raise NoRule
    identify = CauseAverager(causes, observation)
    carried = [identify(sp.Tuple(*e.args)).xreplace({causes.time: causes.first}) for e in premises.equations]
    if not variables_of(sp.Tuple(*carried)) <= set(observation.variables):
        raise NoRule
    kept = observed_statements(premises.statements, [], [needed], observation)
    variables = [*causes.covariates, causes.first, *(v for v in observation.variables if v != causes.first)]
    restrictions = [*kept, *(sp.Eq(*sides, evaluate=False) for sides in carried), *premises.observed]
    observed = model_like(model, list(dict.fromkeys(variables)), restrictions)
    reason = independence(fate, [causes.censoring], causes.covariates)
    text = Phrase("Since ", reason, ", the hazard of ending with each value of ", *joined(fate[1:]), " is seen.")
    positivity = Phrase("Positivity: ", causes.censoring, " can exceed every time that the parameter uses.")
    return Restated(identify(psi), psi, observed, identify, [text], [Assumption(positivity)], (), (), bool(carried))


def _read_causes(observation: Observation) -> Causes:
    covariates = tuple(v for v in observation.full if v in observation.definitions)
    marks = {v: as_minimum(x) for v, x in observation.definitions.items() if v != x}
    firsts = [v for v, x in marks.items() if isinstance(x, sp.Min) and isinstance(v, Continuous)]
    if len(firsts) != 1 or len(times := marks.pop(firsts[0]).args) != 2:
        raise NoRule
    cells = cells_of(in_order(v for v in variables_of(sp.Tuple(*marks.values())) - {*times} if is_finite(v)))
    if len(cells) < 2 or not {*times, *cells[0]} <= set(observation.hidden) or not all(map(is_finite, marks)):
        raise NoRule
    values = [sp.Tuple(*marks.values()).xreplace(cell) for cell in cells]
    if not all(only_compares(x, {*times}) for x in values) or not all(isinstance(t, Continuous) for t in times):
        raise NoRule
    for time, censoring in itertools.permutations(times):
        ended, censored = ([x.xreplace({time: sp.S(k), censoring: sp.S.One}) for x in values] for k in (0, 2))
        told_apart = len({*censored}) == 1 and len({*ended, *censored}) == len(cells) + 1
        if told_apart and censoring.space.sup >= time.space.sup:
            events = (sp.And(*map(sp.Eq, marks, x)) for x in ended)
            return Causes(time, censoring, firsts[0], covariates, list(zip(cells, events)))
    raise NoRule


class CauseAverager(Averager):
    def __init__(self, causes: Causes, observation: Observation) -> None:
        super().__init__(observation.hidden, causes.covariates)
        self.causes = causes

    def _rate(self, events: Sequence[Boolean], at: sp.Expr) -> sp.Expr:
        first, given = self.causes.first, list(self.causes.covariates)
        return sp.Add(*(hazard(first, event, given).xreplace({first: at}) for event in events))

    def _survival(self, at: sp.Expr) -> sp.Expr:
        u, events = time_index(at), [event for _, event in self.causes.events]
        return sp.exp(-sp.Integral(self._rate(events, u), (u, self.causes.time.space.inf, at)))

    def mean(self, f: sp.Expr, given: Sequence[Variable], held: Held) -> sp.Expr:
        causes, time, total = self.causes, self.causes.time, sp.S.Zero
        if self.hidden.isdisjoint(variables_of(f)):
            return mean(f, given)
        if not variables_of(f) <= {time, *causes.events[0][0], *self.plain} or f.has(sp.DiracDelta):
            raise NoRule
        parts = [smooth_pieces(f.xreplace(cell), time) for cell, _ in causes.events]
        last = parts[0][-1][2]
        if not last.has(time) and all(part[-1][2] == last for part in parts):  # so later times need not be seen
            total, parts = last, [[(low, high, x - last) for low, high, x in part] for part in parts]
        u = time_index(f)
        for (_, event), part in zip(causes.events, parts):
            for low, high, x in (piece for piece in part if piece[2] != 0):
                total += sp.Integral(x.xreplace({time: u}) * self._rate([event], u) * self._survival(u), (u, low, high))
        return mean(expression(total), given)

    def other(self, node: Operator) -> sp.Expr:
        """The hazard of some causes, given all the covariates."""
        causes = self.causes
        if not isinstance(node, Hazard) or node.time != causes.time:
            raise NoRule
        counts: Mapping[Boolean, Boolean] = {event: node.event.xreplace(cell) for cell, event in causes.events}
        if {*node.given} != self.plain or node.within != sp.true or not {*counts.values()} <= {sp.true, sp.false}:
            raise NoRule
        rate = self._rate([event for event, counted in counts.items() if counted], causes.time)
        return rate.xreplace(node.moved)
