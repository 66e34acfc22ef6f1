"""The multi-resolution approximation of a Gaussian process, and its options objects."""

from spatialest.mra._options import LocalFits, Split

__all__ = ["LocalFits", "Split"]
