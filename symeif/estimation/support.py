"""Keeps a parameter from reading a fitted regression where there can be no data."""

from typing import Any

import numpy as np
import sympy as sp

from ..errors import Undefined
from ..integration.arithmetic.arrays import Array
from ..language.nodes import Mean, all_operators
from ..language.variables import Discrete, Variable
from ..laws.data.columns import outside_space
from ..laws.data.frames import Data

_SHARE = 0.05  # of the rows, that may be moved beyond the data: a shift always moves the last few


class Support:
    """Watches the regressions in `parameters`. One is undefined where it is moved out of reach, which does no harm if
    an indicator cancels it there. So `fault` is only a likely cause, to be raised if a result is undefined.
    """

    def __init__(self, parameters: sp.Tuple, data: Data) -> None:
        self.data, self.watched = data, {node for node in all_operators(parameters) if isinstance(node, Mean)}
        self.fault: Undefined | None = None

    def confine(self, node: sp.Expr, moved: dict[sp.Symbol, Any], rows: Array) -> Any:
        """Which points are out of reach. Their values in `moved` are replaced by ones that can be evaluated."""
        found: Any = False
        for v in (v for v in moved if node in self.watched and v in node.given and np.ndim(moved[v])):
            values, seen = moved[v], self.data.values(v)
            outside, place = outside_space(v, values), f"outside its space, {v.space}"
            if values.shape == rows.shape:
                unseen = self._unseen(v, values) & ~outside
                if unseen.mean() > max(_SHARE, self.data.size**-0.5) and unseen.sum() > 3:
                    place = place if outside.any() else f"where {self.data.source(v)} has no data"
                    outside |= unseen
            if outside.any():
                self.fault = Undefined(
                    f"{node} moves {v} to {values[outside][0]:g}, {place}, in {outside.mean():.0%} of the rows, so it "
                    f"is undefined. Move only rows that stay within the data: Piecewise((new, allowed), ({v}, True))."
                )
                moved[v], found = np.where(outside, seen[0], values), found | outside
        return found

    def _unseen(self, v: Variable, values: Array) -> Array:
        seen = self.data.values(v)
        return ~np.isin(values, seen) if isinstance(v, Discrete) else (values < seen.min()) | (values > seen.max())
