import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import spatialest
from spatialest import (
    BGLDownscaler,
    MRAGaussianProcess,
    NNRCMRegressor,
    SandwichSmoother,
    TrigInterpolator,
    WarpedRegressor,
)
from spatialest.datasets import make_climate, make_field, make_space_time
from spatialest.kernels import Matern
from spatialest.metrics import coverage, crps, crps_scorer

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
PLACES, FIELD = make_field(2400, Matern(1.0, 0.15), noise=0.05)
FIELD = FIELD - np.median(FIELD)
RAIN = 5 * np.maximum(FIELD, 0) ** 2
TRAIN = slice(500)
TEST = slice(500, None)
X = PLACES[TRAIN]
NEW = PLACES[TEST]


def rmse(predicted, truth):
    return np.sqrt(np.mean((np.asarray(predicted) - np.asarray(truth)) ** 2))


def fit_non_negative(estimator, X, y, new, truth):
    """Return the warped model, having checked it against the plain one."""
    plain = clone(estimator).fit(X, y)
    model = WarpedRegressor(estimator, bounds=(0, None)).fit(X, y)
    mean, std = model.predict(new, return_std=True)
    assert np.min(plain.predict_distribution(new).interval()[0]) < 0
    assert np.min(model.predict_distribution(new).quantile(0.001)) >= 0
    assert np.min(mean) >= 0
    assert np.isfinite(std).all()
    assert rmse(mean, truth) <= 1.05 * rmse(plain.predict(new), truth)
    assert crps_scorer(model, new, truth) > crps_scorer(plain, new, truth)
    return model


def assert_calibrated(chances, happened):
    """A clipped normal fails this, since it is never sure of a value on the bound."""
    # Over seeds, with 500 training rows, the error has a standard deviation of 0.05 in the middle
    # class and 0.035 in the last.
    for low, high, tolerance in ((0, 0.1, 0.04), (0.1, 0.9, 0.125), (0.9, 1, 0.06)):
        chosen = (chances >= low) & (chances <= high)
        assert chosen.sum() > 50
        assert happened[chosen].mean() == pytest.approx(chances[chosen].mean(), abs=tolerance)


@pytest.fixture(scope="module")
def rain_model():
    return WarpedRegressor(NNRCMRegressor(), bounds=(0, None)).fit(X, RAIN[TRAIN])


@pytest.mark.parametrize("kind", [MRAGaussianProcess, TrigInterpolator])
def test_rain_is_never_negative_and_its_chance_is_calibrated(kind):
    model = fit_non_negative(kind(), X, RAIN[TRAIN], NEW, RAIN[TEST])
    assert_calibrated(model.predict_distribution(NEW).cdf(0), RAIN[TEST] == 0)


def test_lognormal_heights_get_a_strong_transform_and_honest_intervals():
    heights = np.exp(FIELD)
    model = fit_non_negative(NNRCMRegressor(), X, heights[TRAIN], NEW, heights[TEST])
    assert model.warping_ in ("log", 0.25)
    assert coverage(heights[TEST], model.predict_distribution(NEW)) == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize("offset", [0, 6, 290])
def test_normal_values_get_the_plain_answer(offset):
    y = FIELD[TRAIN] + offset
    model = WarpedRegressor(NNRCMRegressor()).fit(X, y)
    assert model.warping_ is None
    assert_array_equal(model.predict(NEW), NNRCMRegressor().fit(X, y).predict(NEW))


def test_cloud_cover_has_a_point_mass_on_each_bound():
    cover = np.clip(50 + 70 * FIELD, 0, 100)
    model = WarpedRegressor(NNRCMRegressor(), bounds=(0, 100)).fit(X, cover[TRAIN])
    distribution = model.predict_distribution(NEW)
    assert_calibrated(distribution.cdf(0), cover[TEST] == 0)
    assert_calibrated(np.exp(distribution.log_density(100)), cover[TEST] == 100)


@pytest.mark.parametrize(
    ("warping", "forward"),
    [("log", np.log), ("sqrt", np.sqrt), (-0.5, lambda y: -(y**-0.5)), ("logit", special.logit)],
)
def test_a_named_warping_fits_that_transform(warping, forward):
    y = special.expit(FIELD[TRAIN])
    model = WarpedRegressor(TrigInterpolator(5), warping=warping).fit(X, y)
    assert model.warping_ == warping
    expected = TrigInterpolator(5).fit(X, forward(y)).predict(X)
    assert_allclose(forward(model.predict_distribution(X).quantile(0.5)), expected, atol=1e-6)


