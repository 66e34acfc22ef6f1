"""Statistical downscaling with the basis graphical lasso (Ekanayaka, Kang, Kalmus and Braverman).

The paper has two processes on the fine grid. Process 1 is the observations. Process 2 is the
standard downscaling: the observed climatology plus the coarse model's interpolated anomalies. A
moving mean is taken from both, and what remains of process 1 is predicted from what remains of
process 2. The code calls these remainders ``targets`` and ``predictors``. The *weather* is the
coarse model's anomaly less its moving mean, and a *level* is one EOF.

The modules, in reading order:

``estimator``, ``_settings``
    The scikit-learn estimator, its checked arguments, and the variants that "auto" compares.
``_series``, ``_layout``, ``_training_data``
    Arrays, DataFrames and DataArrays become tables with a row a time and a column a cell.
``_calendar``, ``_climatology``, ``_interpolation``
    The standard downscaling (appendix A) and the moving mean (section 3.2).
``_subspace``, ``_products``
    Short coordinates for the fine fields, in which all the fitting is done, and the large matrix
    products that lead to them.
``_coupling``, ``_graphical_lasso``
    The prediction of process 1 from process 2: the paper's model, and a ridge regression.
``_selection``
    The choice among variants, by cross-validation over years.
``_errors``, ``_leverage``
    The variances and the spatial patterns of the errors.
``_regression``, ``_model``
    The chosen variant fitted to all years, and what predicts.
``_free_running``, ``_quantile_mapping``
    What replaces that regression when the model's days are not the observed days.
``_fitting``
    The steps of a fit, and the choice between the two.

`BGLDownscaler.fit` calls `read_training_data` and then `_fitting.fit`. That builds a `Subspace` and
has `select_variant` choose a variant. `fit_regression` then returns a `BGLModel`, unless the daily
coarse weather explained next to nothing, when `fit_free_running` returns a `FreeRunningModel`. The
error variances of both come from the held-out years.
"""

from spatialest._utils.lazy import lazy_attributes

# This makes `estimator` an attribute, which is imported on first access.
__getattr__, __dir__ = lazy_attributes(__name__)
