"""The choices that `spatialest.fill` and the command share."""

from dataclasses import dataclass
from typing import Any

from sklearn.base import clone

from spatialest._estimation.wrappers import final_estimator
from spatialest._utils.choices import CLOUD_CHOICES, METHOD_CHOICES, OUTLIER_CHOICES
from spatialest.executors import Executor
from spatialest.io._covariates import Covariate
from spatialest.mra.estimator import MRAGaussianProcess
from spatialest.nnrcm.estimator import NNRCMRegressor
from spatialest.trig.estimator import TrigInterpolator
from spatialest.validation import check_choice, check_flag
from spatialest.warping._warpings import check_bounds, check_warping

METHODS = {"mra": MRAGaussianProcess, "nnrcm": NNRCMRegressor, "trig": TrigInterpolator}


@dataclass(frozen=True)
class FillOptions:
    """See `spatialest.fill`. ``executor`` is None on one machine."""

    estimator: Any = None
    method: str | None = None
    nonstationary: bool = False
    land: bool | None = None
    clouds: str = "auto"
    validate: bool = False
    include_noise: bool = False
    executor: Executor | None = None
    verbose: bool = False
    covariates: tuple[Covariate, ...] = ()
    warping: Any = None
    bounds: Any = None
    outliers: str | None = None

    def __post_init__(self) -> None:
        check_choice(self.method, "method", (None, *METHOD_CHOICES))
        check_choice(self.land, "land", (None, True, False))
        check_choice(self.clouds, "clouds", CLOUD_CHOICES)
        check_choice(self.outliers, "outliers", (None, *OUTLIER_CHOICES))
        check_bounds(self.bounds)
        if self.warping != "none":
            check_warping(self.warping)
        if self.outliers == "drop" and self.method == "trig":
            raise ValueError("--outliers belongs to --method mra or nnrcm. Leave it out.")
        for name in ("nonstationary", "validate", "include_noise"):
            check_flag(getattr(self, name), name)
        if self.method not in (None, "mra") and (self.nonstationary or self.executor):
            raise ValueError("--nonstationary and --mpi belong to --method mra. Leave them out.")
        if self.estimator is None:
            return
        if self.method or self.nonstationary:
            raise ValueError("Give an estimator, or method and nonstationary, not both.")
        inner = final_estimator(getattr(self.estimator, "estimator", self.estimator))
        if not hasattr(inner, "predict_distribution"):
            raise TypeError(
                f"estimator must be one of spatialest's, or a pipeline or search around one, not "
                f"{self.estimator!r}."
            )

    def new_estimator(self) -> Any:
        """Return an unfitted estimator, which the caller may change."""
        if self.estimator is not None:
            return clone(self.estimator)
        estimator = METHODS[self.method or "mra"](verbose=int(self.verbose))
        if isinstance(estimator, MRAGaussianProcess):
            estimator.set_params(
                nonstationary=self.nonstationary,
                barriers="land" if self.land else None,
                executor=self.executor,
            )
        return estimator
