"""Looks for a direction in which the parameter moves and the observed law does not.

It starts from a law whose variables are independent but for the model's factors, and multiplies its density by
1 + ε·s. Here s is the indicator of a context times centred functions of some variables. Integrating out any one of
those removes s, which shows what the tilt leaves as it was.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import sympy as sp
from sympy.core.relational import Relational

from ..calculus.expectations import at_values
from ..calculus.regularity import kinks
from ..errors import NotIdentified, SymEIFError
from ..language.hazards import Hazard
from ..language.nodes import Indicator, Solution, all_atoms, all_operators, mean, mentioned
from ..language.phrases import Phrase
from ..language.variables import Variable, in_order, variables_of
from ..laws.distributions.factors import read_factor
from ..laws.law import Law
from ..mechanism.separation import separates
from ..models.model import Model
from ..models.observation import Observation
from ..numbers import brief
from .explaining import joined
from .plain_laws import bounded, centred, law_of, plain_factor, slope
from .reading.clocks import Clock
from .reading.graphoid import Triple
from .reading.patterns import Context, NoRule, Pattern, Patterns, occurs
from .reading.premises import HeldIndependence, Premises, design_in, read_premises, whole
from .reading.strata import read_strata
from .reading.vanishing import zero_set
from .rules.coarsening import as_coarsened

Trial = tuple[Phrase, Law, sp.Expr]  # a law, in words and as it is, and a score that leaves its observed law alone
Search = Callable[[sp.Tuple, Model, Observation], Iterator[Trial]]
_INDEPENDENT = "whose hidden variables are independent"
_MOST_TRIED = 24


@dataclass(frozen=True)
class Direction:
    """The score `where` · Π (h(v) − E[h(v) | …]) over the `centred` variables, in an event for a censored time."""

    centred: tuple[Variable, ...]
    held: Mapping[Variable, sp.Expr]
    beyond: sp.Expr | None = None  # the first centred variable is tilted only above this
    weight: sp.Expr = sp.S.One  # a function of other variables

    @property
    def others(self) -> frozenset[Variable]:
        """The variables that it depends on without being centred in them."""
        return variables_of(sp.Tuple(*self.held, self.weight, self.beyond or 0))

    @property
    def score(self) -> sp.Expr:
        factors = list(map(centred, self.centred))
        if self.beyond is not None:
            time, late = self.centred[0], self.centred[0] > self.beyond
            factors[0] = Indicator(late) * (bounded(time) - mean(bounded(time), variables_of(self.beyond), {}, late))
        return at_values(self.held) * self.weight * sp.Mul(*factors)


def refuse_if_shown(psi: sp.Tuple, model: Model, observation: Observation) -> None:
    """Raise `NotIdentified` if the search finds a direction."""
    _refuse([_where_never_shown, _where_unseen, _through_confounders, _between_strata], psi, model, observation)


def refuse_if_never_shown(psi: sp.Tuple, model: Model, observation: Observation) -> None:
    """The same, where the rules have restated the parameter under a positivity that the model may rule out."""
    _refuse([_where_never_shown], psi, model, observation)


def _refuse(searches: Iterable[Search], psi: sp.Tuple, model: Model, observation: Observation) -> None:
    psi = psi.xreplace(observation.definitions)
    for search in () if psi.free_symbols else searches:
        found = None
        with suppress(NoRule, SymEIFError):
            trials = itertools.islice(search(psi, model, observation), _MOST_TRIED)
            found = next(((text, s, rate) for text, law, s in trials if (rate := slope(psi, s, law))), None)
        if found:
            raise _refusal(*found)


def _refusal(law: Phrase, score: sp.Expr, rate: float) -> NotIdentified:
    error = NotIdentified(
        Phrase(
            "The observed law does not determine the parameter. Take a law of the model ",
            law,
            ", and multiply its density by 1 + ε·s, where s = ",
            score,
            f". The law stays in the model and the observed law is unchanged, but the parameter moves, at the rate "
            f"{brief(rate, 3)} in one example. Observe more, or add a restriction that rules this direction out.",
        )
    )
    error.direction = score
    return error


def _read_if_coarsened(model: Model, observation: Observation) -> tuple[Premises, Patterns]:
    """Elsewhere a plain law proves nothing: a latent class is identified just where other variables depend on it."""
    as_coarsened(sp.S.Zero, model, observation)
    premises, patterns = read_premises(model, observation)
    designs = {equation: factor for equation in premises.equations if (factor := design_in(equation, patterns))}
    equations = [equation for equation in premises.equations if equation not in designs]
    return replace(premises, factors=[*premises.factors, *designs.values()], equations=equations), patterns


def _where_unseen(psi: sp.Tuple, model: Model, observation: Observation) -> Iterator[Trial]:
    premises, patterns = _read_if_coarsened(model, observation)
    law = _plain_law(premises)
    for direction in _directions(_free(psi, premises), patterns):
        if _keeps_model(direction, premises):
            yield Phrase(_INDEPENDENT), law, direction.score


def _where_never_shown(psi: sp.Tuple, model: Model, observation: Observation) -> Iterator[Trial]:
    """Tilts where the model's own factors, or the end of follow-up, leave no chance of seeing what is tilted."""
    premises, patterns = _read_if_coarsened(model, observation)
    free = [v for v in _free(psi, premises) if v in observation.hidden]
    found = [*_without_chance(free, premises, patterns), *_after_follow_up(psi, free, premises, patterns)]
    for direction in (direction for direction in found if _keeps_model(direction, premises)):
        where = Phrase(
            " (the model rules out positivity: it never shows ", *joined(direction.centred, " with "), " where s ≠ 0)"
        )
        yield Phrase(_INDEPENDENT, where), _plain_law(premises), direction.score


