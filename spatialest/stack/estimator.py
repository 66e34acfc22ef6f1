"""`StackImputer`: it checks and converts its input, and leaves the work to `_model`."""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted

from spatialest._estimation.regressor import StoredEstimator
from spatialest._utils.extras import require
from spatialest._utils.markers import likely_marker
from spatialest._utils.resources import require_memory
from spatialest.executors import Executor
from spatialest.persistence import stored
from spatialest.stack import _format2  # noqa: F401  It registers the migration.
from spatialest.stack._fitted import Clock, FittedStack, Match, labels_of_image
from spatialest.stack._layout import Images, read_images
from spatialest.stack._model import StackModel, sample_stack
from spatialest.stack._pixels import check_pixels
from spatialest.stack._settings import start_workers
from spatialest.stack._tasks import Request
from spatialest.stack._windows import MOST_LAYERS, Record, Stack
from spatialest.validation import check_count, check_flag, draw_seed


@stored("StackImputer")
class StackImputer(OneToOneFeatureMixin, TransformerMixin, StoredEstimator):
    r"""Fill the gaps in a stack of images, or in stations' records, with one Gaussian model.

    The days of a window are the variables of one stationary field. In the cosine basis, each wave
    :math:`k` has a vector :math:`x(k)` with an entry for each day, and

    .. math::

        x(k) \sim N(0, s(k) \, \Sigma_b),

    with a matrix :math:`\Sigma_b` for each half-octave of wavenumber. The matrices are estimated
    from the days themselves, so they hold whatever these share: patterns that persist, memory from
    day to day, and cycles. For stations the transform is in time, and the matrices are between the
    stations. The deviations are calibrated on pixels that are hidden under clouds borrowed from
    other days. Observed values are returned as they are.

    ``X`` is a DataArray with a time axis, which is read a piece at a time, or an array of shape
    (n_times, n_pixels) or (n_times, n_rows, n_columns). Gaps are NaN or masked.

    Parameters
    ----------
    estimator : estimator, optional
        Kriges what the other days leave of each day, from its coordinates: for barriers, or a
        kernel of your own. A Gaussian process is fitted to one typical day and keeps those
        parameters; anything else is refitted for each day. By default the spectrum does this too.
    n_patterns : int or "auto", default="auto"
        With a number, the matrices are mixtures of kernels in time and of that many patterns.
        "auto" leaves them free, as far as the data can tell them.
    coords : array-like of shape (n_pixels, n_coordinates), optional
        The pixels' places. A DataArray brings its own. Without any, an image's pixels lie on a
        unit grid, and a table's columns on a line.
    geometry : {"plane", "sphere"}, default="plane"
        Of ``coords``. A DataArray's longitudes and latitudes are always on the sphere.
    where : mask, "sea" or "land", optional
        The pixels to fill; the others are returned as they are, with no deviation. A DataArray is
        aligned by its coordinates. By default even pixels that were never seen are filled.
    covariates : image, or list, dict, Dataset or DataFrame of images, optional
        What does not change in time, such as elevation. Text and categories are classes.
    warping : {"auto", "log", "sqrt", "logit"}, float or None, default="auto"
        The transform of the values, as for `WarpedRegressor`. "auto" keeps one only if it predicts
        hidden pixels clearly better.
    bounds : (low, high), optional
        The least and the greatest possible value; either may be None.
    executor : spatialest.executors.Executor, optional
        Where the work is done. With `MPIExecutor`, every rank passes the whole stack.
    n_jobs : int or None, default=-1
        The number of threads; -1 is all cores.
    random_state : int, RandomState or None, default=0
        Chooses the borrowed clouds, and the draws that estimate the matrices.
    verbose : int, default=0
        1 shows progress bars.

    Attributes
    ----------
    patterns_ : DataArray or ndarray of shape (n_patterns, ...)
        The principal components of the remembered days, strongest first, at their usual size in
        the data's units. They are computed when they are first asked for.
    n_patterns_ : int
        The number of patterns. With "auto", it counts those that stand out.
    warping_ : str, float or None
        The transform that was used, as ``warping`` would name it.
    n_features_in_ : int
        The number of pixels.

    References
    ----------
    Krock, Kleiber, Hammerling and Becker (2021). Modeling massive multivariate spatial data with
    the basis graphical lasso.

    Examples
    --------
    >>> from spatialest.datasets import make_cloudy_stack
    >>> data = make_cloudy_stack(n_days=9, shape=(30, 40))
    >>> imputer = StackImputer().fit(data.cloudy[:-1])
    >>> mean, std = imputer.transform(data.cloudy[-1], return_std=True)
    >>> mean.shape, bool((abs(mean - data.truth[-1]) < 3 * std).mean() > 0.95)
    ((30, 40), True)
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        n_patterns: int | str = "auto",
        coords: Any = None,
        geometry: str = "plane",
        where: Any = None,
        covariates: Any = None,
        warping: Any = "auto",
        bounds: Any = None,
        executor: Executor | None = None,
        n_jobs: int | None = -1,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.n_patterns = n_patterns
        self.coords = coords
        self.geometry = geometry
        self.where = where
        self.covariates = covariates
        self.warping = warping
        self.bounds = bounds
        self.executor = executor
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def patterns_(self) -> Any:
        check_is_fitted(self)
        fitted = self._fitted
        if fitted.patterns is None:
            # One rank may ask alone.
            with start_workers(clone(self).set_params(executor=None, verbose=0)) as workers:
                fitted.patterns = fitted.find_patterns(*workers)
        return fitted.labelled(fitted.patterns)

    @property
    def n_patterns_(self) -> int:
        return len(self.patterns_)

    @property
    def warping_(self) -> str | float | None:
        check_is_fitted(self)
        return self._fitted.model.warping.warping.name

    def fit(self, X: Any, y: Any = None, times: Any = None) -> Self:
        """Learn the transform and the calibration, and remember the latest and clearest days.

        Parameters
        ----------
        X : DataArray, DataFrame or array-like
            The stack.
        y : None
            Ignored.
        times : array-like of shape (n_times,), optional
            Dates or numbers, in any order and at any spacing. By default they are a DataArray's
            time axis or a DataFrame's dates, and otherwise the rows are equally spaced.

        Returns
        -------
        self
        """
        self.__dict__.pop("_fitted", None)
        images = read_images(self, X, reset=True)
        pixels = check_pixels(images, self.coords, self.geometry, self.where, self.covariates)
        times = images.times if times is None else times
        clock = Clock.fit(times)
        stack = Stack(images.read, *clock.numbers(times, images.n_days))
        _warn_of_markers(images)
        wanted = np.flatnonzero(pixels.wanted)
        n_bytes = min(images.n_days, MOST_LAYERS) * len(wanted) * np.dtype(images.dtype).itemsize
        remedy = "spatialest.fill remembers no days. Use it, or fit a smaller region."
        require_memory(n_bytes, "The fitted model", remedy)
        record = Record.of(stack, wanted)
        with start_workers(self) as workers:
            model = StackModel.fit(record, pixels, sample_stack(stack, wanted), *workers)
        self._fitted = FittedStack(
            model=model,
            n_days=int(np.count_nonzero(record.counts)),
            memory=record.remembered(model.of_stations),
            clock=clock.after(stack.times),
            pixels=pixels,
            labels=labels_of_image(images.template),
        )
        return self

    def partial_fit(self, X: Any, y: Any = None, times: Any = None) -> Self:
        """Take in new days, at a cost and a size that do not grow with the history.

        They join the remembered days, and replace any of the same date. While the history is
        short, the transform and the calibration are learnt again whenever it has doubled.

        Parameters
        ----------
        X, y, times
            As for `fit`. A DataArray may be a single image with a scalar time.

        Returns
        -------
        self
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, times=times)
        fitted = self._fitted
        record = self._read(X, times)[1]
        n_days = int(np.count_nonzero(record.counts))
        if n_days >= 2 * fitted.n_days:
            stack = Stack(record.read, record.times, record.stack.is_dated)
            whole = Record.of(stack, record.wanted)
            with start_workers(self) as workers:
                sample = sample_stack(stack, record.wanted)
                model = StackModel.fit(whole, fitted.pixels, sample, *workers)
            fitted = replace(fitted, model=model, n_days=n_days)
        memory = record.remembered(fitted.model.of_stations)
        clock = fitted.clock.after(record.times)
        self._fitted = replace(fitted, memory=memory, clock=clock, patterns=None)
        return self

    def transform(
        self, X: Any, return_std: bool = False, include_noise: bool = True, times: Any = None
    ) -> Any:
        """Return ``X`` with its gaps filled.

        Parameters
        ----------
        X : DataArray, DataFrame or array-like
            Fitted days or new ones. A DataArray may be a single image with a scalar time.
        return_std : bool, default=False
            Whether to return the standard deviations too.
        include_noise : bool, default=True
            Whether they describe a new observation. False describes the field.
        times : array-like of shape (n_times,), optional
            As for `fit`. If neither had times, new rows follow the last fitted one.

        Returns
        -------
        mean : of the type and shape of ``X``
            A DataArray of more than 128 MiB is read lazily from a temporary file.
        std : of the type and shape of ``X``
            Only with ``return_std``.
        """
        check_flag(return_std, "return_std")
        check_flag(include_noise, "include_noise")
        images, (mean, *others) = self._fill(X, times, return_std, Request(None, include_noise))
        if not return_std:
            return mean
        std = others[0]
        if images.template is not None:
            std.attrs = {
                key: std.attrs[key] for key in ("units", "grid_mapping") if key in std.attrs
            }
            std.name = None if std.name is None else f"{std.name}_std"
        return mean, std

    def sample(
        self,
        X: Any,
        n_samples: int = 1,
        random_state: Any = 0,
        include_noise: bool = False,
        times: Any = None,
    ) -> Any:
        """Return draws that are joint in space and time, and that agree with `transform`.

        Parameters
        ----------
        X, times
            As for `transform`.
        n_samples : int, default=1
            The number of draws.
        random_state : int, Generator, RandomState or None, default=0
            The seed.
        include_noise : bool, default=False
            Whether they are of new observations. False draws the field, which differs from an
            observed value by that value's noise.

        Returns
        -------
        DataArray or ndarray
            Laid out as ``X``, with a last dimension ``draw``.
        """
        check_is_fitted(self)
        n_samples = check_count(n_samples, "n_samples")
        check_flag(include_noise, "include_noise")
        n_bytes = 16.0 * n_samples * np.prod(getattr(X, "shape", 0), dtype=float)
        require_memory(n_bytes, "The sample", "Ask for fewer draws, or for fewer days at a time.")
        request = Request(None, include_noise, n_draws=n_samples, seed=draw_seed(random_state))
        images, (_, _, *draws) = self._fill(X, times, True, request)
        values = np.stack(draws, axis=-1)
        if images.template is None:
            return values
        coords = {**X.coords, "draw": np.arange(n_samples)}
        return require("xarray", "io").DataArray(
            values, coords, (*X.dims, "draw"), X.name, dict(X.attrs)
        )

    def fit_transform(self, X: Any, y: Any = None, times: Any = None, **options: Any) -> Any:
        """Return `transform` of ``X`` after `fit`. The ``options`` are those of `transform`."""
        return self.fit(X, times=times).transform(X, times=times, **options)

    def score(self, X: Any, y: Any = None, times: Any = None) -> float:
        """Return minus the mean CRPS at pixels of ``X`` that are hidden under borrowed clouds.

        ``X`` should hold days that `fit` has not seen, as it does in a search.
        """
        match, record = self._read(X, times)
        with start_workers(self) as workers:
            truth, predicted = self._fitted.model.validation(record, self._fitted.pixels, *workers)
        return -float(np.mean(predicted.crps(truth))) / match.slope

    def _read(self, X: Any, times: Any) -> tuple[Match, Record]:
        check_is_fitted(self)
        images = read_images(self, X, reset=False)
        match = self._fitted.match(images)
        _warn_of_markers(images)
        return match, self._fitted.record(match, images.times if times is None else times)

    def _fill(
        self, X: Any, times: Any, with_std: bool, request: Request
    ) -> tuple[Images, list[Any]]:
        """Return the images, and the results of `StackModel.fill` in their form."""
        match, record = self._read(X, times)
        fitted = self._fitted
        images = match.images
        new_array = replace(images, image_shape=fitted.pixels.shape).new_array
        with start_workers(self) as (settings, pool):
            calibration = fitted.model.calibration if with_std else None
            request = replace(request, calibration=calibration, seed=pool.gather(request.seed)[0])
            results = fitted.model.fill(record, fitted.pixels, request, new_array, settings, pool)
        return images, [
            images.like_input(match.restore(result, record.wanted, is_std=number == 1))
            for number, result in enumerate(results)
        ]


def _warn_of_markers(images: Images) -> None:
    days = np.unique([0, images.n_days // 2, images.n_days - 1])
    marker = likely_marker(images.read(days, np.arange(images.n_pixels)))
    if marker is not None:
        warnings.warn(
            f"X is {marker[0]:g} at some pixels, far from its other values. If that marks missing "
            "data, replace it by NaN.",
            stacklevel=3,
        )
