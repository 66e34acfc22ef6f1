"""The composite likelihood of the sampled blocks, whose cost is bounded, and its maximum."""

from dataclasses import replace
from functools import partial

import numpy as np

from spatialest._estimation.optimize import OptimizeResult, maximize_from_starts
from spatialest._utils.typing import Floats
from spatialest.executors._base import WorkerPool
from spatialest.mra.estimation._blocks import Blocks
from spatialest.mra.estimation._family import ProcessFamily
from spatialest.mra.estimation._innovations import InnovationLikelihood, Innovations
from spatialest.mra.inference._process import Process

# All these constants are judgements.
# The search ends when a step gains less log-likelihood than this, in all or for each row.
_MIN_TOL = 0.02
_TOL_PER_ROW = 1e-5
# Each start is tried on so many blocks, with a tolerance so many times looser.
_BLOCKS_FOR_STARTS = 64
_START_TOL_FACTOR = 20
# The noise is searched as log(noise + offset). The offset is this fraction of a typical
# innovation's variance, below which noise hardly matters.
_NOISE_OFFSET_FRACTION = 0.3
# White noise is the kernel scaled to nothing, with at least this fraction of y's variance as noise.
_NO_SIGNAL_FACTOR = 1e-12
_MIN_WHITE_NOISE_FRACTION = 1e-6


def _innovations(blocks: Blocks, family: ProcessFamily, logs: Floats) -> Innovations:
    return blocks.innovations(family.process(logs))


class CompositeLikelihood(InnovationLikelihood):
    """The blocks' weighted log-likelihood, as a function of a family's parameters."""

    def __init__(self, blocks: Blocks, family: ProcessFamily, pool: WorkerPool) -> None:
        super().__init__(blocks.weights, partial(_innovations, blocks, family), family.bounds, pool)
        self.blocks = blocks
        self.family = family

    def finds_signal(self, optimum: OptimizeResult) -> bool:
        """Return whether the kernel beats white noise by more than it would by chance."""
        weights = self.blocks.weights
        process = self.family.process(optimum.x)
        covariance = process.covariance
        no_signal = covariance._replace(variances=_NO_SIGNAL_FACTOR * covariance.variances)
        variance = process.trend.residual_variance
        known_noise = self.blocks.sites.total_noise(0.0).mean()
        noise = max(variance - known_noise, _MIN_WHITE_NOISE_FRACTION * variance)
        white_noise = self.blocks.innovations(Process(no_signal, noise, process.trend))
        gain = optimum.fun - white_noise.log_likelihood(weights)
        return bool(gain > self.blocks.gain_by_chance(len(optimum.x)))


def typical_innovation_variance(blocks: Blocks, process: Process) -> float:
    """Return the geometric mean of a row's variance given its earlier neighbours."""
    log_stds = blocks.innovations(process).log_stds
    return float(np.exp(2 * np.average(log_stds, weights=blocks.weights)))


def maximize_composite_likelihood(
    blocks: Blocks, family: ProcessFamily, pool: WorkerPool
) -> tuple[CompositeLikelihood, OptimizeResult]:
    """Return the likelihood and its maximum, after trying every start on a few blocks.

    The returned likelihood's family has an offset on the noise, and the maximum is in its terms.
    """
    tol = max(_MIN_TOL, _TOL_PER_ROW * blocks.weights.sum())
    on_few = CompositeLikelihood(blocks.thinned(_BLOCKS_FOR_STARTS), family, pool)
    best = maximize_from_starts(
        partial(on_few.maximize, tol=_START_TOL_FACTOR * tol),
        family.space.starts,
        tie_tol=tol,
        score=CompositeLikelihood(blocks, family, pool),
    )
    offset = _NOISE_OFFSET_FRACTION * typical_innovation_variance(blocks, family.process(best.x))
    space, start = family.space.with_noise_offset(offset, best.x)
    likelihood = CompositeLikelihood(blocks, replace(family, space=space), pool)
    return likelihood, likelihood.maximize(start, tol)
