"""`StackImputer` lives in `spatialest.stack.estimator`."""

from spatialest.stack.estimator import StackImputer

__all__ = ["StackImputer"]
