"""Krige what the other days leave of each day, with the user's estimator."""

from typing import Any

import numpy as np
from sklearn.base import clone

from spatialest._estimation.wrappers import final_estimator, predict_distribution
from spatialest._utils.typing import Booleans, Floats

# A day with fewer pixels than this keeps the spectrum's answer.
_FEWEST_PIXELS = 5


def _with_fitted_parameters(estimator: Any, places: Floats, values: Floats) -> Any:
    """Return a copy that keeps the parameters that it fits to these values."""
    fitted = final_estimator(clone(estimator).fit(places, values))
    if type(fitted) is not type(estimator) or not hasattr(fitted, "kernel_"):
        return estimator  # Only a Gaussian process's parameters can be held.
    held = {"kernel": fitted.kernel_, "noise": fitted.noise_, "optimize": False}
    if hasattr(fitted, "df_"):
        held["df"] = fitted.df_
    if hasattr(fitted, "nonstationary"):  # The kernel has its fields already.
        held["nonstationary"] = False
    return clone(estimator).set_params(**held)


def krige(
    estimator: Any, places: Floats, residuals: Floats, wanted: Booleans
) -> tuple[Floats, Floats]:
    """Return the means and the variances at the ``wanted`` entries, and NaN where there are none.

    ``residuals`` has a row for each place and a column a day, with NaN in the gaps.
    """
    seen = ~np.isnan(residuals)
    counts = seen.sum(axis=0)
    means, variances = np.full((2, *residuals.shape), np.nan)
    days = np.flatnonzero((counts >= _FEWEST_PIXELS) & wanted.any(axis=0))
    if not len(days):
        return means, variances
    clear = days[counts[days] >= np.median(counts[days])]
    typical = clear[np.argsort(np.nanvar(residuals[:, clear], axis=0))[len(clear) // 2]]
    rows = seen[:, typical]
    estimator = _with_fitted_parameters(estimator, places[rows], residuals[rows, typical])
    for day in days:
        fitted = clone(estimator).fit(places[seen[:, day]], residuals[seen[:, day], day])
        predicted = predict_distribution(fitted, places[wanted[:, day]])
        means[wanted[:, day], day] = predicted.mean
        variances[wanted[:, day], day] = predicted.std**2
    return means, variances
