"""The base classes of the estimators, and their default score."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from spatialest._utils.arrays import TINY
from spatialest._utils.typing import Floats
from spatialest.geometry._barriers import Mask
from spatialest.persistence import decode, encode
from spatialest.validation import Columns, check_table, check_values, require_observations


class StoredEstimator(BaseEstimator):
    """Base class of every estimator that can be saved.

    A subclass keeps what its predictions need in ``_fitted``, and is fitted once that exists.
    """

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __getstate__(self) -> dict[str, Any]:
        """Return what `spatialest.save` writes, beside any of the user's own objects.

        A pickle therefore survives the same changes to private classes as a saved file does.
        """
        foreign: list[Any] = []
        document, arrays = encode(self, foreign)
        return {"document": document, "arrays": arrays, "foreign": foreign}

    def __setstate__(self, state: dict[str, Any]) -> None:
        model = decode(state["document"], state["arrays"], state["foreign"], type(self))
        self.__dict__.update(vars(model))


class Regressor(RegressorMixin, StoredEstimator):
    """Base class of the estimators that predict ``y`` from ``X``."""

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination, R², over the observed entries of ``y``.

        Parameters
        ----------
        X : array-like
            As for ``predict``.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The true values. Those that are NaN or masked are left out.
        sample_weight : array-like of shape (n_samples,), optional
            A weight for each row.

        Returns
        -------
        float
            R², averaged over the columns of ``y``. The best is 1, and the mean of ``y`` scores 0.
        """
        return mean_r2(self._align_y(X, y), self.predict(X), sample_weight)

    def _align_y(self, X: Any, y: Any) -> Any:
        """Return ``y`` laid out as the predictions for ``X`` are. Override it to match labels."""
        return y


def mean_r2(y: Any, predicted: Any, sample_weight: Any) -> float:
    """Return `sklearn.metrics.r2_score`, but with each column's missing values left out."""
    n_rows = len(predicted)
    values = check_values(y, n_rows, multi_output=True).reshape(n_rows, -1)
    predicted = np.reshape(np.asarray(predicted), (n_rows, -1))
    if values.shape != predicted.shape:
        raise ValueError(
            f"y has {values.shape[1]} columns, but the model predicts {predicted.shape[1]}."
        )
    observed = ~np.isnan(values - predicted)
    require_observations(int(observed.sum()))
    row_weights: Floats = np.ones(n_rows)
    if sample_weight is not None:
        row_weights = check_values(sample_weight, n_rows, "sample_weight")

    scored = observed.sum(axis=0) > 1  # R² is not defined for a single value.
    if not scored.any():
        return np.nan
    weights = np.where(observed, row_weights[:, None], 0.0)[:, scored]
    values = np.nan_to_num(values[:, scored])
    predicted = np.nan_to_num(predicted[:, scored])

    means = np.sum(weights * values, axis=0) / np.maximum(weights.sum(axis=0), TINY)
    residual_squares = np.sum(weights * (values - predicted) ** 2, axis=0)
    total_squares = np.sum(weights * (values - means) ** 2, axis=0)
    # As in scikit-learn, a constant column scores 1 if it is predicted exactly, and else 0.
    scores = np.where(residual_squares == 0, 1.0, 0.0)
    varies = total_squares > 0
    scores[varies] = 1 - residual_squares[varies] / total_squares[varies]
    return float(scores.mean())


class PointRegressor(Regressor):
    """Base class of the estimators whose ``X`` has a row for each place.

    ``fit`` sets ``_columns``, the roles of the columns of ``X``, and may set ``_barriers``.
    """

    # Known errors belong to their rows, so metadata routing passes them on without being asked.
    __metadata_request__fit: ClassVar = {"noise_variance": True}
    _columns: Columns
    _barriers: Mask | None = None

    def set_params(self, **params: Any) -> Self:
        """Set the estimator's parameters.

        Parameters
        ----------
        **params
            New values by name. While ``kernel`` is None, nested names such as ``kernel__nu``
            apply to a new ``Matern()``, so that a search can tune them.

        Returns
        -------
        self
        """
        lacks_kernel = hasattr(self, "kernel") and params.get("kernel", self.kernel) is None
        if lacks_kernel and any(name.startswith("kernel__") for name in params):
            from spatialest.kernels import Matern  # Estimators without a kernel need no numba.

            params["kernel"] = Matern()
        return super().set_params(**params)

    def _output_axis(self) -> dict[str, Any]:
        """Return ``{name: labels}`` of the predictions' second axis, or ``{}`` without one."""
        return {}

    def _check_targets(self, X: Any, *, allow_empty: bool = False) -> tuple[Floats, Floats]:
        """Return the points and the covariates to predict at."""
        check_is_fitted(self)
        table = check_table(self, X, reset=False, allow_empty=allow_empty)
        return self._columns.split(table)
