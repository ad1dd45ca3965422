"""What learners evaluate: a parameter's EIF and its plug-in, written in what the model leaves to be fitted."""

from collections.abc import Mapping
from typing import Any

import sympy as sp

from ..errors import SymEIFError
from ..laws.data.frames import Data
from ..models.model import Model
from ..numbers import entries
from ..symbolic.derive import derive
from .fitting.overrides import read_overrides
from .hazards import Timeline
from .restating.blocks import check_learnable
from .restating.write_out import with_gaps, written_out
from .sieves import SieveProblem


class Formulas:
    """`functionals` are the `parameters` and the gaps in the `model`'s equations. `overrides` reads `nuisances`.

    In a general model, `sieves` has the unknowns and the restrictions that need the multipliers, and `model` the rest.
    """

    def __init__(self, psi: sp.Expr, model: Model, data: Data, nuisances: Any) -> None:
        if nuisances is not None and not isinstance(nuisances, Mapping):
            raise SymEIFError(f"nuisances is a dict, such as {{'pi': LogisticRegression()}}, not {nuisances!r}.")
        for block in model.blocks:
            check_learnable(block)
        model = written_out(model, data)
        derivation = derive(psi, with_gaps(model))
        self.sieves = SieveProblem(derivation, data, nuisances or {}) if derivation.model.general else None
        if self.sieves:
            self.model, parameters, eif = self.sieves.model, self.sieves.parameters, self.sieves.eif
            nuisances, weights = self.sieves.rest, [list[sp.Expr]()] * len(eif)
        else:
            self.model, weights = derivation.model, derivation.multipliers
            parameters, eif = (sp.Tuple(*entries(x)) for x in (psi, derivation.eif))
        self._algebra, self.timeline = self.model.algebra(), Timeline(parameters, eif, self.model, data)
        self.parameters, self.eif = (sp.Tuple(*map(self.ready, x)) for x in (parameters, eif))
        gaps = [self.ready(equation.functional) for equation in self.model.equations]
        self.functionals = sp.Tuple(*self.parameters, *gaps)
        # The fits need not meet the model's equations. To first order, this moves the plug-in to a law that does.
        moves = [sp.Add(*(self.ready(w) * gap for w, gap in zip(own, gaps))) for own in weights]
        self.plug_in = sp.Tuple(*(parameter - move for parameter, move in zip(self.parameters, moves)))
        naming = derive(psi, model) if nuisances and not self.sieves and self.model is not model else derivation
        self.overrides = read_overrides(nuisances or {}, naming, self.model)

    def ready(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with all that the model knows put in."""
        return self.model.defined(self._algebra.reduce(self.timeline.split(expr)))
