"""One expression as Python or as R."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational
from sympy.logic.boolalg import Boolean, BooleanAtom

from ...errors import SymEIFError
from ...language.nodes import Indicator
from ...printing.formulas import plain
from .arguments import Input, Inputs
from .languages import Language, R

_REWRITTEN: dict[type, Callable[..., sp.Expr]] = {
    sp.factorial: lambda n: sp.gamma(n + 1, evaluate=False),
    sp.binomial: lambda n, k: sp.factorial(n, evaluate=False) / (sp.factorial(k) * sp.factorial(n - k)),
    sp.beta: lambda a, b=None: sp.gamma(a) * sp.gamma(b or a) / sp.gamma(a + (b or a)),
    sp.Heaviside: lambda x, half=sp.S.Half: Indicator(x > 0) + half * Indicator(sp.Eq(x, 0)),
    sp.KroneckerDelta: lambda a, b: Indicator(sp.Eq(a, b)),
}


@dataclass(frozen=True)
class Writer:
    """Writes with the `names` of the inputs, of which the `functions` are called and the others are values."""

    language: Language
    inputs: Inputs
    names: Mapping[Input, str]
    functions: Collection[Input]
    indices: Mapping[sp.Symbol, str] = field(default_factory=dict)

    @property
    def taken(self) -> set[str]:
        return {*self.names.values(), *self.indices.values()}

    def __call__(self, expr: sp.Basic) -> str:
        if expr in self.indices:
            return self.indices[expr]
        if use := self.inputs.use(expr):
            item, arguments = use
            return self.names[item] + (f"({', '.join(map(self, arguments))})" if item in self.functions else "")
        if isinstance(expr, sp.Add):
            return " ".join(self.terms(expr))
        if isinstance(expr, sp.Mul) and (guard := _guard(expr)):
            return self.call("choose", guard.event, expr / guard, sp.S.Zero)
        if isinstance(expr, sp.Mul) or (isinstance(expr, sp.Pow) and expr.exp.is_Rational and expr.exp < 0):
            return self._quotient(expr)
        if isinstance(expr, sp.Pow):
            if expr.exp == sp.S.Half:
                return self.call("sqrt", expr.base)
            return self._tight(expr.base) + self.language.power + self._tight(expr.exp)
        if isinstance(expr, sp.Rational):
            return str(expr) if max(abs(expr.p), expr.q) < 2**53 else repr(float(expr))
        if isinstance(expr, sp.Integral | sp.Sum):
            return self._total(expr)
        if expr in (sp.pi, sp.oo, -sp.oo, sp.nan) or isinstance(expr, BooleanAtom):
            return "-" * (expr == -sp.oo) + self.language.constants[str(expr).lstrip("-")]
        return self._event(expr) if isinstance(expr, Boolean) else self._function(expr)

    def terms(self, expr: sp.Expr) -> list[str]:
        """Its terms with their signs, added before subtracted."""
        terms = sorted(expr.as_ordered_terms(), key=lambda term: bool(term.as_coeff_Mul()[0] < 0))
        first, *rest = (f"({self(term)})" if term.is_Add else self(term) for term in terms)
        return [first, *(f"- {text[1:]}" if text[0] == "-" else f"+ {text}" for text in rest)]

    def call(self, name: str, *arguments: sp.Basic | str) -> str:
        """A call of one of SymPy's functions, or else of a helper."""
        head = self.language.functions.get(name, self.language.prefix + name)
        head = f"base::{head}" if self.language is R and head in self.taken else head
        return f"{head}({', '.join(x if isinstance(x, str) else self(x) for x in arguments)})"

    def _tight(self, expr: sp.Expr) -> str:
        loose = isinstance(expr, sp.Add | sp.Mul | sp.Pow) or (expr.is_Number and not (expr.is_Integer and expr >= 0))
        return f"({self(expr)})" if loose else self(expr)

    def _quotient(self, expr: sp.Expr) -> str:
        number, rest = expr.as_coeff_Mul()
        top, bottom = abs(number).as_numer_denom()
        above, below = [top] * (top != 1), [bottom] * (bottom != 1)
        for factor in rest.as_ordered_factors():
            if factor.is_Pow and factor.exp.is_Rational and factor.exp < 0:
                below.append(factor.base if factor.exp == -1 else sp.Pow(factor.base, -factor.exp, evaluate=False))
            else:
                above.append(factor)
        first, second = (" * ".join(f"({self(x)})" if x.is_Add else self(x) for x in side) for side in (above, below))
        alone = len(below) == 1 and not (below[0].is_Mul or (below[0].is_Rational and not below[0].is_Integer))
        return "-" * bool(number < 0) + (first or "1") + (f" / {second}" if alone else f" / ({second})" * bool(below))

    def _event(self, event: Boolean) -> str:
        if isinstance(event, Relational):
            return f"{self(event.lhs)} {event.rel_op} {self(event.rhs)}"
        if isinstance(event, sp.And | sp.Or):
            return (" & " if isinstance(event, sp.And) else " | ").join(f"({self(part)})" for part in event.args)
        if isinstance(event, sp.Not):
            return self.language.negation.format(f"({self(event.args[0])})")
        if isinstance(event, sp.Contains):
            return self(event.args[1].as_relational(event.args[0]))
        return self(event.to_nnf(simplify=False))

    def _function(self, expr: sp.Basic) -> str:
        name = type(expr).__name__.lower()
        if isinstance(expr, Indicator):
            return self.call("indicator", expr.event)
        if isinstance(expr, sp.Piecewise):
            (value, event), *rest = expr.args
            return self.call("choose", event, value, sp.Piecewise(*rest) if rest else sp.nan)
        if isinstance(expr, sp.Max | sp.Min):
            return self.call(name, expr.args[0], expr.func(*expr.args[1:]))
        if expr.func in _REWRITTEN:
            return f"({self(_REWRITTEN[expr.func](*expr.args))})"
        if isinstance(expr, sp.Function) and name in self.language.functions:
            return self.call(name, *expr.args)
        if isinstance(expr, sp.Expr) and expr.is_number and expr.is_real:
            return f"({float(expr)!r})"
        raise SymEIFError(
            f"The formula holds {plain(expr)}, which symeif cannot write in this language. "
            "Use .lambdify(law) or .evaluate(law, at) for its values."
        )

    def _total(self, total: sp.Integral | sp.Sum) -> str:
        *inner, (index, lower, upper) = total.limits
        if isinstance(total, sp.Sum) and lower.is_infinite:
            raise SymEIFError(f"symeif cannot write code for {plain(total)}, a sum with no first term. Use .lambdify.")
        body = total.func(total.function, *inner) if inner else total.function
        name = self.language.identifier(index.name)
        while name in self.taken:
            name += "_"
        inside = replace(self, indices={**self.indices, index: name})
        function = self.language.closure.format(name, inside(body))
        breaks = self.language.vector.format(", ".join(map(self, dict.fromkeys(_breaks(body, index)))))
        return self.call("sum" if isinstance(total, sp.Sum) else "integral", function, lower, upper, breaks)


