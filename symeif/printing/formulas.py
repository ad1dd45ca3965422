"""Whole formulas in plain text and in LaTeX, with terms and factors in the order that a person writes them."""

from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.printer import Printer
from sympy.printing.str import StrPrinter

from ..language.hazards import Increment
from ..language.nodes import Density, Indicator
from ..language.variables import Discrete, Variable, constants_of, variables_of
from .break_lines import EMS, ems
from .text import elided, latex_name, natural

_WIDEST = EMS * 0.8  # of a fraction, a root or an exponent, none of which can be broken


def is_negative(term: sp.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0].is_extended_negative)


def _is_backward(factor: sp.Expr) -> bool:
    """Whether it is a residual the wrong way round, as m − X is."""
    return factor.is_Add and all(is_negative(t) == bool(variables_of(t)) and not t.is_number for t in factor.args)


def _rank(factor: sp.Expr) -> float:
    """Constants, variables and indicators, weights, residuals, densities, and last what acts on all to its right."""
    base = factor.base if factor.is_Pow else factor
    if isinstance(base, sp.Integral | sp.Sum):
        return 8
    if hasattr(base, "rank"):
        return float(base.rank)
    if isinstance(base, sp.Derivative):
        return _rank(base.expr)
    if not variables_of(factor):
        return 0 if factor.is_number else 1 if base.is_Symbol else 1.5
    if isinstance(base, sp.log | Increment):
        return 7
    if isinstance(base, Density) or (isinstance(base, AppliedUndef) and base.name in ("p", "q")):
        return 6
    if isinstance(base, Variable | Indicator) or isinstance(1 - base, Variable):
        return 2
    if not base.is_Add:
        return 3
    observed = any(isinstance(term, Variable | Indicator) for term in base.args)
    return 5.5 if any(x.is_Add for t in base.args for x in sp.Mul.make_args(t)) else 5 if observed else 4


def _name(factor: sp.Expr) -> list[str | int]:
    return natural(getattr(factor.base if factor.is_Pow else factor, "name", ""))


def _shortened(factors: list[sp.Expr], texts: list[str], dots: str) -> list[str]:
    """Elides A0 ⋯ A9, and also π₁(L0) ⋯ π₁₀(L0, …, L9), where each function takes the start of one history."""
    calls = [f for f in factors if isinstance(f, AppliedUndef)]
    history = max((call.args for call in calls), key=len, default=())
    names = [f.name if f in calls and f.args == history[: len(f.args)] else text for f, text in zip(factors, texts)]
    return elided(texts, dots, names)


def _quotient(expr: sp.Expr) -> tuple[str, list[sp.Expr], list[sp.Expr]]:
    """A product's sign, and its factors above and below the line."""
    number, rest = expr.as_coeff_Mul()
    factors = [_familiar(f) if f.is_Pow else f for f in sp.Mul.make_args(rest)]
    if is_negative(number) and (backward := next(filter(_is_backward, factors), None)) is not None:
        number, factors[factors.index(backward)] = -number, -backward
    top, bottom = abs(number).as_numer_denom()
    above, below = [top] * (top != 1), [bottom] * (bottom != 1)
    for factor in sorted(factors, key=lambda f: (_rank(f), _name(f), sp.default_sort_key(f))):
        if factor.is_Pow and is_negative(factor.exp) and factor.exp.is_Rational:
            below.append(factor.base if factor.exp == -1 else sp.Pow(factor.base, -factor.exp, evaluate=False))
        else:
            above.append(factor)
    return "-" * is_negative(number), above, below


def _familiar(power: sp.Pow) -> sp.Expr:
    """(X − m)² for (m − X)², and expit(z) for 1/(1 + exp(−z))."""
    if power.exp.is_Integer and power.exp < 0 and power.base.is_Add and isinstance(tail := power.base - 1, sp.exp):
        return sp.Function("expit")(-tail.args[0]) ** -power.exp
    return sp.Pow(-power.base, power.exp) if power.exp.is_even and _is_backward(power.base) else power


def _log_odds(call: sp.log) -> sp.Expr | None:
    """logit(x) for log(x/(1 − x))."""
    top, bottom = sp.fraction(call.args[0])
    return sp.Function("logit")(top) if top + bottom == 1 else None


def _place(term: sp.Expr) -> tuple[Any, ...]:
    """Random before constant, weighted residuals first, added before subtracted, and c₁ before c₂."""
    factors = sp.Mul.make_args(term.as_coeff_Mul()[1])
    named = sorted(natural(f.name) for f in factors if f in constants_of(term))
    if isinstance(term, Variable):
        return -1000, False, [], False, 0
    return -len(variables_of(term)), is_negative(term), named, max(map(_rank, factors)) != 6, -_residuals(term)


def _residuals(term: sp.Expr) -> int:
    return sum(factor.is_Add and _rank(factor) >= 5 for factor in sp.Mul.make_args(term))


