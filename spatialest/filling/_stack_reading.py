"""Read and screen every step of a stack once, into scratch arrays that all ranks hold."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from spatialest._utils.resources import progress
from spatialest._utils.typing import Booleans, Integers
from spatialest.executors._base import WorkerPool
from spatialest.filling._options import FillOptions
from spatialest.filling._pooling import header_of, require_alike, require_values
from spatialest.filling._screening import Flag, count_flags, screen
from spatialest.filling._series import Series
from spatialest.filling._stack_cells import DifferentPixelsError, Layer, OwnPixels, RegularCells
from spatialest.io import Scene
from spatialest.stack._scratch import ScratchArray

Cells = OwnPixels | RegularCells


@dataclass(frozen=True)
class StackObservations:
    """What a stack is fitted to.

    Attributes
    ----------
    values, flags : ScratchArray of shape (n_steps, n_cells)
    inside, ever_observed : ndarray of shape (n_cells,)
        Whether any scene looked at the cell, and whether any saw the surface there.
    headers : list of Scene
        The first scene of each step, without its data.
    """

    cells: Cells
    values: ScratchArray
    flags: ScratchArray
    inside: Booleans
    ever_observed: Booleans
    headers: list[Scene]
    n_observations: int
    flag_counts: Integers


def _screen_step(
    cells: Cells, clouds: str, scenes: list[Scene]
) -> tuple[Layer | None, Integers, list[Scene]]:
    """Return the step's layer (None if it does not fit the cells), flag counts and headers."""
    screened = [screen(scene, clouds) for scene in scenes]
    try:
        layer = cells.layer(screened)
    except DifferentPixelsError:  # Every rank must learn of it, so it cannot be raised here.
        layer = None
    return layer, count_flags(screened), [header_of(scene) for scene in scenes]


def _read_into(
    cells: Cells, series: Series, dtype: Any, options: FillOptions, pool: WorkerPool
) -> StackObservations:
    shape = (len(series.times), len(cells.places))
    values = ScratchArray(shape, dtype)
    flags = ScratchArray(shape, np.int8)
    inside = np.zeros(shape[1], dtype=bool)
    ever_observed = np.zeros(shape[1], dtype=bool)
    headers: list[Scene] = []
    n_observations = 0
    flag_counts = np.zeros(len(Flag), dtype=np.int64)
    batch = pool.size * pool.n_workers
    with progress(options.verbose and pool.rank == 0, "Reading", shape[0], " steps") as bar:
        for start in range(0, shape[0], batch):
            steps = range(start, min(start + batch, shape[0]))
            # NetCDF cannot be read from threads, so only the screening runs on them.
            own = [series.scenes(step) for step in steps[pool.share(len(steps))]]
            results = pool.total(pool.map(partial(_screen_step, cells, options.clouds), own))
            for step, (layer, counts, own_headers) in zip(steps, results, strict=True):
                require_alike(headers[:1] + own_headers)
                if layer is None:
                    raise DifferentPixelsError
                values.view()[step] = layer.values
                flags.view()[step] = layer.flags
                inside |= layer.inside
                ever_observed |= layer.flags == Flag.observed
                headers.append(own_headers[0])
                n_observations += int(np.sum(layer.flags == Flag.observed))
                flag_counts += counts
            bar.update(len(steps))
    require_values(n_observations, flag_counts)
    return StackObservations(
        cells, values, flags, inside, ever_observed, headers, n_observations, flag_counts
    )


def read_stack(
    series: Series,
    image: Any,
    resolution: float | None,
    dtype: Any,
    options: FillOptions,
    pool: WorkerPool,
) -> StackObservations:
    """Return the stack on its own pixels, labelled like ``image``, or else on a regular grid.

    It needs the grid if it is given a ``resolution``, or if its scenes differ in their pixels.
    """
    first = series.scenes(0)[0]
    if resolution is None and first.located is not None:
        try:
            return _read_into(OwnPixels.of(first, image), series, dtype, options, pool)
        except DifferentPixelsError:
            pass
    return _read_into(RegularCells.of(series, resolution, pool), series, dtype, options, pool)
