"""Project an M-RA job's measured core-seconds onto a cluster."""

import numpy as np
from passes import node_flops, pass_flops
from tables import in_seconds

from spatialest.mra.tree._distributed import assign_owners

CLUSTER = {"nodes": 25, "cores": 36, "bytes a second": 5e9}


def projection(model, core_seconds):
    """Return the times on `CLUSTER`: the busiest node's subtrees, then the top level by level."""
    # Charging the whole job to one pass's operations covers building the tree and predictions.
    seconds_a_flop = core_seconds / pass_flops(model)
    tree = model._fitted.posterior.tree
    n_columns = model._fitted.posterior.process.n_columns
    structure = tree.top.structure
    flops = node_flops(tree.top, n_columns, with_leaves=False)
    counts = np.zeros(len(flops), dtype=np.int64)
    for node, subtree in tree.subtrees.items():
        counts[node] = len(subtree.rows)
        flops[node] = node_flops(subtree.tree, n_columns).sum()
    owners = assign_owners(tree.top, counts, tree.settings.leaf_size, CLUSTER["nodes"])
    sizes = (
        8.0 * (n_columns + np.diff(structure.offsets)) ** 2 * (owners != owners[structure.parent])
    )
    sizes[0] = 0

    def busiest(tasks):
        each = [flops[tasks & (owners == node)] for node in range(CLUSTER["nodes"])]
        return max(max(f.sum() / CLUSTER["cores"], f.max(initial=0)) for f in each)

    levels = [structure.depth == depth for depth in range(structure.depth.max() + 1)]
    is_subtree = structure.right < 0
    top = sum(busiest(level & ~is_subtree) for level in levels)
    sent = sum(np.bincount(owners[level], sizes[level]).max() for level in levels)
    return {
        "In subtrees": in_seconds(busiest(is_subtree) * seconds_a_flop),
        "In the top of the tree": in_seconds(top * seconds_a_flop),
        "On the network": in_seconds(sent / CLUSTER["bytes a second"]),
        "Between nodes": f"{sizes.sum() / 1e6:.0f} MB",
    }
