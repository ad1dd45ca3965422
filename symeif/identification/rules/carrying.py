"""Carries a model's formulas over to the observed law.

What the independences identify is the same functional of the observed law for every law of the full data, the witness
included. So a restriction on identified quantities holds exactly if its rewriting does.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import sympy as sp
from sympy import stats

from ...calculus.expectations import at_values
from ...language.nodes import Indicator, density_node
from ...language.variables import Variable, is_finite, variables_of
from ...laws.distributions.factors import Factor, read_factor
from ...models.restrictions.arms import FamilyInArm
from ..reading.kernels import Kernels
from ..reading.moves import mean_in
from ..reading.patterns import Context, NoRule, Patterns
from ..reading.premises import driving, whole
from .equivalents import survival_of, with_hazard, without_ratio
from .functionals import Identifier


def observed_name(variable: Variable, patterns: Patterns) -> Variable:
    """The one observed variable that ever reveals a variable."""
    if variable in patterns.observation.definitions:
        return variable
    names = {name for pattern in patterns.all for name, source in pattern.sources.items() if source == variable}
    if len(names) != 1:
        raise NoRule
    (name,) = names
    return patterns.clocks[name].time if name in patterns.clocks else name


def carried_equations(equations: Sequence[sp.Eq], identify: Identifier, survival: sp.Expr | None = None) -> list[sp.Eq]:
    """Equations in the observed law, without those that the independences imply.

    Their free hidden variables take the names of those that reveal them. `survival` belongs to a density in them.
    """
    found = []
    for equation in equations:
        sides = identify(with_hazard(equation, identify.patterns, survival))
        names = {v: observed_name(v, identify.patterns) for v in variables_of(sides)}
        if len(set(names.values())) < len(names):
            raise NoRule
        found += [sp.Eq(*without_ratio(*sides.xreplace(names)), evaluate=False)] * (sides[0] != sides[1])
    return found


def carried_factors(
    factors: Sequence[Factor], identify: Identifier, unknowns: Sequence[object]
) -> tuple[list[object], set[Variable]]:
    """The factors as restrictions on the observed law, and the observed variables whose whole kernel they give."""
    kernels = identify.kernels
    formulas: dict[Variable, dict[Context, Factor]] = {}
    found: list[object] = []
    for factor in factors:
        try:
            name, local = _as_kernels(factor, kernels)
            formulas.setdefault(name, {}).update(local)
        except NoRule:
            found += carried_equations(_as_equations(factor), identify, survival_of(factor))
    complete = set()
    for name, local in formulas.items():
        if joined := _joined(name, local, factors, kernels):
            found.append(joined)
            complete.add(name)
        elif not is_finite(name) and _is_free_elsewhere(name, local, kernels):
            earlier = kernels.earlier(name)
            found += [FamilyInArm(factor, earlier, dict(context), unknowns) for context, factor in local.items()]
            complete.add(name)
        else:
            found += [e for context, factor in local.items() for e in _as_equations(factor, context)]
    return found, complete


def _is_free_elsewhere(name: Variable, contexts: Iterable[Context], kernels: Kernels) -> bool:
    others = set(kernels.patterns.all).difference(*map(kernels.patterns.within, contexts))
    return not any(kernels.at(name, pattern).pooled for pattern in others)


def as_probabilities(factor: Factor, context: Context = frozenset()) -> list[sp.Eq]:
    """The factor of a finite variable as an equation for each value but the first."""
    variable, *others = factor.variables
    if others or not is_finite(variable):
        raise NoRule
    parents = variables_of(whole(factor)) - {variable}
    cells = [{variable: x} for x in sorted(variable.space.args)[1:]]
    return [sp.Eq(mean_in(at_values(c), parents, context), factor.density.xreplace(c), evaluate=False) for c in cells]


def _as_equations(factor: Factor, context: Context = frozenset()) -> list[sp.Eq]:
    with suppress(NoRule):
        return as_probabilities(factor, context)
    given = variables_of(whole(factor)) - set(factor.variables)
    inside = sp.S.One
    for variable, support in zip(factor.variables, factor.supports):
        if isinstance(support, sp.Tuple):
            inside *= Indicator(variable >= support[0]) if support[0] != variable.space.inf else 1
            inside *= Indicator(variable <= support[1]) if support[1] != variable.space.sup else 1
    node = density_node(factor.variables, {*given, *dict(context)}).xreplace(dict(context))
    return [sp.Eq(node, inside * factor.density, evaluate=False)]


def _renamed(factor: Factor, name: Variable, values: dict[Variable, sp.Expr]) -> Factor:
    moved = factor.xreplace({**values, factor.variables[0]: name})
    return Factor((name,), moved.density, moved.supports, moved.masses, moved.family, moved.arguments)


def _as_kernels(factor: Factor, kernels: Kernels) -> tuple[Variable, dict[Context, Factor]]:
    """A factor as the kernel of an observed variable, in each context that reveals it."""
    patterns, prover, (variable, *others) = kernels.patterns, kernels.prover, factor.variables
    name = observed_name(variable, patterns)
    if others or name not in kernels.order:
        raise NoRule
    earlier, drivers, found = kernels.earlier(name), driving(factor, patterns), {}
    for context in patterns.contexts(earlier):
        if patterns.within(context)[0].sources.get(name) == variable:
            local = _renamed(factor, name, patterns.local(context))
            parents = variables_of(whole(local)) - {name}
            driven = frozenset(pair for pair in context if pair[0] in drivers)
            stated = variables_of(whole(factor).xreplace(dict(driven))) - {variable}
            typical = prover.holds([variable], dict(context - driven), stated, driven)
            if not (parents <= {*earlier} and typical and prover.holds([name], earlier, parents, context)):
                raise NoRule
            found[context] = local
    if not all(any(driven <= context for context in found) for driven in patterns.contexts(drivers)):
        raise NoRule
    return name, found


def _joined(name: Variable, local: dict[Context, Factor], stated: Sequence[Factor], kernels: Kernels) -> Factor | None:
    """One factor that is each of these in its context, if they and placeholders cover every context."""
    patterns, local = kernels.patterns, dict(local)
    for context in (context for context in patterns.contexts(kernels.earlier(name)) if context not in local):
        value = patterns.within(context)[0].shows(name)
        if not (is_finite(name) and value.is_number):
            return None
        local[context] = read_factor((name, {value: 1}))
    for factor in (factor for factor in stated if len(factor.variables) == 1):
        with suppress(NoRule):
            names = {v: observed_name(v, patterns) for v in variables_of(whole(factor))}
            simple = _renamed(factor, name, dict(names))
            if all(_agree(simple.xreplace(_others(name, patterns, c)), part) for c, part in local.items()):
                return simple
    first, *others = parts = local.values()
    marks = [at_values(dict(sorted(context, key=str))) for context in local]

    def mixed(values: Sequence[sp.Expr]) -> sp.Expr:
        return values[0] if len(set(values)) == 1 else sp.Add(*(mark * x for mark, x in zip(marks, values)))

    if is_finite(name):
        masses = {x: mixed([part.density.xreplace({name: x}) for part in parts]) for x in sorted(name.space.args)}
        return read_factor((name, masses))
    if any(part.supports != first.supports for part in others):
        return None
    if first.family and all(part.family == first.family for part in others) and hasattr(stats, first.family):
        with suppress(TypeError, ValueError):
            return read_factor(getattr(stats, first.family)(name, *map(mixed, zip(*(p.arguments for p in parts)))))
    return Factor((name,), mixed([part.density for part in parts]), first.supports)


def _others(name: Variable, patterns: Patterns, context: Context) -> dict[Variable, sp.Expr]:
    return {v: x for v, x in patterns.local(context).items() if v != name}


def _agree(first: Factor, second: Factor) -> bool:
    (name,) = first.variables
    if is_finite(name):
        return all((first.density - second.density).xreplace({name: x}) == 0 for x in name.space.args)
    return (first.density, first.supports) == (second.density, second.supports)