def _guard(product: sp.Mul) -> Indicator | None:
    """A factor that is a condition on a nuisance, where another may be undefined if that fails. 0 × NaN is not 0."""
    risky = sp.Tuple(
        *product.atoms(sp.log), *(x for x in product.atoms(sp.Pow) if not (x.exp.is_Integer and x.exp > 0))
    )
    steps = (x for x in product.args if isinstance(x, Indicator))
    return next((step for step in steps if step.atoms(AppliedUndef) & risky.atoms(AppliedUndef)), None)


def _breaks(body: sp.Expr, index: sp.Symbol) -> Iterator[sp.Expr]:
    """The values of the index at which `body` jumps or has a corner, where a linear equation gives them."""
    bound = {x for total in body.atoms(sp.Integral, sp.Sum) for x in total.variables}
    gaps = [relation.lhs - relation.rhs for relation in body.atoms(Relational)]
    gaps += [corner.args[0] for corner in body.atoms(sp.Abs, sp.sign, sp.Heaviside)]
    gaps += [a - b for corner in body.atoms(sp.Max, sp.Min) for a in corner.args for b in corner.args]
    for gap in sorted(gaps, key=sp.default_sort_key):
        rest, moving = gap.as_independent(index, as_Add=True)
        rate, power = moving.as_independent(index, as_Add=False)
        if power == index and bound.isdisjoint(gap.free_symbols):
            yield -rest / rate
