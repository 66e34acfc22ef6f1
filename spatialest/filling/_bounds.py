"""Decide the bounds and the transform of a variable, from the flags or else from its metadata."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialest._utils.typing import Floats
from spatialest.filling._options import FillOptions
from spatialest.filling._sea import words_of
from spatialest.io import Scene
from spatialest.warping._warpings import (
    ON_BOUND_RTOL,
    Bounds,
    check_bounds,
    check_warping,
    onto_bounds,
)

_UNBOUNDED = (-np.inf, np.inf)
# Quantities by whole words of their names. Fractions run to 1, or to 100 if they are percentages.
_NON_NEGATIVE = (
    r"precip\w*|rain\w*|prcp|pr|tp|snow\w*|runoff|discharge|chl\w*|concentration|pm\d+|pm2 5|aod"
    r"|optical (depth|thickness)|wind ?speed|sfcwind|swh|wave( significant)? height|thickness|lai"
    r"|leaf area index|biomass|turbidity|soil moisture|specific humidity|salinity"
)
_FRACTIONS = (
    r"fraction|(cloud|snow|tree|ice) (cover|concentration)|siconc|sic|clt|tcc|relative humidity"
    r"|hurs|rh|albedo|fapar|probability"
)
_NORMALIZED_DIFFERENCES = r"nd[vws]i|normalized difference \w+ index"
# Words that make a name that of another quantity, which has either sign.
_SIGNED = (
    r"anom\w*|bias|change|(?<!normalized )difference|trend|tendency|gradient|residuals?|minus"
    r"|log\w*|ln|standardi[sz]ed|temp\w*"
)
# Both are in standard deviations of the data, and by judgement. Values may pass a bound by this
# much, as a model's rain of -1e-9 does. An implied bound that they pass by more is wrong.
_MAX_OVERSHOOT = 0.01
# An implied bound matters only if a hundredth of the values come this near it. For any other it
# is enough to clip the means, which saves the time.
_MAX_DISTANCE = 1.0
_NEAR_QUANTILE = 0.01


def _has_word(scene: Scene, pattern: str) -> bool:
    return re.search(rf"\b({pattern})\b", words_of(scene)) is not None


def natural_bounds(scene: Scene, sample: Floats) -> Bounds:
    """Return the bounds of the quantity that a variable's names and units describe."""
    units = str(scene.attrs.get("units", "")).strip().lower()
    if _has_word(scene, _SIGNED) or "log" in units:
        return _UNBOUNDED
    if _has_word(scene, _NORMALIZED_DIFFERENCES):
        return -1.0, 1.0
    if units in ("%", "percent"):
        return 0.0, 100.0
    if _has_word(scene, _FRACTIONS):
        is_percentage = not units and sample.max() > 1 + _MAX_OVERSHOOT
        if is_percentage:
            return 0.0, 100.0
        return 0.0, 1.0 if units in ("", "1", "fraction", "(0 - 1)", "0-1") else np.inf
    if _has_word(scene, _NON_NEGATIVE):
        return 0.0, np.inf
    return _UNBOUNDED


@dataclass(frozen=True)
class WarpingChoice:
    """How a variable is warped.

    Attributes
    ----------
    warping : str, float or None
        As `check_warping` returns it.
    bounds : (float, float)
        The bounds that the fit takes into account.
    limits : (float, float)
        All known bounds, which the means are kept within.
    """

    warping: str | float | None
    bounds: Bounds
    limits: Bounds

    @property
    def changes_nothing(self) -> bool:
        return self.warping is None and self.bounds == _UNBOUNDED

    def for_stack(self, options: FillOptions) -> str | float | None:
        """Return `StackImputer`'s warping, which is "auto" unless the user has said otherwise."""
        is_turned_off = options.bounds is not None and self.bounds == _UNBOUNDED
        return "auto" if options.warping is None and not is_turned_off else self.warping

    def onto_bounds(self, values: Floats) -> Floats:
        """Return the values, with those that are a rounding error from a bound put on it."""
        return onto_bounds(np.clip(np.asarray(values, dtype=float), *self.bounds), self.bounds)


def _possible(bounds: Bounds, sample: Floats) -> Bounds:
    """Return the bounds, without any that the values clearly pass."""
    low, high = bounds
    allowed = _MAX_OVERSHOOT * sample.std()
    if sample.min() < low - allowed - ON_BOUND_RTOL * abs(low):
        low = -np.inf
    if sample.max() > high + allowed + ON_BOUND_RTOL * abs(high):
        high = np.inf
    return low, high


def _near(bounds: Bounds, sample: Floats) -> Bounds:
    """Return the bounds, without any that the values stay far from."""
    low, high = bounds
    least, greatest = np.quantile(sample, [_NEAR_QUANTILE, 1 - _NEAR_QUANTILE])
    reach = _MAX_DISTANCE * sample.std()
    return low if least - low <= reach else -np.inf, high if high - greatest <= reach else np.inf


def choose_warping(options: FillOptions, headers: list[Scene], sample: Floats) -> WarpingChoice:
    """Return the choice for these files, given a sample of values that includes the extremes."""
    warping: Any = None if options.warping in (None, "none") else check_warping(options.warping)
    if options.bounds is not None:
        bounds = check_bounds(options.bounds)
        if _possible(bounds, sample) != bounds:
            raise ValueError(
                f"The values run from {sample.min():g} to {sample.max():g}, outside the bounds "
                f"({bounds[0]:g}, {bounds[1]:g}). Widen --bounds or, if some mark missing data, "
                "give --missing."
            )
        limits = bounds
    else:
        low, high = natural_bounds(headers[0], sample)
        # A quantity whose lower bound is passed is not what its name suggests.
        is_plausible = _possible((low, high), sample)[0] == low
        low, high = _possible((low, high), sample) if is_plausible else _UNBOUNDED
        declared = np.array([header.valid_range for header in headers])
        limits = (max(low, float(declared.min())), min(high, float(declared.max())))
        limits = limits if limits[0] < limits[1] else _UNBOUNDED
        # A transform is measured from its bounds, however far from them the values are.
        bounds = _near(limits, sample) if warping is None else limits
    # Values that crowd against a lower bound alone are skewed, as rain and chlorophyll are.
    near_low, near_high = _near(bounds, sample)
    if options.warping is None and near_low == 0 and np.isinf(near_high):
        is_amount = natural_bounds(headers[0], sample)[1] == np.inf
        warping = "auto" if is_amount else None
    return WarpingChoice(warping, bounds, limits)


def describe_warping(name: Any, bounds: Bounds) -> dict[str, object]:
    """Return the attribute that records a fitted transform and its bounds."""
    if name is None:
        transform = "No transform"
    else:
        transform = f"A {name} transform" if isinstance(name, str) else f"A power of {name:g}"
    return {"warping": f"{transform}, with values from {bounds[0]:g} to {bounds[1]:g}."}