def _without_chance(free: list[Variable], premises: Premises, patterns: Patterns) -> Iterator[Direction]:
    designs = [f.density for f in premises.factors if set(f.variables) <= set(patterns.switches)]
    chance = sp.Mul(*designs)

    def impossible(pattern: Pattern) -> sp.Expr:
        return zero_set(chance.xreplace(dict(pattern.context)).xreplace(pattern.values))

    for tilted in (part for size in (1, 2) for part in itertools.combinations(free, size) if designs):
        never = sp.Mul(*map(impossible, patterns.revealing(tilted)))
        if variables_of(never) and not never.has(*tilted):
            yield Direction(tilted, {}, None, never)


def _after_follow_up(
    psi: sp.Tuple, free: list[Variable], premises: Premises, patterns: Patterns
) -> Iterator[Direction]:
    """The rules compare the parameter's own numbers with a fixed horizon. This is for all that they do not."""
    if kinks(psi) or all_atoms(psi, Solution):  # the times that it uses depend on the law
        return
    ends = {f.variables[0]: f.ends[1] for f in premises.factors if len(f.variables) == 1 and f.ends}
    for time in free:
        steps = (step for step in all_atoms(psi, Relational, sp.Min, sp.Max) if step.has(time))
        rates = (node for node in all_operators(psi) if isinstance(node, Hazard) and node.time == time)
        moving = any(step.free_symbols != {time} for step in steps) or any(rates)
        within = patterns.revealing([time])
        names = {name for pattern in within for name, source in pattern.sources.items() if source == time}
        if len(names) == 1 and (clock := patterns.clocks.get(names.pop())):
            rivals = _rivals(clock, within, patterns)
            last = [clock.horizon] * moving + [ends[rival] for rival in rivals if len(rivals) == 1 and rival in ends]
            yield from (Direction((time,), {}, end) for end in last if (end >= time.space.sup) != sp.true)


def _rivals(clock: Clock, within: Iterable[Pattern], patterns: Patterns) -> set[Variable | None]:
    """The variables of the full data that censor or inspect a clock in some patterns."""
    names = [name for name in patterns.clocks if name != clock.name] if clock.racing else [clock.time]
    return {pattern.sources.get(name) for pattern in within for name in names}


