"""`project`: the KL projection of a law into a model."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property

import sympy as sp

from ..errors import SymEIFError
from ..identification import restate
from ..integration.graph import Node
from ..integration.refine import Settled
from ..language.nodes import mean
from ..language.variables import listed
from ..laws.evaluation import check_law, compute
from ..laws.kernels import Perturbed
from ..laws.law import Law
from ..laws.lowering import Lowering
from ..laws.measures import Measure
from ..laws.observed import ObservedLaw
from ..mechanism.computing import settled
from ..mechanism.membership import check_pair
from ..mechanism.sieves.bases import Sieve
from ..mechanism.sieves.degrees import DEGREES
from ..models.model import Model, check_model
from ..printing.display import Block, Heading, Text
from .projection.fitting import Projector, is_exact, needs_sieve


def notes_on(model: Model) -> tuple[str, ...]:
    """What a user should know of how the projection is computed."""
    notes = []
    tilted = {v for equation in (*model.equations, *model.unfit) for v in equation.scope}
    tilted |= {v for block in model.blocks if block.rows for v in block.variables}
    explicit = {v for block in model.blocks if block.explicit for v in block.variables}
    if unbounded := {v for v in tilted - explicit if not v.bounded}:
        notes.append(
            f"Regularised: {listed(unbounded)} may be unbounded, where 1 − ξ·g has a zero about 1/ε away and the exact "
            "projection does not exist. It is taken over the range that carries the digits asked for."
        )
    if needs_sieve(model):
        notes.append(f"{listed(model.unfit)} is imposed through a polynomial sieve, grown until the answer settles.")
    if not is_exact(model):
        notes.append(
            "These restrictions have no joint closed form. The law used in place of the KL projection is in the model "
            "and agrees with it to first order in ε, so the EIF is the same."
        )
    if model.observation:
        notes.append("The projection is the likelihood's maximum near the law, so identification is only shown there.")
    return tuple(notes)


class Projected(Law):
    """A law made by `project`. Its conditions are solved whenever it is used, to the digits needed then."""

    guarded = False

    def __init__(self, law: Law, model: Model, effort: int = 0) -> None:
        self.law, self.model, self.effort = law, model, effort
        self.variables = model.variables if model.observation else law.variables
        self.lost_digits, self.notes = law.lost_digits, notes_on(model)
        self.atoms = law.atoms - {v for block in model.blocks if block.explicit for v in block.variables}

    @cached_property
    def measure(self) -> Measure:
        near = self.law.law if isinstance(self.law, Perturbed) and self.law.epsilon < 0.01 else self.law
        data = self.model.observe(self.law).measure
        near = _of_full_data(near, self.model) if self.model.observation else near
        return Projector(self.model, near, 15).fit(data, Sieve(degree=DEGREES[self.effort])).measure

    @property
    def origin(self) -> Law:
        return (_of_full_data(self.law, self.model) if self.model.observation else self.law).origin

    @property
    def inputs(self) -> Mapping[Node, Node]:
        return self.law.inputs

    def refined(self) -> Law | None:
        return self._next if needs_sieve(self.model) and self.effort + 1 < len(DEGREES) else None

    @cached_property
    def _next(self) -> "Projected":
        return Projected(self.law, self.model, self.effort + 1)

    def settled(self) -> Law:
        """The sieve at which bounded test functions of every variable and pair have settled to ten digits."""
        tests = [sp.atan(a + 2 * b + 1) + 2 for a, b in itertools.combinations_with_replacement(self.variables, 2)]
        tried: list[Law] = []

        def attempt(law: Law) -> Settled:
            tried.append(law)
            return compute([Lowering(law.measure)(mean(test)) for test in tests], law, {}, 10)

        if self.refined():
            settled(self, 10, attempt)
        return tried[-1] if tried else self

    def check(self, digits: int) -> None:
        self.law.check(digits)

    def _blocks(self) -> Sequence[Block]:
        title = Heading(f"KL projection of a law of {listed(self.variables)}")
        about = "The law p in this model that maximises ∫ log p dQ.", *self.notes
        return [title, *map(Text, about), *self.model._blocks(), Text("Q is the law below."), *self.law._blocks()]


def _of_full_data(law: Law, model: Model) -> Law:
    """The law of the full data that a law was made from, where the search for the likelihood's maximum starts."""
    while set(law.variables) != set(model.variables) and isinstance(law, Perturbed | ObservedLaw):
        law = law.law
    return law


def project(law: Law, model: Model) -> Law:
    """The law in `model` that maximises ∫ log p dQ, where Q is `law`. For parametric factors, maximum likelihood.

    >>> from sympy import Eq, stats
    >>> from symeif import Continuous, E, evaluate
    >>> X = Continuous("X", 0, 1)
    >>> evaluate(E(X), project(Law(stats.Uniform(X, 0, 1)), Model(X, restrictions=[Eq(E(X), 0.4)])))
    0.4
    """
    if check_model(model).observation and set(check_law(law).variables) == set(model.observed_variables):
        model = found.model if (found := restate(sp.S.Zero, model)) else model
    if model.observation and set(_of_full_data(law, model).variables) == set(model.observed_variables):
        raise SymEIFError(
            "With hidden variables the likelihood may have several maxima, so project needs a law of the full data to "
            f"start from, one of {listed(model.variables)}. Pass that, or a perturbation of what is observed of it."
        )
    check_pair(model, _of_full_data(law, model) if model.observation else law)
    law.check(10)
    return Projected(law, model)
