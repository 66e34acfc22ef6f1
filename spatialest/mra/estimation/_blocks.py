"""A sample of the data, of bounded size, whose likelihood estimates that of all the data.

Put the rows in a random order, and write the likelihood as a product of each row's density given
the earlier rows. The first rows are far apart and tell of long ranges, and the last tell of short
ones. As in Vecchia (1988), only near earlier rows matter.

So the rows are thinned by 4 again and again. At each level, some blocks of neighbours are sampled.
The rows that the next level drops are scored given the earlier rows of their block, and weighted to
stand for all the rows that it drops. The last level is one block that holds everything left.

With time, blocks come in several shapes: from a few places at many times, which shows what
persists, to many places at one time, which shows what they share.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from spatialest._utils.arrays import slices
from spatialest._utils.typing import Floats, Integers
from spatialest.executors._base import WorkerPool
from spatialest.geometry import Geometry, bounds_of
from spatialest.geometry._lattice import Lattice
from spatialest.geometry._spacing import quick_tree
from spatialest.kernels import Kernel
from spatialest.mra.estimation._innovations import Innovations, whiten_blocks
from spatialest.mra.inference._likelihood import generalized_least_squares
from spatialest.mra.inference._process import Process
from spatialest.mra.tree._cuts import GOLDEN_FRACTION
from spatialest.mra.tree._distributed import sample_points
from spatialest.mra.tree._subtree import Sites
from spatialest.trends import Trend
from spatialest.validation import Rows


class _BlockSizes(NamedTuple):
    """The rows in a block, and the limits on a level's number of blocks.

    Thinned levels have less weight, so their limit falls from ``max_blocks`` to ``min_limit``. And
    a level's blocks together hold at most ``max_overlap`` times its rows.
    """

    n_rows: int
    max_blocks: int
    min_limit: int
    max_overlap: float


# These constants are judgements, and bound the sample at about 50,000 rows. With time, blocks
# of 48 rows missed the shared part's time scale on simulated stations, and blocks of 96 found it.
_SIZES = _BlockSizes(n_rows=48, max_blocks=400, min_limit=50, max_overlap=1.5)
_SPACE_TIME_SIZES = _BlockSizes(n_rows=96, max_blocks=160, min_limit=35, max_overlap=5.0)
_THINNING = 4
_LAST_BLOCK_SIZE = 200
# A level with the fraction p of the rows may have this power of p times the most blocks.
_LIMIT_EXPONENT = 0.7
# The blocks' centres come from a sample of this fraction of the rows, up to a number.
_CENTER_FRACTION = 1 / 12
_MAX_CENTERS = 2048
# With time, the number of shapes of block.
_N_SHAPES = 5
# A safeguard: thinning stops here, if many rows are identical and so share one key.
_MIN_FRACTION = 1e-12
# Spare neighbours, so that ranks agree on which of several equally near rows to keep.
_N_SPARE_NEIGHBORS = 8
# Rows that one k-d tree holds. It bounds the memory and changes no result. By judgement: the tree
# then takes several times as long to build as to query.
_ROWS_PER_SEARCH = 2**19
# As in Akaike's criterion, chance gains 1 for each parameter. A signal must gain this much more.
_SIGNAL_MARGIN = 2
# Values are rounded to so many levels for their keys, so that a change of units keeps the keys.
_N_VALUE_LEVELS = 2**16
_VALUE_ROUNDING_OFFSET = 0.382  # As for `Lattice`, it is far from any simple fraction.


@dataclass(frozen=True)
class Blocks:
    """The sampled rows, block after block.

    Attributes
    ----------
    rows : Rows
        The rows. One may occur in several blocks.
    offsets : ndarray of shape (n_blocks + 1,)
        Where each block starts, and the last one ends.
    weights : ndarray of shape (n_rows,)
        How many rows of the data each stands for. It is 0 for a row that is only conditioned on.
    sites : Sites
        The rows as the kernel sees them.
    columns : ndarray of shape (n_rows, n_columns)
        The residuals from the trend, and its design.
    """

    rows: Rows
    offsets: Integers
    weights: Floats
    sites: Sites
    columns: Floats

    @property
    def chance_inflation(self) -> float:
        """The factor on gains of chance that comes from each sampled row's standing for many."""
        return max(float(self.weights @ self.weights / self.weights.sum()), 1.0)

    def gain_by_chance(self, n_parameters: int) -> float:
        """Return the most log-likelihood that so many needless parameters are likely to gain."""
        return self.chance_inflation * (n_parameters + _SIGNAL_MARGIN)

    def with_kernel(self, kernel: Kernel, geometry: Geometry) -> "Blocks":
        """Return the blocks with this kernel's sites."""
        return replace(self, sites=Sites.from_rows(self.rows, kernel, geometry))

    def thinned(self, max_blocks: int) -> "Blocks":
        """Return every k-th block, counting back from the last, with k times the weight."""
        sizes = np.diff(self.offsets)
        every = int(np.ceil(len(sizes) / max_blocks))
        is_kept = np.arange(len(sizes))[::-1] % every == 0
        index = np.repeat(is_kept, sizes)
        weights = self.weights[index]
        weights[: -sizes[-1]] *= every  # The last block is a level of its own.
        return Blocks(
            rows=self.rows[index],
            offsets=np.cumsum([0, *sizes[is_kept]]),
            weights=weights,
            sites=Sites(self.sites.table[index], self.sites.known_noise[index]),
            columns=self.columns[index],
        )

    def innovations(self, process: Process) -> Innovations:
        """Return the rows' innovations, with the trend refitted by generalised least squares."""
        whitened, stds = self._whiten(process)
        if not np.isfinite(stds).all():
            return Innovations(np.full(len(stds), np.nan), np.zeros(len(stds)))
        residuals = whitened[:, 0] - whitened[:, 1:] @ self._least_squares(whitened)
        return Innovations(residuals * stds, np.log(stds))

    def trend_correction(self, process: Process) -> Floats:
        """Return what generalised least squares adds to the trend's coefficients, if it can."""
        whitened, stds = self._whiten(process)
        if not np.isfinite(stds).all():
            return np.zeros(process.n_columns - 1)
        return self._least_squares(whitened)

    def _whiten(self, process: Process) -> tuple[Floats, Floats]:
        noise = self.sites.total_noise(process.noise)
        table = self.sites.table
        return whiten_blocks(process.covariance, table, noise, self.offsets, self.columns)

    def _least_squares(self, whitened: Floats) -> Floats:
        coefficients, _, _ = generalized_least_squares((whitened.T * self.weights) @ whitened)
        return coefficients


