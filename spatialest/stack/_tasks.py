"""What a worker does with one tile and one window. Tasks change nothing that they are given.

Values have a row for each of the tile's pixels, and a column for each of the window's layers.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spatialest._utils.typing import Floats, Integers
from spatialest.stack._block import Block, keyed_noise
from spatialest.stack._calibration import Calibration
from spatialest.stack._hiding import borrow_clouds
from spatialest.stack._kriging import krige
from spatialest.stack._settings import StackSettings
from spatialest.stack._spectrum import blur, gaussian_gain
from spatialest.stack._tiles import Lattice, Sheet
from spatialest.stack._variance import coarser_variances
from spatialest.stack._windows import Window

# The tiles share what is left after a blur over this many coarse cells. Much narrower, and they
# could no longer correct it: at 2 the error on the Alboran Sea rose by 7%.
_SHARED_WIDTH = 10.0
# The field has at least this share of a gap's variance, since the noise is known no better.
_LEAST_FIELD_SHARE = 0.15
# So many hidden values of a block are kept, by judgement.
_MOST_HIDDEN = 20_000


@dataclass(frozen=True)
class Request:
    """What to compute beside the mean.

    Attributes
    ----------
    calibration : Calibration or None
        None asks for no deviations.
    include_noise : bool
        Whether the deviations and the draws are of new observations.
    with_noise_std : bool
        Whether the noise's own deviation is wanted too.
    """

    calibration: Calibration | None = None
    include_noise: bool = False
    with_noise_std: bool = False
    n_draws: int = 0
    seed: int = 0

    @property
    def n_results(self) -> int:
        return 1 + (self.calibration is not None) + self.with_noise_std + self.n_draws


@dataclass(frozen=True)
class LargeScales:
    """The smooth part of a sheet that has several tiles, as images on a coarse lattice."""

    lattice: Lattice
    mean: Floats
    variances: Floats
    draws: list[Floats]


def fit_large_scales(
    settings: StackSettings,
    usual: tuple[float, float],
    request: Request,
    task: tuple[Lattice, float, Window, Floats],
) -> LargeScales:
    """The task has the coarse lattice, its aspect, the window, and the cells' means."""
    lattice, aspect, window, image = task
    block = Block.fit(image, aspect, window.layers, settings.n_patterns, settings.seed, usual)
    gain = gaussian_gain(lattice.shape, _SHARED_WIDTH)
    # The margins and the land are left out, since nothing holds the field there.
    inside = np.where(block.gaps.all(axis=2, keepdims=True), 1e-3, 1).astype(np.float32)

    def smooth(image: Floats) -> Floats:
        return blur(image * inside, _SHARED_WIDTH) / blur(inside, _SHARED_WIDTH)

    draws = []
    for draw in range(request.n_draws):
        white = keyed_noise(lattice.keys(), window.keys, request.seed, draw, 4)
        draws.append(block.scale * smooth(block.draw(white)))
    variances = coarser_variances(block.spectrum, block.gaps, gain).astype(float)
    return LargeScales(
        lattice, block.in_units(smooth(block.completed)), block.scale**2 * variances, draws
    )


def _at(interpolator: Any, image: Floats) -> Floats:
    return interpolator @ image.reshape(-1, image.shape[-1])


@dataclass(frozen=True)
class Task:
    """One tile of one window.

    Attributes
    ----------
    keys, places : ndarray
        For each pixel, the key of its noise in draws, and its coordinates for the user's estimator.
    usual : (float, float)
        The mean and the deviation of the whole stack's values.
    """

    settings: StackSettings
    tile: Sheet
    window: Window
    values: Floats
    keys: Integers
    places: Floats | None
    usual: tuple[float, float]
    large: LargeScales | None = None


