"""Read GHRSST Level-2P swaths."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spatialest._extras import require
from spatialest._files import PathLike
from spatialest._typing import Floats
from spatialest.validation import check_choice

DEFAULT_VARIABLE = "sea_surface_temperature"
DEFAULT_QUALITY = 4
_LAND_FLAG = 2  # Bit 1 of l2p_flags.
_DESCRIPTIVE = ("long_name", "standard_name", "units")


@dataclass(frozen=True)
class Swath:
    """Every located pixel of a granule.

    Attributes
    ----------
    X : ndarray of shape (n_pixels, 2)
        Longitude and latitude.
    y : ndarray of shape (n_pixels,)
        Unpacked values; NaN where missing, out of range, on land or of too low quality.
    name : str
        The variable's name.
    attrs : dict
        Its ``long_name``, ``standard_name`` and ``units``, where the file gives them.
    valid_range : (float, float)
        The unpacked valid range; infinite where the file sets none.
    time : numpy.datetime64 or None
        The granule's reference time.
    """

    X: Floats
    y: Floats
    name: str
    attrs: dict[str, str]
    valid_range: tuple[float, float]
    time: np.datetime64 | None


def _pixels(variable: Any) -> Floats:
    """Unpack to one float a pixel. netCDF4, unlike xarray, masks values outside the valid range."""
    return np.ma.filled(np.ma.masked_invalid(variable[...].astype(np.float64)), np.nan).ravel()


def _valid_range(variable: Any) -> tuple[float, float]:
    ends = getattr(variable, "valid_min", -np.inf), getattr(variable, "valid_max", np.inf)
    packed = np.array(getattr(variable, "valid_range", ends), dtype=float)
    unpacked = packed * getattr(variable, "scale_factor", 1) + getattr(variable, "add_offset", 0)
    return float(unpacked.min()), float(unpacked.max())


def _reference_time(file: Any) -> np.datetime64 | None:
    time = file.variables.get("time")
    if time is None or time.size != 1 or "since" not in getattr(time, "units", ""):
        return None
    if np.isnan(value := _pixels(time)[0]):
        return None
    return np.datetime64(require("netCDF4", "io").num2date(value, time.units).isoformat(), "s")


def _read(file: Any, path: Path, name: str, min_quality: int | None) -> Swath:
    variables = file.variables
    if not all(axis in variables for axis in ("lon", "lat")) or (
        variables["lon"].dimensions != variables["lat"].dimensions
    ):
        raise ValueError(f"{path} is not a GHRSST L2P swath: it lacks lon and lat for each pixel.")
    axes, size = variables["lat"].dimensions, variables["lat"].size
    fields = [
        n for n, v in variables.items() if v.dimensions[-len(axes) :] == axes and v.size == size
    ]
    if name not in fields:
        offered = ", ".join(n for n in fields if n not in ("lon", "lat")) or "none"
        raise ValueError(
            f"{path} has no variable {name!r} with one value a pixel. It has: {offered}."
        )

    variable = variables[name]
    X, y = (
        np.column_stack([_pixels(variables["lon"]), _pixels(variables["lat"])]),
        _pixels(variable),
    )
    if "quality_level" in fields:
        least = DEFAULT_QUALITY if min_quality is None else min_quality
        y[~(_pixels(variables["quality_level"]) >= least)] = np.nan
    elif min_quality:
        message = f"{path.name} has no quality_level, so the minimum quality removes nothing."
        warnings.warn(message, stacklevel=3)
    if "l2p_flags" in fields:
        flags = variables["l2p_flags"]
        flags.set_auto_maskandscale(False)  # Producers set bits above their own valid_max.
        bits = flags[...].ravel().astype(np.int64)
        y[(bits & _LAND_FLAG > 0) & (bits != getattr(flags, "_FillValue", None))] = np.nan

    located = (np.abs(X) <= [360, 90]).all(axis=1)
    attrs = {key: str(variable.getncattr(key)) for key in _DESCRIPTIVE if key in variable.ncattrs()}
    return Swath(X[located], y[located], name, attrs, _valid_range(variable), _reference_time(file))


def read_ghrsst(
    path: PathLike, variable: str = DEFAULT_VARIABLE, min_quality: int | None = None
) -> Swath:
    """Read one variable of a GHRSST Level-2P file, honouring its masks and valid ranges.

    ``min_quality`` is the lowest ``quality_level`` kept, from 0 to 5. The default is 4
    ("acceptable") for files that have quality levels.
    """
    check_choice(min_quality, "min_quality", (None, 0, 1, 2, 3, 4, 5))
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    try:
        with require("netCDF4", "io").Dataset(path) as file:
            return _read(file, path, variable, min_quality)
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise OSError(
            f"{path} could not be read as NetCDF ({cause}). Is it truncated, or another format?"
        ) from error
