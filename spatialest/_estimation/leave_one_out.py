"""Standardised leave-one-out residuals of the most suspect rows, before any model is fitted.

A wild value spoils a fitted covariance, and then looks ordinary under it. So the residuals come
from ordinary kriging under a variogram that needs no fit,

    γ(h) = σ² (nugget + h / spacing),

from the nearest rows that are not suspect themselves (Cressie 1993, section 3.2). σ² is the mean of
two estimates, one from those neighbours and one typical of the whole data, so that neither a rough
patch nor a chance calm makes a value stand out. The whole procedure is the library's own.

Kriging every row would cost as much as a fit. A running median along a k-d tree's order picks the
few rows that are worth it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter
from scipy.spatial import KDTree

from spatialest._utils.typing import Booleans, Floats, Integers
from spatialest.executors._threads import one_blas_thread
from spatialest.geometry import Geometry
from spatialest.validation import Rows

# The constants are judgements.
_N_NEIGHBORS = 12
# So many are looked up, since the row itself and any suspects among them are passed over.
_N_LOOKED_UP = 24
# With fewer rows, no value can be called unusual.
_MIN_ROWS = 30
_NUGGET = 0.3
# A value nearby is similar if it is within this fraction of the row's residual.
_SIMILAR_FRACTION = 0.3
# The rows in a leaf of the tree, and in the running median. It ignores three wild values in a row.
_LEAF_SIZE = 8
_MEDIAN_WINDOW = 7
# A row is suspect if it is this many typical deviations from the running median: 5σ if normal.
_SUSPECT_DEVIATIONS = 7.0
# At most this fraction of the rows is suspect. So many more are kriged, to show the ordinary tail.
_MAX_SUSPECT_FRACTION = 0.1
_N_ORDINARY = 400
# Beyond so many suspects the fraction is the next, which bounds the time on large, rough data.
_FEW_SUSPECTS = 500
_MAX_SUSPECT_FRACTION_OF_MANY = 0.02
# The rows from which the typical σ² and the spacing are taken.
_N_TYPICAL = 60
_N_REWEIGHTINGS = 8
# Rows kriged at once. Their matrices take 7 MB.
_CHUNK_SIZE = 5000
# Deviations below this fraction of the values are rounding errors.
_ROUNDING_RTOL = 1e-9


class Residuals(NamedTuple):
    """The leave-one-out residuals of some rows.

    Attributes
    ----------
    rows : ndarray of int
        The rows.
    sizes : ndarray
        Their absolute standardised residuals.
    is_alone : ndarray of bool
        Whether no row nearby has a similar value, as one beside a front or a coast would.
    """

    rows: Integers
    sizes: Floats
    is_alone: Booleans


def _positions(points: Floats, geometry: Geometry) -> Floats:
    """Return the points with any time rescaled, so that rows are as dense in it as in space."""
    if not geometry.has_time:
        return points
    places = geometry.places(points)
    times = points[:, -1] - points[:, -1].min()
    n_rows = len(points)
    n_axes = geometry.surface_dimension(points)
    n_places = len(pd.unique(places @ np.sqrt([2, 3, 5][: places.shape[1]])))
    # The rows are taken to fill a grid. It has a step in time for each visit to a station, and
    # otherwise as many as along an axis of space, but no more than there are times.
    n_steps = min(max(n_rows ** (1 / (n_axes + 1)), n_rows / n_places), len(pd.unique(times)))
    extent = max(np.ptp(column) for column in places.T) or 1.0
    spacing = extent / (n_rows / n_steps) ** (1 / n_axes)
    return np.column_stack([places, times * spacing * n_steps / (times.max() or 1.0)])


def _typical_size(sizes: Floats, floor: float = 0.0) -> float:
    """Return the median of the sizes above ``floor``, or 0. Rain, for one, is mostly zero."""
    positive = sizes[sizes > floor]
    return float(np.median(positive)) if len(positive) else 0.0


def _without_covariates(values: Floats, covariates: Floats, order: Integers) -> Floats:
    """Return the values less the covariates' effect, fitted robustly to steps along ``order``."""
    if covariates.shape[1] == 0:
        return values
    design = np.diff(covariates[order], axis=0)
    sizes = np.linalg.norm(design, axis=0)
    sizes[sizes == 0] = 1.0
    design /= sizes
    differences = np.diff(values[order])
    weights = np.ones(len(differences))
    for _ in range(_N_REWEIGHTINGS):
        weighted = design.T * weights
        slopes = np.linalg.lstsq(weighted @ design, weighted @ differences)[0]
        errors = np.abs(differences - design @ slopes)
        # Cauchy's weights, under which a wild value has no pull.
        weights = 1 / (1 + (errors / (_typical_size(errors) or 1.0)) ** 2)
    return values - covariates @ (slopes / sizes)


def _neighbors(tree: KDTree, targets: Integers, is_suspect: Booleans) -> Integers:
    """Return the rows around each target: the others nearest first, then suspects, then itself."""
    _, nearest = tree.query(tree.data[targets], k=_N_LOOKED_UP)
    priority = np.where(is_suspect[nearest], 1, 0)
    priority[nearest == targets[:, None]] = 2
    chosen = np.argsort(priority, axis=1, kind="stable")
    return np.take_along_axis(nearest, chosen, axis=1)


