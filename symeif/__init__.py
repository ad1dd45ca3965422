"""Efficient influence functions, derived in symbols and checked in arbitrary precision."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .budget import limits
from .errors import (
    DivergentIntegral,
    LimitExceeded,
    NoClosedForm,
    NoConvergence,
    NotDifferentiable,
    NotIdentified,
    OutsideModel,
    SymEIFError,
    Undefined,
)
from .language.nodes import Indicator
from .language.operators import Cov, E, Pr, Quantile, Root, Var, density
from .language.variables import Binary, Continuous, Discrete
from .laws.kernels import perturb
from .laws.law import Law
from .models.bases import polynomials, splines
from .models.evaluation import evaluate
from .models.independence import Independent
from .models.model import Model
from .models.symmetry import Symmetric
from .models.tilt import Tilt
from .numeric.automatic import numeric_eif
from .numeric.projecting import project
from .numeric.slopes import pathwise_derivative, secant
from .symbolic.derive import derive

if TYPE_CHECKING:
    from .estimation import one_step
    from .studies import explore, plot_eif, sieve_table, study
    from .verification import conditions, verify

_ON_FIRST_USE = {
    "conditions": "verification",
    "explore": "studies",
    "one_step": "estimation",
    "plot_eif": "studies",
    "sieve_table": "studies",
    "study": "studies",
    "verify": "verification",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_ON_FIRST_USE[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__


__all__ = [
    "Binary",
    "Continuous",
    "Cov",
    "Discrete",
    "DivergentIntegral",
    "E",
    "Independent",
    "Indicator",
    "Law",
    "LimitExceeded",
    "Model",
    "NoClosedForm",
    "NoConvergence",
    "NotDifferentiable",
    "NotIdentified",
    "OutsideModel",
    "Pr",
    "Quantile",
    "Root",
    "SymEIFError",
    "Symmetric",
    "Tilt",
    "Undefined",
    "Var",
    "conditions",
    "density",
    "derive",
    "evaluate",
    "explore",
    "limits",
    "numeric_eif",
    "one_step",
    "pathwise_derivative",
    "perturb",
    "plot_eif",
    "polynomials",
    "project",
    "secant",
    "sieve_table",
    "splines",
    "study",
    "verify",
]
