"""A parameter in a general model, taken apart: a gradient at given unknowns, and the moments that determine those."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from ...errors import NoConvergence, SymEIFError
from ...language.nodes import Operator, all_atoms, mean
from ...language.variables import in_order, listed, variables_of
from ...laws.data.frames import Data
from ...mechanism.multipliers import multipliers_in
from ...models.blocks import Restriction
from ...models.constraints import primitive, slope_in, unknowns_in
from ...models.model import Model
from ...models.read_restrictions import read_restrictions
from ...numbers import entries
from ...symbolic.derivation import Derivation
from ...symbolic.efficient import efficient
from ..checks import check_leaks
from ..restating.expectations import cannot
from .functions import Expanded, Plain, constant, supplied
from .moments import Moment, SampleMoments, unfittable
from .solve import Linearised, solved
from .system import Functions, Spaces, slopes_of

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator


def _as_call(s: sp.Symbol) -> sp.Expr:
    """A number as a function of nothing, so that each fold has its own. A positive one is fitted by its logarithm."""
    call = sp.Function(s.name, real=True)()
    return sp.exp(call) if s.is_positive else call


class SieveProblem:
    """`model` has the restrictions that learners take as usual, and `eif` the gradients of `parameters` in it while the
    unknowns are held still. `corrected` tells which of those still lack the multipliers' terms.

    It takes its own keys from `nuisances`, and leaves the `rest`.
    """

    def __init__(self, derivation: Derivation, data: Data, nuisances: Mapping[Any, Any]) -> None:
        whole, self.data, moments = derivation.model, data, SampleMoments()
        self.whole, kept = whole, list[Restriction]()
        stated = read_restrictions(whole.restrictions, whole.variables, whole.unknowns)
        for statement, arranged in zip(stated, whole.statements):
            (moments.add if arranged in (*whole.unfit, *whole.equations) else kept.append)(statement)
        check_leaks(sp.Tuple(*(node for moment in moments.found for node in _kept_apart(moment))), data)
        self.model, self.inner = Model(*whole.variables, restrictions=kept), moments.inner
        reduce, eifs = whole.algebra().reduce, entries(derivation.eif)
        parameters = list(map(reduce, entries(derivation.psi)))
        named = [multipliers_in(eif) for eif in eifs]
        self._numbers = {s: _as_call(s) for s in (*whole.unknowns, *sum(named, [])) if isinstance(s, sp.Symbol)}
        self._calls = {s: _only_call(call) for s, call in self._numbers.items()}
        self._calls |= {f: whole.calls(f)[0] for f in whole.unknowns if isinstance(f, UndefinedFunction)}
        self._calls |= {q: _plainest(eif, q) for eif, own in zip(eifs, named) for q in own if q not in self._calls}
        self.fixed, transformers, self.rest = self._read(nuisances)
        self.corrected = [not self._has_multipliers(eif, own) for eif, own in zip(eifs, named)]
        gradients = efficient(parameters, self.model).eifs
        chosen = (own if lacks else reduce(eif) for own, eif, lacks in zip(gradients, eifs, self.corrected))
        self.parameters, self.eif = (sp.Tuple(*part).xreplace(self._numbers) for part in (parameters, chosen))
        for names in multipliers_in(sp.Tuple(*eifs))[0].solver.multipliers if any(named) else ():
            for constraint in (c for c in whole.constraints if names[c.multiplier] in transformers):
                transformers[stated[whole.statements.index(constraint.restriction)]] = transformers[
                    names[constraint.multiplier]
                ]
        self.spaces = Spaces([m.xreplace(self._numbers) for m in moments.found], data, self.fixed, transformers)
        self._check_smooth()

    def _read(
        self, nuisances: Mapping[Any, Any]
    ) -> "tuple[dict[Any, Plain], dict[Any, BaseEstimator], dict[Any, Any]]":
        fixed, transformers, rest = {}, {}, {}
        for key, value in nuisances.items():
            name = key.partition("(")[0].strip() if isinstance(key, str) else getattr(key, "name", None)
            found = next((u for u in self._calls if u.name == name), None)
            if found is None:
                rest[key] = value
                continue
            call = self._calls[found]
            if hasattr(value, "transform") and not hasattr(value, "predict") and call.args:
                transformers[found] = value
            elif hasattr(value, "fit"):
                raise cannot(
                    call if call.args else found,
                    "it solves an equation and is no regression, so a learner cannot fit it. Give a function, an "
                    "expression, or a transformer that makes its basis, such as PolynomialFeatures(2).",
                )
            elif found in self.whole.numbers:
                raise SymEIFError(f"{found} is an unknown of the model. If you know it, write its value in the model.")
            else:
                if (
                    isinstance(key, AppliedUndef)
                    and len(key.args) == len(call.args)
                    and set(key.args) != set(call.args)
                ):
                    call = key
                fixed[call.func] = supplied(value, call, self.data)
        return fixed, transformers, rest

    def _has_multipliers(self, eif: sp.Expr, own: list[sp.Symbol | sp.FunctionClass]) -> bool:
        """Whether the user gave the multipliers in a formula, which can then be taken as it is printed."""
        missing = [q for q in own if self._calls[q].func not in self.fixed]
        if len(missing) == len(own):
            return False
        if missing:
            raise SymEIFError(
                f"The multipliers {listed(own)} are solved together. Supply {listed(missing)} too, or none."
            )
        if any(term.has(Operator) and multipliers_in(term) for term in sp.Add.make_args(eif)):
            raise cannot(own[0], "its term holds means, so it is fitted by a sieve only. Leave it out of `nuisances`.")
        return True

    def _check_smooth(self) -> None:
        for moment in self.spaces.moments:
            slopes = (x for u in moment.quantities for f in self.spaces.uses for x in slopes_of(u, f).values())
            if sp.Tuple(*slopes).has(sp.DiracDelta) or unknowns_in(moment.context):
                raise unfittable(moment.source, "in a sample it jumps as the unknowns move.")

    def label(self, f: UndefinedFunction) -> sp.Expr:
        """An unknown as the user knows it."""
        means = {own: node for node, own in self.inner.items()}
        return means.get(f) or next(call if call.args else u for u, call in self._calls.items() if call.func == f)

    @cached_property
    def slopes(self) -> dict[UndefinedFunction, sp.Tuple]:
        """The parameters' derivatives along the `direction_of` each unknown."""
        return {f: sp.Tuple(*(slope_in(psi, f) for psi in self.parameters)) for f in self.spaces.uses}

    def _starts(self) -> Iterator[Functions]:
        given = {s: start for s, start in self.whole.numbers.items() if s in self._numbers and start is not None}
        own = {self._calls[s].func: constant(float(sp.log(x) if s.is_positive else x)) for s, x in given.items()}
        own |= {f: Expanded(function) for f, function in self.fixed.items()}
        for guess in 0, 1, 0.1, -0.5:
            yield {f: constant(guess * (1 + k / 16)) for k, f in enumerate(self.spaces.uses)} | own

    @cached_property
    def solution(self) -> Linearised:
        if (found := solved(self.spaces, self._starts())) is None:
            raise NoConvergence(
                "The model's restrictions have no finite value in these data, at any start that symeif tried. Check "
                "what they divide by or take the logarithm of, or give a start: Model(..., unknowns={theta: 2})."
            )
        return found


def _kept_apart(moment: Moment) -> Iterator[sp.Expr]:
    """Regressions that must not be perfect: of a residual's own variables, and of an instrument on the covariates."""
    given, used = (variables_of(sp.Tuple(*side)) for side in (moment.left, moment.right))
    if not moment.independence:
        yield from (mean(v, given) for v in in_order(used - given))
        yield from (mean(v, given & used) for v in in_order(given - used))


def _only_call(expr: sp.Expr) -> AppliedUndef:
    return next(iter(expr.atoms(AppliedUndef)))


def _plainest(expr: sp.Expr, function: UndefinedFunction) -> AppliedUndef:
    calls = [call for call in all_atoms(expr, AppliedUndef) if primitive(call.func) == function]
    return min(calls, key=lambda call: (call not in expr.atoms(AppliedUndef), -len(variables_of(call)), str(call)))
