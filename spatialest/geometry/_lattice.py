"""Whole-number positions, from which every discrete choice is made.

Cuts, knots and samples all break ties, and gridded data is full of ties. If rounding errors broke
them, a change of units would change the model. So points are first rounded to a very fine lattice,

    position = floor((point - origin) / step + offset),

on which distances are exact. The choices are then the same whatever the units, the origin, the
order of the rows or the number of ranks. Covariances are still computed from the points themselves.
"""

from dataclasses import dataclass

import numpy as np

from spatialest._utils.arrays import slices
from spatialest._utils.typing import Floats, Integers
from spatialest.geometry._surface import Geometry
from spatialest.persistence import stored

# With an offset of 0 or 1/2, regularly spaced data would lie just where rounding changes its mind.
# This is (3 - √5) / 2, from the golden ratio, which is as far from simple fractions as can be.
ROUNDING_OFFSET = 0.3819660112501051
# Steps across the data. By judgement, between two limits: a step (3 to 4 m on the globe) is below
# the spacing of data, and squared distances stay below 2⁵³, where floats hold integers exactly.
_N_STEPS = 2.0**22
# The least step on the sphere, in km. By judgement: a thousand times a point's rounding error.
_MIN_SPHERE_STEP = 1e-9
# The box extends beyond the data by this fraction of its longest side. By judgement, it covers
# the places just outside the data where predictions are still asked for.
_BOX_MARGIN = 0.25
# Bits for each axis of the Z-order curve. By judgement: a cell of 4,096 a side holds few enough
# points for their order not to matter to the processor's cache.
_Z_ORDER_BITS = 12

# The constants of the SplitMix64 generator, which here mix a hash.
_HASH_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_HASH_MULTIPLIERS = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))
_HASH_SHIFT = np.uint64(29)  # About half a word, to fold the well-mixed high bits into the low.


@stored("geometry.lattice")
@dataclass(frozen=True)
class Lattice:
    """A fine regular lattice over the data. Its *positions* are whole numbers, held as floats.

    Attributes
    ----------
    geometry : Geometry
        The surface that the points lie on.
    origin : ndarray of shape (dimension,)
        The point at position zero.
    step : ndarray of shape (dimension,)
        The length of one step along each axis.
    box : ndarray of shape (2, dimension)
        The lowest and the highest position of the data, widened by a margin.
    """

    geometry: Geometry
    origin: Floats
    step: Floats
    box: Floats

    @classmethod
    def around(cls, bounds: Floats, geometry: Geometry, stretch: Floats | float = 1.0) -> "Lattice":
        """Return the lattice over points whose lowest and highest values are ``bounds``.

        Steps are in proportion to ``stretch``, each axis's relative length scale, so that an
        anisotropic field is isotropic in positions. With time, its last entry is the time scale on
        the same footing. If it is one number, the data's duration counts as its longest side.
        """
        low, high = bounds
        if geometry.has_time and np.ndim(stretch) == 0:
            stretch = np.ones(len(low))
            stretch[-1] = (high[-1] - low[-1] or 1.0) / (np.max(high[:-1] - low[:-1]) or 1.0)
        longest_side = np.max((high - low) / stretch) or 1.0
        step = np.ones(len(low)) * stretch * longest_side / _N_STEPS
        origin = low
        if geometry.is_sphere:
            # Positions then lie on a sphere about zero, and dividing by a power of 2 is exact.
            origin = np.concatenate([np.zeros(3), low[3:]])
            rounded = 2.0 ** np.ceil(np.log2(np.maximum(step[:3], _MIN_SPHERE_STEP)))
            time_step = step[3:] * rounded[0] / step[0]
            step = np.concatenate([rounded, time_step])

        corners = np.floor((bounds - origin) / step + ROUNDING_OFFSET)
        # A single place has no sides, and gets one step.
        margin = max(_BOX_MARGIN * np.max(corners[1] - corners[0]), 1.0)
        box = np.array([corners[0] - margin, corners[1] + margin])
        return cls(geometry=geometry, origin=origin, step=step, box=box)

    @property
    def radius(self) -> float:
        """The sphere's radius in steps, or 0 on the plane."""
        return float(self.geometry.radius / self.step[0])

    def snap(self, points: Floats) -> Floats:
        """Return the position of each point."""
        return np.floor((points - self.origin) / self.step + ROUNDING_OFFSET)

    def snap_axis(self, values: Floats, axis: int) -> Floats:
        """Return one column of `snap`, from that column of the points."""
        return np.floor((values - self.origin[axis]) / self.step[axis] + ROUNDING_OFFSET)

    def to_points(self, positions: Floats) -> Floats:
        """Return the point at each position."""
        return self.origin + positions * self.step

    def random_keys(self, points: Floats, seed: int) -> Floats:
        """Return a uniform number in [0, 1) for each point, as a hash of its position and ``seed``.

        Sorting by the keys shuffles the places, and ``keys < p`` samples a fraction p of them.
        Unlike a generator's draws, the result does not depend on which rank or row holds a point.
        """
        keys = np.empty(len(points))
        for chunk in slices(len(points)):
            keys[chunk] = self._hash(points[chunk], seed)
        return keys

    def _hash(self, points: Floats, seed: int) -> Floats:
        state = np.full(len(points), seed, dtype=np.uint64)
        for axis, values in enumerate(points.T):
            positions = self.snap_axis(values, axis).astype(np.int64)
            state += positions.view(np.uint64) + _HASH_INCREMENT
            for multiplier in _HASH_MULTIPLIERS:
                state ^= state >> _HASH_SHIFT
                state *= multiplier
        top_53_bits = state >> np.uint64(64 - 53)  # As many as a float holds.
        return top_53_bits * 2.0**-53


def spatial_order(positions: Floats) -> Integers:
    """Return a permutation that puts neighbours together in memory, along a Z-order (Morton) curve.

    A k-d tree's order will not do, because how it breaks ties depends on the processor.
    """
    offsets = positions - positions.min(axis=0)
    cells_per_step = (2**_Z_ORDER_BITS - 1) / (offsets.max() or 1.0)
    cells = (offsets * cells_per_step).astype(np.int64)
    # A cell's code interleaves the bits of its indices, from the highest.
    codes = np.zeros(len(positions), dtype=np.int64)
    for bit in reversed(range(_Z_ORDER_BITS)):
        for indices in cells.T:
            codes = 2 * codes + ((indices >> bit) & 1)
    return np.argsort(codes, kind="stable")