class _Shared:
    """What the two printers have in common."""

    _print: Any
    _print_Function: Any
    listed: Any

    def _print_Add(self, expr: sp.Expr, order: Any = None) -> str:
        terms = sorted(expr.as_ordered_terms(), key=_place)
        if any(isinstance(term, Variable) for term in terms):  # a residual, as in Y − μ(W) − ψ·(A − ν(W))
            terms.sort(key=lambda term: not isinstance(-term if is_negative(term) else term, Variable | AppliedUndef))
        if len(terms) == 2 and terms[1] == 1 and (terms[0].has(sp.exp) or isinstance(terms[0], AppliedUndef)):
            terms.reverse()
        texts = [f"({self._print(term)})" if term.is_Add else self._print(term) for term in terms]
        texts.insert(0, texts.pop(next((k for k, text in enumerate(texts) if text[0] != "-"), 0)))
        return texts[0] + "".join(f" - {text[1:].lstrip()}" if text[0] == "-" else f" + {text}" for text in texts[1:])

    def _print_log(self, call: sp.log, **options: Any) -> str:
        if (odds := _log_odds(call)) is not None:
            return str(self._print(odds, **options))
        return str(getattr(super(), "_print_log", self._print_Function)(call, **options))

    def _arguments(self, call: sp.Function, bar: str) -> str:
        """A function's arguments, with a bar after those of a conditional density."""
        texts, own = [self._print(argument) for argument in call.args], getattr(call, "bar", None)
        return str(self.listed(texts) if own is None else self.listed(texts[:own]) + bar + self.listed(texts[own:]))

    def _measures(self, integral: sp.Integral) -> tuple[list[str], list[str]]:
        """The variables that an integral with no limits sums over, and those that it integrates over."""
        summed = [v for v in integral.variables if isinstance(v, Discrete)]
        return [self._print(v) for v in summed], [self._print(v) for v in integral.variables if v not in summed]


class _Latex(_Shared, LatexPrinter):
    """Keeps every name as text, and spells what is too wide in a way that can be broken."""

    def listed(self, items: list[str]) -> str:
        return ", ".join(elided(items, r"\dots"))

    def _deal_with_super_sub(self, string: str, style: str = "plain") -> str:
        return latex_name(string)

    def _hprint_Function(self, name: str) -> str:
        return str(LatexPrinter()._hprint_Function(name))  # one of SymPy's own, such as sin

    def _print_Mod(self, call: sp.Mod, exp: str | None = None) -> str:
        return rf"\left({super()._print_Mod(call)}\right)" + (f"^{{{exp}}}" if exp else "")

    def _print_Rational(self, number: sp.Rational) -> str:
        return str(super()._print_Rational(number)).replace(r"\frac", r"\tfrac")

    def _print_Dummy(self, symbol: sp.Dummy) -> str:
        return latex_name(symbol.name)

    def _print_AppliedUndef(self, call: AppliedUndef, exp: str | None = None) -> str:
        inside = self._arguments(call, r" \;\middle|\; ")
        return rf"{latex_name(call.name)}{{\left({inside}\right)}}" + (f"^{{{exp}}}" if exp else "")

    def _print_Function(self, call: sp.Expr, exp: str | None = None) -> str:
        write = self._print_AppliedUndef if isinstance(call, AppliedUndef) else super()._print_Function
        return str(write(call, exp))

    def _print_Derivative(self, derivative: sp.Derivative) -> str:
        call, variables = derivative.expr, derivative.variables
        if not isinstance(call, AppliedUndef):
            return str(super()._print_Derivative(derivative))
        if len(call.args) == 1:
            return self._print_AppliedUndef(sp.Function(call.name + "'" * len(variables))(*call.args))
        return "".join(rf"\partial_{{{self._print(v)}}} " for v in variables) + self._print_AppliedUndef(call)

    def _print_Tuple(self, items: sp.Tuple) -> str:
        return rf"\left({self.listed([self._print(item) for item in items])}\right)"

    def _product(self, factors: list[sp.Expr], alone: bool = True) -> str:
        texts = []
        for k, factor in enumerate(factors, 1):
            open_ended = k < len(factors) and _rank(factor) == 8
            loose = isinstance(factor, sp.Add | sp.Mul | sp.Piecewise) and (len(factors) > 1 or not alone)
            text = self._print(factor)
            texts.append(rf"{{\left({text}\right)}}" if loose or open_ended else text)
        product, *rest = _shortened(factors, texts, r"\cdots") or ["1"]
        for text in rest:
            digits = text[0].isdigit() or (product.isdigit() and text.startswith(r"\mathbf{1}"))
            product += (r" \cdot " if digits else r"\, ") + text
        return product

    def _print_Mul(self, expr: sp.Expr) -> str:
        sign, above, below = _quotient(expr)
        above.sort(key=lambda f: _rank(f) + isinstance(f, Indicator) / 2)
        if not below:
            return sign + self._product(above, alone=False)
        if len(below) == 1 and below[0].is_Integer and any(f.is_Add or isinstance(f, Indicator) for f in above):
            number = above.pop(0) if above[0].is_Integer else 1
            return sign + self._product([number / below[0], *above])
        # A weight times a residual, as in A/π · (Y − μ).
        apart = len(above) > 1 and not above[-2].is_number and above[-1].is_Add and variables_of(above[-1])
        if not apart and above and above[-1].is_Add:  # a long bracket, or one with fractions, stands beside the line
            bracket = self._print(above[-1])
            apart = r"\frac" in bracket or ems(bracket) > _WIDEST
        residual = r"\, " + self._product([above.pop()], alone=False) if apart else ""
        top, bottom = self._product(above), self._product(below)
        if max(ems(top), ems(bottom)) <= _WIDEST:
            return rf"{sign}\frac{{{top}}}{{{bottom}}}{residual}"
        return rf"{sign}{self._product(above, alone=False)}{residual} \Big/ \left[{bottom}\right]"

    def _print_Pow(self, power: sp.Pow) -> str:
        if (familiar := _familiar(power)) != power:
            return str(self._print(familiar))
        if power.exp.is_Rational and power.exp.is_negative:
            return self._print_Mul(power)
        text = str(super()._print_Pow(power)).replace(r"^{\tfrac", r"^{\frac")
        if ems(text) > _WIDEST and power.exp.is_Rational:
            return rf"\left({self._print(power.base)}\right)^{{{power.exp}}}"
        return text

    def _print_ExpBase(self, call: sp.exp, exp: str | None = None) -> str:
        inside = self._print(call.args[0])
        if ems(inside) < 6 and "frac" not in inside:
            return str(super()._print_ExpBase(call, exp))
        return rf"\exp{{\left({inside}\right)}}" + (f"^{{{exp}}}" if exp else "")

    def _print_Integral(self, integral: sp.Integral) -> str:
        if any(len(limit) > 1 for limit in integral.limits):
            return str(super()._print_Integral(integral)).replace(r"\int\limits", r"\int")
        summed, integrated = self._measures(integral)
        head = rf"\sum_{{{self.listed(summed)}}} " * bool(summed) + r"\int " * bool(integrated)
        body = self._print(integral.function)
        body = rf"\left({body}\right)" if integral.function.is_Add or body[0] == "-" else body
        return head + body + "".join(rf"\,{d}" for d in elided([f"d{x}" for x in integrated], r"\cdots"))


