"""`verify`: is a hand derivation right, and if not, where did it go wrong?"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from numbers import Integral
from typing import Any

import sympy as sp

from ..budget import check_digits
from ..errors import SymEIFError
from ..language.operators import expression, is_function
from ..language.parameters import Parameter
from ..language.variables import PointLike, constants_of, in_order, listed
from ..laws.evaluation import check_law, read_point
from ..laws.law import Law
from ..models.model import Model, check_model, read_parameter
from ..numbers import entries
from .checks.choose_laws import from_law, from_random_laws
from .checks.prove_equal import proves
from .claim import Claim, derived
from .diagnosis.word_report import Wording
from .read_candidate import read_candidate, read_own_names
from .report import Evidence, Verdict


def verify(
    candidate: Any,
    psi: Parameter,
    model: Model,
    law: Law | None = None,
    *,
    at: PointLike = None,
    digits: int | None = None,
    seed: int = 0,
    names: Any = None,
    executor: Executor | None = None,
) -> Verdict:
    """Whether `candidate` is the EIF of `psi` in `model`: "efficient", "inefficient", "wrong" or "undecided".

    The candidate is an expression or, with a `law`, a Python function of the point. With no law it is tried at several
    random laws in the model, drawn from `seed`. It is efficient if it equals the EIF to `digits` digits, and
    inefficient if it has mean zero and its projection onto the tangent space is the EIF. By default that is 15 digits;
    13 if it computes in float64; and 4 or more where the EIF solves an integral equation. `at` gives values to known
    symbols, which otherwise get random ones. `names` has your own short names for nuisances, as in `derive`. The result
    is true only if the candidate is efficient.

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
    if is_function(candidate) and law is None:
        raise SymEIFError("A Python function is the EIF at one law only. Pass that law, or write an expression.")
    names = read_own_names(names)
    known = read_point(at, symbols)
    if stray := known.keys() - set(symbols):
        raise SymEIFError(f"`at` is for known symbols, and {listed(stray)} is not one. verify chooses the points.")
    strict, digits = digits is not None, check_digits(15 if digits is None else digits)

    derivation, objection = derived(psi, model)
    if objection:
        return Verdict("undecided", objection)
    if not is_function(candidate):
        candidate = read_candidate(candidate, psi, model, symbols, derivation, names)
    proved = False
    if derivation and not is_function(candidate):
        formula = entries(expression(derivation.eif))  # read as the candidate was
        proved = all(proves(own, eif, derivation.model) for own, eif in zip(candidate, formula))
    claim = Claim(candidate, psi, model, derivation, proved, symbols, known, digits, strict, int(seed))
    wording = Wording(psi, model, derivation, None if is_function(candidate) else candidate, names)
    executor = None if is_function(candidate) or is_function(psi) else executor  # they seldom pickle
    if law is not None:
        return _judge(claim, wording, from_law(claim, law, executor), "this law")
    evidence = from_random_laws(claim, executor)
    count = sum(e.points > 0 for e in evidence)
    return _judge(
        claim, wording, evidence, f"{count} random laws in the model" if count > 1 else "a random law in the model"
    )


def _judge(claim: Claim, wording: Wording, evidence: Sequence[Evidence], laws: str) -> Verdict:
    """The gravest finding stands."""
    first = {e.verdict: e for e in reversed(evidence)}
    found = next(first[name] for name in ("wrong", "undecided", "inefficient", "efficient", None) if name in first)
    used = tuple(e for e in evidence if e.verdict is not None)
    verdict = Verdict(found.verdict or "undecided", found.reason, law=found.law, _evidence=used, _wording=wording)
    if found.verdict == "wrong":
        return replace(verdict, counterexample=found.counterexample, _wording=replace(wording, findings=found.findings))
    if found.verdict in ("efficient", "inefficient") and not claim.proved and all(e.special for e in used):
        reason = (
            f"The laws that symeif can draw in this model are special ones, so that it is {found.verdict} at {laws} "
            "does not show that it is so at all. Pass a law of your own."
        )
        return replace(verdict, verdict="undecided", reason=reason)
    if found.verdict == "inefficient":
        reason = f"It has mean zero and its projection onto the tangent space is the EIF, {found.reason} at {laws}."
        return replace(verdict, reason=reason, relative_efficiency=found.relative_efficiency)
    if found.verdict != "efficient":
        remark = " The candidate equals the derived formula, but numbers could not confirm that it is an EIF."
        return replace(verdict, reason=found.reason + remark * claim.proved)
    agrees = f"to {min(used[0].digits, 13 if claim.rounded else claim.digits)} digits at {laws}"
    if (fewest := min(e.digits for e in used)) < used[0].digits:
        agrees = f"at {laws} (to {used[0].digits} digits at the first, and {fewest} after that)"
    if claim.proved:
        reason = f"Rewriting shows that it equals the derived formula, which the numeric route confirms at {laws}."
    elif claim.derivation:
        reason = f"It equals the derived formula {agrees}, and the numeric route confirms that. Only numbers show this."
    else:
        reason = f"At the points tried, it equals the numeric route {agrees}. There is no formula to compare."
    return replace(verdict, reason=reason, proved=claim.proved, relative_efficiency=1)
