"""Prepares a parameter's integrands for the rules of identification."""

from typing import Any

import sympy as sp

from ...language.nodes import Indicator, Operator, Solution, all_operators
from ...language.operators import is_atomic
from ...language.variables import variables_of
from ...numbers import entries
from ..reading.patterns import NoRule


def check_no_steps(expr: Any) -> None:
    """A quantile of a discrete variable is a step function, which averaging over covariates would disguise."""
    nodes = all_operators(sp.Tuple(*entries(expr)))
    if any(isinstance(node, Solution) and node.is_quantile and is_atomic(node) for node in nodes):
        raise NoRule


def multiplied_out(f: sp.Expr, powers: bool = True) -> sp.Expr:
    """`f` as a sum of products, with its operators, constants and denominators kept whole, and perhaps its powers."""
    f = f.replace(sp.Piecewise, _as_sum)
    below = [part for part in f.atoms(sp.Pow) if part.exp.is_negative]
    below += [part for part in f.atoms(sp.Add) if not variables_of(part)]
    whole = {part: sp.Dummy(real=True) for part in (*f.atoms(Operator, Indicator, sp.Integral, sp.Sum), *below)}
    terms = sp.expand(f.xreplace(whole), multinomial=powers, power_exp=False, power_base=False, log=False)
    return terms.xreplace({t: part for part, t in whole.items()})


def _as_sum(*cases: sp.Tuple) -> sp.Expr:
    events = [event for _, event in cases]
    return sp.Add(*(x * Indicator(event & ~sp.Or(*events[:k])) for k, (x, event) in enumerate(cases)))
