"""Integrals that need no quadrature."""

from .. import graph as g
from ..graph import ONE, Base, Node
from ..quadrature.breaks import coefficients


def mean_of_error_function(base: Base, body: Node) -> Node | None:
    """E[erf(a + bX)] = erf((a + bμ) / √(1 + 2b²σ²)) for a normal X, and so for erfc. None for any other integral."""
    x = base.symbol
    inside, outside = g.split(body.args[0] if body.op == "weight" else body, {x})
    if not base.normal or inside.op != "function" or inside.data not in ("erf", "erfc"):
        return None
    if len(line := coefficients(inside.args[0], x, 1) or []) != 2:
        return None
    (a, b), (mean, deviation) = line, base.normal
    spread = g.function("sqrt", ONE + g.const(2) * g.power(b * g.positive(deviation), g.const(2)))
    return outside * g.function(inside.data, (a + b * mean) / spread)
