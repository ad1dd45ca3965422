"""Draws the law of a time and its marks from cause-specific hazards, some of which the model gives formulas."""

from collections.abc import Callable, Sequence

import sympy as sp

from ...errors import NoClosedForm
from ...language.cells import cells_of
from ...language.nodes import Indicator
from ...language.variables import Continuous, Variable, in_order, is_finite, variables_of
from ...laws.distributions.factors import Factor
from ...models.restrictions.hazards import HazardBlock
from .random_factors import Shapes, Wave, short


def follow_up(block: HazardBlock, shapes: Shapes, wave_of: Callable[[Sequence[Variable]], Wave]) -> list[Factor]:
    """The factor of the time, and that of the marks given it. Each free rate and unknown function is linear in time."""
    causes = [cause for regression in block.regressions for cause in regression.causes]
    time, wave = causes[0].hazard.time, wave_of(block.parents)
    marks = in_order(variables_of(sp.Tuple(*(cause.hazard.event for cause in causes))) - set(block.parents))
    start, end = time.space.inf, time.space.sup
    if not isinstance(time, Continuous) or not start.is_finite or end.is_finite or not all(map(is_finite, marks)):
        raise NoClosedForm(f"There is no ready law of {time} with these hazards.")
    horizon = float(max(shapes.terrain.landmarks.get(time) or [start + 1]) - start)
    unit = short(1 / horizon, 1 / horizon)

    def rate(wave: Wave) -> sp.Expr:
        return unit * (shapes.size() * (2 + wave()) + shapes.size() * (2 + wave()) * unit * (time - start)) / 4

    functions = {value: rate(wave_of([v for v in at if v != time])) for value, at in block.arguments}
    cells = cells_of(marks)
    rates, left = [sp.S.Zero] * len(cells), [sp.S.One] * len(cells)
    for cause in causes:
        inside = [Indicator(cause.hazard.event.xreplace(cell)) for cell in cells]
        weights = [x * (2 + wave()) for x in inside] if sum(x != 0 for x in inside) > 1 else inside
        for k, weight in enumerate(weights):
            rates[k] += cause.context * cause.formula.xreplace(functions) * weight / sp.Add(*weights)
            left[k] -= cause.context * inside[k]
    total = sp.Add(*(rates := [own + share * rate(wave) for own, share in zip(rates, left)]))
    factors = [Factor((time,), total * sp.exp(-_cumulative(total, time)), (sp.Tuple(start, end),))]
    if marks:
        chance = sp.Add(*(x * Indicator(sp.And(*map(sp.Eq, c, c.values()))) for x, c in zip(rates, cells))) / total
        factors.append(Factor(marks, chance, tuple(v.values for v in marks)))  # type: ignore[attr-defined]
    return factors


def _cumulative(rate: sp.Expr, time: Variable) -> sp.Expr:
    """The integral of a rate up to the time: in closed form for its powers of the time."""
    start, u, total, rest = time.space.inf, sp.Dummy("u", positive=True), sp.S.Zero, sp.S.Zero
    for term in sp.Add.make_args(sp.expand_mul(rate)):
        coefficient, varying = sp.powsimp(term).as_independent(time, as_Add=False)
        base, power = varying.as_base_exp() if varying != 1 else (time, sp.S.Zero)
        if base == time and not power.has(time) and power != -1:
            total += coefficient * (time ** (power + 1) - (start ** (power + 1) if start else 0)) / (power + 1)
        else:
            rest += term
    return total + (sp.Integral(rest.xreplace({time: u}), (u, start, time)) if rest != 0 else 0)
