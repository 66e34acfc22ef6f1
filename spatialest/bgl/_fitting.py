"""The steps of a fit, from checked arrays to a model in the fine cells."""

from dataclasses import dataclass

import numpy as np

from spatialest._estimation.convergence import CONSTANT_WARNING
from spatialest._utils.arrays import slices
from spatialest._utils.resources import progress, require_memory
from spatialest._utils.typing import Booleans, Floats
from spatialest.bgl._calendar import Calendar
from spatialest.bgl._climatology import climatology_at, fit_climatology
from spatialest.bgl._free_running import FreeRunningModel, find_lower_bound, fit_free_running
from spatialest.bgl._model import BGLModel
from spatialest.bgl._products import CELLS_PER_TASK
from spatialest.bgl._quantile_mapping import N_INTERVALS
from spatialest.bgl._regression import fit_regression
from spatialest.bgl._selection import Selection, select_variant
from spatialest.bgl._settings import STANDARD, BGLSettings, Variant
from spatialest.bgl._subspace import Subspace, principal_axes
from spatialest.bgl._training_data import TrainingData
from spatialest.executors import JoblibExecutor
from spatialest.executors._base import WorkerPool
from spatialest.executors._threads import one_blas_thread, start_threads

# Gaps are filled from one coarse EOF for every so many rows, up to a limit. By judgement.
_ROWS_PER_FILLING_EOF = 12
_MAX_FILLING_EOFS = 12
# It keeps that regression solvable for a cell that lacks a whole month. By judgement.
_FILLING_RIDGE = 1e-3
# A model is free-running if its weather explains less than this share of the observed variance in
# held-out years. By judgement: it is a correlation of about 0.3.
_MIN_WEATHER_SKILL = 0.1
# A model with less than this fraction of the observed daily deviation has no weather of its own to
# keep. By judgement.
_MIN_STD_RATIO = 0.1
# The size of a model, in fine fields: roughly for a regression, and for two sets of quantile maps.
_REGRESSION_FIELDS = 200
_QUANTILE_FIELDS = 2 * 2 * 12 * N_INTERVALS
# Derived: fields that vary by less than this fraction of their level differ by rounding alone.
_CONSTANT_TOL = 1e-14

_FEW_YEARS_WARNING = (
    "No month is seen twice, so there are no anomalies to learn from. Give several years."
)
_FREE_RUNNING_WARNING = (
    "The weather of X is unrelated to that of y, as a free-running model's is. The predictions "
    "follow its change of climate, but vary much less than y does. Set keep_weather=True for "
    "realistic variability, or keep_weather=False to accept this."
)
_NO_SIGNAL_WARNING = (
    "The fit found no signal: X does not help to predict y. Check that their rows correspond."
)


@dataclass(frozen=True)
class BGLFitResult:
    """A model, with what the estimator reports of it. ``n_eofs`` is the most of any season."""

    model: BGLModel | FreeRunningModel
    variant: Variant
    n_eofs: int
    held_out_mse: float
    warning_messages: list[str]


def _require_memory(data: TrainingData, n_copies: int, n_model_fields: int) -> None:
    n_times, n_cells = data.fine.shape
    # In fields: copies of the data and the basis, the interpolated EOFs, and the model itself.
    n_fields = n_copies * n_times + 3 * min(data.coarse.shape) + n_model_fields
    task = f"Fitting {n_times:,} fields of {n_cells:,} cells"
    require_memory(8.0 * n_fields * n_cells, task, "Split the region.")


def _anomalies(values: Floats, calendar: Calendar) -> Floats:
    return values - climatology_at(fit_climatology(values, calendar), calendar)


def _fill_gaps(
    fine: Floats, missing: Booleans, coarse: Floats, calendar: Calendar, pool: WorkerPool
) -> None:
    """Fill scattered gaps in place, by regressing each cell on the month and the coarse EOFs."""
    anomalies = _anomalies(coarse, calendar)
    _, eofs = principal_axes(anomalies)
    n_eofs = min(len(fine) // _ROWS_PER_FILLING_EOF, _MAX_FILLING_EOFS)
    scores = anomalies @ eofs[:n_eofs].T
    in_month = calendar.months[:, None] == np.unique(calendar.months)
    design = np.column_stack([in_month, scores / np.linalg.norm(scores, axis=0)])
    n_terms = design.shape[1]
    outer_products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)

    gappy_cells = np.flatnonzero(missing.any(axis=0))

    def fill(block: slice) -> None:
        cells = gappy_cells[block]
        observed = ~missing[:, cells]
        values = fine[:, cells]
        means = np.nanmean(values, axis=0)
        # Each cell has its own normal equations, from the rows in which it was observed.
        grams = (observed.T @ outer_products).reshape(-1, n_terms, n_terms)
        grams += _FILLING_RIDGE * np.eye(n_terms)
        right_sides = np.nan_to_num(values - means).T @ design
        coefficients = np.linalg.solve(grams, right_sides[..., None])[..., 0]
        fine[:, cells] = np.where(observed, values, means + design @ coefficients.T)

    pool.map(fill, slices(len(gappy_cells), CELLS_PER_TASK))


