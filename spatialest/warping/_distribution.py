"""The distribution of Y = g⁻¹(Z), where Z = loc + scale · T, and T is normal or Student-t.

Whatever Z has beyond g(bound) is a point mass on that bound. Quantiles, probabilities and
densities are exact. The moments and the CRPS are integrals over T, of which the part between the
bounds is found by Gauss-Legendre quadrature in v = asinh T. That variable makes the tails of a
Student-t as short as those of a normal.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from spatialest._utils.arrays import TINY
from spatialest._utils.typing import Floats
from spatialest.distributions import Distribution, StudentT
from spatialest.executors._threads import one_blas_thread
from spatialest.warping._warpings import Identity, Warping

# So many nodes give the moments to about four digits or better, as the tests check.
_N_NODES = 40
_NODES, _WEIGHTS = legendre.leggauss(_N_NODES)
# Values at the nodes, times this matrix, are their integral from -1 up to each node.
_INTEGRATE = legendre.legval(
    _NODES, legendre.legint(np.linalg.inv(legendre.legvander(_NODES, _N_NODES - 1)), lbnd=-1)
)
# The integrals leave out tails of about exp(-25). By judgement.
_LOG_TAIL = 25.0
# A normal that is pooled with Student-t distributions counts as one with this df.
_NORMAL_DF = 1e6
# So many distributions are integrated at once, which keeps their nodes in the cache.
_CHUNK = 1024
# `with_mean` stops within this many standard deviations of its aim, or after so many steps.
_MEAN_TOL = 1e-4
_MAX_MEAN_STEPS = 20
# Derived: `_MEAN_TOL` times this fraction of a mean is above its rounding error.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Latent:
    """Normal or Student-t distributions of Z, in arrays of one shape. A normal has no ``df``."""

    loc: Floats
    scale: Floats
    df: Floats | None

    @classmethod
    def of(cls, distribution: Distribution) -> "Latent":
        """Return a Student-t as it is, and any other as the normal with its moments."""
        if isinstance(distribution, StudentT):
            return cls(distribution.mean, distribution.scale, distribution.df)
        return cls(distribution.mean, distribution.std, None)

    @classmethod
    def concatenate(cls, parts: list["Latent"]) -> "Latent":
        loc = np.concatenate([part.loc for part in parts])
        scale = np.concatenate([part.scale for part in parts])
        if all(part.df is None for part in parts):
            return cls(loc, scale, None)
        dfs = [np.full(len(p.loc), _NORMAL_DF) if p.df is None else p.df for p in parts]
        return cls(loc, scale, np.concatenate(dfs))

    def __getitem__(self, index: Any) -> "Latent":
        return Latent(
            self.loc[index], self.scale[index], None if self.df is None else self.df[index]
        )

    def ravel(self) -> "Latent":
        df = None if self.df is None else np.ravel(self.df)
        return Latent(np.ravel(self.loc), np.ravel(self.scale), df)

    def standardize(self, z: Any) -> Floats:
        """Return the T at which Z equals ``z``. With no spread, equality counts as above."""
        error = z - self.loc
        step = np.where(error >= 0, np.inf, -np.inf)
        return np.where(self.scale == 0, step, error / np.where(self.scale == 0, 1.0, self.scale))

    def standard_cdf(self, t: Floats) -> Floats:
        return special.ndtr(t) if self.df is None else special.stdtr(self.df, t)

    def standard_log_cdf(self, t: Floats) -> Floats:
        if self.df is None:
            return special.log_ndtr(t)
        return np.log(np.maximum(special.stdtr(self.df, t), TINY))

    def standard_quantile(self, q: Floats) -> Floats:
        if self.df is None:
            return special.ndtri(q)
        # Some versions of SciPy lose the sign of the infinite ends.
        return np.copysign(special.stdtrit(self.df, q), q - 0.5)

    def standard_log_density(self, t: Floats) -> Floats:
        if self.df is None:
            return -(t * t + np.log(2 * np.pi)) / 2
        log_constant = -special.betaln(0.5, self.df / 2) - np.log(self.df) / 2
        return log_constant - (self.df + 1) / 2 * np.log1p(t * t / self.df)

    def standard_limit(self) -> Any:
        """Return the T beyond which the integrals leave a tail out."""
        if self.df is None:
            return np.sqrt(2 * _LOG_TAIL)
        return np.sqrt(self.df * np.expm1(2 * _LOG_TAIL / self.df))


class _Integrals:
    """The integrals over a few distributions, whose arrays are columns."""

    def __init__(self, latent: Latent, warping: Warping) -> None:
        self.latent = latent
        self.warping = warping
        z_low, z_high = warping.warped_bounds()
        limit = latent.standard_limit()
        self.t_low = np.clip(latent.standardize(z_low), -limit, limit)
        self.t_high = np.clip(latent.standardize(z_high), -limit, limit)
        # The two ends stand for all beyond them, be that a point mass or a negligible tail.
        self.mass_low = latent.standard_cdf(self.t_low)
        self.mass_high = latent.standard_cdf(-self.t_high)
        self.y_low = self._value_at(self.t_low)
        self.y_high = self._value_at(self.t_high)

    def _value_at(self, t: Floats) -> Floats:
        return self.warping.inverse(self.latent.loc + self.latent.scale * t)

    def _nodes(self, t_start: Floats, t_stop: Floats) -> tuple[Floats, Floats]:
        """Return Y at the nodes between two values of T, and the density of the nodes' variable."""
        v_start = np.arcsinh(t_start)
        half_width = (np.arcsinh(t_stop) - v_start) / 2
        t = np.sinh(v_start + half_width * (_NODES + 1))
        density = np.exp(self.latent.standard_log_density(t)) * np.sqrt(1 + t * t) * half_width
        return self._value_at(t), density

    def moments(self) -> Floats:
        """Return the means and the standard deviations, as two rows."""
        y, density = self._nodes(self.t_low, self.t_high)
        y = np.hstack([self.y_low, y, self.y_high])
        mass = np.hstack([self.mass_low, density * _WEIGHTS, self.mass_high])
        mass /= mass.sum(axis=1, keepdims=True)
        mean = np.clip(np.sum(mass * y, axis=1), self.y_low[:, 0], self.y_high[:, 0])
        variance = np.sum(mass * (y - mean[:, None]) ** 2, axis=1)
        return np.array([mean, np.sqrt(variance)])

    def crps(self, y: Floats) -> Floats:
        """Return twice the integral of the quantile score (Q(p) - y) (1{Q(p) > y} - p) over p."""

        def score(quantile: Floats, p: Floats) -> Floats:
            return 2 * (quantile - y) * (np.where(quantile > y, 1.0, 0.0) - p)

        total = self.mass_low * score(self.y_low, self.mass_low / 2)
        total += self.mass_high * score(self.y_high, 1 - self.mass_high / 2)
        # The score has a kink at y, so each side of it gets its own nodes.
        z = self.warping.forward(np.clip(y, self.warping.low, self.warping.high))
        t_kink = np.clip(self.latent.standardize(z), self.t_low, self.t_high)
        for t_start, t_stop in ((self.t_low, t_kink), (t_kink, self.t_high)):
            quantiles, density = self._nodes(t_start, t_stop)
            p = self.latent.standard_cdf(t_start) + density @ _INTEGRATE
            total[:, 0] += (score(quantiles, p) * density) @ _WEIGHTS
        return total[:, 0]


