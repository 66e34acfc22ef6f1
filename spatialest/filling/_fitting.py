"""Fit the user's estimator, or the default one, to a map's observations."""

from typing import Any

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from spatialest._estimation.wrappers import final_estimator, predict_distribution, set_where_present
from spatialest._utils.typing import Floats
from spatialest.executors._base import WorkerPool
from spatialest.filling._bounds import WarpingChoice, describe_warping
from spatialest.filling._options import FillOptions
from spatialest.filling._pooling import Observations
from spatialest.warping.estimator import WarpedRegressor


def has_parameter(estimator: Any, name: str) -> bool:
    """Return whether the estimator, or one inside it, has a parameter of this name."""
    return any(key.rpartition("__")[2] == name for key in estimator.get_params())


def fit_estimator(
    observations: Observations, options: FillOptions, choice: WarpingChoice, rows: Any = ...
) -> Any:
    """Return an estimator fitted to the observations, or to these ``rows`` of them."""
    estimator = options.new_estimator()
    set_where_present(estimator, "geometry", observations.geometry)
    if options.outliers == "drop" and not has_parameter(estimator, "outliers"):
        raise ValueError(f"{type(estimator).__name__} cannot drop outliers. Leave outliers out.")
    if options.outliers is not None:
        set_where_present(estimator, "outliers", options.outliers)
    known = {}
    if observations.noise_variance is not None and has_fit_parameter(estimator, "noise_variance"):
        known["noise_variance"] = observations.noise_variance[rows]
    y = observations.y[rows]
    if not choice.changes_nothing:
        y = choice.onto_bounds(y)
        if not has_parameter(estimator, "warping"):
            estimator = WarpedRegressor(estimator, warping=choice.warping, bounds=choice.bounds)
    return estimator.fit(observations.X[rows], y, **known)


def describe_fit(model: Any, choice: WarpingChoice, pool: WorkerPool) -> dict[str, object]:
    """Return the attributes that record any transform, and the outliers that were dropped."""
    record: dict[str, object] = {}
    if isinstance(model, WarpedRegressor):
        record |= describe_warping(model.warping_, choice.bounds)
    final = final_estimator(model)
    if getattr(final, "outliers", None) == "drop":
        count = pool.total(int(final.outlier_mask_.sum()))
        record |= {"outliers": f"Dropped {count:,} gross outliers.", "n_outliers_dropped": count}
    return record


def predict_places(model: Any, X: Floats, include_noise: bool, pool: WorkerPool) -> Floats:
    """Return the means and the deviations, as two rows, at places that every rank holds."""
    if not len(X):
        return np.empty((2, 0))
    mine = predict_distribution(model, X[pool.share(len(X))], include_noise=include_noise)
    return np.hstack(pool.gather(np.array([mine.mean, mine.std])))
