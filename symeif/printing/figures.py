"""What all plots share: axes, colours, and text that stays text."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ..errors import SymEIFError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette for colour-blind readers.
BLUE, ORANGE, VERMILION = "#0072B2", "#E69F00", "#D55E00"


def optional(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise SymEIFError(f'This needs {module}. Install it with: pip install "symeif[{extra}]"') from None


def axes(ax: "Axes | None", width: float, height: float) -> "Axes":
    """The user's axes, or new ones on an opaque figure, which a dark page cannot show through."""
    import matplotlib.pyplot as plt

    if ax is None:
        figure, ax = plt.subplots(figsize=(width, height), layout="constrained")
        figure.patch.set_alpha(1)
    elif not isinstance(ax, plt.Axes):
        raise SymEIFError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def literal(text: Any) -> str:
    """Text that matplotlib does not read as maths."""
    return str(text).replace("$", r"\$")
