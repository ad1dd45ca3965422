"""The observed law as a product of kernels in some order, each with the parents that the model proves it needs."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import sympy as sp

from ...language.hazards import hazard
from ...language.variables import Continuous, Variable, variables_of
from ...models.restrictions.independence import Independent
from .clocks import Clock
from .graphoid import Prover, Variables
from .patterns import Context, NoRule, Pattern, Patterns, conditions

Order = tuple[Variable, ...]
_MOST_ORDERS = 720


@dataclass(frozen=True)
class Kernel:
    """The law of the observed `name` in a `context`, given `parents`. It is `pooled` if other variables are left out.

    It is `derived` if the variable is a constant there, or a function of its parents.
    """

    name: Variable
    context: Context
    parents: Variables
    pooled: bool = False
    derived: bool = False


def orders(prover: Prover) -> Iterator[Order]:
    """Orders in which each observed variable follows the switches that decide what it shows; the likeliest first."""
    patterns = prover.patterns
    timed = {v for clock in patterns.clocks.values() for v in clock.shown}
    plain = [v for v in patterns.observation.variables if v not in timed]
    shuffled = itertools.islice(itertools.permutations(plain), _MOST_ORDERS)
    for order in itertools.chain(_by_statements(plain, prover), shuffled):
        if all(_determined(name, order[:k], patterns) for k, name in enumerate(order)):
            yield (*order, *patterns.clocks)


def _by_statements(plain: Sequence[Variable], prover: Prover) -> Iterator[Order]:
    """Each switch after what its independence is given, and before what it decides."""
    patterns = prover.patterns

    def names(variables: Variables) -> list[Variable]:
        return [v for v in plain if v in variables or any(p.sources.get(v) in variables for p in patterns.all)]

    before = {v: set(names(variables_of(patterns.observation.definitions[v]))) for v in plain}
    before = {v: {s for s in earlier if s in patterns.switches and s != v} for v, earlier in before.items()}
    for fact, context in prover.facts:
        for side in (fact.left, fact.right):
            if set(own := names(side)) <= set(patterns.switches):
                for switch in own:
                    before[switch] |= {*names(fact.given), *dict(context)} - {switch}
    try:
        TopologicalSorter(before).prepare()
    except CycleError:
        return
    order: list[Variable] = []
    while len(order) < len(plain):
        order.append(next(v for v in plain if v not in order and before[v] <= set(order)))
    yield tuple(order)


def _determined(name: Variable, earlier: Sequence[Variable], patterns: Patterns) -> bool:
    for context in patterns.contexts(earlier):
        first, *others = patterns.within(context)
        if any(pattern.shows(name) != first.shows(name) for pattern in others):
            return False
        if name not in first.sources and not variables_of(first.values[name]) <= {*map(first.sources.get, earlier)}:
            return False
    return True


class Kernels:
    """The kernels of each observed variable and clock, given those before it in `order`."""

    def __init__(self, order: Order, prover: Prover) -> None:
        self.order, self.prover, self.patterns = order, prover, prover.patterns
        self.of = {name: self._merged(name, list(self._separate(name))) for name in order}

    def earlier(self, name: Variable) -> Order:
        """The observed variables on which a variable may depend. A clock does not depend on its inspection."""
        clock = self.patterns.clocks.get(name)
        before = self.order[: self.order.index(name)]
        return tuple(v for v in before if v not in self.patterns.clocks and not (clock and v == clock.time))

    def at(self, name: Variable, pattern: Pattern) -> Kernel:
        return next(kernel for kernel in self.of[name] if kernel.context <= pattern.context)

    def rivals(self, name: Variable) -> list[Variable]:
        """What a clock must be independent of, for its law to show."""
        clock = self.patterns.clocks.get(name)
        if clock is None:
            return []
        return [other for other in self.patterns.clocks if other != name] if clock.racing else [clock.time]

    def _separate(self, name: Variable) -> Iterator[Kernel]:
        patterns, earlier = self.patterns, self.earlier(name)
        for context in patterns.contexts(earlier):
            pattern = patterns.within(context)[0]
            live = frozenset(v for v in earlier if v in pattern.sources and v not in patterns.switches)
            if name in patterns.switches and len(patterns.values(name, context)) == 1:
                yield Kernel(name, context, frozenset(), derived=True)
            elif name not in pattern.sources:
                yield Kernel(name, context, live if variables_of(pattern.shows(name)) else frozenset(), derived=True)
            elif self.prover.holds([name], self.rivals(name), live, context):
                parents = self._needed(name, live, context)
                yield Kernel(name, context, parents, parents != live)
            else:
                yield Kernel(name, context, live)

    def _needed(self, name: Variable, parents: Variables, context: Context) -> Variables:
        for v in reversed(self.order):
            if v in parents and self._leaves_out(name, v, parents - {v}, context):
                parents -= {v}
        return parents

    def _leaves_out(self, name: Variable, other: Variable, given: Variables, context: Context) -> bool:
        return self.prover.holds([name], [other, *self.rivals(name)], given, context)

    def _merged(self, name: Variable, kernels: list[Kernel]) -> list[Kernel]:
        """The kernels, with those that differ in a switch that does not matter made one."""
        for switch in reversed([s for s in self.earlier(name) if s in self.patterns.switches]):
            for kernel in list(kernels):
                wider = frozenset(pair for pair in kernel.context if pair[0] != switch)
                contexts = [wider | {(switch, x)} for x in self.patterns.values(switch, wider)]
                group = [other for other in kernels if other.context in contexts and not other.derived]
                parents = frozenset().union(*(other.parents for other in group))
                if len(group) == len(contexts) > 1 and self._leaves_out(name, switch, parents, wider):
                    one = Kernel(name, wider, self._needed(name, parents, wider), pooled=True)
                    kernels = [other for other in kernels if other not in group] + [one]
        return kernels

    def restrictions(self, name: Variable) -> list[Independent | sp.Eq]:
        """What the kernels of a variable say of the observed law."""
        kernels, earlier = self.of[name], self.earlier(name)
        shapes = {(kernel.parents, frozenset(dict(kernel.context)), kernel.pooled) for kernel in kernels}
        if len(shapes) == 1 and kernels[0].pooled:  # the same in every context
            kernels = [Kernel(name, frozenset(), kernels[0].parents.union(dict(kernels[0].context)), pooled=True)]
        found: list[Independent | sp.Eq] = []
        for kernel in (kernel for kernel in kernels if kernel.pooled):
            given = [*(v for v in earlier if v in kernel.parents), *conditions(kernel.context)]
            others = [v for v in earlier if v not in kernel.parents and v not in dict(kernel.context)]
            clock = self.patterns.clocks.get(name)
            found.append(_of_clock(clock, others, given) if clock else Independent(name, others, given))
        return found


def _of_clock(clock: Clock, others: list[Variable], given: list[sp.Basic]) -> Independent | sp.Eq:
    if not clock.racing:
        return Independent(list(clock.shown), others, [*given, clock.time])
    if clock.yields or (not isinstance(clock.time, Continuous)):
        raise NoRule
    rates = (hazard(clock.time, clock.event, [*given, *more]) for more in (others, []))
    return sp.Eq(*rates, evaluate=False)
