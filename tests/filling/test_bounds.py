"""Bounds, transforms and outliers in `fill` and in the command."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from spatialest import NNRCMRegressor, WarpedRegressor, fill
from spatialest.cli import main
from spatialest.datasets import make_cloudy_stack, make_field, make_space_time
from spatialest.filling._bounds import choose_warping
from spatialest.filling._options import FillOptions
from spatialest.io import Scene
from spatialest.kernels import Matern

INF = np.inf
STACK = make_cloudy_stack(6, (30, 36))
TRUTH = (STACK.truth - STACK.truth.median()) / STACK.truth.std()
GAPS = STACK.cloudy.isnull()


def variable(values, name, **attrs):
    return values.rename(name).drop_attrs().assign_attrs(attrs)


RAIN = variable(4 * TRUTH.clip(min=0) ** 2, "rr", standard_name="rainfall_amount", units="mm")


def rmse(filled, truth):
    return float(np.sqrt(((filled - truth) ** 2).where(GAPS).mean()))


@pytest.mark.parametrize(
    ("name", "attrs", "values", "expected"),
    [
        ("precip", {}, (0, 30), ("auto", 0, INF)),
        ("precip", {}, (-1e-9, 30), ("auto", 0, INF)),
        ("chlor_a", {"units": "mg m-3"}, (0.05, 9), ("auto", 0, INF)),
        ("band", {"units": "%"}, (0, 100), (None, 0, 100)),
        ("sea_ice_area_fraction", {"units": "1"}, (0, 1), (None, 0, 1)),
        ("cloud_cover", {}, (0, 100), (None, 0, 100)),
        ("NDVI", {}, (0.1, 0.95), (None, -INF, 1)),
        ("precip_anomaly", {}, (0, 30), (None, -INF, INF)),
        ("precip", {}, (-5, 30), (None, -INF, INF)),
        ("log_chl", {}, (0.1, 2), (None, -INF, INF)),
        ("snow_surface_temperature", {}, (0, 5), (None, -INF, INF)),
        ("salinity", {}, (33, 37), (None, -INF, INF)),
        ("height", {}, (0, 30), (None, -INF, INF)),
    ],
)
def test_bounds_follow_the_metadata_unless_the_values_contradict_it(name, attrs, values, expected):
    scene = Scene(np.empty((0, 2)), np.empty(0), name, attrs)
    choice = choose_warping(FillOptions(), [scene], np.linspace(*values, 50))
    assert (choice.warping, *choice.bounds) == expected


def test_a_declared_range_is_a_bound_only_if_values_come_near_it():
    scene = Scene(np.empty((0, 2)), np.empty(0), "index", {}, valid_range=(2, 900))
    choice = choose_warping(FillOptions(), [scene], np.linspace(2, 10, 50))
    assert (choice.bounds, choice.limits) == ((2, INF), (2, 900))


@pytest.mark.parametrize("days", [2, slice(None)], ids=["map", "stack"])
def test_rain_is_not_negative_by_default(days):
    cloudy = RAIN.where(~GAPS)[days]
    plain = fill(cloudy, method="nnrcm", bounds=(None, None))
    filled = fill(cloudy, method="nnrcm", validate=True)
    assert plain.rr.min() < 0 <= filled.rr.min()
    assert "warping" not in plain.attrs
    assert filled.warping.endswith("from 0 to inf.")
    assert rmse(filled.rr, RAIN[days]) < 1.05 * rmse(plain.rr, RAIN[days])
    assert filled.validation_coverage > 0.85
    dry_std = filled.rr_std.where(RAIN[days] == 0).mean()
    assert dry_std < 0.6 * filled.rr_std.where(RAIN[days] > 1).mean()


def test_a_logarithm_of_a_stack_gives_lognormal_moments_and_keeps_the_observations():
    logs = variable(TRUTH, "v").where(~GAPS)
    plain = fill(logs, include_noise=True)
    filled = fill(np.exp(logs), warping="log", include_noise=True)
    assert_array_equal(filled.v.where(~GAPS), np.exp(logs))
    mean = np.exp(plain.v + plain.v_std**2 / 2)
    assert_allclose(filled.v.where(GAPS), mean.where(GAPS), rtol=1e-3)
    std = mean * np.sqrt(np.expm1(plain.v_std**2))
    assert_allclose(filled.v_std.where(GAPS), std.where(GAPS), rtol=0.01)

    field = fill(np.exp(logs), WarpedRegressor(NNRCMRegressor(), warping="log"))
    assert field.warping.startswith("A log")
    assert field.v_std.mean() < filled.v_std.mean()


def run(*words):
    return main(["fill", "-q", *map(str, words)])


def test_the_command_takes_a_transform_and_bounds(tmp_path, capsys):
    cover = variable((50 + 60 * TRUTH).clip(0, 100), "v").where(~GAPS)
    cover = cover.rename(x="lon", y="lat")
    cover.to_netcdf(tmp_path / "in.nc")
    files = [tmp_path / "in.nc", "--out", tmp_path / "out.nc"]
    assert run(*files, "--bounds", 0, 100, "--warping", "logit") == 0
    filled = xr.load_dataset(tmp_path / "out.nc")
    assert filled.warping == "A logit transform, with values from 0 to 100."
    assert (filled.v.min(), filled.v.max()) == (0, 100)

    assert run(*files, "--bounds", "-inf", 90) != 0
    assert "outside the bounds" in capsys.readouterr().err
    assert run(*files, "--outliers", "drop") != 0
    assert "not searched for outliers" in capsys.readouterr().err


def test_dated_gauges_get_no_negative_rain(tmp_path):
    data = make_space_time(40, 6)
    table = pd.DataFrame(data.X[:, :2], columns=["x", "y"])
    table["date"] = pd.Timestamp("2021-05-01") + pd.to_timedelta(data.X[:, 2], "D")
    table["rain"] = np.maximum(data.y - np.median(data.y), 0) ** 2
    table.to_csv(tmp_path / "in.csv", index=False)
    assert run(tmp_path / "in.csv", "-o", tmp_path / "out.nc", "--resolution", 0.1) == 0
    filled = xr.load_dataset(tmp_path / "out.nc")
    assert filled.rain.min() >= 0
    assert "warping" in filled.attrs


def test_a_mistyped_value_is_dropped_on_request(tmp_path):
    X, y = make_field(300, Matern(1.0, 0.3), noise=0.01)
    y[7] += 800
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "v": y}).to_csv(tmp_path / "in.csv", index=False)
    files = [tmp_path / "in.csv", "-o", tmp_path / "out.nc", "--resolution", 0.05]
    assert run(*files, "--method", "nnrcm", "--outliers", "drop") == 0
    filled = xr.load_dataset(tmp_path / "out.nc")
    assert filled.n_outliers_dropped == 1
    assert abs(filled.v).max() < 5
