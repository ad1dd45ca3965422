"""Chooses the laws at which to try a claim, and gathers what they say."""

import itertools
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import sympy as sp

from ...language.nodes import mean
from ...language.variables import Continuous, in_order, variables_of
from ...laws.law import Law
from ...models.model import Model
from ...numeric.evaluation import evaluate
from ...parallel import completed
from ..claim import Claim
from ..random_laws.draw_law import Setting, some_value
from ..report import Evidence
from .discretize import MANY, coarsened, stand_ins, swapped
from .judge_at_law import at_law, at_random_law

_LAWS = 3


def _values(claim: Claim, symbols: Sequence[sp.Symbol], number: int) -> dict[sp.Symbol, sp.Expr]:
    """The known symbols' values: the user's, and random ones for `symbols`, which in the third law are negative."""
    rng = random.Random(f"{claim.seed} {number}")
    return {**{s: some_value(s, rng, negative=number == 2) for s in symbols}, **claim.known}


def from_law(claim: Claim, law: Law, executor: Executor | None) -> list[Evidence]:
    """A known symbol of the model that has no value gets the one that puts the user's law in the model."""
    known = _values(
        claim, in_order({*claim.symbols, *law.constants} - (set(claim.model.constants) - set(law.constants))), 0
    )
    law, model = law.subs(known), claim.model.subs(known)
    if symbols := model.constants:
        seen, unknowns = model.observation and model.observation.entries, [*model.unknowns, *symbols]
        wider = Model(*model.variables, restrictions=model.restrictions, unknowns=unknowns, observed=seen)
        known |= {s: sp.Rational(str(evaluate(s, law, model=wider, digits=claim.digits + 10))) for s in symbols}
    return _run(at_law, [(claim, Setting(law, model.subs(known), known), True)], executor)


def from_random_laws(claim: Claim, executor: Executor | None) -> list[Evidence]:
    variables = stand_ins(claim)
    if not variables or (finite := coarsened(claim, variables)) is None:
        return _from_own_variables(claim, executor)
    evidence = _from_own_variables(finite, executor)
    few = sum(isinstance(v, Continuous) for v in claim.model.variables) <= MANY and not claim.in_sieve
    if evidence[-1].verdict == "wrong" and few:
        again = _run(at_random_law, [(claim, _values(claim, _unset(claim), 0), (), 0, (), False)], executor)
        if again[-1].verdict == "wrong":  # a counterexample in the user's own variables is worth some seconds
            return again
    return [_in_own_terms(e, {new: old for old, new in variables.items()}) for e in evidence]


def _in_own_terms(evidence: Evidence, back: Mapping[Any, Any]) -> Evidence:
    findings = tuple(finding.map(partial(swapped, variables=back)) for finding in evidence.findings)
    return replace(evidence, findings=findings, coarse=tuple(back.values()))


def _unset(claim: Claim) -> list[sp.Symbol]:
    """The known symbols that need a value before a law is drawn. The model's own get theirs with the law."""
    return [s for s in claim.symbols if s not in claim.model.constants]


def _from_own_variables(claim: Claim, executor: Executor | None) -> list[Evidence]:
    switches, evidence = claim.switches(), list[Evidence]()

    def run(plans: Iterable[tuple[int, Sequence[sp.Expr]]], thorough: bool) -> None:
        if all(e.verdict != "wrong" and not e.too_dear for e in evidence):
            tasks = [(claim, _values(claim, _unset(claim), k), switches, k, aims, thorough) for k, aims in plans]
            evidence.extend(_run(at_random_law, tasks, executor))

    def unseen() -> list[tuple[sp.Expr, int]]:
        seen = frozenset[Any]().union(*(e.sides for e in evidence))
        return [(s, sign) for k, s in enumerate(switches) for sign in (1, -1) if (k, sign) not in seen]

    numbers = iter(range(2 * _LAWS))
    for number in numbers:  # the first law that can be used confirms the formula in every arm
        run([(number, ())], True)
        if evidence[-1].verdict:
            break
    else:
        return evidence
    if not claim.proved or claim.symbols:  # a proof covers every law, but the formula may lean on a symbol's sign
        for _ in range(2):
            wanted = _LAWS - sum(e.verdict is not None for e in evidence)
            run([(number, ()) for number in itertools.islice(numbers, wanted)], False)
    aims = [mean(s) if variables_of(s) else s - sp.Rational(sign, 20) for s, sign in unseen()]
    run([(1, [aim]) for aim in dict.fromkeys(aims)], True)  # a law for each side of a kink that none has reached
    for switch, sign in unseen()[:1] if evidence[-1].verdict != "wrong" and not claim.proved else ():
        reason = f"None of the laws tried has {switch} {'>' if sign > 0 else '<'} 0, where the formula changes."
        evidence.append(Evidence("undecided", f"{reason} Pass a law of your own."))
    return evidence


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
