"""Turns an expression of the language into a graph, under a measure: one rule a kind of node."""

from collections.abc import Callable, Iterable, Mapping
from functools import reduce, singledispatch
from typing import Any

import sympy as sp
from gmpy2 import mpq
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from ..budget import deep_stack
from ..calculus.discrete_quantiles import ranking
from ..calculus.level_sets import implicit_level, level_derivatives, strata, written_out
from ..errors import SymEIFError
from ..integration import graph as g
from ..integration.arithmetic.arrays import NAMED
from ..integration.graph import ONE, ZERO, Node
from ..integration.quadrature.breaks import peak
from ..integration.quadrature.charts import log_shape
from ..language.functions import slope_of
from ..language.levels import level_sets
from ..language.nodes import Density, Indicator, Mean, Solution, density_node, digest, mean
from ..language.variables import Continuous, Discrete, Variable, variables_of
from ..language.walker import Walker
from .measures import Measure, Single


def symbols(items: Iterable[sp.Symbol]) -> frozenset[Node]:
    return frozenset(map(g.symbol, items))


class Feasible(sp.Function):
    """Its first argument, which must exceed its second: Lagrange multipliers that make it less are out of bounds."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.One


class Lowering:
    """Call it on an expression. `values` gives graphs for plain symbols, such as a model's unknowns.

    If `guarded`, a regression is undefined where its moved arguments have density zero, even if its formula is not.
    `known` gives graphs for whole expressions, and for an undefined function a function of its arguments' graphs.
    """

    def __init__(
        self,
        measure: Measure | None = None,
        values: Mapping[sp.Symbol, Node] | None = None,
        guarded: bool = True,
        known: Mapping[sp.Symbol | sp.FunctionClass, Any] | None = None,
    ) -> None:
        self._measure, self.guarded, self.known = measure, guarded, dict(known or {})
        self.values = {g.symbol(name): value for name, value in (values or {}).items()}
        self._walk = Walker(self._graph)

    def __call__(self, expr: sp.Basic) -> Node:
        with deep_stack():
            return g.substitute(self.open(expr), self.values) if self.values else self.open(expr)

    def open(self, expr: sp.Basic) -> Node:
        """The graph with every plain symbol left free."""
        return self._walk(expr)

    def _graph(self, expr: sp.Basic) -> Node:
        return self.known[expr] if expr in self.known else _lower(expr, self)

    @property
    def measure(self) -> Measure:
        if self._measure is None:
            raise SymEIFError("A law's density must be explicit: it cannot use E, Pr or density.")
        return self._measure

    def conditional(
        self, top: Node, bottom: Node, node: Mean | Density, wrt: Iterable[sp.Symbol] | None = None
    ) -> Node:
        """top / bottom with the derivatives of `node` taken, or only those in `wrt`, at its arguments."""
        top, bottom, common = g.cancel(top, bottom)
        result = g.ratio(top, bottom)
        for variable in node.wrt if wrt is None else wrt:
            result = g.slope(result, g.symbol(variable))
        if self.guarded:  # as separate factors, so that a chain can still be summed out one variable at a time
            moved = symbols(v for v in node.given if v in node.moved)
            result = g.mul(result, *(g.guard(factor) for factor in common if not moved.isdisjoint(factor.free)))
        return g.substitute(result, {g.symbol(slot): self.open(value) for slot, value in node.moved.items()})


@singledispatch
def _lower(expr: sp.Expr, lower: Lowering) -> Node:
    if isinstance(expr, sp.Expr) and expr.is_number and expr.is_extended_real:
        return g.make("number", (), expr)
    raise SymEIFError(f"symeif cannot evaluate {expr}: it has no rule for a {type(expr).__name__}.")


@_lower.register
def _(expr: sp.Rational, lower: Lowering) -> Node:
    return g.const(mpq(expr.p, expr.q))


@_lower.register
def _(expr: sp.Symbol, lower: Lowering) -> Node:
    return g.symbol(expr)


@_lower.register
def _(expr: sp.Add, lower: Lowering) -> Node:
    constant, rest = expr.as_coeff_Add()
    scale, shape = rest.as_coeff_Mul()
    if isinstance(shape, sp.erf) and abs(scale) == abs(constant):  # a probit's tail, without cancellation
        return lower.open(constant * sp.erfc(-scale / constant * shape.args[0], evaluate=False))
    if scale == -constant and _is_tail(shape) and shape not in lower.known:  # and any other probability's
        return lower.open(constant * _complement(shape))
    for size, event in (term.as_coeff_Mul() for term in expr.args):  # and its residual's
        for chance in (-term / size for term in expr.args if isinstance(event, Indicator) and term.has(Mean)):
            if _is_curve(chance) and chance not in lower.known:
                residual = g.where(lower.open(event), lower.open(_complement(chance)), -lower.open(chance))
                return lower.open(size) * residual + lower.open(expr - size * event + size * chance)
    below = [factor.base for factor in sp.Mul.make_args(shape) if factor.is_Pow and factor.exp == -1]
    if constant and len(below) == 1 and below[0].is_Add and below[0].has(sp.exp):  # and a logit's
        return (lower.open(constant) * lower.open(below[0]) + lower.open(rest * below[0])) / lower.open(below[0])
    return g.add(*map(lower.open, expr.args))


def _is_tail(expr: sp.Expr) -> bool:
    """Whether it is the probability of an inequality."""
    chance = isinstance(expr, Mean) and not expr.wrt and isinstance(expr.integrand, Indicator)
    return chance and isinstance(expr.integrand.event, sp.Lt | sp.Le | sp.Gt | sp.Ge)


def _is_curve(expr: sp.Expr) -> bool:
    """Whether it is a distribution function at a threshold that may lie far out on either side."""
    if not _is_tail(expr) or expr.free_symbols <= set(expr.given):
        return False
    return any(isinstance(v, Continuous) and v.space == sp.S.Reals for v in variables_of(expr.integrand))


def _complement(chance: Mean) -> sp.Expr:
    return mean(Indicator(~chance.integrand.event), chance.given, chance.moved, chance.event)


@_lower.register
def _(expr: sp.Mul, lower: Lowering) -> Node:
    return g.mul(*map(lower.open, expr.args))


@_lower.register
def _(expr: sp.Pow, lower: Lowering) -> Node:
    base = lower.open(expr.base)
    if expr.exp.is_Rational and expr.exp.q == 2:
        return g.power(g.function("sqrt", base), g.const(expr.exp.p))
    return g.power(base, lower.open(expr.exp))


_REWRITTEN: dict[Any, Callable[..., sp.Expr]] = {
    sp.factorial: lambda n: sp.gamma(n + 1, evaluate=False),
    sp.binomial: lambda n, k: sp.factorial(n, evaluate=False) / (sp.factorial(k) * sp.factorial(n - k)),
    sp.beta: lambda a, b=None: sp.gamma(a) * sp.gamma(b or a) / sp.gamma(a + (b or a)),
    sp.sign: lambda x: Indicator(x > 0) - Indicator(x < 0),
    sp.Heaviside: lambda x, half=sp.S.Half: Indicator(x > 0) + half * (Indicator(x >= 0) - Indicator(x > 0)),
    sp.KroneckerDelta: lambda a, b: Indicator(sp.Eq(a, b)),
    sp.Mod: lambda a, b: a - b * sp.floor(a / b),
    sp.frac: lambda x: x - sp.floor(x),
    sp.re: lambda x: x,
    sp.conjugate: lambda x: x,
    sp.im: lambda x: sp.S.Zero,
}
_RENAMED = {sp.Abs: "abs", sp.ceiling: "ceil", sp.loggamma: "loggamma"}


@_lower.register
def _(expr: AppliedUndef, lower: Lowering) -> Node:
    if expr.func in lower.known:
        return lower.known[expr.func](*map(lower.open, expr.args))
    if (slope := slope_of(expr.func)) is None:
        raise SymEIFError(f"{expr} has no value. If it is an unknown function of a model, pass that model.")
    x, arguments = sp.Symbol(f"x@{expr.func.name}", real=True), list(expr.args)
    at, arguments[slope.position] = arguments[slope.position], x
    derivative = g.slope(lower.open(slope.primitive(*arguments)), g.symbol(x))
    return g.substitute(derivative, {g.symbol(x): lower.open(at)})


@_lower.register
def _(expr: sp.Function, lower: Lowering) -> Node:
    if isinstance(expr, sp.DiracDelta):
        raise SymEIFError(f"{expr} is a point mass, which has no value. Write it as a density or a probability.")
    if expr.func in _REWRITTEN:
        return lower.open(_REWRITTEN[expr.func](*expr.args))
    name = expr.func.__name__
    return g.function(name if name in NAMED else _RENAMED.get(expr.func, expr.func), *map(lower.open, expr.args))


@_lower.register
def _(expr: Feasible, lower: Lowering) -> Node:
    return g.positive(lower.open(expr.args[0]), float(expr.args[1]))


@_lower.register(sp.Max)
@_lower.register(sp.Min)
def _(expr: sp.Expr, lower: Lowering) -> Node:
    name = "max" if isinstance(expr, sp.Max) else "min"
    return reduce(lambda a, b: g.function(name, a, b), map(lower.open, expr.args))


@_lower.register
def _(expr: sp.Piecewise, lower: Lowering) -> Node:
    result = g.ratio(ZERO, ZERO)
    for value, condition in reversed(expr.args):
        result = g.where(lower.open(condition), g.ratio(ZERO, ZERO) if value is sp.nan else lower.open(value), result)
    return result


@_lower.register
def _(expr: Relational, lower: Lowering) -> Node:
    if isinstance(expr, sp.Eq | sp.Ne):
        equal = g.compare("==", lower.open(expr.lhs), lower.open(expr.rhs))
        return equal if isinstance(expr, sp.Eq) else g.weight(ONE - equal)
    discrete = all(isinstance(v, Discrete) for v in variables_of(expr)) and bool(variables_of(expr))
    return g.compare(">" if expr.rel_op in "<>" else ">=", lower.open(expr.gts), lower.open(expr.lts), discrete)


@_lower.register
def _(expr: sp.logic.boolalg.Boolean, lower: Lowering) -> Node:
    if isinstance(expr, sp.logic.boolalg.BooleanAtom):
        return ONE if expr else ZERO
    if isinstance(expr, sp.And):
        return g.mul(*map(lower.open, expr.args))
    if isinstance(expr, sp.Or | sp.Not):
        neither = g.mul(*(ONE - lower.open(event) for event in expr.args))
        return g.weight(neither if isinstance(expr, sp.Not) else ONE - neither)
    if isinstance(expr, sp.Contains):
        return lower.open(expr.args[1].as_relational(expr.args[0]))
    return lower.open(expr.to_nnf(simplify=False))


@_lower.register
def _(expr: Indicator, lower: Lowering) -> Node:
    return lower.open(expr.event)


@_lower.register
def _(expr: Mean, lower: Lowering) -> Node:
    if level_sets(expr):
        *atoms, (top, bottom) = ([lower.open(part) for part in stratum] for stratum in strata(expr))
        for above, below in reversed(atoms):
            top, bottom = g.where(g.support(below), above, top), g.where(g.support(below), below, bottom)
        return lower.conditional(top, bottom, expr)
    if (
        level_derivatives(expr)
        and (simpler := written_out(expr, expr.moved)) is not None
        and not simpler.has(sp.DiracDelta)
    ):
        return lower.open(simpler)
    if implicit := implicit_level(expr):
        return _on_level_set(expr, *implicit, lower)
    body, event, given = lower.open(expr.integrand), lower.open(expr.event), symbols(expr.given)
    bottom = lower.measure.joint(event, given) if given or event is not ONE else ONE
    result = lower.conditional(lower.measure.joint(body * event, given), bottom, expr)
    return g.weight(result) if g.weight(body) is body and not expr.wrt else result


def _on_level_set(node: Mean, x: Variable, quantity: sp.Expr, t: sp.Symbol, f: sp.Expr, lower: Lowering) -> Node:
    """E[f · δ(S − t) | V], as a sum over the roots in x of S = t, and the node's further derivatives of that."""
    others = (variables_of(quantity) | {*node.given}) - {x}
    first, last = (None if end.is_infinite else lower.open(end) for end in (x.space.inf, x.space.sup))
    level = lower.open(quantity) - g.symbol(t)
    base = g.Base(g.symbol(x), lower.open(density_node([x], others)), first, last, level=level)
    body = lower.open(mean(f, {x, *others})) / g.function("abs", g.slope(level, g.symbol(x)))
    given, wrt = symbols(node.given), list(node.wrt)
    wrt.remove(t)
    top, bottom = lower.measure.joint(g.integral(base, body), given), lower.measure.joint(ONE, given) if given else ONE
    return lower.conditional(top, bottom, node, wrt)


