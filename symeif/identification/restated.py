"""`Restated`: a problem with hidden variables, written in the observed ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from ..calculus.regularity import Assumption
from ..errors import SymEIFError
from ..language.phrases import Phrase
from ..language.variables import Variable
from ..models.model import Model, with_restrictions
from .reading.patterns import Context, NoRule


@dataclass(frozen=True)
class Restated:
    """The parameter `psi` as a functional of the observed law. `model` has just the laws that the full data give it.

    `reasons` say why `psi` equals the parameter as `stated`, and `assumptions` what else that needs. `identify`
    rewrites any other expression alike, or raises `NoRule`. The model rules out the patterns `impossible`, and those
    `assumed` are taken not to occur. If it `extrapolates`, a formula may reach hidden values where positivity fails.
    `pivots` are known functions that the rules took to be nonzero.
    """

    psi: Any
    stated: Any
    model: Model
    identify: Callable[[Any], Any]
    reasons: Sequence[Phrase]
    assumptions: Sequence[Assumption]
    impossible: Sequence[Context] = ()
    assumed: Sequence[Context] = ()
    extrapolates: bool = False
    pivots: Sequence[sp.Expr] = ()

    @property
    def text(self) -> Phrase:
        """Why the parameter and the model are what they are in the observed variables."""
        if self.model.restrictions:
            last = "The model puts on the observed law the restrictions shown with it, and no others."
        else:
            last = "The model puts no equation on the observed law, so that law's model is nonparametric."
        return Phrase(*(part for reason in self.reasons for part in (reason, " ")), last)


def model_like(
    model: Model, variables: Sequence[Variable], restrictions: Sequence[object], observed: object = None
) -> Model:
    """The model with these in place of its own. If they make none, the rule that asked does not apply."""
    try:
        return with_restrictions(model, restrictions, variables=variables, observed=observed)
    except SymEIFError:
        raise NoRule from None
