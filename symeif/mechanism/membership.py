"""A law against a model: the values of the unknowns there, and whether it meets the restrictions."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import sympy as sp
from gmpy2 import mpfr
from sympy.core.function import UndefinedFunction
from sympy.core.relational import Relational

from ..calculus.regularity import Assumption
from ..errors import (
    DivergentIntegral,
    NoConvergence,
    NotDifferentiable,
    NotIdentified,
    OutsideModel,
    SymEIFError,
    Undefined,
)
from ..integration import graph as g
from ..integration.graph import Node
from ..integration.integrate import has_many_variables, roughly
from ..language.nodes import Solution, mean
from ..language.variables import is_finite, listed, variables_of
from ..laws.evaluation import check_complete, check_law, compute
from ..laws.follow_up import naming_positivity
from ..laws.law import Law
from ..laws.lowering import Lowering
from ..laws.undefined import explained
from ..models.blocks import Block, Restriction
from ..models.constraints import unknowns_in
from ..models.model import Model, Shortcuts, check_model
from ..models.restrictions.conditional import ConditionalMoment
from ..models.restrictions.equations import Equation
from ..models.restrictions.independence import Independent
from ..numbers import brief
from .breaches import breach, loss
from .separation import holds_by_factors
from .sieves.averages import is_small
from .sieves.bases import Sieve
from .sieves.degrees import Trial, raise_degree
from .sieves.expansion import Function, Values, accuracy_for, choices_for
from .sieves.fit_unknowns import Anchors, Fitter, anchors_of, starts_of


def identified(model: Model, law: Law) -> dict[sp.Symbol, Node]:
    """The unknown numbers of a model with closed forms: exact at a law in it, and else a start for the projection."""
    unknowns, lower = model.numbers, Lowering(law.measure, guarded=False)
    if not unknowns:
        return {}
    losses = [found for statement in model.statements if (found := loss(statement, lower, list(unknowns)))]
    objective = g.add(*(value for value, _ in losses))
    slopes = [g.add(*(gradient[k] for _, gradient in losses)) for k in range(len(unknowns))]
    if flat := [s for s, slope in zip(unknowns, slopes) if slope is g.ZERO]:
        raise NotIdentified(f"No restriction depends on the unknown {listed(flat)}, so nothing identifies it.")
    positive = [g.guard(g.symbol(s)) for s in unknowns if s.is_positive]
    starts = [lower(sp.S(value)) for start in starts_of(unknowns) for value in start.values()]
    kind = "squares" if all(type(s) in (Equation, ConditionalMoment) for s in model.statements) else "likelihood"
    system = g.System(tuple(map(g.symbol, unknowns)), kind, listed(s.name for s in unknowns))
    return dict(zip(unknowns, g.solve(system, slopes, starts, g.mul(objective, *positive))))


def check_pair(model: Model, law: Law) -> None:
    """Refuse a model and a law that are not about the same observation."""
    check_model(model), check_law(law)
    for missing, where in (
        (set(model.variables) - set(law.variables), "law"),
        (set(law.variables) - set(model.variables), "model"),
    ):
        if missing:
            raise SymEIFError(
                f"{listed(missing)} is not in the {where}: the model has {listed(model.variables)} and the law has "
                f"{listed(law.variables)}. Give both the same variables, from the same declarations."
            )
    if model.constants:
        raise SymEIFError(
            f"The model has the symbol {listed(model.constants)} with no value. Give it one in `at` or with "
            "model.subs, or list it in unknowns=[...]."
        )


def model_at(model: Model, law: Law, digits: int) -> Model:
    """The model as it can be worked with at a law in it. Refuses a law outside it.

    Closed forms divide by variances and informations. Where the law makes one zero, the general mechanism takes over.
    """
    check_pair(model, law)
    law.check(digits)
    known = law.checked_against(model)
    if "shortcuts" not in known:
        try:
            values = values_at(model, law, digits)
        except NotIdentified:  # some unknown is not, which does no harm if the parameter is
            if model.general:
                raise
            known["shortcuts"] = Shortcuts.FAMILIES
        except (OutsideModel, NoConvergence, NotDifferentiable) as error:
            # Point by point, a search for a function may end at the wrong root. And a search may meet a ridge.
            roots = any(isinstance(f.value, Solution) for f in model.functions.values())
            ridge = is_small(model.variables) and model.unknowns and not isinstance(error, OutsideModel)
            if model.general or not (roots or ridge):
                raise
            values_at(model.with_shortcuts(Shortcuts.FAMILIES), law, digits)
            known["shortcuts"] = Shortcuts.FAMILIES
        else:
            lower = values.lowering(law.measure)
            singular = any(_is_singular(block, lower, law) for block in model.blocks if block.rows)
            known["shortcuts"] = Shortcuts.INDEPENDENCES if singular else model.shortcuts
    if (variant := model.with_shortcuts(known["shortcuts"])) is not model:
        return model_at(variant, law, digits)
    values_at(model, law, digits)
    return model


def _is_singular(block: Block, lower: Lowering, law: Law) -> bool:
    """Whether some of a block's moments have no variance, or repeat each other, in a stratum that the law has."""
    switches = block.rows[0].moment.atoms(Relational, sp.Max, sp.Min)
    stratified = any(variables_of(switch) <= set(block.parents) for switch in switches)
    if len(block.rows) == 1 and not stratified and not any(map(is_finite, (*block.parents, *block.variables))):
        return False
    functions = {f.symbol: f.value for f in block.functions}
    moments = [(row.moment.xreplace(functions), row.context) for row in block.rows]
    size, spread = [], []
    for k, (a, context) in enumerate(moments):
        size.append(lower(mean(a**2) + mean(sp.Add(*(t**2 for t in sp.Add.make_args(a)))) / 10**6))
        spread.append(
            [lower(mean(a * b, block.parents) + (1 - context) * int(j == k)) for j, (b, _) in enumerate(moments)]
        )
    flat = g.ZERO
    for k, unit in enumerate(size):  # the pivots of Gaussian elimination
        flat = g.where(flat, g.ONE, g.compare(">=", g.const("1e-16") * unit, spread[k][k]))
        spread = [[x - row[k] * spread[k][j] / spread[k][k] for j, x in enumerate(row)] for row in spread]
    chance = law.measure.joint(g.make("plain", (flat,)), frozenset())
    with suppress(SymEIFError):
        share = roughly(chance, law.inputs, 20 if all(map(is_finite, law.variables)) else 12)
        return bool(share > (0 if all(map(is_finite, block.parents)) else 1e-4))
    return False


