"""Which parts of the formulas a law exercises, so that a slip in them would have shown."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import sympy as sp

from ...errors import SymEIFError
from ...language.nodes import Indicator
from ...laws.evaluation import ladder
from ..parts.find_parts import VISIBLE, Part, copy_of, is_explicit, mean_over_both
from ..points import at_points, floats
from .compare_values import PointComparison

_POINTS, _POINTS_IF_DEAR = 60, 6


def sides_reached(c: PointComparison) -> frozenset[tuple[int, int]]:
    """The signs that each of the claim's switches takes with some probability."""
    return frozenset(
        (k, sign)
        for k, switch in enumerate(c.claim.switches)
        for sign in (1, -1)
        if c.size_of(c.graph(mean_over_both(Indicator(sign * switch > 0), c.law.variables)), 1e-9, 4)
    )


def exercised(c: PointComparison, parts: Sequence[Part]) -> frozenset[Part]:
    """Those of the parts that are strong enough at draws from the law."""
    points = [{**p, **{copy_of(v): x for v, x in other.items()}} for p, other in zip(c.draws, c.draws[::-1])]
    rules, found = ladder(c.law, 5), set[Part]()
    for part in parts:
        some = points[: _POINTS if is_explicit(sp.Tuple(*part.probes)) else _POINTS_IF_DEAR]
        with suppress(SymEIFError):
            nodes = list(map(c.graph, part.probes))
            values = np.array(rules.rough(lambda engine: at_points(engine, nodes, c.law.inputs, some)))  # noqa: B023
            table = floats(values) + 1e-300 * (values != 0)  # so that what is tiny does not pass for zero
            found.update([part] if part.strength(table) > VISIBLE else [])
    return frozenset(found)
