from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spatialest import TrigInterpolator, predict_grid
from spatialest.datasets import make_field
from spatialest.executors._base import SERIAL
from spatialest.geometry import KM_PER_DEGREE, SPHERE
from spatialest.trig import _fourier, _moments
from spatialest.trig._solver import solve


@given(seed=st.integers(0, 999), degrees=st.lists(st.integers(1, 4), min_size=1, max_size=3))
def test_a_solve_equals_dense_weighted_least_squares(seed, degrees):
    generator = np.random.default_rng(seed)
    shape = _fourier.shape_of(degrees)
    phases = generator.uniform(-np.pi, np.pi, (300, len(shape)))
    values = generator.normal(size=250)
    weights = generator.random(300)
    penalty = 1 + sum(k**2 for k in _fourier.frequencies(shape))
    waves = np.exp(1j * phases @ np.transpose(list(product(*(range(-d, d + 1) for d in degrees)))))
    matrix = (waves.conj().T * weights) @ waves + np.diag(penalty.ravel())
    expected = np.linalg.solve(matrix, waves.conj().T @ (weights * np.pad(values, (0, 50))))
    solved = solve(phases, values, weights, penalty, SERIAL, tol=1e-11, max_iter=500)
    assert_allclose(solved.coefficients.ravel(), expected, atol=1e-7)
    assert_allclose(
        _fourier.evaluate(solved.coefficients, phases, SERIAL), (waves @ expected).real, atol=1e-6
    )
    scale = (penalty.ravel() + weights.sum()) ** -0.5
    assert solved.condition <= 1.001 * np.linalg.cond(matrix * np.outer(scale, scale))


def test_single_precision_gives_the_same_fit(monkeypatch):
    X, y = make_field(2000)
    double = TrigInterpolator(20).fit(X, y).predict(X)
    monkeypatch.setattr(
        "spatialest.trig._solver.correction_tol", lambda shape: _fourier._FLOAT32_TOL
    )
    assert_allclose(TrigInterpolator(20).fit(X, y).predict(X), double, atol=2e-3)


@pytest.mark.parametrize("degree", [(1400, 40), (20_000, 1)])
def test_high_degrees_stay_within_the_precision_that_finufft_offers(degree):
    X = np.random.default_rng(0).random((500, 2)) * [degree[0] / degree[1], 1]
    y = np.sin(9 * X[:, 0] / X[:, 0].max())
    model = TrigInterpolator(degree).fit(X, y)
    assert np.std(model.predict(X) - y) < 0.1
    assert_allclose(model.predict_on_axes(X[:3].T).diagonal(), model.predict(X[:3]), atol=1e-9)


@cache
def scene(kind):
    generator = np.random.default_rng(0)
    low, high = {
        "line": ([0], [3]),
        "plane": ([0, 0], [3, 1]),
        "space": ([0, 0, 0], [1, 1, 1]),
        "date line": ([170, 30], [200, 50]),
        "pole": ([-180, 70], [180, 90]),
        "globe": ([-180, -90], [180, 90]),
    }[kind]
    X = generator.uniform(low, high, (3000, len(low)))
    is_sphere = max(high) > 3
    points = SPHERE.to_points(X) / 2000 if is_sphere else 3 * X
    y = 290 + np.sin(points.sum(axis=1)) + np.cos(points[:, 0])
    model = TrigInterpolator(9, geometry="sphere" if is_sphere else "plane", coords=range(len(low)))
    return model.fit(X[200:], y[200:]), X[:200], y[:200]


KINDS = ["line", "plane", "space", "date line", "pole", "globe"]


@pytest.mark.parametrize("kind", KINDS)
def test_values_grids_and_gradients_agree(kind):
    model, X, y = scene(kind)
    assert np.std(model.predict(X) - y) < 0.03
    is_sphere = model.geometry == "sphere"
    axes = []
    for axis, (low, high) in enumerate(model.bounds_):
        margin = 0.3 * (high - low)
        axes.append(np.linspace(low - margin, high + margin, 7 + axis))
    axes[-1] = axes[-1].clip(-89, 89)
    cells = np.column_stack([a.ravel() for a in np.meshgrid(*axes[::-1], indexing="ij")[::-1]])
    assert_allclose(model.predict_on_axes(axes).ravel(), model.predict(cells), rtol=0, atol=1e-9)
    assert_allclose(
        predict_grid(model, axes).to_array().values.reshape(2, -1),
        model.predict(cells, return_std=True),
    )
    for axis, move in enumerate(1e-5 * np.eye(X.shape[1])):
        slopes = (model.predict(cells + move) - model.predict(cells - move)) / 2e-5
        km = KM_PER_DEGREE if is_sphere else 1
        if is_sphere and axis == 0:
            km *= np.cos(np.radians(cells[:, 1]))
        assert_allclose(model.predict_gradient(cells)[:, axis] * km, slopes, atol=1e-5)


@pytest.mark.parametrize("share", [1e-7, 0.02, 0.3])
@pytest.mark.parametrize("kind", KINDS)
def test_box_moments_equal_quadrature_near_290(kind, share, monkeypatch):
    model, X, _ = scene(kind)
    is_sphere = model.geometry == "sphere"
    middle = model.bounds_.mean(axis=1)
    centres = middle + 0.4 * (X[:5] - middle)
    size = share * (2000 if is_sphere else 1)
    nodes, weights = np.polynomial.legendre.leggauss(30)
    offsets = np.array(list(product(nodes, repeat=X.shape[1])))
    shares = np.prod(list(product(weights / 2, repeat=X.shape[1])), axis=1)
    expected = []
    for centre in centres:
        scale = KM_PER_DEGREE * np.array([np.cos(np.radians(centre[1])), 1]) if is_sphere else 1
        values = model.predict(centre + offsets * size / 2 / scale)
        expected.append([shares @ values, shares @ (values - shares @ values) ** 2])
    if kind not in ("pole", "globe") and share > 1e-3:
        monkeypatch.setattr(_moments, "_by_quadrature", None)
    moments = model.box_moments(np.tile(centres, (20, 1)), size)
    assert_allclose(
        np.transpose(moments)[:5], expected, rtol=0, atol=1e-6 if kind == "globe" else 1e-8
    )


@pytest.mark.parametrize("shape", [[5, 7], [501, 503], [501, 505], [61, 61, 63]])
def test_half_of_the_adjoint_is_the_direct_sum(shape):
    generator = np.random.default_rng(0)
    phases = generator.uniform(-np.pi, np.pi, (3, len(shape)))
    values = generator.normal(size=3)
    frequencies = np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2
    expected = np.exp(-1j * frequencies @ phases.T) @ values
    half = _fourier.half_adjoint(phases, values, shape, 1e-6)
    assert_allclose(half, expected[..., shape[-1] // 2 :], atol=1e-4)