def _through_confounders(psi: sp.Tuple, model: Model, observation: Observation) -> Iterator[Trial]:
    """Tilts of a variable by one that is never seen, which balance in the one arm that shows the first."""
    premises, patterns = _read_if_coarsened(model, observation)
    unseen = [u for u in observation.hidden if not patterns.revealing([u]) and _is_loose(u, premises)]
    switches = [s for s in patterns.switches if s in observation.full and _is_loose(s, premises)]
    for u, switch in itertools.product(unseen, switches):
        first, *others = sorted(switch.space.args)
        chance = sp.S.Half + sp.atan(u) / 4
        factor = read_factor((switch, {first: 1 - chance, **dict.fromkeys(others, chance / len(others))}))
        confounded = replace(premises, factors=[*premises.factors, factor])
        with suppress(NoRule, SymEIFError):
            law = _plain_law(confounded)
            for v in _free(psi, confounded):
                if len(arms := {dict(pattern.context)[switch] for pattern in patterns.revealing([v])}) == 1:
                    weight = bounded(u) - mean(bounded(u), [switch], {switch: arms.pop()})
                    if v != switch and _keeps_model(direction := Direction((v,), {}, None, weight), confounded):
                        yield Phrase(_INDEPENDENT, " and in which ", switch, " depends on ", u), law, direction.score


def _between_strata(psi: sp.Tuple, model: Model, observation: Observation) -> Iterator[Trial]:
    """Tilts of several strata that cancel in every look of the observed data."""
    strata, premises, kept = read_strata(model, observation)
    seen, finite = [v for v in model.variables if v in strata.covariates + strata.switches], list(strata.cells[0])
    stated = {v: factor for factor in premises.factors for v in factor.variables}
    used = variables_of(sp.Tuple(*stated, *map(whole, premises.factors))).union(*(s.scope for s in kept))
    if premises.equations or premises.observed or (kept and stated) or not used <= set(seen) or not finite:
        return
    table = {tuple(cell.values()): sp.Rational(1, len(strata.cells)) for cell in strata.cells}
    others = dict.fromkeys(stated.get(v) or plain_factor(v, k) for k, v in enumerate((*seen, *strata.carried)))
    law = law_of(read_factor((finite, table)), *others, *strata.noise)
    text = Phrase("with equally likely strata of ", *joined(finite), " and other hidden variables independent")
    free = [v for v in strata.carried if v in mentioned(psi)]
    for tilted in (part for size in range(3) for part in itertools.combinations(free, size)):
        shares: dict[object, list[sp.Expr]] = {}
        for view in (view for view in strata.views if set(tilted) <= set(view.sources.values())):
            shares.setdefault(view.look, [sp.S.Zero] * len(strata.cells))[view.stratum] += view.chance
        matrix = sp.Matrix(len(shares), len(strata.cells), [x for row in shares.values() for x in row])
        for weights in sorted(matrix.nullspace(), key=lambda vector: len(vector.values())):
            where = sp.Add(*(weight * at_values(cell) for weight, cell in zip(weights, strata.cells)))
            yield text, law, where * sp.Mul(*map(centred, tilted))


def _free(psi: sp.Tuple, premises: Premises) -> list[Variable]:
    return [v for v in in_order(mentioned(psi)) if v in premises.model.variables and _is_loose(v, premises)]


def _is_loose(variable: Variable, premises: Premises) -> bool:
    """Whether a variable is independent of all others in the plain law, and free to change its own law."""
    definitions = premises.observation.definitions
    return not any(variable in f.variables or whole(f).xreplace(definitions).has(variable) for f in premises.factors)


def _plain_law(premises: Premises) -> Law:
    """A law of the model with its factors, in which the other variables are independent."""
    definitions, variables = premises.observation.definitions, premises.model.variables
    if premises.equations or premises.equal_means or premises.observed:
        raise NoRule
    if not all(_holds_plainly(s, premises) for s in premises.statements):
        raise NoRule
    stated = {v: factor.xreplace(definitions) for factor in premises.factors for v in factor.variables}
    free = (plain_factor(v, k) for k, v in enumerate(variables) if v not in stated)
    law = law_of(*free, *dict.fromkeys(stated[v] for v in variables if v in stated))
    if any(occurs(context, law, definitions) for context in premises.impossible):
        raise NoRule
    return law


