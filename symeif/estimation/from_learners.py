"""Estimates from learners: the derived formula with its nuisances cross-fitted, then one step or targeting."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import sympy as sp

from ..errors import SymEIFError, Undefined
from ..integration.arithmetic.arrays import Array
from ..language.nodes import Density, Mean, Solution, all_operators
from ..language.variables import Discrete, Variable, listed, variables_of
from ..laws.data.frames import Data
from ..models.model import Model
from ..progress import Progress
from . import diagnostics
from .checks import check_leaks
from .fitting.crossfit import CrossFit
from .fitting.folds import Partition, read_folds
from .fitting.nuisances import NuisanceFitter, is_chance, subject
from .fitting.solving import first_estimates
from .formulas import Formulas
from .hazards import OverTime
from .restating.blocks import USE_A_LAW, arms_of
from .restating.expectations import Restater, cannot, freely, held_in, pattern
from .result import Parts
from .sieves import SieveFit
from .support import Support
from .targeting import Targeting, untargetable
from .ties import Tie, check_densities, thresholds


@dataclass(frozen=True)
class Options:
    """The user's arguments for learners."""

    regressor: Any
    classifier: Any
    nuisances: Any
    folds: Any
    repeats: int
    seed: int | None
    clip: float | None

    def __post_init__(self) -> None:
        seed, clip = self.seed, self.clip
        if seed is not None and (not isinstance(seed, Integral) or not 0 <= seed < 2**32):
            raise SymEIFError(f"seed must be None or a whole number from 0 to 2**32 - 1, not {seed!r}.")
        if clip is not None and (not isinstance(clip, Real) or not 0 < clip < 0.5):
            raise SymEIFError(f"clip is the smallest probability to allow, strictly between 0 and 0.5, not {clip!r}.")


def _strata(model: Model, nodes: list[sp.Expr]) -> Callable[[sp.Expr], list[Variable]]:
    """A function is fitted arm by arm if the formula holds it at an arm anywhere, so that it is one function."""
    held: dict[Any, set[Variable]] = defaultdict(set)
    for node in nodes:
        held[node.core.parts[:2]].update(held_in(node))
    contexts = set[Variable]().union(*map(arms_of, model.blocks))

    def strata(node: sp.Expr) -> list[Variable]:
        if isinstance(node, Solution):
            return []
        apart = {*held.get(node.core.parts[:2], ()), *held_in(node), *contexts}
        if isinstance(node, Density):
            apart |= set(node.of if is_chance(node) else node.core.slots)
        return [v for v in node.core.slots if v in apart and isinstance(v, Discrete)]

    return strata


def _arms(nodes: list[sp.Expr], data: Data) -> Array:
    """A label for each row's values of the variables that the formula holds at arms."""
    labels = np.zeros(data.size, dtype=int)
    for v in dict.fromkeys(v for node in nodes for v in held_in(node)):
        _, own = np.unique(data.values(v), return_inverse=True)
        _, labels = np.unique(labels * data.size + own, return_inverse=True)
    return labels


@dataclass(frozen=True)
class _Repetition:
    """What one cross-fit finds, beside its `parts`."""

    parts: Parts
    initial: Array  # the plug-in before targeting
    shares: dict[sp.Expr, float]
    clipped: Array


