"""The second half of a proof in a restricted model: the tangent space, and the projection onto it in closed form."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import sympy as sp

from ...calculus.gradient import gradient
from ...calculus.sweep import GradientTerm, Sweep
from ...language.phrases import Phrase, joined
from ...language.variables import variables_of
from ...models.blocks import Block
from ...printing.display import Block as Shown
from ...printing.display import Math, Text
from ...printing.matrices import MatrixEntries
from ..gradients import without_ties
from ..steps import Step
from ..tangent import block_scores as rules
from ..tangent.projection import Held, TangentSpace
from .factor_scores import allowed, factor
from .notation import GRADIENT, PROJECTED, Notation, say

T0 = "T_0", r"\mathcal{T}_0"


def factor_by_factor(write: Notation, sweeps: Sequence[Sweep], projections: Sequence[sp.Expr]) -> Iterator[Step]:
    """The scores T₀ of the factors with the unknown numbers still, and each gradient's projection onto them."""
    model = write.model
    if not model.restricted_blocks:
        return
    part = "E[<s> | <U>, <V>] - E[<s> | <V>]", r"\mathbb{E}[<s> \mid <U>, <V>] - \mathbb{E}[<s> \mid <V>]"
    free = [v for block in model.blocks if block.free for v in block.variables]
    blocks: list[Shown] = [
        say(
            "The density is a product of factors, each the law of some variables ",
            *(write.U, " given the earlier ones ", write.V, ". So a score is a sum of orthogonal parts "),
            *(write.maths(*part), ", and each factor restricts only its own part. "),
            *(("Nothing restricts the law of ", joined(free, " or "), " given the past. ") if free else ()),
            *("Call ", T0, " the space of the scores that the factors allow"),
            " while the unknown numbers are still." if model.numbers and not model.general else ".",
        )
    ]
    for block in model.restricted_blocks:
        first, *rest = allowed(block, write)
        assert isinstance(first, Text)
        blocks += [say("Take the ", factor(block), ". ", first.text), *rest]
    yield write.step("The tangent space", blocks)
    if not any(sweep.terms for sweep in sweeps):
        return
    space = tangent_space(write)
    blocks = [say("Project the gradient onto ", T0, ", one part at a time. A part in a free factor stays as it is.")]
    for k, (sweep, projection) in enumerate(zip(sweeps, projections)):
        for block in model.restricted_blocks:
            if parts := _parts(sweep.terms, block, space):
                before = write.simplified(without_ties(sp.Add(*(part.expr for part in parts))))
                after = write.simplified(without_ties(space.project(parts, sp.S.Zero).expr))
                if before != after:
                    blocks += [say("The part of ", write.label(GRADIENT, k), " in the ", factor(block), " is")]
                    blocks += [Math(None, before), Text("and its projection is"), Math(None, after)]
        blocks += [Text("The projections add up to"), Math(write.label(PROJECTED, k), write.simplified(projection))]
    yield write.step("Project factor by factor", blocks, write.labelled(PROJECTED, projections))


def starting(write: Notation, sweeps: Sequence[Sweep]) -> tuple[str, str]:
    """The name of the gradient once the factors are dealt with."""
    return PROJECTED if write.model.restricted_blocks and any(sweep.terms for sweep in sweeps) else GRADIENT


def tangent_space(write: Notation) -> TangentSpace:
    algebra = write.model.algebra(formulas=False)
    algebra.keep_whole(sp.Tuple(*write.names.parameters.values()))
    return TangentSpace(write.model, algebra)


def _parts(terms: Sequence[GradientTerm], block: Block, space: TangentSpace) -> list[GradientTerm]:
    """Each term's part in a factor."""
    history, free = set(block.history), Block(block.variables, block.history, block.history)
    found = []
    for term in terms:
        used, own = variables_of(term.expr), history | set(block.variables)
        if not used <= history and not own <= term.centred:
            part = rules.part(
                free, space.algebra.reduce(term.expr), used <= own and history <= term.centred, space.algebra
            )
            found += [replace(term, expr=part, centred=frozenset(history))] if part != 0 else []
    return found


