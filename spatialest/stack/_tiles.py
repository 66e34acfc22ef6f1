"""Lay the pixels out on lattices, and cut large ones into tiles whose weights add up to one.

An image is its own lattice, whatever its projection. One that goes round the globe repeats some
columns at each end, and has a lattice of its own over a pole that it reaches. Scattered pixels each
get the nearest free cell.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import fft, sparse

from spatialest._utils.typing import Booleans, Floats, Integers
from spatialest.geometry import Geometry
from spatialest.geometry._spacing import neighbor_spacing
from spatialest.geometry._surface import east_and_north

# A block of this many cells and 64 layers takes about 300 MB.
MOST_CELLS = 90_000
# One tile fades into the next over twice this many cells.
OVERLAP = 16
# A lattice has a sixteenth of its size in empty cells at each side, within these limits, which
# keeps the cosines' mirror image away. Wider margins gained little and slowed the estimation.
_MARGINS = (2, 8)
# The tiles' shared lattice has cells of at least this many pixels, and at most so many a side.
_COARSE_STEP = 8
_MOST_COARSE_CELLS = 200
# Coordinates form a lattice if each value recurs this often, and this share of it is filled.
_FEWEST_REPEATS = 3
_LEAST_FILLED = 0.05
_CELLS_A_SCATTERED_PIXEL = 2
# An image beyond the last of these latitudes gets a polar lattice, which begins at the first and
# takes over between the other two.
_POLAR_LATITUDES = (55.0, 68.0, 78.0)


@dataclass(frozen=True)
class Lattice:
    """Cell (i, j) lies at ``origin + step * (i, j)`` in its sheet's positions."""

    origin: Floats
    step: int
    shape: tuple[int, ...]

    @classmethod
    def around(cls, positions: Floats, step: int = 1) -> "Lattice":
        first = np.floor(positions.min(axis=0) / step)
        sizes = (np.ceil(positions.max(axis=0) / step) - first + 1).astype(int)
        margins = np.clip(sizes // 16, *_MARGINS) * (sizes > 1)
        shape = tuple(fft.next_fast_len(int(size), real=True) for size in sizes + 2 * margins)
        return cls(step * (first - (shape - sizes) // 2), step, shape)

    def cells(self, positions: Floats) -> Integers:
        """Return the flat number of the nearest cell."""
        indices = np.rint((positions - self.origin) / self.step).astype(int)
        return indices[:, 0] * self.shape[1] + indices[:, 1]

    def means(self, cells: Integers, values: Floats) -> Floats:
        """Return an image of the observed values' means, with a layer for each of their columns."""
        image = np.empty((values.shape[1], self.shape[0] * self.shape[1]), values.dtype)
        for layer, column in zip(image, values.T, strict=True):
            seen = ~np.isnan(column)
            counts = np.bincount(cells[seen], minlength=len(layer))
            totals = np.bincount(cells[seen], column[seen], len(layer))
            layer[:] = totals / np.where(counts > 0, counts, np.nan)
        return np.ascontiguousarray(image.T).reshape(*self.shape, -1)

    def interpolator(self, positions: Floats) -> Any:
        """Return the sparse matrix that interpolates the cells bilinearly."""
        places = (positions - self.origin) / self.step
        before = np.floor(places).astype(int)
        rows = []
        cells = []
        weights = []
        for corner in product((0, 1), repeat=2):
            shares = np.prod(1 - np.abs(places - before - corner), axis=1)
            rows.append(np.flatnonzero(shares))
            cells.append((before + corner)[rows[-1]] @ [self.shape[1], 1])
            weights.append(shares[rows[-1]].astype(np.float32))
        entries = (np.concatenate(weights), (np.concatenate(rows), np.concatenate(cells)))
        return sparse.csr_array(entries, (len(positions), self.shape[0] * self.shape[1]))

    def keys(self) -> Integers:
        """Return an image of negative numbers, which are the same where two lattices overlap."""
        rows, columns = np.indices(self.shape) + (self.origin // self.step + 2**20)[:, None, None]
        return -(rows.astype(np.int64) << 24) - columns.astype(np.int64)


def ramp(values: Floats, start: float, stop: float) -> Floats:
    """Return weights that rise from 0 to 1, with no slope at either end and so no crease."""
    shares = np.clip((values - start) / (stop - start), 0, 1)
    return shares**2 * (3 - 2 * shares)


def shares_of_parts(places: Floats, cuts: Floats, reach: float) -> list[Floats]:
    """Return the weights of the parts between the cuts, each of which reaches past its own."""
    ramps = [ramp(places, cut - reach, cut + reach) for cut in cuts]
    beyond = [np.ones(len(places)), *ramps, np.zeros(len(places))]
    return [beyond[part] - beyond[part + 1] for part in range(len(cuts) + 1)]


@dataclass(frozen=True)
class Sheet:
    """Pixels on one plane: their numbers, rows and columns, and its weight in their answers.

    A pixel may be listed twice. ``aspect`` is the distance between rows over that between columns.
    """

    pixels: Integers
    positions: Floats
    weights: Floats
    aspect: float = 1.0

    def __getitem__(self, kept: Booleans | Integers) -> "Sheet":
        return Sheet(self.pixels[kept], self.positions[kept], self.weights[kept], self.aspect)

    @cached_property
    def tiles(self) -> list["Sheet"]:
        first = self.positions.min(axis=0)
        sizes = self.positions.max(axis=0) - first + 1
        counts = np.ones(2, dtype=int)
        while np.prod(sizes / counts + OVERLAP * np.minimum(counts - 1, 2)) > MOST_CELLS:
            counts[np.argmax(sizes / counts)] += 1
        tiles = [self]
        for axis, count in enumerate(counts):
            cuts = first[axis] + sizes[axis] * np.arange(1, count) / count
            parts = []
            for tile in tiles:
                for shares in shares_of_parts(tile.positions[:, axis], cuts, OVERLAP):
                    parts.append(replace(tile, weights=tile.weights * shares)[shares > 0])
            tiles = [part for part in parts if part.weights.any()]
        return tiles

    def coarse_lattice(self) -> Lattice:
        step = max(_COARSE_STEP, int(np.ptp(self.positions, axis=0).max() // _MOST_COARSE_CELLS))
        return Lattice.around(self.positions, step)


def pixel_size(points: Floats) -> float:
    """Return the median distance to the third nearest place, which suits oblong pixels too."""
    return neighbor_spacing(points, rank=3) or 1.0


def steps_along(values: Floats, longest: float = np.inf) -> Floats:
    """Return whole positions for sorted values, in their usual steps, no two of them the same."""
    differences = np.diff(values)
    usual = (
        np.quantile(differences[differences > 0], 0.5, method="lower") if differences.any() else 1
    )
    return np.append(0, np.cumsum(np.clip(np.rint(differences / usual), 1, longest)))


def _separable(places: Floats, is_sphere: bool) -> Floats | None:
    """Return each place's row and column, if its two coordinates form a lattice."""
    if places.shape[1] > 2:
        return None
    indices = np.zeros((len(places), 2))
    n_values = []
    for axis, values in enumerate(places.T):
        distinct, numbers = np.unique(values, return_inverse=True)
        if is_sphere and axis == 0:  # Begin after the widest gap, wherever the date line is.
            turns = (distinct - distinct[0]) % 360
            gaps = np.diff(np.sort(turns), append=360)
            start = (
                np.sort(turns)[(gaps.argmax() + 1) % len(gaps)]
                if gaps.max() > 1.5 * gaps[-1]
                else 0
            )
            distinct, order = np.unique((turns - start) % 360, return_inverse=True)
            numbers = order[numbers]
        indices[:, 1 - axis] = steps_along(distinct)[numbers]
        n_values.append(len(distinct))
    is_line = len(n_values) == 1 or min(n_values) == 1
    is_full = np.prod(n_values) <= len(places)
    recurs = is_line or is_full or len(places) >= _FEWEST_REPEATS * max(n_values)
    if not recurs or len(places) < _LEAST_FILLED * np.prod(indices.max(axis=0) + 1):
        return None
    return indices


def lattice_indices(places: Floats, geometry: Geometry, shape: tuple[int, ...]) -> Floats | None:
    """Return the located pixels' rows and columns, or None if they are scattered."""
    located = np.isfinite(places).all(axis=1)
    indices = _separable(places[located], geometry.is_sphere)
    sides = [size for size in shape if size > 1]
    if indices is None and len(sides) == 2:
        return np.indices(sides, dtype=float).reshape(2, -1).T[located]
    return indices


def _projected(points: Floats, centre: Floats) -> Floats:
    """Return north and east on Lambert's equal-area plane around a unit vector."""
    east, north = east_and_north(centre[None])
    cosines = points @ centre / np.linalg.norm(points, axis=1)
    return points @ np.vstack([north, east]).T * np.sqrt(2 / (1 + cosines))[:, None]


def _free_cells(plane: Floats) -> Floats:
    """Return a cell of its own for each point, near its place on a lattice with cells to spare.

    The lattice is halved again and again. Where one half has more points than cells, those nearest
    to the cut move over.
    """
    plane = plane - plane.min(axis=0)
    extent = np.ptp(plane, axis=0)
    n_cells = _CELLS_A_SCATTERED_PIXEL * len(plane)
    spacing = max(np.sqrt(extent.prod() / n_cells), extent.max() / n_cells) or 1.0
    places = plane / spacing
    shape = np.floor(extent / spacing).astype(int) + 1
    shape[shape.argmax()] = max(shape.max(), -(-len(plane) // shape.min()))
    low = np.zeros(plane.shape, dtype=int)
    sizes = np.tile(shape, (len(plane), 1))
    each = np.arange(len(plane))
    while sizes.max() > 1:
        axes = sizes.argmax(axis=1)
        half = sizes[each, axes] // 2
        across = sizes[each, 1 - axes]
        along = places[each, axes] - low[each, axes] - half
        _, groups, counts = np.unique(low @ [shape[1], 1], return_inverse=True, return_counts=True)
        ranks = np.empty_like(each)
        ranks[np.lexsort((along, groups))] = each
        ranks -= (np.cumsum(counts) - counts)[groups]
        fewest = counts[groups] - (sizes[each, axes] - half) * across
        moves = ranks >= np.clip(np.bincount(groups, along < 0)[groups], fewest, half * across)
        low[each, axes] += moves * half
        sizes[each, axes] = np.where(moves, sizes[each, axes] - half, half)
    return low.astype(float)


def _scattered_sheets(pixels: Integers, points: Floats, is_sphere: bool) -> list[Sheet]:
    ones = np.ones(len(pixels))
    if not is_sphere:
        if points.shape[1] == 3:
            points = points @ np.linalg.eigh(np.cov(points.T, ddof=0))[1][:, 1:]
        plane = np.column_stack([points, 0 * ones])[:, :2]
        return [Sheet(pixels, _free_cells(plane), ones)]
    directions = points / np.linalg.norm(points, axis=1, keepdims=True)
    centre = directions.mean(axis=0)
    if (directions @ centre).min() > 0.3 * np.linalg.norm(centre):  # Within about 70 degrees.
        return [
            Sheet(pixels, _free_cells(_projected(points, centre / np.linalg.norm(centre))), ones)
        ]
    sheets = []
    for centre in np.vstack([np.eye(3), -np.eye(3)]):  # No place is over 55 degrees from all six.
        near = directions @ centre > 0.45
        if near.any():
            positions = _free_cells(_projected(points[near], centre))
            sheets.append(
                Sheet(pixels[near], positions, ramp(directions[near] @ centre, 0.45, 0.8))
            )
    return sheets


def _image_sheets(sheet: Sheet, places: Floats, geometry: Geometry) -> list[Sheet]:
    """Return an image's sheets, for a sheet of its located pixels and their places."""
    indices = sheet.positions.astype(int)
    numbers = np.full(indices.max(axis=0) + 1, -1)
    numbers[*indices.T] = np.arange(len(indices))

    def distance(first: Integers, second: Integers) -> float:
        both = (first >= 0) & (second >= 0)
        every = both.sum() // 10_000 + 1
        ends = [geometry.to_points(places[each[both][::every]]) for each in (first, second)]
        return float(np.median(np.linalg.norm(ends[0] - ends[1], axis=1))) if both.any() else np.nan

    between_rows = distance(numbers[1:], numbers[:-1])
    between_columns = distance(numbers[:, 1:], numbers[:, :-1])
    if between_rows > 0 and between_columns > 0:
        sheet = replace(sheet, aspect=between_rows / between_columns)
    if not geometry.is_sphere:
        return [sheet]

    polar = []
    first, start, stop = _POLAR_LATITUDES
    for pole in (-1.0, 1.0):
        latitudes = pole * places[:, 1]
        # Only a grid of latitudes has a whole row that is nearest to the pole.
        is_row = np.ptp(places[latitudes == latitudes.max(), 0]) > 90
        if (
            is_row
            and np.sum(latitudes == latitudes.max()) > 4
            and latitudes.max() > stop
            and between_rows > 0
        ):
            near = latitudes > first
            plane = _projected(geometry.to_points(places[near]), np.array([0, 0, pole]))
            shares = ramp(latitudes, start, stop)
            polar.append(Sheet(sheet.pixels[near], plane / between_rows, shares[near]))
            sheet = replace(sheet, weights=sheet.weights * (1 - shares))

    for axis, ordered in enumerate((numbers, numbers.T)):
        size = len(ordered)
        if size > 7 and distance(ordered[0], ordered[-1]) < 1.5 * distance(ordered[0], ordered[1]):
            reach = min(OVERLAP, size // 2)
            own = sheet.positions[:, axis]
            shifts = np.concatenate([0 * own, np.where(own < size / 2, size, -size)])
            sheet = sheet[np.tile(np.arange(len(own)), 2)]
            own = sheet.positions[:, axis]
            own += shifts
            shares = shares_of_parts(own, np.array([-0.5, size - 0.5]), reach)[1]
            sheet = replace(sheet, weights=sheet.weights * shares)[shares > 0]
    return [sheet, *polar]


def make_sheets(
    places: Floats, geometry: Geometry, wanted: Booleans, shape: tuple[int, ...]
) -> list[Sheet]:
    """Return sheets that cover the wanted pixels of an image of this shape."""
    indices = lattice_indices(places, geometry, shape)
    if indices is None:
        points = geometry.to_points(places[wanted])
        sheets = _scattered_sheets(np.flatnonzero(wanted), points, geometry.is_sphere)
    else:
        located = np.flatnonzero(np.isfinite(places).all(axis=1))
        whole = Sheet(located, indices, np.ones(len(located)))
        sheets = [
            sheet[wanted[sheet.pixels]] for sheet in _image_sheets(whole, places[located], geometry)
        ]
    sheets = [sheet for sheet in sheets if sheet.weights.any()]
    totals = sum(np.bincount(sheet.pixels, sheet.weights, len(places)) for sheet in sheets)
    return [replace(each, weights=each.weights / np.take(totals, each.pixels)) for each in sheets]
