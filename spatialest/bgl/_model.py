"""What predicts: a fitted variant, in the fine cells.

A coarse field is split into its climatology, a moving mean μ and the rest, its weather w. The fine
field is then (equation 10 of the paper, with the coupling of `_coupling`)

    observed climatology + interpolate(μ + slope · w) + intercept + w @ inputs @ outputs.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialest._utils.typing import Floats
from spatialest.bgl._calendar import Calendar
from spatialest.bgl._climatology import MonthlyAnomalies, climatology_at
from spatialest.bgl._errors import ErrorModel
from spatialest.bgl._leverage import LeverageScaling
from spatialest.bgl._settings import Variant
from spatialest.executors._threads import one_blas_thread
from spatialest.persistence import stored


@dataclass(frozen=True)
class Decomposition:
    """Coarse fields, split so that any slice of the rows can be predicted without the others.

    Attributes
    ----------
    moving_mean, weather : ndarray of shape (n_times, n_coarse_cells)
    std_factors : ndarray of shape (n_times,)
        Each row's factor on its season's standard deviations.
    calendar : Calendar
    """

    moving_mean: Floats
    weather: Floats
    std_factors: Floats
    calendar: Calendar

    def __len__(self) -> int:
        return len(self.calendar)

    def __getitem__(self, rows: Any) -> "Decomposition":
        return Decomposition(
            self.moving_mean[rows], self.weather[rows], self.std_factors[rows], self.calendar[rows]
        )


@stored("bgl.response")
@dataclass(frozen=True)
class Response:
    """One season's `Coupling`, as a map from coarse cells to fine cells.

    Attributes
    ----------
    slope : float
    intercept : ndarray of shape (n_fine_cells,)
    inputs : ndarray of shape (n_coarse_cells, n_patterns)
    outputs : ndarray of shape (n_patterns, n_fine_cells)
    """

    slope: float
    intercept: Floats
    inputs: Floats
    outputs: Floats


@stored("bgl.model")
@dataclass(frozen=True)
class BGLModel:
    """The terms of the module's equation, and its errors.

    Attributes
    ----------
    variant : Variant
    coarse_climatology, fine_climatology : ndarray of shape (12, n_cells)
    history : MonthlyAnomalies
        The training years' coarse anomalies.
    interpolation : tuple of matrices
        Their product takes a row of coarse cells to a row of fine cells.
    responses, errors : dict
        A `Response` and an `ErrorModel` for each season of the training data.
    leverage_scaling : LeverageScaling or None
    projection_start_factor : float
        The factor on the deviations of a row whose own anomaly is taken as its moving mean.
    """

    variant: Variant
    coarse_climatology: Floats
    fine_climatology: Floats
    history: MonthlyAnomalies
    interpolation: tuple[Any, ...]
    responses: dict[int, Response]
    errors: dict[int, ErrorModel]
    leverage_scaling: LeverageScaling | None = None
    projection_start_factor: float = 1.0

    def interpolate(self, coarse: Floats) -> Floats:
        """Return coarse fields in the fine cells."""
        fields = coarse
        for matrix in self.interpolation:
            fields = fields @ matrix
        return fields

    @one_blas_thread
    def decompose(self, coarse: Floats, calendar: Calendar) -> Decomposition:
        """Return the moving mean and the weather of coarse fields."""
        anomalies = coarse - climatology_at(self.coarse_climatology, calendar)
        moving_mean, is_start = self.history.moving_mean(anomalies, calendar, self.variant.mean)
        weather = anomalies - moving_mean
        factors: Floats = np.ones(len(weather))
        if self.leverage_scaling is not None:
            factors = self.leverage_scaling.std_factors(weather, calendar)
        # Such a row's weather is hidden in its moving mean, so a low leverage means nothing.
        factors[is_start] = self.projection_start_factor * np.maximum(factors[is_start], 1)
        return Decomposition(moving_mean, weather, factors, calendar)

    def mean(self, parts: Decomposition) -> Floats:
        """Return the predicted fields, of shape (n_times, n_fine_cells)."""
        fields = climatology_at(self.fine_climatology, parts.calendar)
        weights = parts.calendar.season_weights(self.responses)
        slopes = np.zeros(len(parts))
        for season in np.flatnonzero(weights.any(axis=0)).tolist():
            response = self.responses[season]
            rows = weights[:, season] > 0
            anomalies = parts.weather[rows] @ response.inputs @ response.outputs
            anomalies += response.intercept
            anomalies *= weights[rows, season, None]
            fields[rows] += anomalies
            slopes += weights[:, season] * response.slope
        fields += self.interpolate(parts.moving_mean + slopes[:, None] * parts.weather)
        return fields


def error_std(errors: dict[int, ErrorModel], parts: Decomposition, include_noise: bool) -> Floats:
    """Return the predictions' standard deviations, of shape (n_times, n_fine_cells)."""
    weights = parts.calendar.season_weights(errors) * parts.std_factors[:, None] ** 2
    seasons = np.flatnonzero(weights.any(axis=0)).tolist()
    variances = np.array([errors[season].variance(include_noise) for season in seasons])
    return np.sqrt(weights[:, seasons] @ variances)


@one_blas_thread
def add_random_errors(
    draws: Floats,
    cells: Any,
    errors: dict[int, ErrorModel],
    parts: Decomposition,
    generator: np.random.Generator,
    include_noise: bool,
) -> None:
    """Add errors to ``draws[:, cells]``. Their shape is (n_times, n_cells, n_samples)."""
    scales = np.sqrt(parts.calendar.season_weights(errors)) * parts.std_factors[:, None]
    for row, season in np.argwhere(scales > 0).tolist():
        sample = errors[season].sample(draws.shape[2], generator, include_noise)
        draws[row, cells] += scales[row, season] * sample
