"""Operators as a statistician writes them, in plain text and in LaTeX."""

from collections.abc import Iterable, Mapping
from functools import singledispatch
from typing import Any

import sympy as sp
from sympy.core.relational import Relational
from sympy.printing.latex import LatexPrinter
from sympy.printing.printer import Printer

from ..language.levels import as_density, given_expressions
from ..language.nodes import Density, Indicator, Mean, Solution
from ..language.variables import Discrete, Variable, variables_of
from .formulas import printer_like
from .text import latex_name, natural


def _between(event: sp.And) -> tuple[Relational, Relational] | None:
    """a < f and f ≤ b, if the event is such an interval."""
    rising = [x.reversed if isinstance(x, sp.Gt | sp.Ge) else x for x in event.args]
    if len(rising) == 2 and all(isinstance(x, sp.Lt | sp.Le) for x in rising):
        return next(((a, b) for a, b in (rising, rising[::-1]) if a.rhs == b.lhs), None)
    return None


class Style:
    """Writes the inside of an operator our way, whichever printer meets it."""

    def __init__(self, printer: Printer) -> None:
        self.printer = printer_like(printer)

    @property
    def tex(self) -> bool:
        return isinstance(self.printer, LatexPrinter)

    def __call__(self, expr: sp.Basic) -> str:
        if isinstance(expr, sp.And) and self.tex and (between := _between(expr)):
            return self(between[0]) + self(between[1]).removeprefix(self(between[1].lhs))
        if isinstance(expr, sp.And | sp.Or):
            word = ", " if isinstance(expr, sp.And) else r" \text{ or } " if self.tex else " or "
            parts = sorted(expr.args, key=str)
            return word.join(f"({self(x)})" if isinstance(x, sp.And | sp.Or) else self(x) for x in parts)
        if isinstance(expr, sp.Eq):
            turned = isinstance(expr.rhs, Variable) and isinstance(expr.lhs, Indicator)
            return "=".join(map(self, expr.args[::-1] if turned else expr.args))
        return str(self.printer._print(expr))

    def listed(self, items: list[str]) -> str:
        return str(self.printer.listed(items))

    def call(self, name: str, inside: str, given: list[str] | None = None, brackets: str = "()") -> str:
        if given:
            inside += (r" \;\middle|\; " if self.tex else " | ") + self.listed(given)
        if not self.tex:
            return f"{name}{brackets[0]}{inside}{brackets[1]}"
        head = {"E": r"\mathbb{E}", "p": "p", "q": "q"}.get(name, rf"\operatorname{{{name}}}")
        return rf"{head}{{\left{brackets[0]}{inside}\right{brackets[1]}}}"


class Copy(sp.Symbol):
    """A variable of an independent copy of the observation, for printing."""

    __slots__ = ()

    def _latex(self, printer: Printer) -> str:
        return "{" + latex_name(self.name[:-1]) + "}'"


def expectation(f: sp.Expr) -> sp.Expr:
    """E[f] for display, whatever f is."""
    return Mean._applied((), (f, sp.Tuple(), sp.true, sp.Tuple()), {})


def write(node: sp.Expr, printer: Printer) -> str:
    return _write(node, Style(printer))


def _slots(node: Mean | Density, variables: Any, style: Style, names: dict[sp.Symbol, sp.Symbol]) -> list[str]:
    """Free variables first, covariates before discrete ones; then those held at a value."""
    moved = node.moved
    ordered = sorted(variables, key=lambda v: natural(v.name))
    ordered.sort(key=lambda v: (v in moved, isinstance(v, Discrete) and len(v.values or ()) == 2))
    return [f"{style(names.get(v, v))}={style(moved[v])}" if v in moved else style(v) for v in ordered]


def _differentiated(node: Mean | Density, text: str, style: Style) -> str:
    if style.tex:
        if isinstance(node, Density) and len(node.core.slots) == 1 and text.startswith("p{"):
            return "p" + "'" * len(node.wrt) + text[1:]
        partials = "".join(rf"\partial_{{{style(v)}}}" for v in node.wrt)
        return rf"\left({partials} {text}\right)" if node.wrt else text
    return "(" + "".join(f"d/d{v} " for v in node.wrt) + f"{text})" if node.wrt else text


@singledispatch
def _write(node: sp.Expr, style: Style) -> str:
    raise NotImplementedError(f"Printing has no rule for {type(node).__name__}.")


@_write.register
def _(node: Indicator, style: Style) -> str:
    return rf"\mathbf{{1}}{{\left\{{{style(node.event)}\right\}}}}" if style.tex else f"1{{{style(node.event)}}}"


def _uncentred(factor: sp.Expr, outer: Mean) -> sp.Expr | None:
    """f, if the factor is f − E[f] under the conditions of `outer`."""
    for node in factor.atoms(Mean):
        if (node.given, node.event, node.wrt) == (outer.given, outer.event, ()) and factor + node == node.integrand:
            return node.integrand
    return None


