"""Estimate a `Spectrum` from layers with gaps, by stochastic EM.

Each round draws the gaps, and takes each band's sample covariance S of the completed layers. With n
waves and T layers, the band's matrix is then

    Σ = (n S + κT M) / (n + κT),

the posterior mode under an inverse Wishart prior. Its centre M is the likeliest mixture of the
stationary kernels, the next finer band's matrix, and the leading patterns and the layers' own
noise, both in that band and in the mean of all. Fine bands have waves enough to speak for
themselves, and coarse ones lean on them.

Deep in a gap a draw only repeats the last round's matrices, which makes plain EM slow. So the draw
is whitened, weighted towards where there are data, and coloured again. If the matrices are right,
that leaves the expectation of S as it is.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from spatialest._utils.typing import Booleans, Floats
from spatialest.stack._cosines import to_cells, to_waves
from spatialest.stack._kernels import Layers, mix
from spatialest.stack._posterior import Posterior
from spatialest.stack._spectrum import Bands, Spectrum, blur, halved, stretched

# The numbers here were chosen under borrowed clouds in the benchmarks' training data, and on other
# years and generated stacks. κ hardly matters between 5 and 20. Twice the rounds lower the error by
# under 1%.
_PRIOR_WAVES = 10.0
_N_ROUNDS = 14
_N_AVERAGED = 7
_DRAW_TOLERANCE = 0.07
_MOST_DRAW_STEPS = 30
# Each band's S counts this many waves of the next finer one, or a band of few waves could vanish.
_FINER_WAVES = 2.0
# A further pattern must have this many times the variance that the mixture gives it without. At 2,
# eddies passed for patterns.
_LEAST_PATTERN_RATIO = 2.5
_MOST_PATTERNS = 4
# The weights are blurred over this many cells, and a cell that only other layers saw has this much.
# They mix neighbouring waves, so a band with fewer than so many is not weighted.
_WEIGHT_WIDTH = 1.5
_OTHERS_WEIGHT = 0.03
_FEWEST_TO_WEIGH = 20
# Steps of `mix`: in each round, in the first, and for the layers that were not estimated.
_MIXING_STEPS = 8
_FIRST_MIXING_STEPS = 24
_EXTENSION_STEPS = 60
# A band's slope and direction are fitted from this many values, which give them to a few percent.
_FEWEST_TO_BEND = 3000
# Single precision leaves about this share of a band's mean variance to rounding.
_LEAST_VARIANCE = 1e-5
# A spike is this many robust deviations from what its surroundings predict, and has this share of
# the squared residuals within two cells. A lone wrong value has 0.6 to 0.8, and a front far less.
_SPIKE_DEVIATIONS = 7.0
_SPIKE_SHARE = 0.5


def interpolated(values: Floats, weights: Floats) -> Floats:
    """Return the values where their weight is 1, and means over ever wider cells elsewhere."""
    totals = values * weights
    if max(values.shape[:2]) == 1:
        return totals / np.maximum(weights, 1e-20)
    coarse_weights = halved(weights)
    means = halved(totals) / np.maximum(coarse_weights, 1e-20)
    coarse = interpolated(means, np.minimum(coarse_weights * 4, 1))
    return totals + (1 - weights) * stretched(coarse, values.shape)


def first_guess(values: Floats, seen: Floats) -> Floats:
    """Return the layers completed by their levels, their common image and interpolation."""
    by_cell = seen.sum(axis=2, keepdims=True)
    by_layer = np.maximum(seen.sum(axis=(0, 1)), 1)
    common = np.zeros_like(by_cell)
    for _ in range(3):  # A two-way analysis of variance, whose cells are unevenly filled.
        levels = ((values - common) * seen).sum(axis=(0, 1)) / by_layer
        common = ((values - levels) * seen).sum(axis=2, keepdims=True) / np.maximum(by_cell, 1)
    expected = levels + interpolated(common, by_cell / (by_cell + 0.5))
    return np.where(seen > 0, values, expected + interpolated(values - expected, seen))


def _bend(bands: Bands, waves: Floats, spectrum: Spectrum) -> Floats:
    """Return the density after a scoring step for its slope and its direction in each band."""
    density = spectrum.density.ravel().copy()
    for members, precision in zip(bands.members, spectrum.precisions, strict=True):
        if len(members) * len(precision) < _FEWEST_TO_BEND or len(members) < 8:
            continue
        own = waves[members]
        squares = np.einsum("kt,kt->k", own @ precision.astype(np.float32), own) / density[members]
        rows = bands.along_rows.ravel()[members]
        columns = bands.along_columns.ravel()[members]
        angles = np.arctan2(rows, columns)
        design = np.array([np.log(np.hypot(rows, columns)), np.cos(2 * angles), np.cos(4 * angles)])
        design -= design.mean(axis=1, keepdims=True)
        scores = design @ (squares / squares.mean() - 1)
        step = np.linalg.lstsq(design @ design.T, scores, rcond=1e-6)[0]
        density[members] *= np.exp(np.clip(step @ design, -1, 1))
    return density.reshape(spectrum.density.shape)


def _sample_covariances(bands: Bands, waves: Floats, density: Floats) -> Floats:
    scaled = waves / np.sqrt(density).reshape(-1, 1)
    samples = []
    for members in bands.members:
        own = scaled[members].astype(float)
        samples.append(own.T @ own / len(own))
    return _floored(np.array(samples))


def _floored(covariances: Floats) -> Floats:
    identity = np.eye(covariances.shape[-1])
    sizes = np.einsum("...tt->...", covariances) / len(identity)
    return covariances + (_LEAST_VARIANCE * sizes + 1e-20)[..., None, None] * identity


def _unit(matrix: Floats) -> Floats:
    return matrix * len(matrix) / np.trace(matrix)


def _own_noise(covariance: Floats) -> Floats:
    """Return each layer's variance given the others, as a diagonal matrix of unit size."""
    return _unit(np.diag(1 / np.diag(np.linalg.inv(covariance))))


