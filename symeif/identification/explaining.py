"""Puts an identification into words."""

from collections.abc import Iterable, Sequence

import sympy as sp

from ..calculus.regularity import Assumption
from ..language.hazards import Hazard
from ..language.nodes import Indicator, all_atoms, all_operators, mean
from ..language.operators import Index
from ..language.phrases import Part, Phrase
from ..language.variables import Variable, in_order
from ..numbers import entries
from .reading.clocks import Clock
from .reading.moves import Move
from .reading.patterns import Context, Patterns, conditions

_INDEPENDENT, _GIVEN = (" ⫫ ", r"\perp\!\!\!\perp"), (" | ", r"\mid")


def joined(items: Iterable[Part], between: str = ", ") -> list[Part]:
    return [part for item in items for part in (between, item)][1:]


def _full_names(variables: Iterable[Variable], patterns: Patterns, context: Context) -> list[sp.Basic]:
    """The variables, with each clock by the name of the time that it is."""
    within = patterns.within(context)
    times = ({p.sources[v] for p in within if v in p.sources} if v in patterns.clocks else {v} for v in variables)
    return list(in_order(set().union(*times)))


def _clock(move: Move, patterns: Patterns) -> Clock | None:
    """The clock whose censoring a move ignores."""
    clock = patterns.clocks.get(in_order(move.hidden)[0])
    return clock if clock and move.others <= {clock.time, *patterns.clocks} else None


def independence(left: Iterable[Part], right: Iterable[Part], given: Sequence[Part]) -> Phrase:
    return Phrase(*joined(left), _INDEPENDENT, *joined(right), *[_GIVEN] * bool(given), *joined(given))


def _reason(move: Move, patterns: Patterns) -> Phrase:
    if move.quantity is not None:
        return Phrase(mean(move.quantity, move.given | move.others), " does not depend on ", *move.others)
    left, right = (_full_names(side, patterns, move.context) for side in (move.hidden, move.others))
    return independence(left, right, [*in_order(move.given), *conditions(move.context)])


def _sentence(move: Move, patterns: Patterns) -> Phrase:
    reason = _reason(move, patterns)
    if move.value is None:
        if (clock := _clock(move, patterns)) is None:
            return Phrase("Since ", reason, ", each side may be averaged over by itself.")
        if not move.others:
            return Phrase("Nothing censors a time before ", clock.horizon, ".")
        time = joined(_full_names(move.hidden, patterns, move.context))
        if not clock.racing:
            chance = Phrase("the chance of ", clock.event, " at ", clock.time, " = u")
            return Phrase("Since ", reason, ", ", chance, " is that of ", *time, " ≤ u.")
        return Phrase(
            "Since ", reason, ", the hazard of ", *time, " is that of ", clock.time, " with ", clock.event, "."
        )
    local = patterns.local(move.reached)
    shown = [
        sp.Eq(v, local[v], evaluate=False)
        for v in in_order(move.hidden)
        if local.get(v, v) in patterns.observation.definitions
    ]
    there = [", where ", *joined(shown, " and ")] if shown else []
    return Phrase("Since ", reason, ", we may condition on ", *conditions(move.reached - move.context), *there, ".")


def reasons_for(moves: Sequence[Move], patterns: Patterns, rewritten: bool) -> list[Phrase]:
    sentences = list(dict.fromkeys(_sentence(move, patterns) for move in moves))
    return sentences or [Phrase("The observed variables reveal all that the parameter uses.")] * rewritten


def assumptions_of(
    moves: Sequence[Move], patterns: Patterns, assumed: Sequence[Context], restated: sp.Basic
) -> list[Assumption]:
    """What the identification needs of a law, beyond the model."""
    texts: list[str] = [
        Phrase("Drop-out is monotone: ", mean(Indicator(sp.And(*conditions(context)))), " = 0.") for context in assumed
    ]
    for move in moves:
        if move.value is not None:
            texts.append(Phrase("Positivity: ", move.chance, " > 0."))
        elif (clock := _clock(move, patterns)) is None:
            continue
        elif not move.others:
            open_ended = clock.horizon < clock.name.space.sup and not _has_fixed_times(restated)
            texts += [Phrase("Positivity: the parameter uses no time after ", clock.horizon, ".")] * bool(open_ended)
        elif not clock.racing:
            texts.append(
                Phrase("Positivity: ", clock.time, " has a positive density at every time that the parameter uses.")
            )
        else:
            rival = joined(_full_names(move.others, patterns, move.context))
            texts.append(Phrase("Positivity: ", *rival, " can exceed every time that the parameter uses."))
    return [Assumption(text) for text in dict.fromkeys(texts)]


def _has_fixed_times(restated: sp.Basic) -> bool:
    """Whether every hazard is taken at a number, or integrated up to one."""
    whole = sp.Tuple(*entries(restated))
    times = [end for total in all_atoms(whole, sp.Integral) for _, _, end in total.limits]
    times += [node.at for node in all_operators(whole) if isinstance(node, Hazard)]
    return all(time.is_number or isinstance(time, Index) for time in times)