def values_at(model: Model, law: Law, digits: int) -> Values:
    """The unknowns at a law, once it is known to meet every restriction as written."""
    known = law.checked_against(model)
    if known.get("digits", 0) < digits and (values := _of_full_data(model, law, digits)):
        known.update(digits=digits, values=values)
    if known.get("digits", 0) < digits:
        values = _fitted(model, law, digits) if model.free_unknowns else Values(identified(model, law))
        if getattr(law, "model", None) is not model or model.general:
            for shown, statement in _as_written(model):
                _check(shown, statement, values.lowering(law.measure, law.guarded), law, digits)
        known.update(digits=digits, values=values)
    return known["values"]


def _of_full_data(model: Model, law: Law, digits: int) -> Values | None:
    """With hidden variables on an infinite space, the values that the closed forms of the full data's model give."""
    plain = model.full_data_model if model.observation and not is_small(model.variables) else None
    if plain is None or any(constraint.statement.auxiliary for constraint in model.constraints):
        return None
    values = values_at(plain := model_at(plain, law, digits), law, digits)

    def function(f: UndefinedFunction) -> Function:
        slots = [sp.Dummy("u", real=True) for _ in model.calls(f)[0].args]
        graph = values.lowering(law.measure)(plain.defined(f(*slots)))
        return lambda *at: g.substitute(graph, dict(zip(map(g.symbol, slots), at)))

    return values.adding({f: function(f) for f in model.unknowns if f not in (*values.numbers, *values.functions)})


def lowering_in_model(model: Model, law: Law, digits: int) -> Lowering:
    """The lowering under a law of the model, with the unknowns at their values. Refuses a law outside the model."""
    return values_at(model_at(model, law, digits), law, digits).lowering(law.measure, law.guarded)


def _as_written(model: Model) -> Iterator[tuple[Restriction, Restriction]]:
    """Each restriction, and the form or the forms in which it is checked."""
    for statement in model.statements:
        if statement not in model.unfit and statement not in model.equations:
            fitted = not unknowns_in(statement.expressions).isdisjoint(model.free_unknowns)
            yield statement, statement.written() if fitted else statement
            if isinstance(statement, ConditionalMoment) and statement.through_link:
                yield statement, Equation(sp.Eq(*model.defined(statement.expressions), evaluate=False))
    yield from ((constraint.restriction, constraint.statement) for constraint in model.constraints)


def _fitted(model: Model, law: Law, digits: int) -> Values:
    if not model.is_finite and (anchors := anchors_of(model, law)):
        with suppress(OutsideModel, NoConvergence, Undefined):  # a function may be read off wrongly outside the support
            return _fitted_from(anchors, model, law, digits)
    return _fitted_from({}, model, law, digits)


