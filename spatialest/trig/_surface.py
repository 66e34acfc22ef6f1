"""The fitted function's values and gradients.

Tile t has a polynomial f_t (equation 1 of Castro et al. 2018), a window u_t and a blending weight
b_t. The surface is

    s = Σ_t b_t u_t f_t / Σ_t b_t.

A single tile has b = 1. Six tiles are the faces of a cube, and b fades across the cube's edges.
Any patches (see `_regions`) are surfaces of one small tile each, and are added to s.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spatialest._utils.typing import Floats
from spatialest.executors._base import SERIAL, WorkerPool
from spatialest.geometry import wrap_longitude
from spatialest.persistence import stored
from spatialest.trig._charts import FACE_FADE_START, FACE_FADE_STOP
from spatialest.trig._fourier import Coefficients, evaluate, evaluate_on_axes, frequencies, zero_pad
from spatialest.trig._tiles import Tile, fade, fade_gradient


def _polynomial_gradient(
    tile: Tile, coefficients: Coefficients, phases: Floats, pool: WorkerPool
) -> Floats:
    """Return the gradient in the chart. To differentiate is to multiply c_k by 2πi k / period."""
    columns = [
        evaluate(2j * np.pi * k / period * coefficients, phases, pool)
        for k, period in zip(frequencies(coefficients.shape), tile.periods, strict=True)
    ]
    return np.column_stack(columns)


# Beyond so many points, workers share their conversion to phases as well as the sums. By judgement:
# it then outweighs the FFT that each repeats.
_MIN_POINTS_TO_DIVIDE = 1_000_000


@stored("trig.surface")
@dataclass(frozen=True)
class Surface:
    """A polynomial on each tile, plus any patches. The surface is 0 outside all of them."""

    tiles: Sequence[Tile]
    coefficients: Sequence[Coefficients]
    patches: Sequence["Surface"] = ()

    @classmethod
    def constant(cls, tiles: Sequence[Tile], value: float) -> "Surface":
        """Return the surface whose polynomials, of degree 1, all equal ``value``."""
        n_axes = tiles[0].n_axes
        coefficients = zero_pad(np.full([1] * n_axes, value, dtype=complex), [3] * n_axes)
        return cls(tiles, [coefficients] * len(tiles))

    @staticmethod
    def join(surfaces: Sequence["Surface"]) -> "Surface":
        """Return the first surface, with the others as its patches."""
        return replace(surfaces[0], patches=tuple(surfaces[1:]))

    @property
    def is_upright(self) -> bool:
        """Whether it and each patch is a single polynomial in the user's own coordinates."""
        parts = [self, *self.patches]
        return all(len(part.tiles) == 1 and part.tiles[0].chart.is_upright for part in parts)

    def _blend(self, coordinates: Floats) -> Floats:
        if len(self.tiles) == 1:
            return np.ones(len(coordinates))
        return fade(coordinates, FACE_FADE_START, FACE_FADE_STOP).prod(axis=1)

    def _blend_gradient(self, coordinates: Floats) -> Floats:
        if len(self.tiles) == 1:
            return np.zeros_like(coordinates)
        return fade_gradient(coordinates, FACE_FADE_START, FACE_FADE_STOP)

    def __call__(self, points: Floats, pool: WorkerPool, exact: bool = True) -> Floats:
        """Return the values at the points: to rounding if ``exact``, else to 6 digits."""
        if pool.n_workers > 1 and len(points) > _MIN_POINTS_TO_DIVIDE:
            parts = np.array_split(points, pool.n_workers)
            return np.concatenate(pool.map(partial(self, pool=SERIAL, exact=exact), parts))
        numerator = np.zeros(len(points))
        denominator = np.zeros(len(points))
        for tile, coefficients in zip(self.tiles, self.coefficients, strict=True):
            coordinates = tile.chart(points)
            blend = self._blend(coordinates)
            weights = blend * tile.window(coordinates)
            inside = slice(None) if weights.all() else np.flatnonzero(weights)
            values = evaluate(coefficients, tile.phases(coordinates[inside]), pool, exact)
            numerator[inside] += weights[inside] * values
            denominator += blend
        total = numerator / denominator
        for patch in self.patches:
            rows = patch.tiles[0].rows_inside(points)
            total[rows] += patch(points[rows], pool, exact)
        return total

    def gradient(self, points: Floats, pool: WorkerPool) -> Floats:
        """Return the gradients, a column for each axis, by the product and quotient rules."""
        numerator = np.zeros((len(points), 1))
        denominator = np.zeros((len(points), 1))
        numerator_gradient = np.zeros((len(points), self.tiles[0].n_axes))
        denominator_gradient = np.zeros_like(numerator_gradient)
        for tile, coefficients in zip(self.tiles, self.coefficients, strict=True):
            coordinates = tile.chart(points)
            blend = self._blend(coordinates)[:, None]
            blend_gradient = self._blend_gradient(coordinates)
            window = tile.window(coordinates)[:, None]
            weights = blend * window
            weights_gradient = blend_gradient * window + blend * tile.window_gradient(coordinates)

            inside = np.flatnonzero(weights)
            phases = tile.phases(coordinates[inside])
            values = evaluate(coefficients, phases, pool)[:, None]
            values_gradient = _polynomial_gradient(tile, coefficients, phases, pool)
            in_chart = weights_gradient[inside] * values + weights[inside] * values_gradient

            numerator[inside] += weights[inside] * values
            numerator_gradient[inside] += tile.chart.to_user_gradients(in_chart, points[inside])
            denominator += blend
            denominator_gradient += tile.chart.to_user_gradients(blend_gradient, points)
        total = (numerator_gradient - numerator / denominator * denominator_gradient) / denominator
        for patch in self.patches:
            rows = patch.tiles[0].rows_inside(points)
            total[rows] += patch.gradient(points[rows], pool)
        return total

    def _axis_offsets(self, axes: Sequence[Floats]) -> list[Floats]:
        """Return the user's axes as offsets from the centre of an upright tile."""
        tile = self.tiles[0]
        rotation = tile.chart.rotation
        if rotation is not None:
            central_longitude = np.degrees(np.arctan2(rotation[0, 1], rotation[0, 0]))
            axes = [wrap_longitude(axes[0] - central_longitude), axes[1]]
        return [axis - center for axis, center in zip(axes, tile.center, strict=True)]

    def on_axes(self, axes: Sequence[Floats], pool: WorkerPool) -> Floats:
        """Return an upright surface on a rectilinear grid, with the axes' order reversed."""
        tile = self.tiles[0]
        offsets = self._axis_offsets(axes)
        phases = [
            np.clip(offset * (2 * np.pi / period), -np.pi, np.pi)
            for offset, period in zip(offsets, tile.periods, strict=True)
        ]
        values = evaluate_on_axes(self.coefficients[0], phases, pool)
        for axis, offset in enumerate(offsets):
            window = fade(offset, tile.fade_start[axis], tile.periods[axis] / 2)
            if (window < 1).any():
                values *= np.expand_dims(window, tuple(range(1, axis + 1)))

        for patch in self.patches:
            pairs = zip(patch._axis_offsets(axes), patch.tiles[0].periods, strict=True)
            inside = [np.flatnonzero(np.abs(offset) < period / 2) for offset, period in pairs]
            if all(map(len, inside)):
                short_axes = [axis[index] for axis, index in zip(axes, inside, strict=True)]
                values[np.ix_(*inside[::-1])] += patch.on_axes(short_axes, pool)
        return values
