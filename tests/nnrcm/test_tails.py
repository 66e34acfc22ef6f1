import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from spatialest import NNRCMRegressor, datasets, metrics
from spatialest.kernels import Matern
from spatialest.nnrcm.prediction._tails import fit_tails

MODEL_DF = 20.0


def half_width(tails):
    return np.sqrt(tails.factor) * stats.t.ppf(0.975, tails.df)


def field_with_spikes():
    X, y = datasets.make_field(9000, Matern(1.0, 0.3, 1.5))
    return X, y + 0.1 * np.random.default_rng(0).standard_t(2.5, len(y))


@pytest.mark.parametrize(("df", "scale"), [(3, 1.0), (7, 1.5)])
def test_the_interval_of_a_known_student_t_is_recovered(df, scale):
    tails = fit_tails(scale * np.random.default_rng(0).standard_t(df, 40_000), MODEL_DF)
    assert_allclose(half_width(tails), scale * stats.t.ppf(0.975, df), rtol=0.03)
    assert_allclose(tails.df, max(df, 6), rtol=0.15)


def test_errors_that_suit_the_model_change_nothing():
    assert fit_tails(np.random.default_rng(0).standard_t(MODEL_DF, 4000), MODEL_DF) is None


@given(st.integers(0, 1000), st.integers(0, 300), st.floats(0, 1), st.floats(1e-6, 1e3))
def test_the_interval_is_finite_and_never_narrower_than_the_models(seed, n, flat_share, scale):
    generator = np.random.default_rng(seed)
    errors = scale * generator.standard_cauchy(n) * (generator.random(n) > flat_share)
    tails = fit_tails(errors, MODEL_DF)
    if tails is not None:
        assert stats.t.ppf(0.975, MODEL_DF) - 1e-9 <= half_width(tails) < np.inf


def test_heavy_tailed_noise_is_covered():
    X, y = field_with_spikes()
    model = NNRCMRegressor(outliers="keep").fit(X[:4000], y[:4000])
    predicted = model.predict_distribution(X[4000:])
    assert np.all(predicted.df < 10)
    assert 0.94 < metrics.coverage(y[4000:], predicted) < 0.97


def test_a_given_df_holds():
    X, y = field_with_spikes()
    model = NNRCMRegressor(df=30, outliers="keep").fit(X[:2000], y[:2000])
    assert_allclose(model.predict_distribution(X[-5:]).df, 30 + model.n_neighbors)
