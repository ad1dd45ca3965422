"""A quick float64 kernel estimate of a conditional density, for the few dimensions in which one is any good."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from ...budget import require
from ...integration.arithmetic.arrays import Array, Floats

Ends = tuple[float, float]


def _kernel(x: Array, centre: Array, width: float, ends: Ends) -> Array:
    """The kernel of `Law.kde`: normal, with its mirror image at each finite end, and of mass one."""
    lower, upper = ends
    images = [centre, *(2 * end - centre for end in ends if np.isfinite(end))]
    mass = 1.0
    if len(images) == 3:
        mass = ndtr((2 * upper - lower - centre) / width) - ndtr((2 * lower - upper - centre) / width)
    height = sum(np.exp(-0.5 * ((x - image) / width) ** 2) for image in images)
    return height / (mass * width * np.sqrt(2 * np.pi)) * ((x >= lower) & (x <= upper))


class KernelDensity:
    """The density of the first columns of `rows`, which lie within `ends`, given the other columns.

    Rows are binned at a quarter of their `widths`, so that the cost stops growing with their number. One wide kernel
    has the mass `spare`, which keeps the estimate positive beyond the data. The centres are sharpened, since a plain
    estimate is flatter than the density, which makes standard errors too small.
    """

    def __init__(self, rows: Array, widths: Array, ends: Sequence[Ends], spare: float, weights: Array) -> None:
        self.widths, self.ends, self.spare = widths, ends, spare
        bins, places = np.unique(np.round(rows / widths * 4), axis=0, return_inverse=True)
        self.counts = np.bincount(places.ravel(), weights / weights.mean())
        self.centres = bins * widths / 4
        self.middle, self.spread = rows.mean(axis=0), 2 * rows.std(axis=0) + widths
        self.centres = self._sharpened()

    def _sharpened(self) -> Array:
        """Each centre moved uphill by (width² / 2) · ∂ log p, which cancels the smoothing's leading bias."""
        moved = self.centres.copy()
        for k, ends in enumerate(self.ends):
            step = np.eye(len(self.widths))[k] * self.widths[k] / 4
            below, above = self.centres - step, self.centres + step
            below[:, k], above[:, k] = below[:, k].clip(*ends), above[:, k].clip(*ends)
            slope = np.log(self(above) / self(below)) / (above - below)[:, k]
            moved[:, k] = (moved[:, k] + self.widths[k] ** 2 / 2 * slope).clip(*ends)
        return moved

    def __call__(self, points: Array) -> Array:
        cost = len(points) * len(self.centres) / Floats.speed
        require("nodes", cost, "batches of kernels for a density", "Supply the density in `nuisances`")
        pieces = np.array_split(points, 1 + len(points) * len(self.centres) // 200_000)
        return np.concatenate(list(map(self._at, pieces)))

    def _at(self, points: Array) -> Array:
        near, kernels, wide = self.counts[None, :] * 1.0, 1.0, 1.0
        for k, width in enumerate(self.widths):
            x, centres = points[:, k], self.centres[:, k]
            if k < len(self.ends):
                kernels = kernels * _kernel(x[:, None], centres, width, self.ends[k])
                wide = wide * _kernel(x, self.middle[k], self.spread[k], self.ends[k])
            else:
                near = near * np.exp(-0.5 * ((x[:, None] - centres) / width) ** 2)
        estimate = ((near * kernels).sum(axis=1) + wide) / (near.sum(axis=1) + 1)
        return (1 - self.spare) * estimate + self.spare * wide
