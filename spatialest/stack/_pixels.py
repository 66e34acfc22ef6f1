"""Check what is known of each pixel: its place, its covariates, and whether it is wanted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spatialest._utils.labels import cell_coordinates, is_data_array
from spatialest._utils.markers import likely_marker
from spatialest._utils.typing import Booleans, Floats, Integers
from spatialest.geometry import Geometry, get_geometry
from spatialest.geometry._barriers import named_mask
from spatialest.persistence import stored
from spatialest.stack._layout import Images
from spatialest.stack._tiles import Sheet, lattice_indices, make_sheets, pixel_size
from spatialest.validation import check_degrees, labels_of, unmask
from spatialest.validation._columns import find_columns

# Two places are the same within this share of a pixel, which allows for rounded coordinates.
_SAME_PIXEL = 0.05


@stored("stack.pixels")
@dataclass(frozen=True)
class Pixels:
    """Every pixel's coordinates and covariates, whether it is wanted, and an image's shape."""

    geometry: Geometry
    places: Floats
    covariates: Floats
    wanted: Booleans
    shape: tuple[int, ...]

    _caches = ("sheets",)  # Left out of saved models.

    @cached_property
    def sheets(self) -> list[Sheet]:
        return make_sheets(self.places, self.geometry, self.wanted, self.shape)

    @property
    def are_scattered(self) -> bool:
        return lattice_indices(self.places, self.geometry, self.shape) is None


def matching_pixels(places: Floats, others: Floats, geometry: Geometry, name: str) -> Integers:
    """Return the row of ``others`` that is at each of the ``places``."""
    if np.array_equal(places, others):
        return np.arange(len(places))
    located = np.flatnonzero(np.isfinite(others).all(axis=1))
    points = geometry.to_points(places)
    distances, nearest = KDTree(geometry.to_points(others[located])).query(points)
    if distances.max() > _SAME_PIXEL * pixel_size(points):
        raise ValueError(
            f"{name} lacks some of the stack's pixels. Interpolate it to the same grid, for "
            "example with interp_like."
        )
    return located[nearest]


def _layer_values(layer: Any, images: Images, pixels: Pixels, name: str) -> Any:
    """Return a mask's or a covariate's value at each wanted pixel."""
    if is_data_array(layer):
        layer = layer.squeeze()
        coordinates = cell_coordinates(layer)
        if coordinates is not None and images.geometry is not None:
            places = pixels.places[pixels.wanted]
            return layer.values.ravel()[matching_pixels(places, coordinates, pixels.geometry, name)]
        if images.template is not None and set(layer.dims) <= set(images.template.dims):
            layer = layer.variable.set_dims(dict(images.template.sizes))
        layer = layer.values
    if isinstance(layer, pd.Series) and len(layer) == images.n_pixels:
        return layer[pixels.wanted].reset_index(drop=True)
    values = np.asarray(unmask(layer))
    is_transposed = (
        values.ndim == len(images.image_shape) > 1 and values.shape != images.image_shape
    )
    if values.size != images.n_pixels or is_transposed:
        raise ValueError(
            f"{name} has the shape {values.shape}, but an image of X has {images.image_shape}. "
            "Give one value for each pixel."
        )
    return values.ravel()[pixels.wanted]


def _named_layers(covariates: Any, images: Images) -> dict[Any, Any]:
    if isinstance(covariates, Mapping | pd.DataFrame):  # A Dataset is a Mapping.
        return dict(covariates.items())
    if isinstance(covariates, list | tuple):
        if all(np.size(layer) == images.n_pixels for layer in covariates):
            return dict(enumerate(covariates))
        covariates = np.asarray(covariates)
    if is_data_array(covariates) or np.size(covariates) == images.n_pixels:
        return {0: covariates}
    return dict(enumerate(np.moveaxis(np.asarray(unmask(covariates)), -1, 0)))


def _covariate_columns(values: Any, name: str) -> Floats:
    """Return a numeric covariate as one column, and classes as a column each."""
    series = pd.Series(values).infer_objects()
    if series.isna().any():
        raise ValueError(
            f"{name} is missing at {series.isna().sum():,} pixels. Fill it there, or leave those "
            "pixels out with where=."
        )
    if series.dtype.kind not in "fiub":
        return pd.get_dummies(series, drop_first=True).to_numpy(dtype=float)
    column = series.to_numpy(dtype=float)
    marker = likely_marker(column)
    if marker is not None or np.isinf(column).any():
        value = np.inf if marker is None else marker[0]
        raise ValueError(
            f"{name} is {value:g} at some pixels, far from its other values. If that marks "
            "missing data, fill it there, or leave those pixels out with where=."
        )
    return column[:, None]


def _mask(where: Any, images: Images, pixels: Pixels) -> Booleans:
    """Return which of the located pixels are to be filled."""
    if not isinstance(where, str):
        values = np.asarray(_layer_values(where, images, pixels, "where"), dtype=float)
        return np.nan_to_num(values) != 0
    return named_mask(where, pixels.geometry.is_sphere)(pixels.places[pixels.wanted])


def _places(images: Images, coords: Any, geometry: str) -> tuple[Floats, Geometry]:
    if coords is None and images.places is not None:
        surface = "sphere" if images.geometry == "sphere" else geometry
        return images.places, get_geometry(surface)
    if coords is None:
        if get_geometry(geometry).is_sphere:
            raise ValueError("On the sphere, give the pixels' longitudes and latitudes as coords=.")
        return np.arange(images.n_pixels, dtype=float)[:, None], get_geometry(geometry)
    places = np.array(unmask(coords), dtype=float)
    if places.ndim == 1:
        places = places[:, None]
    if places.ndim != 2 or len(places) != images.n_pixels or places.shape[1] > 3:
        raise ValueError(
            f"coords has the shape {places.shape}, but X has {images.n_pixels} pixels. Give a row "
            "of coordinates for each."
        )
    columns = find_columns(list(range(places.shape[1])), geometry, None, places.shape[1])
    if labels_of(coords) and places.shape[1] == 2:  # The labels may put latitude first.
        columns = find_columns(None, geometry, labels_of(coords), 2)
    return places[:, list(columns.coordinates)], columns.geometry


def check_pixels(images: Images, coords: Any, geometry: str, where: Any, covariates: Any) -> Pixels:
    """Return the pixels as `StackImputer`'s arguments describe them."""
    places, surface = _places(images, coords, geometry)
    wanted = np.asarray(np.isfinite(places).all(axis=1))
    if surface.is_sphere:
        check_degrees(places[wanted])
    pixels = Pixels(surface, places, np.zeros((len(places), 0)), wanted, images.image_shape)
    if where is not None and wanted.any():
        wanted[wanted] = _mask(where, images, pixels)
    if not wanted.any():
        raise ValueError("No pixel is left to fill. Check where= and the coordinates.")
    if covariates is None:
        return pixels
    columns = [np.zeros((wanted.sum(), 0))]
    for label, layer in _named_layers(covariates, images).items():
        name = f"The covariate {label!r}"
        columns.append(_covariate_columns(_layer_values(layer, images, pixels, name), name))
    table = np.zeros((len(places), sum(each.shape[1] for each in columns)))
    table[wanted] = np.hstack(columns)
    return replace(pixels, covariates=table)
