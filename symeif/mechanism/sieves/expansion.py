"""A model's constraints at a law, with their multipliers and the unknowns' directions expanded in one sieve."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import sympy as sp
from sympy.core.function import UndefinedFunction

from ...budget import require
from ...calculus.gradient import gradient
from ...calculus.regularity import bodies
from ...integration import graph as g
from ...integration.arithmetic.arrays import Array
from ...integration.graph import ONE, Node
from ...language.nodes import Operator, Solution
from ...language.variables import variables_of
from ...laws.law import Law
from ...laws.lowering import Lowering
from ...laws.measures import Measure
from ...models.constraints import Constraint, Unknown, direction_of, unknowns_in
from ...models.model import Model, Shortcuts
from ..breaches import spread
from .averages import UNIT, Averages, Batch, Pair, Precision, is_small
from .axes import RATIONAL, BasisSetting, bounded, finite_values
from .bases import Basis, Sieve
from .degrees import DEGREES, SieveChoices
from .saddle import Saddle, mirrored, sqrt, zeros

Function = Callable[..., Node]
_NORMAL = "Normal", "MultivariateNormal", None  # a density that is written out is given the benefit of the doubt


@dataclass(frozen=True)
class Values:
    """Graphs for unknown `numbers`, and for `functions` at any arguments.

    A `relative` function, such as a density, changes in proportion to itself. Results that rest on these values are
    right to no less than `noise`, so a smaller one is zero.
    """

    numbers: Mapping[sp.Symbol, Node] = field(default_factory=dict)
    functions: Mapping[object, Function] = field(default_factory=dict)
    relative: frozenset[UndefinedFunction] = frozenset()
    noise: float = 0.0
    earlier: "Values | None" = None  # from the sieve before, if these are only near the truth

    def lowering(self, measure: Measure, guarded: bool = False) -> Lowering:
        return Lowering(measure, self.numbers, guarded, self.functions)

    def adding(self, more: Mapping[Unknown, Function], noise: float = 0.0) -> "Values":
        """With more symbols and functions. A symbol's value is a function of no arguments."""
        numbers = {s: value() for s, value in more.items() if isinstance(s, sp.Symbol)}
        functions = {f: value for f, value in more.items() if f not in numbers}
        return replace(
            self,
            numbers={**self.numbers, **numbers},
            functions={**self.functions, **functions},
            noise=max(self.noise, noise),
        )


def positions(model: Model, unknown: Unknown) -> list[list[sp.Expr]]:
    """For each argument of an unknown function, all that the restrictions put there."""
    calls = [] if isinstance(unknown, sp.Symbol) else model.calls(unknown)
    return [[model.in_full_data(x) for x in column] for column in zip(*(call.args for call in calls))]


def as_solved(model: Model) -> Model:
    """The model in the form whose bases give its EIF: that of a `Submodel`, with hidden variables and many cells."""
    return model.in_factors if model.observation and not is_small(model.variables) else model


def choices_for(model: Model, parameter: sp.Basic, law: Law | None = None) -> SieveChoices:
    tilted = [b for b in model.blocks if model.shortcuts == Shortcuts.FACTORS and b.formula is None]
    columns = [[v] for block in tilted for v in (*block.parents, *block.variables)]
    columns += [[x] for constraint in model.constraints for x in constraint.arguments]
    columns += [column for unknown in model.free_unknowns for column in positions(model, unknown)]
    smooth = [x for column in columns if finite_values(column) is None for x in column]
    if not smooth or model.is_finite:
        return SieveChoices(Sieve(degree=DEGREES[-1] if smooth else 0))
    powers = [p.exp for body in bodies(parameter) for p in body.atoms(sp.Pow) if variables_of(p) and p.exp.is_Integer]
    others = {v for f in (law.origin.factors if law else ()) if f.family not in _NORMAL for v in f.variables}
    return SieveChoices(
        None,
        unbounded=not all(bounded(x) and not x.has(Operator) for x in smooth),
        least=min(int(max([0, *powers])), 12),
        normal=all(v.bounded or v not in others for x in smooth for v in variables_of(x)),
    )


