"""Limits on the size of a problem, so that nothing hangs."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from numbers import Integral

from .errors import LimitExceeded, SymEIFError


@dataclass(frozen=True)
class Limits:
    digits: float = 1000
    working_digits: float = 20_000
    nesting: float = 50
    nodes: float = 5e6


_CURRENT: ContextVar[Limits] = ContextVar("limits", default=Limits())  # noqa: B039 (frozen)


def current_limits() -> Limits:
    return _CURRENT.get()


@contextmanager
def limits(**changes: float) -> Iterator[Limits]:
    """Raise or lower limits inside a `with` block.

    `digits` bounds the digits asked for, `working_digits` the precision that a tiny ε calls for, `nesting` the depth
    of operators inside operators, and `nodes` the points of one nested integral.

    >>> with limits(nodes=1e8) as now:
    ...     now.nodes
    100000000.0
    """
    for name, value in changes.items():
        if name not in Limits.__dataclass_fields__:
            raise SymEIFError(f"There is no limit {name!r}. The limits are {', '.join(Limits.__dataclass_fields__)}.")
        if not isinstance(value, int | float) or not value > 0:
            raise SymEIFError(f"The limit {name} must be a positive number, not {value!r}.")
    token = _CURRENT.set(replace(_CURRENT.get(), **changes))
    try:
        yield _CURRENT.get()
    finally:
        _CURRENT.reset(token)


def require(name: str, needed: float, what: str, remedy: str) -> None:
    """Refuse if `needed` passes the limit `name`. `what` says what is counted."""
    allowed = getattr(_CURRENT.get(), name)
    if needed > allowed:
        raise LimitExceeded(
            f"This needs {needed:,.0f} {what}, past the limit of {allowed:,.0f}. {remedy}, "
            f"or lift the limit: `with symeif.limits({name}={float(f'{2 * needed:.2g}'):g}): ...`"
        )


def check_digits(digits: int) -> int:
    if isinstance(digits, bool) or not isinstance(digits, Integral) or digits < 1:
        raise SymEIFError(f"digits must be a positive whole number, not {digits!r}.")
    require("digits", digits, "digits", "Ask for fewer")
    return int(digits)


_STACK = threading.Lock()
_DEPTHS: list[int] = []  # Python's recursion limit as each running `deep_stack` found it


@contextmanager
def deep_stack() -> Iterator[None]:
    """Room on Python's stack for a long chain of nested integrals. The limit is put back afterwards."""
    with _STACK:
        _DEPTHS.append(sys.getrecursionlimit())
        sys.setrecursionlimit(max(_DEPTHS[-1], int(120 * min(current_limits().nesting, 200))))
    try:
        yield
    except RecursionError:
        raise LimitExceeded("The problem is nested too deeply for Python's stack. Use fewer variables.") from None
    finally:
        with _STACK:
            before = _DEPTHS.pop()
            if not _DEPTHS:
                sys.setrecursionlimit(before)
