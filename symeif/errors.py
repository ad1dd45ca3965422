"""Every refusal that symeif makes, and the way that it warns."""

import sys
import traceback
import warnings
from pathlib import Path


class SymEIFError(Exception):
    """Bad input, or a question that symeif cannot answer reliably."""


class Misspelt(SymEIFError, TypeError):
    """An operation that an expression does not have, which Python calls a TypeError."""


class NotDifferentiable(SymEIFError):
    """The parameter has no influence function in this model, or at this law."""


class NotIdentified(SymEIFError):
    """The observed law does not determine the parameter, or an unknown of the model."""

    direction: object = None  # a score along which the parameter moves and the observed law does not, if one was found


class OutsideModel(SymEIFError):
    """The law breaks a restriction of the model."""


class NoClosedForm(SymEIFError):
    """What was asked for needs an explicit formula or law, and this problem has none."""


class Undefined(SymEIFError):
    """The expression has no finite value at this law, as when it conditions on something of probability zero."""


class NoConvergence(SymEIFError):
    """A solve or an integral did not reach the digits asked for."""


class DivergentIntegral(NoConvergence):
    """An integral or a sum is infinite."""


class UndefinedInTail(Undefined, NoConvergence):
    """An integrand has no value on a set so improbable that rounding may be the cause."""


class LimitExceeded(SymEIFError):
    """The work would pass one of the `limits`."""


def warn(message: str) -> None:
    """A warning at the user's own line."""
    frames = enumerate(traceback.walk_stack(sys._getframe()), start=1)
    package = Path(__file__).parent
    level = next((k for k, (frame, _) in frames if package not in Path(frame.f_code.co_filename).parents), 1)
    warnings.warn(message, stacklevel=level)
