"""From an EIF to an estimate."""

from .estimator import one_step

__all__ = ["one_step"]
