"""R = E[φ̂ + ψ̂ − ψ] as a sum of products of errors.

With the truth in place of every estimate the integrand is φ, which has mean zero. So R is a sum of errors times
divided differences. One whose mean vanishes at the truth splits again, into products of two errors. Every step is an
identity: what cannot be proved to vanish stays in the formula.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import sympy as sp

from ...calculus.martingales import written_out
from ...language.hazards import Hazard, Increment
from ...language.variables import variables_of
from .curves import Curves
from .differences import Differences
from .elimination import OutOfWork, Work
from .first_order import cancelled
from .fractions import atoms_of, factorised, size, slope
from .nodes import Hat
from .nuisances import NuisanceReader
from .residuals import Residuals
from .terms import Error, Term
from .weights import with_named_weights


def expanded(formula: sp.Expr, psi: sp.Expr, residuals: Residuals) -> list[Term]:
    """The remainder's terms, from the best of a few ways to write the EIF `formula` and the parameter `psi`."""
    nuisances, residuals.work = residuals.nuisances, Work()
    plain = written_out(formula + psi)
    error = Error(nuisances.hatted(plain) - plain, nuisances.needs(plain))
    found: list[list[Term]] = []
    with suppress(OutOfWork):
        for integrand, curves in _spellings(with_named_weights(formula, residuals) + psi, nuisances):
            for at_truth in (False, True):
                terms = _terms(integrand, psi, Differences(nuisances, at_truth, curves), residuals)
                if not any(_has_loose_increment(term.integrand) for term in terms):
                    found.append(terms)
                if all(x.kind == "difference" for term in terms for x in term.errors):
                    break
            if any(_cost(terms)[0] == 0 for terms in found):
                break
    return min(found, key=_cost, default=[Term((error,), sp.S.One)])  # or else the definition


def _cost(terms: list[Term]) -> tuple[int, int, int]:
    return sum(not term.is_small for term in terms), len(terms), sum(size(term.integrand) for term in terms)


def _has_loose_increment(expr: sp.Expr) -> bool:
    return any(type(atom.inside if isinstance(atom, Hat) else atom) is Increment for atom in atoms_of(expr))


def _spellings(whole: sp.Expr, nuisances: NuisanceReader) -> Iterator[tuple[sp.Expr, Curves | None]]:
    """φ + ψ in its survival curves, as it stands, and with each name for a function of other nuisances written out."""
    if nuisances.spelled(whole).has(Hazard):
        curves = Curves(nuisances)
        if (named := curves.named(nuisances.opened(whole))).has(*curves.rates):
            yield named, curves
    yield whole, None
    if (opened := nuisances.opened(whole)) != whole:
        yield opened, None


def _terms(integrand: sp.Expr, psi: sp.Expr, differences: Differences, residuals: Residuals) -> list[Term]:
    products, linear, unsplit, halves = [], [], [], []
    for term in _shortened(differences.of(integrand), residuals):
        if term.is_small:
            products.append(term)
            continue
        averaged = residuals.averaged(term.weight, term.given, True) if variables_of(term.weight) - term.given else None
        if (found := differences.by_factor(replace(term, weight=averaged or term.weight))) is not None:
            products += found
            continue
        *split, last = differences.split(term)
        if rest := _shortened([last], residuals):
            linear += rest
            unsplit.append(term)
            halves += split
        else:
            products += split
    if (found := cancelled(linear, psi, residuals)) is not None:
        products, unsplit = [*products, *halves, *found], []
    return [*(_factored(term, differences) for term in _shortened(products, residuals)), *unsplit]


def _shortened(terms: Iterable[Term], residuals: Residuals) -> list[Term]:
    """One term for each product of errors, with its weight averaged, and none that vanishes."""
    weights: dict[Term, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for term in terms:
        errors = tuple(sorted(term.errors, key=lambda error: sp.default_sort_key(error.expr)))
        weights[replace(term, errors=errors, weight=sp.S.One)] += term.weight
    found = []
    for term, weight in weights.items():
        if term.drift:
            found.append(replace(term, weight=factorised(weight)))
        elif not residuals.vanishes(weight, term.given):
            found.append(replace(term, weight=residuals.averaged(weight, term.given)))
    return [term for term in found if term.weight != 0]


def _factored(term: Term, differences: Differences) -> Term:
    """With any further error that divides its weight taken out of it."""
    for hat in atoms_of(term.weight):
        if isinstance(hat, Hat) and factorised(term.weight.xreplace({hat: hat.inside})) == 0:
            weight = factorised(slope(term.weight, hat, hat.inside))
            term = replace(term, errors=(*term.errors, differences.error(hat.inside)), weight=weight)
    return term
