"""Small operations on arrays that several layers need."""

import numpy as np

from spatialest._utils.typing import Floats

# A floor for a denominator that is zero only where its numerator is, so that 0 / 0 gives 0.
TINY = 1e-300
# Rows in a chunk. By judgement: enough to hide Python's overhead, while a design of 15 columns
# takes 8 MB.
CHUNK_SIZE = 65_536


def slices(n_rows: int, size: int = CHUNK_SIZE) -> list[slice]:
    """Return consecutive slices of at most ``size`` rows, to bound a computation's memory."""
    return [slice(start, start + size) for start in range(0, n_rows, size)]


def pad_to_3d(points: Floats) -> Floats:
    """Return a C-ordered copy with zeros up to three columns, as compiled loops expect."""
    n_missing = 3 - points.shape[1]
    return np.pad(np.ascontiguousarray(points), ((0, 0), (0, n_missing)))
