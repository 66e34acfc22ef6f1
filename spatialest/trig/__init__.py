"""Multistage trigonometric interpolation."""

from spatialest.trig._combine import combine

__all__ = ["combine"]
