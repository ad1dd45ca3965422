"""The numeric step of targeting: moves a fit until each sum of weight × residual is zero."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ..integration.arithmetic.arrays import Array


@dataclass(frozen=True)
class Link:
    """A canonical link, as three derivatives of one convex function of the linear predictor."""

    cumulant: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    variance: Callable[[Array], Array]


LOGIT = Link(lambda x: np.logaddexp(0, x), expit, lambda x: expit(x) * expit(-x))  # for an outcome within [0, 1]
LOG = Link(np.exp, np.exp, np.exp)  # for a count


def directions(weights: Array) -> Array:
    """Weights, which lie along the last axis, over the sum of their sizes.

    The sizes go into the loss instead. So a large weight never moves a prediction far, and one weight of one sign only
    shifts the linear predictor.
    """
    weights = np.nan_to_num(weights, posinf=1e150, neginf=-1e150)
    sizes = np.abs(weights).sum(axis=-1, keepdims=True)
    return weights / np.where(sizes > 0, sizes, 1)


def coefficients(offset: Array, outcome: Array, weights: Array, masses: Array, link: Link) -> Array:
    """The ε at which Σ masses · weights · (outcome − mean(offset + directions(weights) · ε)) is zero in each column."""
    x, masses = directions(weights), masses * np.abs(weights).sum(axis=1)
    masses, found = masses / masses.sum(), np.zeros(x.shape[1])

    def loss(epsilon: Array) -> float:
        linear = offset + x @ epsilon
        return masses @ (link.cumulant(linear) - outcome * linear)

    for _ in range(100):
        linear = offset + x @ found
        score = x.T @ (masses * (outcome - link.mean(linear)))
        if np.abs(score).max() < 1e-12:
            break
        step = np.linalg.lstsq(x.T @ (x * (masses * link.variance(linear))[:, None]), score, rcond=1e-11)[0]
        step, now = step / max(1, np.abs(x @ step).max() / 5), loss(found)
        while loss(found + step) > now + 1e-14 and np.abs(step).max() > 1e-14:
            step /= 2
        found += step
        if np.abs(step).max() < 1e-12:
            break
    return found
