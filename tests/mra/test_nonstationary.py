import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from spatialest import MRAGaussianProcess, metrics, plot
from spatialest.datasets import make_field
from spatialest.kernels import Matern, NonstationaryMatern
from spatialest.mra import LocalFits
from tests.kernels.test_nonstationary import equation_3
from tests.mra import dense


def variance(X):
    return np.exp(1.5 * np.sin(5 * X[:, 0]))


def length_scale(X):
    return 0.025 * np.exp(0.7 * np.cos(6 * X[:, 1]))


def noise(X):
    return 0.03 * np.exp(2 * (X[:, 0] - X[:, 1]))


KERNEL = NonstationaryMatern(variance, length_scale, 1.5, noise)


@pytest.fixture(scope="module")
def scene():
    return make_field(14_000, KERNEL)


@pytest.fixture(scope="module")
def learnt(scene):
    return MRAGaussianProcess(Matern(), nonstationary=True).fit(
        scene[0][:12_000], scene[1][:12_000]
    )


def test_given_fields_on_a_deep_tree_equal_the_dense_covariance():
    X, y = make_field(500, KERNEL)
    kernel = KERNEL + Matern(0.5, 0.4, 0.5)
    model = MRAGaussianProcess(kernel, optimize=False, leaf_size=25, trend="constant").fit(
        X[:450], y[:450]
    )
    reference = dense.as_function(
        partial(equation_3, variance=variance, length_scale=length_scale, nu=1.5), kernel.k2
    )
    covariance = dense.generative_covariance(dense.read_tree(model, X), X, reference)
    likelihood, mean, joint, _ = dense.universal_kriging(
        covariance, np.ones((500, 1)), y[:450], noise(X[:450])
    )
    assert model.noise_ == 0
    assert_allclose(model.log_marginal_likelihood_value_, likelihood, atol=1e-6)
    assert_allclose(model.predict(X[450:]), mean, atol=1e-6)
    joint += np.diag(noise(X[450:]))
    assert_allclose(model.predict(X[450:], return_cov=True)[1], joint, atol=1e-6)
    assert_allclose(model.predict(X[450:], return_std=True)[1] ** 2, joint.diagonal(), atol=1e-6)
    assert_allclose(model.sample_y(X[450:], 4000).var(axis=1), joint.diagonal(), rtol=0.12)


def test_numbers_beside_a_field_are_estimated():
    X, y = make_field(2500, NonstationaryMatern(variance, 0.05), noise=0.04)
    model = MRAGaussianProcess(NonstationaryMatern(variance, 0.5)).fit(X, y)
    assert model.kernel_.variance is variance
    assert_allclose([model.kernel_.length_scale, model.noise_], [0.05, 0.04], rtol=0.15)


def test_recovers_known_fields(scene, learnt):
    X = scene[0][12_000:]
    fields = learnt.parameter_fields(X)
    for truth, least in ((variance, 0.85), (length_scale, 0.7), (noise, 0.7)):
        estimated, true = np.log(fields[truth.__name__]), np.log(truth(X))
        assert np.corrcoef(estimated, true)[0, 1] > least
        assert abs(np.mean(estimated - true)) < 0.3


def test_beats_the_stationary_fit_and_returns_to_it_far_away(scene, learnt):
    X, y = scene
    stationary = MRAGaussianProcess(Matern()).fit(X[:12_000], y[:12_000])
    ours, theirs = (m.predict_distribution(X[12_000:]) for m in (learnt, stationary))
    assert metrics.log_score(y[12_000:], ours) < metrics.log_score(y[12_000:], theirs) - 0.08
    assert 0.93 < metrics.coverage(y[12_000:], ours) < 0.97
    assert_allclose(learnt.parameter_fields([[9, 9]]), stationary.parameter_fields([[9, 9]]))


def test_the_learnt_kernel_pickles_and_can_be_given_again(scene, learnt):
    X, y = scene
    again = MRAGaussianProcess(learnt.kernel_, noise=learnt.noise_, optimize=False)
    again = pickle.loads(pickle.dumps(clone(again).fit(X[:12_000], y[:12_000])))
    assert_allclose(
        again.predict(X[-50:], return_std=True), learnt.predict(X[-50:], return_std=True)
    )
    with pytest.raises(ValueError, match="already has its own fields"):
        again.set_params(nonstationary=True).fit(X, y)


