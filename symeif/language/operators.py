"""The operators that users write parameters and restrictions with."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import sympy as sp
from sympy.logic.boolalg import Boolean

from ..budget import deep_stack, require
from ..errors import SymEIFError
from ..numbers import as_written, exact
from ..parts import depth_of, parts_of, symbols_of, with_parts
from .comparisons import counted, is_event
from .levels import Conditions, density_of, flowing, needs_levels, with_expressions
from .nodes import (
    Indicator,
    Mean,
    Solution,
    all_operators,
    density_node,
    mean,
    mentioned,
    operators_in,
    placeholders,
    solution,
)
from .spelling import joined
from .usage import written_as
from .variables import (
    Variable,
    as_variables,
    check_namesakes,
    constants_of,
    flattened,
    is_binary,
    is_random,
    not_a_variable,
    variables_of,
)


def is_function(item: Any) -> bool:
    """Whether a user gave a Python function in place of an expression."""
    return callable(item) and not isinstance(item, sp.Basic | sp.MatrixBase)


@deep_stack()
def expression(value: Any, role: str = "The expression") -> sp.Expr:
    """A user's scalar or matrix expression, made exact, with private symbols bound in its sums and integrals."""
    if getattr(value, "ndim", 0) and getattr(value, "dtype", None) == "object":
        value = value.tolist()
    if isinstance(value, list | tuple) and value:
        value = sp.Matrix([expression(item, role) for item in value])
    if isinstance(value, sp.MatrixExpr) and not isinstance(value, sp.MatrixBase):
        value = value.as_explicit()
    if isinstance(value, sp.Basic):
        require("depth", depth_of(value), "levels in one expression", "Expand or shorten it")
    value = exact(value, role)
    if isinstance(value, sp.MatrixBase):
        return value.applyfunc(lambda entry: expression(entry, role))
    if not isinstance(value, sp.Expr):
        hint = " To condition, write E(Y, given=[...]): the bar means 'or'." if isinstance(value, sp.Or) else ""
        raise SymEIFError(
            f"{role} must be a number or an expression, not {value}. For an event, use Pr or Indicator.{hint}"
        )
    _check_symbols(value, role)
    kinds = tuple({type(part) for part in parts_of(value)})
    for wanted, change in _REWRITES.items():
        if any(issubclass(kind, wanted) for kind in kinds):
            value = with_parts(value, {}, partial(_where_of_kind, wanted, change))
    depth = max((node.core.depth for node in operators_in(value)), default=0)
    require("nesting", depth, "levels of nested operators", "Nest fewer")
    return value


def _quantity(value: Any, role: str) -> Any:
    """An expression to average. An event counts as its indicator, but not one with a bar, which may mean "given"."""
    if isinstance(value, list | tuple):
        value = [_quantity(item, role) for item in value]
    return expression(counted(value) if is_event(value) and not isinstance(value, sp.Or) else value, role)


def _check_symbols(value: sp.Expr, role: str) -> None:
    symbols = symbols_of(value)
    if any(is_random(atom) for atom in symbols):
        raise SymEIFError(f"{role} holds a sympy.stats variable. Use the symeif variable that it was built on.")
    if vectors := [s for s in symbols if isinstance(s, sp.MatrixSymbol)]:
        raise not_a_variable(vectors[0], role)
    if any(type(s) is sp.Symbol for s in symbols):
        check_namesakes(symbols, mentioned(value))


def _where_of_kind(kinds: tuple[type, ...], change: Callable[[sp.Basic], sp.Basic], part: sp.Basic) -> sp.Basic:
    return change(part) if isinstance(part, kinds) else part


def _has_operand(event: Boolean) -> bool:
    """Whether SymPy has joined a bare variable to an event, as it does for `(Y > 0) & A`."""
    return any(isinstance(part, Variable) for part in event.args)


def _with_events_counted(equation: sp.Eq | sp.Ne) -> sp.Basic:
    return equation.func(*map(counted, equation.args)) if any(map(is_event, equation.args)) else equation


def _bind(total: sp.Sum | sp.Product | sp.Integral) -> sp.Expr:
    """Write out a product or a short sum; give any other its own index, which no substitution can capture."""
    body = total.function
    for limit in total.limits:
        if len(limit) != 3:
            raise SymEIFError(f"{total} needs both of its limits.")
        index, lower, upper = limit
        if isinstance(total, sp.Product):
            if not (upper - lower).is_Integer or not -1 <= upper - lower < 200:
                raise SymEIFError(
                    f"A Product needs a known number of factors, at most 200, and {total} has {upper - lower + 1}. "
                    "If they are positive, write exp(Sum(log(...), ...))."
                )
            body = sp.Mul(*(body.xreplace({index: lower + k}) for k in range(upper - lower + 1)))
        elif isinstance(total, sp.Sum) and (upper - lower).is_Integer and 0 <= upper - lower < 50:
            body = sp.Add(*(body.xreplace({index: lower + k}) for k in range(upper - lower + 1)))
        else:
            private = Index(index.name, real=True)
            while private != index and private in body.free_symbols:
                private = Index(private.name + "'", real=True)
            body = total.func(body.xreplace({index: private}), (private, lower, upper))
    return body


