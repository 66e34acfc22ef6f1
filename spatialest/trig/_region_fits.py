"""Fit the regions in turn, each to what those before it have missed.

Every region is fitted once for each fold, which chooses its degree, and then to all rows. A fold's
patches are fitted to that fold's own residuals, so that its hidden rows stay unseen throughout.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialest._utils.typing import Floats, Integers
from spatialest.executors._base import WorkerPool
from spatialest.trig._holdout import Fold
from spatialest.trig._multistage import fit_stages
from spatialest.trig._regions import Region
from spatialest.trig._selection import DegreeSearch
from spatialest.trig._surface import Surface

# All of these numbers are set by judgement.
# There is no signal if every degree leaves this fraction of the held-out error.
_NO_SIGNAL_FRACTION = 0.98
# With more rows than this, the misfit has 6 digits and not 13, which takes half of the time.
_MAX_ROWS_FOR_EXACT_MISFIT = 1_000_000


@dataclass(frozen=True)
class SurfaceFit:
    """The surface, with its errors.

    Attributes
    ----------
    degree : int
        The degree of the whole domain's polynomial.
    stages : DataFrame
        `TrigInterpolator.stages_`.
    misfit : ndarray
        The values minus the surface.
    fold_errors : list of ndarray
        The errors of each fold's own surface, at its scored rows.
    """

    surface: Surface
    degree: int
    stages: pd.DataFrame
    misfit: Floats
    fold_errors: list[Floats]
    has_signal: bool


def _held_out_rows(region: Region, folds: Sequence[Fold]) -> list[Integers]:
    """Return each fold's scattered rows by which to choose the region's degree."""
    if not region.data.is_patch:
        return [fold.scattered for fold in folds]
    return [np.intersect1d(fold.scattered, region.data.rows[0]) for fold in folds]


def fit_regions(
    regions: Sequence[Region],
    points: Floats,
    values: Floats,
    folds: Sequence[Fold],
    choose_degrees: bool,
    pool: WorkerPool,
    on_stage: Callable[[], object],
) -> SurfaceFit:
    """Return the sum of the regions' polynomials, each at its best degree or at its highest."""
    misfit = values.copy()
    fold_residuals = [values.copy() for _ in folds]
    is_in_patch = np.zeros(len(points), dtype=bool)
    for region in regions[1:]:
        is_in_patch[region.data.rows[0]] = True
    exact = len(points) <= _MAX_ROWS_FOR_EXACT_MISFIT
    surfaces: list[Surface] = []
    degrees = []
    records = []
    has_signal = False

    for region in regions:
        region.data.check_memory(region.max_degree)
        held_out = _held_out_rows(region, folds)
        if not any(map(len, held_out)):
            continue
        search = DegreeSearch(
            training=[
                region.data.with_values(residuals).without(fold.is_hidden)
                for fold, residuals in zip(folds, fold_residuals, strict=True)
            ],
            held_out=[
                (points[rows], residuals[rows])
                for rows, residuals in zip(held_out, fold_residuals, strict=True)
            ],
            pool=pool,
            on_stage=on_stage,
        )
        data = region.data.with_values(misfit)
        if choose_degrees:
            trial = search.best_trial(region.max_degree)
        else:
            trial, stages = search.fit_at(region.max_degree, data)
        mse_by_degree = search.mse_by_degree
        del search  # It holds a copy of the data for each fold.
        if choose_degrees:
            stages = fit_stages(data, trial.degree, pool, on_stage)
        if min(mse_by_degree.values()) <= _NO_SIGNAL_FRACTION * mse_by_degree[0]:
            has_signal = True

        inside = region.data.rows[0] if region.data.is_patch else slice(None)
        for fold, residuals, surface in zip(folds, fold_residuals, trial.surfaces, strict=True):
            # A fold's residuals are needed only where it is scored, and for later patches.
            is_needed = is_in_patch.copy()
            is_needed[fold.scored] = True
            rows = inside if region.data.is_patch else np.flatnonzero(is_needed)
            residuals[rows] -= surface(points[rows], pool, exact=False)

        misfit[inside] -= stages[-1].surface(points[inside], pool, exact)
        for stage in stages:
            record = {
                "degree": stage.degree,
                "iterations": stage.n_iterations,
                "condition": stage.condition,
                "held_out_rmse": np.sqrt(mse_by_degree[stage.degree]),
                "patch": len(surfaces),
            }
            records.append(record)
        surfaces.append(stages[-1].surface)
        degrees.append(trial.degree)

    return SurfaceFit(
        surface=Surface.join(surfaces),
        degree=degrees[0],
        stages=pd.DataFrame(records),
        misfit=misfit,
        fold_errors=[each[fold.scored] for fold, each in zip(folds, fold_residuals, strict=True)],
        has_signal=has_signal,
    )
