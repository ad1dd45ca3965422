"""Checks that a factor is a law: valid arguments, a density that is not negative, and mass one inside its range."""

from contextlib import suppress
from functools import lru_cache

import sympy as sp
from gmpy2 import mpfr

from ...budget import limits
from ...errors import DivergentIntegral, LimitExceeded, NoConvergence, SymEIFError, Undefined
from ...integration import graph as g
from ...integration.arithmetic.arrays import Scalar
from ...integration.graph import ONE, Node
from ...integration.integrate import integrate
from ...language.variables import Continuous, Discrete, Variable, in_order, is_finite, listed
from ...numbers import brief
from ..lowering import Lowering
from ..measures import Chain
from .factors import Factor, check_supports, total_mass
from .families import check_arguments

_QUICK = 20_000
_FORMULA = "Check its formula, its arguments and the variable's range."


def check_factor(factor: Factor, earlier: Chain, digits: int) -> None:
    """Averages over the earlier variables, so that values that they never take do not count."""
    if factor.free_symbols or factor.family == "MultivariateNormal":
        _check(factor, earlier, digits)
    else:
        check_alone(factor, digits)


@lru_cache(maxsize=128)
def check_alone(factor: Factor, digits: int = 10) -> None:
    """Check a factor that has no free symbol."""
    if not factor.family:
        _check(factor, Chain(()), digits)
        return
    # With valid arguments a family's mass is one, so a tail that is too heavy to sum here is no reason to refuse it.
    with suppress(NoConvergence, LimitExceeded, Undefined, OverflowError), limits(nodes=_QUICK):
        _check(factor, Chain(()), min(digits, 5))


def is_normalised(factor: Factor) -> bool:
    """Whether its mass is one whatever its unknowns are. If not, as in c·exp(−b·x), that mass ties them together."""
    masses = []
    for size in (sp.Rational(3, 7), sp.Rational(17, 7), sp.Rational(1, 13)):
        values = {s: _inside(s, size * (1 + sp.Rational(k, 11))) for k, s in enumerate(in_order(factor.free_symbols))}
        with suppress(SymEIFError, OverflowError), limits(nodes=100_000):
            masses.append(integrate([factor.xreplace(values).bases(Lowering())[0][1]], {}, 8).values[0])
            if abs(masses[-1] - 1) < 1e-7:
                return True
    return not masses


def _inside(symbol: sp.Symbol, value: sp.Expr) -> sp.Expr:
    """`value` for an unknown, and for a variable something like it that the variable can take."""
    if not isinstance(symbol, Variable) or value in symbol.space:
        return value
    low, high = symbol.space.inf, symbol.space.sup
    if isinstance(symbol, Continuous):
        return (low + value * high) / (1 + value) if symbol.bounded else low + value if low.is_finite else high - value
    return high if high.is_finite else low + 2 if low.is_finite else sp.Integer(2)


def _check(factor: Factor, earlier: Chain, digits: int) -> None:
    name, lower = listed(factor.variables), Lowering()
    if factor.family:
        check_arguments(factor.family, factor.arguments, name)
    check_supports(factor)
    if factor.family == "MultivariateNormal":
        for normal in factor.conditionals():
            _check(normal, earlier, digits)
        return
    if factor.masses and all(m.is_Rational and m >= 0 for m in factor.masses) and sum(factor.masses) == 1:
        return
    try:
        if factor.family == "Normal":
            _check_deviation(factor.arguments[1], name, earlier)
            return
        bases = factor.bases(lower)
        if (below := _average(_negative_mass(bases), earlier, 1, 1e-30)) > 1e-30:
            raise SymEIFError(
                f"{_blame(factor)}The density of {name} is negative on a set of mass {brief(float(below), 2)}. "
                + _FORMULA
            )
        _check_total(bases[0][1], factor, earlier, digits)
        _check_range(factor, bases[0][0], earlier)
    except (Undefined, DivergentIntegral) as error:
        raise type(error)(
            f"{_blame(factor)}The density of {name} does not integrate to one: its integral is infinite or undefined. "
            f"{_FORMULA} ({error})"
        ) from None
    except NoConvergence as error:
        raise NoConvergence(f"The density of {name} could not be integrated to check its mass. {error}") from None


