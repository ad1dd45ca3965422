"""The KL projection of a measure into a model, as a graph with its first-order conditions solved inside.

Blocks are fitted each by itself. Finitely many equations with directions g reweigh Q: the exact projection P* is the
blocks' fit to Q + (ξ·g) P*. With no restricted block that is Q / (1 − ξ·g) in closed form. Otherwise each *sweep*
puts the last P* into the right side, and the first sweep already has the exact slope at ε = 0.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from ..language.calculus import partial
from ..language.nodes import mean
from ..language.variables import Discrete, Variable
from ..laws.engine import graph as g
from ..laws.engine.graph import ONE, Node
from ..laws.evaluation import compute
from ..laws.law import Law
from ..laws.lowering import Lowering, symbols
from ..laws.measures import Chain, Measure, Reweighted, Solved
from ..models.bases import family, products
from ..models.equations import Moments, as_moments
from ..models.lagrange import tilt_ratio
from ..models.membership import identified
from ..models.model import Model

_DEGREES = (1, 2, 3, 4, 6, 8, 10, 12, 15, 18, 22, 26)


@dataclass(frozen=True)
class Fit:
    """P*, and the model's unknown numbers there."""

    measure: Measure
    values: Mapping[sp.Symbol, Node]

    def lowering(self) -> Lowering:
        return Lowering(self.measure, self.values, guarded=False)


def needs_sieve(model: Model) -> bool:
    return any(not (isinstance(v, Discrete) and v.values) for statement in model.unfit for v in statement.scope)


def needs_sweeps(model: Model) -> bool:
    """Whether one sweep falls short of the exact KL projection at a finite ε."""
    if not (model.equations or model.unfit):
        return False
    if model.unfit and needs_sieve(model):
        return True
    general = not as_moments([equation.functional for equation in model.equations]).exact
    return general or (bool(model.restricted_blocks) and not all(block.explicit for block in model.blocks))


def sieve_degree(effort: int) -> int | None:
    return _DEGREES[effort] if effort < len(_DEGREES) else None


def _equations(model: Model, law: Law, effort: int) -> Moments:
    degree, lower = sieve_degree(effort) or _DEGREES[-1], Lowering(law.measure)

    def scaled(v: Variable) -> list[sp.Expr]:
        if v.bounded:
            return family(v, degree)
        first, second = compute([lower(mean(v)), lower(mean((v - mean(v)) ** 2))], law, {}, 4, 1e-9).values
        scale = sp.Rational(f"{float(second) ** 0.5:.2g}")
        return family(v, degree, sp.floor(float(first) / scale + 0.5) * scale, scale)

    def basis(variables: Sequence[Variable]) -> list[sp.Expr]:
        return products(variables, [scaled(v) for v in variables], degree)

    functionals = [equation.functional for equation in model.equations]
    return as_moments(functionals + [f for statement in model.unfit for f in statement.sieve(basis)])


def fit(measure: Measure, model: Model, near: Law, effort: int = 0, sweeps: int = 1) -> Fit:
    """The projection of `measure`. The unknowns start from their values at the law `near`.

    `effort` sets the size of the sieve for restrictions that fit no block.
    """
    if not model.statements:
        return Fit(measure, {})
    moments = _equations(model, near, effort)
    starts = identified(model, near)
    at_start = Lowering(near.measure, starts, guarded=False)
    starts = {**starts, **{symbol: at_start(node) for symbol, node in moments.auxiliary.items()}}
    result = None
    for _ in range(sweeps):
        result = _sweep(measure, model, moments, starts, result)
    assert result is not None
    return result


def _sweep(measure: Measure, model: Model, moments: Moments, starts: Mapping[sp.Symbol, Node], last: Fit | None) -> Fit:
    unknowns = list(starts)
    xi = [sp.Dummy("xi", real=True) for _ in moments.directions]
    under_q = Lowering(measure, guarded=False)
    ratio, dual = tilt_ratio(moments.directions, xi) if xi else (sp.S.One, sp.S.Zero)
    if moments.exact and not model.restricted_blocks:
        projected: Measure = Reweighted(measure, under_q(ratio))
        equations = [under_q(-partial(mean(dual), s)) for s in unknowns]
        equations += [under_q(mean(direction * ratio)) for direction in moments.directions]
    else:
        pull = sp.Add(*(x * direction for x, direction in zip(xi, moments.directions)))
        weight = under_q(ratio)
        if last is not None:
            everything = symbols(model.variables)
            change = g.ratio(last.measure.joint(ONE, everything), measure.joint(ONE, everything))
            weight = g.positive(ONE + Lowering(last.measure, guarded=False)(pull) * change)
        reweighted = Lowering(Reweighted(measure, weight), guarded=False) if xi else under_q
        fits = [block.fit(under_q if block.explicit else reweighted, unknowns) for block in model.blocks]
        projected = Chain(tuple(fitted.measure for fitted in fits))
        under_p = Lowering(projected, guarded=False)
        equations = []
        for s in unknowns:
            scores = sp.Add(*(block.score(s, model.algebra()) for block in model.blocks if block.explicit))
            tilted = under_p(mean(pull * scores)) if xi else g.ZERO
            moving = under_p(sp.Add(*(x * partial(f, s) for x, f in zip(xi, moments.functionals))))
            equations.append(g.add(tilted, moving, *(fitted.scores.get(s, g.ZERO) for fitted in fits)))
        equations += list(map(under_p, moments.functionals))
    if not equations:
        return Fit(projected, {})
    system = g.System(tuple(map(g.symbol, (*unknowns, *xi))), "multipliers", "the KL projection")
    solved = g.solve(system, equations, [*starts.values(), *[g.ZERO] * len(xi)])
    return Fit(Solved(projected, dict(zip(system.unknowns, solved))), dict(zip(unknowns, solved)))
