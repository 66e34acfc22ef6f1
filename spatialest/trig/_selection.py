"""Choose the final degree by the error at held-out rows.

Section 5 of Castro et al. (2018) chooses it from the residuals and the condition number, and gives
no rule. Here the stages run once for each fold, without that fold's hidden rows. The degree doubles
until the system is ill conditioned, or the mean squared error at the scattered hidden rows stops
falling and is either small or clearly rising. The best of these degrees is then compared with those
a factor of √2 below and above it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from spatialest._utils.typing import Floats
from spatialest.executors._base import SERIAL, WorkerPool
from spatialest.trig._multistage import Stage, TiledData, binned_by_degree, stage_degrees
from spatialest.trig._surface import Surface

# All of these numbers are set by judgement.
# A higher degree is preferred only if it leaves less than this fraction of the error.
_MAX_ERROR_RATIO = 0.99
# Doubling stops at a system whose condition number is above this.
_MAX_CONDITION = 1e4
# A stage that gains nothing ends the search only if less than this fraction of the variance is
# left, or if the error rose by this factor. Otherwise finer structure may still be found.
_SMALL_ERROR_FRACTION = 0.05
_CLEAR_RISE = 1.1
# A rise counts only from this fraction of the highest degree. Below it nothing is overfitted, and a
# rise means that the stage follows sparse rows while the dense ones are not yet resolved.
_MIN_OVERFITTING_FRACTION = 1 / 8


@dataclass(frozen=True)
class Trial:
    """Each fold's surface at one degree, with their held-out error and worst condition number."""

    degree: int
    surfaces: list[Surface]
    mse: float
    condition: float

    def improves_on(self, other: "Trial") -> bool:
        return self.mse < _MAX_ERROR_RATIO * other.mse


def _next_stage(degree: int, pool: WorkerPool, fold: tuple[TiledData, Surface]) -> Stage:
    data, previous = fold
    return data.next_stage(previous, degree, pool)


@dataclass
class DegreeSearch:
    """Runs the stages on all folds together.

    Attributes
    ----------
    training : sequence of TiledData
        Each fold's visible rows.
    held_out : sequence of (points, values)
        Each fold's scattered hidden rows.
    pool : WorkerPool
    on_stage : callable
        It is called after each stage.
    mse_by_degree : dict
        The error of every degree tried so far. Degree 0 is the surface before any stage.
    """

    training: Sequence[TiledData]
    held_out: Sequence[tuple[Floats, Floats]]
    pool: WorkerPool
    on_stage: Callable[[], object]
    mse_by_degree: dict[int, float] = field(default_factory=dict)

    def _score(self, degree: int, surfaces: list[Surface], condition: float) -> Trial:
        errors = [
            values - surface(points, self.pool, exact=False)
            for surface, (points, values) in zip(surfaces, self.held_out, strict=True)
        ]
        mse = float(np.mean(np.concatenate(errors) ** 2))
        self.mse_by_degree[degree] = mse
        return Trial(degree, surfaces, mse, condition)

    def _score_stages(self, stages: list[Stage]) -> Trial:
        condition = max(stage.condition for stage in stages)
        return self._score(stages[0].degree, [stage.surface for stage in stages], condition)

    def _zero_trial(self) -> Trial:
        return self._score(0, [data.initial_surface() for data in self.training], 1.0)

    def _trials(self, first: Trial, degrees: Sequence[int]) -> Iterator[Trial]:
        """Yield the trials at rising degrees, each of which starts from the one before."""
        by_fold = [binned_by_degree(data, degrees) for data in self.training]
        trial = first
        for degree in degrees:
            training = [binned.pop(degree) for binned in by_fold]
            fits = list(zip(training, trial.surfaces, strict=True))
            trial = self._score_stages(self._next_stages(degree, fits))
            yield trial

    def _next_stages(self, degree: int, fits: list[tuple[TiledData, Surface]]) -> list[Stage]:
        # The workers take a fit each, or else share the only one.
        if len(fits) > 1:
            stages = self.pool.map(partial(_next_stage, degree, SERIAL), fits)
        else:
            stages = [_next_stage(degree, self.pool, fits[0])]
        self.on_stage()
        return stages

    def fit_at(self, final_degree: int, data: TiledData) -> tuple[Trial, list[Stage]]:
        """Return the trial at a degree that the user chose, and the stages on all of ``data``.

        Neither waits for the other, so they run side by side.
        """
        degrees = stage_degrees(final_degree)
        by_fit = [binned_by_degree(fold, degrees) for fold in self.training]
        by_fit.append(binned_by_degree(data, degrees[:-1]) | {final_degree: data})
        trial = self._zero_trial()
        surface = data.initial_surface()
        stages = []
        for degree in degrees:
            samples = [binned.pop(degree) for binned in by_fit]
            fits = list(zip(samples, [*trial.surfaces, surface], strict=True))
            *fold_stages, stage = self._next_stages(degree, fits)
            trial = self._score_stages(fold_stages)
            stages.append(stage)
            surface = stage.surface
        return trial, stages

    def _doubling_trials(self, max_degree: int) -> list[Trial]:
        """Return the trials from degree 1, up to where a higher degree is of no use."""
        zero = self._zero_trial()
        previous = zero
        trials: list[Trial] = []
        for trial in self._trials(zero, stage_degrees(max_degree)):
            if trials and trial.condition > _MAX_CONDITION:
                break
            gains = all(trial.improves_on(earlier) for earlier in [zero, *trials])
            trials.append(trial)
            little_is_left = trial.mse < _SMALL_ERROR_FRACTION * zero.mse
            may_overfit = trial.degree >= _MIN_OVERFITTING_FRACTION * max_degree
            overfits = may_overfit and trial.mse > _CLEAR_RISE * previous.mse
            if not gains and (little_is_left or overfits):
                break
            previous = trial
        return trials

    def best_trial(self, max_degree: int) -> Trial:
        """Return the best of the doubled degrees, or a better one a factor of √2 from it."""
        trials = self._doubling_trials(max_degree)
        best_index = 0
        for index, trial in enumerate(trials):
            if trial.improves_on(trials[best_index]):
                best_index = index
        best = trials[best_index]
        for previous in trials[max(best_index - 1, 0) : best_index + 1]:
            degree = round(np.sqrt(2) * previous.degree)
            # The final fit must reach the degree by the same stages as the trial does.
            follows_previous = stage_degrees(degree)[-2:-1] == [previous.degree]
            if degree < max_degree and follows_previous:
                trial = next(self._trials(previous, [degree]))
                if trial.improves_on(best):
                    best = trial
        return best
