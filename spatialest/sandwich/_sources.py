"""``Y`` and ``times`` in all their forms, as blocks that are read a chunk at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialest._dates import as_dates, days_since
from spatialest._typing import Floats
from spatialest.validation import check_values

_ENTRIES_A_CHUNK = 3_000_000


@dataclass
class Clock:
    """Turns times into numbers. Dates become days since ``origin``, the first one seen."""

    origin: Any = None
    is_set: bool = False

    def __call__(self, times: Any) -> Floats:
        times = times if np.ndim(times) else [times]
        dates = as_dates(times)
        if not self.is_set:
            self.origin, self.is_set = None if dates is None else dates[0], True
        if (dates is None) != (self.origin is None):
            raise ValueError(
                f"times must be {'numbers' if self.origin is None else 'dates'}, as the model's "
                "first were."
            )
        numbers: Any = np.asarray(times) if dates is None else days_since(dates, self.origin)
        if numbers.dtype.kind == "m":
            numbers = numbers / np.timedelta64(1, "D")
        if (
            numbers.ndim != 1
            or not len(numbers)
            or numbers.dtype.kind not in "iuf"
            or not np.isfinite(numbers).all()
        ):
            raise ValueError("times must be a non-empty 1-D array of finite numbers or of dates.")
        return numbers.astype(float)


@dataclass(frozen=True)
class Source:
    """One block. Its axes other than ``time_axis`` run over the sites, in C order."""

    array: Any
    time_axis: int
    own_times: Any

    @classmethod
    def of(cls, Y: Any, n_sites: int) -> "Source":
        dims = [str(d).lower() for d in getattr(Y, "dims", getattr(Y, "dimensions", ()))]
        axis, times = dims.index("time") if "time" in dims else -1, None
        if "time" in dims and hasattr(Y, "coords") and Y.dims[axis] in Y.coords:
            times = Y[Y.dims[axis]].values
        elif isinstance(Y, pd.DataFrame) and as_dates(Y.columns) is not None:
            times = Y.columns
        is_lazy = (
            hasattr(Y, "shape")
            and hasattr(Y, "__getitem__")
            and np.dtype(getattr(Y, "dtype", "O")).kind in "fiu"
            if not isinstance(Y, pd.Series | pd.DataFrame)
            else False
        )
        if not is_lazy or sparse.issparse(Y) or len(Y.shape) < 2:
            Y = check_values(Y, n_sites, "y", multi_output=True)
        source = cls(Y, axis % len(Y.shape) if len(Y.shape) > 1 else 1, times)
        if np.prod(Y.shape) != n_sites * source.n_times or source.n_times == 0:
            raise ValueError(
                f"X has {n_sites} rows but Y has shape {tuple(Y.shape)}. Y needs a row for each "
                "site and a column for each time, or a dimension named 'time'."
            )
        return source

    @property
    def n_times(self) -> int:
        return int((*self.array.shape, 1)[self.time_axis])

    def chunks(self) -> Iterator[tuple[slice, slice, Any]]:
        """Yield sites, times and their values, in the order in which they are stored."""
        array, shape = self.array, self.array.shape
        if len(shape) == 1:
            yield slice(0, shape[0]), slice(0, 1), array[:, None]
            return
        is_fortran = isinstance(array, np.ndarray) and abs(array.strides[0]) < abs(
            array.strides[-1]
        )
        axis = self.time_axis if is_fortran else 0
        per_step = int(np.prod(shape)) // shape[axis]
        for start in range(0, shape[axis], size := max(_ENTRIES_A_CHUNK // per_step, 1)):
            part = slice(start, min(start + size, shape[axis]))
            values = array[(slice(None),) * axis + (part,)]
            values = values if isinstance(values, np.ndarray) else np.asarray(values)
            values = np.moveaxis(values, self.time_axis, -1)
            values = values.reshape(-1, values.shape[-1])
            if axis == self.time_axis:
                yield slice(0, len(values)), part, values
            else:
                rows = per_step // self.n_times
                yield slice(part.start * rows, part.stop * rows), slice(0, self.n_times), values


def is_sequence_of_blocks(Y: Any) -> bool:
    if isinstance(Y, list | tuple):
        return bool(Y) and len(getattr(Y[0], "shape", ())) >= 2
    return isinstance(Y, Iterator)


def timed_sources(
    Y: Any, times: Any, n_sites: int, clock: Clock
) -> Iterator[tuple[Source, Any, Floats]]:
    """Yield each block with its times, as given and as numbers."""
    by_block = isinstance(times, Iterator) or (
        isinstance(times, list | tuple) and len(times) and np.ndim(times[0])
    )
    each, done = iter(times) if by_block else repeat(None), 0
    for block in Y if is_sequence_of_blocks(Y) else [Y]:
        source = Source.of(block, n_sites)
        given = (
            np.arange(done, done + source.n_times) if source.own_times is None else source.own_times
        )
        if times is not None:
            given = (
                next(each, [])
                if by_block
                else (times if np.ndim(times) else [times])[done : done + source.n_times]
            )
        if len(given) != source.n_times:
            raise ValueError(
                "times is shorter than Y's columns, or differs from a block's. They must match."
            )
        done += source.n_times
        yield source, np.asarray(given), clock(given)
        del source, block
    if times is not None and (next(each, None) is not None if by_block else np.size(times) > done):
        raise ValueError(f"times is longer than Y's {done} columns. They must match.")