def as_covariance(node: Mean) -> list[sp.Expr] | None:
    """The one or two quantities that `node` is the variance or the covariance of."""
    f = node.integrand
    factors = [f.base] if f.is_Pow and f.exp == 2 else f.args if f.is_Mul and len(f.args) == 2 else []
    found = [_uncentred(factor, node) for factor in factors]
    return found if found and None not in found else None


class _Inside:
    """How the inside of a mean is written: with primes if it is over a second copy of the observation."""

    def __init__(self, node: Mean, style: Style, arguments: Iterable[sp.Symbol] = ()) -> None:
        self.style, (levels, event) = style, given_expressions(node)
        plain = {slot: value for slot, value in node.moved.items() if not isinstance(slot, Variable)}
        # A derivative in a plain symbol is taken before any symbol gets its value.
        self.later = plain if any(not isinstance(s, Variable) and s not in arguments for s in node.wrt) else {}
        self.values = {slot: value for slot, value in plain.items() if slot not in self.later}
        self.names: dict[sp.Basic, sp.Basic] = {}
        if self.later:
            levels, event = {}, node.event
        if self.values.keys() - levels.keys() - set(arguments):
            inner = (variables_of(node.integrand) | variables_of(node.event)) - (set(node.given) - node.moved.keys())
            self.names = {v: Copy(v.name + "'", real=True) for v in inner | (node.moved.keys() & set(node.given))}
        held = [f"{self(x, values=False)}={style(x)}" if self.names else style(x) for x in levels.values()]
        self.given = held + _slots(node, node.given, style, self.names) + [self(event)] * (event != sp.true)

    def __call__(self, expr: sp.Basic, values: bool = True) -> str:
        return self.style(expr.xreplace({**self.names, **(self.values if values else {})}))


def _taken_at(text: str, values: Mapping[sp.Symbol, sp.Expr], style: Style) -> str:
    at = ", ".join(f"{style(slot)}={style(value)}" for slot, value in values.items())
    return text if not values else rf"{text}\Big|_{{{at}}}" if style.tex else f"{text[:-1]} at {at})"


@_write.register
def _(node: Mean, style: Style) -> str:
    if (density := as_density(node)) and not density[1]:
        show = _Inside(node, style, density[0])
        of = ",".join(show(quantity, values=False) for quantity in density[0].values())
        return f"p_{{{of}}}" + style.call("p", ", ".join(style(node.arguments[t]) for t in density[0]), show.given)[1:]
    show, factors = _Inside(node, style), sp.Mul.make_args(node.integrand)
    if all(isinstance(factor, Indicator) for factor in factors):
        text = style.call("Pr", ", ".join(show(factor.event) for factor in factors), show.given)
    elif pair := as_covariance(node):
        text = style.call("Var" if len(pair) == 1 else "Cov", ", ".join(map(show, pair)), show.given)
    else:
        text = style.call("E", show(node.integrand), show.given, "[]")
    return _taken_at(_differentiated(node, text, style), show.later, style)


def ranked(quantile: sp.Basic) -> tuple[Mean, sp.Expr] | None:
    """For a quantile of f: Pr(f ≤ t) at its bound symbol t, and its level."""
    if not (isinstance(quantile, Solution) and quantile.is_quantile):
        return None
    level, chance = quantile.equations[0].as_independent(*quantile.unknowns, as_Add=True)
    event = chance.integrand.event if isinstance(chance, Mean) and isinstance(chance.integrand, Indicator) else None
    return (chance, -level) if isinstance(event, sp.Le) and event.rhs in quantile.unknowns else None


@_write.register
def _(node: Density, style: Style) -> str:
    given, of = _slots(node, node.given, style, {}), _slots(node, node.of, style, {})
    if all(isinstance(v, Discrete) and v in node.moved for v in node.of):
        return _differentiated(node, style.call("Pr", ", ".join(of), given), style)
    text = style.call("p", ", ".join(style(node.arguments[v]) for v in node.of), given)
    if any(v in node.moved for v in node.of):
        names = ",".join(map(style, node.of))
        text = (f"p_{{{names}}}" if style.tex or len(node.of) > 1 else f"p_{names}") + text[1:]
    return _differentiated(node, text, style)


@_write.register
def _(node: Solution, style: Style) -> str:
    if parts := ranked(node):
        (chance, level), show = parts, _Inside(parts[0], style)
        f = chance.integrand.event.lhs
        if own := variables_of(level) & variables_of(f) - set(chance.given):
            show.names |= {v: Copy(v.name + "'", real=True) for v in own}
        return style.call("Quantile", f"{show(f)}, {style(level)}", show.given)
    if len(node.unknowns) == 1:
        return style.call("Root", f"{style(node.equations[0])}, {style(node.unknowns[0])}")
    equations, unknowns = (", ".join(map(style, part)) for part in (node.equations, node.unknowns))
    text = style.call("Root", f"[{equations}], [{unknowns}]")
    return f"{{{text}_{{{node.index + 1}}}}}" if style.tex else f"{text}[{node.index}]"