_REWRITES: dict[tuple[type, ...], Callable[[sp.Basic], sp.Basic]] = {
    (sp.And, sp.Or, sp.Not): lambda part: joined(part.func, *part.args) if _has_operand(part) else part,
    (sp.Eq, sp.Ne): _with_events_counted,
    (sp.Sum, sp.Product, sp.Integral): _bind,
    (sp.Derivative, sp.Subs): lambda part: part.doit(deep=False),
}


class Index(sp.Symbol):
    """The bound symbol of a Sum or an Integral."""

    __slots__ = ()


def _conditions(given: Any) -> Iterator[Any]:
    """The variables, expressions and simple events in `given`."""
    for item in flattened(() if given is None else given):
        if isinstance(item, Mapping):
            for key, value in item.items():
                if not isinstance(key, sp.Expr) or not variables_of(key):
                    raise not_a_variable(key, "given")
                yield from _conditions(key if key == value else sp.Eq(key, counted(value)))
        elif isinstance(item, bool):
            raise _python_value(item, "given")
        elif is_event(item):
            yield from sp.And.make_args(item if item in (sp.true, sp.false) else _event(item))
        elif isinstance(item, sp.Expr) and not isinstance(item, sp.MatrixSymbol) and variables_of(item):
            yield item if isinstance(item, Variable) else expression(item, "A condition")
        else:
            raise not_a_variable(item, "Besides events such as Eq(A, 1) and X > 0, given")


def _event(item: Boolean) -> Boolean:
    indicator = expression(Indicator(item), "A condition")
    return indicator.event if isinstance(indicator, Indicator) else sp.sympify(bool(indicator))


def _python_value(value: bool, role: str) -> SymEIFError:
    return SymEIFError(
        f"{role} got the Python value {value}, so Python decided the condition before symeif saw it. Write an event "
        "on variables, such as Eq(A, 1), and join events with &, | and ~."
    )


def read_given(given: Any) -> Conditions:
    """Split `given` into its variables, the values that some of them are held at, and any other event."""
    variables: dict[Variable, None] = {}
    held: dict[Variable, sp.Expr] = {}
    events, expressions = [], []
    items = list(_conditions(given))
    check_namesakes(sp.Tuple(*items).free_symbols, mentioned(sp.Tuple(*items)))
    for item in items:
        if isinstance(item, sp.Eq) and not variables_of(item.lhs):
            item = item.reversed
        if isinstance(item, Variable):
            variables[item] = None
        elif isinstance(item, sp.Expr):
            expressions.append(item)
        elif isinstance(item, sp.Eq) and isinstance(item.lhs, Variable) and not variables_of(item.rhs):
            variable, value = item.args
            if held.setdefault(variable, value) != value or (value.is_number and value not in variable.space):
                raise SymEIFError(f"Cannot condition on {item}: it is impossible, so it has probability zero.")
            variables[variable] = None
        else:
            events.append(item)
    return with_expressions(variables, held, events, expressions)


@written_as("E(Y), E(Y, given=[W, A]) or E(Y, given=[W, Eq(A, 1)])")
def E(f: Any, given: Any = ()) -> Any:
    """The expectation E[f | given]. Variables in `given` stay free; every other variable is integrated out.

    >>> from symeif import Binary, Continuous
    >>> W, A, Y = Continuous("W"), Binary("A"), Continuous("Y")
    >>> E(E(Y, given=[W, A]).subs(A, 1))
    E[E[Y | W, A=1]]
    """
    f = _quantity(f, "The argument of E")
    variables, held, event = read_given(given)
    check_namesakes(symbols_of(f), (*variables, *variables_of(event)))
    if isinstance(f, sp.MatrixBase):
        return f.applyfunc(lambda entry: mean(entry, variables, held, event))
    return mean(f, variables, held, event)


@written_as("Pr(Y > 0), or Pr((Y > 0) & Eq(A, 1), given=[W])")
def Pr(event: Any, given: Any = ()) -> sp.Expr:
    """The probability Pr(event | given).

    >>> from symeif import Continuous
    >>> Pr(Continuous("X") <= 1)
    Pr(X <= 1)
    """
    if isinstance(event, bool):
        raise _python_value(event, "Pr")
    return E(Indicator(sp.Eq(event, 1) if is_binary(event) else event), given)


@written_as("Cov(X, Y), or Var([X, Y]) for a covariance matrix")
def Cov(f: Any, g: Any, given: Any = ()) -> Any:
    """The covariance of f and g given `given`; of two column vectors, their covariance matrix."""
    variables, held, event = read_given(given)
    f, g = (
        x - E(x, [*variables, event]) for x in (_quantity(f, "An argument of Cov"), _quantity(g, "An argument of Cov"))
    )
    return E(f * (g.T if isinstance(g, sp.MatrixBase) else g), [*variables, event]).xreplace(held)


