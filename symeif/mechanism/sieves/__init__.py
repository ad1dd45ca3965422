"""The general mechanism's common ground: multipliers and unknown functions in bases, and the restrictions' matrices.

On finite variables a basis is the cells, and is exact. On others it is polynomials, whose degree a `Race` raises.
"""
