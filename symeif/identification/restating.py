"""`restate`: a problem with hidden variables as the same problem in the observed variables."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import sympy as sp

from ..calculus.regularity import Assumption
from ..language.operators import expression, is_function
from ..language.phrases import Phrase
from ..language.variables import constants_of, is_finite, variables_of
from ..laws.evaluation import check_variables
from ..models.model import Model
from ..models.observation import Observation
from ..numbers import entries
from .directions import refuse_if_never_shown, refuse_if_shown
from .miniature import confirms, refuse_if_typical
from .reading.patterns import NoRule
from .reading.vanishing import zero_set
from .restated import Restated
from .rules.causes import as_competing
from .rules.coarsening import as_coarsened
from .rules.stages import in_stages
from .rules.unmixing import as_unmixed

_RESTATED: WeakKeyDictionary[Model, dict[Any, Restated | None]] = WeakKeyDictionary()


def restate(psi: sp.Expr, model: Model) -> Restated | None:
    """The same problem in the observed variables, if the rules find it and a trial does not refute it.

    It raises `NotIdentified` if it finds a direction in which `psi` moves and the observed law does not. A Python
    function is taken to be one of the observed law already.

    >>> from symeif import Binary, Continuous, E, Independent
    >>> W, Y, R, M = Continuous("W"), Continuous("Y"), Binary("R"), Continuous("M")
    >>> model = Model(W, Y, R, restrictions=[Independent(R, Y, given=[W])], observed=[W, R, sp.Eq(M, R * Y)])
    >>> restate(E(Y), model).psi
    E[E[M | W, R=1]]
    """
    if model.observation is None:
        return None
    key = sp.S.Zero if is_function(psi) else expression(psi, "The parameter")
    if key not in (known := _RESTATED.setdefault(model, {})):
        known[key] = _restate(key, model, model.observation)
    found = known[key]
    return replace(found, psi=psi, stated=psi) if found and is_function(psi) else found


def _restate(psi: sp.Expr, model: Model, observation: Observation) -> Restated | None:
    whole = sp.Tuple(*entries(psi))
    check_variables(whole, model.every_variable, "model")
    dropped = False
    for way in (as_coarsened, as_unmixed, as_competing, partial(in_stages, restate=restate)):
        with suppress(NoRule):
            if found := _tried(way(psi, model, observation), model, observation):
                return found
            dropped = True
    refuse_if_shown(whole, model, observation)
    if dropped:
        refuse_if_typical(whole, model, covered=True)
    return None


def _tried(found: Restated, model: Model, observation: Observation) -> Restated | None:
    """The restatement with its pivots among its assumptions, unless it is false, or in doubt and cannot be tried."""
    holds = confirms(found, model)
    doubts = [pivot for pivot in found.pivots if zero_set(pivot) != 0]
    if holds is False or (doubts and not (holds and all(map(is_finite, variables_of(sp.Tuple(*doubts)))))):
        return None
    if holds is None:
        refuse_if_never_shown(sp.Tuple(*entries(found.stated)), model, observation)
    factors = (x.as_base_exp()[0] for pivot in found.pivots for x in sp.Mul.make_args(sp.numer(pivot)))
    needs = (
        Phrase(sp.Ne(x, 0, evaluate=False), ", since the identification divides by it.")
        for x in factors
        if constants_of(x) and not x.is_nonzero
    )
    return replace(found, assumptions=list(dict.fromkeys([*found.assumptions, *map(Assumption, needs)])))
