"""A study's values of ε and λ: read, chosen by default, and written."""

import math
import numbers
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import gmpy2
import sympy as sp
from mpmath import libmp

from ..budget import at_most, require
from ..errors import SymEIFError
from ..laws.evaluation import density_at
from ..laws.kernels import digits_below, read_epsilon, read_lam
from ..numbers import Number, approximate, as_printed
from .cells import Job, number

_SIDE = 10  # of the default grid
_SMALLER = "Use a smaller grid"


@dataclass(frozen=True, eq=False)
class GridValue:
    """One ε or λ: exactly, as text with 20 digits more than a cell has, and as the number that users see."""

    exact: sp.Expr
    text: str
    shown: Number

    @property
    def log(self) -> float:
        return log10(self.shown)

    @property
    def label(self) -> str:
        return re.sub(r"\.?0*e", "e", format(Decimal(self.text), ".2e"))


def log10(value: Any) -> float:
    """Of the size of an mpmath number, however far beyond float64 it lies."""
    _, mantissa, exponent, _ = value._mpf_
    return math.log10(int(mantissa)) + exponent * math.log10(2) if mantissa else -math.inf


def step(value: sp.Expr, digits: int) -> GridValue:
    ratio = value if value.is_Rational else sp.Rational(approximate(value, digits + 30))
    binary = libmp.from_rational(ratio.p, ratio.q, libmp.dps_to_prec(digits + 30))
    text = format(Decimal(libmp.to_str(binary, digits + 20)), "e")
    mantissa, exponent = text.split("e")
    text = f"{mantissa.rstrip('0').rstrip('.')}e{int(exponent)}"
    return GridValue(value, text, number(text, max(15, text.index("e") - 1)))


def typed(item: Any, value: sp.Expr) -> sp.Expr:
    """The `value` of an ε or a λ. A float stands for its shortest decimal, by which a checkpoint knows it."""
    exactly = isinstance(item, numbers.Rational | str | Decimal)
    return as_printed(value) if value.is_Rational and not exactly else value


def _listed(values: Any, name: str) -> list[Any]:
    return at_most(values, name, _SMALLER) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def _steps(values: Iterable[Any], read: Callable[[Any], sp.Expr], name: str, digits: int) -> list[GridValue]:
    steps = {(found := step(typed(item, read(item)), digits)).text: found for item in values}
    if not steps:
        raise SymEIFError(f"{name} is empty. Give at least one value, or leave it out for the default grid.")
    return list(steps.values())


@dataclass(frozen=True)
class Scales:
    """What is known of the plateau's place before any slope is: sizes, as powers of ten."""

    smoothed: int
    density: float  # of the law at the point
    widest: float  # the λ past which the kernel no longer stands for the point

    @classmethod
    def of(cls, job: Job) -> "Scales":
        found = density_at(job.law, job.point)
        density = float(gmpy2.log10(found)) if 0 < found < math.inf else 0.0
        supports = {v: ends for f in job.law.origin.factors for v, ends in zip(f.variables, f.supports)}
        ranges = (sp.Tuple(*supports.get(v, (v.space.inf, v.space.sup))).xreplace(job.point) for v in job.smooth)
        sizes = [-digits_below(last - first) for first, last in ranges if (last - first).is_positive and last < sp.oo]
        widest = min([0.0, *sizes, -density / len(job.smooth)]) - math.log10(2) if job.smooth else math.inf
        return cls(len(job.smooth), density, widest)

    def height(self, epsilon: GridValue, lam: GridValue) -> float:
        """log10 of about ε dH/dP at the point: below zero, the perturbation is small there."""
        return epsilon.log - self.smoothed * lam.log - self.density


def read_grid(job: Job, scales: Scales, epsilons: Any, lambdas: Any) -> tuple[list[GridValue], list[GridValue]]:
    """The user's values without repeats. By default, ten λs below the law's own scale, and ten εs that reach the
    plateau at the smallest λ. With nothing smoothed, λ has no effect and one is enough."""
    epsilons, lambdas = (x if x is None else _listed(x, name) for x, name in ((epsilons, "ε"), (lambdas, "λ")))
    sides = (_SIDE if values is None else len(values) for values in (epsilons, lambdas))
    require("entries", math.prod(sides), "cells in a study", _SMALLER)
    if lambdas is None:
        first = max(1, math.ceil(-scales.widest)) if job.smooth else 1
        lambdas = [sp.Rational(1, 10 ** (first + k)) for k in range(_SIDE if job.smooth else 1)]
    columns = _steps(lambdas, read_lam, "lambdas", job.digits)
    if epsilons is None:
        power = scales.smoothed + 2 * job.problem.order
        depth = max(0, -scales.density) + power * max(0, *(-lam.log for lam in columns)) + 5
        stride = max(2, math.ceil(depth / _SIDE))
        epsilons = [sp.Rational(1, 10 ** (stride * k)) for k in range(1, _SIDE + 1)]
    return _steps(epsilons, read_epsilon, "epsilons", job.digits), columns
