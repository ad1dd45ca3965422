"""The first half of a proof: the path, and the parameter's derivative along it, one nuisance at a time."""

from collections.abc import Iterator, Sequence
from itertools import count

import sympy as sp

from ...calculus.sweep import Sweep, Visit
from ...language.hazards import DiscreteIncrement, Increment
from ...language.nodes import Mean
from ...language.phrases import Phrase, joined
from ...language.variables import variables_of
from ...printing.display import Block, Math, Text
from ...printing.formulas import is_negative, plain
from ...printing.shortening import product_of
from ..steps import Step
from .notation import GRADIENT, Change, Notation, Total, collecting, say, weighted
from .reasons import closing, noun, reasons

_LONGEST_TITLE = 30  # of a nuisance that a step is named after


def path(write: Notation) -> Step:
    model, maths, psi = write.model, write.maths, write.parameters
    data = "the full data " if model.observation else ""
    variables = sp.Tuple(*model.variables) if len(model.variables) > 1 else model.variables[0]
    derivative = maths("∂_<t>", r"\partial_<t>")
    blocks: list[Block] = [
        say(
            *("Let ", maths("P_<t>", "P_<t>"), f" be a smooth path of laws of {data}", variables),
            *(" in the model" * bool(model.statements), ", with densities ", maths("p_<t>", "p_<t>")),
            *(", that is at the true law when ", maths("<t> = 0", "<t> = 0"), ". Write ", derivative),
            " for the derivative along it there. Its score is",
        ),
        Math(write.s, maths("∂_<t> log p_<t>", r"\partial_<t> \log p_<t>")),
        say(
            *("which has mean zero. A gradient of ", psi[0] if len(psi) == 1 else "each entry of the parameter"),
            *(" is a function ", ("phi", r"\varphi"), " of the data with mean zero for which, along every such path,"),
        ),
        Math(Change(psi[0], write.t), weighted(sp.Symbol("phi"), write.s)),
        say(
            *("The EIF is the gradient that is itself a limit of scores. Given any variables ", write.V),
            *(", the law has the score ", maths("<s> - E[<s> | <V>]", r"<s> - \mathbb{E}[<s> \mid <V>]")),
            *(". So differentiating under the integral gives the rule for the mean of any ", write.f, ":"),
        ),
        Math(
            maths("∂_<t> E[<f> | <V>]", r"\partial_<t> \mathbb{E}[<f> \mid <V>]"),
            maths(
                "E[(<f> - E[<f> | <V>]) · <s> | <V>] + E[∂_<t> <f> | <V>]",
                r"\mathbb{E}\bigl[(<f> - \mathbb{E}[<f> \mid <V>])\, <s> \mid <V>\bigr]"
                r" + \mathbb{E}[\partial_<t> <f> \mid <V>]",
            ),
        ),
    ]
    return write.step("The path and its score", blocks)


