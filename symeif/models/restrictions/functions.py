"""Unknown functions that a block can profile out point by point, such as g in E[Y | W, A] = βA + g(W)."""

from collections.abc import Iterable

import sympy as sp
from sympy.core.function import AppliedUndef

from ...calculus.derivatives import partial
from ...errors import NoClosedForm
from ...language.functions import slope_of
from ...language.nodes import all_atoms, mean, rewrite, solution
from ...language.variables import Variable, variables_of
from ..blocks import Pointwise


class Standing(sp.Symbol):
    """The value of an unknown function at its arguments, which point by point is an unknown number."""

    __slots__ = ()


def stand_ins(expr: sp.Basic, given: Iterable[Variable]) -> dict[sp.Expr, sp.Symbol]:
    """A symbol for each unknown function in `expr`."""
    calls = sorted(all_atoms(expr, AppliedUndef), key=str)
    for call in calls:
        if (
            len(set(call.args) & set(given)) < len(call.args)
            or slope_of(call.func)
            or sum(other.func == call.func for other in calls) > 1
        ):
            raise NoClosedForm(f"{call} is not always of the same conditioning variables.")
    return {call: Standing(call.func.__name__, real=True) for call in calls}


def replaced(expr: sp.Expr, values: dict[sp.Expr, sp.Expr]) -> sp.Expr:
    """`expr` with function calls replaced, inside operators too."""
    return rewrite(expr, lambda part: values.get(part, part)) if values else expr


def minimisers(loss: sp.Expr, calls: dict[sp.Expr, sp.Symbol]) -> list[Pointwise]:
    """The functions that minimise the mean of `loss`, each as a root at every value of its arguments."""
    if not calls:
        return []
    arguments = common_arguments(call.args for call in calls)
    return _roots([mean(partial(loss, symbol), arguments) for symbol in calls.values()], calls, arguments)


def zeros(errors: list[sp.Expr], calls: dict[sp.Expr, sp.Symbol]) -> list[Pointwise]:
    """The functions that make `errors` zero: by least squares, unless there is exactly one equation for each value."""
    arguments = common_arguments(call.args for call in calls)
    if len(errors) == len(calls) and variables_of(sp.Tuple(*errors)) <= set(arguments):
        return _roots(errors, calls, arguments)
    return minimisers(sp.Add(*(error**2 for error in errors)), calls)


def _roots(
    equations: list[sp.Expr], calls: dict[sp.Expr, sp.Symbol], arguments: tuple[Variable, ...]
) -> list[Pointwise]:
    values = solution(equations, calls.values(), [sp.S.Half] * len(calls), "root")
    return [Pointwise(symbol, arguments, value) for symbol, value in zip(calls.values(), values)]


def common_arguments(lists: Iterable[Iterable[Variable]]) -> tuple[Variable, ...]:
    first, *others = map(tuple, lists)
    if any(set(other) != set(first) for other in others):
        raise NoClosedForm("The unknown functions of one factor do not share their arguments.")
    return first
