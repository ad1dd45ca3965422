"""f̂ − f as a sum of errors times divided differences, by putting the truth in for one estimate at a time."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import sympy as sp
from sympy.core.function import AppliedUndef

from ...calculus.derivatives import partial
from ...errors import SymEIFError
from ...language.hazards import Increment
from ...language.nodes import Indicator, Operator, mean
from ...language.variables import Continuous, variables_of
from .curves import Curves
from .fractions import atoms_of, divisors_of, factorised, slope
from .nodes import Hat, at_truth
from .nuisances import NuisanceReader
from .robustness import ordered
from .terms import Error, Kind, Limits, Term

Slopes = dict[sp.Expr, sp.Expr]


@dataclass(frozen=True)
class Differences:
    """The tangents of functions that are not arithmetic are taken at the estimates, or else `at_truth`."""

    nuisances: NuisanceReader
    at_truth: bool = False
    curves: Curves | None = None

    def error(self, atom: sp.Expr) -> Error:
        return Error(Hat(atom) - atom, self.nuisances.needs(atom))

    def of(self, f: sp.Expr, weight: sp.Expr = sp.S.One, limits: Limits = ()) -> Iterator[Term]:
        """weight · (f̂ − f), as terms of one error each."""
        hatted, needs = self.nuisances.hatted, self.nuisances.needs
        for atom, rate in _steps(hatted(f), self.curves.rates if self.curves and limits else ()):
            rate *= weight
            if isinstance(atom, Increment) and not needs(sp.Tuple(*atom.args[1:])):
                yield from self.of(self.nuisances.modelled(atom.rate), -rate * Indicator(atom.time >= atom.at), limits)
            elif isinstance(atom, sp.Integral | sp.Sum) and self._has_plain_limits(atom, rate):
                kind = sp.Sum if isinstance(atom, sp.Sum) else sp.Integral
                yield from self.of(atom.function, rate, (*limits, *((kind, x) for x in reversed(atom.limits))))
            elif self.curves and (found := self.curves.difference(atom, rate, limits)):
                yield from self.of(*found)
            elif isinstance(atom, Indicator) and (smooth := self._smoothed(atom, rate)):
                yield from self._tangent(atom, *smooth, "curvature", limits)
            elif (slopes := self._slopes(atom)) is not None:
                kind_of_rest: Kind = "kink" if atom.has(sp.Abs, sp.Max, sp.Min) else "curvature"
                yield from self._tangent(atom, sp.S.One, slopes, rate, kind_of_rest, limits)
            else:
                yield Term((self.error(atom),), rate, limits)

    def _tangent(
        self, atom: sp.Expr, factor: sp.Expr, slopes: Slopes, weight: sp.Expr, kind: Kind, limits: Limits
    ) -> Iterator[Term]:
        """weight · factor · (the atom's error), as slopes times the errors of its parts, and what those leave."""
        errors = {part: self.nuisances.hatted(part) - part for part in slopes}
        rest = factor * (Hat(atom) - atom) - sp.Add(*(slopes[part] * errors[part] for part in slopes))
        yield Term((Error(rest, self.nuisances.needs(atom), kind, (*errors.values(),)),), weight, limits)
        for part in slopes:
            yield from self.of(part, weight * slopes[part], limits)

    def _smoothed(self, step: Indicator, weight: sp.Expr) -> tuple[sp.Expr, Slopes, sp.Expr] | None:
        """A step at estimated numbers has no slope, but its mean over a continuous variable has.

        Gives the factor of the weight that is in that mean, the mean's slopes, and the rest of the weight.
        """
        needs, spelled = self.nuisances.needs, self.nuisances.spelled
        numbers = ordered(needs(step))
        over = [v for v in variables_of(step) if isinstance(v, Continuous)]
        if not over or not all(x.is_Symbol for x in numbers):
            return None
        rest, factor = factorised(weight).as_independent(*over, as_Add=False)
        if factor.has(Hat):
            return None
        given = variables_of(rest) | (variables_of(step) - set(over))
        symbols = {x: sp.Dummy(real=True) for x in numbers}
        back = {symbol: spelled(x) for x, symbol in symbols.items()}
        chance = mean(spelled(factor) * step.xreplace(symbols), given)
        try:
            slopes = {x: self.nuisances.simplified(partial(chance, symbols[x]).xreplace(back)) for x in numbers}
        except SymEIFError:
            return None
        return None if any(slope.has(sp.DiracDelta) for slope in slopes.values()) else (factor, slopes, rest)

    def split(self, term: Term) -> list[Term]:
        """The term as products with one more error each, and last itself with its weight at the truth."""
        found = [replace(term, errors=(*term.errors, self.error(x)), weight=rate) for x, rate in _steps(term.weight)]
        return [*found, replace(term, weight=at_truth(term.weight))]

    def by_factor(self, term: Term) -> list[Term] | None:
        """The term as products, if a factor of its weight is zero at the truth. The other factors keep their hats."""
        choices = []
        for weight in dict.fromkeys([term.weight, self.curves.apart(term.weight) if self.curves else term.weight]):
            for factor in sp.Mul.make_args(weight := factorised(weight, always=True)):
                base, power = factor.as_base_exp()
                if base.is_Add and power.is_Integer and power > 0 and factorised(at_truth(base)) == 0:
                    choices.append((base, weight / base))
        if not choices:
            return None
        zero, rest = min(choices, key=lambda choice: len(choice[0].atoms(Hat)))
        true, fitted = zero.as_independent(Hat, as_Add=True)
        if len(zero.atoms(Hat)) > 1 and not fitted.is_Add and self.nuisances.hatted(-true) == fitted:
            sign = -1 if fitted.could_extract_minus_sign() else 1  # the error of a product, such as two chances
            errors = (*term.errors, Error(sign * zero, self.nuisances.needs(true)))
            return [replace(term, errors=errors, weight=sign * rest)]
        if len(zero.atoms(Hat)) > 2:
            return None
        return [replace(x, weight=rest * x.weight) for x in self.split(replace(term, weight=zero))[:-1]]

    def _has_plain_limits(self, total: sp.Integral | sp.Sum, outside: sp.Expr) -> bool:
        limits = sp.Tuple(*total.limits)
        moving = variables_of(limits) or self.nuisances.needs(limits)
        return not moving and outside.free_symbols.isdisjoint(total.variables)

    def _slopes(self, atom: sp.Expr) -> Slopes | None:
        """The derivatives of a continuous function of nuisances; None for anything else."""
        if not _is_continuous(atom):
            return None
        symbols = {part: sp.Dummy(real=True) for part in _inputs(atom) if self.nuisances.needs(part)}
        back = {symbol: part for part, symbol in symbols.items()}
        try:
            slopes = {part: partial(atom.xreplace(symbols), x).xreplace(back) for part, x in symbols.items()}
        except SymEIFError:
            return None
        if any(rate == 0 or rate.has(sp.DiracDelta) for rate in slopes.values()):
            return None
        slopes = {part: factorised(rate) for part, rate in slopes.items()}
        return slopes if self.at_truth else {part: self.nuisances.hatted(rate) for part, rate in slopes.items()}


def _is_continuous(atom: sp.Expr) -> bool:
    return isinstance(atom, sp.Function | sp.Pow | sp.Max | sp.Min) and not isinstance(
        atom, AppliedUndef | sp.Piecewise
    )


def _inputs(atom: sp.Expr) -> list[sp.Expr]:
    """What a nest of continuous functions is applied to."""
    return [x for part in atoms_of(*atom.args) for x in (_inputs(part) if _is_continuous(part) else [part])]


def _steps(f: sp.Expr, first: Collection[type] = ()) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """Each estimated atom of `f` with its divided difference. Residuals and `first` lead, so weights keep hats."""
    below, summed = atoms_of(*divisors_of(f)), atoms_of(*(x for x in sp.Mul.make_args(f) if len(atoms_of(x)) > 1))

    def place(hat: Hat) -> tuple[int, ...]:
        weight = 2 if hat in below else not isinstance(hat.inside, sp.Symbol | AppliedUndef | Operator)
        ends = f.xreplace({hat: hat.inside}) == 0
        leading = ends, hat.has(Increment), hat.inside.func in first, hat in summed
        return *(not x for x in leading), weight, not variables_of(hat)

    for hat in sorted((atom for atom in atoms_of(f) if isinstance(atom, Hat)), key=place):
        yield hat.inside, slope(f, hat, hat.inside)
        f = f.xreplace({hat: hat.inside})
