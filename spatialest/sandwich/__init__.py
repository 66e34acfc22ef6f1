"""The sandwich smoother for rectilinear arrays, and the spatial difference penalty."""

from spatialest.sandwich._array import SmoothedArray, smooth_array
from spatialest.sandwich._knots import difference_matrix

__all__ = ["SmoothedArray", "difference_matrix", "smooth_array"]
