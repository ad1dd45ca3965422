"""The secant with the sieve fitted to simulated draws, as in section 4.3 of the paper.

P and H are drawn from separately and weighted, and both ends of the secant use the same draws. Drawing from the mixture
would divide the noise by ε. A tilt depends on the draws only through the means of its basis.
"""

from collections.abc import Sequence
from typing import Any

import gmpy2
import numpy as np
import sympy as sp

from ..errors import SymEIFError
from ..integration import graph as g
from ..integration.arithmetic.arrays import to_mpmath
from ..integration.graph import ONE, Node
from ..integration.refine import Ladder
from ..laws.measures import Fixed, Mixture
from ..laws.sampling import Sampler, sample_measure
from ..models.restrictions.tilt import TiltBlock
from ..numbers import Number, brief
from .problem import Point, Problem
from .projection.fitting import Projector

_GROUPS = 30


class Simulated(Number):
    """A slope from simulated draws. `error` is its Monte Carlo standard error."""

    __slots__ = ("error",)
    error: Number

    @property
    def value(self) -> Number:
        return Number(self._mpf_, self.digits)

    def __repr__(self) -> str:
        return f"{brief(self, 6)} ± {self.error} (Monte Carlo standard error)"

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulated, (self._mpf_, self.digits), (None, {"error": self.error})


class _Means:
    """The measure of some draws, which gives a symbol for each mean that is asked of it."""

    def __init__(self, own: Sequence[Node]) -> None:
        self.own, self.asked = own, dict[Node, Node]()

    def joint(self, body: Node, fixed: Fixed) -> Node:
        return self.asked.setdefault(body, g.symbol(sp.Dummy("mean"))) if body.free else body


def simulated_secant(problem: Problem, point: Point, epsilon: sp.Expr, lam: sp.Expr, draws: int, seed: Any) -> Any:
    model, law, path = problem.model, problem.law, problem.path
    if len(model.blocks) > 1 or not isinstance(model.blocks[0], TiltBlock) or problem.is_function or model.unfit:
        raise SymEIFError(
            "draws= fits a sieve, so the model needs a Tilt of all its variables and the parameter must be an "
            "expression. Use Model(..., restrictions=[Tilt(law, polynomials(X, 4))]), or leave out draws."
        )
    if isinstance(draws, int) and 0 < draws < 10 * _GROUPS:
        raise SymEIFError(f"A Monte Carlo error needs at least {10 * _GROUPS} draws, not {draws}.")
    sources, inputs, sampler = [_Means(law.measure.own) for _ in range(2)], path.inputs(point, lam), Sampler(seed)
    mixture = Mixture((ONE - path.epsilon, path.epsilon), tuple(sources))
    compiled = list(map(Projector(model, law, 15, by_cells=False).fit(mixture).lowering(), problem.parts))
    sums = {}
    for source, measure in zip(sources, (law.measure, path.spike)):
        found = sample_measure(measure, inputs, draws, sampler)
        for body, symbol in source.asked.items():
            sums[symbol] = [(part.sum(), len(part)) for part in np.array_split(sampler.values(body, found), _GROUPS)]
    ladder = Ladder(min(problem.digits, 15), lambda plan: problem.engine(plan, point, lam, epsilon))

    def slope(left_out: int | None) -> list[Any]:
        kept = {
            s: np.sum([pair for k, pair in enumerate(groups) if k != left_out], axis=0) for s, groups in sums.items()
        }
        means = {s: g.const(gmpy2.mpq(float(total / count))) for s, (total, count) in kept.items()}
        return ladder.settle(lambda engine: problem.slope(compiled, engine, {**inputs, **means}, epsilon)).values

    results = []
    jackknife = np.array([slope(k) for k in range(_GROUPS)], dtype=float)
    for value, error in zip(slope(None), np.sqrt((_GROUPS - 1) * jackknife.var(axis=0))):
        results.append(result := Simulated(to_mpmath(value), ladder.digits))
        result.error = Number(error, 2)
    return problem.shape(list(results))
