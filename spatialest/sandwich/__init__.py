"""The sandwich smoother of French and Kokoszka (2021), and its original form for arrays.

Data Y, with a row for each site and a column for each time, is smoothed to B_s Θ B_tᵀ. Each axis
has a basis B and a penalty λP, and with H = BᵀB + λP the coefficients are

    Θ = H_s⁻¹ B_sᵀ Y B_t H_t⁻¹.

In the code, ``penalty`` alone is the matrix P. One axis's λ is ``smoothing``, and all axes' are
``penalties``. A *block* is a run of times with its own splines, and a *hole* is a missing entry.

A fit goes from `estimator` to `_fitting`, which builds the bases, reads the data once, chooses the
two λ, checks them on sites left out, fills long holes, and returns a `SandwichModel`. In reading
order:

=================  =============================================================================
estimator          `SandwichSmoother`, the scikit-learn interface
_settings          its arguments, checked
_fitting           the steps of a fit
_splines           B_t and P_t
_spatial_basis     B_s and P_s, with the knots of `_knots` and the differences of `_differences`
_input             ``Y`` and ``times`` as blocks and chunks, with dates converted by `_time_axis`
_sites             the order of the sites, and samples of them
_repeats           sites that are listed more than once
_projection        the pass over the data, which keeps B_sᵀ Y B_t
_marginal          the linear algebra of one axis
_least_squares     Θ for given λ, also where entries are missing
_gcv               the choice of λ
_variance          the variance of the smooth
_leave_site_out    cross-validation over sites
_long_holes        long holes in time, with the predictors of `_kriging` and `_variogram`
_model             predictions
_array             `smooth_array`, which has P-splines on every axis
=================  =============================================================================
"""

from spatialest._utils.lazy import lazy_attributes
from spatialest.sandwich._array import SmoothedArray, smooth_array
from spatialest.sandwich._differences import difference_matrix

__all__ = ["SmoothedArray", "difference_matrix", "smooth_array"]

# This makes `estimator` an attribute, which is imported on first access.
__getattr__, __dir__ = lazy_attributes(__name__)
