"""From a stationary fit to the kernel of the paper's equation 3, with learnt parameter fields.

Each parameter is

    θ(s) = θ₀ · exp(p Σ c B(s)),

where θ₀ is the stationary fit, and the sum over Wendland functions B is the lasso's smooth of the
local estimates of log(θ / θ₀). The composite likelihood chooses the power p; the paper has p = 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from spatialest._utils.resources import progress
from spatialest._utils.typing import Floats
from spatialest.executors._base import WorkerPool
from spatialest.geometry._lattice import Lattice
from spatialest.kernels import Kernel, NonstationaryMatern
from spatialest.kernels._covariance import Covariance
from spatialest.kernels._smooth_field import SmoothField
from spatialest.mra._settings import MRASettings
from spatialest.mra.estimation._blocks import Blocks
from spatialest.mra.estimation._innovations import InnovationLikelihood, Innovations
from spatialest.mra.inference._process import Process
from spatialest.mra.nonstationary._barriers import split_blocks
from spatialest.mra.nonstationary._boxes import choose_box_settings, draw_samples, sample_positions
from spatialest.mra.nonstationary._local_fits import LocalEstimates, StationaryFit, fit_locally
from spatialest.mra.nonstationary._smoothing import LassoSmoother
from spatialest.mra.nonstationary._uncertainty import field_uncertainty
from spatialest.mra.tree._distributed import DistributedTree
from spatialest.trends import Trend
from spatialest.validation import Rows

# All these constants are judgements.
# With fewer boxes, cross-validation cannot judge a field.
_MIN_BOXES = 8
# An estimate's weight is 1 / (its variance + the median variance + this), so that none dominates.
_VARIANCE_FLOOR = 0.05
# The greatest power p, and the tolerance of its search: in all, or for each row.
_MAX_POWER = 1.5
_MIN_POWER_TOL = 0.5
_POWER_TOL_PER_ROW = 1e-4


@dataclass(frozen=True)
class LearntModel:
    """A kernel with learnt fields, and its process.

    Attributes
    ----------
    n_coefficients : int
        The number of coefficients that the fields have.
    sampled_gain : float
        By how much they raise the composite likelihood, beyond what chance would.
    """

    kernel: Kernel
    process: Process
    n_coefficients: int
    sampled_gain: float


def _smooth_in_turn(
    estimates: LocalEstimates, smoother: LassoSmoother, lattice: Lattice, pool: WorkerPool
) -> list[SmoothField]:
    """Return a field for each parameter, smoothing the least certain first.

    A box's errors are strongly correlated: it knows variance over range far better than either.
    So once a parameter is smoothed, the others are conditioned on its smoothed value.
    """
    logs = estimates.logs.copy()
    covariances = estimates.covariances.copy()
    fields = {}
    median_variances = np.median(np.diagonal(covariances, axis1=1, axis2=2), axis=0)
    for k in np.argsort(-median_variances, kind="stable"):
        values = logs[:, k].copy()
        variances = covariances[:, k, k].copy()
        weights = 1 / (variances + np.median(variances) + _VARIANCE_FLOOR)
        basis, coefficients, fitted = smoother.smooth(values, weights / weights.mean(), pool)
        limits = (min(fitted.min(), 0.0), max(fitted.max(), 0.0))
        fields[k] = SmoothField(
            1.0, lattice.geometry, lattice.origin, lattice.step, basis, coefficients, limits
        )
        slopes = covariances[:, k] / variances[:, None]
        logs += slopes * (fitted - values)[:, None]
        covariances -= slopes[:, :, None] * covariances[:, None, k]
    return [fields[k] for k in sorted(fields)]


def _best_powers(
    fields: list[SmoothField],
    stationary: StationaryFit,
    blocks: Blocks,
    trend: Trend,
    pool: WorkerPool,
) -> tuple[Floats, float]:
    """Return the fields' powers that maximise the composite likelihood, and the gain beyond chance.

    A power undoes the lasso's shrinkage, and weakens a field that harms: a local fit cannot see
    that a varying parameter makes the process itself rougher.
    """
    logs = np.column_stack([field.log_factors(blocks.rows.points) for field in fields])
    process = Process(stationary.covariance, 0.0, trend)

    def innovations(powers: Floats) -> Innovations:
        sites = stationary.sites(blocks.rows, logs * powers)
        return replace(blocks, sites=sites).innovations(process)

    bounds = (np.zeros(len(fields)), np.full(len(fields), _MAX_POWER))
    likelihood = InnovationLikelihood(blocks.weights, innovations, bounds, pool)
    tol = max(_MIN_POWER_TOL, _POWER_TOL_PER_ROW * blocks.weights.sum())
    optimum = likelihood.maximize(np.ones(len(fields)), tol)
    gain = optimum.fun - likelihood(np.zeros(len(fields)))
    return optimum.x, gain - blocks.gain_by_chance(len(fields))


def _assemble_kernel(fields: list[SmoothField], stationary: StationaryFit) -> Kernel:
    """Return the stationary fit's terms, each with its fields. The last term carries the noise."""
    n_terms = len(stationary.terms)
    length_field = fields[n_terms]
    kernels = []
    for term, variance_field in zip(stationary.terms, fields[:n_terms], strict=True):
        scales = term.length_scale
        aspect = [scale / scales[0] for scale in scales] if len(scales) > 1 else None
        kernel = NonstationaryMatern(
            replace(variance_field, level=term.variance),
            replace(length_field, level=scales[0]),
            term.nu,
            aspect=aspect,
            angle=term.angle,
        )
        kernels.append(kernel)
    if stationary.noise_is_free:
        kernels[-1].noise = replace(fields[-1], level=stationary.noise)
    return reduce(add, kernels)