class _Shrinkage:
    """The M step. It keeps each band's weights, from which the next round starts."""

    def __init__(self, counts: Floats, layers: Layers, n_patterns: int | None) -> None:
        self._counts = counts
        everyone = np.ones(len(layers.points), dtype=bool)
        self._kernels = layers.kernels(everyone, constant=n_patterns != 0)
        self._n_patterns = n_patterns
        self._weights: dict[tuple[int, int], Floats] = {}

    def _mixture(self, band: int, sample: Floats, parts: Floats) -> Floats:
        key = (band, len(parts))
        n_steps = _MIXING_STEPS if key in self._weights else _FIRST_MIXING_STEPS
        self._weights[key] = mix(sample, parts, self._weights.get(key), n_steps)
        return np.tensordot(self._weights[key], parts, 1)

    def _shared_parts(self, samples: Floats) -> Floats:
        """Return the kernels, and the layers' noise and patterns in the mean of all bands."""
        precisions = np.einsum("btt->b", np.linalg.inv(samples))
        common = _unit(np.tensordot(self._counts * precisions, samples, 1))
        values, vectors = np.linalg.eigh(common)
        count = _MOST_PATTERNS if self._n_patterns is None else self._n_patterns
        values = values[::-1][:count]
        vectors = vectors.T[::-1][:count]
        patterns = np.einsum("k,ks,kt->kst", values, vectors, vectors)
        parts = np.concatenate([self._kernels, [_own_noise(common)], patterns])
        if self._n_patterns is not None:
            return parts
        n_certain = len(self._kernels) + 2
        expected = np.sum(vectors @ self._mixture(-1, common, parts[:n_certain]) * vectors, axis=1)
        stand_out = np.cumprod(values[1:] > _LEAST_PATTERN_RATIO * expected[1:])
        return parts[: n_certain + stand_out.sum()]

    def __call__(self, samples: Floats) -> Floats:
        n_layers = samples.shape[-1]
        shared = self._shared_parts(samples)
        covariances = np.empty_like(samples)
        finer: Floats = np.eye(n_layers)
        for band in reversed(range(len(samples))):
            count = self._counts[band]
            sample = samples[band]
            if band + 1 < len(samples):
                # The layers' levels may vary far more than any wave, so theirs is only raised.
                kept = count / (count + _FINER_WAVES) if band else 1
                sample = kept * sample + finer * _FINER_WAVES / (count + _FINER_WAVES)
            pattern = np.linalg.eigh(finer)[1][:, -1]
            own = [_unit(finer), _unit(np.outer(pattern, pattern)), _own_noise(finer)]
            centre = self._mixture(band, sample, np.concatenate([shared, own]))
            share = count / (count + _PRIOR_WAVES * n_layers) if self._n_patterns is None else 0
            finer = covariances[band] = _floored(share * sample + (1 - share) * centre)
        return covariances


