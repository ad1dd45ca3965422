"""Documents of text, maths and tables, which print in a terminal and typeset in Jupyter."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from .text import latex_name
from .variables import variables_of

_TEXT_WIDTH, _MATH_WIDTH = 100, 75


def _ordered(expr: sp.Expr) -> list[sp.Expr]:
    """The terms of a sum as a person orders them: added before subtracted, and random before constant."""
    return sorted(expr.as_ordered_terms(), key=lambda t: (t.as_coeff_Mul()[0].is_negative, -len(variables_of(t))))


class _Ordered:
    def _as_ordered_terms(self, expr: sp.Expr, order: Any = None) -> list[sp.Expr]:
        return _ordered(expr)


class _Latex(_Ordered, LatexPrinter):
    """SymPy's printer, with every name kept as text."""

    def _deal_with_super_sub(self, string: str, style: str = "plain") -> str:
        return latex_name(string)

    def _hprint_Function(self, func: str) -> str:
        return latex_name(func)

    def _print_Dummy(self, symbol: sp.Dummy) -> str:
        return latex_name(symbol.name)


def latex(expr: Any) -> str:
    return str(_Latex().doprint(expr))


class _Plain(_Ordered, StrPrinter):
    def _print_Derivative(self, derivative: sp.Derivative) -> str:
        return "(" + "".join(f"d/d{x} " for x in derivative.variables) + f"{self._print(derivative.expr)})"

    def _print_Dummy(self, symbol: sp.Dummy) -> str:
        return str(symbol.name)

    def _print_Equality(self, equation: sp.Eq) -> str:
        return f"{self._print(equation.lhs)} = {self._print(equation.rhs)}"

    def _print_Integral(self, integral: sp.Integral) -> str:
        if any(len(limit) > 1 for limit in integral.limits):
            return str(super()._print_Integral(integral))
        return f"∫ {self.parenthesize(integral.function, 45)} " + " ".join(f"d{x}" for x in integral.variables)


def plain(expr: Any) -> str:
    return str(_Plain().doprint(expr))


def _lines(expr: Any, width: int) -> list[list[sp.Expr]]:
    """The terms of a sum, in lines of about `width` characters."""
    lines: list[list[sp.Expr]] = [[]]
    terms = _ordered(expr) if isinstance(expr, sp.Add) else [expr]
    for term in sorted(terms, key=lambda t: -len(variables_of(t))) if len(terms) > 2 else terms:
        if lines[-1] and sum(len(str(t)) + 3 for t in (*lines[-1], term)) > width:
            lines.append([])
        lines[-1].append(term)
    return lines


def _signed(terms: list[sp.Expr], write: Any, first: bool) -> str:
    parts: list[str] = []
    for term in terms:
        text = write(term)
        parts.append(text if first and not parts else f"- {text[1:].lstrip()}" if text[0] == "-" else f"+ {text}")
    return " ".join(parts)


@dataclass(frozen=True)
class Heading:
    text: str

    def plain(self) -> str:
        return f"\n{self.text}"

    def html(self) -> str:
        return f"<p><b>{escape(self.text)}</b></p>"


@dataclass(frozen=True)
class Text:
    text: str

    def plain(self) -> str:
        return textwrap.fill(self.text, _TEXT_WIDTH, initial_indent="  ", subsequent_indent="  ")

    def html(self) -> str:
        return f"<p>{escape(self.text)}</p>"


@dataclass(frozen=True)
class Math:
    """`left = right`, or `right` alone. A side is a SymPy object or a pair (plain text, LaTeX)."""

    left: Any
    right: Any

    def _rows(self, write: Any, side: int, width: int) -> tuple[str, list[str]]:
        left = "" if self.left is None else self.left[side] if isinstance(self.left, tuple) else write(self.left)
        if isinstance(self.right, tuple):
            return left, [self.right[side]]
        return left, [_signed(line, write, k == 0) for k, line in enumerate(_lines(self.right, width))]

    def plain(self) -> str:
        left, rows = self._rows(plain, 0, _TEXT_WIDTH - 15)
        head = f"    {left} = " if left else "    "
        return head + ("\n" + " " * min(len(head), 16)).join(rows)

    def latex(self) -> str:
        left, rows = self._rows(latex, 1, _MATH_WIDTH)
        if len(rows) == 1:
            return f"{left} = {rows[0]}" if left else rows[0]
        body = (" \\\\\n  &\\quad ").join(rows)
        return f"\\begin{{aligned}}\n{left} &{'= ' if left else ''}{body}\n\\end{{aligned}}"

    def html(self) -> str:
        return f'<div style="overflow-x: auto">\\[{html.escape(self.latex(), quote=False)}\\]</div>'


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def plain(self) -> str:
        cells = [[str(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells)]
        return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)

    def html(self) -> str:
        def line(row: Sequence[Any], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in row) + "</tr>"

        body = "".join(line(row, "td") for row in self.rows)
        return f"<table><thead>{line(self.header, 'th')}</thead><tbody>{body}</tbody></table>"


Block = Heading | Text | Math | Table


def escape(text: str) -> str:
    """Text that neither the browser nor MathJax reads as markup."""
    return html.escape(text).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


class Displayed:
    """Gives a class that lists its `_blocks` a plain repr and a typeset one."""

    def _blocks(self) -> Sequence[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(block.plain() for block in self._blocks()).lstrip("\n")

    def _repr_html_(self) -> str:
        return "<div>" + "\n".join(block.html() for block in self._blocks()) + "</div>"
