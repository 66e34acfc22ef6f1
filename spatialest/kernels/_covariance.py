"""A kernel with every number known, in the form that compiled code evaluates.

It is evaluated at *sites*: rows that hold a point and then, for each term that varies in
space, the factors on its standard deviation and on its length scale at that point.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spatialest._compiled import compiled_helper, compiled_in_place
from spatialest._typing import Floats
from spatialest.kernels._table import (
    LARGEST,
    SMALLEST,
    add_correlations,
    correlation_table,
    mixture_table,
)


@dataclass(frozen=True)
class Term:
    """One Matérn term of a sum. ``length_scale`` has one entry, or one per axis."""

    variance: float
    length_scale: tuple[float, ...]
    nu: float
    angle: float = 0.0
    varies: bool = False

    def metric(self, dimension: int) -> Floats:
        """Weights of dx², dy², dz² and dx·dy in the squared scaled distance."""
        weights = np.zeros(4)
        weights[:dimension] = np.array(self.length_scale) ** -2.0
        if self.angle:
            cos, sin = np.cos(np.radians(self.angle)), np.sin(np.radians(self.angle))
            weights = (
                np.array(
                    [[cos**2, sin**2], [sin**2, cos**2], [0, 0], [2 * cos * sin, -2 * cos * sin]]
                )
                @ weights[:2]
            )
        return weights


class Covariance(NamedTuple):
    """One row a term; a tuple, so that numba takes it whole."""

    variances: Floats
    metrics: Floats
    factor_columns: np.ndarray
    tables: Floats
    dimension: int

    @classmethod
    def from_terms(cls, terms: Sequence[Term], dimension: int, merge: bool = False) -> "Covariance":
        """With ``merge``, terms of one shape share a table: slower to set up, faster to use."""
        varies = np.array([term.varies for term in terms])
        metrics = np.array([term.metric(dimension) for term in terms])
        rates = metrics[:, 0] / metrics[0, 0]
        alike = np.allclose(metrics, np.outer(rates, metrics[0]), rtol=1e-13, atol=0)
        if merge and len(terms) > 1 and alike and not varies.any():
            slowest = rates.min()
            total = sum(term.variance for term in terms)
            parts = [
                (t.variance / total, rate / slowest, t.nu)
                for t, rate in zip(terms, rates, strict=True)
            ]
            table = mixture_table(parts)[None]
            return cls(np.array([total]), slowest * metrics[:1], np.array([-1]), table, dimension)
        return cls(
            np.array([float(term.variance) for term in terms]),
            metrics,
            np.where(varies, dimension + 2 * (np.cumsum(varies) - 1), -1),
            np.stack([correlation_table(float(term.nu)) for term in terms]),
            dimension,
        )

    def between(self, sites: Floats, others: Floats) -> Floats:
        out = np.empty((len(sites), len(others)))
        by_feature, scratch = np.array(others.T, order="C"), np.empty(2 * len(others))
        fill_covariance(self, by_feature, np.array(sites, order="C"), out.ravel(), scratch, False)
        return out

    def diagonal(self, sites: Floats) -> Floats:
        total = np.zeros(len(sites))
        for variance, column in zip(self.variances, self.factor_columns, strict=True):
            total += variance if column < 0 else variance * sites[:, column] ** 2
        return total


@compiled_helper
def _apply_factors(
    deviations: Floats,
    scales: Floats,
    deviation: float,
    scale: float,
    dimension: int,
    squared: Floats,
    weights: Floats,
) -> None:
    """Paciorek and Schervish's construction: equation 3 of Huang et al."""
    for i in range(len(scales)):
        inverse = 2.0 / (scales[i] * scales[i] + scale * scale)
        squared[i] = min(max(squared[i] * inverse, SMALLEST), LARGEST)
        weights[i] = inverse * scales[i] * scale
    if dimension == 1:
        for i in range(len(scales)):
            weights[i] = np.sqrt(weights[i])
    elif dimension == 3:
        for i in range(len(scales)):
            weights[i] *= np.sqrt(weights[i])
    for i in range(len(scales)):
        weights[i] *= deviation * deviations[i]


@compiled_in_place
def fill_covariance(
    covariance: Covariance,
    by_feature: Floats,
    sites: Floats,
    out: Floats,
    scratch: Floats,
    lower: bool,
) -> None:
    """Write a column-major matrix: rows for ``by_feature`` (sites transposed), columns for sites.

    ``lower`` leaves the entries above the diagonal as they are. ``scratch`` holds two columns.
    """
    n_rows = by_feature.shape[1]
    squared, weights = scratch[:n_rows], scratch[n_rows:]
    # Axes that the points lack have a weight of zero.
    second, third = min(1, covariance.dimension - 1), min(2, covariance.dimension - 1)
    for term in range(len(covariance.variances)):
        variance, factors = covariance.variances[term], covariance.factor_columns[term]
        metric, table = covariance.metrics[term], covariance.tables[term]
        wx, wy, wz, wxy = metric[0], metric[1], metric[2], metric[3]
        for i in range(n_rows):
            weights[i] = variance
        for j in range(len(sites)):
            first = j if lower else 0
            column = out[j * n_rows + first : (j + 1) * n_rows]
            xs, ys = by_feature[0, first:], by_feature[second, first:]
            zs = by_feature[third, first:]
            x, y, z = sites[j, 0], sites[j, second], sites[j, third]
            for i in range(len(column)):
                dx, dy, dz = xs[i] - x, ys[i] - y, zs[i] - z
                squared[i] = (wx * dx + wxy * dy) * dx + wy * dy * dy + wz * dz * dz
            if factors < 0:
                for i in range(len(column)):
                    squared[i] = min(max(squared[i], SMALLEST), LARGEST)
            else:
                _apply_factors(
                    by_feature[factors, first:],
                    by_feature[factors + 1, first:],
                    variance * sites[j, factors],
                    sites[j, factors + 1],
                    covariance.dimension,
                    squared,
                    weights,
                )
            if term == 0:
                for i in range(len(column)):
                    column[i] = 0.0
            add_correlations(table, squared, weights, column)
