"""The secants of a small problem, whose time goes to the interpreter: many cells at one point, as one array."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpq

from ..errors import SymEIFError
from ..integration.arithmetic.arrays import Array, Scalar, bits_for, rational
from ..integration.engine import Engine
from ..integration.quadrature.plan import Plan
from ..integration.refine import Ladder, Settled
from ..integration.solvers.newton import Iterate
from ..laws.kernels import digits_below
from .problem import Problem

_MOST_CELLS = 120  # in one batch

Column = dict[Any, Settled]  # by ε as a rational


class Batches:
    """One ladder serves every λ down to a round power of ten, so that the batches share their nodes."""

    def __init__(self, problem: Problem, compiled: Any, point: Any, epsilons: Sequence[sp.Expr]) -> None:
        self.problem, self.compiled, self.point = problem, compiled, point
        self._smallest, self._epsilons = epsilons[0], list(map(rational, epsilons))
        self._ladders: dict[int, Ladder] = {}
        self._columns: dict[sp.Expr, Column] = {}
        self._width = max(1, _MOST_CELLS // len(epsilons))
        self._last: _Solved | None = None

    def column(self, lam: sp.Expr, next_lams: Sequence[sp.Expr]) -> Column:
        """The cells that it could compute. Those of the next λ come with them, if their kernels need like rules."""
        while lam not in self._columns and self._width:
            lams = [lam, *(other for other in next_lams if _kind(other) == _kind(lam))][: self._width]
            try:
                self._columns.update(zip(lams, self._settled(lams)))
            except SymEIFError:  # one cell can fail them all
                self._ladders.clear()
                self._width = int(len(lams) > 1)
        return self._columns.pop(lam, {})

    def _settled(self, lams: list[sp.Expr]) -> list[Column]:
        epsilons = self._epsilons
        problem, (depth, _), steps = self.problem, _kind(lams[0]), [mpq(0), *epsilons]
        if depth not in self._ladders:
            self._ladders[depth] = Ladder(problem.digits, partial(self._engine, sp.Rational(1, 10**depth)))
        ladder, shape = self._ladders[depth], (len(lams), len(steps))
        widths = list(map(rational, lams))
        inputs: dict[Any, Any] = problem.path.inputs(self.point, lams[0])
        inputs |= {problem.path.epsilon: steps, problem.path.lam: [[width] for width in widths]}
        slack = bits_for(min(depth if problem.path.smooth else 0, digits_below(self._smallest))) + 10

        def run(engine: Engine) -> Any:
            engine.leeway = problem.path.epsilon, self._epsilons[0]
            with engine.needing(engine.fine_bits, engine.fine_bits - slack):
                arrays = engine.arrays(self.compiled, inputs, fine=True)
            with gmpy2.context(precision=engine.fine_bits):
                values = np.stack([np.broadcast_to(array, shape) for array in arrays], axis=-1)
                return ((values[:, 1:] - values[:, :1]) / engine.numbers.array(epsilons)[:, None]).flat

        if self._last:
            with gmpy2.context(precision=ladder.engines[-1].fine_bits):
                ladder.proven.solutions.update(self._last.starts(widths))
        found = ladder.settle(run, what="The slope", scale=lambda: problem.size)
        self._last = _Solved(widths, len(steps), dict(found.plan.solutions))
        cells = iter(np.arange(len(found.values)).reshape(-1, len(self.compiled)).tolist())
        return [{epsilon: found.only(next(cells)) for epsilon in epsilons} for _ in lams]

    def _engine(self, lam: sp.Expr, plan: Plan) -> Engine:
        """The nodes too are precise enough for ε. They are few, and then their rounding moves no root between plans."""
        return Engine(plan, self.problem.engine(plan, self.point, lam, self._smallest).fine_bits - plan.bits, 1)


@dataclass(frozen=True)
class _Solved:
    """A batch's λ, its number of ε, and the solutions of its solves."""

    lams: Sequence[Any]
    steps: int
    solutions: Mapping[Any, Iterate]

    def starts(self, lams: Sequence[Scalar]) -> Iterator[tuple[Any, Iterate]]:
        """For another batch: the solutions along the line in λ² through the last two rows."""
        wide, narrow = (lam * lam for lam in [self.lams[0], *self.lams][-2:])
        shares = np.array(
            [[(narrow - lam * lam) / (wide - narrow) if lam * lam < narrow < wide else 0] for lam in lams]
        )

        def onward(array: Array) -> Array:
            rows = array.reshape(*array.shape[:-1], len(self.lams), -1)[..., -2:, :]
            last = rows[..., -1:, :]
            return (last + (last - rows[..., :1, :]) * np.minimum(shares, 1)).reshape(*array.shape[:-1], -1)

        for (node, shape, *sites), last in self.solutions.items():
            if shape == (len(self.lams), self.steps) and last.inverse is not None:
                yield (node, (len(lams), self.steps), *sites), Iterate(onward(last.x), onward(last.inverse))


def _kind(lam: sp.Expr) -> tuple[int, bool]:
    """The round power of ten that resolves λ, and whether the kernel is a sliver that needs few nodes."""
    return 10 * math.ceil(digits_below(lam) / 10), digits_below(lam) > 2.5
