"""`verify`: is a hand derivation right, and if not, where did it go wrong?"""

import random
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from numbers import Integral
from typing import Any

import sympy as sp

from ..budget import check_digits
from ..errors import SymEIFError
from ..language.nodes import mean
from ..language.numbers import entries
from ..language.variables import constants_of, in_order, listed, variables_of
from ..laws.evaluation import check_law, read_point
from ..laws.law import Law
from ..models.evaluation import evaluate
from ..models.model import Model, check_model, read_parameter
from ..parallel import completed
from ..symbolic.naming import tidy
from .candidates import is_function, read_candidate
from .claim import Claim, derived
from .generic import Setting, some_value
from .proof import proves, shortened
from .report import Evidence, Verdict
from .trial import at_generic_law, at_law

_LAWS = 3


def verify(
    candidate: Any,
    psi: Any,
    model: Model,
    law: Law | None = None,
    *,
    at: Any = None,
    digits: int = 15,
    seed: int = 0,
    executor: Executor | None = None,
) -> Verdict:
    """Whether `candidate` is the EIF of `psi` in `model`: "efficient", "inefficient", "wrong" or "undecided".

    The candidate is an expression or, with a `law`, a Python function of the point. With no law it is tried at several
    random laws in the model, drawn from `seed`. It is efficient if it equals the EIF to `digits` digits (13 if it
    computes in float64), and inefficient if it has mean zero and its projection onto the tangent space is the EIF.
    `at` gives values to known symbols, which otherwise get random ones. The result is true only if it is efficient.

    >>> from symeif import Continuous, E, density
    >>> X = Continuous("X", 0, 1)
    >>> psi = E(density(X))
    >>> bool(verify(2 * (density(X) - psi), psi, Model(X)))
    True
    >>> verify(density(X) - psi, psi, Model(X)).diagnosis
    'It is off by a factor: it is 1/2 times the EIF.'
    >>> verify(2 * (density(X) - psi), psi, Model(X, restrictions=[sp.Eq(E(X), 0.375)])).verdict
    'inefficient'
    """
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise SymEIFError(f"seed must be a whole number that is not negative, not {seed!r}.")
    check_model(model)
    psi = psi if is_function(psi) else read_parameter(psi, model)
    parts = [] if is_function(psi) else entries(psi)
    own = constants_of(sp.Tuple(*parts)).union(() if law is None else check_law(law).constants) - set(model.numbers)
    symbols = in_order(own.union(model.constants))
    if not is_function(candidate):
        candidate = read_candidate(candidate, len(parts) or None, model, symbols)
    elif law is None:
        raise SymEIFError("A Python function is the EIF at one law only. Pass that law, or write an expression.")
    known = read_point(at, symbols)
    if stray := known.keys() - set(symbols):
        raise SymEIFError(f"`at` is for known symbols, and {listed(stray)} is not one. verify chooses the points.")
    rng = random.Random(int(seed))
    unset = own if law is not None else own - set(model.constants)
    drawn = {s: some_value(s, rng) for s in in_order(unset - known.keys())}

    derivation, objection = derived(psi, model)
    proved = derivation is not None and not is_function(candidate)
    proved = proved and all(proves(a, b, model) for a, b in zip(candidate, entries(derivation.eif)))  # type: ignore[union-attr]
    claim = Claim(candidate, psi, model, derivation, objection, proved, check_digits(digits), int(seed))
    executor = None if is_function(candidate) or is_function(psi) else executor  # they seldom pickle
    if law is None:
        return _judge(claim, *_at_generic_laws(claim, known, drawn, executor))
    return _judge(claim, _run(at_law, [(claim, _setting(model, law, {**drawn, **known}), 3)], executor), "", "this law")


def _setting(model: Model, law: Law, known: Mapping[Any, Any]) -> Setting:
    """The user's law. A known symbol of the model that has no value gets the one that puts the law in the model."""
    law, model, known = law.subs(known), model.subs(known), dict(known)
    if symbols := model.constants:
        wider = Model(*model.variables, restrictions=model.restrictions, unknowns=[*model.unknowns, *symbols])
        found = {s: sp.Rational(str(evaluate(s, law, model=wider, digits=25))) for s in symbols}
        model, known = model.subs(found), {**known, **found}
    return Setting(law, model, known)


