"""`Draft`: a random law while its factors are being drawn."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import sympy as sp

from ...language.variables import Continuous, Variable, in_order, is_finite, variables_of
from ...laws.distributions.factors import Factor, read_factor
from ...numbers import PRECISION
from .closed_moments import ClosedMoments
from .random_factors import Shapes
from .read_equations import Requirement


@dataclass
class Draft:
    """What the rule for a block may read and add to.

    `values` is substituted into the factors at the end. `owners` has the equations that each variable's factor must
    meet, and `loose` the restrictions that fit no block. A rule sets `projected` if its factors are not yet in the
    model, and `special` if they have a structure that the model does not impose.
    """

    shapes: Shapes
    values: dict[sp.Basic, sp.Expr]
    owners: Mapping[Variable, Sequence[Requirement]]
    loose: Sequence[object]
    factors: list[Factor] = field(default_factory=list)
    drawn: dict[Variable, ClosedMoments] = field(default_factory=dict)
    projected: bool = False
    special: bool = False

    def add(self, factor: Factor) -> None:
        self.factors.append(factor)
        for v, support in zip(factor.variables, factor.supports):
            if v not in self.shapes.features:
                self.shapes.watch(v, support)
            self.drawn[v] = ClosedMoments()
        if len(factor.variables) == 1:
            self.drawn[v] = replace(self.shapes.moments.get(v) or _moments(factor), density=factor.density)

    def avoiding(self, factor: Factor, events: Sequence[sp.Expr]) -> Factor:
        """A finite factor with no mass on those of some indicators' events that its variable is the last to decide."""
        v = factor.variables[0]
        own = [event for event in events if variables_of(event) - self.drawn.keys() == {v}]
        if not own or not factor.masses or len(factor.variables) > 1:
            return factor
        allowed = sp.Mul(*(1 - event for event in own))
        weights = {x: mass * allowed.xreplace({v: x}) for x, mass in zip(factor.supports[0], factor.masses)}
        table = {x: weight / sp.Add(*weights.values()) for x, weight in weights.items()}
        self.shapes.moments[v] = ClosedMoments.of_masses(table)
        return read_factor((v, table))

    def zeros(self, expr: sp.Expr) -> list[bool]:
        """Whether an explicit function of the variables is zero, at a few points with each cell of the finite ones."""
        expr = expr.xreplace(self.values)
        variables = in_order(variables_of(expr))
        finite = [v.values for v in variables if is_finite(v)]  # type: ignore[attr-defined]
        cells = list(itertools.islice(itertools.product(*finite), 0, None, math.prod(map(len, finite)) // 24 + 1))
        knobs = {s: sp.Float(knob.value, 40) for s, knob in self.shapes.knobs.items()}
        found = []
        for k, cell in enumerate(cells * (1 if len(finite) == len(variables) else 4 // len(cells) + 1)):
            point = dict(zip(filter(is_finite, variables), cell))
            point |= {v: self._somewhere(v, k + j) for j, v in enumerate(variables) if v not in point}
            with PRECISION:
                value = expr.xreplace(knobs | point).evalf(40, maxn=60)
            found.append(bool(value.is_real and abs(value) < 1e-25))
        return found

    def vanishes(self, expr: sp.Expr) -> bool:
        return expr == 0 or all(self.zeros(expr))

    def _somewhere(self, v: Variable, k: int) -> sp.Expr:
        low, high = map(float, self.shapes.window(v))
        place = low + (high - low) * ((0.23 + 0.618 * k) % 1)
        return sp.Float(place, 40) if isinstance(v, Continuous) else sp.Integer(math.floor(place))


def _moments(factor: Factor) -> ClosedMoments:
    """Those of a factor that the model states."""
    if factor.masses:
        return ClosedMoments.of_masses(dict(zip(factor.supports[0], factor.masses)))
    if factor.family == "Normal":
        return ClosedMoments(factor.arguments[0], factor.arguments[1] ** 2, scale=factor.arguments[1])
    if factor.family == "Uniform":
        low, high = factor.arguments
        return ClosedMoments((low + high) / 2, (high - low) ** 2 / 12, scale=(high - low) / 2, bounded=True)
    return ClosedMoments()
