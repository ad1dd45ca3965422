"""The named matrices of one display, and what their inverses assume."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import sympy as sp

from ...language.phrases import Part, Phrase
from ...language.variables import Variable, variables_of
from ...printing.break_lines import EMS, ems
from ...printing.display import Math
from ...printing.formulas import is_negative, latex
from ...printing.matrices import Inverted, MatrixEntries, Pseudoinverse
from ...printing.shortening import shortest

Rows = list[list[sp.Expr]]


@dataclass(frozen=True)
class Product:
    """rest + scale · row · chain."""

    rest: sp.Expr
    scale: sp.Expr = sp.S.Zero
    row: Sequence[sp.Expr] = ()
    chain: tuple[sp.Expr, ...] = ()


def facing(rows: Rows) -> tuple[int, Rows]:
    """A sign, and the matrix over it, whose first entry that is not zero has no minus sign."""
    first = next((shortest(entry) for row in rows for entry in row if entry != 0), sp.S.One)
    backward = first.is_Add and all(
        is_negative(term) for term in first.args if variables_of(term) or not variables_of(first)
    )
    sign = -1 if is_negative(first) or backward else 1
    return sign, [[shortest(sign * entry) for entry in row] for row in rows]


def common_factor(entries: Sequence[sp.Expr]) -> sp.Expr:
    """The factors that all the entries have but for a number, times any number that is then left in all."""
    first, *others = entries = [entry for entry in entries if entry != 0]

    def is_shared(f: sp.Expr) -> bool:
        return all(any(shortest(f / x).is_number for x in sp.Mul.make_args(entry)) for entry in others)

    scale = sp.Mul(*(f for f in sp.Mul.make_args(first) if not f.is_number and is_shared(f)))
    numbers = {shortest(entry / scale).as_coeff_Mul()[0] for entry in entries}
    return sp.Mul(numbers.pop(), scale) if len(numbers) == 1 else scale


class MatrixNames:
    """`fresh` gives an unused name, and `order` that of a function's arguments."""

    def __init__(self, fresh: Callable[..., str], order: Sequence[Variable]) -> None:
        self._fresh, self._order = fresh, order
        self._labels: dict[sp.Expr, sp.Expr] = {}
        self.lines: dict[str, list[Math]] = {}
        self.conditions: list[Phrase] = []

    def copy(self, fresh: Callable[..., str]) -> "MatrixNames":
        other = MatrixNames(fresh, self._order)
        other._labels, other.lines, other.conditions = dict(self._labels), dict(self.lines), list(self.conditions)
        return other

    def named(self, letters: str, value: sp.Expr) -> sp.Expr:
        """A name for a matrix. One that is too wide for a line is defined row by row."""
        if value not in self._labels:
            name, arguments = self._fresh(*letters.split()), [v for v in self._order if v in variables_of(value)]
            label = self._labels[value] = sp.Function(name)(*arguments) if arguments else sp.Symbol(name)
            self.lines[name] = [Math(label, value)]
            if (
                isinstance(value, MatrixEntries)
                and len(value.args) > 1 < len(value.args[0])
                and ems(latex(value)) > EMS - 9
            ):
                self.lines[name] = [
                    Math(Phrase(f"row {i + 1} of ", label), MatrixEntries.of([row])) for i, row in enumerate(value.args)
                ]
        return self._labels[value]

    def assume(self, *parts: Part) -> None:
        self.conditions += [Phrase(*parts)] * (Phrase(*parts) not in self.conditions)

    def inverse(self, matrix: sp.Expr, redundant: bool = False) -> sp.Expr:
        """If it is `redundant`, some of the matrix's rows may follow from the others."""
        if not redundant:
            self.assume("The matrix ", matrix, " is invertible.")
            return Inverted(matrix)
        text = " is the Moore-Penrose inverse, which is the inverse unless an equation follows from the others."
        self.assume(Pseudoinverse(matrix), text)
        return Pseudoinverse(matrix)
