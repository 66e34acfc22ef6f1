"""The multi-resolution approximation of a Gaussian process."""
