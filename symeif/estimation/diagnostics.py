"""What a cross-fit says of itself: how well each regression predicts, and how large the weights are."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
import sympy as sp

from ..integration.arithmetic.arrays import Array
from ..language.nodes import Operator, all_operators, operators_in
from ..language.variables import variables_of
from ..laws.data.frames import Data
from .fitting.crossfit import CrossFit
from .fitting.nuisances import divisors, is_chance
from .hazards import OverTime
from .restating.expectations import condition_of, held_in

_EXTREME = 0.01  # a probability that gives a weight of 100
_MUCH_CLIPPED = 0.05  # of the rows


def held_out_fits(fit: CrossFit) -> dict[sp.Expr, float]:
    """For each regression, the share of its outcome's variance that it explains in rows that it did not see."""
    found = {}
    for node, constants in list(fit.latest.items()) if len(fit.held_out) > 1 else ():
        weights = fit.data.weights * fit.column(condition_of(node), constants)
        y, means = (fit.column(expr, constants)[weights > 0] for expr in (node.integrand, node))
        weights = weights[weights > 0]
        if np.ptp(y) > 0:
            found[node] = 1 - weights @ (y - means) ** 2 / (weights @ (y - np.average(y, weights=weights)) ** 2)
    return found


def described(fitted: Mapping[sp.Expr, Counter[str]], shares: Mapping[sp.Expr, float]) -> Iterator[str]:
    """A line for each nuisance, with its learners and its held-out fit."""
    for node, learners in fitted.items():
        names = [
            name + f" ({count} of {learners.total()} fits)" * (len(learners) > 1)
            for name, count in learners.most_common()
        ]
        names[1:] = [name.removeprefix("the default learner, which chose ") for name in names[1:]]
        share = f"; cross-validated R² {shares[node]:.3f}" if np.isfinite(shares.get(node, np.nan)) else ""
        text = str(node)
        yield f"{text if len(text) < 150 else text[:70] + ' ... ' + text[-70:]}: {', '.join(names)}{share}."


def perfect_fits(parameters: sp.Tuple, shares: Mapping[sp.Expr, float], data: Data) -> list[str]:
    own = {node.core for node in all_operators(parameters)}
    return [
        f"A perfect fit: the other columns determine {data.source(*variables_of(node.integrand))} in {node}. Check "
        "that the outcome is not computed from the covariates, as a change is from two measurements."
        for node, share in shares.items()
        if share > 1 - 1e-6 and node.core in own and not node.integrand.has(Operator)
    ][:1]


def extreme_weights(fit: CrossFit, formula: sp.Tuple) -> list[str]:
    found = []
    for base in divisors(formula):
        nodes = operators_in(base)
        if len(nodes) == 1 and is_chance(nodes[0]) and base.free_symbols == variables_of(base):
            if isinstance(fit, OverTime) and fit.risk_set(nodes[0]):
                continue  # the weight is survival over this, and the timeline checks the censoring in it
            values = fit.column(base)
            low = (values < _EXTREME * (1 - 1e-9)) & (fit.data.weights > 0)
            for v, value in held_in(nodes[0]).items():
                low &= v not in nodes[0].given or fit.data.values(v) == float(value)
            if low.any():
                found.append(
                    f"Extreme weights: the formula divides by {base}, which is below {_EXTREME} in "
                    f"{fit.data.rows(low)} and as low as {values[low].min():.2g}. Positivity may fail. Use a smoother "
                    f"learner, or clip={_EXTREME}."
                )
    return found


def much_clipped(clipped: Array, clip: float | None) -> list[str]:
    if clipped.mean() <= _MUCH_CLIPPED:
        return []
    return [
        f"clip={clip} changes {clipped.mean():.0%} of the rows. The weights no longer correct the regressions there, "
        "so the estimate may be biased and its interval too narrow. Lower `clip`, or keep to the rows with overlap."
    ]


def weights_in(expr: sp.Expr, outer: sp.Expr = sp.S.One) -> Iterator[sp.Expr]:
    """The inverse weights in an EIF's terms weight × residual. A residual is a sum that brings in a new variable."""
    for term in sp.Add.make_args(expr):
        factors = sp.Mul.make_args(term)
        for k, factor in enumerate(factors):
            weight = outer * sp.Mul(*factors[:k], *factors[k + 1 :])
            if isinstance(factor, sp.Add) and not variables_of(factor) <= variables_of(weight):
                if inner := list(weights_in(factor, weight)):
                    yield from inner
                elif factor.has(Operator) and any(p.exp.is_negative and variables_of(p) for p in weight.atoms(sp.Pow)):
                    yield -weight if weight.could_extract_minus_sign() else weight
