"""Where ε is tiny the secant is a polynomial in ε, so most cells there are read off from a few that are computed.

A cell is read off between the first cell and those above it. Each further cell above adds a term, until one is less
than the last digit asked for, with three digits to spare. A cell for which that fails is computed.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import gmpy2
from gmpy2 import mpfr

from ..budget import deep_stack
from ..errors import SymEIFError
from ..integration.breaks import switches
from ..integration.graph import Node
from ..integration.results import Settled

_SPARE_DIGITS = 3
_STEADY = 100  # a coefficient may change by one part in so many from one cell to the next


def is_smooth(nodes: Sequence[Node], epsilon: Node) -> bool:
    """Whether ε moves no kink, jump or bell curve, any of which could come and go between two computed cells."""
    with deep_stack():
        return not any(epsilon in switch.free and switch.op != "pole" for node in nodes for switch in switches(node))


def read_off(known: Mapping[Any, Settled], first: Any, epsilon: Any, digits: int) -> Settled | None:
    """The cell at `epsilon`, from those `known` at the `first` ε and above it. Each ε is a rational."""
    nodes = [first, *sorted(e for e in known if e > epsilon)]
    if len(nodes) < 3 or first not in known:
        return None
    cells, values, errors = [known[e] for e in nodes], [], []
    with gmpy2.context(precision=cells[0].plan.bits + 30):
        xs = [mpfr(e - epsilon) for e in nodes]
        for k, start in enumerate(cells[0].values):
            small = abs(start) * mpfr(10) ** -(digits + _SPARE_DIGITS)
            if (value := _at_zero(xs, [cell.values[k] for cell in cells], small)) is None:
                return None
            values.append(value)
            errors.append(max(cells[0].errors[k], cells[1].errors[k]) + small)
    return replace(cells[0], values=values, errors=errors)


def _at_zero(xs: Sequence[Any], ys: Sequence[Any], small: Any) -> Any:
    """Newton's form of the polynomial through the points, if it converges at zero to within `small`.

    A term counts only if the coefficients before it are steady, as those of a root of ε are not.
    """
    if abs(ys[1] - ys[0]) <= small:
        return ys[0]
    total, factor, coefficients = ys[0], 1, ys
    for order in range(1, len(xs)):
        factor *= -xs[order - 1]
        coefficients = [(c - coefficients[0]) / (x - xs[order - 1]) for c, x in zip(coefficients[1:], xs[order:])]
        own, *later = coefficients
        total += (term := own * factor)
        if order > 1 and abs(term) <= small:
            return total
        if not later or abs(later[0] - own) * _STEADY > abs(own):
            break
    return None


def first_computed(epsilons: Sequence[Any], digits: int, size: Any, radius: Any) -> int:
    """A guess: the cells between the first and the one at this index can be read off.

    It takes the secant to change by ε / `size`, times a series in ε / `radius`.
    """
    near = [float(gmpy2.log10(e / radius)) for e in epsilons if e * _STEADY <= radius]
    scale = float(gmpy2.log10(mpfr(radius / size)))
    fit = (k for k in range(2, len(near) - 1) if scale + math.fsum(near[k - 1 : -1]) <= -digits - _SPARE_DIGITS)
    return max(fit, default=1)


class Interpolated:
    """A `secant` that is asked for `epsilons` in increasing order. Near `radius` the perturbation stops being small."""

    def __init__(self, secant: Callable[[Any], Settled], epsilons: Sequence[Any], radius: Any, digits: int) -> None:
        self.secant, self.epsilons, self.radius, self.digits = secant, list(epsilons), radius, digits
        self._known: dict[Any, Settled] = {}
        self._start = first_computed(epsilons, digits, radius, radius)

    def __call__(self, epsilon: Any) -> Settled:
        while epsilon not in self._known:
            if found := read_off(self._known, self.epsilons[0], epsilon, self.digits):
                return found
            chosen = self._next(epsilon)
            try:
                self._known[chosen] = self.secant(chosen)
            except SymEIFError:
                if chosen == epsilon:
                    raise
                self._start = 0  # the error belongs to a later cell
        return self._known[epsilon]

    def _next(self, epsilon: Any) -> Any:
        """Upward from the guess while the perturbation is small, and then downward."""
        if not 0 < self.epsilons.index(epsilon) < self._start:
            return epsilon
        above = (e for e in self.epsilons[self._start :] if e * _STEADY <= self.radius)
        return next(e for e in (*above, *self.epsilons[self._start - 1 :: -1]) if e not in self._known)
