"""The command and `fill` on stacks of images, and on stations with dates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import spatialest
from spatialest.cli import main
from spatialest.datasets import make_cloudy_stack, make_space_time
from spatialest.io import _writing_stacks

DATA = make_cloudy_stack(5, (24, 30))


def on_the_globe(stack, west=10.0, north=48.0):
    stack = stack.rename(y="latitude", x="longitude")
    return stack.assign_coords(
        latitude=("latitude", north - np.arange(24) / 20, {"units": "degrees_north"}),
        longitude=("longitude", west + np.arange(30) / 20, {"units": "degrees_east"}),
    )


def run(*words):
    return main(["fill", "-q", *map(str, words)])


@pytest.fixture
def stack_file(tmp_path):
    days = xr.date_range("2021-02-27", periods=5, calendar="360_day", use_cftime=True)
    stack = on_the_globe(DATA.cloudy).assign_coords(time=days).assign_attrs(sensor="generated")
    stack.time.encoding["units"] = "hours since 2020-01-01"
    stack.to_dataset().assign_attrs(license="CC0", history="made").to_netcdf(tmp_path / "in.nc")
    return tmp_path / "in.nc"


def test_every_step_is_filled_and_the_labels_are_kept(stack_file, tmp_path):
    picture = tmp_path / "days.png"
    assert run(stack_file, "-o", tmp_path / "out.nc", "--plot", picture, "--validate") == 0
    given = xr.load_dataset(stack_file)
    filled = xr.load_dataset(tmp_path / "out.nc")
    assert filled.temperature.dims == given.temperature.dims
    for name in ("time", "latitude", "longitude"):
        assert_array_equal(filled[name], given[name])
    assert filled.time.encoding["calendar"] == "360_day"
    assert filled.time.encoding["units"].startswith("hours since 2020-01-01")
    assert (filled.license, filled.temperature.sensor) == ("CC0", "generated")
    assert filled.history.endswith("\nmade")
    assert_array_equal(filled.temperature_flag, given.temperature.notnull())
    errors = (filled.temperature.values - DATA.truth.values)[DATA.cloudy.isnull()]
    assert np.std(errors) < 0.4 * DATA.truth.std()
    assert 0.5 < filled.validation_rmse / np.std(errors) < 2
    assert picture.stat().st_size > 20_000
    assert_allclose(spatialest.fill(given.temperature).temperature, filled.temperature, atol=1e-3)


def test_tables_get_a_time_column_and_one_step_is_still_one_map(stack_file, tmp_path):
    (tmp_path / "at.csv").write_text("lon,lat\n10.5,47.5\n50,0\n")
    assert run(stack_file, "-o", tmp_path / "cells.csv") == 0
    assert run(stack_file, "-o", tmp_path / "some.csv", "--at", tmp_path / "at.csv") == 0
    cells = pd.read_csv(tmp_path / "cells.csv")
    some = pd.read_csv(tmp_path / "some.csv")
    assert len(cells) == DATA.cloudy.size
    assert some.time[6].startswith("2021-02-30")
    expected = cells[np.isclose(cells.longitude, 10.5) & np.isclose(cells.latitude, 47.5)]
    assert_allclose(some.temperature[::2], expected.temperature)
    assert some.temperature[1::2].isna().all()
    assert run(stack_file, "-o", tmp_path / "one.nc", "--time", 1) == 0
    assert xr.load_dataset(tmp_path / "one.nc").temperature.ndim == 2


def test_an_interrupted_run_leaves_the_old_file(stack_file, tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(_writing_stacks, "_append", interrupt)
    (tmp_path / "out.nc").write_text("old")
    assert run(stack_file, "-o", tmp_path / "out.nc", "--plot", tmp_path / "p.png") == 130
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.nc", "out.nc"]
    assert (tmp_path / "out.nc").read_text() == "old"


@pytest.mark.parametrize("shift", [0.0, 0.01])
def test_files_are_pooled_with_a_warning_or_stacked_by_day(shift, tmp_path, capsys):
    hours = np.array([50, 3, 9, 30, 100]) * np.timedelta64(1, "h")
    paths = [tmp_path / f"{number}.nc" for number in range(5)]
    for number, path in enumerate(paths):
        image = on_the_globe(DATA.cloudy, west=10 + shift * number)[[number]]
        image.assign_coords(time=[np.datetime64("2021-06-01", "ns") + hours[number]]).to_netcdf(
            path
        )
    assert run(*paths, "-o", tmp_path / "pooled.nc") == 0
    assert "--stack" in capsys.readouterr().err
    assert run(*paths, "-o", tmp_path / "days.nc", "--stack") == 0
    filled = xr.load_dataset(tmp_path / "days.nc")
    assert filled.time.dt.day.values.tolist() == [1, 2, 3, 5]
    assert filled.temperature.notnull().mean() > 0.9
    assert_allclose(filled.temperature[2].mean(), DATA.truth[0].mean(), atol=0.4)
    assert filled.temperature_flag[0].mean() > filled.temperature_flag[1].mean()
    assert run(*paths, "-o", tmp_path / "days.nc", "--stack", "--time", 0) == 1


def test_a_sea_stack_is_screened_and_its_land_left_empty():
    sea = make_cloudy_stack(4, (24, 30), n_patterns=0, noise=1e-4).cloudy
    sea = on_the_globe(290 + (sea - 295) / 5, west=-10.0, north=40.0).rename("sst")
    sea = sea.where(sea.longitude < -9.5).transpose("longitude", "time", "latitude")
    sea[3, 2, 5] = 260
    filled = spatialest.fill(sea)
    assert filled.sst.dims == sea.dims
    assert filled.sst[:10].notnull().all()
    assert filled.sst[-1].isnull().all()
    assert filled.sst_flag[3, 2, 5] == 3
    assert filled.sst.min() > 287
    assert spatialest.fill(sea, clouds="keep", land=False).sst.notnull().all()


def test_the_users_imputer_and_crs_are_used():
    stack = DATA.cloudy.assign_coords(spatial_ref=0)
    stack.encoding["grid_mapping"] = "spatial_ref"
    imputer = spatialest.StackImputer(n_patterns=1, where=stack.x < 20)
    filled = spatialest.fill(stack, imputer)
    assert_allclose(filled.temperature[..., :20], imputer.fit_transform(stack)[..., :20], atol=1e-4)
    assert_array_equal(filled.temperature[..., 20:], stack[..., 20:])
    assert filled.temperature_std.encoding["grid_mapping"] == "spatial_ref"


def stations():
    data = make_space_time(40, 8)
    table = pd.DataFrame({"lon": 5 + data.X[:, 0], "lat": 45 + data.X[:, 1], "tmax": data.y})
    day = np.unique(data.X[:, 2], return_inverse=True)[1]
    table["tmax"] += 10 * (day % 2)
    return table.assign(date=pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D"))


def test_a_station_table_gives_a_map_of_each_date(tmp_path):
    table = stations()
    table.to_csv(tmp_path / "in.csv", index=False)
    assert run(tmp_path / "in.csv", "-o", tmp_path / "out.nc", "--validate") == 0
    filled = xr.load_dataset(tmp_path / "out.nc")
    assert_array_equal(filled.time, table.date.unique())
    assert_allclose(filled.tmax.mean(("lat", "lon")), table.groupby("date").tmax.mean(), atol=1)
    assert 25 < filled.tmax_flag[0].sum() <= 40
    assert run(tmp_path / "in.csv", "-o", tmp_path / "all.nc", "--time", "all") == 0
    assert xr.load_dataset(tmp_path / "all.nc").tmax.ndim == 2
    assert run(tmp_path / "in.csv", "-o", tmp_path / "out.nc", "--method", "trig") == 1


def test_an_array_of_stations_is_filled_at_its_stations():
    table = stations().sort_values(["date", "lon"])
    coords = {name: ("station", table[name].to_numpy()[:40]) for name in ("lon", "lat")}
    coords["time"] = table.date.unique().to_numpy()
    truth = xr.DataArray(table.tmax.to_numpy().reshape(8, 40), coords, ("time", "station"), "tmax")
    gappy = truth.where(np.random.default_rng(0).random(truth.shape) > 0.2).T
    filled = spatialest.fill(gappy, include_noise=True)
    assert filled.tmax.dims == gappy.dims
    assert_array_equal(filled.tmax_flag, gappy.notnull())
    assert (abs(filled.tmax - truth) < 3 * filled.tmax_std).mean() > 0.97
    assert abs(filled.tmax - truth).mean() < 0.5
