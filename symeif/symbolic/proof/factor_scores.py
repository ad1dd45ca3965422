"""The scores that each kind of factor allows, and how a function is projected onto them, in words."""

from collections.abc import Iterator
from functools import singledispatch

import sympy as sp

from ...language.phrases import Phrase, joined
from ...models.blocks import Block
from ...models.restrictions.conditional import MomentBlock
from ...models.restrictions.hazards import HazardBlock
from ...models.restrictions.independence import Pooled
from ...models.restrictions.parametric import FamilyBlock
from ...models.restrictions.symmetry import SymmetricBlock
from ...models.restrictions.tilt import TiltBlock
from ...printing.display import Block as Shown
from ...printing.display import Math, Text
from ...printing.formulas import latex, plain
from ...printing.matrices import MatrixEntries
from ..tangent import block_scores as rules
from .notation import Notation, say


def factor(block: Block) -> Phrase:
    given = Phrase(" given ", _listed(block.history)) if block.history else ""
    return Phrase("factor of ", _listed(block.variables), given)


def _listed(variables: tuple[sp.Symbol, ...]) -> tuple[str, str]:
    items = sp.Tuple(*variables)
    return ", ".join(map(plain, items)), latex(items).removeprefix(r"\left(").removesuffix(r"\right)")


def _given(write: Notation, block: Block, text: str, tex: str, **symbols: sp.Symbol) -> tuple[str, str]:
    """A statement in which <|> stands for "given the block's parents", and <X> for its variables."""
    parents, own = _listed(block.parents), _listed(block.variables)
    bars = (f" | {parents[0]}", rf" \mid {parents[1]}") if block.parents else ("", "")
    more = (f", {part}" * bool(block.parents) for part in parents)
    forms = zip(write.maths(text, tex, **symbols), bars, own, more)
    first, second = (form.replace("<|>", bar).replace("<X>", x + rest) for form, bar, x, rest in forms)
    return first, second


@singledispatch
def allowed(block: Block, write: Notation) -> Iterator[Shown]:
    """It opens with a `Text`."""
    if not block.plain:
        yield Text("Differentiating its restriction gives the scores that it allows.")
    elif block.free:
        yield Text("Any part will do, so nothing is projected.")
    else:
        past = Phrase("depends on the past only through ", _listed(block.parents)) if block.parents else "has no past"
        yield say("The law ", past, ", and so does its part of the score. The projection of any ", write.f, " is")
        yield Math(
            None, _given(write, block, "E[<f> | <X>] - E[<f><|>]", r"\mathbb{E}[<f> \mid <X>] - \mathbb{E}[<f><|>]")
        )


@allowed.register
def _(block: Pooled, write: Notation) -> Iterator[Shown]:
    yield Text("Its parts in different contexts are orthogonal.")
    for indicator, piece in block.pieces:
        first, *rest = allowed(piece, write)
        assert isinstance(first, Text)
        yield say("Take the units with ", sp.Eq(write.short(indicator), 1, evaluate=False), ". ", first.text)
        yield from rest


@allowed.register
def _(block: MomentBlock, write: Notation) -> Iterator[Shown]:
    moments, e = [write.short(write.model.named(row.moment)) for row in block.rows], write.symbol("e m r u")
    several = len(moments) > 1
    yield say("The model says that ", _given(write, block, "E[<e><|>] = 0", r"\mathbb{E}[<e><|>] = 0", e=e), ", for")
    yield Math(e, MatrixEntries.of([moment] for moment in moments) if several else moments[0])
    kept = "E[<e> · <s><|>] = -E[∂_<t> <e><|>]", r"\mathbb{E}[<e>\, <s><|>] = -\mathbb{E}[\partial_<t> <e><|>]"
    yield say(
        *("By the rule for a mean, a path keeps that if ", _given(write, block, *kept, e=e), ". So while nothing in "),
        *(e, " moves, the projection of a part ", write.f, " is its residual from a regression on ", e, ":"),
    )
    inverse = ("^T E[<e> <e>^T<|>]^-1 <e>", r"^{\top} \mathbb{E}[<e> <e>^{\top}<|>]^{-1} <e>")
    text, tex = inverse if several else (" <e>/E[<e>**2<|>]", r"\, <e> / \mathbb{E}[<e>^2<|>]")
    yield Math(None, _given(write, block, f"<f> - E[<f> <e><|>]{text}", rf"<f> - \mathbb{{E}}[<f> <e><|>]{tex}", e=e))
    if block.functions or any(row.moment.has(*write.model.numbers) for row in block.rows):
        yield say(
            "If something in it moves at unit speed, and ",
            e,
            " so by ",
            write.maths("<e>'", "<e>'", e=e),
            ", the shortest score that keeps it is",
        )
        yield Math(None, _given(write, block, f"-E[<e>'<|>]{text}", rf"-\mathbb{{E}}[<e>'<|>]{tex}", e=e))
    yield from _functions(block, write)


