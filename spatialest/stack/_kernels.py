"""The stationary covariances between layers, and their likeliest mixture."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import distance

from spatialest._utils.typing import Booleans, Floats, Integers

DAYS_A_YEAR = 365.25
# The kernels' ranges, in usual distances between layers. A mixture bridges steps of three.
_RANGES = (1, 3, 9, 27)
# A cycle's kernel is exp(−2 sin²(π Δ / period) / width). These give a wave with few harmonics, and
# one that may change from month to month, or every two hours.
_CYCLE_WIDTHS = (4.0, 0.3)
# A weight stays above this share of the mean, from which the multiplicative steps can revive it.
_LEAST_WEIGHT = 1e-4


@dataclass(frozen=True)
class Layers:
    """Where the layers lie: at times, in one column, or at stations.

    Attributes
    ----------
    points : ndarray of shape (n_layers, n_coordinates)
    is_dated : bool
        Whether the points are days, which have yearly and daily cycles.
    """

    points: Floats
    is_dated: bool = False

    def __getitem__(self, rows: Integers | Booleans) -> "Layers":
        return Layers(self.points[rows], self.is_dated)

    def kernels(self, observed: Booleans, constant: bool = True) -> Floats:
        """Return the correlation matrices to mix, with ranges that suit the ``observed`` layers."""
        lags = distance.cdist(self.points, self.points)
        kernels = [np.eye(len(lags))]
        if constant:
            kernels.append(np.ones_like(lags))
        apart = np.where(lags > 0, lags, np.inf)
        spacing = np.median(apart[np.ix_(observed, observed)].min(axis=1))
        if np.isinf(spacing):
            spacing = np.nan_to_num(apart.min(), posinf=1.0)
        for length in np.multiply(_RANGES, spacing):
            decay = np.exp(-lags / length)
            kernels += [decay, (1 + lags / length) * decay]
        for period in (DAYS_A_YEAR, 1.0) if self.is_dated else ():
            sines = np.sin(np.pi * lags / period) ** 2
            # A cycle shows only if the layers go round most of it, and fall in different parts.
            if lags[np.ix_(observed, observed)].max() > 0.75 * period and sines.max() > 0.5:
                kernels += [np.exp(-2 * sines / width) for width in _CYCLE_WIDTHS]
        return np.array(kernels)


def mix(sample: Floats, kernels: Floats, weights: Floats | None, n_steps: int) -> Floats:
    """Return the weights after steps towards the mixture that makes a sample covariance likeliest.

    Each step is one of minorisation and maximisation. Without ``weights`` they start equal.
    """
    flat = kernels.reshape(len(kernels), -1)
    if weights is None:
        weights = np.full(len(kernels), np.trace(sample) / np.einsum("jtt->", kernels))
    for _ in range(n_steps):
        precision = np.linalg.inv((weights @ flat).reshape(sample.shape))
        found = np.maximum(flat @ (precision @ sample @ precision).ravel(), 0)
        weights = weights * np.sqrt(found / np.maximum(flat @ precision.ravel(), 1e-300))
        weights = np.maximum(weights, _LEAST_WEIGHT * weights.mean())
    return weights
