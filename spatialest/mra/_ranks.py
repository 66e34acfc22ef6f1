"""Checks that the ranks of an MPI job agree, and each rank's share of the rows.

A job is *replicated* if every rank is given all the rows, and *sharded* if each is given its own.
"""

import zlib
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from spatialest._utils.typing import Floats
from spatialest.executors._base import WorkerPool
from spatialest.validation import Rows, merge_repeats, point_hashes


def require_agreement(value: Any, pool: WorkerPool, what: str, remedy: str) -> None:
    """Raise a ``ValueError`` on every rank unless all have the same value."""
    values = pool.gather(value)
    for rank, theirs in enumerate(values):
        if theirs != values[0]:
            raise ValueError(f"rank {rank} and rank 0 were given different {what}. {remedy}")


def require_same_parameters(estimator: Any, pool: WorkerPool) -> None:
    """Raise a ``ValueError`` on every rank unless the plain arguments and the columns agree."""
    may_differ = ("n_jobs", "verbose", "random_state", "executor")
    plain = [
        (name, value)
        for name, value in estimator.get_params().items()
        if isinstance(value, str | Real | None) and not name.startswith(may_differ)
    ]
    fingerprint = [repr(plain), estimator.n_features_in_]
    require_agreement(fingerprint, pool, "parameters and columns", "Give them the same.")


def require_same_arrays(arrays: list[Floats], pool: WorkerPool) -> None:
    """Raise a ``ValueError`` on every rank unless all have the same arrays."""
    if pool.size == 1:
        return
    checksums = [zlib.crc32(np.ascontiguousarray(array).ravel().data) for array in arrays]
    remedy = "Give all ranks the same, or use MPIExecutor(sharded=True)."
    require_agreement(checksums, pool, "data", remedy)


def own_rows(rows: Rows, pool: WorkerPool, sharded: bool) -> Rows:
    """Return the rows that this rank contributes to a fit."""
    if not sharded:
        require_same_arrays(list(vars(rows).values()), pool)
        return rows[pool.share(len(rows))]
    own_width = rows.known_noise.shape[1] if len(rows) else 0
    width = max(pool.gather(own_width))
    if len(rows) == 0:
        return replace(rows, known_noise=np.empty((0, width)))
    if own_width < width:
        raise ValueError("noise_variance is given on other ranks. Give it on all, or on none.")
    return rows


def merge_repeats_across_ranks(rows: Rows, pool: WorkerPool) -> tuple[Rows, int]:
    """Return this rank's part of `merge_repeats` for all ranks' rows, and the count over all."""
    ranks = point_hashes(rows.points) % pool.size
    parts = pool.exchange([rows[ranks == rank] for rank in range(pool.size)])
    merged, n_conflicts = merge_repeats(Rows.join(parts))
    return merged, pool.total(n_conflicts)
