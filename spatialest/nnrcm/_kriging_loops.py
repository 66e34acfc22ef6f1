"""The compiled kriging of `_kriging`, for eight targets at a time.

One target's matrices are too small for BLAS, so the work is vectorised across targets: each number
here is `Lanes`, with one lane for each target. A target has m + 1 *slots*, its neighbours and last
itself, and a slot holds the same variable in every lane.

With L the Cholesky factor of the slots' covariance, the last row of L gives the kriging variance,
and forward substitution with the values gives Q and the kriging error. Triangular matrices are
packed row by row, so entry (i, j) is at i (i + 1) / 2 + j.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialest._numba.compiled import compiled_helper, compiled_in_place
from spatialest._numba.lookup import look_up
from spatialest._numba.simd import WIDTH, Lanes, as_lanes, at_least, sqrt, store
from spatialest._utils.typing import Floats, Integers
from spatialest.nnrcm._score_loops import fill_score_vectors, sum_scores
from spatialest.nnrcm._sites import NOISE, VALUE, CovarianceArrays, squared_distance

# The least noise and the least conditional variance, as a fraction of the field's variance. By
# judgement: it is above the error of the correlation tables, so the factorisation cannot fail.
JITTER = 1e-10
# Missing neighbours are put at multiples of this on every axis, where they correlate with nothing.
_FAR_AWAY = 1e40


def aligned_lanes(*shape: int) -> Floats:
    """Return zeros with a last axis of lanes. Lanes that straddle cache lines load slowly."""
    buffer = np.zeros((math.prod(shape) + 1) * WIDTH)
    n_skipped = -buffer.ctypes.data // buffer.itemsize % WIDTH
    return buffer[n_skipped : n_skipped - WIDTH].reshape(*shape, WIDTH)


class Workspace(NamedTuple):
    """Room for the targets in hand. The last axis of each array runs over the lanes.

    Attributes
    ----------
    sites
        Each slot's site.
    matrix
        The covariance, and then its Cholesky factor.
    vectors
        The four vectors a, w, u and v of `_score_loops`.
    counts
        The number of neighbours that are not missing.
    scores
        The scores.
    """

    sites: Floats
    matrix: Floats
    vectors: Floats
    counts: Floats
    scores: Floats

    @classmethod
    def allocate(cls, n_slots: int, site_width: int, n_scores: int) -> "Workspace":
        """Return a workspace of these sizes."""
        return cls(
            sites=aligned_lanes(n_slots, site_width),
            matrix=aligned_lanes(n_slots * (n_slots + 1) // 2),
            vectors=aligned_lanes(4, n_slots),
            counts=aligned_lanes(1),
            scores=aligned_lanes(n_scores),
        )


@compiled_helper
def gather_sites(sites: Floats, neighbors: Integers, targets: Floats, work: Workspace) -> None:
    """Copy the first targets and their neighbours into lanes. Spare lanes repeat the last one."""
    m = neighbors.shape[1]
    width = sites.shape[1]
    for lane in range(WIDTH):
        target = min(lane, len(targets) - 1)
        count = m
        for i in range(m):
            slot = work.sites[i]
            index = neighbors[target, i]
            if index < 0:
                for column in range(width):
                    slot[column, lane] = _FAR_AWAY * (i + 1) if column < NOISE else 0.0
                count -= 1
                continue
            site = sites[index]
            for column in range(VALUE + 1):  # A loop of known length is unrolled.
                slot[column, lane] = site[column]
            for column in range(VALUE + 1, width):
                slot[column, lane] = site[column]
        for column in range(width):
            work.sites[m, column, lane] = targets[target, column]
        work.counts[0, lane] = count


@compiled_helper
def fill_covariance(
    covariance: CovarianceArrays, variables: Integers, sites: Lanes, matrix: Lanes, jitters: Lanes
) -> None:
    """Write the slots' covariance into ``matrix``, and their least variances into ``jitters``."""
    for i in range(len(variables)):
        a = variables[i]
        row_start = i * (i + 1) // 2
        for j in range(i):
            b = variables[j]
            dx = sites[i, 0] - sites[j, 0]
            dy = sites[i, 1] - sites[j, 1]
            dz = sites[i, 2] - sites[j, 2]
            dw = sites[i, 3] - sites[j, 3]
            total = 0.0
            for k in range(len(covariance.weights)):
                if covariance.active[k, a, b]:
                    squared = squared_distance(covariance.metrics[k], dx, dy, dz, dw)
                    correlation = look_up(covariance.tables[k], squared)[0]
                    total += covariance.weights[k, a, b] * correlation
            matrix[row_start + j] = total

        variance = 0.0
        for k in range(len(covariance.weights)):
            variance += covariance.weights[k, a, a]
        jitters[i] = JITTER * variance
        noise = at_least(covariance.noise[a] + sites[i, NOISE], jitters[i])
        matrix[row_start + i] = variance + noise


