"""A polynomial in normal scores that is near an integrand. Its mean is known, so only the rest need be sampled.

The polynomial is a quadratic form in 1, z and z² − 1 of each score z. That holds the square of a regression with linear
and squared terms, as a bound does. Whatever its coefficients, taking it off a sample that they were not fitted to adds
no bias.
"""

import math

import numpy as np

from ..arithmetic.arrays import Array

MOST_SCORES = 20


def _features(scores: Array, weights: Array) -> Array:
    """Orthonormal functions of scores, a row a variable, that are standard normal under the points' weights."""
    return np.vstack([np.ones(scores.shape[1]), scores, (scores * scores - 1) / math.sqrt(2)]) * np.sqrt(weights)


class Control:
    """Fitted by least squares to an integrand's weighted `values` at the `scores`."""

    def __init__(self, scores: Array, weights: Array, values: Array) -> None:
        features = _features(scores, weights)
        rows, columns = np.triu_indices(len(features))
        products = features[rows] * features[columns]
        ridge = 1e-6 * len(values) * np.eye(len(rows))  # since z² is among the products twice
        self.form = np.zeros((len(features), len(features)))
        self.form[rows, columns] = np.linalg.solve(products @ products.T + ridge, products @ values)

    def excess(self, scores: Array, weights: Array) -> float:
        """By how much the polynomial's weighted sum over some points exceeds its expectation."""
        features = _features(scores, weights)
        return float((self.form * (features @ features.T)).sum() - scores.shape[1] * self.form.trace())
