"""The locations and scales that a problem's own constants imply: where its bends bend and its terms balance.

No function is known by name. Ranges of every width are tried around each place where an argument crosses zero or turns,
and the narrowest in which the part is strong is taken.
"""

import math
import random
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import sympy as sp

from ...language.variables import Continuous, Discrete, Variable, in_order, is_finite
from ..parts.find_parts import VISIBLE, Bend, Part, copy_of, is_explicit, sketch
from ..parts.scan_values import Table, centres, values_at
from .random_factors import Shapes, short
from .survey_terrain import Span, Terrain

_WIDTHS = 10 ** (np.arange(-72, 73) / 3)
_POINTS = 48
_WIDEST = 60  # range of an argument, beyond which the steps or waves of a function are too many to integrate
_MARGIN = 30  # by which a part must be stronger than `VISIBLE` in a range, since a law fills its range unevenly


@dataclass
class Placement:
    """`ranges` has the usual range of each variable, and `numbers` a value for each symbol.

    `fit` gives some variables `spans` of their own, and changes some numbers. What is `held` serves a part already.
    """

    ranges: Mapping[Variable, Span]
    numbers: dict[sp.Symbol, sp.Expr]
    spans: dict[Variable, Span] = field(default_factory=dict)
    held: set[sp.Symbol] = field(default_factory=set)

    @classmethod
    def usual(
        cls, variables: Iterable[Variable], terrain: Terrain, numbers: Mapping[sp.Symbol, sp.Expr]
    ) -> "Placement":
        """With each variable about where a law on this terrain has it."""
        shapes = Shapes(random.Random(0), terrain, "full", False)
        windows = {v: (v.space.inf, v.space.sup) if is_finite(v) else shapes.window(v) for v in variables}
        return cls({v: (float(a), float(b)) for v, (a, b) in windows.items()}, dict(numbers))

    def fit(self, parts: Iterable[Part]) -> None:
        """Serve as many of the parts as one law can. Those that are served as things stand come first."""
        sketches = [found for part in parts if (found := self._sketched(part))]
        for part in sorted(sketches, key=lambda part: not self._serves(part)):
            if self._serves(part) or self._move(part):
                self.held.update(self._inputs(part))

    def focus(self, part: Part) -> None:
        """Serve a part that the usual laws have failed to, in the range that suits it best."""
        if (found := self._sketched(part)) and self._move(found):
            self.held.update(self._inputs(found))

    def _sketched(self, part: Part) -> Part | None:
        found = Bend(sketch(part.expr)) if isinstance(part, Bend) else part
        whole, known = sp.Tuple(*found.probes), {*self.ranges, *map(copy_of, self.ranges), *self.numbers}
        alike = found.expr.func == part.expr.func and is_explicit(whole) and not whole.has(sp.nan, sp.zoo)
        return found if alike and whole.free_symbols and whole.free_symbols <= known else None

    def _inputs(self, part: Part) -> list[sp.Symbol]:
        used = sp.Tuple(*part.probes).free_symbols
        variables = [v for v in self.ranges if not is_finite(v) and not used.isdisjoint({v, copy_of(v)})]
        return [*variables, *(s for s in in_order(used & self.numbers.keys()) if not s.is_integer)]

    def _table(self, part: Part, spans: Mapping[sp.Symbol, Span | list[Span]], count: int = 1) -> Table:
        """The probes at points spread over these spans, or at `count` such sets in a row. The rest are held still."""
        columns = {s: np.full(count * _POINTS, float(value)) for s, value in self.numbers.items()}
        for s in (*self.ranges, *(s for s in spans if s in self.numbers)):
            for name in (s, copy_of(s)) if isinstance(s, Variable) else (s,):
                shares = (np.random.default_rng(zlib.crc32(name.name.encode())).permutation(_POINTS) + 0.5) / _POINTS
                if s in spans:
                    low, high = np.array(spans[s]).reshape(-1, 2).T[:, :, None]
                    column = (low + (high - low) * shares).ravel()
                else:
                    column = np.full(count * _POINTS, self._typical(s, shares[0]))
                columns[name] = np.round(column) if isinstance(s, Discrete) and not is_finite(s) else column
        return values_at(part.probes, columns)

    def _typical(self, v: Variable, share: float) -> float:
        low, high = self.spans.get(v, self.ranges[v])
        return float(max(v.values, key=abs)) if is_finite(v) else low + (high - low) * (0.55 + 0.3 * share)  # type: ignore[attr-defined]

    def _serves(self, part: Part) -> bool:
        spans = {v: span for v, span in {**self.ranges, **self.spans}.items() if not is_finite(v)}
        table = self._table(part, spans)
        too_wide = isinstance(part, Bend) and np.ptp(np.nan_to_num(table[0])) > _WIDEST
        return not too_wide and part.strength(table) > _MARGIN * VISIBLE

    def _move(self, part: Part) -> bool:
        for s in (s for s in self._inputs(part) if s not in self.held):
            if (span := self._best_span(part, s)) is None:
                continue
            if isinstance(s, Variable):
                self.spans[s] = span
            else:
                low, high = span
                share = 0.3 + 0.4 * (abs(float(self.numbers[s])) * 7 % 1)  # as random as the value that it had
                self.numbers[s] = short(low + (high - low) * share, high - low)
            return True
        return False

    def _best_span(self, part: Part, s: sp.Symbol) -> Span | None:
        spans = list(dict.fromkeys(self._spans_to_try(part, s)))
        whole = self._table(part, {s: spans}, len(spans))
        tables = np.split(whole if isinstance(part, Bend) else whole[whole.any(axis=1)], len(spans), axis=1)
        strengths = np.array([part.strength(table, swept=True) for table in tables])
        if strengths.max() <= VISIBLE:
            return None
        return spans[int(np.argmax(strengths >= min(strengths.max() / 2, 0.02)))]

    def _spans_to_try(self, part: Part, s: sp.Symbol) -> Iterator[Span]:
        """From narrow to wide: around each centre, and on each side of it. A symbol near zero keeps its sign."""
        first, last = (float(s.space.inf), float(s.space.sup)) if isinstance(s, Variable) else (-math.inf, math.inf)
        line = Continuous("x", *((s.space.inf, s.space.sup) if isinstance(s, Variable) else ()))
        still = {v: sp.Rational(self._typical(v, 0.5)) for v in self.ranges}
        still = {**self.numbers, **still, **{copy_of(v): x for v, x in still.items()}, s: line}
        places = [x for probe in part.probes for x in centres(probe.xreplace(still))]
        places = list(dict.fromkeys(min(max(x, first), last) for x in (*places[:6], 0.0)))
        for width in (x for x in _WIDTHS if x >= 10 or not isinstance(s, Discrete)):
            for centre in (x for x in places if width > 1e-6 * abs(x)):
                sides = [(1, 1), (0, 1), (1, 0)]
                if not isinstance(s, Variable) and not centre:
                    sides = [(0, 1)] if self.numbers[s] > 0 else [(1, 0)]
                for below, above in sides:
                    low, high = max(centre - below * width, first), min(centre + above * width, last)
                    if low < high and (low >= 0 or not s.is_nonnegative):
                        yield low, high
