"""A seeded random law inside a model, with no symmetry or constant effect that the model does not impose.

The unknown numbers and functions get random values. Each factor is then drawn to meet the restrictions on it, and the
equations between numbers are met by turning the law's knobs. What that leaves unmet is left to a projection.
"""

import random
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from ...errors import OutsideModel, SymEIFError
from ...language.nodes import all_atoms
from ...language.variables import Variable, is_finite, variables_of
from ...laws.distributions.factors import Factor
from ...laws.law import Law
from ...mechanism.membership import lowering_in_model
from ...models.factorization import factorize
from ...models.model import Model
from ...models.restrictions.parametric import Family
from ..parts.find_parts import Bend, Part, parts_of
from ..restate import expressions_of, fully_seen, written
from .adjust_law import coupled, noted, projected
from .draft import Draft
from .draw_blocks import factors_of
from .draw_functions import with_random_functions
from .meet_equations import tune
from .place_parts import Placement
from .random_factors import Knob, Shapes, short
from .read_equations import arrange, is_conditional, read_equation, ruled_out
from .survey_terrain import Span, Terrain, survey

_REACHES = ("full", "inner", "full", "inner", "unit", "unit")
_PLACED = 2  # attempts at the problem's own locations and scales, which the model may rule out
_BUILT, _PROJECTED = 6, 2  # attempts to build a law in the model, and then to project any law into it

Values = Mapping[sp.Symbol, sp.Expr]


@dataclass(frozen=True)
class Setting:
    """A law, the model with numbers for its known symbols, and those numbers.

    A law that is `drawn` may be `special`: it has a structure that the model does not impose, so it can refute a claim
    but not confirm one.
    """

    law: Law
    model: Model
    constants: Values
    drawn: bool = False
    special: bool = False


@dataclass(frozen=True)
class Goal:
    """What one law is drawn for. Later `number`s give smaller supports, where more is defined.

    It sets the functionals in `aims` to zero, and serves `part` before any other. `guesses` has random values for the
    known symbols that have none, which give way to values at the problem's own scale.
    """

    number: int
    guesses: Values
    aims: Sequence[sp.Expr] = ()
    part: Part | None = None


def some_value(symbol: sp.Symbol, rng: random.Random, negative: bool = False) -> sp.Expr:
    """A number that is nothing special: a probability, or `negative` if the symbol's assumptions allow that."""
    size = short(rng.uniform(0.15, 0.45) + 0.4 * rng.randint(0, 1))
    size = sp.Integer(rng.randint(2, 4)) if symbol.is_integer else size
    return -size if symbol.is_nonpositive or (negative and not symbol.is_nonnegative) else size


