"""No estimator lets BLAS use its own threads, which collapse when processes share the cores."""

import dis
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import spatialest
from spatialest.datasets import make_climate, make_field
from spatialest.executors._threads import _blas_controller
from spatialest.kernels import Matern

PACKAGE = str(Path(spatialest.__file__).parent)
LINEAR_ALGEBRA = {"linalg", "dot", "vdot", "matmul", "tensordot", "cov", "corrcoef", "minimize"}
# Their matrices have a row for each covariate or variable, which is too small to be threaded.
TOO_SMALL = {"covariate_slopes", "_check_mixing"}
PLACES, VALUES = make_field(150, Matern(1.0, 0.3), noise=0.02)
CLIMATE = make_climate(6)
WITH_COVARIATE = np.column_stack([PLACES, np.random.default_rng(0).normal(size=len(PLACES))])


@cache
def calls_blas(code):
    if not code.co_filename.startswith(PACKAGE) or code.co_name in TOO_SMALL | {"<module>"}:
        return False
    multiplies = any(each.argrepr in ("@", "@=") for each in dis.get_instructions(code))
    return multiplies or not LINEAR_ALGEBRA.isdisjoint(code.co_names)


@contextmanager
def blas_callers():
    """Yield the library's functions that call BLAS, with the most threads that each found."""
    libraries = _blas_controller().lib_controllers
    found = {}

    def record(frame, event, _):
        code = frame.f_code
        if event == "call" and calls_blas(code):
            name = f"{Path(code.co_filename).name}: {code.co_name}"
            found[name] = max(found.get(name, 1), *(each.num_threads for each in libraries))

    with threadpool_limits(2, user_api="blas"):
        if max(each.num_threads for each in libraries) < 2:
            pytest.skip("This BLAS has no threads.")
        sys.setprofile(record)
        try:
            yield found
        finally:
            sys.setprofile(None)


def use_regressor(model, X, y):
    model.fit(X, y).predict_distribution(X).crps(y)
    model.predict(X, return_std=True, include_noise=False)
    if hasattr(model, "sample_y"):
        model.sample_y(X)


def at_places(name, y=VALUES):
    use_regressor(getattr(spatialest, name)(coords=[0, 1]), WITH_COVARIATE, y)


def downscale():
    use_regressor(spatialest.BGLDownscaler(), CLIMATE.X, CLIMATE.y.iloc[:, ::9])


def warp():
    model = spatialest.WarpedRegressor(spatialest.TrigInterpolator(2), warping="sqrt")
    use_regressor(model, PLACES, np.maximum(VALUES - np.median(VALUES), 0))


def impute():
    generator = np.random.default_rng(0)
    stack = generator.normal(size=(6, 8, 8)).cumsum(axis=1)
    stack[generator.random(stack.shape) < 0.3] = np.nan
    spatialest.StackImputer().fit_transform(stack, return_std=True)


USES = {
    "mra": lambda: at_places("MRAGaussianProcess"),
    "nnrcm": lambda: at_places("NNRCMRegressor"),
    "trig": lambda: at_places("TrigInterpolator"),
    "sandwich": lambda: at_places("SandwichSmoother", np.outer(VALUES, np.linspace(1, 2, 5))),
    "bgl": downscale,
    "warping": warp,
    "stack": impute,
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", USES)
def test_linear_algebra_runs_on_one_thread(name):
    with blas_callers() as found:
        USES[name]()
    assert found
    assert [caller for caller, n_threads in found.items() if n_threads > 1] == []
