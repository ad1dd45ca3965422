"""The patterns of an observation: which variables of the full data are revealed, at each value of its switches.

A *switch* is a finite observed variable that decides what the others show, as A does in A·Y1 + (1 − A)·Y0. A *context*
gives values to some switches.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from ...calculus.expectations import at_values
from ...language.nodes import mean
from ...language.variables import Continuous, Variable, is_finite, variables_of
from ...laws.evaluation import compute
from ...laws.law import Law
from ...laws.lowering import Lowering
from ...laws.observed import observed_law
from ...models.observation import Observation
from .clocks import Clock, read_clocks

Context = frozenset[tuple[Variable, sp.Expr]]
_MOST_PATTERNS = 128


class NoRule(Exception):
    """The rules of coarsening at random do not cover this problem."""


@dataclass(frozen=True, eq=False)
class Pattern:
    """What is seen in one `context` that gives every switch a value.

    `sources` maps an observed variable, or a clock's name, to the variable of the full data that it reveals. `values`
    gives each observed variable in the full data.
    """

    context: Context
    sources: Mapping[Variable, Variable]
    values: Mapping[Variable, sp.Expr]

    def shows(self, name: Variable) -> sp.Expr:
        return self.sources.get(name, self.values.get(name, sp.nan))


@dataclass(frozen=True, eq=False)
class Patterns:
    """Every possible pattern of an observation. `clocks` are the times that it shows only in part, by their names."""

    observation: Observation
    all: tuple[Pattern, ...]
    clocks: Mapping[Variable, Clock]

    @cached_property
    def switches(self) -> tuple[Variable, ...]:
        return tuple(v for v in self.observation.variables if v in dict(self.all[0].context))

    @cached_property
    def _replacements(self) -> dict[Context, dict[Variable, sp.Expr]]:
        return {}

    @cached_property
    def _within(self) -> dict[Context, list[Pattern]]:
        return {}

    def within(self, context: Context) -> list[Pattern]:
        if context not in self._within:
            self._within[context] = [pattern for pattern in self.all if context <= pattern.context]
        return self._within[context]

    def implied(self, context: Context) -> Context:
        """The context, with the values that it leaves no choice of."""
        return frozenset.intersection(*(pattern.context for pattern in self.within(context)))

    def values(self, switch: Variable, context: Context) -> list[sp.Expr]:
        """The values that a switch can take in a context."""
        return sorted({dict(pattern.context)[switch] for pattern in self.within(context)})

    def contexts(self, switches: Iterable[Variable]) -> list[Context]:
        """The values that these switches can take together."""
        chosen = set(switches)
        return list(dict.fromkeys(frozenset(p for p in pattern.context if p[0] in chosen) for pattern in self.all))

    def local(self, context: Context) -> dict[Variable, sp.Expr]:
        """Consistency: the observed name, or the number, that a variable equals throughout a context."""
        if context not in self._replacements:
            first, *others = self.within(context)
            found: dict[Variable, sp.Expr] = {
                v: x for v, x in first.values.items() if x.is_number and all(p.values[v] == x for p in others)
            }
            for name, source in first.sources.items():
                if name != source and all(p.sources.get(name) == source for p in others):
                    found[source] = found.get(name, name)
            self._replacements[context] = found
        return self._replacements[context]

    def named(self, variables: Iterable[Variable], context: Context) -> frozenset[Variable]:
        """Variables by their observed names in a context, without those that are constant there."""
        local = self.local(context)
        return frozenset(name for v in variables if not (name := local.get(v, v)).is_number)

    def read(self, held: Mapping[Variable, sp.Expr]) -> Context | None:
        """Values of variables as a context, or None if they are impossible."""
        context: Context = frozenset()
        waiting = dict(held)
        while waiting:
            names: dict[Variable, sp.Expr] = {v: self.local(context).get(v, v) for v in waiting}
            ready = next((v for v, name in names.items() if name.is_number or name in self.switches), None)
            if ready is None:
                raise NoRule
            name, value = names[ready], waiting.pop(ready)
            context |= set() if name.is_number else {(name, value)}
            if (name.is_number and name != value) or not self.within(context):
                return None
        return context

    def revealing(self, variables: Iterable[Variable]) -> list[Pattern]:
        """The patterns that reveal all of these variables of the full data."""
        wanted = set(variables)
        return [pattern for pattern in self.all if wanted <= set(pattern.sources.values())]

    def overlap(self, variables: Iterable[Variable], first: Context, second: Context) -> bool:
        """Whether all that these observed variables can show in one context, they can show in another."""
        chosen = list(variables)

        def shown(context: Context) -> set[tuple[sp.Expr, ...]]:
            return {tuple(pattern.values[v] for v in chosen) for pattern in self.within(context)}

        return shown(first) <= shown(second)

    def without(self, impossible: Iterable[Context]) -> "Patterns":
        cells = list(impossible)
        kept = tuple(pattern for pattern in self.all if not any(cell <= pattern.context for cell in cells))
        if not kept:
            raise NoRule
        return Patterns(self.observation, kept, self.clocks)


def conditions(context: Context) -> list[sp.Eq]:
    return [sp.Eq(*pair, evaluate=False) for pair in sorted(context, key=str)]


def occurs(context: Context, law: Law, definitions: Mapping[Variable, sp.Expr]) -> bool:
    """Whether a context has positive probability, under a law of the full data or of the observed variables."""
    seen = observed_law(law, definitions)
    chance = Lowering(seen.measure)(mean(at_values(dict(context))))
    return bool(compute([chance], seen, {}, 2, 1e-40).values[0] > 1e-40)


def read_patterns(observation: Observation, also: Iterable[Variable] = ()) -> Patterns:
    """The patterns of an observation made of copies, placeholders and censored times. `also` are further switches.

    >>> from symeif import Binary
    >>> R, X, M = Binary("R"), Continuous("X"), Continuous("M")
    >>> patterns = read_patterns(Observation([R, sp.Eq(M, R * X)], (X, R)))
    >>> patterns.switches, patterns.local(frozenset({(R, sp.S.One)}))
    ((R,), {R: 1, X: M})
    """
    definitions = dict(sorted(observation.definitions.items(), key=lambda item: item[0] != item[1]))
    switches = {v for v in also if v in definitions and is_finite(v)}
    while True:
        found: list[Pattern] = []
        clocks: dict[Variable, Clock] = {}
        known = set(switches)
        for pattern in _split(definitions, {}, switches, clocks):
            if len(found := [*found, pattern]) > _MOST_PATTERNS:
                raise NoRule
        if switches == known:
            return Patterns(observation, tuple(found), clocks)


def _split(
    values: Mapping[Variable, sp.Expr],
    sources: Mapping[Variable, Variable],
    switches: set[Variable],
    clocks: dict[Variable, Clock],
) -> Iterator[Pattern]:
    """The patterns below these values. It adds the switches and the clocks that it meets."""
    sources = dict(sources)
    for name, value in values.items():
        if isinstance(value, Variable) and value not in sources.values():
            if isinstance(name, Continuous) != isinstance(value, Continuous):
                raise NoRule
            sources[name] = value
    tangled = {v: x for v, x in values.items() if not variables_of(x) <= set(sources.values())}
    needed = variables_of(sp.Tuple(*tangled.values()))
    for name, source in sources.items():
        if is_finite(name) and is_finite(source) and values[name] == source and (name in switches or source in needed):
            switches.add(name)
            for x in sorted(source.space.args):
                yield from _split(
                    {v: value.xreplace({source: x}) for v, value in values.items()}, sources, switches, clocks
                )
            return
    if (times := read_clocks(tangled, sources)) is None or not all(values[v].is_number for v in switches):
        raise NoRule
    for time, clock in times.items():
        if clocks.setdefault(clock.name, clock) != clock:
            raise NoRule
        sources[clock.name] = time
    yield Pattern(frozenset((v, values[v]) for v in switches), sources, values)
