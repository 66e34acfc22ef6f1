"""Lay covariates and masks over a grid.

A plain array is taken to be in the grid's order. A DataArray is matched by its coordinates, so it
may be north-up, transposed, larger or finer than the grid, or a GeoTIFF's single band.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spatialest._utils.labels import is_data_array, meaning
from spatialest._utils.markers import likely_marker
from spatialest._utils.typing import Booleans, Floats, Integers
from spatialest.validation import Columns
from spatialest.validation._covariates import Covariate

# Two coordinates match if they differ by less than the sum of two allowances. The first is in
# grid steps, for values that were printed with few digits, and is a judgement. The second is
# relative, and derived: it covers two roundings to float32.
_GRID_STEP_TOL = 1e-3
_FLOAT32_RTOL = 2e-7
# A layer whose step is at most this share of the grid's is read at its nearest cells. By judgement:
# between grids of like steps, an offset is more likely a mistake of cell corners for centres.
_MAX_STEP_TO_SAMPLE = 0.51
# Times match within this fraction of their size. Derived: it allows for rounding alone.
_TIME_RTOL = 1e-13
_DIRECTIONS = {
    **dict.fromkeys(["x", "lon", "east", "easting"], "x"),
    **dict.fromkeys(["y", "lat", "north", "northing"], "y"),
    "z": "z",
}
# The attributes in which CF and rasterio declare a value that stands for missing data.
_NODATA_ATTRIBUTES = ("_FillValue", "missing_value", "nodata", "nodatavals")


@dataclass(frozen=True)
class Grid:
    """The cells to predict at.

    Attributes
    ----------
    columns : Columns
        The roles of the model's columns.
    dims : list of str
        The name of each coordinate, longitude or x first.
    axes : list of ndarray
        The values of each.
    times : Index or None
        The times, if the model has time.
    """

    columns: Columns
    dims: list[str]
    axes: list[Floats]
    times: pd.Index | None

    @property
    def array_dims(self) -> list[str]:
        """The dimensions of an array on the grid: any time, and then ``dims`` reversed."""
        return self.dims[::-1] if self.times is None else ["time", *self.dims[::-1]]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array on the grid."""
        in_space = tuple(len(axis) for axis in reversed(self.axes))
        return in_space if self.times is None else (len(self.times), *in_space)


def _direction(name: Any) -> str | None:
    """Return "x", "y" or "z" for a dimension whose name says which way it runs."""
    return _DIRECTIONS.get(str(meaning(name)).lower())


def _grid_dim(layer: Any, dim: Any, grid: Grid) -> str | None:
    """Return the grid's dimension that one of a DataArray's stands for, or None if unknown."""
    for own in grid.array_dims:
        if meaning(own) == meaning(dim):
            return own
    coordinate = layer[dim]
    holds_dates = coordinate.dtype.kind == "M" or hasattr(coordinate.values[0], "month")
    if grid.times is not None and holds_dates:
        return "time"
    direction = _direction(dim) or _direction(coordinate.attrs.get("axis"))
    for own, by_position in zip(grid.dims, "xyz", strict=False):
        if direction == (_direction(own) or by_position):
            return own
    return None


def _usual_step(axis: Floats) -> float:
    return float(np.median(np.abs(np.diff(axis))))


def _matching_indices(
    given: Any, dim: str, grid: Grid, may_sample: bool = False
) -> Integers | None:
    """Return where each of the grid's values of ``dim`` is in ``given``, or None if one lacks."""
    period = None
    if grid.times is not None and dim == "time":
        assert grid.columns.time is not None
        wanted = grid.columns.time.to_numbers(grid.times)
        given = replace(grid.columns.time, zone=None).to_numbers(given)  # xarray's are in UTC.
        tolerance = _TIME_RTOL * np.abs(wanted).max()
    else:
        wanted = grid.axes[grid.dims.index(dim)]
        given = np.asarray(given, dtype=float)
        grid_step = np.ptp(wanted) / len(wanted)
        tolerance = _GRID_STEP_TOL * grid_step + _FLOAT32_RTOL * np.abs(wanted).max()
        if may_sample and min(len(given), len(wanted)) > 1:
            given_step = _usual_step(given)
            if given_step <= _MAX_STEP_TO_SAMPLE * _usual_step(wanted):
                tolerance += given_step / 2
    if meaning(dim) == "lon":
        # Adding two turns first keeps a tiny negative value from rounding to 360.
        period = 360
        given = (given + 720) % 360
        wanted = (wanted + 720) % 360
    distances, nearest = KDTree(given[:, None], boxsize=period).query(wanted[:, None])
    return nearest if distances.max() <= tolerance else None


def _pair_dims(layer: Any, grid: Grid, name: str) -> dict[str, Any]:
    """Return the DataArray's dimension for each of the grid's that it has."""
    pairs = {}
    unknown = []
    for dim in layer.dims:
        own = _grid_dim(layer, dim, grid)
        if own is None or own in pairs:
            unknown.append(dim)
        else:
            pairs[own] = dim
    unpaired = [own for own in grid.array_dims if own not in pairs]
    if len(unknown) > len(unpaired):
        raise ValueError(
            f"{name} has the dimensions {layer.dims}, but the grid has {tuple(grid.array_dims)}. "
            "Select one band or time."
        )
    # The others are known by their coordinates if those suit one axis alone, or else by position.
    for dim in reversed(unknown):
        suited = [own for own in unpaired if _suits(layer, dim, own, grid)]
        own = suited[0] if len(suited) == 1 else unpaired[-1]
        pairs[own] = dim
        unpaired.remove(own)
    return pairs


