"""Covariance functions. They add with ``+``, and their arguments are tunable (``kernel__nu``)."""

from spatialest.kernels._kernel import Kernel, Sum
from spatialest.kernels._matern import Matern

__all__ = ["Kernel", "Matern", "Sum"]
