"""Move the latent values and the effects with every Γ and Φ integrated out.

When df is small, each Γ adapts to the current latent values and then holds them in place, so the
Gibbs steps move slowly. Without Γ and Φ, a latent value given its neighbours is the Student-t of
`_kriging`. With k = df + m, s = df - 2 + Q and the kriging error e, its log density is

    (k log s - (k + 1) log(s + e² / c)) / 2 + constant.

Hamiltonian Monte Carlo (Neal 2011) samples that. Its mass matrix is `_block`'s factor for a
Gaussian approximation. The latent values make up for a change in the effects, through
`Hierarchy.latent_design`, so that the two are nearly independent. The step is this library's own.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from spatialest._numba.compiled import compiled_in_place
from spatialest._utils.typing import Floats, Integers
from spatialest.nnrcm._fixed_effects import EFFECT_PRIOR_STD
from spatialest.nnrcm._kriging import weighted_sums
from spatialest.nnrcm._kriging_loops import back_substitute
from spatialest.nnrcm.hierarchical import _block
from spatialest.nnrcm.hierarchical._local_solves import whiten_neighbors
from spatialest.nnrcm.hierarchical._model import Hierarchy, LocalPriors

# The warm-up tunes the step to this acceptance rate, a little above Neal's 0.65.
_TARGET_ACCEPTANCE = 0.7
# By judgement: a quarter period of a standard normal is π / 2, and the cost of a move is limited.
_PATH_LENGTH = 1.5
_MAX_LEAPS = 16
# By judgement, it is short enough to be accepted for many thousands of values.
_FIRST_STEP_SIZE = 0.1


@compiled_in_place
def _log_prior(
    latent: Floats,
    neighbors: Integers,
    priors: LocalPriors,
    gradient: Floats,
    precisions: Floats,
    z: Floats,
) -> float:
    """Return the latent values' log density, and add its gradient to ``gradient``.

    Each Student-t's expected curvature is written into ``precisions``. ``z`` is work space.
    """
    m = neighbors.shape[1]
    total = 0.0
    for node in range(len(latent)):
        error, quadratic_form, count = whiten_neighbors(node, latent, neighbors, priors, z)
        s = priors.df - 2 + quadratic_form
        k = priors.df + count
        spread = s + error * error / priors.variances[node]
        total += (k * np.log(s) - (k + 1) * np.log(spread)) / 2
        precisions[node] = k / (s * priors.variances[node])
        by_error = -(k + 1) * error / (priors.variances[node] * spread)
        by_quadratic_form = k / s - (k + 1) / spread  # Twice the derivative.
        gradient[node] += by_error
        back_substitute(priors.factors[node], z, m)  # The gradient of Q is 2 L⁻ᵀ z.
        for i in range(m):
            if neighbors[node, i] >= 0:
                slope = by_quadratic_form * z[i] - by_error * priors.weights[node, i]
                gradient[neighbors[node, i]] += slope
    return total


@dataclass(frozen=True)
class CollapsedPosterior:
    """The density of the latent values and the effects, given the observations' ``precisions``."""

    model: Hierarchy
    priors: LocalPriors
    precisions: Floats

    def evaluate(self, latent: Floats, effects: Floats) -> tuple[float, Floats, Floats, Floats]:
        """Return the log density, its gradient in each argument, and the local precisions."""
        data = self.model.data
        neighbors = self.model.graph.neighbors
        errors = data.values - data.design @ effects - data.links @ latent
        pulls = self.precisions * errors
        gradient = self.model.transposed_links @ pulls
        local_precisions = np.empty(len(latent))
        work = np.empty(neighbors.shape[1])
        value = _log_prior(latent, neighbors, self.priors, gradient, local_precisions, work)
        value -= (pulls @ errors + effects @ effects / EFFECT_PRIOR_STD**2) / 2
        return (
            value,
            gradient,
            pulls @ data.design - effects / EFFECT_PRIOR_STD**2,
            local_precisions,
        )


