"""The sweeps, how many seeds of each `make sweep` tries, and the share of right answers that each must reach."""

from collections.abc import Callable
from typing import NamedTuple

from . import finite_problems, nested_problems, remainders, restatements, verdicts


class Sweep(NamedTuple):
    judge: Callable  # from a seed and a limit in CPU seconds to a script and its verdicts
    seeds: int
    share: float


KINDS = {
    "restatements": Sweep(restatements.judge, 100, 0.8),
    "finite": Sweep(finite_problems.judge, 100, 0.9),
    "nested": Sweep(nested_problems.judge, 48, 0.8),
    "remainders": Sweep(remainders.judge, 40, 0.95),
    "verdicts": Sweep(verdicts.judge, 48, 0.95),
}
