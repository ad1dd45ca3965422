"""Matrices and their products, as they are displayed. To SymPy each is one scalar, so it keeps its order."""

from collections.abc import Iterable

import sympy as sp
from sympy.printing.printer import Printer

from .operators import Style


class Shown(sp.Expr):
    """Something that is only printed."""

    __slots__ = ()
    is_commutative = True

    def _sympystr(self, printer: Printer) -> str:
        return self.text(Style(printer))

    _latex = _sympystr

    def text(self, style: Style) -> str:
        raise NotImplementedError


class MatrixEntries(Shown):
    """A matrix, entry by entry. A row or a column is written in the line."""

    __slots__ = ()

    @classmethod
    def of(cls, rows: Iterable[Iterable[sp.Expr]]) -> "MatrixEntries":
        return cls(*(sp.Tuple(*row) for row in rows))

    def text(self, style: Style) -> str:
        rows = [[style(entry) for entry in row] for row in self.args]
        if len(rows) == 1 or len(rows[0]) == 1:
            inside, turned = ", ".join(entry for row in rows for entry in row), len(rows) > 1
            return rf"\left({inside}\right)" + r"^{\top}" * turned if style.tex else f"({inside})" + "^T" * turned
        if style.tex:
            return r"\begin{pmatrix}" + r" \\ ".join(" & ".join(row) for row in rows) + r"\end{pmatrix}"
        return "[" + ", ".join(f"[{', '.join(row)}]" for row in rows) + "]"


class MatrixProduct(Shown):
    """A product of matrices."""

    __slots__ = ()
    rank = 3.5  # its place in a product: after the weights and before the residual

    def text(self, style: Style) -> str:
        return (r"\, " if style.tex else " ").join(map(style, self.args))


class Outer(MatrixProduct):
    """A column times a row, which follows all its weights."""

    __slots__ = ()
    rank = 7.5


class Inverted(Shown):
    __slots__ = ()
    power = "-1"

    def text(self, style: Style) -> str:
        inside = style(self.args[0])
        if isinstance(self.args[0], MatrixProduct):
            inside = rf"\left({inside}\right)" if style.tex else f"({inside})"
        return inside + (f"^{{{self.power}}}" if style.tex else f"^{self.power}")


class Pseudoinverse(Inverted):
    __slots__ = ()
    power = "+"


class Transposed(Shown):
    __slots__ = ()

    def text(self, style: Style) -> str:
        return style(self.args[0]) + (r"^{\top}" if style.tex else "^T")


class Stacked(Shown):
    """Columns, one above the other."""

    __slots__ = ()

    def text(self, style: Style) -> str:
        parts = list(map(style, self.args))
        return r"\begin{pmatrix}" + r" \\ ".join(parts) + r"\end{pmatrix}" if style.tex else f"[{'; '.join(parts)}]"
