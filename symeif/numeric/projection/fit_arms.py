"""The KL projection of a factor that is parametric in some arms: maximum likelihood there, and no change elsewhere."""

from collections.abc import Sequence

import sympy as sp

from ...calculus.expectations import at_values
from ...integration import graph as g
from ...laws.lowering import Lowering
from ...laws.measures import Mixture
from ...mechanism.breaches import mean_in_arm
from ...models.restrictions.arms import ArmsBlock
from .fit_blocks import BlockFit, conditional_law, fit_block


@fit_block.register
def _(block: ArmsBlock, lower: Lowering, unknowns: Sequence[sp.Symbol]) -> BlockFit:
    places = [*(at_values(arm.held) for arm in block.arms), block.elsewhere]
    laws = [*(arm.family.factor.measure(Lowering()) for arm in block.arms), conditional_law(block, lower)]
    scores = {s: g.add(*(mean_in_arm(arm, arm.family.score(s), lower) for arm in block.arms)) for s in unknowns}
    return BlockFit(Mixture(tuple(g.weight(lower(place)) for place in places), tuple(laws)), scores)
