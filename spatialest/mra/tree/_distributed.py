"""The whole tree, spread over the ranks of an MPI job, as in section 2.2 of the paper.

Every rank holds the same *top* of the tree. Each leaf of the top is the root of a subtree, which
one rank owns together with its rows. An inner node of the top belongs to the owner of its left
child, which the paper calls the supervisor. Without MPI, the single rank owns everything, and its
workers take a subtree each.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from operator import call, methodcaller
from typing import Any

import numpy as np

from spatialest._utils.typing import Floats, Integers
from spatialest.executors._base import WorkerPool
from spatialest.geometry._lattice import Lattice
from spatialest.kernels import Kernel
from spatialest.mra.tree._builder import TreeBuilder
from spatialest.mra.tree._region import Region, TreeSettings
from spatialest.mra.tree._space_time import knot_sites
from spatialest.mra.tree._subtree import Subtree
from spatialest.mra.tree._tree import Tree
from spatialest.persistence import stored
from spatialest.validation import Rows

# All these constants are judgements.
# The top is built from this fraction of the places, up to a number that every rank can hold.
_TOP_SAMPLE_FRACTION = 1 / 8
_MAX_TOP_SAMPLE = 2**18
# There are enough subtrees to keep the workers evenly busy, and each is small enough to eliminate
# again for a prediction. One holds several leaves, and enough rows for the sample to show it.
_MIN_SUBTREES = 24
_MAX_SUBTREE_ROWS = 60_000
# A prediction holds about 2.5 kB for each row of a subtree, however many ranks there are. So
# subtrees keep to the usual size until there are so many that the sample would hardly show them.
_USUAL_SUBTREE_ROWS = 10_000
_MANY_SUBTREES = 512
_MIN_SUBTREE_LEAVES = 4
_MIN_SUBTREE_ROWS = 256
# A subtree of n rows has about this many times √n knots on the path to a leaf.
_KNOTS_PER_SQRT_N = 3
# A nonstationary kernel's sites take twice the memory of the rows. Beyond so many rows on a rank,
# they are evaluated for each pass and not kept.
_MAX_ROWS_TO_KEEP_SITES = 4_000_000
# These bound the memory and change no result: the rows that are routed through the top at once, and
# the subtrees for each worker whose messages or states are held at once.
_ROWS_PER_ROUTING = 2**19
_SUBTREES_PER_WORKER = 16

# See `DistributedTree.reduce_to_root`.
Merge = Callable[[int, dict[int, Any]], Callable[[], tuple[Any, Any]]]


@stored("mra.distributed_tree")
@dataclass(frozen=True)
class DistributedTree:
    """One rank's view of the whole tree.

    Attributes
    ----------
    top : Tree
        The levels that all ranks hold.
    top_sites : ndarray
        The sites of the top's knots.
    owners : ndarray of shape (len(top),)
        The rank that computes each node of the top.
    subtrees : dict
        This rank's subtrees, by the leaf of the top that is their root.
    n_rows : int
        The number of rows on all ranks.
    settings, root, seed
        What built the tree. They build the same one for another number of ranks.
    """

    top: Tree
    top_sites: Floats
    owners: Integers
    subtrees: dict[int, Subtree]
    n_rows: int
    settings: TreeSettings
    root: Region
    seed: int

    def with_kernel(self, kernel: Kernel, pool: WorkerPool) -> "DistributedTree":
        """Return the tree with the kernel's parameter fields at every row and knot."""
        own = self.subtrees.values()
        if sum(len(subtree.rows) for subtree in own) > _MAX_ROWS_TO_KEEP_SITES:
            subtrees = [Subtree.from_rows(subtree.tree, subtree.rows, kernel) for subtree in own]
        else:
            subtrees = pool.map(methodcaller("with_kernel", kernel), own)
        return replace(
            self,
            top_sites=knot_sites(kernel, self.top.knots, self.top.lattice),
            subtrees=dict(zip(self.subtrees, subtrees, strict=True)),
        )

    def first_levels(self, points: Floats, n_levels: int) -> tuple[Integers, list[Floats]]:
        """Return a label for each point's region after some splits, and each level's knots."""
        labels = np.zeros(len(points), dtype=np.int64)
        knots_by_level = []
        level = [(self.top, 0, np.arange(len(points)))]
        for _ in range(n_levels):
            next_level = []
            knots = [points[:0]]
            for tree, node, members in level:
                if tree is self.top and node in self.subtrees:
                    tree = self.subtrees[node].tree
                    node = 0
                if tree.is_leaf(node):
                    continue
                is_left = tree.goes_left(node, points, members)
                labels[members[is_left]] = labels.max(initial=0) + 1
                left, right = tree.children(node)
                next_level.append((tree, left, members[is_left]))
                next_level.append((tree, right, members[~is_left]))
                knots.append(tree.knots[tree.own(node)])
            level = next_level
            knots_by_level.append(np.concatenate(knots))
        return labels, knots_by_level

    def merge_siblings(
        self, results: dict[int, Any], merge: Merge, pool: WorkerPool
    ) -> dict[int, Any]:
        """Replace pairs of siblings in ``results`` by their parents, and return the by-products.

        It does the part of `reduce_to_root` that needs no other rank and no further subtree.
        """
        top = self.top
        by_products: dict[int, Any] = {}
        while True:
            parents = {int(top.structure.parent[node]) for node in results if node > 0}
            ready = {}
            for parent in sorted(parents):
                if all(child in results for child in top.children(parent)):
                    ready[parent] = {child: results.pop(child) for child in top.children(parent)}
            if not ready:
                return by_products
            by_products |= _merge_into(results, ready, merge, pool)

    def reduce_to_root(
        self, results: dict[int, Any], merge: Merge, pool: WorkerPool
    ) -> tuple[Any, dict[int, Any]]:
        """Merge the subtrees' results up the top, a level at a time (the paper's figure 3).

        Parameters
        ----------
        results : dict
            A result for nodes of this rank, none below another. It is emptied, to free the memory.
        merge : callable
            ``merge(node, results by child)`` returns a task for a worker. The task returns the
            node's own result, and a by-product that stays with the node's owner.
        pool : WorkerPool
            The workers and ranks.

        Returns
        -------
        root_result
            The same on every rank, and None if there were no results.
        by_products : dict
            Those of this rank's nodes.
        """
        parents = self.top.structure.parent
        depths = self.top.structure.depth
        by_products: dict[int, Any] = {}
        for depth in range(int(depths.max()), 0, -1):
            ready = [node for node in results if depths[node] == depth]
            outgoing = ((self.owners[parents[node]], (node, results.pop(node))) for node in ready)
            by_parent: dict[int, dict[int, Any]] = {}
            for child, result in pool.deliver(outgoing):
                by_parent.setdefault(int(parents[child]), {})[child] = result
            by_products |= _merge_into(results, by_parent, merge, pool)
        return pool.gather(results.get(0))[self.owners[0]], by_products


