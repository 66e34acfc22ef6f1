"""Tiles, pieces of days and scratch files, made small by lowering their limits."""

import pickle
import tracemalloc
import weakref

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from xarray.backends import BackendArray
from xarray.core import indexing

import spatialest
from spatialest import StackImputer
from spatialest.datasets import make_cloudy_stack
from spatialest.filling._pooling import header_of
from spatialest.io import Scene
from spatialest.stack import _layout, _scratch, _tiles, _windows


def rmse(filled, data):
    return float(np.sqrt(((filled - data.truth).where(data.cloudy.isnull()) ** 2).mean()))


def test_pieces_of_days_and_scratch_files_change_nothing(monkeypatch):
    cloudy = make_cloudy_stack(14, (24, 30), persistence=0.9).cloudy
    cloudy[8] = np.nan
    imputer = StackImputer().fit(cloudy[:6])
    whole = imputer.transform(cloudy.T, return_std=True)
    monkeypatch.setattr(_windows, "_VALUES_A_PIECE", 2 * 24 * 30)
    monkeypatch.setattr(_scratch, "MOST_BYTES_IN_MEMORY", 0)
    for found, expected in zip(imputer.transform(cloudy.T, return_std=True), whole, strict=True):
        assert not found.variable._in_memory
        assert_allclose(found.isel(time=[3, 1], x=4), expected.isel(time=[3, 1], x=4), rtol=1e-6)
        assert_allclose(pickle.loads(pickle.dumps(found)), expected, rtol=1e-6)
        assert_allclose(found, expected, rtol=1e-6)


def test_tiles_leave_no_seam_and_fill_a_part_that_was_never_seen(monkeypatch):
    data = make_cloudy_stack(6, (30, 160))
    whole = StackImputer().fit_transform(data.cloudy)
    monkeypatch.setattr(_tiles, "MOST_CELLS", 3400)
    imputer = StackImputer()
    tiled = imputer.fit_transform(data.cloudy)
    assert len(imputer._fitted.pixels.sheets[0].tiles) == 2
    assert rmse(tiled, data) < 1.1 * rmse(whole, data)
    steps = np.sqrt(((tiled - whole).diff("x") ** 2).mean(("time", "y")))
    assert steps[60:100].max() < 3 * steps.median()
    assert imputer.patterns_.notnull().all()
    assert imputer.fit_transform(data.cloudy.where(data.cloudy.x < 40)).notnull().all()


def test_the_header_that_is_kept_of_each_step_frees_its_pixels():
    scene = Scene(np.zeros((5, 2)), np.zeros(5), "height")
    arrays = [weakref.ref(scene.X), weakref.ref(scene.y)]
    header = header_of(scene)
    del scene
    assert header.name == "height"
    assert all(array() is None for array in arrays)


def test_a_few_days_of_a_scratch_file_are_read_without_the_others(monkeypatch):
    monkeypatch.setattr(_scratch, "MOST_BYTES_IN_MEMORY", 0)
    scratch = _scratch.ScratchArray((200, 5000), float)
    scratch.view()[:] = np.arange(200)[:, None]
    variable = scratch.as_variable(("time", "y", "x"), (50, 100))
    tracemalloc.start()
    values = variable.isel(time=[199, 0], x=[3, 1, 2]).values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values.shape == (2, 50, 3)
    assert values[:, 0, 0].tolist() == [199, 0]
    assert peak < scratch.view().nbytes / 10


class Counted(BackendArray):
    """An array that records the largest piece that was read from it."""

    def __init__(self, values):
        self.values = values
        self.shape = values.shape
        self.dtype = values.dtype
        self.largest = 0

    def __getitem__(self, key):
        support = indexing.IndexingSupport.OUTER_1VECTOR
        piece = indexing.explicit_indexing_adapter(
            key, self.shape, support, self.values.__getitem__
        )
        self.largest = max(self.largest, np.size(piece))
        return piece


@pytest.mark.parametrize(
    "fill", [StackImputer().fit_transform, lambda stack: spatialest.fill(stack).temperature]
)
def test_a_long_lazy_stack_is_read_in_pieces(fill, monkeypatch):
    data = make_cloudy_stack(30, (20, 25))
    from_all_days = rmse(StackImputer().fit_transform(data.cloudy), data)
    monkeypatch.setattr(_layout, "_VALUES_A_READ", 2 * 500)
    source = Counted(data.cloudy.values)
    variable = xr.Variable(data.cloudy.dims, indexing.LazilyIndexedArray(source))
    filled = fill(xr.DataArray(variable, data.cloudy.coords, name="temperature"))
    assert source.largest <= 2 * 500
    assert rmse(filled, data) == pytest.approx(from_all_days, rel=1e-3)
