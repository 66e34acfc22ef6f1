import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from spatialest.cli import main
from spatialest.io import read

LON, LAT = np.array([356.0, 358, 0, 2, 4, 6]), np.array([44.0, 43, 42, 41])


def field(lon, lat):
    return 280 + np.sin(np.radians(lon) * 20) + lat / 4


def write_grid(path, calendar="standard", n_times=1, kind="NETCDF4", **attrs):
    """Packed values on rolled and descending axes, which only their units identify."""
    packed = np.round(
        (field(LON[:, None], LAT) + np.arange(n_times)[:, None, None] - 280) / 0.001
    ).astype("i2")
    packed[:, 0, :3] = [-32000, -31000, 30000]
    packing = {
        "scale_factor": 0.001,
        "add_offset": 280.0,
        "missing_value": np.array([-32000, -31000], "i2"),
    }
    coords = {
        "t": (
            "t",
            59.0 + np.arange(n_times),
            {"units": "days since 2001-01-01", "calendar": calendar},
        ),
        "i": ("i", LON, {"units": "degree_E"}),
        "j": ("j", LAT, {"units": "degreesN"}),
    }
    xr.Dataset({"v": (("t", "i", "j"), packed, packing | attrs)}, coords).to_netcdf(
        path, format=kind
    )
    return path


@pytest.mark.parametrize(
    "limits", [{"valid_range": np.array([0, 20000], "i2")}, {"valid_max": np.float32(300)}]
)
def test_packing_markers_and_valid_ranges(tmp_path, limits):
    scene = read(write_grid(tmp_path / "in.nc", **limits))
    assert np.isnan(scene.y).nonzero()[0].tolist() == [0, 1, 2]
    assert_allclose(scene.y[3:], field(*scene.X[3:].T), atol=1e-3)
    assert (scene.valid_range[1], scene.layout) == (300, "grid")


@pytest.mark.parametrize(
    ("calendar", "date"),
    [("360_day", "2001-02-30"), ("365_day", "2001-03-01"), ("gregorian", "2001-03-01")],
)
def test_a_grid_is_filled_on_its_own_axes_at_one_date(tmp_path, calendar, date):
    path, output = (
        write_grid(tmp_path / "in.nc", calendar, 3, valid_max=np.int16(20000)),
        tmp_path / "out.nc",
    )
    with pytest.raises(ValueError, match=f"3 time steps, from 0 .{date}.*--time"):
        read(path)
    assert_array_equal(read(path, time=-1).y, read(path, time=2).y)
    assert (
        main(["fill", "-q", str(path), "-o", str(output), "--time", date, "--method", "nnrcm"]) == 0
    )
    grid = xr.load_dataset(output)
    assert (grid.lon.values.tolist(), grid.lat.values.tolist()) == (
        [-4, -2, 0, 2, 4, 6],
        [41, 42, 43, 44],
    )
    assert str(grid.time.values).startswith(date)
    assert np.abs(grid.v - field(grid.lon, grid.lat)).max() < 0.6


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"valid_range": np.int16([0, 254])}, [10, 128, 200, np.nan]),
        ({"valid_max": np.int16(199)}, [10, 128, np.nan, np.nan]),
        ({"_Unsigned": "true"}, [10, 128, 200, 255]),
        ({"valid_range": np.int16([-100, 200])}, [10, np.nan, -56, -1]),
        ({"valid_max": 200.0}, [10, -128, -56, -1]),
    ],
)
def test_bytes_are_unsigned_if_an_attribute_or_their_range_says_so(tmp_path, attrs, expected):
    stored = np.uint8([[10, 128], [200, 255]]).view(np.int8)
    grid = xr.Dataset({"v": (("lat", "lon"), stored, attrs)}, {"lat": LAT[:2], "lon": LON[:2]})
    grid.to_netcdf(tmp_path / "in.nc", format="NETCDF3_CLASSIC")
    assert_array_equal(read(tmp_path / "in.nc", missing=[]).y, expected)


def test_a_truncated_classic_file_is_not_read_as_zeros(tmp_path):
    path = write_grid(tmp_path / "in.nc", kind="NETCDF3_CLASSIC")
    assert read(path).name == "v"
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(OSError, match="truncated"):
        read(path)


def test_levels_undeclared_markers_and_a_ghrsst_l3_grid(tmp_path):
    values, dims = np.arange(48.0).reshape(2, 4, 6), ("depth", "lat", "lon")
    values[1, 0, 0] = -9999
    data = xr.Dataset({"a": (dims, values), "b": (dims, values)}, {"lat": LAT, "lon": LON})
    data.to_netcdf(path := tmp_path / "in.nc", encoding={"a": {"_FillValue": None}})
    options = {}
    for cause, settled in (
        ("--variable", {"variable": "a"}),
        ("--level", {"level": 1}),
        ("--missing", {"missing": -9999}),
    ):
        with pytest.raises(ValueError, match=cause):
            read(path, **options)
        options |= settled
    assert_array_equal(read(path, **options).y[:2], [np.nan, 25])
    data.isel(depth=0).rename(a="sea_surface_temperature", b="quality_level").to_netcdf(path)
    assert_array_equal(read(path).y[3:5], [np.nan, 4])


def test_every_real_netcdf_file_is_read(real_data):
    paths = sorted(Path(os.environ["SPATIALEST_DATA"]).glob("*/*.nc"))
    assert len(paths) >= 7
    for path in paths:
        scene = read(path, "VAVH") if path.parent.name == "waves" else read(path, time=0)
        values = scene.y[~np.isnan(scene.y)]
        assert len(values) >= 70
        low, high = (9e4, 1.1e5) if scene.attrs.get("units") == "Pa" else (-3, 330)
        assert low < values.min() < values.max() < high


@pytest.mark.parametrize("name", ["canrcm4_noleap/test1.nc", "cordex_360day/test2.nc"])
def test_rotated_poles_give_the_files_own_longitudes_and_latitudes(real_data, tmp_path, name):
    path = Path(os.environ["SPATIALEST_DATA"]) / name
    bare = xr.load_dataset(path, decode_cf=False).drop_vars(
        ["lon", "lat", "lon_bnds", "lat_bnds"], errors="ignore"
    )
    bare.to_netcdf(tmp_path / "bare.nc")
    shifts = read(tmp_path / "bare.nc", time=0).X - read(path, time=0).X
    assert_allclose((shifts + 180) % 360 - 180, 0, atol=1e-3)
