"""`SandwichSmoother`, the scikit-learn interface to the spatio-temporal sandwich smoother."""

import warnings
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.metadata_routing import UNUSED

from spatialest._estimation.convergence import emit_warnings
from spatialest._estimation.regressor import PointRegressor, mean_r2
from spatialest._utils.labels import is_data_array
from spatialest._utils.resources import require_memory
from spatialest._utils.typing import Floats
from spatialest.distributions import Normal
from spatialest.executors._threads import one_blas_thread, start_threads
from spatialest.geometry import coordinate_bounds
from spatialest.persistence import stored
from spatialest.sandwich._fitting import fit_sandwich
from spatialest.sandwich._input import is_sequence_of_blocks, open_block, timed_blocks
from spatialest.sandwich._settings import check_settings
from spatialest.sandwich._time_axis import TimeAxis
from spatialest.validation import check_places, read_training_table

# `predict` warns about times more than one step, and rounding, beyond the fitted ones.
_MAX_STEPS_OUTSIDE = 1 + 1e-9


@stored("SandwichSmoother")
class SandwichSmoother(PointRegressor):
    r"""Smooth and compress series at many sites.

    The data is fitted by a product of Wendland functions in space and B-splines in time,

    .. math::

        \hat Y = S_s Y S_t, \qquad S = B (B^T B + \lambda P)^{-1} B^T,

    where each axis has its own basis :math:`B` and difference penalty :math:`P`. Both
    :math:`\lambda` are chosen by generalised cross-validation (GCV). The fit reads ``Y`` once,
    and keeps coefficients in its place.

    Parameters
    ----------
    n_knots : int or sequence of int, optional
        About how many knots each spatial resolution has. The default is three resolutions,
        the finest with a knot for each site, up to 750.
    n_time_basis : int, optional
        Cubic B-splines over the times, or over each block's. The default is one for each time,
        up to 1,500, or up to 35 in a block. Fewer compress more.
    knots : array or list of arrays, optional
        Your own knots' coordinates, an array for each resolution, in place of ``n_knots``.
    border : array of shape (n_vertices, 2), optional
        A polygon to fill with knots. By default they surround the sites.
    wendland_order : {0, 1, 2, 3}, default=1
        The spatial functions have twice this many derivatives.
    overlap : float, default=3.0
        A function's radius φ, in spacings of its resolution's knots.
    penalty_order, time_penalty_order : int, default=1, 2
        The orders m of the differences that are penalised in space and in time.
    period : float, optional
        Makes time periodic. It is in the unit of ``times``, or in days for dates.
    penalties : (float, float), optional
        λ in space and in time. None, for either or both, is chosen by GCV.
    geometry : {"plane", "sphere"}, default="plane"
        On the sphere, the coordinates are longitude and latitude in degrees.
    coords : sequence of int or str, optional
        The columns of ``X`` that are coordinates, as for `MRAGaussianProcess`. The others are
        covariates, whose slopes vary with time.
    n_jobs : int or None, default=-1
        The number of threads that read ``Y`` and predict; -1 is every core available.
    random_state : int, Generator or None, default=0
        Has no effect: the fit draws nothing at random, so every value gives the same model. It is
        accepted so that the same arguments serve every estimator.
    verbose : int, default=0
        1 shows progress.

    Attributes
    ----------
    knots_ : list of ndarray
        Each resolution's knots, without those that no site supports.
    coefficients_ : list of ndarray
        For each block, a row for the constant, each covariate and each knot, and a column for
        each time spline.
    times_ : ndarray
        The times given to `fit`.
    penalties_ : ndarray of shape (2,)
        λ in space and in time.
    gcv_, dof_, noise_ : float
        The GCV statistic, the effective degrees of freedom and the noise variance.
    bias_factor_ : float
        The factor on the variance due to smoothing in space, calibrated on sites left out.
    bounds_ : ndarray
        The range of the sites' coordinates, as for `MRAGaussianProcess`.
    n_missing_ : int
        The number of entries of ``Y`` that were not observed.

    References
    ----------
    French and Kokoszka (2021). A sandwich smoother for spatio-temporal functional data. Spatial
    Statistics 42.

    Examples
    --------
    >>> generator = np.random.default_rng(0)
    >>> X, times = generator.random((300, 2)), np.arange(50)
    >>> field = np.sin(4 * X[:, :1] + times / 8)
    >>> model = SandwichSmoother().fit(X, field + generator.normal(0, 0.3, field.shape))
    >>> predicted = model.predict([[0.5, 0.5]], times=[10.0, 20.5])
    >>> np.allclose(predicted, np.sin([2 + 10.0 / 8, 2 + 20.5 / 8]), atol=0.05)
    True
    """

    __metadata_request__fit: ClassVar = {"times": True, "Y": UNUSED, "noise_variance": UNUSED}

    def __init__(
        self,
        n_knots: Any = None,
        n_time_basis: int | None = None,
        *,
        knots: Any = None,
        border: Any = None,
        wendland_order: int = 1,
        overlap: float = 3.0,
        penalty_order: int = 1,
        time_penalty_order: int = 2,
        period: float | None = None,
        penalties: Any = None,
        geometry: str = "plane",
        coords: Any = None,
        n_jobs: int | None = -1,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        self.n_knots = n_knots
        self.n_time_basis = n_time_basis
        self.knots = knots
        self.border = border
        self.wendland_order = wendland_order
        self.overlap = overlap
        self.penalty_order = penalty_order
        self.time_penalty_order = time_penalty_order
        self.period = period
        self.penalties = penalties
        self.geometry = geometry
        self.coords = coords
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, times: Any = None, *, Y: Any = None) -> Self:
        """Smooth the data; NaN or masked entries are left out.

        Parameters
        ----------
        X : array or DataFrame of shape (n_sites, n_columns)
            Coordinates and covariates. Rows at the same or nearly the same place are one site.
        y, Y : array of shape (n_sites, n_times), or a list or iterator of them
            The data, under either name. It may be a memory map, or a lazily opened NetCDF
            variable or DataArray. With a dimension named "time", the others are flattened into
            sites, the last fastest. Each block of a list, such as a year, gets its own splines
            under the shared penalties.
        times : array of numbers or dates, or one for each block, optional
            By default a DataArray's or DataFrame's own times, or else 0, 1, 2 and so on.

        Returns
        -------
        self
        """
        self.__dict__.pop("_fitted", None)
        if Y is None:
            Y = y
        table, columns = read_training_table(self, X).encode()
        geometry = columns.geometry
        points, covariates = columns.split(table)
        settings = check_settings(self, columns, in_blocks=is_sequence_of_blocks(Y))
        time_axis = TimeAxis()
        blocks = timed_blocks(Y, times, table[:, columns.coordinates], time_axis)
        with one_blas_thread:
            result = fit_sandwich(points, covariates, geometry, blocks, settings)

        model = result.model
        self.knots_ = [
            geometry.to_coordinates(knots + model.basis.origin)
            for knots in model.basis.knots_by_resolution()
        ]
        self.coefficients_ = [block.coefficients for block in model.blocks]
        self.times_ = result.time_labels
        self.penalties_ = model.penalties
        self.gcv_ = result.gcv
        self.dof_ = result.dof
        self.noise_ = result.noise
        self.bias_factor_ = model.bias_factor
        self.n_missing_ = result.n_missing
        coordinates = geometry.to_coordinates(points)
        self.bounds_ = coordinate_bounds([coordinates], geometry, lambda value: [value])
        is_one_time = not settings.in_blocks and len(self.times_) == 1
        self._y_is_vector = is_one_time and np.asarray(Y).ndim == 1
        self._columns = columns
        if columns.covariates:
            self._columns = replace(columns, value_variance=np.asarray(model.variance_over_sites))
        self._time_axis = time_axis
        self._fitted = model
        emit_warnings(result.warning_messages)
        return self

    def predict(
        self, X: Any, times: Any = None, return_std: bool = False, include_noise: bool = True
    ) -> Any:
        """Return the smooth at any sites and times.

        Parameters
        ----------
        X : array or DataFrame of shape (n_sites, n_columns)
            Coordinates and covariates.
        times : array of numbers or dates, optional
            By default those of the fit. Beyond their ends the smooth stays level.
        return_std : bool, default=False
            Whether to return standard deviations too.
        include_noise : bool, default=True
            Whether those describe a new observation, or else the smooth field.

        Returns
        -------
        mean : ndarray of shape (n_sites, n_times)
            The smooth. It is a vector if ``y`` was one and ``times`` is not given.
        std : ndarray of the same shape
            Its standard deviations, if ``return_std`` is true.
        """
        points, covariates = self._check_targets(X)
        numbers = None
        n_times = len(self.times_)
        if times is not None:
            numbers = self._check_times(times)
            n_times = len(numbers)
        bytes_per_entry = 16.0 if return_std else 8.0
        task = f"Predicting {len(points):,} sites at {n_times:,} times"
        require_memory(bytes_per_entry * len(points) * n_times, task, "Ask for fewer times.")

        with start_threads(self.n_jobs) as pool:
            mean, variance = self._fitted.predict(
                points,
                covariates,
                numbers,
                pool,
                with_variance=return_std,
                include_noise=include_noise,
            )
        if self._y_is_vector and times is None:
            mean = mean[:, 0]
        if not return_std:
            return mean
        if include_noise:
            variance += self.noise_ - self._fitted.noise  # The scatter between a site's rows.
        variance += self._columns.unknown_effects(covariates).variance()[:, None]
        return mean, np.sqrt(variance, out=variance).reshape(mean.shape)

    def predict_distribution(self, X: Any, times: Any = None, include_noise: bool = True) -> Normal:
        """Return the predictive distribution at each site and time.

        Parameters
        ----------
        X, times, include_noise
            As for `predict`.

        Returns
        -------
        Normal
            Distributions with the shape of `predict`'s result.
        """
        return Normal(*self.predict(X, times, return_std=True, include_noise=include_noise))

    def score(self, X: Any, y: Any, sample_weight: Any = None, times: Any = None) -> float:
        """Return the coefficient of determination, R², over the observed entries of ``y``.

        Parameters
        ----------
        X, times
            As for `predict`.
        y : array of shape (n_sites, n_times), or DataArray
            The true values. Those that are NaN or masked are left out.
        sample_weight : array of shape (n_sites,), optional
            A weight for each site.

        Returns
        -------
        float
            R² over the sites, averaged over the times.
        """
        predicted = self.predict(X, times)
        return mean_r2(self._align_y(X, y), predicted, sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _check_times(self, times: Any) -> Floats:
        """Return the times to predict at as numbers, and warn if they ask for a forecast."""
        numbers = self._time_axis.to_numbers(times)
        _, steps_outside = self._fitted.locate_times(numbers)
        if steps_outside.max() > _MAX_STEPS_OUTSIDE:
            message = (
                "Some times lie outside the fitted ones. A smoother cannot forecast: it repeats "
                "its nearest end."
            )
            warnings.warn(message, stacklevel=3)
        return numbers

    def _align_y(self, X: Any, y: Any) -> Any:
        if not is_data_array(y) or y.ndim < 2:
            return y
        source = open_block(y, len(X))
        if np.shape(X)[1] == self.n_features_in_:
            coordinates, _ = check_places(X, self._columns.coordinates, self.geometry)
            source.require_same_order(coordinates)
        return np.moveaxis(y.values, source.time_axis, -1).reshape(len(X), -1)

    def _output_axis(self) -> dict[str, Any]:
        if self._y_is_vector:
            return {}
        return {"time": self.times_}
