"""Chooses the laws at which to try a claim, and gathers what they say."""

import itertools
import random
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import sympy as sp

from ...language.variables import Continuous, Variable, in_order
from ...laws.law import Law
from ...models.model import with_restrictions
from ...numeric.evaluation import evaluate
from ...parallel import completed
from ..claim import Claim
from ..parts.find_parts import Bend, Part, is_explicit, mean_over_both
from ..random_laws.draw_law import Goal, Setting, some_value
from ..random_laws.place_parts import Placement
from ..report import Evidence
from .discretize import MANY, coarsened, stand_ins, swapped
from .judge_at_law import at_law, at_random_law

_LAWS = 3
_MOST_IDLE = 3  # parts that no law can be made to exercise, before the search for a counterexample ends


def _guesses(claim: Claim, symbols: Iterable[sp.Symbol], number: int) -> dict[sp.Symbol, sp.Expr]:
    """Random values for those of the symbols that the user gave none. In the third law they are negative."""
    rng = random.Random(f"{claim.seed} {number}")
    values = {s: some_value(s, rng, negative=number == 2) for s in symbols}
    return {s: value for s, value in values.items() if s not in claim.known}


def _goal(claim: Claim, number: int, aims: Sequence[sp.Expr] = (), part: Part | None = None) -> Goal:
    """The model's own known symbols get their values with the law."""
    symbols = (s for s in claim.symbols if s not in claim.model.constants)
    return Goal(number, _guesses(claim, symbols, number), aims, part)


def from_law(claim: Claim, law: Law, executor: Executor | None) -> list[Evidence]:
    """A known symbol of the model that has no value gets the one that puts the user's law in the model."""
    guesses = _guesses(claim, in_order({*claim.symbols} - {*claim.model.constants} | {*law.constants}), 0)
    placement = Placement({}, guesses, held=set(law.constants))
    placement.fit(part for part in claim.parts if isinstance(part, Bend))
    known = {**placement.numbers, **claim.known}
    law, model = law.subs(known), claim.model.subs(known)
    if symbols := model.constants:
        seen, unknowns = model.observation and model.observation.entries, [*model.unknowns, *symbols]
        wider = with_restrictions(model, model.restrictions, unknowns=unknowns, observed=seen)
        known |= {s: sp.Rational(str(evaluate(s, law, model=wider, digits=claim.digits + 10))) for s in symbols}
    return _run(at_law, [(claim, Setting(law, model.subs(known), known), True)], executor)


def from_random_laws(claim: Claim, executor: Executor | None) -> list[Evidence]:
    variables = stand_ins(claim)
    if not variables or (finite := coarsened(claim, variables)) is None:
        return _from_own_variables(claim, executor)
    evidence = _from_own_variables(finite, executor)
    few = sum(isinstance(v, Continuous) for v in claim.model.variables) <= MANY and not claim.in_sieve
    if evidence[-1].verdict == "wrong" and few:
        again = _run(at_random_law, [(claim, _goal(claim, 0), False)], executor)
        if again[-1].verdict == "wrong":  # a counterexample in the user's own variables is worth some seconds
            return again
    return [_in_own_terms(e, {new: old for old, new in variables.items()}) for e in evidence]


def _in_own_terms(evidence: Evidence, back: Mapping[Any, Any]) -> Evidence:
    findings = tuple(finding.map(partial(swapped, variables=back)) for finding in evidence.findings)
    return replace(evidence, findings=findings, coarse=tuple(back.values()))


