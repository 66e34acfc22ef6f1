"""The posterior of the whole field, and a query's pass through the top of the tree (section 2.2).

Targets travel to the ranks that own their subtrees, states travel down the top to meet them, and
the answers travel back to the ranks that asked.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import call
from typing import Any

import numpy as np

from spatialest._utils.resources import progress
from spatialest._utils.typing import Floats, Integers
from spatialest.executors._base import WorkerPool
from spatialest.kernels import Kernel
from spatialest.mra.inference._leaf import Targets
from spatialest.mra.inference._likelihood import Solution, solve
from spatialest.mra.inference._process import KnotPosterior, Process
from spatialest.mra.inference._queries import ChildLoadings, Contributions, Loadings, Means, State
from spatialest.mra.inference._traversal import SubtreeTask, state_entries, traverse_subtree
from spatialest.mra.tree._distributed import DistributedTree, batches_of
from spatialest.persistence import stored

# A wide gap puts most targets in one subtree, so they are split into tasks. Each task repeats the
# subtree's elimination. By judgement, these sizes keep that to a small part of its work.
_MIN_TARGETS_PER_TASK = 20_000
_TARGETS_PER_SUBTREE_ROW = 2


@stored("mra.posterior")
@dataclass(frozen=True)
class Posterior:
    """One rank's part of the conditioned process. Every rank must call its methods together."""

    tree: DistributedTree
    kernel: Kernel
    process: Process
    solution: Solution

    def answer(
        self, query: Means, targets: Targets, n_answers: int, pool: WorkerPool, bar: Any
    ) -> tuple[Floats, Floats | None]:
        """Return this rank's answers and, for `JointCovariance`, the covariance of all ranks'."""
        # On their way, the rows of the answer are numbered across all ranks.
        offsets = np.cumsum([0, *pool.gather(n_answers)])
        targets = replace(targets, answer_rows=targets.answer_rows + offsets[pool.rank])
        by_subtree = self._send_to_owners(targets, pool)
        bar.reset(total=sum(map(len, by_subtree.values())))

        out: Contributions = []
        unfinished = {}
        traverse = partial(_traverse, query, self.process, self.kernel)
        for nodes in batches_of(by_subtree, pool):
            tasks = list(self._tasks(query, {node: by_subtree.pop(node) for node in nodes}, pool))
            for task, answered in zip(tasks, pool.imap(traverse, tasks), strict=True):
                contributions, loadings = answered
                out += contributions
                if loadings is not None:
                    unfinished[task.top_node] = loadings
                bar.update(len(task.targets))
            tasks.clear()  # Frees the states before the next batch's are computed.
        root = self._pass_up(query, unfinished, out, pool) if query.passes_up else None

        answers = np.zeros((n_answers, query.n_outputs))
        for answer_rows, values in pool.deliver(_by_asking_rank(out, offsets)):
            np.add.at(answers, answer_rows, values)
        if root is None or root.covariance is None:
            return answers, None
        order = np.argsort(root.answer_rows)
        return answers, root.covariance[np.ix_(order, order)]

    @property
    def _trend_posterior(self) -> KnotPosterior:
        """The trend's coefficients, as the knots of a node above the root whose state is -1."""
        return KnotPosterior(-self.solution.coefficients[:, None], self.solution.covariance_root)

    def _send_to_owners(self, targets: Targets, pool: WorkerPool) -> dict[int, Targets]:
        """Return all ranks' targets in this rank's subtrees, by subtree."""
        routes = self.tree.top.route(targets.sites)
        outgoing = ((self.tree.owners[node], (node, targets[index])) for node, index in routes)
        parts: dict[int, list[Targets]] = {}
        for node, part in pool.deliver(outgoing):
            parts.setdefault(node, []).append(part)
        return {node: Targets.join(parts.pop(node)) for node in list(parts)}

    def _tasks(
        self, query: Means, by_subtree: dict[int, Targets], pool: WorkerPool
    ) -> Iterator[SubtreeTask]:
        states = self._pass_down(query, pool.total(list(by_subtree)), pool)
        for node, targets in by_subtree.items():
            subtree = self.tree.subtrees[node]
            size = len(targets)
            if query.can_split:
                size = max(_MIN_TARGETS_PER_TASK, _TARGETS_PER_SUBTREE_ROW * len(subtree.rows))
            for chunk in targets.chunks(size):
                yield SubtreeTask(node, subtree, states[node], chunk)

    def _pass_down(self, query: Means, leaves: list[int], pool: WorkerPool) -> dict[int, State]:
        """Return the states of those of the top's ``leaves`` that this rank owns."""
        top = self.tree.top
        owners = self.tree.owners
        is_wanted = top.paths_to(leaves)
        states = {}
        if owners[0] == pool.rank:
            states[0] = query.extend(query.initial_state(), self._trend_posterior, ())
        for _ in range(top.structure.depth.max()):
            tasks = []
            for node in [node for node in states if not top.is_leaf(node)]:
                entries = {
                    child: state_entries(top, child, self.process.n_columns)
                    for child in top.children(node)
                    if is_wanted[child]
                }
                posterior = self.solution.knot_posteriors[node]
                state = states.pop(node)
                tasks.append(partial(_child_states, query, node, state, posterior, entries))
            outgoing = []
            for by_child in pool.map(call, tasks):
                outgoing += [(owners[child], (child, state)) for child, state in by_child.items()]
            states.update(pool.deliver(outgoing))
        return states

    def _pass_up(
        self, query: Means, unfinished: dict[int, Loadings], out: Contributions, pool: WorkerPool
    ) -> Loadings | None:
        """Return what is left of the subtrees' loadings above the trend, appending to ``out``."""
        top = self.tree.top
        n_columns = self.process.n_columns

        def merge(node: int, by_child: dict[int, Loadings]) -> Callable[[], tuple[Any, Any]]:
            children = [
                (by_child[child], state_entries(top, child, n_columns))
                for child in sorted(by_child)
            ]
            return partial(_merge_top_node, query, children, self.solution.knot_posteriors[node])

        root, by_node = self.tree.reduce_to_root(unfinished, merge, pool)
        for contributions in by_node.values():
            out += contributions
        if root is None:
            return None
        children: ChildLoadings = [(root, np.arange(n_columns))]
        loadings, contributions = _merge_top_node(query, children, self._trend_posterior)
        if pool.rank == 0:  # Every rank has computed the same, and it must count once.
            out += contributions
        return loadings