def test_units_do_not_matter(scene):
    X, y = scene[0][:3000], scene[1][:3000]
    model = MRAGaussianProcess(Matern(), nonstationary=True)
    mean, std = model.fit(X, y).predict(scene[0][-50:], return_std=True)
    assert isinstance(model.kernel_, NonstationaryMatern)
    moved = model.fit(1e5 * X + 4e6, 10 * y + 290).predict(
        1e5 * scene[0][-50:] + 4e6, return_std=True
    )
    assert_allclose([(moved[0] - 290) / 10, moved[1] / 10], [mean, std], atol=1e-3)


def test_a_stationary_field_stays_stationary_unless_a_penalty_is_given():
    X, y = make_field(4000, Matern(1.0, 0.05), noise=0.05)
    model = MRAGaussianProcess(Matern(), noise=0.05, nonstationary=True).fit(X, y)
    assert model.parameter_fields(X).std().max() < 1e-12
    fields = model.set_params(nonstationary=LocalFits(penalty=0.05)).fit(X, y).parameter_fields(X)
    assert fields["variance"].std() > 0.01
    assert_allclose(fields["noise"], 0.05)


def test_other_days_give_the_fields_where_this_one_has_a_gap(scene):
    X, y = scene[0][:6000], scene[1][:6000]
    seen, errors = X[:, 0] < 0.55, []
    for extra in (None, [make_field(6000, KERNEL, random_state=1)]):
        model = MRAGaussianProcess(Matern(), nonstationary=LocalFits(extra_data=extra))
        fields = model.fit(X[seen], y[seen]).parameter_fields(X[~seen])
        errors.append(np.abs(np.log(fields["variance"] / variance(X[~seen]))).mean())
    assert errors[1] < errors[0] / 2


def test_every_option_changes_the_fields(scene):
    X, y = scene[0][:2000], scene[1][:2000]
    options = {
        "spacing": 0.1, "near_radius": 0.1, "far_radius": 0.4, "n_near": 30, "n_far": 0,
        "min_near": 35, "n_levels": 1, "support": 4.0, "penalty": 0.3,
    }  # fmt: skip

    def fields(**changed):
        local = LocalFits(**{"penalty": 0.05, **changed})
        model = MRAGaussianProcess(
            Matern(2.0, 0.03), noise=0.03, optimize=False, nonstationary=local
        )
        return model.fit(X, y).parameter_fields(X)["variance"]

    usual = fields()
    for name, value in options.items():
        assert np.abs(fields(**{name: value}) / usual - 1).max() > 0.01, name
        with pytest.raises(ValueError, match=name):
            fields(**{name: -1})


@pytest.mark.parametrize("n", [3, 60])
def test_too_few_rows_warn_and_stay_stationary(scene, n):
    with pytest.warns(ConvergenceWarning) as caught:
        model = MRAGaussianProcess(nonstationary=True).fit(scene[0][:n], scene[1][:n])
    assert any("Too few boxes" in str(warning.message) for warning in caught)
    assert np.isfinite(model.predict(scene[0][:5], return_std=True)).all()


def test_plots_show_the_model(scene, learnt):
    mesh = plot.plot_parameter_fields(learnt)[0].collections[0].get_array()
    assert_allclose(mesh[0, 0], learnt.parameter_fields([learnt.bounds_[:, 0]])["variance"])
    ax = plot.plot_partition(learnt, n_levels=3)
    assert len(np.unique(ax.collections[0].get_array())) == 8
    ax = plot.plot_coverage(
        scene[1][12_000:], {"ours": learnt.predict_distribution(scene[0][12_000:])}
    )
    assert_allclose(*ax.lines[1].get_data(), atol=0.04)


def test_a_covariate_that_resembles_the_field_does_not_hide_the_fields():
    truth = NonstationaryMatern(1.0, 0.3, 1.5, lambda X: 1e-3 * np.exp(4 * X[:, 0]))
    X, y = make_field(4000, truth)
    covariate = np.sin(5 * X[:, 1]) + np.random.default_rng(0).normal(0, 1, len(y))
    y = y + 3 * np.sin(5 * X[:, 1])
    plain = MRAGaussianProcess(nonstationary=True).fit(X, y)
    model = MRAGaussianProcess(nonstationary=True).fit(np.c_[X, covariate], y + 2 * covariate)
    assert model.log_marginal_likelihood_value_ > plain.log_marginal_likelihood_value_ - 30