def _from_own_variables(claim: Claim, executor: Executor | None) -> list[Evidence]:
    evidence = list[Evidence]()

    def run(goals: Iterable[Goal], thorough: bool) -> None:
        if all(e.verdict != "wrong" and not e.too_dear for e in evidence):
            evidence.extend(_run(at_random_law, [(claim, goal, thorough) for goal in goals], executor))

    def unseen() -> list[tuple[sp.Expr, int]]:
        seen = frozenset[tuple[int, int]]().union(*(e.sides for e in evidence))
        return [(s, sign) for k, s in enumerate(claim.switches) for sign in (1, -1) if (k, sign) not in seen]

    def exercises(part: Part) -> bool:
        """Whether some law does, after drawing more for this part if none did."""
        for goal in _goals_for(part, claim):
            if not any(part in e.exercised for e in evidence):
                run([goal], False)
        whole = _is_confined(part) and bool(evidence[-1].verdict)  # then no law would show more of it
        return whole or any(part in e.exercised for e in evidence)

    numbers = iter(range(2 * _LAWS))
    for number in numbers:  # the first law that can be used confirms the formula in every arm
        run([_goal(claim, number)], True)
        if evidence[-1].verdict:
            break
    else:
        return evidence
    if not claim.proved or claim.symbols:  # a proof covers every law, but the formula may lean on a symbol's sign
        for _ in range(2):
            wanted = _LAWS - sum(e.verdict is not None for e in evidence)
            run([_goal(claim, number) for number in itertools.islice(numbers, wanted)], False)
    for aim_at in (_by_location, _by_spread)[: 1 if claim.proved else 2]:  # each side of a kink that no law has reached
        aims = dict.fromkeys(aim_at(switch, sign, claim) for switch, sign in unseen())
        run([_goal(claim, 1, [aim]) for aim in aims if aim is not None], True)
    idle = list(itertools.islice(itertools.filterfalse(exercises, claim.parts), _MOST_IDLE))
    gaps = [f"has {switch} {'>' if sign > 0 else '<'} 0, where the formula changes" for switch, sign in unseen()]
    gaps += [f"exercises {part.expr}: {part.idleness}, so a slip there would not show" for part in idle]
    if gaps and evidence[-1].verdict != "wrong" and not claim.proved:
        evidence.append(Evidence("undecided", f"None of the laws tried {gaps[0]}. Pass a law of your own."))
    return evidence


def _by_location(switch: sp.Expr, sign: int, claim: Claim) -> sp.Expr:
    """A functional that is zero at a law that is centred on a switch, or lies just on this side of it."""
    if (average := mean_over_both(switch, claim.model.observed_variables)) != switch:
        return average
    return switch - sign * min(abs(switch.as_coeff_Add()[0]) / 2 or 1, sp.Rational(1, 20))


def _by_spread(switch: sp.Expr, sign: int, claim: Claim) -> sp.Expr | None:
    """One that is zero at a law that is as wide as the switch's constant, as a residual must be to pass it."""
    constant, rest = switch.as_coeff_Add()
    return mean_over_both(rest**2, claim.model.observed_variables) - constant**2 if constant else None


def _goals_for(part: Part, claim: Claim) -> Iterator[Goal]:
    """A law that is placed for the part; and then, for a bend, laws that are tuned to bring its argument near 1."""
    yield _goal(claim, 1, part=part)
    if isinstance(part, Bend) and not _is_confined(part):
        argument = mean_over_both(part.probes[0], claim.model.observed_variables)
        yield from (_goal(claim, 1, [argument - target], part) for target in (-2, 2))


def _is_confined(part: Part) -> bool:
    """Whether it is a fixed function of variables with bounded ranges."""
    whole = sp.Tuple(*part.probes)
    return is_explicit(whole) and all(isinstance(s, Variable) and s.bounded for s in whole.free_symbols)


def _run(function: Callable[..., Evidence], tasks: Sequence[Any], executor: Executor | None) -> list[Evidence]:
    """The evidence in the tasks' order, however they finish, up to the first counterexample or the first limit met."""
    done: dict[int, Evidence] = {}
    found: list[Evidence] = []
    with closing(completed(function, tasks, executor)) as results:  # type: ignore[type-var]
        for k, evidence in results:
            done[k] = evidence
            while len(found) in done:
                found.append(done[len(found)])
                if found[-1].verdict == "wrong" or found[-1].too_dear:
                    return found
    return found
