"""Nearest-neighbour Gaussian processes with random covariance matrices."""
