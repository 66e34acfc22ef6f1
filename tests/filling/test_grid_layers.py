"""Rasters, masks and times in `predict_grid`, against predictions at the same rows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from spatialest import predict_grid
from spatialest._estimation.regressor import PointRegressor
from spatialest.validation import check_observations

LON = np.linspace(10, 12, 5)
LAT = np.linspace(45, 47, 5)
HEIGHTS = 900 * (LAT[:, None] - 45) + 100 * (LON - 10)
DATES = pd.date_range("2000-01-01", periods=3)


class Echo(PointRegressor):
    """Predicts the sum of the covariates, weighted 1, 2 and so on, and of any time in days."""

    def __init__(self, geometry="sphere", coords=None, time=None):
        self.geometry = geometry
        self.coords = coords
        self.time = time

    def fit(self, X):
        self._fitted, self._columns, _ = check_observations(self, X, np.arange(len(X)))
        return self

    def predict(self, X):
        points, covariates = self._check_targets(X)
        total = covariates @ np.arange(1, covariates.shape[1] + 1)
        return total + points[:, -1] if self.time is not None else total


def stations(**columns):
    return pd.DataFrame({"lon": [10, 11, 12], "lat": [45, 46, 47], **columns})


def mapped(raster, **options):
    model = Echo().fit(stations(elevation=[0, 900, 2000]))
    return predict_grid(model, [LON, LAT], covariates={"elevation": raster}, **options)["value"]


@pytest.mark.parametrize("names", [("y", "x"), ("Latitude", "Longitude"), ("j", "i")])
@pytest.mark.parametrize("transpose", [False, True])
def test_a_north_up_raster_with_one_band_is_aligned_by_its_coordinates(names, transpose):
    coords = {"band": [1], names[0]: LAT[::-1], names[1]: LON}
    raster = xr.DataArray(HEIGHTS[None, ::-1], coords, tuple(coords)).assign_coords(spatial_ref=0)
    raster = raster.T if transpose else raster
    assert_allclose(mapped(raster), HEIGHTS)
    assert_allclose(
        mapped(HEIGHTS[None], where=raster > 500), np.where(HEIGHTS > 500, HEIGHTS, np.nan)
    )


@pytest.mark.parametrize(
    ("raster", "message"),
    [
        (xr.DataArray(HEIGHTS, {"y": 1e5 * LAT, "x": 1e5 * LON}), "'elevation' lacks some"),
        (xr.DataArray([HEIGHTS] * 2, dims=("band", "y", "x")), "Select one band"),
        (HEIGHTS[:3], r"'elevation' has the shape \(3, 5\)"),
    ],
)
def test_a_raster_that_does_not_fit_is_named(raster, message):
    with pytest.raises(ValueError, match=message):
        mapped(raster)


@pytest.mark.filterwarnings("error")
def test_voids_in_a_raster_are_left_empty():
    is_void = np.eye(5, dtype=bool)
    expected = np.where(is_void, np.nan, HEIGHTS)
    raster = np.where(is_void, -32768, HEIGHTS).astype(np.int16)
    with pytest.warns(UserWarning, match="'elevation' is -32768 in 5 cells") as caught:
        assert_allclose(mapped(raster), expected)
    assert caught[0].filename == __file__
    assert_allclose(mapped(np.ma.masked_array(raster, is_void)), expected)
    assert_allclose(mapped(xr.DataArray(raster, attrs={"_FillValue": -32768})), expected)
    assert_allclose(mapped(HEIGHTS, where=np.where(is_void, np.nan, 1.0)), expected)


def test_a_raster_of_classes_matches_the_tables():
    model = Echo().fit(stations(cover=pd.Categorical([42, 11, 42])))
    raster = np.where(HEIGHTS > 500, 42.0, 11.0)
    grid = predict_grid(model, [LON, LAT], covariates={"cover": raster})
    assert_allclose(grid["value"], np.where(HEIGHTS > 500, 2, 1))


@pytest.mark.parametrize("labelled", [True, False])
def test_one_time_gives_a_map_and_many_give_a_stack(labelled):
    X = stations(date=DATES, elevation=[0, 900, 2000])
    model = Echo(time=2).fit(X if labelled else X.to_numpy())
    key = "elevation" if labelled else 3
    one = predict_grid(model, [LON, LAT], time="2000-01-11", covariates={key: HEIGHTS})
    assert one["time"] == np.datetime64("2000-01-11")
    assert_allclose(one["value"], HEIGHTS + 10)

    changing = xr.DataArray([0, 100, 200], {"day": DATES})
    many = predict_grid(model, [LON, LAT], time=DATES[:0:-1], covariates={key: changing})
    assert many["value"].dims == ("time", "lat", "lon")
    assert_allclose(many["value"][:, 1, 2], [202, 101])


def test_times_keep_their_zone_and_their_calendar():
    model = Echo(time="date").fit(stations(date=DATES.tz_localize("Etc/GMT+6")))
    grid = predict_grid(model, [LON, LAT], time=["2000-01-02"])
    assert grid["time"][0] == np.datetime64("2000-01-02T06")
    assert_allclose(grid["value"], 1.25)

    pytest.importorskip("cftime")
    model = Echo(time="date").fit(
        stations(date=xr.date_range("2000", periods=3, calendar="360_day"))
    )
    assert_allclose(predict_grid(model, [LON, LAT], time="2000-02-30")["value"], 59)


def test_time_is_given_if_and_only_if_the_model_has_it():
    with pytest.raises(ValueError, match="Give time="):
        predict_grid(Echo(time="date").fit(stations(date=DATES)), [LON, LAT])
    with pytest.raises(ValueError, match="not fitted with time"):
        predict_grid(Echo().fit(stations()), [LON, LAT], time=3)


def test_a_finer_raster_is_read_at_the_cells_centres_if_it_covers_them():
    fine = xr.Dataset(coords={"lat": np.arange(48, 44, -0.07), "lon": np.arange(9, 13, 0.07)})
    raster = 900 * (fine.lat - 45) + 100 * (fine.lon - 10)
    assert_allclose(mapped(raster), HEIGHTS, atol=1000 * 0.07 / 2)
    with pytest.raises(ValueError, match="lacks some of the grid's values of lon"):
        mapped(raster.sel(lon=slice(10.1, None)))


def test_land_and_sea_are_masks_and_other_text_is_refused():
    model = Echo().fit(stations(elevation=[0, 900, 2000]))

    def is_mapped(where):
        grid = predict_grid(model, [[13.0], [44.5, 46.5]], covariates={"elevation": 1}, where=where)
        return grid["value"].notnull().values.ravel().tolist()

    assert is_mapped("sea") == [True, False]  # The Adriatic, and the Alps.
    assert is_mapped("land") == [False, True]
    with pytest.raises(ValueError, match="'sea', 'land' or a mask"):
        is_mapped("ocean")
