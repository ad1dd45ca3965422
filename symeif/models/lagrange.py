"""First-order conditions of the KL projection, derived by SymPy from a Lagrangian.

The projection of Q maximises ∫ log p dQ over the model. Each restriction states its Lagrangian; the numeric solver
compiles the solution found here.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import sympy as sp
from sympy.printing.printer import Printer

from ..calculus.derivatives import partial
from ..language.nodes import Indicator
from ..language.variables import Variable, variables_of
from ..laws.lowering import Feasible
from ..printing.operators import Style

_P, _Q, _NU = sp.symbols("p q nu", cls=sp.Dummy)


@dataclass(frozen=True)
class FirstOrderConditions:
    """One part of a projection. `conditions` and `solution` hold equations; `remark` says what they do not."""

    title: str
    lagrangian: sp.Expr | None
    conditions: tuple[sp.Eq, ...]
    solution: tuple[sp.Eq, ...]
    remark: str = ""


def applied(name: str, variables: Sequence[sp.Symbol]) -> sp.Expr:
    """name(variables), or the bare name if there are none."""
    return sp.Function(name)(*variables) if variables else sp.Symbol(name)


def _with_bar(call: sp.Expr, printer: Printer, exp: str | None = None) -> str:
    style = Style(printer)
    arguments = list(map(style, call.args))
    text = style.call(call.name, style.listed(arguments[: call.own]), arguments[call.own :])
    return f"{text}^{{{exp}}}" if exp else text


def conditional(name: str, own: Sequence[Variable], given: Sequence[Variable]) -> sp.Expr:
    """The density name(own | given)."""
    if not given:
        return applied(name, own)
    return sp.Function(name, own=len(own), _latex=_with_bar, _sympystr=_with_bar)(*own, *given)


def averaged(integrand: sp.Expr, given: Sequence[Variable]) -> sp.Expr:
    """∫ integrand · q(given), which weighs a factor's problems at all values of its parents."""
    return over(integrand * applied("q", given), given) if given else integrand


def over(integrand: sp.Expr, variables: Sequence[Variable]) -> sp.Expr:
    return sp.Integral(integrand, *variables) if variables else integrand


def equal(left: sp.Expr, right: Any = 0) -> sp.Eq:
    return sp.Eq(left, right, evaluate=False)


def multipliers(count: int, given: Sequence[Variable] = ()) -> list[sp.Expr]:
    """ξ for display."""
    return [applied("xi" if count == 1 else f"xi_{k + 1}", given) for k in range(count)]


@lru_cache
def _stationary(count: int) -> tuple[list[sp.Dummy], sp.Expr, sp.Expr, sp.Expr]:
    """With c_k for ξ_k·g_k: the Lagrangian's integrand, its derivative in p, and q / p where that vanishes."""
    pulls = [sp.Dummy("c") for _ in range(count)]
    integrand = _Q * sp.log(_P, evaluate=False) - _NU * _P + sp.Add(*pulls) * _P
    derivative = partial(integrand, _P)
    line = sp.Add(*(term * _P for term in derivative.args))
    return pulls, integrand, derivative, _Q / line.xreplace({_P: 0}) * -partial(line, _P)


def tilt_ratio(moments: Sequence[sp.Expr], xi: Sequence[sp.Expr]) -> tuple[sp.Expr, sp.Expr]:
    """dQ*/dQ under the moments, and the dual objective's integrand log(dQ/dQ*).

    Multiplying the stationarity condition by p and integrating shows that ν is the mass of Q, here 1.
    """
    pulls, _, _, ratio = _stationary(len(moments))
    denominator = ratio.xreplace({_NU: 1, **{c: x * m for c, x, m in zip(pulls, xi, moments)}})
    # If g is unbounded, a denominator near zero means that its far zero has come within reach: then refuse early.
    bare = denominator.xreplace(dict.fromkeys(denominator.atoms(Indicator), sp.Dummy()))
    feasible = Feasible(denominator, 0 if all(v.bounded for v in variables_of(bare)) else sp.Rational(1, 64))
    return 1 / feasible, sp.log(feasible, evaluate=False)


def conditional_density(
    title: str, own: Sequence[Variable], given: Sequence[Variable], moments: Sequence[sp.Expr] = (), remark: str = ""
) -> FirstOrderConditions:
    """The conditions for a density p of `own` given `given`, free but for conditional moments."""
    p, q, nu = conditional("p", own, given), conditional("q", own, given), applied("nu", given)
    xi = multipliers(len(moments), given)
    pulls, _, derivative, ratio = _stationary(len(moments))
    names = {_P: p, _Q: q, _NU: nu, **{c: x * m for c, x, m in zip(pulls, xi, moments)}}
    mass, means = over(p, own), [over(m * p, own) for m in moments]
    lagrangian = over(q * sp.log(p), own) - nu * (mass - 1) + sp.Add(*(x * m for x, m in zip(xi, means)))
    return FirstOrderConditions(
        title,
        averaged(lagrangian, given),
        (equal(derivative.xreplace(names)), equal(mass, 1), *map(equal, means)),
        (equal(nu, 1), equal(p, (_Q / ratio).xreplace({**names, _NU: sp.S.One}))),
        remark,
    )