@written_as("Var(Y), or Var(Y, given=[W, A])")
def Var(f: Any, given: Any = ()) -> Any:
    """The variance of f given `given`.

    >>> from symeif import Continuous
    >>> Var(Continuous("Y"), given=[Continuous("X")])
    Var(Y | X)
    """
    return Cov(f, f, given)


@written_as("density(Y), or density([Y, A], given=[W])")
def density(variable: Any, given: Any = ()) -> sp.Expr:
    """The density (or mass function) of one variable or a list, at those variables, given `given`.

    >>> from symeif import Continuous
    >>> E(density(Continuous("X")))
    E[p(X)]
    """
    items, conditions = list(flattened(variable)), read_given(given)
    if wrong := [x for x in items if not isinstance(x, sp.Expr) or not variables_of(x)]:
        raise not_a_variable(wrong[0], "density")
    if needs_levels(items, conditions):
        return density_of([expression(x, "The argument of density") for x in items], conditions)
    of, (variables, held, event) = as_variables(items, "density"), conditions
    if not of or set(of) & set(variables):
        raise SymEIFError("density needs at least one variable, and none that is also in given.")
    bayes = mean(Indicator(event), (*of, *variables)) / mean(Indicator(event), variables)
    return (density_node(of, variables) * bayes).xreplace(held)


@written_as("Root(E(Y - t), t), with t = sympy.Symbol('t')")
def Root(expr: Any, symbol: Any, start: Any = None) -> Any:
    """The value of `symbol` that makes `expr` zero; for lists, the column of values that makes every entry zero.

    Newton's method begins at `start`, 0 by default, which chooses among several roots.

    >>> from symeif import Continuous
    >>> t = sp.Symbol("t")
    >>> Root(E(Continuous("X") - t), t)
    Root(E[X - t], t)
    """
    several = isinstance(symbol, list | tuple | sp.MatrixBase)
    unknowns = list(symbol) if several else [symbol]
    items = map(as_written, flattened(expr))
    equations = sp.Tuple(*(expression(e.lhs - e.rhs if isinstance(e, sp.Eq) else e) for e in items))
    starts = list(start) if isinstance(start, list | tuple | sp.MatrixBase) else [start or 0] * len(unknowns)
    if not len(equations) == len(set(unknowns)) == len(unknowns) == len(starts):
        raise SymEIFError("Root needs as many equations, and as many starting values, as distinct symbols.")
    for unknown in unknowns:
        if not isinstance(unknown, sp.Symbol) or isinstance(unknown, Variable):
            raise SymEIFError(f"Root solves for plain symbols, such as sympy.Symbol('t'), not for {unknown!r}.")
        if unknown not in equations.free_symbols:
            raise SymEIFError(f"Root cannot solve for {unknown}, which is not in the equations.")
    components = solution(equations, unknowns, map(expression, starts), "root")
    return sp.ImmutableMatrix(components) if several else components[0]


@written_as("Quantile(Y, 0.5), or Quantile(Y, 0.5, given=[W])")
def Quantile(f: Any, level: Any, given: Any = ()) -> sp.Expr:
    """The smallest t with Pr(f <= t | given) >= level.

    >>> from symeif import Continuous
    >>> Quantile(Continuous("X"), 0.5)
    Quantile(X, 1/2)
    """
    f, level = expression(f, "The argument of Quantile"), expression(level, "The level")
    if isinstance(level, sp.MatrixBase):
        return level.applyfunc(lambda each: Quantile(f, each, given))
    if isinstance(f, sp.MatrixBase):
        return f.applyfunc(lambda each: Quantile(each, level, given))
    if f.is_number:
        raise SymEIFError(f"Quantile got the number {f} as its quantity. The level comes second: Quantile(Y, 0.5).")
    if level.is_number and not 0 < level < 1:
        raise SymEIFError(f"A quantile's level must lie strictly between 0 and 1, not {level}. The median's is 0.5.")
    t = next(placeholders(sp.Tuple(f, level, E(f, given)).free_symbols))
    equation = Pr(sp.Le(f, t), given) - level
    return solution([equation], [t], [0], "quantile")[0]


def is_atomic(node: Solution) -> bool:
    """Whether a quantile is of a discrete quantity: one that varies with continuous variables only by steps."""
    t = node.unknowns[0]
    inner = [n for n in all_operators(node.equations[0]) if t in n.free_symbols]
    if not inner or not all(isinstance(n, Mean) for n in inner):
        return False
    # Its bound symbol is a slot of each mean, which may have renamed it.
    events = ((n, event) for n in inner for event in n.integrand.atoms(sp.Rel) if constants_of(event))
    return all(flowing(side) <= {*n.given} for n, event in events for side in event.args)
