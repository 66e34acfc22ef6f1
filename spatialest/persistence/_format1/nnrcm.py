"""Format 1's nnrcm classes: each path, with its tag and the changes to its fields."""

import numpy as np

from spatialest.persistence._change import Change, Fields
from spatialest.persistence._format1.shared import add_outlier_mask


def _add_fourth_axis(fields: Fields) -> None:
    """Give the sites, which had three columns for the point, a fourth of zeros."""
    fields["sites"] = np.insert(fields["sites"], 3, 0.0, axis=1)


def _keep_roughness_rule(fields: Fields) -> None:
    """Add the numbers of format 1's rule, which compared variances with their noise."""
    fields["noise"] = np.zeros_like(fields["median_variances"])
    fields["weight_in_gap"] = 0.4
    fields["min_share_of_all"] = 0.0
    fields["tails"] = None


CLASSES = {
    "nnrcm._cross.Cross": Change("nnrcm.cross_covariance"),
    "nnrcm._effects.Effects": Change("nnrcm.fixed_effects"),
    "nnrcm._graph.Nodes": Change("nnrcm.nodes", renamed={"ruler": "metric"}),
    "nnrcm._predictor.Given": Change(
        "nnrcm.conditioning_data", renamed={"are_draws": "is_latent"}, convert=_add_fourth_axis
    ),
    "nnrcm._predictor.Predictor": Change(
        "nnrcm.model",
        renamed={"given": "data", "cross": "covariance", "trend": "fixed_effects"},
        added={"shares_neighbors": False, "alone": None},
    ),
    "nnrcm._roughness.Roughness": Change(
        "nnrcm.roughness", renamed={"usual": "median_variances"}, convert=_keep_roughness_rule
    ),
    "nnrcm._ruler.Ruler": Change("nnrcm.neighbor_metric", renamed={"shear": "transform"}),
    "nnrcm.estimator.NNRCMRegressor": Change(
        "NNRCMRegressor", added={"time": None, "outliers": "warn"}, convert=add_outlier_mask
    ),
}
