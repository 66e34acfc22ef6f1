"""Labelled input is matched by its labels, or refused; it is never read in the wrong order."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import spatialest
from spatialest import metrics, plot, predict_grid
from spatialest.cli import main
from spatialest.datasets import make_field
from spatialest.io import read

LON, LAT = np.arange(10.0, 16), np.arange(40.0, 46)
SITES = pd.DataFrame({"lon": np.tile(LON, 6), "lat": np.repeat(LAT, 6)})
TIMES = pd.date_range("2000", periods=72, freq="MS")
CUBE = xr.DataArray(
    15
    + np.sin(np.arange(72.0))[:, None, None] * (LAT[:, None] - 39)
    + LON / 3
    + np.random.default_rng(0).normal(0, 0.05, (72, 6, 6)),
    {"time": TIMES, "lat": LAT, "lon": LON},
    attrs={"units": "degC"},
)
FLIPPED = CUBE.sortby("lat", ascending=False)


def test_grids_align_axes_covariates_and_masks():
    depth = CUBE[1].drop_vars("time")
    X = SITES.assign(depth=depth.values.ravel())
    model = spatialest.TrigInterpolator(geometry="sphere").fit(X, X.depth + np.sin(X.lon))
    expected = predict_grid(
        model, [LON, LAT], covariates={"depth": depth.values}, where=depth.values > 22
    )
    odd = depth.sortby("lat", ascending=False).T.rename(lon="longitude")
    grid = predict_grid(model, [CUBE.lat, CUBE.lon], covariates={"depth": odd}, where=odd > 22)
    xr.testing.assert_allclose(grid, expected)
    with pytest.raises(ValueError, match="lacks some of the grid's values of lon"):
        predict_grid(model, [LON + 0.5, LAT], covariates={"depth": odd})
    with pytest.raises(ValueError, match="pairs"):
        predict_grid(model, bounds=[10, 40, 15, 45])
    with pytest.raises(TypeError, match="one variable"):
        plot.plot_map(grid)
    with pytest.raises(TypeError, match="MRAGaussianProcess, not of a TrigInterpolator"):
        plot.plot_partition(model)


def test_a_column_transformers_prefixes_do_not_hide_the_coordinates():
    X = SITES.assign(depth=np.cos(np.arange(36)))
    scaler = ColumnTransformer([("s", StandardScaler(), ["depth"])], remainder="passthrough")
    model = spatialest.TrigInterpolator(geometry="sphere")
    make_pipeline(scaler.set_output(transform="pandas"), model).fit(X, np.sin(X.lon))
    assert_allclose(model.bounds_, [[10, 15], [40, 45]])


def test_the_smoother_refuses_cells_in_another_order_and_other_units():
    model = spatialest.SandwichSmoother(geometry="sphere")
    assert model.fit(SITES, CUBE.rename(time="valid_time")).score(SITES, CUBE) > 0.95
    assert_allclose(model.predict(SITES, CUBE.time[9])[:, 0], model.predict(SITES)[:, 9])
    for Y in (FLIPPED, CUBE.transpose("time", "lon", "lat"), [CUBE[:30], FLIPPED[30:]]):
        with pytest.raises(ValueError, match="another order"):
            model.fit(SITES, Y)
    with pytest.raises(ValueError, match="different units"):
        model.fit(SITES, [CUBE[:30], CUBE[30:].assign_attrs(units="K")])


def test_the_smoother_takes_years_and_text_in_other_calendars():
    table = pd.DataFrame(CUBE.values.reshape(72, -1).T, columns=range(1950, 2022))
    model = spatialest.SandwichSmoother().fit(SITES, table)
    assert_allclose(model.predict(SITES, [1960])[:, 0], model.predict(SITES)[:, 10])
    days = xr.date_range("2016-01-01", periods=72, calendar="360_day")
    model.fit(SITES, CUBE.assign_coords(time=days))
    assert_allclose(model.predict(SITES, ["2016-02-30"])[:, 0], model.predict(SITES)[:, 59])


def test_the_downscalers_scores_and_inputs_are_checked():
    coarse = (CUBE + 100).coarsen(lat=2, lon=2).mean()
    fine = (CUBE + 100).assign_attrs(CUBE.attrs)
    model = spatialest.BGLDownscaler().fit(coarse, fine)
    for score in (model.score, lambda X, y: metrics.crps_scorer(model, X, y)):
        assert score(coarse, fine.transpose("lon", "time", "lat")) == score(coarse, fine)
        with pytest.raises(ValueError, match="not on the fine grid"):
            score(coarse, FLIPPED)
        with pytest.raises(ValueError, match=r"dates.*disagree"):
            score(coarse[:12], fine[12:24])
    with pytest.warns(UserWarning, match="anomalies"):
        model.predict(coarse - 119)
    with pytest.warns(UserWarning, match="monthly"):
        model.predict(coarse.assign_coords(time=pd.date_range("2010", periods=72)))
    with pytest.raises(ValueError, match="no time axis"):
        model.predict(coarse[0])
    with pytest.raises(TypeError, match="fine grid"):
        predict_grid(model)


def test_several_variables_keep_their_names():
    X, y = make_field(150, noise=0.01)
    Y = pd.DataFrame({"sst": y, "chl": 5 - y + np.cos(9 * X[:, 0])})
    model = spatialest.NNRCMRegressor(cross_covariance="separable").fit(X, Y)
    assert model.score(X, Y[["chl", "sst"]]) == model.score(X, Y)
    assert predict_grid(model, resolution=0.5).coords["variable"].values.tolist() == ["sst", "chl"]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_markers_and_dates_among_the_numbers_are_named():
    with pytest.warns(UserWarning, match="y is -9999 in 6 places"):
        spatialest.TrigInterpolator().fit(SITES, SITES.lon.replace(10, -9999))
    with pytest.raises(ValueError, match="'day' of X holds dates"):
        spatialest.TrigInterpolator().fit(SITES.assign(day=TIMES[:36]), SITES.lon)


def test_netcdf_units_of_coordinates_and_xarrays_default_fill_value(tmp_path):
    field, path = CUBE[0].rename("sst"), tmp_path / "a.nc"
    west, radians = (
        ("lon", -LON, {"units": "degrees_west"}),
        ("lat", np.radians(LAT), {"units": "radians"}),
    )
    field.assign_coords(lon=west, lat=radians).to_netcdf(path)
    assert_allclose(read(path).X, SITES)
    field.assign_coords(lat=("lat", LAT, {"units": "degrees"})).to_netcdf(path)
    assert_allclose(read(path).X, SITES)
    field.where(field.lon > 10, -999).to_netcdf(path)
    with pytest.raises(ValueError, match="--missing=-999"):
        read(path)
    metres = {"x": ("x", 1e5 * LON, {"units": "m"}), "y": ("y", 1e5 * LAT, {"units": "m"})}
    field.rename(lon="x", lat="y").assign_coords(metres).to_netcdf(path)
    scene = read(path, coords=["x", "y"])
    assert scene.geometry == "plane"
    assert_allclose(scene.X, 1e5 * SITES)
    assert main(["fill", "-q", str(path), "-o", str(tmp_path / "b.nc"), "--coords", "x", "y"]) == 0
    assert_allclose(xr.load_dataset(tmp_path / "b.nc").sst, field, atol=0.2)