@dataclass
class HamiltonianStep:
    """One chain's step size and mass matrix, which only `tune` changes.

    Attributes
    ----------
    step_size : float
        The length of a leap.
    n_tuned : int
        The number of calls to `tune`.
    acceptance : float
        The chance that the last move had.
    local_precisions : ndarray of shape (n_latent,)
        A running mean of the Student-t distributions' curvatures.
    factor, effect_root : ndarray
        The latent values' mass matrix is Fᵀ F, and the inverse of the effects' is R Rᵀ.
    """

    step_size: float = _FIRST_STEP_SIZE
    n_tuned: int = 0
    acceptance: float = _TARGET_ACCEPTANCE
    local_precisions: Floats | float = 0.0
    factor: Floats = field(default_factory=lambda: np.empty(0))
    effect_root: Floats = field(default_factory=lambda: np.empty(0))

    def tune(self, posterior: CollapsedPosterior, latent: Floats, effects: Floats) -> None:
        """Adapt to the current state, by less at each call."""
        model = posterior.model
        self.n_tuned += 1
        rate = self.n_tuned**-0.6  # Robbins and Monro's method needs a power between -1 and -1/2.
        self.step_size *= math.exp(rate * (self.acceptance - _TARGET_ACCEPTANCE))
        *_, current = posterior.evaluate(latent, effects)
        local = (1 - rate) * self.local_precisions + rate * current
        self.local_precisions = local

        coefficients = np.column_stack([-posterior.priors.weights, np.ones(len(latent))])
        self.factor = _block.factorize(model.precision(coefficients, local, posterior.precisions))
        slopes = weighted_sums(model.slots, coefficients, model.latent_design)
        rest = model.uncompensated_design
        mass = slopes.T * local @ slopes + rest.T * posterior.precisions @ rest
        mass += np.eye(len(effects)) / EFFECT_PRIOR_STD**2
        self.effect_root = np.linalg.cholesky(np.linalg.inv(mass))

    def move(
        self,
        posterior: CollapsedPosterior,
        latent: Floats,
        effects: Floats,
        generator: np.random.Generator,
    ) -> tuple[Floats, Floats]:
        """Return the next latent values and effects. The momentum is held whitened."""
        model = posterior.model
        neighbors = model.graph.neighbors
        n = len(latent)

        def value_and_force(latent: Floats, effects: Floats) -> tuple[float, Floats]:
            value, by_latent, by_effects, _ = posterior.evaluate(latent, effects)
            by_effects -= by_latent @ model.latent_design
            _block.solve_transposed(neighbors, model.order, self.factor, by_latent)
            return value, np.append(by_latent, by_effects @ self.effect_root)

        momentum = generator.standard_normal(n + len(effects))
        value, force = value_and_force(latent, effects)
        first_energy = momentum @ momentum / 2 - value
        # A random step cannot keep in time with any oscillation.
        step = self.step_size * generator.uniform(0.7, 1.3)
        new_latent = latent
        new_effects = effects
        for _ in range(min(math.ceil(_PATH_LENGTH / self.step_size), _MAX_LEAPS)):
            momentum += step / 2 * force
            latent_change = step * momentum[:n]
            _block.solve_factor(neighbors, model.order, self.factor, latent_change)
            effect_change = step * self.effect_root @ momentum[n:]
            new_latent = new_latent + latent_change - model.latent_design @ effect_change
            new_effects = new_effects + effect_change
            value, force = value_and_force(new_latent, new_effects)
            momentum += step / 2 * force

        log_ratio = float(first_energy - (momentum @ momentum / 2 - value))
        self.acceptance = math.exp(min(log_ratio, 0)) if np.isfinite(log_ratio) else 0.0
        if generator.random() < self.acceptance:
            return new_latent, new_effects
        return latent, effects
