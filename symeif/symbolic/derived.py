"""What the remainder and the generated code read of a `Derivation`, which imports them."""

from typing import Any, Protocol

import sympy as sp

from ..calculus.regularity import Assumption
from ..models.model import Model
from .naming.names import Names
from .stating.statement import Statement


class Derived(Protocol):
    psi: Any
    model: Model
    equations: list[sp.Eq]
    stated: tuple[Any, Model] | None
    _assumptions: list[Assumption]

    @property
    def formula(self) -> Any: ...

    @property
    def _statement(self) -> Statement: ...

    def notation(self) -> Names: ...
