"""The posterior variance of every gap, without sampling.

The variance is a sum over scales. At the finest, each cell's gaps have the covariance (Q̄_gg)⁻¹,
where Q̄ is the precision between the layers at one cell. That is exact for a gap whose neighbours
are all observed. Each coarser octave adds what its density has above that.

Within an octave, layer j has a share u_j that its own observations leave unresolved at a place.
The shares are taken to be nested: whatever is known of a cloudier layer is known of a clearer one.
With the layers in that order, and the octave's covariance L Lᵀ, layer t then has the variance

    Σ_j L_tj² u_j.
"""

import numpy as np
from scipy import ndimage

from spatialest._numba import blas
from spatialest._numba.compiled import compiled
from spatialest._utils.typing import Booleans, Floats, Integers
from spatialest.stack._spectrum import Spectrum, blur, halved, stretched

# From one octave to the next, the resolved share is blurred over this many cells and its odds are
# multiplied by this factor. They were fitted to 24 draws of each of eight stacks, whose deviations
# they match to 12%, apart from a common factor.
_WIDTH = 0.6
_ODDS = 8.0
# For what no layer saw, the factor is this share of the density's rise. It was fitted likewise, in
# holes of 3 to 20 cells.
_SHARE_OF_RISE = 0.35
# A layer with a smaller unresolved share counts as known, which saves most of the time.
_NEGLIGIBLE = 0.003
# A place whose shares are this near the last one's gets the same variances.
_ALIKE = 1e-4


@compiled
def _nested_variances(precision: Floats, unresolved: Floats) -> Floats:
    """Return Σ_j L_tj² u_j for each row of shares, from the unknown layers' precision alone."""
    n_places, n_layers = unresolved.shape
    variances = np.zeros((n_places, n_layers), np.float32)
    order = np.empty(n_layers, np.int64)
    root = np.empty((n_layers, n_layers))
    inverse = np.empty((n_layers, n_layers))
    last = 0
    for place in range(n_places):
        shares = unresolved[place]
        is_alike = True
        for layer in range(n_layers):
            is_alike &= abs(shares[layer] - unresolved[last, layer]) < _ALIKE
        if is_alike and place:
            for layer in range(n_layers):
                variances[place, layer] = variances[last, layer]
            continue
        last = place
        count = 0
        for layer in range(n_layers):  # An insertion sort, with the least known first.
            if shares[layer] > _NEGLIGIBLE:
                at = count
                while at > 0 and shares[order[at - 1]] < shares[layer]:
                    order[at] = order[at - 1]
                    at -= 1
                order[at] = layer
                count += 1
        if count == 0:
            continue
        for column in range(count):  # LAPACK reads a row of these arrays as a column.
            for row in range(count):
                root[column, row] = precision[order[column], order[row]]
                inverse[column, row] = row == column
        blas.cholesky(count, root, n_layers, 0)
        blas.solve_left(count, count, 1.0, root, n_layers, inverse, n_layers)
        for column in range(count):
            total = 0.0
            for row in range(column, count):
                total += inverse[column, row] ** 2 * shares[order[row]]
            variances[place, order[column]] = total
    return variances


def _given_others(precision: Floats, unresolved: Floats | Booleans) -> Floats:
    flat = np.ascontiguousarray(unresolved, dtype=np.float32).reshape(-1, len(precision))
    return _nested_variances(precision, flat).reshape(unresolved.shape)


def finest_variances(spectrum: Spectrum, gaps: Booleans) -> Floats:
    """Return the diagonal of each cell's (Q̄_gg)⁻¹, and 0 where observed."""
    return _given_others(spectrum.cell_precision, gaps)


def _coarser(known: Floats, odds: float) -> Floats:
    """Return the resolved shares in the next octave."""
    known = halved(blur(known, _WIDTH)).clip(0, 1)
    return (odds * known / (1 - known + odds * known)).astype(np.float32)


def _sum_of_octaves(
    spectrum: Spectrum, octaves: Integers, unresolved: list[Floats], gain: Floats | None
) -> Floats:
    """Return the variances on the finest of the lattices, for the shares of the octaves from 1."""
    counts = spectrum.band_totals(np.ones_like(spectrum.density))
    totals = spectrum.band_totals(spectrum.density)
    passed = totals if gain is None else spectrum.band_totals(spectrum.density * gain[..., 0] ** 2)
    total = np.zeros((1, 1, len(spectrum.cell_precision)), np.float32)
    for octave in range(len(unresolved), 0, -1):
        own = octaves == octave
        shares = unresolved[octave - 1]
        covariance = np.tensordot(totals[own], spectrum.covariances[own], 1)
        term = _given_others(np.linalg.inv(covariance), shares)
        if gain is None:
            term -= _given_others(spectrum.cell_precision / counts[own].sum(), shares)
        term *= float(passed[own].sum() / totals[own].sum())
        total = term.clip(0) + stretched(total, term.shape)
    return total


def _semivariances(spectrum: Spectrum, distances: Floats) -> Floats:
    """Return each layer's variogram, which bounds the variance at that distance from data."""
    bands = spectrum.bands
    squares = 4 * (bands.along_rows**2 + bands.along_columns**2)
    slopes = spectrum.band_totals(spectrum.density * squares) / 4
    sills = spectrum.band_totals(spectrum.density)
    by_band = np.minimum(distances[:, None] ** 2 * slopes, sills)
    return by_band @ np.einsum("btt->bt", spectrum.covariances)


def coarser_variances(spectrum: Spectrum, gaps: Booleans, gain: Floats | None = None) -> Floats:
    """Return what the coarser octaves add to `finest_variances`.

    With a ``gain`` for each wave, it is the whole variance of the smooth field that this leaves.
    """
    octaves = np.arange(len(spectrum.covariances))[::-1] // 2
    sizes = spectrum.band_totals(spectrum.density) * np.einsum("btt->b", spectrum.covariances)
    densities = np.bincount(octaves, sizes) / np.bincount(octaves, spectrum.bands.counts)
    known = (~gaps).astype(np.float32)
    by_any = ever_seen = known.max(axis=2, keepdims=True)
    where_seen = []
    elsewhere = []
    for rise in densities[1:] / densities[:-1]:
        known = _coarser(known, _ODDS)
        # Where some layer was seen, it tells of what they share, whatever holes lie near.
        where_seen.append(1 - known / np.maximum(known.max(axis=2, keepdims=True), 1e-20))
        # What no layer saw is resolved only as fast as the whole density rises, patterns included.
        by_any = _coarser(by_any, np.clip(_SHARE_OF_RISE * rise, 1, _ODDS))
        elsewhere.append(1 - np.minimum(known, by_any))
    seen, unseen = (
        stretched(_sum_of_octaves(spectrum, octaves, shares, gain), gaps.shape)
        for shares in (where_seen, elsewhere)
    )
    if gain is None and ever_seen.any():
        cells = ever_seen[..., 0] == 0
        bound = _semivariances(spectrum, ndimage.distance_transform_edt(cells)[cells])
        unseen[cells] = np.minimum(unseen[cells], seen[cells] + bound)
    return np.where(ever_seen > 0, seen, unseen)
