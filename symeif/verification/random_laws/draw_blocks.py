"""Random factors for each kind of block. A new kind registers its own rule with `factors_of`."""

from collections.abc import Iterator, Sequence
from functools import partial, singledispatch

import sympy as sp

from ...errors import NoClosedForm
from ...language.variables import Variable, constants_of
from ...laws.distributions.factors import Factor
from ...models.blocks import Block
from ...models.restrictions.hazards import HazardBlock
from ...models.restrictions.independence import Pooled
from ...models.restrictions.parametric import Family, FamilyBlock
from ...models.restrictions.symmetry import SymmetricBlock
from ...models.restrictions.tilt import TiltBlock
from .draft import Draft
from .draw_hazards import follow_up
from .meet_conditional import Meeting
from .random_factors import Wave


@singledispatch
def factors_of(block: Block, draft: Draft) -> Iterator[Factor]:
    """Yields the block's factors in order. Each is added to the draft before the next is asked for."""
    for k, v in enumerate(block.variables):
        parents = (*block.parents, *block.variables[:k])
        yield free_factor(v, parents, wave_of(parents, draft), draft)


@factors_of.register
def _(block: Pooled, draft: Draft) -> Iterator[Factor]:
    def wave() -> sp.Expr:
        found = wave_of(block.parents, draft)()
        for context, fewer in block.cases:
            found = context.indicator * wave_of(fewer, draft)() + (1 - context.indicator) * found
        return found

    yield free_factor(block.variables[0], block.parents, wave, draft)


@factors_of.register
def _(block: FamilyBlock, draft: Draft) -> Iterator[Factor]:
    yield block.family.factor


@factors_of.register
def _(block: HazardBlock, draft: Draft) -> Iterator[Factor]:
    try:
        drawn = follow_up(block, draft.shapes, partial(wave_of, draft=draft))
    except NoClosedForm:
        drawn, draft.projected = [], True
    yield from drawn
    for v in block.variables:
        if v not in draft.drawn:
            parents = [x for x in (*block.parents, *block.variables) if x in draft.drawn]
            yield free_factor(v, parents, wave_of(parents, draft), draft)


@factors_of.register
def _(block: TiltBlock, draft: Draft) -> Iterator[Factor]:
    draft.projected = True
    yield from block.statement.law.factors


@factors_of.register
def _(block: SymmetricBlock, draft: Draft) -> Iterator[Factor]:
    v, about, wave = block.statement.variable, block.statement.about, wave_of(block.parents, draft)
    if constants_of(about):  # the EIF differentiates the density
        draft.shapes.tapered.add(v)
    centre, requirements = about.xreplace(draft.values), draft.owners.get(v)
    variance = Meeting(draft, v, block.parents, wave, requirements).variance(centre) if requirements else None
    yield draft.shapes.mirrored(v, centre, wave, variance)


def wave_of(parents: Sequence[Variable], draft: Draft) -> Wave:
    """With loose restrictions the factors start out independent, and are coupled afterwards."""
    return partial(draft.shapes.wave, () if draft.loose else parents)


def free_factor(v: Variable, parents: Sequence[Variable], wave: Wave, draft: Draft) -> Factor:
    """A factor that no block restricts, though a known margin or some equations may."""
    if margin := next((s for s in draft.loose if isinstance(s, Family) and s.scope == {v}), None):
        return margin.factor
    if v in draft.owners and not draft.projected:
        try:
            return Meeting(draft, v, parents, wave, draft.owners[v]).factor()
        except NoClosedForm:
            draft.projected = True
    return draft.shapes.free(v, wave)
