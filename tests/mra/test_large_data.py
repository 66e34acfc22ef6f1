"""The paths that bound memory and time on millions of rows, reached with lowered thresholds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from spatialest import MRAGaussianProcess
from spatialest.datasets import make_field
from spatialest.kernels import Matern
from spatialest.mra.estimation import _blocks
from spatialest.mra.nonstationary import _boxes, _selection
from spatialest.mra.tree import _distributed
from tests.mra.test_nonstationary import KERNEL


def answers(X, y):
    model = MRAGaussianProcess(Matern(), nonstationary=True, leaf_size=60, n_jobs=1).fit(X, y)
    new = X[:300] + 0.003
    values = [*model.predict(new, return_std=True), model.predict(new[:20], return_cov=True)[1]]
    return model, values


def test_small_chunks_and_deferred_sites_change_no_result(monkeypatch):
    X, y = make_field(5000, KERNEL)
    whole, expected = answers(X, y)
    monkeypatch.setattr(_blocks, "_ROWS_PER_SEARCH", 700)
    monkeypatch.setattr(_boxes, "_ROWS_PER_SEARCH", 300)
    monkeypatch.setattr(_distributed, "_ROWS_PER_ROUTING", 900)
    monkeypatch.setattr(_distributed, "_SUBTREES_PER_WORKER", 3)
    monkeypatch.setattr(_distributed, "_MAX_ROWS_TO_KEEP_SITES", 0)
    chunked, values = answers(X, y)
    subtrees = chunked._fitted.posterior.tree.subtrees.values()
    assert len(subtrees) > 3
    assert all(subtree.deferred_kernel is not None for subtree in subtrees)
    assert_allclose(chunked.log_marginal_likelihood_value_, whole.log_marginal_likelihood_value_)
    for value, reference in zip(values, expected, strict=True):
        assert_allclose(value, reference, atol=1e-8)


@pytest.mark.parametrize(("kernel", "varies"), [(KERNEL, True), (Matern(1.0, 0.05), False)])
def test_the_sample_alone_tells_whether_the_fields_vary(monkeypatch, kernel, varies):
    monkeypatch.setattr(_selection, "_MAX_ROWS_TO_FIT_BOTH", 0)
    X, y = make_field(6000, kernel, noise=0.01)
    model = MRAGaussianProcess(Matern(), nonstationary=True).fit(X, y)
    assert (np.ptp(model.parameter_fields(X)["variance"]) > 0) == varies