def _chunks(latent: Latent, warping: Warping) -> Iterator[tuple[slice, _Integrals]]:
    flat = latent.ravel()
    for start in range(0, len(flat.loc), _CHUNK):
        rows = slice(start, start + _CHUNK)
        yield rows, _Integrals(flat[rows, None], warping)


def _moments(latent: Latent, warping: Warping) -> Floats:
    flat = latent.ravel()
    moments = np.array([flat.loc, flat.scale], dtype=float)
    # A normal that no bound or transform touches keeps its own moments.
    changed = np.arange(len(flat.loc))
    if isinstance(warping, Identity) and flat.df is None:
        distance = np.minimum(flat.loc - warping.low, warping.high - flat.loc)
        changed = np.flatnonzero(distance < flat.standard_limit() * flat.scale)
    for rows, integrals in _chunks(flat[changed], warping):
        moments[:, changed[rows]] = integrals.moments()
    return moments.reshape(2, *np.shape(latent.loc))


def with_mean(latent: Latent, warping: Warping, mean: Floats, std: Floats) -> Latent:
    """Return ``latent`` shifted so that Y has this mean, to a small fraction of ``std``.

    The shift is found by the Illinois method. For a convex or concave g⁻¹, Jensen's inequality
    puts it between no shift and the one that makes ``mean`` the median. Otherwise that interval is
    widened first.
    """
    flat = latent.ravel()
    mean = np.ravel(mean)
    unit = np.ravel(std) + _ROUNDING * np.abs(mean) + np.sqrt(TINY)

    def excess(loc: Floats, rows: Any) -> Floats:
        found = _moments(replace(flat[rows], loc=loc), warping)[0]
        # Far beyond a bound the mean grows exponentially, which the asinh straightens.
        return np.arcsinh((found - mean[rows]) / unit[rows])

    loc = flat.loc.copy()
    error = excess(loc, slice(None))
    rows = np.flatnonzero(np.abs(error) > _MEAN_TOL)
    error = error[rows]
    other = warping.forward(mean[rows])
    other = np.where(np.isfinite(other), other, loc[rows])
    other_error = excess(other, rows)
    step = -np.sign(error) * np.maximum(np.abs(other - loc[rows]), flat.scale[rows])
    for _ in range(_MAX_MEAN_STEPS):
        short = np.flatnonzero(error * other_error > 0)
        if len(short) == 0:
            break
        step[short] *= 2
        other[short] = loc[rows[short]] + step[short]
        other_error[short] = excess(other[short], rows[short])
    is_open = error * other_error <= 0

    for _ in range(_MAX_MEAN_STEPS):
        rows = rows[is_open]
        if len(rows) == 0:
            break
        last = loc[rows]
        last_error = error[is_open]
        other = other[is_open]
        other_error = other_error[is_open]
        loc[rows] = last - last_error * (last - other) / (last_error - other_error)
        error = excess(loc[rows], rows)
        has_crossed = error * last_error < 0
        other = np.where(has_crossed, last, other)
        other_error = np.where(has_crossed, last_error, other_error / 2)
        is_open = np.abs(error) > _MEAN_TOL
    return replace(latent, loc=loc.reshape(np.shape(latent.loc)))


