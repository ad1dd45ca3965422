"""Points and numbers as text that fits a table's cell or a plot's title."""

import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import sympy as sp

from ..errors import SymEIFError
from ..numbers import brief


def check_component(component: Any, width: int) -> int:
    if component not in range(width):
        raise SymEIFError(f"The parameter's components run from 0 to {width - 1}, so there is no {component!r}.")
    return int(component)


def where(point: Mapping[sp.Symbol, sp.Expr]) -> str:
    return ", ".join(f"{v} = {value if value.is_Integer else brief(value, 8)}" for v, value in point.items())


def short(value: Decimal, decimals: int) -> str:
    """With that many decimals if it is of ordinary size, and otherwise in about as few characters."""
    if value.adjusted() >= 4 and value:
        return format(value, ".1e").replace("+", "")
    text = format(value, f".{max(0, decimals - value.adjusted() + 1) if value.adjusted() > 1 else decimals}f")
    return re.sub(r"^-(?=[0.]+$)", "", text)
