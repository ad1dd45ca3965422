"""Draws a factor that meets equations between regressions, by correcting its mean and its variance.

Whatever the equations leave free is random. So an error is correlated with each earlier variable that they do not
condition on, as it is with an endogenous regressor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import sympy as sp
from sympy.core.relational import Relational

from ...errors import NoClosedForm
from ...language.nodes import Density, Indicator, Operator, operators_in
from ...language.variables import Variable, is_finite
from ...laws.distributions.factors import Factor
from .closed_moments import ClosedMoments, without_operators
from .draft import Draft
from .random_factors import has_two_values
from .read_equations import Requirement, conditioned, context_of


@dataclass
class Meeting:
    """The factor of `v` given `parents`, which must meet the `requirements`."""

    draft: Draft
    v: Variable
    parents: Sequence[Variable]
    wave: Callable[[], sp.Expr]
    requirements: Sequence[Requirement]

    def __post_init__(self) -> None:
        self.shapes = self.draft.shapes
        self.roots = {r.context: root for r in reversed(self.requirements) if (root := self._root(r)) is not None}
        leading = [r for r in self.requirements if r.context in self.roots and self._root(r) is not None]
        givens = [r.given for r in leading or self.requirements]
        self.given = frozenset.union(*givens) if leading else frozenset.intersection(*givens)
        self.others = [x for x in self.parents if x not in self.given]
        self.summable = [x for x in self.parents if x in self.given or is_finite(x)]

    def factor(self) -> Factor:
        first, *more = self.requirements
        if all(isinstance(r.lead, Density) and r.lead.of == (self.v,) for r in self.requirements):
            return self._with_densities()
        if not more and first.context == 1 and self.v.space == sp.S.Reals and (step := _step(first.moment, self.v)):
            return self.shapes.beyond(self.v, *step, self.wave, self._drift(bounded=True))
        mean = self._first_mean()
        for requirement in self.requirements:
            if not self._needs_variance(requirement, mean):
                mean = self._corrected(requirement, mean, sp.S.One, self._moments)
        return self.shapes.around(self.v, mean, self.wave, self.variance(mean))

    def variance(self, mean: sp.Expr) -> sp.Expr | None:
        """The variance that the requirements ask for at this mean, or None if they leave it free."""
        if not (about := [r for r in self.requirements if self._needs_variance(r, mean)]):
            return None
        shape = 1 + self.shapes.wave(self.summable) / 3
        self.draft.special |= len(self.summable) < len(self.parents)
        pinned = {r.context for r in about if r.moment is not None}
        variance = shape * (1 - sp.Add(*pinned)) if 1 not in pinned else sp.S.Zero
        for requirement in about:
            direction = shape if set(self.summable) - requirement.given else sp.S.One
            variance = self._corrected(requirement, variance, direction, lambda s: self._moments(mean, s))
        return variance

    def _root(self, requirement: Requirement) -> sp.Expr | None:
        """The mean of v that makes a moment's mean zero given every parent, if the moment is linear in v."""
        v, moment = self.v, requirement.moment
        if moment is None or moment.has(Operator):
            return None
        if has_two_values(v):
            low, high = (moment.xreplace({v: end}) for end in (v.space.inf, v.space.sup))
            slope = (high - low) / (v.space.sup - v.space.inf)
            return v.space.inf - low / slope if slope.is_nonzero else None
        if moment.is_polynomial(v) and not (slope := moment.diff(v)).has(v) and slope.is_nonzero:
            return -moment.xreplace({v: sp.S.Zero}) / slope
        return None

    def _drift(self, bounded: bool) -> sp.Expr:
        """A function of the parents with mean zero given the conditions, of size about one."""
        terms, order = [], list(self.draft.drawn)
        for x in self.others:
            law, earlier = self.draft.drawn[x], order[: order.index(x)]
            if law.mean is None or (bounded and not law.bounded) or not (is_finite(x) or self.given <= set(earlier)):
                self.draft.special = True
                continue
            waves = [
                self.shapes.signed() + self.shapes.wave([p for p in self.parents if p in earlier]) / 3 for _ in "ab"
            ]
            terms.append(waves[0] * (x - law.mean) / law.scale)
            if law.variance is not None and law.bounded and not has_two_values(x):
                terms.append(waves[1] * ((x - law.mean) ** 2 - law.variance) / law.scale**2 / 4)
        return sp.Add(*terms) / max(len(self.others), 1)

    def _first_mean(self) -> sp.Expr:
        space = self.v.space
        start = space.inf if space.inf.is_finite else space.sup - 1 if space.sup.is_finite else 0
        unit = space.sup - start if self.v.bounded else 1
        mean = sp.Add(*(context * root for context, root in self.roots.items()))
        if 1 in self.roots:
            mean = self.roots[sp.S.One]
        else:
            free = start + unit * (2 + self.shapes.wave(self.summable) / (2 if self.v.bounded else 1)) / 4
            mean += (1 - sp.Add(*self.roots)) * free
        real = space == sp.S.Reals
        return mean + self._drift(bounded=not real) * (1 if real else unit / sp.S(20))

    def _moments(self, mean: sp.Expr, variance: sp.Expr | None = None) -> ClosedMoments:
        if not has_two_values(self.v):
            return ClosedMoments(mean, variance)
        low, high = self.v.space.inf, self.v.space.sup
        return ClosedMoments(mean, masses={low: (high - mean) / (high - low), high: (mean - low) / (high - low)})

    def _at(self, expr: sp.Expr, law: ClosedMoments) -> sp.Expr:
        return without_operators(expr, {**self.draft.drawn, self.v: law})

    def _needs_variance(self, requirement: Requirement, mean: sp.Expr) -> bool:
        variance = sp.Dummy(positive=True)
        return bool(self._at(requirement.gap, self._moments(mean, variance)).has(variance))

    def _corrected(
        self, requirement: Requirement, start: sp.Expr, shape: sp.Expr, law: Callable[[sp.Expr], ClosedMoments]
    ) -> sp.Expr:
        """`start` plus a multiple of some direction, at which the gap vanishes. The multiple varies with the gap."""
        gap, k = self._at(requirement.gap, law(start)), sp.Dummy(real=True)
        if self.draft.vanishes(gap):
            return start
        contexts = [requirement.context, *map(context_of, conditioned(operators_in(requirement.gap)))]
        residuals = [x - mean for x in self.others if (mean := self.draft.drawn[x].mean) is not None]
        for direction in dict.fromkeys(shape * d for d in (*contexts, *(requirement.context * r for r in residuals))):
            moved = law(start + k * direction)
            whole = self._at(requirement.gap, moved).diff(k)
            own = self._at(requirement.slope, law(start)) * self._at(requirement.lead, moved).diff(k)
            for slope in dict.fromkeys((whole, own)):
                if slope.has(k) or all(zeros := self.draft.zeros(slope)):
                    continue
                found = start - direction * gap / (slope + Indicator(sp.Eq(slope, 0)) if any(zeros) else slope)
                if self.draft.vanishes(self._at(requirement.gap, law(found))):
                    return found
        raise NoClosedForm(f"No mean and variance of {self.v} were found that meet the equation.")

    def _with_densities(self) -> Factor:
        """A random density, except in the arms in which the requirements give it."""
        self.draft.special |= bool(self.others)
        free = self.shapes.everywhere(self.v, lambda: self.shapes.wave([x for x in self.parents if x in self.given]))
        density = free.density
        for r in self.requirements:
            value = self._at(-r.gap.xreplace({r.lead: sp.S.Zero}) / r.slope, ClosedMoments(density=density))
            density = r.context * value + (1 - r.context) * density
        self.shapes.moments[self.v] = ClosedMoments()
        return Factor(free.variables, density, free.supports)


def _step(moment: sp.Expr | None, v: Variable) -> tuple[sp.Expr, sp.Expr] | None:
    """If a moment only jumps in v: where, and the probability below that place which gives it mean zero."""
    if moment is None or moment.has(Operator):
        return None
    events = [r for r in moment.atoms(Relational) if r.has(v) and not isinstance(r, sp.Eq | sp.Ne)]
    if len(events) != 1 or not (gap := events[0].gts - events[0].lts).is_polynomial(v):
        return None
    if not (slope := gap.diff(v)).is_number:
        return None
    below, above = (moment.xreplace({events[0]: side}) for side in (slope < 0, slope > 0))
    level = above / (above - below)
    return (-gap.xreplace({v: sp.S.Zero}) / slope, level) if level.is_number and 0 < level < 1 else None