class ChainRule:
    """Follows the reverse pass that found a gradient. Each nuisance's term gets a number."""

    def __init__(self, write: Notation) -> None:
        self.write, self._numbers = write, count(1)
        self._letter = write.names.fresh("Delta", "T") if "phi_1" in write.names.taken else "phi"
        self._dirac_is_explained = False

    def steps(self, k: int, sweep: Sweep, gradient: sp.Expr) -> Iterator[Step]:
        """For entry k of the parameter."""
        write, psi, terms = self.write, self.write.parameters[k], list[sp.Expr]()
        if sweep.start and [(write.subject(node), weight) for node, weight in sweep.start] != [(psi, 1)]:
            shares = Total(*self._shares(sweep.start))
            text = say("By the ordinary chain rule", self._held, ",")
            yield write.step(Phrase("The chain rule for ", psi), [text, Math(Change(psi, write.t), shares)])
        for visit in sweep.visits:
            terms += [sp.Symbol(f"{self._letter}_{next(self._numbers)}")] if visit.terms else []
            subject = write.subject(visit.node)
            title = Phrase(f"The {noun(visit.node)}", *(" ", subject) * (len(plain(subject)) <= _LONGEST_TITLE))
            yield write.step(title, self._visit(visit, terms[-1] if visit.terms else None))
        yield self._collected(k, terms, gradient)

    @property
    def _held(self) -> Phrase:
        unknowns = [sp.Symbol(unknown.name) for unknown in self.write.model.unknowns]
        return Phrase(", with ", joined(unknowns, " and "), " held still") if unknowns else Phrase()

    def _shares(self, pairs: Sequence[tuple[sp.Expr, sp.Expr]]) -> list[sp.Expr]:
        return sorted((self.write.share(weight, node) for node, weight in pairs if weight != 0), key=is_negative)

    def _visit(self, visit: Visit, label: sp.Expr | None) -> Iterator[Block]:
        """E[weight · the node's change] as its own term against the score, and the changes that are left."""
        write = self.write
        yield from reasons(visit.node, visit.weight, write)
        if len(visit.inner) > 1 and not any(inner.passed or not _is_plain(inner.node) for inner in visit.inner):
            yield Text("By the rule for a mean, each mean in it gives its own residual.")
        else:
            for inner in visit.inner:
                yield from self._visit(inner, None)
        term, pairs = _term(visit, write)
        if visit.inner:
            yield closing(visit.node, write)
        elif len(pairs) == 1 and pairs[0][0] != 1 and (label is not None or variables_of(visit.node)):
            yield say("So it gives the residual ", pairs[0][1], " with the weight ", pairs[0][0], ":")
        own = [weighted(term if label is None else label, write.s)] if visit.terms else []
        left = write.share(visit.weight, visit.node)
        times = {x.at for x in term.atoms(Increment) if not isinstance(x, DiscreteIncrement)} & term.free_symbols
        differentials = [write.maths(" d<u>", r"\,d<u>", u=u) for u in times]
        right = Total(*own, *self._shares(visit.passed))
        yield Math(Phrase(left, *differentials) if differentials else left, right)
        if label is not None:
            yield Math(label, term)
        if right.has(sp.DiracDelta) or any(share.has(sp.DiracDelta) for _, share in visit.passed):
            yield from self._dirac()

    def _dirac(self) -> Iterator[Text]:
        if not self._dirac_is_explained:
            self._dirac_is_explained = True
            text = "E[<f> · DiracDelta(<U> - u)] = p(u) E[<f> | <U>=u]"
            tex = r"\mathbb{E}[<f>\, \delta(<U> - u)] = p(u)\, \mathbb{E}[<f> \mid <U> = u]"
            yield say(
                "Dirac's delta is the slope of an indicator. Its mean is a density: ", self.write.maths(text, tex), "."
            )

    def _collected(self, k: int, terms: Sequence[sp.Expr], gradient: sp.Expr) -> Step:
        write, psi, label = self.write, self.write.parameters[k], self.write.label(GRADIENT, k)
        if not terms:
            blocks: list[Block] = [say("Nothing in ", psi, " moves with the law", self._held, ". So"), Math(label, 0)]
            return write.step("The nonparametric gradient", blocks, ((label, gradient),))
        change = Phrase(Change(psi, write.t), (" = E[", r" = \mathbb{E}["), label, write.maths(" · <s>]", r"\, <s>]"))
        blocks = [
            say("No change is left. Adding up", self._held, ", ", change, ", where each term has mean zero:"),
            Math(label, Total(*terms)),
        ]
        if write.model.statements:
            blocks += [*collecting(write.identities(gradient)), Math(label, write.simplified(gradient))]
        return write.step("The nonparametric gradient", blocks, ((label, gradient),))


def _is_plain(node: sp.Expr) -> bool:
    return isinstance(node, Mean) and not (node.given or node.moved or node.wrt) and node.event == sp.true


def _term(visit: Visit, write: Notation) -> tuple[sp.Expr, list[tuple[sp.Expr, sp.Expr]]]:
    """What a visit adds to the gradient, and the weights and residuals in that."""
    weights: dict[sp.Expr, sp.Expr] = {}
    for term in visit.terms:
        if term.residual is None:
            return write.tidied(sp.Add(*(term.expr for term in visit.terms))), []
        weights[term.residual] = weights.get(term.residual, 0) + term.expr / term.residual
    pairs = [(write.tidied(weight), write.short(residual)) for residual, weight in weights.items()]
    if any(weight.has(residual) for weight, residual in pairs):
        return write.tidied(sp.Add(*(term.expr for term in visit.terms))), []
    return sp.Add(*(product_of(w, r) if w.is_Rational else w * r for w, r in pairs)), pairs