class _Neighbors(NamedTuple):
    """Rows near a block's centre, with their keys and their distances from it."""

    rows: Rows
    keys: Floats
    distances: Floats


def row_keys(rows: Rows, lattice: Lattice, seed: int, pool: WorkerPool) -> Floats:
    """Return a uniform number for each row. Repeats of a place get different numbers."""
    low, high = bounds_of(rows.values, pool.gather)[:, 0]
    keys = lattice.random_keys(rows.points, seed + 1)
    for chunk in slices(len(rows)):
        fractions = (rows.values[chunk] - low) / (high - low or 1.0)
        levels = np.floor(fractions * _N_VALUE_LEVELS + _VALUE_ROUNDING_OFFSET)
        shifted = keys[chunk] + levels * GOLDEN_FRACTION
        keys[chunk] = shifted - np.floor(shifted)
    return keys


def _nearest_points(
    lattice: Lattice, axis_weights: Floats, centers: Floats, count: int, points: Floats
) -> tuple[Floats, Integers]:
    """Return the distances and the indices of up to ``count`` points nearest to each centre."""
    tree = quick_tree(lattice.snap(points) * axis_weights)
    ranks = range(1, min(count, len(points)) + 1)
    distances, found = tree.query(lattice.snap(centers) * axis_weights, k=ranks)
    return distances, found


def _nearest_rows(
    rows: Rows,
    keys: Floats,
    lattice: Lattice,
    axis_weights: Floats,
    centers: Floats,
    size: int,
    pool: WorkerPool,
) -> list[_Neighbors]:
    """Return this rank's nearest rows to each centre."""
    if len(rows) == 0:
        return [_Neighbors(rows, keys, keys) for _ in centers]
    count = size + _N_SPARE_NEIGHBORS
    chunks = slices(len(rows), _ROWS_PER_SEARCH)
    search = partial(_nearest_points, lattice, axis_weights, centers, count)
    distances, found = zip(*pool.map(search, [rows.points[chunk] for chunk in chunks]), strict=True)
    all_distances = np.hstack(distances)
    index = np.hstack([chunk.start + each for chunk, each in zip(chunks, found, strict=True)])
    nearest = np.argsort(all_distances, axis=1, kind="stable")[:, :count]
    return [
        _Neighbors(rows[near[kept]], keys[near[kept]], their_distances[kept])
        for near, their_distances, kept in zip(index, all_distances, nearest, strict=True)
    ]


