import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from spatialest.datasets import fetch_ghrsst
from spatialest.io import read, write_netcdf
from tests.granules import temperature, write_granule


def test_every_kind_of_bad_pixel_is_left_out(tmp_path):
    swath = read(write_granule(tmp_path / "in.nc"))
    seen = ~np.isnan(swath.y)
    assert (len(swath.y), seen.sum()) == (719, 719 - 20 - 3)
    assert_allclose(swath.y[seen], temperature(*swath.X[seen].T), atol=0.1)
    assert_allclose(swath.valid_range, (271.15, 323.15))
    assert swath.time == np.datetime64("1981-01-02")
    assert read(tmp_path / "in.nc", min_quality=2).y[1] == pytest.approx(313.15)


def test_a_quality_threshold_without_quality_levels_warns(tmp_path):
    with pytest.warns(UserWarning, match="no quality_level"):
        read(write_granule(tmp_path / "in.nc", quality=False), min_quality=4)


def test_a_file_that_is_no_swath_is_named(tmp_path):
    netCDF4.Dataset(tmp_path / "empty.nc", "w").close()
    with pytest.raises(ValueError, match=r"empty\.nc has no variable"):
        read(tmp_path / "empty.nc")


@pytest.mark.parametrize(
    ("sensor", "count"), [("modis", 314_120), ("amsr2", 32_609), ("viirs", 8_294)]
)
def test_real_granules(real_data, sensor, count):
    y = read(fetch_ghrsst(sensor)).y
    assert np.isfinite(y).sum() == count
    assert 268 < np.nanmin(y) < np.nanmax(y) < 300


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "map.nc"
    path.write_text("old")
    with pytest.raises(ValueError, match="serialize"):
        write_netcdf(xr.Dataset({"a": ("x", [1.0]), "b": ("x", [object()])}), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
