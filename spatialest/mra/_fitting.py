"""The steps of a fit, from checked rows to a posterior."""

from dataclasses import dataclass, replace

import numpy as np

from spatialest._ascent import Summit
from spatialest._resources import progress, require_memory
from spatialest._rows import Rows
from spatialest._typing import Floats
from spatialest.executors._base import Team
from spatialest.geometry import Geometry, bounds_of
from spatialest.kernels import Kernel
from spatialest.kernels._covariance import Term
from spatialest.kernels._matern import two_scale_kernel
from spatialest.kernels._parameters import Scales, parameter_space
from spatialest.mra._estimation import (
    BlockLikelihood,
    Family,
    FullLikelihood,
    default_tolerance,
    pilot_estimate,
)
from spatialest.mra._forest import Forest, plant
from spatialest.mra._lattice import Lattice
from spatialest.mra._likelihood import Solution, solve
from spatialest.mra._partition import Layout
from spatialest.mra._pilot import sample_blocks
from spatialest.mra._posterior import Posterior
from spatialest.mra._subtree import Process
from spatialest.trends import fit_trend

_LARGEST_EXACT, _LEAF_SIZE = 500, 192


@dataclass(frozen=True)
class Settings:
    """The estimator's arguments, checked."""

    geometry: Geometry
    kernel: Kernel | None
    noise: float | None
    trend: str | None
    optimize: bool
    tol: float | None
    n_knots: int | None
    leaf_size: int | None
    seed: int
    verbose: bool


@dataclass(frozen=True)
class Fit:
    """``doubts`` are warnings for the user."""

    posterior: Posterior
    n_passes: int
    doubts: list[str]


def _layout(settings: Settings, n_rows: int) -> Layout:
    leaf_size = settings.leaf_size or (n_rows if n_rows <= _LARGEST_EXACT else _LEAF_SIZE)
    n_leaf = min(leaf_size, n_rows)
    n_knots = (settings.n_knots or 0) * np.ceil(np.log2(n_rows / n_leaf))
    task = f"A leaf of {n_leaf:,} rows under {n_knots:,.0f} knots"
    require_memory(16 * (n_leaf + n_knots) ** 2, task, "Lower leaf_size or n_knots.")
    # Past 100,000 rows, knots thin out slowly so that the cost of a row stays level.
    return Layout(leaf_size, settings.n_knots, Layout.spacing * max(n_rows / 1e5, 1) ** 0.125)


def _stretch(terms: list[Term], dimension: int) -> Floats:
    """Relative length scales for the partition, in powers of 4 so that small changes keep it."""
    shortest = min((term.metric(dimension)[:dimension] ** -0.5 for term in terms), key=min)
    return 4.0 ** np.round(np.log2(shortest / shortest.min()) / 2 - 0.3)


def _finds_signal(pilot: BlockLikelihood, summit: Summit) -> bool:
    """Whether the kernel beats white noise by more than its free parameters would by chance."""
    blocks, process = pilot.blocks, pilot.family(summit.position)
    silent = process.covariance._replace(variances=process.covariance.variances * 1e-12)
    total = process.trend.residual_variance
    noise = max(total - blocks.sites.known_noise.sum(axis=1).mean(), 1e-6 * total)
    white = blocks.log_likelihood(*blocks.innovations(Process(silent, noise, process.trend)))
    # Each sampled row stands for many, which multiplies chance gains as well.
    inflation = max(blocks.weights @ blocks.weights / blocks.weights.sum(), 1.0)
    return bool(summit.value - white > inflation * (len(summit.position) + 2))


def condition(
    forest: Forest,
    kernel: Kernel,
    process: Process,
    team: Team,
    verbose: bool,
    solution: Solution | None = None,
) -> Posterior:
    if solution is None:
        n_local = sum(len(subtree.rows) for subtree in forest.subtrees.values())
        with progress(verbose, "Conditioning", n_local, " rows") as bar:
            solution = solve(forest, process, team, keep=True, advance=bar.update)
    if not np.isfinite(solution.log_likelihood):
        raise ValueError(
            f"The covariance of {kernel!r} with noise={process.noise:g} is numerically singular "
            "at these places. Raise noise, or lower nu or length_scale."
        )
    return Posterior(forest, kernel, process, solution)


def fit(rows: Rows, settings: Settings, team: Team) -> Fit:
    """Fit to all ranks' rows; every rank gets the same parameters."""
    geometry, dimension, doubts = settings.geometry, rows.points.shape[1], []
    n_rows = team.total(len(rows))
    kernel = settings.kernel or two_scale_kernel(geometry, dimension, n_rows)
    templates = kernel._templates(geometry, dimension)
    layout = _layout(settings, n_rows)
    bounds = bounds_of(rows.points, team.gather)
    lattice = Lattice.around(bounds, geometry)
    trend = fit_trend(settings.trend, rows, geometry, team.gather)

    variance = trend.residual_variance or (1e-8 * (abs(trend.level) or 1.0)) ** 2
    scales = Scales(variance, 0.0, bounds[1] - bounds[0])
    optimize = settings.optimize and trend.residual_variance > 0
    space = parameter_space(templates, settings.noise, scales, optimize=optimize)
    family, logs, pilot = Family(space, trend, dimension), space.starts[0], None
    if trend.residual_variance == 0 and (settings.optimize or len(logs)):
        doubts.append(
            "y is constant, or the trend fits it exactly, so there is no spatial signal to "
            "estimate a kernel from. Check y, add rows, or give kernel and noise."
        )
    elif len(logs):
        blocks = sample_blocks(rows, trend, lattice, settings.seed, team).under(kernel, lattice)
        scales = replace(scales, spacing=blocks.spacing())
        space = parameter_space(templates, settings.noise, scales, optimize=optimize)
        pilot, summit = pilot_estimate(blocks, Family(space, trend, dimension), team)
        family, space, logs = pilot.family, pilot.family.space, summit.position
        if space.free[:-1].any() and not _finds_signal(pilot, summit):
            doubts.append(
                "The fit found no spatial signal: it is no better than the trend plus noise. "
                "Check coords and geometry, and that the rows of X and y correspond."
            )

    lattice = Lattice.around(bounds, geometry, _stretch(space.unpack(logs)[0], dimension))
    forest = plant(rows, lattice, layout, settings.seed, team).under(kernel, team)
    solution, n_passes = None, 1
    if pilot is not None and optimize:
        with progress(settings.verbose, "Maximising the likelihood", unit=" passes") as bar:
            likelihood = FullLikelihood(forest, family, team, bar.update)
            summit = likelihood.maximise(
                pilot, logs, settings.tol or default_tolerance(forest.n_rows)
            )
        logs, solution, n_passes = summit.position, likelihood.best, likelihood.n_passes
        if not summit.converged:
            doubts.append(
                "The likelihood's maximisation stopped early. Raise tol, try a kernel with fewer "
                "free parameters, give starting values in it, or fix noise."
            )
    fitted = kernel._with_terms(iter(space.unpack(logs)[0]))
    posterior = condition(forest, fitted, family(logs, n_rows), team, settings.verbose, solution)
    return Fit(posterior, n_passes, doubts)
