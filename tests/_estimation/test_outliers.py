"""Gross outliers are found, and honest extremes are left alone."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spatialest import MRAGaussianProcess, NNRCMRegressor
from spatialest._estimation.leave_one_out import _NUGGET, _krige
from spatialest._estimation.outliers import screen_outliers
from spatialest.datasets import make_field, make_space_time
from spatialest.kernels import Matern
from spatialest.validation import check_observations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ESTIMATORS = [MRAGaussianProcess, NNRCMRegressor]
X, FIELD = make_field(400, Matern(1.0, 0.2, nu=2.5), noise=0.01)
CLEAN = 15 + 3 * FIELD


def found(X, y, noise_variance=None, **options):
    rows, columns, _ = check_observations(NNRCMRegressor(**options), X, y, noise_variance)
    return np.flatnonzero(screen_outliers("drop", rows, y, columns.geometry)[1]).tolist()


def spoilt(y, rows, factor=100):
    y = y.copy()
    y[rows] *= factor
    return y


def test_residuals_are_those_of_ordinary_kriging():
    neighbors = np.arange(1, 13)
    variogram = np.linalg.norm(X[:13, None] - X[:13], axis=2) / 0.1 + _NUGGET * (1 - np.eye(13))
    system = np.block([[variogram[1:, 1:], np.ones((12, 1))], [np.ones(12), 0]])
    right_side = np.append(variogram[1:, 0], 1)
    solution = np.linalg.solve(system, right_side)
    residual, variance, _ = _krige(X, CLEAN, np.array([0]), neighbors[None], 0.1)
    assert_allclose(residual, CLEAN[0] - solution[:12] @ CLEAN[neighbors])
    assert_allclose(variance, solution @ right_side)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_mistyped_value_is_named_dropped_or_kept(estimator):
    assert not estimator().fit(X, CLEAN).outlier_mask_.any()
    y = spoilt(CLEAN, 137)
    y[:5] = np.nan
    with pytest.warns(UserWarning, match=r"in row 137\b") as caught:
        warned = estimator().fit(X, y)
    assert caught[0].filename == __file__
    kept = estimator(outliers="keep").fit(X, y)
    assert_allclose(warned.predict(X), kept.predict(X))

    dropped = estimator(outliers="drop").fit(X, y)
    for model in (warned, dropped):
        assert np.flatnonzero(model.outlier_mask_).tolist() == [137]
    assert dropped.n_missing_ == 5
    without = estimator().fit(X, spoilt(y, 137, np.nan))
    assert_allclose(dropped.predict(X), without.predict(X))
    with pytest.raises(ValueError, match="outliers must be"):
        estimator(outliers=True).fit(X, CLEAN)


def test_outliers_do_not_hide_each_other():
    together = sorted(np.argsort(np.hypot(*(X - 0.5).T))[:3].tolist())
    assert found(X, spoilt(CLEAN, together)) == together
    many = list(range(0, 400, 20))
    assert found(X, spoilt(CLEAN, many, np.geomspace(4, 1e4, 20))) == many


@pytest.mark.parametrize("seed", range(5))
def test_heavy_tails_rain_and_fronts_are_not_outliers(seed):
    places, field = make_field(2000, noise=0.05, random_state=seed)
    noise = np.random.default_rng(seed).standard_t(3, 2000)
    front = 20 * (places[:, 0] > places[:, 1])
    for y in (field + noise, np.exp(2 * field), np.maximum(field - 0.8, 0) ** 2, field + front):
        assert found(places, y) == []


def test_what_a_covariate_or_a_known_error_explains_is_no_outlier():
    elevation = np.random.default_rng(0).uniform(0, 200, 400)
    elevation[9] = 30_000
    y = spoilt(CLEAN, 50) - 0.0065 * elevation
    assert found(X, y) == [9, 50]
    assert found(np.column_stack([X, elevation]), y) == [50]
    assert found(X, y, np.where(np.arange(400) == 50, 1e6, 0)) == [9]


@pytest.mark.parametrize("moving", [False, True])
def test_time_is_taken_into_account_in_any_unit(moving):
    data = make_space_time(60, 40, moving=moving)
    times = data.X.iloc[:, 2] if isinstance(data.X, pd.DataFrame) else data.X[:, 2]
    y = np.array(data.y + 100 * np.sin(6 * times / np.ptp(times)))
    y[1234] += 150
    for unit in (1, 86400):
        assert found(data.X * [1, 1, unit], y, time=2) == [1234]


def test_only_the_wild_one_of_several_variables_is_dropped():
    y = np.column_stack([CLEAN, spoilt(CLEAN + X[:, 0], 7)])[:150]
    model = NNRCMRegressor(Matern(), cross_covariance="separable", outliers="drop").fit(X[:150], y)
    assert np.argwhere(model.outlier_mask_).tolist() == [[7, 1]]
    assert_allclose(model.predict(X[7:8])[0], [CLEAN[7], CLEAN[7] + X[7, 0]], atol=1)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(
    row=st.integers(0, 399),
    error=st.floats(100, 1e12),
    scale=st.floats(1e-6, 1e6),
    sign=st.sampled_from([-1, 1]),
)
def test_one_gross_error_is_found_anywhere_and_in_any_units(row, error, scale, sign):
    y = CLEAN.copy()
    y[row] += sign * error
    assert found(X / scale, scale * (y + 273.15)) == [row]


def test_an_outlier_is_named_by_its_index_too():
    X, y = make_field(200, noise=0.01)
    y = pd.Series(y, index=np.arange(1000, 1200))
    y[1040] = 600
    with pytest.warns(UserWarning, match=r"600 in row 40 \(index 1040\)"):
        NNRCMRegressor().fit(X, y)
