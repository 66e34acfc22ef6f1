"""The steps of a fit, from checked rows to a posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spatialest._utils.resources import progress, require_memory
from spatialest._utils.typing import Floats
from spatialest.executors._base import WorkerPool
from spatialest.geometry import bounds_of
from spatialest.geometry._lattice import Lattice
from spatialest.kernels import Kernel
from spatialest.kernels._default import space_time_kernel, two_scale_kernel
from spatialest.mra._settings import MRASettings
from spatialest.mra.estimation._composite import typical_innovation_variance
from spatialest.mra.estimation._first_estimate import first_estimate, sample_for_kernel
from spatialest.mra.estimation._full import FullLikelihood, default_tol
from spatialest.mra.estimation._isotropy import with_all_axes
from spatialest.mra.estimation._margin import variance_margin
from spatialest.mra.estimation._tree_scales import fitted_lattice, with_part_spacings
from spatialest.mra.inference._likelihood import Solution
from spatialest.mra.inference._posterior import Posterior, condition
from spatialest.mra.inference._process import Process
from spatialest.mra.nonstationary._fields import LearntModel
from spatialest.mra.nonstationary._selection import (
    FEW_BOXES_WARNING,
    is_compared_on_all_rows,
    learn_model,
    may_win,
    require_stationary,
)
from spatialest.mra.tree._basins import label_basins
from spatialest.mra.tree._distributed import DistributedTree, build_distributed_tree
from spatialest.mra.tree._region import Region, TreeSettings
from spatialest.trends import fit_trend
from spatialest.validation import Rows

# These sizes are judgements, except where a comment says otherwise.
# So few rows make one leaf, which is the exact process.
_MAX_EXACT_ROWS = 500
# Smaller leaves spend more on knots than they save on rows.
_SIZES = TreeSettings(leaf_size=192)
# Beyond so many rows, knots thin out with this power of n, so that the cost of a row stays level.
_MAX_ROWS_WITH_DENSE_KNOTS = 100_000
_KNOT_THINNING_EXPONENT = 0.125
# With time, more of a leaf's rows lie beside a cut, so leaves are larger and knots are denser. On
# held-out training rows of KAUST's set 5, these cost an eighth more and gained 0.4% in CRPS.
_SPACE_TIME_SIZES = TreeSettings(leaf_size=256, knot_spacing=0.6, max_knots=384)
# Beyond so many rows, the estimate from the sample is final unless the user gives a tolerance. On
# gaps in 70,000 to 85,000 training rows of Heaton's set, AIRS and a MODIS swath, steps on all rows
# took three to five times as long and gained nothing in CRPS. With time, a pass is costlier still.
_MAX_ROWS_TO_REFINE = 20_000
_MAX_SPACE_TIME_ROWS_TO_REFINE = 1000
# Derived: a leaf needs two square matrices of floats over its sites.
_BYTES_PER_PAIR_OF_SITES = 16

_STOPPED_EARLY_WARNING = (
    "The likelihood's maximisation stopped early. Raise tol, try a kernel with fewer free "
    "parameters, give starting values in it, or fix noise."
)


@dataclass(frozen=True)
class MRAEstimate:
    """The tree and the parameters, before the pass that conditions on the data.

    Attributes
    ----------
    tree, kernel, process
        The stationary model, or the user's own.
    solution : Solution or None
        Its pass over the data, if the search for the parameters has made that already.
    n_passes : int
        The passes of that search.
    learnt : LearntModel or None
        The nonstationary model, if one was learnt and may be the better.
    warning_messages, variance_margin
        As for `MRAFitResult`.
    """

    tree: DistributedTree
    kernel: Kernel
    process: Process
    solution: Solution | None
    n_passes: int
    learnt: LearntModel | None
    warning_messages: list[str]
    variance_margin: float


@dataclass(frozen=True)
class MRAFitResult:
    """The posterior, the passes over the data that it took, warnings, and see `variance_margin`."""

    posterior: Posterior
    n_passes: int
    warning_messages: list[str]
    variance_margin: float


def _tree_settings(settings: MRASettings, n_rows: int) -> TreeSettings:
    """Return the sizes of the tree, or refuse the user's if a leaf would not fit in memory."""
    sizes = _SPACE_TIME_SIZES if settings.geometry.has_time else _SIZES
    default_leaf_size = n_rows if n_rows <= _MAX_EXACT_ROWS else sizes.leaf_size
    leaf_size = settings.leaf_size or default_leaf_size
    n_leaf_rows = min(leaf_size, n_rows)
    n_levels = np.ceil(np.log2(n_rows / n_leaf_rows))
    n_inherited = (settings.n_knots or 0) * n_levels
    require_memory(
        _BYTES_PER_PAIR_OF_SITES * (n_leaf_rows + n_inherited) ** 2,
        f"A leaf of {n_leaf_rows:,} rows under {n_inherited:,.0f} knots",
        "Lower leaf_size or n_knots.",
    )
    thinning = max(n_rows / _MAX_ROWS_WITH_DENSE_KNOTS, 1) ** _KNOT_THINNING_EXPONENT
    return replace(
        sizes,
        leaf_size=leaf_size,
        n_knots=settings.n_knots,
        knot_spacing=sizes.knot_spacing * thinning,
    )


