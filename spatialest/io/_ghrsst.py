"""The variables that accompany a temperature in GHRSST's L2P and L3 files.

The rules are those of the GHRSST Data Specification (GDS) 2, in its chapter on L2P products.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spatialest._utils.choices import DEFAULT_QUALITY
from spatialest._utils.typing import Floats
from spatialest.io._scene import Scene

GHRSST_NAMES = ("sea_surface_temperature", "analysed_sst")
FLAGS_NAME = "l2p_flags"
_LAND_BIT = 1 << 1
_ICE_BIT = 1 << 2

# Returns the named variable at each of the scene's places, or None if there is no such variable.
Companions = Callable[[str], Floats | None]


def _usable(scene: Scene, companions: Companions, min_quality: int | None, source: str) -> Scene:
    """Return the scene without its pixels of low quality, on land or on ice."""
    y = scene.y.copy()
    quality = companions("quality_level")
    if quality is not None:
        least = DEFAULT_QUALITY if min_quality is None else min_quality
        y[np.nan_to_num(quality) < least] = np.nan
    elif min_quality:
        warnings.warn(
            f"{source} has no quality_level, so the minimum quality removes nothing.", stacklevel=2
        )
    flags = companions(FLAGS_NAME)
    if flags is not None:
        unwanted = _LAND_BIT if "sea_ice" in scene.name else _LAND_BIT | _ICE_BIT
        y[np.nan_to_num(flags).astype(np.int64) & unwanted > 0] = np.nan
    return replace(scene, y=y, has_quality_flags=quality is not None)


def _with_typical(values: Floats | None, y: Floats) -> Floats | None:
    """Return the values with their median where they are missing, or None if no pixel has one."""
    if values is None:
        return None
    known = values[~np.isnan(values) & ~np.isnan(y)]
    if not len(known):
        return None
    return np.where(np.isnan(values), np.median(known), values)


def apply_companions(
    scene: Scene, companions: Companions, min_quality: int | None, debias: bool, source: str
) -> Scene:
    """Return the scene as its quality levels, flags and error statistics (SSES) describe it."""
    scene = _usable(scene, companions, min_quality, source)
    bias = None
    if scene.name == "sea_surface_temperature":  # The error statistics describe no other.
        deviation = _with_typical(companions("sses_standard_deviation"), scene.y)
        if deviation is not None:
            scene = replace(scene, noise_variance=deviation**2)
        if debias:
            bias = _with_typical(companions("sses_bias"), scene.y)
    if bias is not None:
        return replace(scene, y=scene.y - bias)
    if debias:
        warnings.warn(
            f"{source} has no sses_bias for {scene.name}, so no bias is removed.", stacklevel=2
        )
    return scene
