"""The symbols of a proof: the path, its score, the derivative along it, and the formula's short names."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import sympy as sp

from ...calculus.expectations import Algebra
from ...calculus.frozen import thawed
from ...language.nodes import Mean, Solution, all_operators
from ...language.phrases import Part, Phrase
from ...language.variables import variables_of
from ...printing.display import Block, Math, Text
from ...printing.formulas import is_negative
from ...printing.matrices import Shown
from ...printing.operators import Style, expectation
from ...printing.shortening import shortest
from ...printing.text import latex_name
from ..stating.statement import Statement, indexed, where
from ..steps import Step

GRADIENT, PROJECTED = ("phi_NP", r"\varphi_{\mathrm{NP}}"), ("phi_0", r"\varphi_0")


def _bracketed(expr: sp.Expr, style: Style, loose: bool) -> str:
    return style(expr) if not loose else rf"\left({style(expr)}\right)" if style.tex else f"({style(expr)})"


class Change(Shown):
    """The derivative of `args[0]` along the path, whose index is `args[1]`."""

    __slots__ = ()

    def text(self, style: Style) -> str:
        expr, t = self.args
        head = rf"\partial_{{{style(t)}}} " if style.tex else f"∂_{style(t)} "
        return head + _bracketed(expr, style, expr.is_Add or expr.is_Mul or expr.is_Pow)


class Weighted(Shown):
    """A weight times a score or a `Change`, which stays last."""

    __slots__ = ()

    def text(self, style: Style) -> str:
        weight, last = self.args
        loose = weight.is_Add or weight.has(sp.Integral, sp.Sum)
        return (
            _bracketed(weight, style, loose) + (r"\, " if style.tex else " · ") + _bracketed(last, style, last.is_Add)
        )


def weighted(weight: sp.Expr, last: sp.Expr, averaged: bool = True) -> sp.Expr:
    """E[weight · last], with any minus sign in front."""
    if is_negative(weight):
        return -weighted(sp.Mul._from_args(_negated(weight)), last, averaged)
    product = last if weight == 1 else Weighted(weight, last)
    return expectation(product) if averaged else product


def _negated(product: sp.Expr) -> tuple[sp.Expr, ...]:
    number, factors = product.as_coeff_mul(rational=False)
    return (*[-number] * (number != -1), *factors)


class Total(Shown):
    """A sum whose terms keep their order."""

    __slots__ = ()

    def text(self, style: Style) -> str:
        first, *rest = [style(term) for term in self.args] or ["0"]
        return first + "".join(f" - {text[1:].lstrip()}" if text[0] == "-" else f" + {text}" for text in rest)


def say(*parts: Part) -> Text:
    return Text(Phrase(*parts))


def collecting(identities: Sequence[Math], work: str = "collecting terms") -> list[Block]:
    """What leads up to the short form of a sum."""
    used: list[Block] = [Text("By the definitions and linearity,"), *identities] if identities else []
    return [*used, Text(f"So, {work}," if identities else f"{work.capitalize()},")]


class Notation:
    """Writes the lines of one proof, and defines each further short name where it is first used."""

    def __init__(self, statement: Statement) -> None:
        self.names, self._defined = statement.names.copy(), set(statement.defined)
        self.model, self.parameters = self.names.model, list(self.names.parameters)
        self._facts = self.model.algebra(formulas=False)
        self._relevance = Algebra(relevant=self._facts.relevant)
        roots = (n for n in all_operators(sp.Tuple(*self.names.parameters.values())) if isinstance(n, Solution))
        self.names.taken |= {unknown.name for root in roots if not root.is_quantile for unknown in root.unknowns}
        self.t, self.s = self.symbol("t epsilon tau"), self.symbol("s sigma zeta")
        # Any function, and any two sets of variables.
        self.f, self.V, self.U = self.symbol("f h k"), self.symbol("V H R"), self.symbol("U X B")

    def symbol(self, letters: str) -> sp.Symbol:
        """The first of these letters that means nothing else."""
        return sp.Symbol(self.names.fresh(*letters.split()))

    def maths(self, plain: str, latex: str, **symbols: sp.Symbol) -> tuple[str, str]:
        """A general statement in both forms. In it <s> stands for `self.s`, and so on, and <key> for a keyword's."""
        for key, symbol in {"t": self.t, "s": self.s, "f": self.f, "V": self.V, "U": self.U, **symbols}.items():
            plain = plain.replace(f"<{key}>", symbol.name)
            latex = latex.replace(f"<{key}>", f"{{{latex_name(symbol.name)}}}")
        return plain, latex

    def label(self, label: tuple[str, str], k: int) -> tuple[str, str]:
        return indexed(label, k, len(self.parameters))

    def labelled(self, label: tuple[str, str], exprs: Sequence[sp.Expr]) -> tuple[tuple[Any, sp.Expr], ...]:
        return tuple((self.label(label, k), expr) for k, expr in enumerate(exprs))

    def short(self, expr: sp.Basic) -> sp.Basic:
        """In short names. The path stays in the model, so a condition that the model makes idle is left out."""
        return self.names.short(self._relevance.reduce(thawed(expr)))

    def tidied(self, expr: sp.Expr) -> sp.Expr:
        return shortest(self.short(expr))

    def simplified(self, expr: sp.Expr) -> sp.Expr:
        """With all that is known at a law of the model."""
        return self.names.write(self._facts.reduce(expr))

    def identities(self, expr: sp.Expr) -> list[Math]:
        """What `simplified` uses of `expr` beyond algebra."""
        pairs = self.names.simplifier.identities(self._facts.reduce(expr))
        lines = (Math(self.names.unnamed(atom), self.names.short(value)) for atom, value in pairs)
        return [line for line in lines if line.left != line.right]

    def is_reduced(self, node: Mean) -> bool:
        """Whether the model makes some of its conditions idle."""
        return getattr(self._relevance.reduce(thawed(node)), "given", node.given) != node.given

    def subject(self, node: sp.Expr) -> sp.Expr:
        """A node by its name, or written out if it has none of its own."""
        node = self._relevance.reduce(thawed(node))
        short = self.names.short(node)
        return self.names.unnamed(node) if short.is_Add or short.is_Mul else short

    def change(self, node: sp.Expr) -> sp.Expr:
        return Change(self.subject(node), self.t)

    def share(self, weight: sp.Expr, node: sp.Expr) -> sp.Expr:
        """E[weight · the node's change]."""
        return weighted(self.tidied(weight), self.change(node), bool(variables_of(weight) | variables_of(node)))

    def like(self, node: Mean, f: sp.Expr) -> sp.Expr:
        """The mean of a written f under the conditions of `node`."""
        _, given, event, wrt = node.core.parts
        return Mean._applied(node.core.slots, (f, given, self.short(event), wrt), node.moved)

    def step(self, title: str, blocks: Iterable[Block], formulas: tuple[tuple[Any, sp.Expr], ...] = ()) -> Step:
        """A step that opens with a `Text`."""
        opening, *lines = blocks
        assert isinstance(opening, Text)
        definitions = self.names.where([title, *_sides([opening, *lines])], self._defined)
        return Step(title, opening.text, formulas, lines=(*lines, *where(definitions, "Here")))


def _sides(blocks: Iterable[Block]) -> Iterator[Any]:
    for block in blocks:
        yield from (block.left, block.right) if isinstance(block, Math) else [getattr(block, "text", None)]
