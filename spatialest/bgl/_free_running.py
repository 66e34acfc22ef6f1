"""Downscaling that keeps the weather of a free-running model, by detrended quantile mapping.

Such a model has realistic weather, but not on the observed days. The best prediction of any one
day is then nearly the climatology, which is useless as a series. Here the model's change of
climate c is set aside, what remains is given the observed distribution by a `QuantileMap` T, and
c is put back. For a quantity without a bound, such as temperature, c is a difference:

    fine = observed climatology + interpolate(c) + T(interpolate(coarse - its climatology - c)).

For one that has a lower bound b, such as rain, c is a ratio:

    fine = b + interpolate(c) · (T(interpolate(coarse / c)) - b).

Either way c compares running means of the coarse fields and of their climatology. None of this is
in the paper.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from spatialest._utils.typing import Booleans, Floats
from spatialest.bgl._calendar import Calendar
from spatialest.bgl._climatology import MonthlyAnomalies, climatology_at, fit_climatology
from spatialest.bgl._errors import ErrorModel, calibrated_errors
from spatialest.bgl._model import Decomposition
from spatialest.bgl._products import inner_products
from spatialest.bgl._quantile_mapping import QuantileMap, fit_quantile_map
from spatialest.bgl._training_data import TrainingData
from spatialest.executors._base import WorkerPool
from spatialest.executors._threads import one_blas_thread
from spatialest.persistence import stored

# All of these are by judgement.
# The weights of the running mean fall linearly to zero at this distance.
_WINDOW_MONTHS = 120
# The observations have a lower bound if this share of them is at their minimum, like dry days.
_MIN_SHARE_AT_BOUND = 0.05
# They have a bound at zero if they come within so many standard deviations of it from above, and
# are at least so skewed, like wind speeds.
_MAX_STDS_FROM_ZERO = 0.1
_MIN_SKEWNESS = 0.5
# About so many cells are looked at for those two rules.
_N_BOUND_CELLS = 2000
# A ratio of change is kept within this factor of 1, since a desert's is mostly chance.
_MAX_CHANGE_RATIO = 10.0
# The two terms of `_break_ties`, relative to the field's mean and to the climatology's.
_FIELD_MEAN_WEIGHT = 1e-4
_DATE_WEIGHT = 1e-8

# The largest margin on the variances. These errors are two unrelated weathers, which differ
# between folds mostly by chance. Tuned on Iberia's first 15 winters, where 0.25 covered up to 0.98.
_MAX_MARGIN = 0.1
# Derived: multiples of this number, modulo 1, are the most evenly spread.
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def find_lower_bound(fine: Floats) -> float | None:
    """Return the least value that observations like these can take, or None. NaN is left out."""
    least = float(np.nanmin(fine))
    sample = fine[:, :: fine.shape[1] // _N_BOUND_CELLS + 1]
    values = sample[~np.isnan(sample)]
    if np.mean(values == least) >= _MIN_SHARE_AT_BOUND:
        return least
    if 0 <= least < _MAX_STDS_FROM_ZERO * values.std() and stats.skew(values) > _MIN_SKEWNESS:
        return 0.0
    return None


def _running_mean(values: Floats, calendar: Calendar, min_rows: float) -> Floats:
    """Return the weighted mean of the rows around each row, padded with zeros to ``min_rows``."""
    monthly = MonthlyAnomalies.from_rows(values, calendar)
    _, rows, counts = np.unique(calendar.month_numbers, return_inverse=True, return_counts=True)
    distances = np.abs(monthly.month_numbers[:, None] - monthly.month_numbers)
    weights = np.maximum(1 - distances / _WINDOW_MONTHS, 0) * counts
    totals = np.maximum(weights.sum(axis=1, keepdims=True), min_rows)
    return (weights @ monthly.means / totals)[rows]


def _break_ties(amounts: Floats, calendar: Calendar, usual_amount: float) -> Floats:
    """Return amounts above a bound with tiny additions, so that those at the bound have an order.

    A model that is dry more often than the observations must have some dry days made wet. Those
    with rain elsewhere come first. The rest follow in an order that depends on the date alone.
    """
    days = 31.0 * calendar.month_numbers
    if calendar.offsets is not None:
        days += np.round(31 * calendar.offsets)
    by_field = _FIELD_MEAN_WEIGHT * amounts.mean(axis=1)
    by_date = _DATE_WEIGHT * usual_amount * (days * _GOLDEN_RATIO % 1)
    return amounts + (by_field + by_date)[:, None]


@stored("bgl.coarse_climate")
@dataclass(frozen=True)
class CoarseClimate:
    """The coarse model's climate in the training years, against which a change is measured.

    Attributes
    ----------
    climatology : ndarray of shape (12, n_coarse_cells)
    bound : float or None
        For a quantity with a lower bound, the least coarse value, from which ratios are taken.
    rows_per_year : float
        Fewer rows than this say little of a change of climate.
    """

    climatology: Floats
    bound: float | None
    rows_per_year: float

    def change(self, coarse: Floats, calendar: Calendar) -> Floats:
        """Return c at each row and coarse cell."""
        climatology = climatology_at(self.climatology, calendar)
        differences = _running_mean(coarse - climatology, calendar, self.rows_per_year)
        if self.bound is None:
            return differences
        usual = _running_mean(climatology - self.bound, calendar, min_rows=0)
        ratios = 1 + np.divide(differences, usual, out=np.zeros_like(usual), where=usual > 0)
        return ratios.clip(1 / _MAX_CHANGE_RATIO, _MAX_CHANGE_RATIO)

    def weather(self, coarse: Floats, calendar: Calendar, change: Floats | None = None) -> Floats:
        """Return the input of T: anomalies, or amounts above the bound, without ``change``."""
        if self.bound is None:
            anomalies = coarse - climatology_at(self.climatology, calendar)
            return anomalies if change is None else anomalies - change
        amounts = coarse - self.bound
        if change is not None:
            amounts /= change
        return _break_ties(amounts, calendar, float(np.abs(self.climatology - self.bound).mean()))


@stored("bgl.free_running_model")
@dataclass(frozen=True)
class FreeRunningModel:
    """The terms of the module's equations. It has the methods of `BGLModel`.

    Attributes
    ----------
    coarse_climate : CoarseClimate
    fine_climatology : ndarray of shape (12, n_fine_cells)
    interpolation : sparse matrix of shape (n_coarse_cells, n_fine_cells)
    quantile_map : QuantileMap
    errors : dict
        An `ErrorModel` for each season: how the observed day differs from the model's.
    """

    coarse_climate: CoarseClimate
    fine_climatology: Floats
    interpolation: Any
    quantile_map: QuantileMap
    errors: dict[int, ErrorModel]

    def interpolate(self, coarse: Floats) -> Floats:
        """Return coarse fields in the fine cells."""
        return coarse @ self.interpolation

    @one_blas_thread
    def decompose(self, coarse: Floats, calendar: Calendar) -> Decomposition:
        """Return the change of climate c, in place of a moving mean, and the weather."""
        change = self.coarse_climate.change(coarse, calendar)
        weather = self.coarse_climate.weather(coarse, calendar, change)
        return Decomposition(change, weather, np.ones(len(coarse)), calendar)

    def mean(self, parts: Decomposition) -> Floats:
        """Return the downscaled fields, of shape (n_times, n_fine_cells)."""
        mapped = self.quantile_map(self.interpolate(parts.weather), parts.calendar)
        change = self.interpolate(parts.moving_mean)
        bound = self.quantile_map.lower_bound
        if bound is None:
            return climatology_at(self.fine_climatology, parts.calendar) + change + mapped
        return bound + change * (mapped - bound)


def _fit_rows(
    data: TrainingData, missing: Booleans, rows: Booleans, lower_bound: float | None
) -> FreeRunningModel:
    """Return the model that some rows give, without its errors."""
    coarse = data.coarse[rows]
    calendar = data.calendar[rows]
    climate = CoarseClimate(
        climatology=fit_climatology(coarse, calendar),
        bound=None if lower_bound is None else float(coarse.min()),
        rows_per_year=calendar.rows_per_month * len(np.unique(calendar.months)),
    )
    source = climate.weather(coarse, calendar) @ data.interpolation.T

    target = data.fine[rows]
    fine_climatology = fit_climatology(target, calendar)
    if lower_bound is None:
        target -= climatology_at(fine_climatology, calendar)
    months = data.layout.months
    quantile_map = fit_quantile_map(source, target, missing[rows], calendar, months, lower_bound)
    return FreeRunningModel(climate, fine_climatology, data.interpolation.T, quantile_map, {})


def fit_free_running(
    data: TrainingData,
    missing: Booleans,
    basis: Floats,
    lower_bound: float | None,
    pool: WorkerPool,
) -> tuple[FreeRunningModel, float]:
    """Return the model, and its mean squared error in held-out years.

    Parameters
    ----------
    data : TrainingData
        With dates, coordinates and at least two rows, and with the gaps in ``fine`` filled.
    missing : ndarray of shape (n_times, n_fine_cells)
        Where those gaps were.
    basis : ndarray of shape (n_dimensions, n_fine_cells)
        Orthonormal fields, among which the errors' patterns are looked for.
    lower_bound : float or None
        From `find_lower_bound`.
    pool : WorkerPool
    """
    errors = np.zeros_like(data.fine)
    for held_out in data.calendar.folds():
        model = _fit_rows(data, missing, ~held_out, lower_bound)
        parts = model.decompose(data.coarse[held_out], data.calendar[held_out])
        errors[held_out] = data.fine[held_out] - model.mean(parts)
    error_models, mse = calibrated_errors(
        inner_products(errors, basis, pool),
        basis,
        lambda cells: errors[:, cells],
        missing,
        data.calendar,
        _MAX_MARGIN,
        pool,
    )
    model = _fit_rows(data, missing, np.ones(len(errors), dtype=bool), lower_bound)
    return replace(model, errors=error_models), mse
