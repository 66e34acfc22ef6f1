"""Go through a stack of any size, a few blocks at a time.

The blocks' values are read here, and the workers of all ranks share the tasks. So memory does not
grow with the days, and the answer does not depend on the workers.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from spatialest._utils.resources import progress
from spatialest._utils.typing import Floats, Integers
from spatialest.executors._base import WorkerPool
from spatialest.stack._pixels import Pixels
from spatialest.stack._scratch import ScratchArray
from spatialest.stack._settings import StackSettings
from spatialest.stack._tasks import (
    LargeScales,
    Request,
    Task,
    fill_block,
    fit_large_scales,
    try_block,
)
from spatialest.stack._tiles import Sheet, steps_along
from spatialest.stack._windows import Record, Window, windows_of_days, windows_of_stations

# A trial takes blocks from all over the stack, up to this many and to about this many values.
_MOST_TRIAL_BLOCKS = 4
_TRIAL_VALUES = 6_000_000
# A few clouds calibrate poorly, so a small stack is tried again, up to about this many values.
_REPEATED_VALUES = 200_000
# A longer pause in the stations' record is shortened to this many steps.
_LONGEST_PAUSE = 200


def in_batches(
    function: Callable[[Any], Any],
    prepare: Callable[[Any], Any],
    items: Sequence[Any],
    pool: WorkerPool,
) -> Iterator[Any]:
    """Yield ``function(prepare(item))`` on every rank. ``prepare`` runs in the calling thread."""
    size = max(pool.gather(pool.size * pool.n_workers))
    for start in range(0, len(items), size):
        batch = items[start : start + size]
        tasks = [prepare(item) for item in batch[pool.share(len(batch))]]
        results = pool.total(pool.map(function, tasks))
        del tasks
        while results:
            yield results.pop(0)


@dataclass(frozen=True)
class Plan:
    """A record's sheets and windows.

    For images the sheets hold the pixels, and the windows the days. For stations the roles are
    exchanged: the one sheet is the time axis, and the windows hold the stations.

    Attributes
    ----------
    to_latent : callable
        Takes values with a row a day and their pixels' numbers, and returns what is modelled.
    usual : (float, float)
        The mean and the deviation of that.
    """

    record: Record
    pixels: Pixels
    of_stations: bool
    sheets: list[Sheet]
    windows: list[Window]
    to_latent: Callable[[Floats, Integers], Floats]
    usual: tuple[float, float]
    settings: StackSettings

    @classmethod
    def of(cls, record: Record, pixels: Pixels, of_stations: bool, *others: Any) -> "Plan":
        """``others`` are the fields after ``windows``."""
        if not of_stations:
            return cls(record, pixels, False, pixels.sheets, windows_of_days(record), *others)
        steps = steps_along(record.times, _LONGEST_PAUSE)
        positions = np.column_stack([steps, 0 * steps])
        sheet = Sheet(np.arange(len(steps)), positions, (record.rows >= 0).astype(float))
        points = pixels.geometry.to_points(pixels.places[record.wanted])
        return cls(
            record, pixels, True, [sheet], windows_of_stations(record.wanted, points), *others
        )

    def _read(self, cells: Integers, members: Integers) -> Floats:
        days, pixels = (cells, members) if self.of_stations else (members, cells)
        values = self.to_latent(self.record.read(days, pixels), pixels)
        return values if self.of_stations else np.ascontiguousarray(values.T)

    def _task(self, item: tuple[Sheet, Window, LargeScales | None]) -> Task:
        tile, window, large = item
        keys = self.record.keys()[tile.pixels] if self.of_stations else tile.pixels
        is_kriged = self.settings.estimator is not None and not self.of_stations
        places = self.pixels.places[tile.pixels] if is_kriged else None
        values = self._read(tile.pixels, window.members)
        return Task(self.settings, tile, window, values, keys, places, self.usual, large)

    def _coarse_task(self, sheet: Sheet, window: Window) -> tuple[Any, ...]:
        lattice = sheet.coarse_lattice()
        cells = lattice.cells(sheet.positions)
        layers = [
            lattice.means(cells, self._read(sheet.pixels, one)) for one in window.members[:, None]
        ]
        return lattice, sheet.aspect, window, np.concatenate(layers, axis=2)

    def _blocks(
        self, request: Request, pool: WorkerPool
    ) -> Iterator[list[tuple[Sheet, Window, LargeScales | None]]]:
        """Yield the blocks, in groups whose large scales have just been fitted."""
        fit = partial(fit_large_scales, self.settings, self.usual, request)
        size = max(pool.gather(pool.size * pool.n_workers))
        for sheet in self.sheets:
            for start in range(0, len(self.windows), size):
                windows = self.windows[start : start + size]
                shared: list[LargeScales | None] = [None] * len(windows)
                if len(sheet.tiles) > 1:
                    shared = list(in_batches(fit, partial(self._coarse_task, sheet), windows, pool))
                pairs = zip(windows, shared, strict=True)
                yield [(tile, *pair) for pair in pairs for tile in sheet.tiles]

    def _add(self, total: ScratchArray, tile: Sheet, window: Window, result: Floats) -> None:
        members = window.members[window.weights > 0]
        days, pixels = (tile.pixels, members) if self.of_stations else (members, tile.pixels)
        view = total.view()
        rows = self.record.rows[days]
        for row, values in zip(rows, result if self.of_stations else result.T, strict=True):
            if row >= 0:
                np.add.at(view[row], pixels, values.astype(view.dtype))

    def fill(self, request: Request, totals: list[ScratchArray], pool: WorkerPool) -> None:
        """Add every block's weighted results to the ``totals``, on every rank.

        Blocks that overlap see the same data and err alike, so their deviations are averaged too.
        """
        count = len(self.windows) * sum(len(sheet.tiles) for sheet in self.sheets)
        with progress(self.settings.verbose and not pool.rank, "Filling", count, " blocks") as bar:
            for blocks in self._blocks(request, pool):
                results = in_batches(partial(fill_block, request), self._task, blocks, pool)
                for (tile, window, _), own in zip(blocks, results, strict=True):
                    for total in totals:
                        self._add(total, tile, window, own.pop(0))
                    bar.update()

    def trial(self, seed: int, pool: WorkerPool) -> Floats:
        """Return the columns of `try_block` for a few blocks, with the pixels as the first row."""
        tiles = [tile for sheet in self.sheets for tile in sheet.tiles]
        windows = self.windows
        if not self.of_stations:
            counts = self.record.counts
            windows = [each for each in windows if counts[each.members] @ each.weights] or windows
            # The tiles that the clearest day saw least, such as those of land, have little to hide.
            clearest = np.array([counts.argmax()])
            seen = [np.sum(~np.isnan(self.record.read(clearest, tile.pixels))) for tile in tiles]
            tiles = [tile for tile, n in zip(tiles, seen, strict=True) if n >= np.mean(seen) / 2]
        size = len(tiles[0].pixels) * len(windows[0].members)
        count = min(max(_TRIAL_VALUES // size, 2), len(tiles) * len(windows))
        count = min(max(count, _REPEATED_VALUES // size), _MOST_TRIAL_BLOCKS)

        def prepare(number: int) -> tuple[Task, list[int]]:
            share = (number + 0.5) / count
            block = (tiles[int(share * len(tiles))], windows[int(share * len(windows))], None)
            return self._task(block), [seed, number]

        table = np.hstack(list(in_batches(try_block, prepare, range(count), pool)))
        return np.delete(table, 0 if self.of_stations else 1, axis=0)