def _functions(block: Block, write: Notation) -> Iterator[Shown]:
    algebra = write.model.algebra(formulas=False)
    for function in block.functions:
        given = Phrase(" at each value of ", _listed(function.arguments)) if function.arguments else ""
        yield say(
            "The function ",
            write.short(write.model.named(function.symbol)),
            " may move freely",
            given,
            ", with the score",
        )
        yield Math(None, write.simplified(write.model.named(rules.score(block, function.symbol, algebra))))
    if block.functions:
        scores = "these scores" if len(block.functions) > 1 else "this score"
        yield say("So the projection also keeps the regression of ", write.f, f" on {scores}, value by value.")


@allowed.register
def _(block: FamilyBlock, write: Notation) -> Iterator[Shown]:
    if not block.functions and not block.family.expressions.has(*write.model.numbers):
        yield Text("The law is known, so its part of the score is zero.")
        return
    yield Text(
        "The density is a formula, so its part of the score is zero while the unknowns are still. The score of an "
        "unknown is the slope in it of the log density."
    )
    yield from _functions(block, write)


@allowed.register
def _(block: TiltBlock, write: Notation) -> Iterator[Shown]:
    yield Text(
        "The density is a tilt, so its part of the score is zero while the coefficients are still. The score of a "
        "coefficient is its function less the mean of that."
    )


@allowed.register
def _(block: SymmetricBlock, write: Notation) -> Iterator[Shown]:
    ((variable, mirror),) = block.statement.mirror.items()
    moving = " The score of a centre that moves is minus the slope of the log density, which is odd."
    yield say(
        *(
            "While the centre is still, its part of the score is the same at ",
            variable,
            " and at ",
            write.short(mirror),
        ),
        ". The projection of a part is the average of its values at those two points.",
        moving * block.statement.about.has(*write.model.numbers),
    )


@allowed.register
def _(block: HazardBlock, write: Notation) -> Iterator[Shown]:
    discrete, functions = block.regressions[0].discrete, [sp.Symbol(f.symbol.name) for f in block.functions]
    total = ("Σ", r"\sum") if discrete else ("∫", r"\int")
    link = "log odds" if discrete else "logarithm"
    yield say(
        *(
            "A hazard adds ",
            (f"{total[0]} a(u) dM(u)", rf"{total[1]} a(u)\, dM(u)"),
            " to the score, where ",
            ("a", "a"),
        ),
        f" is the change in its {link}. The score of an unknown has the slope of that in the unknown as its ",
        *(("a", "a"), ". What is orthogonal to these martingales is free. They are orthogonal across times:"),
    )
    spread = (
        ("lambda(u) (1 - lambda(u))", r"\lambda(u) \{1 - \lambda(u)\}")
        if discrete
        else ("lambda(u) du", r"\lambda(u)\, du")
    )
    time = plain(block.regressions[0].time), latex(block.regressions[0].time)
    yield Math(
        (f"E[{total[0]} a dM · {total[0]} b dM]", rf"\mathbb{{E}}\Bigl[{total[1]} a\, dM {total[1]} b\, dM\Bigr]"),
        (
            f"E[{total[0]} a(u) b(u) 1{{{time[0]} >= u}} {spread[0]}]",
            rf"\mathbb{{E}}\Bigl[{total[1]} a(u)\, b(u)\, \mathbf{{1}}\{{{time[1]} \geq u\}}\, {spread[1]}\Bigr]",
        ),
    )
    if functions:
        yield say(
            *("As ", joined(functions, " and "), " may move freely at each time, the projection regresses the weight "),
            "of dM on the slope in that, time by time, among those at risk and with these weights.",
        )
    else:
        yield Text("While the unknowns are still, the projection therefore drops every term in these martingales.")