def _holds_plainly(statement: HeldIndependence, premises: Premises) -> bool:
    """Whether the plain law meets a statement, in which a defined variable ties those that it is made from."""
    fact, held = statement.triple, statement.held

    def sources(variables: Iterable[Variable]) -> frozenset[Variable]:
        return variables_of(sp.Tuple(*variables).xreplace(premises.observation.definitions).xreplace(held))

    ties = [set(sources([v])) for v in (*fact.given, *held)]
    left, right = (sources(side) - fact.given for side in (fact.left, fact.right))
    families = [*ties, *_linked(sources((*fact.scope, *held)) | held.keys(), statement, premises)]
    return _splits(families, HeldIndependence(Triple(left, right, fact.given), held))


def _linked(start: Iterable[Variable], statement: HeldIndependence, premises: Premises) -> list[set[Variable]]:
    """The families of the model's factors that bear on some variables, in a statement's context."""
    reached, families = set(start), []
    for factor in sorted(premises.factors, key=lambda f: -premises.model.variables.index(f.variables[0])):
        if reached & set(factor.variables):
            formula = whole(factor).xreplace(premises.observation.definitions).xreplace(statement.held)
            families.append({*factor.variables, *variables_of(formula)})
            reached |= families[-1]
    return families


def _splits(families: list[set[Variable]], statement: HeldIndependence) -> bool:
    """Whether a density with factors in these families keeps the two sides of a statement apart."""
    fact = statement.triple
    return separates(families, fact.left, fact.right, fact.given.union(statement.held))


def _keeps_model(direction: Direction, premises: Premises) -> bool:
    definitions = premises.observation.definitions
    for statement in premises.statements:
        scope = statement.triple.scope | statement.held.keys()
        full = variables_of(sp.Tuple(*scope).xreplace(definitions).xreplace(statement.held)) | statement.held.keys()
        if not full.issuperset(direction.centred) or any(
            statement.held.get(v, x) != x for v, x in direction.held.items()
        ):
            continue  # the law of the statement's variables is as it was
        tilted = {*direction.centred, *direction.others}
        if not scope >= full & tilted or not _splits(
            [tilted, *_linked(scope | tilted, statement, premises)], statement
        ):
            return False
    return True


def _directions(free: list[Variable], patterns: Patterns) -> Iterator[Direction]:
    """Directions that leave the observed law as it is: wherever they tilt, a centred variable is not seen."""
    seen = [s for s in patterns.switches if s in patterns.observation.full]
    parts = (part for size in range(min(len(seen), 2) + 1) for part in itertools.combinations(seen, size))
    contexts = [context for part in parts for context in patterns.contexts(part)]
    free = [v for v in free if v not in patterns.switches]
    for size in (1, 2, 3):
        for tilted, context in itertools.product(itertools.combinations(free, size), contexts):
            unseen = (set(tilted) - _shown(p.context, patterns) for p in patterns.within(context))
            if all(unseen):
                yield Direction(tilted, dict(context))
            else:
                yield from _after_censoring(tilted, context, patterns)


def _shown(context: Context, patterns: Patterns) -> set[Variable]:
    return set(patterns.within(context)[0].sources.values())


def _after_censoring(tilted: tuple[Variable, ...], context: Context, patterns: Patterns) -> Iterator[Direction]:
    """Tilts of a time among those who outlast its horizon, or what censors it."""
    local, within = patterns.local(context), patterns.within(context)
    for time in tilted:
        if (clock := patterns.clocks.get(local.get(time, time))) is None:
            continue
        order = (time, *(v for v in tilted if v != time))
        if clock.horizon < time.space.sup:
            yield Direction(order, dict(context), clock.horizon)
        sources = _rivals(clock, within, patterns)
        if len(sources) == 1 and (rival := sources.pop()) not in (None, *tilted):
            yield Direction(order, dict(context), rival)
