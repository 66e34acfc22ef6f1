import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

from spatialest import datasets
from spatialest.datasets import _fetch
from spatialest.kernels import Matern

NAME = f"ghrsst_l2p/{_fetch._GRANULES['viirs']}"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The one file of a loopback server, which the registry lists."""
    file = tmp_path / "granule"
    file.write_bytes(b"pixels")
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    registry = tmp_path / "registry.txt"
    digest = hashlib.sha256(b"pixels").hexdigest()
    registry.write_text(f"{NAME} {digest} http://127.0.0.1:{server.server_port}/granule\n")
    monkeypatch.setattr(_fetch, "_REGISTRY", registry)
    monkeypatch.delenv("SPATIALEST_DATA", raising=False)
    monkeypatch.setenv("SPATIALEST_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield file
    server.shutdown()
    server.server_close()


def test_a_file_is_downloaded_once(served):
    assert datasets.fetch_ghrsst("viirs").read_bytes() == b"pixels"
    served.unlink()
    assert datasets.fetch_ghrsst("viirs").read_bytes() == b"pixels"


def test_a_damaged_download_is_not_kept(served, tmp_path):
    served.write_bytes(b"pix")
    with pytest.raises(OSError, match=r"does not match.*SPATIALEST_DATA"):
        datasets.fetch_ghrsst("viirs")
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_real_sets_have_their_published_sizes(real_data):
    for kind, n_test in (("satellite", 42_740), ("simulated", 44_431)):
        heaton = datasets.fetch_heaton(kind)
        assert (heaton.X_train.shape, heaton.y_test.shape) == ((105_569, 2), (n_test,))
    assert datasets.fetch_airs().X.shape == (209_631, 2)
    assert datasets.fetch_jason3().y.shape == (18_973,)


@pytest.mark.parametrize("kernel", [Matern(2.0, 0.01, 0.5), Matern(2.0, [0.03, 0.008], 1.5, 40)])
def test_large_fields_have_the_kernel_s_variogram(kernel):
    X, y = datasets.make_field(40_000, kernel, noise=0.1)
    for neighbour in KDTree(X).query(X, k=[2, 10, 60])[1].T:
        expected = 2.1 - kernel([[0, 0]], X - X[neighbour]).mean()
        assert_allclose(np.mean((y - y[neighbour]) ** 2) / 2, expected, rtol=0.07)


def test_scenes_are_seeded_and_have_the_stated_cloud_and_noise():
    scene = datasets.make_cloudy_sst((50, 60), cloud_fraction=0.4, noise=0.09)
    assert np.isnan(scene.y).mean() == pytest.approx(0.4, abs=0.01)
    assert np.nanstd(scene.y - scene.field) == pytest.approx(0.3, rel=0.06)
    assert_array_equal(datasets.make_cloudy_sst((50, 60)).field, scene.field)
    swaths = datasets.make_swaths(5001, noise=0.09)
    assert swaths.X.shape == (5001, 2)
    assert np.std(swaths.y - swaths.field(swaths.X)) == pytest.approx(0.3, rel=0.06)
