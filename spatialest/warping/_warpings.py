"""Increasing transforms z = g(y) of values that lie between two bounds.

`Power` is the family of Box and Cox (1964), without its affine constants, which change no fit.
Every inverse maps what lies beyond g(bound) onto the bound.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from spatialest._utils.typing import Floats
from spatialest.persistence import stored

Bounds = tuple[float, float]

_POWER_OF_NAME = {"log": 0.0, "sqrt": 0.5}
# A power continues as a straight line from this multiple of the largest value on. Otherwise the
# exponential of a Student-t prediction would have no mean. By judgement.
_LINEAR_FROM_MULTIPLE = 3.0
# Where a logarithm meets values on a bound, this quantile of the other values' distances from that
# bound is added first. By judgement: the bound then lies just below the smallest values.
_OFFSET_QUANTILE = 0.1
# Derived: a value on a bound may have been packed with a float32 scale, or stored as float32.
ON_BOUND_RTOL = 1e-6


@dataclass(frozen=True)
class Warping(ABC):
    """A transform of the values from ``low`` to ``high``. Either bound may be infinite."""

    low: float
    high: float

    @property
    @abstractmethod
    def name(self) -> str | float | None:
        """The value of the ``warping`` argument that asks for this transform."""

    @abstractmethod
    def forward(self, y: Floats) -> Floats:
        """Return g(y), for values within the bounds. NaN stays NaN."""

    @abstractmethod
    def derivative(self, y: Floats) -> Floats:
        """Return g'(y), which may be infinite on a bound."""

    @abstractmethod
    def _inverse(self, z: Floats) -> Floats:
        """Return g⁻¹(z), which need not be within the bounds."""

    def inverse(self, z: Floats) -> Floats:
        """Return g⁻¹(z), or exactly the bound for whatever lies beyond it."""
        z_low, z_high = self.warped_bounds()
        y = np.clip(self._inverse(z), self.low, self.high)
        return np.where(z <= z_low, self.low, np.where(z >= z_high, self.high, y))

    def warped_bounds(self) -> Bounds:
        """Return g(low) and g(high)."""
        z_low, z_high = self.forward(np.array([self.low, self.high]))
        return float(z_low), float(z_high)

    def forward_variance(self, y: Floats, variance: Floats) -> Floats:
        """Return the variance of g(y) for a known error variance of y, by the delta method.

        The slope is taken at least one standard deviation inside the bounds, where it is finite.
        """
        margin = np.minimum(np.sqrt(np.abs(variance)), (self.high - self.low) / 2)
        slope = self.derivative(np.clip(y, self.low + margin, self.high - margin))
        return np.where(variance == 0, 0.0, slope) ** 2 * variance


@stored("warping.identity")
@dataclass(frozen=True)
class Identity(Warping):
    """g(y) = y."""

    @property
    def name(self) -> None:
        return None

    def forward(self, y: Floats) -> Floats:
        return np.asarray(y, dtype=float)

    def derivative(self, y: Floats) -> Floats:
        return np.ones(np.shape(y))

    def _inverse(self, z: Floats) -> Floats:
        return z


@stored("warping.power")
@dataclass(frozen=True)
class Power(Warping):
    """g(y) = ±u^λ, or ±log u for λ = 0, where u is the distance from ``origin``.

    Attributes
    ----------
    power : float
        The exponent λ.
    origin : float
        A bound, or a place just outside it.
    direction : {1, -1}
        Whether the values lie above or below the origin.
    linear_from : float
        The distance beyond which g follows its tangent.
    """

    power: float
    origin: float
    direction: int
    linear_from: float

    @property
    def name(self) -> str | float:
        names = {power: name for name, power in _POWER_OF_NAME.items()}
        return names.get(self.power, self.power)

    def _curve(self, distance: Any) -> Any:
        with np.errstate(divide="ignore"):
            if self.power == 0:
                return np.log(distance)
            return np.sign(self.power) * np.power(distance, self.power)

    def _slope(self, distance: Any) -> Any:
        factor = 1.0 if self.power == 0 else abs(self.power)
        with np.errstate(divide="ignore"):
            return factor * np.power(distance, self.power - 1)

    def _distance(self, y: Floats) -> Floats:
        return np.abs(y - self.origin)

    def forward(self, y: Floats) -> Floats:
        distance = self._distance(y)
        on_curve = np.minimum(distance, self.linear_from)
        on_tangent = self._slope(self.linear_from) * (distance - on_curve)
        return self.direction * (self._curve(on_curve) + on_tangent)

    def derivative(self, y: Floats) -> Floats:
        return self._slope(np.minimum(self._distance(y), self.linear_from))

    def _inverse(self, z: Floats) -> Floats:
        height = self.direction * z
        end_of_curve = self._curve(self.linear_from)
        on_curve = np.clip(height, self._curve(0.0), end_of_curve)
        distance = np.exp(on_curve) if self.power == 0 else np.abs(on_curve) ** (1 / self.power)
        on_tangent = np.maximum(height - end_of_curve, 0) / self._slope(self.linear_from)
        return self.origin + self.direction * (distance + on_tangent)


