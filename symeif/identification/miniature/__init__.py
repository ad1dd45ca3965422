"""A small finite version of a problem with hidden variables, on which claims are tried against their definitions.

`grid` gives each variable a few values. `tables` evaluates expressions on the cells, `laws` draws a law in the model
there, and `trials` judges a restatement or finds that the parameter is not identified. None of them uses the rules.
"""

from .trials import confirms, refuse_if_typical

__all__ = ["confirms", "refuse_if_typical"]
