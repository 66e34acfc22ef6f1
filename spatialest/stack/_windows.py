"""Which days are modelled together, and which a fitted imputer remembers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from spatialest._utils.typing import Floats, Integers
from spatialest.persistence import stored
from spatialest.stack._kernels import DAYS_A_YEAR, Layers
from spatialest.stack._tiles import shares_of_parts

# A block's matrices are estimated well, and quickly, for up to this many layers.
MOST_LAYERS = 64
# One window fades into the next over twice this many days.
_OVERLAP = 6
# A window takes in its nearest other days until this many have data, and then so many clear days of
# its season from the rest of the record.
_FEWEST_DAYS = 32
_N_CLEAR_DAYS = 8
# The memory has the clearest day of each of this many parts of the year, beside the latest days.
_N_SEASONS = 24
# The memory of stations has this many steps, which show the cycles of a day or of a year.
_STATION_STEPS = 2000
# A long stack is read in pieces of about this many values.
_VALUES_A_PIECE = 2_000_000


@dataclass(frozen=True)
class Stack:
    """Values that are read on demand.

    Attributes
    ----------
    read : callable
        ``read(days, pixels)`` returns those rows and columns, with NaN in the gaps.
    times : ndarray of shape (n_days,)
        In any order. They are in days if ``is_dated``.
    """

    read: Callable[[Integers, Integers], Floats]
    times: Floats
    is_dated: bool

    def pieces(self, pixels: Integers) -> Iterator[tuple[Integers, Floats]]:
        """Yield all days in order of their rows, a few at a time, with their values."""
        length = max(_VALUES_A_PIECE // len(pixels), 1)
        for start in range(0, len(self.times), length):
            days = np.arange(start, min(start + length, len(self.times)))
            yield days, self.read(days, pixels)


@stored("stack.memory")
@dataclass(frozen=True)
class Memory:
    """Past days, as they were observed: a row for each, and a column for each wanted pixel."""

    times: Floats
    values: Floats


@dataclass(frozen=True)
class Record:
    """The distinct days of a stack and of a memory, in order of time.

    Attributes
    ----------
    rows : ndarray of shape (n_days,)
        Each day's row in the stack, or -1 less its row in the memory.
    counts : ndarray of shape (n_days,)
        Of the observed pixels.
    repeats : dict
        The stack's rows that repeat an earlier one, each with that row.
    """

    stack: Stack
    memory: Memory | None
    wanted: Integers
    times: Floats
    rows: Integers
    counts: Integers
    repeats: dict[int, int]

    @classmethod
    def of(cls, stack: Stack, wanted: Integers, memory: Memory | None = None) -> "Record":
        """A day of the stack replaces one of the memory that has the same time."""
        counts = np.concatenate([np.sum(~np.isnan(v), axis=1) for _, v in stack.pieces(wanted)])
        alike: dict[tuple[float, int], int] = {}
        repeats = {}
        for row, key in enumerate(zip(stack.times.tolist(), counts.tolist(), strict=True)):
            first = alike.setdefault(key, row)
            if first != row:
                one, other = stack.read(np.array([first, row]), wanted)
                if np.array_equal(one, other, equal_nan=True):
                    repeats[row] = first
        rows = np.setdiff1d(np.arange(len(counts)), list(repeats))
        times = stack.times[rows]
        counts = counts[rows]
        if memory is not None:
            kept = np.flatnonzero(~np.isin(memory.times, times))
            rows = np.append(rows, -1 - kept)
            times = np.append(times, memory.times[kept])
            counts = np.append(counts, [np.sum(~np.isnan(memory.values[day])) for day in kept])
        order = np.argsort(times, kind="stable")
        return cls(stack, memory, wanted, times[order], rows[order], counts[order], repeats)

    def read(self, days: Integers, pixels: Integers) -> Floats:
        rows = self.rows[days]
        if (rows >= 0).all():
            return self.stack.read(rows, pixels)
        assert self.memory is not None
        values = self.memory.values[
            np.ix_(-1 - rows.clip(max=-1), self.wanted.searchsorted(pixels))
        ]
        if (rows >= 0).any():
            given = self.stack.read(rows[rows >= 0], pixels)
            values = values.astype(np.result_type(values, given))
            values[rows >= 0] = given
        return values

    def keys(self) -> Integers:
        """Return a number for each day, which does not depend on the other days."""
        earlier = np.arange(len(self.times)) - self.times.searchsorted(self.times)
        return (self.times + 0.0).view(np.int64) + earlier

    def remembered(self, of_stations: bool) -> Memory:
        """Return the first and the latest days with data and, of images, each season's clearest."""
        days = np.flatnonzero(self.counts)
        n_latest = _STATION_STEPS if of_stations else _FEWEST_DAYS
        kept = np.union1d(days[:1], days[-n_latest:])
        if not of_stations:
            older = days[1:-n_latest][::-1]
            older = older[np.argsort(-self.counts[older], kind="stable")]
            seasons = self.times[older] % DAYS_A_YEAR * _N_SEASONS // DAYS_A_YEAR
            is_clearest = np.zeros(len(older), dtype=bool)
            is_clearest[np.unique(seasons * self.stack.is_dated, return_index=True)[1]] = True
            kept = np.union1d(kept, older[np.argsort(~is_clearest, kind="stable")[:_N_SEASONS]])
        return Memory(self.times[kept], self.read(kept, self.wanted))