class _Solution:
    """A task's block, seen at its pixels. Variances are in squares of the block's scale."""

    def __init__(self, task: Task) -> None:
        self._task = task
        tile = task.tile
        settings = task.settings
        self._lattice = Lattice.around(tile.positions)
        self._cells = self._lattice.cells(tile.positions)
        self._to_pixels = self._lattice.interpolator(tile.positions)
        usual = task.usual
        if task.large is not None:
            self._from_coarse = task.large.lattice.interpolator(tile.positions)
            usual = (0.0, usual[1])
        self.block = Block.fit(
            self._lattice.means(self._cells, task.values - self._shared_mean()),
            tile.aspect,
            task.window.layers,
            settings.n_patterns,
            settings.seed,
            usual,
        )
        self.mean = self._in_units(self.block.completed)
        self._kriged_variances: Any = 0.0
        if task.places is not None and self.block.scale:
            expected = self._in_units(self.block.from_other_layers())
            wanted = np.isnan(task.values) & (task.window.weights > 0)
            residuals = task.values - expected
            kriged, variances = krige(settings.estimator, task.places, residuals, wanted)
            self.mean = np.where(np.isnan(kriged), self.mean, expected + kriged)
            self._kriged_variances = np.nan_to_num(variances) / self.block.scale**2

    def _shared_mean(self) -> Any:
        large = self._task.large
        return 0.0 if large is None else _at(self._from_coarse, large.mean)

    def _in_units(self, image: Floats) -> Floats:
        return self.block.in_units(_at(self._to_pixels, image)) + self._shared_mean()

    @cached_property
    def variances(self) -> Floats:
        """Of a new observation in a gap, before the calibration."""
        finest, coarser = self.block.variances
        return np.maximum(_at(self._to_pixels, finest + coarser), self._kriged_variances)

    def features(self) -> list[Floats]:
        finest, coarser = self.block.variances
        images = [*self.block.roughness(), np.log1p(coarser / finest)]
        return [_at(self._to_pixels, image) for image in images]

    def _shared_weights(self) -> Floats:
        """Return how much of the large scales' error is left: all in the depth of a gap."""
        return np.isnan(self._task.values) * self.variances / self.variances.max(axis=0)

    def deviations(self, calibration: Calibration) -> tuple[Floats, Floats]:
        """Return the variances of the field and of the noise, without the large scales'."""
        features = self.features()
        factors = calibration(features)
        # No hidden pixel speaks for an empty layer, or for a place that several layers all missed.
        by_place = np.exp(float(calibration.coefficients[1]) * features[0])
        never_seen = np.isnan(self._task.values).all(axis=1) & (self.block.is_seen.sum() > 1)
        factors[never_seen] = np.maximum(factors, by_place)[never_seen]
        total = self.variances * np.where(self.block.is_seen, factors, by_place)
        white = self.block.spectrum.noise().astype(np.float32)
        gaps = np.isnan(self._task.values)
        noise = np.where(gaps, np.minimum(white, (1 - _LEAST_FIELD_SHARE) * total), white)
        return np.where(gaps, total - noise, white), noise

    def _draws(self, field: Floats, noise: Floats, request: Request) -> Iterator[Floats]:
        """Yield draws less the mean, with these variances of the field and of the noise."""
        task = self._task
        block = self.block
        cell_keys = self._lattice.keys()
        cell_keys.ravel()[self._cells] = task.keys
        total = _at(self._to_pixels, block.drawn_variances(task.settings.seed))
        drawn = np.maximum(total - block.spectrum.noise(), 0) * np.isnan(task.values)
        factors = field / np.maximum(drawn, _LEAST_FIELD_SHARE * total)
        # What the draw's field lacks is white, as is the whole error of an observed pixel.
        white = np.maximum(field - factors * drawn, 0) + request.include_noise * noise
        for draw in range(request.n_draws):
            first, second = (
                keyed_noise(cell_keys, task.window.keys, request.seed, draw, stream)
                for stream in (1, 2)
            )
            smooth = _at(self._to_pixels, block.without_noise(block.draw(first), second))
            errors = np.sqrt(factors * (drawn > 0)) * smooth
            errors += np.sqrt(white) * keyed_noise(
                task.keys, task.window.keys, request.seed, draw, 3
            )
            errors *= block.scale
            if task.large is not None:
                shared = _at(self._from_coarse, task.large.draws[draw])
                errors += np.sqrt(self._shared_weights()) * shared
            yield errors

    def results(self, request: Request) -> Iterator[Floats]:
        """Yield the mean and then whatever is requested, in the order of `Request`'s fields."""
        yield self.mean
        if request.calibration is None:
            return
        scale = self.block.scale
        large = self._task.large
        field, noise = self.deviations(request.calibration)
        std = scale * np.sqrt(field + noise if request.include_noise else field, dtype=float)
        if large is not None:
            std = np.sqrt(std**2 + self._shared_weights() * _at(self._from_coarse, large.variances))
        yield std
        if request.with_noise_std:
            yield scale * np.sqrt(noise, dtype=float)
        if request.n_draws:
            yield from self._draws(field, noise, request)


def fill_block(request: Request, task: Task) -> list[Floats]:
    """Return each result times the weights, for the layers that have any weight."""
    own = task.window.weights > 0
    weighted = []
    for result in _Solution(task).results(request):
        result = result.compress(own, 1) * task.window.weights[own]
        result *= task.tile.weights[:, None]
        weighted.append(result.astype(task.values.dtype))
    return weighted


def try_block(seeded: tuple[Task, list[int]]) -> Floats:
    """Return a column for each of some hidden values.

    The rows are the pixel, the layer's member, the value, its predicted mean, that mean's variance
    before the calibration, and the calibration's features.
    """
    task, seeds = seeded
    generator = np.random.default_rng(seeds)
    hidden = borrow_clouds(task.values, task.tile.positions, task.window.weights > 0, generator)
    # A pixel that is listed twice must be hidden in both places.
    _, firsts, copies = np.unique(task.tile.pixels, return_index=True, return_inverse=True)
    hidden = hidden[firsts[copies]]
    # So must a day that is listed twice, since its copy has the same gaps.
    points = task.window.layers.points
    hidden = (hidden.astype(np.float32) @ (points[:, None] == points).all(axis=2)) > 0
    hidden &= ~np.isnan(task.values)
    solution = _Solution(replace(task, values=np.where(hidden, np.nan, task.values)))
    entries = generator.permutation(np.flatnonzero(hidden))[:_MOST_HIDDEN]
    pixels, layers = np.unravel_index(entries, hidden.shape)
    rows = [task.tile.pixels[pixels], task.window.members[layers]]
    for each in (task.values, solution.mean, solution.variances, *solution.features()):
        rows.append(np.broadcast_to(each, hidden.shape)[pixels, layers].astype(float))
    table = np.array(rows, dtype=float)
    table[4] *= solution.block.scale**2
    return table
