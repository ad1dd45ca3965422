"""Shows that the model says no more of the observed law than its kernels do.

From any observed law with those kernels, build a law of the full data. Each kernel has its own noise. A hidden variable
is the observed one that reveals it, in the *world* where the switches are steered just enough to reveal it. If every
independence of the model holds in that law, by separation in its graph, then the observed law is in the model.
"""

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence

import sympy as sp

from ...language.variables import Variable
from ..reading.graphoid import Triple
from ..reading.kernels import Kernels
from ..reading.patterns import Context, NoRule, Pattern


def holds_in_witness(statement: Triple, context: Context, kernels: Kernels) -> bool:
    patterns = kernels.patterns
    if switch := next((s for s in patterns.switches if s in patterns.named(statement.given, context)), None):
        values = patterns.values(switch, context)
        return all(holds_in_witness(statement, context | {(switch, x)}, kernels) for x in values)
    graph = _Graph(kernels, dict(patterns.implied(context)))
    left, right, given = (
        graph.nodes(patterns.named(part, context)) for part in (statement.left, statement.right, statement.given)
    )
    return graph.separates(left, right, given | graph.conditioned)


class _Graph:
    """The witness among the units whose switches have the values `case`. Nodes are numbers, and equal ones are one."""

    def __init__(self, kernels: Kernels, case: Mapping[Variable, sp.Expr]) -> None:
        self.kernels, self.patterns, self.case = kernels, kernels.patterns, case
        self.parents: list[frozenset[int]] = []
        self._numbers: dict[Hashable, int] = {}
        self._observed_at: dict[int, sp.Expr] = {}
        self.actual = self._world(self.patterns.all, actual=True)
        self.conditioned = frozenset(self._observed_at)

    def _node(self, label: Hashable, parents: Iterable[int] = ()) -> int:
        key = label, frozenset(parents)
        if key not in self._numbers:
            self._numbers[key] = len(self.parents)
            self.parents.append(key[1])
        return self._numbers[key]

    def _world(self, allowed: Sequence[Pattern], actual: bool = False) -> dict[Variable, int]:
        """The node of each variable that is random, where the switches are kept to the `allowed` patterns."""
        nodes: dict[Variable, int] = {}
        for name in self.kernels.order:
            switch = name in self.patterns.switches
            if switch and len({dict(pattern.context)[name] for pattern in allowed}) == 1:
                continue
            node = self._drawn(name, allowed, nodes)
            if actual and name in self.case:
                self._observed_at[node] = self.case[name]
            steered = switch and self._is_steered(name, allowed)
            if node in self._observed_at and not steered:
                allowed = [
                    pattern for pattern in allowed if (name, self._observed_at[node]) in pattern.context
                ] or allowed
                continue
            if steered:
                random = (nodes[s] for s in nodes if s in self.patterns.switches)
                node = self._node(("steered", frozenset(allowed)), (node, *random))
            nodes[name] = node
        return nodes

    def _drawn(self, name: Variable, allowed: Sequence[Pattern], nodes: Mapping[Variable, int]) -> int:
        """The variable as a function of its noise, its parents and the switches that choose its kernel."""
        chosen = {pattern: self.kernels.at(name, pattern) for pattern in allowed}
        deciding = [s for s in nodes if s in self.patterns.switches]

        def table(switches: Sequence[Variable]) -> frozenset[Hashable]:
            return frozenset((frozenset(x for x in p.context if x[0] in switches), k) for p, k in chosen.items())

        for switch in list(deciding):
            fewer = [s for s in deciding if s != switch]
            if len(rows := table(fewer)) == len(dict(rows)):  # type: ignore[arg-type]
                deciding = fewer
        used = set(chosen.values())
        parents = {nodes[v] for v in nodes if v in deciding or any(v in kernel.parents for kernel in used)}
        noises = {self._node(kernel) for kernel in used if not kernel.derived}
        return self._node(table(deciding), parents | noises)

    def _is_steered(self, switch: Variable, allowed: Sequence[Pattern]) -> bool:
        """Whether the switch, left to itself, could leave the allowed patterns."""
        earlier = self.kernels.earlier(switch)
        pasts = {frozenset(x for x in pattern.context if x[0] in earlier) for pattern in allowed}
        return not all(
            any(past | {(switch, x)} <= pattern.context for pattern in allowed)
            for past in pasts
            for x in self.patterns.values(switch, past)
        )

    def nodes(self, variables: Iterable[Variable]) -> frozenset[int]:
        """The nodes of observed or hidden variables. One that is never revealed is independent of all else."""
        found = set()
        for v in variables:
            if v in self.kernels.order:
                found.add(self.actual.get(v))
            elif v in self.patterns.observation.definitions:
                raise NoRule  # made from clocks
            elif allowed := self.patterns.revealing([v]):
                names = {name for pattern in allowed for name, source in pattern.sources.items() if source == v}
                if len(names) > 1:
                    raise NoRule
                found.add(self._world(allowed).get(names.pop()))
        return frozenset(node for node in found if node is not None)

    def separates(self, left: frozenset[int], right: frozenset[int], given: frozenset[int]) -> bool:
        """Separation in the moral graph of the ancestors."""
        ancestors = set(left | right | given)
        for node in reversed(range(len(self.parents))):
            if node in ancestors:
                ancestors |= self.parents[node]
        families = [(self.parents[node] | {node}) - given for node in ancestors]
        reached = set(left - given)
        while more := set(itertools.chain(*(family for family in families if family & reached))) - reached:
            reached |= more
        return not reached & (right - given)
