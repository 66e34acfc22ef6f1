"""Check `StackImputer`'s arguments, and start its workers."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from sklearn.base import clone

from spatialest._estimation.wrappers import has_uncertainty, set_where_present
from spatialest.executors._base import WorkerPool
from spatialest.executors._joblib import check_executor
from spatialest.geometry import Geometry
from spatialest.validation import check_count, draw_seed
from spatialest.warping._warpings import Bounds, check_bounds, check_warping


@dataclass(frozen=True)
class StackSettings:
    """The checked arguments, which are the same on every rank. None leaves a choice to the data."""

    estimator: Any
    n_patterns: int | None
    warping: str | float | None
    bounds: Bounds
    seed: int
    verbose: bool

    def on(self, geometry: Geometry) -> "StackSettings":
        """Return the settings, with an estimator that is ready to krige days side by side."""
        if self.estimator is None:
            return self
        estimator = clone(self.estimator)
        set_where_present(estimator, "geometry", "sphere" if geometry.is_sphere else "plane")
        set_where_present(estimator, "n_jobs", 1)
        set_where_present(estimator, "verbose", False)
        set_where_present(estimator, "outliers", "keep")  # Its rows would mean nothing to the user.
        return replace(self, estimator=estimator)


def _predicts_deviations(estimator: Any) -> bool:
    # A search or a target transformer does not show what it wraps until it is fitted.
    wrapped = getattr(estimator, "estimator", getattr(estimator, "regressor", None))
    if wrapped is not None:
        return _predicts_deviations(wrapped)
    return hasattr(estimator, "predict") and has_uncertainty(estimator)


@contextmanager
def start_workers(imputer: Any) -> Iterator[tuple[StackSettings, WorkerPool]]:
    """Yield the imputer's settings and workers."""
    n_patterns = None
    if not (isinstance(imputer.n_patterns, str) and imputer.n_patterns == "auto"):
        n_patterns = check_count(imputer.n_patterns, "n_patterns", least=0)
    estimator = imputer.estimator
    if estimator is not None and not _predicts_deviations(estimator):
        raise TypeError(f"estimator must predict standard deviations, which {estimator!r} cannot.")
    executor = check_executor(imputer.executor)
    if executor.sharded:
        raise ValueError("Every rank needs the whole stack. Give MPIExecutor(sharded=False).")
    warping = check_warping(imputer.warping)
    bounds = check_bounds(imputer.bounds)
    with executor.start(imputer.n_jobs) as pool:
        seed = pool.gather(draw_seed(imputer.random_state))[0]
        yield (
            StackSettings(estimator, n_patterns, warping, bounds, seed, bool(imputer.verbose)),
            pool,
        )