class WarpedDistribution(Distribution):
    """The distributions of ``warping.inverse(Z)``, for the Z of ``latent``."""

    def __init__(self, latent: Latent, warping: Warping) -> None:
        self.latent = latent
        self.warping = warping

    @cached_property
    def _mean_and_std(self) -> Floats:
        return _moments(self.latent, self.warping)

    @property
    def mean(self) -> Floats:  # type: ignore[override]
        """The means."""
        return self._mean_and_std[0]

    @property
    def std(self) -> Floats:  # type: ignore[override]
        """The standard deviations."""
        return self._mean_and_std[1]

    def _standardize(self, y: Floats) -> Floats:
        within = np.clip(y, self.warping.low, self.warping.high)
        return self.latent.standardize(self.warping.forward(within))

    def _quantile(self, q: Floats) -> Floats:
        t = self.latent.standard_quantile(q.reshape(q.shape + (1,) * np.ndim(self.latent.loc)))
        t = np.where(self.latent.scale == 0, 0.0, t)
        return self.warping.inverse(self.latent.loc + self.latent.scale * t)

    def _cdf(self, y: Floats) -> Floats:
        below = self.latent.standard_cdf(self._standardize(y))
        return np.select([y < self.warping.low, y >= self.warping.high], [0.0, 1.0], below)

    def log_density(self, y: Floats) -> Floats:
        """Return the log density, or on a bound the log of its probability."""
        warping = self.warping
        y = np.asarray(y, dtype=float)
        t = self._standardize(y)
        slope = warping.derivative(np.clip(y, warping.low, warping.high))
        with np.errstate(divide="ignore", invalid="ignore"):
            jacobian = np.log(slope) - np.log(np.maximum(self.latent.scale, TINY))
            between = self.latent.standard_log_density(t) + jacobian
            on_low = self.latent.standard_log_cdf(t)
            on_high = self.latent.standard_log_cdf(-t)
        is_outside = (y < warping.low) | (y > warping.high)
        cases = [is_outside, y == warping.low, y == warping.high]
        return np.select(cases, [-np.inf, on_low, on_high], between)

    @one_blas_thread
    def crps(self, y: Floats) -> Floats:
        """Return the score at each value, by quadrature; see `Distribution.crps`."""
        shape = np.shape(self.latent.loc)
        y = np.broadcast_to(np.asarray(y, dtype=float), shape).reshape(-1, 1)
        scores = np.empty(len(y))
        for rows, integrals in _chunks(self.latent, self.warping):
            scores[rows] = integrals.crps(y[rows])
        return scores.reshape(shape)


class ColumnDistributions(Distribution):
    """The distributions of several variables, which lie along the last axis."""

    def __init__(self, columns: list[Distribution]) -> None:
        self.columns = columns
        self.mean = np.stack([column.mean for column in columns], axis=-1)
        self.std = np.stack([column.std for column in columns], axis=-1)

    def _for_each(self, method: str, y: Floats) -> Floats:
        y = np.broadcast_to(y, np.broadcast_shapes(np.shape(y), self.mean.shape))
        results = [getattr(column, method)(y[..., i]) for i, column in enumerate(self.columns)]
        return np.stack(results, axis=-1)

    def _quantile(self, q: Floats) -> Floats:
        return np.stack([column._quantile(q) for column in self.columns], axis=-1)

    def _cdf(self, y: Floats) -> Floats:
        return self._for_each("_cdf", y)

    def log_density(self, y: Floats) -> Floats:
        """Return the log density at each value; see `Distribution.log_density`."""
        return self._for_each("log_density", y)

    def crps(self, y: Floats) -> Floats:
        """Return the score at each value; see `Distribution.crps`."""
        return self._for_each("crps", y)
