"""Sorts a model's restrictions into independences, impossible patterns, and the rest."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import sympy as sp

from ...language.cells import cells_of, count_cells
from ...language.levels import given_expressions
from ...language.nodes import Density, Indicator, Mean, all_operators, mean, mentioned, operators_in
from ...language.operators import expression
from ...language.variables import Variable, in_order, is_binary, is_finite, variables_of
from ...laws.distributions.factors import Factor, is_factor, read_factor
from ...models.isolate import solved_for
from ...models.model import Model
from ...models.observation import Observation
from ...models.restrictions.independence import Independent
from ...models.restrictions.parametric import Family
from ...numbers import entries
from .equal_means import read_equal_means
from .graphoid import Triple, closure, follows, triple
from .moves import Move
from .patterns import Context, NoRule, Patterns, read_patterns

Held = dict[Variable, sp.Expr]


@dataclass(frozen=True)
class HeldIndependence:
    """An independence where variables are `held` at values. It is `partial` if it holds only in a further event.

    `stated` is the restriction that says no more than this, if there is one.
    """

    triple: Triple
    held: Held
    partial: bool = False
    stated: Independent | None = None


@dataclass
class Premises:
    """A model with hidden variables, as the rules use it.

    Its restrictions amount to the `statements`, the `factors`, the `equations`, the `equal_means`, those on
    `observed` variables alone, and the absence of the `impossible` patterns.
    """

    model: Model
    observation: Observation
    statements: list[HeldIndependence] = field(default_factory=list)
    factors: list[Factor] = field(default_factory=list)
    equations: list[sp.Eq] = field(default_factory=list)
    equal_means: list[Move] = field(default_factory=list)
    observed: list[object] = field(default_factory=list)
    impossible: list[Context] = field(default_factory=list)

    def facts(self, patterns: Patterns) -> list[tuple[Triple, Context]]:
        placed = ((s.triple, patterns.read(s.held)) for s in self.statements if not s.partial)
        return [(fact, context) for fact, context in placed if context is not None]


def sorted_restrictions(model: Model, observation: Observation) -> Premises:
    """The statements, factors, equations and restrictions on observed variables, as they were written."""
    found = Premises(model, observation)
    for restriction in model.restrictions:
        if isinstance(restriction, Independent):
            _read_independence(restriction, found)
        elif isinstance(restriction, sp.Eq):
            for left, right in zip(*(entries(expression(side)) for side in restriction.args)):
                _read_equation(sp.Eq(left, right, evaluate=False), found)
        elif is_factor(restriction) and isinstance(seen := model.with_observation(restriction), Family):
            found.equations.append(sp.Eq(*seen.written().expressions, evaluate=False))
        elif is_factor(restriction):
            found.factors.append(read_factor(restriction))
        elif restriction.scope <= set(observation.variables):
            found.observed.append(restriction)
        else:
            raise NoRule
    return found


def read_premises(model: Model, observation: Observation) -> tuple[Premises, Patterns]:
    found = sorted_restrictions(model, observation)
    patterns = read_patterns(observation, (v for statement in found.statements for v in statement.held))
    for factor in found.factors:
        _read_factor(factor, found, patterns)
    for equation in list(found.equations):
        if cells := excluded_by(equation, patterns.switches):
            found.equations.remove(equation)
            found.impossible += cells
    patterns = patterns.without(found.impossible)
    restricted = {v for s in found.statements for v in (*s.triple.scope, *s.held)}
    restricted.update(*(variables_of(whole(factor)) | {*factor.variables} for factor in found.factors))
    for equation in list(found.equations):
        if (move := read_equal_means(equation, patterns)) and restricted.isdisjoint(move.hidden):
            found.equations.remove(equation)
            found.equal_means.append(move)
            restricted |= move.hidden
    return found, patterns


def _read_independence(stated: Independent, found: Premises) -> None:
    names = {value: name for name, value in found.observation.definitions.items()}
    left, right, given = ([names.get(x, x) if x.args else x for x in part] for part in _parts(stated))
    if not all(isinstance(x, Variable) for x in (*left, *right, *given)):
        raise NoRule
    if statement := triple(left, right, given):
        held, partial = dict(stated.context.values), stated.context.event != sp.true
        found.statements.append(HeldIndependence(statement, held, partial, stated))


def _parts(stated: Independent) -> Iterable[Iterable[sp.Expr]]:
    return stated.left, stated.right, stated.given


def _read_equation(equation: sp.Eq, found: Premises) -> None:
    """A law of X given V, stated as a function of fewer variables, says that X is independent of the others."""
    functional, hidden = equation.lhs - equation.rhs, set(found.observation.hidden)
    laws = [(node, of) for node in operators_in(functional) if (of := _whole_law(node))]
    if laws and mentioned(functional) & hidden:
        node, of = max(laws, key=lambda pair: len(pair[0].given))
        value = solved_for(node, functional)
        if value is not None and variables_of(value) <= {*node.given, *(of if isinstance(node, Density) else ())}:
            held = dict(node.moved)
            kept = [v for v in node.given if v in held or value.has_free(v)]
            if statement := triple(of, node.given, kept):
                found.statements.append(HeldIndependence(statement, held))
                if isinstance(node, Density):
                    fewer = Density.close((of, kept, ()), held)
                else:
                    fewer = mean(node.integrand, kept, held)
                found.equations += [sp.Eq(fewer, value, evaluate=False)] * (fewer != value)
                return
    found.equations.append(equation)


def _whole_law(node: sp.Expr) -> tuple[Variable, ...]:
    """The variables whose conditional law a node gives: those of a density, or the binary one of a probability."""
    if not isinstance(node, Mean | Density) or node.wrt:
        return ()
    if not all(v in node.given and is_finite(v) and x.is_number for v, x in node.moved.items()):
        return ()
    if isinstance(node, Density):
        return node.of
    body, variables = node.integrand, in_order(variables_of(node.integrand))
    binary = len(variables) == 1 and is_binary(variables[0]) and body.free_symbols == {*variables}
    plain = binary and node.event == sp.true and not all_operators(body)
    return variables if plain and len({body.xreplace({variables[0]: sp.S(x)}) for x in (0, 1)}) == 2 else ()


def design_in(equation: sp.Eq, patterns: Patterns) -> Factor | None:
    """A factor that implies an equation, if that gives a binary switch's chance given earlier observed variables."""
    functional, full = equation.lhs - equation.rhs, patterns.observation.full
    nodes = operators_in(functional)
    if len(nodes) != 1 or not isinstance(node := nodes[0], Mean) or node.moved or not (of := _whole_law(node)):
        return None
    (switch,), value = of, solved_for(node, functional)
    earlier = set(full[: full.index(switch)]) & set(patterns.observation.variables) if switch in full else None
    if value is None or earlier is None or not variables_of(value) <= set(node.given) <= earlier:
        return None
    zero, one = (node.integrand.xreplace({switch: sp.S(x)}) for x in (0, 1))
    return read_factor((switch, {0: (one - value) / (one - zero), 1: (value - zero) / (one - zero)}))


