"""Smooth local estimates by the lasso on Wendland functions, as at the end of section 2.3.

With θ the estimates, w their weights and B the functions at their places, the coefficients c
minimise

    Σ w (θ - B c)² / 2 + λ ‖c‖₁.

The number of functions, their support ℓ and the penalty λ are cross-validated, as in the paper. The
functions come at several resolutions here, and whole blocks of boxes are held out together.
"""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from sklearn.exceptions import ConvergenceWarning

from spatialest._utils.typing import Floats, Integers
from spatialest.bases import WendlandBasis, grid_nodes, nodes_around
from spatialest.executors._base import WorkerPool
from spatialest.mra._options import LocalFits

# All these constants are judgements.
_N_FOLDS = 4
# A held-out block is this many steps of the grid wide, since neighbouring boxes share rows.
_BLOCK_IN_SPACINGS = 2
# The supports to try, in spacings of each resolution.
_SUPPORTS = (2.0, 3.0)
# The penalties to try, as fractions of the least one that sets every coefficient to zero.
_PENALTY_FRACTIONS = np.geomspace(0.5, 0.004, 7)
# The lasso stops early. That only smooths a little more, and is cross-validated with the rest.
_LASSO_TOL = 3e-3
_LASSO_MAX_ITER = 50
# The best of many candidates beats a constant by chance, so it must win by so many standard errors.
_MIN_GAIN_IN_STANDARD_ERRORS = 1.5


@dataclass(frozen=True)
class _Candidate:
    """A basis to try, and its sparse design at the estimates."""

    basis: WendlandBasis
    design: Any


def _largest_penalty(design: Any, values: Floats, weights: Floats) -> float:
    """Return the least λ that sets every coefficient to zero."""
    return float(np.abs(design.T @ (weights * values)).max()) or 1.0


def _lasso(design: Any, values: Floats, weights: Floats, penalties: Floats) -> Floats:
    """Return the coefficients, with a column for each λ."""
    from sklearn.linear_model import lasso_path  # It is slow to import, and seldom needed.

    roots = np.sqrt(weights)
    _, coefficients, _ = lasso_path(
        sparse.csc_matrix(sparse.diags_array(roots) @ design),
        roots * values,
        alphas=penalties / len(values),
        tol=_LASSO_TOL,
        max_iter=_LASSO_MAX_ITER,
    )
    return coefficients


def _held_out_losses(
    values: Floats, weights: Floats, fractions: Floats, folds: Integers, design: Any
) -> Floats:
    """Return each estimate's weighted squared error when held out, for each penalty."""
    penalties = fractions * _largest_penalty(design, values, weights)
    losses = np.empty((len(values), len(fractions)))
    for fold in np.unique(folds):
        held_out = folds == fold
        training_weights = np.where(held_out, 0.0, weights)
        path = _lasso(design, values, training_weights, penalties * np.mean(~held_out))
        errors = design[held_out] @ path - values[held_out, None]
        losses[held_out] = weights[held_out, None] * errors**2
    return losses


def _candidates(
    positions: Floats, spacing: float, radius: float, options: LocalFits
) -> list[_Candidate]:
    """Return the bases to try: each support, with and without the finest resolution."""
    extent = float(np.linalg.norm(np.ptp(positions, axis=0)))
    if radius:
        extent = min(extent, 2 * radius)
    # The coarsest resolution is about half the extent. By default the finest is the grid's.
    n_to_grid = max(int(np.log2(max(extent / spacing, 1))), 1)
    n_levels = options.n_levels or n_to_grid
    spacings = spacing * 2.0 ** (n_to_grid - 1 - np.arange(n_levels))
    levels = [nodes_around(positions, each, radius, 1.0) for each in spacings]
    sizes = np.cumsum([len(level) for level in levels])
    sizes = sizes[-1:] if options.n_levels else sizes[-2:]

    candidates = []
    for support in [options.support] if options.support else _SUPPORTS:
        basis = WendlandBasis.stack(levels, support * spacings)
        design = basis.design(positions)
        candidates += [_Candidate(basis[:size], design[:, :size]) for size in sizes]
    return candidates


class LassoSmoother:
    """Smooths values at ``positions`` that lie about ``spacing`` apart.

    ``radius`` is the sphere's, or 0 on the plane. All three are in lattice steps.
    """

    def __init__(
        self, positions: Floats, spacing: float, radius: float, options: LocalFits, seed: int
    ) -> None:
        self._candidates = _candidates(positions, spacing, radius, options)
        self._fractions = _PENALTY_FRACTIONS
        if options.penalty is not None:
            self._fractions = np.array([options.penalty])
        centers = grid_nodes(positions, _BLOCK_IN_SPACINGS * spacing, radius)
        _, self._blocks = KDTree(centers).query(positions)
        shuffled = np.random.default_rng(seed).permutation(len(centers))
        self._folds = shuffled[self._blocks] % _N_FOLDS

    def smooth(
        self, values: Floats, weights: Floats, pool: WorkerPool
    ) -> tuple[WendlandBasis, Floats, Floats]:
        """Return the functions that are used, their coefficients, and the fitted values."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            score = partial(_held_out_losses, values, weights, self._fractions, self._folds)
            own_candidates = self._candidates[pool.share(len(self._candidates))]
            own_losses = pool.map(score, [candidate.design for candidate in own_candidates])
            losses = np.array(pool.total(own_losses))  # By candidate, estimate and penalty.
            totals = losses.sum(axis=1)
            best, best_penalty = np.unravel_index(np.argmin(totals), totals.shape)

            design = self._candidates[best].design
            fractions = self._fractions[: best_penalty + 1]
            penalties = fractions * _largest_penalty(design, values, weights)
            coefficients = _lasso(design, values, weights, penalties)[:, -1]

        is_cross_validated = len(self._fractions) > 1
        gains = weights * values**2 - losses[best, :, best_penalty]
        if is_cross_validated and not self._is_significant(gains):
            coefficients[:] = 0
        used = np.flatnonzero(coefficients)
        return self._candidates[best].basis[used], coefficients[used], design @ coefficients

    def _is_significant(self, gains: Floats) -> bool:
        """Return whether the estimates' gains over a constant add up to more than chance."""
        by_block = np.bincount(self._blocks, gains)
        standard_error = np.sqrt(len(by_block)) * by_block.std()
        return bool(by_block.sum() >= _MIN_GAIN_IN_STANDARD_ERRORS * standard_error)
