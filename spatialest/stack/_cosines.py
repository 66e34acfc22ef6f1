"""The orthonormal cosine transform of layers, along the first two axes.

It is most of the model's work. SciPy transforms four lines at a time, and this takes 32, as the
real and the imaginary lanes of one Fourier transform V. With the even entries put first and the odd
ones last, in reverse, a line's cosine transform is Re(exp(−iπk / 2n) V_k).
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft

from spatialest._numba.compiled import compiled_helper, compiled_in_place, compiled_inline
from spatialest._numba.simd import SINGLE_WIDTH, Lanes, load_singles, store_singles
from spatialest._utils.typing import Floats, Integers

# With fewer layers most lanes would be empty, and SciPy is as fast.
_FEWEST_LAYERS = 5


@compiled_inline
def _get(work: Floats, at: int) -> tuple[Lanes, Lanes]:
    start = 2 * SINGLE_WIDTH * at
    real = load_singles(work, start, SINGLE_WIDTH)
    return real, load_singles(work, start + SINGLE_WIDTH, SINGLE_WIDTH)


@compiled_inline
def _put(work: Floats, at: int, real: Lanes, imaginary: Lanes) -> None:
    start = 2 * SINGLE_WIDTH * at
    store_singles(work, start, SINGLE_WIDTH, real)
    store_singles(work, start + SINGLE_WIDTH, SINGLE_WIDTH, imaginary)


@compiled_helper
def _put_turned(
    work: Floats, at: int, real: Lanes, imaginary: Lanes, roots: Floats, k: int
) -> None:
    """Store the number times the k-th root of unity."""
    cosine = roots[k, 0]
    sine = roots[k, 1]
    _put(work, at, real * cosine + imaginary * sine, imaginary * cosine - real * sine)


@compiled_helper
def _butterfly_of_4(work: Floats, at: int, step: int, roots: Floats, k: int) -> None:
    ar, ai = _get(work, at)
    br, bi = _get(work, at + step)
    cr, ci = _get(work, at + 2 * step)
    dr, di = _get(work, at + 3 * step)
    _put(work, at, (ar + cr) + (br + dr), (ai + ci) + (bi + di))
    _put_turned(work, at + step, (ar - cr) + (bi - di), (ai - ci) - (br - dr), roots, k)
    _put_turned(work, at + 2 * step, (ar + cr) - (br + dr), (ai + ci) - (bi + di), roots, 2 * k)
    _put_turned(work, at + 3 * step, (ar - cr) - (bi - di), (ai - ci) + (br - dr), roots, 3 * k)


@compiled_helper
def _odd_butterfly(work: Floats, at: int, step: int, roots: Floats, k: int, radix: int) -> None:
    """The sums and the differences of mirrored inputs are kept in ``work``, after the line."""
    n = len(roots)
    first_real, first_imaginary = _get(work, at)
    real = first_real
    imaginary = first_imaginary
    for j in range(1, radix // 2 + 1):
        ar, ai = _get(work, at + j * step)
        br, bi = _get(work, at + (radix - j) * step)
        _put(work, n + j, ar + br, ai + bi)
        _put(work, n + radix - j, ar - br, ai - bi)
        real += ar + br
        imaginary += ai + bi
    _put(work, at, real, imaginary)
    for q in range(1, radix // 2 + 1):
        real = first_real
        imaginary = first_imaginary
        odd_real = odd_imaginary = first_real - first_real
        angle = 0
        for j in range(1, radix // 2 + 1):
            angle += q * (n // radix)
            angle -= n * (angle >= n)
            ar, ai = _get(work, n + j)
            br, bi = _get(work, n + radix - j)
            real += ar * roots[angle, 0]
            imaginary += ai * roots[angle, 0]
            odd_real += bi * roots[angle, 1]
            odd_imaginary += br * roots[angle, 1]
        _put_turned(work, at + q * step, real + odd_real, imaginary - odd_imaginary, roots, q * k)
        mirror = radix - q
        real -= odd_real
        _put_turned(work, at + mirror * step, real, imaginary + odd_imaginary, roots, mirror * k)


@compiled_helper
def _fourier(work: Floats, radices: Integers, roots: Floats) -> None:
    """Transform in place, by decimation in frequency. The result's digits are reversed."""
    n = len(roots)
    size = n
    for radix in radices:
        step = size // radix
        turn = n // size
        for start in range(0, n, size):
            for j in range(step):
                if radix == 4:
                    _butterfly_of_4(work, start + j, step, roots, j * turn)
                elif radix == 2:
                    ar, ai = _get(work, start + j)
                    br, bi = _get(work, start + j + step)
                    _put(work, start + j, ar + br, ai + bi)
                    _put_turned(work, start + j + step, ar - br, ai - bi, roots, j * turn)
                else:
                    _odd_butterfly(work, start + j, step, roots, j * turn, radix)
        size = step


