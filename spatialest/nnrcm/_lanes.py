"""Krige many places at once, each from its own neighbours, and differentiate the result.

Every scratch array's last axis runs over *lanes*, one a place, so that the small Cholesky
factorisations vectorise across places. A *site* is a row: three coordinates, the known noise,
and one or more values. Slot ``i`` of every lane holds the same variable, and the last slot
holds the place itself. A neighbour numbered -1 is put so far away that it has no effect.
"""

from typing import NamedTuple

import numpy as np

from spatialest._compiled import compiled_helper, compiled_in_place
from spatialest._typing import Floats, Integers
from spatialest.kernels._table import LARGEST, SMALLEST, add_correlations, correlations_and_slopes

NOISE, VALUE, JITTER = 3, 4, 1e-10
N_SHAPE_SCORES = 5  # For each component: the metric's four weights, and the smoothness.


class Components(NamedTuple):
    """Variables a and b have covariance ``Σ weights[k, a, b] M_k``, over the ``active`` k.

    ``nu_tables`` holds the tables' derivatives in ν, and has no columns if no ν is free.
    """

    weights: Floats
    active: np.ndarray
    metrics: Floats
    tables: Floats
    nu_tables: Floats
    noise: Floats


class Scratch(NamedTuple):
    """``matrix`` is a packed lower triangle; ``shapes`` keeps correlations and their slopes."""

    sites: Floats
    matrix: Floats
    shapes: Floats
    solved: Floats
    spare: Floats

    @classmethod
    def of(cls, size: int, n_features: int, n_kept_components: int) -> "Scratch":
        lanes, n_pairs = 64 if size < 32 else 32, size * (size + 1) // 2
        shapes = (n_pairs, n_kept_components, 2) if n_kept_components else (0, 0, 2)
        leading = (size, n_features), (n_pairs,), shapes, (4, size), (8,)
        return cls(*(np.zeros((*shape, lanes)) for shape in leading))


@compiled_helper
def _scaled_distances(sites: Floats, i: int, j: int, metric: Floats, out: Floats) -> None:
    wx, wy, wz, wxy = metric[0], metric[1], metric[2], metric[3]
    here, there = sites[i], sites[j]
    for lane in range(len(out)):
        dx, dy = here[0, lane] - there[0, lane], here[1, lane] - there[1, lane]
        dz = here[2, lane] - there[2, lane]
        squared = (wx * dx + wxy * dy) * dx + wy * dy * dy + wz * dz * dz
        out[lane] = min(max(squared, SMALLEST), LARGEST)


@compiled_helper
def _subtract_products(out: Floats, a: Floats, b: Floats, count: int) -> None:
    """Subtract the sum of the first ``count`` rows of ``a * b``, four rows to a store."""
    for k in range(0, count - 3, 4):
        a0, a1, a2, a3, b0, b1, b2, b3 = (
            a[k],
            a[k + 1],
            a[k + 2],
            a[k + 3],
            b[k],
            b[k + 1],
            b[k + 2],
            b[k + 3],
        )
        for n in range(len(out)):
            out[n] -= (a0[n] * b0[n] + a1[n] * b1[n]) + (a2[n] * b2[n] + a3[n] * b3[n])
    for k in range(count - count % 4, count):
        a0, b0 = a[k], b[k]
        for n in range(len(out)):
            out[n] -= a0[n] * b0[n]


