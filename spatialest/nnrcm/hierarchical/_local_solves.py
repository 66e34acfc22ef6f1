"""The compiled solve with one node's Cholesky factor, which both of the sampler's steps use.

C_N = L Lᵀ is the prior covariance of the node's neighbours, and w_N their latent values.
"""

from spatialest._numba.compiled import compiled_helper
from spatialest._utils.typing import Floats, Integers
from spatialest.nnrcm.hierarchical._model import LocalPriors


@compiled_helper
def whiten_neighbors(
    node: int, latent: Floats, neighbors: Integers, priors: LocalPriors, z: Floats
) -> tuple[float, float, int]:
    """Write L⁻¹ w_N into ``z``. Return the kriging error, Q = z · z and the neighbours' number."""
    factor = priors.factors[node]
    error = latent[node]
    quadratic_form = 0.0
    count = 0
    for i in range(neighbors.shape[1]):
        value = 0.0
        if neighbors[node, i] >= 0:
            value = latent[neighbors[node, i]]
            count += 1
        error -= priors.weights[node, i] * value
        row = factor[i * (i + 1) // 2 :]
        for j in range(i):
            value -= row[j] * z[j]
        z[i] = value * row[i]
        quadratic_form += z[i] ** 2
    return error, quadratic_form, count
