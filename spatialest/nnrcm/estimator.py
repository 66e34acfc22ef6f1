"""The scikit-learn estimator for the nearest-neighbour model with random covariance matrices."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from spatialest._estimation.convergence import emit_warnings
from spatialest._estimation.outliers import screen_outliers
from spatialest._estimation.regressor import PointRegressor
from spatialest._utils.resources import progress
from spatialest._utils.typing import Floats
from spatialest.distributions import StudentT
from spatialest.executors import JoblibExecutor
from spatialest.geometry import coordinate_bounds
from spatialest.kernels import Kernel
from spatialest.nnrcm._settings import check_settings
from spatialest.nnrcm.hierarchical import fit_hierarchical
from spatialest.nnrcm.marginal import NNRCMFitResult, fit_each_alone, fit_marginal
from spatialest.nnrcm.prediction import sample_jointly
from spatialest.persistence import stored
from spatialest.validation import check_count, check_observations, draw_seed, labels_of


@stored("NNRCMRegressor")
class NNRCMRegressor(PointRegressor):
    r"""A nearest-neighbour Gaussian process with random covariance matrices (NN-RCM).

    The covariance has an inverse-Wishart prior around the kernel :math:`C`, so each prediction's
    spread adapts to how rough its neighbours are. Given :math:`m` neighbours :math:`y_N` with
    kriging mean :math:`\mu` and kriging variance :math:`c`, a value is Student-t:

    .. math::

        y \mid y_N \sim t_{\nu + m}\left(\mu,\;
        c \, \frac{\nu - 2 + y_N^\top C_N^{-1} y_N}{\nu + m}\right).

    ``y`` may have a column for each of several variables, with NaN wherever one was not observed.

    Parameters
    ----------
    kernel : spatialest.kernels.Kernel or scikit-learn kernel, optional
        Each variable's covariance. The default adds a short and a long Matérn term. For
        several variables the first's ``nu`` is free, and below 5,000 values it stands alone.
    n_neighbors : int, default=10
        Earlier neighbours of each variable that a value is conditioned on in the fit (m).
    n_predict_neighbors : int, optional
        Neighbours of each variable for a prediction: the nearest, and others spread wider.
        By default ``8 * n_neighbors``, shared among the variables.
    method : {"marginal", "hierarchical"}, default="marginal"
        The posterior mode with exact Student-t predictions; or, starting from it, a Gibbs
        sampler for latent fields under separate measurement errors.
    cross_covariance : {"separable", "coregionalization", "parsimonious", "flexible"}
        How several variables depend on each other; the default is "flexible". They differ in
        variance; from "parsimonious" on in any free ``nu``; and in the other two in range.
        With "flexible" and no ``mixing``, the marginal model also fits each variable alone, and
        predicts from that fit wherever the other variables tell little.
    mixing : array of shape (q, q), optional
        The known matrix A in ``y = trend + A @ latent + error``. The default is the identity.
    shared_effects : bool, default=False
        Whether all variables have one trend and one set of covariate slopes.
    noise : float or sequence of float, optional
        The error variance, or one for each variable, held fixed. None estimates them. In the
        marginal model it is part of the random covariance, so predictions scale it by the local
        roughness; for errors of one size everywhere, use ``method="hierarchical"``. With 0,
        repeats of a place are averaged, and `fit` warns if they differ.
    df : float, optional
        Degrees of freedom ν = α − kq + 1, above 2, held fixed. None estimates them, and gives
        predictions heavier tails if the data's own kriging errors have them.
    trend : {"auto", None, "constant", "linear", "latitude"}, default="auto"
        The mean as a function of place, as for `MRAGaussianProcess`.
    outliers : {"warn", "drop", "keep"}, default="warn"
        As for `MRAGaussianProcess`. Each variable is judged alone.
    optimize : bool, default=True
        If False, the variances and length scales given in ``kernel`` are kept.
    ordering : {"max_min", "random"}, default="max_min"
        The order in which places are conditioned.
    n_chains, n_warmup, n_draws : int, default=4, 200, 800
        The hierarchical model's chains, and the sweeps that each discards and then uses.
    kernel_interval : int, optional
        Sample the kernel and ``df`` every so many sweeps. None keeps the marginal estimates.
    time : int or str, optional
        The column of ``X``, by position or label, that holds dates or numbers. It is neither a
        coordinate nor a covariate. Time scales are in days for dates. The default kernel then
        adds two Matérn terms in space and time, terms that persist at a place, and one that all
        places share.
    geometry, coords, n_jobs, random_state, verbose
        As for `MRAGaussianProcess`.

    Attributes
    ----------
    kernel_ : Kernel, or list of Kernel for a 2-D ``y``
        Each latent field's own covariance.
    correlation_ : ndarray of shape (q, q)
        The correlation between the latent fields at one place.
    noise_ : float, or ndarray of shape (q,)
        The error variances, on top of any ``noise_variance`` given to `fit`.
    df_ : float
        The degrees of freedom; the fewer, the less stationary the field.
    coef_ : ndarray of shape (n_covariates,) or (q, n_covariates)
        The covariates' slopes.
    log_marginal_likelihood_value_ : float
        The marginal model's log-likelihood at its mode. With ``time`` and over a million values,
        it is estimated from a sample of them.
    diagnostics_ : DataFrame or None
        The chains' ``r_hat`` and effective sample size ``ess``, a row for each quantity. The
        row "worst latent" has the worst of each over all latent values.
    bounds_, n_missing_, outlier_mask_
        As for `MRAGaussianProcess`; ``n_missing_`` counts entries of ``y``.

    References
    ----------
    Grenier, Sansó and Matthews (2023). Multivariate nearest-neighbors Gaussian processes with
    random covariance matrices.

    Examples
    --------
    >>> from spatialest.datasets import make_field
    >>> X, y = make_field(1000, noise=0.01)
    >>> model = NNRCMRegressor().fit(X[:900], y[:900])
    >>> lower, upper = model.predict_distribution(X[900:]).interval()
    >>> bool(np.mean((lower < y[900:]) & (y[900:] < upper)) > 0.85)
    True
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        n_neighbors: int = 10,
        n_predict_neighbors: int | None = None,
        method: str = "marginal",
        cross_covariance: str = "flexible",
        mixing: Any = None,
        shared_effects: bool = False,
        noise: Any = None,
        df: float | None = None,
        trend: str | None = "auto",
        outliers: str = "warn",
        optimize: bool = True,
        ordering: str = "max_min",
        n_chains: int = 4,
        n_warmup: int = 200,
        n_draws: int = 800,
        kernel_interval: int | None = None,
        geometry: str = "plane",
        coords: Any = None,
        time: Any = None,
        n_jobs: int | None = -1,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        self.kernel = kernel
        self.n_neighbors = n_neighbors
        self.n_predict_neighbors = n_predict_neighbors
        self.method = method
        self.cross_covariance = cross_covariance
        self.mixing = mixing
        self.shared_effects = shared_effects
        self.noise = noise
        self.df = df
        self.trend = trend
        self.outliers = outliers
        self.optimize = optimize
        self.ordering = ordering
        self.n_chains = n_chains
        self.n_warmup = n_warmup
        self.n_draws = n_draws
        self.kernel_interval = kernel_interval
        self.geometry = geometry
        self.coords = coords
        self.time = time
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any, noise_variance: Any = None) -> Self:
        """Fit the model to observations.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The coordinates and any covariates.
        y : array-like of shape (n_samples,) or (n_samples, q)
            The values. NaN or masked means not observed.
        noise_variance : float or array-like, optional
            Known error variances: one for all, one for each row, or one for each entry of ``y``.

        Returns
        -------
        self
        """
        self.__dict__.pop("_fitted", None)
        rows, columns, self.n_missing_ = check_observations(
            self, X, y, noise_variance, multi_output=True
        )
        rows, self.outlier_mask_ = screen_outliers(self.outliers, rows, y, columns.geometry)
        self._is_flat = rows.values.ndim == 1
        self._output_labels = labels_of(y)
        rows = rows.with_value_columns()
        settings = check_settings(self, columns.geometry, rows.values.shape[1])
        with JoblibExecutor().start(self.n_jobs) as pool:
            result = fit_marginal(rows, settings, pool)
            if settings.method == "hierarchical":
                result = fit_hierarchical(result, settings, pool)
            alone = fit_each_alone(rows, settings, pool)
            coordinates = [columns.geometry.to_coordinates(rows.points)]
            self.bounds_ = coordinate_bounds(coordinates, columns.geometry, pool.gather)
        self._set_estimates(result)
        self._columns = columns
        self._fitted = replace(result.model, alone=alone)
        emit_warnings(result.warning_messages)
        return self

    def _set_estimates(self, result: NNRCMFitResult) -> None:
        """Set the public attributes, which for a 1-D ``y`` have no axis of variables."""
        parameters = result.parameters
        q = result.model.n_variables
        kernels = [parameters.latent.kernel(variable) for variable in range(q)]
        slopes = result.model.fixed_effects.covariate_slopes(result.model.data.effects)
        slopes = slopes[np.arange(q) % len(slopes)]  # Shared slopes are repeated.
        self.kernel_ = kernels[0] if self._is_flat else kernels
        self.noise_ = float(parameters.noise[0]) if self._is_flat else parameters.noise.copy()
        self.coef_ = slopes[0] if self._is_flat else slopes
        self.correlation_ = parameters.latent.correlation()
        self.df_ = parameters.df
        self.log_marginal_likelihood_value_ = result.log_likelihood
        self.diagnostics_ = result.diagnostics

    def predict(self, X: Any, return_std: bool = False, include_noise: bool = True) -> Any:
        """Return the predictive mean and, if asked, the standard deviation.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The places, with the columns that `fit` had.
        return_std : bool, default=False
            Whether to return the standard deviation too.
        include_noise : bool, default=True
            Whether it is that of a new observation, or else of the field.

        Returns
        -------
        mean : ndarray of shape (n_samples,) or (n_samples, q)
        std : ndarray of the same shape
            Only with ``return_std``.
        """
        distribution = self.predict_distribution(X, include_noise)
        return (distribution.mean, distribution.std) if return_std else distribution.mean

    def predict_distribution(self, X: Any, include_noise: bool = True) -> StudentT:
        """Return the predictive distribution at each place.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The places, with the columns that `fit` had.
        include_noise : bool, default=True
            Whether it is that of a new observation, or else of the field.

        Returns
        -------
        spatialest.distributions.StudentT
            Its shape is (n_samples,) or (n_samples, q), like that of ``y``.
        """
        return self._distribution(X, latent=False, include_noise=bool(include_noise))

    def predict_latent(
        self, X: Any, return_std: bool = False, interval: float | None = None
    ) -> Any:
        """Return the latent fields, before ``mixing`` and without the trend.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The places, with the columns that `fit` had.
        return_std : bool, default=False
            Whether to return ``(mean, std)``.
        interval : float, optional
            A probability such as 0.95, to return ``(mean, lower, upper)``.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, q), or a tuple of them
        """
        if return_std and interval is not None:
            raise ValueError("Ask for return_std or interval, not both.")
        distribution = self._distribution(X, latent=True, include_noise=False)
        if interval is not None:
            return distribution.mean, *distribution.interval(interval)
        return (distribution.mean, distribution.std) if return_std else distribution.mean

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = 0, include_noise: bool = True
    ) -> Floats:
        """Return draws that are joint over the places and the variables.

        Parameters
        ----------
        X : array-like of shape (n_places, n_features)
            The places, with the columns that `fit` had.
        n_samples : int, default=1
            The number of draws.
        random_state : int, Generator, RandomState or None, default=0
            Seeds the draws.
        include_noise : bool, default=True
            Whether to draw new observations, or else the field.

        Returns
        -------
        ndarray of shape (n_places, n_samples) or (n_places, q, n_samples)
        """
        points, covariates = self._check_targets(X)
        n_draws = check_count(n_samples, "n_samples")
        seed = draw_seed(random_state)
        with JoblibExecutor().start(self.n_jobs) as pool:
            draws = sample_jointly(
                self._fitted, points, covariates, n_draws, seed, bool(include_noise), pool
            )
        draws = draws[:, 0] if self._is_flat else draws
        self._columns.unknown_effects(covariates).add_to_draws(draws, seed)
        return draws

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _align_y(self, X: Any, y: Any) -> Any:
        given = labels_of(y)
        fitted = getattr(self, "_output_labels", None)
        is_shuffled = given and fitted and given != fitted and set(given) == set(fitted)
        return y[fitted] if is_shuffled else y

    def _trend_at(self, points: Floats, covariates: Floats) -> Floats:
        """Return the first variable's fitted trend, with the covariates' effects."""
        offset, design = self._fitted.fixed_effects.offset_and_design(points, covariates, 0)
        return offset + design @ self._fitted.data.effects

    def _output_axis(self) -> dict[str, Any]:
        labels = self._output_labels or np.arange(len(self.correlation_))
        return {} if self._is_flat else {"variable": labels}

    def _distribution(self, X: Any, *, latent: bool, include_noise: bool) -> StudentT:
        points, covariates = self._check_targets(X)
        with (
            JoblibExecutor().start(self.n_jobs) as pool,
            progress(self.verbose, "Predicting", len(points), " rows") as bar,
        ):
            predicted = self._fitted.predict(
                points, covariates, pool, bar, latent=latent, include_noise=include_noise
            )
        if self._is_flat:
            predicted = StudentT(predicted.mean[:, 0], predicted.scale[:, 0], predicted.df[:, 0])
        unknown = self._columns.unknown_effects(covariates)
        if latent or not unknown.affects.any():
            return predicted
        # A Student-t variable has the variance scale² df / (df - 2).
        squared_scale = predicted.scale**2 + unknown.variance() * (1 - 2 / predicted.df)
        return StudentT(predicted.mean, np.sqrt(squared_scale), predicted.df)
