"""Estimators that turn massive, gappy spatial data into complete fields with uncertainty."""

from spatialest import (
    datasets,
    distributions,
    executors,
    io,
    kernels,
    metrics,
    model_selection,
    mra,
    plot,
)
from spatialest._gridding import predict_grid
from spatialest._version import __version__
from spatialest.mra.estimator import MRAGaussianProcess

__all__ = [
    "MRAGaussianProcess",
    "__version__",
    "datasets",
    "distributions",
    "executors",
    "io",
    "kernels",
    "metrics",
    "model_selection",
    "mra",
    "plot",
    "predict_grid",
]
