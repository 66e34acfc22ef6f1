"""The nearest-neighbour Gaussian process with random covariance matrices (NN-RCM).

The paper is Grenier, Sansó and Matthews (2023), Multivariate nearest-neighbors Gaussian processes
with random covariance matrices. Section and lemma numbers in this folder are its own. It writes α
for the inverse-Wishart's shape; the code has the degrees of freedom ``df`` = α - kq + 1,
for k places and q variables. The manual calls that ν. In the code ``nu`` is always the Matérn
smoothness, which is the paper's κ, and the paper's ν is the range, ``length_scale``.

In reading order:

- `estimator` and `_settings`: the scikit-learn interface, and its checked arguments.
- `_graph`: the order of the values, and the earlier neighbours N(s) of each.
- `_metric`: the distance by which those are chosen; `_space_time_metric` where there is time.
- `_cross_covariance`: the prior mean C_θ of the covariance, for one variable or several.
- `_kriging`: the Student-t of a value given its neighbours. `_kriging_loops` and `_score_loops`
  are its compiled parts, and `_sites` has the arrays that they take.
- `_fixed_effects`: the trend and the covariates.
- `marginal`: the posterior mode of θ, with the random covariance integrated out (section 2.2).
- `prediction`: predictive distributions and joint draws, from either model.
- `hierarchical`: the Gibbs sampler for latent fields under measurement error (section 2.3).

A fit goes from `NNRCMRegressor.fit` to `marginal.fit_marginal`, which orders the values, finds
their neighbours and maximises the posterior. With ``method="hierarchical"``,
`hierarchical.fit_hierarchical` then starts its chains from that result. Either returns an
`NNRCMFitResult`, whose `NNRCMModel` is all that the estimator keeps to predict with.
"""

from spatialest._utils.lazy import lazy_attributes

# This makes `estimator` an attribute, which is imported on first access.
__getattr__, __dir__ = lazy_attributes(__name__)
