"""Small objects that between them hold every class that a saved model or a pickle can name.

Only public names are used, so that this file runs on the release that records a format as well
as on today's code. Add examples freely, but change none: old fixtures are compared with them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.gaussian_process import kernels as sklearn_kernels
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import spatialest
from spatialest import datasets
from spatialest.distributions import Normal, Samples, StudentT
from spatialest.executors import JoblibExecutor, MPIExecutor
from spatialest.io import Scene
from spatialest.kernels import Matern, NonstationaryMatern
from spatialest.model_selection import BlockKFold, GapSplit
from spatialest.mra import LocalFits, Split

X, Y = datasets.make_field(80, Matern(1.0, 0.3), noise=0.05)
NEW = np.array([[0.25, 0.5], [0.75, 0.125], [0.9, 0.8]])
MONTHS = pd.DataFrame(
    np.arange(12.0, 18).reshape(2, 3), pd.to_datetime(["2020-01-01", "2020-07-01"])
)


@dataclass(frozen=True)
class Example:
    """`make` returns the object, and `ask` the numbers that it must go on giving."""

    make: Callable
    ask: Callable
    can_be_saved: bool = True


def is_west(places):
    return places[:, 0] < 0.5


def is_island(places):
    return np.hypot(places[:, 0] - 0.5, places[:, 1] - 0.2) < 0.1


def rising_variance(places):
    return 1 + places[:, 0] ** 2


def with_elevation(places):
    return np.column_stack([places, np.sin(7 * places[:, 0])])


def on_globe(places):
    return pd.DataFrame((places - 0.5) * [360, 150], columns=["lon", "lat"])


def off_spain(places):
    return places * 0.6 + [-5.9, 35.7]


def predictions_at(places):
    def ask(model):
        return model.predict(places, return_std=True)

    return ask


def predictions_and_covariance(model):
    return [*model.predict(NEW, return_std=True), *model.predict(NEW, return_cov=True)[1]]


def mra_default():
    model = spatialest.MRAGaussianProcess(leaf_size=20, executor=JoblibExecutor(1))
    return model.fit(with_elevation(X), Y, noise_variance=np.full(len(Y), 0.01))


def mra_latitude():
    model = spatialest.MRAGaussianProcess(Matern(), trend="latitude", geometry="sphere")
    return model.fit(on_globe(X), Y + 5 * X[:, 1] ** 2)


def mra_nonstationary():
    places, values = datasets.make_field(700, Matern(1.0, 0.1), noise=0.01)
    options = LocalFits(spacing=0.2, n_near=40, n_far=5, min_near=10, penalty=0.1)
    model = spatialest.MRAGaussianProcess(Matern(), nonstationary=options)
    return model.fit(places, values * np.exp(2 * places[:, 0]))


def mra_mask():
    axis = np.linspace(0, 1, 21)
    wall = np.zeros((21, 21), dtype=bool)
    wall[:, 10] = True
    mask = xr.DataArray(wall, {"y": axis, "x": axis})
    model = spatialest.MRAGaussianProcess(Matern(), trend="constant", barriers=mask, leaf_size=20)
    return model.fit(X, Y)


def mra_land():
    model = spatialest.MRAGaussianProcess(Matern(), barriers="land", geometry="sphere")
    return model.fit(off_spain(X), Y)


def mra_own_functions():
    model = spatialest.MRAGaussianProcess(
        NonstationaryMatern(rising_variance, 0.3),
        barriers=is_island,
        regions=Split(is_west, knots=[[0.5, 0.4], [0.5, 0.8]]),
        leaf_size=20,
    )
    return model.fit(X, Y)


def mra_unfitted():
    kernel = Matern(2.0, 0.5) + Matern(1.0, 0.1, nu=0.5)
    return spatialest.MRAGaussianProcess(kernel, executor=MPIExecutor(sharded=True, n_jobs=2))


def nnrcm_anisotropic():
    places, values = datasets.make_field(200, Matern(1.0, [0.6, 0.1]), noise=0.01)
    return spatialest.NNRCMRegressor().fit(with_elevation(places), values)


def nnrcm_heavy_tails():
    places, values = datasets.make_field(300, Matern(1.0, 0.3))
    spikes = np.where(np.arange(300) % 12 == 0, np.cos(np.arange(300)), 0)
    return spatialest.NNRCMRegressor(outliers="keep").fit(places, values + spikes)


def two_variables():
    values = pd.DataFrame({"a": Y, "b": Y / 2 + np.cos(9 * X[:, 1])})
    values.iloc[:10, 1] = np.nan
    return values


def nnrcm_two_variables():
    return spatialest.NNRCMRegressor(geometry="sphere").fit(on_globe(X), two_variables())


def nnrcm_hierarchical():
    model = spatialest.NNRCMRegressor(Matern(), method="hierarchical", n_warmup=5, n_draws=4)
    return model.fit(X, two_variables())


def trig_globe():
    return spatialest.TrigInterpolator(3, geometry="sphere").fit(on_globe(X), Y)


def trig_screened():
    return spatialest.TrigInterpolator(screen=0.95).fit(with_elevation(X), Y)


def trig_patched():
    stray = np.full((1, X.shape[1]), 500.0)
    return spatialest.TrigInterpolator().fit(np.vstack([X, stray]), np.append(Y, Y[0]))


def trig_combination():
    return spatialest.trig.combine([spatialest.TrigInterpolator(d).fit(X, Y) for d in (2, 3)])


def series(n_times):
    wiggles = np.cos(np.arange(len(Y) * n_times)).reshape(len(Y), n_times) / 9
    values = np.outer(Y, np.sqrt(1 + np.arange(n_times))) + wiggles
    values[3, 1] = np.nan
    return values


def sandwich_blocks():
    times = xr.date_range("2000", periods=12, freq="MS", calendar="noleap").values
    values = series(12)
    model = spatialest.SandwichSmoother(12)
    return model.fit(with_elevation(X), [values[:, :6], values[:, 6:]], [times[:6], times[6:]])


def sandwich_long_holes():
    values = series(24)
    values[:5, 4:10] = np.nan
    values[:, 15:19] = np.nan
    return spatialest.SandwichSmoother(12).fit(X, values)


def downscaler(**options):
    climate = datasets.make_climate(4)
    model = spatialest.BGLDownscaler(climate.coarse_coords[:3], climate.fine_coords[:8], **options)
    return model.fit(climate.X.iloc[:, :3], climate.y.iloc[:, :8])


def labelled_climate():
    climate = datasets.make_climate(3)
    times = xr.date_range("2000", periods=36, freq="MS", calendar="noleap")
    coarse = climate.X.to_numpy()[:, :4].reshape(36, 2, 2)
    fine = climate.y.to_numpy()[:, :9].reshape(36, 3, 3)
    coarse_axes = {"time": times, "lat": [0.0, 2.0], "lon": [0.0, 2.0]}
    fine_axes = {"time": times, "lat": [0.0, 1.0, 2.0], "lon": [0.0, 1.0, 2.0]}
    return (
        xr.DataArray(coarse + 273.15, coarse_axes, attrs={"units": "K"}),
        xr.DataArray(fine, fine_axes, attrs={"units": "degC"}),
    )


def search():
    pipeline = make_pipeline(spatialest.NNRCMRegressor())
    grid = {"nnrcmregressor__kernel": [Matern(nu=0.5), Matern() + Matern(nu=0.5)]}
    scorer = spatialest.metrics.crps_scorer
    return GridSearchCV(pipeline, grid, cv=BlockKFold(2), scoring=scorer).fit(X, Y)


def distributions():
    return [Normal([0.0], [2.0]), StudentT([1.0], [2.0], [5.0]), Samples([[1.0, 2.0, 4.0]])]


def warped_variables():
    values = np.column_stack([np.maximum(Y, 0), np.exp(Y)])
    model = spatialest.WarpedRegressor(spatialest.NNRCMRegressor(), warping="sqrt")
    return model.fit(X, values)


def warped(warping):
    model = spatialest.TrigInterpolator(3)
    return spatialest.WarpedRegressor(model, warping=warping, bounds=(-9, 9)).fit(X, Y)


def stations(places):
    dates = pd.date_range("2020-01-01", periods=4, tz="UTC")[np.arange(len(places)) % 4]
    table = pd.DataFrame(places, columns=["x", "y"])
    return table.assign(date=dates, cover=np.where(places[:, 1] < 0.4, "grass", "wood"))


def dated_classes():
    model = spatialest.NNRCMRegressor(sklearn_kernels.RBF(0.3), time="date")
    return model.fit(stations(X), Y + 100 * X[:, 0])


def cauchy(distances):
    return 1 / (1 + distances**2)


def own_correlation():
    return spatialest.MRAGaussianProcess(spatialest.kernels.Isotropic(cauchy)).fit(X, Y)


def cloudy_images():
    """Five days of a fixed pattern under drifting weather, with a stripe of cloud on each."""
    day, row, column = np.indices((5, 8, 9))
    images = np.sin(row * column) + np.cos((row + column + day) / 3)
    return np.where((column + 2 * day) % 9 < 3, np.nan, images)


def labelled_days(**options):
    """Twelve dated days on longitudes and latitudes, of which the last is all cloud."""
    cloudy = datasets.make_cloudy_stack(12, (14, 18), **options).cloudy.rename(x="lon", y="lat")
    cloudy[-1] = np.nan
    return cloudy.assign_coords(lon=5 + np.arange(18) / 10, lat=40 + np.arange(14) / 10)


def stack_on_land():
    cloudy = labelled_days()
    elevation = datasets.make_cloudy_stack(12, (14, 18)).patterns[1]
    where = np.indices((14, 18)).sum(axis=0) > 3
    return spatialest.StackImputer(where=where, covariates=[elevation]).fit(cloudy[:10])


def sea_days():
    return labelled_days(n_patterns=0, persistence=0.9)


def station_days():
    """Forty days at fifteen stations, with a fifth of the values missing."""
    days = datasets.make_cloudy_stack(40, (14, 18), cloud_fraction=0.2).cloudy
    rows, columns = np.random.default_rng(0).integers(14, size=(2, 15))
    places = {"x": ("station", columns + np.arange(15) / 20), "y": ("station", 1.0 * rows)}
    values = days.values[:, rows, columns]
    return xr.DataArray(values, {"time": days.time, **places}, ("time", "station"))


def amounts():
    return np.exp((labelled_days() - 295) / 5)


def stack_warped():
    covariates = amounts()[0].fillna(1).drop_vars("time").to_dataset(name="height")
    imputer = spatialest.StackImputer(covariates=covariates, warping="log", bounds=(0, None))
    return imputer.fit(amounts()[:8]).partial_fit(amounts()[8:10])


def filled(days):
    return lambda imputer: imputer.transform(days(), return_std=True)


EXAMPLES = {
    "mra-default": Example(mra_default, predictions_at(with_elevation(NEW))),
    "mra-latitude": Example(mra_latitude, predictions_at(on_globe(NEW))),
    "mra-nonstationary": Example(mra_nonstationary, predictions_and_covariance),
    "mra-mask": Example(mra_mask, predictions_and_covariance),
    "mra-land": Example(mra_land, predictions_at(off_spain(NEW))),
    "mra-own-functions": Example(mra_own_functions, predictions_and_covariance, False),
    "mra-unfitted": Example(mra_unfitted, lambda model: model.kernel(NEW)),
    "nnrcm-anisotropic": Example(nnrcm_anisotropic, predictions_at(with_elevation(NEW))),
    "nnrcm-heavy-tails": Example(nnrcm_heavy_tails, predictions_at(NEW)),
    "nnrcm-two-variables": Example(nnrcm_two_variables, predictions_at(on_globe(NEW))),
    "nnrcm-hierarchical": Example(nnrcm_hierarchical, predictions_at(NEW)),
    "nnrcm-dated-classes": Example(dated_classes, predictions_at(stations(NEW))),
    "mra-own-correlation": Example(own_correlation, predictions_and_covariance, False),
    "nnrcm-own-correlation": Example(
        lambda: spatialest.NNRCMRegressor(spatialest.kernels.Isotropic(cauchy)).fit(X, Y),
        predictions_at(NEW),
        False,
    ),
    "trig-globe": Example(trig_globe, predictions_at(on_globe(NEW))),
    "trig-screened": Example(trig_screened, predictions_at(with_elevation(NEW))),
    "trig-patched": Example(trig_patched, predictions_at(NEW)),
    "trig-combination": Example(trig_combination, predictions_at(NEW)),
    "sandwich-blocks": Example(sandwich_blocks, predictions_at(with_elevation(NEW))),
    "sandwich-long-holes": Example(sandwich_long_holes, predictions_at(NEW)),
    "bgl-levels": Example(lambda: downscaler(coupling="levels"), predictions_at(MONTHS)),
    "bgl-standard": Example(lambda: downscaler(method="standard"), predictions_at(MONTHS)),
    "bgl-weather": Example(lambda: downscaler(keep_weather=True), predictions_at(MONTHS)),
    "bgl-labelled": Example(
        lambda: spatialest.BGLDownscaler().fit(*labelled_climate()),
        lambda model: model.predict(labelled_climate()[0][-2:], return_std=True),
    ),
    "stack": Example(
        lambda: spatialest.StackImputer(n_patterns=1).fit(cloudy_images()[:4]),
        lambda imputer: imputer.transform(cloudy_images()[3:], return_std=True),
    ),
    "stack-land": Example(stack_on_land, filled(lambda: labelled_days()[10:])),
    "stack-sea": Example(
        lambda: spatialest.StackImputer(spatialest.NNRCMRegressor()).fit(sea_days()[:10]),
        filled(lambda: sea_days()[10:]),
    ),
    "stack-stations": Example(
        lambda: spatialest.StackImputer().fit(station_days()[:36]),
        filled(lambda: station_days()[36:]),
    ),
    "stack-warped": Example(stack_warped, filled(lambda: amounts()[10:])),
    "warped-variables": Example(warped_variables, predictions_at(NEW)),
    "warped-logit": Example(lambda: warped("logit"), predictions_at(NEW)),
    "warped-identity": Example(lambda: warped(None), predictions_at(NEW)),
    # The rest are not estimators of this library, so only pickle takes them.
    "search": Example(search, lambda model: model.predict(NEW), False),
    "learnt-kernel": Example(lambda: mra_nonstationary().kernel_, lambda k: k(NEW), False),
    "smoothed-array": Example(
        lambda: spatialest.sandwich.smooth_array(series(6)[:8]),
        lambda smooth: smooth.predict(return_std=True),
        False,
    ),
    "distributions": Example(
        distributions, lambda each: [one.quantile(0.9) for one in each], False
    ),
    "splitter": Example(lambda: GapSplit(1, gap_size=0.3), lambda cv: next(cv.split(X))[1], False),
    "scene": Example(
        lambda: Scene(X, Y, "height", {"units": "m"}, geometry="plane"),
        lambda scene: spatialest.TrigInterpolator(2).fit(scene.X, scene.y).bounds_,
        False,
    ),
    "generated-swaths": Example(
        lambda: datasets.make_swaths(20, Matern(1.0, 9000.0, nu=2.5)),
        lambda data: data.field(data.X[:3]),
        False,
    ),
}
