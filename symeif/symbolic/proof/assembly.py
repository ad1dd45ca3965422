"""Puts the steps of a proof in order."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import sympy as sp

from ...models.model import Model
from ...printing.display import Block, Heading, Math, Text
from ..general import General
from ..gradients import parameter_gradient, without_ties
from ..stating.simplification import Effort
from ..stating.statement import PHI, Statement, indexed
from ..steps import Step, Working
from .chain_rule import ChainRule, path
from .lagrangian import kl_projection
from .multipliers import by_multipliers
from .notation import GRADIENT, PROJECTED, Notation, collecting, say
from .projection import LinearSystem, factor_by_factor

Stated = Sequence[sp.Expr] | None


def proof(statement: Statement, working: Working, eifs: Sequence[sp.Expr], stated: Stated) -> list[Step]:
    """The steps that lead to a statement. `stated` has the parameter in the full data, if it was restated.

    If they cannot all be written, their main results are still shown.
    """
    with suppress(Exception):
        if statement.effort > Effort.NONE:
            return list(in_full(statement, working, eifs, stated))
    return list(_outline(statement.names.model, working))


def _outline(model: Model, working: Working) -> Iterator[Step]:
    def labelled(label: tuple[str, str], exprs: Sequence[sp.Expr]) -> tuple[tuple[tuple[str, str], sp.Expr], ...]:
        return tuple((indexed(label, k, len(exprs)), expr) for k, expr in enumerate(exprs))

    yield from working.before
    text = "symeif can give only an outline of this proof. By the chain rule, each nuisance adds a weighted residual."
    yield Step("The nonparametric gradient", text, labelled(GRADIENT, working.gradients))
    if model.restricted_blocks:
        text = "The factors' scores are orthogonal, so the gradient's part in each factor is projected by itself."
        yield Step("Project factor by factor", text, labelled(PROJECTED, working.projections))
    yield Step("The result", "The EIF is the projection of the gradient onto the tangent space.")


def in_full(statement: Statement, working: Working, eifs: Sequence[sp.Expr], stated: Stated) -> Iterator[Step]:
    write = Notation(statement)
    model, parameters = write.model, list(write.names.parameters.values())
    yield from (_restated(step, stated, write) for step in working.before)
    yield path(write)
    entries, chain_rule = [parameter_gradient(model.in_full_data(p), model) for p in parameters], ChainRule(write)
    for k, (parameter, sweep) in enumerate(entries):
        if parameter != model.in_full_data(parameters[k]):
            text = Text(
                "As it is written, the parameter has no gradient. Throughout the model it equals this, which has."
            )
            yield write.step("Use the model", [text, Math(write.parameters[k], write.names.unnamed(parameter))])
        yield from chain_rule.steps(k, sweep, without_ties(sweep.total))
    if restricted := bool(model.statements or model.general):
        yield from factor_by_factor(write, [sweep for _, sweep in entries], working.projections)
        if model.general:
            yield from by_multipliers(write, General(parameters, model), statement)
        else:
            yield from LinearSystem(write, entries).steps()
    yield _result(write, statement, eifs, restricted)
    if model.statements:
        yield kl_projection(model)


def _restated(step: Step, stated: Stated, write: Notation) -> Step:
    """The identification, which ends in the parameter and the model of the observed data."""
    if stated is None:
        return step
    lines: list[Block] = [Text(step.text)]
    for before, after in zip(stated, write.names.parameters.values()):
        lines.append(Math(before, write.names.unnamed(after)))
    heading, *restrictions = write.model._blocks()
    assert isinstance(heading, Heading)
    lines += [Text(f"From here on, the data are the observed ones{', which obey' if restrictions else '.'}")]
    lines += restrictions
    return replace(write.step(step.title, lines), formulas=step.formulas)


def _result(write: Notation, statement: Statement, eifs: Sequence[sp.Expr], restricted: bool) -> Step:
    if restricted:
        blocks: list[Block] = [Text("That function is a gradient and lies in the tangent space, so it is the EIF.")]
    else:
        blocks = [
            say(
                *("Nothing is restricted, so any bounded ", write.s, " with mean zero is a score: that of the path "),
                *(write.maths("p_<t> = (1 + <t> · <s>) p_0", r"p_<t> = (1 + <t> <s>)\, p_0"), ". The tangent space "),
                *("therefore holds every function with mean zero and a variance, so ", GRADIENT, " is the only "),
                "gradient, and the EIF.",
            )
        ]
    identities = list(dict.fromkeys(line for eif in eifs for line in write.identities(eif)))
    solved = bool(write.model.numbers or write.model.equations) and not write.model.general
    work = "solving for the weights and collecting terms" if solved else "collecting terms"
    blocks += [*collecting(identities, work), *statement.lines]
    return write.step("The result" if restricted else "The tangent space", blocks, write.labelled(PHI, eifs))
