"""Documents of text, maths and tables, which print in a terminal and typeset in Jupyter."""

import html
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import sympy as sp

from ..language.phrases import Part, Phrase
from .break_lines import latex_lines, plain_lines
from .formulas import latex, plain
from .text import latex_text, latex_words

_TEXT_WIDTH = 100


def _written(text: Any, words: Callable[[str], str], formula: Callable[[str], str]) -> str:
    """Text, with the formulas of a `Phrase` in LaTeX."""
    parts: Sequence[Part] = text.parts if isinstance(text, Phrase) else [text]
    runs = groupby((part for part in parts if not isinstance(part, str) or part), key=lambda x: isinstance(x, str))
    return "".join(
        "".join(map(words, map(str, run))) if is_text else formula(" ".join(map(_maths, run))) for is_text, run in runs
    )


def _maths(part: Part) -> str:
    return part[1] if isinstance(part, tuple) else latex(part)


def _in_plain(text: str) -> str:
    return str(text.map(plain) if isinstance(text, Phrase) else text)


def _in_html(text: str) -> str:
    return _written(text, escape, lambda formula: f"<span>\\({html.escape(formula, quote=False)}\\)</span>")


def _in_latex(text: str) -> str:
    """For a paragraph. TeX breaks no line inside brackets, so a long formula comes in pieces."""
    return _written(text, latex_words, lambda formula: " ".join(rf"\({line}\)" for line in latex_lines(formula)))


@dataclass(frozen=True)
class Heading:
    text: str

    def plain(self) -> str:
        return f"\n{_in_plain(self.text)}"

    def html(self) -> str:
        return f'<p style="margin: 1.1em 0 0.6em"><b>{_in_html(self.text)}</b></p>'


@dataclass(frozen=True)
class Text:
    text: str

    def plain(self) -> str:
        return textwrap.fill(_in_plain(self.text), _TEXT_WIDTH, initial_indent="  ", subsequent_indent="  ")

    def html(self) -> str:
        return f'<p style="margin: 0 0 0.6em">{_in_html(self.text)}</p>'


@dataclass(frozen=True)
class Math:
    """`left = right`, or `right` alone. A side is a SymPy object, a `Phrase` or a pair (plain text, LaTeX)."""

    left: Any
    right: Any
    indented: bool = False  # under the line before it

    def _sides(self) -> list[Phrase]:
        return [
            Phrase(side) if isinstance(side, str | tuple | sp.Basic) else Phrase((plain(side), latex(side)))
            for side in (self.left, self.right)
            if side is not None
        ]

    def plain(self) -> str:
        sides = list(map(_in_plain, self._sides()))
        indent = min(len(sides[0]) + 3, 12) if len(sides) > 1 else 4
        margin = " " * (8 if self.indented else 4)
        lines = plain_lines(" = ".join(sides), _TEXT_WIDTH - len(margin), indent)
        return margin + f"\n{margin}{' ' * indent}".join(lines)

    def rows(self) -> list[str]:
        """Its lines in LaTeX."""
        first, *rest = latex_lines(" = ".join(_written(side, latex_text, str) for side in self._sides()))
        return [
            r"\quad " * self.indented + first,
            *((r"\quad {}" if row[0] in "+-=" else r"\qquad {}") + row for row in rest),
        ]

    def latex(self) -> str:
        rows = self.rows()
        return rows[0] if len(rows) == 1 else aligned(rows)

    def html(self) -> str:
        # Inline maths stays at the left even where Jupyter strips the style, as it may in an untrusted notebook.
        formula = html.escape(self.latex(), quote=False)
        return f'<p style="margin: 0 0 0.7em 2em">\\(\\displaystyle {{{formula}}}\\)</p>'


def aligned(rows: Sequence[str]) -> str:
    """Lines of LaTeX, flush left."""
    return "\\begin{aligned}\n&" + " \\\\[3pt]\n&".join(rows) + "\n\\end{aligned}"


@dataclass(frozen=True)
class TextTable:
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


@dataclass(frozen=True)
class Folded:
    """Blocks that a notebook shows only when their title is clicked."""

    title: str
    blocks: Sequence["Block"]

    def plain(self) -> str:
        return "\n".join(block.plain() for block in self.blocks)

    def html(self) -> str:
        title = f'<summary style="cursor: pointer; margin: 1.1em 0 0.6em"><b>{escape(self.title)}</b></summary>'
        return f"<details>{title}\n" + "\n".join(block.html() for block in self.blocks) + "</details>"


Block = Heading | Text | Math | TextTable | Folded


def document(blocks: Iterable[Block]) -> str:
    """Paragraphs and displays for the body of a LaTeX document with amsmath and amssymb."""
    parts: list[str] = []
    for maths, run in groupby(blocks, key=lambda block: isinstance(block, Math)):
        if maths:
            rows = [row for block in run if isinstance(block, Math) for row in block.rows()]
            parts.append("\\begin{align*}\n&" + " \\\\\n&".join(rows) + "\n\\end{align*}")
            continue
        for block in run:
            if isinstance(block, Heading):
                parts.append(f"\n\\paragraph{{{_in_latex(block.text)}.}}")
            elif isinstance(block, Text | Folded):
                parts.append(_in_latex(block.text) if isinstance(block, Text) else document(block.blocks))
    return "{\\allowdisplaybreaks\\sloppy\n" + "\n".join(parts) + "\n\\par}"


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
        return page(self._blocks())


def page(blocks: Iterable[Block]) -> str:
    return "<div>" + "\n".join(block.html() for block in blocks) + "</div>"


class TypesetList(list[Any]):
    """A list of sentences or of `Displayed` objects, which a notebook typesets."""

    def _repr_html_(self) -> str | None:
        blocks = [b for item in self for b in (item._blocks() if isinstance(item, Displayed) else [Text(item)])]
        return page(blocks) if blocks else None
