"""All that a fitted `StackImputer` keeps, and how new input is matched to it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from spatialest._utils.extras import require
from spatialest._utils.typing import Floats, Integers
from spatialest._utils.units import conversion
from spatialest.executors._base import WorkerPool
from spatialest.persistence import stored
from spatialest.stack._kernels import DAYS_A_YEAR
from spatialest.stack._layout import Images
from spatialest.stack._model import StackModel
from spatialest.stack._pixels import Pixels, matching_pixels
from spatialest.stack._scratch import ScratchArray
from spatialest.stack._settings import StackSettings
from spatialest.stack._tasks import Request
from spatialest.stack._windows import Memory, Record, Stack
from spatialest.validation._time import NUMBERS, TimeColumn

_YEAR_LENGTHS = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
# A row without a time is a remembered day if it differs by less than this share of its deviation.
_SAME_DAY = 1e-3
# Unless their number is given, patterns have this many times the median variance, up to so many.
_LEAST_PATTERN_RATIO = 4.0
_MOST_PATTERNS = 8


def times_as_numbers(column: TimeColumn, times: Any) -> tuple[Floats, bool]:
    """Return the numbers, and whether they are days, of which a year in any calendar has 365.25."""
    numbers = column.to_numbers(np.ravel(times))
    year = _YEAR_LENGTHS.get(column.calendar, DAYS_A_YEAR)
    return numbers * (DAYS_A_YEAR / year), column.calendar != NUMBERS


@stored("stack.clock")
@dataclass(frozen=True)
class Clock:
    """How times become numbers.

    ``column`` is None if the fitted rows had no times, and were counted from 0. ``next_time`` is
    one step after the last of them.
    """

    column: TimeColumn | None
    next_time: float

    @classmethod
    def fit(cls, times: Any) -> "Clock":
        return cls(None if times is None else TimeColumn.from_values(0, np.ravel(times)), 0.0)

    def numbers(self, times: Any, n_days: int) -> tuple[Floats, bool]:
        """Return `times_as_numbers`. Rows without times follow the last fitted one."""
        if times is None and self.column is not None:
            raise ValueError(
                "The imputer was fitted with times, but X has none. Give X a time coordinate, or "
                "pass times=."
            )
        if times is None:
            return self.next_time + np.arange(n_days), False
        numbers, is_dated = times_as_numbers(self.column or TimeColumn(0, NUMBERS), times)
        if len(numbers) != n_days:
            raise ValueError(f"X has {n_days} days, but times has {len(numbers)} entries.")
        return numbers, is_dated

    def after(self, times: Floats) -> "Clock":
        return replace(self, next_time=max(self.next_time, float(times.max()) + 1))


@dataclass(frozen=True)
class Match:
    """New images, seen with the fitted pixels and units.

    ``numbers`` has each fitted pixel's number in them, or is None if they are the same. The fitted
    units are ``slope * value + offset``.
    """

    images: Images
    numbers: Integers | None
    slope: float
    offset: float

    def read(self, days: Integers, pixels: Integers) -> Floats:
        values = self.images.read(days, pixels if self.numbers is None else self.numbers[pixels])
        return self.slope * values + self.offset

    def restore(self, result: ScratchArray, wanted: Integers, is_std: bool) -> ScratchArray:
        """Return a result with the images' own pixels and units."""
        if self.numbers is None and (self.slope, self.offset) == (1, 0):
            return result
        images = self.images
        own = wanted if self.numbers is None else self.numbers[wanted]
        restored = images.new_array()
        for day in range(images.n_days):
            values = result.view()[day, wanted]
            given = images.read(np.array([day]), np.arange(images.n_pixels))[0]
            row = np.full_like(given, np.nan) if is_std else given.copy()
            row[own] = (values if is_std else values - self.offset) / self.slope
            if not is_std:  # A value that was kept comes back without rounding.
                kept = own[values == self.slope * given[own] + self.offset]
                row[kept] = given[kept]
            restored.view()[day] = row
        return restored


