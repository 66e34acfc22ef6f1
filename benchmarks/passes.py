"""The time and the operation count of an M-RA likelihood pass."""

import numpy as np
from common import timed
from threadpoolctl import threadpool_limits

from spatialest.executors import JoblibExecutor
from spatialest.mra.inference._likelihood import solve


def matmul_rate(n_threads, size=1500):
    """GFLOP/s of one large matrix product."""
    matrix = np.ones((size, size))
    with threadpool_limits(n_threads):
        return 2 * size**3 / min(timed(np.matmul, matrix, matrix)[0] for _ in range(2)) / 1e9


def pass_seconds(model, n_threads):
    posterior = model._fitted.posterior
    with JoblibExecutor(n_threads).start() as pool:
        return timed(solve, posterior.tree, posterior.process, pool)[0]


def node_flops(tree, n_columns, with_leaves=True):
    """BLAS and LAPACK operations at each node; kernel evaluations are not counted."""
    structure = tree.structure
    n_inherited = np.diff(structure.offsets).astype(float)
    n_own = structure.stop - structure.start
    n_state = n_inherited + n_columns
    weights = (n_inherited + n_own) ** 3 / 3 + n_own * n_inherited**2
    leaf = weights + n_own**2 * n_state + n_own * n_state**2 if with_leaves else 0.0
    inner = weights + 4 * n_own**2 * n_state + 3 * n_own * n_state**2 + 7 * n_own**3 / 3
    return np.where(structure.right < 0, leaf, np.where(n_own > 0, inner, 0.0))


def pass_flops(model):
    tree = model._fitted.posterior.tree
    n_columns = model._fitted.posterior.process.n_columns
    below = sum(node_flops(subtree.tree, n_columns).sum() for subtree in tree.subtrees.values())
    return below + node_flops(tree.top, n_columns, with_leaves=False).sum()
