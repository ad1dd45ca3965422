"""Finds out why a value is undefined at a law: the innermost part of the expression that has no finite value."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import gmpy2
import sympy as sp

from ..errors import SymEIFError, Undefined, UndefinedInTail
from ..integration import graph as g
from ..integration.integrate import roughly
from ..language.nodes import Density, Indicator, Mean, Operator, mean
from ..language.variables import Continuous, in_order, is_binary, variables_of
from .law import Law
from .lowering import Lowering

Context = Callable[[sp.Expr], sp.Expr]  # puts an expression where a part stands, with the averages around it
Test = Callable[[sp.Expr], bool]


@contextmanager
def explained(
    expr: sp.Basic, law: Law, lower: Lowering, point: Mapping[sp.Symbol, sp.Expr] | None = None
) -> Iterator[None]:
    """Gives an `Undefined` that is raised inside its true cause, if that lies in `expr`, a scalar or a Tuple."""
    try:
        yield
    except UndefinedInTail:
        raise
    except Undefined:
        values = {g.symbol(s): lower(value) for s, value in (point or {}).items()}

        def fails(part: sp.Expr) -> bool:
            try:
                return not gmpy2.is_finite(roughly(lower(part), {**law.inputs, **values}, 6))
            except SymEIFError:
                return False

        for entry in expr if isinstance(expr, sp.Tuple | sp.MatrixBase) else [expr]:
            if fails(entry) and (cause := _cause(entry, lambda part: part, fails)):
                raise Undefined(cause) from None
        raise


def _cause(part: sp.Expr, around: Context, fails: Test) -> str | None:
    """Why `part` is undefined, given that it is."""
    for inner, context in _inside(part):
        if inner.args and fails(around(context(inner))):
            if isinstance(part, Mean) and inner is part.integrand and fails(around(context(_harmless(part)))):
                break
            return _cause(inner, lambda expr: around(context(expr)), fails)  # noqa: B023
    if isinstance(part, Mean | Density):
        if isinstance(part, Mean) and not fails(around(_within(part)(_harmless(part)))):
            return f"{part} is undefined at this law, because {part.integrand} is not finite at some of its values."
        return _impossible(part)
    if part.is_Pow and part.exp.is_negative and (part.exp.is_integer or not fails(around(part.base**-part.exp))):
        return (
            f"The expression divides by {part.base}, which is zero at this law or at this point. Use a law under which "
            "it is not, or leave those values out with a Piecewise."
        )
    if part.is_Pow or isinstance(part, sp.log):
        needs = "not be negative" if part.is_Pow else "be positive"
        return f"{part} is undefined at this law, because {part.args[0]} must {needs}, and is not always so."
    if isinstance(part, sp.Piecewise):
        return f"No case of {part} holds at some values that this law gives. End it with a case (value, True)."
    if isinstance(part, sp.Function):
        return f"{part} is undefined at this law, because its argument leaves the function's domain."
    return None


def _inside(part: sp.Expr) -> Iterator[tuple[sp.Expr, Context]]:
    """The parts of a part, each with the context that says where it counts."""
    if isinstance(part, Operator):
        yield from ((value, lambda expr: expr) for value in part.moved.values())
        if isinstance(part, Mean):
            yield part.integrand, _within(part)
    elif isinstance(part, sp.Piecewise):
        for k, (value, _) in enumerate(part.args):
            yield value, _as_case(part, k)
    elif isinstance(part, Indicator):
        sides = (side for relation in part.atoms(sp.Rel) for side in relation.args)
        yield from ((side, lambda expr: expr) for side in sorted(sides, key=str))
    elif isinstance(part, sp.Add | sp.Mul | sp.Pow | sp.Function | sp.Max | sp.Min):
        switches = [x for x in part.args if isinstance(x, Indicator) or is_binary(x)] if part.is_Mul else []
        yield from ((inner, lambda expr: sp.Mul(expr, *switches)) for inner in part.args if isinstance(inner, sp.Expr))


def _within(node: Mean) -> Context:
    return lambda expr: mean(expr, node.given, node.moved, node.event)


def _as_case(whole: sp.Piecewise, k: int) -> Context:
    return lambda expr: sp.Piecewise(*((expr if j == k else 0, c) for j, (_, c) in enumerate(whole.args)), (0, True))


def _harmless(node: Mean) -> sp.Expr:
    """An integrand whose mean is undefined only if the node's condition is impossible."""
    averaged = [v for part in (node.event, node.integrand) for v in in_order(variables_of(part) - set(node.given))]
    return Indicator(averaged[0] > 0) if averaged else sp.S.One


def _impossible(node: Mean | Density) -> str:
    if shifted := [f"{v} at {x}" for v, x in node.moved.items() if isinstance(v, Continuous) and variables_of(x)]:
        return (
            f"{node} is needed with {' and '.join(shifted)}, which is sometimes outside the support of the law, given "
            "the other conditions. Shift only the values that stay inside, with a Piecewise, or use a wider law."
        )
    held = [f"{v} = {node.moved[v]}" for v in node.given if v in node.moved]
    held += [str(node.event)] if isinstance(node, Mean) and node.event != sp.true else []
    free = ", ".join(str(v) for v in node.given if v not in node.moved)
    if not held:
        return f"{node} is needed at values of {free} that have probability zero, outside the support of the law."
    return (
        f"{node} conditions on {' and '.join(held)}, which has probability zero at this law"
        + (f" for some values of {free}, so positivity fails. " if free else ". ")
        + "Use a law under which that is possible, or a point inside its support."
    )
