"""The model of some layers on one lattice: their means, variances, roughness and draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialest._numba.compiled import compiled
from spatialest._utils.typing import Booleans, Floats, Integers
from spatialest.stack._cosines import to_cells, to_waves
from spatialest.stack._estimation import estimate, find_spikes, interpolated, with_other_layers
from spatialest.stack._kernels import Layers
from spatialest.stack._posterior import Posterior
from spatialest.stack._spectrum import Bands, Filter, Spectrum, blur, halved, stretched
from spatialest.stack._variance import coarser_variances, finest_variances

# The solver's tolerance for means and draws. A fifth of it changed no score on Tasmania.
_TOLERANCE = 0.015
# With fewer values than this, a block has the first density and a layer follows the others.
_FEWEST_VALUES = 5
# A layer is also too cloudy to be estimated below this share of the usual count of values.
_LEAST_SHARE = 0.01
# The draws that measure the variances' common factor have this many gaps, or are this many.
_PILOT_GAPS = 200_000
_MOST_PILOT_DRAWS = 8
# Roughness is a mean of squared residuals, in which none counts above this multiple of the usual.
_LARGEST_SQUARE = 16.0
# A place's own roughness is averaged over the first of these widths, in cells. It leans on that
# over the second as on this many layers, or a few days would leave speckles in the deviations.
_PLACE_WIDTHS = (1.0, 5.0)
_WIDE_LAYERS = 10.0
# A layer's is averaged on the lattices that are halved this often, over two cells, and leans on 1
# as if this share had been observed.
_ROUGHNESS_LEVELS = (1, 3)
_USUAL_SHARE = 0.03


@compiled
def _hashed_normals(cells: Integers, layers: Integers, seed: int) -> Floats:
    """Return Box and Muller's transform of the SplitMix64 hash of each pair of keys."""
    normals = np.empty((len(cells), len(layers)), np.float32)
    for cell in range(len(cells)):
        for layer in range(len(layers)):
            state = np.uint64(seed)
            for key in (cells[cell], layers[layer]):
                state += np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
                state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
                state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
                state ^= state >> np.uint64(31)
            radius = np.sqrt(-2 * np.log(((state >> np.uint64(32)) + 0.5) / 2**32))
            normals[cell, layer] = radius * np.cos((state & np.uint64(2**32 - 1)) * np.pi / 2**31)
    return normals


def keyed_noise(cells: Integers, layers: Integers, *seeds: int) -> Floats:
    """Return white noise that depends on the keys alone, so that overlapping blocks share it."""
    seed = int(np.random.SeedSequence(seeds).generate_state(1)[0])
    keys = (np.array(each, dtype=np.int64).ravel() for each in (cells, layers))
    return _hashed_normals(*keys, seed).reshape(*cells.shape, len(layers))


def _moments(values: Floats) -> tuple[float, float]:
    """Return the mean and the deviation, which is exactly 0 for a constant."""
    return float(values.mean(dtype=float)), float(values.std(dtype=float) * (np.ptp(values) > 0))