def draw_law(model: Model, exprs: sp.Tuple, known: Values, seed: int, goal: Goal, digits: int, plain: bool) -> Setting:
    """A law in `model` that covers the thresholds of `exprs`, at the locations and scales that their bends imply.

    `known` has values for some plain symbols. The law is seen to be in the model to `digits` digits. A `plain` one has
    normal factors and polynomial functions.
    """
    failure: Exception | None = None
    model, number = model.subs(known), goal.number
    for attempt in range(_BUILT + _PROJECTED * (not goal.aims)):
        rng = random.Random(f"{seed} {number} {attempt}")
        reach = _REACHES[max(number, attempt // 2 * 2 + number % 2) % len(_REACHES)]
        try:
            found = _Attempt(model, exprs.xreplace(known), goal, rng, reach, attempt, plain).setting()
            lowering_in_model(fully_seen(found.model), found.law, digits)
            return replace(found, constants={**known, **found.constants})
        except SymEIFError as error:
            failure = failure or error
    raise OutsideModel(f"symeif could not draw a law inside this model. Pass one as `law`. ({failure})")


class _Attempt:
    """Later attempts give the unknowns smaller values, which leave a probability more room."""

    def __init__(
        self,
        model: Model,
        exprs: sp.Tuple,
        goal: Goal,
        rng: random.Random,
        reach: str,
        attempt: int,
        plain: bool,
    ) -> None:
        self.stated, self.model, self.attempt = model, fully_seen(model), attempt
        self.restrictions = written(self.model)
        self.size = sp.Rational(1, 2 ** (attempt // 2 % 3))
        # No tuning reaches a probability of zero.
        self.never = [event for item in self.restrictions if (event := ruled_out(item)) is not None]
        self.restrictions = [item for item in self.restrictions if ruled_out(item) is None]
        self.exprs, self.aims = exprs, [model.in_full_data(aim) for aim in goal.aims]
        numbers, spans, only = self._placed({**self._numbers(rng), **goal.guesses}, goal.part)
        terrain = self._terrain(numbers, spans, only)
        self.guesses = {s: numbers.pop(s) for s in goal.guesses}
        self.aims = [aim.xreplace(self.guesses) for aim in self.aims]
        equations = [gap for gap in self._gaps() if not variables_of(gap)]
        # Normal mixtures are dearer than polynomials, but reach any correlation.
        wide = {v for v in model.variables if v.space == sp.S.Reals and equations and attempt > 0}
        terrain = replace(terrain, whole=terrain.whole | wide, generic=model.general, plain=plain)
        self.shapes = Shapes(rng, terrain, reach, bool(equations))
        self.values: dict[sp.Basic, sp.Expr] = {}
        for s, value in numbers.items():
            if s.is_integer or not equations:
                self.values[s] = value
            else:
                self.shapes.knobs[s] = Knob(value, 0 if s.is_nonnegative else -float("inf"), ease=2)

    def _gaps(self) -> list[sp.Expr]:
        return [*(item.lhs - item.rhs for item in self.restrictions if isinstance(item, sp.Eq)), *self.aims]

    def _terrain(
        self, numbers: Values, spans: Mapping[Variable, Span] = {}, only: Collection[Variable] = ()
    ) -> Terrain:
        read = [(read_equation(gap), not variables_of(gap)) for gap in self._gaps()]
        balances = [e.moment.xreplace(numbers) for e, of_numbers in read if of_numbers and e.moment is not None]
        defined = self.stated.observation.definitions if self.stated.observation else {}
        whole = sp.Tuple(*self.exprs, *(e.gap for e, _ in read)).xreplace(numbers)
        return survey(whole, balances, defined, spans, only)

    def _placed(
        self, numbers: dict[sp.Symbol, sp.Expr], first: Part | None
    ) -> tuple[dict[sp.Symbol, sp.Expr], dict[Variable, Span], set[Variable]]:
        """The numbers and the spans that serve the `first` part and then the bends, and the variables moved for it."""
        described = {v for item in self.restrictions if isinstance(item, Factor) for v in item.variables}
        own, stated = parts_of(self.exprs), parts_of(sp.Tuple(*map(expressions_of, self.restrictions)))
        bends = [part for part in (*own, *stated) if isinstance(part, Bend)]
        if not first and (not bends or self.attempt >= _PLACED):
            return numbers, {}, set()
        placement = Placement.usual(self.stated.every_variable, terrain := self._terrain(numbers), numbers)
        if first:
            placement.focus(first)
        moved = set(placement.spans)
        densities = [part for part in bends if described & variables_of(part.expr) and part not in own]
        placement.fit(part for part in bends if part not in densities)
        # A variable whose law the model gives goes to its place only if the numbers in that law follow it there.
        wanted = {v for v in described if v in placement.spans or terrain.landmarks.get(v)}
        placement.held.update(self.stated.every_variable)
        placement.fit(part for part in densities if wanted & variables_of(part.expr))
        return placement.numbers, placement.spans, moved

    def _numbers(self, rng: random.Random) -> dict[sp.Symbol, sp.Expr]:
        """Values for the unknown numbers, near any that the user started them at, and for the known symbols."""
        found = {}
        for s in (*(s for s in self.model.unknowns if isinstance(s, sp.Symbol)), *self.model.constants):
            value = some_value(s, rng, self.attempt in (0, 3) and rng.random() < 0.5)
            start = self.model.numbers.get(s)
            if start is not None and start.is_number and start != 0:
                found[s] = start * (1 + value / 10)
            else:
                found[s] = value if s.is_integer else value * self.size
        return found

    def _draft(self) -> tuple[Draft, list[sp.Expr]]:
        """The factors, and the equations between numbers that they have yet to meet."""
        conditional, between_numbers, others = [], list(self.aims), list[Any]()
        # On a finite space, a projection can meet every restriction by itself.
        restrictions = [] if self.attempt > _BUILT and self.model.is_finite else self.restrictions
        for item in with_random_functions(restrictions, self.shapes, self.size):
            if is_conditional(item):
                conditional.append(read_equation((item.lhs - item.rhs).xreplace(self.values)))
            elif isinstance(item, sp.Eq) and not variables_of(item):
                between_numbers.append(item.lhs - item.rhs)
            else:
                others.append(item)
        left = {call.func for item in others for call in all_atoms(expressions_of(item), AppliedUndef)}
        statements = Model(*self.model.variables, restrictions=others, unknowns=sorted(left, key=str)).statements
        fixed = {v for s in statements if isinstance(s, Family) for v in s.factor.variables}
        order, owners = arrange(self.model.variables, conditional, fixed)
        blocks, loose = factorize(tuple(order), statements)
        by_projection = self.attempt >= _BUILT or bool(loose and all(is_finite(v) for s in loose for v in s.scope))
        draft = Draft(self.shapes, self.values, owners, () if by_projection else loose, projected=by_projection)
        for block in blocks:
            for factor in factors_of(block, draft):
                draft.add(draft.avoiding(factor, self.never))
        return draft, [read_equation(gap).gap.xreplace(self.values) for gap in between_numbers]

    def setting(self) -> Setting:
        draft, equations = self._draft()
        factors, values = [factor.xreplace(self.values) for factor in draft.factors], self.values
        if equations and not draft.projected:
            values.update(tuned := tune(Law(*factors), equations, self.shapes.knobs))
        else:
            values.update(tuned := {s: knob.value for s, knob in self.shapes.knobs.items()})
        law = noted(Law(*(factor.xreplace(tuned) for factor in factors)))
        constants = {s: values[s] for s in self.model.constants}
        model, special = self.model.subs(constants), draft.special and not draft.projected
        if draft.projected:
            law = projected(law, model, self.shapes)
        elif draft.loose:
            law, dependent = coupled(law, model, self.shapes, values)
            special |= not dependent
        return Setting(
            law,
            self.stated.subs(constants) if self.stated.observation else model,
            {**self.guesses, **constants},
            True,
            special or self.shapes.terrain.plain,
        )
