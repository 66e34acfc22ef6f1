"""From granules to a complete, described map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from spatialest._gridding import predict_grid, regular_axes, round_resolution
from spatialest._typing import Booleans, Floats
from spatialest._version import __version__
from spatialest.executors._base import Team
from spatialest.geometry import KM_PER_DEGREE, SPHERE, coordinate_bounds
from spatialest.io import Swath
from spatialest.trends import DEGREES_FOR_SPLINE

_MOST_DEFAULT_CELLS = 1_000_000


@dataclass(frozen=True)
class FilledMap:
    """``observed`` is the nearest pixel's value in each cell, for pictures."""

    dataset: Any
    observed: Floats
    n_observations: int


@dataclass(frozen=True)
class _Footprint:
    """Where a granule looked, cloud or not. Distances between its pixels are in km."""

    pixels: KDTree
    usual_spacing: float
    widest_spacing: float

    @classmethod
    def of(cls, swath: Swath) -> "_Footprint":
        pixels = KDTree(SPHERE.to_points(swath.X), balanced_tree=False)
        some = pixels.data[:: len(swath.X) // 5000 + 1]
        distances = np.nan_to_num(pixels.query(some, k=[2, 5])[0], posinf=0.0)
        return cls(
            pixels, float(np.median(distances[:, 0])), float(np.quantile(distances[:, 1], 0.99))
        )


def _survey(
    swaths: Sequence[Swath], resolution: float | None, bounds: Floats, team: Team
) -> tuple[list[Floats], Booleans, Floats]:
    """Return the grid's axes, the cells inside any swath, and what was seen in them."""
    footprints = [_Footprint.of(swath) for swath in swaths]
    if resolution is None:
        pixel = min(team.total([f.usual_spacing for f in footprints])) / KM_PER_DEGREE
        smallest = np.sqrt(np.prod(bounds[:, 1] - bounds[:, 0]) / _MOST_DEFAULT_CELLS)
        resolution = round_resolution(max(0.8 * pixel, smallest, 1e-4))
    axes = regular_axes(bounds, resolution, is_sphere=True, cover=True)
    lon, lat = np.meshgrid(*axes)
    cells = SPHERE.to_points(np.column_stack([lon.ravel(), lat.ravel()]))
    inside, observed = np.zeros(len(cells), dtype=bool), np.full(len(cells), np.nan, np.float32)
    for swath, footprint in zip(swaths, footprints, strict=True):
        reach = max(1.5 * footprint.widest_spacing, 0.75 * resolution * KM_PER_DEGREE)
        distances, nearest = footprint.pixels.query(cells, distance_upper_bound=reach)
        seen = np.isfinite(distances)
        inside |= seen
        observed[seen] = np.fmax(observed[seen], swath.y[nearest[seen]])
    inside = np.logical_or.reduce(team.gather(inside))
    observed = np.fmax.reduce(team.gather(observed))
    return axes, inside.reshape(lon.shape), observed.reshape(lon.shape)


def _check_agreement(headers: list[Swath]) -> None:
    units = {header.attrs.get("units", "").lower() for header in headers}
    if len({"k" if unit == "kelvin" else unit for unit in units}) > 1:
        raise ValueError(f"The files have different units, {sorted(units)}. Fill them separately.")


def _describe(dataset: Any, headers: list[Swath], model: Any, sources: Sequence[str]) -> None:
    """Add CF attributes."""
    name, attrs = headers[0].name, dict(headers[0].attrs)
    if len({header.attrs.get("standard_name") for header in headers}) > 1:
        attrs = {key: value for key, value in attrs.items() if key == "units"}
    described = attrs.setdefault("long_name", name.replace("_", " "))
    dataset[name].attrs = attrs | {"ancillary_variables": f"{name}_std"}
    attrs["long_name"] = f"posterior standard deviation of {described}"
    if "standard_name" in attrs:
        attrs["standard_name"] += " standard_error"
    dataset[f"{name}_std"].attrs = attrs | {"comment": "Of the field, without measurement noise."}
    dataset.attrs = {
        "Conventions": "CF-1.8",
        "title": f"Gap-filled {described}",
        "source": ", ".join(Path(source).name for source in sources),
        "history": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} filled by spatialest {__version__}",
        "comment": " ".join(f"{type(model).__name__} with kernel {model.kernel_!r}".split()),
    }
    if times := [header.time for header in headers if header.time is not None]:
        dataset.coords["time"] = ((), min(times).astype("M8[ns]"), {"standard_name": "time"})
        dataset["time"].encoding.update(units="seconds since 1981-01-01", dtype="float64")


def fill_swaths(
    swaths: Sequence[Swath],
    model: Any,
    resolution: float | None,
    sources: Sequence[str],
    team: Team,
) -> FilledMap:
    """Fit ``model`` to all ranks' swaths, and map the box around their observations.

    Cells that no swath covers stay empty, and the mean is kept within the valid range.
    """
    swaths = [swath for swath in swaths if len(swath.y)]
    X = np.concatenate([np.empty((0, 2)), *(s.X[~np.isnan(s.y)] for s in swaths)])
    y = np.concatenate([np.empty(0), *(s.y[~np.isnan(s.y)] for s in swaths)])
    if (n_observations := team.total(len(y))) == 0:
        raise ValueError(
            "No pixel is valid: all are missing, out of range or of too low quality. "
            "Try a lower --min-quality."
        )
    headers = team.total([replace(swath, X=X[:0], y=y[:0]) for swath in swaths])
    _check_agreement(headers)
    bounds = coordinate_bounds([X], SPHERE, team.gather)
    axes, inside, observed = _survey(swaths, resolution, bounds, team)
    if "trend" in model.get_params() and np.ptp(bounds[1]) < DEGREES_FOR_SPLINE:
        # A swath is mapped far beyond its clear pixels, where a slope would run away.
        model.set_params(trend="constant")

    name, ranges = headers[0].name, np.array([header.valid_range for header in headers])
    dataset = predict_grid(model.fit(X, y), axes, where=inside, name=name, include_noise=False)
    dataset[name] = dataset[name].clip(ranges.min(), ranges.max())
    dataset = dataset.astype(np.float32)
    _describe(dataset, headers, model, sources)
    return FilledMap(dataset, observed, n_observations)
