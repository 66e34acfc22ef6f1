"""The covariance of a few layers on a lattice, in the cosine basis.

Each wave k has a vector x(k) with an entry for each layer, and

    x(k) ~ N(0, s(k) Σ_b),    independently,

with one matrix Σ_b for each half-octave b of wavenumber. This is the basis graphical lasso's model
(Krock and others, 2021), with layers for variables. Any power of the covariance is therefore two
transforms and a small matrix product. Arrays have the shape (rows, columns, layers).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialest._numba.compiled import compiled_in_place
from spatialest._numba.simd import SINGLE_WIDTH, load_singles, store_singles
from spatialest._utils.typing import Booleans, Floats, Integers
from spatialest.stack._cosines import to_cells, to_waves

# The density starts as k^-2.6, between those of an exponential kernel and of a random walk. It
# only has to hold within a band, and `_estimation` bends it where a band has waves enough.
_FIRST_SLOPE = -1.3
# The density is flat below this wavenumber, in half-turns across the lattice. The waves below three
# times as much are too few to be divided, and share one band.
_LOWEST = 1.5
# This share of the finest band is always noise, which keeps an observed pixel's deviation above 0.
_LEAST_NOISE = 0.05


def frequencies(shape: tuple[int, ...]) -> list[Floats]:
    """Return the waves' frequencies along rows and columns, as shares of the highest possible."""
    return [np.arange(shape[0])[:, None] / shape[0], np.arange(shape[1]) / shape[1]]


def gaussian_gain(shape: tuple[int, ...], width: float) -> Floats:
    """Return what a Gaussian blur of this standard deviation, in cells, does to each wave."""
    rows, columns = frequencies(shape)
    # A discrete Gaussian, which unlike a sampled spectrum has no negative weight at any width.
    squares = np.sin(np.pi * rows / 2) ** 2 + np.sin(np.pi * columns / 2) ** 2
    return np.exp(-2 * width**2 * squares).astype(np.float32)[..., None]


def blur(values: Floats, width: float) -> Floats:
    return to_cells(to_waves(values) * gaussian_gain(values.shape, width))


def halved(values: Floats) -> Floats:
    """Return the means over the cells of a lattice with half as many rows and columns."""
    for axis in (0, 1):
        size = values.shape[axis]
        count = (size + 1) // 2
        edges = np.arange(count + 1) * size // count
        values = (values.take(edges[:-1], axis) + values.take(edges[1:] - 1, axis)) / 2
    return values


