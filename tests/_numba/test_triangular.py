import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spatialest._numba import triangular
from spatialest._numba.compiled import compiled_in_place

PADDING = 3


@compiled_in_place
def factor_and_solve(n, m, A, left, right, right_transposed):
    if not triangular.cholesky(n, A, n + PADDING):
        return False
    triangular.solve_left(n, m, A, n + PADDING, left, n + PADDING)
    triangular.solve_right(m, n, A, n + PADDING, right, m + PADDING)
    triangular.solve_right_transposed(m, n, A, n + PADDING, right_transposed, m + PADDING)
    return True


def padded(matrix):
    """Return the column-major entries, with NaN below and after the matrix."""
    return np.pad(matrix, (0, PADDING), constant_values=np.nan).ravel("F")


@given(st.integers(0, 40), st.integers(0, 20), st.integers(0, 1000))
@example(triangular.MAX_SIZE, 9, 0)
@example(triangular.MAX_SIZE + 1, 9, 0)
def test_blocks_of_any_size_agree_with_numpy_and_touch_nothing_else(n, m, seed):
    generator = np.random.default_rng(seed)
    root = generator.normal(size=(n, 2 * n))
    L = np.linalg.cholesky(root @ root.T)
    B = generator.normal(size=(m, n))
    A = padded(np.where(np.tri(n), root @ root.T, np.nan))
    results = [padded(B.T), padded(B), padded(B)]
    assert factor_and_solve(n, m, A, *results)
    is_read = padded(np.tri(n)) != 0
    assert_allclose(A[is_read], padded(L)[is_read], atol=1e-10)
    inverse = np.linalg.inv(L)
    for result, expected in zip(results, [inverse @ B.T, B @ inverse, B @ inverse.T], strict=True):
        assert_allclose(result, padded(expected), atol=1e-10)


@pytest.mark.parametrize("pivot", [0.0, -1.0, np.nan])
@pytest.mark.parametrize("row", [0, 7, 8, 12])
def test_a_matrix_that_is_not_positive_definite_is_refused(row, pivot):
    matrix = np.eye(13)
    matrix[row, row] = pivot
    assert not factor_and_solve(13, 0, padded(matrix), *np.empty((3, 0)))
