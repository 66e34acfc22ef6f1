"""One pass from the leaves to the root, which gives the likelihood and the top of the posterior.

The root inherits no knots, so its message is [y, X]ᵀ Σ⁻¹ [y, X], where Σ is the covariance of all
n observations under the M-RA. That gives the trend's coefficients β by generalised least squares,
and the log-likelihood

    -(n log 2π + log det Σ + (y - Xβ)ᵀ Σ⁻¹ (y - Xβ)) / 2.

The paper removes the trend beforehand instead (section 3.2). Here y is the residual from ordinary
least squares, so β is a correction to that fit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from spatialest._utils.typing import Floats, Integers
from spatialest.executors._base import WorkerPool
from spatialest.mra.inference._algebra import (
    add_message,
    eliminate_knots,
    factor_covariance,
    work_size,
)
from spatialest.mra.inference._elimination import eliminate_subtree
from spatialest.mra.inference._process import KnotPosterior, Message, Process
from spatialest.mra.tree._distributed import DistributedTree, batches_of
from spatialest.mra.tree._subtree import Subtree
from spatialest.persistence import stored

# Eigenvalues of XᵀΣ⁻¹X below this fraction of the largest are dropped. Derived: they are rounding.
_RANK_RTOL = 1e-15


@stored("mra.solution")
@dataclass(frozen=True)
class Solution:
    """The result of one pass.

    Attributes
    ----------
    log_likelihood : float
        It is -inf, and the rest is meaningless, if a covariance was not positive definite.
    coefficients, covariance_root : ndarray
        The posterior mean of β, and a square root of its covariance.
    knot_posteriors : dict
        Those of the top's inner nodes that this rank owns, if they were kept.
    """

    log_likelihood: float
    coefficients: Floats
    covariance_root: Floats
    knot_posteriors: dict[int, KnotPosterior]


def generalized_least_squares(gram: Floats) -> tuple[Floats, Floats, float]:
    """Return β, a root of its covariance and the residual sum of squares, from the message."""
    eigenvalues, eigenvectors = np.linalg.eigh(gram[1:, 1:])
    kept = eigenvalues > _RANK_RTOL * eigenvalues.max(initial=0)
    root = eigenvectors[:, kept] / np.sqrt(eigenvalues[kept]) @ eigenvectors[:, kept].T
    explained = root.T @ gram[1:, 0]
    return root @ explained, root, float(gram[0, 0] - explained @ explained)


def _subtree_message(process: Process, subtree: Subtree) -> Message:
    return eliminate_subtree(subtree.with_sites(), process).message


def _eliminate_top_node(
    process: Process,
    sites: Floats,
    n_knots: int,
    children: list[tuple[Message, Integers]],
    keep: bool,
) -> tuple[Message, KnotPosterior | None]:
    """Return a node's message and posterior, from each child's message and slots."""
    n_sites, n_features = sites.shape
    n_columns = process.n_columns
    width = n_columns + n_sites
    n_state = width - n_knots
    total = np.zeros(width * width)
    log_determinant = 0.0
    while children:  # Popping frees each message as soon as it is added.
        message, slots = children.pop()
        add_message(message.matrix.ravel(), len(message.matrix), slots, n_columns, total, width)
        log_determinant += message.log_determinant

    flat = np.empty(n_knots * width if keep else 0)
    work = np.empty(work_size(n_sites, n_features, n_columns, n_knots))
    if factor_covariance(process.covariance, sites, np.empty(0), work[n_columns * n_sites :]):
        log_determinant += eliminate_knots(n_sites, n_knots, n_columns, total, work, flat)
    else:
        log_determinant = np.nan
    matrix = total.reshape(width, width)[:n_state, :n_state].copy()
    posterior = KnotPosterior.from_flat(flat, n_state, n_knots) if keep else None
    return Message(matrix, log_determinant), posterior


def solve(
    tree: DistributedTree,
    process: Process,
    pool: WorkerPool,
    keep: bool = False,
    on_progress: Callable[[int], object] | None = None,
) -> Solution:
    """Return the likelihood and, with ``keep``, the posteriors that predictions start from.

    ``on_progress`` is called with the number of rows in each finished subtree.
    """
    top = tree.top

    def merge(node: int, by_child: dict[int, Message]) -> Callable[[], tuple[Message, object]]:
        own_sites = tree.top_sites[top.own(node)]
        sites = np.concatenate([tree.top_sites[top.inherited(node)], own_sites])
        children = [(by_child[child], top.slots(child)) for child in top.children(node)]
        return partial(_eliminate_top_node, process, sites, len(own_sites), children, keep)

    # All the subtrees' messages together would take nearly as much memory as the rows.
    messages = {}
    posteriors: dict[int, KnotPosterior] = {}
    for nodes in batches_of(tree.subtrees, pool):
        subtrees = [tree.subtrees[node] for node in nodes]
        results = pool.imap(partial(_subtree_message, process), subtrees)
        for node, message in zip(nodes, results, strict=True):
            messages[node] = message
            if on_progress is not None:
                on_progress(len(tree.subtrees[node].rows))
        posteriors |= tree.merge_siblings(messages, merge, pool)
    root, last_posteriors = tree.reduce_to_root(messages, merge, pool)
    posteriors |= last_posteriors
    gram = np.triu(root.matrix) + np.triu(root.matrix, 1).T
    if not np.isfinite(root.log_determinant) or not np.isfinite(gram).all():
        return Solution(-np.inf, np.empty(0), np.empty((0, 0)), {})
    coefficients, covariance_root, sum_of_squares = generalized_least_squares(gram)
    value = -(tree.n_rows * np.log(2 * np.pi) + root.log_determinant + sum_of_squares) / 2
    return Solution(float(value), coefficients, covariance_root, posteriors if keep else {})
