"""The tangent space of a factor that is parametric in some arms: their scores there, and everything elsewhere."""

import sympy as sp

from ...calculus.expectations import Algebra, at_values, held_values, pinned
from ...models.restrictions.arms import ArmsBlock
from .block_scores import part, score


@part.register
def _(block: ArmsBlock, f: sp.Expr, within: bool, algebra: Algebra) -> sp.Expr:
    share = block.elsewhere.xreplace(held_values(f))
    return share if share == 0 else pinned(share * part(block.unrestricted, f, within, algebra))


@score.register
def _(block: ArmsBlock, unknown: sp.Symbol, algebra: Algebra) -> sp.Expr:
    return sp.Add(*(at_values(arm.held) * arm.family.score(unknown) for arm in block.arms))