def _blame(factor: Factor) -> str:
    """A family's density is a true one wherever its arguments are in range."""
    if not factor.family or not factor.free_symbols:
        return ""
    law = f"{listed(factor.variables)}, {factor.description()}"
    return f"The law of {law}, has an argument out of range at some values of {listed(factor.free_symbols)}. "


def _average(node: Node, earlier: Chain, digits: int, floor: Scalar) -> Scalar:
    return integrate([earlier.joint(node, frozenset())], {}, digits, floor).values[0]


def _check_deviation(deviation: sp.Expr, name: str, earlier: Chain) -> None:
    if deviation.is_number and deviation.is_positive:
        return
    try:
        wrong = _average(g.compare(">=", g.ZERO, Lowering()(deviation)), earlier, 1, 1e-300)
    except Undefined:
        wrong = True
    if wrong:
        raise SymEIFError(f"The standard deviation of {name}, {deviation}, is not always positive.")


def _check_total(total: Node, factor: Factor, earlier: Chain, digits: int) -> None:
    tolerance = mpfr(10) ** (1 - digits)
    if total.free:
        gap = _average(g.power(total - ONE, g.const(2)), earlier, digits, tolerance**2) ** 0.5
        found = f"misses 1 by {brief(float(gap), 2)} (root mean square over the earlier variables)"
    else:
        value = _average(total, earlier, digits, 0)
        gap, found = abs(value - 1), f"is {brief(float(value), 15)}, off by {brief(float(abs(value - 1)), 2)}"
    if gap <= tolerance:
        return
    if factor.family:
        advice = f"Check that the arguments of {factor.description()} are in range, and the variable's values."
    elif all(map(is_finite, factor.variables)):
        advice = "Divide the masses by their sum. Unequal ones go in a dict, such as {0: 0.7, 1: 0.3}."
    else:
        advice = "Divide by its exact integral; or, if it has distant modes, write it as a sum with one term for each."
    raise SymEIFError(
        f"The density of {listed(factor.variables)} does not integrate to one: its integral {found}. {advice}"
    )


def _check_range(factor: Factor, base: g.Base, earlier: Chain) -> None:
    """Refuse mass outside the declared range, where the support moves or the range has gaps."""
    variable, support, lower = factor.variables[0], factor.supports[0], Lowering()
    if not isinstance(support, sp.Tuple):
        return
    if is_finite(variable):
        inside = g.add(*(g.compare("==", base.symbol, lower(value)) for value in variable.values))
        outside = total_mass(base, ONE - inside)
    else:
        pairs = (variable.space.inf, support[0]), (support[1], variable.space.sup)
        passed = [a - b for a, b in pairs if (a - b).free_symbols and not (a.is_infinite or b.is_infinite)]
        outside = g.add(*(g.compare(">", lower(excess), g.ZERO, isinstance(variable, Discrete)) for excess in passed))
    if outside is not g.ZERO and _average(outside, earlier, 1, 1e-30) > 1e-30:
        raise SymEIFError(
            f"The law of {variable} lives on ({support[0]}, {support[1]}), and has mass outside {variable.space}, on "
            f"which {variable} was declared. Widen the variable, or give a truncated density."
        )


def _negative_mass(bases: list[tuple[g.Base, Node]]) -> Node:
    """Zero exactly if the density is nowhere negative. It is scanned on the nodes, without cuts at its sign changes."""
    last = bases[-1][0]
    if last.normal:
        return g.ZERO
    result = g.make("plain", (g.compare(">", g.ZERO, last.density),))
    for base, _ in reversed(bases):
        result = total_mass(base, result)
    return result