@compiled_helper
def cholesky(matrix: Lanes, size: int, jitters: Lanes) -> None:
    """Replace ``matrix`` by its Cholesky factor, with the diagonal inverted."""
    for j in range(size):
        row_j = matrix[j * (j + 1) // 2 :]
        pivot = row_j[j]
        for k in range(j):
            pivot -= row_j[k] * row_j[k]
        inverse = 1.0 / sqrt(at_least(pivot, jitters[j]))
        row_j[j] = inverse
        # Two rows at a time share the loads from row j. An odd last row is paired with itself.
        for i in range(j + 1, size, 2):
            next_i = min(i + 1, size - 1)
            upper_row = matrix[i * (i + 1) // 2 :]
            lower_row = matrix[next_i * (next_i + 1) // 2 :]
            upper = upper_row[j]
            lower = lower_row[j]
            for k in range(j):
                upper -= upper_row[k] * row_j[k]
                lower -= lower_row[k] * row_j[k]
            upper_row[j] = upper * inverse
            lower_row[j] = lower * inverse


@compiled_helper
def back_substitute(factor: Lanes, vector: Lanes, size: int) -> None:
    """Replace the first ``size`` entries of ``vector`` by L⁻ᵀ times them. Floats serve too."""
    for i in range(size - 1, -1, -1):
        row = factor[i * (i + 1) // 2 :]
        solved = vector[i] * row[i]
        vector[i] = solved
        for j in range(i):
            vector[j] -= row[j] * solved


@compiled_in_place
def krige_in_lanes(
    covariance: CovarianceArrays,
    variables: Integers,
    sites: Floats,
    neighbors: Integers,
    targets: Floats,
    df: float,
    work: Workspace,
    summaries: Floats,
    weights: Floats,
    factors: Floats,
    scores: Floats,
) -> None:
    """Fill the arrays of a `KrigingResult`, of which ``summaries`` has the first four as rows.

    An output with no rows is not computed.
    """
    m = neighbors.shape[1]
    n_draws = sites.shape[1] - VALUE - 1
    last_row = m * (m + 1) // 2
    slot_sites = as_lanes(work.sites)
    matrix = as_lanes(work.matrix)
    vectors = as_lanes(work.vectors)
    a = vectors[0]
    w = vectors[1]
    jitters = vectors[2]  # It is free until the scores need it.

    for start in range(0, len(targets), WIDTH):
        n_lanes = min(WIDTH, len(targets) - start)
        gather_sites(sites, neighbors[start:], targets[start:], work)
        fill_covariance(covariance, variables, slot_sites, matrix, jitters)
        cholesky(matrix, m + 1, jitters)

        # Forward substitution. The value comes last, which leaves its error, and L⁻¹ y_N in a.
        error = 0.0
        quadratic_form = 0.0
        for column in range(sites.shape[1] - 1, VALUE - 1, -1):
            if n_draws == 0:
                share = 1.0
            elif column > VALUE:
                share = 1.0 / n_draws
            else:
                share = 0.0  # A posterior mean is smoother than the field, so it adds nothing to Q.
            for i in range(m + 1):
                row = matrix[i * (i + 1) // 2 :]
                error = slot_sites[i, column]
                for k in range(i):
                    error -= row[k] * a[k]
                if i < m:
                    whitened = error * row[i]
                    a[i] = whitened
                    quadratic_form += share * whitened * whitened

        precision = matrix[last_row + m] * matrix[last_row + m]
        count = as_lanes(work.counts)[0]
        store(summaries[0], start, error)
        store(summaries[1], start, 1.0 / precision)
        store(summaries[2], start, quadratic_form)
        store(summaries[3], start, count)
        if len(factors) > 0:
            for lane in range(n_lanes):
                for entry in range(last_row):
                    factors[start + lane, entry] = work.matrix[entry, lane]
        if len(weights) == 0:
            continue

        for i in range(m):
            w[i] = 0.0 - matrix[last_row + i]
        back_substitute(matrix, w, m)
        negated_output = work.vectors[1]  # w, the negated kriging weights.
        if len(scores) > 0:
            back_substitute(matrix, a, m)
            fill_score_vectors(vectors, m, error, precision, quadratic_form, count, df)
            totals = as_lanes(work.scores)
            sum_scores(covariance, variables, slot_sites, vectors, totals)
            for entry in range(len(totals)):
                store(scores[entry], start, totals[entry])
            negated_output = work.vectors[3]  # v, the negated derivatives in the values.
        for lane in range(n_lanes):
            for i in range(weights.shape[1]):
                weights[start + lane, i] = -negated_output[i, lane]
