"""Asks at one law with no special structure whether a parameter of finite variables is identified.

The ranks that decide it are the same at almost every law of a model whose restrictions make a product of factors.
"""

import math
import random
from collections.abc import Callable, Iterator, Sequence

import sympy as sp

from ...calculus.expectations import at_values
from ...errors import NotIdentified, SymEIFError
from ...language.variables import Variable
from ...laws.law import Law
from ..blocks import Block
from ..model import Model
from .integrands import cells_of
from .patterns import NoRule

_MOST_CELLS = 128


def refuse_if_typical(model: Model, solve: Callable[[Law], object]) -> None:
    """Raise the `NotIdentified` that `solve` raises at a typical law of the model, if one can be drawn."""
    if not model.is_finite or model.unknowns or math.prod(len(v.space) for v in model.variables) > _MOST_CELLS:
        return
    try:
        solve(_typical_law(Model(*model.variables, restrictions=model.restrictions)))
    except NotIdentified as error:
        refusal = NotIdentified(f"Take a law of the model with random masses. {error}")
        refusal.direction = error.direction
        raise refusal from None
    except (NoRule, SymEIFError):
        return


def _typical_law(model: Model) -> Law:
    if model.general or model.equations:
        raise NoRule
    rng = random.Random(0)
    return Law(*(factor for block in model.blocks for factor in _factors(block, rng)))


def _factors(block: Block, rng: random.Random) -> Iterator[object]:
    if block.stated:
        yield block.stated
        return
    if not all(piece.plain for _, piece in block.pieces):
        raise NoRule
    for k, v in enumerate(block.variables):
        tables = [(where, _masses(v, (*piece.parents, *block.variables[:k]), rng)) for where, piece in block.pieces]
        yield v, {x: sp.Add(*(where * table[x] for where, table in tables)) for x in v.space.args}


def _masses(variable: Variable, parents: Sequence[Variable], rng: random.Random) -> dict[sp.Expr, sp.Expr]:
    masses = dict.fromkeys(sorted(variable.space.args), sp.S.Zero)
    for cell in cells_of(parents):
        weights = [rng.randint(100, 999) for _ in masses]
        for x, weight in zip(masses, weights):
            masses[x] += sp.Rational(weight, sum(weights)) * at_values(cell)
    return masses
