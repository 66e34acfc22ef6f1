"""Standard deviations by distance to the nearest observation, calibrated on hidden gaps."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.spatial import KDTree

from spatialest._typing import Booleans, Floats, Integers

_MOST_SCORED, _FEWEST_A_BIN, _BIN_RATIO = 60_000, 30, 1.5
_FAR_GROWTH = 0.5  # Beyond the widest hidden gap, deviations grow at least as this power..


def index_of(points: Floats) -> KDTree:
    return KDTree(points, leafsize=32, balanced_tree=False, compact_nodes=False)


def distances_to(tree: KDTree, points: Floats, n_workers: int) -> Floats:
    return tree.query(points, workers=n_workers if len(points) > 20_000 else 1)[0]


@dataclass(frozen=True)
class HoldOut:
    """``scattered`` rows choose the degree; they and some rows in discs are ``scored``."""

    hidden: Booleans
    scattered: Integers
    scored: Integers

    @classmethod
    def draw(
        cls,
        tree: KDTree,
        spacing: float,
        dimension: int,
        lots: Floats,
        generator: np.random.Generator,
    ) -> "HoldOut":
        """``lots`` are uniform numbers, one a row; low ones are hidden singly."""
        points, n = tree.data, tree.n
        some = points[generator.integers(n, size=40)]
        widest = np.median(tree.query(some, k=[min(max(n // 25, 1), 2000)])[0])
        widest *= max(n / 25 / 2000, 1) ** (1 / dimension) * 1.0137
        radii = widest / 2.5 ** np.arange(5)
        radii, hidden = radii[radii > 1.5 * spacing], np.zeros(n, dtype=bool)
        for radius in radii:
            n_discs = round(0.16 * 25 / max(len(radii), 2) * (widest / radius) ** dimension)
            for inside in tree.query_ball_point(
                points[generator.integers(n, size=n_discs)], radius
            ):
                hidden[inside] = True
        is_scattered = lots <= max(np.clip(400 / n, 0.04, 0.15) * min(1, 1e6 / n), lots.min())
        if (is_scattered & ~hidden).any() and hidden.mean() < 0.5:
            is_scattered &= ~hidden
        else:
            hidden[:] = False
        in_discs, scattered = np.flatnonzero(hidden), np.flatnonzero(is_scattered)
        chosen = generator.permutation(in_discs)[:_MOST_SCORED]
        return cls(hidden | is_scattered, scattered, np.append(scattered, chosen))


@dataclass(frozen=True)
class ErrorCurve:
    """A new observation's variance, which never falls with distance."""

    distances: Floats
    variances: Floats

    @classmethod
    def fit(cls, distances: Floats, squares: Floats, spacing: float, extent: float, total: float) -> "ErrorCurve":
        """``extent`` is the data's diameter, and ``total`` its variance about the trend."""
        order = np.argsort(distances, kind="stable")
        distances, squares = np.maximum(distances[order], spacing / 4), squares[order]
        bins = np.floor(np.log(distances / spacing) / np.log(_BIN_RATIO) + 0.382)
        starts = [0]
        for start in np.flatnonzero(np.diff(bins)) + 1:
            if min(start - starts[-1], len(bins) - start) >= _FEWEST_A_BIN:
                starts.append(start)
        counts = np.diff([*starts, len(bins)])
        middles, means = (np.add.reduceat(each, starts) / counts for each in (distances, squares))
        # Errors in one gap are alike, so wide gaps count for less than their rows.
        variances = isotonic_regression(means, weights=counts / middles).x.clip(1e-12 * total)
        far = max(2 * total, 1.5 * variances[-1])
        reach = min((far / variances[-1]) ** (1 / (2 * _FAR_GROWTH)), max(extent / 2 / middles[-1], 2))
        return cls(np.append(middles, middles[-1] * reach), np.append(variances, far))

    def __call__(self, distances: Floats) -> Floats:
        logs = np.log(np.maximum(distances, self.distances[0]))
        return np.exp(np.interp(logs, np.log(self.distances), np.log(self.variances)))
