"""What all pictures share: figures, labels and colour bars."""

from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from spatialest._utils.extras import require

# The colour of cells that have no value.
EMPTY_COLOR = "0.85"
# A panel's width, and the room above and below it for text, in inches.
_PANEL_WIDTH = 5.6
_TEXT_HEIGHT = 1.1
# The share of that width which is left beside the labels and the colour bar.
_DATA_SHARE = 0.75
# A figure's height follows its map's only within these ratios of height to width.
_HEIGHT_RATIO_LIMITS = (0.4, 1.5)


def new_axes(n_panels: int = 1, height_ratio: float = 0.75, n_rows: int = 1) -> Any:
    """Return the axes of a new figure with ``n_panels`` a row. One panel is not put in an array."""
    data_height = _DATA_SHARE * _PANEL_WIDTH * np.clip(height_ratio, *_HEIGHT_RATIO_LIMITS)
    size = (_PANEL_WIDTH * n_panels, (_TEXT_HEIGHT + data_height) * n_rows)
    pyplot = require("matplotlib.pyplot", "plot")
    _, axes = pyplot.subplots(n_rows, n_panels, figsize=size, layout="constrained")
    return axes


def add_colorbar(ax: Any, artist: Any, units: str) -> None:
    """Draw a colour bar that is as high as the map, whatever its aspect."""
    ax.figure.colorbar(artist, cax=ax.inset_axes([1.03, 0, 0.04, 1]), label=plain(units))


def plain(text: Any) -> str:
    """Return text that matplotlib will not read as mathematics, as it might a name from a file."""
    return str(text).replace("$", r"\$")


def length_units(model: Any) -> str:
    """Return what a fitted model's distances are measured in."""
    return "km" if model._columns.geometry.is_sphere else "units of the coordinates"


def chosen_estimator(model: Any) -> Any:
    """Return the estimator inside any search, and inside any pipeline of that one step."""
    model = getattr(model, "best_estimator_", model)
    if isinstance(model, Pipeline) and len(model) == 1:
        return chosen_estimator(model[0])
    return model


def fitted_as(model: Any, *class_names: str) -> Any:
    """Return the fitted estimator, or a search's best, if it is of a class that a picture needs."""
    model = chosen_estimator(model)
    if not any(kind.__name__ in class_names for kind in type(model).__mro__):
        hint = " Give its estimator_." if hasattr(model, "warping_") else ""
        raise TypeError(
            f"This picture is of a fitted {' or '.join(class_names)}, not of a "
            f"{type(model).__name__}.{hint}"
        )
    check_is_fitted(model)
    return model
