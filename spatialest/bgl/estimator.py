"""`BGLDownscaler`, the scikit-learn estimator for downscaling with the basis graphical lasso."""

from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from spatialest._estimation.convergence import emit_warnings
from spatialest._estimation.regressor import Regressor, mean_r2
from spatialest._utils.arrays import slices
from spatialest._utils.resources import require_memory
from spatialest._utils.typing import Floats
from spatialest.bgl import _fitting
from spatialest.bgl._calendar import Calendar
from spatialest.bgl._free_running import FreeRunningModel
from spatialest.bgl._model import Decomposition, add_random_errors, error_std
from spatialest.bgl._series import read_series
from spatialest.bgl._settings import check_settings
from spatialest.bgl._training_data import read_training_data
from spatialest.distributions import Normal
from spatialest.executors._threads import start_threads
from spatialest.persistence import stored
from spatialest.validation import check_count, draw_seed

# It bounds the temporary arrays of a prediction, and affects nothing else.
_ENTRIES_PER_BLOCK = 4_000_000


@stored("BGLDownscaler")
class BGLDownscaler(Regressor):
    r"""Downscale a coarse climate model to the grid of fine observations.

    Standard downscaling adds the model's interpolated anomalies to the observed climatology. With
    the observations as process 1 and that as process 2, the basis graphical lasso [1]_ models

    .. math::

        Y_{t,i}(s) = \mu_t(s) + \sum_k \xi_i^k U^k(s) + \sum_l \eta_{t,i}^l S^l(s)
        + \epsilon_{t,i}(s),

    where :math:`\mu` is a moving mean, :math:`U` and :math:`S` are EOFs, and the two weights
    :math:`\eta^l` on an EOF are jointly normal. Process 1 is predicted from process 2. Whatever is
    "auto" is chosen by its error in held-out years.

    ``X`` has a row a time and a column a coarse cell, and ``y`` a column a fine cell. Dates come
    from a DataFrame's index or a DataArray's time axis. Cells that are always NaN are land.

    Parameters
    ----------
    coarse_coords, fine_coords : array of shape (n_cells, 2), optional
        The cells' centres. DataArrays bring their own. Without any, the map from coarse to fine
        cells is learnt by ridge regression.
    method : {"bgl", "standard"}, default="bgl"
        "standard" is the baseline of the paper's appendix A alone.
    seasons : bool or "auto", default="auto"
        Fit each of the four seasons separately, as the paper does.
    mean : {"auto", "moving", "regional", "climatology"}, default="auto"
        What is taken from both processes first. "moving" is the paper's mean of the same month
        in the five years before; "regional" averages those years over all months and cells.
        Both keep all of a projection's warming, so "auto" chooses between these two.
    coupling : {"auto", "levels", "full"}, default="auto"
        "levels" links the two processes within each EOF, as the paper does; "full" regresses
        each EOF on all.
    n_eofs : int, float or "auto", default="auto"
        How many EOFs to keep, or below 1 the share of variance that they explain.
    fixed_effects : bool or "auto", default="auto"
        With "levels", turn the EOFs with outlying means into fixed effects, by the QQ rule.
    penalty : float or "auto", default="auto"
        With "levels", the fusion penalty ρ, in units of the median level's variance.
    calibrate : bool, default=True
        Take the errors' variances and patterns from held-out years. The model's own, which
        False gives, are too small.
    keep_weather : bool or "auto", default="auto"
        True gives the coarse model's own weather the observed distribution, by quantile mapping.
        The result is a realistic series, but no forecast of the observed days. False predicts the
        expected observation, which for a free-running model is nearly the climatology. "auto"
        keeps the weather of daily fields that turn out to be unrelated to the observed days,
        unless one of the arguments from ``method`` to ``calibrate`` is given.
    geometry : {"plane", "sphere"}, default="plane"
        Of the coordinates. Those labelled longitude and latitude are always on the sphere.
    n_jobs, random_state, verbose
        As for `MRAGaussianProcess`.

    Attributes
    ----------
    variant_ : dict
        What was used: ``seasons``, ``mean``, ``coupling``, ``n_eofs``, ``fixed_effects``, and
        ``penalty``, which for "full" is the ridge.
    weather_kept_ : bool
        Whether quantiles are mapped. If so, ``variant_`` is that of the standard downscaling.
    held_out_mse_ : float
        The mean squared error in held-out years.
    n_missing_ : int
        Entries of ``y`` that were NaN or masked.

    References
    ----------
    .. [1] A. Ekanayaka, E. Kang, P. Kalmus and A. Braverman, "Statistical downscaling of sea
       surface temperature projections with a multivariate Gaussian process model".

    Examples
    --------
    >>> from spatialest.datasets import make_climate
    >>> data = make_climate()
    >>> model = BGLDownscaler(data.coarse_coords, data.fine_coords).fit(data.X[:-24], data.y[:-24])
    >>> mean, std = model.predict(data.X[-24:], return_std=True)
    >>> bool(np.mean(np.abs(mean - data.y[-24:].to_numpy()) < 1.96 * std) > 0.9)
    True
    """

    def __init__(
        self,
        coarse_coords: Any = None,
        fine_coords: Any = None,
        *,
        method: str = "bgl",
        seasons: bool | str = "auto",
        mean: str = "auto",
        coupling: str = "auto",
        n_eofs: float | str = "auto",
        fixed_effects: bool | str = "auto",
        penalty: float | str = "auto",
        calibrate: bool = True,
        keep_weather: bool | str = "auto",
        geometry: str = "plane",
        n_jobs: int | None = -1,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        self.coarse_coords = coarse_coords
        self.fine_coords = fine_coords
        self.method = method
        self.seasons = seasons
        self.mean = mean
        self.coupling = coupling
        self.n_eofs = n_eofs
        self.fixed_effects = fixed_effects
        self.penalty = penalty
        self.calibrate = calibrate
        self.keep_weather = keep_weather
        self.geometry = geometry
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any) -> Self:
        """Learn from coarse fields and the fine fields of the same dates.

        Parameters
        ----------
        X : DataArray, DataFrame or array of shape (n_times, n_coarse_cells)
            The coarse model's monthly or daily fields.
        y : DataArray, DataFrame or array of shape (n_times, n_fine_cells)
            The observations. NaN or masked entries are not observed. The calendar may differ from
            that of ``X``; days that only one of the two has are left out.

        Returns
        -------
        self
        """
        self.__dict__.pop("_fitted", None)
        settings = check_settings(self)
        data = read_training_data(self, X, y)
        result = _fitting.fit(data, settings)

        self.variant_ = asdict(result.variant) | {"n_eofs": result.n_eofs}
        del self.variant_["ridge_exponent"]
        self.weather_kept_ = isinstance(result.model, FreeRunningModel)
        self.held_out_mse_ = result.held_out_mse
        self.n_missing_ = data.n_missing
        self._layout = data.layout
        self._fitted = result.model
        emit_warnings(data.warning_messages + result.warning_messages)
        return self

    def predict(self, X: Any, return_std: bool = False, include_noise: bool = True) -> Any:
        """Return the fine fields, and their standard deviations if asked.

        The moving mean reads the five years before each row, in ``X`` or else in the training
        data. If they are in neither, a later row's whole anomaly counts as a change of climate. If
        the weather is kept, that change is read from the ten years on each side, in ``X``.

        Parameters
        ----------
        X : DataArray, DataFrame or array of shape (n_times, n_coarse_cells)
            Coarse fields on the training grid, in any calendar.
        return_std : bool, default=False
            Whether to return the standard deviations too.
        include_noise : bool, default=True
            Whether they include the errors that are independent from cell to cell.

        Returns
        -------
        mean : DataArray or ndarray of shape (n_times, n_fine_cells)
            A DataArray if ``X`` and the training ``y`` are. Land is NaN.
        std : DataArray or ndarray of shape (n_times, n_fine_cells)
            Only with ``return_std``.
        """
        coarse, calendar = self._check_coarse(X, n_outputs=2 if return_std else 1)
        parts = self._fitted.decompose(coarse, calendar)
        return self._predict_rows(X, parts, slice(None), return_std, include_noise)

    def predict_chunks(
        self, X: Any, size: int = 12, return_std: bool = False, include_noise: bool = True
    ) -> Iterator[Any]:
        """Yield what `predict` would return, a few times at once, for long projections.

        Parameters
        ----------
        X, return_std, include_noise
            As for `predict`.
        size : int, default=12
            The number of times in a chunk.

        Yields
        ------
        mean, or (mean, std)
            As from `predict`, for the next ``size`` rows of ``X``.
        """
        coarse, calendar = self._check_coarse(X, n_outputs=0)
        size = check_count(size, "size")
        parts = self._fitted.decompose(coarse, calendar)
        for start in range(0, len(parts), size):
            rows = slice(start, start + size)
            yield self._predict_rows(X, parts, rows, return_std, include_noise)

    def predict_distribution(self, X: Any, include_noise: bool = True) -> Normal:
        """Return the predictive distribution at each time and cell.

        Parameters
        ----------
        X, include_noise
            As for `predict`.

        Returns
        -------
        Normal
            With the mean and the standard deviation that `predict` gives.
        """
        return Normal(*self.predict(X, return_std=True, include_noise=include_noise))

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = 0, include_noise: bool = True
    ) -> Any:
        """Return random fine fields, drawn jointly over the cells and independently over time.

        Parameters
        ----------
        X, include_noise
            As for `predict`.
        n_samples : int, default=1
            The number of draws.
        random_state : int, Generator, RandomState or None, default=0
            The source of randomness.

        Returns
        -------
        DataArray or ndarray of shape (n_times, n_fine_cells, n_samples)
            A DataArray has the draws along its last dimension, ``sample``.
        """
        n_samples = check_count(n_samples, "n_samples")
        generator = np.random.default_rng(draw_seed(random_state))
        coarse, calendar = self._check_coarse(X, n_outputs=n_samples + 1)
        parts = self._fitted.decompose(coarse, calendar)
        mean = self._in_all_cells(self._fitted.mean, parts)
        draws = np.repeat(mean[..., None], n_samples, axis=-1)
        cells = self._layout.fine_cells
        add_random_errors(draws, cells, self._fitted.errors, parts, generator, include_noise)
        return self._layout.label(draws, X)

    def interpolate(self, X: Any) -> Any:
        """Return the coarse fields interpolated to the fine cells, with no correction.

        Parameters
        ----------
        X : DataArray, DataFrame or array of shape (n_times, n_coarse_cells)
            As for `predict`.

        Returns
        -------
        DataArray or ndarray of shape (n_times, n_fine_cells)
            In the unit of ``y``.
        """
        coarse, _ = self._check_coarse(X, n_outputs=2)
        if not self._layout.has_coordinates:
            raise ValueError("interpolate needs coordinates. Give coarse_coords and fine_coords.")
        return self._layout.label(self._in_all_cells(self._fitted.interpolate, coarse), X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination, R², over the observed entries of ``y``.

        Parameters
        ----------
        X, y
            As for `fit`.
        sample_weight : array-like of shape (n_times,), optional
            A weight for each row of ``X``.

        Returns
        -------
        float
            R² over time, averaged over the cells.
        """
        predicted = read_series(self.predict(X)).table
        truth = read_series(self._align_y(X, y)).table
        return mean_r2(truth, predicted, sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _align_y(self, X: Any, y: Any) -> Any:
        check_is_fitted(self)
        return self._layout.align_fine(X, y)

    def _check_coarse(self, X: Any, n_outputs: int) -> tuple[Floats, Calendar]:
        """Return the checked ``X``, if ``n_outputs`` fine fields for each row fit in memory."""
        check_is_fitted(self)
        coarse, calendar = self._layout.read_coarse(self, X)
        n_cells = len(self._layout.fine_cells)
        task = f"Predicting {len(coarse):,} fields of {n_cells:,} cells"
        remedy = "Use predict_chunks, or ask for fewer times or samples."
        require_memory(8.0 * n_outputs * len(coarse) * n_cells, task, remedy)
        return coarse, calendar

    def _predict_rows(
        self, X: Any, parts: Decomposition, rows: slice, return_std: bool, include_noise: bool
    ) -> Any:
        mean = self._in_all_cells(self._fitted.mean, parts[rows])
        if not return_std:
            return self._layout.label(mean, X, rows)
        std_of = partial(error_std, self._fitted.errors, include_noise=include_noise)
        std = self._in_all_cells(std_of, parts[rows])
        return self._layout.label(mean, X, rows), self._layout.label(std, X, rows)

    def _in_all_cells(self, function: Callable[[Any], Floats], inputs: Any) -> Floats:
        """Return ``function(inputs)``, computed in blocks of rows, with NaN in the land cells."""
        has_data = self._layout.fine_cells
        cells = slice(None) if has_data.all() else has_data  # A slice is faster than a mask.
        fields = np.full((len(inputs), len(has_data)), np.nan)
        block_size = _ENTRIES_PER_BLOCK // len(has_data) + 1

        def compute(rows: slice) -> None:
            fields[rows, cells] = function(inputs[rows])

        with start_threads(self.n_jobs) as pool:
            pool.map(compute, slices(len(inputs), block_size))
        return fields
