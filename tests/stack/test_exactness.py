"""The transforms, the solver, the variances and the draws, against a dense Gaussian process."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, ndimage, stats

from spatialest.stack import _posterior
from spatialest.stack._block import Block, keyed_noise
from spatialest.stack._calibration import Calibration
from spatialest.stack._cosines import to_cells, to_waves
from spatialest.stack._estimation import estimate, find_spikes
from spatialest.stack._kernels import Layers, mix
from spatialest.stack._posterior import Posterior
from spatialest.stack._spectrum import Bands, Spectrum
from spatialest.stack._variance import finest_variances

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
QUICK = settings(derandomize=True, deadline=None, max_examples=40, database=None)


def days(count):
    return Layers(np.arange(count, dtype=float)[:, None])


def known_spectrum(shape, pattern=1.0, noise=0.0):
    """A pattern, weather whose memory is longer at large scales, and nearly white noise."""
    bands = Bands.of(shape)
    density = bands.first_density()
    lags = np.abs(np.subtract.outer(*[np.arange(shape[2])] * 2))
    loadings = np.linspace(0.7, 1.3, shape[2])
    covariances = []
    for members, memory in zip(
        bands.members, np.linspace(0.9, 0.5, len(bands.members)), strict=True
    ):
        white = noise / density.ravel()[members].mean() * np.eye(shape[2])
        covariances.append(memory**lags + pattern * np.outer(loadings, loadings) + white)
    return Spectrum(bands, density, np.array(covariances))


def dense_covariance(spectrum):
    """Of the flattened (row, column, layer), from the cosines' own formula."""
    axes = []
    for n in spectrum.density.shape:
        waves = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(n)) / n)
        axes.append(waves / np.linalg.norm(waves, axis=0))
    basis = np.kron(*axes)
    total = 0
    for band, matrix in enumerate(spectrum.covariances):
        density = (spectrum.density * (spectrum.bands.numbers == band)).ravel()
        total = total + np.kron(basis * density @ basis.T, matrix)
    return total


def dense_posterior(spectrum, values, gaps):
    covariance = dense_covariance(spectrum)
    gaps = gaps.ravel()
    slopes = np.linalg.solve(covariance[~gaps][:, ~gaps], covariance[~gaps][:, gaps]).T
    rest = covariance[gaps][:, gaps] - slopes @ covariance[~gaps][:, gaps]
    return slopes @ values.ravel()[~gaps], rest


def simulated(spectrum, seed=0, share=0.4, width=2.0):
    generator = np.random.default_rng(seed)
    shape = (*spectrum.density.shape, len(spectrum.covariances[0]))
    values = spectrum.power(0.5)(generator.standard_normal(shape, dtype=np.float32))
    cover = ndimage.gaussian_filter(generator.standard_normal(shape), (width, width, 0))
    return values, cover < np.quantile(cover, share)


@QUICK
@given(st.integers(1, 70), st.integers(1, 40), st.integers(1, 40))
def test_the_transforms_are_scipys(n_rows, n_columns, n_layers):
    values = np.random.default_rng(0).standard_normal((n_rows, n_columns, n_layers), dtype="f4")
    before = values.copy()
    expected = fft.dctn(values.astype(float), axes=(0, 1), norm="ortho")
    assert_allclose(to_waves(values), expected, atol=1e-5)
    assert_array_equal(values, before)
    assert_allclose(to_cells(expected.astype("f4")), values, atol=1e-5)


@QUICK
@given(st.integers(1, 7), st.integers(1, 6), st.integers(1, 35))
def test_a_filter_multiplies_by_the_dense_covariance(n_rows, n_columns, n_layers):
    spectrum = known_spectrum((n_rows, n_columns, n_layers))
    values = simulated(spectrum)[0]
    expected = dense_covariance(spectrum) @ values.ravel()
    assert_allclose(spectrum.power(1)(values).ravel(), expected, atol=1e-5 * abs(expected).max())


