"""The compiled steps of the upward pass. They take the place of Katzfuss's (2017) section 3.

Each step begins with the Cholesky factor of the covariance of a node's *sites*, which are its
inherited knots followed by its own knots or rows:

    [[L, 0], [C, R]].

Given the field f at the inherited knots, the field at the node's own sites has mean K f, with the
kriging weights K = C L⁻¹, and covariance R Rᵀ.

At a leaf, R includes the noise. With y the values and X the trend's design, the message is

    A = WᵀW,    W = R⁻¹ [y, X, K].

At an inner node, the children's messages add up to a matrix over the state v and the own knots g.
Substituting g = K f + R η, where η is standard normal, turns it into [[P, Qᵀ], [Q, S]] over (v, η).
Integrating η out gives, with M Mᵀ = I + S,

    A = P - (M⁻¹Q)ᵀ (M⁻¹Q),    and the posterior    g = K f - R M⁻ᵀ M⁻¹ Q v + R M⁻ᵀ z.

Matrices are flat and column-major, and symmetric ones keep their lower triangle. A node's ``work``
array is a matrix with a row for each site: ``n_columns`` columns for y and X, and then the factor.
"""

from typing import Any

import numpy as np

from spatialest._numba import blas, triangular
from spatialest._numba.compiled import compiled, compiled_helper, compiled_in_place
from spatialest._utils.typing import Floats, Integers
from spatialest.kernels._covariance import Covariance, fill_covariance
from spatialest.mra.tree._space_time import ABSENT

# The least noise on any knot or row, as a fraction of the field's variance. By judgement: enough
# to factor the covariance of nearly coincident sites, and far below any real noise.
JITTER = 1e-10


def work_size(n_sites: Any, n_features: int, n_columns: int, n_knots: Any = 0) -> Any:
    """Return the length of the work array of a node with ``n_knots`` knots of its own."""
    return (n_columns + n_sites) * (n_sites + n_knots + n_features)


@compiled_helper
def _log_determinant(factor: Floats, size: int, stride: int) -> float:
    """Return log det(F Fᵀ) for a triangular factor F."""
    total = 0.0
    for i in range(size):
        total += np.log(factor[i * (stride + 1)])
    return 2 * total


@compiled_in_place
def factor_covariance(covariance: Covariance, sites: Floats, noise: Floats, out: Floats) -> bool:
    """Write the Cholesky factor of the sites' covariance, and return whether it exists.

    ``noise`` is added to the last sites. The callers of the steps below call this first: were the
    steps to call it, numba would compile it again for each.
    """
    n_sites, n_features = sites.shape
    by_feature = blas.as_matrix(out[n_sites * n_sites :], n_features, n_sites)
    for i in range(n_sites):
        for feature in range(n_features):
            # Two knots that both lack a time, or a place, must also be far apart in it.
            value = sites[i, feature]
            by_feature[feature, i] = -ABSENT if value == ABSENT else value
    # The last argument is True. As a literal, it would make numba compile a second version.
    fill_covariance(covariance, by_feature, sites, out[: n_sites * n_sites], n_sites > 0)
    n_exact = n_sites - len(noise)
    for i in range(n_sites):
        added = JITTER * out[i * (n_sites + 1)]
        if i >= n_exact:
            added = max(added, noise[i - n_exact])
        out[i * (n_sites + 1)] += added
    return triangular.cholesky(n_sites, out, n_sites)


@compiled_in_place
def whiten_leaf(n_sites: int, columns: Floats, work: Floats) -> float:
    """Write W into the rows of ``work`` below the knots, and return log det(R Rᵀ).

    ``columns`` is [y, X]. W takes the place of C, while L and R are left as they are.
    """
    n_rows, n_columns = columns.shape
    if n_rows == 0:
        return 0.0
    n_inherited = n_sites - n_rows
    for column in range(n_columns):
        for i in range(n_rows):
            work[column * n_sites + n_inherited + i] = columns[i, column]
    L = work[n_columns * n_sites :]
    C = L[n_inherited:]
    R = L[n_inherited * (n_sites + 1) :]
    W = work[n_inherited:]
    triangular.solve_right(n_rows, n_inherited, L, n_sites, C, n_sites)
    triangular.solve_left(n_rows, n_columns + n_inherited, R, n_sites, W, n_sites)
    return _log_determinant(R, n_rows, n_sites)


@compiled_helper
def _add_block(n_rows: int, n_columns: int, block: Floats, total: Floats, stride: int) -> None:
    for column in range(n_columns):
        for i in range(n_rows):
            total[column * stride + i] += block[column * n_rows + i]


