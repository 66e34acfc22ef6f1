"""The empirical variogram of a Gaussian process's data, with the fitted one over it.

For residuals r from the fitted trend, a bin's empirical semivariance is the mean of
(r_i - r_j)² / 2 over its pairs. The model's is the mean over the same pairs of

    (C_ii + C_jj) / 2 - C_ij + noise,

so the two are comparable even where the covariance C depends on direction, place or time.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from spatialest._utils.typing import Floats, Integers
from spatialest.kernels._covariance import Covariance
from spatialest.plot._common import chosen_estimator, fitted_as, length_units, new_axes, plain
from spatialest.validation import check_count, check_positive, check_values, require_observations

# All pairs are taken within groups of rows, which bounds the cost. These are by judgement. One
# group is spread over all the data, for the long distances. The others are patches, for the short.
_SPREAD_GROUP_SIZE = 2000
_N_LOCAL_GROUPS = 100
_LOCAL_GROUP_SIZE = 100
# With time, each group is so many rows that follow each other in time.
_TIME_GROUP_SIZE = 300
# The pairs at equal times are used alone if they are this share of all, as they are at stations.
_MIN_SIMULTANEOUS_SHARE = 0.02
# A bin with fewer pairs is left out, unless all have fewer. This is the usual rule of thumb.
_MIN_PAIRS = 30


def _groups(places: Floats, times: Floats | None) -> Iterator[Integers]:
    """Yield the rows of each group."""
    generator = np.random.default_rng(0)
    shuffled = generator.permutation(len(places))
    if times is not None:
        in_time_order = shuffled[np.argsort(times[shuffled], kind="stable")]
        runs = np.array_split(in_time_order, len(places) // _TIME_GROUP_SIZE + 1)
        yield from runs[:: len(runs) // (2 * _N_LOCAL_GROUPS) + 1]
        return
    yield shuffled[:_SPREAD_GROUP_SIZE]
    if len(places) > _SPREAD_GROUP_SIZE:
        tree = KDTree(places, balanced_tree=False)
        yield from tree.query(places[shuffled[-_N_LOCAL_GROUPS:]], _LOCAL_GROUP_SIZE)[1]


def _pairs(model: Any, points: Floats, residuals: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the distance, the observed semivariance and the model's, for many pairs of rows."""
    geometry = model._columns.geometry
    kernel = model.kernel_
    dimension = points.shape[1]
    covariance = Covariance.from_terms(kernel._known_terms(geometry, dimension), dimension)
    places = geometry.places(points)
    times = points[:, -1] if geometry.has_time else None

    parts = []
    for rows in _groups(places, times):
        sites = kernel._sites(points[rows], geometry)
        matrix = covariance.between(sites, sites)
        variances = matrix.diagonal() + model.noise_
        kernel_noise = kernel._noise_variance(points[rows], geometry)
        if kernel_noise is not None:
            variances = variances + kernel_noise
        i, j = np.triu_indices(len(rows), 1)
        observed = (residuals[rows[i]] - residuals[rows[j]]) ** 2 / 2
        expected = (variances[i] + variances[j]) / 2 - matrix[i, j]
        lags = np.zeros(len(i)) if times is None else times[rows[i]] - times[rows[j]]
        parts.append([pdist(places[rows]), observed, expected, lags])
    distances, observed, expected, lags = np.hstack(parts)
    if np.mean(lags == 0) >= _MIN_SIMULTANEOUS_SHARE:
        return distances[lags == 0], observed[lags == 0], expected[lags == 0]
    return distances, observed, expected


def _warped_model_and_values(model: Any, y: Floats) -> tuple[Any, Floats]:
    """Return the Gaussian process, and the values on the scale that it was fitted to."""
    if hasattr(model, "warping_"):
        y = model._fitted[0].forward_clipped(y)
        model = model.estimator_
    model = fitted_as(model, "MRAGaussianProcess", "NNRCMRegressor")
    if isinstance(model.kernel_, list):
        raise ValueError("A variogram is of one variable. Fit the model to a 1-D y.")
    return model, y


def plot_variogram(
    model: Any,
    X: Any,
    y: Any,
    ax: Any = None,
    *,
    max_distance: float | None = None,
    n_bins: int = 20,
    units: str = "units of y",
) -> Any:
    """Draw the empirical variogram of the data, and the fitted one over it.

    The fitted trend is removed first. Large data is sampled. With a time column, the pairs are
    those at the same time or, for moving platforms, at nearly the same. A likelihood fit cares most
    about short distances, and the empirical points at long ones scatter widely. The NN-RCM is
    fitted to near neighbours alone, so its line can end far above them.

    Parameters
    ----------
    model : MRAGaussianProcess or NNRCMRegressor
        A fitted model of one variable. For a `WarpedRegressor` around one, the variogram is that
        of the transformed values.
    X, y : array-like
        Data as for ``fit``, usually the training data. Known error variances that were given to
        ``fit`` are not part of the fitted line.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.
    max_distance : float, optional
        The end of the last bin, in km on the sphere. By default it is a third of the largest
        distance in the data.
    n_bins : int, default=20
        The number of bins. They are narrower at short distances.
    units : str, default="units of y"
        The unit of ``y``, for the label.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from spatialest import NNRCMRegressor, datasets
    >>> X, y = datasets.make_field(300, noise=0.1)
    >>> [line.get_label() for line in plot_variogram(NNRCMRegressor().fit(X, y), X, y).lines]
    ['data', 'fitted']
    """
    check_count(n_bins, "n_bins")
    model = chosen_estimator(model)
    if getattr(model, "warping_", None) is not None:
        units = "transformed units"
    model, values = _warped_model_and_values(model, check_values(y, len(X)))
    points, covariates = model._check_targets(X)
    is_observed = ~np.isnan(values)
    require_observations(int(is_observed.sum()))
    if is_observed.sum() < 2:
        raise ValueError("A variogram needs at least two observed values.")
    points = points[is_observed]
    residuals = values[is_observed] - model._trend_at(points, covariates[is_observed])
    distances, observed, expected = _pairs(model, points, residuals)

    if max_distance is None:
        max_distance = distances.max() / 3 or 1.0
    edges = check_positive(max_distance, "max_distance") * np.linspace(0, 1, n_bins + 1) ** 2
    counts, _ = np.histogram(distances, edges)
    if not counts.any():
        raise ValueError(f"No two rows are within {max_distance:g}. Give a larger max_distance.")
    is_shown = counts >= (_MIN_PAIRS if counts.max() >= _MIN_PAIRS else 1)

    def bin_means(of_pairs: Floats) -> Floats:
        return np.histogram(distances, edges, weights=of_pairs)[0][is_shown] / counts[is_shown]

    if ax is None:
        ax = new_axes()
    ax.plot(bin_means(distances), bin_means(observed), "o", markersize=4, label="data")
    ax.plot(bin_means(distances), bin_means(expected), label="fitted")
    ax.set(xlabel=f"Distance ({length_units(model)})", ylabel=f"Semivariance ({plain(units)})²")
    ax.set(xlim=(0, max_distance), ylim=0)
    ax.legend()
    return ax