class _Plain(_Shared, StrPrinter):
    def listed(self, items: list[str]) -> str:
        return ", ".join(elided(items, "..."))

    def _print_Function(self, call: sp.Function) -> str:
        return f"{call.func.__name__}({self._arguments(call, ' | ')})"

    def _print_Mul(self, expr: sp.Expr) -> str:
        sign, *sides = _quotient(expr)
        top, bottom = (
            "*".join(_shortened(side, [self.parenthesize(f, PRECEDENCE["Mul"]) for f in side], "...")) for side in sides
        )
        return sign + (top or "1") + (f"/({bottom})" if len(sides[1]) > 1 else f"/{bottom}" if bottom else "")

    def _print_Pow(self, power: sp.Pow, rational: bool = False) -> str:
        familiar = _familiar(power)
        return str(super()._print_Pow(power, rational) if familiar == power else self._print(familiar))

    def _print_Derivative(self, derivative: sp.Derivative) -> str:
        return "(" + "".join(f"d/d{x} " for x in derivative.variables) + f"{self._print(derivative.expr)})"

    def _print_Dummy(self, symbol: sp.Dummy) -> str:
        return str(symbol.name)

    def _print_Equality(self, equation: sp.Eq) -> str:
        return f"{self._print(equation.lhs)} = {self._print(equation.rhs)}"

    def _print_Unequality(self, relation: sp.Ne) -> str:
        return f"{self._print(relation.lhs)} ≠ {self._print(relation.rhs)}"

    def _print_Integral(self, integral: sp.Integral) -> str:
        if any(len(limit) > 1 for limit in integral.limits):
            return str(super()._print_Integral(integral))
        summed, integrated = self._measures(integral)
        head = f"Σ_{{{self.listed(summed)}}} " * bool(summed) + "∫ " * bool(integrated)
        tail = "".join(f" {d}" for d in elided([f"d{x}" for x in integrated], "..."))
        return f"{head}{self.parenthesize(integral.function, 45)}{tail}"


def printer_like(printer: Printer) -> Printer:
    """Our printer for the format of one of SymPy's."""
    return printer if isinstance(printer, _Shared) else _Latex() if isinstance(printer, LatexPrinter) else _Plain()


def latex(expr: Any) -> str:
    return str(_Latex().doprint(expr))


def plain(expr: sp.Basic) -> str:
    return str(_Plain().doprint(expr))
