"""Between the rows that each rank is given, and the part of the model that it holds."""

import zlib
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from spatialest._resources import progress
from spatialest._rows import Rows
from spatialest._typing import Floats
from spatialest.executors._base import Team
from spatialest.mra._fitting import condition
from spatialest.mra._forest import plant
from spatialest.mra._posterior import Posterior
from spatialest.mra._queries import Means


def require_agreement(value: Any, team: Team, what: str, remedy: str) -> None:
    for rank, theirs in enumerate(values := team.gather(value)):
        if theirs != values[0]:
            raise ValueError(f"rank {rank} and rank 0 were given different {what}. {remedy}")


def _require_replicas(arrays: list[Floats], team: Team) -> None:
    if team.size > 1:
        sums = [zlib.crc32(np.ascontiguousarray(array).ravel().data) for array in arrays]
        remedy = "Give all ranks the same, or use MPIExecutor(sharded=True)."
        require_agreement(sums, team, "data", remedy)


def own_rows(rows: Rows, team: Team, sharded: bool) -> Rows:
    """The rows that this rank contributes."""
    if sharded:
        widths = team.gather(rows.known_noise.shape[1] if len(rows) else 0)
        if len(rows) and rows.known_noise.shape[1] < max(widths):
            raise ValueError("noise_variance is given on other ranks. Give it on all, or on none.")
        return (
            rows
            if len(rows)
            else Rows(rows.points, rows.covariates, rows.values, np.empty((0, max(widths))))
        )
    _require_replicas(list(vars(rows).values()), team)
    return rows[team.share(len(rows))]


class Fitted:
    """A posterior, and the place in a team that it belongs to.

    A model whose ranks were all given every row keeps them, so that its pickle works anywhere.
    """

    def __init__(self, posterior: Posterior, team: Team, all_rows: Rows | None) -> None:
        self.posterior, self._place, self._all_rows = posterior, (team.rank, team.size), all_rows

    def _move_to(self, team: Team) -> None:
        """Share the tree out again, if the team is not the one that it was grown for."""
        if not any(team.gather(self._place != (team.rank, team.size))):
            return
        old, rows, (rank, size) = self.posterior, self._all_rows, self._place
        forest = old.forest
        if size == 1:
            rows = Rows.join([subtree.rows for subtree in forest.subtrees.values()])
        if rows is None:
            raise ValueError(
                f"This model holds only the share of rank {rank} of {size}, but runs as rank "
                f"{team.rank} of {team.size}. Load each rank's own copy in a job of {size} ranks, "
                "or fit again from kernel_ and noise_ with optimize=False."
            )
        forest = plant(
            rows[team.share(len(rows))],
            forest.top.lattice,
            forest.layout,
            forest.root,
            forest.seed,
            team,
        )
        self.posterior = condition(
            forest.under(old.kernel, team), old.kernel, old.process, team, False
        )
        self._place, self._all_rows = (team.rank, team.size), rows if team.size > 1 else None

    def usual_spacing(self, team: Team) -> float:
        """A typical distance from a place to its fourth nearest."""
        self._move_to(team)
        distances = []
        for subtree in self.posterior.forest.subtrees.values():
            places = np.unique(subtree.rows.points[:500], axis=0)
            if len(places) > 1:
                distances += KDTree(places).query(places, k=[min(5, len(places))])[0][:, 0].tolist()
        return float(np.median(team.total(distances) or 1.0))

    def ask(
        self,
        query: Means,
        points: Floats,
        covariates: Floats,
        team: Team,
        sharded: bool,
        verbose: bool,
    ) -> tuple[Floats, Floats | None]:
        """Answer for the given rows: each rank's own if ``sharded``, and else all ranks' same."""
        require_agreement(
            (type(query), vars(query)), team, "requests", "Make the same call on all."
        )
        self._move_to(team)
        counts = team.gather(len(points))
        query.require_room(len(points), sum(counts) if sharded else len(points))
        if not sharded:
            _require_replicas([points, covariates], team)
            points, covariates = (array[team.share(counts[0])] for array in (points, covariates))
        geometry = self.posterior.forest.top.lattice.geometry
        targets = query.targets(points, covariates, geometry)
        n_answers = len(points) * query.answers_a_row(points, geometry)
        with progress(verbose and team.rank == 0, "Predicting", unit=" rows") as bar:
            answers, covariance = self.posterior.answer(query, targets, n_answers, team, bar)
        if not sharded and team.size > 1:
            answers = np.concatenate(team.gather(answers))
        if sharded and covariance is not None:
            mine = slice(sum(counts[: team.rank]), sum(counts[: team.rank + 1]))
            covariance = covariance[mine, mine].copy()
        return answers, covariance
