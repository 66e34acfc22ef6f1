"""The Matérn correlation as a piecewise polynomial, equally fast at every smoothness.

The argument is the squared scaled distance. Its exponent and first four mantissa bits pick a
piece, so a value costs no square root, exponential or Bessel function.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import special

from spatialest._compiled import bits_to_float, compiled_helper, float_to_bits
from spatialest._typing import Floats

MAX_FINITE_NU = 100.0
_LOW_EXPONENT, _HIGH_EXPONENT = -100, 22
_PIECES_PER_OCTAVE, _N_COEFFICIENTS = 16, 8
SMALLEST, LARGEST = 2.0**_LOW_EXPONENT, 2.0**_HIGH_EXPONENT
_FIRST_PIECE = (1023 + _LOW_EXPONENT) * _PIECES_PER_OCTAVE
_MANTISSA, _ONE = (1 << 52) - 1, 1023 << 52


def matern_correlation(squared: Floats, nu: float) -> Floats:
    """Evaluate the correlation from its definition, at squared distances in length scales."""
    if np.isinf(nu):
        return np.exp(-squared / 2)
    z = np.sqrt(2 * nu * squared)
    if nu in (0.5, 1.5, 2.5):
        return (1 + (nu > 1) * z + (nu > 2) * z * z / 3) * np.exp(-z)
    with np.errstate(all="ignore"):
        direct = z**nu * special.kv(nu, z) * (2 ** (1 - nu) / special.gamma(nu))
    # The factors overflow only where the correlation is all but 0, or its series is this short.
    series = term = np.ones_like(z)
    for order in range(1, min(6, int(nu))):
        term = -term * z * z / (4 * order * (nu - order))
        series = series + term
    return np.where(np.isfinite(direct) & (direct > 0), direct, np.where(z < 1, series, 0.0))


def mixture_table(parts: Sequence[tuple[float, float, float]]) -> Floats:
    """Interpolate a sum of correlations at Chebyshev nodes, and return each piece's coefficients.

    A part is a weight, a factor of at least 1 on the squared distance, and ν.
    """
    nodes = np.cos(np.pi * (np.arange(_N_COEFFICIENTS) + 0.5) / _N_COEFFICIENTS) / 2
    mantissas = 1 + (np.arange(_PIECES_PER_OCTAVE)[:, None] + 0.5 + nodes) / _PIECES_PER_OCTAVE
    octaves = 2.0 ** np.arange(_LOW_EXPONENT, _HIGH_EXPONENT)
    squared = np.multiply.outer(octaves, mantissas).reshape(-1, _N_COEFFICIENTS)
    values = np.sum(
        [weight * matern_correlation(rate * squared, nu) for weight, rate, nu in parts], axis=0
    )
    table = np.zeros((len(values) + 1, _N_COEFFICIENTS))
    table[:-1] = np.linalg.solve(np.vander(nodes, increasing=True), values.T).T
    table[0] = np.eye(_N_COEFFICIENTS)[0]
    table[np.abs(table[:, 0]) < 1e-30] = 0  # Products of tiny values turn subnormal, and slow.
    return table.ravel()


@lru_cache(maxsize=32)
def correlation_table(nu: float) -> Floats:
    return mixture_table([(1.0, 1.0, nu)])


@compiled_helper
def add_correlations(table: Floats, squared: Floats, weights: Floats, out: Floats) -> None:
    """Add weighted correlations to ``out``. ``squared`` must lie in [SMALLEST, LARGEST]."""
    for i in range(len(out)):
        bits = float_to_bits(squared[i])
        at = ((bits >> 48) - _FIRST_PIECE) * _N_COEFFICIENTS
        t = bits_to_float(((bits << 4) & _MANTISSA) | _ONE) - 1.5
        t2 = t * t
        # Unsigned indices spare numba's test for negative ones.
        even = table[np.uint64(at + 6)] * t2 + table[np.uint64(at + 4)]
        odd = table[np.uint64(at + 7)] * t2 + table[np.uint64(at + 5)]
        even = (even * t2 + table[np.uint64(at + 2)]) * t2 + table[np.uint64(at)]
        odd = (odd * t2 + table[np.uint64(at + 3)]) * t2 + table[np.uint64(at + 1)]
        out[i] += weights[i] * (even + odd * t)
