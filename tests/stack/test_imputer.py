"""StackImputer as users meet it."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import spatialest
from spatialest import MRAGaussianProcess, NNRCMRegressor, StackImputer, TrigInterpolator
from spatialest.datasets import make_cloudy_stack
from spatialest.kernels import Matern

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SHAPE = (36, 44)
LAND = make_cloudy_stack(10, SHAPE)
SEA = make_cloudy_stack(10, SHAPE, n_patterns=0, persistence=0.9)
PLACES = np.indices(SHAPE, dtype=float)[::-1].reshape(2, -1).T


@pytest.fixture(scope="module")
def fitted():
    return StackImputer().fit(LAND.cloudy[:-1])


def rmse(mean, truth, cloudy):
    gaps = np.isnan(np.asarray(cloudy))
    return np.sqrt(np.mean((np.asarray(mean) - np.asarray(truth))[gaps] ** 2))


def coverage(mean, std, truth, cloudy):
    return float(np.mean((abs(mean - truth) < 1.96 * std).values[np.isnan(cloudy.values)]))


def alone(image):
    return spatialest.fill(image).temperature


@parametrize_with_checks([StackImputer(n_jobs=1)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_land_is_filled_from_patterns_that_are_recovered(fitted):
    cloudy = LAND.cloudy[:-1]
    mean, std = fitted.transform(cloudy, return_std=True)
    assert_array_equal(mean.values[cloudy.notnull()], cloudy.values[cloudy.notnull()])
    assert 0.91 < coverage(mean, std, LAND.truth[:-1], cloudy) < 0.985
    one_day = (LAND.truth[4], cloudy[4])
    assert rmse(mean[4], *one_day) < 0.4 * rmse(alone(cloudy[4]), *one_day)
    assert fitted.patterns_.dims == ("pattern", "y", "x")
    assert np.corrcoef(fitted.patterns_[0].values.ravel(), LAND.patterns[0].ravel())[0, 1] > 0.85


def test_the_sea_is_filled_from_adjacent_days():
    mean, std = StackImputer().fit_transform(SEA.cloudy, return_std=True)
    separately = xr.concat([alone(image) for image in SEA.cloudy[3:6]], "time")
    days = (SEA.truth[3:6], SEA.cloudy[3:6])
    assert rmse(mean[3:6], *days) < 0.8 * rmse(separately, *days)
    assert 0.91 < coverage(mean, std, SEA.truth, SEA.cloudy) < 0.985


def test_a_saved_imputer_fills_a_new_day_in_any_orientation(fitted, tmp_path):
    today = LAND.cloudy[-1]
    mean, std = fitted.transform(today, return_std=True)
    assert mean.dims == today.dims
    assert rmse(mean, LAND.truth[-1], today) < 0.4 * rmse(alone(today), LAND.truth[-1], today)
    assert (fitted.transform(today, return_std=True, include_noise=False)[1] < std).all()
    spatialest.save(fitted, tmp_path / "imputer")
    for copy in (spatialest.load(tmp_path / "imputer"), pickle.loads(pickle.dumps(fitted))):
        xr.testing.assert_identical(copy.transform(today), mean)
    xr.testing.assert_identical(fitted.transform(today[::-1].T), mean[::-1].T)


def test_form_order_units_and_workers_change_nothing(fitted):
    cloudy = LAND.cloudy[:-1]
    expected = fitted.transform(cloudy).values
    shuffled = np.random.default_rng(0).permutation(9)
    table = pd.DataFrame(cloudy.values.reshape(9, -1), cloudy.time.values).iloc[shuffled]
    before = table.copy()
    filled = StackImputer(coords=PLACES, n_jobs=1).fit_transform(table)
    pd.testing.assert_frame_equal(table, before)
    assert_allclose(filled.to_numpy().reshape(expected.shape), expected[shuffled], atol=1e-3)
    masked = np.ma.masked_invalid(1e-6 * (cloudy.values.astype(float) - 273))
    filled = StackImputer().fit_transform(masked, times=cloudy.time.values)
    assert_allclose(1e6 * filled + 273, expected, atol=0.02)


def test_wholly_cloudy_days_and_pixels_never_seen_are_filled_with_wider_deviations():
    cloudy = LAND.cloudy.copy()
    cloudy[5] = np.nan
    cloudy[:, 10:18, 10:18] = np.nan
    mean, std = StackImputer().fit_transform(cloudy, return_std=True)
    assert mean.notnull().all()
    assert rmse(mean[5], LAND.truth[5], cloudy[5]) < 0.8 * LAND.truth[5].std()
    assert coverage(mean[5], std[5], LAND.truth[5], cloudy[5]) > 0.85
    hole = (slice(None), slice(10, 18), slice(10, 18))
    assert coverage(mean[hole], std[hole], LAND.truth[hole], cloudy[hole]) > 0.85
    assert std[2, 14, 14] > 2 * std[2].where(LAND.cloudy[2].isnull()).median()


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_cloudy_day_years_later_follows_its_season(calendar):
    months = xr.date_range("2001-01-01", periods=30, freq="MS", calendar=calendar, use_cftime=True)
    later = xr.date_range("2011-07-01", periods=1, calendar=calendar, use_cftime=True)
    stack = make_cloudy_stack(31, (16, 20)).cloudy.assign_coords(time=[*months, *later])
    stack = stack - stack.mean(("y", "x")) - 10 * np.cos(2 * np.pi * (stack.time.dt.month - 1) / 12)
    stack[-1] = np.nan
    assert float(StackImputer().fit_transform(stack)[-1].mean()) == pytest.approx(10, abs=1)


@pytest.mark.parametrize("n_days", [2, 3])
def test_a_few_days_already_beat_one(n_days):
    data = make_cloudy_stack(n_days, (60, 70), n_patterns=1)
    mean, std = StackImputer().fit_transform(data.cloudy, return_std=True)
    first = (data.truth[0], data.cloudy[0])
    assert rmse(mean[0], *first) < 0.85 * rmse(alone(data.cloudy[0]), *first)
    assert 0.88 < coverage(mean, std, data.truth, data.cloudy) < 0.99


def test_one_day_is_filled_about_as_well_as_by_the_mra():
    data = make_cloudy_stack(1, (80, 100))
    mean, std = StackImputer().fit_transform(data.cloudy[0], return_std=True)
    day = (data.truth[0], data.cloudy[0])
    assert rmse(mean, *day) < 1.05 * rmse(alone(data.cloudy[0]), *day)
    assert 0.9 < coverage(mean, std, *day) < 0.99


def test_a_second_pattern_is_found_in_a_small_image():
    data = make_cloudy_stack(30, (12, 12))
    errors = [
        rmse(StackImputer(n_patterns=count).fit_transform(data.cloudy), data.truth, data.cloudy)
        for count in ("auto", 2, 1)
    ]
    assert errors[0] < 1.05 * errors[1] < 0.9 * errors[2]


def test_a_mask_leaves_pixels_out_and_a_covariate_fills_those_never_seen():
    elevation = LAND.truth[0].copy(data=LAND.patterns[0]).drop_vars("time")
    cloudy = LAND.cloudy.copy()
    cloudy[:, 10:20, 10:20] = np.nan
    inside = elevation.y < 30
    imputer = StackImputer(where=inside.broadcast_like(elevation)[::-1])
    plain, std = imputer.fit_transform(cloudy, return_std=True)
    assert_array_equal(plain[:, 30:], cloudy[:, 30:])
    assert std[:, 30:].isnull().all()
    assert plain[:, :30].notnull().all()
    imputer.set_params(covariates={"elevation": elevation.where(inside)[::-1].T})
    hole = (slice(None), slice(10, 20), slice(10, 20))
    errors = [
        rmse(mean[hole], LAND.truth[hole], cloudy[hole])
        for mean in (imputer.fit_transform(cloudy), plain)
    ]
    assert errors[0] < 0.7 * errors[1]


@pytest.mark.parametrize(
    "estimator", [NNRCMRegressor(), TrigInterpolator(), make_pipeline(MRAGaussianProcess(Matern()))]
)
def test_the_users_estimator_kriges_the_residual_on_the_sphere(estimator):
    cloudy = LAND.cloudy[:4].rename(x="lon", y="lat")
    cloudy = cloudy.assign_coords(lon=179 + np.arange(44) / 20, lat=np.arange(36) / 20)
    mean = StackImputer(estimator).fit_transform(cloudy)
    default = StackImputer().fit_transform(cloudy)
    assert not np.allclose(mean, default)
    assert rmse(mean, LAND.truth[:4], cloudy) < 1.3 * rmse(default, LAND.truth[:4], cloudy)


def test_a_search_prefers_patterns_on_land():
    search = GridSearchCV(StackImputer(), {"n_patterns": [0, 2]}, cv=2, error_score="raise")
    assert search.fit(LAND.cloudy.values).best_estimator_.n_patterns_ == 2


def test_a_constant_stack_stays_constant():
    mean, std = StackImputer().fit_transform(LAND.cloudy[:3] * 0 + 5, return_std=True)
    assert_allclose(mean, 5, atol=1e-5)
    assert std.max() < 1e-3


@pytest.mark.parametrize(
    ("options", "X", "cause"),
    [
        ({}, LAND.cloudy * np.nan, "no observed value"),
        ({}, LAND.cloudy.fillna(np.inf), "infinite"),
        ({}, LAND.cloudy.expand_dims(depth=2), "depth"),
        ({"n_patterns": -1}, LAND.cloudy, "n_patterns"),
        ({"estimator": Ridge()}, LAND.cloudy, "standard deviations"),
        ({"where": "sea"}, LAND.cloudy, "longitudes"),
        ({"where": np.zeros(SHAPE)}, LAND.cloudy, "No pixel"),
        ({"where": np.ones(SHAPE[::-1])}, LAND.cloudy, "shape"),
        ({"covariates": LAND.cloudy[0]}, LAND.cloudy, "missing at"),
        ({"covariates": LAND.cloudy[0].fillna(-9999)}, LAND.cloudy, "-9999"),
        ({"coords": PLACES[1:]}, LAND.cloudy.values, "coords"),
    ],
)
def test_bad_input_is_named(options, X, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        StackImputer(**options).fit(X)


def test_new_input_must_match_the_fit(fitted):
    with pytest.raises(ValueError, match="lacks some"):
        fitted.transform(LAND.cloudy[-1, 1:])
    with pytest.raises(ValueError, match="time coordinate"):
        fitted.transform(LAND.cloudy[-1].drop_vars("time"))
    with pytest.warns(UserWarning, match="-9999"):
        fitted.transform(LAND.cloudy[-1].fillna(-9999))
