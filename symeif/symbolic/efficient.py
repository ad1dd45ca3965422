"""The EIF of a parameter in a model: by the blocks' closed forms where they serve, and else by the mechanism."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import sympy as sp

from ..calculus.gradient import gradient
from ..calculus.regularity import Assumption
from ..calculus.sweep import Sweep
from ..errors import NoClosedForm, NotIdentified
from ..mechanism.point_values import refuse_point_values
from ..mechanism.sieves.averages import is_small
from ..models.constraints import unknowns_in
from ..models.model import Model, Shortcuts
from .general import General
from .gradients import parameter_gradient, refuse_point_masses, without_ties
from .tangent.projection import TangentSpace

_MOST_OPS = 600  # beyond which a linear solve is both quicker and shorter


@dataclass
class Efficient:
    """For each parameter: its EIF, its nonparametric gradient, and that gradient projected block by block."""

    model: Model
    eifs: list[sp.Expr]
    gradients: list[sp.Expr]
    projections: list[sp.Expr]
    sweeps: list[Sweep]
    constraints: list[sp.Expr] = field(default_factory=list)  # each equation's projected gradient
    scores: list[tuple[sp.Symbol, sp.Expr]] = field(default_factory=list)
    multipliers: list[list[sp.Expr]] = field(default_factory=list)
    general: General | None = None

    @property
    def assumptions(self) -> list[Assumption]:
        found = [a for sweep in self.sweeps for a in sweep.assumptions]
        found += [a for block in self.model.blocks for a in block.assumptions(list(self.model.numbers))]
        if self.general:  # a multiplier is not the law's to satisfy
            own = {c.multiplier for c in self.model.constraints}
            found = [a for a in found if a.breach is None or unknowns_in(a.breach).isdisjoint(own)]
        return list(dict.fromkeys(found))


def efficient(parameters: Sequence[sp.Expr], model: Model) -> Efficient:
    try:
        return _with_shortcuts(parameters, model)
    except NoClosedForm:  # a block's closed form is singular at every law, or too long
        if model.shortcuts <= Shortcuts.INDEPENDENCES:
            raise
        return efficient(parameters, model.with_shortcuts(Shortcuts.INDEPENDENCES))


def _with_shortcuts(parameters: Sequence[sp.Expr], model: Model) -> Efficient:
    if not model.general:
        with suppress(NotIdentified):  # some unknown is not, which does no harm if the parameter is
            return _closed(parameters, model)
    general = General(parameters, model.with_shortcuts(Shortcuts.FAMILIES))
    refuse_point_values(sp.Tuple(*parameters), general.model)
    for eif, sweep in zip(general.in_full_data, general.sweeps):
        refuse_point_masses(eif, sweep.terms)
    return Efficient(general.model, general.eifs, general.gradients, general.starts, general.sweeps, general=general)


def _closed(parameters: Sequence[sp.Expr], model: Model) -> Efficient:
    algebra = model.algebra(formulas=False)
    algebra.keep_whole(sp.Tuple(*parameters))
    space = TangentSpace(model, algebra)
    sweeps = [gradient(equation.functional) for equation in model.equations]
    constraints = [space.project(sweep.terms, e.functional) for sweep, e in zip(sweeps, model.equations)]
    if (
        model.restricted_blocks
        and is_small(model.variables)
        and sp.count_ops([c.expr for c in constraints]) > _MOST_OPS
    ):
        raise NoClosedForm("The equations' gradients are too long to multiply out.")
    found = Efficient(model, [], [], [], sweeps, [without_ties(c.expr) for c in constraints])
    found.scores = [(s, sp.Add(*(own[k] for own in space.scores.values()))) for k, s in enumerate(space.unknowns)]
    for stated in parameters:
        parameter, sweep = parameter_gradient(stated, model)
        own = space.project(sweep.terms, parameter)
        eif, multipliers = space.efficient(own, constraints)
        refuse_point_masses(eif := without_ties(eif), sweep.terms)
        found.eifs.append(eif)
        found.gradients.append(without_ties((sweep if parameter == stated else gradient(stated)).total))
        found.projections.append(without_ties(own.expr))
        found.sweeps.append(sweep)
        found.multipliers.append(multipliers)
    return found