def whole(factor: Factor) -> sp.Tuple:
    """The expressions that make up a factor."""
    return sp.Tuple(factor.density, *factor.ends)


def driving(factor: Factor, patterns: Patterns) -> list[Variable]:
    """The switches that a factor's formula depends on."""
    used = variables_of(whole(factor)) | variables_of(whole(factor).xreplace(patterns.observation.definitions))
    return [s for s in patterns.switches if s in used and s not in factor.variables]


def independence_in(factor: Factor, order: Sequence[Variable], held: Held) -> HeldIndependence | None:
    """A factor's variables are independent of the earlier ones that its formula leaves out."""
    earlier = order[: min(map(order.index, factor.variables))]
    parents = variables_of(whole(factor).xreplace(held)) - set(factor.variables)
    statement = triple(factor.variables, earlier, parents | held.keys())
    return HeldIndependence(statement, held) if statement else None


def _read_factor(factor: Factor, found: Premises, patterns: Patterns) -> None:
    """The independence in a factor and the values that it rules out, in each context."""
    for context in dict.fromkeys([frozenset(), *patterns.contexts(driving(factor, patterns))]):
        if statement := independence_in(factor, found.model.variables, held := dict(context)):
            found.statements.append(statement)
        if len(factor.variables) == 1 and (switch := factor.variables[0]) in patterns.switches:
            masses = {x: factor.density.xreplace({**held, switch: x}) for x in sorted(switch.space.args)}
            found.impossible += [context | {(switch, x)} for x, mass in masses.items() if mass == 0]


