"""Multistage trigonometric interpolation (Castro et al. 2018).

The field is a trigonometric polynomial, whose degree is raised in stages. Each stage fits what the
one before has missed, and keeps that one's values in the gaps. The modules, in reading order:

    estimator       `TrigInterpolator`, which checks the input and holds the results
    _settings       its checked arguments
    _screening      which rows are used: coarse rows in wide gaps, and no outliers
    _fitting        the steps of a fit
    _neighbors      searches for nearest observations
    _trend          the rows' weights and the covariates' slopes
    _charts         flat coordinates for the plane or the sphere
    _tiles          one period of a polynomial, around the data in a chart
    _regions        the whole domain, and patches over clusters that it cannot resolve
    _region_fits    the regions' fits, each to what those before it have missed
    _multistage     the sequence of stages, on all tiles
    _stage          one stage on one tile: its weights, gap filling and penalty
    _solver         the stage's least squares problem, by conjugate gradients
    _fourier        sums of a polynomial, by non-uniform FFTs
    _holdout        the rows that are hidden to measure errors
    _selection      the choice of the degree by those errors
    _roughness      a map of how rough the field is
    _calibration    the hidden rows' errors, with their distances and roughness; the noise
    _uncertainty    the predictive variance that is fitted to them
    _surface        the fitted function's values and gradients
    _model          what predicts: trend, surface and variance
    _moments        means and variances over boxes
    _combine        several fitted interpolators as one

A *row* is one observation. The *spacing* is the typical distance between neighbouring rows. A
*fold* is one choice of rows to hide from a trial fit. A *misfit* is a value minus the fit.

A fit removes the trend, lays tiles over the data, and runs the stages with some rows hidden to
choose the degree. It then runs them on all rows, and does the same for each patch. Last, it turns
the hidden rows' errors into variances.
"""

from spatialest._utils.lazy import lazy_attributes
from spatialest.trig._combine import combine

__all__ = ["combine"]

# This makes `estimator` an attribute, which is imported on first access.
__getattr__, __dir__ = lazy_attributes(__name__)