@pytest.mark.parametrize("include_noise", [True, False])
def test_draws_follow_the_distribution_and_are_joint(rain_model, include_noise):
    new = np.vstack([NEW[:40], NEW[:40] + 1e-3])
    draws = rain_model.sample_y(new, 3000, include_noise=include_noise)
    distribution = rain_model.predict_distribution(new, include_noise=include_noise)
    assert draws.min() == 0
    for threshold in (0, 1, 8):
        assert_allclose(np.mean(draws <= threshold, axis=1), distribution.cdf(threshold), atol=0.04)
    mean, std = rain_model.predict(new, return_std=True, include_noise=include_noise)
    assert_array_equal(mean, rain_model.predict(new))
    assert_allclose([distribution.mean, distribution.std], [mean, std], atol=2e-3)
    wettest = np.argmax(mean[:40])
    assert (np.corrcoef(draws[wettest], draws[wettest + 40])[0, 1] > 0.9) != include_noise


def test_units_change_nothing_else(rain_model):
    model = clone(rain_model).set_params(warping=rain_model.warping_, bounds=(7, None))
    model.fit(1e5 * X, 7 + RAIN[TRAIN] / 1e4)
    mean, std = model.predict(1e5 * NEW, return_std=True)
    expected = rain_model.predict(NEW, return_std=True)
    assert_allclose([(mean - 7) * 1e4, std * 1e4], expected, rtol=2e-3, atol=2e-3)


def test_grids_files_and_pickles_answer_in_the_user_s_units(rain_model, tmp_path):
    grid = spatialest.predict_grid(rain_model, resolution=0.1)
    cells = np.stack(np.meshgrid(grid.x, grid.y), axis=-1).reshape(-1, 2)
    expected = rain_model.predict(cells, return_std=True)
    assert_allclose([grid.value.values.ravel(), grid.value_std.values.ravel()], expected)
    spatialest.save(rain_model, tmp_path / "model")
    for copy in (spatialest.load(tmp_path / "model"), pickle.loads(pickle.dumps(rain_model))):
        assert_allclose(copy.predict(cells, return_std=True), expected)


def test_it_works_inside_and_around_scikit_learn_s_wrappers():
    y = np.exp(FIELD[TRAIN])
    warped = WarpedRegressor(TrigInterpolator(5), warping="log")
    expected = crps_scorer(clone(warped).fit(X, y), X, y)
    for model in (
        make_pipeline(StandardScaler(), warped),
        WarpedRegressor(make_pipeline(StandardScaler(), TrigInterpolator(5)), warping="log"),
        TransformedTargetRegressor(warped, transformer=StandardScaler(with_mean=False)),
    ):
        assert crps_scorer(model.fit(X, y), X, y) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("routing", [False, True])
def test_known_errors_are_transformed_and_follow_their_rows(routing):
    y = np.exp(FIELD[TRAIN])
    variance = (0.1 * y) ** 2
    y[::9] = np.nan
    with sklearn.config_context(enable_metadata_routing=routing):
        model = WarpedRegressor(NNRCMRegressor(), warping="log")
        found = cross_val_score(
            model,
            X,
            y,
            cv=[(np.arange(300), np.arange(300, 500))],
            scoring=lambda fitted, *_: fitted.estimator_.noise_,
            params={"noise_variance": variance},
        )
    expected = NNRCMRegressor().fit(X[:300], np.log(y[:300]), noise_variance=0.01).noise_
    assert_allclose(found, expected, rtol=1e-4)


def test_each_variable_has_its_own_transform_and_bounds():
    frame = pd.DataFrame({"temperature": FIELD + np.sin(9 * PLACES[:, 0]), "rain": RAIN})
    frame.loc[::3, "rain"] = np.nan
    model = WarpedRegressor(NNRCMRegressor(), bounds=[None, (0, None)]).fit(X, frame[TRAIN])
    assert model.warping_ == [None, "sqrt"]
    draws = model.sample_y(NEW[:50], 20)
    assert draws[:, 0].min() < draws[:, 1].min() == 0
    assert_calibrated(model.predict_distribution(NEW).cdf(0)[:, 1], RAIN[TEST] == 0)
    assert model.score(NEW, frame[["rain", "temperature"]][TEST]) > 0.75
    assert coverage(frame[TEST], model.predict_distribution(NEW)) > 0.9


