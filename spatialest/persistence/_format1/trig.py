"""Format 1's trig classes: each path, with its tag and the changes to its fields."""

import numpy as np

from spatialest.persistence._change import Change, Fields
from spatialest.persistence._registry import definition_of


def _ignore_roughness(curve: Fields) -> None:
    curve["exponents"] = np.zeros(len(curve["distances"]))
    curve["roughness_limits"] = np.zeros(2)


def _depend_on_nearest_distance(model: Fields) -> None:
    min_distance = float(model["error_curve"].distances[0])
    model["distance"] = definition_of("trig.data_distance")(model["tree"], 1, min_distance)
    model["roughness"] = model["surface"].constant(model["surface"].tiles, 0.0)


CLASSES = {
    "trig._combine.Combination": Change("trig.combination"),
    "trig._fitting.Fitted": Change(
        "trig.model",
        renamed={"level": "intercept", "curve": "error_curve"},
        convert=_depend_on_nearest_distance,
        dropped=["tree"],
    ),
    "trig._surface.Surface": Change("trig.surface", added={"patches": ()}),
    "trig._tiles.Chart": Change("trig.chart"),
    "trig._tiles.Tile": Change("trig.tile", renamed={"centre": "center", "flat": "fade_start"}),
    "trig._uncertainty.ErrorCurve": Change(
        "trig.error_curve", added={"df": np.inf}, convert=_ignore_roughness
    ),
    "trig.estimator.TrigInterpolator": Change("TrigInterpolator"),
}
