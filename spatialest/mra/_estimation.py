"""Maximum likelihood: Fisher scoring on the pilot's blocks, then a few full passes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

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


class BlockLikelihood:
    """The blocks' likelihood, with the gradient and information that Fisher scoring needs."""

    def __init__(self, blocks: Blocks, family: Family, team: Team) -> None:
        self.blocks, self.family, self.team = blocks, family, team
        self._latest: tuple[Floats, tuple[Floats, Floats]] | None = None

    def innovations(self, logs: Floats) -> tuple[Floats, Floats]:
        if self._latest is None or not np.array_equal(logs, self._latest[0]):
            self._latest = logs, self.blocks.innovations(self.family(logs))
        return self._latest[1]

    def __call__(self, logs: Floats) -> float:
        return self.blocks.log_likelihood(*self.innovations(logs))

    def slope(self, logs: Floats, value: float = np.nan) -> tuple[Floats, Floats]:
        weights, (errors, log_deviations) = self.blocks.weights, self.innovations(logs)
        probes = [self.family(logs + move) for move in _PROBE * np.eye(len(logs))]
        moved = np.array(self.team.map(self.blocks.innovations, probes))
        precision = np.exp(-log_deviations)
        shifts, standard = (moved[:, 0] - errors) * precision / _PROBE, errors * precision
        stretches = (moved[:, 1] - log_deviations) / _PROBE
        gradient = (stretches * (standard**2 - 1) - shifts * standard) @ weights
        return gradient, (shifts * weights) @ shifts.T + 2 * (stretches * weights) @ stretches.T

    def maximise(self, start: Floats, enough: float) -> Summit:
        return ascend(self, self.slope, start, self.family.bounds, enough)


def pilot_estimate(blocks: Blocks, family: Family, team: Team) -> tuple[BlockLikelihood, Summit]:
    """Climb on a few blocks from every start, then on all from the best.

    The result's family has its own scale for the noise, which the summit's position is on.
    """
    enough = max(0.02, 1e-5 * blocks.weights.sum())
    few, every = (BlockLikelihood(b, family, team) for b in (blocks.thinned(_FEW_BLOCKS), blocks))
    rough = [few.maximise(start, 20 * enough).position for start in family.space.starts]
    values = np.array([every(position) for position in rough])
    # A clear margin keeps rounding from choosing between equal summits.
    best = rough[np.argmax(values >= values.max() - enough)]
    usual_variance = np.exp(2 * np.average(every.innovations(best)[1], weights=blocks.weights))
    space, start = family.space.with_noise_offset(0.3 * usual_variance, best)
    pilot = BlockLikelihood(blocks, replace(family, space=space), team)
    return pilot, pilot.maximise(start, enough)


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

    def maximise(self, pilot: BlockLikelihood, start: Floats, enough: float) -> Summit:
        slope = SecantSlope(self._probe, lambda logs: pilot.slope(logs)[1])
        return ascend(self._trial, slope, start, self._family.bounds, enough)
