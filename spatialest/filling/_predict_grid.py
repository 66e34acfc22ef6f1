"""Predict onto a regular grid.

`_grid_model` finds what the model takes, `_grid_axes` chooses the cells, and `_grid_layers` lays
covariates and masks over them. This module predicts them in chunks, and labels the result.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from spatialest._estimation.wrappers import has_uncertainty
from spatialest._utils.extras import require
from spatialest._utils.typing import Booleans, Floats, Integers
from spatialest.filling._grid_axes import choose_axes, choose_times, require_grid_memory
from spatialest.filling._grid_layers import Grid, covariate_on_grid, mask_on_grid
from spatialest.filling._grid_model import GridModel
from spatialest.geometry._barriers import named_mask
from spatialest.io._crs import ReferenceSystem, known_system
from spatialest.io._georeference import DEGREE_ATTRIBUTES, add_crs, describe_axes

# Cells in one call of the model. By judgement: each call walks the model once, and this many rows
# take some hundreds of megabytes.
_CHUNK_SIZE = 2_000_000


def _covariate_layers(
    model: GridModel, grid: Grid, covariates: Mapping[Any, Any]
) -> tuple[dict[int, Any], Booleans]:
    """Return each covariate on the grid, by its column, and the cells in which all have values."""
    columns = model.columns
    keys = [model.key(position) for position in columns.covariates]
    if set(covariates) != set(keys):
        raise ValueError(
            f"The model takes the covariates {keys} but got {list(covariates)}. Give covariates= "
            f"as a dict of numbers, or of arrays of the grid's shape, {grid.shape}."
        )
    described = dict(zip(columns.covariates, columns.described, strict=False))
    layers = {}
    is_complete = np.ones(grid.shape, dtype=bool)
    for position, key in zip(columns.covariates, keys, strict=True):
        values, has_value = covariate_on_grid(covariates[key], grid, key, described.get(position))
        layers[position] = values
        is_complete &= has_value
    return layers, is_complete


def _chunks(
    model: GridModel, grid: Grid, layers: dict[int, Any], selected: Booleans, where: Any
) -> Iterator[tuple[Integers, Floats, Any]]:
    """Yield the flat indices, the coordinates and the ``X`` of the cells to predict.

    Of the ``selected`` cells, those on barriers or refused by a function ``where`` are left out.
    """
    columns = model.columns
    all_cells = np.flatnonzero(selected)
    for start in range(0, len(all_cells), _CHUNK_SIZE):
        cells = all_cells[start : start + _CHUNK_SIZE]
        indices = np.unravel_index(cells, grid.shape)
        by_axis = [axis[index] for axis, index in zip(grid.axes, reversed(indices), strict=False)]
        values = dict(zip(columns.coordinates, by_axis, strict=True))
        for position, layer in layers.items():
            values[position] = layer[indices]
        if columns.time is not None and grid.times is not None:
            values[columns.time.position] = grid.times[indices[0]]
        X = model.as_input(values)
        coordinates = np.column_stack(by_axis)

        is_wanted = ~model.on_barrier(X, coordinates)
        if callable(where):
            is_wanted &= np.asarray(where(coordinates.copy()), dtype=bool)
        if is_wanted.any():
            yield cells[is_wanted], coordinates[is_wanted], X[is_wanted]


def _predict_cells(
    model: GridModel, grid: Grid, covariates: Mapping[Any, Any], where: Any, include_noise: bool
) -> Floats:
    """Return the means and any deviations, of shape (1 or 2, n_cells, n_outputs)."""
    output_shape = [len(labels) for labels in model.output_axis.values()]
    require_grid_memory([*grid.shape, *output_shape])
    layers, selected = _covariate_layers(model, grid, covariates)
    if isinstance(where, str):
        where = named_mask(where, model.columns.geometry.is_sphere)
    if where is not None and not callable(where):
        selected &= mask_on_grid(where, grid)
    model.require_same_cells(grid, selected)
    n_maps = 2 if has_uncertainty(model.model) else 1
    maps = np.full((n_maps, selected.size, int(np.prod(output_shape))), np.nan)

    # A model that is fast on grids gives its means at once, and only deviations cell by cell.
    means = None
    if hasattr(model.model, "predict_on_axes") and not layers:
        means = model.model.predict_on_axes(grid.axes).ravel()
    for cells, coordinates, X in _chunks(model, grid, layers, selected, where):
        if means is None:
            maps[:, cells] = model.predict(X, include_noise)
        else:
            maps[0, cells, 0] = means[cells]
            maps[1, cells, 0] = model.model._std_at(coordinates, include_noise)
    return maps


def _as_dataset(xarray: Any, maps: Floats, model: GridModel, grid: Grid, name: str) -> Any:
    """Return the maps with their dimensions, their coordinates and any CRS."""
    columns = model.columns
    outputs = model.output_axis
    coords: dict[str, Any] = {}
    for dim, axis in zip(grid.dims, grid.axes, strict=True):
        coords[dim] = (dim, axis, DEGREE_ATTRIBUTES[dim] if columns.geometry.is_sphere else None)
    coords.update(outputs)
    if isinstance(grid.times, pd.DatetimeIndex) and grid.times.tz is not None:
        coords["time"] = grid.times.tz_convert(None).to_numpy()  # NetCDF has no time zones.
    elif grid.times is not None:
        coords["time"] = grid.times.to_numpy()

    dims = [*outputs, *grid.array_dims]
    shape = [*(len(labels) for labels in outputs.values()), *grid.shape]
    variables = {}
    for key, values in zip((name, f"{name}_std"), maps, strict=False):
        variables[key] = (dims, values.T.reshape(shape))
    dataset = xarray.Dataset(variables, coords)
    stated = ReferenceSystem.of(columns.crs) if columns.crs else None
    crs = known_system("sphere" if columns.geometry.is_sphere else "plane", stated)
    if crs is not None:
        describe_axes(dataset, crs)
        add_crs(dataset, crs)
    return dataset


def predict_grid(
    model: Any,
    axes: Sequence[Any] | None = None,
    *,
    bounds: Any = None,
    resolution: Any = None,
    time: Any = None,
    covariates: Mapping[Any, Any] | None = None,
    where: Any = None,
    name: str = "value",
    include_noise: bool = True,
) -> Any:
    """Return a model's mean and standard deviation on a regular grid.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
        One that gives no standard deviations gets a map of the mean alone.
    axes : sequence of 1-D arrays, optional
        The grid's coordinates, longitude or x first. The result's dimensions run the other way.
    bounds : sequence of (low, high), optional
        Instead of ``axes``: the grid's ends. By default it covers the training data.
    resolution : float or sequence of float, optional
        Instead of ``axes``: the step, in degrees on the sphere. The default is a round number
        that gives up to about 250,000 cells.
    time : date, number, or sequence of them, optional
        For a model with ``time``, when to predict. A date may be text, such as "2021-03-31".
    covariates : dict, optional
        For each covariate, by label or else by position, one value or an array on the grid.
        Here and in ``where``, a DataArray is matched to the grid by its coordinates, and may have
        a time dimension. One that is at least twice as fine is read at the cells' centres. A number
        such as -9999 that is far from the others counts as missing, with a warning.
    where : boolean array on the grid, "sea", "land" or function of coordinates, optional
        The cells to predict. The others are NaN, as are cells with a missing covariate and cells
        on the model's ``barriers``.
    name : str, default="value"
        The variable's name.
    include_noise : bool, default=True
        Whether the standard deviation describes a new observation or the field.

    Returns
    -------
    xarray.Dataset
        It holds ``name`` and ``name + "_std"``. Several variables, and then several times, are
        dimensions before those of space. Times with a zone are given in UTC. The coordinate
        ``spatial_ref`` holds the CRS of a GeoDataFrame, or else WGS 84 on the sphere.

    Examples
    --------
    >>> from spatialest import MRAGaussianProcess
    >>> from spatialest.datasets import make_field
    >>> model = MRAGaussianProcess().fit(*make_field(200))
    >>> grid = predict_grid(model, bounds=[(0, 1), (0, 0.5)], resolution=0.1, name="height")
    >>> list(grid), dict(grid.sizes)
    (['height', 'height_std'], {'y': 6, 'x': 11})
    """
    xarray = require("xarray", "io")
    check_is_fitted(model)
    described = GridModel.from_model(model)
    grid = Grid(
        columns=described.columns,
        dims=described.dims,
        axes=choose_axes(described, axes, bounds, resolution),
        times=choose_times(described, time),
    )
    maps = _predict_cells(described, grid, covariates or {}, where, include_noise)
    dataset = _as_dataset(xarray, maps, described, grid, name)
    is_one_time = time is not None and np.ndim(time) == 0
    return dataset.isel(time=0) if is_one_time else dataset
