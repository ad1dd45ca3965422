"""`Remainder`: the formula, its values, and what it says in words."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import sympy as sp

from ...budget import check_digits, deep_stack
from ...calculus.martingales import written_out
from ...language.phrases import Part, Phrase
from ...language.variables import PointLike
from ...laws.law import Law
from ...models.constraints import unknowns_in
from ...numbers import entries, shaped
from ...printing.display import Block, Displayed, Heading, Math, Text, aligned, latex, plain
from ..derived import Derived
from ..stating.formula import formula_of
from .expansion import expanded
from .fractions import factorised, size
from .nuisances import Needs, NuisanceReader
from .residuals import Residuals
from .robustness import ordered, robust_sets
from .supports import has_pole
from .terms import Term, written
from .values import TwoLawEvaluator

_DEFINITION = "Psi(P_hat) - Psi(P) + E[phi_hat]", r"\Psi(\hat{P}) - \Psi(P) + \mathbb{E}{\left[\hat{\varphi}\right]}"
_RATE = "o_P(n^(-1/2))", r"o_P(n^{-1/2})"
_CONDITIONS = "Both laws are in the model, and meet the derivation's assumptions."
_SAME_SUPPORT = " The formula, and all that follows, also needs them to have the same support."
_MOST_SHOWN = 8  # robust sets, or rates


class Remainder(Displayed):
    """R = Ψ(P̂) − Ψ(P) + E_P[φ̂], the bias of the one-step estimator at a fitted law P̂, exactly.

    In `formula`, what has a hat is taken under P̂, and everything else under P. `second_order` says whether every
    term is of the second order in the errors on its face.

    >>> from symeif import Binary, Continuous, E, Model, derive
    >>> W, A, Y = Continuous("W"), Binary("A"), Continuous("Y")
    >>> derive(E(E(Y, given=[W, sp.Eq(A, 1)])), Model(W, A, Y)).remainder().robust
    [{mu(W)}, {pi(W)}]
    """

    @deep_stack()
    def __init__(self, derivation: Derived) -> None:
        self._psi, self._model = derivation.psi, derivation.model
        self._stated, self._assumptions = derivation.stated, derivation._assumptions
        statement = derivation._statement
        # The multipliers are defined as in the derivation, and so is all that their equations use.
        self._given = (statement.where, statement.defined) if derivation.equations else ([], set())
        self._nuisances = NuisanceReader(derivation.notation(), self._model)
        self._labels = [psi if psi.is_Symbol else label for label, psi in self._nuisances.names.parameters.items()]
        self._eifs = entries(derivation.formula)
        known = unknowns_in(self._nuisances.spelled(sp.Tuple(*self._eifs, *self._labels))).union(self._model.unknowns)
        equations = [e for e in derivation.equations if unknowns_in(e) <= known and not self._model.observation]
        residuals = Residuals(self._nuisances, equations)
        self._terms = [expanded(phi, psi, residuals) for phi, psi in zip(self._eifs, self._labels)]
        self._all = [term for terms in self._terms for term in terms]
        self.second_order = all(term.is_small for term in self._all)

    @cached_property
    def formula(self) -> Any:
        """The remainder in the short names and their hats; a column for a vector parameter."""
        parts = [
            formula_of(x, self._nuisances.meanings) for x in map(self._written, self._terms, self._eifs, self._labels)
        ]
        return sp.ImmutableMatrix(*self._psi.shape, parts) if isinstance(self._psi, sp.MatrixBase) else parts[0]

    def _written(self, terms: list[Term], phi: sp.Expr, psi: sp.Expr) -> sp.Expr:
        """The sum of the terms; or the definition, if they are not all of the second order and it is shorter."""
        if all(term.is_small for term in terms) or sum(size(term.integrand) for term in terms) < size(phi) + 2:
            return sp.Add(*_joined(terms, self._nuisances.readable), evaluate=False)
        return self._definition(phi, psi)

    def _definition(self, phi: sp.Expr, psi: sp.Expr) -> sp.Expr:
        readable, hatted = self._nuisances.readable, self._nuisances.hatted
        means = [written(sp.Mul.make_args(readable(part))) for part in sp.Add.make_args(hatted(written_out(phi)))]
        return readable(hatted(psi)) - psi + sp.Add(*means)

    @cached_property
    def needs_same_support(self) -> bool:
        """Whether the formula is claimed only for two laws with the same support, as an entropy's is."""
        return has_pole(sp.Tuple(*entries(self._psi), *map(self._nuisances.spelled, entries(self.formula))))

    @property
    def nuisances(self) -> dict[sp.Expr, sp.Expr]:
        """What each name stands for: those of the derivation, and any more that the remainder needs."""
        return dict(self._nuisances.meanings)

    @cached_property
    def _own(self) -> Needs:
        """The names of the parameter itself."""
        spelled, names = self._nuisances.spelled, [*self._nuisances.meanings, *self._model.numbers]
        return frozenset(name for name in names if spelled(name) in map(spelled, self._labels))

    @property
    def robust(self) -> list[set[sp.Expr]]:
        """The minimal sets of nuisances whose being right makes every term zero, however wrong the others are.

        The parameter is no nuisance, so it is in none of them. A remainder that is always zero gives `[set()]`.
        """
        return [set(names) for names in robust_sets(self._all, self._own)]

    @deep_stack()
    def evaluate(self, law: Law, fitted: Law, digits: int = 15, at: PointLike = None) -> Any:
        """The remainder at the true `law` and the `fitted` one. `at` gives values to any known symbols.

        That is the value of `formula` at laws that meet its conditions, and of the definition at any others.
        """
        digits = check_digits(digits)
        forms = entries(self._psi), entries(self.formula), map(self._definition, self._eifs, self._labels)
        psi, formula, definition = (sp.Tuple(*map(self._nuisances.spelled, parts)) for parts in forms)
        evaluator = TwoLawEvaluator(
            self._model, self._stated, psi, formula, definition, self._assumptions, self.needs_same_support
        )
        return shaped(evaluator.value(law, fitted, at, digits).numbers(digits), self.formula)

    def _lines(self) -> tuple[list[Math], list[Math]]:
        parts = entries(self.formula)
        labels = [("R", "R")] if len(parts) == 1 else [(f"R[{k}]", f"R^{{({k + 1})}}") for k in range(len(parts))]
        lines, defined = self._given
        where = [*lines, *self._nuisances.where(parts, set(defined))]
        return [Math(label, part) for label, part in zip(labels, parts)], where

    def latex(self) -> str:
        """The formula and its "where" list, for a display-maths environment with amsmath and amssymb."""
        formula, where = ([row for line in part for row in line.rows()] for part in self._lines())
        formula += [r"\text{if } \hat{P} \text{ and } P \text{ have the same support}"] * self.needs_same_support
        return aligned([*formula, *[r"\text{where}"] * bool(where), *(rf"\quad {row}" for row in where)])

    def _blocks(self) -> Sequence[Block]:
        lines, where = self._lines()
        opening = Phrase(
            "The remainder is ", _DEFINITION, ". A hat marks the fitted law, and the rest is under the true one."
        )
        blocks: list[Block] = [Heading("Remainder"), Text(opening), *lines, *[Text("where")] * bool(where), *where]
        blocks.append(Text(_CONDITIONS + _SAME_SUPPORT * self.needs_same_support))
        if not self._all:
            fit = "at every such fitted law" if self.needs_same_support else "whatever the fitted law of the model is"
            return [*blocks, Text(f"The one-step estimator is unbiased, {fit}.")]
        return [*blocks, Heading("Robustness"), *self._robustness(), Heading("Rates"), *self._rates()]

    def _robustness(self) -> list[Block]:
        blocks: list[Block] = []
        choices = {frozenset(error.needs for error in term.factors) for term in self._all}
        if len(choices) > 10 or len(sets := robust_sets(self._all, self._own)) > _MOST_SHOWN:
            return [Text("The remainder is zero if one error in each term is zero. `.robust` lists the ways.")]
        if sets:
            disjoint = len(sets) == 2 and not sets[0] & sets[1]
            kind = " That is double robustness." if disjoint else ""
            kind = " That is multiple robustness." if len(sets) > 2 and not frozenset.intersection(*sets) else kind
            blocks.append(Text(Phrase("The remainder is zero ", *_either(sets), ".", kind)))
        else:
            blocks.append(Text("The formula shows no set of nuisances that makes it zero by being right."))
        others = [term for term in self._all if not any(error.needs <= self._own for error in term.factors)]
        if others and self.second_order and (wider := robust_sets(others, self._own)) and wider != sets:
            text = "Apart from the terms in the error of the parameter itself, it is zero "
            blocks.append(Text(Phrase(text, *_either(wider), ".")))
        return blocks

    def _rates(self) -> list[Block]:
        efficient = "The cross-fitted one-step estimator is efficient if the fitted EIF is consistent in mean square"
        if not self.second_order:
            text = "The formula is exact, but symeif could not factor all of it into products of errors, so it shows "
            return [Text(Phrase(text, "no rates. ", efficient, " and the remainder is ", _RATE, "."))]
        rates = list(dict.fromkeys(self._rate(term) for term in self._all))
        text = f"{efficient}, the weights of the errors are bounded, and, in root mean square,"
        blocks: list[Block] = [Text(text), *(Math(rate, _RATE) for rate in rates)]
        if any(error.kind == "kink" for term in self._all for error in term.errors):
            return [*blocks, Text("A term that comes from a corner is that small only under a margin condition.")]
        quarter = "o_P(n^(-1/4))", r"o_P(n^{-1/4})"
        return [*blocks, Text(Phrase("For that it is enough that each of these errors is ", quarter, "."))]

    def _rate(self, term: Term) -> tuple[str, str]:
        """The product of norms that bounds a term, in plain text and in LaTeX."""

        def norm(expr: sp.Expr, form: int) -> str:
            shown = self._nuisances.readable(expr)
            return rf"\left\| {latex(shown)} \right\|" if form else f"‖{plain(shown)}‖"

        def product(form: int) -> str:
            square, times = ("^{2}", r"\, ") if form else ("²", " ")
            texts = []
            for error in term.factors:
                squares = [norm(part, form) + square for part in error.parts if error.kind == "curvature"]
                texts.append(f"({' + '.join(squares)})" if len(squares) > 1 else "".join(squares))
                texts[-1] = texts[-1] or norm(error.expr, form)
            return texts[0] + square if len(texts) == 2 and texts[0] == texts[1] else times.join(texts)

        return product(0), product(1)


