"""The variances and the spatial patterns of the prediction errors, for each season.

A field of errors is

    scale · (z @ loadings + white noise),    z ~ N(0, I),

cell by cell. In the paper (section 3.3) the loadings are the EOFs times their conditional
deviations, and the scale is 1. Those variances are too small, because the EOFs were fitted to the
same months. `calibrated_errors`, which is the library's own, takes all three parts from the errors
in held-out years.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialest._estimation.calibration import conservative_mse
from spatialest._utils.arrays import TINY, slices
from spatialest._utils.typing import Booleans, Floats
from spatialest.bgl._calendar import Calendar
from spatialest.bgl._coupling import Coupling
from spatialest.bgl._products import CELLS_PER_TASK, combine_fields
from spatialest.bgl._subspace import principal_axes
from spatialest.executors._base import WorkerPool
from spatialest.persistence import stored

# The loadings hold this share of the errors' variance, in at most so many patterns. The rest is
# white noise, of at least the last share. All by judgement; the total variance is unaffected.
_PATTERN_SHARE = 0.97
_MAX_PATTERNS = 80
_MIN_NOISE_SHARE = 1e-3
# Variances from few rows are shrunk, as if by so many further rows: a cell's to that of all cells,
# a season's level to the year's, and a season's map to the year's map. All by judgement.
_CELL_PRIOR_ROWS = 2
_LEVEL_PRIOR_ROWS = 3
_MAP_PRIOR_ROWS = 20
# The margin for a bad run of years, in standard deviations between folds. By judgement.
_DRIFT_N_STD = 2.0


@stored("bgl.errors")
@dataclass(frozen=True)
class ErrorModel:
    """One season's errors, as in the module's equation.

    Attributes
    ----------
    loadings : ndarray of shape (n_patterns, n_fine_cells)
    pattern_variance : ndarray of shape (n_fine_cells,)
        The variance of ``z @ loadings``.
    noise_variance, scale : ndarray of shape (n_fine_cells,)
    """

    loadings: Floats
    pattern_variance: Floats
    noise_variance: Floats
    scale: Floats

    def variance(self, include_noise: bool) -> Floats:
        """Return the variance in each cell."""
        if include_noise:
            return self.scale**2 * (self.pattern_variance + self.noise_variance)
        return self.scale**2 * self.pattern_variance

    def sample(self, n_samples: int, generator: np.random.Generator, include_noise: bool) -> Floats:
        """Return random fields of errors, of shape (n_fine_cells, n_samples)."""
        draws = self.loadings.T @ generator.standard_normal((len(self.loadings), n_samples))
        if include_noise:
            draws += np.sqrt(self.noise_variance)[:, None] * generator.standard_normal(draws.shape)
        return self.scale[:, None] * draws


def _column_squares(matrix: Floats) -> Floats:
    return np.einsum("ij,ij->j", matrix, matrix)


def modelled_errors(coupling: Coupling, basis: Floats) -> ErrorModel:
    """Return the errors that a coupling's own model implies, in the fine cells."""
    assert coupling.error_loadings is not None
    loadings = coupling.error_loadings @ basis
    ones = np.ones(basis.shape[1])
    return ErrorModel(loadings, _column_squares(loadings), coupling.noise_variance * ones, ones)


def _drift_factor(errors: Floats, calendar: Calendar, max_increase: float) -> float:
    """Return the factor that makes variances hold in a bad run of years as well as an average one.

    Observing systems and climates drift, and a projection lies beyond all the training years.
    """
    fold_mse = np.array([np.mean(errors[rows] ** 2) for rows in calendar.folds()])
    if len(fold_mse) < 2 or not fold_mse.any():
        return 1.0
    mse = conservative_mse(fold_mse, n_std=_DRIFT_N_STD, max_increase=max_increase, ddof=1)
    return mse / float(fold_mse.mean())


def _shrunk_variances(squares: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Return each cell's variance over the year and in each season, from sums by season."""
    mse = squares.sum() / counts.sum()
    # One row is left out of the count, to widen a cell with few rows as Student's t would.
    cell_rows = counts.sum(axis=0) + _CELL_PRIOR_ROWS - 1
    yearly = (squares.sum(axis=0) + _CELL_PRIOR_ROWS * mse) / cell_rows + TINY

    relative_squares = (squares / yearly).mean(axis=1)
    levels = (relative_squares + _LEVEL_PRIOR_ROWS) / (counts.mean(axis=1) + _LEVEL_PRIOR_ROWS)
    seasonal = (squares + _MAP_PRIOR_ROWS * np.outer(levels, yearly)) / (counts + _MAP_PRIOR_ROWS)
    return yearly, seasonal


def _leading_loadings(errors: Floats) -> Floats:
    """Return the errors' leading principal axes, each times its standard deviation."""
    squares, axes = principal_axes(errors)
    needed = int(np.searchsorted(np.cumsum(squares), _PATTERN_SHARE * squares.sum())) + 1
    count = min(needed, _MAX_PATTERNS)
    return axes[:count] * np.sqrt(squares[:count] / len(errors))[:, None]


def calibrated_errors(
    errors: Floats,
    basis: Floats,
    errors_in_cells: Callable[[slice], Floats],
    missing: Booleans,
    calendar: Calendar,
    max_margin: float,
    pool: WorkerPool,
) -> tuple[dict[int, ErrorModel], float]:
    """Return each season's errors as the held-out years show them, and their mean square.

    Parameters
    ----------
    errors : ndarray of shape (n_times, n_dimensions)
        The held-out errors, in the coordinates of ``basis``. They give the patterns.
    basis : ndarray of shape (n_dimensions, n_fine_cells)
    errors_in_cells : callable
        Returns the held-out errors in a slice of the fine cells, with any part that ``basis``
        cannot represent. They give the variances.
    missing : ndarray of shape (n_times, n_fine_cells)
        The entries that were not observed.
    calendar : Calendar
    max_margin : float
        The largest fraction by which variances are raised for a bad run of years.
    pool : WorkerPool
    """
    seasons = np.unique(calendar.seasons)
    in_season = (calendar.seasons == seasons[:, None]).astype(float)

    def seasonal_sums(cells: slice) -> Floats:
        observed = ~missing[:, cells]
        squared_errors = np.where(observed, errors_in_cells(cells) ** 2, 0.0)
        return np.array([in_season @ squared_errors, in_season @ observed])

    blocks = slices(basis.shape[1], CELLS_PER_TASK)
    squares, counts = np.concatenate(pool.map(seasonal_sums, blocks), axis=-1)
    yearly, seasonal = _shrunk_variances(squares, counts)
    seasonal *= _drift_factor(errors, calendar, max_margin)

    loadings = combine_fields(_leading_loadings(errors), basis, pool)
    pattern_variance = _column_squares(loadings)
    noise_variance = np.maximum(yearly - pattern_variance, _MIN_NOISE_SHARE * yearly)
    models = {}
    for season, variance in zip(seasons.tolist(), seasonal, strict=True):
        scale = np.sqrt(variance / (pattern_variance + noise_variance))
        models[season] = ErrorModel(loadings, pattern_variance, noise_variance, scale)
    return models, float(squares.sum() / counts.sum())
