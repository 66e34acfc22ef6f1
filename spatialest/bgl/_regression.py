"""Fit the chosen variant to all years, and give it the errors of the held-out ones."""

from dataclasses import replace
from typing import Any

import numpy as np

from spatialest._utils.typing import Booleans, Floats
from spatialest.bgl._coupling import Coupling
from spatialest.bgl._errors import ErrorModel, calibrated_errors, modelled_errors
from spatialest.bgl._leverage import fit_leverage_scaling
from spatialest.bgl._model import BGLModel, Decomposition, Response
from spatialest.bgl._selection import Fold, Selection
from spatialest.bgl._settings import Variant
from spatialest.bgl._subspace import Subspace
from spatialest.bgl._training_data import TrainingData
from spatialest.executors._base import WorkerPool

# The rows on which `_projection_start_factor` is measured. By judgement.
_N_START_ROWS = 60
# The largest margin on the variances. Derived: where nothing drifts, a 95% interval then covers
# about 97%.
_MAX_MARGIN = 0.25


def _response(coupling: Coupling, to_subspace: Floats, basis: Floats) -> Response:
    """Return a coupling as a map from coarse cells to fine cells."""
    inputs = to_subspace @ coupling.input_patterns.T
    outputs = coupling.output_patterns
    n_coarse_cells, n_patterns = inputs.shape
    if n_patterns > n_coarse_cells:
        # A fine field for each coarse cell is then less to store than one for each pattern.
        outputs = inputs @ outputs
        inputs = np.eye(n_coarse_cells)
    return Response(coupling.slope, coupling.intercept @ basis, inputs, outputs @ basis)


def _interpolation_factors(matrix: Any, to_subspace: Floats, basis: Floats) -> tuple[Any, ...]:
    """Return `BGLModel.interpolation`, in the form that is least to store."""
    if matrix is not None:
        return (matrix.T,)
    if len(to_subspace) <= len(basis):
        return (to_subspace @ basis,)
    return (to_subspace, basis)


def _fit_all_years(
    data: TrainingData,
    subspace: Subspace,
    fine_climatology: Floats,
    variant: Variant,
    errors: dict[int, ErrorModel] | None,
) -> tuple[BGLModel, int]:
    """Return the variant's model and its number of EOFs. Without ``errors``, it has its own."""
    fold = Fold(subspace, data.coarse, data.calendar, np.ones(len(data.coarse), dtype=bool))
    seasons = np.unique(data.calendar.seasons).tolist()
    groups: dict[int | None, list[int]] = {None: seasons}
    if variant.seasons:
        groups = {season: [season] for season in seasons}

    responses: dict[int, Response] = {}
    own_errors: dict[int, ErrorModel] = {}
    n_eofs = 0
    for group, members in groups.items():
        coupling = fold.coupling(variant, group, with_errors=errors is None)
        n_eofs = max(n_eofs, coupling.n_eofs)
        responses |= dict.fromkeys(members, _response(coupling, fold.to_subspace, subspace.basis))
        if errors is None:
            own_errors |= dict.fromkeys(members, modelled_errors(coupling, subspace.basis))

    model = BGLModel(
        variant=variant,
        coarse_climatology=fold.coarse_climatology,
        fine_climatology=fine_climatology,
        history=fold.history,
        interpolation=_interpolation_factors(data.interpolation, fold.to_subspace, subspace.basis),
        responses=responses,
        errors=errors or own_errors,
    )
    return model, n_eofs


def _projection_start_factor(model: BGLModel, parts: Decomposition, mse: float) -> float:
    """Return how much the errors grow when a row's weather is taken for a change of climate."""
    if mse <= 0:
        return 1.0
    sample = parts[np.unique(np.linspace(0, len(parts) - 1, _N_START_ROWS).astype(int))]
    mistaken = sample.weather
    if model.variant.mean == "regional":
        mistaken = np.broadcast_to(mistaken.mean(axis=1, keepdims=True), mistaken.shape)
    wrong = replace(
        sample, moving_mean=sample.moving_mean + mistaken, weather=sample.weather - mistaken
    )
    change = model.mean(wrong) - model.mean(sample)
    return float(np.sqrt(1 + np.mean(change**2) / mse))


def fit_regression(
    data: TrainingData,
    missing: Booleans,
    subspace: Subspace,
    fine_climatology: Floats,
    selection: Selection,
    calibrate: bool,
    pool: WorkerPool,
) -> tuple[BGLModel, int, float]:
    """Return the model, its number of EOFs, and its mean squared error in held-out years.

    ``data.fine`` is centred, as it was for the ``subspace``, and filled where it was ``missing``.
    """
    variant = selection.variant
    if selection.errors is None:
        return *_fit_all_years(data, subspace, fine_climatology, variant, None), np.nan

    predicted = subspace.observed - selection.errors
    errors, mse = calibrated_errors(
        selection.errors,
        subspace.basis,
        lambda cells: data.fine[:, cells] - predicted @ subspace.basis[:, cells],
        missing,
        data.calendar,
        _MAX_MARGIN,
        pool,
    )
    if not calibrate:
        return *_fit_all_years(data, subspace, fine_climatology, variant, None), mse

    model, n_eofs = _fit_all_years(data, subspace, fine_climatology, variant, errors)
    parts = model.decompose(data.coarse, data.calendar)
    model = replace(
        model,
        leverage_scaling=fit_leverage_scaling(parts.weather, selection.errors, data.calendar),
        projection_start_factor=_projection_start_factor(model, parts, mse),
    )
    return model, n_eofs, mse
