"""Checks of the data against the parameter, and of the result, whatever the method. A caution becomes a warning."""

from collections.abc import Iterator

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from ..errors import SymEIFError, Undefined
from ..integration.arithmetic.arrays import Array
from ..language.nodes import Density, Mean, Operator, all_operators
from ..language.variables import Variable, constants_of, in_order, listed, variables_of
from ..laws.data.frames import Data
from ..models.model import Model
from .fitting.arrays import Arithmetic, HeldOutRows
from .ranges import Range, range_of
from .restating.expectations import condition_of, held_in

_FEW_EVENTS, _FEW_CLUSTERS = 5, 20


def check_arms(parameters: sp.Tuple, data: Data) -> list[str]:
    """Refuse an arm with no rows, and caution if its outcome does not vary or has few events."""
    cautions, everyone = [], HeldOutRows(0, np.flatnonzero(data.weights))
    for node in (node for node in all_operators(parameters) if isinstance(node, Mean)):
        held = held_in(node)
        arm = " and ".join(f"{v} = {x}" for v, x in held.items())
        if held and not np.all([data.values(v)[everyone.rows] == float(x) for v, x in held.items()], axis=0).any():
            raise Undefined(
                f"None of the {len(everyone.rows)} rows has {arm} in {data.source(*held)}, so {node} cannot be "
                "estimated. Check the coding."
            )
        observed = sp.Tuple(node.integrand, condition_of(node))
        if (
            observed.has(Operator, AppliedUndef)
            or constants_of(observed)
            or not variables_of(observed) <= data.numbers.keys()
        ):
            continue
        with np.errstate(all="ignore"):
            y, inside, _ = np.broadcast_arrays(
                *(Arithmetic(data, {}).value(x, everyone) for x in observed), everyone.rows
            )
        y, source = y[inside == 1], data.source(*variables_of(node.integrand))
        rows = f"the {len(y)} rows" + f" with {arm}" * bool(held)
        if len(y) and not np.ptp(y):
            cautions.append(
                f"{'No events' if y[0] == 0 else 'No variation'}: {node.integrand} is {y[0]:g} in all of {rows}, in "
                f"{source}. The standard error leaves out all doubt about {node}, so the interval is too narrow."
            )
        elif len(y) >= 4 * _FEW_EVENTS and np.isin(y, (0, 1)).all() and min(y.sum(), (1 - y).sum()) < _FEW_EVENTS:
            rare = int(y.mean() < 0.5)
            cautions.append(
                f"Few events: {node.integrand} is {rare} in only {np.sum(y == rare)} of {rows}, in {source}. The "
                "interval is unreliable."
            )
    return cautions


def _copies(v: Variable, other: Variable, data: Data) -> Iterator[str]:
    """The columns of `other` that are v's column or, within a list of covariates, the same on another scale."""
    start, names = 0, {coding.name for coding in data.codings[v]}
    for coding in data.codings[other] if len(names) == 1 else ():
        part, start = data.features[other][:, start : start + coding.width], start + coding.width
        if coding.name in names:
            yield coding.name
        elif data.features[other].shape[1] > 1 and v in data.numbers and data.size >= 30:
            for k, column in enumerate(part.T):
                if all(_aligned(column[rows], data.numbers[v][rows]) for rows in (slice(200), slice(None))):
                    yield coding.name + f"[{k}]" * (coding.labels is None and coding.width > 1)


def _aligned(x: Array, y: Array) -> bool:
    """Whether one is a monotone function of the other, as a wage is of its logarithm."""
    pairs = (x, y), tuple(np.unique(column, return_inverse=True)[1] for column in (x, y))
    centred = ((a - a.mean(), b - b.mean()) for a, b in pairs)
    return any(a.any() == b.any() and (a @ b) ** 2 >= (1 - 1e-10) * (a @ a) * (b @ b) for a, b in centred)


def check_leaks(exprs: sp.Tuple, data: Data) -> None:
    """Refuse a regression whose outcome, or whose treatment, is also among the columns that it conditions on."""
    for node in (node for node in all_operators(exprs) if isinstance(node, Mean | Density)):
        fixed = [v for v in node.given if v not in node.moved]
        outcome = in_order(set(node.of if isinstance(node, Density) else variables_of(node.integrand)) - {*node.given})
        for v in (*(outcome if len(outcome) == 1 else ()), *(v for v in node.given if v in node.moved)):
            for other in fixed:
                for name in _copies(v, other, data) if np.ptp(data.features[v]) else ():
                    raise SymEIFError(
                        f"The column {name!r}, among those of {other}, also holds {v}, which is {data.source(v)}. So "
                        f"{node} would be read off the covariates. Take it out of columns[{other}]."
                    )


def check_values(values: Array, data: Data) -> list[str]:
    """Refuse an EIF that is not finite, and caution if its variance rests on one row or on few clusters."""
    if (undefined := ~np.isfinite(values).all(axis=1)).any():
        raise Undefined(
            f"The EIF is undefined or infinite in {data.rows(undefined)}: the fit gives probability zero to something "
            "that the formula divides by or conditions on, or a value leaves a function's domain. Use a smoother fit."
        )
    squares, cautions = (data.weights[:, None] * (values - data.average(values))) ** 2, []
    shares = (squares / np.where(squares.any(axis=0), squares.sum(axis=0), 1)).max(axis=1)
    if data.size >= 100 and shares.max() >= 0.5:
        cautions.append(
            f"Extreme weight or outlier: {data.rows(shares == shares.max())} makes {shares.max():.0%} of the "
            "estimate's variance, so the interval is unreliable."
        )
    if data.clusters is not None:
        sizes = np.bincount(data.clusters, data.weights)
        if (count := sizes.sum() ** 2 / (sizes**2).sum()) < _FEW_CLUSTERS - 0.5:
            cautions.append(
                f"Few clusters: there are {np.count_nonzero(sizes)}, which count as {count:.0f} of equal size. With "
                f"fewer than {_FEW_CLUSTERS} the standard error is too small."
            )
    return cautions


def check_range(parameters: sp.Tuple, estimates: Array, model: Model, data: Data) -> list[str]:
    """Caution if an estimate is one that no law could give: on the data's own range, unless a model reaches further."""

    def of(v: Variable) -> Range:
        if v in data.numbers and not model.restrictions and data.size >= 20:
            return data.numbers[v].min(), data.numbers[v].max()
        return float(v.space.inf), float(v.space.sup)

    found = [(estimate, *range_of(psi, of)) for psi, estimate in zip(parameters, estimates)]
    outside = [f"{x:.4g} is outside [{a:.4g}, {b:.4g}]" for x, a, b in found if max(a - x, x - b) > 1e-9 * (1 + abs(x))]
    if not outside:
        return []
    return [
        f"The estimate {listed(outside)}, the parameter's range. One step can overshoot where events are few or "
        "weights are large; `tmle` stays in the range."
    ]
