"""The tangent space of each kind of block: the KL fit of that block, linearised at ε = 0."""

from collections.abc import Iterable, Sequence
from functools import singledispatch

import sympy as sp

from ...calculus.derivatives import partial, solve_linear
from ...calculus.expectations import Algebra, at_values, held_values, pinned
from ...errors import NoClosedForm
from ...language.nodes import mean
from ...language.variables import Variable, is_binary, listed, variables_of
from ...models.blocks import Block
from ...models.restrictions.conditional import MomentBlock
from ...models.restrictions.independence import Pooled
from ...models.restrictions.parametric import FamilyBlock
from ...models.restrictions.symmetry import SymmetricBlock
from ...models.restrictions.tilt import TiltBlock


@singledispatch
def part(block: Block, f: sp.Expr, within: bool, algebra: Algebra) -> sp.Expr:
    """The projection of f onto functions of (variables, parents) with mean zero given the parents.

    `within` promises that f is a function of (variables, history) with mean zero given the history.
    """
    if within and block.parents == block.history:
        return f
    upper = algebra.expect(f, (*block.parents, *block.variables))
    return upper if within else upper - algebra.expect(f, block.parents)


@singledispatch
def tangent(block: Block, f: sp.Expr, algebra: Algebra) -> sp.Expr:
    """The projection of a `part` onto the block's scores, with every unknown held still."""
    return f


@singledispatch
def score(block: Block, unknown: sp.Symbol, algebra: Algebra) -> sp.Expr:
    """The least informative score along which the unknown moves at unit speed."""
    return sp.S.Zero


@singledispatch
def inner(block: Block, f: sp.Expr, along: sp.Expr, given: Sequence[Variable], algebra: Algebra) -> sp.Expr:
    """E[f · along | given], where `along` is one of the block's scores."""
    return algebra.expect(f * along, given)


@inner.register(MomentBlock)
@inner.register(SymmetricBlock)
def _(block: Block, f: sp.Expr, along: sp.Expr, given: Sequence[Variable], algebra: Algebra) -> sp.Expr:
    """By way of the parents, where terms cancel."""
    parts = (algebra.inner(f, term, block.parents) for term in weighted_moments(along, block.parents))
    return algebra.expect(sp.Add(*parts), given)


def weighted_moments(score: sp.Expr, given: Iterable[Variable]) -> Sequence[sp.Expr]:
    """A score as weighted moments. A bare moment stays whole."""
    terms, known = sp.Add.make_args(score), set(given)
    return terms if all(not variables_of(term) <= known for term in terms) else [score]


@part.register
def _(block: Pooled, f: sp.Expr, within: bool, algebra: Algebra) -> sp.Expr:
    total = sp.S.Zero
    for where, piece in block.pieces:
        if (share := where.xreplace(held_values(f))) != 0:
            total += pinned(share * part(piece, f, within, algebra))
    return total


def _along(block: MomentBlock, covariances: list[sp.Expr], algebra: Algebra) -> sp.Expr:
    """The combination of the moments that has these covariances with them, given the parents."""
    if not any(covariances):
        return sp.S.Zero
    rows = block.rows
    spread = [[algebra.expect(a.moment * b.moment, block.parents) for b in rows] for a in rows]
    for k, row in enumerate(rows):
        spread[k][k] += 1 - row.context  # keeps the matrix regular where the row does not apply
    if (weights := solve_linear(spread, covariances)) is None:
        raise NoClosedForm(f"The moments given {listed(block.parents)} repeat each other.")
    return sp.Add(*(pinned(weight * row.moment) for weight, row in zip(weights, rows)))


@tangent.register
def _(block: MomentBlock, f: sp.Expr, algebra: Algebra) -> sp.Expr:
    return f - _along(block, [algebra.inner(f, row.moment, block.parents) for row in block.rows], algebra)


@score.register
def _(block: MomentBlock, unknown: sp.Symbol, algebra: Algebra) -> sp.Expr:
    return _along(block, [-algebra.expect(partial(row.moment, unknown), block.parents) for row in block.rows], algebra)


@part.register(FamilyBlock)
@part.register(TiltBlock)
def _(block: Block, f: sp.Expr, within: bool, algebra: Algebra) -> sp.Expr:
    return sp.S.Zero  # with its unknowns held still, the factor has no scores


@score.register
def _(block: FamilyBlock, unknown: sp.Symbol, algebra: Algebra) -> sp.Expr:
    masses, found = block.family.factor.masses, block.family.score(unknown)
    if masses and len(masses) == 2 and is_binary(variable := block.variables[0]):
        chance = algebra.reduce(mean(at_values({variable: sp.S.One}), block.parents))
        return found.xreplace({variable - masses[1]: variable - chance})
    return found


@score.register
def _(block: TiltBlock, unknown: sp.Symbol, algebra: Algebra) -> sp.Expr:
    h = dict(zip(block.statement.beta, block.statement.basis)).get(unknown, sp.S.Zero)
    return h - algebra.reduce(mean(h))


@tangent.register
def _(block: SymmetricBlock, f: sp.Expr, algebra: Algebra) -> sp.Expr:
    return (f + f.xreplace(block.statement.mirror)) / 2


@score.register
def _(block: SymmetricBlock, unknown: sp.Symbol, algebra: Algebra) -> sp.Expr:
    p, speed = block.statement.density, partial(block.statement.about, unknown)
    return -speed * partial(p, block.statement.variable) / p if speed != 0 else speed


@singledispatch
def is_pointwise(block: Block) -> bool:
    """Whether its unknown functions are left to be profiled point by point. If not, its own rules profile them."""
    return False


is_pointwise.register(MomentBlock | FamilyBlock, lambda block: True)
