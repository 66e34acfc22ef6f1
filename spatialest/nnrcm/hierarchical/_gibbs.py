"""The compiled draw of every Γ and Φ, which writes the equations that `_model` describes.

An equation's residual is the sum of its coefficients times the latent values, plus a constant.
"""

import numpy as np

from spatialest._numba.compiled import compiled
from spatialest._utils.typing import Floats, Integers
from spatialest.nnrcm._kriging_loops import back_substitute
from spatialest.nnrcm.hierarchical._local_solves import whiten_neighbors
from spatialest.nnrcm.hierarchical._model import LocalPriors


@compiled
def draw_local_models(
    latent: Floats,
    neighbors: Integers,
    priors: LocalPriors,
    generator: np.random.Generator,
    coefficients: Floats,
    residuals: Floats,
    precisions: Floats,
    work: Floats,
) -> None:
    """Draw each Γ and Φ given the latent values, and write the equation that they make.

    A row of ``coefficients`` is -Γ and then 1. ``work`` has two rows, each as long as that.

    With C_N = L Lᵀ, Corollary 1 gives δ = Lᵀ (Γ - prior weights) the prior N(0, Φ I / (df - 2)).
    The only datum is the kriging error e ~ N(δ · z, Φ), where z = L⁻¹ w_N. So Φ is inverse gamma,
    and δ is a draw from its prior that is then corrected along z (Matheron's rule). No posterior
    precision has to be factored.
    """
    m = neighbors.shape[1]
    df = priors.df
    z = work[0]
    delta = work[1]
    for node in range(len(latent)):
        error, quadratic_form, count = whiten_neighbors(node, latent, neighbors, priors, z)
        scale_numerator = df - 2 + quadratic_form
        rate = (df - 2) * (priors.variances[node] + error * error / scale_numerator) / 2
        phi = rate / generator.standard_gamma((df + count + 1) / 2)

        prior_std = np.sqrt(phi / (df - 2))
        unexplained = error
        for i in range(m):
            delta[i] = prior_std * generator.standard_normal() if neighbors[node, i] >= 0 else 0.0
            unexplained -= delta[i] * z[i]
        correction = (unexplained - np.sqrt(phi) * generator.standard_normal()) / scale_numerator
        for i in range(m):
            delta[i] += correction * z[i]

        # Γ = prior weights + L⁻ᵀ δ.
        back_substitute(priors.factors[node], delta, m)
        for i in range(m):
            coefficients[node, i] = -priors.weights[node, i] - delta[i]
        coefficients[node, m] = 1.0
        residuals[node] = unexplained - correction * quadratic_form
        precisions[node] = 1 / phi