def _joined(terms: list[Term], readable: Callable[[sp.Expr], sp.Expr]) -> Iterable[sp.Expr]:
    """The terms as expressions, with those that differ in numbers and errors alone made one if they factor."""
    groups: dict[Any, list[Term]] = defaultdict(list)
    for term in terms:
        groups[term.weight.as_coeff_Mul()[1], term.limits, term.drift, term.given].append(term)
    for (weight, limits, drift, _), group in groups.items():
        symbols = {error.expr: sp.Dummy() for term in group for error in term.errors}
        products = [term.weight.as_coeff_Mul()[0] * sp.Mul(*(symbols[e.expr] for e in term.errors)) for term in group]
        whole = factorised(sp.Add(*products)) if len(products) > 1 else sp.Add(*products)
        squares = len(group) > 2 and not whole.as_coeff_Mul()[1].is_Add
        for product in [whole] if squares else products:
            factors = [x.xreplace({s: expr for expr, s in symbols.items()}) for x in sp.Mul.make_args(product)]
            yield written(map(readable, [*sp.Mul.make_args(weight), *factors]), limits, drift.atom if drift else None)


def _either(sets: list[Needs]) -> list[Part]:
    """In words: if μ is right, or if π and p are right."""
    parts: list[Part] = []
    for names in sets:
        parts.append(", or if " if parts else "if ")
        for k, name in enumerate(ordered(names)):
            parts += ["" if not k else " and " if k == len(names) - 1 else ", ", name]
        parts.append(" is right" if len(names) == 1 else " are right")
    return parts
