"""The KL projection into a model, in symbols."""

from collections.abc import Sequence
from typing import Any

import sympy as sp

from ..calculus.derivatives import partial
from ..language.nodes import mean
from ..language.variables import Variable
from ..printing.display import Block as Shown
from ..printing.display import Displayed, Heading, Math, Text
from .block_conditions import conditions_of
from .blocks import Block
from .constraints import Constraint
from .lagrange import FirstOrderConditions, applied, conditional_density, equal, multipliers, over
from .moments import as_moments
from .observation import Observation
from .restrictions.equations import Equation


class Projection(Displayed):
    """The density p in the model that maximises `objective`, for a law Q with density q.

    `parts` has one entry a factor, and one for the further equations. `lagrangian`, `conditions` and `solution`
    gather theirs. An integral over a discrete variable is a sum.
    """

    def __init__(
        self,
        variables: Sequence[Variable],
        unknowns: Sequence[Any],
        blocks: Sequence[Block],
        equations: Sequence[Equation],
        constraints: Sequence[Constraint],
        observation: Observation | None,
    ) -> None:
        seen = observation.variables if observation else variables
        self.objective = over(applied("q", seen) * sp.log(applied("p", seen)), seen)
        self._hidden = observation is not None
        alone = bool(equations or constraints) and all(block.free for block in blocks)
        self.parts = [] if alone else [part for block in blocks for part in conditions_of(block, unknowns)]
        self._factors = len(self.parts)
        if equations:
            self.parts.append(_equations(variables, unknowns, equations, alone))
        if constraints:
            self.parts.append(_general(variables, unknowns, constraints))
        self._shared = any(
            sum(part.lagrangian is not None and part.lagrangian.has(s) for part in self.parts) > 1 for s in unknowns
        )

    @property
    def lagrangian(self) -> sp.Expr:
        return sp.Add(*(part.lagrangian for part in self.parts if part.lagrangian is not None))

    @property
    def conditions(self) -> list[sp.Eq]:
        return [condition for part in self.parts for condition in part.conditions]

    @property
    def solution(self) -> list[sp.Eq]:
        return [equation for part in self.parts for equation in part.solution]

    def _blocks(self) -> Sequence[Shown]:
        blocks: list[Shown] = [Heading("KL projection of Q into the model"), Text("Maximise over densities p:")]
        blocks.append(Math(None, self.objective))
        free = [part.title for part in self.parts if "unrestricted" in part.title] if len(self.parts) > 1 else []
        if self._factors > 1:
            blocks.append(Text("The objective is a sum over the factors of p, so each is maximised by itself."))
        if free:
            kept = "; ".join(title.replace(": unrestricted", "") for title in free)
            blocks.append(Text(f"These factors are not restricted, and stay as they are under Q: {kept}."))
        for part in self.parts:
            if part.title not in free:
                blocks += _shown(part)
        if self._shared:
            blocks.append(Text("An unknown in several parts has one condition: the sum of theirs."))
        if self._hidden:
            blocks.append(Text("In the objective, p is the density that the full data give to what is observed."))
        return blocks


def _shown(part: FirstOrderConditions) -> list[Shown]:
    blocks: list[Shown] = [Heading(part.title)]
    if part.lagrangian is not None:
        blocks += [Text("Lagrangian:"), Math(("L", r"\mathcal{L}"), part.lagrangian)]
    for label, equations in (("First-order conditions:", part.conditions), ("Solution:", part.solution)):
        blocks += [Text(label), *(Math(e.lhs, e.rhs) for e in equations)] if equations else []
    return blocks + ([Text(part.remark)] if part.remark else [])


def _equations(
    variables: Sequence[Variable], unknowns: Sequence[sp.Symbol], equations: Sequence[Equation], alone: bool
) -> FirstOrderConditions:
    system = as_moments([equation.functional for equation in equations])
    moments = system.directions
    p, q, xi = applied("p", variables), applied("q", variables), multipliers(len(moments))
    pulls = [sp.Add(*(x * partial(m, s) for x, m in zip(xi, moments))) for s in (*unknowns, *system.auxiliary)]
    more = tuple(equal(over(pull * p, variables)) for pull in pulls if pull != 0)
    base = conditional_density("", variables, (), moments)
    remark = "".join(f"{symbol.name} stands for {node}. " for symbol, node in system.auxiliary.items())
    if alone:
        if all(v.bounded for v in variables):
            remark += "Newton's method finds the multipliers, inside the region where p is positive."
        else:
            remark += (
                "On an unbounded support the denominator has a zero about 1/ε away, so the projection is taken over "
                "the range that the integrals reach."
            )
        return FirstOrderConditions(
            "Moment restrictions", base.lagrangian, base.conditions + more, base.solution, remark
        )
    pull = sp.Add(*(x * m for x, m in zip(xi, moments)))
    remark += "Each factor above is fitted to r in place of q."
    solution = (equal(applied("r", variables), q + pull * p),)
    return FirstOrderConditions(
        "Further equations", over(pull * p, variables), base.conditions[2:] + more, solution, remark
    )


def _general(
    variables: Sequence[Variable], unknowns: Sequence[sp.Symbol | sp.FunctionClass], constraints: Sequence[Constraint]
) -> FirstOrderConditions:
    """p·(1 − G[ξ]) = q, where G[ξ] is the gradient at p of the constraints tested against their multipliers."""
    p, q = applied("p", variables), applied("q", variables)
    tested = sp.Add(*(mean(c.weight * c.residual) for c in constraints))
    pull = sp.Add(*(c.forbidden for c in constraints))
    still = (sp.Add(*(mean(c.weight * c.slope(unknown)) for c in constraints)) for unknown in unknowns)
    conditions = (equal(q / p - 1 + pull), *(equal(c.residual) for c in constraints), *map(equal, still))
    remark = "Expectations are under p, and a condition with δ holds for every change δ of that unknown function. "
    remark += "On a finite space Newton's method solves these exactly. On another, the multipliers ξ are expanded in "
    remark += "bases that grow until the answer settles."
    lagrangian = over(q * sp.log(p) - p, variables) + tested
    return FirstOrderConditions(
        "Restrictions with no closed form", lagrangian, conditions, (equal(p, q / (1 - pull)),), remark
    )