def _kernel(rows: Rows, n_rows: int, settings: MRASettings, pool: WorkerPool) -> Kernel:
    """Return the user's kernel, or else the default."""
    if settings.kernel is not None:
        return settings.kernel
    if settings.geometry.has_time:
        return space_time_kernel(settings.geometry, rows.points, pool.gather)
    return two_scale_kernel(settings.geometry, rows.points.shape[1], n_rows)


def _refines_on_all_rows(settings: MRASettings, n_rows: int) -> bool:
    if settings.tol is not None:
        return settings.optimize
    limit = _MAX_SPACE_TIME_ROWS_TO_REFINE if settings.geometry.has_time else _MAX_ROWS_TO_REFINE
    return settings.optimize and n_rows <= limit


def _root_region(
    lattice: Lattice, coordinate_bounds: Floats, n_rows: int, settings: MRASettings
) -> Region:
    basins = None
    if settings.barriers is not None:
        basins = label_basins(settings.barriers, coordinate_bounds, lattice, n_rows)
    no_knots = np.empty((0, len(lattice.step) + 1))
    return Region(lattice.box, no_knots, basins, settings.user_split)


def estimate(
    days: Sequence[Rows], coordinate_bounds: Floats, settings: MRASettings, pool: WorkerPool
) -> MRAEstimate:
    """Return the estimate for all ranks' rows of the first day. Every rank gets the same one.

    ``coordinate_bounds`` are that day's. The other days only inform the local fits.
    """
    rows = days[0]
    geometry = settings.geometry
    dimension = rows.points.shape[1]
    n_rows = pool.total(len(rows))
    kernel = _kernel(rows, n_rows, settings, pool)
    if settings.local_fits is not None:
        require_stationary(kernel, rows, geometry)
    tree_settings = _tree_settings(settings, n_rows)
    bounds = bounds_of(rows.points, pool.gather)
    trend = fit_trend(settings.trend, rows, geometry, pool.gather)

    first = first_estimate(rows, kernel, trend, bounds, settings, pool)
    logs = first.logs
    warning_messages = list(first.warning_messages)

    terms, _ = first.family.space.unpack(logs)
    lattice = fitted_lattice(terms, bounds, geometry)
    blocks = None if first.composite is None else first.composite.blocks
    if geometry.has_time:
        blocks = blocks or sample_for_kernel(rows, kernel, trend, bounds, settings, pool)
        variance = typical_innovation_variance(blocks, first.family.process(logs))
        tree_settings = with_part_spacings(tree_settings, terms, lattice, variance)
    root = _root_region(lattice, coordinate_bounds, n_rows, settings)
    tree = build_distributed_tree(rows, lattice, tree_settings, root, settings.seed, pool)
    tree = tree.with_kernel(kernel, pool)

    solution = None
    n_passes = 0
    if first.composite is not None and _refines_on_all_rows(settings, n_rows):
        with progress(settings.verbose, "Maximising the likelihood", unit=" passes") as bar:
            likelihood = FullLikelihood(tree, first.composite, pool, bar.update)
            optimum = likelihood.maximize(logs, settings.tol or default_tol(n_rows))
        logs = optimum.x
        solution = likelihood.best
        n_passes = likelihood.n_passes
        if not optimum.success:
            warning_messages.append(_STOPPED_EARLY_WARNING)

    terms, _ = first.family.space.unpack(logs)
    terms = with_all_axes(terms, kernel._term_specs(geometry, dimension))
    fitted_kernel = kernel._with_terms(iter(terms))
    process = first.family.process(logs, n_rows)

    margin = 1.0
    if first.composite is not None and settings.kernel is None and not geometry.has_time:
        margin = variance_margin(first.composite.blocks, first.family.process(logs))
    learnt = None
    if settings.local_fits is not None and trend.residual_variance > 0:
        learnt = learn_model(days, tree, fitted_kernel, process, blocks, settings, pool)
        if learnt is None:
            warning_messages.append(FEW_BOXES_WARNING)
        elif not may_win(learnt, n_rows, settings):
            learnt = None
    return MRAEstimate(
        tree, fitted_kernel, process, solution, n_passes, learnt, warning_messages, margin
    )


def condition_on_data(
    estimate: MRAEstimate, settings: MRASettings, pool: WorkerPool
) -> MRAFitResult:
    """Return the fit, with the better model if there are two."""
    tree = estimate.tree
    learnt = estimate.learnt
    messages = estimate.warning_messages

    def fit_stationary() -> MRAFitResult:
        posterior = condition(
            tree, estimate.kernel, estimate.process, pool, settings.verbose, estimate.solution
        )
        n_passes = max(estimate.n_passes, 1)
        return MRAFitResult(posterior, n_passes, messages, estimate.variance_margin)

    if learnt is None:
        return fit_stationary()
    learnt_tree = tree.with_kernel(learnt.kernel, pool)
    posterior = condition(learnt_tree, learnt.kernel, learnt.process, pool, settings.verbose)
    # The fields describe the regions' differences, so they need no margin.
    nonstationary = MRAFitResult(posterior, estimate.n_passes + 1, messages, variance_margin=1.0)
    if not is_compared_on_all_rows(tree.n_rows, settings):
        return nonstationary
    stationary = fit_stationary()
    gain = posterior.solution.log_likelihood - stationary.posterior.solution.log_likelihood
    better = nonstationary if gain > learnt.n_coefficients else stationary
    return replace(better, n_passes=stationary.n_passes + 1)
