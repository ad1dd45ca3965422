"""The plot of the weights that an EIF gives its residuals."""

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from ..errors import SymEIFError
from ..integration.arithmetic.arrays import Array
from ..printing.figures import axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_weights(weights: Mapping[sp.Expr, Array], ax: Any) -> "Axes":
    """A histogram of each weight's size where it is not zero, with the number of equal rows that it is worth."""
    sizes = {expr: np.abs(values[np.isfinite(values) & (values != 0)]) for expr, values in weights.items()}
    if not (sizes := {expr: values for expr, values in sizes.items() if len(values)}):
        raise SymEIFError(
            "There are no weights to plot: they come from learners, for an EIF with a term such as "
            "1{A = 1}·(Y − μ(W))/π(W)."
        )
    from matplotlib.ticker import LogLocator, NullFormatter

    ax, pooled = axes(ax, 6.4, 3.8 + 0.2 * len(sizes)), np.concatenate(list(sizes.values()))
    low, high = max(pooled.min(), np.median(pooled) / 1000) / 1.1, pooled.max() * 1.1
    for expr, values in sizes.items():
        name = literal(textwrap.shorten(str(expr), 70, placeholder=" ..."))
        label = f"{name}\n{len(values):,} rows, worth {values.sum() ** 2 / (values**2).sum():,.0f} of equal weight"
        ax.hist(values.clip(low), np.geomspace(low, high, 41), alpha=0.55, label=label)
    ax.set(xscale="log", yscale="log", xlabel="size of the weight", ylabel="rows", ylim=(0.7, None))
    for axis, span in (ax.xaxis, high / low), (ax.yaxis, ax.get_ylim()[1]):
        axis.set_major_locator(LogLocator(subs=(1,) if span > 1000 else (1, 2, 5) if span > 5 else range(1, 10)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    ax.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.2), frameon=False)
    return ax
