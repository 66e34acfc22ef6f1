"""Scale the model's variances to its errors at hidden pixels.

The spectrum is the same all over a block, and real fields are rougher in some places than in
others. So the variance v of a gap becomes

    v exp(a + Σ_j b_j f_j),

where the features f are the logarithms of `Block.roughness`, and of v over its finest scale's part.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from spatialest._utils.typing import Floats
from spatialest.persistence import stored

# The prior of a and b, which is about their mean and spread over the benchmarks' training data.
_PRIOR_MEANS = np.array([0.2, 0.6, 0.6, 0.4, 0.0])
_PRIOR_WIDTHS = np.array([0.7, 0.3, 0.3, 0.3, 0.2])
# Errors under one cloud are alike, so this many count as one against the prior.
_ERRORS_AS_ONE = 30
# The slopes are fitted with a Student-t's likelihood, so that a few large errors do not set them.
_DEGREES_OF_FREEDOM = 5.0
_LEVEL = 0.95


@stored("stack.variance_factor")
@dataclass(frozen=True)
class Calibration:
    """``coefficients`` are a and b. ``limits`` has each feature's range at the hidden pixels."""

    coefficients: Floats
    limits: Floats

    @classmethod
    def prior(cls) -> "Calibration":
        return cls(_PRIOR_MEANS.copy(), np.tile([-np.inf, np.inf], (len(_PRIOR_MEANS) - 1, 1)))

    @classmethod
    def fit(cls, errors: Floats, variances: Floats, features: Floats) -> "Calibration":
        """``features`` has a row for each feature."""
        usable = variances > 0
        if np.count_nonzero(errors[usable]) < _ERRORS_AS_ONE:
            return cls.prior()
        squares = errors[usable] ** 2 / variances[usable]
        design = np.vstack([np.ones(len(squares)), features[:, usable]])
        df = _DEGREES_OF_FREEDOM
        prior_weights = _ERRORS_AS_ONE / len(squares) / _PRIOR_WIDTHS**2

        def misfit(coefficients: Floats) -> tuple[float, Floats]:
            logs = coefficients @ design
            ratios = squares * np.exp(-logs) / (df - 2)
            offsets = coefficients - _PRIOR_MEANS
            value = np.mean(logs + (df + 1) * np.log1p(ratios)) + prior_weights @ offsets**2
            slopes = design @ (1 - (df + 1) * ratios / (1 + ratios)) / len(squares)
            return float(value), slopes + 2 * prior_weights * offsets

        coefficients = optimize.minimize(misfit, _PRIOR_MEANS, jac=True, method="BFGS").x
        ratios = squares * np.exp(-coefficients @ design)
        needed = np.quantile(ratios, _LEVEL) or ratios.mean()
        coefficients[0] += np.log(needed / special.ndtri((1 + _LEVEL) / 2) ** 2)
        return cls(coefficients, np.quantile(design[1:], [0.001, 0.999], axis=1).T)

    def __call__(self, features: list[Floats] | Floats) -> Floats:
        """Return the factors of the variances."""
        logs = np.full(np.broadcast_shapes(*map(np.shape, features)), self.coefficients[0], "f4")
        for slope, feature, limits in zip(
            self.coefficients[1:], features, self.limits, strict=True
        ):
            logs += float(slope) * np.clip(feature, *limits.tolist())
        return np.exp(logs)
