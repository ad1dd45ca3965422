"""Slopes of any quantity along the projected path, by the numeric route."""

from collections.abc import Callable, Iterator
from typing import Any

from ..laws.engine.graph import Node
from ..numeric.fitting import Fit, fit
from ..numeric.sieve import sieves
from ..numeric.slopes import Problem


class Along(Problem):
    """A `Problem` that takes the slopes of `graphs(P*)` in place of those of its parameter."""

    graphs: Callable[[Fit], list[Node]]

    def approximations(self, finite: bool) -> Iterator[Any]:
        for size, sieve in enumerate(sieves(self.model, self.law, self.functionals)):
            if (size, finite) not in self._compiled:
                self._compiled[size, finite] = self.graphs(fit(self.path.measure, self.model, self.law, sieve, finite))
            yield self._compiled[size, finite]