def test_a_smoother_takes_times_and_labelled_values():
    data = make_space_time(200, 20, time_scale=6, shared_time_scale=6, length_scale=0.5)
    rain = np.maximum(data.y - np.median(data.y), 0).reshape(20, 200) ** 2
    places = data.X[:200, :2]
    times = 10.0 * np.arange(20)
    model = WarpedRegressor(SandwichSmoother(), bounds=(0, None)).fit(places[:150], rain.T[:150])
    plain = SandwichSmoother().fit(places[:150], rain.T[:150])
    assert plain.predict(places).min() < 0 <= model.predict(places).min()
    assert crps_scorer(model, places, rain.T) > 0.9 * crps_scorer(plain, places, rain.T)
    labelled = xr.DataArray(rain[:, :150], {"time": times}, ("time", "site"))
    for timed in (
        clone(model).fit(places[:150], labelled),
        clone(model).fit(places[:150], rain.T[:150], times=times),
    ):
        assert_allclose(
            timed.predict(places, times=[30.0]), model.predict(places)[:, 3:4], atol=1e-3
        )
    assert not hasattr(model, "sample_y")


def test_downscaled_rain_keeps_its_labels():
    climate = make_climate(12)

    def rain(table, coords):
        side = int(np.sqrt(len(coords)))
        axes = {"time": table.index.values, "lat": coords[::side, 1], "lon": coords[:side, 0]}
        values = np.maximum(table.to_numpy() - 16.5, 0).reshape(-1, side, side)
        return xr.DataArray(values, axes, tuple(axes), attrs={"units": "mm/day"})

    coarse = rain(climate.X - 1.5, climate.coarse_coords)
    fine = rain(climate.y, climate.fine_coords)
    model = fit_non_negative(BGLDownscaler(), coarse[:-24], fine[:-24], coarse[-24:], fine[-24:])
    assert model.score(coarse[-24:], fine[-24:].transpose("lon", "time", "lat")) > 0.8

    model.set_params(warping="sqrt").fit(coarse[:-24], fine[:-24].transpose("lat", "time", "lon"))
    predicted = model.predict(coarse[-24:] - 1e-6)
    assert predicted.units == "mm/day"
    assert rmse(predicted - fine[-24:], 0) < 0.2 * fine.std()
    assert model.sample_y(coarse[-2:], 3).dims == ("time", "lat", "lon", "sample")
    assert crps(fine[-24:], model.predict_distribution(coarse[-24:])) < 0.1 * fine.std()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": (0, None)}, "outside the bounds"),
        ({"bounds": (9, -9)}, "low below high"),
        ({"bounds": 0}, r"must be \(low, high\)"),
        ({"bounds": [(-9, 9), (-9, 9)]}, "2 pairs"),
        ({"warping": "log"}, "at least 0"),
        ({"warping": "logit"}, "between two bounds"),
        ({"warping": "boxcox"}, "warping must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        WarpedRegressor(NNRCMRegressor(), **arguments).fit(X, FIELD[TRAIN])


def test_fill_values_and_too_few_rows_give_warnings():
    model = WarpedRegressor(NNRCMRegressor(), warping="sqrt")
    model.set_params(estimator__outliers="keep")
    with pytest.warns(UserWarning, match="9999.*missing"):
        model.fit(X[:100], np.append(np.exp(FIELD[:99]), 9999))
    with pytest.warns(UserWarning, match="not calibrated"):
        model.fit(X[:25], RAIN[:25])


@pytest.mark.parametrize("warping", ["auto", "log", "logit"])
def test_a_dry_day_is_dry_everywhere(warping):
    model = WarpedRegressor(NNRCMRegressor(), warping=warping, bounds=(0, None))
    assert_allclose(model.fit(X[:99], np.zeros(99)).predict(NEW, return_std=True), 0, atol=1e-3)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_missing_value_of_r_gives_no_warning():
    X = np.random.default_rng(0).random((60, 2))
    y = np.exp(np.sin(4 * X[:, 0]) + X[:, 1])
    y.view(np.uint64)[0] = 0x7FF00000000007A2
    assert WarpedRegressor(TrigInterpolator(), warping="sqrt").fit(X, y).n_missing_ == 1
