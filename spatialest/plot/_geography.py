"""Give a map its true aspect, its labels in degrees, and its coastlines."""

from typing import Any

import numpy as np

from spatialest._utils.typing import Floats
from spatialest.geometry._barriers import is_land
from spatialest.plot._common import EMPTY_COLOR, plain

# All by judgement. Near a pole, a degree of longitude is drawn no shorter than this.
_MIN_COSINE = 0.2
# Plane axes whose extents differ by more than this factor are taken to be in different units.
_MAX_EXTENT_RATIO = 20
# Coastlines are traced on a grid of so many points a side, but no finer than the land mask.
_COAST_POINTS = 700
_LAND_MASK_STEP = 1 / 120


def true_aspect(x_limits: Any, y_limits: Any, is_sphere: bool) -> float | None:
    """Return how much longer a unit of y is than one of x, or None if they cannot be compared."""
    if is_sphere:
        return 1 / max(float(np.cos(np.radians(np.mean(y_limits)))), _MIN_COSINE)
    shorter, longer = sorted([np.ptp(x_limits), np.ptp(y_limits)])
    return 1.0 if longer <= _MAX_EXTENT_RATIO * shorter else None


def height_ratio(x_limits: Any, y_limits: Any, is_sphere: bool) -> float:
    """Return a map's height over its width."""
    aspect = true_aspect(x_limits, y_limits, is_sphere)
    if aspect is None or np.ptp(x_limits) == 0:
        return 0.75
    return float(aspect * np.ptp(y_limits) / np.ptp(x_limits))


def _cell_corners(centers: Floats) -> Floats:
    padded = np.pad(centers, 1, "reflect", reflect_type="odd")
    between_rows = (padded[:-1] + padded[1:]) / 2
    return (between_rows[:, :-1] + between_rows[:, 1:]) / 2


def swath_corners(lon: Floats, lat: Floats) -> tuple[Floats, Floats] | None:
    """Return the longitudes and latitudes of the pixels' corners, or None if they make no mesh."""
    if not np.isfinite(lon).all() or not np.all(np.abs(lat) <= 90):
        return None
    lon = np.unwrap(np.unwrap(lon.astype(float), period=360, axis=0), period=360)
    if np.any(np.abs(np.diff(lon, axis=0)) > 180):  # The swath encloses a pole.
        return None
    return _cell_corners(lon), _cell_corners(lat)


def _degree_label(degrees: float, positive: str, negative: str) -> str:
    degrees = round(float(degrees), 6)
    if abs(degrees) in (0, 180):
        return f"{abs(degrees):g}°"
    return f"{abs(degrees):.9g}°{positive if degrees > 0 else negative}"


def longitude_label(longitude: float, _position: Any = None) -> str:
    """Return a tick's label, such as "10°W" for 350."""
    return _degree_label((longitude + 180) % 360 - 180, "E", "W")


def latitude_label(latitude: float, _position: Any = None) -> str:
    return _degree_label(latitude, "N", "S")


def draw_coast(ax: Any, x: Any, y: Any, lon: Floats, lat: Floats) -> None:
    """Draw the coast, given the 2-D longitudes and latitudes of a grid whose axes are x and y.

    Without the land mask, nothing is drawn.
    """
    is_known = np.isfinite(lon) & (np.abs(lat) <= 90)
    land = np.full(lon.shape, np.nan)
    try:
        land[is_known] = is_land(np.column_stack([lon[is_known], lat[is_known]]))
    except ImportError:
        return
    if min(land.shape) > 1 and np.any(land == 0) and np.any(land == 1):
        limits = ax.axis()
        ax.contour(x, y, land, levels=[0.5], colors="0.15", linewidths=0.5)
        ax.axis(limits)


def _coast_axis(limits: tuple[float, float]) -> Floats:
    n_points = min(_COAST_POINTS, int(np.ptp(limits) / _LAND_MASK_STEP) + 2)
    return np.linspace(min(limits), max(limits), n_points)


def finish_map(ax: Any, is_sphere: bool, x_label: str, y_label: str) -> None:
    """Set the aspect and the labels of axes that hold their data, and draw any coast."""
    ax.set_facecolor(EMPTY_COLOR)
    ax.set_aspect(true_aspect(ax.get_xlim(), ax.get_ylim(), is_sphere) or "auto")
    if not is_sphere:
        ax.set(xlabel=plain(x_label), ylabel=plain(y_label))
        return
    ax.locator_params(axis="x", nbins=5)  # These labels are wider than plain numbers.
    ax.xaxis.set_major_formatter(longitude_label)
    ax.yaxis.set_major_formatter(latitude_label)
    lon = _coast_axis(ax.get_xlim())
    lat = _coast_axis(ax.get_ylim())
    draw_coast(ax, lon, lat, *np.meshgrid(lon, lat))


def finish_model_map(ax: Any, model: Any) -> None:
    """Call `finish_map` with the geometry and the column labels of a fitted model."""
    names = ["x", "y"]
    if hasattr(model, "feature_names_in_"):
        names = model.feature_names_in_[list(model._columns.coordinates)]
    finish_map(ax, model._columns.geometry.is_sphere, *names)
