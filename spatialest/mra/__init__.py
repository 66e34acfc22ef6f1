"""The multi-resolution approximation (M-RA) of a Gaussian process, and its options objects.

The method is Katzfuss's (2017). "The paper" in this folder is Huang, Blake, Katzfuss and Hammerling
(2021), which adds the nonstationary covariance, the barriers and the distributed computation.

The modules, in reading order:

estimator, _options, _settings
    The public classes, and their arguments once checked.
_fitting
    The steps of a fit.
tree/
    The regions and their knots.
inference/
    The likelihood and the predictions, at given parameters.
estimation/
    The search for a stationary kernel's parameters.
nonstationary/
    Parameters that vary in space.
_model, _ranks
    The fitted model, and the checks between MPI ranks.

A place has three forms here. Its *point* is Euclidean, with three axes on the sphere. Its
*position* is that point rounded to a fine `Lattice`, in whole *steps*, so that the tree does not
depend on units or rounding. Its *site* is the point followed by a nonstationary kernel's factors
there. A *rank* is one process of an MPI job, and without MPI there is one.

A fit goes from `MRAGaussianProcess.fit` to `_fitting.fit`. That fits the trend, estimates the
parameters on a sample (`first_estimate`), builds the tree (`build_distributed_tree`), refines
the parameters on all the data (`FullLikelihood`), and conditions on the data (`condition`). With
``nonstationary=``, `fit_nonstationary` follows. A prediction goes from `MRAModel.answer` to
`Posterior.answer`, which takes a query down the tree.
"""

from spatialest._utils.lazy import lazy_attributes
from spatialest.mra._options import LocalFits, Split

__all__ = ["LocalFits", "Split"]

# This makes `estimator` an attribute, which is imported on first access.
__getattr__, __dir__ = lazy_attributes(__name__)
