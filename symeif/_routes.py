"""The public names that need the integrator, which `symeif` loads together on first use."""
# ruff: noqa: F401

from .laws.kernels import perturb
from .laws.law import Law
from .models.bases import polynomials, splines
from .models.model import Model
from .models.restrictions.independence import Independent
from .models.restrictions.symmetry import Symmetric
from .models.restrictions.tilt import Tilt
from .numeric.automatic import numeric_eif
from .numeric.evaluation import evaluate
from .numeric.projecting import project
from .numeric.slopes import pathwise_derivative, secant
from .studies import explore, plot_eif, sieve_table, study
from .symbolic.derive import derive