@QUICK
@given(st.integers(1, 12), st.integers(2, 11), st.integers(1, 7), st.sampled_from([0.0, 300.0]))
def test_the_mean_is_that_of_the_dense_process(n_rows, n_columns, n_layers, pattern):
    spectrum = known_spectrum((n_rows, n_columns, n_layers), pattern)
    values, gaps = simulated(spectrum)
    gaps[:, 0] = True
    mean, covariance = dense_posterior(spectrum, values, gaps)
    found = Posterior(spectrum, gaps).solve(values * ~gaps, 1e-4)
    assert_array_equal(found[~gaps], values[~gaps])
    assert (abs(found[gaps] - mean) < 0.02 * np.sqrt(np.diag(covariance))).all()


def test_a_strong_pattern_in_unseen_cells_takes_few_steps(monkeypatch):
    spectrum = known_spectrum((30, 30, 12), pattern=100.0)
    values, gaps = simulated(spectrum)
    gaps[:, :8] = True
    exact = Posterior(spectrum, gaps).solve(values * ~gaps, 1e-4)

    def error():
        return np.std(Posterior(spectrum, gaps).solve(values * ~gaps, 0, most_steps=25) - exact)

    with_term = error()
    monkeypatch.setattr(_posterior, "_MOST_PATTERNS", 1)
    monkeypatch.setattr(Spectrum, "leading_patterns", lambda self: (np.ones(1), np.ones((12, 1))))
    assert with_term < 0.3 * error()


@pytest.fixture(scope="module")
def small():
    """A block with an empty layer and a hole that no layer saw, and its dense posterior."""
    spectrum = known_spectrum((16, 20, 6), noise=1.0)
    values, gaps = simulated(spectrum)
    gaps[..., 3] = True
    gaps[2:6, 3:7] = True
    block = Block(spectrum, values, gaps, 0.0, 1.0)
    return block, *dense_posterior(spectrum, values, gaps)


def test_empty_layers_have_the_dense_mean(small):
    block, mean, covariance = small
    found = block._solve(block.completed * ~block.gaps)[block.gaps]
    assert (abs(found - mean) < 0.1 * np.sqrt(np.diag(covariance))).all()


def test_the_variances_are_near_the_dense_ones(small):
    block, _, covariance = small
    errors = np.log(block.drawn_variances(0)[block.gaps] / np.diag(covariance)) / 2
    assert abs(errors.mean()) < 0.05
    assert errors.std() < 0.12


def test_the_variances_beside_a_wide_unseen_region_are_near_the_dense_ones():
    spectrum = known_spectrum((24, 32, 3), pattern=3.0)
    gaps = np.zeros((24, 32, 3), dtype=bool)
    gaps[:, 12:] = True
    exact = np.diag(dense_posterior(spectrum, np.zeros(gaps.shape), gaps)[1]).reshape(24, 20, 3)
    found = sum(Block(spectrum, np.zeros(gaps.shape), gaps, 0.0, 1.0).variances)[:, 12:]
    assert_allclose(np.sqrt(found / exact).mean(axis=(0, 2))[:8], 1, atol=0.35)


def test_a_lone_cells_variances_are_exact():
    spectrum = known_spectrum((32, 32, 3))
    gaps = np.zeros((32, 32, 3), dtype=bool)
    gaps[15, 15, [0, 2]] = True
    covariance = dense_posterior(spectrum, np.zeros(gaps.shape), gaps)[1]
    assert_allclose(finest_variances(spectrum, gaps)[gaps], np.diag(covariance), rtol=0.05)


@pytest.mark.parametrize("of_field", [False, True])
def test_draws_have_the_dense_covariance(small, of_field):
    block, _, covariance = small
    if of_field:
        noise = np.broadcast_to(block.spectrum.noise(), block.gaps.shape)[block.gaps]
        assert noise.mean() > 0.1 * np.median(np.diag(covariance))
        covariance = covariance - np.diag(noise)
    draws = []
    for white in np.random.default_rng(0).standard_normal((400, 2, *block.gaps.shape), dtype="f4"):
        draw = block.draw(white[0])
        draws.append((block.without_noise(draw, white[1]) if of_field else draw)[block.gaps])
    ratios = np.var(draws, axis=0) / np.diag(covariance)
    assert abs(ratios.mean() - 1) < 0.04
    assert ratios.std() < 0.09
    layers = np.nonzero(block.gaps)[2]
    for weights in (layers >= 0, layers == 2, layers == 3):
        expected = weights @ covariance @ weights
        assert np.var(np.array(draws) @ weights) == pytest.approx(expected, rel=0.25)