def _traverse(
    query: Means, process: Process, kernel: Kernel, task: SubtreeTask
) -> tuple[Contributions, Loadings | None]:
    task = replace(task, subtree=task.subtree.with_sites())
    return traverse_subtree(query, process, kernel, task)


def _child_states(
    query: Means, node: int, state: State, posterior: KnotPosterior, entries: dict[int, Integers]
) -> dict[int, State]:
    extended = query.extend(state, posterior, (node,))
    return {child: extended.select(index) for child, index in entries.items()}


def _merge_top_node(
    query: Means, children: ChildLoadings, posterior: KnotPosterior
) -> tuple[Loadings | None, Contributions]:
    out: Contributions = []
    return query.merge(children, posterior, None, out), out


def _by_asking_rank(
    contributions: Contributions, offsets: Integers
) -> Iterator[tuple[int, tuple[Integers, Floats]]]:
    """Yield each rank with its part of a contribution, in its own numbering of the rows."""
    for answer_rows, values in contributions:
        askers = np.searchsorted(offsets, answer_rows, side="right") - 1
        ranks = np.unique(askers)
        for rank in ranks:
            theirs = slice(None) if len(ranks) == 1 else askers == rank  # A slice copies nothing.
            yield rank, (answer_rows[theirs] - offsets[rank], values[theirs])


def condition(
    tree: DistributedTree,
    kernel: Kernel,
    process: Process,
    pool: WorkerPool,
    verbose: bool,
    solution: Solution | None = None,
) -> Posterior:
    """Return the posterior. That takes one pass over the data, unless its ``solution`` is given."""
    if solution is None:
        n_own_rows = sum(len(subtree.rows) for subtree in tree.subtrees.values())
        with progress(verbose, "Conditioning", n_own_rows, " rows") as bar:
            solution = solve(tree, process, pool, keep=True, on_progress=bar.update)
    if not np.isfinite(solution.log_likelihood):
        raise ValueError(
            f"The covariance of {kernel!r} with noise={process.noise:g} is numerically singular "
            "at these places. Raise noise, or lower nu or length_scale."
        )
    return Posterior(tree, kernel, process, solution)
