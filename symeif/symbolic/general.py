"""The general mechanism: the EIF is the gradient of least variance among φ₀ + Σ G[ξ] with D[ξ] + ∂Ψ/∂η = 0.

φ₀ is the parameter's gradient and G[ξ] a constraint's, tested against its multiplier ξ. Both are first projected onto
the scores of the model's blocks. D[ξ] is the constraints' derivative in the unknowns η.
"""

import hashlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import gmpy2
import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from ..calculus.sweep import Sweep
from ..integration import graph as g
from ..integration.arithmetic.arrays import Array, Scalar
from ..integration.graph import Node
from ..language.nodes import all_atoms, digest
from ..laws.law import Law
from ..laws.lowering import Lowering
from ..mechanism.membership import values_at
from ..mechanism.multipliers import multiplier
from ..mechanism.sieves.averages import Compute, Precision, exact_array
from ..mechanism.sieves.axes import BasisSetting, FiniteAxis
from ..mechanism.sieves.bases import Basis, Sieve, constants
from ..mechanism.sieves.degrees import Trial, raise_degree
from ..mechanism.sieves.expansion import Expansion, Function, Values, accuracy_for, as_solved, choices_for, setting_for
from ..mechanism.sieves.least_variance import Classes, Least, LeastVariance
from ..mechanism.sieves.ridges import Ridge
from ..mechanism.sieves.submodels import Information, Submodel
from ..models.constraints import Unknown, with_functions
from ..models.model import Model
from .gradients import parameter_gradient, without_ties
from .tangent.projection import TangentSpace

Point = Mapping[sp.Symbol, sp.Expr]