@_lower.register
def _(expr: Density, lower: Lowering) -> Node:
    given = symbols(expr.given)
    bottom = lower.measure.joint(ONE, given) if given else ONE
    result = lower.conditional(lower.measure.joint(ONE, given | symbols(expr.of)), bottom, expr)
    return g.weight(result) if not expr.wrt else result


@_lower.register
def _(expr: Solution, lower: Lowering) -> Node:
    if ranked := ranking(expr):
        return lower.open(ranked.value)
    name = str(expr) if expr.is_quantile else f"{', '.join(map(str, expr.unknowns))} in Root"
    # Private symbols, since the measure may have unknowns of the same names.
    equations = sp.Tuple(*expr.equations)
    private = {unknown: sp.Symbol(f"{unknown}@{digest(equations)}", real=True) for unknown in expr.unknowns}
    system = g.System(tuple(map(g.symbol, private.values())), expr.kind, name)
    lowered = [lower.open(equation) for equation in equations.xreplace(private)]
    return g.solve(system, lowered, list(map(lower.open, expr.start)))[expr.index]


@_lower.register(sp.Integral)
@_lower.register(sp.Sum)
def _(expr: sp.Integral | sp.Sum, lower: Lowering) -> Node:
    result = lower.open(expr.function)
    for index, *limits in expr.limits:
        ends = [None if end.is_infinite else lower.open(end) for end in limits]
        result = flat_integral(result, g.symbol(index), ends[0], ends[1], isinstance(expr, sp.Sum))
    return result


def flat_integral(body: Node, x: Node, lower: Node | None, upper: Node | None, counting: bool = False) -> Node:
    """The integral of `body` against length, or its sum. On an unbounded range, the body itself says where to look."""
    if lower is None or upper is None or counting:
        return g.integral(g.Base(x, body, lower, upper, counting=counting), ONE)
    first, last = g.function("min", lower, upper), g.function("max", lower, upper)
    return g.where(g.compare(">=", upper, lower), ONE, -ONE) * g.integral(g.Base(x, ONE, first, last), body)


def distribution(x: Node, density: Node, lower: Node | None, upper: Node | None) -> Single:
    """A continuous factor, recognised as normal if its log density is quadratic."""
    bell = peak(log_shape(density, x), x) if lower is None and upper is None else None
    return Single(g.Base(x, density, lower, upper, normal=bell))
