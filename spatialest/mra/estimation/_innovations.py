"""A Gaussian likelihood as a weighted sum over innovations, and what Fisher scoring needs of it.

A row's *innovation* e is its error when predicted from the earlier rows of its block, and s is that
error's standard deviation. With a weight w for each row, and ∂ the derivative by the parameters,

    log-likelihood = -Σ w (log s + e² / 2s²),
    gradient       =  Σ w (∂log s (e²/s² - 1) - ∂e e / s²),
    information    ≈  Σ w (∂e ∂eᵀ / s² + 2 ∂log s ∂log sᵀ).

See Harvey (1989), Forecasting, Structural Time Series Models and the Kalman Filter, section 3.4.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatialest._estimation.optimize import OptimizeResult, maximize
from spatialest._numba import triangular
from spatialest._numba.compiled import compiled_in_place
from spatialest._utils.typing import Floats, Integers
from spatialest.executors._base import WorkerPool
from spatialest.kernels._covariance import Covariance
from spatialest.mra.inference._algebra import factor_covariance, work_size

# The step in a logarithm for the derivatives of e and log s. By judgement: it is far above
# rounding, and gives them to about four digits.
DIFFERENCE_STEP = 1e-4


class Innovations(NamedTuple):
    """Each row's e and log s."""

    errors: Floats
    log_stds: Floats

    @property
    def standardized(self) -> Floats:
        return self.errors * np.exp(-self.log_stds)

    def log_likelihood(self, weights: Floats) -> float:
        """Return the log-likelihood without its constant, or -inf if it cannot be computed."""
        value = -weights @ (self.log_stds + self.standardized**2 / 2)
        return float(value) if np.isfinite(value) else -np.inf

    def derivatives(self, stepped: list["Innovations"]) -> tuple[Floats, Floats, Floats]:
        """Return ∂e / s, ∂log s and each row's gradient, all of shape (n_parameters, n_rows).

        ``stepped`` has the innovations after a step of `DIFFERENCE_STEP` in each parameter.
        """
        errors = np.array([each.errors for each in stepped])
        log_stds = np.array([each.log_stds for each in stepped])
        d_errors = (errors - self.errors) * np.exp(-self.log_stds) / DIFFERENCE_STEP
        d_log_stds = (log_stds - self.log_stds) / DIFFERENCE_STEP
        standardized = self.standardized
        gradients = d_log_stds * (standardized**2 - 1) - d_errors * standardized
        return d_errors, d_log_stds, gradients


class InnovationLikelihood:
    """The log-likelihood as a function of the parameters, from ``compute(parameters)``."""

    def __init__(
        self,
        weights: Floats,
        compute: Callable[[Floats], Innovations],
        bounds: tuple[Floats, Floats],
        pool: WorkerPool,
    ) -> None:
        self._weights = weights
        self._compute = compute
        self._bounds = bounds
        self._pool = pool
        self._latest: tuple[Floats, Innovations] | None = None

    def __call__(self, x: Floats) -> float:
        return self.innovations(x).log_likelihood(self._weights)

    def innovations(self, x: Floats) -> Innovations:
        """Return ``compute(x)``. The latest is kept, as a value is followed by its derivatives."""
        if self._latest is None or not np.array_equal(x, self._latest[0]):
            self._latest = (x, self._compute(x))
        return self._latest[1]

    def derivatives(self, x: Floats, value: float = np.nan) -> tuple[Floats, Floats]:
        """Return the gradient and the information. The ``value`` at ``x`` is not needed."""
        weights = self._weights
        current = self.innovations(x)
        stepped = self._pool.map(self._compute, x + DIFFERENCE_STEP * np.eye(len(x)))
        d_errors, d_log_stds, gradients = current.derivatives(stepped)
        information = (d_errors * weights) @ d_errors.T + 2 * (d_log_stds * weights) @ d_log_stds.T
        return gradients @ weights, information

    def maximize(self, x0: Floats, tol: float) -> OptimizeResult:
        return maximize(self, self.derivatives, x0, self._bounds, tol)


def whiten_blocks(
    covariance: Covariance, sites: Floats, noise: Floats, offsets: Integers, columns: Floats
) -> tuple[Floats, Floats]:
    """Return e / s for each of the ``columns``, and s, which is NaN in a singular block.

    Block i has the rows ``offsets[i]:offsets[i + 1]``.
    """
    whitened = columns.copy()
    stds = np.empty(len(noise))
    work = np.empty(work_size(np.diff(offsets).max(), sites.shape[1], n_columns=0))
    _whiten_blocks(covariance, sites, np.array(noise), offsets, whitened, stds, work)
    return whitened, stds


@compiled_in_place
def _whiten_blocks(
    covariance: Covariance,
    sites: Floats,
    noise: Floats,
    offsets: Integers,
    columns: Floats,
    stds: Floats,
    factor: Floats,
) -> None:
    """With L a block's Cholesky factor, e / s is L⁻¹ columns, and s is L's diagonal."""
    width = columns.shape[1]
    for block in range(len(offsets) - 1):
        start = offsets[block]
        stop = offsets[block + 1]
        size = stop - start
        is_definite = factor_covariance(covariance, sites[start:stop], noise[start:stop], factor)
        # BLAS sees the C-ordered columns transposed.
        triangular.solve_right_transposed(width, size, factor, max(size, 1), columns[start:], width)
        for i in range(size):
            stds[start + i] = factor[i * (size + 1)] if is_definite else np.nan