def stretched(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Return the values, interpolated linearly to a finer lattice of the same extent."""
    for axis in (0, 1):
        size = values.shape[axis]
        if size == shape[axis]:
            continue
        places = np.clip((np.arange(shape[axis]) + 0.5) * size / shape[axis] - 0.5, 0, size - 1)
        before = places.astype(int)
        shares = (places - before).astype(np.float32).reshape(-1, *[1] * (2 - axis))
        after = values.take(np.minimum(before + 1, size - 1), axis)
        values = values.take(before, axis)
        values += shares * (after - values)
    return values


@dataclass(frozen=True)
class Bands:
    """An image of the waves' bands, from 0 for the mean, and of their wavenumbers' components."""

    numbers: Integers
    along_rows: Floats
    along_columns: Floats

    @classmethod
    def of(cls, shape: tuple[int, ...], aspect: float = 1.0) -> "Bands":
        """``aspect`` is the distance between rows over that between columns."""
        rows, columns = np.broadcast_arrays(*(np.sin(np.pi * f / 2) for f in frequencies(shape)))
        rows = rows / np.sqrt(aspect)
        columns = columns * np.sqrt(aspect)
        sizes = np.hypot(rows, columns)
        least = 3 * _LOWEST / max(shape[:2])
        octaves = np.log2(np.maximum(sizes, least) / max(sizes.max(), least))
        halves = np.floor(2 * octaves - 1e-9)
        halves[sizes < least] = halves.min() - 1
        halves[0, 0] = halves.min() - 1
        return cls(np.unique(halves, return_inverse=True)[1].reshape(sizes.shape), rows, columns)

    @cached_property
    def members(self) -> list[Integers]:
        """The flat indices of each band's waves."""
        return self.members_within(self.numbers.shape)

    @cached_property
    def counts(self) -> Floats:
        return np.bincount(self.numbers.ravel()).astype(float)

    def members_within(self, shape: tuple[int, ...]) -> list[Integers]:
        """Return `members` for the waves that a coarser lattice of this shape has."""
        numbers = self.numbers[: shape[0], : shape[1]]
        return [np.flatnonzero(numbers == band) for band in range(numbers.max() + 1)]

    def first_density(self) -> Floats:
        lowest = _LOWEST / max(self.numbers.shape)
        squares = self.along_rows**2 + self.along_columns**2 + lowest**2
        return (squares**_FIRST_SLOPE).astype(np.float32)


@compiled_in_place
def _multiply(
    waves: Floats, members: Integers, gains: Floats, matrix: Floats, rows: Floats
) -> None:
    """Set ``waves[members]`` to ``gains * waves @ matrix``, four at a time and in place."""
    size = len(matrix)
    last = len(members) - 1
    for first in range(0, len(members), 4):
        for row in range(4):
            wave = members[min(first + row, last)]
            for at in range(0, size, SINGLE_WIDTH):
                scaled = load_singles(waves, wave * size + at, size - at) * gains[wave]
                store_singles(rows, row * size + at, size - at, scaled)
        for at in range(0, size, SINGLE_WIDTH):
            a = b = c = d = load_singles(matrix, 0, 0)
            for layer in range(size):
                entries = load_singles(matrix, layer * size + at, size - at)
                a += entries * rows[0, layer]
                b += entries * rows[1, layer]
                c += entries * rows[2, layer]
                d += entries * rows[3, layer]
            for row, total in enumerate((a, b, c, d)):
                store_singles(waves, members[min(first + row, last)] * size + at, size - at, total)


@dataclass(frozen=True)
class Filter:
    """Multiplies each wave by its gain and by its band's matrix."""

    members: list[Integers]
    gains: Floats
    matrices: Floats

    def of_waves(self, waves: Floats) -> Floats:
        """Return the filtered waves, in place of the given ones."""
        flat = np.ascontiguousarray(waves, dtype=np.float32).reshape(-1, waves.shape[-1])
        gains = np.ravel(self.gains)
        rows = np.empty((4, flat.shape[1]), np.float32)
        for members, matrix in zip(self.members, self.matrices, strict=False):
            _multiply(flat, members, gains, np.ascontiguousarray(matrix), rows)
        return flat.reshape(waves.shape)

    def __call__(self, values: Floats, out: Floats | None = None) -> Floats:
        return to_cells(self.of_waves(to_waves(values, out)))


@dataclass(frozen=True)
class Spectrum:
    """``density`` is an image of s(k), and ``covariances`` has each band's Σ."""

    bands: Bands
    density: Floats
    covariances: Floats

    @cached_property
    def _eigen(self) -> tuple[Floats, Floats]:
        return np.linalg.eigh(self.covariances)

    @property
    def eigenvalues(self) -> Floats:
        return self._eigen[0]

    def with_eigenvalues(self, values: Floats) -> Floats:
        """Return each band's matrix with other eigenvalues, in single precision."""
        vectors = self._eigen[1]
        return ((vectors * values[:, None]) @ vectors.swapaxes(1, 2)).astype(np.float32)

    def power(self, exponent: float) -> Filter:
        """Return the symmetric power of the covariance: -1 is the precision, and -0.5 whitens."""
        matrices = self.with_eigenvalues(self.eigenvalues**exponent)
        return Filter(self.bands.members, self.density**exponent, matrices)

    def band_totals(self, values: Floats) -> Floats:
        """Return the sums over each band of an image of waves, divided by the number of waves."""
        return np.bincount(self.bands.numbers.ravel(), values.ravel()) / values.size

    @cached_property
    def precisions(self) -> Floats:
        return np.linalg.inv(self.covariances)

    def leading_patterns(self) -> tuple[Floats, Floats]:
        """Return the variances and the layers' loadings of what they share, strongest first."""
        values, vectors = np.linalg.eigh(self.cell_precision)
        return 1 / values, vectors

    def regression(self, given: Booleans) -> tuple[Filter, Filter]:
        """Return what completes the other layers from the ``given``: their mean, and from noise."""
        slopes = np.zeros_like(self.covariances)
        slopes[:, given] = np.linalg.solve(
            self.of_layers(given).covariances, self.covariances[:, given]
        )
        values, vectors = np.linalg.eigh(self.covariances - self.covariances @ slopes)
        roots = (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.swapaxes(1, 2)
        members = self.bands.members
        return (
            Filter(members, np.ones_like(self.density), slopes.astype(np.float32)),
            Filter(members, np.sqrt(self.density), roots.astype(np.float32)),
        )

    def of_layers(self, layers: Booleans) -> "Spectrum":
        return replace(self, covariances=self.covariances[:, layers][:, :, layers])

    @cached_property
    def cell_precision(self) -> Floats:
        """The precision between the layers at one cell, given all other cells."""
        return np.tensordot(self.band_totals(1 / self.density), self.precisions, 1)

    def noise(self) -> Floats:
        """Return the variance of each layer's white noise.

        In the two finest bands, a layer's density given the others is taken to be the noise plus a
        multiple of `Bands.first_density`.
        """
        shares = self.band_totals(np.ones_like(self.density))
        densities = shares / self.band_totals(1 / self.density)
        conditional = densities[:, None] / np.einsum("btt->bt", self.precisions)
        least = conditional[shares >= min(0.1, shares.max())].min(axis=0)
        if len(shares) < 4:  # Too few waves show no slope.
            return least / 2
        coarser, finest = (shares / self.band_totals(1 / self.bands.first_density()))[-2:]
        flat = (conditional[-1] * coarser - conditional[-2] * finest) / (coarser - finest)
        return np.clip(flat, _LEAST_NOISE * least, least)