def learn_fields(
    days: Sequence[tuple[Rows, Trend]],
    stationary: StationaryFit,
    blocks: Blocks,
    trend: Trend,
    tree: DistributedTree,
    settings: MRASettings,
    pool: WorkerPool,
) -> LearntModel | None:
    """Return the model, or None if too few boxes hold data.

    The fitted day comes first in ``days``. All days' estimates are pooled, as in section 3.4. The
    days have no covariates, while ``trend`` is the model's own and may have some.
    """
    options = settings.local_fits
    assert options is not None
    seed = settings.seed
    lattice = tree.top.lattice
    basins = tree.root.basins
    fitted_rows, _ = days[0]
    boxes = choose_box_settings(options, fitted_rows, lattice, seed, pool)
    by_day = []
    for rows, its_trend in days:
        samples = draw_samples(rows, boxes, basins, lattice, seed, pool)
        with progress(settings.verbose, "Fitting locally", len(samples), " boxes") as bar:
            by_day.append(fit_locally(samples, stationary, its_trend, pool, bar.update))
    estimates = LocalEstimates.join(by_day)
    if len(estimates) < _MIN_BOXES:
        return None

    positions = lattice.snap(estimates.points)
    smoother = LassoSmoother(positions, boxes.spacing, lattice.radius, options, seed)
    fields = _smooth_in_turn(estimates, smoother, lattice, pool)
    blocks = split_blocks(blocks, basins, lattice)
    powers, gain = _best_powers(fields, stationary, blocks, trend, pool)
    fields = [field.to_power(power) for field, power in zip(fields, powers, strict=True)]
    n_coefficients = sum(len(field.basis) for field in fields if field.coefficients.any())

    sampled = np.concatenate([sample_positions(rows, lattice, seed, pool) for rows, _ in days])
    constant = _assemble_kernel([field.to_power(0.0) for field in fields], stationary)
    uncertainty = field_uncertainty(sampled, boxes.near_radius, constant, lattice)
    fields[0] = replace(fields[0], uncertainty=uncertainty)

    kernel = _assemble_kernel(fields, stationary)
    terms = kernel._known_terms(lattice.geometry, stationary.dimension)
    # A free noise has become a field, which the kernel carries.
    noise = 0.0 if stationary.noise_is_free else stationary.noise
    process = Process(Covariance.from_terms(terms, stationary.dimension), noise, trend)
    return LearntModel(kernel, process, n_coefficients, gain)