@dataclass(frozen=True)
class Block:
    """A fitted spectrum, and the layers that it has completed.

    Attributes
    ----------
    completed : ndarray of shape (n_rows, n_columns, n_layers)
        The posterior mean less ``centre``, in units of ``scale``, as the spectrum is.
    gaps : ndarray of the same shape
        The cells that were not observed, or that hold a spike.
    """

    spectrum: Spectrum
    completed: Floats
    gaps: Booleans
    centre: float
    scale: float

    @classmethod
    def fit(
        cls,
        image: Floats,
        aspect: float,
        layers: Layers,
        n_patterns: int | None,
        seed: int,
        usual: tuple[float, float],
    ) -> "Block":
        """``image`` has NaN in the gaps. If it is nearly all gap, it has the ``usual`` moments."""
        gaps = np.isnan(image)
        counts = np.sum(~gaps, axis=(0, 1))
        centre, scale = usual
        if counts.sum() >= _FEWEST_VALUES:
            centre, scale = _moments(image[~gaps])
        values = np.nan_to_num((image - centre) / (scale or np.inf)).astype(np.float32)
        bands = Bands.of(image.shape, aspect)
        del image  # It would be a tenth of a worker's memory.
        if counts.sum() < _FEWEST_VALUES or not scale:
            density = bands.first_density()
            identities = np.tile(np.eye(len(counts)), (len(bands.members), 1, 1))
            spectrum = Spectrum(bands, density / density.mean(), identities)
        else:
            fewest = max(_FEWEST_VALUES, _LEAST_SHARE * np.median(counts[counts > 0]))
            clear = counts >= min(fewest, counts.max())
            own = values if clear.all() else values.compress(clear, 2)
            gaps[..., clear] |= find_spikes(own, gaps.compress(clear, 2), bands, layers[clear])
            spectrum, values[..., clear] = estimate(
                own, gaps.compress(clear, 2), bands, layers[clear], n_patterns, seed
            )
            spectrum = with_other_layers(spectrum, layers, clear)
        block = cls(spectrum, values, gaps, centre, scale)
        values[...] = block._solve(values)
        return block

    @cached_property
    def is_seen(self) -> Booleans:
        """Whether each layer has an observation."""
        return ~np.asarray(self.gaps.all(axis=(0, 1)))

    def _solve(self, start: Floats, noise: Floats | None = None) -> Floats:
        """Return what `Posterior.solve` does. Empty layers follow in closed form."""
        seen = self.is_seen
        solution = np.zeros_like(start)
        if seen.any():
            posterior = Posterior(self.spectrum.of_layers(seen), self.gaps.compress(seen, 2))
            own_noise = None if noise is None else noise.compress(seen, 2)
            solution[..., seen] = posterior.solve(start.compress(seen, 2), _TOLERANCE, own_noise)
        if not seen.all():
            mean, root = self.spectrum.regression(seen)
            waves = mean.of_waves(to_waves(solution))
            if noise is not None:
                waves += root.of_waves(noise.copy())
            solution[..., ~seen] = to_cells(waves)[..., ~seen]
        return solution

    def in_units(self, values: Floats) -> Floats:
        return self.centre + self.scale * values.astype(float)

    def from_other_layers(self) -> Floats:
        """Return what the other completed layers predict of each, in the units of ``scale``."""
        precisions = self.spectrum.precisions
        slopes = np.eye(len(precisions[0])) - precisions / np.einsum("btt->bt", precisions)[:, None]
        gains = np.ones_like(self.spectrum.density)
        return Filter(self.spectrum.bands.members, gains, slopes.astype(np.float32))(self.completed)

    @cached_property
    def variances(self) -> tuple[Floats, Floats]:
        """The finest scale's variance, and what the others add. An observed cell is a lone gap."""
        lone = (1 / np.diag(self.spectrum.cell_precision)).astype(np.float32)
        finest = np.maximum(finest_variances(self.spectrum, self.gaps), lone)
        return finest, coarser_variances(self.spectrum, self.gaps) * self.gaps

    def roughness(self) -> Iterator[Floats]:
        """Yield logarithms of the squared residuals' local means: each place's, then each layer's.

        A residual is an observed value less what all the others predict of it.
        """
        seen = (~self.gaps).astype(np.float32)
        squares = self.spectrum.power(-1)(self.completed) ** 2 * seen
        usual = squares.sum(axis=(0, 1)) / np.maximum(seen.sum(axis=(0, 1)), 1)
        squares = np.where(usual > 0, squares / np.where(usual > 0, usual, 1), seen)
        squares = np.minimum(squares, _LARGEST_SQUARE)
        sums = [each.sum(axis=2, keepdims=True) for each in (squares, seen)]
        totals, counts = (blur(each, _PLACE_WIDTHS[1]).clip(0) for each in sums)
        wide = interpolated(
            (totals + _USUAL_SHARE) / (counts + _USUAL_SHARE), counts / (counts + 1)
        )
        totals, counts = (blur(each, _PLACE_WIDTHS[0]).clip(0) for each in sums)
        by_place = (totals + _WIDE_LAYERS * wide) / (counts + _WIDE_LAYERS)
        by_place = np.maximum(by_place, 1 / _LARGEST_SQUARE**2)
        yield np.log(by_place)
        squares /= by_place
        for level in range(1, max(_ROUGHNESS_LEVELS) + 1):
            squares = halved(squares)
            seen = halved(seen)
            if level in _ROUGHNESS_LEVELS:
                totals, counts = (blur(each, 2).clip(0) + _USUAL_SHARE for each in (squares, seen))
                yield stretched(np.log(totals / counts), self.gaps.shape)

    def drawn_variances(self, seed: int) -> Floats:
        """Return the variances, with the coarser scales' common factor measured on a few draws."""
        finest, coarser = self.variances
        counted = self.gaps & self.is_seen & ~self.gaps.all(axis=2, keepdims=True)
        if not coarser[counted].any():
            return finest + coarser
        generator = np.random.default_rng(seed)
        squares = []
        for _ in range(int(np.clip(_PILOT_GAPS // counted.sum(), 1, _MOST_PILOT_DRAWS))):
            noise = generator.standard_normal(finest.shape, dtype=np.float32)
            squares.append(self._solve(np.zeros_like(noise), noise)[counted] ** 2)
        excess = np.mean(squares, axis=0) - finest[counted]
        weights = 1 / (finest + coarser)[counted]
        factor = max(float(weights @ excess) / float(weights @ coarser[counted]), 0.0)
        return finest + np.where(self.is_seen, factor, 1).astype(np.float32) * coarser

    def draw(self, white: Floats) -> Floats:
        """Return a draw less the mean, from white noise in the cells."""
        return self._solve(np.zeros_like(white), to_waves(white))

    def without_noise(self, draw: Floats, white: Floats) -> Floats:
        """Return the field's part of a `draw` in the gaps, from more white noise.

        With the noise's covariance N, the noise in x is normal with the mean N Q x and the
        covariance N − N Q N.
        """
        spectrum = self.spectrum
        roots = np.sqrt(spectrum.noise())
        ratios, vectors = np.linalg.eigh(spectrum.precisions * np.outer(roots, roots))
        waves: Floats = to_waves(white).reshape(-1, len(roots))
        for members, own, basis in zip(spectrum.bands.members, ratios, vectors, strict=True):
            gains = np.sqrt(np.maximum(1 - own / spectrum.density.ravel()[members, None], 0))
            waves[members] = (waves[members] @ basis * gains) @ basis.T * roots
        waves = waves.reshape(white.shape)
        waves -= roots**2 * spectrum.power(-1).of_waves(to_waves(draw))
        return (draw + to_cells(waves)) * self.gaps
