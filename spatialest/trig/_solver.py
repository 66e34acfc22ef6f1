"""Penalised weighted least squares for a trigonometric polynomial, by conjugate gradients.

This solves equation 2 of Castro et al. (2018), with a penalty added. With A_nk = exp(i k·θ_n),
weights W and a diagonal penalty P, the normal equations are

    (AᴴWA + P) c = AᴴW y.

An entry of AᴴWA depends only on the difference of two frequencies, so the matrix is Toeplitz. To
multiply by it is to multiply the polynomial by a fixed function on a grid of twice its resolution.
A step therefore costs two FFTs, whatever the number of points.

The polynomial is real, so the iterations keep only *half* of the coefficients: those whose last
frequency is not negative, as `scipy.fft.rfftn` does.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft
from scipy.linalg import eigvalsh_tridiagonal

from spatialest._utils.typing import Floats
from spatialest.executors._base import SERIAL, WorkerPool
from spatialest.trig._fourier import Coefficients, correction_tol, half_adjoint

# When the iterations stop: at this relative residual, or at this count. By judgement: the next
# stage corrects what is left.
_TOL = 3e-3
_MAX_ITER = 40
# With fewer coefficients and points than this, threads cost more than they save. By judgement.
_MIN_PARALLEL_SIZE = 20_000


@dataclass(frozen=True)
class Solution:
    """The coefficients, with an estimate of the preconditioned system's condition number."""

    coefficients: Coefficients
    n_iterations: int
    condition: float


def _to_half(coefficients: Any) -> Any:
    return np.ascontiguousarray(coefficients[..., coefficients.shape[-1] // 2 :])


def _from_half(half: Coefficients) -> Coefficients:
    """Return all coefficients in double precision, with c_-k exactly the conjugate of c_k."""
    negative = np.flip(half[..., 1:]).conj()
    whole = np.concatenate([negative, half], axis=-1).astype(complex)
    return (whole + np.flip(whole).conj()) / 2


def _dot(a: Coefficients, b: Coefficients) -> float:
    """Return the inner product of two whole arrays, given their halves."""
    return float(2 * np.vdot(a, b).real - np.vdot(a[..., 0], b[..., 0]).real)


def _to_grid(half: Coefficients, grid_shape: Sequence[int], n_workers: int) -> Floats:
    """Return the polynomial's values on a regular grid."""
    # Each axis is padded only as it is transformed, which skips the lines that are all zero.
    for axis, size in enumerate(grid_shape[:-1]):
        degree = half.shape[axis] // 2
        lines = np.moveaxis(half, axis, 0)
        padded = np.zeros((size, *lines.shape[1:]), dtype=half.dtype)
        padded[: degree + 1] = lines[degree:]
        padded[size - degree :] = lines[:degree]
        values = fft.ifft(padded, axis=0, norm="forward", overwrite_x=True, workers=n_workers)
        half = np.moveaxis(values, 0, axis)
    return fft.irfft(half, grid_shape[-1], norm="forward", workers=n_workers)


def _from_grid(values: Floats, half_shape: Sequence[int], n_workers: int) -> Coefficients:
    """Return the low frequencies of values on a regular grid."""
    half = fft.rfft(values, norm="forward", workers=n_workers)[..., : half_shape[-1]]
    for axis, size in enumerate(half_shape[:-1]):
        half = fft.fft(half, axis=axis, norm="forward", workers=n_workers)
        half = half.take(np.arange(size) - size // 2, axis=axis)
    return half


def _half_adjoint(arguments: tuple[Any, ...]) -> Coefficients:
    return half_adjoint(*arguments)


def _lanczos_condition(alphas: Floats, betas: Floats) -> float:
    """Return the condition number of the Lanczos matrix that the iterations imply.

    See Saad (2003), Iterative Methods for Sparse Linear Systems, section 6.7.3.
    """
    if len(alphas) < 2:
        return 1.0
    diagonal = 1 / alphas + np.append(0, betas / alphas[:-1])
    eigenvalues = eigvalsh_tridiagonal(diagonal, np.sqrt(betas) / alphas[:-1])
    return float(eigenvalues[-1] / eigenvalues[0])


def _conjugate_gradients(
    multiply: Callable[[Coefficients], Coefficients],
    right_side: Coefficients,
    inverse_diagonal: Floats,
    tol: float,
    max_iter: int,
) -> Solution:
    """Return half of the solution, by algorithm 9.1 of Saad (2003) with Jacobi's preconditioner."""
    solution = np.zeros_like(right_side)
    residual = right_side.copy()
    direction = inverse_diagonal * residual
    squared_norm = _dot(residual, direction)
    target = tol**2 * squared_norm
    alphas: list[float] = []
    betas: list[float] = []
    while squared_norm > target and len(alphas) < max_iter:
        product = multiply(direction)
        alpha = squared_norm / _dot(direction, product)
        solution += alpha * direction
        residual -= alpha * product
        preconditioned = inverse_diagonal * residual
        beta = _dot(residual, preconditioned) / squared_norm
        direction = preconditioned + beta * direction
        squared_norm *= beta
        alphas.append(alpha)
        betas.append(beta)
    condition = _lanczos_condition(np.array(alphas), np.array(betas[:-1]))
    return Solution(solution, len(alphas), condition)


def solve(
    phases: Floats,
    values: Floats,
    weights: Floats,
    penalty: Floats,
    pool: WorkerPool,
    tol: float = _TOL,
    max_iter: int = _MAX_ITER,
) -> Solution:
    """Return the polynomial f that minimises ``Σ weights (values - f)² + Σ penalty |c|²``.

    ``penalty`` has the coefficients' shape. ``values`` may be shorter than ``phases`` and
    ``weights``, and the remaining points then have the value 0.
    """
    if penalty.size + len(phases) <= _MIN_PARALLEL_SIZE:
        pool = SERIAL
    nufft_tol = min(correction_tol(penalty.shape), tol)
    differences_shape = [2 * size - 1 for size in penalty.shape]
    scale = np.abs(values).max(initial=0) or 1.0  # It keeps any units within float32's range.
    weighted_values = weights[: len(values)] * values / scale
    transforms = [
        (phases, weights, differences_shape, nufft_tol),
        (phases[: len(values)], weighted_values, penalty.shape, nufft_tol),
    ]
    toeplitz_entries, right_side = pool.map(_half_adjoint, transforms)

    grid_shape = [fft.next_fast_len(size, real=True) for size in differences_shape]
    weight_function = _to_grid(toeplitz_entries, grid_shape, pool.n_workers)
    half_penalty = _to_half(penalty).astype(right_side.real.dtype)

    def multiply(half: Coefficients) -> Coefficients:
        on_grid = _to_grid(half, grid_shape, pool.n_workers)
        on_grid *= weight_function
        return _from_grid(on_grid, half.shape, pool.n_workers) + half_penalty * half

    inverse_diagonal = 1 / (half_penalty + float(weights.sum()))
    result = _conjugate_gradients(multiply, right_side, inverse_diagonal, tol, max_iter)
    return Solution(scale * _from_half(result.coefficients), result.n_iterations, result.condition)
