"""The value of a formula about two laws."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import sympy as sp

from ...calculus.regularity import Assumption
from ...errors import DivergentIntegral, NoConvergence, NotDifferentiable, SymEIFError, Undefined
from ...identification import as_observed
from ...integration import graph as g
from ...integration.graph import Node
from ...integration.refine import Settled
from ...language.nodes import rewrite
from ...language.variables import PointLike, in_order
from ...laws.evaluation import check_complete, check_law, compute
from ...laws.law import Law
from ...laws.lowering import Lowering, symbols
from ...mechanism.computing import Point, settled, values_for, with_constants
from ...mechanism.membership import check_assumptions, check_defined, lowering_in_model
from ...mechanism.multipliers import multipliers_in
from ...models.model import Model
from .nodes import Drift, Hat
from .supports import have_one_support


class _TwoLaws(Lowering):
    """Lowers under the true law, but for what has a hat."""

    def __init__(self, true: Lowering, fitted: Lowering, inputs: dict[Node, Node]) -> None:
        super().__init__(true.measure, guarded=true.guarded, known=true.known)
        self.values, self.fitted, self.inputs = true.values, fitted, inputs

    def open(self, expr: sp.Basic) -> Node:
        if isinstance(expr, Hat):
            return g.substitute(self.fitted(rewrite(expr.inside, _bare)), self.inputs)
        if not isinstance(expr, Drift):
            return super().open(expr)
        p, body = expr.density, self.open(expr.body)
        held = {g.symbol(v): self.open(value) for v, value in p.moved.items()}

        def average(law: Lowering) -> Node:
            top, bottom = (law.measure.joint(f, symbols(p.given)) for f in (body, g.ONE))
            return g.substitute(g.ratio(top, bottom), held)

        return g.substitute(average(self.fitted), self.inputs) - average(self)


def _bare(part: sp.Basic) -> sp.Basic:
    return part.inside if isinstance(part, Hat) else part


@dataclass(frozen=True)
class TwoLawEvaluator:
    """Values in `model`, which restates the parameter and the model `stated` if those have hidden variables.

    All the expressions are in the language. `formula` and `definition` are the remainder, with hats in them. The
    formula needs both laws to meet the `assumptions`, and perhaps to have the `same_support`.
    """

    model: Model
    stated: tuple[Any, Model] | None
    psi: sp.Tuple
    formula: sp.Tuple
    definition: sp.Tuple
    assumptions: Sequence[Assumption]
    same_support: bool

    def value(self, law: Law, fitted: Law, at: PointLike, digits: int) -> Settled:
        """The remainder at two laws of the model: by the formula where that holds, and else by the definition."""
        model = self.model
        whole = sp.Tuple(*self.formula, *self.definition)
        own = {*model.numbers, *multipliers_in(whole)}
        known = sp.Tuple(*in_order(whole.free_symbols - own), *model.constants)
        _, law, inner, point, constants = with_constants(at, self._seen(check_law(law), at, digits), model, known)
        with _about_the_fitted_law():
            fitted = with_constants(at, self._seen(check_law(fitted), at, digits), model, known)[1]
        if point:
            raise SymEIFError("The remainder is a number, with no observation in it. Leave the variables out of at.")
        check_complete(constants, whole.free_symbols - own)

        def ready(expr: sp.Basic) -> sp.Basic:
            expr = model.in_full_data(model.defined(expr))
            return expr.xreplace({**constants, **dict(zip(model.numbers, inner.numbers))})

        def attempt(truth: Law, estimate: Law) -> Settled:
            check_defined(ready(self.psi), inner, lowering_in_model(inner, truth, digits), truth)
            with _about_the_fitted_law():
                check_defined(ready(self.psi), inner, lowering_in_model(inner, estimate, digits), estimate)
            # The formula may also name what a law leaves undefined, or split a finite sum into infinite terms.
            with suppress(NotDifferentiable, Undefined, DivergentIntegral):
                for each in (truth, estimate):
                    check_assumptions(
                        (x.map(ready) for x in self.assumptions), lowering_in_model(inner, each, digits), each
                    )
                if not self.same_support or have_one_support(truth, estimate):
                    return _at_laws(ready(self.formula), inner, truth, estimate, constants, digits)
            try:
                return _at_laws(ready(self.definition), inner, truth, estimate, constants, digits)
            except Undefined:
                raise Undefined(
                    "The remainder is undefined at these laws, since the fitted EIF is not finite at some observations "
                    "that the true law gives. Use a fitted law that has mass wherever the true one has, and at which "
                    "the EIF is defined."
                ) from None

        return settled(law, digits, lambda truth: settled(fitted, digits, lambda estimate: attempt(truth, estimate)))

    def _seen(self, law: Law, at: PointLike, digits: int) -> Law:
        if self.stated is None:
            return law
        _, model, seen = as_observed(*self.stated, law, at, digits)
        if model.observation:
            raise SymEIFError(
                "At this law the formula in the observed variables does not give the parameter, so its remainder does "
                "not apply. Use a law that meets the derivation's assumptions."
            )
        return seen


def _at_laws(exprs: sp.Tuple, model: Model, truth: Law, estimate: Law, constants: Point, digits: int) -> Settled:
    """The remainder is a difference, so functions that a sieve gives need more digits than it does."""
    for more in (1, 4, 8) if model.general else (0,):
        true = values_for(exprs, model, truth, digits + more, constants, {})
        with _about_the_fitted_law():
            other = values_for(exprs, model, estimate, digits + more, constants, {})
        lower = _TwoLaws(
            true.lowering(truth.measure, truth.guarded),
            other.lowering(estimate.measure, estimate.guarded),
            dict(estimate.inputs),
        )
        graphs = [g.substitute(lower(expr), dict(truth.inputs)) for expr in exprs]
        noise, harder = max(true.noise, other.noise), max(truth, estimate, key=lambda x: x.lost_digits)
        found = compute(graphs, harder, {}, digits, noise, "The remainder")
        values = [x if abs(x) > 100 * noise else 0 * x for x in found.values]
        if all(not x or noise <= abs(x) / 10**digits for x in values):
            return replace(found, values=values)
    raise NoConvergence("The remainder is too small beside the error of the unknowns. Ask for fewer digits.")


@contextmanager
def _about_the_fitted_law() -> Iterator[None]:
    try:
        yield
    except SymEIFError as error:
        raise type(error)(f"The fitted law cannot be used. {error}") from None
