"""Finite stand-ins for continuous variables, which spare a claim its nested integrals or its sieve.

A variable may be replaced if everything is a smooth function of it that is only averaged or conditioned on. An
identity between such formulas does not depend on the dominating measure, so a few random atoms can test it.
"""

import random
from collections.abc import Mapping
from dataclasses import replace
from functools import partial, singledispatch
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from ...language.nodes import Density, Mean, Solution, all_atoms, all_operators, rewrite
from ...language.operators import is_function
from ...language.variables import Continuous, Discrete, Variable, variables_of
from ...laws.distributions.factors import Factor
from ...mechanism.multipliers import multipliers_in
from ...models.constraints import primitive, with_functions
from ...models.model import Model
from ...models.restrictions.independence import Independent
from ...numbers import entries
from ...numeric.projection.fitting import needs_sieve
from ..claim import Claim, derived
from ..parts.find_parts import parts_of, switches
from ..random_laws.place_parts import Placement
from ..random_laws.random_factors import Shapes, short
from ..random_laws.read_equations import arrange, is_conditional, read_equation
from ..random_laws.survey_terrain import survey
from ..restate import expressions_of, restated_model, written

MANY = 4  # continuous variables, from which on a random law's integrals take more than a few seconds


def stand_ins(claim: Claim) -> dict[Variable, Variable]:
    """A `Discrete` variable of the same name for each continuous one that can do with it."""
    model, continuous = claim.model, [v for v in claim.model.variables if isinstance(v, Continuous)]
    if claim.derivation is None or is_function(claim.psi) or model.observation or claim.has_hazards:
        return {}
    if len(continuous) < MANY and not claim.in_sieve:
        return {}
    stated, needed = [*claim.expressions, *entries(claim.derivation.eif)], _shifted(model)
    for restriction in written(model):
        stated += expressions_of(restriction)
        needed |= _needed(restriction)
    whole = sp.Tuple(*stated).xreplace(claim.known)
    needed = needed.union(*map(variables_of, switches(whole)), _arguments(whole, model), _placed(whole, claim))
    for node in all_operators(whole):
        if isinstance(node, Mean | Density):
            needed = needed.union(
                getattr(node, "of", ()), node.wrt, node.moved, *map(variables_of, node.moved.values())
            )
        elif not isinstance(node, Solution):
            needed.update(node.core.variables - set(getattr(node, "given", ())))
    spare = [v for v in continuous if v not in needed]
    count = (5 if len(spare) < 3 else 4 if len(spare) < 7 else 3) + len(model.equations)
    shapes, found = Shapes(random.Random(claim.seed), survey(whole), "inner", False), {}
    for v in spare:
        a, b = map(float, shapes.window(v))
        places = (a + (b - a) * (k + shapes.rng.uniform(0.2, 0.8)) / count for k in range(count))
        found[v] = Discrete(v.name, [short(x, b - a) for x in places])
    return found  # type: ignore[return-value]


def _placed(whole: sp.Tuple, claim: Claim) -> set[Variable]:
    """The variables that some part needs at a location or a scale of its own."""
    terrain, found = survey(whole), set[Variable]()
    numbers = dict.fromkeys([*claim.symbols, *claim.model.numbers], sp.S.Half)
    for part in parts_of(whole):
        (placement := Placement.usual(claim.model.variables, terrain, numbers)).fit([part])
        found.update(placement.spans)
    return found


def _shifted(model: Model) -> set[Variable]:
    """A random law meets an equation between regressions by shifting a variable that they average."""
    requirements = [read_equation(item.lhs - item.rhs) for item in written(model) if is_conditional(item)]
    return set(arrange(model.variables, requirements, ())[1])


def _arguments(whole: sp.Tuple, model: Model) -> set[Variable]:
    """Those of the unknown functions, but for a variable that has its place in a function to itself."""
    found: set[Variable] = set()
    calls = all_atoms(whole, AppliedUndef)
    for function in {primitive(call.func) for call in calls}:
        own = [call for call in calls if primitive(call.func) == function]
        for places in map(set, zip(*(call.args for call in own))):
            if len(places) > 1 or not places <= set(model.variables) or any(call.func != function for call in own):
                found |= variables_of(sp.Tuple(*places))
    return found


@singledispatch
def _needed(restriction: Any) -> set[Variable]:
    """The variables that a restriction needs as they are."""
    return set(restriction.scope)


@_needed.register
def _(equation: sp.Eq) -> set[Variable]:
    return set()


@_needed.register
def _(factor: Factor) -> set[Variable]:
    return set(factor.variables)


@_needed.register
def _(statement: Independent) -> set[Variable]:
    return set() if statement.of_variables else set(statement.scope)


def swapped(expr: Any, variables: Mapping[Variable, Variable]) -> Any:
    return rewrite(expr, lambda part: variables.get(part, part))


def coarsened(claim: Claim, variables: Mapping[Variable, Variable]) -> Claim | None:
    """The same claim about the stand-ins, if it can be stated and needs no sieve."""
    model = restated_model(claim.model, partial(swapped, variables=variables))
    psi = swapped(claim.psi, variables)
    derivation = derived(psi, model)[0]
    if claim.derivation is None or derivation is None or needs_sieve(derivation.model):
        return None
    old, new = (multipliers_in(sp.Tuple(*entries(d.eif))) for d in (claim.derivation, derivation))
    candidate = swapped(sp.Tuple(*claim.candidate), variables)
    if [x.name for x in old] != [x.name for x in new] or not set(multipliers_in(candidate)) <= set(old):
        return None
    numbers = {a: b for a, b in zip(old, new) if isinstance(a, sp.Symbol)}
    candidate = with_functions(candidate, {a: b for a, b in zip(old, new) if a not in numbers}).xreplace(numbers)
    return replace(claim, candidate=list(candidate), psi=psi, model=model, derivation=derivation)
