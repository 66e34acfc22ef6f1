"""Read a stack as users hold it, and give results back in the same form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import validate_data

from spatialest._utils.dates import as_dates
from spatialest._utils.extras import require
from spatialest._utils.labels import find_time_dim, is_data_array
from spatialest._utils.typing import Floats, Integers
from spatialest.io._array import find_coordinates
from spatialest.stack._scratch import ScratchArray
from spatialest.validation import unmask

# A lazy array is read in pieces of about this many values. By judgement: 32 MB at most.
_VALUES_A_READ = 4_000_000


@dataclass(frozen=True)
class Images:
    """The user's ``X``, as a row a day and a column a pixel.

    Attributes
    ----------
    read : callable
        ``read(days, pixels)`` returns those rows and columns.
    like_input : callable
        Turns a `ScratchArray` into the type and shape of ``X``.
    times : array-like or None
        The rows' dates or numbers, if ``X`` has any.
    places, geometry
        The pixels' coordinates and the name of their surface, if ``X`` has any.
    template : xarray.DataArray or None
        One image of a DataArray, for its dimensions and coordinates.
    """

    n_days: int
    image_shape: tuple[int, ...]
    dtype: Any
    read: Callable[[Integers, Integers], Floats]
    like_input: Callable[[ScratchArray], Any]
    times: Any = None
    places: Floats | None = None
    geometry: str | None = None
    template: Any = None

    @property
    def n_pixels(self) -> int:
        return int(np.prod(self.image_shape))

    def new_array(self) -> ScratchArray:
        """Return zeros for a result. Only a DataArray's can be lazy."""
        return ScratchArray((self.n_days, self.n_pixels), self.dtype, self.template is None)


def float_type(dtype: Any) -> Any:
    """Return the type of the results for values of this type."""
    return np.float32 if dtype == np.float32 else np.float64


def _read_box(variable: Any, days: Integers, pixels: Integers) -> Floats:
    """Read only the box around the pixels, from a variable whose first dimension is time."""
    indices = np.unravel_index(pixels, variable.shape[1:])
    box = tuple(slice(index.min(), index.max() + 1) for index in indices)
    within = tuple(index - side.start for index, side in zip(indices, box, strict=True))
    box_size = int(np.prod([side.stop - side.start for side in box]))
    step = max(_VALUES_A_READ // box_size, 1)
    values = np.empty((len(days), len(pixels)), float_type(variable.dtype))
    for start in range(0, len(days), step):
        piece = slice(start, start + step)
        values[piece] = variable.read(days[piece], box)[:, *within]
    if np.isinf(values).any():
        raise ValueError("X holds an infinite value. Use NaN for a value that was not observed.")
    values[np.isnan(values)] = np.nan  # Arithmetic warns of a signalling NaN, such as R's NA.
    return values


@dataclass(frozen=True)
class _TimeFirst:
    """An `xarray.Variable`, seen with time first. Transposing it could load it."""

    variable: Any
    time_dim: Any
    image_dims: tuple[Any, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.variable.sizes[dim] for dim in (self.time_dim, *self.image_dims))

    @property
    def dtype(self) -> Any:
        return self.variable.dtype

    def read(self, days: Integers, box: tuple[slice, ...]) -> Any:
        part = self.variable.isel(
            {self.time_dim: days, **dict(zip(self.image_dims, box, strict=True))}
        )
        return np.moveaxis(part.values, part.get_axis_num(self.time_dim), 0)


def _scalar_time(array: Any) -> Any:
    """Return the time of a single image as an array of one, or None if it has none."""
    for name, coordinate in array.coords.items():
        values = coordinate.values.reshape(-1)
        is_text = coordinate.dtype.kind == "U"
        is_time = str(name).lower() == "time" or (not is_text and as_dates(values) is not None)
        if coordinate.ndim == 0 and is_time:
            return values
    return None


def _places_of(image: Any) -> tuple[Floats, str]:
    east, north, geometry = find_coordinates(image, {name: image[name] for name in image.coords})
    others = [dim for dim in image.dims if dim not in (*east.dims, *north.dims)]
    if any(image.sizes[dim] > 1 for dim in others):
        raise ValueError(
            f"Beside its time and its places, X runs over {others}. Select one of each with isel, "
            "or rename the time axis to 'time'."
        )
    columns = [axis.variable.set_dims(dict(image.sizes)).values.ravel() for axis in (east, north)]
    return np.column_stack(columns).astype(float), geometry


def _like_data_array(array: Any, time_dim: Any, image: Any, values: ScratchArray) -> Any:
    variable = values.as_variable((time_dim, *image.dims), image.shape)
    if time_dim not in array.dims:
        variable = variable.isel({time_dim: 0})
    return require("xarray", "io").DataArray(
        variable.transpose(*array.dims), array.coords, name=array.name, attrs=dict(array.attrs)
    )


def _from_data_array(array: Any, has_coords: bool) -> Images:
    if array.dtype.kind not in "fiu":
        raise TypeError(f"X must hold numbers, not {array.dtype}.")
    time_dim = find_time_dim(array)
    variable = array.variable
    if time_dim is None:
        time_dim = "time"
        image = array
        times = _scalar_time(array)
        variable = variable.set_dims((time_dim, *array.dims))
    elif array.sizes[time_dim] == 0:
        raise ValueError("X has no time step. Check its selection.")
    else:
        image = array.isel({time_dim: 0}, drop=True)
        times = array[time_dim].values if time_dim in array.coords else None
    places = None
    geometry = None
    if not has_coords:
        places, geometry = _places_of(image)
    return Images(
        n_days=variable.sizes[time_dim],
        image_shape=image.shape,
        dtype=float_type(array.dtype),
        read=partial(_read_box, _TimeFirst(variable, time_dim, image.dims)),
        like_input=partial(_like_data_array, array, time_dim, image),
        times=times,
        places=places,
        geometry=geometry,
        template=image,
    )


def _from_table(estimator: Any, X: Any, reset: bool) -> Images:
    table = unmask(X)
    image_shape = None
    if isinstance(table, np.ndarray) and table.ndim == 3:
        image_shape = table.shape[1:]
        table = table.reshape(len(table), -1)
    values = validate_data(
        estimator, table, reset=reset, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan"
    )
    shape = image_shape or values.shape[1:]
    times = None
    if isinstance(X, pd.DataFrame) and X.index.dtype.kind in "MO":
        times = as_dates(X.index)
    places = None
    if image_shape is not None:
        places = np.indices(image_shape, dtype=float)[::-1].reshape(2, -1).T

    def like_input(result: ScratchArray) -> Any:
        if isinstance(X, pd.DataFrame):
            return pd.DataFrame(result.view(), X.index, X.columns)
        return result.view().reshape(len(values), *shape)

    return Images(
        n_days=len(values),
        image_shape=shape,
        dtype=values.dtype,
        read=lambda days, pixels: values[np.ix_(days, pixels)],
        like_input=like_input,
        times=times,
        places=places,
    )


def read_images(estimator: Any, X: Any, *, reset: bool) -> Images:
    """Return a view of ``X``. With ``reset``, its number of pixels is recorded on the estimator."""
    if not is_data_array(X):
        return _from_table(estimator, X, reset)
    images = _from_data_array(X, has_coords=estimator.coords is not None)
    if reset:
        estimator.n_features_in_ = images.n_pixels
        vars(estimator).pop("feature_names_in_", None)
    return images
