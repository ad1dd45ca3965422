"""Survival curves S(t) = exp(−∫ λ), whose errors are exactly linear in those of their hazards.

By Duhamel's equation, Ŝ(t) − S(t) = −Ŝ(t) ∫ S(u)/Ŝ(u) · (λ̂ − λ)(u) du, up to t. And the chance of being at risk is
S times the chance K of not having left in another way, such as by censoring.
"""

import sympy as sp
from sympy.core.function import AppliedUndef

from ...language.hazards import Hazard, StochasticIntegral
from ...language.nodes import Mean, operators_in
from ...language.operators import Index
from ...language.variables import variables_of
from .fractions import atoms_of, map_atoms, without
from .nodes import Hat, at_truth
from .nuisances import NuisanceReader
from .terms import Limits


class Curves:
    """Names the curves of one formula. Every integral over time gets the same index, so that like terms meet."""

    def __init__(self, nuisances: NuisanceReader) -> None:
        self.nuisances = nuisances
        self.u, self.inner = (Index(nuisances.names.fresh(*"usvrx"), real=True) for _ in range(2))
        self.time = sp.Symbol(self.u.name, real=True)  # the same, as the argument of a new name
        self.rates: dict[type, tuple[sp.Expr, sp.Expr, sp.Expr]] = {}  # each curve's label at u, its start, its rate
        self._staying: dict[sp.Expr, sp.Expr] = {}  # K at u, for each quotient of a chance of being at risk by a curve

    def named(self, expr: sp.Expr, depth: int = 0) -> sp.Expr:
        """`expr` with a name for each curve, and with `u` as the index of its outermost integrals."""

        def change(atom: sp.Expr) -> sp.Expr:
            if isinstance(atom, sp.exp):
                return self._curve(atom) or atom
            if not isinstance(atom, sp.Integral) or len(atom.limits) > 1 or depth > 1:
                return atom
            (index, *ends), new = atom.limits[0], self.inner if depth else self.u
            body = self.named(atom.function.xreplace({index: new}), depth + 1)
            return (StochasticIntegral if isinstance(atom, StochasticIntegral) else sp.Integral)(body, (new, *ends))

        return map_atoms(expr, change)

    def _parts(self, curve: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr] | None:
        """The start, the end and the integrand at u of an exponential of integrals over one range.

        An integrand that holds the index of an integral around it is no one rate, so it gives no curve.
        """
        found: dict[tuple[sp.Expr, ...], sp.Expr] = {}
        own = sp.Dummy(real=True)
        for term in sp.Add.make_args(curve.exp):
            integrals = [x for x in sp.Mul.make_args(term) if type(x) is sp.Integral and len(x.limits) == 1]
            if len(integrals) != 1:
                return None
            index, *ends = integrals[0].limits[0]
            rate = without(term, integrals[0]) * integrals[0].function.xreplace({index: own})
            if any(isinstance(s, Index) for s in rate.free_symbols):
                return None
            found[tuple(ends)] = found.get(tuple(ends), 0) + rate.xreplace({own: self.u})
        ((start, end), rate), *others = found.items()
        fixed = start.is_number and not variables_of(end) and not self.nuisances.needs(end)
        return (start, end, rate) if fixed and not others and self.nuisances.needs(rate) else None

    def _curve(self, atom: sp.Expr) -> sp.Expr | None:
        if (parts := self._parts(atom)) is None:
            return None
        start, end, rate = parts
        label = next((own for own, *known in self.rates.values() if known == [start, rate]), None)
        if label is None:
            label = self._label(start, rate)
            self.rates[label.func], self.nuisances.sources[label.func] = (
                (label, start, rate),
                self.nuisances.needs(rate),
            )
        return label.xreplace({self.u: end})

    def _label(self, start: sp.Expr, rate: sp.Expr) -> sp.Expr:
        """The curve at u: by the derivation's name for it, or else by a new one."""
        for label, meaning in list(self.nuisances.meanings.items()):
            places = [x for x in label.args if not variables_of(x)]
            opened = self.nuisances.opened(label) if isinstance(meaning, sp.exp) else None
            if isinstance(opened, sp.exp) and self._parts(opened) == (start, *places, rate):
                return label.xreplace({places[0]: self.u})
        curve = sp.exp(sp.Integral(rate.xreplace({self.u: self.inner}), (self.inner, start, self.time)))
        return self.nuisances.define("S", curve, self.time).xreplace({self.time: self.u})

    def difference(self, atom: sp.Expr, weight: sp.Expr, limits: Limits) -> tuple[sp.Expr, sp.Expr, Limits] | None:
        """weight · (Ŝ − S), inside `limits`, as a weight times the error of the curve's rate, inside other limits."""
        if atom.func not in self.rates:
            return None
        label, start, rate = self.rates[atom.func]
        end, ratio = atom.args[label.args.index(self.u)], label / Hat(label)
        if atom != label.xreplace({self.u: end}):
            return None
        if not limits:
            return rate, weight * Hat(atom) * ratio, ((sp.Integral, sp.Tuple(self.u, start, end)),)
        (kind, (index, first, last)), *others = limits
        outside, inside = (weight * Hat(atom)).as_independent(self.u, as_Add=False)
        bare = at_truth(inside)
        if others or (kind, index, first) != (sp.Integral, end, start) or self.nuisances.hatted(bare) != inside:
            return None
        later = sp.Integral(bare.xreplace({self.u: self.inner}), (self.inner, self.u, last))  # by Fubini's theorem
        return rate, outside * Hat(later) * ratio, limits

    def apart(self, weight: sp.Expr) -> sp.Expr:
        """`weight` with each chance of being at risk at u written as S·K, for a curve S that the weight has."""
        spelled, atoms = self.nuisances.spelled, atoms_of(at_truth(weight)) + [x.inside for x in weight.atoms(Hat)]
        for label, _, rate in self.rates.values():
            risks = [node.at_risk for node in operators_in(spelled(rate)) if isinstance(node, Hazard)]
            for atom in dict.fromkeys(x for x in atoms if isinstance(x, AppliedUndef | Mean) and spelled(x) in risks):
                if label in atoms:
                    both = label, self._named_quotient(atom / label)
                    weight = weight.xreplace({Hat(atom): sp.Mul(*map(Hat, both)), atom: sp.Mul(*both)})
        return weight

    def _named_quotient(self, quotient: sp.Expr) -> sp.Expr:
        if quotient not in self._staying:
            staying = self.nuisances.define("K", quotient.xreplace({self.u: self.time}), self.time)
            self._staying[quotient] = staying.xreplace({self.time: self.u})
        return self._staying[quotient]
