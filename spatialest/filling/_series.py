"""The time steps of the output, and the scenes of one or many inputs that belong to each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from spatialest._utils.extras import require
from spatialest._utils.typing import Floats
from spatialest.io import Scene
from spatialest.io._steps import Steps
from spatialest.stack._fitted import times_as_numbers
from spatialest.validation._time import NUMBERS, TimeColumn


@dataclass(frozen=True)
class Source:
    """An input's name, and how to open it. There may be too many files to keep open."""

    name: str
    open: Callable[[], Steps]


def _midnight(date: Any) -> Any:
    if isinstance(date, np.datetime64):
        return date.astype("M8[D]").astype("M8[us]")
    return date.replace(hour=0, minute=0, second=0, microsecond=0)


def _require_one_calendar(sources: Sequence[Source], times: Sequence[Any], by_day: bool) -> None:
    calendars = set()
    for source, own in zip(sources, times, strict=True):
        if not len(own):
            raise ValueError(f"{source.name} has no time, so it has no place in a stack.")
        calendars.add(TimeColumn.from_values(0, own).calendar)
    if by_day and NUMBERS in calendars:
        raise ValueError("--stack needs dates, but these times are plain numbers. Give them units.")
    if len(calendars) > 1:
        raise ValueError(f"The files have different calendars, {sorted(calendars)}. Convert them.")


@dataclass
class Series:
    """The output's time axis. Use it in a ``with`` block, which closes the last input.

    Attributes
    ----------
    times : ndarray
        The output's steps, as dates or numbers.
    members : list of list of (int, int)
        For each step, the numbers of its scenes' sources, and of their steps there.
    source_times : list of ndarray
        Each source's own times.
    description : Steps
        The first source, closed, for the name, attributes and encoding of its time.
    """

    sources: Sequence[Source]
    times: np.ndarray
    members: list[list[tuple[int, int]]]
    source_times: list[np.ndarray]
    description: Steps
    _open: dict[int, Steps] = field(default_factory=dict)

    @classmethod
    def of(cls, sources: Sequence[Source], by_day: bool) -> Self:
        """Return the only source's own steps or, ``by_day``, a step for each day that has any."""
        with sources[0].open() as first:
            source_times = [first.times]
        for source in sources[1:]:
            with source.open() as steps:
                source_times.append(steps.times)
        _require_one_calendar(sources, source_times, by_day)
        if not by_day:
            members = [[(0, step)] for step in range(len(source_times[0]))]
            return cls(sources, source_times[0], members, source_times, first)
        by_date: dict[Any, list[tuple[int, int]]] = {}
        for number, times in enumerate(source_times):
            for step, time in enumerate(times):
                by_date.setdefault(_midnight(time), []).append((number, step))
        days = sorted(by_date)
        return cls(sources, np.array(days), [by_date[day] for day in days], source_times, first)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        while self._open:
            self._open.popitem()[1].close()

    def scenes(self, step: int) -> list[Scene]:
        """Read the scenes of one of the output's steps."""
        scenes = []
        for number, own_step in self.members[step]:
            if number not in self._open:
                self.__exit__()
                self._open[number] = self.sources[number].open()
            scenes.append(self._open[number].scene(own_step))
        return scenes

    def as_numbers(self, times: Any) -> tuple[Floats, bool]:
        """Return times of this series as numbers, and whether those are days."""
        return times_as_numbers(TimeColumn.from_values(0, self.times), times)

    def coordinate(self) -> Any:
        """Return the time axis as an `xarray.Variable`, with the input's units and calendar."""
        described = self.description
        attrs = {key: value for key, value in described.time_attrs.items() if key != "bounds"}
        encoding = {}
        if self.times.dtype.kind in "MO":
            attrs = {"standard_name": "time", "axis": "T", **attrs}
            encoding = {"units": "days since 1970-01-01", "dtype": "float64"}
            encoding |= described.time_encoding
        else:
            attrs = {"long_name": described.time_name} | attrs | described.time_encoding
            is_small = self.times.dtype.kind in "iu" and np.abs(self.times).max() < 2**31
            encoding = {"dtype": "int32" if is_small else "float64"}  # CF 1.8 has no int64.
        values = self.times.astype("M8[ns]") if self.times.dtype.kind == "M" else self.times
        return require("xarray", "io").Variable(described.time_name, values, attrs, encoding)
