"""The near and the far sample around each point of a grid: steps 1 and 2 of section 2.3.

The paper draws N_s rows from a box B₁ and N_b from the rest of a larger box B₂. The boxes are discs
here. Each row has a random *key* that follows from its place and value. A draw takes the lowest
keys, so it does not depend on which rank holds the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spatialest._utils.arrays import slices
from spatialest._utils.typing import Floats, Integers
from spatialest.bases import grid_nodes
from spatialest.executors._base import WorkerPool
from spatialest.geometry._lattice import Lattice
from spatialest.geometry._spacing import quick_tree
from spatialest.mra._options import LocalFits
from spatialest.mra.estimation._blocks import row_keys
from spatialest.mra.nonstationary._barriers import group_by_basin
from spatialest.mra.tree._basins import Basins
from spatialest.mra.tree._distributed import sample_points
from spatialest.validation import Rows

# All these constants are judgements.
# So many places show where the data lies, and the first of them measure the radius of a near box.
_N_SAMPLED_PLACES = 60_000
_N_RADIUS_QUERIES = 1000
# A near box typically holds this multiple of √n rows, so that boxes grow both fuller and more
# numerous with the data. It holds at least the next number, and there are at most so many boxes.
_ROWS_PER_SQRT_N = 0.7
_MIN_TYPICAL_ROWS = 40
_MAX_BOXES = 3000
# In lattice steps, for data at very few places.
_MIN_NEAR_RADIUS = 2.0
# The grid's step and the far radius, in near radii. Neighbouring near boxes just overlap.
_SPACING_IN_RADII = 1.8
_FAR_IN_RADII = 3
# N_s is this multiple of what a near box typically holds, up to a size that is quick to factor.
_NEAR_SAMPLE_FACTOR = 1.2
_MAX_NEAR_SAMPLE = 96
# A box is skipped if it holds less than one in four of a typical sample, or fewer rows than this.
_THIN_BOX_DIVISOR = 4
_MIN_NEAR_SAMPLE = 5
# The search for the lowest keys begins among about so many rows, and widens by this factor.
_FIRST_SEARCH_ROWS = 500
_SEARCH_GROWTH = 4
# Rows that one k-d tree holds. It bounds the memory, and changes no result.
_ROWS_PER_SEARCH = 2**18


@dataclass(frozen=True)
class BoxSettings:
    """The arguments of `LocalFits` that concern sampling, with lengths in lattice steps."""

    spacing: float
    near_radius: float
    far_radius: float
    n_near: int
    n_far: int
    min_near: int


@dataclass(frozen=True)
class BoxSample:
    """The rows for one point of the grid: those of the far box, then ``n_near`` of the near one."""

    grid_index: int
    rows: Rows
    n_near: int


class _Ring(NamedTuple):
    """A draw of ``n_rows`` within ``outer`` of a grid point and, if given, beyond ``inner``."""

    inner: float | None
    outer: float
    n_rows: int


def sample_positions(rows: Rows, lattice: Lattice, seed: int, pool: WorkerPool) -> Floats:
    """Return the positions of a bounded random sample of all ranks' rows."""
    fraction = _N_SAMPLED_PLACES / pool.total(len(rows))
    return lattice.snap(sample_points(rows.points, lattice, seed, fraction, pool))


