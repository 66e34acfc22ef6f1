import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.colors import LogNorm
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from sklearn.pipeline import make_pipeline

from spatialest import MRAGaussianProcess, NNRCMRegressor, WarpedRegressor, plot
from spatialest.datasets import make_field, make_space_time
from spatialest.distributions import Normal, Samples
from spatialest.kernels import Matern
from spatialest.plot import _geography


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def field_on(lon, lat, name="height", **attrs):
    values = 1 + np.random.default_rng(0).random((len(lat), len(lon)))
    return xr.DataArray(values, {"lat": lat, "lon": lon}, ("lat", "lon"), name, attrs)


def coast_of(ax):
    contours = [each for each in ax.collections if isinstance(each, ContourSet)]
    return contours[0].get_paths()[0].vertices if contours else None


def test_a_map_has_its_true_aspect_degrees_and_coast():
    iceland = field_on(np.arange(334.0, 348), np.arange(62.5, 68))
    ax = plot.plot_map(iceland.transpose("lon", "lat"))
    assert ax.get_aspect() == pytest.approx(1 / np.cos(np.radians(65)))
    assert ax.get_xlim() == (333.5, 347.5)
    assert ax.xaxis.get_major_formatter()(340) == "20°W"
    assert ax.yaxis.get_major_formatter()(64.5) == "64.5°N"
    assert_allclose(coast_of(ax).min(axis=0), [335.5, 63.35], atol=0.15)


def test_a_map_runs_across_the_date_line_and_needs_no_land_mask(monkeypatch):
    def not_installed(coordinates):
        raise ImportError

    monkeypatch.setattr(_geography, "is_land", not_installed)
    ax = plot.plot_map(field_on([176, 178, -180, -178], [-18, -16]))
    assert ax.get_xlim() == (175, 183)
    assert coast_of(ax) is None


def test_a_swath_is_drawn_at_its_places_unless_it_encloses_a_pole():
    def drawn(lon, lat):
        places = {"lon": (("nj", "ni"), lon), "lat": (("nj", "ni"), lat)}
        return plot.plot_map(xr.DataArray(lat, places, dims=("nj", "ni")))

    row, column = np.indices((4, 6)).astype(float)
    slanted = drawn((177 + column + row / 2 + 180) % 360 - 180, 10 + row)
    assert_allclose(slanted.axis(), [176.25, 184.25, 9.5, 13.5])
    offsets = column - 2.5 + 1j * (row - 1.5)
    assert drawn(np.angle(offsets, deg=True), 90 - np.abs(offsets)).get_xlabel() == "ni"


def test_plane_axes_have_one_scale_unless_their_units_differ():
    field = field_on(np.arange(8.0), np.arange(4.0)).rename(lon="x", lat="y")
    assert plot.plot_map(field).get_aspect() == 1
    assert plot.plot_map(field.assign_coords(x=1000 * field.x)).get_aspect() == "auto"


@pytest.mark.parametrize(
    ("name", "attrs", "colormap"),
    [
        ("height", {}, "viridis"),
        ("band_3", {"units": "kelvin"}, "RdYlBu_r"),
        ("sst_std", {"units": "K"}, "magma"),
        ("sst_anomaly", {"units": "K"}, "RdBu_r"),
        ("rr", {"standard_name": "precipitation_amount"}, "YlGnBu"),
        ("chlor_a", {}, "viridis"),
    ],
)
def test_colours_suit_the_quantity(name, attrs, colormap):
    field = field_on([0, 1], [0, 1], name, **attrs).rename(lon="x", lat="y")
    mesh = plot.plot_map(field).collections[0]
    assert mesh.cmap.name == colormap
    assert isinstance(mesh.norm, LogNorm) == (name == "chlor_a")
    assert (mesh.norm.vmin == -mesh.norm.vmax) == (name == "sst_anomaly")
    own = plot.plot_map(field, cmap="gray", vmin=-5).collections[0]
    assert (own.cmap.name, own.norm.vmin) == ("gray", -5)


def test_the_pit_is_flat_only_for_the_true_distribution_even_with_a_point_mass():
    generator = np.random.default_rng(0)
    y = generator.normal(size=5000)
    y[0] = np.nan
    zeros = np.zeros(len(y))
    ax = plot.plot_pit(y, {"true": Normal(zeros, 1.0), "narrow": Normal(zeros, 0.5)})
    true, narrow = (patch.get_data().values for patch in ax.patches[:2])
    assert_allclose(true, 1, atol=0.15)
    assert min(narrow[0], narrow[-1]) > 2

    rain = Samples(np.maximum(generator.normal(size=(len(y), 200)), 0))
    ax = plot.plot_pit(np.maximum(y, 0), rain, n_bins=5)
    assert_allclose(ax.patches[0].get_data().values, np.ones(5), atol=0.1)


def test_the_variogram_is_that_of_all_pairs_and_of_the_kernel():
    X, y = make_field(300, Matern(2.0, 0.1, nu=0.5), noise=0.3)
    model = MRAGaussianProcess(Matern(2.0, 0.1, nu=0.5), noise=0.3, optimize=False)
    model.set_params(trend="constant").fit(X, y)
    data, fitted = plot.plot_variogram(model, X, y, max_distance=0.4, n_bins=2).lines
    distances = pdist(X)
    for i, in_bin in enumerate([distances < 0.1, (distances >= 0.1) & (distances <= 0.4)]):
        assert_allclose(data.get_xdata()[i], distances[in_bin].mean())
        assert_allclose(data.get_ydata()[i], np.mean(pdist(y[:, None])[in_bin] ** 2) / 2)
        expected = 2.3 - 2 * np.mean(np.exp(-distances[in_bin] / 0.1))
        assert_allclose(fitted.get_ydata()[i], expected, rtol=1e-4)


@pytest.mark.parametrize("kind", [MRAGaussianProcess, NNRCMRegressor])
def test_the_variogram_leaves_out_the_trend_and_the_warping(kind):
    X, y = make_field(2500, Matern(1.0, 0.03), noise=0.1)
    covariate = np.random.default_rng(1).normal(size=len(y))
    X = np.column_stack([X, covariate])
    y = np.exp(y + 3 * covariate + 20 * X[:, 0])
    model = WarpedRegressor(kind(trend="linear"), warping="log").fit(X, y)
    data, fitted = plot.plot_variogram(model, X, y).lines
    assert_allclose(data.get_ydata(), fitted.get_ydata(), rtol=0.25)
    assert fitted.get_ydata()[-1] == pytest.approx(1.1, rel=0.25)


def test_the_variogram_of_stations_pairs_equal_times():
    stations = make_space_time(60, 60, shared_variance=9.0, persistent_variance=0.0)
    model = NNRCMRegressor(time=2, trend="constant").fit(stations.X, stations.y)
    data, fitted = plot.plot_variogram(model, stations.X, stations.y).lines
    assert_allclose(data.get_ydata(), fitted.get_ydata(), rtol=0.3)
    assert data.get_ydata().max() < 1.2


def test_a_picture_finds_the_model_in_a_pipeline_of_one_step():
    X, y = make_field(100, noise=0.1)
    pipeline = make_pipeline(NNRCMRegressor()).fit(X, y)
    lines = [plot.plot_variogram(model, X, y).lines[1] for model in (pipeline, pipeline[0])]
    assert_allclose(lines[0].get_ydata(), lines[1].get_ydata())