def test_keyed_noise_is_white_and_depends_on_the_keys_alone():
    noise = keyed_noise(np.arange(-2000, 2000), np.arange(20), 5)
    assert stats.kstest(noise.ravel(), "norm").pvalue > 0.01
    shifted = [noise[1:, 1:], noise[:-1, 1:], noise[1:, :-1], noise[:-1, :-1]]
    assert_allclose(np.corrcoef([each.ravel() for each in shifted]), np.eye(4), atol=0.015)
    assert_array_equal(keyed_noise(np.array([3]), np.array([7]), 5), noise[2003, 7])
    assert not np.allclose(keyed_noise(np.arange(-2000, 2000), np.arange(20), 6), noise)


def test_a_mixture_is_recovered():
    kernels = days(12).kernels(np.ones(12, dtype=bool))[:3]
    assert_allclose(
        mix(np.tensordot([0.5, 2, 1], kernels, 1), kernels, None, 300), [0.5, 2, 1], 0.02
    )


@pytest.mark.parametrize("unseen", [0, 56])
def test_known_matrices_are_recovered(unseen):
    """Plain EM is far from them when most cells were never seen."""
    spectrum = known_spectrum((90, 80, 6))
    values, gaps = simulated(spectrum, width=4)
    gaps[:, :unseen] = True
    found = estimate(values * ~gaps, gaps, spectrum.bands, days(6), None, 0)[0]
    for band in range(-3, 0):
        ratios = np.linalg.eigvals(found.precisions[band] @ spectrum.covariances[band]).real
        assert abs(np.log(ratios)).max() < (0.6 if unseen else 0.3)


def test_a_direction_and_the_noise_are_recovered():
    generator = np.random.default_rng(0)
    field = ndimage.gaussian_filter(generator.standard_normal((100, 100, 8)), (5, 1.5, 0))
    values = (field / field.std() + 0.2 * generator.standard_normal(field.shape)).astype("f4")
    gaps = simulated(known_spectrum(values.shape), share=0.2)[1]
    found = estimate(values * ~gaps, gaps, Bands.of(values.shape), days(8), None, 0)[0]
    assert_allclose(found.noise(), 0.04, rtol=0.2)
    assert found.density[0, 30] > 5 * found.density[30, 0]


def test_no_band_of_a_single_layer_vanishes():
    values = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((60, 60, 1)), 1)
    gaps = simulated(known_spectrum(values.shape), width=5)[1]
    block = Block.fit(np.where(gaps, np.nan, values), 1.0, days(1), None, 0, (0, 1))
    assert np.diff(np.log(block.spectrum.covariances[:, 0, 0])).max() < 2


def test_spikes_are_found_but_not_a_front_or_a_hot_spot_that_persists():
    spectrum = known_spectrum((40, 40, 8))
    values, gaps = simulated(spectrum, share=0.1)
    values[:, 20:, 2] += 50
    values[10, 10] += 100
    spikes = np.zeros_like(gaps)
    spikes[[5, 30], [30, 8], [1, 4]] = True
    gaps &= ~spikes
    values[spikes] += 60
    assert_array_equal(find_spikes(values * ~gaps, gaps, spectrum.bands, days(8)), spikes)


def test_a_calibration_is_recovered():
    generator = np.random.default_rng(0)
    features = generator.standard_normal((4, 50_000))
    variances = generator.uniform(1, 3, 50_000)
    true = np.array([-1.0, 0.2, 0.9, 0.0, 0.4])
    errors = generator.normal(0, np.sqrt(variances * np.exp(true[0] + true[1:] @ features)))
    assert_allclose(Calibration.fit(errors, variances, features).coefficients, true, atol=0.04)
