"""Masks of the places where the field does not exist, such as land in a map of the sea.

However a user gives one, it becomes a `Mask`: a function of coordinates that is True on barriers.
"""

import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from spatialest._utils.extras import missing_extra_error
from spatialest._utils.labels import LATITUDE_LABELS, LONGITUDE_LABELS
from spatialest._utils.typing import Booleans, Floats
from spatialest.geometry._surface import Geometry, wrap_longitude
from spatialest.persistence import stored

Mask = Callable[[Floats], Booleans]

# The land mask is unpacked in so many bands of latitude. It affects memory alone: each is 5 MB.
_N_BANDS = 200


@cache
def _ocean_bits() -> np.ndarray:
    """Return GLOBE's 30-arcsecond ocean mask, eight cells to a byte, from 90°N and 180°W.

    The package's file is read directly, because importing it would take a byte a cell: 0.9 GiB.
    """
    package = find_spec("global_land_mask")
    if package is None:
        raise missing_extra_error("global-land-mask", "land", "it is not installed")
    path = Path(str(package.origin)).with_name("globe_combined_mask_compressed.npz")
    with zipfile.ZipFile(path) as archive, archive.open("mask.npy") as file:
        np.lib.format.read_magic(file)
        n_rows, n_columns = np.lib.format.read_array_header_1_0(file)[0]
        bits = np.empty((n_rows, n_columns // 8), dtype=np.uint8)
        for band in np.array_split(bits, _N_BANDS):
            cells = np.frombuffer(file.read(8 * band.size), np.uint8)
            band[:] = np.packbits(cells).reshape(band.shape)
    return bits


@stored("geometry.is_land")
def is_land(coordinates: Floats) -> Booleans:
    """Return whether each (longitude, latitude) is on land. This needs the ``land`` extra."""
    bits = _ocean_bits()
    n_rows = len(bits)
    n_columns = 2 * n_rows
    cells_per_degree = n_rows / 180
    from_north_pole = 90 - coordinates[:, 1]
    from_date_line = (coordinates[:, 0] + 180) % 360
    rows = np.clip(from_north_pole * cells_per_degree, 0, n_rows - 1).astype(np.intp)
    columns = (from_date_line * cells_per_degree).astype(np.intp) % n_columns
    # np.packbits puts the first of eight cells in the highest bit.
    ocean_bit = bits[rows, columns >> 3] & (0b1000_0000 >> (columns & 7))
    return ocean_bit == 0


def named_mask(where: str, is_sphere: bool) -> Callable[[Floats], Booleans]:
    """Return the function of longitudes and latitudes that ``where="sea"`` or "land" stands for."""
    if where not in ("sea", "land"):
        raise ValueError(f"where must be 'sea', 'land' or a mask, not {where!r}.")
    if not is_sphere:
        raise ValueError(f"where={where!r} needs longitudes and latitudes. Give a mask instead.")
    return lambda coordinates: is_land(coordinates) == (where == "land")


def _cell_edges(centres: Floats) -> Floats:
    """Return the rising edges of the cells: halfway between centres, and as far beyond the ends."""
    centres = np.sort(centres)
    before = 2 * centres[0] - centres[1]
    after = 2 * centres[-1] - centres[-2]
    extended = np.concatenate([[before], centres, [after]])
    return (extended[1:] + extended[:-1]) / 2


@stored("geometry.gridded_mask")
@dataclass(frozen=True, eq=False)
class _GriddedMask:
    """A mask on a rectilinear grid. There are no barriers outside the grid.

    Attributes
    ----------
    edges : list of two ndarrays
        The rising edges of the cells along x and along y.
    cells : ndarray of shape (len(y) + 2, len(x) + 2)
        The mask, in a border of False that stands for everything outside.
    is_sphere : bool
        Whether x is a longitude, and wraps.
    """

    edges: list[Floats]
    cells: Booleans
    is_sphere: bool

    @classmethod
    def from_centres(cls, x: Any, y: Any, cells: Any, is_sphere: bool) -> "_GriddedMask":
        """Return the mask of checked ``cells`` of shape (len(y), len(x)), axes in any order."""
        x = np.asarray(x, dtype=float)
        y = np.asarray(y, dtype=float)
        cells = np.asarray(cells)
        if cells.shape != y.shape + x.shape or cells.ndim != 2 or min(cells.shape) < 2:
            raise ValueError(
                f"The barriers mask has shape {cells.shape}; it must be (len(y), len(x)), with "
                "1-D axes of at least two values each."
            )
        if not np.isin(cells, (0, 1)).all():
            raise ValueError("The barriers mask must hold True (barrier) and False alone.")
        if is_sphere:
            x = np.unwrap(x, period=360)
        sorted_cells = cells[np.ix_(np.argsort(y), np.argsort(x))].astype(bool)
        edges = [_cell_edges(x), _cell_edges(y)]
        return cls(edges=edges, cells=np.pad(sorted_cells, 1), is_sphere=is_sphere)

    def __call__(self, coordinates: Floats) -> Booleans:
        x_edges, y_edges = self.edges
        x, y = coordinates.T
        if self.is_sphere:
            x = wrap_longitude(x, x_edges[0])
        return self.cells[y_edges.searchsorted(y, "right"), x_edges.searchsorted(x, "right")]


@stored("geometry.predicate")
@dataclass(frozen=True)
class Predicate:
    """A user's function from coordinates to booleans, whose answers are checked.

    Attributes
    ----------
    function : callable
        It is given a copy of the coordinates, with any longitudes in -180..180.
    name : str
        What to call it in an error.
    is_sphere : bool
        Whether the first coordinate is a longitude.
    """

    function: Callable[[Floats], Any]
    name: str
    is_sphere: bool

    def __call__(self, coordinates: Floats) -> Booleans:
        if len(coordinates) == 0:
            return np.zeros(0, dtype=bool)
        coordinates = coordinates.copy()
        if self.is_sphere:
            coordinates[:, 0] = wrap_longitude(coordinates[:, 0])
        answer = np.asarray(self.function(coordinates))
        if answer.shape != (len(coordinates),) or answer.dtype != bool:
            raise ValueError(
                f"{self.name} returned {answer.dtype} of shape {answer.shape} for "
                f"{len(coordinates)} places. It must return one boolean a row."
            )
        return answer


def _axes_and_cells(array: Any) -> tuple[Any, Any, Any]:
    """Return (x, y, mask) from a 2-D DataArray, which is (y, x) unless its labels say otherwise."""
    first, second = (str(dim).lower() for dim in array.dims)
    if first in ("x", *LONGITUDE_LABELS) or second in LATITUDE_LABELS:
        array = array.T
    if not set(array.dims) <= set(array.coords):
        raise ValueError(f"The barriers mask needs coordinates along both of {array.dims}.")
    y_dim, x_dim = array.dims
    return array[x_dim], array[y_dim], array


def as_mask(barriers: Any, geometry: Geometry, n_coordinates: int) -> Mask | None:
    """Return an estimator's ``barriers`` argument as a checked mask, or None for None."""
    if barriers is None:
        return None
    if n_coordinates != 2:
        raise ValueError(f"barriers needs two coordinates, but X has {n_coordinates}.")
    if isinstance(barriers, str) and barriers == "land":
        if not geometry.is_sphere:
            raise ValueError("barriers='land' needs geometry='sphere'. On a plane, give a mask.")
        _ocean_bits()  # A missing extra is reported before the fit starts.
        return is_land
    if hasattr(barriers, "dims") and len(barriers.dims) == 2:
        barriers = _axes_and_cells(barriers)
    if isinstance(barriers, tuple) and len(barriers) == 3:
        x, y, cells = barriers
        return _GriddedMask.from_centres(x, y, cells, geometry.is_sphere)
    if callable(barriers):
        return Predicate(function=barriers, name="barriers", is_sphere=geometry.is_sphere)
    raise ValueError(
        "barriers must be 'land', a function of coordinates, a 2-D DataArray, or a tuple "
        f"(x, y, mask), not {barriers!r:.60}."
    )
