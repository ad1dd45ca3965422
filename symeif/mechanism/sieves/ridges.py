"""Refuses a law at which unknowns that it does not identify decide which scores the model allows.

The model then has several sheets through that law, and a parameter that is the same on them all has an EIF on each.
"""

from collections.abc import Callable, Sequence

import gmpy2
import numpy as np

from ...errors import NotIdentified
from ...integration import graph as g
from ...integration.arithmetic.arrays import Array
from ...integration.graph import Node
from ...integration.solvers.singular_systems import largest
from ...language.variables import listed
from ...models.constraints import Unknown
from .averages import Batch, Compute, Precision
from .bases import Sieve, constants, moved_by
from .expansion import Expansion
from .fit_unknowns import least_step
from .least_variance import Least, LeastVariance


def _ridge(slopes: Array, digits: int) -> Array | None:
    """A change of the unknowns that leaves the restrictions as they are, with nothing special about it."""
    some = np.array([gmpy2.sqrt(k + 2) % 1 + 1 for k in range(slopes.shape[1])], dtype=object)
    null = some - least_step(slopes, slopes.dot(some), 0.0, digits)
    return null / largest(null) if largest(null) > 1e-9 else None


def _largest_norm(nodes: Sequence[Node], expansion: Expansion, lost: int) -> gmpy2.mpfr:
    """The largest root mean square, of functions in which so many digits may cancel."""
    pairs = [(batch, batch) for batch in map(Batch, nodes)]
    precision = Precision(expansion.setting.law, 3, spare=lost)
    squares: list[Array] = []

    def work(compute: Compute) -> Array:
        squares[:] = [expansion.averages.column(compute, pairs)]
        return squares[0] / (1 + squares[0])

    precision.settle(work, "A gradient")
    return gmpy2.sqrt(largest(squares[0]))


class Ridge:
    """Watches the sieves of one problem, from the smallest on.

    A ridge counts only if it shows in them all: a small sieve may miss what identifies an unknown, and in a large one
    that may be too faint to tell from nothing.
    """

    def __init__(self, digits: int) -> None:
        self.digits, self._suspected = digits, True
        self._open: list[Unknown] = []

    def look(
        self,
        expansion: Expansion,
        slopes: Array,
        build: Callable[[Expansion], LeastVariance],
        sieve: Sieve,
        precision: Precision,
        here: Sequence[Least] = (),
    ) -> None:
        """`slopes` are the restrictions' in the unknowns, and `here` the solution if it is known already.

        The step along the ridge is so short that its square is lost, as the ridge's bend then is.
        """
        suspected, self._suspected, self._open = self._suspected and expansion.columns, False, []
        with precision.context():
            if not suspected or (null := _ridge(slopes[:, : expansion.columns], precision.digits)) is None:
                return
            step = gmpy2.mpfr(10) ** -(precision.digits // 2)
            moved = Expansion(expansion.model, expansion.setting, expansion.moved(constants(null * step)), sieve)
            base, other = build(expansion), build(moved)
            here, there = here or base.solve(precision, self.digits), other.solve(precision, self.digits)
            solved = [k for k, least in enumerate(here) if least.solution.miss < 1e-8]
            changes = [
                (other.gradient(k, there[k]) - base.gradient(k, here[k])) / g.const(step * (here[k].unit or 1))
                for k in solved
            ]
            if changes and _largest_norm(changes, expansion, precision.digits) > max(1e-9, 1e3 * step):
                self._open = moved_by(null, expansion.directions, expansion.directions.values())
            self._suspected = bool(self._open) or len(solved) < len(here)

    def check(self) -> None:
        """Once the last sieve has been looked at."""
        if self._open:
            raise NotIdentified(
                f"This law does not identify {listed(self._open)}, and the parameter's efficient influence function "
                "changes with the values that are chosen. Use a less special law, or add a restriction that fixes them."
            )
