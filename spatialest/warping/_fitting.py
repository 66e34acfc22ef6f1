"""Choose each variable's transform and calibrate its point masses, from trial fits.

A trial fits the transformed values without some rows, and predicts those. "auto" makes one trial
with the plain values and, if that suggests a transform, one with it. The transform is kept if it
lowers the CRPS in the units of y. Nothing here knows what a trial fits, so that points and
stacks of images share it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spatialest._utils.typing import Floats
from spatialest.executors._threads import one_blas_thread
from spatialest.warping._censoring import fit_censored_regression
from spatialest.warping._distribution import Latent
from spatialest.warping._model import WarpingModel
from spatialest.warping._selection import candidate_warpings, has_point_mass, propose_warping
from spatialest.warping._warpings import Bounds, Warping, make_warping

# With fewer observed rows nothing is held out. By judgement: a trial would be mostly chance.
MIN_VALUES_FOR_TRIALS = 30
# With point masses, a trial takes further folds until so many values are held out. By judgement.
_MIN_CALIBRATION_VALUES = 400
# So many held-out values at most are used, and so many scored. By judgement: more change little.
_MAX_HELD_OUT_VALUES = 20_000
_MAX_SCORED_VALUES = 5_000
# A transform must lower the held-out CRPS by this fraction, since it makes predictions far from the
# data less safe. Set after the square, for a gain of 1% among the Lucas County houses, lost 17% in
# the test district. Chance may excuse up to the second fraction, by judgement.
_MIN_CRPS_GAIN = 0.02
_MAX_CRPS_ALLOWANCE = 0.03
# With a point mass, both are calibrated on the scored values, and a few wet days rule the score.
# By judgement: on simulated rain, a strict comparison dropped the true transform 3 times in 8.
_CRPS_ALLOWANCE_WITH_POINT_MASS = 0.1
# The distribution of the training values is summarised by so many of them. By judgement.
_MAX_SAMPLE_SIZE = 100_000


@dataclass(frozen=True)
class HeldOut:
    """One variable's held-out values, and a trial's predictions of their transform, in 1-D."""

    y: Floats
    latent: Latent

    @classmethod
    def concatenate(cls, parts: list["HeldOut"]) -> "HeldOut":
        y = np.concatenate([part.y for part in parts])
        return cls(y, Latent.concatenate([part.latent for part in parts]))

    @classmethod
    def where_observed(cls, y: Floats, latent: Latent) -> "HeldOut":
        """Return the entries that have both a value and a prediction."""
        is_observed = ~np.isnan(y + latent.loc + latent.scale)
        return cls(y[is_observed], latent[is_observed]).thinned(_MAX_HELD_OUT_VALUES)

    def thinned(self, size: int) -> "HeldOut":
        if len(self.y) <= size:
            return self
        rows = np.random.default_rng(0).choice(len(self.y), size, replace=False)
        return HeldOut(self.y[rows], self.latent[rows])


# Takes a model for each variable and the number of a fold, and returns each variable's results.
Trial = Callable[[list[WarpingModel], int], list[HeldOut]]


def sample_of(values: Floats) -> Floats:
    """Return a bounded number of the observed values, among them the least and the greatest."""
    observed = values[~np.isnan(values)]
    if len(observed) <= _MAX_SAMPLE_SIZE:
        return observed
    sample = np.random.default_rng(0).choice(observed, _MAX_SAMPLE_SIZE, replace=False)
    return np.append(sample, [observed.min(), observed.max()])


def _calibrated(model: WarpingModel, sample: Floats, held_out: HeldOut) -> WarpingModel:
    if not has_point_mass(sample, model.warping) or len(held_out.y) == 0:
        return model
    correction = fit_censored_regression(held_out.latent, held_out.y, model.warping)
    return replace(model, correction=correction)


def _scores(model: WarpingModel, held_out: HeldOut) -> Floats:
    scored = held_out.thinned(_MAX_SCORED_VALUES)
    return model.distribution(scored.latent).crps(scored.y)


def _is_worth_keeping(scores: Floats, plain_scores: Floats, is_calibrated: bool) -> bool:
    """Return whether a transform's mean CRPS is clearly lower, allowing for chance.

    The likelihood has already spoken for the transform, and on few values it is the sharper test.
    """
    standard_error = np.std(scores - plain_scores) / np.sqrt(len(scores))
    allowance = min(standard_error, _MAX_CRPS_ALLOWANCE * plain_scores.mean())
    allowance -= _MIN_CRPS_GAIN * plain_scores.mean()
    if is_calibrated:
        allowance = _CRPS_ALLOWANCE_WITH_POINT_MASS * plain_scores.mean()
    return bool(scores.mean() < plain_scores.mean() + allowance)


def _choose(
    plain: list[WarpingModel],
    candidates: list[list[Warping]],
    samples: list[Floats],
    run_trial: Callable[[list[WarpingModel]], list[HeldOut]],
) -> list[WarpingModel]:
    """Return each variable's calibrated model: the plain one, or one of its candidates."""
    results = run_trial(plain)
    proposed = []
    for model, its_candidates, result in zip(plain, candidates, results, strict=True):
        warping = propose_warping(its_candidates, result.y, result.latent.loc)
        proposed.append(model if warping is None else replace(model, warping=warping))
    models = list(map(_calibrated, plain, samples, results))
    if proposed == plain:
        return models

    for i, result in enumerate(run_trial(proposed)):
        if proposed[i] == plain[i]:
            continue
        challenger = _calibrated(proposed[i], samples[i], result)
        plain_scores = _scores(models[i], results[i])
        is_calibrated = models[i].correction is not None
        if _is_worth_keeping(_scores(challenger, result), plain_scores, is_calibrated):
            models[i] = challenger
    return models


@one_blas_thread
def fit_warpings(
    name: str | float | None,
    samples: list[Floats],
    bounds: list[Bounds],
    trial: Trial,
    n_folds: int,
    min_folds: int = 1,
) -> list[WarpingModel]:
    """Return the model of each variable.

    Parameters
    ----------
    name : str, float or None
        What `check_warping` returned.
    samples : list of ndarray
        What `sample_of` returned for each variable.
    bounds : list of (float, float)
        Each variable's bounds.
    trial : callable
        See `Trial`. It is called only where its result is needed.
    n_folds : int
        The number of folds that ``trial`` has. With none, "auto" is the identity.
    min_folds : int, default=1
        The fewest folds to pool where there are point masses, however many values they hold.
    """
    models = []
    candidates = []
    with_point_mass = []
    for i, sample in enumerate(samples):
        warping = make_warping(None if name == "auto" else name, sample, bounds[i])
        models.append(WarpingModel(warping, (float(sample.min()), float(sample.max()))))
        candidates.append(candidate_warpings(sample, bounds[i]) if name == "auto" else [])
        if any(has_point_mass(sample, each) for each in [warping, *candidates[i]]):
            with_point_mass.append(i)

    def pooled_trial(tried: list[WarpingModel]) -> list[HeldOut]:
        results = trial(tried, 0)
        for fold in range(1, n_folds):
            is_enough = [len(results[i].y) >= _MIN_CALIBRATION_VALUES for i in with_point_mass]
            if not with_point_mass or (fold >= min_folds and all(is_enough)):
                break
            more = trial(tried, fold)
            results = [HeldOut.concatenate(list(pair)) for pair in zip(results, more, strict=True)]
        return results

    if n_folds == 0 or not (any(candidates) or with_point_mass):
        return models
    return _choose(models, candidates, samples, pooled_trial)
