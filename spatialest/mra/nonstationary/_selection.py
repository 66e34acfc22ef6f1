"""Learn a nonstationary kernel, and choose between it and the stationary one.

By Akaike's criterion, the fields are kept if they raise the log-likelihood of all the data by more
than their number of coefficients, or if the user gave a penalty. The paper always keeps them.

On large data that comparison would take a second pass and a second posterior. There the composite
likelihood stands in for the full one, with an allowance for the chance of its sample.
"""

from collections.abc import Sequence

from spatialest.executors._base import WorkerPool
from spatialest.geometry import Geometry
from spatialest.kernels import Kernel
from spatialest.mra._settings import MRASettings
from spatialest.mra.estimation._blocks import Blocks, sample_blocks
from spatialest.mra.estimation._composite import typical_innovation_variance
from spatialest.mra.inference._process import Process
from spatialest.mra.nonstationary._fields import LearntModel, learn_fields
from spatialest.mra.nonstationary._local_fits import StationaryFit
from spatialest.mra.tree._distributed import DistributedTree
from spatialest.trends import fit_trend
from spatialest.validation import Rows

# No factor could raise a noise of zero, so a free noise starts from at least this fraction of a
# typical innovation's variance. By judgement: so little changes no prediction.
_MIN_NOISE_FRACTION = 0.01
# Up to so many rows, both models are fitted and compared. By judgement: beyond it, fields that the
# sample cannot tell from chance gain under a thousandth of a unit of log-likelihood for each row.
_MAX_ROWS_TO_FIT_BOTH = 500_000

FEW_BOXES_WARNING = (
    "Too few boxes hold enough data for local fits, so the kernel stays stationary. Add rows, "
    "or lower min_near or spacing in nonstationary=LocalFits(...)."
)


def require_stationary(kernel: Kernel, rows: Rows, geometry: Geometry) -> None:
    """Raise a ``ValueError`` if the user's kernel has fields already, or cannot take any."""
    no_points = rows.points[:0]
    has_factors = kernel._sites(no_points, geometry).shape[1] > no_points.shape[1]
    if has_factors or kernel._noise_variance(no_points, geometry) is not None:
        raise ValueError("The kernel already has its own fields. Set nonstationary=False.")
    if any(spec.term.correlation for spec in kernel._term_specs(geometry, no_points.shape[1])):
        raise ValueError("nonstationary needs Matern kernels, not Isotropic. Set it to False.")


def learn_model(
    days: Sequence[Rows],
    tree: DistributedTree,
    kernel: Kernel,
    process: Process,
    blocks: Blocks | None,
    settings: MRASettings,
    pool: WorkerPool,
) -> LearntModel | None:
    """Return the stationary ``kernel`` and ``process`` with fields, or None for too few boxes.

    ``days`` has the fitted rows, and then each set of ``extra_data``.
    ``blocks`` are those of the stationary fit's composite likelihood, if it needed one.
    """
    geometry = settings.geometry
    trend = process.trend
    dimension = process.covariance.dimension
    if blocks is None:
        blocks = sample_blocks(days[0], trend, tree.top.lattice, settings.seed, pool)

    noise = process.noise
    noise_is_free = settings.noise is None
    if noise_is_free:
        typical = typical_innovation_variance(blocks, process)
        noise = max(noise, _MIN_NOISE_FRACTION * typical)
    terms = kernel._known_terms(geometry, dimension)
    start = StationaryFit(terms, noise, noise_is_free, dimension)

    # The slopes of ordinary least squares would leak the covariates into every box as noise.
    slopes = trend.covariate_slopes(blocks.trend_correction(process))
    days_with_trends = []
    for day in days:
        rows = day.subtract_covariates(slopes)
        if rows is days[0]:
            days_with_trends.append((rows, trend))
        elif pool.total(len(rows)):
            days_with_trends.append((rows, fit_trend(trend.name, rows, geometry, pool.gather)))
    return learn_fields(days_with_trends, start, blocks, trend, tree, settings, pool)


def _has_given_penalty(settings: MRASettings) -> bool:
    return settings.local_fits is not None and settings.local_fits.penalty is not None


def is_compared_on_all_rows(n_rows: int, settings: MRASettings) -> bool:
    """Return whether a model that `may_win` has yet to beat the stationary one on all the rows."""
    return n_rows <= _MAX_ROWS_TO_FIT_BOTH and not _has_given_penalty(settings)


def may_win(learnt: LearntModel, n_rows: int, settings: MRASettings) -> bool:
    """Return whether the learnt model is worth a pass over the data."""
    if _has_given_penalty(settings):
        return True
    if learnt.n_coefficients == 0:
        return False
    return is_compared_on_all_rows(n_rows, settings) or learnt.sampled_gain > learnt.n_coefficients
