"""Names the slip behind a wrong candidate, by fitting its error at many points."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import sympy as sp

from ..language.variables import variables_of

_MOST_TERMS = 40


@dataclass(frozen=True)
class Finding:
    """A sentence, and the term that it ends in, if it is about one."""

    text: str
    term: sp.Expr | None = None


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

    def overall(self, eif: np.ndarray, psi: float) -> Finding | None:
        """A missing centring, a wrong sign or a wrong factor."""
        if (weights := self._fit(np.ones_like(eif))) is not None:
            shift = float(weights[0])
            hint = ", which is the parameter's value: subtract it" if abs(shift - psi) <= self.slack else ""
            return Finding(f"It is not centred: it is the EIF plus the constant {_number(shift)}{hint}.")
        if (found := self._multiple(eif)) is None or abs(found[0] + 1) < 1e-7:
            return None
        tail = " It is also not centred." if found[1] else ""
        if abs(found[0] + 2) < 1e-7:
            return Finding(f"It has the wrong sign: it is minus the EIF.{tail}")
        return Finding(f"It is off by a factor: it is {_number(found[0], 1)} times the EIF.{tail}")

    def in_one_term(
        self, wanted: Sequence[sp.Expr], own: Sequence[sp.Expr], values: Callable[[sp.Expr], np.ndarray]
    ) -> Finding | None:
        """A term of the EIF (`wanted`) or of the candidate (`own`) that accounts for the whole error."""
        fits = [
            (t, mine, fit)
            for mine, terms in enumerate((wanted, own))
            for t in terms
            if (fit := self._multiple(values(t)))
        ]
        names = {
            (0, -1): "A term is missing",
            (1, 2): "A term has the wrong sign",
            (1, 1): "A term is extra",
            (0, -2): "A term of the EIF appears with the wrong sign",
        }
        for term, mine, (multiple, shifted) in sorted(fits, key=lambda fit: fit[2][1]):
            if abs(multiple - round(multiple)) < 1e-7 and (name := names.get((mine, round(multiple)))):
                return Finding(f"{name}{', up to a constant' if shifted else ''}:", term)
        for term, mine, (multiple, shifted) in fits:
            factor = _number(multiple / (1 - multiple) if mine else multiple, 1)
            return Finding(
                f"A term is {factor} times what it should be{', up to a constant' if shifted else ''}:", term
            )
        return None