class General:
    """The EIF of some `parameters` in a general model, in symbols and at a law."""

    def __init__(self, parameters: Sequence[sp.Expr], model: Model) -> None:
        self.stated, self.model = tuple(parameters), model
        whole = sp.Tuple(*parameters, *model.every_variable, *(s.expressions for s in model.statements))
        text = f"{digest(whole)} {model!r} {model.shortcuts} {model.numbers}"
        self.key = hashlib.blake2b(text.encode(), digest_size=12).hexdigest()

    def __reduce__(self) -> tuple[Any, ...]:
        return General, (self.stated, self.model)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, General) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    @cached_property
    def _own(self) -> list[tuple[sp.Expr, Sweep]]:
        return [parameter_gradient(self.model.in_full_data(parameter), self.model) for parameter in self.stated]

    @property
    def parameters(self) -> list[sp.Expr]:
        return [parameter for parameter, _ in self._own]

    @property
    def sweeps(self) -> list[Sweep]:
        return [*(sweep for _, sweep in self._own), *(c.gradient for c in self.model.constraints)]

    @cached_property
    def _projected(self) -> list[sp.Expr]:
        algebra = self.model.algebra(formulas=False)
        algebra.keep_whole(sp.Tuple(*self.parameters))
        space = TangentSpace(self.model, algebra)
        scores = [c.gradient for c in self.model.constraints if c.statement.is_score]
        return [
            sweep.total if any(sweep is s for s in scores) else without_ties(space.project(sweep.terms, sp.S.Zero).expr)
            for sweep in self.sweeps
        ]

    @property
    def gradients(self) -> list[sp.Expr]:
        return [without_ties(sweep.total) for _, sweep in self._own]

    @property
    def starts(self) -> list[sp.Expr]:
        """φ₀ for each parameter."""
        return self._projected[: len(self.stated)]

    @property
    def forbidden(self) -> list[sp.Expr]:
        """G[ξ] for each constraint, in its own multiplier."""
        return self._projected[len(self.stated) :]

    def fresh_names(self, stems: str, count: int) -> Iterator[str]:
        """Names that nothing in the problem has: a letter, with numbers if several are wanted."""
        whole = sp.Tuple(*self.stated, *self.model.every_variable, *(s.expressions for s in self.model.statements))
        taken = {x.name.split("_")[0] for x in (*whole.free_symbols, *all_atoms(whole, AppliedUndef))}
        stem = next(
            stem for stem in itertools.chain(stems, (stems[0] * k for k in itertools.count(2))) if stem not in taken
        )
        return iter([stem] if count == 1 else [f"{stem}_{k + 1}" for k in range(count)])

    @cached_property
    def multipliers(self) -> list[dict[Unknown, sp.Symbol | sp.FunctionClass]]:
        """For each parameter, the name in its formula of each constraint's multiplier."""
        constraints, count = self.model.constraints, len(self.stated)
        functions = sum(bool(c.arguments) for c in constraints)
        names = {
            True: self.fresh_names("qr", count * functions),
            False: self.fresh_names("ck", count * (len(constraints) - functions)),
        }
        return [
            {c.multiplier: multiplier(next(names[bool(c.arguments)]), self, bool(c.arguments)) for c in constraints}
            for _ in self.stated
        ]

    @cached_property
    def observed(self) -> list[sp.Symbol | sp.FunctionClass]:
        """With hidden variables, the name of each EIF as a function of what is observed."""
        names = self.fresh_names("DU", len(self.stated)) if self.model.observation else ()
        return [multiplier(name, self, True) for name in names]

    def named(self, expr: sp.Expr, k: int) -> sp.Expr:
        """`expr` in the multipliers of parameter number k."""
        numbers = {s: name for s, name in self.multipliers[k].items() if isinstance(s, sp.Symbol)}
        return with_functions(expr, {f: name for f, name in self.multipliers[k].items() if f not in numbers}).xreplace(
            numbers
        )

    @cached_property
    def in_full_data(self) -> list[sp.Expr]:
        return [start + self.named(sp.Add(*self.forbidden), k) for k, start in enumerate(self.starts)]

    @property
    def eifs(self) -> list[sp.Expr]:
        return [name(*self.model.observed_variables) for name in self.observed] or self.in_full_data

    def solve(self, law: Law, digits: int, constants: Point, point: Point | None) -> Values:
        model = self.model
        choices, kept = choices_for(as_solved(model), sp.Tuple(*self.parameters), law), law.checked_against(model)
        place = None if choices.exact or point is None else frozenset(point.items())
        key = self.key, digits, frozenset(constants.items()), place
        if key not in kept:
            values = values_at(model.subs(constants), law, digits)
            values = replace(values, numbers={**{s: Lowering()(x) for s, x in constants.items()}, **values.numbers})
            at_law = _AtLaw(
                self,
                setting_for(model, law, values, sp.Tuple(*self.parameters), accuracy_for(model, digits)),
                values,
                digits,
            )
            points = [] if place is None else at_law.points(point or {})
            found = raise_degree(lambda sieve: at_law.attempt(sieve, points), choices, digits, "The EIF")
            at_law.ridge.check()
            kept[key] = replace(found.result, noise=max([found.result.noise, *found.errors[len(self.stated) :][:1]]))
        return kept[key]


