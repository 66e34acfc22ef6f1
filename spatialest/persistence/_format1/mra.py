"""Format 1's mra classes: each path, with its tag and the changes to its fields."""

import math

from spatialest.persistence._change import Change, Fields
from spatialest.persistence._format1.shared import add_outlier_mask


def _add_fitted_attributes(fields: Fields) -> None:
    add_outlier_mask(fields)
    if "_fitted" in fields:
        fields["variance_margin_"] = 1.0


CLASSES = {
    "mra._algebra.Shape": Change("mra.tree_structure", renamed={"bounds": "offsets"}),
    "mra._fitted.Fitted": Change("mra.model", renamed={"_place": "_rank_and_size"}),
    "mra._forest.Forest": Change("mra.distributed_tree", renamed={"layout": "settings"}),
    "mra._likelihood.Solution": Change(
        "mra.solution", renamed={"spread": "covariance_root", "posteriors": "knot_posteriors"}
    ),
    "mra._options.LocalFits": Change("LocalFits"),
    "mra._options.Split": Change("Split"),
    "mra._partition.Cell": Change(
        "mra.region", renamed={"waters": "basins", "plan": "user_split", "sides": "user_sides"}
    ),
    "mra._partition.Layout": Change(
        "mra.tree_settings",
        renamed={"spacing": "knot_spacing"},
        added={"persistent_spacing": math.inf, "shared_spacing": math.inf},
    ),
    "mra._partition.Tree": Change("mra.tree", renamed={"shape": "structure"}),
    "mra._plan.Plan": Change("mra.user_split"),
    "mra._posterior.Posterior": Change("mra.posterior", renamed={"forest": "tree"}),
    "mra._subtree.KnotPosterior": Change(
        "mra.knot_posterior", renamed={"spread": "covariance_root"}
    ),
    "mra._subtree.Process": Change("mra.process"),
    "mra._subtree.Sites": Change("mra.sites"),
    "mra._subtree.Subtree": Change("mra.subtree", added={"deferred_kernel": None}),
    "mra._waters.Outside": Change("mra.basin_rule"),
    "mra._waters.Raster": Change("mra.barrier_raster"),
    "mra._waters.Waters": Change(
        "mra.basins",
        renamed={
            "probe": "cell_size",
            "numbers": "patches",
            "coastal": "is_coastal",
            "own": "is_own",
        },
    ),
    "mra.estimator.MRAGaussianProcess": Change(
        "MRAGaussianProcess",
        added={"time": None, "outliers": "warn"},
        convert=_add_fitted_attributes,
    ),
}