@stored("stack.fitted")
@dataclass
class FittedStack:
    """The model and the memory, and the pixels and times that they were fitted to.

    Attributes
    ----------
    n_days : int
        The days with data that the model was fitted to.
    labels : dict or None
        For a DataArray, one image's ``dims`` and ``coords``, and the values' ``units``.
    patterns : ndarray of shape (n_patterns, n_pixels), or None
        They are found when they are first asked for.
    """

    model: StackModel
    n_days: int
    memory: Memory
    clock: Clock
    pixels: Pixels
    labels: dict[str, Any] | None
    patterns: Floats | None = None

    @property
    def wanted(self) -> Integers:
        return np.flatnonzero(self.pixels.wanted)

    def match(self, images: Images) -> Match:
        pixels = self.pixels
        units = "" if images.template is None else str(images.template.attrs.get("units", ""))
        slope, offset = 1.0, 0.0
        if units and self.labels is not None and self.labels["units"]:
            slope, offset = conversion(units, self.labels["units"])
        if images.places is None or images.geometry is None or self.labels is None:
            is_image = len(images.image_shape) > 1 and len(pixels.shape) > 1
            if images.n_pixels != len(pixels.places) or (
                is_image and images.image_shape != pixels.shape
            ):
                raise ValueError(
                    f"X has {images.n_pixels} pixels in the shape {images.image_shape}, but the "
                    f"imputer has {len(pixels.places)} in the shape {pixels.shape}. Give X the "
                    "fitted shape, or coordinates to match its pixels by."
                )
            return Match(images, None, slope, offset)
        if np.array_equal(images.places, pixels.places, equal_nan=True):
            return Match(images, None, slope, offset)
        numbers = np.zeros(len(pixels.places), dtype=int)
        own = pixels.places[pixels.wanted]
        numbers[pixels.wanted] = matching_pixels(own, images.places, pixels.geometry, "X")
        return Match(images, numbers, slope, offset)

    def record(self, match: Match, times: Any) -> Record:
        """Return the new days among the remembered ones."""
        stack = Stack(match.read, *self.clock.numbers(times, match.images.n_days))
        if times is None:
            stack = self._recognised(stack)
        return Record.of(stack, self.wanted, self.memory)

    def _recognised(self, stack: Stack) -> Stack:
        """Return rows that have no times, moved to a remembered day if they begin with it."""
        for row in range(len(stack.times)):
            values = stack.read(np.array([row]), self.wanted)[0]
            if not np.isnan(values).all():
                break
        else:
            return stack
        tolerance = _SAME_DAY * np.nanstd(values)
        for time, past in zip(self.memory.times, self.memory.values, strict=True):
            if np.allclose(values, past, rtol=1e-6, atol=tolerance, equal_nan=True):
                return replace(stack, times=stack.times - stack.times[row] + time)
        return stack

    def find_patterns(self, settings: StackSettings, pool: WorkerPool) -> Floats:
        """Return the principal components of the remembered days, once their gaps are filled.

        The days' loadings come from differences between adjacent pixels, which show what persists
        and not the day's weather.
        """
        memory = self.memory
        wanted = self.wanted
        n_pixels = len(self.pixels.places)

        def read(days: Integers, pixels: Integers) -> Floats:
            return memory.values[
                np.ix_(days, wanted.searchsorted(pixels).clip(max=len(wanted) - 1))
            ]

        is_dated = self.clock.column is not None and self.clock.column.calendar != NUMBERS
        record = Record.of(Stack(read, memory.times, is_dated), wanted)
        new_array = partial(ScratchArray, (len(memory.times), n_pixels), memory.values.dtype)
        days = self.model.fill(record, self.pixels, Request(), new_array, settings, pool)[0].view()
        days = days[:, wanted] - days[:, wanted].mean(axis=1, keepdims=True)
        differences = days if self.model.of_stations else np.diff(days, axis=1, append=days[:, -1:])
        loadings, sizes, _ = np.linalg.svd(differences, full_matrices=False)
        count = settings.n_patterns
        if count is None:
            count = min(
                np.sum(sizes**2 > _LEAST_PATTERN_RATIO * np.median(sizes**2)), _MOST_PATTERNS
            )
        loadings = loadings[:, : min(count, len(days) - 1)]
        loadings *= np.where(loadings.sum(axis=0) < 0, -1, 1)
        patterns = np.full((loadings.shape[1], n_pixels), np.nan)
        patterns[:, wanted] = loadings.T @ days / np.sqrt(len(days))
        return patterns

    def labelled(self, patterns: Floats) -> Any:
        """Return the patterns as images, in the form of the fitted stack."""
        count = len(patterns)
        patterns = patterns.reshape(count, *self.pixels.shape).copy()
        if self.labels is None:
            return patterns
        coords = {**self.labels["coords"], "pattern": np.arange(1, count + 1)}
        attrs = {"units": self.labels["units"]} if self.labels["units"] else {}
        dims = ("pattern", *self.labels["dims"])
        return require("xarray", "io").DataArray(patterns, coords, dims, "pattern_values", attrs)


def labels_of_image(image: Any) -> dict[str, Any] | None:
    """Return what `FittedStack.labels` keeps of a DataArray, as plain data."""
    if image is None:
        return None
    coords = {}
    for name, coordinate in image.coords.items():
        if coordinate.ndim and coordinate.dtype.kind in "fiu":
            attrs = {
                key: value for key, value in coordinate.attrs.items() if isinstance(value, str)
            }
            coords[name] = (coordinate.dims, np.array(coordinate.values), attrs)
    return {"dims": image.dims, "coords": coords, "units": str(image.attrs.get("units", ""))}
