"""The Matérn correlation as a piecewise polynomial, equally fast at every smoothness.

The argument is the squared scaled distance. Its exponent and first four mantissa bits pick a
piece, so a value costs no square root, exponential or Bessel function.
"""

from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import special

from spatialest._compiled import bits_to_float, compiled_helper, float_to_bits
from spatialest._typing import Floats

MAX_FINITE_NU = 100.0
_LOW_EXPONENT, _HIGH_EXPONENT = -100, 22
_PIECES_PER_OCTAVE, _N_COEFFICIENTS, _N_COARSE = 16, 8, 18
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


def _nodes(count: int) -> Floats:
    """Chebyshev nodes between -1/2 and 1/2."""
    return np.cos(np.pi * (np.arange(count) + 0.5) / count) / 2


@cache
def _layout() -> tuple[Floats, Floats, Floats]:
    """The mantissas that an octave is evaluated at, and maps from `_N_COARSE` values to theirs
    and from a piece's values to its coefficients."""
    nodes = _nodes(_N_COEFFICIENTS)
    mantissas = 1 + (np.arange(_PIECES_PER_OCTAVE)[:, None] + 0.5 + nodes) / _PIECES_PER_OCTAVE
    coarse = chebvander(2 * _nodes(_N_COARSE), _N_COARSE - 1)
    fine = chebvander(2 * np.log2(mantissas.ravel()) - 1, _N_COARSE - 1)
    return (
        mantissas.ravel(),
        np.linalg.solve(coarse.T, fine.T),
        np.linalg.inv(np.vander(nodes, increasing=True)).T,
    )


def _values(rate: float, nu: float) -> Floats:
    """The correlation at every piece's nodes, a row for each octave."""
    (mantissas, refine, _), octaves = (
        _layout(),
        rate * 2.0 ** np.arange(_LOW_EXPONENT, _HIGH_EXPONENT),
    )
    if nu in (0.5, 1.5, 2.5, np.inf):
        return matern_correlation(np.outer(octaves, mantissas), nu)
    # Bessel functions are slow, and within an octave a few of them give the rest to rounding.
    coarse = matern_correlation(np.outer(octaves, 2 ** (0.5 + _nodes(_N_COARSE))), nu)
    return coarse[:, :1] + (coarse - coarse[:, :1]) @ refine


def mixture_table(parts: Sequence[tuple[float, float, float]]) -> Floats:
    """Interpolate a sum of correlations at Chebyshev nodes, and return each piece's coefficients.

    A part is a weight, a factor of at least 1 on the squared distance, and ν.
    """
    values = np.sum([weight * _values(rate, nu) for weight, rate, nu in parts], axis=0)
    values = values.reshape(-1, _N_COEFFICIENTS)
    table = np.zeros((len(values) + 1, _N_COEFFICIENTS))
    table[:-1] = (values - values[:, :1]) @ _layout()[2]
    table[:-1, 0] += values[:, 0]
    table[0] = np.eye(_N_COEFFICIENTS)[0]
    table[np.abs(table[:, 0]) < 1e-30] = 0  # Products of tiny values turn subnormal, and slow.
    return table.ravel()


@lru_cache(maxsize=64)
def correlation_table(nu: float) -> Floats:
    return mixture_table([(1.0, 1.0, nu)])


def smoothness_table(nu: float) -> Floats:
    """The table's derivative in ν."""
    if np.isinf(nu):
        return 0 * correlation_table(nu)
    return (mixture_table([(1, 1, nu * (1 + 1e-6))]) - correlation_table(nu)) / (1e-6 * nu)


@compiled_helper
def correlations_and_slopes(table: Floats, squared: Floats, values: Floats, slopes: Floats) -> None:
    """Write the correlations, and their derivatives in the squared distance."""
    for i in range(len(squared)):
        bits = float_to_bits(squared[i])
        at = ((bits >> 48) - _FIRST_PIECE) * _N_COEFFICIENTS
        t = bits_to_float(((bits << 4) & _MANTISSA) | _ONE) - 1.5
        value, slope = table[np.uint64(at + 7)], 0.0
        for power in range(6, -1, -1):
            value, slope = value * t + table[np.uint64(at + power)], slope * t + value
        # A piece spans a sixteenth of its octave, whose reciprocal is read off the exponent.
        values[i], slopes[i] = value, slope * bits_to_float((2050 - (bits >> 52)) << 52)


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
