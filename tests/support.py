"""Assertions that the tests share."""

import mpmath


def assert_digits(got, want, digits):
    """`got` equals `want` to that many significant digits. `want` may be text, or anything SymPy can evaluate."""
    with mpmath.workdps(digits + 30):
        want = mpmath.mpf(want.evalf(digits + 30) if hasattr(want, "evalf") else want)
        assert abs(got - want) <= (abs(want) or 1) * mpmath.mpf(10) ** -digits, f"{got} is not {want}"
