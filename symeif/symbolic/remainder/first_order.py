"""Terms with one error that do not vanish one by one, but cancel each other.

One nuisance may stand at several arguments, as in E[δμ(X + 1)] − E[r(X) δμ(X)]. Or one may be a mean of another, as
ψ = E[p(X)] is, so that their errors are tied.
"""

from collections import defaultdict
from dataclasses import replace

import sympy as sp
from sympy.core.function import AppliedUndef

from ...calculus.derivatives import partial
from ...calculus.gradient import gradient
from ...calculus.regularity import kinks
from ...errors import SymEIFError
from ...language.nodes import Density, Mean, density_node, mean, mentioned
from ...language.operators import expression
from ...language.variables import Continuous, Variable, variables_of
from ...models.model import Model
from .differences import Differences
from .nuisances import NuisanceReader
from .residuals import Residuals
from .terms import Error, Term


def cancelled(terms: list[Term], psi: sp.Expr, residuals: Residuals) -> list[Term] | None:
    """Products of errors with the same sum as these terms, whose weights are true; None if none are found.

    The terms are the remainder's first-order part, which has no slope along any path, since φ is a gradient. So if
    all that is left is a number times the error of the parameter `psi`, that number is zero, unless `psi` is flat.
    """
    groups: dict[object, list[Term]] = defaultdict(list)
    for term in terms:
        node = residuals.nuisances.spelled(term.errors[0].atom)
        if isinstance(node, Mean | Density):
            groups[node.core.parts[: 3 if isinstance(node, Mean) else 2], term.limits].append(term)
        else:
            groups[residuals.nuisances.name(node) or node, term.limits].append(term)
    left = [term for group in groups.values() if not _balance(group, residuals) for term in group]
    if all(term.errors[0].atom == psi for term in left) and not _may_be_flat(left, residuals.nuisances):
        return []
    return _Path(residuals.nuisances).bends(left)


def _may_be_flat(terms: list[Term], nuisances: NuisanceReader) -> bool:
    """Whether the parameter, whose error these terms hold, may have no slope at some laws, as a step function has none.

    Their total weight is zero only where the parameter has a slope, which says nothing of a constant or a step.
    """
    total = sp.Add(*(term.weight for term in terms))
    return bool(total.is_Number and total != 0 or kinks(nuisances.spelled(total)))


def _balance(group: list[Term], residuals: Residuals) -> bool:
    """Whether Σ E[weight · h(arguments)] is zero for every function h.

    For h = E[Z | V], the gradient of that sum is r(V)·Z and terms free of Z, and the sum is E[r·h].
    """
    spelled, probe = residuals.nuisances.spelled, Continuous("probe of an error")
    nodes = [spelled(term.errors[0].atom) for term in group]
    if len(group) == 1:
        return False
    if all(isinstance(node, AppliedUndef) and node.func == nodes[0].func for node in nodes):
        own = (residuals.nuisances.name(nodes[0]) or nodes[0]).args
        places = [(dict(zip(own, node.args)), ()) for node in nodes]
    elif all(isinstance(node, Mean | Density) for node in nodes):
        own, places = nodes[0].core.slots, [(node.moved, node.wrt) for node in nodes]
    else:
        return False
    if not all(
        isinstance(slot, Variable) and not residuals.nuisances.needs(x) for at, _ in places for slot, x in at.items()
    ):
        return False
    slots = variables_of(sp.Tuple(*own))
    pairs = zip(places, (spelled(term.weight) for term in group))
    total = sp.Add(*(mean(weight * mean(probe, slots, at, wrt=wrt)) for (at, wrt), weight in pairs))
    try:
        rate = sp.Add(*(partial(term.expr, probe) for term in gradient(total).terms))
    except SymEIFError:
        return False
    return not rate.has(sp.DiracDelta) and residuals.vanishes(rate, slots)


class _Path:
    """The straight path from P to P̂ in the law of some conditions V and in the law of the rest given V.

    Since φ is a gradient, the terms would sum to zero if each error were its nuisance's slope along the path. So they
    sum to what the errors have beyond their slopes. A density given V has nothing, and nor has the mean of a known
    function. For n = E[f | V] it is (Ê − E)[f̂ − f | V], plus the mean of what f̂ − f has beyond its own slope.
    """

    def __init__(self, nuisances: NuisanceReader) -> None:
        self.nuisances, self.steps = nuisances, Differences(nuisances)
        self.conditions: set[frozenset[Variable]] = set()
        self.margins: set[Variable] = set()  # of the plain means, which have no bend if they are among the conditions

    def bends(self, terms: list[Term]) -> list[Term] | None:
        found = []
        for term in terms:
            bends = self._bend(term.errors[0])
            if bends is None or (bends and (term.given or variables_of(term.weight) or term.limits)):
                return None
            found += [replace(bend, weight=term.weight * bend.weight) for bend in bends]
        model = self.nuisances.model
        given, *others = self.conditions or [frozenset()]
        straight = not others and (not given or self.margins <= given)
        return found if straight and (not model.restrictions or (not given and _is_convex(model))) else None

    def _bend(self, error: Error) -> list[Term] | None:
        """What an error has beyond its slope, if there is a rule for it."""
        node, needs = self.nuisances.spelled(error.atom), self.nuisances.needs
        if not isinstance(node, Mean | Density) or needs(sp.Tuple(*node.moved.values())):
            return None
        straight = isinstance(node, Density) or (node.event == sp.true and not needs(node.integrand))
        if straight and not node.given:
            self.margins.update(node.core.variables)
        else:
            self.conditions.add(frozenset(node.given))
        if straight:
            return []
        held = node.moved
        if node.event != sp.true or node.wrt or set(held) != set(node.given) or variables_of(node):
            return None
        f = node.integrand.xreplace(held)
        drifts, products = [], []
        for step in self.steps.of(self.nuisances.written(f)):
            if step.limits or not (step.is_small or self._bend(step.errors[0]) == []):
                return None
            if over := variables_of(step.integrand):
                p = density_node(over, held).xreplace(held)
                name = self.nuisances.written(p)
                drifts.append(replace(step, drift=self.steps.error(name if self.nuisances.spelled(name) == p else p)))
            products += [step] if step.is_small else self.steps.split(step)[:-1]
        return None if held and products else [*drifts, *products]


def _is_convex(model: Model) -> bool:
    """Whether each restriction is linear in the law, as a known mean is."""
    for restriction in model.restrictions:
        if not isinstance(restriction, sp.Eq) or model.unknowns or isinstance(restriction.lhs, sp.MatrixBase):
            return False
        for term in sp.Add.make_args(expression(restriction.lhs - restriction.rhs)):
            node = term.as_coeff_Mul()[1]
            plain = isinstance(node, Mean) and node.core.depth == 1 and not node.given and node.event == sp.true
            if mentioned(term) and not plain:
                return False
    return True
