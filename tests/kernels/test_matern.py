import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.gaussian_process import kernels as sk

from spatialest.kernels import Matern
from spatialest.kernels._covariance import Covariance, Term

X = np.random.default_rng(0).random((30, 2))


@given(nu=st.floats(0.1, 20) | st.sampled_from([0.5, 1.5, 2.5, np.inf]))
def test_equals_scikit_learn_at_every_distance(nu):
    distances = np.geomspace(1e-8, 1e3, 3000)[:, None]
    expected = 3 * sk.Matern(2.0, nu=nu)([[0.0]], distances)
    assert_allclose(Matern(3.0, 2.0, nu)([[0.0]], distances), expected, rtol=0, atol=1e-12)


def test_a_large_smoothness_approaches_the_squared_exponential():
    assert_allclose(Matern(1.0, 0.3, 100)(X), sk.RBF(0.3)(X), atol=3e-3)
    assert_allclose(Matern(1.0, 1e7, 100)(X), 1, atol=1e-12)


def test_angle_turns_the_axes():
    turn = np.array([[np.sqrt(3), -1], [1, np.sqrt(3)]]) / 2
    assert_allclose(
        Matern(1.0, [0.5, 0.1], angle=30)(X), sk.Matern([0.5, 0.1])(X @ turn), atol=1e-13
    )


def test_the_sphere_uses_chords_in_km():
    value = Matern(1.0, 5000.0, 0.5)([[350, 0]], [[80, 0], [-10, 90], [-10, 0]], geometry="sphere")
    assert_allclose(value[0], np.exp(-np.array([1, 1, 0]) * np.sqrt(2) * 6371.0088 / 5000))


def test_sums_add_and_are_tunable():
    kernel = clone(Matern(1.0, 0.1) + Matern(2.0, 0.5)).set_params(k2__nu=0.5)
    assert_allclose(kernel(X), sk.Matern(0.1)(X) + 2 * sk.Matern(0.5, nu=0.5)(X), atol=1e-13)


@pytest.mark.parametrize(("second", "n_tables"), [((30.0, 10.0), 1), ((30.0, 30.0), 2)])
def test_terms_of_one_shape_share_a_table(second, n_tables):
    terms = [Term(1.0, (0.03, 0.01), 1.5, 20.0), Term(4.0, second, 0.7, 20.0)]
    merged = Covariance.from_terms(terms, 2, merge=True)
    assert len(merged.tables) == n_tables
    assert_allclose(merged.between(X, X), Covariance.from_terms(terms, 2).between(X, X), atol=1e-12)


@pytest.mark.parametrize(
    ("kernel", "geometry", "message"),
    [
        (Matern(-1.0, 1.0), "plane", "variance must be a positive"),
        (Matern(1.0, np.nan), "plane", "length_scale must be a positive"),
        (Matern(1.0, [1.0] * 3), "plane", "3 entries but there are 2"),
        (Matern(1.0, [1.0] * 2), "sphere", "one number, in km"),
        (Matern(1.0, 1.0, 500), "plane", "numpy.inf"),
        (Matern(1.0, 1.0, angle=10), "plane", "two length scales"),
        (Matern(), "plane", "to be estimated"),
    ],
)
def test_bad_parameters_are_errors(kernel, geometry, message):
    with pytest.raises(ValueError, match=message):
        kernel(X, geometry=geometry)
