"""The lines of a "where" list."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import singledispatch
from typing import Any

import sympy as sp

from ...language.hazards import Increment
from ...language.nodes import Core, Density, Mean, Operator, Solution
from ...language.phrases import Phrase, joined
from ...language.variables import Discrete
from ...printing import hazards
from ...printing.display import Math
from ...printing.formulas import plain
from ...printing.operators import as_covariance, ranked
from ..stating.formula import name_of

Short = Callable[[sp.Basic], Any]


def is_linear(node: Solution) -> bool:
    return node.kind not in ("root", "quantile")


@singledispatch
def spelled(node: Operator, short: Short) -> sp.Expr:
    """A node with the short names of the nuisances inside it. It is for display only."""
    return _with_parts(node, short, tuple(map(short, node.core.parts)))


def _with_parts(node: Operator, short: Short, parts: tuple[sp.Basic, ...]) -> sp.Expr:
    return node._applied(node.core.slots, parts, {slot: short(value) for slot, value in node.moved.items()})


@spelled.register
def _(node: Mean, short: Short) -> sp.Expr:
    _, given, event, wrt = node.core.parts
    event = short(event)
    if pair := as_covariance(node):
        centred = [f - Mean._applied(node.core.slots, (f, given, event, wrt), {}) for f in map(short, pair)]
        return _with_parts(node, short, (centred[0] * centred[-1], given, event, wrt))
    return _with_parts(node, short, (short(node.integrand), given, event, wrt))


@spelled.register
def _(node: Solution, short: Short) -> sp.Expr:
    parts = ranked(node)
    equations = [spelled(parts[0], short) - short(parts[1])] if parts else map(short, node.equations)
    return _with_parts(node, short, (sp.Tuple(*equations), *node.core.parts[1:]))


def stated(node: sp.Expr) -> sp.Expr | Phrase:
    """A density in words, since its symbol would only repeat the name."""
    if not isinstance(node, Density):
        return node
    given = [sp.Eq(v, node.moved[v], evaluate=False) if v in node.moved else v for v in node.given]
    given.sort(key=lambda condition: isinstance(condition, sp.Eq))
    return Phrase(
        *(("the derivative in ", joined(node.wrt), " of ") if node.wrt else ()),
        "the mass function of " if all(isinstance(v, Discrete) for v in node.of) else "the density of ",
        joined(node.of),
        *((" given ", joined(given)) if given else ()),
    )


def equation(expr: sp.Expr) -> sp.Eq:
    """expr = 0, with a number on the right."""
    number, left = expr.as_coeff_Add()
    sign = -1 if all(term.could_extract_minus_sign() for term in sp.Add.make_args(left)) else 1
    return sp.Eq(sign * left, -sign * number, evaluate=False)


def solved(labels: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol], exprs: Iterable[sp.Expr]) -> list[Math]:
    equations = list(map(equation, exprs))
    if len(labels) == 1:
        return [Math(labels[0], Phrase("the ", unknowns[0], " that solves ", equations[0]))]
    head = Math(sp.Tuple(*labels), Phrase("the ", sp.Tuple(*unknowns), " that solves"))
    return [head, *(Math(e.lhs, e.rhs, indented=True) for e in equations)]


def names_in(side: sp.Basic) -> Iterator[tuple[str, sp.Basic]]:
    """Each part of one side of a line that may need a definition, with its name."""
    if isinstance(side, Phrase | Core):
        yield from (pair for part in side.parts for pair in names_in(part))
    elif isinstance(side, sp.Basic):
        if (name := name_of(side)) or isinstance(side, Increment):
            yield name or plain(side).partition("(")[0], side
        yield from (pair for part in side.args for pair in names_in(part))


def legend(part: sp.Basic) -> list[Math]:
    """The meaning of a piece of notation."""
    return [Math(*sides) for sides in hazards.legend(part)] if isinstance(part, Increment) else []
