"""A formula in short names, which prints in the derivation's order and knows what its names stand for."""

from collections.abc import Mapping
from typing import Any, Protocol, SupportsIndex

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.printer import Printer

from ...errors import SymEIFError
from ...language.nodes import rewrite
from ...numbers import entries
from ...printing.display import Math
from ...printing.formulas import latex, plain

Meanings = Mapping[sp.Expr, sp.Expr]


def name_of(part: sp.Basic) -> str | None:
    """The name of anything that may be a short name."""
    return str(part.name) if type(part) is sp.Symbol or isinstance(part, AppliedUndef) else None


def expanded(expr: sp.Basic, meanings: Meanings) -> sp.Basic:
    """`expr` with each short name replaced by what it stands for, at whatever arguments."""
    labels = {name_of(label): label for label in meanings}

    def rule(part: sp.Basic) -> sp.Basic:
        if isinstance(part, sp.Derivative):
            return part.doit(deep=False)
        if (name := name_of(part)) is None or name not in labels:
            return part
        if len(part.args) != len(labels[name].args):
            raise SymEIFError(f"{part} has the wrong number of arguments: the short name is {plain(labels[name])}.")
        return meanings[labels[name]].xreplace(dict(zip(labels[name].args, part.args)))

    return rewrite(expr, rule)


class _Ordered:
    """Mixed into a sum or a product, to which it stays equal. Arithmetic on it gives ordinary expressions."""

    meanings: Meanings
    ordinary: sp.Expr

    def __new__(cls, *args: Any, **options: Any) -> Any:
        return cls.__bases__[1](*args, **options)

    @classmethod
    def _from_args(cls, *args: Any, **options: Any) -> sp.Expr:
        return cls.__bases__[1]._from_args(*args, **options)  # type: ignore[attr-defined]

    @property
    def func(self) -> type:
        return type(self.ordinary)

    def __eq__(self, other: object) -> bool:
        return bool(self.ordinary == getattr(other, "ordinary", other))

    def __hash__(self) -> int:
        return hash(self.ordinary)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return _ordered, (self.func, self.ordinary.args, dict(self.meanings))

    def _sympystr(self, printer: Printer) -> str:
        return plain(self.ordinary) if printer._print_level == 1 or not self.ordinary.is_Mul else f"({self})"

    def _latex(self, printer: Any) -> str:
        return latex(self.ordinary)

    def _repr_latex_(self) -> str:
        return f"$\\displaystyle {Math(None, self.ordinary).latex()}$"


_CLASSES = {kind: type(kind.__name__, (_Ordered, kind), {}) for kind in (sp.Add, sp.Mul)}


def _ordered(kind: Any, args: tuple[sp.Expr, ...], meanings: Meanings) -> sp.Expr:
    made = sp.Expr.__new__(_CLASSES[kind], *args)
    made.is_commutative, made.ordinary, made.meanings = True, kind._from_args(args), meanings
    return made


def formula_of(expr: sp.Expr, meanings: Meanings) -> sp.Expr:
    return _ordered(type(expr), expr.args, meanings) if type(expr) in _CLASSES else expr


class _Named(Protocol):
    def expand(self, expr: Any) -> Any: ...


def meant(candidate: Any, derivation: _Named | None) -> Any:
    """A candidate with its short names written out: by its own meanings if it is a `.formula`, else as derived."""
    if isinstance(candidate, list | tuple):
        return [meant(part, derivation) for part in candidate]
    if not isinstance(candidate, sp.Expr | sp.MatrixBase):
        return candidate
    if own := next((part for part in entries(candidate) if isinstance(part, _Ordered)), None):
        return expanded(candidate, own.meanings)
    return candidate if derivation is None else derivation.expand(candidate)