def _merge_into(
    results: dict[int, Any], by_parent: dict[int, dict[int, Any]], merge: Merge, pool: WorkerPool
) -> dict[int, Any]:
    """Empty ``by_parent``, add each parent's result to ``results``, and return the by-products."""
    nodes = list(by_parent)
    tasks = [merge(node, by_parent.pop(node)) for node in nodes]
    by_products = {}
    for node, outcome in zip(nodes, pool.imap(call, tasks), strict=True):
        results[node], by_products[node] = outcome
    return by_products


def batches_of(nodes: Iterable[int], pool: WorkerPool) -> list[list[int]]:
    """Return this rank's subtrees in runs of neighbours, and as many runs on every rank."""
    ordered = sorted(nodes)
    size = _SUBTREES_PER_WORKER * pool.n_workers
    n_batches = max(pool.gather(math.ceil(len(ordered) / size)))
    return [ordered[i * size : (i + 1) * size] for i in range(n_batches)]


def sample_points(
    points: Floats, lattice: Lattice, seed: int, fraction: float, pool: WorkerPool
) -> Floats:
    """Return the points at a random fraction of all ranks' places, shuffled, and at least one."""
    keys = lattice.random_keys(points, seed)
    lowest_key = min(pool.gather(keys.min(initial=1.0)))
    sample = np.concatenate(pool.gather(points[keys <= max(fraction, lowest_key)]))
    return sample[np.argsort(lattice.random_keys(sample, seed), kind="stable")]


def assign_owners(top: Tree, counts: Integers, leaf_size: int, n_ranks: int) -> Integers:
    """Return each node's rank, so that ranks get runs of neighbouring subtrees of equal work.

    ``counts`` has the number of rows of each leaf of the top.
    """
    n_inherited = np.diff(top.structure.offsets)
    # A row's cost grows with the size of its leaf, and with the knots that the leaf inherits.
    work = counts * (leaf_size + _KNOTS_PER_SQRT_N * np.sqrt(counts) + n_inherited / 2)
    midpoints = (np.cumsum(work) - work / 2) / work.sum()
    owners = np.minimum((midpoints * n_ranks).astype(np.int64), n_ranks - 1)
    for node in np.flatnonzero(top.structure.right >= 0)[::-1]:
        owners[node] = owners[node + 1]
    return owners