@stored("warping.logit")
@dataclass(frozen=True)
class Logit(Warping):
    """g(y) = log((y - start) / (stop - y)), where start and stop are at or outside the bounds."""

    start: float
    stop: float

    @property
    def name(self) -> str:
        return "logit"

    def forward(self, y: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(y - self.start) - np.log(self.stop - y)

    def derivative(self, y: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return 1 / (y - self.start) + 1 / (self.stop - y)

    def _inverse(self, z: Floats) -> Floats:
        return self.start + (self.stop - self.start) * special.expit(z)


def check_warping(warping: Any) -> str | float | None:
    """Return the ``warping`` argument as "auto", "logit", a power or None."""
    if warping is None:
        return None
    if isinstance(warping, str) and warping in ("auto", "logit", *_POWER_OF_NAME):
        return _POWER_OF_NAME.get(warping, warping)
    if isinstance(warping, Real) and not isinstance(warping, bool) and np.isfinite(float(warping)):
        return float(warping)
    raise ValueError(
        f"warping must be 'auto', 'log', 'sqrt', 'logit', a power or None, not {warping!r}."
    )


def check_bounds(bounds: Any) -> Bounds:
    """Return the ``bounds`` argument as two floats, which are infinite for None."""
    if bounds is None:
        return -np.inf, np.inf
    refusal = ValueError(
        f"bounds must be (low, high) with low below high, and None for no bound, not {bounds!r}."
    )
    try:
        low, high = bounds
        low = -np.inf if low is None else float(low)
        high = np.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise refusal from None
    if not low < high:
        raise refusal
    return low, high


def onto_bounds(values: Floats, bounds: Bounds) -> Floats:
    """Return the values, with those that single precision cannot tell from a bound put on it."""
    values = np.array(values, dtype=float)
    for bound in filter(np.isfinite, bounds):
        values[np.abs(values - bound) <= ON_BOUND_RTOL * abs(bound)] = bound
    return values


def _offset(values: Floats, bound: float) -> float:
    """Return how far outside a bound a logarithm's pole must lie for all values to be finite."""
    distances = np.abs(values - bound)
    if distances.min() > 0:
        return 0.0
    if distances.max() == 0:
        return 1.0
    return float(np.quantile(distances[distances > 0], _OFFSET_QUANTILE))


def _make_power(power: float, values: Floats, low: float, high: float) -> Power:
    if np.isinf(low) and values.min() >= 0 and high > 0:
        low = 0.0
    if np.isinf(low) and np.isinf(high):
        raise ValueError(
            f"A power or a logarithm needs values of at least 0, but y is as low as "
            f"{values.min():g}. Give bounds=(low, None) to measure y from another value."
        )
    direction = 1 if np.isfinite(low) else -1
    origin = low if np.isfinite(low) else high
    if power <= 0:
        origin -= direction * _offset(values, origin)
    largest = float(np.abs(values - origin).max()) or 1.0
    return Power(low, high, power, origin, direction, _LINEAR_FROM_MULTIPLE * largest)


def _make_logit(values: Floats, low: float, high: float) -> Logit:
    low = low if np.isfinite(low) else 0.0
    high = high if np.isfinite(high) else 1.0
    if values.min() < low or values.max() > high or low >= high:
        raise ValueError(
            f"warping='logit' needs values between two bounds, by default 0 and 1, but y runs from "
            f"{values.min():g} to {values.max():g}. Give bounds=(low, high)."
        )
    return Logit(low, high, low - _offset(values, low), high + _offset(values, high))


def make_warping(name: str | float | None, values: Floats, bounds: Bounds) -> Warping:
    """Return the transform that `check_warping` has named, set up for these observed values.

    A power is taken of the distance from the lower bound. Without one, that is 0 if no value is
    negative, and otherwise the distance is from the upper bound.
    """
    low, high = bounds
    for extreme in (values.min(), values.max()):
        if not low <= extreme <= high:
            raise ValueError(
                f"y holds {extreme:.9g}, outside the bounds ({low:g}, {high:g}). If that marks "
                "missing data, replace it by NaN. Otherwise clip y, or widen the bounds."
            )
    if name is None:
        return Identity(low, high)
    if name == "logit":
        return _make_logit(values, low, high)
    return _make_power(float(name), values, low, high)
