"""Quadrature rules, each with two null rules whose size on an integrand says how well the rule resolves it."""

import math
from dataclasses import dataclass, field
from functools import lru_cache

import gmpy2
import numpy as np
from gmpy2 import mpfr

from ...numbers import PRECISION
from ..arithmetic.arrays import Array, Multiprecision

_ORDERS = (3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 21, 24, 28, 32, 40, 48, 56, 64, 80, 96)
_EXACT = Multiprecision()


@dataclass(frozen=True)
class Rule:
    nodes: Array
    weights: Array
    nulls: Array  # rows to be applied to the weighted values
    _rounded: dict[type, "Rule"] = field(default_factory=dict)

    def rounded(self, numbers: Multiprecision) -> "Rule":
        if type(numbers) not in self._rounded:
            nodes, weights, nulls = map(numbers.array, (self.nodes, self.weights, self.nulls))
            self._rounded[type(numbers)] = Rule(nodes, weights, nulls)
        return self._rounded[type(numbers)]


def _shape(wanted: float, bits: int) -> tuple[int, int]:
    """An order and a number of equal pieces. Few orders are on offer, so that few rules are ever computed."""
    pieces = math.ceil(wanted / max(96, 32 * (bits // 128)))
    return next((n for n in _ORDERS if n * pieces >= wanted), 32 * math.ceil(wanted / pieces / 32)), pieces


def gauss_size(wanted: float, bits: int) -> int:
    """The smallest size on offer that is at least `wanted`."""
    return math.prod(_shape(wanted, bits))


def _mirrored(half: Array, n: int, parity: int) -> Array:
    """An even or odd function at n symmetric nodes, from its values at those that are not negative."""
    return np.concatenate([parity * half[n % 2 :][::-1], half])


@lru_cache(maxsize=256)
def _legendre(n: int, bits: int) -> Rule:
    import flint

    with PRECISION, flint.ctx.workprec(bits + 16):  # FLINT too has one precision for all threads
        pairs = [flint.arb.legendre_p_root(n, k, weight=True) for k in reversed(range((n + 1) // 2))]
        binary = [part.mid().man_exp() for pair in pairs for part in pair]
    with gmpy2.context(precision=bits + 16):
        x, weights = np.array([mpfr(int(m)) * mpfr(2) ** int(e) for m, e in binary]).reshape(-1, 2).T
        x, weights = _mirrored(x, n, -1), _mirrored(weights, n, 1)
        # The two polynomials below it. The first changes sign from each node to the next.
        first = _EXACT.function("sqrt", 2 * (1 - x * x) / weights) * (-1) ** np.arange(n)[::-1] / n
        return Rule(x, weights, np.array([first, x * first * (2 * n - 1) / (n - 1)]) * math.sqrt(n))


@lru_cache(maxsize=64)
def legendre(n: int, bits: int) -> Rule:
    """Gauss–Legendre on (−1, 1); beyond the largest order, that order on equal pieces."""
    order, pieces = _shape(n, bits)
    rule = _legendre(order, bits := 128 * math.ceil(bits / 128))
    if pieces == 1:
        return rule
    with gmpy2.context(precision=bits):
        nodes = np.concatenate([(rule.nodes + (2 * k + 1 - pieces)) / pieces for k in range(pieces)])
        return Rule(nodes, np.tile(rule.weights / pieces, pieces), np.tile(rule.nulls, pieces))


@lru_cache(maxsize=64)
def hermite(n: int, bits: int) -> Rule:
    """Gauss–Hermite for the standard normal law."""
    guess = np.linalg.eigvalsh(np.diag(np.sqrt(np.arange(1, n)), -1))
    with gmpy2.context(precision=bits + 16):
        x = _EXACT.array(np.abs(guess[n // 2 :]) * (np.arange(n // 2, n) * 2 != n - 1))
        for _ in range(max(1, math.ceil(math.log2(bits / 48))) + 1):  # Newton's method
            second, first, p = 0 * x, 0 * x + 1, x
            for k in range(1, n):
                second, first, p = first, p, (x * p - gmpy2.sqrt(k) * first) / gmpy2.sqrt(k + 1)
            x = x - p / (gmpy2.sqrt(n) * first)
        first, second = _mirrored(first, n, (-1) ** (n - 1)), _mirrored(second, n, (-1) ** n)
        return Rule(_mirrored(x, n, -1), 1 / (n * first * first), np.array([first, second]))


@lru_cache(maxsize=64)
def trapezoid(n: int, bits: int) -> Rule:
    """Equal steps over (−1, 1), for an integrand that has died away at both ends."""
    with gmpy2.context(precision=bits):
        k = np.arange(n)
        nodes = _EXACT.array(2 * k + 1 - n) / n
        signs = _EXACT.array(1 - 2 * (k % 2))
        return Rule(nodes, _EXACT.array([2] * n) / n, np.array([signs, signs * nodes]))


@lru_cache(maxsize=64)
def tanh_sinh(n: int, digits: float, bits: int) -> Rule:
    """The double-exponential rule on (−1, 1), which comes within 10^-digits of the ends."""
    with gmpy2.context(precision=bits):
        reach = math.asinh(digits * math.log(10) / 2)
        even = trapezoid(n, bits)
        t = even.nodes * reach
        grown = _EXACT.function("exp", t)
        twice = _EXACT.function("exp", grown - grown**-1)  # exp(2 sinh t)
        share = (twice + 1) ** -1
        slopes = (grown + grown**-1) * twice * share * share * 2
        return Rule((twice - 1) * share, even.weights * reach * slopes, even.nulls)