@compiled_helper
def _factor(model: Components, variables: Integers, scratch: Scratch, n: int) -> None:
    """Build and factor the covariance. The factor's diagonal is stored as its reciprocal."""
    matrix, squared, weights = scratch.matrix, scratch.spare[0, :n], scratch.spare[1, :n]
    for i in range(len(variables)):
        a, row, variance = variables[i], i * (i + 1) // 2, 0.0
        for j in range(i):
            out, column = matrix[row + j, :n], j * (j + 1) // 2
            for lane in range(n):
                out[lane] = 0.0
            for k in range(len(model.weights)):
                if model.active[k, a, variables[j]]:
                    weight = model.weights[k, a, variables[j]]
                    _scaled_distances(scratch.sites, i, j, model.metrics[k], squared)
                    if len(scratch.shapes):
                        values, slopes = (
                            scratch.shapes[row + j, k, 0],
                            scratch.shapes[row + j, k, 1],
                        )
                        correlations_and_slopes(model.tables[k], squared, values, slopes)
                        for lane in range(n):
                            out[lane] += weight * values[lane]
                    else:
                        for lane in range(n):
                            weights[lane] = weight
                        add_correlations(model.tables[k], squared, weights, out)
            _subtract_products(out, matrix[row:], matrix[column:], j)
            pivot = matrix[column + j]
            for lane in range(n):
                out[lane] *= pivot[lane]
        for k in range(len(model.weights)):
            variance += model.weights[k, a, a]
        out, known, noise = matrix[row + i, :n], scratch.sites[i, NOISE], model.noise[a]
        for lane in range(n):
            out[lane] = variance + max(noise + known[lane], JITTER * variance)
        _subtract_products(out, matrix[row:], matrix[row:], i)
        for lane in range(n):
            out[lane] = 1 / np.sqrt(max(out[lane], JITTER * variance))


@compiled_helper
def _solve_back(matrix: Floats, vector: Floats, size: int, n: int) -> None:
    for i in range(size - 1, -1, -1):
        row, done = i * (i + 1) // 2, vector[i]
        for lane in range(n):
            done[lane] *= matrix[row + i, lane]
        for j in range(i):
            entry, out = matrix[row + j], vector[j]
            for lane in range(n):
                out[lane] -= entry[lane] * done[lane]


