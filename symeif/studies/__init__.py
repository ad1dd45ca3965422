"""ε-λ studies, plots of an EIF, the explorer and the table of a growing sieve."""

from .curves import plot_eif
from .explorer import explore
from .running import study
from .sieve import sieve_table

__all__ = ["explore", "plot_eif", "sieve_table", "study"]
