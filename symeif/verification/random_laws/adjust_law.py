"""Finishes a random law whose factors could not meet every restriction: by projecting it, or by coupling them."""

import itertools
from collections.abc import Mapping

import sympy as sp

from ...errors import NoClosedForm, SymEIFError
from ...integration.graph import ONE
from ...language.cells import cells_of
from ...language.nodes import mean
from ...language.variables import Continuous, is_finite
from ...laws.distributions.factors import Factor
from ...laws.evaluation import compute
from ...laws.kernels import perturb
from ...laws.law import Law
from ...laws.lowering import symbols
from ...mechanism.membership import lowering_in_model
from ...models.model import Model
from ...models.restrictions.tilt import Tilt
from ...numeric.evaluation import evaluate
from ...numeric.projecting import project
from ..points import PointEvaluator, draw_points
from .random_factors import Shapes, short

_TABLE_DIGITS = 70  # far more than are compared, so that redundant restrictions are seen to be so


def projected(law: Law, model: Model, shapes: Shapes) -> Law:
    """The projection of `law` into `model`, written out where it can be, so that it is not solved for at every use."""
    tilts = [statement for statement in model.statements if isinstance(statement, Tilt)]
    if tilts:  # move off the law that is tilted
        points = draw_points(law, 9, shapes.rng.randrange(10**9))
        gaps = [abs(p[v] - points[0][v]) for p in points for v in p if isinstance(v, Continuous)]
        law = perturb(law, points[0], epsilon=short(shapes.rng.uniform(0.02, 0.05)), lam=max(gaps, default=1) / 2)
    law = project(law, model)
    if all(map(is_finite, model.variables)):
        return _as_table(law)
    if law.refined() is not None:
        raise NoClosedForm("The projection into it has no closed form.")
    return _as_tilt(tilts[0], law, model) if tilts and tilts[0].scope == set(law.variables) else law


def _as_table(law: Law) -> Law:
    points, density = cells_of(law.variables), law.measure.joint(ONE, symbols(law.variables))
    cells = [tuple(point.values()) for point in points]
    (masses,) = PointEvaluator(law, _TABLE_DIGITS)([density], points, [1 / len(cells)])
    counts = [int(mass * 10**_TABLE_DIGITS + sp.S.Half) for mass in masses]
    counts = [count if count > 1000 else 0 for count in counts]
    return Law((law.variables, {cell: sp.Rational(n, sum(counts)) for cell, n in zip(cells, counts) if n}))


def _as_tilt(tilt: Tilt, law: Law, model: Model) -> Law:
    if not tilt.law.factors:
        return law
    beta = compute(list(map(lowering_in_model(model, law, 10), tilt.beta)), law, {}, 30).numbers(30)
    ratio = sp.exp(tilt.exponent.xreplace({b: sp.Rational(str(x)) for b, x in zip(tilt.beta, beta)}))
    return _reweighted(tilt.law, ratio / sp.Rational(str(evaluate(mean(ratio), tilt.law, digits=30))))


def coupled(law: Law, model: Model, shapes: Shapes, values: Mapping[sp.Basic, sp.Expr]) -> tuple[Law, bool]:
    """A product law times 1 + each interaction of centred features that the model allows, and whether it allows any."""
    features = {v: shapes.features[v].xreplace(values) for v in law.variables}
    centred = {v: (u - sp.Rational(str(evaluate(mean(u + 2), law, digits=30))) + 2) / 2 for v, u in features.items()}
    groups = [c for k in range(2, len(centred) + 1) for c in itertools.combinations(law.variables, k)][:26]
    ratio, product = sp.S.One, law
    for group in groups:
        term = shapes.signed() * sp.Mul(*(centred[v] for v in group)) / len(groups)
        for trial in dict.fromkeys((ratio * (1 + term), ratio + term)):
            try:
                lowering_in_model(model, found := _reweighted(product, trial), 10)
            except SymEIFError:
                continue
            law, ratio = found, trial
            break
    return law, ratio != 1


def _reweighted(law: Law, ratio: sp.Expr) -> Law:
    supports = tuple(support for factor in law.factors for support in factor.supports)
    return noted(Law(Factor(law.variables, sp.Mul(*(factor.density for factor in law.factors)) * ratio, supports)))


def noted(law: Law) -> Law:
    """The law, with a note of each support that is smaller than its variable's space."""
    law.notes = tuple(
        f"{v} lives on ({support[0]}, {support[1]})."
        for factor in law.factors
        for v, support in zip(factor.variables, factor.supports)
        if isinstance(v, Continuous) and tuple(support) != (v.space.inf, v.space.sup)
    )
    return law
