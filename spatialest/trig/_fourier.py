"""Sums of a real trigonometric polynomial, by non-uniform FFTs.

Equation 1 of Castro et al. (2018) is written here as

    f(θ) = Σ_k c_k exp(i k·θ),    |k_j| ≤ L_j,

where the *phases* θ are coordinates scaled so that one period is [-π, π]. The coefficients are a
complex array with 2 L_j + 1 entries along axis j, and frequency 0 in the middle.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from spatialest._utils.typing import Floats
from spatialest.executors._base import WorkerPool

Coefficients = NDArray[np.complexfloating[Any, Any]]

# The relative errors that are asked of finufft, by judgement.
_PREDICTION_TOL = 1e-13  # Near to what float64 allows.
_FITTING_TOL = 1e-6  # Far below the error of any fit.
_FLOAT32_TOL = 5e-4  # Below the tolerance of the solver. It selects float32.
# Above this many coefficients the FFT dominates the cost, so precision is traded for speed. By
# judgement.
_LARGE_SIZE = 200_000
# The longest axis for float32. Derived: rounding the phases then costs under 5e-4.
_MAX_FLOAT32_LENGTH = 3000
# The sizes of tasks, by judgement. They affect only speed and memory.
_MIN_POINTS_PER_TASK = 50_000
_MAX_POINTS_PER_TASK = 4_000_000
_LINES_PER_TASK = 128


def _make_plan(
    nufft_type: int, shape: Sequence[int], phases: Floats, tol: float, n_transforms: int = 1
) -> Any:
    """Return a finufft plan from points to frequencies (type 1), or back (type 2)."""
    import finufft

    if not np.isfinite(phases).all():  # finufft would crash the process.
        raise ValueError("A coordinate is too large to compute with. Rescale X.")
    real_type = np.float32 if tol == _FLOAT32_TOL else np.float64
    # These are finufft's two factors. Left to choose, it would make each value depend on how many
    # others are asked for.
    oversampling = 1.25 if tol >= _FITTING_TOL and math.prod(shape) > _LARGE_SIZE else 2.0
    # finufft refuses a precision that rounding the phases would spoil.
    attainable_tol = float(np.finfo(real_type).eps) * oversampling * max(shape)
    plan = finufft.Plan(
        nufft_type,
        tuple(shape),
        n_trans=n_transforms,
        eps=max(tol, attainable_tol),
        isign=-1 if nufft_type == 1 else 1,
        dtype=np.result_type(real_type, np.complex64).name,
        nthreads=1,  # Its own threads hang a process that is forked later.
        upsampfac=oversampling,
    )
    plan.setpts(*np.array(phases.T, dtype=real_type, order="C"))
    return plan


def correction_tol(shape: Sequence[int]) -> float:
    """Return the precision for a stage's correction, which is solved only roughly anyway."""
    if math.prod(shape) > _LARGE_SIZE and max(shape) < _MAX_FLOAT32_LENGTH:
        return _FLOAT32_TOL
    return _FITTING_TOL


def shape_of(degrees: Sequence[int]) -> list[int]:
    """Return the shape of the coefficients of a polynomial with these degrees."""
    return [2 * degree + 1 for degree in degrees]


