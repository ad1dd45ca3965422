"""The term of an influence function that each nuisance gives, and that is lost if it is treated as known.

A derivation loses one by not differentiating the parameter in that nuisance. An estimating function loses one if its
mean moves with the nuisance, as that of plain inverse weighting does with the propensity.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import sympy as sp

from ...calculus.derivatives import partial
from ...calculus.frozen import frozen
from ...calculus.gradient import gradient
from ...calculus.martingales import written_out
from ...errors import SymEIFError
from ...language.nodes import Mean, Operator, all_operators, operators_in, rewrite
from ...symbolic.gradients import point_masses, without_ties

Nuisance = tuple[sp.Expr, ...]  # one function, at each of its arguments
_MOST_NUISANCES = 10


def in_parameter(psi: sp.Expr) -> Iterator[tuple[Nuisance, sp.Expr]]:
    """Each of a parameter's nuisances with its term, outer ones first."""

    def term_of(nuisance: Nuisance) -> sp.Expr:
        held = rewrite(psi, lambda part: _frozen(part) if part in nuisance else part)
        return gradient(psi).total - gradient(held).total

    yield from _terms([node for node in reversed(all_operators(psi)) if node != psi], term_of)


def in_candidate(candidate: sp.Expr, parameters: Sequence[sp.Expr]) -> Iterator[tuple[Nuisance, sp.Expr]]:
    """Each of an estimating function's nuisances with its term."""
    plain = written_out(candidate)

    def term_of(nuisance: Nuisance) -> sp.Expr:
        return gradient(frozen(plain).xreplace({frozen(node): node for node in nuisance})).total

    nodes = [node for node in operators_in(plain) if node not in parameters and not _has_residual(plain, node)]
    yield from _terms(nodes, term_of)


def _has_residual(candidate: sp.Expr, node: Operator) -> bool:
    """Whether a regression is there to centre its outcome. Then estimating it would mend any slip in their weight."""
    if not isinstance(node, Mean) or partial(candidate, node).has(node):
        return False
    return any(
        {node.integrand, -node} <= {*x.args} or {-node.integrand, node} <= {*x.args} for x in candidate.atoms(sp.Add)
    )


def _frozen(node: Operator) -> sp.Expr:
    """With its arguments still free to move."""
    return sp.Expr.__new__(type(frozen(node)), *node.args)


def _terms(nodes: list[Operator], term_of: Callable[[Nuisance], sp.Expr]) -> Iterator[tuple[Nuisance, sp.Expr]]:
    for core in list(dict.fromkeys(node.core for node in nodes))[:_MOST_NUISANCES]:
        nuisance = tuple(node for node in nodes if node.core == core)
        with suppress(SymEIFError):
            if (term := without_ties(term_of(nuisance))) != 0 and not point_masses(term):
                yield nuisance, term
