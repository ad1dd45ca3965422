"""Refuses a law at which unknowns that it does not identify decide which scores the model allows.

The model then has several sheets through that law, and a parameter that is the same on them all has an EIF on each.
"""

from collections.abc import Callable

import gmpy2
import numpy as np

from ...errors import NotIdentified
from ...integration.arithmetic import Array
from ...integration.singular_systems import largest
from ...language.variables import listed
from .averages import Precision
from .bases import Sieve, constants, moved_by
from .expansion import Expansion
from .fit_unknowns import least_step
from .least_variance import LeastVariance


def _ridge(slopes: Array, digits: int) -> Array | None:
    """A change of the unknowns that leaves the restrictions as they are, with nothing special about it."""
    some = np.array([gmpy2.sqrt(k + 2) % 1 + 1 for k in range(slopes.shape[1])], dtype=object)
    null = some - least_step(slopes, slopes.dot(some), 0.0, digits)
    return null / largest(null) if largest(null) > 1e-9 else None


def check_ridge(
    solved: LeastVariance, build: Callable[[Expansion], LeastVariance], sieve: Sieve, precision: Precision, digits: int
) -> None:
    """On a finite space. The step along the ridge is so short that its square is lost, as the ridge's bend then is."""
    expansion, directions = solved.expansion, solved.expansion.directions
    if not expansion.columns or not expansion.model.is_finite:
        return
    with precision.context():
        if (null := _ridge(solved.saddle.slopes[:, : expansion.columns], precision.digits)) is None:
            return
        step = gmpy2.mpfr(10) ** -(precision.digits // 2)
        moved = Expansion(expansion.model, expansion.frame, expansion.moved(constants(null * step)), sieve)
        pairs = zip(*(build(each).solve(precision, digits) for each in (expansion, moved)))
        if any(a.solution.miss < 1e-8 and abs(a.variance - b.variance) > a.unit**2 * step / 1e9 for a, b in pairs):
            raise NotIdentified(
                f"This law does not identify {listed(moved_by(null, directions, directions.values()))}, and the "
                "parameter's efficient influence function changes with the values that are chosen. Use a less special "
                "law, or add a restriction that fixes them."
            )
