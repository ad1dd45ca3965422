"""`sieve_table`: the EIF as a sieve of tilts grows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import sympy as sp

from ..errors import SymEIFError
from ..language.parameters import Parameter
from ..language.variables import PointLike, is_finite
from ..laws.law import Law
from ..models.bases import polynomials
from ..models.model import Model, with_restrictions
from ..models.restrictions.tilt import Tilt
from ..numbers import entries
from ..numeric.automatic import check_differentiable, limit
from ..numeric.problem import Point, Problem
from ..printing.display import Block, Displayed, Heading, Text, TextTable
from .cells import reason
from .labels import where
from .reference_eif import formula
from .result import check_decimals

_DEGREES, _MOST_FUNCTIONS = 8, 20  # of the default bases
_CONFIRMATIONS = 2  # one is too few: under symmetry, every other function changes nothing


@dataclass(frozen=True)
class Row:
    """A sieve's `size` in functions, with the EIF's `value` and the efficiency `bound`, or else a `failure`."""

    size: int
    value: Any = None
    bound: Any = None
    failure: str | None = None

    @property
    def variances(self) -> list[Any]:
        if self.bound is None:
            return []
        return [self.bound[k, k] for k in range(self.bound.rows)] if hasattr(self.bound, "rows") else [self.bound]


def _change(new: Iterable[Any], old: Iterable[Any]) -> Decimal:
    return max((abs(Decimal(str(a)) - Decimal(str(b))) for a, b in zip(new, old)), default=Decimal(0))


class SieveTable(Displayed):
    """What `sieve_table` returns: `rows`, and their `sizes`, `values` and `bounds` as lists."""

    def __init__(self, rows: Sequence[Row], point: Point, digits: int, complete: bool) -> None:
        self.rows, self._point, self._digits = list(rows), point, digits
        self._complete = complete  # whether the last sieve holds every law of finite variables
        self.sizes = [row.size for row in rows]
        self.values = [row.value for row in rows]
        self.bounds = [row.bound for row in rows]

    def settled(self, decimals: int = 3) -> Row | None:
        """The first row whose EIF and bound no later row moves by half of the last decimal, with two rows at least
        of larger sieves to show it; or None. It is evidence and not proof."""
        reach = Decimal(5).scaleb(-check_decimals(decimals) - 1)
        rows = [row for row in self.rows if not row.failure]
        for k, row in enumerate(rows):
            later, own = rows[k + 1 :], entries(row.value)
            changes = [max(_change(entries(r.value), own), _change(r.variances, row.variances)) for r in later]
            resolved = all(abs(Decimal(str(part))).scaleb(-self._digits) < reach for part in own)
            if (
                resolved
                and len({r.size for r in later if r.size > row.size}) >= _CONFIRMATIONS
                and max(changes) < reach
            ):
                return row
        return self.rows[-1] if self._complete and not self.rows[-1].failure else None

    def _blocks(self) -> Sequence[Block]:
        lines = []
        previous: Row | None = None
        for row in self.rows:
            if row.failure:
                lines.append([str(row.size), "failed", "", ""])
                continue
            change = _change(entries(row.value), entries(previous.value)) if previous else None
            moved = "" if change is None else f"{change:.1e}".replace("e+0", "") if change else "0"
            lines.append([str(row.size), _listed(entries(row.value)), moved, _listed(row.variances)])
            previous = row
        width = 4 if any(row.variances for row in self.rows) else 3
        enough = self.settled()
        return [
            Heading(f"The EIF at {where(self._point)} as the sieve grows"),
            TextTable(("functions", "EIF", "change", "efficiency bound")[:width], [line[:width] for line in lines]),
            Text(
                f"Steady to 3 decimals from a sieve of size {enough.size} on."
                if enough
                else "Not steady to 3 decimals over the last three sieves. Try larger ones, or another basis."
            ),
            *(Text(f"Size {row.size} failed with {row.failure}") for row in self.rows if row.failure),
        ]


def _listed(numbers: Iterable[Any]) -> str:
    return ", ".join(map(str, numbers))


def _default_bases(model: Model) -> list[list[sp.Expr]]:
    bases: list[list[sp.Expr]] = []
    for degree in range(1, _DEGREES + 1):
        basis = polynomials(model.variables, degree)
        if bases and (len(basis) > _MOST_FUNCTIONS or basis == bases[-1]):
            break
        bases.append(basis)
    return bases


def _row(problem: Problem, point: Point, tilt: Tilt) -> Row:
    model, law = problem.model, problem.law
    others = [restriction for restriction in model.restrictions if not isinstance(restriction, Tilt)]
    sieve = with_restrictions(model, [tilt, *others])
    try:
        inner = Problem(problem.psi, sieve, law, digits=problem.digits)
        if derivation := formula(inner):
            value = derivation.evaluate(law, point, problem.digits)
            return Row(len(tilt.basis), value, derivation.bound(law, problem.digits))
        return Row(len(tilt.basis), limit(inner, point).value)
    except SymEIFError as error:
        return Row(len(tilt.basis), failure=reason(error))


def sieve_table(
    psi: Parameter, model: Model, law: Law, at: PointLike, bases: Any = None, *, digits: int = 8
) -> SieveTable:
    """The EIF at `at` and the efficiency bound under `Tilt(law, basis)` and the model's restrictions, for each basis.

    `bases` is a list of bases from small to large, such as `[splines(X, k) for k in range(5)]`. By default they are
    the `polynomials` of degree 1 to 8, as far as those have at most 20 functions. A `Tilt` in the model is replaced.

    >>> from sympy import stats
    >>> from symeif import Continuous, Var
    >>> X = Continuous("X", 0, 1)
    >>> bases = [polynomials(X, degree) for degree in (1, 2, 3, 4)]
    >>> table = sieve_table(Var(X), Model(X), Law(stats.Uniform(X, 0, 1)), {X: 0.9}, bases)
    >>> table.values, table.settled().size
    ([0.0, 0.076666667, 0.076666667, 0.076666667], 2)
    """
    problem = Problem(psi, model, law, at, digits=digits)
    point = problem.point(at)
    check_differentiable(problem, point)
    complete = bases is None and all(is_finite(v) for v in model.variables)
    bases = _default_bases(model) if bases is None else list(bases) if isinstance(bases, Iterable) else []
    if not bases or not all(isinstance(basis, list | tuple | sp.MatrixBase) for basis in bases):
        raise SymEIFError("bases is a list of bases, each a list, such as [polynomials(X, k) for k in range(1, 7)].")
    tilts = [Tilt(problem.law, basis) for basis in bases]
    return SieveTable([_row(problem, point, tilt) for tilt in tilts], point, problem.digits, complete)
