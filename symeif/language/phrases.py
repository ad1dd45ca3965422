"""Sentences with formulas in them, which are ordinary text until something typesets them."""

from collections.abc import Callable, Iterable
from typing import Any, SupportsIndex, TypeAlias

import sympy as sp

Part: TypeAlias = str | sp.Basic | tuple[str, str]


class Phrase(str):
    """A `str` that remembers its `parts`: words, SymPy objects, and pairs (plain text, LaTeX).

    >>> Phrase("Suppose that ", sp.Symbol("x") > 0, ".")
    'Suppose that x > 0.'
    """

    parts: tuple[Part, ...]

    def __new__(cls, *parts: Part) -> "Phrase":
        flat = tuple(piece for part in parts for piece in (part.parts if isinstance(part, Phrase) else (part,)))
        self = super().__new__(cls, "".join(map(_plain, flat)))
        self.parts = flat
        return self

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return Phrase, self.parts

    def map(self, change: Callable[[sp.Basic], Part]) -> "Phrase":
        """The same words around changed formulas."""
        return Phrase(*(change(part) if isinstance(part, sp.Basic) else part for part in self.parts))


def joined(parts: Iterable[Part], last: str = ", ") -> Phrase:
    """The parts with commas between them, and `last` before the last."""
    first, *rest = [*parts] or [""]
    return Phrase(first, *(x for k, part in enumerate(rest, 1) for x in (", " if k < len(rest) else last, part)))


def _plain(part: Part) -> str:
    if isinstance(part, sp.Eq | sp.Ne):
        return f"{part.lhs} {'=' if isinstance(part, sp.Eq) else '≠'} {part.rhs}"
    return part[0] if isinstance(part, tuple) else str(part)