@compiled_in_place
def eliminate_knots(
    n_sites: int, n_knots: int, n_columns: int, message: Floats, work: Floats, posterior: Floats
) -> float:
    """Integrate a node's own knots out of ``message``, and return log det(I + S).

    The result is left in the message's leading block. Unless it is empty, ``posterior`` gets the
    two matrices of a `KnotPosterior`. NaN is returned if I + S is not positive definite.
    """
    if n_knots == 0:
        return 0.0
    n_inherited = n_sites - n_knots
    n_state = n_columns + n_inherited
    stride = n_columns + n_sites
    L = work[n_columns * n_sites :]
    R = L[n_inherited * (n_sites + 1) :]
    K = work[n_inherited:]  # With zeros in the first columns, so that K v is the text's K f.
    Q = message[n_state:]
    S = message[n_state * (stride + 1) :]
    half_SK = work[stride * n_sites :]

    triangular.solve_right(n_knots, n_inherited, L, n_sites, L[n_inherited:], n_sites)
    for i in range(n_knots):
        for column in range(n_columns):
            K[column * n_sites + i] = 0.0
        for j in range(i):  # The products below read both triangles.
            S[i * stride + j] = S[j * stride + i]
            R[i * n_sites + j] = 0.0

    # P += KᵀQ + QᵀK + KᵀSK, as one symmetric update with Q + SK / 2. Then Q += SK.
    blas.multiply(n_knots, n_state, n_knots, 0.5, S, stride, K, n_sites, 0.0, half_SK, n_knots)
    _add_block(n_knots, n_state, half_SK, Q, stride)
    blas.add_cross_gram(n_state, n_knots, 1.0, K, n_sites, Q, stride, 1.0, message, stride)
    _add_block(n_knots, n_state, half_SK, Q, stride)
    # Q ← RᵀQ and S ← RᵀSR.
    blas.multiply_left_transposed(n_knots, n_state + n_knots, 1.0, R, n_sites, Q, stride)
    blas.multiply_right(n_knots, n_knots, 1.0, R, n_sites, S, stride)

    for i in range(n_knots):
        S[i * (stride + 1)] += 1.0
    if not triangular.cholesky(n_knots, S, stride):
        return np.nan
    M = S
    triangular.solve_left(n_knots, n_state, M, stride, Q, stride)
    blas.add_gram(n_state, n_knots, -1.0, Q, stride, 1.0, message, stride)

    if len(posterior):
        for column in range(n_state + n_knots):  # Copy [K, R].
            for i in range(n_knots):
                posterior[column * n_knots + i] = K[column * n_sites + i]
        root = posterior[n_state * n_knots :]
        triangular.solve_right_transposed(n_knots, n_knots, M, stride, root, n_knots)
        blas.multiply(
            n_knots, n_state, n_knots, -1.0, root, n_knots, Q, stride, 1.0, posterior, n_knots
        )
    return _log_determinant(M, n_knots, stride)


@compiled_in_place
def add_message(
    message: Floats, stride: int, slots: Integers, n_columns: int, total: Floats, total_stride: int
) -> None:
    """Add a child's message to its parent's ``total``, at the rising ``slots`` of its knots."""
    for j in range(n_columns + len(slots)):
        total_j = j if j < n_columns else n_columns + slots[j - n_columns]
        for i in range(j, n_columns):
            total[total_j * total_stride + i] += message[j * stride + i]
        source = message[j * stride + n_columns :]
        target = total[total_j * total_stride + n_columns :]
        for i in range(max(j - n_columns, 0), len(slots)):
            # Unsigned indices spare numba its test for negative ones.
            target[np.uint64(slots[np.uint64(i)])] += source[np.uint64(i)]


@compiled
def krige_leaf(work: Floats, n_sites: int, n_rows: int, n_columns: int, cross: Floats) -> Floats:
    """Return the weights of the state in the mean of some targets, with a column for each target.

    ``work`` is as `whiten_leaf` left it. ``cross`` enters as the covariance of the sites with
    the targets, in C order. It leaves multiplied by the inverse of the sites' factor, so that its
    Gram matrix is the covariance that the sites explain. BLAS sees both transposed.
    """
    n_targets = cross.shape[1]
    n_inherited = n_sites - n_rows
    n_state = n_columns + n_inherited
    stride = max(n_sites, 1)
    L = work[n_columns * n_sites :]
    R = L[n_inherited * (n_sites + 1) :]
    W = work[n_inherited:]
    whitened_K = L[n_inherited:]
    on_rows = cross[n_inherited:]

    # on_rows ← R⁻¹ (on_rows - K on_knots), and on_knots ← L⁻¹ on_knots.
    triangular.solve_right_transposed(n_targets, n_rows, R, stride, on_rows, n_targets)
    blas.multiply_transposed(
        n_targets, n_rows, n_inherited,
        -1.0, cross, n_targets, whitened_K, stride,
        1.0, on_rows, n_targets,
    )  # fmt: skip
    triangular.solve_right_transposed(n_targets, n_inherited, L, stride, cross, n_targets)

    # The kriging weights on the knots alone, corrected by the rows' whitened residuals -W v.
    loadings = np.empty((n_state, n_targets))
    for i in range(n_state):
        for j in range(n_targets):
            loadings[i, j] = cross[i - n_columns, j] if i >= n_columns else 0.0
    triangular.solve_right(n_targets, n_inherited, L, stride, loadings[n_columns:], n_targets)
    blas.multiply(
        n_targets, n_state, n_rows, -1.0, on_rows, n_targets, W, stride, 1.0, loadings, n_targets
    )
    return loadings