class FromLearners:
    """One problem, derived once and cross-fitted as often as asked. If `targeted`, the estimate is the TMLE."""

    def __init__(self, psi: sp.Expr, model: Model, data: Data, options: Options, targeted: bool) -> None:
        self.formulas = formulas = Formulas(psi, model, data, options.nuisances)
        self.model, self.data, self.options, self.targeted = formulas.model, data, options, targeted
        self.parameters, self.overrides, self.timeline = formulas.parameters, formulas.overrides, formulas.timeline
        unknowns = formulas.plug_in.free_symbols - self.timeline.numbers
        if targeted and (formulas.sieves or self.model.equations or unknowns):
            raise untargetable("a fluctuation would not keep to the model's equations, nor move its unknowns.")
        self.formula = sp.Tuple(*formulas.eif, *formulas.plug_in)
        check_leaks(self.formula if model.unknowns else sp.Tuple(), data)
        nodes = [*all_operators(self.formula), *(override.node for override in self.overrides)]
        self.strata, self.support = _strata(self.model, nodes), Support(self.parameters, data)
        self.restater = Restater(self.model, data, formulas.functionals, {v for node in nodes for v in held_in(node)})
        self.targeting: Targeting | None = None

    def parts(self) -> Parts:
        options, arms = self.options, _arms(all_operators(self.parameters), self.data)
        repetitions = read_folds(options.folds, options.repeats, arms, self.data, options.seed)
        kinds = {
            subject(n) if is_chance(n) else pattern(n, held_in(n))
            for n in all_operators(self.formula)
            if variables_of(n)
        }
        total, found = (len(kinds) + 2 * bool(self.formulas.sieves)) * sum(len(splits) for splits, _ in repetitions), []
        with Progress("fitting", "fit", total) as progress, np.errstate(all="ignore"):
            fits = NuisanceFitter(
                self.data, self.formula, (options.regressor, options.classifier), self.overrides, progress
            )
            for splits, seed in repetitions:
                fits.restart(seed)
                found.append(self._repetition(fits, splits))
        if unused := [override.node for override in self.overrides if not override.used]:
            raise SymEIFError(
                f"The formula fits no nuisance {listed(unused)}, so `nuisances` cannot set it. It fits "
                f"{listed(fits.fitted) or 'none'}."
            )
        return self._combined(found, fits, len(repetitions[0][0]))

    def _refuse_loose(self, exprs: sp.Tuple, fit: CrossFit, seen: set[sp.Expr]) -> None:
        """Refuse a parameter whose plug-in would not be that of a law in the model."""
        for node in all_operators(exprs):
            if isinstance(node, Mean) and (node := pattern(node, held_in(node))) not in seen:
                seen.add(node)
                if not fit.nuisances.override(node):
                    self._refuse_loose(sp.Tuple(fit.restate(node)), fit, seen)
                if node in self.restater.loose:
                    raise cannot(node, f"a learner would not keep it inside the model. {USE_A_LAW}")

    def _initial(self, fits: NuisanceFitter, splits: Partition) -> CrossFit:
        def crossfit(restate: Callable[[sp.Expr], sp.Expr], unknowns: dict[sp.Symbol, float]) -> CrossFit:
            arguments = self.model, fits, splits, restate, self.strata, unknowns, self.options.clip, self.support
            return OverTime(self.timeline, *arguments) if self.timeline else CrossFit(*arguments)

        known = self.timeline.estimates
        return crossfit(self.restater, known | first_estimates(self.model, crossfit(freely, known).number, known))

    def _repetition(self, fits: NuisanceFitter, splits: Partition) -> _Repetition:
        formulas = self.formulas
        sieves = SieveFit(formulas.sieves, splits, fits.progress) if formulas.sieves else None
        fit = first = self._initial(fits, splits).calling(sieves.functions if sieves else {})
        self._refuse_loose(formulas.functionals, fit, set())
        if self.targeted:
            self.targeting = self.targeting or Targeting(formulas.plug_in, formulas.eif, fit, formulas.ready)
        plug_in, eif = (self.targeting or formulas).plug_in, (self.targeting or formulas).eif
        start = initial = self._plug_in(plug_in, fit)
        empirical = not any(variables_of(n) for n in all_operators(plug_in) if n.core in {m.core for m in fits.fitted})
        if self.targeting:
            fit = self.targeting(fit)
            start = self._plug_in(plug_in, fit)
        values = np.column_stack(list(map(fit.column, eif)))
        values[(self.data.weights == 0)[:, None] & ~np.isfinite(values)] = 0
        cautions = diagnostics.extreme_weights(fit, sp.Tuple(*eif, *plug_in)) + self.timeline.cautions
        if cautions and np.isfinite(start).all() and (infinite := ~np.isfinite(values).all(axis=1)).any():
            raise Undefined(f"The EIF is infinite in {self.data.rows(infinite)}. {' '.join(cautions)}")
        if sieves:
            values += sieves.terms(fit, values)
            cautions += sieves.cautions
        correction = self.data.average(values) * (not self.targeted)
        for k, entry in enumerate(eif):
            for relation in thresholds(sp.Tuple(entry)):
                tie = Tie.at(relation, fit.column(relation.lhs), fit.column(relation.rhs))
                own = empirical and not (self.model.restrictions or sieves)
                cautions += self._tied(tie, own)
                correction[k] *= not (own and tie.tied.sum() > 1)
        weights = {weight: fit.column(weight) for entry in eif for weight in diagnostics.weights_in(entry)}
        parts = Parts(
            start, correction, values, tuple(sieves.notes() if sieves else ()), tuple(cautions), weights=weights
        )
        return _Repetition(parts, initial, diagnostics.held_out_fits(first), fit.clipped)

    def _plug_in(self, exprs: sp.Tuple, fit: CrossFit) -> Array:
        try:
            found = np.array(list(map(fit.number, exprs)), dtype=float)
        except SymEIFError as error:
            raise self.support.fault or error from error.__cause__
        if self.support.fault and not np.isfinite(found).all():
            raise self.support.fault
        return found

    def _tied(self, tie: Tie, empirical: bool) -> list[str]:
        """The sample's own value needs no correction. Any other would be pushed off the atom."""
        if tie.size > 2 and not empirical:
            raise SymEIFError(
                f"{tie.named(self.data)} There is no influence function at an atom. Estimate the probabilities on "
                "either side of that value instead."
            )
        if tie.size < 0.5:
            return []
        own = " The estimate is the sample's own value." * empirical
        return [f"{tie.named(self.data)}{own} The standard error treats the ties as rounding, and may not hold."]

    def _combined(self, found: list[_Repetition], fits: NuisanceFitter, folds: int) -> Parts:
        parts, clip = Parts.averaged([one.parts for one in found], self.data), self.options.clip
        shares = {n: float(np.mean([one.shares[n] for one in found if n in one.shares])) for n in found[0].shares}
        clipped = np.any([one.clipped for one in found], axis=0)
        notes = [f"Cross-fitted in {folds} folds." if folds > 1 else "Not cross-fitted."]
        notes *= bool(fits.fitted or self.formulas.sieves)
        if len(found) > 1:
            spans = (f"{min(each):.4g} to {max(each):.4g}" for each in np.array(parts.estimates).T)
            notes.append(f"The mean of {len(found)} repetitions, which range from {listed(spans)}.")
        if self.targeted:
            initial = np.mean([one.initial for one in found], axis=0)
            notes.append(f"Before targeting, the plug-in was {listed(f'{x:.7g}' for x in initial)}.")
        notes += [*found[0].parts.notes, *diagnostics.described(fits.fitted, shares)]
        if clip:
            notes.append(f"Clipped at {clip}, which changed {self.data.rows(clipped) if clipped.any() else 'no row'}.")
        cautions = [*parts.cautions, *diagnostics.much_clipped(np.mean([one.clipped for one in found], axis=0), clip)]
        cautions += diagnostics.perfect_fits(self.parameters, shares, self.data)
        varying = {
            n.core
            for n in all_operators(self.formula)
            if isinstance(n, Density) and any(variables_of(n.arguments[v]) for v in n.of)
        }
        smoothed = [n for n in fits.fitted if n.core in varying]
        cautions += check_densities(self.parameters, smoothed, self.data)
        return replace(parts, notes=tuple(notes), cautions=tuple(cautions), clipped=int(clipped.sum()))
