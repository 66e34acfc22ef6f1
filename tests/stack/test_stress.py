"""Stacks under stress. Each test makes its own small input."""

import re

import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spatialest
from spatialest import StackImputer
from spatialest.datasets import make_cloudy_stack

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stack(n_days=6, shape=(16, 20), **options):
    """Cloudy days and their truth, on longitudes and latitudes."""
    data = make_cloudy_stack(n_days, shape, **options)
    lon, lat = 10 + 0.1 * np.arange(shape[1]), 50 + 0.1 * np.arange(shape[0])
    coords = {"lon": ("lon", lon, EAST), "lat": ("lat", lat, NORTH)}
    return [a.rename(x="lon", y="lat").assign_coords(coords) for a in (data.cloudy, data.truth)]


def in_gaps(mean, std, cloudy, truth):
    """The RMSE in the gaps, and the coverage of 95% intervals there."""
    gaps = np.isnan(np.asarray(cloudy))
    errors = (np.asarray(mean) - np.asarray(truth))[gaps]
    return np.sqrt(np.mean(errors**2)), np.mean(np.abs(errors) < 1.96 * np.asarray(std)[gaps])


def impute(cloudy):
    return StackImputer(n_jobs=1).fit_transform(cloudy, return_std=True)


@pytest.fixture
def large_inversions(monkeypatch):
    """A list that grows whenever NumPy inverts a matrix of 100 rows or more."""
    sizes = []

    def inv(matrix, original=np.linalg.inv):
        if np.shape(matrix)[-1] >= 100:
            sizes.append(np.shape(matrix)[-1])
        return original(matrix)

    monkeypatch.setattr(np.linalg, "inv", inv)
    return sizes


def test_a_tile_under_cloud_follows_the_rest_of_its_day():
    """A day is 8 K warmer, and cloud covers one tile."""
    data = make_cloudy_stack(5, (300, 1100), cloud_fraction=0.02)
    cloudy, truth = data.cloudy, data.truth
    cloudy[3] += 8
    truth[3] += 8
    cloudy[3, :, 400:] = np.nan
    mean, _ = impute(cloudy)
    assert abs((mean - truth)[3, :, 800:].mean()) < 3


def test_warped_stacks_do_not_depend_on_the_joblib_backend():
    """A stack is filled with a logarithm in worker processes."""
    cloudy = np.exp((stack(4)[0] - 280) / 5).rename("chlorophyll")
    with joblib.parallel_config("loky", n_jobs=2):
        filled = spatialest.fill(cloudy, warping="log")["chlorophyll"]
    np.testing.assert_allclose(filled.where(cloudy.notnull()), cloudy, rtol=1e-5)


def test_days_that_are_listed_twice_keep_honest_intervals():
    """Every day is in the stack twice."""
    cloudy, truth = (a[np.repeat(np.arange(10), 2)] for a in stack(10, (24, 30)))
    try:
        mean, std = impute(cloudy)
    except ValueError as error:
        assert re.search("twice|repeat|same|identical|duplicate", str(error))
        return
    assert in_gaps(mean, std, cloudy, truth)[1] > 0.85


def test_a_long_record_of_few_images_is_fitted_to_them():
    """Twelve images lie on a daily axis of 2,000 steps."""
    cloudy, truth = stack(12, (10, 10))
    days = pd.date_range("2000-01-01", periods=2000)
    cloudy["time"] = days[np.arange(12) * 160 + 37]
    errors = []
    for history in (cloudy, cloudy.reindex(time=days)):
        mean, std = StackImputer(n_jobs=1).fit(history).transform(cloudy, return_std=True)
        errors.append(in_gaps(mean, std, cloudy, truth)[0])
    assert errors[1] < 1.3 * errors[0]


def test_new_days_in_other_units_are_converted_or_refused():
    """An imputer of kelvins is given days in degC."""
    cloudy, _ = stack(8)
    imputer = StackImputer(n_jobs=1).fit(cloudy[:6])
    new = (cloudy[6] * np.nan).assign_attrs(units="degC")
    try:
        mean = imputer.transform(new)
    except ValueError as error:
        assert "units" in str(error)
        return
    assert mean.attrs["units"] == "K" or mean.max() < 60


def test_images_of_another_shape_are_refused():
    """An imputer of 16 x 20 images is given 20 x 16 ones."""
    values = stack()[0].values
    imputer = StackImputer(n_jobs=1).fit(values)
    with pytest.raises(ValueError, match=r"shape|20"):
        imputer.transform(values.transpose(0, 2, 1))


def test_a_fitted_day_is_filled_alike_after_a_tiny_change():
    """Fitted days come back 0.00001 K warmer."""
    cloudy = stack(10, (24, 30))[0].astype(float)
    imputer = StackImputer(n_jobs=1).fit(cloudy)
    assert abs(imputer.transform(cloudy + 1e-5) - imputer.transform(cloudy)).max() < 0.1


def test_a_lost_day_of_hourly_images_keeps_honest_intervals():
    """Hourly images have a daily cycle, and one day is lost."""
    cloudy, truth = stack(120, (5, 6), cloud_fraction=0.1)
    cycle = xr.DataArray(10 * np.sin(np.arange(120) * np.pi / 12), dims="time")
    hours = pd.date_range("2021-06-01", periods=120, freq="h")
    cloudy, truth = ((a + cycle).assign_coords(time=hours) for a in (cloudy, truth))
    cloudy[52:76] = np.nan
    mean, std = impute(cloudy)
    assert in_gaps(*(a[52:76] for a in (mean, std, cloudy, truth)))[1] > 0.85


def test_deviations_scale_with_the_units_when_the_clearest_day_is_zero():
    """A clear day is all zeros, and the units are tiny."""
    cloudy = stack()[0].astype(float) - 290
    cloudy[3] = 0
    np.testing.assert_allclose(impute(cloudy * 1e-10)[1] * 1e10, impute(cloudy)[1], rtol=0.2)


def test_a_stack_of_one_row_keeps_its_pixels():
    """A stack is one pixel high."""
    cloudy = stack()[0][:, 5:6]
    filled = spatialest.fill(cloudy)["temperature"]
    np.testing.assert_allclose(filled.where(cloudy.notnull()), cloudy, rtol=1e-6)


def test_each_cloudy_day_does_not_invert_the_whole_history(large_inversions):
    """Every other new day is all cloud."""
    cloudy = stack(160, (4, 5), cloud_fraction=0.1)[0]
    imputer = StackImputer(n_patterns=2, n_jobs=1).fit(cloudy[:120])
    cloudy[120::2] = np.nan
    large_inversions.clear()
    imputer.transform(cloudy[120:])
    assert len(large_inversions) < 20


def test_an_imputer_with_a_dataset_of_covariates_can_be_saved():
    """covariates is a Dataset."""
    cloudy, truth = stack()
    covariates = truth[0].drop_vars("time").to_dataset(name="elevation")
    imputer = StackImputer(covariates=covariates, n_jobs=1).fit(cloudy)
    spatialest.save(imputer, "model")
    xr.testing.assert_equal(spatialest.load("model").transform(cloudy), imputer.transform(cloudy))


def test_fill_keeps_observed_pixels_outside_where():
    """fill gets an imputer with a mask."""
    cloudy = stack()[0]
    filled = spatialest.fill(cloudy, StackImputer(where=np.indices((16, 20))[0] >= 6, n_jobs=1))
    assert not ((filled["temperature_flag"] == 1) & filled["temperature"].isnull()).any()