def _suits(layer: Any, dim: Any, own: str, grid: Grid) -> bool:
    """Return whether a DataArray's coordinate holds all values of one of the grid's axes."""
    if dim not in layer.coords or own not in grid.dims or layer[dim].dtype.kind not in "iuf":
        return False
    return _matching_indices(layer[dim].values, own, grid) is not None


def _require_same_crs(layer: Any, crs: str | None, name: str) -> None:
    """Raise a ``ValueError`` if a DataArray and the model both have a projection, and not one."""
    declared = [coordinate.attrs.get("crs_wkt") for coordinate in layer.coords.values()]
    wkt = next(filter(None, declared), None)
    if not crs or wkt is None:
        return
    from pyproj import CRS  # The model's CRS came from geopandas, which needs it too.

    own = CRS(wkt)
    fitted = CRS(crs)
    if not (own.is_geographic and fitted.is_geographic) and not own.equals(fitted, True):
        raise ValueError(f"{name} is in {own.name}, but the model in {fitted.name}. Reproject it.")


def _aligned(layer: Any, grid: Grid, name: str) -> Any:
    """Return a DataArray's values in the grid's order, masked where it declares no data."""
    _require_same_crs(layer, grid.columns.crs, name)
    singles = [dim for dim in layer.dims if layer.sizes[dim] == 1]
    layer = layer.squeeze([dim for dim in singles if _grid_dim(layer, dim, grid) is None])
    pairs = _pair_dims(layer, grid, name)
    for own, dim in pairs.items():
        is_named = _grid_dim(layer, dim, grid) == own
        if dim not in layer.coords or not (is_named or _suits(layer, dim, own, grid)):
            continue
        indices = _matching_indices(layer[dim].values, own, grid, may_sample=True)
        if indices is None:
            raise ValueError(
                f"{name} lacks some of the grid's values of {own}. Interpolate it to the grid, or "
                "give its coordinates as axes=."
            )
        layer = layer.isel({dim: indices})

    values = layer.transpose(*(pairs[own] for own in grid.array_dims if own in pairs)).values
    values = values[tuple(slice(None) if own in pairs else None for own in grid.array_dims)]
    declared = [np.ravel(layer.attrs[key]) for key in _NODATA_ATTRIBUTES if key in layer.attrs]
    if not declared:
        return values
    return np.ma.masked_array(values, np.isin(values, np.concatenate(declared)))


def _values_and_gaps(layer: Any, grid: Grid, name: str) -> tuple[Any, Booleans]:
    """Return an array that broadcasts to the grid, and where it is missing."""
    if is_data_array(layer):
        layer = _aligned(layer, grid, name)
    values = np.asarray(layer)
    is_missing = np.ma.getmaskarray(layer) | pd.isna(values)
    while values.ndim > len(grid.shape) and len(values) == 1:  # A band, as rasterio reads it.
        values = values[0]
        is_missing = is_missing[0]
    try:
        np.broadcast_to(values, grid.shape)
    except ValueError:
        raise ValueError(
            f"{name} has the shape {values.shape}, but the grid has {grid.shape}, along "
            f"{tuple(grid.array_dims)}."
        ) from None
    return values, is_missing


def _undeclared_markers(
    values: Any, is_missing: Booleans, covariate: Covariate | None, name: str
) -> Booleans:
    """Return where a covariate holds numbers such as -9999, and warn of each."""
    is_marker = np.zeros(values.shape, dtype=bool)
    find_marker = likely_marker if covariate is None else covariate.find_marker
    while values.dtype.kind in "iuf":
        marker = find_marker(values[~(is_missing | is_marker)].astype(float))
        if marker is None:
            break
        fill_value, count = marker
        warnings.warn(
            f"{name} is {fill_value:g} in {count:,} cells, far from its other values. That is "
            "taken to mark missing data, and those cells are left empty.",
            stacklevel=6,
        )
        is_marker |= values == fill_value
    return is_marker


def covariate_on_grid(
    layer: Any, grid: Grid, key: Any, covariate: Covariate | None
) -> tuple[Any, Booleans]:
    """Return views, in the grid's shape, of a covariate's values and of where it has one.

    ``covariate`` describes its training values, if they are known.
    """
    name = f"The covariate {key!r}"
    values, is_missing = _values_and_gaps(layer, grid, name)
    has_value = ~(is_missing | _undeclared_markers(values, is_missing, covariate, name))
    return np.broadcast_to(values, grid.shape), np.broadcast_to(has_value, grid.shape)


def mask_on_grid(where: Any, grid: Grid) -> Booleans:
    """Return the cells that a mask selects, in the grid's shape. A missing value selects none."""
    values, is_missing = _values_and_gaps(where, grid, "where")
    return np.broadcast_to(np.where(is_missing, False, values).astype(bool), grid.shape)
