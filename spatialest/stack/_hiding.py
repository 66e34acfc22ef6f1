"""Hide observed pixels under other days' clouds, to test a fill on gaps like the real ones."""

import numpy as np

from spatialest._utils.typing import Booleans, Floats
from spatialest.stack._spectrum import blur
from spatialest.stack._tiles import Lattice

# A borrowed cloud hides between these shares of a layer's pixels: enough to score, and not all.
_SHARE_LIMITS = (0.02, 0.95)
# Where no layer has such clouds, this share is hidden under blobs of this width in cells.
_BLOB_SHARE = 0.25
_BLOB_WIDTH = 3.0
# One layer in so many gets a cloud, so that those around it stay as they are.
_SPACING = 4
# Under a borrowed cloud the lender is blind too. With fewer layers than this, that makes the test
# much harder than the real gaps, so the clouds are turned round first.
_FEWEST_UNTURNED = 16


def borrow_clouds(
    values: Floats, positions: Floats, candidates: Booleans, generator: np.random.Generator
) -> Booleans:
    """Return which values to hide. They have a row for each position, and a column a layer.

    Only ``candidates`` get a cloud. A lender is drawn in proportion to its gaps, as a real gap is.
    """
    seen = ~np.isnan(values)
    counts = seen.sum(axis=0)
    hidden = np.zeros_like(seen)
    usable = np.flatnonzero(candidates & (counts > 1))
    if not len(usable):
        return hidden
    # The cloudiest quarter of the layers have little to hide.
    clearer = usable[counts[usable] >= np.quantile(counts[usable], 0.25, method="lower")]
    n_chosen = min(-(-len(usable) // _SPACING) + 1, len(clearer))
    clouds = ~seen[:, counts > 0] & seen.any(axis=1, keepdims=True)
    if clouds.shape[1] < _FEWEST_UNTURNED:
        order = np.lexsort(positions.T)
        clouds[order] = clouds[order[::-1]]
    # Sorting by these keys samples without replacement.
    keys = generator.exponential(size=clouds.shape[1]) / (clouds.sum(axis=0) + 1)
    lenders = list(np.argsort(keys))
    for part in generator.permutation(n_chosen):
        layer = generator.choice(np.array_split(clearer, n_chosen)[part])
        for lender in lenders:
            hidden[:, layer] = seen[:, layer] & clouds[:, lender]
            if _SHARE_LIMITS[0] <= hidden[:, layer].sum() / counts[layer] <= _SHARE_LIMITS[1]:
                lenders.remove(lender)
                lenders.append(lender)
                break
        else:
            lattice = Lattice.around(positions)
            noise = blur(generator.standard_normal((*lattice.shape, 1)), _BLOB_WIDTH)
            field = noise.ravel()[lattice.cells(positions)]
            hidden[:, layer] = seen[:, layer] & (
                field < np.quantile(field[seen[:, layer]], _BLOB_SHARE)
            )
    return hidden
