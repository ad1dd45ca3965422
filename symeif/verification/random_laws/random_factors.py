"""Random factors for one variable given others: skewed, with a mean, a spread and a shape that all vary."""

import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy import stats

from ...errors import NoClosedForm
from ...language.variables import Discrete, Variable, is_finite
from ...laws.distributions.factors import Factor, read_factor
from ...numbers import approximate
from .closed_moments import ClosedMoments
from .survey_terrain import Terrain

Wave = Callable[[], sp.Expr]  # each call gives a new function of a factor's parents, with values in (−1, 1)
HALF = sp.S.Half
_MOST_RANK = 7


def short(value: float, unit: float = 1) -> sp.Rational:
    """A decimal close to `value`, with about two digits of `unit`."""
    step = sp.Integer(10) ** (math.floor(math.log10(unit) + 1e-9) - 2)
    return round(value / float(step)) * step


@dataclass(frozen=True)
class Knob:
    """A random number that tuning may move between `lower` and `upper`, the more readily the larger its `ease`."""

    value: sp.Expr
    lower: float = -math.inf
    upper: float = math.inf
    ease: float = 1


class Shapes:
    """Draws the factors of one law. If it is to be `tuned`, its random numbers are symbols, listed in `knobs`.

    `reach` is "full" to use all of a bounded space, "inner" to keep off its ends, or "unit" to stay inside (0, 1).
    """

    def __init__(self, rng: random.Random, terrain: Terrain, reach: str, tuned: bool) -> None:
        self.rng, self.terrain, self.reach, self.tuned = rng, terrain, reach, tuned
        self.knobs: dict[sp.Symbol, Knob] = {}
        self.features: dict[Variable, sp.Expr] = {}  # each variable, brought into [−1, 1]
        self.moments: dict[Variable, ClosedMoments] = {}
        self.tapered = set(terrain.tapered)

    def knob(self, value: sp.Expr, lower: float = -math.inf, upper: float = math.inf, ease: float = 1) -> sp.Expr:
        if not self.tuned:
            return value
        self.knobs[symbol := sp.Dummy("k", real=True)] = Knob(value, lower, upper, ease)
        return symbol

    def size(self, lower: float = 0.4, upper: float = 0.95) -> sp.Rational:
        return short(self.rng.uniform(lower, upper))

    def signed(self) -> sp.Expr:
        return self.rng.choice((-1, 1)) * self.size()

    def wave(self, parents: Sequence[Variable]) -> sp.Expr:
        """A function in (−1, 1) that has every interaction of the parents and is a polynomial in none."""
        features = [self.features[v] for v in parents]
        terms = [1, *features, *(term for v in parents if self.terrain.generic for term in self._higher_terms(v))]
        line = sp.Add(*(self.knob(self.signed(), -1, 1) * u for u in terms)) / len(terms)
        bent = [u if has_two_values(v) else sp.together((3 * u + 1) / (u + 3)) for v, u in zip(parents, features)]
        if len(parents) < 2 and bent == features:
            return line
        return (2 * line + sp.Mul(*((self.signed() + self.signed() * u) / 2 for u in bent))) / 3

    def _higher_terms(self, v: Variable) -> list[sp.Expr]:
        """What it takes, besides a line, to span the functions of a variable with a few values."""
        count = len(v.values or ()) if isinstance(v, Discrete) else 0
        return [sp.chebyshevt(j, self.features[v]) for j in range(2, min(count, _MOST_RANK))]

    def window(self, v: Variable) -> tuple[sp.Expr, sp.Expr]:
        """A range that has the variable's landmarks well inside."""
        first, last = float(v.space.inf), float(v.space.sup)
        marks, width, margin = self.terrain.landmarks.get(v, []), last - first, self.terrain.margins.get(v)
        full = v in self.terrain.whole or (self.reach == "full" and not margin)
        if self.reach == "unit" and first <= 0 and last >= 1 and not isinstance(v, Discrete):
            first, last, width = 0, 1, 1
            marks, margin = [x for x in marks if 0 < x < 1], None
        elif width < math.inf and full and (width < 20 or not marks):
            return v.space.inf, v.space.sup
        if not marks:
            inside = first + min(width / 2, 1.5) if first > -math.inf else min(0, last - 1.5)
            marks = [first + width / 2 if width < math.inf else inside]
        early = v in self.terrain.times and first > -math.inf
        least = 4 if isinstance(v, Discrete) else min(1.5, 4 * max(map(abs, marks)) or 1.5)
        pad = margin or max(max(marks) - min(marks), (max(marks) - first) / 2 if early else 0, least)
        below, above = (self.rng.uniform(0.6, 0.9) * min(pad, room) for room in (min(marks) - first, last - max(marks)))
        if below <= 0 or above <= 0:
            return v.space.inf, v.space.sup
        unit = min(below, above, min(marks) - below - first, last - max(marks) - above) * 10
        return v.space.inf if early else short(min(marks) - below, unit), short(max(marks) + above, unit)

    def _movable(self, v: Variable) -> tuple[sp.Expr, sp.Expr]:
        """The window, with knobs that keep it inside the space and around the landmarks."""
        (a, b), first, last = self.window(v), v.space.inf, v.space.sup
        if (a, b) == (first, last) or not self.tuned:
            return a, b
        if marks := [x for x in self.terrain.landmarks.get(v, ()) if a < x < b and self.reach != "unit"]:
            return self.knob(a, float(first), min(marks), 3), self.knob(b, max(marks), float(last), 3)
        if v.bounded:
            left = self.knob(a, float(first), float(last), 3)
            return left, left + (last - left) * self.knob((b - a) / (last - a), 0, 1, 3)
        width = self.knob(b - a, 0, ease=3)
        if last.is_finite:
            right = self.knob(b, upper=float(last), ease=3)
            return right - width, right
        left = self.knob(a, float(first), ease=3 if first.is_finite else 5 * float(b - a))
        return left, left + width

    def watch(self, v: Variable, support: Any) -> None:
        """Give a feature to a variable on this support."""
        ends = (support[0], support[-1])
        if all(end.is_number and end.is_finite for end in ends):
            self.features[v] = (2 * v - sum(ends)) / ((ends[1] - ends[0]) or 1)
        else:
            a, b = self.window(v)
            self.features[v] = sp.sin((2 * v - a - b) / (b - a) / 2)

    def free(self, v: Variable, wave: Wave) -> Factor:
        if is_finite(v):
            return self.masses(v, v.values, wave)  # type: ignore[attr-defined]
        a, b = self.window(v)
        if not v.bounded and v in self.terrain.whole:
            swing = self.knob((b - a) / 4, ease=float(b - a)) * wave()
            return self.around(v, self.knob((a + b) / 2, ease=float(b - a)) + swing, wave)
        if isinstance(v, Discrete):
            counts = range(int(max(sp.floor(a) - 1, v.space.inf)), int(min(sp.ceiling(b) + 1, v.space.sup)) + 1)
            if len(counts) > 40:
                return self.around(v, self.knob((a + b) / 2, ease=float(b - a)) + (b - a) / 8 * wave(), wave)
            return self.masses(v, [sp.Integer(k) for k in counts], wave)
        return self.polynomial(v, self._movable(v), wave, (1, 2, 3))

    def everywhere(self, v: Variable, wave: Wave) -> Factor:
        """A law on all of the variable's space."""
        if is_finite(v):
            return self.free(v, wave)
        if v.bounded:
            return self.polynomial(v, (v.space.inf, v.space.sup), wave, (1, 2, 3))
        a, b = self.window(v)
        return self.around(v, (a + b) / 2 + (b - a) / 4 * wave(), wave)

    def masses(self, v: Variable, values: Sequence[sp.Expr], wave: Wave, fold: Any = None) -> Factor:
        """A finite law. Values with the same `fold(value)` have the same mass."""
        self.watch(v, values)
        places = [sp.Rational(2 * k + 1, len(values)) - 1 for k in range(len(values))]
        waves = [wave() for _ in range(min(len(values), _MOST_RANK if self.terrain.generic else 4) - 1)]
        gain, weights = self.knob(sp.S.One), dict[Any, sp.Expr]()
        for value, u in zip(values, places):
            lean = sp.Add(*(w * sp.chebyshevt(j + 1, u) for j, w in enumerate(waves))) / max(len(waves), 1)
            lean *= 3 * HALF if len(values) == 2 else 1
            base = self.knob(self.size(), 0, ease=2) if len(values) > 2 or self.tuned else 1
            weights.setdefault(fold(value) if fold else value, base * (sp.exp(gain * lean) if self.tuned else 1 + lean))
        row = [weights[fold(value) if fold else value] for value in values]
        table = {value: weight / sp.Add(*row) for value, weight in zip(values, row)}
        self.moments[v] = ClosedMoments.of_masses(table)
        return read_factor((v, table))

    def polynomial(self, v: Variable, ends: Sequence[sp.Expr], wave: Wave, powers: Sequence[int]) -> Factor:
        """A polynomial density between two ends, in these powers of the distance from their middle."""
        (a, b), taper = ends, 3 if v in self.tapered else 0
        u = self.features[v] = (2 * v - a - b) / (b - a)

        def moment(k: int) -> sp.Expr:
            """∫ uᵏ (1 − u²)^taper du over (−1, 1)."""
            terms = (sp.binomial(taper, j) * (-1) ** j * sp.Rational(2, k + 2 * j + 1) for j in range(taper + 1))
            return sp.S.Zero if k % 2 else sp.Add(*terms)

        if self.tuned:  # a square is positive however far its knobs are turned
            root = {0: sp.S.One, **{k: self.knob(HALF, -3, 3) * wave() for k in powers[:2]}}
            mass, first, second = (
                HALF**3 * moment(i) + sp.Add(*(root[j] * root[k] * moment(i + j + k) for j in root for k in root))
                for i in range(3)
            )
            shape = (HALF**3 + sp.Add(*(c * u**k for k, c in root.items())) ** 2) / mass
        else:
            slopes = {k: wave() / (2 if k == powers[0] else 4) for k in powers}
            shape = (1 + sp.Add(*(c * (u**k - moment(k) / moment(0)) for k, c in slopes.items()))) / moment(0)
            mass, first, second = (
                moment(i)
                + sp.Add(*(c * (moment(i + k) - moment(i) * moment(k) / moment(0)) for k, c in slopes.items()))
                for i in range(3)
            )
        half, lean = (b - a) / 2, first / mass
        self.moments[v] = ClosedMoments(
            a + half + half * lean, half**2 * (second / mass - lean**2), scale=half, bounded=True
        )
        return Factor((v,), shape * (1 - u**2) ** taper * 2 / (b - a), (sp.Tuple(a, b),))

    def around(self, v: Variable, mean: sp.Expr, wave: Wave, variance: sp.Expr | None = None) -> Factor:
        """A law on all of the variable's space with this mean, and on the real line with this variance."""
        first, last = v.space.inf, v.space.sup
        self.watch(v, (first, last))
        self.moments[v] = ClosedMoments(mean, variance)
        w = (3 + wave()) / 10
        if v.space == sp.S.Reals and self.terrain.plain:
            scale = self.size(0.8, 1.2) if variance is None else sp.sqrt(variance)
            self.moments[v] = ClosedMoments(mean, scale**2, scale=scale)
            return read_factor(stats.Normal(v, mean, scale))
        if v.space == sp.S.Reals:
            gap, narrow, wide = self.rng.choice((-1, 1)) * self.size(), self.size(0.7, 0.8), self.size(0.85, 1)
            scale, width = self.spread(v, wave), w * wide**2 + (1 - w) * narrow**2 + w * (1 - w) * gap**2
            if variance is None:
                self.moments[v] = ClosedMoments(mean, scale**2 * width)
            else:
                scale = sp.sqrt(variance / width)
            parts = (w, mean + scale * gap * (1 - w), scale * wide), (1 - w, mean - scale * gap * w, scale * narrow)
            return normals(v, parts)
        if variance is None and has_two_values(v):
            chance = (mean - first) / (last - first)
            self.moments[v] = ClosedMoments.of_masses(table := {first: 1 - chance, last: chance})
            return read_factor((v, table))
        if variance is None and v.bounded:
            return self._leaning(v, mean, wave)
        if variance is not None or first.is_finite == last.is_finite:
            raise NoClosedForm(f"There is no ready law of {v} with these moments.")
        x, excess = (v - first, mean - first) if first.is_finite else (last - v, last - mean)
        if isinstance(v, Discrete):
            rates = (w, excess * (3 - w) / 2), (1 - w, excess * (2 - w) / 2)
            density = sp.Add(*(share * rate**x * sp.exp(-rate) for share, rate in rates)) / sp.factorial(x)
        else:
            rate = (5 + 3 * w) / excess
            density = sp.exp(-rate * x) * rate**5 * x**4 * ((1 - w) / 24 + w * (rate * x) ** 3 / 5040)
        return Factor((v,), density, (sp.Tuple(first, last),))

    def _leaning(self, v: Variable, mean: sp.Expr, wave: Wave) -> Factor:
        """A law on a bounded space times a linear function that moves its mean. It is positive if the move is small."""
        base, law = self.everywhere(v, lambda: wave() / 4), self.moments[v]
        ratio = 1 + (mean - law.mean) * (v - law.mean) / law.variance
        if law.masses is None:
            self.moments[v] = ClosedMoments(mean, scale=law.scale, bounded=True)
            return Factor((v,), base.density * ratio, base.supports)
        self.moments[v] = ClosedMoments.of_masses(
            table := {k: p * ratio.xreplace({v: k}) for k, p in law.masses.items()}
        )
        return read_factor((v, table))

    def spread(self, v: Variable, wave: Wave) -> sp.Expr:
        a, b = self.window(v)
        return self.knob(short(float(b - a) / 2, float(b - a)), 0, ease=3) * (1 + wave() / 4)

    def beyond(self, v: Variable, place: sp.Expr, level: sp.Expr, wave: Wave, drift: sp.Expr) -> Factor:
        """A law on the real line with the chance `level` below `place`, give or take a little of `drift`."""
        self.watch(v, (-sp.oo, sp.oo))
        lean, parts = min(level, 1 - level) * self.signed() / 2, []
        for share, own in (((4 + drift) / 12, level + 2 * lean), ((8 - drift) / 12, level - lean)):
            z, scale = sp.Rational(str(approximate(sp.sqrt(2) * sp.erfinv(2 * own - 1), 40))), self.spread(v, wave)
            parts.append((share, place - z * scale, scale))
        return normals(v, parts)

    def mirrored(self, v: Variable, centre: sp.Expr, wave: Wave, variance: sp.Expr | None = None) -> Factor:
        """A law that is symmetric about `centre`, and on the real line has this variance."""
        if v.space == sp.S.Reals:
            self.watch(v, (-sp.oo, sp.oo))
            scale, gap = self.spread(v, wave), (2 + wave()) / 4
            scale = scale if variance is None else sp.sqrt(variance / (1 + gap**2))
            self.moments[v] = ClosedMoments(centre, scale**2 * (1 + gap**2))
            return normals(v, [(HALF, centre - scale * gap, scale), (HALF, centre + scale * gap, scale)])
        if isinstance(v, Discrete):
            if not centre.is_number:
                raise NoClosedForm(f"There is no ready law of {v} that is symmetric about {centre}.")
            values = v.values or [sp.floor(centre) + k for k in range(-4, 6)]
            values = [x for x in values if x in v.space and 2 * centre - x in v.space and 2 * centre - x in values]
            return self.masses(v, values or [centre], wave, lambda x: abs(x - centre))
        room = sp.Min(centre - v.space.inf, v.space.sup - centre)
        return self.polynomial(v, (centre - room, centre + room), wave, (2, 4))


def has_two_values(v: Variable) -> bool:
    return isinstance(v, Discrete) and len(v.values or ()) == 2


def normals(v: Variable, parts: Sequence[tuple[sp.Expr, sp.Expr, sp.Expr]]) -> Factor:
    """A mixture of normal laws, from triples (weight, mean, standard deviation)."""
    terms = (
        share / (scale * sp.sqrt(2 * sp.pi)) * sp.exp(-((v - at) ** 2) / (2 * scale**2)) for share, at, scale in parts
    )
    return Factor((v,), sp.Add(*terms), (sp.Tuple(-sp.oo, sp.oo),))