def excluded_by(equation: sp.Eq, finite: Iterable[Variable]) -> list[Context]:
    """The values of finite variables that an equation such as Pr(R = 1 | S = 0) = 0 rules out, if it says no more."""
    functional = equation.lhs - equation.rhs
    nodes = operators_in(functional)
    if len(nodes) != 1 or not isinstance(node := nodes[0], Mean) or node.wrt or given_expressions(node)[0]:
        return []
    value, held = solved_for(node, functional), node.moved
    if value is None or not all(x.is_number for x in held.values()):
        return []
    gap = Indicator(node.event) * (node.integrand - value)
    variables = in_order(gap.free_symbols | held.keys())
    if not set(variables) <= set(finite) or count_cells(variables) > 256:
        return []
    gaps = [(cell, gap.xreplace(cell)) for cell in cells_of(variables) if held.items() <= cell.items()]
    if all(x.is_nonnegative and x.is_number for _, x in gaps) or all(x.is_nonpositive and x.is_number for _, x in gaps):
        return [frozenset(cell.items()) for cell, x in gaps if x != 0]
    return []


def observed_statements(
    statements: Sequence[HeldIndependence],
    of_factors: Sequence[HeldIndependence],
    needed: Sequence[Triple],
    observation: Observation,
) -> list[Independent]:
    """What the statements say of observed variables. With the `needed` ones, that must be all that they say."""
    observed, kept, facts, mixed = frozenset(observation.variables), [], list(needed), []
    for statement in statements:
        stated, fact = statement.stated, statement.triple
        if stated and stated.scope <= observed:
            kept.append(stated)
            facts += [] if statement.held or statement.partial else [fact]
            continue
        if statement.held or statement.partial:
            raise NoRule
        mixed.append(fact)
        if fact.given <= observed and (part := triple(fact.left & observed, fact.right & observed, fact.given)):
            facts.append(part)
            parts = ([v for v in observation.variables if v in side] for side in (part.left, part.right, part.given))
            kept += [] if statement in of_factors else [Independent(*parts)]
    known = closure(facts)
    if not all(follows(fact, known) for fact in mixed):
        raise NoRule
    return kept


def after_dropping_out(premises: Premises, patterns: Patterns) -> list[Context]:
    """The returns after drop-out about which the model says nothing that could be used.

    A switch returns if it reveals something where an earlier one, on which its independence relies, has hidden.
    """
    dark = {s: value for s in patterns.switches if (value := _darkest(s, patterns)) is not None}
    explicit = {v for factor in premises.factors for v in factor.variables}
    found = []
    for (first, gone), (later, stays) in itertools.permutations(dark.items(), 2):
        unseen = set(premises.observation.hidden) - _revealed(patterns, frozenset({(first, gone)}))
        unseen &= _revealed(patterns, frozenset())
        relying = (
            s.held.get(first, gone) != gone or s.triple.given & unseen
            for s in premises.statements
            if later in s.triple.left | s.triple.right
        )
        if later not in explicit and any(relying):
            found += [frozenset({(first, gone), (later, x)}) for x in patterns.values(later, frozenset()) if x != stays]
    return [context for context in found if patterns.within(context)]


def _revealed(patterns: Patterns, context: Context) -> set[Variable]:
    return {source for pattern in patterns.within(context) for source in pattern.sources.values()}


def _darkest(switch: Variable, patterns: Patterns) -> sp.Expr | None:
    """The value of a switch at which less is revealed than at any other."""
    shown = {x: _revealed(patterns, frozenset({(switch, x)})) for x in patterns.values(switch, frozenset())}
    least: Iterator[sp.Expr] = (x for x in shown if all(shown[x] < shown[y] for y in shown if y != x))
    return next(least, None) if len(shown) > 1 else None
