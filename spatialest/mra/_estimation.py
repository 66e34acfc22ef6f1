"""Maximum likelihood: Fisher scoring on the pilot's blocks, then a few full passes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from spatialest._ascent import SecantSlope, Summit, ascend
from spatialest._typing import Floats
from spatialest.executors._base import Team
from spatialest.kernels._covariance import Covariance
from spatialest.kernels._parameters import ParameterSpace
from spatialest.mra._forest import Forest
from spatialest.mra._likelihood import Solution, solve
from spatialest.mra._pilot import Blocks
from spatialest.mra._subtree import Process
from spatialest.trends import Trend

_PROBE = 1e-4
_FEW_BLOCKS = 64


@dataclass(frozen=True)
class Family:
    """The processes that a fit chooses among."""

    space: ParameterSpace
    trend: Trend
    dimension: int

    def __call__(self, logs: Floats, n_rows: int = 0) -> Process:
        """``n_rows`` is how many rows the process will be evaluated at."""
        terms, noise = self.space.unpack(logs)
        covariance = Covariance.from_terms(terms, self.dimension, merge=n_rows > 5000)
        return Process(covariance, noise, self.trend)

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        return self.space.lower, self.space.upper


def default_tolerance(n_rows: int) -> float:
    """A last step's gain: tiny while passes are cheap, and never above 0.001 a row."""
    return min(max(0.02, (n_rows / 10_000) ** 2), 1e-3 * n_rows)


def score_blocks(
    blocks: Blocks, family: Family, start: Floats, team: Team, enough: float
) -> Summit:
    """Maximise the blocks' likelihood by Fisher scoring, until a step gains under ``enough``."""

    @lru_cache(maxsize=1)
    def innovations(logs: tuple[float, ...]) -> tuple[Floats, Floats]:
        return blocks.innovations(family(np.array(logs)))

    def objective(logs: Floats) -> float:
        return blocks.log_likelihood(*innovations(tuple(logs)))

    def slope(logs: Floats, value: float) -> tuple[Floats, Floats]:
        errors, log_deviations = innovations(tuple(logs))
        probes = [family(logs + move) for move in _PROBE * np.eye(len(logs))]
        changes = (
            np.array(team.map(blocks.innovations, probes)) - [errors, log_deviations]
        ) / _PROBE
        precision = np.exp(-log_deviations)
        shifts, stretches, standard = changes[:, 0] * precision, changes[:, 1], errors * precision
        gradient = (stretches * (standard**2 - 1) - shifts * standard) @ blocks.weights
        information = (shifts * blocks.weights) @ shifts.T
        return gradient, information + 2 * (stretches * blocks.weights) @ stretches.T

    return ascend(objective, slope, start, family.bounds, enough)


def pilot_estimate(blocks: Blocks, family: Family, team: Team) -> tuple[Family, Summit]:
    """Climb on a few blocks from every start, then on all from the best."""
    enough, few = max(0.02, 1e-5 * blocks.weights.sum()), blocks.thinned(_FEW_BLOCKS)
    rough = [score_blocks(few, family, start, team, 20 * enough) for start in family.space.starts]
    values = [blocks.log_likelihood(*blocks.innovations(family(s.position))) for s in rough]
    # A clear margin keeps rounding from choosing between equal summits.
    best = next(s for s, value in zip(rough, values, strict=True) if value >= max(values) - enough)
    log_deviations = blocks.innovations(family(best.position))[1]
    usual_variance = np.exp(2 * np.average(log_deviations, weights=blocks.weights))
    space, start = family.space.with_noise_offset(0.3 * usual_variance, best.position)
    family = replace(family, space=space)
    return family, score_blocks(blocks, family, start, team, enough)


class FullLikelihood:
    """Counts its passes, and keeps the best solution so that the fit need not repeat it."""

    def __init__(
        self, forest: Forest, family: Family, team: Team, advance: Callable[[], object]
    ) -> None:
        self._forest, self._family, self._team, self._advance = forest, family, team, advance
        self.n_passes = 0
        self.best: Solution | None = None

    def _solve(self, logs: Floats, keep: bool) -> Solution:
        solution = solve(self._forest, self._family(logs, self._forest.n_rows), self._team, keep)
        self.n_passes += 1
        self._advance()
        return solution

    def _trial(self, logs: Floats) -> float:
        solution = self._solve(logs, keep=True)
        if self.best is None or solution.log_likelihood > self.best.log_likelihood:
            self.best = solution
        return solution.log_likelihood

    def _probe(self, logs: Floats) -> float:
        return self._solve(logs, keep=False).log_likelihood

    def maximise(self, pilot: Summit, enough: float) -> Summit:
        slope = SecantSlope(self._probe, pilot.information)
        return ascend(self._trial, slope, pilot.position, self._family.bounds, enough)
