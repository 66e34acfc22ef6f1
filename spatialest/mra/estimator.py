"""The scikit-learn estimator of the multi-resolution approximation."""

from contextlib import AbstractContextManager
from typing import Any, Self

import numpy as np
import pandas as pd

from spatialest._estimation.convergence import emit_warnings
from spatialest._estimation.outliers import screen_outliers
from spatialest._estimation.regressor import PointRegressor
from spatialest._utils.typing import Floats
from spatialest.distributions import Normal
from spatialest.executors import Executor
from spatialest.executors._base import WorkerPool
from spatialest.executors._joblib import check_executor
from spatialest.geometry import coordinate_bounds
from spatialest.kernels import Kernel
from spatialest.mra import _fitting
from spatialest.mra._model import MRAModel
from spatialest.mra._options import LocalFits, Split
from spatialest.mra._ranks import merge_repeats_across_ranks, own_rows, require_same_parameters
from spatialest.mra._settings import check_settings
from spatialest.mra.inference._joint_queries import Differences, JointCovariance
from spatialest.mra.inference._queries import Draws, Means, Variances
from spatialest.mra.nonstationary._extra_data import check_extra_data
from spatialest.persistence import stored
from spatialest.validation import (
    check_count,
    check_observations,
    check_positive,
    draw_seed,
    merge_repeats,
    repeats_warning,
    require_observations,
)

# Differences that straddle a cut carry their loadings up the tree, so batches of rows bound the
# memory. The size is a judgement.
_GRADIENTS_PER_BATCH = 40_000
# It bounds the temporary arrays of `_std_factors`, and changes no result.
_FACTORS_PER_BATCH = 200_000
# The default step of a gradient, in spacings of the data. By judgement: over a shorter one, the
# data says little about the slope.
_GRADIENT_STEP_IN_SPACINGS = 2


