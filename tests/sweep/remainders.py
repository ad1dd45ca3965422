"""The remainder and its robust sets against the definition Ψ(P̂) − Ψ(P) + E_P φ̂, at random pairs of laws."""

import itertools
from contextlib import suppress

import numpy as np
import sympy as sp

import symeif as se
from symeif.integration.graph import ONE
from symeif.laws.evaluation import compute
from symeif.mechanism.computing import values_for
from symeif.numbers import entries

from . import oracle
from .judging import Verdict, attempt, compared, run, unanswered
from .pairs_of_laws import pair

_MOST_SETS = 4


def by_oracle(script, other):
    """The definition by brute force. The oracle knows the EIF only where the fitted law has mass."""
    true = oracle.Language()
    problem, eif = true.run(script), oracle.solve(other).eif
    seen = [entry.sides[1] if entry.event else entry for entry in problem.model.observed]
    images = [tuple(f(point) for f in seen) for point in true.points()]
    if eif is None or not eif.keys() >= set(images):
        raise oracle.Unusable("the fitted law has no EIF at an observation")
    drift = sum(float(mass) * eif[image] for mass, image in zip(true.masses.values(), images))
    return [float(oracle.Language().run(other).psi({})) - float(problem.psi({})) + drift]


def by_definition(derivation, law, fitted, digits):
    """The definition, from the parameter and the EIF as it was derived."""
    if derivation.stated:
        law, fitted = (derivation.stated[1].observe(x) for x in (law, fitted))
    model, settled = derivation.model, fitted.settled()
    plug_in, target = (entries(se.evaluate(derivation.psi, x, model=model, digits=digits)) for x in (fitted, law))
    eifs = model.in_full_data(sp.Tuple(*map(model.defined, entries(derivation.eif))))
    lower = values_for(eifs, model, settled, digits, {}, {}).lowering(settled.measure)
    means = [law.measure.joint(lower(phi), frozenset()) for phi in eifs]
    drift = compute([ONE + x for x in means], settled, {}, digits).numbers(digits)
    return [float(a) - float(b) + float(c) - 1 for a, b, c in zip(plug_in, target, drift)]


class Trial:
    """One problem. A fit is named by the set of the law's pieces that are `wrong` in it."""

    def __init__(self, problem):
        self.problem, self.names = problem, run(problem.script())
        self.derivation = se.derive(self.names["psi"], self.names["model"])
        self.remainder, self.everything = self.derivation.remainder(), frozenset(range(len(problem.pieces)))
        self._laws, self._values = {}, {}

    def law(self, wrong=frozenset()):
        if wrong not in self._laws:
            self._laws[wrong] = eval(self.problem.law_with(wrong), self.names)
        return self._laws[wrong]

    def definition(self, wrong):
        if self.problem.for_oracle:
            with suppress(oracle.Unusable):
                return by_oracle(self.problem.script(), self.problem.script(wrong))
        return by_definition(self.derivation, self.law(), self.law(wrong), 7)

    def values(self, name, wrong):
        """A nuisance at each cell, and along a line through its continuous arguments. It is NaN where undefined."""
        if (name, wrong) not in self._values:
            model, meaning = self.derivation.model, self.remainder.nuisances.get(name, name)
            law = self.derivation.stated[1].observe(self.law(wrong)) if self.derivation.stated else self.law(wrong)
            slots = sorted(meaning.free_symbols - set(model.unknowns), key=str)
            found = []
            for cell in itertools.product(*map(self._places, slots)):
                try:
                    found.append(float(se.evaluate(meaning, law, dict(zip(slots, cell)), model=model, digits=8)))
                except se.SymEIFError:
                    found.append(np.nan)
            self._values[name, wrong] = np.array(found)
        return self._values[name, wrong]

    def _places(self, slot):
        if getattr(slot, "values", None):
            return slot.values
        if self.problem.for_oracle or "K, J" in self.problem.problem:
            return range(3)
        return [0.3, 0.7] if slot.name == "W" else [0.3, 1.4, 2.6]

    def is_right(self, names, wrong):
        pairs = ((self.values(name, wrong), self.values(name, frozenset())) for name in names)
        return all(np.allclose(a, b, rtol=1e-7, atol=0, equal_nan=True) and np.isfinite(b).any() for a, b in pairs)

    def worst_fit(self, names):
        """As many wrong pieces as leave these nuisances right."""
        wrong = frozenset()
        for k in sorted(self.everything):
            if self.is_right(names, frozenset([k])):
                wrong |= {k}
        return wrong if self.is_right(names, wrong) else frozenset()


def _against(route, found, expected):
    """Where the definition has no value, a refusal is right and a number is wrong."""
    if not isinstance(expected, BaseException):
        return compared(route, found, expected, 1e-5)
    if not isinstance(expected, se.Undefined | se.DivergentIntegral):
        return unanswered("definition", expected)
    if isinstance(found, se.Undefined | se.DivergentIntegral | se.NotDifferentiable):
        return Verdict(route, "right")
    if isinstance(found, BaseException):
        return unanswered(route, found)
    return Verdict(route, "wrong", f"{found}, but the definition has no value: {expected}")


def judge(seed, seconds=None):
    """A problem's script, the verdict on its remainder at a fit that is all wrong, and one for each robust set."""
    problem = pair(seed)
    script = f"{problem.script()}\nfitted = {problem.law_with(range(len(problem.pieces)))}"
    if isinstance(trial := attempt(lambda: Trial(problem), seconds), BaseException):
        return script, [unanswered("remainder", trial)]

    def value():
        return [float(trial.remainder.evaluate(trial.law(), trial.law(trial.everything), digits=6))]

    expected = attempt(lambda: trial.definition(trial.everything), seconds)
    verdicts = [_against("remainder", attempt(value, seconds), expected)]
    for names in trial.remainder.robust[:_MOST_SETS]:
        wrong = attempt(lambda: trial.worst_fit(sorted(names, key=str)), seconds)  # noqa: B023
        if isinstance(wrong, BaseException):
            verdicts.append(unanswered("robust set", wrong))
        elif wrong and not isinstance(bias := attempt(lambda: trial.definition(wrong), seconds), se.SymEIFError):  # noqa: B023
            verdict = compared("robust set", bias, [0], 1e-6)
            verdicts.append(Verdict(verdict.route, verdict.outcome, f"{names} at {problem.law_with(wrong)}"))
    return script, verdicts
