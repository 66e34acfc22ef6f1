"""Estimators that turn massive, gappy spatial data into complete fields with uncertainty."""

from typing import TYPE_CHECKING

from spatialest._pickled_paths import restore_pickled_paths
from spatialest._utils.lazy import lazy_attributes
from spatialest._version import __version__

# Each name is imported on first access, so that a program pays only for what it uses.
if TYPE_CHECKING:
    from spatialest import (
        datasets,
        distributions,
        executors,
        io,
        kernels,
        metrics,
        model_selection,
        mra,
        neighbors,
        plot,
        sandwich,
        trig,
    )
    from spatialest.bgl.estimator import BGLDownscaler
    from spatialest.filling import fill, predict_grid
    from spatialest.mra.estimator import MRAGaussianProcess
    from spatialest.nnrcm.estimator import NNRCMRegressor
    from spatialest.persistence import load, save
    from spatialest.sandwich.estimator import SandwichSmoother
    from spatialest.stack.estimator import StackImputer
    from spatialest.trig.estimator import TrigInterpolator
    from spatialest.warping.estimator import WarpedRegressor
else:
    __getattr__, __dir__ = lazy_attributes(
        __name__,
        {
            "BGLDownscaler": "bgl.estimator",
            "MRAGaussianProcess": "mra.estimator",
            "NNRCMRegressor": "nnrcm.estimator",
            "SandwichSmoother": "sandwich.estimator",
            "StackImputer": "stack.estimator",
            "TrigInterpolator": "trig.estimator",
            "WarpedRegressor": "warping.estimator",
            "fill": "filling",
            "load": "persistence",
            "predict_grid": "filling",
            "save": "persistence",
        },
    )

__all__ = [
    "BGLDownscaler",
    "MRAGaussianProcess",
    "NNRCMRegressor",
    "SandwichSmoother",
    "StackImputer",
    "TrigInterpolator",
    "WarpedRegressor",
    "__version__",
    "datasets",
    "distributions",
    "executors",
    "fill",
    "io",
    "kernels",
    "load",
    "metrics",
    "model_selection",
    "mra",
    "neighbors",
    "plot",
    "predict_grid",
    "sandwich",
    "save",
    "trig",
]

restore_pickled_paths()