@compiled_helper
def _score(
    model: Components, variables: Integers, scratch: Scratch, scores: Floats, start: int, n: int
) -> None:
    """Add ``Σ G ∘ ∂C`` to the scores, where ``G = (u wᵀ + v aᵀ) / 2`` (see docs/nnrcm.md)."""
    a, w, u, v = scratch.solved[0], scratch.solved[1], scratch.solved[2], scratch.solved[3]
    pull, squared, weights = scratch.spare[0, :n], scratch.spare[1, :n], scratch.spare[2, :n]
    n_components, q = len(model.weights), len(model.noise)
    for i in range(len(variables)):
        for j in range(i + 1):
            first, second, half = variables[i], variables[j], 0.5 if i == j else 1.0
            for lane in range(n):
                pull[lane] = half * (u[i, lane] * w[j, lane] + v[i, lane] * a[j, lane])
            if i == j:
                out = scores[first, start:]
                for lane in range(n):
                    out[lane] += pull[lane]
                continue
            for k in range(n_components):
                if not model.active[k, first, second]:
                    continue
                at, weight = q + k * (q * q + N_SHAPE_SCORES), model.weights[k, first, second]
                values, slopes = (
                    scratch.shapes[i * (i + 1) // 2 + j, k, 0],
                    scratch.shapes[i * (i + 1) // 2 + j, k, 1],
                )
                out = scores[at + first * q + second, start:]
                for lane in range(n):
                    out[lane] += pull[lane] * values[lane]
                    weights[lane] = weight * pull[lane]
                for axis in range(4):
                    one, other = axis % 3, axis if axis < 3 else 1
                    if model.metrics[k, other] == 0:
                        continue
                    out, here, there = (
                        scores[at + q * q + axis, start:],
                        scratch.sites[i],
                        scratch.sites[j],
                    )
                    for lane in range(n):
                        product = (here[one, lane] - there[one, lane]) * (
                            here[other, lane] - there[other, lane]
                        )
                        out[lane] += weights[lane] * slopes[lane] * product
                if model.nu_tables.shape[1]:
                    _scaled_distances(scratch.sites, i, j, model.metrics[k], squared)
                    add_correlations(
                        model.nu_tables[k],
                        squared,
                        weights,
                        scores[at + q * q + 4, start : start + n],
                    )


@compiled_in_place
def krige(
    model: Components, variables: Integers, sites: Floats, neighbors: Integers, own: Floats,
    df: float, scratch: Scratch, results: Floats, weights: Floats, factors: Floats, scores: Floats,
) -> None:  # fmt: skip
    """Fill in ``results``: each place's kriging error, kriging variance, Q and neighbour count.

    The error is for the first value, and Q the mean over any others. The other outputs may be
    empty. ``weights`` gets the kriging weights or, beside ``scores``, the log density's
    derivatives in the neighbours' values and its own. ``factors`` gets the neighbours' factor.
    """
    m, n_others, matrix = neighbors.shape[1], sites.shape[1] - VALUE - 1, scratch.matrix
    a, w, u, v = scratch.solved[0], scratch.solved[1], scratch.solved[2], scratch.solved[3]
    last = m * (m + 1) // 2
    for start in range(0, len(own), matrix.shape[1]):
        n = min(matrix.shape[1], len(own) - start)
        errors, variances = results[0, start : start + n], results[1, start : start + n]
        quadratics, counts = results[2, start : start + n], results[3, start : start + n]
        for lane in range(n):
            quadratics[lane] = counts[lane] = 0.0
            for i in range(m):
                index = neighbors[start + lane, i]
                for feature in range(sites.shape[1]):
                    scratch.sites[i, feature, lane] = sites[index, feature] if index >= 0 else 0.0
                if index < 0:
                    scratch.sites[i, 0, lane] = 1e40 * (i + 1)
                counts[lane] += index >= 0
            for feature in range(sites.shape[1]):
                scratch.sites[m, feature, lane] = own[start + lane, feature]
        _factor(model, variables, scratch, n)

        for feature in range(sites.shape[1] - 1, VALUE - 1, -1):
            share = (feature > VALUE) / n_others if n_others else 1.0
            for i in range(m + 1):
                row, out = i * (i + 1) // 2, a[i, :n]
                for lane in range(n):
                    out[lane] = scratch.sites[i, feature, lane]
                _subtract_products(out, matrix[row:], a, i)
                for lane in range(n if i < m else 0):
                    out[lane] *= matrix[row + i, lane]
                    quadratics[lane] += share * out[lane] * out[lane]
        for lane in range(n):
            errors[lane], variances[lane] = a[m, lane], 1 / matrix[last + m, lane] ** 2
        for lane in range(n if len(factors) else 0):
            for entry in range(last):
                factors[start + lane, entry] = matrix[entry, lane]
        if len(weights) == 0:
            continue

        for i in range(m + 1):
            for lane in range(n):
                w[i, lane] = -matrix[last + i, lane] if i < m else 1.0
        _solve_back(matrix, w, m, n)
        if len(scores):
            _solve_back(matrix, a, m, n)
            by_error, by_variance, by_quadratic = (
                scratch.spare[3],
                scratch.spare[4],
                scratch.spare[5],
            )
            for lane in range(n):
                before, ratio = df - 2 + quadratics[lane], errors[lane] / variances[lane]
                share = (df + counts[lane] + 1) / (before + errors[lane] * ratio)
                by_error[lane], by_variance[lane] = (
                    -share * ratio,
                    share * ratio * ratio - 1 / variances[lane],
                )
                by_quadratic[lane], a[m, lane] = (df + counts[lane]) / before - share, 0.0
            for i in range(m + 1):
                for lane in range(n):
                    u[i, lane] = by_variance[lane] * w[i, lane] - by_error[lane] * a[i, lane]
                    v[i, lane] = -by_error[lane] * w[i, lane] - by_quadratic[lane] * a[i, lane]
            _score(model, variables, scratch, scores, start, n)
        negated = v if len(scores) else w
        for lane in range(n):
            for i in range(weights.shape[1]):
                weights[start + lane, i] = -negated[i, lane]
