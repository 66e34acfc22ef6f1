"""Draws, warping and bounds."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import spatialest
from spatialest import StackImputer
from spatialest.datasets import make_cloudy_stack
from spatialest.stack import _tiles, _windows

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SEA = make_cloudy_stack(10, (30, 36), n_patterns=0, persistence=0.8)
GAPS = SEA.cloudy.isnull()


def rmse(mean, truth):
    return float(np.sqrt(((mean - truth) ** 2).where(GAPS).mean()))


def assert_agreement(imputer, cloudy, include_noise, n_samples=40):
    """Return the draws, less the mean and over the deviation."""
    mean, std = imputer.transform(cloudy, return_std=True, include_noise=include_noise)
    scores = (imputer.sample(cloudy, n_samples, include_noise=include_noise) - mean) / std
    for part in (cloudy.isnull(), cloudy.notnull()):
        assert abs(scores.where(part).mean()) < 0.1
        assert float(np.sqrt((scores**2).where(part).mean())) == pytest.approx(1, abs=0.1)
    return scores


@pytest.mark.parametrize("include_noise", [False, True])
def test_draws_agree_with_the_mean_and_the_deviation(include_noise):
    cloudy = SEA.cloudy.copy()
    cloudy[4] = np.nan
    scores = assert_agreement(StackImputer().fit(cloudy), cloudy, include_noise)
    assert np.quantile(abs(np.log(scores.std("draw"))), 0.95) < 0.35


def test_draws_are_laid_out_as_x_and_follow_the_seed():
    imputer = StackImputer(where=SEA.cloudy.x > 3).fit(SEA.cloudy)
    day = SEA.cloudy[3, ::-1].T
    draws = imputer.sample(day, 3)
    assert (draws.dims, draws.units) == (("x", "y", "draw"), "K")
    assert_array_equal(draws.y, day.y)
    assert_array_equal(draws[:4, :, 1], day[:4])
    assert_array_equal(imputer.sample(day, 1)[..., 0], draws[..., 0])
    assert not np.allclose(imputer.sample(day, 1, random_state=1)[4:, :, 0], draws[4:, :, 0])
    table = SEA.cloudy.values.reshape(10, -1)[:, :50]
    assert StackImputer().fit(table).sample(table, 2).shape == (10, 50, 2)
    with pytest.raises(ValueError, match="n_samples"):
        imputer.sample(day, 0)


def test_draws_give_an_error_bar_on_a_regional_mean():
    data = make_cloudy_stack(30, (32, 32), n_patterns=0, cloud_fraction=0.6)
    draws = StackImputer().fit(data.cloudy).sample(data.cloudy, 24).coarsen(y=16, x=16).mean()
    scores = (draws.mean("draw") - data.truth.coarsen(y=16, x=16).mean()) / draws.std("draw")
    assert 0.7 < np.sqrt((scores**2).mean()) < 1.4


def test_draws_are_joint_across_tiles_and_windows(monkeypatch):
    monkeypatch.setattr(_tiles, "MOST_CELLS", 1500)
    monkeypatch.setattr(_windows, "MOST_LAYERS", 32)
    cloudy = make_cloudy_stack(
        34, (16, 120), n_patterns=0, persistence=0.9, cloud_fraction=0.2
    ).cloudy
    cloudy[8:15, 4:12, 35:85] = np.nan
    imputer = StackImputer().fit(cloudy)
    assert len(imputer._fitted.pixels.sheets[0].tiles) == 2
    scores = assert_agreement(imputer, cloudy, False, 16)[8:15, 6:10, 40:80]
    assert abs(np.log(scores.std(("time", "y", "draw")))).max() < 0.3
    for dim, most in (("x", 0.8), ("time", 1.0)):
        others = set(scores.dims) - {dim}
        assert np.sqrt((scores.diff(dim) ** 2).mean(others)).max() < most


def test_deviations_follow_the_local_roughness():
    data = make_cloudy_stack(10, (40, 60), n_patterns=0)
    gain = xr.where(data.truth.x < 30, 0.3, 1.0)
    cloudy, truth = ((a - data.truth.mean(("y", "x"))) * gain for a in (data.cloudy, data.truth))
    mean, std = StackImputer().fit_transform(cloudy, return_std=True)
    for side in (slice(0, 25), slice(35, 60)):
        covered = (abs(mean - truth) < 1.96 * std).where(cloudy.isnull())
        assert 0.9 < covered[..., side].mean() < 0.985


def test_spikes_do_not_spread():
    spiky = SEA.cloudy + 40 * (np.random.default_rng(0).random(GAPS.shape) < 0.002)
    mean = StackImputer().fit_transform(spiky)
    assert_array_equal(mean.where(~GAPS), spiky)
    assert rmse(mean, SEA.truth) < 1.15 * rmse(StackImputer().fit_transform(SEA.cloudy), SEA.truth)


def test_skewed_values_get_a_transform_that_is_saved(tmp_path):
    cloudy, truth = (np.exp(1.5 * (each - 295)) for each in (SEA.cloudy, SEA.truth))
    imputer = StackImputer().fit(cloudy)
    assert imputer.warping_ in ("log", 0.25)
    mean = imputer.transform(cloudy)
    assert rmse(mean, truth) < 0.9 * rmse(StackImputer(warping=None).fit_transform(cloudy), truth)
    assert_agreement(StackImputer(warping="log").fit(cloudy), cloudy, True)
    assert imputer.sample(cloudy, 3).min() > 0
    assert_allclose(spatialest.fill(cloudy).temperature, mean, rtol=1e-3)
    spatialest.save(imputer, tmp_path / "imputer")
    assert_array_equal(spatialest.load(tmp_path / "imputer").transform(cloudy), mean)
    assert StackImputer().fit(SEA.cloudy).warping_ is None


def test_bounds_hold_for_means_and_draws():
    cloudy = (0.5 + 0.2 * (SEA.cloudy - 295)).clip(0.3, 0.8)
    imputer = StackImputer(bounds=(0.3, 0.8)).fit(cloudy)
    for result in (imputer.transform(cloudy), imputer.sample(cloudy, 4)):
        assert np.float32(0.3) <= result.min() < result.max() <= np.float32(0.8)
    assert spatialest.fill(cloudy, imputer).warping.endswith("from 0.3 to 0.8.")
    with pytest.raises(ValueError, match="not both"):
        spatialest.fill(cloudy, imputer, bounds=(0, 1))
    with pytest.raises(ValueError, match="outside the bounds"):
        StackImputer(bounds=(0.5, None)).fit(cloudy)
