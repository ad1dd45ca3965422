"""Says when a parameter is undefined because it looks past the end of follow-up."""

from collections.abc import Iterator
from contextlib import contextmanager

import sympy as sp

from ..errors import NoConvergence, Undefined
from ..integration import graph as g
from ..integration.refine import Ladder
from ..language.hazards import Rate
from ..language.nodes import all_atoms, all_operators
from ..language.variables import variables_of
from ..numbers import brief
from .law import Law
from .lowering import Lowering

_FAR = sp.Integer(10) ** 4  # stands for a horizon that is infinite, or that depends on the law


def horizons(expr: sp.Basic) -> Iterator[tuple[Rate, sp.Expr]]:
    """Each hazard under `expr` that is not taken at an observed time, with the last time at which it is needed."""
    ends = {index: end for total in all_atoms(expr, sp.Integral, sp.Sum) for index, _, end in total.limits}
    for node in all_operators(expr):
        if isinstance(node, Rate) and not variables_of(node.at):
            last = node.at
            for _ in ends:
                last = last.xreplace(ends)
            if not variables_of(last):
                yield node, last


def _share_without(node: Rate, time: sp.Expr, law: Law) -> float:
    """Roughly, the share of the population with covariates at which nobody is followed as long as that."""
    at_risk = Lowering(law.measure, guarded=False)(node.at_time(time).at_risk)
    share = law.measure.joint(g.make("plain", (g.compare(">=", g.ZERO, at_risk),)), frozenset())
    if set(share.free) - set(law.inputs):
        return 0
    return float(Ladder(6).rough(lambda engine: engine.scalars([share], law.inputs))[0])


@contextmanager
def naming_positivity(expr: sp.Basic, law: Law) -> Iterator[None]:
    """If what is computed in here fails, and `expr` needs a hazard when nobody is at risk, give that as the cause."""
    try:
        yield
    except (Undefined, NoConvergence):
        for node, last in horizons(expr):
            known = bool(last.is_number and last.is_finite)
            if (share := _share_without(node, last if known else _FAR, law)) > 0:
                when = f"the horizon {brief(last)}" if known else "the times that the parameter needs"
                whom = "" if share > 0.999 else f" for about {share:.0%} of the population"
                raise Undefined(
                    f"Positivity fails: follow-up ends before {when}. {node.at_risk} falls to zero{whom}, and {node} "
                    "is not identified where nobody is at risk. Choose an earlier horizon, or give the hazard a "
                    "parametric formula."
                ) from None
        raise
