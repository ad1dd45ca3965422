"""The second half of a proof in a general model: every gradient, by multipliers, and the one of least variance."""

from collections.abc import Iterator, Sequence

import sympy as sp

from ...language.nodes import mean
from ...language.phrases import Phrase, joined
from ...models.constraints import Constraint, direction_of, slope_in
from ...printing.display import Block, Math, Text
from ..general import General
from ..stating.statement import Statement
from ..steps import Step
from .notation import Change, Notation, Total, say, weighted
from .projection import T0, starting


def by_multipliers(write: Notation, general: General, statement: Statement) -> Iterator[Step]:
    model, letter = general.model, write.symbol("G Gamma H").name
    several = len(model.constraints) > 1
    labels = [sp.Symbol(f"{letter}_{j + 1}" if several else letter) for j in range(len(model.constraints))]
    if labels:
        title = "The tangent space" if not model.restricted_blocks else "The other restrictions"
        yield write.step(title, _restrictions(write, general, labels))
    yield write.step("The gradients", _gradients(write, general, labels, statement))
    yield write.step("The gradient of least variance", _least(write, statement))


def _drift(write: Notation, general: General, functional: sp.Expr) -> list[sp.Expr]:
    """The terms by which a functional moves with the unknowns."""
    slopes = ((unknown, slope_in(functional, unknown)) for unknown in general.model.free_unknowns)
    return [
        weighted(write.names.unnamed(slope), Change(u, write.t), False)
        if isinstance(u, sp.Symbol)
        else write.names.unnamed(slope)
        for u, slope in slopes
        if slope != 0
    ]


def _tested(constraint: Constraint, general: General) -> sp.Expr:
    return general.named(mean(constraint.weight * constraint.residual), 0)


def _restrictions(write: Notation, general: General, labels: Sequence[sp.Symbol]) -> Iterator[Block]:
    model = general.model
    projected = Phrase(", and project it onto ", T0) if model.restricted_blocks else ""
    functions = [u for u in model.free_unknowns if not isinstance(u, sp.Symbol)]
    changes = joined((sp.Symbol(direction_of(u).name) for u in functions), " and ")
    yield say(
        "Multiply each restriction by a multiplier, a function of its free variables or else a number, and take the ",
        *(
            "mean. That is zero along the path, whatever the multiplier. Find its gradient by the same rules",
            projected,
            ".",
        ),
        *(
            (" Write ", changes, " for the change of ", joined((sp.Symbol(u.name) for u in functions), " and "), ".")
            if functions
            else ()
        ),
    )
    for constraint, label, forbidden in zip(model.constraints, labels, general.forbidden):
        tested = _tested(constraint, general)
        shown = constraint.restriction.shown()
        yield Text("The restriction")
        yield shown
        yield Text("gives")
        yield Math(Total(weighted(label, write.s), *_drift(write, general, tested)), 0)
        yield Math(label, write.names.unnamed(general.named(forbidden, 0)))
    moving = ", for some change of the unknowns" * bool(model.free_unknowns)
    yield Text(f"The tangent space is the closure of the scores that meet this for every multiplier{moving}.")


def _gradients(write: Notation, general: General, labels: Sequence[sp.Symbol], statement: Statement) -> Iterator[Block]:
    model, start = general.model, starting(write, general.sweeps[: len(write.parameters)])
    alike = " Each further entry of the parameter has multipliers of its own." * (len(write.parameters) > 1)
    candidate = Phrase(write.label(start, 0), *(part for label in labels for part in ((" + ", " + "), label)))
    yield say("Adding those zeros to the change of ", write.parameters[0], " changes nothing. So consider")
    yield Math(None, candidate)
    if own := _drift(write, general, general.parameters[0]):
        yield Text("Through the unknowns, the parameter itself moves by")
        yield Math(None, Total(*own))
    text = "It is a gradient" + " for the full data" * bool(model.observation)
    if model.free_unknowns:
        text += " if the terms in the changes of the unknowns cancel, whatever those changes are."
    else:
        text += " whatever the multipliers are."
    text += " For the observed data it must also be a function of what is observed." * bool(model.observation)
    lines = [line for line in statement.equations if line not in statement.least]
    yield Text(text + alike + " That is:" * bool(lines))
    yield from lines


def _least(write: Notation, statement: Statement) -> Iterator[Block]:
    text = "It is the one that is itself a score. "
    if write.model.observation:
        text += "A score of the observed data is the mean of a score of the full data given what is observed. "
    sought = Phrase(", for some ", joined(statement.free, " and ")) if statement.free else ""
    yield say(text, "So the conditions of the tangent space must hold", sought, ":")
    yield from statement.least
