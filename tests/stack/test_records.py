"""Long, sparse and growing records of days."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

from spatialest import StackImputer
from spatialest.datasets import make_cloudy_stack
from spatialest.stack import _windows

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def make_sea(n_days, size=24, seed=0):
    """Return eddies that last for weeks, and the same under noise and 65% cloud."""
    rng = np.random.default_rng(seed)

    def series(width, memory):
        fields = gaussian_filter(
            rng.normal(size=(n_days, size, size)), (0, width, width), mode="wrap"
        )
        fields /= fields.std()
        for day in range(1, n_days):
            fields[day] = memory * fields[day - 1] + np.sqrt(1 - memory**2) * fields[day]
        return fields

    coords = {
        "time": pd.date_range("2015-01-01", periods=n_days),
        "lat": -40 + 0.25 * np.arange(size),
        "lon": -130 + 0.25 * np.arange(size),
    }
    truth = xr.DataArray(15 + series(2.5, 0.98), coords, name="sst", attrs={"units": "degC"})
    cloudy = truth.copy(data=truth.values + rng.normal(0, 0.1, truth.shape))
    return truth, cloudy.where(series(4, 0.5) > 0.39)


def rmse(filled, truth, where):
    return float(np.sqrt(((filled - truth).where(where) ** 2).mean()))


@pytest.fixture(scope="module")
def long_record():
    truth, cloudy = make_sea(365)
    imputer = StackImputer(n_jobs=1).fit(cloudy)
    return truth[100:140], cloudy[100:140], cloudy, imputer.transform(cloudy[100:140])


def test_automatic_patterns_are_no_worse_than_none(long_record):
    """On a long record of lasting eddies, the chosen patterns do not raise the error."""
    truth, cloudy, record, filled = long_record
    plain = StackImputer(n_patterns=0, n_jobs=1).fit(record).transform(cloudy)
    assert rmse(filled, truth, cloudy.isnull()) < 1.05 * rmse(plain, truth, cloudy.isnull())


def test_stack_beats_linear_interpolation_in_time(long_record):
    """A stack of lasting eddies is filled at least as well as by a line through each pixel."""
    truth, cloudy, _, filled = long_record
    line = cloudy.interpolate_na("time")
    gaps = cloudy.isnull() & line.notnull()
    assert rmse(filled, truth, gaps) <= rmse(line, truth, gaps)


def test_windows_leave_no_seam(long_record):
    _, _, cloudy, _ = long_record
    truth = make_sea(365)[0]
    errors = StackImputer().fit_transform(cloudy[:130]) - truth
    by_day = np.sqrt((errors**2).where(cloudy.isnull()).mean(("lat", "lon")))
    steps = np.sqrt((errors.diff("time") ** 2).mean(("lat", "lon")))
    for cut in (43, 86):
        assert by_day[cut - 7 : cut + 7].mean() < 1.25 * by_day.mean()
        assert steps[cut - 7 : cut + 7].max() < 1.5 * steps.median()


def test_daily_use_beats_the_last_clear_value_in_a_bounded_size():
    truth, cloudy = make_sea(100, size=16)
    imputer = StackImputer().partial_fit(cloudy[:4])
    sizes = []
    days = []
    for number, day in enumerate(cloudy):
        sizes.append(len(pickle.dumps(imputer.partial_fit(day))))
        if number >= 85:
            days.append(imputer.transform(day))
    assert imputer._fitted.n_days > 24
    assert sizes[-1] == pytest.approx(sizes[90], rel=0.001)
    held = cloudy.copy(
        data=pd.DataFrame(cloudy.values.reshape(100, -1)).ffill().to_numpy().reshape(cloudy.shape)
    )[85:]
    gaps = cloudy[85:].isnull()
    assert rmse(xr.concat(days, "time"), truth[85:], gaps) < 0.75 * rmse(held, truth[85:], gaps)


def test_a_day_replaces_the_remembered_one_of_its_date():
    cloudy = make_cloudy_stack(8, (16, 20)).cloudy
    imputer = StackImputer().fit(cloudy[:7])
    expected = imputer.transform(cloudy[7])
    imputer.partial_fit(cloudy[6] + 9).partial_fit((cloudy[6] - 273.15).assign_attrs(units="degC"))
    assert len(imputer._fitted.memory.times) == 7
    assert_allclose(imputer.transform(cloudy[7]), expected, atol=0.01)
    with pytest.raises(ValueError, match="units"):
        imputer.partial_fit(cloudy[7].assign_attrs(units="m"))
    assert_allclose(imputer.transform(cloudy[7]), expected, atol=0.01)


def test_new_days_in_other_units_come_back_in_those():
    cloudy = make_cloudy_stack(8, (16, 20)).cloudy
    imputer = StackImputer().fit(cloudy[:6])
    mean, std = imputer.transform(cloudy[6:], return_std=True)
    fahrenheit = (1.8 * cloudy[6:] - 459.67).assign_attrs(units="degF")
    found = imputer.transform(fahrenheit, return_std=True)
    assert_array_equal(found[0].where(fahrenheit.notnull()), fahrenheit)
    assert_allclose(found, [1.8 * mean - 459.67, 1.8 * std], atol=0.02)


def test_rows_without_times_are_recognised_or_follow():
    values = make_cloudy_stack(9, (16, 20), persistence=0.9).cloudy.values
    dated = StackImputer().fit(values[:7], times=np.arange(7)).partial_fit(values[7:8], times=[7])
    plain = StackImputer().fit(values[:7]).partial_fit(values[7:8])
    for days in ([3, 4], [7], [8]):
        assert_allclose(plain.transform(values[days]), dated.transform(values[days], times=days))


def test_a_cloudy_season_gets_its_pattern_from_another_year(monkeypatch):
    data = make_cloudy_stack(110, (16, 20), n_patterns=1, persistence=0.0, cloud_fraction=0.1)
    dates = pd.date_range("2001-06-01", periods=10).append(pd.date_range("2002-05-01", periods=100))
    cloudy, truth = (each.assign_coords(time=dates) for each in (data.cloudy, data.truth))
    cloudy[10:, 4:12, 5:15] = np.nan
    late = cloudy.isnull() & (cloudy.time > dates[85])
    with_other_year = rmse(StackImputer().fit_transform(cloudy), truth, late)
    monkeypatch.setattr(_windows, "_N_CLEAR_DAYS", 0)
    assert with_other_year < 0.6 * rmse(StackImputer().fit_transform(cloudy), truth, late)


def test_a_day_that_is_listed_twice_is_filled_as_it_is_once():
    cloudy = make_cloudy_stack(6, (16, 20)).cloudy
    rows = [0, 1, 1, 2, 3, 4, 5, 0]
    once, twice = (StackImputer().fit_transform(X, return_std=True) for X in (cloudy, cloudy[rows]))
    assert_allclose(twice, np.array(once)[:, rows], atol=1e-3)


def test_days_that_are_listed_again_with_other_rounding_keep_honest_intervals():
    data = make_cloudy_stack(8, (24, 30))
    twice = xr.concat([data.cloudy, data.cloudy.round(2)], "time")
    mean, std = StackImputer().fit_transform(twice, return_std=True)
    covered = abs(mean[:8] - data.truth) < 1.96 * std[:8]
    assert covered.where(data.cloudy.isnull()).mean() > 0.85
