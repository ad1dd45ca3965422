"""Limits on the size of a problem, so that nothing hangs."""

import itertools
import math
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TypeVar

from .errors import LimitExceeded, SymEIFError
from .progress import heartbeat

T = TypeVar("T")


@dataclass(frozen=True)
class Limits:
    digits: float = 1000
    working_digits: float = 20_000
    nesting: float = 50
    nodes: float = 5e6
    depth: float = 500
    entries: float = 1e6
    draws: float = 5e7


_CURRENT: ContextVar[Limits] = ContextVar("limits", default=Limits())  # noqa: B039 (frozen)


def current_limits() -> Limits:
    return _CURRENT.get()


@contextmanager
def limits(**changes: float) -> Iterator[Limits]:
    """Raise or lower limits inside a `with` block.

    `digits` bounds the digits asked for, `working_digits` the precision that a tiny ε calls for, `nesting` the depth
    of operators inside operators, and `nodes` the points of one nested integral. `depth` bounds the levels of one
    expression, `entries` the size of a table, a basis or a grid, and `draws` the numbers in a sample.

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
            f"or {lifting(**_enough(name, needed))}"
        )


def at_most(items: Iterable[T], what: str, remedy: str) -> list[T]:
    """A user's items as a list. Too many are refused before they are read, or else as soon as they pass the limit."""
    if isinstance(items, range):
        require("entries", (items.stop - items.start) // items.step, what, remedy)
    found = list(itertools.islice(items, int(min(_CURRENT.get().entries + 1, sys.maxsize))))
    require("entries", len(found), f"{what} or more", remedy)
    return found


def _enough(name: str, needed: float) -> dict[str, float]:
    """Limits that let the whole problem through. What is `needed` now is only its first step past one."""
    if name == "nodes":
        return {name: 10.0 ** max(9, math.ceil(math.log10(min(needed, 1e290))) + 3)}
    if name == "digits" and 10 * needed > _CURRENT.get().working_digits:
        return {name: 2 * needed, "working_digits": 20 * needed}
    return {name: max(4 * needed, 200 if name == "nesting" else getattr(Limits, name))}


def lifting(**wanted: float) -> str:
    """The end of a refusal."""
    arguments = ", ".join(f"{name}={float(f'{value:.2g}'):g}" for name, value in wanted.items())
    return f"lift the limit: `with symeif.limits({arguments}): ...`"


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
    heartbeat()  # every long job comes through here often
    now = current_limits()
    with _STACK:
        _DEPTHS.append(sys.getrecursionlimit())
        sys.setrecursionlimit(max(_DEPTHS[-1], int(min(max(120 * now.nesting, 12 * now.depth), 24_000))))
    try:
        yield
    except RecursionError:
        raise LimitExceeded(
            "The problem is nested too deeply for Python's stack. Use fewer variables, or a shallower expression."
        ) from None
    finally:
        with _STACK:
            before = _DEPTHS.pop()
            if not _DEPTHS:
                sys.setrecursionlimit(before)
