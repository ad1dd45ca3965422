"""Arranges restrictions as an ordered product of blocks, and reads independences off that product."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ..calculus.expectations import Held
from ..language.variables import Variable
from .blocks import Block, Restriction
from .restrictions.independence import Independent, pool
from .restrictions.parametric import Family

Order = tuple[Variable, ...]


def factorize(variables: Order, restrictions: Sequence[Restriction]) -> tuple[list[Block], list[Restriction]]:
    """The blocks, in the variables' order if that works and else in another, and the restrictions that fit none."""
    if (blocks := _arrange(variables, restrictions, set())) is not None:
        return _merged(blocks), []
    kept: list[Restriction] = []
    blocks = _arrange(variables, kept, set())
    for restriction in sorted(restrictions, key=lambda r: isinstance(r, Independent)):
        if (found := _arrange(variables, [*kept, restriction], set())) is not None:
            kept, blocks = [*kept, restriction], found
    return _merged(blocks or []), [r for r in restrictions if r not in kept]


def _arrange(variables: Order, restrictions: Sequence[Restriction], failed: set[Order]) -> list[Block] | None:
    """Take off a last block, and go on with the variables before it."""
    if not variables:
        return []
    if variables in failed:
        return None
    for block, rest in _last_blocks(variables, restrictions):
        if (earlier := _arrange(block.history, rest, failed)) is not None:
            return [*earlier, block]
        if block.free:
            break  # a variable that nothing restricts is never in the way
    failed.add(variables)
    return None


def _last_blocks(variables: Order, restrictions: Sequence[Restriction]) -> Iterator[tuple[Block, list[Restriction]]]:
    for variable in reversed(variables):
        history = tuple(v for v in variables if v != variable)
        involved = [r for r in restrictions if variable in r.scope]
        independences = [r for r in involved if isinstance(r, Independent)]
        others = [r for r in involved if not isinstance(r, Independent)]
        rest = [r for r in restrictions if r not in involved]
        block = pool(variable, history, independences)
        if block is None or (others and not block.plain):
            continue
        if others:
            assumed, block = block.assumed, _restricted(block, others, restrictions if not independences else ())
            block = block and replace(block, assumed=assumed)
        if block is not None:
            rest = [r for r in rest if r.scope.isdisjoint(block.variables)]
            yield block, rest + [left for r in independences if (left := r.without(variable))]


def _restricted(last: Block, statements: list[Restriction], everything: Sequence[Restriction]) -> Block | None:
    """The block that `statements` describe, if it can end with the factor `last`.

    It may reach back over more variables, if `everything` shows that nothing else restricts them.
    """
    first, (variable,), parents = statements[0], last.variables, last.parents
    given = set(first.given)
    if isinstance(first, Family) and set(first.parents) <= set(parents) and given == set(last.history):
        parents = last.history  # the formula already has any independence stated beside it
    own = (*(v for v in parents if v not in given), variable)
    if variable in given or not given <= set(parents) or (len(own) > 1 and not everything):
        return None
    touching = [r for r in everything if not r.scope.isdisjoint(own)] or statements
    if not all(type(r) is type(first) and set(r.given) == given and r.scope <= {*own, *given} for r in touching):
        return None
    history, parents = (tuple(v for v in order if v not in own) for order in (last.history, parents))
    return first.block(Block(own, history, parents), touching)


def _merged(blocks: list[Block]) -> list[Block]:
    """Neighbouring free blocks as one."""
    merged = []
    for free, group in itertools.groupby(blocks, key=lambda block: block.free):
        run = list(group)
        variables = tuple(v for block in run for v in block.variables)
        merged += [Block(variables, run[0].history, run[0].history)] if free else run
    return merged


def relevant(
    blocks: Sequence[Block], targets: frozenset[Variable], given: frozenset[Variable], held: Held
) -> frozenset[Variable]:
    """The given variables that the law of `targets` depends on, by separation in the moral graph of their ancestors."""
    needed, kept, families = set(targets | given), set(targets & given), []
    for block in reversed(blocks):
        parents, context = block.depends_on(held)
        for k, variable in reversed(list(enumerate(block.variables))):
            if variable in needed:
                families.append({variable, *parents, *block.variables[:k]})
                needed |= families[-1]
                kept.update(context)
    reached, frontier = set(targets - given), set(targets - given)
    while frontier:
        touched = set().union(*(family for family in families if not family.isdisjoint(frontier)))
        kept |= touched & given
        frontier = touched - given - reached
        reached |= frontier
    return frozenset(kept)
