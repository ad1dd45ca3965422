"""Checks of a hand derivation, and of the conditions under which the numeric route is valid."""

from .theorem import conditions
from .verdicts import verify

__all__ = ["conditions", "verify"]