def _run(
    function: Callable[..., Evidence], tasks: Sequence[tuple[Any, ...]], executor: Executor | None
) -> list[Evidence]:
    """The evidence in the tasks' order, up to the first counterexample, in whatever order they finish."""
    done: dict[int, Evidence] = {}
    found: list[Evidence] = []
    with closing(completed(function, tasks, executor)) as results:  # type: ignore[type-var]
        for k, evidence in results:
            done[k] = evidence
            while len(found) in done:
                found.append(done[len(found)])
                if found[-1].verdict == "wrong":
                    return found
    return found


def _at_generic_laws(
    claim: Claim, known: Mapping[Any, Any], drawn: Mapping[Any, Any], executor: Executor | None
) -> tuple[list[Evidence], str, str]:
    """The evidence, any doubt that remains, and the laws in words."""

    def task(number: int, *targets: sp.Expr) -> tuple[Any, ...]:
        rng = random.Random(f"{claim.seed} {number}")
        return claim, {**{s: some_value(s, rng, number == 2) for s in drawn}, **known}, switches, number, targets

    def going() -> bool:
        return all(e.verdict != "wrong" for e in evidence)

    def unseen() -> list[tuple[sp.Expr, int]]:
        seen = frozenset[Any]().union(*(e.sides for e in evidence))
        return [(s, sign) for k, s in enumerate(switches) for sign in (1, -1) if (k, sign) not in seen]

    switches = claim.switches({**drawn, **known})
    evidence = _run(at_generic_law, list(map(task, range(_LAWS))), executor)
    if going() and any(e.verdict is None for e in evidence):
        evidence += _run(at_generic_law, list(map(task, range(_LAWS, 2 * _LAWS))), executor)
    if going() and any(e.verdict for e in evidence):  # aim a law at each side of a kink that none has reached
        aims = [mean(s) if variables_of(s) else s - sp.Rational(sign, 20) for s, sign in unseen()]
        evidence += _run(at_generic_law, [task(1, aim) for aim in dict.fromkeys(aims)], executor)
    doubt = ""
    if missed := unseen():
        switch, sign = missed[0]
        doubt = (
            f"The candidate passed at every law tried, but none of them has {switch} {'>' if sign > 0 else '<'} 0, "
            "where the formula changes. Pass a law of your own."
        )
    return evidence, doubt, f"{sum(e.verdict is not None for e in evidence)} random laws in the model"


def _judge(claim: Claim, evidence: Sequence[Evidence], doubt: str, laws: str) -> Verdict:
    used = tuple(e for e in evidence if e.verdict is not None)
    first = {e.verdict: e for e in reversed(evidence)}
    base = Verdict("undecided", "", _evidence=used, _model=claim.model)
    if claim.objection and (not used or "wrong" not in first or "no rule" not in claim.objection):
        return replace(base, reason=claim.objection)
    if found := first.get("wrong"):
        example = found.counterexample
        return replace(
            base, verdict="wrong", reason=found.reason, counterexample=example, law=found.law, _findings=found.findings
        )
    if not used or "undecided" in first:
        reason = first["undecided" if used else None].reason
        reason += (
            " The candidate equals the derived formula, but the numeric route could not confirm that." * claim.proved
        )
        return replace(base, reason=reason)
    if doubt:
        return replace(base, reason=doubt)
    if found := first.get("inefficient"):
        reason = f"It has mean zero and its projection onto the tangent space is the EIF, at {laws}."
        share = found.relative_efficiency
        return replace(
            base,
            verdict="inefficient",
            reason=reason,
            relative_efficiency=share,
            missing=_missing(claim),
            law=found.law,
        )
    if claim.proved:
        reason = f"Rewriting shows that it equals the derived formula, which the numeric route confirms at {laws}."
    elif claim.derivation:
        reason = f"It agrees with the derived formula and the numeric route at {laws}. Only numbers show this."
    else:
        reason = f"It agrees with the numeric route at the points tried, at {laws}. There is no formula to compare."
    return replace(
        base, verdict="efficient", reason=reason, proved=claim.proved, relative_efficiency=1, law=used[0].law
    )


def _missing(claim: Claim) -> Any:
    """The EIF less the candidate, in the shortest form at hand."""
    if claim.derivation is None or is_function(claim.candidate):
        return None
    algebra, found = claim.model.algebra(), []
    for eif, own in zip(entries(claim.derivation.eif), claim.candidate):
        difference = tidy(algebra.reduce(eif - own))
        found.append(min(difference, shortened(difference, claim.model), key=lambda expr: len(str(expr))))
    return sp.ImmutableMatrix(*claim.psi.shape, found) if isinstance(claim.psi, sp.MatrixBase) else found[0]
