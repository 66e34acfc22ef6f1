"""Cholesky factors and triangular solves, for the small matrices on which BLAS is slow.

OpenBLAS repacks its operands for each call, and solves the diagonal blocks with scalar code. At the
size of a leaf, about a hundred, that takes as long as the arithmetic. Here eight rows at a time are
copied into a *panel* of lanes, and solved against the factor where it lies.

Matrices are as in `blas`, to which the large ones are passed.
"""

import numpy as np

from spatialest._numba import blas
from spatialest._numba.compiled import compiled_helper, compiled_inline
from spatialest._numba.simd import WIDTH, Lanes
from spatialest._numba.views import (
    View,
    corner,
    entry,
    lanes_on_stack,
    read_column,
    view,
    write_column,
)
from spatialest._utils.typing import Floats

# Measured on Zen 3: these loops are 1.5 times as fast as OpenBLAS at 100, and level with it here.
MAX_SIZE = 384
# Derived: so many sums of lanes take 12 of AVX2's 16 registers. `_subtract_products` has one each.
_BLOCK = 6
_new_panel = lanes_on_stack(MAX_SIZE + _BLOCK)


@compiled_helper
def _subtract_products(panel: Lanes, depth: int, L: View, first: int, last: int) -> None:
    """Subtract ``panel[:depth] @ L[j, :depth]`` from ``panel[j]``, for six j from ``first``.

    L has no rows after ``last``, so the panel's entries after it become meaningless.
    """
    sum_0 = panel[first]
    sum_1 = panel[first + 1]
    sum_2 = panel[first + 2]
    sum_3 = panel[first + 3]
    sum_4 = panel[first + 4]
    sum_5 = panel[first + 5]
    for k in range(depth):
        x = panel[k]
        sum_0 -= x * entry(L, first, k)
        sum_1 -= x * entry(L, min(first + 1, last), k)
        sum_2 -= x * entry(L, min(first + 2, last), k)
        sum_3 -= x * entry(L, min(first + 3, last), k)
        sum_4 -= x * entry(L, min(first + 4, last), k)
        sum_5 -= x * entry(L, min(first + 5, last), k)
    panel[first] = sum_0
    panel[first + 1] = sum_1
    panel[first + 2] = sum_2
    panel[first + 3] = sum_3
    panel[first + 4] = sum_4
    panel[first + 5] = sum_5


@compiled_helper
def _substitute(n_rows: int, n: int, L: View, B: View, is_factoring: bool) -> bool:
    """Replace the n_rows × n matrix B by B L⁻ᵀ, and return whether all pivots were positive.

    With ``is_factoring``, B is a symmetric matrix in the place of L. The same steps then compute
    its factor, since that is B L⁻ᵀ, and each panel needs only the rows of L up to its own.
    """
    panel = _new_panel()
    by_lane = view(panel, 0, 1, WIDTH)
    for i in range(0, n_rows, WIDTH):
        rows = corner(B, i, 0)
        count = min(n_rows - i, WIDTH)
        stop = i + count if is_factoring else n
        for j in range(stop):
            panel[j] = read_column(rows, count, j)
        for j in range(stop, stop + _BLOCK):  # Leftovers might be subnormal, which is slow.
            panel[j] = 0.0
        for first in range(0, stop, _BLOCK):
            _subtract_products(panel, first, L, first, stop - 1)
            for j in range(first, min(first + _BLOCK, stop)):
                x = panel[j]
                for k in range(first, j):
                    x -= panel[k] * entry(L, j, k)
                pivot = entry(L, j, j)
                if is_factoring and j >= i:
                    panel[j] = x
                    pivot = np.sqrt(entry(by_lane, j - i, j))
                    if not pivot > 0:
                        return False
                x = x * (1.0 / pivot)
                panel[j] = x
                write_column(rows, count, j, x)
    return True


@compiled_inline
def cholesky(n: int, A: Floats, lda: int) -> bool:
    """Replace A by L, where A = L Lᵀ, and return whether A is positive definite.

    The entries above the diagonal become meaningless.
    """
    if n > MAX_SIZE:
        return blas.cholesky(n, A, lda, 0) == 0
    matrix = view(A, 0, 1, lda)
    return _substitute(n, n, matrix, matrix, np.bool_(True))


@compiled_inline
def solve_left(m: int, n: int, L: Floats, ldl: int, B: Floats, ldb: int) -> None:
    """Replace the m × n matrix B by L⁻¹ B."""
    if m > MAX_SIZE:
        blas.solve_left(m, n, 1.0, L, ldl, B, ldb)
    else:
        _substitute(n, m, view(L, 0, 1, ldl), view(B, 0, ldb, 1), np.bool_(False))


@compiled_inline
def solve_right(m: int, n: int, L: Floats, ldl: int, B: Floats, ldb: int) -> None:
    """Replace the m × n matrix B by B L⁻¹."""
    if n > MAX_SIZE:
        blas.solve_right(m, n, 1.0, L, ldl, B, ldb)
    else:
        # In reverse order, Lᵀ is lower triangular.
        reversed_factor = view(L, (n - 1) * (ldl + 1), -ldl, -1)
        _substitute(m, n, reversed_factor, view(B, (n - 1) * ldb, 1, -ldb), np.bool_(False))


@compiled_inline
def solve_right_transposed(m: int, n: int, L: Floats, ldl: int, B: Floats, ldb: int) -> None:
    """Replace the m × n matrix B by B L⁻ᵀ."""
    if n > MAX_SIZE:
        blas.solve_right_transposed(m, n, 1.0, L, ldl, B, ldb)
    else:
        _substitute(m, n, view(L, 0, 1, ldl), view(B, 0, 1, ldb), np.bool_(False))
