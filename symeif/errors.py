"""Every refusal that symeif makes."""


class SymEIFError(Exception):
    """Bad input, or a question that symeif cannot answer reliably."""


class NotDifferentiable(SymEIFError):
    """The parameter has no influence function in this model, or at this law."""


class NotIdentified(SymEIFError):
    """The law does not determine an unknown of the model."""


class OutsideModel(SymEIFError):
    """The law breaks a restriction of the model."""


class NoClosedForm(SymEIFError):
    """The EIF is defined by equations that only the numeric route solves."""


class Undefined(SymEIFError):
    """The expression has no finite value at this law, as when it conditions on something of probability zero."""


class NoConvergence(SymEIFError):
    """A solve or an integral did not reach the digits asked for."""


class DivergentIntegral(NoConvergence):
    """An integral or a sum is infinite."""


class LimitExceeded(SymEIFError):
    """The work would pass one of the `limits`."""
