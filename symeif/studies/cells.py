"""Computes a study's cells, one λ at a time, as text that is the same wherever it was computed."""

import os
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Context, Decimal
from typing import Any

import sympy as sp
from gmpy2 import mpfr
from mpmath import libmp

from ..errors import SymEIFError
from ..integration.arithmetic.arrays import Scalar, to_mpmath
from ..integration.solvers.solving import is_final
from ..language.parameters import Parameter
from ..language.variables import PointLike
from ..laws.kernels import Kernel, Smooth
from ..laws.law import Law
from ..models.model import Model
from ..numbers import Number, shaped
from ..numeric.columns import Columns
from ..numeric.problem import Problem

_WORKER = threading.local()

Key = tuple[str, str]  # ε and λ as text


@dataclass(frozen=True)
class Cell:
    """A slope in decimal digits (a tuple of them for a vector parameter), or the reason why there is none."""

    slope: str | tuple[str, ...] | None = None
    failure: str | None = None

    @property
    def parts(self) -> tuple[str, ...]:
        return (self.slope,) if isinstance(self.slope, str) else self.slope or ()


def reason(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def number(text: str, digits: int) -> Number:
    """The number that prints as `text`. If a float can hold it, it equals that float."""
    short = float(text)
    if Context(prec=digits).create_decimal(short) == Decimal(text):
        return Number(libmp.from_float(short), digits)
    return Number(to_mpmath(mpfr(text, libmp.dps_to_prec(digits + 3))), digits)


def _rounded(value: Scalar, digits: int) -> str:
    """Rounds twice, so that a slope whose decimals end in 5 is not tipped either way by its last bits."""
    close = Context(prec=digits).create_decimal(libmp.to_str(to_mpmath(value), digits + 2))
    return str(number(str(close), digits))


class Job:
    """What a study is of, in a form that pickles."""

    def __init__(
        self,
        psi: Parameter,
        model: Model,
        law: Law,
        at: PointLike,
        kernel: Kernel,
        smooth: Smooth,
        digits: int,
        bits: int | None,
    ) -> None:
        if bits is not None and (not isinstance(bits, int) or not 11 <= bits <= 1000):
            raise SymEIFError(f"bits must be a whole number from 11 to 1000, such as 53 for float64, not {bits!r}.")
        problem = Problem(psi, model, law, at, kernel, smooth, digits)
        self.psi, self.model, self.law, self.point = problem.psi, problem.model, problem.full_law, problem.point(at)
        self.kernel, self.smooth = problem.path.shape, problem.path.smooth
        self.digits, self.bits = problem.digits, bits
        self.token, self._local = os.urandom(16), threading.local()
        self._local.problem = problem

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_local"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    @property
    def problem(self) -> Problem:
        """The compiled problem, one for each thread."""
        if not hasattr(self._local, "problem"):
            self._local.problem = Problem(self.psi, self.model, self.law, None, self.kernel, self.smooth, self.digits)
        return self._local.problem

    @property
    def _columns(self) -> Columns:
        if not hasattr(self._local, "columns"):
            self._local.columns = Columns(self.problem, self.point)
        return self._local.columns

    @property
    def kept(self) -> int:
        """The digits of a cell: those asked for, or all that a number of `bits` bits has."""
        return libmp.repr_dps(self.bits) if self.bits else self.digits

    def value(self, cell: Cell, digits: int | None = None) -> Any:
        """A cell as a number or a matrix; None if it failed."""
        if cell.slope is None:
            return None
        column = sp.zeros(len(cell.parts), 1) if isinstance(cell.slope, tuple) else None
        numbers = [number(part, digits or self.kept) for part in cell.parts]
        return shaped(numbers, self.psi if isinstance(self.psi, sp.MatrixBase) else column)

    def cells(self, lam: sp.Expr, epsilons: Sequence[sp.Expr], next_lams: Sequence[sp.Expr] = ()) -> Iterator[Cell]:
        """The cells of one λ, for `epsilons` in increasing order. They share their nodes until one fails.

        `next_lams` will be asked for next, with the same ε.
        """
        problem = self.problem
        secant: Any = None
        for k, epsilon in enumerate(epsilons):
            try:
                if self.bits:
                    secant = secant or problem.secants_at(self.bits, self.point, lam)
                    values = secant(epsilon)
                else:
                    secant = secant or self._columns(lam, epsilons[k:], next_lams)
                    values = secant(epsilon).values
                parts = tuple(_rounded(value, self.kept) for value in values)
                cell = Cell(parts if isinstance(problem.like, sp.MatrixBase) else parts[0])
            except Exception as error:  # a parameter function may raise anything
                cell, secant = Cell(failure=reason(error)), secant if is_final(error) else None
            yield cell


def column(job: Job, lam: sp.Expr, epsilons: Sequence[sp.Expr]) -> list[Cell]:
    """One task for an executor. A worker keeps its last job, so that it compiles a study's problem once."""
    if not hasattr(_WORKER, "job") or _WORKER.job.token != job.token:
        _WORKER.job = job
    return list(_WORKER.job.cells(lam, epsilons))
