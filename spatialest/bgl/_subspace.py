"""Coordinates in which the fine fields are short vectors, so that variants are cheap to try.

Every field that a fit meets is a linear combination of the observed fields and the interpolated
coarse ones. These span a subspace with at most a dimension for each time and each coarse cell,
however many fine cells there are. With an orthonormal basis B of it, a field y becomes B y, and
lengths, EOFs and squared errors are unchanged. The device is the library's own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialest._utils.typing import Floats
from spatialest.bgl._products import combine_fields, inner_products
from spatialest.executors._base import SERIAL, WorkerPool

# The most principal axes that are kept, and the size beyond which a randomized SVD finds them.
# Both bound the time of a fit to daily data, and are by judgement.
_MAX_AXES = 600
_MAX_EXACT_SIZE = 2500
# The randomized SVD's spare directions and its power iterations. By judgement.
_N_SPARE_AXES = 10
_N_POWER_ITERATIONS = 3
# A sum of squares, or a scale, below this fraction of the largest is rounding. By judgement.
_RANK_TOL = 1e-12
# How many cells decide an axis's sign. Any small number would do.
_N_SIGN_CELLS = 50

# The ridge penalties that are tried, three to a decade, for predictors of unit length.
_GCV_PENALTIES = np.geomspace(1e-8, 1e3, 34)
# Generalised cross-validation tends to overfit, so each degree of freedom counts this many times.
# By judgement.
_GCV_DOF_FACTOR = 1.2
# It keeps the criterion finite, and huge, where no degree of freedom is left.
_MIN_RESIDUAL_DOF = 1e-6


def _leading_combinations(rows: Floats, seed: int, pool: WorkerPool) -> Floats:
    """Return orthonormal combinations of the rows that nearly span their leading principal axes.

    This is subspace iteration, the first half of a randomized SVD.
    """
    weights = np.random.default_rng(seed).standard_normal((_MAX_AXES + _N_SPARE_AXES, len(rows)))
    for _ in range(_N_POWER_ITERATIONS):
        combinations = combine_fields(weights, rows, pool)
        weights = np.linalg.qr(inner_products(rows, combinations, pool)).Q.T
    return combine_fields(weights, rows, pool)


def principal_axes(rows: Floats, seed: int = 0, pool: WorkerPool = SERIAL) -> tuple[Floats, Floats]:
    """Return the squared singular values, largest first, and the right singular vectors as rows.

    The rows are not centred. For anomaly fields, the vectors are the EOFs.
    """
    if min(rows.shape) > _MAX_EXACT_SIZE:
        rows = _leading_combinations(rows, seed, pool)
    elif len(rows) > rows.shape[1]:
        rows = np.linalg.qr(rows).R
    squares, vectors = np.linalg.eigh(inner_products(rows, rows, pool))
    nonzero = np.flatnonzero(squares > _RANK_TOL * squares.max(initial=0))
    kept = nonzero[::-1][:_MAX_AXES]
    axes = combine_fields((vectors[:, kept] / np.sqrt(squares[kept])).T, rows, pool)

    # Rounding can flip an axis, and with it the random draws. A fixed direction decides the sign.
    first_cells = axes[:, :_N_SIGN_CELLS]
    direction = np.cos(np.arange(first_cells.shape[1]))
    axes[first_cells @ direction < 0] *= -1
    return squares[kept], axes


def ridge_coefficients(coarse: Floats, fine: Floats) -> Floats:
    """Return the matrix of a ridge regression of centred fine rows on centred coarse ones.

    It stands in for interpolation when the cells have no coordinates. Generalised cross-validation
    chooses the penalty.
    """
    scales = np.sqrt(np.sum(coarse**2, axis=0))
    scales[scales <= _RANK_TOL * scales.max()] = np.inf  # A constant cell gets no weight.
    left, singular_values, right = np.linalg.svd(coarse / scales, full_matrices=False)
    projections = left.T @ fine

    shrinkage = singular_values**2 / (singular_values**2 + _GCV_PENALTIES[:, None])
    explained = shrinkage * (2 - shrinkage) @ np.sum(projections**2, axis=1)
    residual_squares = np.sum(fine**2) * (1 + _RANK_TOL) - explained
    residual_dof = len(fine) - 1 - _GCV_DOF_FACTOR * shrinkage.sum(axis=1)
    scores = residual_squares / np.maximum(residual_dof, _MIN_RESIDUAL_DOF) ** 2
    penalty = _GCV_PENALTIES[np.argmin(scores)]

    gains = singular_values / (singular_values**2 + penalty)
    return (right.T * gains) @ projections / scales[:, None]


@dataclass(frozen=True)
class Subspace:
    """An orthonormal basis of fine fields, and the training data in its coordinates.

    Attributes
    ----------
    basis : ndarray of shape (n_dimensions, n_fine_cells)
    observed : ndarray of shape (n_times, n_dimensions)
        The observed fields.
    interpolation : ndarray of shape (n_coarse_cells, n_dimensions), or None
        What takes a coarse field to its interpolated one. None if the cells have no coordinates.
    """

    basis: Floats
    observed: Floats
    interpolation: Floats | None

    @classmethod
    def from_fields(
        cls, coarse: Floats, fine: Floats, interpolation: Any, seed: int, pool: WorkerPool
    ) -> "Subspace":
        """Return the subspace of centred fields. ``interpolation`` is a sparse matrix, or None."""
        fields = fine
        if interpolation is not None:
            # The coarse EOFs span the same space as the coarse fields, and are often fewer.
            squares, eofs = principal_axes(coarse, seed, pool)
            interpolated = interpolation @ (eofs.T * np.sqrt(squares))
            fields = np.vstack([fine, interpolated.T])
        _, basis = principal_axes(fields, seed, pool)
        if len(basis) == 0:  # All fields are constant.
            basis = np.eye(1, fine.shape[1])

        projected = None
        if interpolation is not None:
            projected = np.column_stack(pool.map(interpolation.T.dot, basis))
        return cls(basis, inner_products(fine, basis, pool), projected)
