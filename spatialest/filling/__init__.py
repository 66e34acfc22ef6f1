"""From gappy data to complete maps."""

from typing import TYPE_CHECKING

from spatialest._utils.lazy import lazy_attributes

if TYPE_CHECKING:
    from spatialest.filling._fill import fill
    from spatialest.filling._predict_grid import predict_grid
    from spatialest.stack.estimator import StackImputer
else:
    __getattr__, __dir__ = lazy_attributes(
        __name__,
        {"StackImputer": "stack.estimator", "fill": "_fill", "predict_grid": "_predict_grid"},
    )

__all__ = ["StackImputer", "fill", "predict_grid"]
