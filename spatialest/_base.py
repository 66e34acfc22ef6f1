"""What the estimators that predict at places share."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from spatialest._barriers import Mask
from spatialest._typing import Floats
from spatialest.kernels import Matern
from spatialest.validation import Columns, check_table, check_values, require_observations


class PointRegressor(RegressorMixin, BaseEstimator):
    """Base class of estimators whose ``X`` has one row a place."""

    # Known errors belong to their rows, so routing passes them on without being asked.
    __metadata_request__fit: ClassVar = {"noise_variance": True}
    _columns: Columns
    _barriers: Mask | None = None

    def set_params(self, **params: Any) -> Self:
        """Set parameters. ``kernel__nu`` and the like, with no kernel, apply to ``Matern()``."""
        kernel = params.get("kernel", getattr(self, "kernel", False))
        if kernel is None and any(name.startswith("kernel__") for name in params):
            params["kernel"] = Matern()
        return super().set_params(**params)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R² over the rows where ``y`` is observed."""
        predicted = self.predict(X)
        values = check_values(y, len(predicted))
        observed = ~np.isnan(values)
        require_observations(int(observed.sum()))
        if sample_weight is not None:
            sample_weight = check_values(sample_weight, len(values), "sample_weight")[observed]
        return float(r2_score(values[observed], predicted[observed], sample_weight=sample_weight))

    def _check_targets(self, X: Any, *, allow_empty: bool = False) -> tuple[Floats, Floats]:
        """Return the points and covariates to predict at."""
        check_is_fitted(self)
        return self._columns.split(check_table(self, X, reset=False, allow_empty=allow_empty))
