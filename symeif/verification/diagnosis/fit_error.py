"""Names the slip behind a wrong candidate, by fitting its error at many points."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import sympy as sp

from ...language.phrases import Phrase
from ...language.variables import variables_of
from ...numbers import brief

Terms = Mapping[sp.Expr, np.ndarray]  # each term's values at the points
_MOST_TERMS = 40
MISSING = "A term is missing"
_UP_TO = ", up to a constant"
_NAMES = {  # whether the term is the candidate's own, and the multiple of it that the error is
    (False, -1): MISSING,
    (False, -2): "A term of the EIF appears with the wrong sign",
    (True, 1): "A term is extra",
    (True, 2): "A term has the wrong sign",
}


@dataclass(frozen=True)
class Finding:
    """A sentence, and the term that it ends in, if it is about one.

    `known` has nuisances that were treated as known, and `missing` their term if it is all that is missing.
    """

    text: str
    term: sp.Expr | None = None
    known: tuple[sp.Expr, ...] = ()
    missing: sp.Expr | None = None

    def map(self, change: Callable[[sp.Expr], sp.Expr]) -> "Finding":
        """The same about changed expressions."""
        text = self.text.map(change) if isinstance(self.text, Phrase) else self.text
        term, missing = (None if x is None else change(x) for x in (self.term, self.missing))
        return Finding(text, term, tuple(map(change, self.known)), missing)


def terms_of(expr: sp.Expr) -> list[sp.Expr]:
    """The terms of a sum, then theirs with any bracket multiplied out, and so on."""

    def parts(term: sp.Expr) -> Iterator[sp.Expr]:
        factors = sp.Mul.make_args(term)
        for k, factor in enumerate(factors):
            if isinstance(factor, sp.Add):
                yield from (sp.Mul(*factors[:k], piece, *factors[k + 1 :]) for piece in factor.args)

    found = list(dict.fromkeys(parts(expr)))
    for term in found:
        if len(found) < _MOST_TERMS:
            found += [piece for piece in parts(term) if piece not in found]
    return [term for term in found[:_MOST_TERMS] if variables_of(term)]


def _number(x: float, about: int = 0) -> str:
    """A simple fraction if it is one, and otherwise digits that tell it from `about`."""
    if 0 < abs(x) < 1e-4 and about:
        return f"{about} {'+' if x > 0 else '-'} {abs(x):.2g}"
    simple = Fraction(x + about).limit_denominator(24)
    return str(simple) if simple and abs(simple - x - about) < 1e-9 else f"{x + about:.6g}"


class Slips:
    """`error` is the candidate less the EIF at some points, and is known to within `noise`."""

    def __init__(self, error: np.ndarray, noise: float) -> None:
        self.error, self.slack = error, 1e-8 * np.abs(error).max() + noise

    def _fit(self, *columns: np.ndarray) -> np.ndarray | None:
        """Coefficients that explain the error, if there are some and the points are enough to test them."""
        design = np.column_stack(columns)
        if len(self.error) <= len(columns) or not np.all(np.isfinite(design)) or not design.any(axis=0).all():
            return None
        sizes = np.abs(design).max(axis=0)
        weights = np.linalg.lstsq(design / sizes, self.error)[0] / sizes
        return weights if np.abs(design @ weights - self.error).max() <= self.slack else None

    def _multiple(self, values: np.ndarray) -> tuple[float, bool] | None:
        """The multiple of `values` that the error is, and whether that takes a constant too."""
        for columns in ([values], [values, np.ones_like(values)]):
            if (weights := self._fit(*columns)) is not None:
                return float(weights[0]), len(weights) > 1
        return None

    def overall(self, eif: np.ndarray, psi: float, unit: sp.Expr) -> Finding | None:
        """A missing centring, a wrong sign or a wrong factor. All the values are multiples of `unit`."""
        if (weights := self._fit(np.ones_like(eif))) is not None:
            shift = float(weights[0])
            hint = ", which is the parameter's value: subtract it" if abs(shift - psi) <= self.slack else ""
            constant = _number(float(shift * unit)) if float(shift * unit) else brief(shift * unit, 6)
            return Finding(f"It is not centred: it is the EIF plus the constant {constant}{hint}.")
        if (found := self._multiple(eif)) is None or abs(found[0] + 1) < 1e-7:
            return None
        tail = " It is also not centred." if found[1] else ""
        if abs(found[0] + 2) < 1e-7:
            return Finding(f"It has the wrong sign: it is minus the EIF.{tail}")
        return Finding(f"It is off by a factor: it is {_number(found[0], 1)} times the EIF.{tail}")

    def is_mended_by(self, term: np.ndarray) -> bool:
        """Whether adding a term leaves no error but a constant."""
        return bool(len(self.error) > 2 and np.ptp(self.error + term) <= self.slack < np.ptp(self.error) / 10)

    def in_terms(self, wanted: Terms, own: Terms) -> list[Finding]:
        """A term of the EIF (`wanted`) or of the candidate (`own`), or one of each, that accounts for the error."""
        fits = [(t, mine, self._multiple(x)) for mine, terms in enumerate((wanted, own)) for t, x in terms.items()]
        found = sorted(((t, mine, *fit) for t, mine, fit in fits if fit), key=lambda item: item[3])
        for term, mine, multiple, shifted in found:
            if abs(multiple - round(multiple)) < 1e-7 and (name := _NAMES.get((bool(mine), round(multiple)))):
                return [Finding(f"{name}{_UP_TO * shifted}:", term)]
        for term, mine, multiple, shifted in found[:1]:
            factor = _number(multiple / (1 - multiple) if mine else multiple, 1)
            return [Finding(f"A term is {factor} times what it should be{_UP_TO * shifted}:", term)]
        swaps = []
        for (a, has), (b, needs) in itertools.product(own.items(), wanted.items()):
            if np.ptp(rest := self.error - has + needs) <= self.slack and len(rest) > 2:
                swaps.append((bool(np.abs(rest).max() > self.slack), len(str(a)) + len(str(b)), a, b))
        for shifted, _, a, b in sorted(swaps, key=lambda swap: swap[:2])[:1]:
            return [Finding("Where it has the term", a), Finding(f"the EIF has{_UP_TO * shifted}:", b)]
        return []