def _radius_holding(fraction: float, positions: Floats) -> float:
    """Return the median radius of a disc around a position that holds this fraction of them."""
    rank = int(np.clip(fraction * len(positions), 2, max(len(positions) // 2, 1)))
    distances, _ = KDTree(positions).query(positions[:_N_RADIUS_QUERIES], k=[rank])
    return max(float(np.median(distances)), _MIN_NEAR_RADIUS)


def choose_box_settings(
    options: LocalFits, rows: Rows, lattice: Lattice, seed: int, pool: WorkerPool
) -> BoxSettings:
    """Return the user's settings, with the open ones chosen from the density of the data."""
    n_rows = pool.total(len(rows))
    n_typical = max(_ROWS_PER_SQRT_N * np.sqrt(n_rows), _MIN_TYPICAL_ROWS, n_rows / _MAX_BOXES)

    def in_steps(length: float | None) -> float | None:
        return None if length is None else length / float(lattice.step.min())

    spacing = in_steps(options.spacing)
    near_radius = in_steps(options.near_radius)
    far_radius = in_steps(options.far_radius)
    if near_radius is None:
        if spacing is None:
            positions = sample_positions(rows, lattice, seed, pool)
            near_radius = _radius_holding(n_typical / n_rows, positions)
        else:
            near_radius = spacing / _SPACING_IN_RADII
        if far_radius is not None:
            near_radius = min(near_radius, far_radius / 2)
    if far_radius is not None and far_radius < near_radius:
        raise ValueError("far_radius must be at least near_radius.")

    n_near = options.n_near or int(min(_NEAR_SAMPLE_FACTOR * n_typical, _MAX_NEAR_SAMPLE))
    thin = min(n_near, int(n_typical)) // _THIN_BOX_DIVISOR
    return BoxSettings(
        spacing=spacing or _SPACING_IN_RADII * near_radius,
        near_radius=near_radius,
        far_radius=far_radius or _FAR_IN_RADII * near_radius,
        n_near=n_near,
        n_far=n_near // 2 if options.n_far is None else options.n_far,
        min_near=options.min_near or max(thin, _MIN_NEAR_SAMPLE),
    )


def _members_of_rings(
    lattice: Lattice, centers: list[Floats], rings: list[_Ring], points: Floats
) -> list[Integers]:
    """Return each ring's pairs of a centre and a point in it, as two rows of indices.

    Each ring has its own array of ``centers``.
    """
    tree = quick_tree(lattice.snap(points))
    members = []
    for its_centers, ring in zip(centers, rings, strict=True):
        pairs = KDTree(its_centers).sparse_distance_matrix(tree, ring.outer, output_type="ndarray")
        if ring.inner is not None:
            pairs = pairs[pairs["v"] > ring.inner]
        members.append(np.array([pairs["i"], pairs["j"]]))
    return members


def _lowest_keys_in_rings(
    points: Floats,
    keys: Floats,
    centers: Floats,
    rings: list[_Ring],
    lattice: Lattice,
    pool: WorkerPool,
) -> list[list[Integers]]:
    """Return, for each ring and centre, the indices of the rows in it with the lowest keys.

    The search takes ever wider bands of keys. A full ring leaves it, and so is never listed whole.
    """
    found = [[np.empty((2, 0), dtype=np.intp)] for _ in rings]
    counts = np.zeros((len(rings), len(centers)), dtype=np.intp)
    low = 0.0
    high = _FIRST_SEARCH_ROWS / max(len(keys), 1)
    while low < 1:
        unfilled = [np.flatnonzero(counts[i] < ring.n_rows) for i, ring in enumerate(rings)]
        if not any(map(len, unfilled)):
            break
        search = partial(_members_of_rings, lattice, [centers[each] for each in unfilled], rings)
        for indices in _chunks_of_band(keys, low, high, pool.n_workers):
            results = pool.map(search, [points[index] for index in indices])
            for index, by_ring in zip(indices, results, strict=True):
                for i, (center, point) in enumerate(by_ring):
                    found[i].append(np.array([unfilled[i][center], index[point]]))
                    counts[i] += np.bincount(unfilled[i][center], minlength=len(centers))
        low = high
        high *= _SEARCH_GROWTH

    drawn = []
    for ring, pairs, its_counts in zip(rings, found, counts, strict=True):
        center, row = np.hstack(pairs)
        by_center = np.split(row[np.lexsort([row, keys[row], center])], its_counts.cumsum()[:-1])
        drawn.append([rows[: ring.n_rows] for rows in by_center])
    return drawn


def _chunks_of_band(
    keys: Floats, low: float, high: float, n_chunks: int
) -> Iterator[list[Integers]]:
    """Yield the indices of the keys from ``low`` to below ``high``, some chunks at a time."""
    n_scanned = int(n_chunks * _ROWS_PER_SEARCH / (min(high, 1) - low))
    for scanned in slices(len(keys), min(n_scanned, len(keys) + 1)):
        index = scanned.start + np.flatnonzero((keys[scanned] >= low) & (keys[scanned] < high))
        yield [index[chunk] for chunk in slices(len(index), _ROWS_PER_SEARCH)]


def _in_order_of_keys(by_rank: list[tuple[Rows, Floats]]) -> Rows:
    rows, keys = zip(*by_rank, strict=True)
    return Rows.join(rows)[np.argsort(np.concatenate(keys), kind="stable")]


def draw_samples(
    rows: Rows,
    settings: BoxSettings,
    basins: Basins | None,
    lattice: Lattice,
    seed: int,
    pool: WorkerPool,
) -> list[BoxSample]:
    """Return this rank's share of the samples: one for each basin of a box, unless it is thin."""
    places = sample_positions(rows, lattice, seed, pool)
    centers = grid_nodes(places, settings.spacing, lattice.radius)
    keys = row_keys(rows, lattice, seed, pool)
    n_near_drawn = max(settings.n_near, settings.min_near)
    rings = [
        _Ring(settings.near_radius, settings.far_radius, settings.n_far),
        _Ring(None, settings.near_radius, n_near_drawn),
    ]
    drawn = _lowest_keys_in_rings(rows.points, keys, centers, rings, lattice, pool)

    # Each rank has drawn from its own rows. The grid points are dealt out in turn.
    outgoing = []
    for grid_index, (far, near) in enumerate(zip(*drawn, strict=True)):
        parcel = (grid_index, (rows[far], keys[far]), (rows[near], keys[near]))
        outgoing.append((grid_index % pool.size, parcel))
    far_parts: dict[int, list[tuple[Rows, Floats]]] = {}
    near_parts: dict[int, list[tuple[Rows, Floats]]] = {}
    for grid_index, far_part, near_part in pool.deliver(outgoing):
        far_parts.setdefault(grid_index, []).append(far_part)
        near_parts.setdefault(grid_index, []).append(near_part)

    samples = []
    for grid_index in near_parts:
        far_rows = _in_order_of_keys(far_parts[grid_index])[: settings.n_far]
        near_rows = _in_order_of_keys(near_parts[grid_index])[:n_near_drawn]
        both = Rows.join([far_rows, near_rows])
        for group in group_by_basin(both.points, basins, lattice):
            n_far = int(np.sum(group < len(far_rows)))
            if len(group) - n_far >= settings.min_near:
                kept = group[: n_far + settings.n_near]
                samples.append(BoxSample(grid_index, both[kept], len(kept) - n_far))
    return samples