def _leaf_of_each(top: Tree, points: Floats) -> Integers:
    # NumPy sorts integers of up to 16 bits in linear time.
    leaves = np.empty(len(points), dtype=np.min_scalar_type(len(top)))
    for node, index in top.route(points):
        leaves[index] = node
    return leaves


def _group_by_leaf(top: Tree, rows: Rows, pool: WorkerPool) -> dict[int, Rows]:
    """Return the rows in each leaf of the top that has any, as views of one new copy."""
    if len(rows) == 0:
        return {}
    chunks = [chunk.points for chunk in rows.chunks(_ROWS_PER_ROUTING)]
    leaves = np.concatenate(pool.map(partial(_leaf_of_each, top), chunks))
    counts = np.bincount(leaves)
    stops = counts.cumsum()
    grouped = rows[np.argsort(leaves, kind="stable")]
    return {
        node: grouped[stops[node] - counts[node] : stops[node]]
        for node in np.flatnonzero(counts).tolist()
    }


def _send_to_owners(
    by_leaf: dict[int, Rows], own: list[int], owners: Integers, none: Rows, pool: WorkerPool
) -> dict[int, Rows]:
    """Empty ``by_leaf``, and return all ranks' rows in this rank's ``own`` leaves of the top."""
    if pool.size == 1:
        return {node: by_leaf.pop(node, none) for node in own}
    parts = {node: [none] for node in own}
    outgoing = ((owners[node], (node, by_leaf.pop(node))) for node in list(by_leaf))
    for node, part in pool.deliver(outgoing):
        parts[node].append(part)
    return {node: Rows.join(parts.pop(node)) for node in own}


def _build_subtree(
    builder: TreeBuilder, seed: int, task: tuple[Region, Rows]
) -> tuple[Tree, Integers]:
    """Return the tree, and the order that puts each leaf's rows together."""
    region, rows = task
    # The values break ties between repeats of a place, so the rows' order changes nothing.
    shuffle = np.lexsort([rows.values, builder.lattice.random_keys(rows.points, seed)])
    built = builder.build_tree(rows.points[shuffle], region)
    return built.tree, shuffle[built.order]


def build_distributed_tree(
    rows: Rows, lattice: Lattice, settings: TreeSettings, root: Region, seed: int, pool: WorkerPool
) -> DistributedTree:
    """Return the tree of all ranks' rows. It does not depend on how they were shared out.

    Every rank builds the same top from a sample of the places, sends each row to the owner of its
    subtree, and builds the subtrees that it owns.
    """
    n_rows = pool.total(len(rows))
    fraction = min(_TOP_SAMPLE_FRACTION, _MAX_TOP_SAMPLE / n_rows)
    subtree_size = min(max(n_rows / _MANY_SUBTREES, _USUAL_SUBTREE_ROWS), _MAX_SUBTREE_ROWS)
    subtree_size = min(subtree_size, n_rows / _MIN_SUBTREES)
    subtree_size = max(subtree_size, _MIN_SUBTREE_LEAVES * settings.leaf_size, _MIN_SUBTREE_ROWS)
    capacity = subtree_size * fraction if n_rows > subtree_size else np.inf
    sample = sample_points(rows.points, lattice, seed, fraction, pool)
    top, _, regions = TreeBuilder(lattice, settings, capacity, fraction).build_tree(sample, root)

    by_leaf = _group_by_leaf(top, rows, pool)
    counts = np.zeros(len(top), dtype=np.int64)
    counts[list(by_leaf)] = [len(part) for part in by_leaf.values()]
    owners = assign_owners(top, pool.total(counts), settings.leaf_size, pool.size)
    own = [node for node in regions if owners[node] == pool.rank]
    by_leaf = _send_to_owners(by_leaf, own, owners, rows[np.arange(0)], pool)

    build = partial(_build_subtree, TreeBuilder(lattice, settings, settings.leaf_size), seed)
    built = pool.imap(build, [(regions[node], by_leaf[node]) for node in own])
    subtrees = {}
    for node, (tree, order) in zip(own, built, strict=True):
        # In place, because the allocator would not give back the room of many small copies.
        for array in vars(by_leaf[node]).values():
            array[:] = array.take(order, axis=0)
        subtrees[node] = Subtree.from_rows(tree, by_leaf[node])
    return DistributedTree(
        top=top,
        top_sites=top.knots,
        owners=owners,
        subtrees=subtrees,
        n_rows=n_rows,
        settings=settings,
        root=root,
        seed=seed,
    )