class _AtLaw:
    def __init__(self, general: General, setting: BasisSetting, values: Values, digits: int) -> None:
        self.general, self.setting, self.values, self.digits = general, setting, values, digits
        self.accuracy = accuracy_for(general.model, digits)
        self.ridge = Ridge(digits)
        self._last: dict[str, Precision] = {}

    def points(self, point: Point) -> list[Point]:
        """The point if it is a whole observation, and some typical ones."""
        seen = self.general.model.definitions
        typical = [{v: x.xreplace(full) for v, x in seen.items()} for full in self.setting.points(3)]
        return [point, *typical] if point.keys() >= seen.keys() else [*typical]

    def _in_multipliers(self, sieve: Sieve) -> tuple[LeastVariance, list[Least], dict[Unknown, Function]]:
        general, named = self.general, dict[Unknown, Function]()
        expansion = Expansion(general.model, self.setting, self.values, sieve)
        build = partial(
            LeastVariance, forbidden=general.forbidden, parameters=general.parameters, gradients=general.starts
        )
        found = self._solved(problem := build(expansion), expansion.precision, sieve)
        self.ridge.look(expansion, problem.saddle.slopes, build, sieve, self._last[sieve.coordinate], found)
        for k, least in enumerate(found):
            own = expansion.multipliers(constants(least.weights))
            named |= {name: own[placeholder] for placeholder, name in general.multipliers[k].items()}
            if problem.classes and least.observed is not None:
                named[general.observed[k]] = _of_observation(problem.classes, least.observed)
        return problem, found, named

    def _in_scores(self, sieve: Sieve) -> tuple[Information, list[Least], dict[Unknown, Function]]:
        submodel = Submodel(self.general.model, self.setting, self.values, sieve)
        problem = Information(submodel, self.general.parameters)
        found = self._solved(problem, submodel.precision, sieve)
        return problem, found, {f: submodel.function(least.weights) for f, least in zip(self.general.observed, found)}

    def attempt(self, sieve: Sieve, points: Sequence[Point]) -> Trial[Values]:
        general = self.general
        hidden = as_solved(general.model) is not general.model
        problem, found, named = self._in_scores(sieve) if hidden else self._in_multipliers(sieve)
        worst, unit = max(found, key=lambda least: least.solution.miss), max(least.unit for least in found)
        exact = general.model.is_finite
        noise = gmpy2.mpfr(10) ** (8 - self.accuracy if exact else -self.digits - 3) * min(
            least.unit for least in found
        )
        values = replace(self.values.adding(named), noise=noise)
        monitored, floors = [least.variance for least in found], [least.unit**2 / 1e4 for least in found]
        own = len(points) > 3  # the user's point is wanted to all its digits, and typical ones only to the scale
        if points:
            monitored += list(self._at_points(values, points, unit or 1, sieve))
            floors += [x.unit / (100 if own and k == 0 else 0.1) for k in range(len(points)) for x in found]
        bound = float(sum(least.variance for least in found))
        refusal, asked = partial(problem.refusal, worst.solution), len(found) if own else None
        return Trial(values, monitored, floors, worst.solution.miss, refusal, bound, asked=asked)

    def _at_points(self, values: Values, points: Sequence[Point], unit: Scalar, sieve: Sieve) -> Array:
        """The EIFs at one point after another."""
        law, variables = self.setting.law, self.general.model.definitions
        nodes = list(map(values.lowering(law.measure), self.general.eifs))
        columns = {g.symbol(v): exact_array(point[v] for point in points) for v in variables}
        precision = Precision(law, self.digits + 4, degree=sieve.degree)

        def work(compute: Compute) -> Array:
            return np.array([np.broadcast_to(a, len(points)) for a in compute(nodes, columns)]).T.ravel() / unit

        with precision.context():
            return precision.settle(work, "The EIF") * unit

    def _solved(
        self, problem: LeastVariance | Information, precision_for: Callable[[int], Precision], sieve: Sieve
    ) -> list[Least]:
        """The solution, from matrices with as many more digits as it turns out to lose."""
        while True:
            precision = precision_for(self.accuracy)
            if sieve.coordinate in self._last:
                precision.follow(self._last[sieve.coordinate])
            found, self._last[sieve.coordinate] = problem.solve(precision, self.digits), precision
            growth = max(least.solution.growth for least in found if least.solution.miss < 1e-6 or least is found[0])
            needed = self.digits + 1 + int(gmpy2.log10(growth)) * 2
            if needed <= self.accuracy or self.accuracy >= 2 * self.digits + 12:
                return found
            self.accuracy = min(needed + 2, 2 * self.digits + 12)


def _of_observation(classes: Classes, values: Array) -> Function:
    """The function that has these values at the observations."""
    axes = [FiniteAxis(sorted(set(column))) for column in zip(*classes.observations)]
    table = dict(zip(classes.observations, constants(values)))
    weights: list[Node] = [table.get(cell, g.ZERO) for cell in itertools.product(*(axis.values for axis in axes))]
    return lambda *at: Basis(axes).combination(weights, *at)
