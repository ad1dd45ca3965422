"""How large the integrals will have grown by the time they settle, so that a refusal need not wait for that.

The forecast errs on the low side.
"""

import math
from collections import defaultdict
from typing import Any

from .breaks import tame
from .plan import HERMITE, Growth, Level, Plan


def _last_size(level: Level, following: Level, has: float, wanted: float) -> float:
    """A panel's size in the last plan, if its rule resolves `has` digits of the `wanted`."""
    if has > wanted - 2:
        return following.size
    pace = 1.2  # the power of the size that the digits grow like
    if level.before and 1 < level.before[1] < has and level.before[0] < level.size:
        pace = min(pace, max(0.5, math.log(has / level.before[1], level.size / level.before[0])) + 0.15)
    most = 2.6 * wanted + 12 if level.kind == HERMITE else 3.5 * wanted  # where another kind of rule takes over
    return Growth.least * max(following.size, min(level.size * ((wanted + 2) / (has + 2)) ** (1 / pace), most))


def _growths(plan: Plan, following: Plan, digits: float) -> dict[Any, float]:
    """For each grid, the factor by which its rules must still grow. A polynomial's are exact all at once."""
    resolved, growths = plan.resolved(), defaultdict(list)
    for node in plan.seen:
        panels, x, last = [panel for panel in plan.seen[node][0] if panel.rule], node.data.symbol, 0.0
        for panel in panels:
            has, slack = (math.inf, 0) if tame(node.args[0], x) else resolved.get(panel.key, (math.inf, 0))
            last += _last_size(panel.level, following.levels[panel.key], has, digits - slack)
        growths[node.notes["grid"][0]].append(last / sum(panel.level.size for panel in panels) if panels else 1)
    return {site: min(found) for site, found in growths.items()}


def growth_ahead(plan: Plan, following: Plan, digits: float) -> tuple[float, float]:
    """From a plan that has run: the nodes of the largest integral at the end, and how many times as many that is."""
    largest = max((nodes for nodes, _ in plan.sizes.values()), default=0)
    if largest < 1000 or all(nodes * 8 ** len(sites) < 1e6 for nodes, sites in plan.sizes.values()):
        return 0, 1
    growths = _growths(plan, following, digits)
    last = max(nodes * math.prod(growths.get(site, 1) for site in sites) for nodes, sites in plan.sizes.values())
    return last, last / largest
