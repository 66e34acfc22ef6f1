"""Read the labels of columns and of xarray's coordinates, without importing xarray."""

from typing import Any

import numpy as np

from spatialest._utils.dates import as_dates
from spatialest._utils.typing import Floats

LONGITUDE_LABELS = ("lon", "longitude", "long", "lng")
LATITUDE_LABELS = ("lat", "latitude")


def meaning(label: Any) -> Any:
    """Return "lon" or "lat" for their usual labels, and any other label unchanged.

    Case is ignored, as are a ``ColumnTransformer``'s prefix and the "nav_" of ocean models.

    Examples
    --------
    >>> meaning("remainder__Longitude"), meaning("nav_lat"), meaning("Depth")
    ('lon', 'lat', 'Depth')
    """
    name = str(label).strip().lower()
    name = name.rpartition("__")[2].removeprefix("nav_")
    if name in LONGITUDE_LABELS:
        return "lon"
    if name in LATITUDE_LABELS:
        return "lat"
    return label


def is_data_array(data: Any) -> bool:
    """Return whether ``data`` is an ``xarray.DataArray``. A whole Dataset is an error."""
    if hasattr(data, "data_vars"):
        example = next(iter(data), "name")
        raise TypeError(f"Give one variable of the Dataset, such as data[{example!r}].")
    return hasattr(data, "dims") and hasattr(data, "coords")


def find_time_dim(array: Any) -> Any:
    """Return a DataArray's dimension of time, by its name, its dates or its axis; or None."""
    for dim in array.dims:
        if str(dim).lower() == "time":
            return dim
    for dim in array.dims:
        if dim in array.coords and as_dates(array[dim].values) is not None:
            return dim
    for dim in array.dims:
        if array[dim].attrs.get("axis") == "T" or str(dim).lower() in ("t", "day", "date"):
            return dim
    return None


def cell_coordinates(field: Any) -> Floats | None:
    """Return a DataArray's (lon, lat) or (x, y), a row for each cell in C order; or None."""
    names = {meaning(name): name for name in field.coords}
    for pair in (("lon", "lat"), ("x", "y")):
        if not set(pair) <= set(names):
            continue
        columns = []
        for axis in pair:
            broadcast = field[names[axis]].variable.set_dims(dict(field.sizes))
            columns.append(broadcast.values.ravel())
        return np.column_stack(columns).astype(float)
    return None