def _merge_nearest(by_rank: tuple[_Neighbors, ...], size: int) -> _Neighbors:
    """Return the nearest ``size`` of all ranks' rows, in the order of their keys."""
    keys = np.concatenate([part.keys for part in by_rank])
    distances = np.concatenate([part.distances for part in by_rank])
    kept = np.lexsort([keys, distances])[:size]
    kept = kept[np.argsort(keys[kept], kind="stable")]
    return _Neighbors(Rows.join([part.rows for part in by_rank])[kept], keys[kept], distances[kept])


def _block_shapes(centers: Floats, n_rows: int, lattice: Lattice) -> list[tuple[Floats, Floats]]:
    """Return weights of the axes in the distance, each with the centres that use it."""
    weights = np.ones(centers.shape[1])
    if not lattice.geometry.has_time or len(centers) == 1:
        return [(weights, centers)]
    n_tiles = n_rows / _SPACE_TIME_SIZES.n_rows
    n_coordinates = lattice.geometry.surface_dimension(centers)
    # From blocks that each span the whole duration, to blocks that each span all places.
    aspects = np.geomspace(n_tiles ** (-1 / n_coordinates), n_tiles, _N_SHAPES)
    groups = np.array_split(centers, _N_SHAPES)
    return [
        (np.append(weights[:-1], 2.0 ** np.round(np.log2(aspect))), group)
        for aspect, group in zip(aspects, groups, strict=True)
        if len(group)
    ]


def _count_blocks(n_rows: int, fraction: float, sizes: _BlockSizes) -> int:
    """Return the number of blocks for a level of ``n_rows``, which are this fraction of all."""
    limit = max(int(sizes.max_blocks * fraction**_LIMIT_EXPONENT), sizes.min_limit)
    return min(limit, int(sizes.max_overlap * n_rows / sizes.n_rows))


def sample_blocks(
    rows: Rows, trend: Trend, lattice: Lattice, seed: int, pool: WorkerPool
) -> Blocks:
    """Return blocks from all ranks' rows, the same on every rank."""
    sizes = _SPACE_TIME_SIZES if lattice.geometry.has_time else _SIZES
    keys = row_keys(rows, lattice, seed, pool)
    n_in_level = pool.total(len(rows))
    center_fraction = min(_CENTER_FRACTION, _MAX_CENTERS / n_in_level)
    all_centers = sample_points(rows.points, lattice, seed, center_fraction, pool)
    blocks: list[Rows] = []
    weights = []
    fraction = 1.0
    while n_in_level:
        size = sizes.n_rows
        n_blocks = min(_count_blocks(n_in_level, fraction, sizes), len(all_centers))
        next_fraction = fraction / _THINNING
        if n_in_level <= _LAST_BLOCK_SIZE or fraction < _MIN_FRACTION:
            size = _LAST_BLOCK_SIZE
            n_blocks = 1
            next_fraction = 0.0

        centers = all_centers[(len(blocks) + np.arange(n_blocks)) % len(all_centers)]
        own = []
        for axis_weights, its_centers in _block_shapes(centers, n_in_level, lattice):
            own += _nearest_rows(rows, keys, lattice, axis_weights, its_centers, size, pool)
        by_rank = pool.gather(own)
        level = [_merge_nearest(parts, size) for parts in zip(*by_rank, strict=True)]
        blocks += [block.rows for block in level]

        next_level = np.flatnonzero(keys < next_fraction)
        rows = rows[next_level]
        keys = keys[next_level]
        n_in_next_level = pool.total(len(rows))
        is_scored = np.concatenate([block.keys >= next_fraction for block in level])
        weight = (n_in_level - n_in_next_level) / max(is_scored.sum(), 1)
        weights.append(np.where(is_scored, weight, 0.0))
        fraction = next_fraction
        n_in_level = n_in_next_level

    sample = Rows.join(blocks)
    return Blocks(
        rows=sample,
        offsets=np.cumsum([0, *map(len, blocks)]),
        weights=np.concatenate(weights),
        sites=Sites(sample.points, sample.known_noise),
        columns=trend.residuals_and_design(sample),
    )