def _krige(
    positions: Floats, values: Floats, targets: Integers, neighbors: Integers, spacing: float
) -> tuple[Floats, Floats, Floats]:
    """Return each target's residual, its kriging variance over σ², and σ² from its neighbours."""
    # Differences from the nearest neighbour have a covariance, although the values have none.
    members = np.column_stack([neighbors[:, :_N_NEIGHBORS], targets])
    squared = sum(
        (axis[:, :, None] - axis[:, None, :]) ** 2 for axis in np.moveaxis(positions[members], 2, 0)
    )
    variogram = np.sqrt(squared) / spacing + _NUGGET * (1 - np.eye(members.shape[1]))
    covariance = variogram[:, 1:, :1] + variogram[:, :1, 1:] - variogram[:, 1:, 1:]
    differences = values[members[:, 1:]] - values[members[:, :1]]

    # The target comes last, so the last whitened difference is its standardised residual.
    root = np.linalg.cholesky(covariance)
    whitened = np.empty_like(differences)
    for i in range(_N_NEIGHBORS):
        explained = np.einsum("kj,kj->k", root[:, i, :i], whitened[:, :i])
        whitened[:, i] = (differences[:, i] - explained) / root[:, i, i]
    kriging_std = root[:, -1, -1]
    return whitened[:, -1] * kriging_std, kriging_std**2, np.mean(whitened[:, :-1] ** 2, axis=1)


def _candidates(values: Floats, order: Integers, floor: float) -> tuple[Integers, Integers]:
    """Return the suspect rows, and those with the next most unusual; none if none is suspect."""
    n_rows = len(values)
    in_order = values[order]
    deviations = np.abs(in_order - median_filter(in_order, _MEDIAN_WINDOW, mode="mirror"))
    threshold = _SUSPECT_DEVIATIONS * _typical_size(deviations, floor) + floor
    n_suspects = int(np.count_nonzero(deviations > threshold))
    if n_suspects == 0:
        return order[:0], order[:0]
    most = max(
        min(_MAX_SUSPECT_FRACTION * n_rows, _FEW_SUSPECTS), _MAX_SUSPECT_FRACTION_OF_MANY * n_rows
    )
    n_suspects = int(min(n_suspects, most))
    n_candidates = min(n_suspects + _N_ORDINARY, n_rows)
    largest = np.argpartition(-deviations, n_candidates - 1)[:n_candidates]
    candidates = order[largest[np.argsort(-deviations[largest])]]
    return candidates[:n_suspects], candidates


@one_blas_thread
def largest_residuals(rows: Rows, geometry: Geometry) -> Residuals:
    """Return the residuals of the most suspect rows of one variable.

    There are none if no row is suspect, or if there are too few rows to tell.
    """
    none = Residuals(np.empty(0, dtype=np.intp), np.empty(0), np.empty(0, dtype=bool))
    if len(rows) < _MIN_ROWS:
        return none
    positions = _positions(rows.points, geometry)
    tree = KDTree(positions, leafsize=_LEAF_SIZE, balanced_tree=False, compact_nodes=False)
    values = _without_covariates(rows.values, rows.covariates, tree.indices)
    floor = _ROUNDING_RTOL * _typical_size(np.abs(rows.values[:: len(rows) // _N_TYPICAL + 1]))
    suspects, candidates = _candidates(values, tree.indices, floor)
    if len(suspects) == 0:
        return none
    is_suspect = np.zeros(len(rows), dtype=bool)
    is_suspect[suspects] = True

    sample = tree.indices[:: len(rows) // _N_TYPICAL + 1]
    neighbors = _neighbors(tree, sample, is_suspect)
    # On a plane, the n-th neighbour is about √n spacings away.
    farthest = np.linalg.norm(positions[neighbors[:, _N_NEIGHBORS - 1]] - positions[sample], axis=1)
    extent = float(np.linalg.norm(tree.maxes - tree.mins))
    spacing = _typical_size(farthest) / np.sqrt(_N_NEIGHBORS) or extent or 1.0
    _, _, sample_variances = _krige(positions, values, sample, neighbors, spacing)
    typical_variance = _typical_size(sample_variances, floor**2)
    if typical_variance == 0:
        return none

    sizes = []
    is_alone = []
    for targets in np.array_split(candidates, len(candidates) // _CHUNK_SIZE + 1):
        neighbors = _neighbors(tree, targets, is_suspect)
        residuals, factors, local_variances = _krige(positions, values, targets, neighbors, spacing)
        known = rows.known_noise[targets].sum(axis=1)
        variances = factors * (local_variances + typical_variance) / 2 + known
        sizes.append(np.abs(residuals) / np.sqrt(variances))
        is_ordinary = ~is_suspect[neighbors] & (neighbors != targets[:, None])
        differences = np.abs(values[neighbors] - values[targets, None])
        nearest_value = differences.min(axis=1, where=is_ordinary, initial=np.inf)
        is_alone.append(nearest_value > _SIMILAR_FRACTION * np.abs(residuals))
    return Residuals(candidates, np.concatenate(sizes), np.concatenate(is_alone))
