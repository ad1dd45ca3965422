"""A grid of coloured cells. Sizes come as powers of ten, so that nothing depends on the range of float64."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..integration.arithmetic.arrays import Array
from ..printing.figures import VERMILION
from .grid import GridValue

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FONT, _LEAST_FONT = 9, 5.5  # points, of the text in a cell


def _tick(step: GridValue) -> str:
    mantissa, exponent = step.label.split("e")
    return f"$10^{{{int(exponent)}}}$" if mantissa == "1" else rf"${mantissa}{{\cdot}}10^{{{int(exponent)}}}$"


def powers_of_ten(axis: Any) -> None:
    """Label an axis whose coordinate is a logarithm."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    axis.set_major_formatter(lambda x, _: f"$10^{{{round(x, 2) + 0:g}}}$")


def heatmap(
    ax: Any,
    rows: Sequence[GridValue],
    columns: Sequence[GridValue],
    logs: Sequence[Sequence[float]],
    texts: Sequence[Sequence[str]],
    limits: tuple[float, float],
    label: str,
) -> None:
    """Light where `logs` is low, and hatched where it is NaN. The texts are written if they fit."""
    from matplotlib import colormaps
    from matplotlib.patches import Rectangle

    values = np.clip(logs, *limits)
    colours = colormaps["cividis_r"].with_extremes(bad="white")
    image = ax.imshow(values, colours, vmin=limits[0], vmax=limits[1], aspect="auto", interpolation="nearest")
    powers_of_ten(ax.figure.colorbar(image, ax=ax, label=label, extend="both", pad=0.02, aspect=30).ax.yaxis)
    ax.set(xlabel="λ", ylabel="ε")
    ax.grid(False)
    for i, j in np.argwhere(np.isnan(values)):
        ax.add_patch(Rectangle((j - 0.5, i - 0.5), 1, 1, hatch="xxx", fc="white", ec="0.55", linewidth=0))

    width, height = ax.get_position().size * ax.figure.get_size_inches() * 72  # in points
    _ticks(ax.xaxis, columns, width / (7 + 5 * max(len(step.label) for step in columns)))
    _ticks(ax.yaxis, rows, height / 16)
    longest = max(len(text) for row in texts for text in row)
    size = min(_FONT, width / len(columns) / (0.62 * longest + 0.6), height / len(rows) / 1.4)
    if size >= _LEAST_FONT:
        for i, j in np.argwhere(~np.isnan(values)):
            ink = "black" if image.norm(values[i, j]) < 0.5 else "white"
            ax.text(j, i, texts[i][j], ha="center", va="center", fontsize=size, color=ink, in_layout=False)


def _ticks(axis: Any, steps: Sequence[GridValue], room: float) -> None:
    places = range(0, len(steps), math.ceil(len(steps) / max(room, 1)))
    axis.set_ticks(list(places), [_tick(steps[k]) for k in places])


def outline(ax: "Axes", inside: Array) -> None:
    """A line around the cells that are `inside`."""
    from matplotlib.collections import LineCollection

    padded = np.pad(inside, 1)
    across = [[(j - 0.5, i - 0.5), (j + 0.5, i - 0.5)] for i, j in np.argwhere(np.diff(padded, axis=0)[:, 1:-1])]
    down = [[(j - 0.5, i - 0.5), (j - 0.5, i + 0.5)] for i, j in np.argwhere(np.diff(padded, axis=1)[1:-1])]
    if across:
        style = {"colors": VERMILION, "linewidths": 2.5, "capstyle": "projecting", "clip_on": False, "zorder": 3}
        ax.add_collection(LineCollection(across + down, label="plateau", **style), autolim=False)  # type: ignore[arg-type]