@dataclass(frozen=True)
class Window:
    """The days, or the stations, that are a block's layers, and its weight in their answers."""

    members: Integers
    weights: Floats
    layers: Layers
    keys: Integers


def _context(record: Record, own: Integers) -> Integers:
    """Return the other days that a window learns from."""
    times = record.times
    others = np.setdiff1d(np.flatnonzero(record.counts), own)
    after = times[own].searchsorted(times[others])
    bracket = times[own][np.clip([after - 1, after], 0, len(own) - 1)]
    others = others[np.argsort(np.abs(bracket - times[others]).min(axis=0), kind="stable")]
    n_nearest = max(_FEWEST_DAYS - np.count_nonzero(record.counts[own]), 0)
    distant = others[n_nearest:]
    merits = record.counts[distant].astype(float)
    if record.stack.is_dated:  # The opposite season counts half.
        merits *= 3 + np.cos(2 * np.pi * (times[distant] - np.median(times[own])) / DAYS_A_YEAR)
    return np.append(
        others[:n_nearest], distant[np.argsort(-merits, kind="stable")[:_N_CLEAR_DAYS]]
    )


def windows_of_days(record: Record) -> list[Window]:
    """Return windows that cover the stack's days."""
    days = np.flatnonzero(record.rows >= 0)
    count = 1
    if len(days) > MOST_LAYERS:
        count = -(-len(days) // (MOST_LAYERS - _N_CLEAR_DAYS - 2 * _OVERLAP))
    cuts = len(days) * np.arange(1, count) // count - 0.5
    keys = record.keys()
    windows = []
    for shares in shares_of_parts(np.arange(len(days), dtype=float), cuts, _OVERLAP):
        own = days[shares > 0]
        members = np.union1d(own, _context(record, own))
        weights = np.zeros(len(members))
        weights[members.searchsorted(own)] = shares[shares > 0]
        layers = Layers(record.times[members, None], record.stack.is_dated)
        windows.append(Window(members, weights, layers, keys[members]))
    return windows


def windows_of_stations(stations: Integers, points: Floats) -> list[Window]:
    """Return groups of near stations, each with the nearest others at no weight."""
    groups = [np.arange(len(stations))]
    while len(stations) > MOST_LAYERS and len(groups[0]) > MOST_LAYERS // 2:
        group = groups.pop(0)
        along = points[group, np.ptp(points[group], axis=0).argmax()]
        groups += np.array_split(group[np.argsort(along, kind="stable")], 2)
        groups.sort(key=len, reverse=True)
    windows = []
    for group in groups:
        distances = KDTree(points[group]).query(points)[0]
        members = np.union1d(group, np.argsort(distances, kind="stable")[:MOST_LAYERS])
        weights = np.isin(members, group).astype(float)
        windows.append(
            Window(stations[members], weights, Layers(points[members]), stations[members])
        )
    return windows
