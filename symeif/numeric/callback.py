"""A parameter given as a Python function of a `Law`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import mpmath
import sympy as sp

from ..errors import NotDifferentiable, SymEIFError
from ..integration import graph as g
from ..integration.arithmetic.arrays import Scalar, from_mpmath, to_mpmath
from ..integration.engine import Engine
from ..integration.evaluator import Inputs
from ..integration.graph import Node
from ..language.nodes import operators_in
from ..language.variables import Continuous, variables_of
from ..laws.law import Law
from ..laws.lowering import Lowering
from ..models.model import Model
from ..numbers import PRECISION, Number, entries
from ..printing.display import Block, Heading
from .projection.fitting import Fit

_ROUNDED = (
    "The parameter function rounds to float64, which loses the tiny change that the slope is made of. Keep the "
    "mpmath numbers that evaluate returns, and use mpmath's functions in place of those of math or NumPy."
)


class _Unrounded(Number):
    __slots__ = ()

    def __float__(self) -> float:
        raise SymEIFError(_ROUNDED)


class Pinned(Law):
    """A law whose every evaluation uses one engine's nodes and full precision, whatever digits are asked for."""

    def __init__(self, law: Law, lower: Lowering, engine: Engine, inputs: Inputs) -> None:
        self.variables, self._lower, self._engine, self._inputs = law.variables, lower, engine, inputs

    def pinned(self, exprs: list[sp.Expr], point: Mapping[Any, sp.Expr], model: Model | None) -> list[Number]:
        if any(isinstance(v, Continuous) for expr in exprs for node in operators_in(expr) for v in variables_of(node)):
            raise NotDifferentiable(
                "The parameter function reads a density or a regression at single points of a continuous variable. "
                "At one point that has no influence function, and an integral of your own would miss the narrow "
                "perturbation. Integrate inside the expression, with E or sympy.Integral."
            )
        inputs = {**self._inputs, **{g.symbol(v): Lowering()(value) for v, value in point.items()}}
        values = self._engine.scalars(list(map(self._lower, exprs)), inputs, fine=True)
        digits = int(self._engine.fine_bits / 3.33)
        return [_Unrounded(to_mpmath(v) if v.is_finite() else mpmath.nan, digits) for v in values]

    def check(self, digits: int) -> None:
        raise SymEIFError("Inside a parameter function, use the law only through evaluate.")

    def _blocks(self) -> Sequence[Block]:
        return [Heading("A perturbed and projected law")]


class Callback:
    """Runs a user's function at the working precision. `like` takes the shape of what it returns."""

    def __init__(self, function: Callable[[Law], Any], law: Law, fit: Fit) -> None:
        self.function, self.law, self.lower = function, law, fit.lowering()
        self.like: Any = None

    def __call__(self, engine: Engine, inputs: Inputs) -> list[Scalar]:
        with PRECISION, mpmath.workprec(engine.fine_bits):
            result = self.function(Pinned(self.law, self.lower, engine, inputs))
        values = list(result) if isinstance(result, list | tuple) else entries(result)
        self.like = sp.zeros(len(values), 1) if values[0] is not result else None
        if any(isinstance(value, float) for value in values) and not engine.fixed:
            raise SymEIFError(_ROUNDED)
        if not all(hasattr(value, "_mpf_") or isinstance(value, int | float) for value in values):
            raise SymEIFError(f"The parameter function must return an mpmath number, as evaluate does, not {result!r}.")
        return [from_mpmath(mpmath.mpmathify(value)._mpf_) for value in values]

    def check_moves(self, start: Sequence[Any], end: Sequence[Any], moved: Callable[[], Sequence[Any]]) -> None:
        """Refuse a function that stands still only because it rounds. `moved()` is its value at a large ε."""
        still = [k for k, (a, b) in enumerate(zip(start, end)) if a == b and a and to_mpmath(a)[3] <= 64]
        if still and any(value != start[k] for k, value in enumerate(moved()) if k in still):
            raise SymEIFError(_ROUNDED)


Compiled = list[Node] | Callback  # a parameter along a path
