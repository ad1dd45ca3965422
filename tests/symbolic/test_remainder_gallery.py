"""The remainder of each problem in the gallery against its definition, at a random law near the gallery's."""

import random
from dataclasses import replace

import pytest
import sympy as sp
from gallery_problems import sampled
from remainder_problems import floats
from sweep.remainders import by_definition

import symeif as se
from symeif.laws.distributions.factors import Factor
from symeif.mechanism.membership import lowering_in_model


def moved(factor: Factor, rng: random.Random):
    """Another factor with the same support, from the same family if it has one."""
    step, (v, *others) = sp.Rational(rng.randint(5, 20), 100), factor.variables
    if factor.family == "Bernoulli":
        chance = factor.density.subs(v, 1)
        return sp.stats.Bernoulli(v, chance * (1 - step * (1 - chance)))
    if factor.family in ("Normal", "Logistic", "Cauchy"):
        return getattr(sp.stats, factor.family)(v, factor.arguments[0] * (1 + step) + step, factor.arguments[1])
    if factor.family in ("Gamma", "Exponential", "Weibull", "Poisson", "Beta"):
        return getattr(sp.stats, factor.family)(v, *factor.arguments[:-1], factor.arguments[-1] * (1 + step))
    if all(isinstance(support, sp.Tuple) and all(end.is_finite for end in support) for support in factor.supports):
        ramp = sp.prod(2 * (x - a) / (b - a) ** 2 for x, (a, b) in zip(factor.variables, factor.supports))
        return replace(factor, density=(1 - step) * factor.density + step * ramp, family=None, arguments=())
    if not others and not isinstance(values := factor.supports[0], sp.Tuple):
        masses = {k: factor.density.subs(v, k) * (1 + step * place) for place, k in enumerate(values)}
        return v, sp.Piecewise(*((mass / sum(masses.values()), sp.Eq(v, k)) for k, mass in masses.items()))
    return factor


def nearby(law, model, seed):
    """A law of the model with as many of the factors moved as keep it there; or else the projection of such a law."""
    rng, found = random.Random(seed), list(law.factors)
    changed = [moved(factor, rng) for factor in found]
    for k, factor in enumerate(changed):
        try:
            lowering_in_model(model, se.Law(*found[:k], factor, *found[k + 1 :]), 10)
        except se.SymEIFError:
            continue
        found[k] = factor
    if found != list(law.factors):
        return se.Law(*found)
    if model.general:
        pytest.skip("No factor can move alone in this model, and its projection needs a sieve.")
    return se.project(se.Law(*changed), model)


@pytest.mark.parametrize("problem", sampled(3, seed=5))
def test_the_formula_equals_the_definition(problem):
    found = problem.run()
    derivation, law = se.derive(found["psi"], found["model"], names=found["names"]), found["law"]
    fitted, digits = nearby(law, found["model"], problem.title), min(found["digits"], 8)
    remainder = derivation.remainder()
    value = floats(remainder.evaluate(law, fitted, digits=digits - 2))
    expected = by_definition(derivation, law, fitted, digits)
    assert value == pytest.approx(expected, rel=10.0 ** (3 - digits), abs=10.0 ** (1 - digits))
