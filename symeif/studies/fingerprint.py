"""Identifies a problem in a checkpoint, by what the user wrote.

Stored checkpoints depend on these rules, so they are kept apart from printing and from the hashes that caches use.
"""

import hashlib
import json
from collections.abc import Mapping
from functools import lru_cache, singledispatch
from typing import Any

import numpy as np
import sympy as sp
from sympy import stats
from sympy.core.function import UndefinedFunction
from sympy.core.operations import AssocOp, LatticeOp
from sympy.core.symbol import Str

from ..errors import SymEIFError
from ..language.hazard_regressions import Curve
from ..language.hazards import Hazard
from ..language.nodes import Density, Mean, Solution
from ..language.variables import Variable
from ..laws.distributions.factors import Factor, is_factor, read_factor
from ..laws.kernels import Perturbed
from ..laws.law import Fitted, Law
from ..laws.observed import ObservedLaw
from ..models.model import Model
from ..models.restrictions.independence import Independent
from ..models.restrictions.symmetry import Symmetric
from ..models.restrictions.tilt import Tilt
from ..numbers import as_printed
from ..numeric.projecting import Projected


def fingerprint(item: Any, printed: bool = True) -> str:
    """A hash that is the same in every process and on every machine.

    A number that a computed float stands for counts as that float's shortest decimal, unless `printed` is false.
    """
    return _of_expression(item, printed) if isinstance(item, sp.Basic) else _hash(item, printed)


def _hash(item: Any, printed: bool) -> str:
    if printed and isinstance(item, sp.Rational | Factor):
        item = _printed_factor(item) if isinstance(item, Factor) else as_printed(item)
    if isinstance(item, _Distinct):
        item = {fingerprint(part, printed) for part in item}
    name, *parts = _parts(item)
    hashes = [fingerprint(part, printed) for part in parts]
    if isinstance(name, _Unordered):
        hashes = [fingerprint(text) for text in sorted(hashes)]
    return hashlib.sha256(json.dumps([name, *hashes]).encode()).hexdigest()[:24]


_of_expression = lru_cache(maxsize=4096, typed=True)(_hash)  # a deep expression shares its parts


class _Unordered(str):
    """The name of something whose parts have no order."""


class _Distinct(list[Any]):
    """Things that count as the set of their fingerprints."""


def _printed_factor(factor: Factor) -> Factor:
    """Masses such as 1 − p and the ends of a support are worked out from a family's arguments, so read it again."""
    numbers = {x: as_printed(x) for argument in factor.arguments for x in sp.Tuple(argument).atoms(sp.Rational)}
    family = getattr(stats, factor.family or "", None)
    if family is None or len(factor.variables) > 1 or all(x == printed for x, printed in numbers.items()):
        return factor
    try:
        return read_factor((factor.variables, family("x", *sp.Tuple(*factor.arguments).xreplace(numbers))))
    except (TypeError, ValueError, SymEIFError):  # it takes other arguments than it shows
        return factor


@singledispatch
def _parts(item: Any) -> tuple[Any, ...]:
    """A name, and then the things that the item is made of."""
    raise SymEIFError(f"A checkpoint cannot identify a problem that holds a {type(item).__name__}. Leave it out.")


def _unordered(name: str, items: Any) -> tuple[Any, ...]:
    return _Unordered(name), *items


def _factor(factor: Factor) -> tuple[Any, ...]:
    form = factor.masses or (factor.arguments if factor.family else factor.density)
    return "factor", factor.variables, factor.family, form, factor.supports


def _model(model: Model) -> tuple[Any, ...]:
    restrictions = _Distinct(read_factor(r) if is_factor(r) else r for r in model.restrictions)
    seen = [model.observation.entries] if model.observation else []
    return "model", model.variables, restrictions, {u: model.numbers.get(u) for u in model.unknowns}, *seen


_RULES: dict[Any, Any] = {
    type(None) | int | str: lambda item: (repr(item),),
    list | tuple | sp.Tuple: lambda items: ("list", *items),
    set | frozenset | sp.FiniteSet: lambda items: _unordered("set", items),
    Mapping: lambda items: _unordered("mapping", items.items()),
    np.ndarray: lambda array: (f"array {array.tolist()}",),
    sp.Basic: lambda expr: (type(expr).__name__, *expr.args),
    sp.Add | sp.Mul | AssocOp | LatticeOp: lambda expr: _unordered(type(expr).__name__, expr.args),
    sp.Rational: lambda number: (f"{number.p:x}/{number.q:x}",),
    sp.Symbol | Str | UndefinedFunction: lambda symbol: ("symbol", symbol.name),
    sp.ImmutableMatrix: lambda matrix: ("matrix", matrix.tolist()),
    Variable: lambda v: ("variable", v.name, v.space),
    Mean: lambda node: ("mean", node.integrand, set(node.given), node.event, node.wrt, node.moved),
    Density: lambda node: ("density", set(node.of), set(node.given), node.wrt, node.moved),
    Solution: lambda node: ("solution", node.kind, node.equations, node.unknowns, node.start, node.index, node.moved),
    Hazard: lambda node: ("hazard", node.time, node.event, set(node.given), node.within, node.moved),
    Curve: lambda node: ("curve", node.core.parts, node.moved),
    ObservedLaw: lambda law: ("observed", law.law, list(law.definitions.items())),
    Factor: _factor,
    Fitted: lambda law: ("fitted", list(law.columns.items()), law.bandwidth),
    Law: lambda law: ("law", *law.factors) if law.factors else _parts.dispatch(object)(law),
    Perturbed: lambda law: ("perturbed", law.law, law.point, law.epsilon, law.lam, law.shape, set(law.smooth)),
    Projected: lambda law: ("projected", law.law, law.model),
    Model: _model,
    Independent: lambda r: ("independent", set(r.left), set(r.right), set(r.given), set(r.context.conditions)),
    Symmetric: lambda r: ("symmetric", r.variable, r.about, set(r.given)),
    Tilt: lambda r: ("tilt", r.law, r.basis),
}
for _kind, _rule in _RULES.items():
    _parts.register(_kind, _rule)
