"""The KL projection of a factor whose hazards have formulas: a maximum likelihood fit, time by time."""

from collections.abc import Sequence

import sympy as sp

from ...integration import graph as g
from ...laws.hazard_fits import Likelihood, refitted
from ...laws.lowering import Lowering
from ...models.restrictions.hazards import HazardBlock
from .fit_blocks import BlockFit, fit_block


@fit_block.register
def _(block: HazardBlock, lower: Lowering, unknowns: Sequence[sp.Symbol]) -> BlockFit:
    fits = [Likelihood(regression, lower) for regression in block.regressions]
    scores = {unknown: g.add(*(fit.total_score(unknown) for fit in fits)) for unknown in unknowns}
    return BlockFit(refitted(block.regressions, lower, block.variables), scores)
