"""Proves independences from stated ones, by the semigraphoid rules and consistency, in contexts too."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ...language.variables import Variable
from .patterns import Context, Patterns

Variables = frozenset[Variable]
_MOST_TRIPLES = 400  # a closure that is cut short proves less, and nothing false


@dataclass(frozen=True)
class Triple:
    """`left` is independent of `right` given `given`."""

    left: Variables
    right: Variables
    given: Variables

    @property
    def scope(self) -> Variables:
        return self.left | self.right | self.given

    @property
    def mirrored(self) -> "Triple":
        return Triple(self.right, self.left, self.given)

    def implies(self, other: "Triple") -> bool:
        """By decomposition and weak union."""
        return other.left <= self.left and other.right <= self.right and self.given <= other.given <= self.scope

    def contracted(self, other: "Triple") -> "Triple | None":
        """The strongest conclusion of contraction from what the two imply."""
        if not (self.given <= other.scope and other.given <= self.scope):
            return None
        right = (other.right - self.given) | (self.right & other.scope)
        return triple(self.left & other.left, right, self.given | (self.left & other.given))


def triple(left: Iterable[Variable], right: Iterable[Variable], given: Iterable[Variable]) -> Triple | None:
    """The statement without its given variables on either side, or None if that leaves nothing to say."""
    known = frozenset(given)
    first, second = frozenset(left) - known, frozenset(right) - known
    return Triple(first, second, known) if first and second else None


def closure(stated: Iterable[Triple]) -> list[Triple]:
    """Statements such that each consequence of the `stated` ones is implied by one of them."""
    found: list[Triple] = []
    waiting = list(stated)
    while waiting and len(found) < _MOST_TRIPLES:
        new = waiting.pop(0)
        if not any(old.implies(new) for old in found):
            both = [new, new.mirrored]
            found = [old for old in found if not any(one.implies(old) for one in both)] + both
            pairs = (pair for one in both for old in found for pair in ((one, old), (old, one)))
            waiting += dict.fromkeys(more for a, b in pairs if (more := a.contracted(b)))
    return found


def follows(goal: Triple | None, known: Sequence[Triple]) -> bool:
    return goal is None or any(fact.implies(goal) for fact in known)


class Prover:
    """The consequences of `facts`, each a statement and the context in which it holds."""

    def __init__(self, facts: Sequence[tuple[Triple, Context]], patterns: Patterns) -> None:
        self.facts, self.patterns = facts, patterns
        self._closures: dict[Context, list[Triple]] = {}
        self._answers: dict[tuple[Variables, Variables, Variables, Context], bool] = {}

    def holds(
        self, left: Iterable[Variable], right: Iterable[Variable], given: Iterable[Variable], context: Context
    ) -> bool:
        """Whether left ⫫ right | given follows in the context."""
        if (question := (frozenset(left), frozenset(right), frozenset(given), context)) not in self._answers:
            self._answers[question] = self._proves(*question)
        return self._answers[question]

    def _proves(self, left: Variables, right: Variables, given: Variables, context: Context) -> bool:
        goal = triple(*(self.patterns.named(part, context) for part in (left, right, given)))
        if goal is None or any(known.implies(goal) for known in self.known(context)):
            return True
        switch = next((s for s in self.patterns.switches if s in goal.given), None)
        return switch is not None and all(
            self.holds(goal.left, goal.right, goal.given, context | {(switch, value)})
            for value in self.patterns.values(switch, context)
        )

    def known(self, context: Context) -> list[Triple]:
        """The strongest statements that hold in a context, in the names that variables have there."""
        context = self.patterns.implied(context)
        if context not in self._closures:
            found = [fact for fact, where in self.facts if self.patterns.implied(where) == context]
            for wider in self._wider(context):
                for fact in self.known(wider):
                    # Weak union lets a statement be conditioned on the variables in it, and on no others.
                    if self.patterns.implied(wider | {pair for pair in context if pair[0] in fact.scope}) == context:
                        found.append(fact)
            self._closures[context] = closure(filter(None, (self._renamed(fact, context) for fact in found)))
        return self._closures[context]

    def _wider(self, context: Context) -> list[Context]:
        pairs = sorted(context, key=str)
        parts = (part for size in range(len(pairs)) for part in itertools.combinations(pairs, size))
        return [c for c in dict.fromkeys(self.patterns.implied(frozenset(part)) for part in parts) if c != context]

    def _renamed(self, fact: Triple, context: Context) -> Triple | None:
        left, right, given = (self.patterns.named(part, context) for part in (fact.left, fact.right, fact.given))
        return triple(left, right - left, given)
