"""The step that states the KL projection, with the meaning of each symbol in its Lagrangian."""

import re
from collections.abc import Iterator

import sympy as sp

from ...language.phrases import Part, Phrase, joined
from ...models.model import Model
from ...printing.display import Block, Heading, Math, Text
from ..naming.definitions import names_in
from ..steps import Step

_MEANINGS: dict[str, tuple[Part, ...]] = {
    "nu": (sp.Symbol("nu"), " is the multiplier that makes a density integrate to one"),
    r"xi(_\d+)?|ξ\d+": ("each ", sp.Symbol("xi"), " is the multiplier of one restriction"),
    "p_0": (sp.Symbol("p_0"), " is the density that is tilted"),
    "r": (sp.Symbol("r"), " is ", sp.Symbol("q"), " as the further equations change it"),
    "lambda": (sp.Symbol("lambda"), " is the hazard under ", sp.Symbol("p")),
    "δ.+": (sp.Symbol("delta"), " marks any change of an unknown function"),
}


def kl_projection(model: Model) -> Step:
    lines = list(_lines(model))
    sides = (side for line in lines if isinstance(line, Math) for side in (line.left, line.right))
    used = {name for side in sides for name, _ in names_in(side)} - {unknown.name for unknown in model.unknowns}
    meanings = [Phrase(*parts) for key, parts in _MEANINGS.items() if any(re.fullmatch(key, name) for name in used)]
    Q, p, q = sp.symbols("Q p q")
    text = Phrase(
        *("The same projection can be had without the tangent space, and the numeric route does so. Take a law ", Q),
        " near the true one, and the law in the model that is closest to it in Kullback-Leibler divergence. To the ",
        "first order, that projects the score onto the tangent space. In this step alone, ",
        joined([Phrase(q, " is the density of ", Q), Phrase(p, " is the density sought"), *meanings], ", and "),
        ". A function with a bar among its arguments is a conditional density."
        if any(" | " in x.plain() for x in lines)
        else ".",
    )
    return Step("The KL projection", text, model=model, lines=tuple(lines))


def _lines(model: Model) -> Iterator[Block]:
    for block in model.projection()._blocks()[1:]:
        yield Text(Phrase(block.text, ".")) if isinstance(block, Heading) else block