@stored("MRAGaussianProcess")
class MRAGaussianProcess(PointRegressor):
    r"""Gaussian-process regression for large data, by the multi-resolution approximation (M-RA).

    The domain is halved again and again, knots on each cut carry the dependence across it, and
    each leaf is kriged exactly. The observations are modelled as

    .. math:: z(s) = x(s)^\top \beta + \sum_{m=1}^{M} b_m(s)^\top \eta_m + \varepsilon,

    a trend, basis functions at M resolutions that approximate the kernel, and noise.

    Parameters
    ----------
    kernel : spatialest.kernels.Kernel or scikit-learn kernel, optional
        The field's covariance. The default adds two Matérn terms, for a short and a long scale.
    noise : float, optional
        Variance of the measurement error (the nugget τ²), held fixed. None estimates it.
        With 0, the repeats of a place are averaged.
    trend : {"auto", None, "constant", "linear", "latitude"}, default="auto"
        The mean as a function of place. It and the covariates' slopes are estimated by
        generalised least squares, and their uncertainty is part of every prediction.
        "latitude" is a cubic spline in latitude (on the plane, in the second coordinate) of
        cross-validated size. "auto" picks it on the sphere for a span of 50° or more.
        Otherwise it keeps the slopes that the data supports, and lets them fade beyond the data.
    outliers : {"warn", "drop", "keep"}, default="warn"
        What to do about values that are grossly far from all their neighbours: name their rows in
        a warning, leave them out of the fit, or not look for them.
    optimize : bool, default=True
        Maximise the likelihood over the kernel's variances and length scales. If False, given
        values are kept, and the others get a quick estimate from a sample.
    tol : float, optional
        The optimiser stops after a step that gains less than this in log-likelihood. The
        default grows with the data, from 0.02 for a thousand rows. Beyond 20,000 rows, or 1,000
        with ``time``, the estimate comes from a sample unless this is given.
    n_knots : int, optional
        Knots on each cut (r). By default their number follows the data's density along it.
    leaf_size : int, optional
        The most rows in a leaf. By default 192 (256 with ``time``), or all of up to 500 rows,
        which is an exact fit.
    nonstationary : bool or spatialest.mra.LocalFits, default=False
        Learn how the kernel's variances, its range and the noise vary in space. Predictions
        widen in gaps, where those fields are less certain.
    barriers : "land", function, DataArray or (x, y, mask), optional
        Where the field does not exist. Dependence across barriers is weakened or cut, and
        `spatialest.predict_grid` leaves them empty. A function takes an array of coordinates;
        a mask has shape ``(len(y), len(x))``. Both are True on a barrier.
    regions : spatialest.mra.Split, optional
        The top of the tree, with its knots, laid out by hand.
    geometry : {"plane", "sphere"}, default="plane"
        On the sphere, coordinates are longitude and latitude in degrees, and lengths are km.
    coords : sequence of int or str, optional
        The coordinate columns, by position or label; by default the first two. The other
        columns are linear covariates.
    time : int or str, optional
        The column that holds dates or numbers, by position or label. It is neither a coordinate
        nor a covariate, and dates count in days. The default kernel then adds Matérn terms in
        space and time, terms that persist at a place, and one that all places share. It cannot
        be combined with ``nonstationary`` or ``regions``.
    executor : spatialest.executors.Executor, optional
        Where the work runs; by default a `JoblibExecutor`. `MPIExecutor` uses a cluster.
    n_jobs : int, default=-1
        Number of workers; -1 is every core available.
    random_state : int, Generator or None, default=0
        Seeds the samples that place the top cuts and start the optimiser.
    verbose : int, default=0
        1 shows progress bars.

    Attributes
    ----------
    kernel_ : spatialest.kernels.Kernel
        The fitted kernel.
    noise_ : float
        The noise variance, on top of any ``noise_variance`` given to `fit` and any noise that
        ``kernel_`` carries. A learnt noise field is part of ``kernel_``; see `parameter_fields`.
    trend_ : str or None
        The trend that was used.
    coef_ : ndarray of shape (n_covariates,)
        The covariates' slopes. A column of classes has an entry for each, in sorted order.
    log_marginal_likelihood_value_ : float
        The log-likelihood at the fitted parameters and trend.
    bounds_ : ndarray of shape (n_coordinates, 2)
        Each coordinate's range in the training data. Across the date line, east passes 180.
    variance_margin_ : float
        The factor on the field's posterior variance. It is 1, unless the default kernel is
        fitted to data whose roughness differs between regions; then it is up to 1.25.
    n_passes_ : int
        Likelihood evaluations over all the data.
    n_missing_ : int
        Rows left out because ``y`` was NaN or masked.
    outlier_mask_ : ndarray of bool, of the shape of ``y``
        The gross outliers that were found.

    References
    ----------
    Katzfuss, M. (2017). A multi-resolution approximation for massive spatial datasets. Journal of
    the American Statistical Association 112, 201-214.

    Huang, H., Blake, L. R., Katzfuss, M. and Hammerling, D. M. (2021). Nonstationary spatial
    modeling of massive global satellite data.

    Examples
    --------
    >>> from spatialest.datasets import make_field
    >>> X, y = make_field(1000, noise=0.01)
    >>> model = MRAGaussianProcess().fit(X[:900], y[:900])
    >>> mean, std = model.predict(X[900:], return_std=True)
    >>> bool(np.mean(np.abs(y[900:] - mean) < 1.96 * std) > 0.85)
    True
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        noise: float | None = None,
        trend: str | None = "auto",
        outliers: str = "warn",
        optimize: bool = True,
        tol: float | None = None,
        n_knots: int | None = None,
        leaf_size: int | None = None,
        nonstationary: bool | LocalFits = False,
        barriers: Any = None,
        regions: Split | None = None,
        geometry: str = "plane",
        coords: Any = None,
        time: Any = None,
        executor: Executor | None = None,
        n_jobs: int | None = -1,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        self.kernel = kernel
        self.noise = noise
        self.trend = trend
        self.outliers = outliers
        self.optimize = optimize
        self.tol = tol
        self.n_knots = n_knots
        self.leaf_size = leaf_size
        self.nonstationary = nonstationary
        self.barriers = barriers
        self.regions = regions
        self.geometry = geometry
        self.coords = coords
        self.time = time
        self.executor = executor
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any, noise_variance: Any = None) -> Self:
        """Estimate the parameters and condition on the data.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_columns)
            Coordinates and covariates.
        y : array of shape (n_rows,)
            Observations; NaN or masked where there is none.
        noise_variance : array of shape (n_rows,), optional
            Known error variances, added to ``noise``.

        Returns
        -------
        self
        """
        self.__dict__.pop("_fitted", None)
        sharded = self._executor().sharded
        with self._start_pool() as pool:
            gather = pool.gather if sharded else None
            rows, columns, n_missing = check_observations(
                self, X, y, noise_variance, allow_empty=sharded, gather=gather
            )
            require_same_parameters(self, pool)
            rows, self.outlier_mask_ = screen_outliers(
                self.outliers, rows, y, columns.geometry, gather
            )
            own = own_rows(rows, pool, sharded)
            require_observations(pool.total(len(own)))
            geometry = columns.geometry
            coordinates = (geometry.to_coordinates(chunk.points) for chunk in own.chunks())
            self.bounds_ = coordinate_bounds(coordinates, geometry, pool.gather)
            self.n_missing_ = pool.total(n_missing) if sharded else n_missing

            settings = check_settings(self, columns, pool)
            is_replicated = pool.size > 1 and not sharded
            n_conflicts = 0
            if settings.has_no_noise(own):
                own, n_conflicts = merge_repeats_across_ranks(own, pool)
                if is_replicated:
                    rows, _ = merge_repeats(rows)
            reader = MRAGaussianProcess(geometry=self.geometry, coords=self.coords)
            extra = check_extra_data(settings.local_fits, reader, columns, self.n_features_in_)
            days = [own, *(own_rows(day, pool, sharded) for day in extra)]
            estimate = _fitting.estimate(days, self.bounds_, settings, pool)
            all_rows = rows if is_replicated else None
            del rows, own, extra, days  # The tree has a copy, and the posterior needs the room.
            result = _fitting.condition_on_data(estimate, settings, pool)
            model = MRAModel(result.posterior, pool, all_rows)

        posterior = result.posterior
        trend = posterior.process.trend
        self._columns = columns
        self._barriers = settings.barriers
        self._fitted = model
        self.kernel_ = posterior.kernel
        self.noise_ = posterior.process.noise
        self.trend_ = trend.name
        self.coef_ = trend.covariate_slopes(posterior.solution.coefficients)
        self.log_marginal_likelihood_value_ = posterior.solution.log_likelihood
        self.n_passes_ = result.n_passes
        self.variance_margin_ = result.variance_margin
        if n_conflicts:
            emit_warnings([repeats_warning(n_conflicts)])
        emit_warnings(result.warning_messages)
        return self

    def predict(
        self, X: Any, return_std: bool = False, return_cov: bool = False, include_noise: bool = True
    ) -> Any:
        """Return the posterior mean and, if asked, the standard deviations or the covariance.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_columns)
            The same columns as in `fit`.
        return_std, return_cov : bool, default=False
            Which measure of uncertainty to return as well. At most one can be asked for.
        include_noise : bool, default=True
            Whether that describes new observations with the fitted noise, or the field itself.

        Returns
        -------
        mean : ndarray of shape (n_rows,)
        std : ndarray of shape (n_rows,)
            Only with ``return_std``.
        cov : ndarray of shape (n_rows, n_rows)
            Only with ``return_cov``.
        """
        with self._start_pool() as pool:
            if return_std and return_cov:
                raise ValueError("Ask for return_std or return_cov, not both.")
            query = Means()
            if return_std:
                query = Variances()
            if return_cov:
                query = JointCovariance()
            points, covariates = self._targets(X)
            answers, covariance = self._answer(query, points, covariates, pool)
            mean = answers[:, 0].copy()
            if not return_std and not return_cov:
                return mean
            noise = self._noise(points) if include_noise else 0.0
        factors = self._std_factors(points, covariates, mean)
        unknown = self._columns.unknown_effects(covariates)
        if covariance is None:
            variance = self.variance_margin_ * np.maximum(answers[:, 1], 0) + noise
            return mean, np.sqrt(factors**2 * variance + unknown.variance())
        covariance *= self.variance_margin_
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0) + noise)
        if self._has_learnt_fields():
            covariance *= np.outer(factors, factors)
        unknown.add_to_covariance(covariance)
        return mean, covariance

    def predict_distribution(self, X: Any, include_noise: bool = True) -> Normal:
        """Return the predictive distribution at each row.

        Parameters
        ----------
        X, include_noise
            As for `predict`.

        Returns
        -------
        spatialest.distributions.Normal
        """
        return Normal(*self.predict(X, return_std=True, include_noise=include_noise))

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = 0, include_noise: bool = True
    ) -> Floats:
        """Return joint draws from the posterior.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_columns)
            The same columns as in `fit`.
        n_samples : int, default=1
            The number of draws.
        random_state : int, Generator or None, default=0
            Seeds the draws.
        include_noise : bool, default=True
            Whether to draw new observations, or the field itself.

        Returns
        -------
        ndarray of shape (n_rows, n_samples)
        """
        with self._start_pool() as pool:
            seed = pool.gather(draw_seed(random_state))[0]
            query = Draws(check_count(n_samples, "n_samples"), seed)
            points, covariates = self._targets(X)
            draws, _ = self._answer(query, points, covariates, pool)
            factors: Floats = np.ones(len(points))
            if self.variance_margin_ > 1 or self._has_learnt_fields():
                means, _ = self._answer(Means(), points, covariates, pool)
                factors = self._std_factors(points, covariates, means[:, 0])
                draws = means + np.sqrt(self.variance_margin_) * factors[:, None] * (draws - means)
            # Ranks with the same rows must draw the same noise, and ranks with their own must not.
            stream = pool.rank if self._executor().sharded else 0
        self._columns.unknown_effects(covariates).add_to_draws(draws, seed)
        if include_noise:
            generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[stream]))
            noise_stds = factors * np.sqrt(self._noise(points))
            draws += noise_stds[:, None] * generator.standard_normal(draws.shape)
        return draws

    def predict_gradient(self, X: Any, step: float | None = None, return_std: bool = False) -> Any:
        """Return the field's slope along each coordinate, with the covariates held constant.

        A slope is the difference between two places ``step`` apart, centred on the row, over
        ``step``. On the sphere the axes are east and north, and slopes are per km.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_columns)
            The same columns as in `fit`.
        step : float, optional
            In the coordinates' unit, or km on the sphere. By default, two spacings of the data.
        return_std : bool, default=False
            Whether to return the slopes' standard deviations as well.

        Returns
        -------
        slopes : ndarray of shape (n_rows, n_coordinates)
        std : ndarray of shape (n_rows, n_coordinates)
            Only with ``return_std``.
        """
        with self._start_pool() as pool:
            points, covariates = self._targets(X)
            if step is None:
                step = _GRADIENT_STEP_IN_SPACINGS * self._fitted.data_spacing(pool)
            query = Differences(check_positive(step, "step"))
            n_batches = max(pool.gather(len(points))) // _GRADIENTS_PER_BATCH + 1
            batches = []
            for index in np.array_split(np.arange(len(points)), n_batches):
                answers, _ = self._answer(query, points[index], covariates[index], pool)
                batches.append(answers)
            factors: Floats = np.ones(len(points))
            if return_std and self._has_learnt_fields():
                means, _ = self._answer(Means(), points, covariates, pool)
                factors = self._std_factors(points, covariates, means[:, 0])
        slopes, variances = np.concatenate(batches).T.reshape(2, len(points), len(self.bounds_))
        if return_std:
            stds = np.sqrt(self.variance_margin_ * np.maximum(variances, 0))
            return slopes, factors[:, None] * stds
        return slopes

    def parameter_fields(self, X: Any) -> pd.DataFrame:
        """Return the fitted parameters at each row.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_columns)
            The same columns as in `fit`.

        Returns
        -------
        DataFrame
            The columns are ``variance``, ``length_scale`` and ``noise``. For a sum of terms, the
            variance is their total, and the length scale their geometric mean weighted by variance.
        """
        points, _ = self._targets(X)
        variance, length_scale = self.kernel_._summary(points, self._columns.geometry)
        fields = {"variance": variance, "length_scale": length_scale, "noise": self._noise(points)}
        return pd.DataFrame(fields, index=X.index if isinstance(X, pd.DataFrame) else None)

    def _executor(self) -> Executor:
        return check_executor(self.executor)

    def _start_pool(self) -> AbstractContextManager[WorkerPool]:
        """Return the workers. An error inside the context is raised on every MPI rank."""
        return self._executor().start(self.n_jobs)

    def _targets(self, X: Any) -> tuple[Floats, Floats]:
        return self._check_targets(X, allow_empty=self._executor().sharded)

    def _trend_at(self, points: Floats, covariates: Floats) -> Floats:
        """Return the fitted trend, with the covariates' effects."""
        posterior = self._fitted.posterior
        design = posterior.process.trend.design(points, covariates)
        return posterior.process.trend.fitted(design) + design @ posterior.solution.coefficients

    def _noise(self, points: Floats) -> Floats:
        """Return the noise variance of a new observation at each point."""
        kernel_noise = self.kernel_._noise_variance(points, self._columns.geometry)
        if kernel_noise is None:
            return np.full(len(points), self.noise_)
        return self.noise_ + kernel_noise

    def _has_learnt_fields(self) -> bool:
        return self.kernel_._field_uncertainty() is not None

    def _std_factors(self, points: Floats, covariates: Floats, mean: Floats) -> Floats:
        """Return the factor by which the uncertainty of learnt fields widens each prediction."""
        factors: Floats = np.ones(len(points))
        uncertainty = self.kernel_._field_uncertainty()
        if uncertainty is None:
            return factors
        geometry = self._columns.geometry
        for start in range(0, len(points), _FACTORS_PER_BATCH):
            rows = slice(start, start + _FACTORS_PER_BATCH)
            anomalies = mean[rows] - self._trend_at(points[rows], covariates[rows])
            factors[rows] = uncertainty.std_factors(self.kernel_, points[rows], geometry, anomalies)
        return factors

    def _answer(
        self, query: Means, points: Floats, covariates: Floats, pool: WorkerPool
    ) -> tuple[Floats, Floats | None]:
        sharded = self._executor().sharded
        return self._fitted.answer(
            query, points, covariates, pool, sharded=sharded, verbose=bool(self.verbose)
        )