def _fitted_from(anchors: Anchors, model: Model, law: Law, digits: int) -> Values:
    """The unknowns in the first sieve that meets the restrictions by a leap, or the second that meets them."""
    accuracy, choices = accuracy_for(model, digits + 2), choices_for(model, sp.Tuple(), law)
    fitter, last = Fitter(model, law, anchors, accuracy), dict[str, Trial[Values]]()

    def attempt(sieve: Sieve) -> Trial[Values]:
        values = replace(fitter.fit(sieve), noise=10.0 ** (3 - accuracy))
        lower, before = values.lowering(law.measure), last.get(sieve.coordinate)

        def refusal() -> None:
            for constraint in model.constraints:
                _check(constraint.restriction, constraint.statement, lower, law, digits)

        sizes = (_size(breach(c.statement, lower), law, max(digits, 8) + 4) for c in model.constraints)
        miss = 0.0 if choices.exact else float(max(sizes))
        leap = before is None or before.miss > 10 ** (-max(digits, 8) / 2)
        if before is not None and not leap:
            values = replace(values, noise=10.0 ** -(digits + 1), earlier=before.result)
        final = not miss and (leap or before is not None and not before.miss)
        last[sieve.coordinate] = Trial(values, miss=miss, refusal=refusal, final=final)
        return last[sieve.coordinate]

    return raise_degree(attempt, choices, max(digits, 8) + 2, "An unknown function").result


def check_defined(parameter: sp.Tuple, model: Model, lower: Lowering, law: Law) -> None:
    """Refuse a parameter that has no finite value at the law."""
    check_complete({}, parameter.free_symbols - set(model.numbers))
    with naming_positivity(parameter := model.in_full_data(parameter), law), explained(parameter, law, lower):
        compute(list(map(lower, parameter)), law, {}, 3, floor=1e-9, what="The parameter")


def _size(square: Node, law: Law, digits: int) -> float:
    """The root of a mean squared discrepancy, or 0 if that is below the digits' reach."""
    floor = mpfr(10) ** (2 * (2 - max(digits, 10)))
    if square is g.ZERO or abs(value := compute([square], law, {}, max(digits, 10), floor).values[0]) <= floor:
        return 0
    return abs(value) ** 0.5


def _check(shown: Restriction, statement: Restriction, lower: Lowering, law: Law, digits: int) -> None:
    if isinstance(statement, Independent) and holds_by_factors(statement, law.factors):
        return
    if not (size := _size(breach(statement, lower), law, digits)):
        return
    found = f"by {brief(float(size), 2)} (a relative root mean square)"
    if isinstance(statement, Equation) and not variables_of(statement.expressions):
        sides = [lower(side) for side in (statement.equation.lhs, statement.equation.rhs, statement.functional)]
        left, right, gap = compute(sides, law, {}, 6).numbers(6)
        if not gap:
            raise SymEIFError(
                f"The restriction {statement} has no slope at this law. Restate it, as E(X) = 0 for E(X)**2 = 0."
            )
        found = f"by {brief(abs(gap))}: the left side is {left} and the right side is {right}"
    hint = " Write its numbers exactly, or ask for fewer digits." if size < 1e-7 else ""
    if lower.values or lower.known:
        hint += " If the unknowns only needed a better start, give one: Model(..., unknowns={theta: 2})."
    raise OutsideModel(
        f"The law is outside the model. It breaks {shown} {found}. Use a law in the model, such as "
        f"project(law, model).{hint}"
    )


def _broken(assumption: Assumption, lower: Lowering, law: Law) -> bool:
    if assumption.nonzero is not None:
        return not compute([lower(assumption.nonzero)], law, {}, 2).values[0]
    if assumption.breach is not None and variables_of(assumption.breach):  # it must hold at each of their values
        gauge = None if assumption.gauge is None else mean(assumption.gauge)
        return _broken(replace(assumption, breach=mean(assumption.breach), gauge=gauge), lower, law)
    if assumption.breach is None or assumption.gauge is None:
        return assumption.breach is not None and bool(_size(lower(assumption.breach), law, 10))
    if has_many_variables(size := lower(assumption.breach), lower(assumption.gauge)):
        return bool(compute([size], law, {}, 10, floor=1e-9).values[0] > 1e-9)
    shifted = [lower(assumption.breach + 1), lower(assumption.gauge + sp.pi)]  # so neither must be told from zero
    try:
        return bool(compute(shifted, law, {}, 16).values[0] > 1 + 1e-9)
    except DivergentIntegral:  # the gauge only steers the quadrature, and need have no mean
        return bool(compute(shifted[:1], law, {}, 16).values[0] > 1 + 1e-9)


def check_assumptions(assumptions: Iterable[Assumption], lower: Lowering, law: Law) -> None:
    for assumption in assumptions:
        try:
            broken = _broken(assumption, lower, law)
        except Undefined:
            continue  # the parameter is undefined too, which its own evaluation reports
        if broken:
            raise NotDifferentiable(
                f"At this law the parameter has no influence function that symeif can give. This must hold, and does "
                f"not: {assumption.text} Use a law at which it does."
            )
