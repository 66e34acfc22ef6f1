"""Give predictions the tails that the data's own kriging errors have.

The model's errors, over their scale, are Student-t with df + m degrees of freedom, which is 15 or
more by default. On real fields the roughness changes within a few neighbours, so the tails are
heavier, and 95% intervals cover about 0.93. A Student-t is therefore fitted to a sample of those
standardized errors. On data that the model suits, it comes out as the model's own. The rule is this
library's own.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from spatialest._utils.typing import Floats
from spatialest.persistence import stored

# The candidates for the fitted degrees of freedom reach down to where the variance ends.
_MIN_FITTED_DF = 2.0
_N_CANDIDATES = 16
# The scale settles to about four digits in so many steps of the EM algorithm.
_N_EM_STEPS = 12
# Predictions get at least so many degrees of freedom. Below, a standard deviation would say little
# about the interval. On blocks held out of 23 fields, 4 and 6 gave the same CRPS within 0.2%.
_MIN_DF = 6.0
# The fitted scale is converted such that this quantile, the end of a 95% interval, is kept.
_KEPT_QUANTILE = 0.975
# The model's own tails are kept unless the fit gains this much log-likelihood. It is the 1% level
# of a likelihood-ratio test for two parameters.
_MIN_GAIN = 4.6


@stored("nnrcm.tails")
@dataclass(frozen=True)
class Tails:
    """A Student-t's degrees of freedom, and the factor on the model's squared scale."""

    df: float
    factor: float


def _log_likelihoods(squares: Floats, dfs: Floats, squared_scales: Floats) -> Floats:
    """Return the log-likelihood of each row's Student-t, up to a constant."""
    spreads = dfs * squared_scales
    constants = -special.betaln(0.5, dfs / 2) - np.log(spreads) / 2
    return np.sum(constants - (dfs + 1) / 2 * np.log1p(squares / spreads), axis=-1)


def fit_tails(standardized_errors: Floats, model_df: float) -> Tails | None:
    """Return the errors' tails, or None if those of the model's unit Student-t suit them.

    The 95% interval is no wider than these errors need, and never narrower than the model's. Where
    most of a field is flat, as rain is, the fitted scale shrinks to nothing and tells nothing about
    the rest.
    """
    squares = standardized_errors**2
    if not squares.any():
        return None
    dfs = 1 / np.linspace(1 / model_df, 1 / _MIN_FITTED_DF, _N_CANDIDATES)[:, None]
    squared_scales = np.ones_like(dfs)
    model_log_likelihood = _log_likelihoods(squares, dfs[0], squared_scales[0])
    for _ in range(_N_EM_STEPS):
        weights = 1 / (dfs + squares / squared_scales)
        squared_scales = (weights @ squares / weights.sum(axis=1))[:, None]
    log_likelihoods = _log_likelihoods(squares, dfs, squared_scales)
    best = np.argmax(log_likelihoods)
    if log_likelihoods[best] - model_log_likelihood < _MIN_GAIN:
        return None

    fitted_df = dfs[best, 0]
    half_width = np.sqrt(squared_scales[best, 0]) * special.stdtrit(fitted_df, _KEPT_QUANTILE)
    half_width = min(half_width, np.quantile(np.abs(standardized_errors), 2 * _KEPT_QUANTILE - 1))
    half_width = max(half_width, special.stdtrit(model_df, _KEPT_QUANTILE))
    df = max(fitted_df, min(_MIN_DF, model_df))
    return Tails(float(df), float(half_width / special.stdtrit(df, _KEPT_QUANTILE)) ** 2)
