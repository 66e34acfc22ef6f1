"""Predictive distributions and joint draws (section 2.2.2), from either model.

In reading order: `_data` holds the values that predictions condition on, and `_model` gives each
target's Student-t, as a `_conditional`. For that, `_patches` lets nearby targets share neighbours,
`_patch_kriging` kriges them, `_roughness` refines the scale and `_tails` the degrees of freedom.
`_sampling` draws jointly.
"""

from spatialest.nnrcm.prediction._data import ConditioningData
from spatialest.nnrcm.prediction._model import NNRCMModel
from spatialest.nnrcm.prediction._sampling import sample_jointly

__all__ = ["ConditioningData", "NNRCMModel", "sample_jointly"]
