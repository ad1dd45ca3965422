"""The equations that define the multipliers in a formula from the general mechanism, as a paper prints them."""

from collections.abc import Callable, Sequence

import sympy as sp
from sympy.core.function import UndefinedFunction

from ...calculus.derivatives import partial
from ...calculus.expectations import Algebra
from ...calculus.gradient import gradient
from ...errors import SymEIFError
from ...language.levels import regression_at
from ...language.nodes import mean
from ...language.variables import Continuous, variables_of
from ...mechanism.multipliers import multipliers_in
from ...models.constraints import Unknown, direction_of, slope_in, unknowns_in, with_functions
from ...models.lagrange import applied, equal
from ..general import General
from ..gradients import point_masses, without_ties

_MARK = Continuous("the value")


def representer(functional: sp.Expr, function: UndefinedFunction, arguments: Sequence[sp.Expr]) -> sp.Expr | None:
    """The r for which a functional that is linear in a function f is E[r · f(arguments)], if symeif can find it.

    With a regression in the place of f, the weight of that regression's residual in the gradient is r.
    """
    if len(set(arguments)) < len(arguments) or not all(map(variables_of, arguments)):
        return None
    try:
        marked = with_functions(functional, {function: lambda *at: regression_at(_MARK, dict(zip(arguments, at)))})
        return without_ties(partial(gradient(marked).total, _MARK))
    except SymEIFError:
        return None


def defining_equations(general: General) -> list[sp.Eq]:
    """For each parameter: that its gradient does not move with the unknowns, and that its variance is least."""
    return [equation for k in range(len(general.stated)) for equation in _Equations(general, k).all()]


class _Equations:
    def __init__(self, general: General, k: int) -> None:
        self.general, self.model, self.k = general, general.model, k
        self.algebra, count = self.model.algebra(formulas=False), len(general.stated)
        unknowns = self.model.free_unknowns
        names = list(general.fresh_names("hse", count * len(unknowns)))[k * len(unknowns) :]
        self.directions = {
            u: (sp.Symbol if isinstance(u, sp.Symbol) else sp.Function)(name) for u, name in zip(unknowns, names)
        }
        self.phi = applied("phi" if count == 1 else f"phi_{k + 1}", self.model.variables)

    def all(self) -> list[sp.Eq]:
        found = [e for unknown in self.model.free_unknowns for e in self._still(unknown)]
        if observation := self.model.observation:
            seen = self.general.observed[self.k](*observation.definitions.values())
            score = applied(next(self.general.fresh_names("sw", 1)), self.model.variables)
            found = [equal(seen, self.general.in_full_data[self.k]), *found]
            found.append(equal(seen, regression_at(score, {x: x for x in observation.definitions.values()})))
            return found + self._least(score)
        return found + self._least(self.phi)

    def _zero(self, expr: sp.Expr) -> list[sp.Eq]:
        """expr = 0, with the terms that are not sought on the right."""
        sought = {*multipliers_in(expr), self.phi.func}
        terms = sp.Add.make_args(self.algebra.reduce(expr))
        left = sp.Add(*(t for t in terms if not unknowns_in(t).isdisjoint(sought))) or sp.Add(*terms)
        sign = -1 if left.could_extract_minus_sign() else 1
        return [equal(sign * left, sign * (left - sp.Add(*terms)))] if left != 0 else []

    def _for_all(self, functional: sp.Expr, function: Unknown, arguments: Sequence[sp.Expr]) -> list[sp.Eq]:
        """That a linear functional is zero: by its representer, or else as it is, for every value of `function`."""
        found = representer(functional, function, arguments)
        return self._zero(functional if found is None or point_masses(found) else found)

    def _still(self, unknown: Unknown) -> list[sp.Eq]:
        """∂Ψ/∂η + D[ξ] = 0."""
        own, expect = slope_in(self.general.parameters[self.k], unknown), Algebra().expect
        pulls = [self.general.named(c.weight * c.slope(unknown), self.k) for c in self.model.constraints]
        if isinstance(unknown, sp.Symbol):
            return self._zero(own + sp.Add(*map(expect, pulls)))
        home = [self.model.in_full_data(x) for x in self.model.calls(unknown)[0].args]
        return self._for_all(own + sp.Add(*map(mean, pulls)), direction_of(unknown), home)

    def _least(self, score: sp.Expr) -> list[sp.Eq]:
        """That `score` keeps every constraint, while the unknowns move in some direction h."""
        found = []
        changes: dict[UndefinedFunction, Callable[..., sp.Expr]] = {
            direction_of(u): h for u, h in self.directions.items() if not isinstance(u, sp.Symbol)
        }
        for c, forbidden in zip(self.model.constraints, self.general.forbidden):
            moves = (c.slope(u) * (h if isinstance(u, sp.Symbol) else 1) for u, h in self.directions.items())
            drift = with_functions(sp.Add(*moves), changes)
            functional = mean(score * forbidden) + mean(c.weight * drift)
            if c.arguments:
                found += self._for_all(functional, c.multiplier, c.arguments)
            else:
                found += self._zero(functional.xreplace({c.multiplier: sp.S.One}))
        return found