def setting_for(model: Model, law: Law, values: Values, parameter: sp.Tuple, digits: int) -> BasisSetting:
    stated = (constraint.statement.expressions for constraint in model.constraints)
    thresholds = (gradient(part).total for part in parameter if part.has(Solution))  # such as a quantile
    kinked = sp.Tuple(parameter, *thresholds, *stated, *model.definitions.values())
    return BasisSetting(law, values.lowering(law.measure), kinked, digits)


class Expansion:
    """`tests` has a basis for each constraint's multiplier, and `directions` one for each unknown.

    Its own lowering gives each multiplier and each direction as an element of its basis.
    """

    def __init__(
        self, model: Model, setting: BasisSetting, values: Values, sieve: Sieve, measure: Measure | None = None
    ) -> None:
        self.model, self.setting, self.values, self.constraints = model, setting, values, model.constraints
        self._coordinate = sieve.coordinate
        self.directions = {unknown: self._directions(unknown, sieve) for unknown in model.free_unknowns}
        # A multiplier needs room beyond the directions that it must be orthogonal to.
        spare = 2 if not model.is_finite and any(basis.smooth for basis in self.directions.values()) else 0
        self.tests = [
            Basis([setting.axis([x], sieve.coordinate) for x in c.arguments], sieve.degree + spare)
            for c in self.constraints
        ]
        self.rows, self.columns = (sum(basis.size for basis in part) for part in (self.tests, self.directions.values()))
        self.afford(self.columns)
        self.averages = Averages(measure or setting.law.measure, model.variables)
        self.lower = self.with_elements(values).lowering(self.averages.measure)
        self.assemble = self.averages.assemble

    def _directions(self, unknown: Unknown, sieve: Sieve) -> Basis:
        free = [variables_of(sp.Tuple(*c.arguments)) for c in self.constraints if unknown in unknowns_in(c.residual)]
        axes = [
            self.setting.axis(xs, sieve.coordinate, not free or any(variables_of(x) <= vs for x in xs for vs in free))
            for xs in positions(self.model, unknown)
        ]
        return Basis(axes, sieve.degree)

    def afford(self, columns: int) -> None:
        if not self.model.is_finite:
            remedy = f"Bases of {self.rows + columns} functions are too large"
            require("nodes", (self.rows + columns) ** 3 / 8, "operations or more", remedy)

    def precision(self, digits: int, spare: int = 0) -> Precision:
        """For matrices of products of its elements."""
        return Precision(self.setting.law, digits, spare, max((b.degree for b in self.tests if b.smooth), default=0))

    def with_elements(self, values: Values) -> Values:
        elements = {c.multiplier: self._per_unit(c, basis.element) for c, basis in zip(self.constraints, self.tests)}
        return self.with_directions(values.adding(elements), {u: b.element for u, b in self.directions.items()})

    def with_directions(self, values: Values, changes: Mapping[Unknown, Function]) -> Values:
        functions = [f for f in changes if not isinstance(f, sp.Symbol)]
        return values.adding({direction_of(f): self._scaled(f, changes[f]) for f in functions})

    def _scaled(self, unknown: Unknown, change: Function) -> Function:
        if unknown not in self.values.relative:
            return change
        return lambda *at: self.values.functions[unknown](*at) * change(*at)

    def multipliers(self, weights: Sequence[Node]) -> dict[Unknown, Function]:
        """Each constraint's multiplier, from the weights of all the elements."""
        found = zip(self.constraints, combinations(self.tests, weights))
        return {c.multiplier: self._per_unit(c, function) for c, function in found}

    def _per_unit(self, constraint: Constraint, function: Function) -> Function:
        """A multiplier that is integrated over a threshold's length, so that the gradient is as plain as `function`.

        Heavy tails do not allow that.
        """
        if self._coordinate == RATIONAL or (density := constraint.statement.of_thresholds) == 1:
            return function
        graph, slots = self.setting.lower(density), list(map(g.symbol, constraint.arguments))
        return lambda *at: function(*at) / g.substitute(graph, dict(zip(slots, at)))

    def moved(self, weights: Sequence[Node]) -> Values:
        """The unknowns, moved along the directions with these weights. A function has no value outside its cells."""

        def total(unknown: Unknown, change: Function) -> Function:
            if isinstance(unknown, sp.Symbol):
                return lambda: self.values.numbers[unknown] + change()
            start, guard = self.values.functions[unknown], self.directions[unknown].guard
            return lambda *at: guard(*at) * (start(*at) + self._scaled(unknown, change)(*at))

        changes = combinations(list(self.directions.values()), weights)
        return self.values.adding({unknown: total(unknown, f) for unknown, f in zip(self.directions, changes)})

    def batches(self, exprs: Sequence[sp.Expr]) -> list[Batch]:
        """One expression in each constraint's multiplier."""
        return [Batch(self.lower(expr), basis) for expr, basis in zip(exprs, self.tests)]

    def along(self, slope: Callable[[Unknown], sp.Expr]) -> list[Batch]:
        """A derivative along each unknown's directions."""
        return [Batch(self.lower(slope(unknown)), basis) for unknown, basis in self.directions.items()]

    @cached_property
    def _weights(self) -> list[Batch]:
        return self.batches([c.weight for c in self.constraints])

    def tested(self, values: Values, measure: Measure) -> list[Pair]:
        """The constraints against their bases, under another law and at other values of the unknowns."""
        lower = self.with_elements(values).lowering(measure)
        return [(Batch(lower(c.weight), b), Batch(lower(c.residual))) for c, b in zip(self.constraints, self.tests)]

    @cached_property
    def slope_pairs(self) -> list[list[Pair]]:
        """D."""
        return [[(w, b) for b in self.along(c.slope)] for w, c in zip(self._weights, self.constraints)]

    @cached_property
    def size_pairs(self) -> list[list[Pair]]:
        """The square of each row's natural size."""
        return [[(Batch(self._size(c, basis), basis), UNIT)] for c, basis in zip(self.constraints, self.tests)]

    def _size(self, constraint: Constraint, basis: Basis) -> Node:
        element = basis.element(*map(self.lower, constraint.arguments)) if basis.axes else ONE
        return element * element * self.lower(spread(constraint.statement))

    def gram_pairs(self, gradients: Sequence[Batch]) -> list[list[Pair]]:
        """H, above its diagonal."""
        nothing = [Batch(g.ZERO, b.basis) for b in gradients]
        return [[(a, b if i <= j else nothing[j]) for j, b in enumerate(gradients)] for i, a in enumerate(gradients)]

    def saddle(self, spread: Array, slopes: Array, squares: Array, accuracy: int, digits: int) -> Saddle:
        spread = mirrored(spread.reshape(self.rows, self.rows))
        slopes = slopes if slopes.ndim == 2 else zeros(self.rows, self.columns)
        return Saddle(spread, slopes, sqrt(squares.ravel()), accuracy, digits)


def combinations(bases: Sequence[Basis], weights: Sequence[Node]) -> list[Function]:
    def function(basis: Basis, own: Sequence[Node]) -> Function:
        return lambda *at: basis.combination(own, *at)

    ends = np.cumsum([0, *(basis.size for basis in bases)])
    return [function(basis, weights[a:b]) for basis, a, b in zip(bases, ends, ends[1:])]


def accuracy_for(model: Model, digits: int) -> int:
    """The digits of the matrices behind an answer of `digits` digits. On a finite space they are cheap."""
    return 2 * max(digits, 10) + 30 if model.is_finite else max(digits, 8) + 5
