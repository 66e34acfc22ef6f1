"""Checked input, as it is handed from an estimator to its numerics."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialest._utils.arrays import CHUNK_SIZE, slices
from spatialest._utils.typing import Floats
from spatialest.persistence import stored


@stored("validation.rows")
@dataclass(frozen=True)
class Rows:
    """Observations, with one row of each array for each. Indexing selects rows of all four.

    Attributes
    ----------
    points : ndarray of shape (n_rows, dimension)
        The places, and then any time, as `Geometry.to_points` returns them.
    covariates : ndarray of shape (n_rows, n_covariates)
        There may be none.
    values : ndarray of shape (n_rows,) or (n_rows, n_variables)
        With several variables, some of a row's values may be NaN.
    known_noise : ndarray of shape (n_rows, n_variables)
        The error variances that the user gave. It has no columns if none were given.

    Examples
    --------
    >>> none = np.empty((3, 0))
    >>> rows = Rows(np.zeros((3, 2)), none, np.array([4.0, 5.0, 6.0]), none)
    >>> Rows.join([rows[2:], rows[:1]]).values
    array([6., 4.])
    """

    points: Floats
    covariates: Floats
    values: Floats
    known_noise: Floats

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: Any) -> "Rows":
        return Rows(
            points=self.points[index],
            covariates=self.covariates[index],
            values=self.values[index],
            known_noise=self.known_noise[index],
        )

    def with_value_columns(self) -> "Rows":
        """Return the rows with 2-D values, also for a single variable."""
        return replace(self, values=self.values.reshape(len(self), -1))

    def subtract_covariates(self, slopes: Floats) -> "Rows":
        """Return the rows without covariates, and with their effect taken from the values."""
        if len(slopes) == 0:
            return self
        values = self.values - self.covariates @ slopes
        return replace(self, covariates=self.covariates[:, :0], values=values)

    def chunks(self, size: int = CHUNK_SIZE) -> Iterator["Rows"]:
        """Yield consecutive views of at most ``size`` rows, to bound a computation's memory."""
        for chunk in slices(len(self), size):
            yield self[chunk]

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        """Return the rows of one or more parts, in order. A single part is not copied."""
        if len(parts) == 1:
            return parts[0]
        return Rows(
            points=np.concatenate([part.points for part in parts]),
            covariates=np.concatenate([part.covariates for part in parts]),
            values=np.concatenate([part.values for part in parts]),
            known_noise=np.concatenate([part.known_noise for part in parts]),
        )
