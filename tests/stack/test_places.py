"""Grids, the globe, scattered pixels and stations."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import spatialest
from spatialest import MRAGaussianProcess, NNRCMRegressor, StackImputer
from spatialest.datasets import make_cloudy_stack
from spatialest.geometry import get_geometry
from spatialest.stack import _tiles, _windows

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
QUICK = settings(derandomize=True, deadline=None, max_examples=30, database=None)
SPHERE = get_geometry("sphere")


def rmse(mean, truth, where):
    return float(np.sqrt(np.mean((np.asarray(mean) - np.asarray(truth))[np.asarray(where)] ** 2)))


def assert_covered(places, geometry, shape, wanted):
    sheets = _tiles.make_sheets(places, geometry, wanted, shape)
    tiles = [tile for sheet in sheets for tile in sheet.tiles]
    assert_allclose(sum(np.bincount(t.pixels, t.weights, len(places)) for t in tiles), wanted)
    assert all((tile.weights >= 0).all() for tile in tiles)
    return sheets


@QUICK
@given(st.integers(1, 400), st.integers(1, 3), st.booleans(), st.integers(0, 99))
def test_every_scattered_pixel_gets_a_cell_of_its_own(count, n_coordinates, on_sphere, seed):
    places = np.random.default_rng(seed).random((count, 2 if on_sphere else n_coordinates)) ** 3
    geometry = SPHERE if on_sphere else get_geometry("plane")
    places = (places - 0.5) * [360, 180] if on_sphere else places
    for sheet in assert_covered(places, geometry, (count,), np.ones(count, dtype=bool)):
        assert len(np.unique(sheet.positions, axis=0)) == len(sheet.pixels)


@QUICK
@given(st.integers(1, 150), st.integers(1, 300), st.sampled_from([30, 360]), st.integers(-200, 200))
def test_the_tiles_weights_add_up_to_one(n_rows, n_columns, span, west):
    lon, lat = np.meshgrid(
        west + span * np.arange(n_columns) / n_columns, np.linspace(-90, 90, n_rows)
    )
    places = np.column_stack([(lon.ravel() + 180) % 360 - 180, lat.ravel()])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_tiles, "MOST_CELLS", 8000)
        assert_covered(places, SPHERE, lon.shape, np.arange(lon.size) % 7 < 5)


def globe(n_days=5):
    """Smooth days on a global grid of 3 degrees."""
    lon, lat = np.arange(-178.5, 180, 3), np.arange(-88.5, 90, 3)
    points = (
        SPHERE.to_points(np.stack(np.meshgrid(lon, lat), axis=-1).reshape(-1, 2)) / SPHERE.radius
    )
    generator = np.random.default_rng(0)
    waves = np.cos(points @ generator.normal(0, 3, (3, 60)) + generator.uniform(0, 7, 60))
    values = (waves @ generator.normal(size=(60, n_days))).T.reshape(n_days, 60, 120) / 5
    values += generator.normal(0, 0.01, values.shape)
    return xr.DataArray(values, {"time": np.arange(n_days), "lat": lat, "lon": lon})


def test_the_date_line_and_the_poles_leave_no_mark():
    truth = globe()
    day = truth.time == 2
    at_line = (day & (abs(truth.lat) < 30) & (truth.lon > 165)).transpose(*truth.dims)
    at_pole = (day & (truth.lat > 80) & (truth.lon < 999)).transpose(*truth.dims)
    mean = StackImputer().fit_transform(truth.where(~at_line & ~at_pole))
    # The gap has data on both sides, and is filled as well as the same gap in the middle.
    turned = [each.roll(lon=60) for each in (truth, at_line)]
    inside = StackImputer().fit_transform(turned[0].where(~turned[1]))
    assert rmse(mean, truth, at_line) < 1.5 * rmse(inside, *turned)
    assert rmse(mean, truth, at_pole) < 0.1
    assert np.ptp(mean[2, -1].values) < 2 * np.ptp(truth[2, -1].values)


def test_a_curvilinear_grid_and_shuffled_pixels_are_filled_as_the_image_is():
    data = make_cloudy_stack(6, (24, 30))
    expected = StackImputer().fit_transform(data.cloudy).values
    rows, columns = np.indices((24, 30), dtype=float)
    coords = {
        "lon": (("j", "i"), 0.08 * columns + 0.06 * rows),
        "lat": (("j", "i"), 0.08 * rows - 0.06 * columns),
    }
    turned = xr.DataArray(
        data.cloudy.values, {"time": data.cloudy.time, **coords}, ("time", "j", "i")
    )
    assert_allclose(StackImputer().fit_transform(turned), expected, atol=0.02)
    order = np.random.default_rng(0).permutation(720)
    places = np.column_stack([columns.ravel(), rows.ravel()])[order]
    table = data.cloudy.values.reshape(6, -1)[:, order]
    filled = StackImputer(coords=places).fit_transform(table, times=data.cloudy.time)
    assert_allclose(filled, expected.reshape(6, -1)[:, order], atol=0.02)

    scattered = places + np.random.default_rng(1).uniform(-0.3, 0.3, places.shape)
    filled = StackImputer(coords=scattered).fit_transform(table)
    truth = data.truth.values.reshape(6, -1)[:, order]
    gaps = np.isnan(data.cloudy)
    assert rmse(filled, truth, np.isnan(table)) < 1.25 * rmse(expected, data.truth, gaps)


def test_an_estimator_with_barriers_keeps_two_basins_apart():
    sea = make_cloudy_stack(6, (24, 41), n_patterns=0, persistence=0.0, noise=1e-3).truth
    other = make_cloudy_stack(6, (24, 41), n_patterns=0, persistence=0.0, random_state=1).truth
    truth = sea.where(sea.x < 20, other + 4 * np.cos(2.5 * np.arange(6))[:, None, None])
    water = (truth[0] * 0 + truth.x != 20).drop_vars("time")
    gaps = ((truth.time == truth.time[2]) & (truth.y > 4) & (truth.x > 11) & (truth.x < 20)).values
    cloudy = truth.where(water).where(~gaps)
    plain = StackImputer(where=water).fit_transform(cloudy)
    apart = StackImputer(MRAGaussianProcess(barriers=~water), where=water).fit_transform(cloudy)
    assert rmse(apart, truth, gaps) < 0.9 * rmse(plain, truth, gaps)


def network(n_steps=400, n_stations=16):
    """Stations that share the weather by distance and by type, and have outages of a few steps."""
    generator = np.random.default_rng(0)
    places = generator.random((n_stations, 2))
    lags = np.linalg.norm(places[:, None] - places, axis=2)
    types = generator.integers(2, size=n_stations)
    root = np.linalg.cholesky(np.exp(-lags) + (types[:, None] == types) + 0.01 * np.eye(n_stations))
    shocks = ndimage.gaussian_filter1d(generator.normal(size=(n_steps, n_stations)), 1.5, axis=0)
    values = 10 + 2 * shocks @ root.T + generator.normal(0, 0.05, shocks.shape)
    coords = {"x": ("station", places[:, 0]), "y": ("station", places[:, 1])}
    coords["time"] = pd.date_range("2020-01-01", periods=n_steps)
    truth = xr.DataArray(values, coords, ("time", "station"), "level")
    outages = ndimage.gaussian_filter1d(generator.normal(size=shocks.shape), 4, axis=0) > 0.25
    return truth, truth.where(~outages)


@pytest.mark.parametrize("most_layers", [64, 12])
def test_stations_records_are_filled_with_the_roles_exchanged(most_layers, monkeypatch):
    monkeypatch.setattr(_windows, "MOST_LAYERS", most_layers)
    truth, gappy = network()
    imputer = StackImputer().fit(gappy[:300])
    mean, std = imputer.transform(gappy, return_std=True)
    line = gappy.interpolate_na("time")
    gaps = gappy.isnull() & line.notnull()
    assert imputer._fitted.model.of_stations
    assert rmse(mean, truth, gaps) < 0.45 * rmse(line, truth, gaps)
    assert 0.9 < np.mean((abs(mean - truth) < 1.96 * std).values[gaps]) < 0.99
    later = imputer.transform(gappy[300:310])
    assert rmse(later, truth[300:310], gaps[300:310]) < 1.5 * rmse(mean, truth, gaps)
    spread = imputer.sample(gappy[:100], 20, include_noise=True).std("draw", ddof=1) / std[:100]
    assert float(spread.where(gaps).mean()) == pytest.approx(1, abs=0.12)


def test_a_long_table_needs_no_places():
    truth, gappy = network()
    placed = rmse(StackImputer().fit_transform(gappy), truth, gappy.isnull())
    assert rmse(StackImputer().fit_transform(gappy.values), truth, gappy.isnull()) < 1.15 * placed


def test_fill_uses_the_imputer_at_stations_where_it_wins_and_the_nnrcm_elsewhere(monkeypatch):
    truth, gappy = network(150, 24)
    filled = spatialest.fill(gappy, validate=True)
    rival = spatialest.fill(gappy, NNRCMRegressor())
    assert "station_records" in filled.attrs
    assert_array_equal(filled.level.where(gappy.notnull()), gappy)
    error = rmse(filled.level, truth, gappy.isnull())
    assert error < 0.8 * rmse(rival.level, truth, gappy.isnull())
    assert 0.5 < filled.validation_rmse / error < 2
    assert "station_records" not in spatialest.fill(gappy, resolution=0.25).attrs

    def poor(self, X, **options):
        return np.zeros(X.shape), np.ones(X.shape)

    monkeypatch.setattr(StackImputer, "fit_transform", poor)
    assert_allclose(spatialest.fill(gappy).level, rival.level)
