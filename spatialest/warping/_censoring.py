"""Calibrate the chance that a value lies on a bound, by censored regression on held-out values.

An estimator that is fitted to rain takes each zero at face value. Amid dry gauges it predicts a
location m near zero with some scale s, so half of its distribution lies above zero, where in truth
rain is almost ruled out. A zero is better read as censored: the latent value is somewhere below
zero (Tobin 1958). So the prediction is replaced by one with

    location = m + s · aᵀα,        scale = s · exp(bᵀβ).

The features a are piecewise linear in the distance from each bound, (m - bound) / s, and vanish
far from it. The features b are those, a constant, and piecewise linear functions of log s. The
coefficients maximise the censored likelihood of held-out values, under a prior that draws them to
zero. Weather forecasts of rain are calibrated in much the same way. The choice of features is the
library's own.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from spatialest._utils.arrays import TINY
from spatialest._utils.typing import Floats
from spatialest.executors._threads import one_blas_thread
from spatialest.persistence import stored
from spatialest.warping._distribution import Latent
from spatialest.warping._warpings import Warping

# Each feature rises from 0 to 1 between two neighbouring knots, so the prior makes the corrections
# a random walk. These knots are distances from a bound in scales, from far to near. The first of
# them and the floor below were tuned on simulated rain and cloud cover, and on stations held out
# from the training part of one fold of the Catalonian rain. The other numbers are by judgement.
_DISTANCE_KNOTS = np.array([4.0, 2.0, 1.0, 0.5, 0.25, 0.1, 0.0, -0.25, -1.0])
# Every s gets this fraction of the held-out errors' root mean square, added in quadrature. Amid
# exact zeros s is tiny, and differs severalfold from one fit to the next.
_SCALE_FLOOR = 0.25
# The knots of log s lie at these quantiles of the held-out scales.
_SCALE_QUANTILES = np.array([0.99, 0.9, 0.7, 0.5, 0.3, 0.01])
# The prior standard deviations of each α and each β.
_LOCATION_PRIOR_STD = 0.7
_LOG_SCALE_PRIOR_STD = 0.2
# The scales' knots are at least this far apart, so that scales which hardly differ count as equal.
_MIN_LOG_SCALE_STEP = 0.2
# This limit only keeps the optimiser's trial steps from overflowing.
_MAX_LOG_FACTOR = 10.0
# So many predictions have their features in memory at once.
_CHUNK = 20_000


def _ramps(x: Floats, knots: Floats) -> Floats:
    """Return a column for each pair of neighbouring knots, which is 0 at one and 1 at the next."""
    return np.clip((x[:, None] - knots[:-1]) / np.diff(knots), 0, 1)


def _with_floor(latent: Latent, floor: float) -> Latent:
    return replace(latent, scale=np.hypot(latent.scale, floor))


def _features(latent: Latent, warped_bounds: Floats, log_scale_knots: Floats) -> Floats:
    """Return b. Its columns from ``len(log_scale_knots)`` on are a."""
    scale = np.maximum(latent.scale, TINY)
    z_low, z_high = warped_bounds
    columns = [np.ones((len(scale), 1)), _ramps(np.log(scale), log_scale_knots)]
    with np.errstate(over="ignore"):
        if np.isfinite(z_low):
            columns.append(_ramps((latent.loc - z_low) / scale, _DISTANCE_KNOTS))
        if np.isfinite(z_high):
            columns.append(_ramps((z_high - latent.loc) / scale, _DISTANCE_KNOTS))
    return np.hstack(columns)


@stored("warping.censored_regression")
@dataclass(frozen=True)
class CensoredRegression:
    """The correction of predictions near a bound.

    Attributes
    ----------
    warped_bounds : ndarray of shape (2,)
        g(low) and g(high). One that holds no values is infinite.
    scale_floor : float
        What is added to s in quadrature.
    log_scale_knots : ndarray
        The knots of log s, descending.
    location_coefficients, log_scale_coefficients : ndarray
        α and β.
    """

    warped_bounds: Floats
    scale_floor: float
    log_scale_knots: Floats
    location_coefficients: Floats
    log_scale_coefficients: Floats

    @one_blas_thread
    def __call__(self, latent: Latent) -> Latent:
        """Return the corrected distributions."""
        latent = _with_floor(latent, self.scale_floor)
        flat = latent.ravel()
        shift = np.empty(len(flat.loc))
        log_factor = np.empty(len(flat.loc))
        for start in range(0, len(shift), _CHUNK):
            rows = slice(start, start + _CHUNK)
            features = _features(flat[rows], self.warped_bounds, self.log_scale_knots)
            shift[rows] = features[:, len(self.log_scale_knots) :] @ self.location_coefficients
            log_factor[rows] = features @ self.log_scale_coefficients
        shape = np.shape(latent.loc)
        loc = latent.loc + latent.scale * shift.reshape(shape)
        return replace(latent, loc=loc, scale=latent.scale * np.exp(log_factor.reshape(shape)))


def _log_scale_knots(scales: Floats) -> Floats:
    knots = np.quantile(np.log(np.maximum(scales, TINY)), _SCALE_QUANTILES)
    for i in range(1, len(knots)):
        knots[i] = min(knots[i], knots[i - 1] - _MIN_LOG_SCALE_STEP)
    return knots


def _log_likelihood(latent: Latent, t: Floats, side: Floats) -> tuple[Floats, Floats]:
    """Return each standardised value's log-likelihood, and its derivative in ``t``.

    ``side`` is 1 on the lower bound, -1 on the upper and 0 between them.
    """
    values = latent.standard_log_density(t)
    slopes = -t if latent.df is None else -(latent.df + 1) * t / (latent.df + t * t)
    censored = side != 0
    log_mass = latent[censored].standard_log_cdf((side * t)[censored])
    slopes[censored] = side[censored] * np.exp(values[censored] - log_mass)
    values[censored] = log_mass
    return values, slopes


def fit_censored_regression(latent: Latent, y: Floats, warping: Warping) -> CensoredRegression:
    """Return the correction that suits these 1-D predictions of g(y), given the held-out ``y``."""
    floor = _SCALE_FLOOR * float(np.sqrt(np.mean((warping.forward(y) - latent.loc) ** 2)))
    latent = _with_floor(latent, floor)
    usable = latent.scale > 0
    latent = latent[usable]
    y = y[usable]
    side = np.select([y == warping.low, y == warping.high], [1.0, -1.0], 0.0)
    holds_values = [np.any(side == 1), np.any(side == -1)]
    warped_bounds = np.where(holds_values, warping.warped_bounds(), [-np.inf, np.inf])
    knots = _log_scale_knots(latent.scale if len(y) else np.ones(1))
    features = _features(latent, warped_bounds, knots)
    residuals = latent.standardize(warping.forward(y))
    near_bound = features[:, len(knots) :]
    sizes = [near_bound.shape[1], features.shape[1]]
    prior_std = np.repeat([_LOCATION_PRIOR_STD, _LOG_SCALE_PRIOR_STD], sizes)

    def loss(parameters: Floats) -> tuple[float, Floats]:
        """Return minus the log posterior and its gradient, for α and β in prior deviations."""
        alpha, beta = np.split(parameters * prior_std, sizes[:1])
        log_factor = np.clip(features @ beta, -_MAX_LOG_FACTOR, _MAX_LOG_FACTOR)
        precision = np.exp(-log_factor)
        t = (residuals - near_bound @ alpha) * precision
        values, slopes = _log_likelihood(latent, t, side)
        is_density = np.where(side == 0, 1.0, 0.0)
        value = is_density @ log_factor - values.sum() + parameters @ parameters / 2
        gradient = np.concatenate(
            [(slopes * precision) @ near_bound, (slopes * t + is_density) @ features]
        )
        return value, gradient * prior_std + parameters

    result = optimize.minimize(loss, np.zeros(len(prior_std)), jac=True, method="L-BFGS-B")
    alpha, beta = np.split(result.x * prior_std, sizes[:1])
    return CensoredRegression(warped_bounds, floor, knots, alpha, beta)
