"""Find gross outliers, and warn of them or drop them: the ``outliers`` argument.

`leave_one_out` gives the largest standardised residuals, z₁ ≥ z₂ ≥ ... In real data these have a
heavy tail, so size alone does not make an outlier. In a tail that falls as a power, the spacings

    s_k = k log(z_k / z_(k+1))

are independent and exponential, with a mean that the following spacings estimate. The k largest
are outliers if s_k is far above that mean, so that they stand apart from the data's own tail. This
is the trimmed Hill test of Bhattacharya, Kallitsis and Stoev (2019).
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spatialest._estimation.leave_one_out import largest_residuals
from spatialest._utils.typing import Booleans, Floats, Gather
from spatialest.geometry import Geometry
from spatialest.validation import Rows, check_choice, check_values

# The constants are judgements.
# No smaller residual is gross, and outliers are at least this many times the largest other.
_MIN_RESIDUAL = 8.0
_MIN_GAP = 1.5
# The spacings that estimate the mean. Small data has fewer in its tail.
_N_TAIL_SPACINGS = 20
_TAIL_FRACTION = 0.1
_MIN_TAIL_SPACINGS = 6
# The least mean: that of Student's t with 5 degrees of freedom.
_MIN_MEAN_SPACING = 0.2
# s_k must exceed this plus 2 log k, times the mean. Over all k, chance does that once in 700.
_SPACING_THRESHOLD = 7.0
_N_NAMED_ROWS = 10


def _least_outlying_size(sizes: Floats) -> float:
    """Return the smallest of the residuals that stand apart from the rest, or infinity."""
    z = np.sort(sizes[sizes > 0])[::-1]
    if len(z) < 2:
        return np.inf
    n_tail = min(_N_TAIL_SPACINGS, max(int(_TAIL_FRACTION * len(z)), _MIN_TAIL_SPACINGS))
    ranks = np.arange(1, len(z))
    gaps = z[:-1] / z[1:]
    spacings = ranks * np.log(gaps)
    for index in np.flatnonzero((z[:-1] > _MIN_RESIDUAL) & (gaps > _MIN_GAP))[::-1]:
        following = spacings[index + 1 : index + 1 + n_tail]
        if len(following) < n_tail:
            continue
        mean = max(following.mean(), _MIN_MEAN_SPACING)
        if spacings[index] > mean * (_SPACING_THRESHOLD + 2 * np.log(ranks[index])):
            return float(z[index])
    return np.inf


def _find_outliers(rows: Rows, geometry: Geometry, gather: Gather | None) -> Booleans:
    """Return which values are gross outliers, with a column for each variable."""
    values = rows.values if rows.values.ndim == 2 else rows.values[:, None]
    is_outlier = np.zeros(values.shape, dtype=bool)
    for variable, column in enumerate(values.T):
        known_noise = rows.known_noise[:, variable : variable + 1]
        single = replace(rows, values=column, known_noise=known_noise)
        observed = np.flatnonzero(~np.isnan(column))
        if len(observed) < len(single):
            single = single[observed]
        residuals = largest_residuals(single, geometry)
        sizes = residuals.sizes if gather is None else np.concatenate(gather(residuals.sizes))
        is_gross = residuals.is_alone & (residuals.sizes >= _least_outlying_size(sizes))
        is_outlier[observed[residuals.rows[is_gross]], variable] = True
    return is_outlier


def _message(y: Floats, is_outlier: Booleans, index: Any) -> str:
    """Return a warning that names the first outliers. Both arrays have a column a variable."""
    entries = np.argwhere(is_outlier)
    names = []
    for row, column in entries[:_N_NAMED_ROWS]:
        place = f"row {row}"
        if isinstance(index, pd.Index) and not index.equals(pd.RangeIndex(len(y))):
            place += f" (index {index[row]})"
        if y.shape[1] > 1:
            place += f", column {column}"
        names.append(f"{y[row, column]:g} in {place}")
    if len(entries) > len(names):
        names.append(f"and {len(entries) - len(names):,} more")
    return (
        f"y has values far from all their neighbours: {'; '.join(names)}. outlier_mask_ marks "
        "them. If they are errors, correct them or use outliers='drop'; if they are real, use "
        "outliers='keep'."
    )


def screen_outliers(
    policy: Any, rows: Rows, y: Any, geometry: Geometry, gather: Gather | None = None
) -> tuple[Rows, Booleans]:
    """Return the rows to fit, and which entries of ``y`` are gross outliers.

    Call it directly from ``fit``, so that the warning points at the user's line.

    Parameters
    ----------
    policy : {"warn", "drop", "keep"}
        The estimator's ``outliers`` argument. "keep" looks for none.
    rows : Rows
        What `check_observations` returned.
    y : array-like
        What it was given.
    geometry : Geometry
        The surface that the rows lie on.
    gather : callable, optional
        If ranks hold different rows, a pool's ``gather``. Each rank compares its rows with one
        another, and all apply one threshold.

    Returns
    -------
    rows : Rows
        Without the outliers if the policy is "drop", and otherwise as they were.
    mask : ndarray of bool, of shape (n_rows,) or (n_rows, n_variables)
        It has a row for each of ``y``, observed or not.
    """
    check_choice(policy, "outliers", ("warn", "drop", "keep"))
    all_values = check_values(y, len(np.asarray(y)), multi_output=True)
    if all_values.ndim == 1:
        all_values = all_values[:, None]
    mask = np.zeros(all_values.shape, dtype=bool)
    shaped_mask = mask if rows.values.ndim == 2 else mask[:, 0]
    if policy == "keep":
        return rows, shaped_mask

    is_outlier = _find_outliers(rows, geometry, gather)
    if not is_outlier.any():
        return rows, shaped_mask
    mask[~np.isnan(all_values).all(axis=1)] = is_outlier
    if policy == "warn":
        warnings.warn(_message(all_values, mask, getattr(y, "index", None)), stacklevel=3)
        return rows, shaped_mask
    values = np.where(is_outlier.reshape(rows.values.shape), np.nan, rows.values)
    has_value = ~np.isnan(values).reshape(len(rows), -1).all(axis=1)
    return replace(rows, values=values)[has_value], shaped_mask
