"""Reach the estimator inside pipelines, searches and target transformers.

scikit-learn's meta-estimators pass on ``predict``, but not ``predict_distribution``.
"""

from inspect import signature
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline

from spatialest._utils.typing import Floats
from spatialest.distributions import Distribution, Normal, Samples

# The quantiles that stand for a distribution after a nonlinear transform. By judgement: they
# leave ten beyond each end of a 95% interval, and take 3 kB a prediction.
_N_QUANTILES = 400
# A transform counts as affine if it keeps so many equally spaced values, across this central
# interval, equally spaced to this tolerance. By judgement; the tolerance only allows for rounding.
_AFFINE_TEST_SIZE = 9
_AFFINE_TEST_LEVEL = 0.999
_AFFINE_RTOL = 1e-8


def _wrapped_estimator(model: Any) -> Any:
    """Return the fitted estimator one level inside ``model``, or None if it wraps none."""
    if isinstance(model, Pipeline):
        return model[-1]
    if isinstance(model, TransformedTargetRegressor):
        return model.regressor_
    if hasattr(model, "warping_"):
        return model.estimator_
    return getattr(model, "best_estimator_", None)


def final_estimator(model: Any) -> Any:
    """Return the innermost estimator, which may be ``model`` itself."""
    wrapped = _wrapped_estimator(model)
    return model if wrapped is None else final_estimator(wrapped)


def input_transformers(model: Any) -> list[Any]:
    """Return the steps that ``X`` passes through before the final estimator, in order."""
    wrapped = _wrapped_estimator(model)
    if wrapped is None:
        return []
    transformers = []
    if isinstance(model, Pipeline):
        transformers = [step for _, step in model.steps[:-1] if step not in (None, "passthrough")]
    return transformers + input_transformers(wrapped)


def set_where_present(estimator: Any, name: str, value: Any) -> None:
    """Set a parameter on the estimator and on those inside it."""
    for key in estimator.get_params():
        if key.rpartition("__")[2] == name:
            estimator.set_params(**{key: value})


def has_uncertainty(model: Any) -> bool:
    """Return whether `predict_distribution` works on ``model``."""
    final = final_estimator(model)
    if hasattr(final, "predict_distribution"):
        return True
    return "return_std" in signature(final.predict).parameters


def predict_distribution(model: Any, X: Any, **options: Any) -> Distribution:
    """Return the predictive distribution of a fitted model, in the units of the user's ``y``.

    ``options`` go to the final estimator. If that has only ``return_std``, the result is normal.
    """
    if hasattr(model, "predict_distribution"):
        return model.predict_distribution(X, **options)
    wrapped = _wrapped_estimator(model)
    if wrapped is None:
        mean, std = model.predict(X, return_std=True, **options)
        return Normal(mean, std)

    if isinstance(model, Pipeline) and len(model) > 1:
        X = model[:-1].transform(X)
    distribution = predict_distribution(wrapped, X, **options)
    if isinstance(model, TransformedTargetRegressor):
        return _inverse_transform(distribution, model.transformer_)
    return distribution


def _inverse_transform(distribution: Distribution, transformer: Any) -> Distribution:
    """Return the distribution before a target transform: exactly if affine, else by quantiles."""
    shape = np.shape(distribution.mean)
    n_outputs = shape[1] if len(shape) > 1 else 1

    def invert(values: Floats) -> Floats:
        inverted = transformer.inverse_transform(values.reshape(-1, n_outputs))
        return np.reshape(inverted, values.shape)

    lower, upper = distribution.interval(_AFFINE_TEST_LEVEL)
    inputs = np.linspace(lower.min(axis=0), upper.max(axis=0), _AFFINE_TEST_SIZE)
    outputs = invert(inputs)
    span = outputs[-1] - outputs[0]
    equal_step = span / (_AFFINE_TEST_SIZE - 1)
    is_affine = np.allclose(np.diff(outputs, axis=0), equal_step, rtol=_AFFINE_RTOL, atol=0)
    if is_affine and np.all(span != 0):
        slope = span / (inputs[-1] - inputs[0])
        intercept = outputs[0] - slope * inputs[0]
        rescaled = distribution._rescaled(slope, intercept)
        if rescaled is not None:
            return rescaled

    probabilities = (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES
    quantiles = invert(distribution.quantile(probabilities))
    return Samples(np.moveaxis(quantiles, 0, -1))
