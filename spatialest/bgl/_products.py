"""Products of matrices that have a column for each fine cell, shared among the workers.

BLAS's own threads spin while they wait for each other, and so slow down several times over when
another process shares the cores. Here each worker multiplies a block of the columns on one thread.
"""

import numpy as np

from spatialest._utils.arrays import slices
from spatialest._utils.typing import Floats
from spatialest.executors._base import WorkerPool

# The columns in a task. By judgement: fewer would make BLAS less efficient, and more would leave
# workers idle. It is fixed, so that the number of workers does not change the rounding.
CELLS_PER_TASK = 4096


def combine_fields(weights: Floats, fields: Floats, pool: WorkerPool) -> Floats:
    """Return ``weights @ fields``. The pool's workers must be threads."""
    product = np.empty((len(weights), fields.shape[1]))

    def multiply(cells: slice) -> None:
        np.matmul(weights, fields[:, cells], out=product[:, cells])

    pool.map(multiply, slices(fields.shape[1], CELLS_PER_TASK))
    return product


def inner_products(first: Floats, second: Floats, pool: WorkerPool) -> Floats:
    """Return ``first @ second.T``."""
    blocks = slices(first.shape[1], CELLS_PER_TASK)
    total = np.zeros((len(first), len(second)))
    for product in pool.imap(lambda cells: first[:, cells] @ second[:, cells].T, blocks):
        total += product
    return total
