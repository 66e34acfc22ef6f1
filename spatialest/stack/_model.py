"""What is learnt from a stack once, and how it fills any record of the same pixels.

The spectrum is about particular days, so each block estimates its own. What holds for all days is
the transform g, the covariates' effect on g(y), and the calibration.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from spatialest._utils.typing import Floats, Integers
from spatialest.distributions import Distribution, Normal
from spatialest.executors._base import WorkerPool
from spatialest.persistence import stored
from spatialest.stack._calibration import Calibration
from spatialest.stack._pixels import Pixels
from spatialest.stack._scratch import ScratchArray
from spatialest.stack._settings import StackSettings
from spatialest.stack._streaming import Plan, in_batches
from spatialest.stack._tasks import Request
from spatialest.stack._windows import Record, Stack
from spatialest.validation import require_observations
from spatialest.warping._distribution import Latent
from spatialest.warping._fitting import MIN_VALUES_FOR_TRIALS, HeldOut, fit_warpings, sample_of
from spatialest.warping._model import WarpingModel
from spatialest.warping._warpings import onto_bounds

# The values that a sample of the stack holds, apart from the extremes.
_SAMPLE_SIZE = 100_000
# A trial hides pixels on a few days, which may all be dry. So a stack that is shorter than this
# calibrates its point masses on several trials.
_DAYS_FOR_ONE_FOLD = 24
_MOST_FOLDS = 3
# The covariates' slopes come from so many days and pixels, less their neighbours of these ranks.
_SLOPE_DAYS = 32
_SLOPE_PIXELS = 20_000
_SLOPE_NEIGHBORS = (3, 12, 40)
# Scattered pixels are stations if they have a step for every so many of them, by judgement. Columns
# on a line need so many steps each: on NOAA's temperatures, 1.5 were too few and 5 were enough.
_STEPS_A_COLUMN = 4
_STATIONS_A_STEP = 4
_FEWEST_STATION_STEPS = 30
# Values that are mapped back at once. Each takes a quadrature.
_VALUES_A_TASK = 200_000


def are_stations(n_places: int, n_steps: int) -> bool:
    """Return whether scattered places have steps enough for the roles to be exchanged."""
    return n_steps >= max(n_places / _STATIONS_A_STEP, _FEWEST_STATION_STEPS)


def exchanges_roles(pixels: Pixels, n_steps: int) -> bool:
    """Return whether the pixels are stations, or the columns of a long table that has no places."""
    count = int(pixels.wanted.sum())
    is_table = pixels.places.shape[1] == 1 and n_steps >= _STEPS_A_COLUMN * count
    return are_stations(count, n_steps) and (is_table or pixels.are_scattered)


def sample_stack(stack: Stack, pixels: Integers) -> Floats:
    """Return some observed values from all days, among them the least and the greatest."""
    generator = np.random.default_rng(0)
    share = min(_SAMPLE_SIZE / (len(stack.times) * len(pixels)), 1.0)
    parts = []
    extremes = []
    for _, values in stack.pieces(pixels):
        values = np.sort(values[~np.isnan(values)])  # The order of the days then matters little.
        if len(values):
            count = max(math.ceil(share * len(values)), min(len(values), MIN_VALUES_FOR_TRIALS))
            parts.append(generator.choice(values, count, replace=False))
            extremes += [values[0], values[-1]]
    require_observations(len(extremes))
    return np.append(sample_of(np.concatenate(parts)), [min(extremes), max(extremes)]).astype(float)


def _warped(warping: WarpingModel, values: Floats) -> Floats:
    if warping.changes_nothing:
        return values
    bounds = (warping.warping.low, warping.warping.high)
    return warping.forward_clipped(onto_bounds(values, bounds))


def _covariate_effects(record: Record, pixels: Pixels, warping: WarpingModel) -> Floats:
    """Return xᵀβ at each pixel, with β by least squares on differences between near pixels."""
    wanted = record.wanted
    covariates = pixels.covariates[wanted]
    covariates = covariates[:, np.ptp(covariates, axis=0) > 0]
    effects = np.zeros(len(pixels.places))
    if not covariates.size:
        return effects
    covariates = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)
    points = pixels.geometry.to_points(pixels.places[wanted])
    first = np.random.default_rng(0).permutation(len(points))[:_SLOPE_PIXELS]
    # Few pixels, such as stations, have only their nearest for neighbours.
    ranks = np.clip(_SLOPE_NEIGHBORS, 2, max(len(points) // 10, 2))
    second = KDTree(points).query(points[first], ranks.tolist())[1].ravel()
    first = first.repeat(len(ranks))
    design = covariates[first] - covariates[second]
    totals = np.zeros(len(first))
    counts = np.zeros(len(first))
    days = np.flatnonzero(record.counts)
    for day in days[:: len(days) // _SLOPE_DAYS + 1, None]:
        values = _warped(warping, record.read(day, wanted)[0])
        totals += np.nan_to_num(values[first] - values[second])
        counts += ~np.isnan(values[first] - values[second])
    slopes = np.linalg.lstsq(design.T * counts @ design, design.T @ totals, rcond=1e-8)[0]
    effects[wanted] = covariates @ slopes
    return effects


@stored("stack.stack_model")
@dataclass(frozen=True)
class StackModel:
    """The model of g(y) − xᵀβ.

    Attributes
    ----------
    effects : ndarray of shape (n_pixels,)
        xᵀβ.
    usual : (float, float)
        The mean and the deviation of g(y), for a block that has next to no data.
    of_stations : bool
        Whether the roles of space and time are exchanged.
    """

    warping: WarpingModel
    effects: Floats
    usual: tuple[float, float]
    of_stations: bool
    calibration: Calibration

    @classmethod
    def fit(
        cls,
        record: Record,
        pixels: Pixels,
        sample: Floats,
        settings: StackSettings,
        pool: WorkerPool,
    ) -> "StackModel":
        """``sample`` is what `sample_stack` returns."""
        n_days = np.count_nonzero(record.counts)
        of_stations = settings.estimator is None and exchanges_roles(pixels, int(n_days))
        sample = onto_bounds(sample, settings.bounds)
        models: list[StackModel] = []

        def model_with(warping: WarpingModel) -> tuple[StackModel, Floats | None]:
            """Return the calibrated model, and its trial unless it was made before."""
            for model in models:
                if model.warping.warping == warping.warping:
                    return model, None
            latent = _warped(warping, sample)
            usual = (float(latent.mean()), float(latent.std()))
            effects = _covariate_effects(record, pixels, warping)
            model = cls(warping, effects, usual, of_stations, Calibration.prior())
            table = model._plan(record, pixels, settings).trial(settings.seed, pool)
            calibration = Calibration.fit(table[1] - table[2], table[3], table[4:])
            models.append(replace(model, calibration=calibration))
            return models[-1], table

        def trial(warpings: list[WarpingModel], fold: int) -> list[HeldOut]:
            model, table = model_with(warpings[0])
            if table is None:
                table = model._plan(record, pixels, settings).trial(settings.seed + fold, pool)
            return [HeldOut.where_observed(*model._held_out(table))]

        n_folds = min(math.ceil(_DAYS_FOR_ONE_FOLD / n_days), _MOST_FOLDS)
        if len(sample) < MIN_VALUES_FOR_TRIALS:
            n_folds = 0
        (warping,) = fit_warpings(
            settings.warping, [sample], [settings.bounds], trial, n_folds, min_folds=n_folds
        )
        return replace(model_with(warping)[0], warping=warping)

    def _to_latent(self, values: Floats, pixels: Integers) -> Floats:
        latent = _warped(self.warping, values)
        return latent - self.effects[pixels].astype(latent.dtype)

    def _plan(self, record: Record, pixels: Pixels, settings: StackSettings) -> Plan:
        settings = settings.on(pixels.geometry)
        return Plan.of(record, pixels, self.of_stations, self._to_latent, self.usual, settings)

    def _held_out(self, table: Floats) -> tuple[Floats, Latent]:
        """Return a trial's values, and the predictions of their transform."""
        warped, mean = table[1:3] + self.effects[table[0].astype(int)]
        std = np.sqrt(table[3] * self.calibration(table[4:]))
        return self.warping.warping.inverse(warped), Latent(mean, std, None)

    def validation(
        self, record: Record, pixels: Pixels, settings: StackSettings, pool: WorkerPool
    ) -> tuple[Floats, Distribution]:
        """Return hidden values and their predictions. They are not those of the calibration."""
        table = self._plan(record, pixels, settings).trial(settings.seed + _MOST_FOLDS, pool)
        if not table.size:
            raise ValueError("No day has two observed pixels, so none can be hidden and scored.")
        values, latent = self._held_out(table)
        if self.warping.changes_nothing:
            return values, Normal(latent.loc, latent.scale)
        return values, self.warping.distribution(latent)

    def _in_units(
        self, include_noise: bool, task: tuple[Floats, Floats, list[Floats]]
    ) -> list[Floats]:
        """Return the results in the user's units, from the given values, xᵀβ and the totals."""
        given, effects, (mean, *others) = task
        seen = ~np.isnan(given)
        warping = self.warping
        mean = np.where(seen, _warped(warping, given), mean + effects)
        if warping.changes_nothing:
            return [mean, *others[:1], *(mean + draw for draw in others[1:])]
        inverse = warping.warping.inverse
        std, noise, *errors = (each.astype(float) for each in others)
        total = std if include_noise else np.hypot(std, noise)
        observation = Latent(mean[~seen], total[~seen], None)
        field = None if include_noise else Latent(mean[~seen], std[~seen], None)
        # An observed pixel's deviation is half the width of its interval of ±1 deviation.
        results = [given.astype(float), (inverse(mean + std) - inverse(mean - std)) / 2]
        noisy = warping.distribution(observation)
        results[0][~seen] = noisy.mean
        results[1][~seen] = (
            noisy if include_noise else warping.distribution(observation, field)
        ).std
        if errors:
            latent = mean[..., None] + np.stack(errors, axis=-1)
            # The shift undoes the transform's curvature, so an observed value is its draws' mean.
            excess = (inverse(mean + std) + inverse(mean - std)) / 2 - inverse(mean)
            shift = std * excess / np.where(results[1] > 0, results[1], np.inf)
            draws = inverse(latent - shift[..., None])
            draws[~seen] = warping.unwarp_draws(latent[~seen], observation, field)
            results += list(np.moveaxis(draws, -1, 0))
        return results

    def fill(
        self,
        record: Record,
        pixels: Pixels,
        request: Request,
        new_array: Callable[[], ScratchArray],
        settings: StackSettings,
        pool: WorkerPool,
    ) -> list[ScratchArray]:
        """Return the mean, the deviation if there is a calibration, and the draws.

        ``new_array()`` returns zeros for one of them. Outside the wanted pixels the mean and the
        draws are the given values, and the deviation is NaN.
        """
        if not self.warping.changes_nothing:
            request = replace(request, calibration=self.calibration, with_noise_std=True)
        totals = [new_array() for _ in range(request.n_results)]
        self._plan(record, pixels, settings).fill(request, totals, pool)
        results = totals[:2] + totals[2 + request.with_noise_std :]

        wanted = record.wanted
        stack = record.stack
        n_days = len(stack.times)
        length = max(_VALUES_A_TASK // (len(wanted) * max(request.n_draws, 1)), 1)
        pieces = [np.arange(at, min(at + length, n_days)) for at in range(0, n_days, length)]

        def prepare(rows: Integers) -> tuple[Floats, Floats, list[Floats]]:
            parts = [total.read(rows, wanted) for total in totals]
            return stack.read(rows, wanted), self.effects[wanted], parts

        finish = partial(self._in_units, request.include_noise)
        others = np.flatnonzero(~pixels.wanted)
        for rows, finished in zip(pieces, in_batches(finish, prepare, pieces, pool), strict=True):
            given = stack.read(rows, others) if len(others) else np.nan
            for number, (result, values) in enumerate(zip(results, finished, strict=True)):
                result.view()[np.ix_(rows, wanted)] = values
                result.view()[np.ix_(rows, others)] = np.nan if number == 1 else given
        for result in results:
            for row, first in record.repeats.items():
                result.view()[row] = result.view()[first]
        return results