def _data_warnings(centered: Floats, cell_means: Floats, calendar: Calendar) -> list[str]:
    """Return a warning if the observations have no anomalies to learn from."""
    if _mean_square(centered) <= (_CONSTANT_TOL * np.abs(cell_means).max()) ** 2:
        return [CONSTANT_WARNING]
    if np.bincount(calendar.months).max() < 2:
        return [_FEW_YEARS_WARNING]
    return []


def _mean_square(values: Floats) -> float:
    return float(np.vdot(values, values)) / values.size


def _is_free_running(data: TrainingData, settings: BGLSettings, selection: Selection) -> bool:
    """Return whether the coarse weather has been shown to be unrelated to the observed weather."""
    # A fixed variant, such as the paper's, may fail even though the two are in step.
    tried_ridge = any(variant.coupling == "full" for variant in settings.variants(data.calendar))
    is_fair_trial = tried_ridge and settings.n_eofs is None
    return data.calendar.is_dated and is_fair_trial and selection.weather_skill < _MIN_WEATHER_SKILL


def _has_weather_to_keep(data: TrainingData, subspace: Subspace) -> bool:
    """Return whether the model's days vary enough to stand in for the observed ones."""
    if not data.layout.is_daily or subspace.interpolation is None:
        return False
    coarse_variance = _mean_square(_anomalies(data.coarse @ subspace.interpolation, data.calendar))
    fine_variance = _mean_square(_anomalies(subspace.observed, data.calendar))
    return coarse_variance > _MIN_STD_RATIO**2 * fine_variance


def _select(data: TrainingData, subspace: Subspace, settings: BGLSettings) -> Selection:
    with (
        JoblibExecutor().start(settings.n_jobs) as pool,
        progress(settings.verbose, "Trying variants", unit=" folds") as bar,
    ):
        return select_variant(subspace, data.coarse, data.calendar, settings, pool, bar)


@one_blas_thread
def fit(data: TrainingData, settings: BGLSettings) -> BGLFitResult:
    """Return the model that suits the data. ``data.fine`` is overwritten, to save memory."""
    _require_memory(data, n_copies=4, n_model_fields=_REGRESSION_FIELDS)
    calendar = data.calendar
    if settings.keep_weather and not (data.layout.has_coordinates and calendar.is_dated):
        raise ValueError(
            "keep_weather=True needs dates and coordinates. Give DataArrays, or dated DataFrames "
            "with coarse_coords and fine_coords."
        )
    if settings.keep_weather and not calendar.folds():
        raise ValueError("keep_weather=True needs several times, but there is 1 sample.")

    fine = data.fine
    with start_threads(settings.n_jobs) as pool:
        missing = np.isnan(fine)
        lower_bound = find_lower_bound(fine)
        if missing.any():
            _fill_gaps(fine, missing, data.coarse, calendar, pool)
        fine_climatology = fit_climatology(fine, calendar)
        cell_means = fine.mean(axis=0)
        fine -= cell_means
        centered_coarse = data.coarse - data.coarse.mean(axis=0)
        subspace = Subspace.from_fields(
            centered_coarse, fine, data.interpolation, settings.seed, pool
        )
    messages = _data_warnings(fine, cell_means, calendar)

    keep_weather = settings.keep_weather
    if not keep_weather:
        selection = _select(data, subspace, settings)
        if keep_weather is None and not messages and _is_free_running(data, settings, selection):
            keep_weather = not settings.fixes_regression and _has_weather_to_keep(data, subspace)
            if not keep_weather:
                messages.append(_FREE_RUNNING_WARNING)

    with start_threads(settings.n_jobs) as pool:
        if keep_weather:
            _require_memory(data, n_copies=6, n_model_fields=_QUANTILE_FIELDS)
            fine += cell_means
            mapping, mse = fit_free_running(data, missing, subspace.basis, lower_bound, pool)
            return BGLFitResult(mapping, STANDARD, 0, mse, messages)
        model, n_eofs, mse = fit_regression(
            data, missing, subspace, fine_climatology, selection, settings.calibrate, pool
        )
    if not messages and not calendar.is_dated and mse > _mean_square(fine):
        messages.append(_NO_SIGNAL_WARNING)
    return BGLFitResult(model, selection.variant, n_eofs, mse, messages)