def frequencies(shape: Sequence[int]) -> tuple[Floats, ...]:
    """Return each axis's frequencies k, shaped to broadcast against the coefficients."""
    return np.ix_(*(np.arange(size) - float(size // 2) for size in shape))


def zero_pad(coefficients: Coefficients, shape: Sequence[int]) -> Coefficients:
    """Return the same polynomial's coefficients in a larger shape."""
    margins = [(new - old) // 2 for new, old in zip(shape, coefficients.shape, strict=True)]
    return np.pad(coefficients, [(margin, margin) for margin in margins])


def adjoint(phases: Floats, values: Floats, shape: Sequence[int], tol: float) -> Coefficients:
    """Return ``Σ_n values_n exp(-i k·θ_n)`` at every frequency k."""
    plan = _make_plan(1, shape, phases, tol)
    return plan.execute(values.astype(plan.dtype))


def half_adjoint(phases: Floats, values: Floats, shape: Sequence[int], tol: float) -> Coefficients:
    """Return `adjoint` of real values at the frequencies whose last entry is not negative."""
    n_last = shape[-1] // 2 + 1
    if math.prod(shape) <= _LARGE_SIZE:
        return np.ascontiguousarray(adjoint(phases, values, shape, tol)[..., -n_last:])
    # finufft centres its frequencies on 0. Shifting those that are wanted there halves its FFT.
    plan = _make_plan(1, [*shape[:-1], n_last], phases, tol)
    shifted = np.empty(len(values), dtype=plan.dtype)
    angles = (-(n_last // 2) * phases[:, -1]).astype(shifted.real.dtype)
    shifted.real = values * np.cos(angles)
    shifted.imag = values * np.sin(angles)
    return plan.execute(shifted)


def _evaluate_part(coefficients: Coefficients, tol: float, phases: Floats) -> Floats:
    plan = _make_plan(2, coefficients.shape, phases, tol)
    return plan.execute(np.require(coefficients, plan.dtype, ["C", "W"])).real.astype(float)


def evaluate(
    coefficients: Coefficients, phases: Floats, pool: WorkerPool, exact: bool = True
) -> Floats:
    """Return the polynomial at each row of phases: to rounding if ``exact``, else to 6 digits."""
    if len(phases) == 0 or not coefficients.any():
        return np.zeros(len(phases))
    # Each task repeats the FFT, so only many points are worth dividing.
    worthwhile_size = max(coefficients.size // 2, _MIN_POINTS_PER_TASK)
    n_tasks = min(len(phases) // worthwhile_size + 1, pool.n_workers)
    n_tasks = max(n_tasks, math.ceil(len(phases) / _MAX_POINTS_PER_TASK))
    task = partial(_evaluate_part, coefficients, _PREDICTION_TOL if exact else _FITTING_TOL)
    return np.concatenate(pool.map(task, np.array_split(phases, n_tasks)))


def _evaluate_lines(phases: Floats, lines: Coefficients) -> Coefficients:
    """Return the values of many polynomials of one variable, a row for each."""
    plan = _make_plan(2, lines.shape[1:], phases[:, None], _PREDICTION_TOL, len(lines))
    return plan.execute(np.array(lines, dtype=complex, order="C")).reshape(len(lines), -1)


def _evaluate_real_lines(phases: Floats, lines: Coefficients) -> Floats:
    """Return `_evaluate_lines` for real polynomials, which go two to a complex transform."""
    n_real = math.ceil(len(lines) / 2)
    n_imaginary = len(lines) - n_real
    packed = lines[:n_real].copy()
    packed[:n_imaginary] += 1j * lines[n_real:]
    values = _evaluate_lines(phases, packed)
    return np.concatenate([values.real, values.imag[:n_imaginary]])


def evaluate_on_axes(
    coefficients: Coefficients, axes: Sequence[Floats], pool: WorkerPool
) -> Floats:
    """Return the polynomial on a rectilinear grid of phases, with the axes' order reversed.

    The sum is separable, so it is taken over one axis at a time.
    """
    array: Any = coefficients
    for axis in reversed(range(len(axes))):
        moved = np.moveaxis(array, axis, -1)
        lines = moved.reshape(-1, moved.shape[-1])
        batches = [lines[i : i + _LINES_PER_TASK] for i in range(0, len(lines), _LINES_PER_TASK)]
        # Only the last sum is real.
        task = partial(_evaluate_real_lines if axis == 0 else _evaluate_lines, axes[axis])
        array = np.concatenate(pool.map(task, batches)).reshape(*moved.shape[:-1], len(axes[axis]))
    return array


def square(coefficients: Coefficients, n_workers: int) -> Coefficients:
    """Return the coefficients of the polynomial's square: its own, convolved with themselves."""
    shape = [2 * size - 1 for size in coefficients.shape]
    fast_shape = [fft.next_fast_len(size) for size in shape]
    transform = fft.fftn(coefficients, fast_shape, workers=n_workers)
    transform *= transform
    padded = fft.ifftn(transform, workers=n_workers, overwrite_x=True)
    return padded[tuple(slice(size) for size in shape)]