@compiled_in_place
def _transform(source: Floats, target: Floats, work: Floats, tables: Any, inverse: bool) -> None:
    """Transform along the middle axis. ``target`` may be ``source``."""
    radices, roots, shifts, folded, reversed_digits = tables
    n_outer, n, stride = source.shape
    n_strips = -(-stride // SINGLE_WIDTH)
    for strip in range(0, n_outer * n_strips, 2):
        other = min(strip + 1, n_outer * n_strips - 1)
        a = strip // n_strips * n * stride + strip % n_strips * SINGLE_WIDTH
        b = other // n_strips * n * stride + other % n_strips * SINGLE_WIDTH
        n_a = stride - strip % n_strips * SINGLE_WIDTH
        n_b = stride - other % n_strips * SINGLE_WIDTH
        for k in range(n):
            real = load_singles(source, a + k * stride, n_a)
            imaginary = load_singles(source, b + k * stride, n_b)
            if not inverse:
                _put(work, folded[k], real, imaginary)
                continue
            mirror = (n - k) * (k > 0)
            p = load_singles(source, a + mirror * stride, n_a)
            q = load_singles(source, b + mirror * stride, n_b)
            if k == 0:
                _put(work, k, imaginary * (2 * shifts[k, 0]), real * (2 * shifts[k, 0]))
            else:  # Exchanging the real and the imaginary part inverts a Fourier transform.
                _put_turned(work, k, imaginary - p, real + q, shifts, k)
        _fourier(work, radices, roots)
        for k in range(n):
            if inverse:
                imaginary, real = _get(work, reversed_digits[folded[k]])
            else:
                ar, ai = _get(work, reversed_digits[k])
                br, bi = _get(work, reversed_digits[(n - k) * (k > 0)])
                real = (ar + br) * shifts[k, 0] + (ai - bi) * shifts[k, 1]
                imaginary = (ai + bi) * shifts[k, 0] + (br - ar) * shifts[k, 1]
            store_singles(target, a + k * stride, n_a, real)
            store_singles(target, b + k * stride, n_b, imaginary)


@lru_cache(maxsize=128)
def _tables(n: int) -> tuple[Any, ...]:
    """Return the radices, the roots of unity, the scaled shifts and the two orders of a line."""
    radices = []
    rest = n
    for radix in (4, 2, *range(3, n + 1, 2)):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    k = np.arange(n)
    roots = np.column_stack([np.cos(2 * np.pi * k / n), np.sin(2 * np.pi * k / n)])
    shifts = np.column_stack([np.cos(np.pi * k / (2 * n)), np.sin(np.pi * k / (2 * n))])
    shifts *= np.sqrt(np.where(k, 0.5, 0.25) / n)[:, None]
    folded = np.where(k % 2, n - 1 - k // 2, k // 2)
    reversed_digits = k.reshape(radices).T.flatten()
    return np.array(radices), roots.astype("f4"), shifts.astype("f4"), folded, reversed_digits


def _along_both_axes(source: Floats, target: Floats, inverse: bool) -> Floats:
    rows, columns, _ = source.shape
    if rows == columns == 1:
        target[...] = source
    for shape in ((1, rows, -1), (rows, columns, -1)):
        if shape[1] > 1:
            work = np.empty(2 * SINGLE_WIDTH * (2 * shape[1] + 1), np.float32)
            work = work[-work.ctypes.data % 64 // 4 :]  # Whole cache lines.
            _transform(
                source.reshape(shape), target.reshape(shape), work, _tables(shape[1]), inverse
            )
            source = target
    return target


def _suits_lanes(values: Floats) -> bool:
    is_plain = values.dtype == np.float32 and values.flags.c_contiguous
    return is_plain and values.ndim == 3 and values.shape[2] >= _FEWEST_LAYERS


def to_waves(values: Floats, out: Floats | None = None) -> Floats:
    """Return the transform. ``out`` is an array like ``values``, which it may use for that."""
    if _suits_lanes(values):
        return _along_both_axes(
            values, np.empty_like(values) if out is None else out, inverse=False
        )
    return fft.dctn(values, axes=(0, 1), norm="ortho")


def to_cells(waves: Floats) -> Floats:
    """Return the inverse of `to_waves`. The argument is overwritten."""
    if _suits_lanes(waves):
        return _along_both_axes(waves, waves, inverse=True)
    return fft.idctn(waves, axes=(0, 1), norm="ortho", overwrite_x=True)