class LinearSystem:
    """The unknown numbers, with their scores S and speeds b; and the equations, with their gradients g and speeds D."""

    def __init__(self, write: Notation, entries: Sequence[tuple[sp.Expr, Sweep]]) -> None:
        self.write, model, space = write, write.model, tangent_space(write)
        self.unknowns = space.unknowns
        self.scores = [sp.Add(*(own[k] for own in space.scores.values())) for k in range(len(self.unknowns))]
        self.own = [space.project(sweep.terms, parameter) for parameter, sweep in entries]
        self.equations = [space.project(gradient(e.functional).terms, e.functional) for e in model.equations]
        letters = {"S": "S U V", "b": "b a k", "g": "g h f", "D": "D J B", "w": "w v alpha", "c": "c d gamma"}
        known = write.names.matrices.name_of_gradients(len(self.equations))
        self.letters = {"g": sp.Symbol(known)} if known else {}
        self.letters |= {k: write.symbol(x) for k, x in letters.items() if self._needs(k) and k not in self.letters}
        self.start = starting(write, [sweep for _, sweep in entries])

    def _needs(self, key: str) -> bool:
        wanted = {"S": any(self.scores), "g": bool(self.equations), "b": bool(self.unknowns)}
        return wanted.get(key, bool(self.unknowns and self.equations))

    def _maths(self, text: str, tex: str) -> tuple[str, str]:
        """<0> is the gradient so far, and <v> the speed of the unknowns."""
        theta = sp.Tuple(*self.unknowns) if len(self.unknowns) != 1 else self.unknowns[0]
        speed = Math(None, theta)
        for key in "Sbw" * (len(self.unknowns) == 1) + "gc" * (len(self.equations) == 1):  # a number needs no transpose
            text, tex = text.replace(f"<{key}>^T", f"<{key}>"), tex.replace(rf"<{key}>^{{\top}}", f"<{key}>")
        text, tex = self.write.maths(
            text.replace("<v>", "∂_<t> <v>"), tex.replace("<v>", r"\partial_<t> <v>"), **self.letters
        )
        text = text.replace("<0>", self.start[0]).replace("<v>", speed.plain().strip())
        return text, tex.replace("<0>", self.start[1]).replace("<v>", speed.latex())

    def _column(self, key: str, exprs: Sequence[sp.Expr], k: int | None = None) -> Iterator[Math]:
        name = self.letters[key].name
        written = [self.write.simplified(without_ties(expr)) for expr in exprs]
        if k is None and len(written) > 1:
            yield from (Math(sp.Symbol(f"{name}_{j + 1}"), expr) for j, expr in enumerate(written))
        else:
            label = self.letters[key] if k is None else self.write.label(self._maths(f"<{key}>", f"<{key}>"), k)
            yield Math(label, written[0] if len(written) == 1 else MatrixEntries.of([expr] for expr in written))

    def steps(self) -> Iterator[Step]:
        write = self.write
        if self.unknowns:
            formulas = tuple((sp.Function("S")(u), s) for u, s in zip(self.unknowns, self.scores) if s != 0)
            yield write.step("Let the unknowns move", self._moving(), formulas)
        if self.equations:
            formulas = tuple((sp.Symbol(f"g_{j + 1}"), without_ties(e.expr)) for j, e in enumerate(self.equations))
            yield write.step("The forbidden directions", self._forbidden(self.equations), formulas)
        if self.unknowns or self.equations:
            yield write.step("Project onto the tangent space", self._solved())

    def _moving(self) -> Iterator[Shown]:
        maths, names = self._maths, joined(self.unknowns, " and ")
        if "S" in self.letters:
            yield say(
                *("For ", names, " to move at unit speed, the factors must move too. The shortest score that does it "),
                *("is orthogonal to ", T0, ". By the rules above it is"),
            )
            yield from self._column("S", self.scores)
            yield say(
                *("So a score is ", maths("<s> = <s>_0 + <S>^T <v>", r"<s> = <s>_0 + <S>^{\top} <v>"), " with "),
                *(maths("<s>_0", "<s>_0"), " in ", T0, ". Along it the parameter moves by "),
                *(maths("E[<0> · <s>_0] + <b>^T <v>", r"\mathbb{E}[<0>\, <s>_0] + <b>^{\top} <v>"), ", where "),
                *(self.letters["b"], " is its slope in the unknowns plus "),
                *(maths("E[phi_NP <S>]", r"\mathbb{E}[\varphi_{\mathrm{NP}}\, <S>]"), ":"),
            )
        else:
            yield say(
                *("With ", names, " moving too, the parameter moves by "),
                maths("E[<0> · <s>] + <b>^T <v>", r"\mathbb{E}[<0>\, <s>] + <b>^{\top} <v>"),
                ", where its slope in the unknowns is",
            )
        for k, own in enumerate(self.own):
            yield from self._column("b", own.speeds, k)
        added = {s: x for statement in self.write.model.statements for s, x in statement.auxiliary.items()}
        if standing := [Math(s, self.write.short(x)) for s, x in added.items() if isinstance(s, sp.Dummy)]:
            yield Text("These count as unknowns too:")
            yield from standing

    def _forbidden(self, equations: Sequence[Held]) -> Iterator[Shown]:
        maths, several = self._maths, len(equations) > 1
        projected = Phrase(" and projected onto ", T0) if self.write.model.restricted_blocks else ""
        subject = (
            "The model's equations between numbers hold" if several else "The model's equation between numbers holds"
        )
        yield say(
            subject,
            " all along the path. Found by the same rules",
            projected,
            ", ",
            "their gradients are" if several else "its gradient is",
        )
        yield from self._column("g", [equation.expr for equation in equations])
        if not self.unknowns:
            within = Phrase(" in ", T0) if projected else " with mean zero"
            yield say(
                "So the tangent space holds the ",
                self.write.s,
                within,
                " for which ",
                maths("E[<g> · <s>] = 0", r"\mathbb{E}[<g>\, <s>] = 0"),
                ".",
            )
            return
        s = "<s>_0" if "S" in self.letters else "<s>"
        kept = maths(f"E[<g> · {s}] + <D> <v> = 0", rf"\mathbb{{E}}[<g>\, {s}] + <D>\, <v> = 0")
        yield say(
            "So the tangent space holds the scores for which ",
            kept,
            ", with the speeds, found as ",
            self.letters["b"],
            " was,",
        )
        rows = [[self.write.simplified(speed) for speed in equation.speeds] for equation in equations]
        name = self.letters["D"].name
        if len(rows) == 1 or len(rows[0]) == 1:
            yield Math(self.letters["D"], MatrixEntries.of(rows) if len(rows) * len(rows[0]) > 1 else rows[0][0])
        else:
            yield from (Math(sp.Symbol(f"{name}_{j + 1}"), MatrixEntries.of([row])) for j, row in enumerate(rows))

    def _solved(self) -> Iterator[Shown]:
        maths, phi = self._maths, ("phi", r"\varphi")
        each = " Each entry of the parameter is treated alike." * (len(self.own) > 1)
        if not self.unknowns:
            yield say(
                "The projection is the residual from the least-squares regression on ", self.letters["g"], ".", each
            )
            text, tex = (
                "<0> - E[<0> <g>]^T E[<g> <g>^T]^-1 <g>",
                r"<0> - \mathbb{E}[<0>\, <g>]^{\top} \mathbb{E}[<g> <g>^{\top}]^{-1} <g>",
            )
            if len(self.equations) == 1:
                text, tex = (
                    "<0> - E[<0> <g>] <g>/E[<g>**2]",
                    r"<0> - \frac{\mathbb{E}[<0>\, <g>]}{\mathbb{E}[<g>^2]}\, <g>",
                )
            yield Math(phi, maths(text, tex))
        elif not self.equations:
            yield say(
                "Add to ",
                self.start,
                " the combination of ",
                self.letters["S"],
                " whose covariance with it is ",
                self.letters["b"],
                ". The sum is a score, and it is a gradient.",
                each,
            )
            text, tex = "<0> + <b>^T E[<S> <S>^T]^-1 <S>", r"<0> + <b>^{\top} \mathbb{E}[<S> <S>^{\top}]^{-1} <S>"
            if len(self.unknowns) == 1:
                text, tex = "<0> + <b> <S>/E[<S>**2]", r"<0> + \frac{<b>}{\mathbb{E}[<S>^2]}\, <S>"
            yield Math(phi, maths(text, tex))
        else:
            scored = "S" in self.letters
            yield say(
                "Take weights ",
                self.letters["w"],
                " for the unknowns and ",
                self.letters["c"],
                " for the equations.",
                each,
            )
            yield Math(
                phi,
                maths(
                    f"<0>{' + <w>^T <S>' * scored} - <c>^T <g>",
                    "<0>" + r" + <w>^{\top} <S>" * scored + r" - <c>^{\top} <g>",
                ),
            )
            yield say(
                "It is a gradient if the first of these holds, and a score, along which the unknowns move by ",
                self.letters["w"],
                ", if the second does:",
            )
            yield Math(
                maths(
                    "E[<S> <S>^T] <w> + " * scored + "<D>^T <c>",
                    r"\mathbb{E}[<S> <S>^{\top}]\, <w> + " * scored + r"<D>^{\top} <c>",
                ),
                self.letters["b"],
            )
            yield Math(
                maths("E[<g> <g>^T] <c> - <D> <w>", r"\mathbb{E}[<g> <g>^{\top}]\, <c> - <D>\, <w>"),
                maths("E[<0> <g>]", r"\mathbb{E}[<0>\, <g>]"),
            )