def _first_spectrum(guess: Floats, bands: Bands, shrink: _Shrinkage) -> Spectrum:
    density = bands.first_density()
    waves = to_waves(guess).reshape(-1, guess.shape[-1])
    return Spectrum(bands, density, shrink(_sample_covariances(bands, waves, density)))


def find_spikes(values: Floats, gaps: Booleans, bands: Bands, layers: Layers) -> Booleans:
    """Return the lone values that neither their neighbours nor the other layers bear out."""
    guess = first_guess(values, (~gaps).astype(np.float32))
    shrink = _Shrinkage(bands.counts, layers, None)
    squares = _first_spectrum(guess, bands, shrink).power(-1)(guess) ** 2 * ~gaps
    for layer in range(values.shape[-1]):
        own = squares[..., layer]
        own /= np.median(own[~gaps[..., layer]]) / 0.455 or np.inf  # A squared normal's median.
    around = 25 * ndimage.uniform_filter(squares, (5, 5, 1), mode="constant")
    # A spike leaves residuals in the other layers too.
    rivals = np.maximum(around, squares.max(axis=2, keepdims=True))
    return squares > np.maximum(_SPIKE_DEVIATIONS**2, _SPIKE_SHARE * rivals)


def _data_weights(gaps: Booleans) -> Floats:
    """Return weights that are large where a layer and the others were seen, of mean square 1."""
    local = blur((~gaps).astype(np.float32), _WEIGHT_WIDTH).clip(0)
    squares = (local + _OTHERS_WEIGHT) * local.mean(axis=2, keepdims=True)
    return np.sqrt(squares / squares.mean(axis=(0, 1)))


def _weighted_waves(draw: Floats, spectrum: Spectrum, weights: Floats) -> Floats:
    """Return the draw's waves, a row each, after its whitened cells have been weighted."""
    waves = to_waves(draw)
    few = (spectrum.bands.counts < _FEWEST_TO_WEIGH)[spectrum.bands.numbers]
    unweighted = waves[few]
    white = to_cells(spectrum.power(-0.5).of_waves(waves))
    white *= weights
    waves = spectrum.power(0.5).of_waves(to_waves(white, white))
    waves[few] = unweighted
    return waves.reshape(-1, draw.shape[-1])


def estimate(
    values: Floats, gaps: Booleans, bands: Bands, layers: Layers, n_patterns: int | None, seed: int
) -> tuple[Spectrum, Floats]:
    """Return the spectrum of layers that each have an observation, and the last draw of them.

    With a number of patterns, each band's matrix is the mixture alone, and has that many.
    """
    generator = np.random.default_rng(seed)
    weights = _data_weights(gaps)
    # Weighted cells are worth fewer waves: this is their effective sample size.
    worth = np.mean(1 / np.mean(weights**4, axis=(0, 1)))
    counts = bands.counts * np.where(bands.counts < _FEWEST_TO_WEIGH, 1, worth)
    shrink = _Shrinkage(counts, layers, n_patterns)
    draw = first_guess(values, (~gaps).astype(np.float32))
    spectrum = _first_spectrum(draw, bands, shrink)
    kept = []
    for _ in range(_N_ROUNDS):
        noise = generator.standard_normal(values.shape, dtype=np.float32)
        draw = Posterior(spectrum, gaps).solve(draw, _DRAW_TOLERANCE, noise, _MOST_DRAW_STEPS)
        del noise
        waves = _weighted_waves(draw, spectrum, weights)
        density = _bend(bands, waves, spectrum)
        spectrum = Spectrum(bands, density, shrink(_sample_covariances(bands, waves, density)))
        del waves
        kept.append(spectrum.covariances)
    return replace(spectrum, covariances=np.mean(kept[-_N_AVERAGED:], axis=0)), draw


def with_other_layers(spectrum: Spectrum, layers: Layers, observed: Booleans) -> Spectrum:
    """Return the spectrum of all layers, from that of the ``observed`` ones.

    The others follow them as they would under each band's likeliest stationary covariance.
    """
    if observed.all():
        return spectrum
    kernels = layers.kernels(observed)
    own = np.ix_(observed, observed)
    covariances = []
    for covariance in spectrum.covariances:
        weights = mix(covariance, kernels[:, observed][:, :, observed], None, _EXTENSION_STEPS)
        stationary = np.tensordot(weights, kernels, 1)
        slopes = np.linalg.solve(stationary[own], stationary[observed]).T
        covariances.append(stationary + slopes @ (covariance - stationary[own]) @ slopes.T)
    return replace(spectrum, covariances=np.array(covariances))
